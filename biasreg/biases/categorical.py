"""Fitting a model for a variable's level to rows where that level is seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.flow import Flow
from biasreg.data.sample import Sample
from biasreg.errors import SpecificationError
from biasreg.solver.batch import Batch, Stage
from biasreg.solver.firth import logistic_model, penalty_inputs
from biasreg.solver.model import Data, Model
from biasreg.solver.prevalence import Multinomial


@dataclass(frozen=True)
class LevelModel:
    """A logistic or multinomial model, for the analysis's own rows or for an outside sample."""

    stage: Stage
    inputs: Data

    @classmethod
    def build(
        cls,
        label: str,
        design: Array,
        terms: Sequence[str],
        codes: Array,
        n_levels: int,
        pattern: Array,
        typical_weights: Array,
        penalty: str | None,
    ) -> LevelModel:
        model: Model
        inputs: Data = ()
        if n_levels == 2:
            model = logistic_model(penalty, design, codes.astype(float), typical_weights)
        elif penalty:
            raise SpecificationError(
                f'penalty="firth" is for logistic models, but {label} is multinomial.'
            )
        else:
            model = Multinomial(design, n_levels, typical_weights, latent=False)
            inputs = ((codes == np.arange(n_levels)[:, None])[None].astype(float),)
        return cls(Stage(label, model, pattern, list(terms) * (n_levels - 1)), inputs)

    def fit(self, batch: Batch, flow: Flow, rows: Array | None = None) -> Array:
        weights = flow.weights if rows is None else flow.weights.take(rows, axis=1)
        penalty = flow.penalty_inputs(self.stage.model)
        return batch.solve(self.stage, weights, *penalty, *self.inputs).coef

    def fit_outside(self, batch: Batch, sample: Sample) -> Array:
        weights = batch.totals.take(self.stage.pattern, axis=1)
        penalty = penalty_inputs(self.stage.model, sample.mean_weight)
        return batch.solve(self.stage, weights, *penalty, *self.inputs).coef
