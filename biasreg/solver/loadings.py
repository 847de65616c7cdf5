"""A likelihood whose design differs between replicates, as it does when a regressor is calibrated.

Every replicate's design is B·L: a wider design B that is the same for all, times the replicate's
own *loadings* L. So the likelihood at β is the wide model's at L·β, the score is L'U and the
information is L'·I·L, whatever the model.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from biasreg.arrays import Array
from biasreg.solver.basis import decompose
from biasreg.solver.equations import Inputs
from biasreg.solver.linear_predictor import DesignLikelihood
from biasreg.solver.newton import Derivatives


class _Loaded(NamedTuple):
    wide: Any  # the wide model's data
    maps: Array  # (R, wide rank, rank): the loadings, between the two models' coordinates

    def widened(self, theta: Array) -> Array:
        return np.asarray((self.maps @ theta[..., None])[..., 0])

    def vector(self, wide: Array) -> Array:
        return np.asarray((wide[:, None] @ self.maps)[:, 0])

    def matrix(self, wide: Array) -> Array:
        return np.asarray(self.maps.transpose(0, 2, 1) @ wide @ self.maps)


class LoadedLikelihood(DesignLikelihood):
    """It reads `Inputs.loadings`, and whatever the wide model reads."""

    def __init__(self, wide: DesignLikelihood, typical_loadings: Array) -> None:
        self.wide, self.basis = wide, wide.basis
        typical = wide.inverse @ typical_loadings
        transform, inverse, self.null = decompose(typical)
        root = np.sqrt(len(typical))  # `decompose` takes mean squares, and lengths are wanted
        self.transform, self.inverse = transform / root, inverse * root
        self._typical = typical @ self.transform
        self.single_precision, self.seeks_saddles = wide.single_precision, wide.seeks_saddles
        self.steps_by_score, self.single_error = wide.steps_by_score, wide.single_error
        self.unit_information, self.unit = wide.unit_information, wide.unit
        self.tolerance, self.linear_in_weights = wide.tolerance, wide.linear_in_weights

    def prepare(self, inputs: Inputs) -> _Loaded:
        return _Loaded(self.wide.prepare(inputs), self._maps(inputs))

    def _maps(self, inputs: Inputs) -> Array:
        assert inputs.loadings is not None
        return np.asarray(self.wide.inverse @ inputs.loadings @ self.transform)

    def derivatives(self, theta: Array, data: _Loaded) -> Derivatives:
        value, score, information = self.wide.derivatives(data.widened(theta), data.wide)
        return Derivatives(value, data.vector(score), data.matrix(information))

    def _score_pass(self, theta: Array, data: _Loaded, information: Array | None = None) -> Array:
        widened, rank = data.widened(theta), self.basis.rank
        if information is None:
            return data.vector(self.wide._score_pass(widened, data.wide))
        wide = np.zeros((len(information), rank, rank))
        score = self.wide._score_pass(widened, data.wide, wide)
        information += data.matrix(wide)
        return data.vector(score)

    def near(self, start: Array, data: _Loaded) -> _Loaded:
        return data._replace(wide=self.wide.near(data.widened(start)[:1], data.wide))

    def support(self, data: _Loaded) -> Array:
        return data.matrix(self.wide.support(data.wide))

    def lean(self, inputs: Inputs) -> _Loaded:
        return _Loaded(self.wide.lean(inputs), self._maps(inputs))

    def lean_score(self, theta: Array, data: _Loaded) -> Array:
        return data.vector(self.wide.lean_score(data.widened(theta), data.wide))

    def least_support(self, data: _Loaded) -> Array:
        return data.matrix(self.wide.least_support(data.wide))

    def scale(self, data: _Loaded) -> Array:
        return self.wide.scale(data.wide)

    def signed(self, data: _Loaded) -> Array:
        return self.wide.signed(data.wide)

    def step_length(self, theta: Array, step: Array) -> Array:
        return self.wide.step_length(theta @ self._typical.T, step @ self._typical.T)

    def cold_start(self, data: _Loaded) -> Array:
        nearest = np.linalg.pinv(np.nan_to_num(data.maps), rcond=1e-9)
        return np.asarray((nearest @ self.wide.cold_start(data.wide)[..., None])[..., 0])

    def natural_scale(self, coef: Array) -> Array:
        return super().natural_scale(coef) * self.unit

    def unloaded(self, coef: Array, inputs: Inputs) -> tuple[DesignLikelihood, Array]:
        assert inputs.loadings is not None
        return self.wide, (inputs.loadings @ coef[..., None])[..., 0]

    def row_scores(self, coef: Array, inputs: Inputs) -> Array:
        return self.wide.row_scores(self.unloaded(coef, inputs)[1], inputs) @ self._maps(inputs)

    def unit_scores(self, coef: Array, inputs: Inputs) -> Array:
        return self.wide.unit_scores(self.unloaded(coef, inputs)[1], inputs) @ self._maps(inputs)
