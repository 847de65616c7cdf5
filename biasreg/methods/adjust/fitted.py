"""What an adjusted regression's result computes on demand."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from biasreg.arrays import Array
from biasreg.biases.confounder import ConfounderStep
from biasreg.biases.flow import Flow
from biasreg.biases.study import OFFSET, RANK
from biasreg.data.copies import copies_frame
from biasreg.data.expression import Expression
from biasreg.data.sample import Sample
from biasreg.distributions.parameters import Values
from biasreg.methods.adjust.analysis import RegressionAnalysis, Snapshot
from biasreg.methods.adjust.conventional import conventional_fit
from biasreg.methods.adjust.derived import Standardised, Stepwise
from biasreg.methods.adjust.family import response_values
from biasreg.methods.adjust.prediction import Predictor
from biasreg.methods.adjust.reading import GIVEN_OFFSET
from biasreg.solver.batch import Replay
from biasreg.solver.model import Fit
from biasreg.uncertainty.analysis import Analysis
from biasreg.uncertainty.draws import systematic_medians
from biasreg.uncertainty.options import Options


@dataclass(frozen=True)
class FittedRegression:
    analysis: RegressionAnalysis
    offsets: list[Expression]
    fits: Mapping[str, Fit]

    def flow(self) -> Flow:
        """The final weights for the original data, at the priors' medians."""
        analysis = self.analysis
        batch = Replay(analysis.units.totals[None], analysis.parameters.centre(), self.fits)
        with np.errstate(all="ignore"):
            return analysis.final_flow(batch)

    def steps(self, options: Options, draws: Values) -> pd.DataFrame:
        """All rows but the last, which is the result itself."""
        analysis, names = self.analysis, ["observed", *self.analysis.steps]
        steps = np.full((len(names), len(analysis.names)), np.nan)
        if analysis.steps:
            medians = systematic_medians(Stepwise(analysis), options, draws)
            steps[:-1] = medians.reshape(len(names) - 1, -1)
        return pd.DataFrame(steps, names, analysis.names)

    def observed(self) -> Array:
        """The unadjusted coefficients, which are ±inf where statsmodels' would only be large."""
        estimates = np.full(len(self.analysis.names), np.nan)
        if (found := self.analysis.unadjusted()) is not None:
            estimates[found.present] = found.fit.limit[0]
        return estimates

    def naive(self) -> Any:
        analysis, rows = self.analysis, self.analysis.snapshots[0].rows
        if (found := analysis.unadjusted()) is None:
            return None
        start = found.fit.limit[0]
        return conventional_fit(
            analysis.sample,
            rows,
            found.matrix,
            response_values(analysis.response, rows, analysis.family),
            analysis.family,
            start if np.isfinite(start).all() else None,
            [name for name, present in zip(analysis.names, found.present, strict=True) if present],
            analysis.response.factor.name,
        )

    def standardised(self, variable: str) -> Analysis:
        return Standardised(self.analysis, variable)

    def expanded(self) -> pd.DataFrame:
        flow, sample = self.flow(), self.analysis.sample
        return expanded_frame(sample, self.analysis.snapshots[-1], flow)

    def predict(self, coef: Array, new: Any, offset: Any) -> pd.Series:
        analysis = self.analysis
        predictor = Predictor(
            analysis.response.factor.name,
            analysis.design,
            analysis.snapshots[-1].rows,
            self.offsets,
            [step for step in analysis.steps.values() if isinstance(step, ConfounderStep)],
            analysis.family,
        )
        return predictor(coef[None], analysis.parameters.centre(), new, offset)


def expanded_frame(sample: Sample, snapshot: Snapshot, flow: Flow) -> pd.DataFrame:
    hidden = ("(known ", OFFSET, RANK, GIVEN_OFFSET)
    rows = snapshot.rows.select(n for n in snapshot.rows.columns if not n.startswith(hidden))
    offset = None if flow.offset is None else flow.offset[0]
    return copies_frame(sample, rows, snapshot.pattern, flow.weights[0], offset)
