"""Estimating equations that maximise a likelihood.

If the information is singular at the maximum, the data are separated or empty in those directions,
and the coefficients that move along them are reported as ±inf or NaN.

References
----------
Albert A, Anderson JA (1984). On the existence of maximum likelihood estimates in logistic
regression models. Biometrika 71, 1-10.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from biasreg.arrays import Array
from biasreg.solver import linalg
from biasreg.solver.equations import EstimatingEquations, Fit, Inputs, replicates, spread, subset
from biasreg.solver.newton import Objective, damped_newton, find_root


class Likelihood(Objective, EstimatingEquations):
    """It is maximised in orthonormal coordinates `theta`, on the data that `prepare` makes."""

    null: Array  # (p, p - rank): changes of the coefficients that change no row
    latent = False  # a mixture is flat at its boundary, so a fit started there would stay
    seeks_saddles = False  # whether a saddle point will do, if signed weights leave no maximum

    @abstractmethod
    def prepare(self, inputs: Inputs) -> Any: ...

    @abstractmethod
    def support(self, data: Any) -> Array:
        """A Gram matrix that is singular where no row with weight bears on a direction."""

    def fit(self, inputs: Inputs, start: Fit | None = None) -> Fit:
        with np.errstate(all="ignore"):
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
                theta, is_root = find_root(self, self.first_guess(data, start), data)
                coef, rooted = theta[is_root] @ self.transform.T, lost[is_root]
                fit.coef[rooted], fit.converged[rooted] = coef, True
                fit.limit[rooted] = np.where(self.unidentified, np.nan, coef)
        return fit

    def _retry_cold(self, fit: Fit, data: Any) -> None:
        """An offset far from the original's can leave a warm start where all is flat."""
        lost = np.flatnonzero(~fit.converged & ~self.signed(data))
        if len(lost):
            own = subset(data, lost)
            fit.put(lost, self.maximise(self.cold_start(own), own))

    def _solve(self, theta: Array, data: Any, start: Fit | None) -> Fit:
        return self.maximise(theta, data)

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
        theta, information, converged = damped_newton(self, spread(theta, size).copy(), data)
        coef = theta @ self.transform.T
        limit = np.where(converged[:, None], coef, np.nan)
        margin = linalg.SINGULAR * spread(self.scale(data), size)
        singular = converged & ~linalg.positive_definite(information, margin)
        diverged = np.zeros(size, bool)
        if singular.any():
            flat = linalg.null_projector(information[singular], margin[singular])
            limit[singular] = self._limits(theta[singular], flat, subset(data, singular))
            diverged[singular] = np.isinf(limit[singular]).any(axis=1)
        limit[:, self.unidentified] = np.nan
        return Fit(coef, limit, converged, diverged)

    @cached_property
    def unidentified(self) -> Array:
        """The coefficients that the design leaves open."""
        return self._moved_by(self.null)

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
