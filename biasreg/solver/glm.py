"""Weighted generalised linear models.

With mean μ = g⁻¹(x'β + offset) and variance function V, the coefficients solve

    Σ w·(y − μ)/V(μ) · dμ/dη · x = 0.

The left side is linear in w and in w·y, so rows with the same x are first added up.

References
----------
McCullagh P, Nelder JA (1989). Generalized Linear Models, 2nd edition. Chapman and Hall.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families

from biasreg.arrays import Array
from biasreg.solver.basis import Basis, add_up, group_rows, summing_matrix
from biasreg.solver.equations import Fit, Inputs, replicates, spread, sums_by_column
from biasreg.solver.linear_predictor import PredictorLikelihood, some_rows
from biasreg.solver.logistic_resamples import LogisticResamples, suits
from biasreg.solver.logistic_sums import expected_sums
from biasreg.solver.quasi_newton import Curvature
from biasreg.solver.tuning import stacked_product

_CERTAIN = 40.0  # log odds that stand for a probability of 0 or 1
_NEGLIGIBLE = 1e-10  # odds that only separation in an earlier model leaves behind
_BARRIER = 1e-9
_ROUNDING = 1e-10


def expit(eta: Array) -> Array:
    """The inverse logit. Several times quicker than SciPy's, and never exactly 0."""
    odds_against = np.exp(-np.maximum(eta, -300.0))
    odds_against += 1
    return np.divide(1, odds_against, out=odds_against)


def both_probabilities(eta: Array) -> Array:
    """P(0) and P(1) at these log odds, (2, ...), each accurate where it is tiny."""
    both = np.empty((2, *eta.shape))
    zero, one = both
    np.exp(np.clip(eta, -100.0, 100.0, out=one), out=one)
    np.divide(1, np.add(one, 1, out=zero), out=zero)
    one *= zero
    return both


class Groups(NamedTuple):
    """Rows with the same design and offset, added up. All are (R, groups)."""

    weights: Array
    sums: Array  # of weight times response
    offset: Array | None = None

    def shifted(self, eta: Array) -> Array:
        return eta if self.offset is None else eta + self.offset


class _Observed(NamedTuple):
    """A logistic model's data, with the rarer response as y = 1."""

    weights: Array
    observed: Array  # (R, rank): Σ w·y·x
    offset: Array | None


class ExponentialFamily(PredictorLikelihood):
    """A GLM on distinct design rows, each with its total weight and weighted sum of responses.

    It reads the optional offset. Rows must differ in a key of `apart` wherever
    their offsets can differ. Weights may be negative. The estimate is then a root of the score
    equations: a local maximum if the search finds one, and otherwise a saddle point.
    """

    seeks_saddles = steps_by_score = True

    def __init__(
        self,
        design: Array,
        response: Array,
        typical_weights: Array,
        apart: tuple[Array, ...] = (),
        overwrite: bool = False,
    ) -> None:
        self.response, self.extremes = response, (float(response.min()), float(response.max()))
        self.group, self.first = group_rows(design, *apart)
        self.merged = len(self.first) <= max(0.8 * len(design), design.shape[1])
        if self.merged:
            self._totals = summing_matrix(self.group, len(self.first))
            self._sums = summing_matrix(self.group, len(self.first), response)
            super().__init__(Basis(design[self.first], self._totals @ typical_weights))
        else:
            self.group = self.first = np.arange(len(design), dtype=np.int32)
            super().__init__(Basis(design, typical_weights, overwrite))
        self.mean = float(response @ typical_weights / max(typical_weights.sum(), 1e-300))

    @property
    def saturated(self) -> bool:
        return self.basis.n == self.basis.rank

    def _by_row(self, inputs: Inputs, rows: Array | slice = slice(None)) -> Groups:
        """Each row as a group of its own. `inputs` are those of these `rows`."""
        return Groups(inputs.weights, inputs.weights * self.response[rows], inputs.offset)

    def prepare(self, inputs: Inputs) -> Groups:
        if not self.merged:
            return self._by_row(inputs)
        weights, offset = self._by_group(inputs)
        return Groups(weights, add_up(self._sums, inputs.weights), offset)

    def _by_group(self, inputs: Inputs) -> tuple[Array, Array | None]:
        """Each group's total weight, and its offset."""
        if not self.merged:
            return inputs.weights, inputs.offset
        offset = None if inputs.offset is None else inputs.offset[:, self.first]
        return add_up(self._totals, inputs.weights), offset

    def _signed_rows(self, total: Array, sums: Array) -> Array:
        """The rows whose total and sum no weights of 0 or more could give."""
        low, high = self.extremes
        slack = _ROUNDING * max(-low, high) * np.abs(total)
        return (total < 0) | (sums < low * total - slack) | (sums > high * total + slack)

    def signed(self, data: Groups) -> Array:
        return np.any(self._signed_rows(data.weights, data.sums), axis=1)

    def row_scores(self, coef: Array, inputs: Inputs) -> Array:
        rows = self.basis.rows[self.group] if self.merged else self.basis.rows
        eta = coef @ self.inverse.T @ rows.T
        return self.terms(eta, self._by_row(inputs))[1][..., None] * rows

    @property
    def scores_in_pieces(self) -> bool:
        return not (self.merged or self.penalised)

    def scores_of(self, rows: Array, coef: Array, inputs: Inputs) -> Array:
        if not self.scores_in_pieces:
            return super().scores_of(rows, coef, inputs)
        design = self.basis.rows.T[:, rows]
        own = some_rows(Inputs(inputs.weights, inputs.offset), rows)
        slopes = self.terms(coef @ self.inverse.T @ design, self._by_row(own, rows))[1]
        return np.asarray((design * slopes).T)

    def summed_scores(self, coef: Array, inputs: Inputs, adding: Any) -> Array:
        if not self.scores_in_pieces or replicates(coef, *inputs) > 1:
            return super().summed_scores(coef, inputs, adding)
        theta, data, slopes = coef @ self.inverse.T, self._by_row(inputs), np.empty(self.basis.n)
        for part in self._tiles(1):
            slopes[part] = self.terms(theta @ self.basis.rows[part].T, some_rows(data, part))[1][0]
        return sums_by_column(
            adding, (slopes * column for column in self.basis.rows.T), self.basis.rank
        )

    def _level(self, eta: float, data: Groups) -> Array:
        """Coordinates that bring every row's predictor, offset included, nearest to `eta`."""
        target = np.full((1, self.basis.n), eta) - (0.0 if data.offset is None else data.offset)
        rows = self.basis.rows
        return np.linalg.solve(rows.T @ rows, (target @ rows).T).T


class Logistic(ExponentialFamily):
    """Logistic regression, in closed form where the model is saturated."""

    absorbs = saturates = True

    @cached_property
    def unit_information(self) -> float:  # type: ignore[override]
        return self.mean * (1 - self.mean) or 0.25

    def terms(self, eta: Array, data: Groups) -> tuple[Array, Array, Array]:
        total, events = data.weights, data.sums
        eta = np.clip(data.shifted(eta), -600.0, 600.0)
        odds_against = np.exp(-eta)
        risk = 1 / (1 + odds_against)
        complement, others = odds_against * risk, total - events
        return (
            total * np.log(risk) - others * eta,
            events * complement - others * risk,
            total * (risk * complement),
        )

    def slopes(self, eta: Array, data: Groups) -> tuple[Array, Array]:
        total, events, eta = data.weights, data.sums, data.shifted(eta)
        inverse_risk = np.exp(np.negative(eta, out=eta), out=eta)
        inverse_risk += 1
        expected = total / inverse_risk
        curvature = expected / inverse_risk
        np.subtract(expected, curvature, out=curvature)
        return np.subtract(events, expected, out=expected), curvature

    @property
    def _sign(self) -> int:
        """−1 if 0 is the rarer response. Its smaller sums lose less in single precision."""
        return 1 if self.mean <= 0.5 else -1

    @cached_property
    def _events(self) -> tuple[Array, Array]:
        """The rows with the rarer response, and their y·x."""
        response = self.response if self._sign > 0 else 1 - self.response
        events = np.flatnonzero(response)
        return events, self.basis.rows[self.group[events]] * response[events, None]

    def lean(self, inputs: Inputs) -> _Observed:
        events, rows = self._events
        observed = stacked_product(inputs.weights.take(events, axis=1), rows)
        weights, offset = self._by_group(inputs)
        return _Observed(weights, observed, None if offset is None else self._sign * offset)

    def lean_score(self, theta: Array, data: _Observed) -> Array:
        expected = expected_sums(self.basis, self._sign * theta, data.weights, data.offset)
        return self._sign * (data.observed - expected)

    def _resampled(
        self, theta: Array, curvature: Curvature, inputs: Inputs, start: Fit
    ) -> tuple[Array, Array]:
        plain = curvature.bend is not None and inputs.offset is None
        if not (plain and suits(self.basis, len(inputs.weights))):
            return super()._resampled(theta, curvature, inputs, start)
        assert start.inputs is not None
        resamples: LogisticResamples | None = start.shared.get("resamples")
        if resamples is None:
            parts = theta, curvature, self._by_group(start.inputs)[0][0], self.response, self.group
            resamples = start.shared["resamples"] = LogisticResamples(self.basis, *parts)
        weights = self._by_group(inputs)[0]
        return resamples.solve(inputs.weights, weights, self.scale(Inputs(weights)))

    def cold_start(self, data: Groups) -> Array:
        mean = min(max(self.mean, 1e-9), 1 - 1e-9)
        return self._level(np.log(mean / (1 - mean)), data)

    def fit(self, inputs: Inputs, start: Fit | None = None) -> Fit:
        if not self.saturated:
            return super().fit(inputs, start)
        total, events, offset = self.prepare(inputs)
        return self._from_cells(events, total - events, offset, start)

    def _from_cells(
        self, events: Array, others: Array, offset: Array | None, start: Fit | None
    ) -> Fit:
        """A saturated model's coefficients, from each cell's log odds."""
        # Signed weights can leave a cell with negative odds, which no coefficient gives.
        balanced = np.minimum(np.abs(events), np.abs(others)) > _NEGLIGIBLE * np.abs(
            events - others
        )
        rootless = np.any((events * others < 0) & balanced, axis=1)
        events, others = np.abs(events), np.abs(others)
        empty = events + others <= 0
        high, low = others < _NEGLIGIBLE * events, events < _NEGLIGIBLE * others
        with np.errstate(all="ignore"):
            eta = np.where(high, _CERTAIN, np.where(low, -_CERTAIN, np.log(events / others)))
        before = 0.0 if start is None else start.coef @ self.inverse.T @ self.basis.rows.T
        to_coef = (self.transform @ np.linalg.inv(self.basis.rows)).T
        coef = np.where(empty, before, eta if offset is None else eta - offset) @ to_coef
        limit = coef.copy()
        if (empty | high | low).any():
            size = np.abs(to_coef)
            sign = np.sign(to_coef) * (size > 1e-9 * size.max(axis=0))
            plus, minus = (sign > 0).astype(float), (sign < 0).astype(float)
            up, down = high @ plus + low @ minus > 0, low @ plus + high @ minus > 0
            unknown = (up & down) | (empty @ np.abs(sign) > 0)
            limit = np.where(unknown, np.nan, np.where(up, np.inf, np.where(down, -np.inf, coef)))
        limit[:, self.unidentified] = np.nan
        limit[spread(rootless, len(limit))] = np.nan
        return Fit(
            coef,
            limit,
            np.isfinite(coef).all(axis=1) & ~rootless,
            spread(np.any(high | low, axis=1), len(coef)),
        )


class GLM(ExponentialFamily):
    """Any statsmodels family and link."""

    def __init__(
        self,
        design: Array,
        response: Array,
        typical_weights: Array,
        apart: tuple[Array, ...] = (),
        *,
        family: Any,
        overwrite: bool = False,
    ) -> None:
        super().__init__(design, response, typical_weights, apart, overwrite)
        self.family, link = family, family.link
        self.binomial = isinstance(family, families.Binomial)
        self.positive = not isinstance(family, families.Gaussian)
        self.power = isinstance(link, families.links.Power)
        self.poisson = type(family) is families.Poisson and type(link) is families.links.Log
        self.single_precision = self.absorbs = self.poisson
        self.centre = self.mean
        if (self.positive and self.mean <= 0) or (self.binomial and self.mean >= 1):
            self.centre = 0.5
        if self.centre <= 0 and not (self.power and link.power == 1):
            self.centre = float(np.abs(response).mean()) or 1.0
        centre = np.array([self.centre])
        self.unit_information = float(family.weights(centre)[0])
        # With these links the predictor has the units of the response.
        if self.power:
            self.unit = float(np.abs(link.deriv(centre))[0] * response.std()) or 1.0
        self.tolerance *= self.unit**2

    def terms(self, eta: Array, data: Groups) -> tuple[Array, Array, Array]:
        total, sums, eta = data.weights, data.sums, data.shifted(eta)
        if self.poisson:
            expected = total * np.exp(np.minimum(eta, 300.0))
            return sums * eta - expected, sums - expected, expected
        signed = self._signed_rows(total, sums)
        if not signed.any():
            return self._terms(eta, total, sums / total)
        # The terms are linear in the total and the sum, up to a constant. So a row whose mean
        # response is undefined, or out of range, counts as two rows with the extreme responses.
        low, high = self.extremes
        upper = np.where(signed, (sums - low * total) / (high - low or np.inf), 0.0)
        first = self._terms(eta, total - upper, np.where(signed, low, sums / total))
        second = self._terms(eta, upper, np.full(upper.shape, high))
        return first[0] + second[0], first[1] + second[1], first[2] + second[2]

    def _terms(self, eta: Array, total: Array, observed: Array) -> tuple[Array, Array, Array]:
        """`terms` for rows with this total weight and this mean response."""
        link, variance = self.family.link, self.family.variance
        present = np.abs(total) > 0
        observed = self._off_the_edge(np.where(present, observed, self.centre))
        mean = link.inverse(eta)
        valid = np.isfinite(mean)
        if self.positive:
            valid &= (eta > 0) if self.power else (mean >= 0)
        if self.binomial:
            valid &= (mean < 1) if self._reaches_one else (mean <= 1)
        slope, bend, scatter = link.inverse_deriv(eta), link.inverse_deriv2(eta), variance(mean)
        ratio, residual = slope / scatter, observed - mean
        change = bend / scatter - ratio**2 * self._variance_slope(mean)
        # Where a probability has underflowed, statsmodels' clipped derivatives mean nothing.
        settled = self.binomial & (np.abs(residual) < 1e-15) & (scatter < 1e-15)
        counted = present & ~settled
        deviance = self.family.resid_dev(observed, mean) ** 2
        return (
            np.where(present, np.where(valid, -total * deviance / 2, -np.inf), 0.0),
            np.where(counted, total * residual * ratio, 0.0),
            np.where(counted, total * (slope * ratio - residual * change), 0.0),
        )

    def _variance_slope(self, mean: Array) -> Array:
        # Flattened, because some of statsmodels' variance functions take only vectors.
        if type(self.family.variance) is families.varfuncs.VarianceFunction:
            return np.zeros_like(mean)
        return self.family.variance.deriv(mean.ravel()).reshape(mean.shape)

    @property
    def _reaches_one(self) -> bool:
        return self.binomial and not isinstance(self.family.link, families.links.Logit)

    def _off_the_edge(self, observed: Array) -> Array:
        """Act as a log barrier where the link lets a mean reach the edge of its range.

        Newton's method then slides along that edge to the maximum, instead of sticking to it.
        """
        if self._reaches_one:
            observed = observed * (1 - _BARRIER)
        if self.positive and self.power:
            observed = np.where(observed > 0, observed, _BARRIER * self.centre)
        return observed

    def on_edge(self, coef: Array, inputs: Inputs) -> Array:
        """Which fitted means sit on an edge of their range that finite coefficients reach."""
        eta = self.prepare(inputs).shifted(coef @ self.inverse.T @ self.basis.rows.T)
        mean = self.family.link.inverse(eta)
        low = self.positive & self.power & (mean < 1e-6 * self.centre)
        return low | (self._reaches_one & (mean > 1 - 1e-6))

    def natural_scale(self, coef: Array) -> Array:
        return super().natural_scale(coef) * self.unit

    def step_length(self, theta: Array, step: Array) -> Array:
        return np.ones(len(step)) if self.power else super().step_length(theta, step)

    def cold_start(self, data: Groups) -> Array:
        eta = float(self.family.link(np.array([self.centre]))[0])
        theta = self._level(eta, data)
        if data.offset is None:
            return theta
        # An offset that the design cannot absorb may push some means out of their range.
        shift = self._level(1.0, data._replace(offset=None))
        excess = theta @ self.basis.rows.T + data.offset - eta
        if self._reaches_one and not self.power:
            return theta - excess.max(axis=1, keepdims=True) * shift
        if self.positive and self.power and not self.binomial:
            return theta - excess.min(axis=1, keepdims=True) * shift
        return theta


class EventRates(GLM):
    """Poisson regression on rows that each hold either events (response 1) or time (response 0).

    A row's weight is its number of events, or its amount of time. With E events in time T, a
    group's log-likelihood is E·η − T·exp(η).
    """

    def __init__(
        self, design: Array, response: Array, typical_weights: Array, apart: tuple[Array, ...] = ()
    ) -> None:
        events, time = typical_weights @ response, typical_weights @ (1 - response)
        rate = max(events, 1e-300) / time
        # Time in expected events, so that the basis does not depend on the unit of time.
        typical = typical_weights * np.where(response == 1, 1.0, rate)
        super().__init__(design, response, typical, apart, family=families.Poisson())
        self.centre = self.unit_information = rate
        if self.merged:
            self._totals = summing_matrix(self.group, len(self.first), 1 - response)

    def _by_row(self, inputs: Inputs, rows: Array | slice = slice(None)) -> Groups:
        events = inputs.weights * self.response[rows]
        return Groups(inputs.weights - events, events, inputs.offset)

    def signed(self, data: Groups) -> Array:
        return np.any((data.weights < 0) | (data.sums < 0), axis=1)
