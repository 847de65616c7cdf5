"""A design matrix, rewritten so that Newton's method is well conditioned and quick."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from biasreg.arrays import Array
from biasreg.solver.factor import FactorRows, find_dummies
from biasreg.solver.tuning import SMALL_PRODUCT, stacked_product

_RANK_TOLERANCE = 1e-11
_WELL_CONDITIONED = 1e-5
_MOST_PRODUCTS = 2**25  # numbers kept for the rows' column products
_FEW_GROUPS = 8
_MOST_RUNS = 4
_SAME = 1e-12  # between two rows' coordinates
_ROUNDING = 1e-11  # what centring leaves of a constant column, as a share of its size
_CHUNK = 2**14  # rows
_IN_USE: WeakValueDictionary[tuple[Any, int], Array] = WeakValueDictionary()


def decompose(design: Array, weights: Array | None = None) -> tuple[Array, Array, Array]:
    """Maps between coefficients and orthonormal coordinates, and the design's null space.

    Returns `transform` (p, rank), its left inverse (rank, p) and `null` (p, p - rank).
    """
    n = len(design)
    root = np.sqrt(np.full(n, 1 / max(n, 1)) if weights is None else weights / weights.sum())
    triangle = _triangle(design, root)
    scale = np.linalg.norm(triangle, axis=0)
    scale[scale == 0] = 1.0
    _, singular, right = np.linalg.svd(triangle / scale)
    rank = int((singular > _RANK_TOLERANCE).sum())
    directions = right.T / scale[:, None]
    inverse = singular[:rank, None] * right[:rank] * scale
    return directions[:, :rank] / singular[:rank], inverse, directions[:, rank:]


def _triangle(design: Array, root: Array) -> Array:
    """The R of a QR decomposition of the rows, each times its `root`."""

    def chunks() -> Iterator[Array]:
        for start in range(0, len(design), _CHUNK):
            yield design[start : start + _CHUNK] * root[start : start + _CHUNK, None]

    triangle: Any = np.zeros((design.shape[1],) * 2)
    with np.errstate(all="ignore"):
        gram = sum((chunk.T @ chunk for chunk in chunks()), triangle)
        size = np.sqrt(np.diag(gram))
        cosines = gram / np.outer(size, size)
    if np.isfinite(cosines).all() and (np.linalg.eigvalsh(cosines) > _WELL_CONDITIONED).all():
        return np.linalg.cholesky(cosines).T * size
    # Five times slower, but the Gram matrix squares the condition of a calendar-year polynomial.
    for chunk in chunks():
        triangle = np.linalg.qr(np.vstack([triangle, chunk]), mode="r")
    return triangle


def _transformed(design: Array, transform: Array, overwrite: bool) -> Array:
    """The rows in new coordinates, column by column for quicker products."""
    if not (overwrite and design.flags.f_contiguous and len(design) > _CHUNK):
        return np.asarray((transform.T @ design.T).T)
    rows = design[:, : transform.shape[1]]
    for part in (slice(start, start + _CHUNK) for start in range(0, len(design), _CHUNK)):
        rows[part] = (transform.T @ design[part].T).T
    return rows


def collinear_columns(design: Array) -> Array:
    """The columns that take part in an exact linear dependence."""
    if not (null := decompose(design)[2]).size:
        return np.zeros(0, np.intp)
    size = np.abs(design).max(axis=0, initial=0.0)
    null = null * np.where(size > 0, size, 1.0)[:, None]
    return np.flatnonzero((np.abs(null) > 1e-6 * np.abs(null).max(axis=0)).any(axis=1))


def group_rows(design: Array, *keys: Array) -> tuple[Array, Array]:
    """Each row's group of identical rows, and the first row of each group."""
    columns = [*design.T, *keys]
    digest = np.zeros(len(design), np.uint64)
    for start in range(0, len(design), _CHUNK):
        part = digest[start : start + _CHUNK]
        for column in columns:
            bits = (column[start : start + _CHUNK] + 0.0).view(np.uint64)
            part ^= bits ^ (bits >> np.uint64(31))
            part *= np.uint64(0x9E3779B97F4A7C15)
            part ^= part >> np.uint64(29)
    ordered = np.sort(digest)
    if (ordered[1:] != ordered[:-1]).all():
        return (np.arange(len(design)),) * 2
    _, first, group = np.unique(digest, return_index=True, return_inverse=True)
    if any((column != column[first][group]).any() for column in columns):  # a hash collision
        stacked = np.column_stack(columns)
        _, first, group = np.unique(stacked, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[group.ravel()], first[order]


def summing_matrix(group: Array, n_groups: int, factor: Array | None = None) -> sparse.csc_array:
    """The (groups, rows) matrix that adds up each group's rows, each times its `factor`."""
    values = _shared(np.ones, len(group), np.float64) if factor is None else factor
    places = group.astype(np.int32, copy=False), _shared(np.arange, len(group) + 1, np.int32)
    return sparse.csc_array((values, *places), (n_groups, len(group)))


def _shared(make: Any, length: int, dtype: type) -> Array:
    """One array for all who need it. A Cox model of a million rows has a dozen summing matrices."""
    if (array := _IN_USE.get((make, length))) is None:
        array = _IN_USE[make, length] = make(length, dtype=dtype)
    return array


def add_up(matrix: sparse.csc_array, batch: Array) -> Array:
    """Apply a summing matrix to every replicate of an (R, rows) batch."""
    if matrix.shape[0] <= _FEW_GROUPS <= len(batch):  # a sparse product would first transpose it
        return stacked_product(batch, matrix.toarray().T)
    return np.ascontiguousarray((matrix @ batch.T).T)


class Basis:
    """A design's rows in coordinates where its columns are orthonormal.

    A unit step in any coordinate moves the linear predictor by one, in root mean square, whatever
    the covariates' units. Tolerances therefore mean the same in every model. If the design has a
    `factor` with many levels, those are the first coordinates.
    """

    factor: FactorRows | None = None

    def __init__(self, design: Array, typical_weights: Array, overwrite: bool = False) -> None:
        """With `overwrite` the design's memory is reused, which matters for a million rows."""
        positive = typical_weights[typical_weights > 0]
        weights = np.maximum(typical_weights, positive.min() if len(positive) else 1.0)
        if not self._levels_first(design, weights):
            self.transform, self.inverse, self.null = decompose(design, weights)
            self.rows = _transformed(design, self.transform, overwrite)
        self.n, self.rank = self.rows.shape

    def _levels_first(self, design: Array, weights: Array) -> bool:
        """Take a factor's indicators, and then the other columns centred within its levels."""
        if (dummies := find_dummies(design)) is None:
            return False
        level, effects, others = dummies
        centred = centred_in_strata(design[:, others], level, weights)
        transform, inverse, null = decompose(centred, weights)
        if null.size:
            return False
        first = np.unique(level, return_index=True)[1]
        means, own = design[first][:, others] - centred[first], np.eye(design.shape[1])[others]
        heights = np.sqrt(weights.sum() / np.bincount(level, weights))
        self.transform = np.hstack([effects.T * heights, (own - means.T @ effects).T @ transform])
        at_means = design[first]
        at_means[:, others] = means
        self.inverse = np.vstack([at_means / heights[:, None], inverse @ own])
        self.null = np.empty((design.shape[1], 0))
        self.rows = np.zeros(design.shape, order="F")
        self.rows[np.arange(len(level)), level] = heights[level]
        self.rows[:, len(heights) :] = centred @ transform
        self.factor = FactorRows(level, heights, self.rows[:, len(heights) :])
        return True

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    @cached_property
    def _single_rows(self) -> Array:
        return self.rows.astype(np.float32)

    @cached_property
    def _products(self) -> Array:
        return self._multiply(self.rows)

    @cached_property
    def _single_products(self) -> Array:
        return self._multiply(self._single_rows)

    @cached_property
    def _packed(self) -> Array:
        """Where each entry of a symmetric matrix sits among the column products."""
        upper = np.triu_indices(self.rank)
        place = np.empty((self.rank, self.rank), np.intp)
        place[upper] = place[upper[::-1]] = np.arange(len(upper[0]))
        return place

    def _multiply(self, rows: Array) -> Array:
        products, start = np.empty((self.rank * (self.rank + 1) // 2, self.n), rows.dtype), 0
        for k, column in enumerate(rows.T):
            np.multiply(rows.T[k:], column, out=products[start : start + self.rank - k])
            start += self.rank - k
        return products.T

    def keeps_products(self, replicates: int) -> bool:
        return replicates > 2 and self.n * self.rank * (self.rank + 1) <= 2 * _MOST_PRODUCTS

    @cached_property
    def longest_row(self) -> float:
        return float(np.sqrt(np.einsum("ij,ij->i", self.rows, self.rows).max(initial=0.0)))

    @cached_property
    def spanning_part(self) -> tuple[Array, Basis]:
        """A few hundred rows that span the design with room to spare, and their basis."""
        chosen = np.zeros(self.n, bool)
        chosen[:: max(self.n // (20 * self.rank), 1)] = True
        for _ in range(3):  # add those rows that the chosen ones predict worst, as of a rare level
            gram = self.rows[chosen].T @ self.rows[chosen] + 1e-6 * np.eye(self.rank)
            novelty = self.quadratic(np.linalg.inv(gram)[None])[0] * ~chosen
            chosen[np.argsort(-novelty)[: 4 * self.rank]] = True
        part = copy.copy(self)  # without what is cached
        part.rows, part.n = np.asfortranarray(self.rows[chosen]), int(chosen.sum())
        part.factor = None
        return np.flatnonzero(chosen), part

    def reach(self, step: Array) -> Array:
        """A bound on how far each replicate's step moves any row's predictor."""
        return np.sqrt(np.einsum("ri,ri->r", step, step)) * self.longest_row

    def rows_as(self, dtype: Any) -> Array:
        return self._single_rows if dtype == np.float32 else self.rows

    @cached_property
    def _shifts(self) -> Array:
        for runs in range(_MOST_RUNS, 1, -1):
            if self.n % runs == 0:
                columns = self.rows.T.reshape(self.rank, runs, -1)
                shifts = columns[:, :, :1] - columns[:, :1, :1]
                differences = (
                    np.abs(column - column[0] - shift).max()
                    for column, shift in zip(columns, shifts, strict=True)
                )
                if all(difference < _SAME for difference in differences):
                    return np.ascontiguousarray(shifts[:, 1:, 0].T)
        return np.empty((0, self.rank))

    def runs(self, dtype: Any) -> tuple[Array, Array]:
        """The first run of rows, and the shift that turns it into each later run.

        Copies come in runs, one for each true value. Unless that value interacts with a covariate,
        each run is the first plus a constant row, and one exponential serves all of a person's
        copies. A design without this form is a single run.
        """
        length = self.n // (1 + len(self._shifts))
        return self.rows_as(dtype)[:length], self._shifts.astype(dtype)

    def gram(self, weights: Array, part: slice = slice(None)) -> Array:
        """X'WX over the rows in `part`, for each replicate's weights, in their precision."""
        if self.factor and part == slice(None):
            return self.factor.gram(weights)
        if self.keeps_products(len(weights)):
            products = self._single_products if weights.dtype == np.float32 else self._products
            return (weights @ products[part])[:, self._packed]
        rows = self.rows_as(weights.dtype)[part]
        grams = np.zeros((len(weights), self.rank, self.rank))
        length = min(max(SMALL_PRODUCT // max(self.rank, 1) ** 2, 2**11), _CHUNK)
        for gram, weight in zip(grams, weights, strict=True):
            for start in range(0, len(rows), length):
                chunk = rows[start : start + length]
                gram += (chunk.T * weight[start : start + length]) @ chunk
        return grams

    def quadratic(self, matrices: Array) -> Array:
        """x'Mx for every row x and each replicate's symmetric matrix M."""
        if self.keeps_products(len(matrices)):
            left, right = np.triu_indices(self.rank)
            return (matrices[:, left, right] * np.where(left == right, 1, 2)) @ self._products.T
        return np.stack([np.einsum("ji,ji->i", m @ self.rows.T, self.rows.T) for m in matrices])


def leverages(design: Array, weights: Array) -> Array:
    """The diagonal of the weighted hat matrix."""
    rows = design @ decompose(design, weights)[0]
    return np.asarray(np.einsum("ij,ij->i", rows, rows) * weights / weights.sum())


def centred_in_strata(
    design: Array, stratum: Array, weights: Array, overwrite: bool = False
) -> Array:
    """The design less each stratum's means."""
    weights = np.maximum(weights, 1e-15 * weights.max())
    means = summing_matrix(
        stratum, stratum.max() + 1, weights / np.bincount(stratum, weights)[stratum]
    )
    centred = (
        design if overwrite and design.flags.f_contiguous else np.empty(design.shape, order="F")
    )
    for column, values in zip(centred.T, design.T, strict=True):
        size, mean = max(values.max(), -values.min()), means @ values
        np.subtract(values, mean[stratum] if len(mean) > 1 else mean, out=column)
        if max(column.max(), -column.min()) <= _ROUNDING * size:
            column[:] = 0.0
    return centred
