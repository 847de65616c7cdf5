"""Resamples of a regular fit, where the score is much cheaper than the information.

Every replicate starts with the original fit's information, allows for how that changes along its
first step, and then corrects the inverse by the BFGS formula from its own steps.

The early steps are in single precision. A replicate counts as converged only once a step in double
precision is negligible, so it reaches the same root as Newton's method.

References
----------
Nocedal J, Wright SJ (2006). Numerical Optimization, 2nd edition, section 6.1. Springer.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from biasreg.arrays import Array
from biasreg.solver import linalg
from biasreg.solver.equations import Fit, Inputs, each_array, replicates, spread, subset
from biasreg.solver.likelihood import Likelihood
from biasreg.solver.tuning import short_buffers

_SINGLE_STEPS, _DOUBLE_STEPS = 16, 5
_ERROR = 4e-8  # that may be left after the last step
_ROUNDING = 1e-5  # after a shorter step, the score's change in single precision is mostly noise
_FASTEST = 0.15  # the least share of a step that is taken to be left as error
USUAL_REACH = 10.0
_MOST_BEND = 1.5  # past it the series of `bent` do harm
LONGEST = 0.5  # a longer step shows sparse data, which need Newton's own steps


class Curvature(NamedTuple):
    """What the original fit tells its resamples."""

    inverse: Array  # (rank, rank): of the information, for a `scale` of 1
    # (rank, rank, rank): that inverse times the information's slope in each coordinate
    bend: Array | None


class _Progress(NamedTuple):
    """Where each replicate has got to."""

    theta: Array
    inverse: Array  # of its information, as far as it is known
    length: Array  # of its last step
    rate: Array  # each step is about this share of the one before, and leaves as much as error


def tolerance(reach: float) -> float:
    """The error that may be left in a coordinate. A small group's coefficient magnifies it."""
    return _ERROR / max(reach / USUAL_REACH, 1) ** 2


@short_buffers()
def quasi_newton(
    score_at: Callable[[Array, Any], Array],
    start: Array,
    curvature: Curvature,
    scale: Array,
    data: Any,
    reach: float,
    single_error: float,
) -> tuple[Array, Array]:
    """The solutions, and which of them can be trusted. `score_at` has the precision of its data.

    `scale` is the size of each replicate's information, and `reach` the most that a unit step moves
    anybody's linear predictor. Single precision is left once the error is below `single_error`.
    """
    size = replicates(*data)
    inverse = curvature.inverse / scale[:, None, None]
    everyone = _Progress(
        np.repeat(start, size, axis=0), inverse, np.full(size, np.inf), np.ones(size)
    )
    usable, moved = np.ones(size, bool), False
    stages = (
        (np.float32, _SINGLE_STEPS, single_error),
        (np.float64, _DOUBLE_STEPS, tolerance(reach)),
    )
    for precision, most, error in stages:
        active, done = np.flatnonzero(usable), np.zeros(size, bool)
        own = data if usable.all() else subset(data, active)
        own = each_array(own, lambda array, kind=precision: array.astype(kind, copy=False))
        now, step, before = _Progress(*(array[active] for array in everyone)), None, None
        for remaining in reversed(range(most if len(active) else 0)):
            score = score_at(now.theta if moved else start, own)
            if step is not None:
                _learn(now.inverse, step, before - score, now.length > _ROUNDING)
            step = (now.inverse @ score[..., None])[..., 0]
            if not moved and curvature.bend is not None:
                step = bent(step, curvature.bend, now.inverse)
            _take(now, step)
            moved, before = True, score
            short, close = now.length < LONGEST, now.length * now.rate < error
            going = short & ~close
            # Leaving replicates out copies the data, so it has to be worth it.
            if remaining and short.all() and np.count_nonzero(going) >= 0.7 * len(going):
                continue
            usable[active], done[active] = short, close
            for kept, new in zip(everyone, now, strict=True):
                kept[active] = new
            if not going.any():
                break
            active, own, step, before = active[going], subset(own, going), step[going], score[going]
            now = _Progress(*(array[going] for array in now))
    return everyone.theta, done


def bent(step: Array, bend: Array, inverse: Array | None = None) -> Array:
    """A Newton step to third order. An `inverse` is changed to what is expected where that lands.

    Newton's step would multiply the information by I + M. Where it grows exponentially, as with
    rare events, the root is at log(I + M)/M of that step. Both are taken as short series in M.
    """
    change = step @ bend.reshape(len(bend), -1)
    if (size := np.sqrt(np.einsum("ri,ri->r", change, change))).max() > _MOST_BEND:
        change /= np.maximum(size / _MOST_BEND, 1)[:, None]
    change = change.reshape(len(step), *bend.shape[1:])
    if inverse is not None:
        inverse -= change @ (inverse - change @ inverse)
    once = change @ step[..., None]
    return np.asarray(step + (change @ once / 3 - once / 2)[..., 0])


def _take(now: _Progress, step: Array) -> None:
    """Move, and note how fast the steps are shrinking."""
    now.theta[:] += step
    length = np.abs(step).max(axis=1)
    shrinking = np.maximum(np.maximum(length / now.length, now.rate / 3), _FASTEST)
    np.minimum(shrinking, 1, out=now.rate, where=now.length > 5 * _ROUNDING)
    now.length[:] = length


def _learn(inverse: Array, step: Array, change: Array, long_enough: Array) -> None:
    """Correct the inverses in place by the BFGS formula, wherever the step was long enough."""
    column = change[..., None]
    curvature = step[:, None] @ column
    trusted = (curvature > 0) & long_enough[:, None, None]
    scaled = step[:, None] / np.where(trusted, curvature, np.inf)
    predicted = change[:, None] @ inverse
    half = (step[:, None] + scaled * (predicted @ column)) / 2 - predicted
    left = np.concatenate([scaled, half], axis=1).transpose(0, 2, 1)
    inverse += left @ np.concatenate([half, scaled], axis=1)


class SharesCurvature(Likelihood):
    """A likelihood whose resamples can be fitted by `quasi_newton`."""

    # From this close, one quasi-Newton step in double precision finishes. A model whose rounding
    # leaves more needs two, and can then leave single precision a step sooner.
    single_error = 3e-7

    @abstractmethod
    def shares_curvature(self, inputs: Inputs) -> bool:
        """Whether quasi-Newton steps pay for this batch."""

    def lean(self, inputs: Inputs) -> Any:
        """As little of the data as `lean_score`, `least_support` and `scale` need."""
        return self.prepare(inputs)

    def lean_score(self, theta: Array, data: Any) -> Array:
        """The score, in the precision of `data`."""
        raise NotImplementedError

    def least_support(self, data: Any) -> Array:
        """A part of `support` that is cheap, and nearly always of full rank where that is."""
        raise NotImplementedError

    def information_slopes(self, theta: Array, data: Any) -> Array | None:
        """How one fit's information changes with each coordinate, if that is cheap to find."""
        return None

    def fit(self, inputs: Inputs, start: Fit | None = None) -> Fit:
        if not (start and start.inputs and start.regular and self.shares_curvature(inputs)):
            return super().fit(inputs, start)
        with np.errstate(all="ignore"):
            return self._from_shared_curvature(inputs, start)

    def _from_shared_curvature(self, inputs: Inputs, start: Fit) -> Fit:
        assert start.inputs is not None
        theta = start.coef @ self.inverse.T
        if "curvature" not in start.shared:
            start.shared["curvature"] = self._curvature(theta, start.inputs)
        if (curvature := start.shared["curvature"]) is None:
            return self._each_alone(inputs, start)
        return self._completed(
            *self._resampled(theta, curvature, inputs, start),
            lambda hard: self._each_alone(subset(inputs, hard), start),
        )

    def _resampled(
        self, theta: Array, curvature: Curvature, inputs: Inputs, start: Fit
    ) -> tuple[Array, Array]:
        """The solutions from the original fit's `theta`, and which of them can be trusted."""
        size, data = replicates(*inputs), self.lean(inputs)
        scale = spread(self.scale(data), size)
        solution, converged = quasi_newton(
            self.lean_score, theta, curvature, scale, data, self.longest_row, self.single_error
        )
        # A coefficient on which no row of a resample bears would seem to have converged.
        converged &= linalg.positive_definite(spread(self.least_support(data), size), 1e-7 * scale)
        return solution, converged

    def _curvature(self, theta: Array, inputs: Inputs) -> Curvature | None:
        """None if the information is too nearly singular for resamples to share it."""
        data = self.prepare(inputs)
        information = self.derivatives(theta, data).information / self.scale(data)
        if not linalg.positive_definite(information, np.full(1, 1e-4)).all():
            return None
        inverse, slopes = np.linalg.inv(information[0]), self.information_slopes(theta, data)
        return Curvature(inverse, None if slopes is None else inverse @ slopes / self.scale(data))

    def _completed(self, solution: Array, converged: Array, refit: Callable[[Array], Fit]) -> Fit:
        """Take a quick method's solutions where it converged, and `refit` the rest."""
        coef = solution @ self.transform.T
        limit = np.where(self.unidentified, np.nan, coef)
        fit = Fit(coef, limit, converged, np.zeros(len(coef), bool))
        if (hard := ~converged).any():
            fit.put(hard, refit(hard))
        return fit
