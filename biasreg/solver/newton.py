"""Maximum likelihood by damped Newton steps, each replicate at its own pace.

With score U and observed information I, a step is θ ← θ + t·I⁻¹U. The length t starts at 1, or less
if that would move some linear predictor very far, and is halved until the log-likelihood does not
fall. Where I is not positive definite its eigenvalues are replaced by their absolute values, so
that the step still goes uphill.

A replicate has converged once Newton's decrement U'I⁻¹U, as a share of the typical information, is
below the tolerance. If I is then singular, the data are separated or empty in those directions, and
the coefficients that move along them are reported as ±inf or NaN.

References
----------
Albert A, Anderson JA (1984). On the existence of maximum likelihood estimates in logistic
regression models. Biometrika 71, 1-10.

Nocedal J, Wright SJ (2006). Numerical Optimization, 2nd edition, chapter 3. Springer.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from biasreg.arrays import Array
from biasreg.solver import linalg
from biasreg.solver.equations import (
    EstimatingEquations,
    Fit,
    Inputs,
    replicates,
    spread,
    subset,
)
from biasreg.solver.quasi_newton import Curvature, quasi_newton

SAFE_CHANGE = 3.0  # in log odds
_HALVINGS = 40
_ROOT_STEPS, _ROOT_HALVINGS = 40, 6
_LONG_STEP = 6.0  # Newton steps, taken at once along a direction of separation
_STILL_MOVING = 0.01  # a change in somebody's linear predictor
_FLAT = 1e-11  # a share of the typical information, safely below `linalg.SINGULAR`
_RUNAWAY = 1e8  # a decrement this large has found a slope that never levels off


class Derivatives(NamedTuple):
    value: Array  # (R,): the log-likelihood
    score: Array  # (R, rank)
    information: Array  # (R, rank, rank)


@dataclass
class _Iterate:
    """Where each replicate has got to."""

    theta: Array
    at: Derivatives

    def accept(self, which: Array, theta: Array, at: Derivatives, good: Array) -> None:
        """Move those of the replicates `which` whose trial point is `good`."""
        for kept, new in zip((self.theta, *self.at), (theta, *at), strict=True):
            kept[which[good]] = new[good]


def safe_length(predictor: Array, change: Array) -> Array:
    """The share of a step that moves no log odds so far that it lands where all is flat."""
    return 1 / np.maximum((np.abs(change) / (SAFE_CHANGE + np.abs(predictor) / 2)).max(axis=1), 1)


class Likelihood(EstimatingEquations):
    """A model fitted by maximising a log-likelihood in orthonormal coordinates `theta`.

    `data` is the named tuple of batch arrays that `prepare` makes. It has a field `weights`.
    """

    inverse: Array  # (rank, p): from coefficients to coordinates
    null: Array  # (p, p - rank): changes of the coefficients that change no row
    latent = False  # a mixture is flat at its boundary, so a fit started there would stay
    seeks_saddles = False  # whether a saddle point will do, if signed weights leave no maximum
    unit_information = 0.25  # of one person, typically
    unit = 1.0  # a large change in a linear predictor
    tolerance = 1e-12  # on the decrement of the last step, which is still taken
    max_iterations = 200
    # From this close, one quasi-Newton step in double precision finishes. A model whose rounding
    # leaves more needs two, and can then leave single precision a step sooner.
    single_error = 3e-7

    @abstractmethod
    def prepare(self, inputs: Inputs) -> Any: ...

    @abstractmethod
    def derivatives(self, theta: Array, data: Any) -> Derivatives: ...

    @abstractmethod
    def support(self, data: Any) -> Array:
        """A Gram matrix that is singular where no row with weight bears on a direction."""

    @property
    @abstractmethod
    def longest_row(self) -> float:
        """The most that a unit step in the coordinates moves anybody's linear predictor."""

    def step_length(self, theta: Array, step: Array) -> Array:
        return np.ones(len(step))

    def cold_start(self, data: Any) -> Array:
        return np.zeros((1, len(self.inverse)))

    def signed(self, data: Any) -> Array:
        """Which replicates have negative weights, under which there may be no maximum."""
        return np.any(data.weights < 0, axis=1)

    def scale(self, data: Any) -> Array:
        """The typical information in one coordinate, against which tolerances are set."""
        return np.maximum(data.weights.sum(axis=1), 1e-300) * self.unit_information

    def fit(self, inputs: Inputs, start: Fit | None = None) -> Fit:
        with np.errstate(all="ignore"):
            if start and start.inputs and start.regular and self.shares_curvature(inputs):
                return self._from_shared_curvature(inputs, start)
            fit = self._each_alone(inputs, start)
            return replace(fit, inputs=inputs) if len(fit.coef) == 1 else fit

    def _each_alone(self, inputs: Inputs, start: Fit | None) -> Fit:
        data = self.prepare(inputs)
        fit = self._solve(self.first_guess(data, start), data, start)
        if start is not None and not self.latent and not fit.converged.all():
            self._retry_cold(fit, data)
        if self.seeks_saddles and not fit.converged.all():
            lost = np.flatnonzero(~fit.converged & self.signed(data))
            if len(lost):
                data = subset(data, lost)
                theta, is_root = self._find_root(self.first_guess(data, start), data)
                coef, rooted = theta[is_root] @ self.transform.T, lost[is_root]
                fit.coef[rooted], fit.converged[rooted] = coef, True
                fit.limit[rooted] = np.where(self._moved_by(self.null), np.nan, coef)
        return fit

    def _retry_cold(self, fit: Fit, data: Any) -> None:
        """An offset far from the original's can leave a warm start where all is flat."""
        lost = np.flatnonzero(~fit.converged & ~self.signed(data))
        if len(lost):
            own = subset(data, lost)
            fit.put(lost, self.maximise(self.cold_start(own), own))

    def _solve(self, theta: Array, data: Any, start: Fit | None) -> Fit:
        return self.maximise(theta, data)

    # Resamples of a regular fit can do with the score alone: see `quasi_newton`.

    def shares_curvature(self, inputs: Inputs) -> bool:
        """Whether quasi-Newton steps pay for this batch. If so, the next three are needed."""
        return False

    def lean(self, inputs: Inputs) -> Any:
        """As little of the data as `lean_score`, `least_support` and `scale` need."""
        return self.prepare(inputs)

    def lean_score(self, theta: Array, data: Any) -> Array:
        """The score, in the precision of `data`."""
        raise NotImplementedError

    def least_support(self, data: Any) -> Array:
        """A part of `support` that is cheap, and nearly always of full rank where that is."""
        raise NotImplementedError

    def _from_shared_curvature(self, inputs: Inputs, start: Fit) -> Fit:
        assert start.inputs is not None
        theta = start.coef @ self.inverse.T
        if "curvature" not in start.shared:
            start.shared["curvature"] = self._curvature(theta, start.inputs)
        if (curvature := start.shared["curvature"]) is None:
            return self._each_alone(inputs, start)
        size, data = replicates(*inputs), self.lean(inputs)
        scale = spread(self.scale(data), size)
        solution, converged = quasi_newton(
            self.lean_score, theta, curvature, scale, data, self.longest_row, self.single_error
        )
        # A coefficient on which no row of a resample bears would seem to have converged.
        converged &= linalg.positive_definite(spread(self.least_support(data), size), 1e-7 * scale)
        return self._completed(
            solution, converged, lambda hard: self._each_alone(subset(inputs, hard), start)
        )

    def _curvature(self, theta: Array, inputs: Inputs) -> Curvature | None:
        """None if the information is too nearly singular for resamples to share it."""
        data = self.prepare(inputs)
        information = self.derivatives(theta, data).information / self.scale(data)
        if not linalg.positive_definite(information, np.full(1, 1e-4)).all():
            return None
        inverse, slopes = np.linalg.inv(information[0]), self.information_slopes(theta, data)
        return Curvature(inverse, None if slopes is None else inverse @ slopes / self.scale(data))

    def information_slopes(self, theta: Array, data: Any) -> Array | None:
        """How one fit's information changes with each coordinate, if that is cheap to find."""
        return None

    def _completed(self, solution: Array, converged: Array, refit: Callable[[Array], Fit]) -> Fit:
        """Take a quick method's solutions where it converged, and `refit` the rest."""
        coef = solution @ self.transform.T
        limit = np.where(self._moved_by(self.null), np.nan, coef)
        fit = Fit(coef, limit, converged, np.zeros(len(coef), bool))
        if (hard := ~converged).any():
            fit.put(hard, refit(hard))
        return fit

    def first_guess(self, data: Any, start: Fit | None) -> Array:
        if start is None or not start.converged.all() or (self.latent and start.diverged.any()):
            return self.cold_start(data)
        theta = start.coef @ self.inverse.T
        if not start.diverged.any():
            return theta
        # What separates a sample also separates its resamples. Started there they would all stay,
        # and show none of their variance. Only what a resample says nothing about is kept.
        cold = self.cold_start(data)
        return cold + (self._empty_directions(data) @ (theta - cold)[..., None])[..., 0]

    def _empty_directions(self, data: Any) -> Array:
        """Projectors onto the directions on which no row with weight bears."""
        margin = linalg.SINGULAR * self.scale(data) / self.unit_information
        support = self.support(data)  # not finite where an earlier stage failed
        return linalg.null_projector(np.where(np.isfinite(support), support, 0.0), margin)

    def maximise(self, theta: Array, data: Any) -> Fit:
        size = replicates(theta, *data)
        theta, information, converged = self._damped_newton(spread(theta, size).copy(), data)
        coef = theta @ self.transform.T
        limit = np.where(converged[:, None], coef, np.nan)
        margin = linalg.SINGULAR * spread(self.scale(data), size)
        singular = converged & ~linalg.positive_definite(information, margin)
        diverged = np.zeros(size, bool)
        if singular.any():
            flat = linalg.null_projector(information[singular], margin[singular])
            limit[singular] = self._limits(theta[singular], flat, subset(data, singular))
            diverged[singular] = np.isinf(limit[singular]).any(axis=1)
        limit[:, self._moved_by(self.null)] = np.nan
        return Fit(coef, limit, converged, diverged)

    def _damped_newton(self, theta: Array, data: Any) -> tuple[Array, Array, Array]:
        """Iterate from `theta`. Returns the last point, its information, and which converged."""
        size = len(theta)
        scale, now = spread(self.scale(data), size), self._feasible_start(theta, data)
        value, score, information = now.at
        converged, previous = np.zeros(size, bool), np.full(size, np.inf)
        active = np.flatnonzero(np.isfinite(value))
        for _ in range(self.max_iterations):
            if not len(active):
                break
            step = linalg.ascent_step(information[active], score[active], scale[active])
            decrement = np.einsum("ri,ri->r", step, score[active]) / scale[active]
            small, going = decrement < self.tolerance, decrement >= self.tolerance
            near = active[small]
            converged[near] = True
            going[small] = self._moves_a_few(step[small], information[near], scale[near])
            theta[active[small & ~going]] += step[small & ~going]
            if (runaway := decrement > _RUNAWAY * self.unit**2).any():
                going &= ~(runaway & self.signed(subset(data, active)))
            active, step, decrement = active[going], step[going], decrement[going]
            if not len(active):
                break
            length = self.step_length(theta[active], step)
            # Under separation each step gains 1/e of the last, for ever: take several at once.
            steady = np.abs(decrement / previous[active] - np.exp(-1)) < 0.02
            length[(length == 1) & (decrement < 1e-4) & steady] = _LONG_STEP
            previous[active] = decrement
            stuck = self._line_search(now, active, step, length, scale, data)
            # No step helps: that is the maximum if the gain was lost in rounding.
            converged[active[stuck]] = decrement[stuck] < 1e4 * self.tolerance
            active = np.delete(active, stuck)
        # Separation by a hair leaves a direction flat to rounding, along which the steps crawl.
        crawling = active[previous[active] < 1e4 * self.tolerance]
        if len(crawling):
            margin = linalg.NOISE * scale[crawling]
            converged[crawling] = ~linalg.positive_definite(information[crawling], margin)
        return theta, information, converged

    def _feasible_start(self, theta: Array, data: Any) -> _Iterate:
        at = self.derivatives(theta, data)
        outside = ~np.isfinite(at.value)
        if outside.any():  # a warm start can lie outside this replicate's parameter space
            theta[outside] = self.cold_start(subset(data, outside))
            at = self.derivatives(theta, data)
        return _Iterate(theta, at)

    def _line_search(
        self, now: _Iterate, active: Array, step: Array, length: Array, scale: Array, data: Any
    ) -> Array:
        """Move each active replicate uphill. Returns the positions of those that could not be."""
        waiting = np.arange(len(active))
        for _ in range(_HALVINGS):
            which = active[waiting]
            trial = now.theta[which] + length[waiting, None] * step[waiting]
            at = self.derivatives(trial, data if len(which) == len(scale) else subset(data, which))
            before = now.at.value[which]
            better = at.value >= before - linalg.NOISE * (np.abs(before) + scale[which])
            now.accept(which, trial, at, better)
            waiting = waiting[~better]
            if not len(waiting):
                break
            length[waiting] = np.minimum(length[waiting] / 2, 1.0)
        return waiting

    def _moves_a_few(self, step: Array, information: Array, scale: Array) -> Array:
        """Whether a step that gains next to nothing overall still moves a small group a long way.

        Five people without an event among a million add too little to the likelihood to keep the
        steps going, and their coefficient would stop at a large finite value. So each direction
        is followed until it moves nobody, or has no information left.
        """
        far = _STILL_MOVING * self.unit / self.longest_row
        moving = np.linalg.norm(step, axis=1) > far
        if moving.any():
            curvature, directions = np.linalg.eigh(information[moving])
            along = np.abs(np.einsum("rij,ri->rj", directions, step[moving]))
            moving[moving] = ((along > far) & (curvature > _FLAT * scale[moving, None])).any(axis=1)
        return moving

    def _find_root(self, theta: Array, data: Any) -> tuple[Array, Array]:
        """Newton's method on the score alone, for a root that is no maximum, or is hard to reach.

        Each step is halved until it shortens the score. Returns the coordinates, and which of them
        are an isolated root.
        """
        size = replicates(theta, *data)
        theta, is_root = spread(theta, size).copy(), np.zeros(size, bool)
        margin = linalg.SINGULAR * spread(self.scale(data), size)
        now = _Iterate(theta, self.derivatives(theta, data))
        _, score, information = now.at
        active = np.flatnonzero(np.isfinite(information).all(axis=(1, 2)))
        for _ in range(_ROOT_STEPS):
            flat = np.abs(np.linalg.eigvalsh(information[active])).min(axis=1) < margin[active]
            active = active[~flat]
            step = linalg.solve(information[active], score[active])
            done = np.einsum("ri,ri->r", step, step) < self.tolerance
            theta[active[done]] += step[done]
            is_root[active[done]] = True
            active, step = active[~done], step[~done]
            if not len(active):
                break
            step *= self.step_length(theta[active], step)[:, None]
            waiting = np.arange(len(active))
            for _ in range(_ROOT_HALVINGS):
                which = active[waiting]
                trial = theta[which] + step[waiting]
                at = self.derivatives(trial, subset(data, which))
                shorter = np.linalg.norm(at.score, axis=1) < np.linalg.norm(score[which], axis=1)
                shorter &= np.isfinite(at.value) & np.isfinite(at.information).all(axis=(1, 2))
                now.accept(which, trial, at, shorter)
                waiting = waiting[~shorter]
                if not len(waiting):
                    break
                step[waiting] /= 2
            active = np.delete(active, waiting)
        return theta, is_root

    def _moved_by(self, directions: Array) -> Array:
        """Which coefficients change along the columns of (..., p, directions)."""
        typical = np.linalg.norm(np.hstack([self.transform, self.null]), axis=1)
        return np.linalg.norm(directions, axis=-1) > 1e-4 * typical

    def _limits(self, theta: Array, flat: Array, data: Any) -> Array:
        """Coefficients in the limit, given projectors onto the directions without information."""
        empty = spread(self._empty_directions(data), len(theta))
        drift = np.einsum("rij,rj->ri", flat - empty, theta) @ self.transform.T
        limit = np.where(
            self._moved_by(self.transform @ flat), np.sign(drift) * np.inf, theta @ self.transform.T
        )
        return np.where(self._moved_by(self.transform @ empty), np.nan, limit)

    def score(self, coef: Array, inputs: Inputs) -> Array:
        return self.derivatives(coef @ self.inverse.T, self.prepare(inputs)).score

    def information(self, theta: Array, data: Any) -> Array:
        """Minus the score's exact derivative, where `derivatives` gives only one to step with."""
        return self.derivatives(theta, data).information

    def inverse_information(self, coef: Array, inputs: Inputs) -> Array:
        data = self.prepare(inputs)
        information = self.information(coef @ self.inverse.T, data)
        margin = spread(linalg.SINGULAR * self.scale(data), len(information))
        return linalg.pseudo_inverse(information, margin)

    def flat_directions(self, coef: Array, inputs: Inputs) -> Array:
        data = self.prepare(inputs)
        values, vectors = np.linalg.eigh(self.support(data)[0])
        empty = vectors[:, values < linalg.SINGULAR * self.scale(data)[0]]
        return np.hstack([self.null, self.transform @ empty]).T
