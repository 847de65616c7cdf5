"""Likelihoods in which each row depends on one linear predictor, η = x'θ.

With l_i the row's log-likelihood, the score is Σ l_i'(η)·x and the information −Σ l_i''(η)·xx'.
Both are matrix products, for a whole batch of replicates at once.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from biasreg.arrays import Array
from biasreg.solver import linalg
from biasreg.solver.absorbed import AbsorbedNewton
from biasreg.solver.basis import Basis
from biasreg.solver.equations import (
    Fit,
    Inputs,
    chosen_rows,
    each_array,
    replicates,
    spread,
    subset,
)
from biasreg.solver.newton import SAFE_CHANGE, Derivatives, safe_length
from biasreg.solver.quasi_newton import SharesCurvature, tolerance
from biasreg.solver.tuning import even_part

_TILE = 2**16  # numbers per array, so that a tile's arrays stay in the cache
_MANY = 8  # replicates and columns, from which it pays to share one information matrix
_MOST_FOR_SLOPES = 40  # columns; the cost grows with their cube
_LAST_STEP = 125  # times the error that it leaves
_LARGE = 1000  # entries of the design


def some_rows(data: Any, part: Array | slice) -> Any:
    return each_array(data, lambda array: array[:, part])


class DesignLikelihood(SharesCurvature):
    """A likelihood in `eta = X theta`, with a quick path for resamples of a regular fit."""

    single_precision = True  # whether `_score_pass` is sound in single precision
    steps_by_score = False  # whether quasi-Newton steps pay, and `least_support` is cheap

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.transform, self.inverse, self.null = basis.transform, basis.inverse, basis.null

    @abstractmethod
    def _score_pass(self, theta: Array, data: Any, information: Array | None = None) -> Array:
        """The score in the precision of `data`; adds to `information` if there is one."""

    def near(self, start: Array, data: Any) -> Any:
        """The data, with whatever `_score_pass` can compute once for all points near `start`."""
        return data

    def score(self, coef: Array, inputs: Inputs) -> Array:
        return self._score_pass(coef @ self.inverse.T, self.prepare(inputs))

    @property
    def longest_row(self) -> float:
        return self.basis.longest_row

    def step_length(self, theta: Array, step: Array) -> Array:
        if (self.basis.reach(step) < SAFE_CHANGE).all():
            return np.ones(len(step))
        tiles = (
            self.basis.rows[start : start + _TILE].T for start in range(0, self.basis.n, _TILE)
        )
        return np.asarray(
            np.min([safe_length(theta @ rows, step @ rows) for rows in tiles], axis=0)
        )

    @property
    def _quick(self) -> bool:
        return self.single_precision and self.basis.rows.size >= _LARGE

    def shares_curvature(self, inputs: Inputs) -> bool:
        many = min(replicates(*inputs), self.basis.rank) >= _MANY
        return self.steps_by_score and self._quick and many

    def lean_score(self, theta: Array, data: Any) -> Array:
        return self._score_pass(theta, data)

    def _solve(self, theta: Array, data: Any, start: Fit | None) -> Fit:
        if not (self._quick and replicates(*data) > 1 and start and start.regular):
            return self.maximise(theta, data)
        return self._completed(
            *self._undamped_newton(theta, self.near(theta, data)),
            lambda hard: self.maximise(chosen_rows(theta, hard), subset(data, hard)),
        )

    def _undamped_newton(self, start: Array, data: Any) -> tuple[Array, Array]:
        """Undamped steps in single precision, then a check and polish in double.

        Most replicates lie close to the point estimate and need nothing more. Returns the
        solutions and which of them can be trusted.
        """
        size, rank = replicates(*data), len(self.inverse)
        theta, information = spread(start, size).copy(), np.zeros((size, rank, rank))
        close, converged = np.zeros(size, bool), np.zeros(size, bool)
        active, single = np.arange(size), each_array(data, lambda array: array.astype(np.float32))
        for iteration in range(8):
            curvature = np.zeros((len(active), rank, rank))
            score = self._score_pass(theta[active] if iteration else start, single, curvature)
            step = linalg.solve(curvature, score)
            theta[active] += step
            information[active] = curvature
            length = np.abs(step).max(axis=1)
            close[active] = length < 3e-3
            going = (length >= 3e-3) & (length < 5)
            if not going.any():
                break
            if not going.all():
                active, single = active[going], subset(single, going)
        close &= linalg.positive_definite(information, 1e-4 * spread(self.scale(data), size))
        active = np.flatnonzero(close)
        for _ in range(4):
            if not len(active):
                break
            score = self._score_pass(
                theta[active], data if len(active) == size else subset(data, active)
            )
            step = linalg.solve(information[active], score)
            theta[active] += step
            converged[active] = np.abs(step).max(axis=1) < _LAST_STEP * tolerance(self.longest_row)
            active = active[~converged[active]]
        return theta, converged


class PredictorLikelihood(DesignLikelihood):
    """A sum over rows of terms in `eta`. All of `data` is (R, n)."""

    absorbs = False  # whether `eta` is a log odds or a log rate, as `AbsorbedNewton` needs
    saturates = False  # which of the two

    @abstractmethod
    def terms(self, eta: Array, data: Any) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, its slope in `eta` and minus its second derivative."""

    def slopes(self, eta: Array, data: Any) -> tuple[Array, Array]:
        """The last two of `terms`, where that is cheaper. May overwrite `eta`."""
        return self.terms(eta, data)[1:]

    def fit(self, inputs: Inputs, start: Fit | None = None) -> Fit:
        if not (self.basis.factor and self.absorbs):
            return super().fit(inputs, start)
        with np.errstate(all="ignore"):
            return self._absorbed(inputs, start)

    def _absorbed(self, inputs: Inputs, start: Fit | None) -> Fit:
        factor, data = self.basis.factor, self.prepare(inputs)
        assert factor is not None
        if start is not None and start.converged.all():
            theta = start.coef @ self.inverse.T
        else:
            theta = self.cold_start(data)
        scale = spread(self.scale(data), replicates(theta, *data))
        newton = AbsorbedNewton(factor, self.slopes, self.saturates, self.latent)
        theta, converged, unbounded, empty = newton.solve(theta, data, scale)
        coef, effects = theta @ self.transform.T, np.sign(self.transform[:, : factor.levels].T)
        drift = unbounded @ effects
        infinite = np.abs(unbounded) @ np.abs(effects) > 0
        limit = np.where(infinite, np.copysign(np.inf, np.where(drift == 0, coef, drift)), coef)
        limit[empty @ np.abs(effects) > 0] = np.nan
        fit = Fit(coef, limit, converged, np.any(unbounded, axis=1))
        if (hard := ~converged).any():
            fit.put(hard, self._each_alone(subset(inputs, hard), start))
        return fit

    def _tiles(self, size: int) -> list[slice]:
        if self.basis.factor:  # it has pieces of its own
            return [slice(None)]
        width = even_part(self.basis.n, max(_TILE // size, 512))
        return [slice(start, start + width) for start in range(0, self.basis.n, width)]

    def derivatives(self, theta: Array, data: Any) -> Derivatives:
        size, rank = replicates(theta, *data), self.basis.rank
        value, score = np.zeros(size), np.zeros((size, rank))
        information = np.zeros((size, rank, rank))
        for part in self._tiles(size):
            rows = self.basis.rows[part]
            term, slope, curvature = self.terms(theta @ rows.T, some_rows(data, part))
            value += term.sum(axis=1)
            score += slope @ rows
            information += self.basis.gram(curvature, part)
        return Derivatives(value, score, information)

    def _score_pass(self, theta: Array, data: Any, information: Array | None = None) -> Array:
        size, precision = replicates(theta, *data), data.weights.dtype
        score, theta = np.zeros((size, self.basis.rank)), theta.astype(precision)
        for part in self._tiles(size):
            rows = self.basis.rows_as(precision)[part]
            slope, curvature = self.slopes(theta @ rows.T, some_rows(data, part))
            score += slope @ rows
            if information is not None:
                information += self.basis.gram(curvature, part)
        return score

    def information_slopes(self, theta: Array, data: Any) -> Array | None:
        """−Σ l'''(η)·x_j·xx' for each j. It would mislead where a step only undoes an offset."""
        if self.basis.rank > _MOST_FOR_SLOPES or getattr(data, "offset", None) is not None:
            return None
        eta, rows = theta @ self.basis.rows.T, self.basis.rows_as(np.float32)
        above, below = (self.terms(eta + change, data)[2][0] for change in (1e-3, -1e-3))
        third = ((above - below) / 2e-3).astype(np.float32)
        return np.vstack([self.basis.gram(third[None] * column) for column in rows.T])

    def support(self, data: Any) -> Array:
        return self.basis.gram(np.abs(data.weights))

    def least_support(self, data: Any) -> Array:
        rows, basis = self.basis.spanning_part
        return basis.gram(np.abs(data.weights.take(rows, axis=1)))
