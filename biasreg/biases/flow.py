"""The weighted rows on their way through the steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from biasreg.arrays import Array
from biasreg.data.expansion import Expansion
from biasreg.solver.batch import Batch, Stage
from biasreg.solver.firth import Firth, penalty_inputs
from biasreg.solver.model import Data, Model


@dataclass(frozen=True)
class Flow:
    """All arrays are (R, rows)."""

    weights: Array
    people: Array  # (R,): how many real people these weights stand for
    offset: Array | None = None
    share: Array | None = None  # each copy's probability, kept only for imputation

    def split(self, expansion: Expansion, probabilities: Array) -> Flow:
        """Share each row among its copies, by the (R, levels, rows) probabilities of the truth."""
        return Flow(
            expansion.spread(self.weights, probabilities),
            self.people,
            None if self.offset is None else self.offset.take(expansion.parent, axis=1),
            None if self.share is None else expansion.spread(self.share, probabilities),
        )

    def selected_with(self, probability: Array) -> Flow:
        return replace(self, weights=self.weights / probability)

    def shifted(self, offset: Array) -> Flow:
        return replace(self, offset=offset if self.offset is None else self.offset + offset)

    def penalty_inputs(self, model: Model) -> Data:
        if not isinstance(model, Firth):
            return ()
        return penalty_inputs(model, self.weights.sum(axis=1) / self.people)

    def present(self) -> Array:
        """Which rows have more weight than separation in an earlier model leaves behind."""
        return self.weights > 1e-12 * self.weights.sum(axis=1, keepdims=True)


class Step(ABC):
    """A bias, bound to the data."""

    @abstractmethod
    def apply(self, flow: Flow, batch: Batch) -> Flow:
        """Undo the bias. Any model must be fitted with `batch.solve`, to enter the intervals."""

    @property
    def checkable(self) -> Stage | None:
        """A model that it fits, and that `without_model` can do without."""
        return None

    @property
    def proportions(self) -> Stage | None:
        """A model that it fits only to get plain proportions, for which few events are usual."""
        return None

    def without_model(self, flow: Flow, batch: Batch) -> Flow:
        """Undo the bias on average only, with weights that may be negative."""
        return self.apply(flow, batch)

    def truncation(self, batch: Batch) -> str:
        """Where its given values are impossible, in a batch of one that noted its findings."""
        return ""

    def findings(self, batch: Batch) -> str:
        """What it estimated, for the summary."""
        return ""


def drawn_weights(flow: Flow, pattern: Array, people: Array, rng: np.random.Generator) -> Array:
    """Weights with each person placed in one copy at random. `people` is (R, patterns)."""
    assert flow.share is not None
    order = np.argsort(pattern, kind="stable")
    sizes = np.bincount(pattern)
    place = np.empty(len(pattern), np.intp)
    place[order] = np.arange(len(pattern)) - (np.cumsum(sizes) - sizes).repeat(sizes)
    shares = np.zeros((len(flow.share), len(sizes), sizes.max()))
    shares[:, pattern, place] = np.nan_to_num(flow.share)
    shares /= np.maximum(shares.sum(axis=2, keepdims=True), 1e-300)
    drawn = rng.multinomial(np.rint(people).astype(np.int64), shares)[:, pattern, place]
    return np.where(drawn > 0, flow.weights * drawn / (people[:, pattern] * flow.share), 0.0)
