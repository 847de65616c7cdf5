"""What every fitted stage of an analysis offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from biasreg.arrays import Array

Data = tuple[Array, ...]


@dataclass(frozen=True)
class Fit:
    """A batch of solutions.

    `coef` is always finite, so that it gives probabilities even under separation. `limit` is what
    may be reported: ±inf where a coefficient diverges, NaN where the data say nothing about it.
    """

    coef: Array  # (R, p)
    limit: Array  # (R, p)
    converged: Array  # (R,)
    diverged: Array  # (R,): whether some fitted value goes to the end of its range

    @classmethod
    def exact(cls, coef: Array) -> Fit:
        return cls(coef, coef, np.ones(len(coef), bool), np.zeros(len(coef), bool))

    @property
    def regular(self) -> Array:
        return self.converged & np.isfinite(self.limit).all(axis=1)


class Model(ABC):
    """Estimating equations, a weighted sum over rows, that are solved for a batch of weights.

    `weights` is (R, n); `inputs` are further batch arrays that the model names. Scores and
    information are in the coordinates of `transform`, whose columns are changes of the
    coefficients that are all of a like size.
    """

    transform: Array  # (p, rank)

    @abstractmethod
    def fit(self, weights: Array, *inputs: Array, start: Fit | None = None) -> Fit:
        """Solve the equations. `start` is the solution for the original data."""

    @abstractmethod
    def row_scores(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        """Each row's term in the equations: (R, n, rank)."""

    def score(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        """The equations' values: (R, rank)."""
        return self.row_scores(coef, weights, *inputs).sum(axis=1)

    @abstractmethod
    def inverse_information(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        """The inverse of minus the score's derivative: (R, rank, rank)."""

    def natural_scale(self, coef: Array) -> Array:
        """The size of a large change in each coordinate: (R, rank)."""
        return np.ones((1, self.transform.shape[1]))

    def flat_directions(self, coef: Array, weights: Array, *inputs: Array) -> Array:
        """Changes of one fit's coefficients that the data cannot see: (directions, p)."""
        return np.empty((0, len(self.transform)))


def replicates(*arrays: Array) -> int:
    """The length of the batch that these arrays make up."""
    return max(len(array) for array in arrays)


def subset(data: Data, chosen: Array) -> Data:
    """Some replicates of each batch array; shared arrays stay shared."""
    return tuple(array if len(array) == 1 else array[chosen] for array in data)


def spread(array: Array, length: int) -> Array:
    """A batch array with one entry per replicate. It is no copy, and not to be written to."""
    return array if len(array) == length else np.broadcast_to(array, (length, *array.shape[1:]))
