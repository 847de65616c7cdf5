"""The rows of a conventional fit, as an analyst would give them to statsmodels."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from biasreg.arrays import Array
from biasreg.data.sample import Sample
from biasreg.errors import FILTERS_LOCK


@dataclass(frozen=True)
class Records:
    """The rows that statsmodels is given. All arrays have one entry for each."""

    pattern: Array
    response: Array
    offset: Array | None
    counts: Array
    weights: Array | None = None
    clusters: Array | None = None
    index: pd.Index | None = None
    outcome: str = "y"

    @classmethod
    def of(cls, sample: Sample, response: Array, offset: Array | None, outcome: str) -> Records:
        """The analysed rows that have any weight. `response` and `offset` are by pattern."""
        used = slice(None) if sample.row_weight is None else sample.row_weight > 0
        pattern, clusters = sample.row_pattern[used], sample.row_labels.get("cluster")
        return cls(
            pattern,
            response[pattern],
            None if offset is None else offset[pattern],
            sample.row_count[used],
            None if sample.row_weight is None else sample.row_weight[used],
            None if clusters is None else clusters.codes[used].astype(int),
            sample.index[sample.row_position[used]],
            outcome,
        )

    def fit(
        self, matrix: Array, family: Any, start: Array | None, names: Sequence[str] | None = None
    ) -> Any:
        """`matrix` is by pattern."""
        from statsmodels.genmod.generalized_linear_model import GLM

        from biasreg.models.statsmodels_fit import glm_fit

        with FILTERS_LOCK:
            model = GLM(
                pd.Series(self.response, self.index, name=self.outcome),
                pd.DataFrame(matrix[self.pattern], self.index, names),
                family=copy.deepcopy(family),
                offset=self.offset,
                freq_weights=None if (self.counts == 1).all() else self.counts,
                var_weights=self.weights,
            )
            robust = self.weights is not None or self.clusters is not None
            return glm_fit(model, robust, self.clusters, start)
