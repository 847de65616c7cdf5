"""Means and totals as estimating equations, so that the sandwich can stack them."""

from __future__ import annotations

import numpy as np

from biasreg.arrays import Array
from biasreg.solver.model import Fit, Model, replicates


class Means(Model):
    """Weighted means of the input, (R, width, rows). Rows outside `rows` count as zeros."""

    def __init__(self, width: int, rows: Array | slice = slice(None)) -> None:
        self.rows = rows
        self.transform = np.eye(width)

    def _sums(self, weights: Array, values: Array) -> Array:
        return (values @ weights[:, self.rows, None])[..., 0]

    def fit(self, weights: Array, *inputs: Array, start: Fit | None = None) -> Fit:
        with np.errstate(all="ignore"):
            return Fit.exact(self._sums(weights, inputs[0]) / weights.sum(axis=1, keepdims=True))

    def score(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        return self._sums(weights, inputs[0]) - coef * weights.sum(axis=1, keepdims=True)

    def row_scores(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        values = np.zeros((replicates(coef, *inputs), weights.shape[1], coef.shape[1]))
        values[:, self.rows] = inputs[0].transpose(0, 2, 1)
        return weights[..., None] * (values - coef[:, None])

    def inverse_information(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        return np.eye(coef.shape[1]) / weights.sum(axis=1)[:, None, None]

    def natural_scale(self, coef: Array) -> Array:
        return np.maximum(np.abs(coef), 1e-9)


class Totals(Model):
    """The rows' weights themselves, as for the cells of a table."""

    def __init__(self, typical_weights: Array) -> None:
        self.transform = np.diag(typical_weights)
        self._scale = np.divide(
            1.0, typical_weights, out=np.zeros(len(typical_weights)), where=typical_weights > 0
        )

    def fit(self, weights: Array, *inputs: Array, start: Fit | None = None) -> Fit:
        return Fit.exact(weights)

    def row_scores(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        return weights[..., None] * np.eye(weights.shape[1])

    def inverse_information(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        return np.diag(self._scale)[None]
