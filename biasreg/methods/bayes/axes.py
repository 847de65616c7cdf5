"""Coordinates in which the posterior is close to a standard normal.

Their Jacobian is constant, so they change how fast the sampler is and never what it samples.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from biasreg.arrays import Array

_LEAST_CURVATURE = 0.25  # the priors' own is 1
_HIGHEST_DEGREE, _MOST_MONOMIALS = 4, 130
_TRIALS = 40


class Axes(NamedTuple):
    """A linear map, after which the coefficients are shifted by a polynomial in the biases."""

    centre: Array
    directions: Array
    biases: Array  # (bias scores, scores): picks and standardises them
    monomials: Array  # (terms, degree): positions among the standardised bias scores, and then 1
    shift: Array  # (terms, scores); 0 for the bias scores

    @classmethod
    def plain(cls, size: int, n_coefficients: int) -> Axes:
        """The scores themselves, of which the coefficients' come first."""
        n = size - n_coefficients
        fitting = (k for k in range(2, _HIGHEST_DEGREE + 1) if comb(n + k, k) <= _MOST_MONOMIALS)
        terms = np.array(list(combinations_with_replacement(range(n + 1), max(fitting, default=1))))
        unit = np.eye(size)
        return cls(np.zeros(size), unit, unit[n_coefficients:], terms, np.zeros((len(terms), size)))

    def terms(self, point: Any, xp: Any) -> Any:
        standardised = xp.concatenate([self.biases @ (point - self.centre), xp.ones(1)])
        return standardised[self.monomials].prod(axis=1)

    def point(self, position: Any, xp: Any) -> Any:
        point = self.centre + self.directions @ position
        return point + self.terms(point, xp) @ self.shift

    def position(self, point: Array) -> Array:
        straight = point - self.terms(point, np) @ self.shift
        return np.linalg.solve(self.directions, straight - self.centre)


class Potential:
    """Minus the log posterior density, at a position on some axes."""

    def __init__(self, derivatives: Callable[[Axes, Array, Array], Any], axes: Axes) -> None:
        self.derivatives, self.axes = derivatives, axes

    def on(self, axes: Axes) -> Potential:
        return Potential(self.derivatives, axes)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Its value and gradient."""
        value, gradient, _ = map(np.asarray, self.derivatives(self.axes, position, position))
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if finite else (np.inf, 0 * position)

    def hessian(self, position: Array) -> Array:
        unit = np.eye(len(position))
        rows = np.array([self.derivatives(self.axes, position, each)[2] for each in unit])
        return (rows + rows.T) / 2 if np.isfinite(rows).all() else unit


def at_mode(potential: Potential, mode: Array) -> Axes:
    """The normal approximation, from a potential on plain axes.

    The directions are triangular: the first move the coefficients alone.
    """
    curvature, vectors = np.linalg.eigh(potential.hessian(mode))
    root = np.linalg.qr((vectors * np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))).T, mode="r")
    biases = potential.axes.biases @ root
    return potential.axes._replace(centre=mode, directions=np.linalg.inv(root), biases=biases)


def along_ridge(potential: Potential, rng: np.random.Generator) -> Axes:
    """Bend the axes of a mode to follow the best coefficients for each value of the biases.

    A large study fixes the coefficients given the biases, but says little about the biases. That
    leaves a thin, curved ridge, on which straight axes force very short steps.
    """
    axes = potential.axes
    size, n_biases = len(axes.centre), len(axes.biases)
    free, least = size - n_biases, potential(np.zeros(size))[0]
    trials = rng.standard_normal((_TRIALS, size))

    def misfit(candidate: Axes) -> float:
        heights = [
            potential.on(candidate)(trial)[0] - least - trial @ trial / 2 for trial in trials
        ]
        return float(np.sort(np.abs(heights))[_TRIALS * 3 // 4])

    def profile(coefficients: Array, biases: Array) -> tuple[float, Array]:
        value, gradient = potential(np.concatenate([coefficients, biases]))
        return value, gradient[:free]

    if axes.monomials.shape[1] < 2 or not n_biases or (straight := misfit(axes)) < 2:
        return axes
    terms, shifts = [], []
    for biases in 1.6 * rng.standard_normal((4 * len(axes.monomials), n_biases)):
        best = minimize(profile, np.zeros(free), (biases,), "BFGS", True, options={"gtol": 0.05})
        if best.fun - least < 10 + n_biases:  # or the data rule these biases out
            terms.append(axes.terms(axes.point(np.concatenate([best.x, biases]), np), np))
            shifts.append(axes.directions[:, :free] @ best.x)
    if len(terms) < 2 * len(axes.monomials):
        return axes
    shift = np.linalg.lstsq(np.array(terms), np.array(shifts), rcond=None)[0]
    shift[:, free:] = 0.0
    bent = axes._replace(shift=shift)
    return bent if misfit(bent) < straight / 2 else axes
