"""Logistic regression with Firth's penalty."""

from __future__ import annotations

import numpy as np

from biasreg.arrays import Array
from biasreg.solver import linalg
from biasreg.solver.glm import Logistic, expit
from biasreg.solver.model import Data, Fit, Model, spread


class Firth(Logistic):
    """Maximises the log-likelihood plus half the log determinant of the information.

    Its inputs are the weight of one person, (R, 1), so that the penalty does not depend on the
    weights' scale, and then the optional offset.
    """

    quick = False
    tolerance = 1e-18  # the information leaves out a small term, so convergence is linear
    max_iterations = 500

    def prepare(self, weights: Array, *inputs: Array) -> Data:
        return super().prepare(weights / inputs[0], *inputs[1:])

    def _penalised(self, theta: Array, data: Data) -> tuple[Array, Array, Array, Array]:
        """Log-likelihood, and each row's slope, curvature and share of the penalty's slope."""
        eta = theta @ self.basis.rows.T
        term, slope, curvature = self.terms(eta, *data)
        information = self.basis.gram(curvature)
        scale = spread(self.scale(data), len(information))
        singular = ~linalg.positive_definite(information, linalg.SINGULAR * scale)
        if singular.any():  # a column that the resample emptied takes no part in the penalty
            present = spread(data[0], len(information))[singular]
            empty = linalg.null_projector(self.basis.gram(present), linalg.NOISE * scale[singular])
            information[singular] += empty + linalg.NOISE * np.eye(self.basis.rank)
        leverage = curvature * self.basis.quadratic(np.linalg.inv(information))
        risk = expit(eta + data[2] if len(data) > 2 else eta)
        value = term.sum(axis=1) + np.linalg.slogdet(information)[1] / 2
        return value, slope, curvature + leverage * risk * (1 - risk), leverage * (0.5 - risk)

    def derivatives(self, theta: Array, data: Data) -> tuple[Array, Array, Array]:
        value, slope, curvature, pull = self._penalised(theta, data)
        return value, (slope + pull) @ self.basis.rows, self.basis.gram(curvature)

    def fit(self, weights: Array, *inputs: Array, start: Fit | None = None) -> Fit:
        if not self.saturated:
            return super().fit(weights, *inputs, start=start)
        total, events, *offset = self.prepare(weights, *inputs)
        half = (total > 0) / 2
        shift = offset[0] if offset else 0.0
        return self._from_cells(events + half, total - events + half, shift, start)

    def score(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        return self.derivatives(coef @ self.inverse.T, self.prepare(weights, *inputs))[1]

    def row_scores(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        data, people = self.prepare(weights, *inputs), weights / inputs[0]
        pull = self._penalised(coef @ self.inverse.T, data)[3] / np.maximum(data[0], 1e-300)
        penalty = (people * pull[:, self.group])[..., None] * self.basis.rows[self.group]
        return super().row_scores(coef, people, *inputs[1:]) + penalty


def logistic_model(
    penalty: str | None,
    design: Array,
    response: Array,
    typical_weights: Array,
    apart: tuple[Array, ...] = (),
) -> Logistic:
    return (Firth if penalty else Logistic)(design, response, typical_weights, apart)


def penalty_inputs(model: Model, person_weight: Array | float) -> Data:
    """The inputs that a model needs for its penalty, if it has one."""
    return (np.reshape(person_weight, (-1, 1)),) if isinstance(model, Firth) else ()
