"""Where the chains start, and the axes along which they move."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from biasreg.arrays import Array
from biasreg.errors import EstimationError
from biasreg.methods.bayes.options import Settings

# At a point, and for a direction: the potential, its gradient, its Hessian times the direction.
Derivatives = Callable[[Array, Array], Any]
_NEGLIGIBLE = 15.0  # a mode whose log mass is this far below the best one's
_LEAST_CURVATURE = 0.25  # the priors' own is 1


class Axes(NamedTuple):
    """In these coordinates the posterior is roughly a standard normal, whatever the data's size."""

    centre: Array
    directions: Array

    def point(self, position: Any, xp: Any) -> Any:
        return self.centre + self.directions @ position


class _Potential:
    def __init__(self, derivatives: Derivatives) -> None:
        self.derivatives = derivatives

    def __call__(self, point: Array) -> tuple[float, Array]:
        value, gradient, _ = map(np.asarray, self.derivatives(point, 0 * point))
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if finite else (np.inf, 0 * point)

    def hessian(self, point: Array) -> Array:
        rows = np.array([self.derivatives(point, unit)[2] for unit in np.eye(len(point))])
        return (rows + rows.T) / 2 if np.isfinite(rows).all() else np.eye(len(point))

    def axes(self, point: Array) -> Axes:
        curvature, directions = np.linalg.eigh(self.hessian(point))
        return Axes(point, directions / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE)))

    def near(self, axes: Axes, position: Array) -> Array:
        """The point at a position, drawn in until the posterior there is not negligible."""
        highest = self(axes.centre)[0] + 10 * len(position)
        for shrinkage in 0.5 ** np.arange(30):
            if self(point := axes.point(shrinkage * position, np))[0] < highest:
                return point
        return axes.centre


def find_starts(derivatives: Derivatives, size: int, settings: Settings) -> tuple[Axes, Array]:
    """Each chain climbs from a point of its own, so that R-hat can show a second mode."""
    potential, rng = _Potential(derivatives), settings.stream(0)
    origin = np.zeros(size)
    if np.isinf(potential(origin)[0]):
        raise EstimationError(
            "The data are impossible at the priors' medians. Check that coef_priors are on the log "
            "odds scale and in the units of their terms, and that the offset is too."
        )
    modes, masses = [], []
    for chain in range(settings.chains):
        start = origin if chain == 0 else _elsewhere(potential, rng.uniform(-1, 1, size))
        with np.errstate(all="ignore"):
            found = minimize(
                potential,
                start,
                jac=True,
                hess=potential.hessian,
                method="trust-exact",
                options={"gtol": 1e-3, "maxiter": 200},
            )
        modes.append(potential.axes(found.x))
        masses.append(np.linalg.slogdet(modes[-1].directions)[1] - found.fun)
    best = modes[int(np.argmax(masses))]
    points = [
        potential.near(mode if mass > max(masses) - _NEGLIGIBLE else best, rng.uniform(-2, 2, size))
        for mode, mass in zip(modes, masses, strict=True)
    ]
    return best, np.linalg.solve(best.directions, (points - best.centre).T).T


def _elsewhere(potential: _Potential, point: Array) -> Array:
    while np.isinf(potential(point)[0]):
        point = point / 2
    return point
