"""Maximum likelihood by damped Newton steps, each replicate at its own pace.

With score U and observed information I, a step is θ ← θ + t·I⁻¹U. The length t starts at 1, or less
if that would move some linear predictor very far, and is halved until the log-likelihood does not
fall. Where I is not positive definite its eigenvalues are replaced by their absolute values, so
that the step still goes uphill.

A replicate has converged once Newton's decrement U'I⁻¹U, as a share of the typical information, is
below the tolerance.

References
----------
Nocedal J, Wright SJ (2006). Numerical Optimization, 2nd edition, chapter 3. Springer.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from biasreg.arrays import Array
from biasreg.solver import linalg
from biasreg.solver.equations import replicates, spread, subset

SAFE_CHANGE = 3.0  # in log odds
_HALVINGS = 40
_ROOT_STEPS, _ROOT_HALVINGS = 40, 6
_LONG_STEP = 6.0  # Newton steps, taken at once along a direction of separation
_STILL_MOVING = 0.01  # a change in somebody's linear predictor
_FLAT = 1e-11  # a share of the typical information, safely below `linalg.SINGULAR`


class Derivatives(NamedTuple):
    value: Array  # (R,): the log-likelihood
    score: Array  # (R, rank)
    information: Array  # (R, rank, rank)


@dataclass
class _Iterate:
    """Where each replicate has got to."""

    theta: Array
    at: Derivatives
    scale: Array  # of each, from `Objective.scale`

    def accept(self, which: Array, theta: Array, at: Derivatives, good: Array) -> None:
        """Move those of the replicates `which` whose trial point is `good`."""
        for kept, new in zip((self.theta, *self.at), (theta, *at), strict=True):
            kept[which[good]] = new[good]


def safe_length(predictor: Array, change: Array) -> Array:
    """The share of a step that moves no log odds so far that it lands where all is flat."""
    return 1 / np.maximum((np.abs(change) / (SAFE_CHANGE + np.abs(predictor) / 2)).max(axis=1), 1)


class Objective(ABC):
    """What Newton's method needs. `data` is a named tuple of batch arrays, with `weights`."""

    inverse: Array  # (rank, p): from coefficients to the coordinates theta
    unit_information = 0.25  # of one person, typically
    unit = 1.0  # a large change in a linear predictor
    tolerance = 1e-12  # on the decrement of the last step, which is still taken
    max_iterations = 200
    runaway = 1e8  # a decrement this large has found a slope that never levels off

    @abstractmethod
    def derivatives(self, theta: Array, data: Any) -> Derivatives: ...

    @property
    @abstractmethod
    def longest_row(self) -> float:
        """The most that a unit step in the coordinates moves anybody's linear predictor."""

    def cold_start(self, data: Any) -> Array:
        return np.zeros((1, len(self.inverse)))

    def step_length(self, theta: Array, step: Array) -> Array:
        return np.ones(len(step))

    def signed(self, data: Any) -> Array:
        """Which replicates have negative weights, under which there may be no maximum."""
        return np.any(data.weights < 0, axis=1)

    def scale(self, data: Any) -> Array:
        """The typical information in one coordinate, against which tolerances are set."""
        return np.maximum(np.einsum("ri->r", data.weights), 1e-300) * self.unit_information


def damped_newton(model: Objective, theta: Array, data: Any) -> tuple[Array, Array, Array]:
    """Iterate from `theta`. Returns the last point, its information, and which converged."""
    size = len(theta)
    now = _feasible_start(model, theta, data)
    (value, score, information), scale = now.at, now.scale
    converged, previous = np.zeros(size, bool), np.full(size, np.inf)
    active = np.flatnonzero(np.isfinite(value))
    for _ in range(model.max_iterations):
        if not len(active):
            break
        step = linalg.ascent_step(information[active], score[active], scale[active])
        decrement = np.einsum("ri,ri->r", step, score[active]) / scale[active]
        small, going = decrement < model.tolerance, decrement >= model.tolerance
        near = active[small]
        converged[near] = True
        going[small] = _moves_a_few(model, step[small], information[near], scale[near])
        theta[active[small & ~going]] += step[small & ~going]
        if (runaway := decrement > model.runaway * model.unit**2).any():
            going &= ~(runaway & model.signed(subset(data, active)))
        active, step, decrement = active[going], step[going], decrement[going]
        if not len(active):
            break
        length = model.step_length(theta[active], step)
        # Under separation each step gains 1/e of the last, for ever: take several at once.
        steady = np.abs(decrement / previous[active] - np.exp(-1)) < 0.02
        length[(length == 1) & (decrement < 1e-4) & steady] = _LONG_STEP
        previous[active] = decrement
        stuck = _halving(model, now, active, step, length, data, to_root=False)
        # No step helps: that is the maximum if the gain was lost in rounding.
        converged[active[stuck]] = decrement[stuck] < 1e4 * model.tolerance
        active = np.delete(active, stuck)
    # Separation by a hair leaves a direction flat to rounding, along which the steps crawl.
    crawling = active[previous[active] < 1e4 * model.tolerance]
    if len(crawling):
        margin = linalg.NOISE * scale[crawling]
        converged[crawling] = ~linalg.positive_definite(information[crawling], margin)
    return theta, information, converged


def _feasible_start(model: Objective, theta: Array, data: Any) -> _Iterate:
    at = model.derivatives(theta, data)
    outside = ~np.isfinite(at.value)
    if outside.any():  # a warm start can lie outside this replicate's parameter space
        theta[outside] = model.cold_start(subset(data, outside))
        at = model.derivatives(theta, data)
    return _Iterate(theta, at, spread(model.scale(data), len(theta)))


def _halving(
    model: Objective,
    now: _Iterate,
    active: Array,
    step: Array,
    length: Array,
    data: Any,
    to_root: bool,
) -> Array:
    """Move each active replicate uphill, or to a shorter score. Returns those that are stuck."""
    waiting, scale = np.arange(len(active)), now.scale
    for _ in range(_ROOT_HALVINGS if to_root else _HALVINGS):
        which = active[waiting]
        trial = now.theta[which] + length[waiting, None] * step[waiting]
        at = model.derivatives(trial, data if len(which) == len(scale) else subset(data, which))
        if to_root:
            better = np.linalg.norm(at.score, axis=1) < np.linalg.norm(now.at.score[which], axis=1)
            better &= np.isfinite(at.value) & np.isfinite(at.information).all(axis=(1, 2))
        else:
            before = now.at.value[which]
            better = at.value >= before - linalg.NOISE * (np.abs(before) + scale[which])
        now.accept(which, trial, at, better)
        if not len(waiting := waiting[~better]):
            break
        length[waiting] = np.minimum(length[waiting] / 2, 1.0)
    return waiting


def _moves_a_few(model: Objective, step: Array, information: Array, scale: Array) -> Array:
    """Whether a step that gains next to nothing overall still moves a small group a long way.

    Five people without an event among a million add too little to the likelihood to keep the
    steps going, and their coefficient would stop at a large finite value. So each direction
    is followed until it moves nobody, or has no information left.
    """
    far = _STILL_MOVING * model.unit / model.longest_row
    moving = np.linalg.norm(step, axis=1) > far
    if moving.any():
        curvature, directions = np.linalg.eigh(information[moving])
        along = np.abs(np.einsum("rij,ri->rj", directions, step[moving]))
        moving[moving] = ((along > far) & (curvature > _FLAT * scale[moving, None])).any(axis=1)
    return moving


def find_root(model: Objective, theta: Array, data: Any) -> tuple[Array, Array]:
    """Newton's method on the score alone, for a root that is no maximum, or is hard to reach.

    Each step is halved until it shortens the score. Returns the coordinates, and which of them
    are an isolated root.
    """
    size = replicates(theta, *data)
    theta, is_root = spread(theta, size).copy(), np.zeros(size, bool)
    now = _Iterate(theta, model.derivatives(theta, data), spread(model.scale(data), size))
    (_, score, information), margin = now.at, linalg.SINGULAR * now.scale
    active = np.flatnonzero(np.isfinite(information).all(axis=(1, 2)))
    for _ in range(_ROOT_STEPS):
        flat = np.abs(np.linalg.eigvalsh(information[active])).min(axis=1) < margin[active]
        active = active[~flat]
        step = linalg.solve(information[active], score[active])
        done = np.einsum("ri,ri->r", step, step) < model.tolerance
        theta[active[done]] += step[done]
        is_root[active[done]] = True
        going = ~done & (np.abs(step).max(axis=1, initial=0.0) < model.runaway * model.unit)
        active, step = active[going], step[going]
        if not len(active):
            break
        length = model.step_length(theta[active], step)
        active = np.delete(active, _halving(model, now, active, step, length, data, to_root=True))
    return theta, is_root
