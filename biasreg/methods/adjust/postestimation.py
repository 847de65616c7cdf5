"""What an adjusted regression's result computes on demand."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from biasreg.arrays import Array
from biasreg.biases.core.steps import WeightedRows
from biasreg.data.copies import JointCopies, Variable, all_combinations, copies_frame
from biasreg.data.rows import Rows
from biasreg.distributions.parameters import Values
from biasreg.errors import SpecificationError
from biasreg.methods.adjust.analysis import REGRESSION, RegressionAnalysis
from biasreg.methods.adjust.calibrated import Slopes
from biasreg.methods.adjust.tilting import tilted_probabilities
from biasreg.methods.regression.conventional import PartialDesign
from biasreg.methods.regression.counterfactuals import CounterfactualRisks, counterfactual_design
from biasreg.methods.regression.prediction import Predictor
from biasreg.results.risks import RISK_NAMES, risk_contrasts
from biasreg.solver.batch import Batch, Replay, Stage
from biasreg.solver.equations import Fit, Inputs, spread
from biasreg.solver.means import Means
from biasreg.uncertainty.analysis import Analysis
from biasreg.uncertainty.draws import systematic_medians
from biasreg.uncertainty.options import Options


@dataclass(frozen=True)
class FittedRegression:
    analysis: RegressionAnalysis
    used: RegressionAnalysis  # `analysis`, or the successor that took the original data
    fits: Mapping[str, Fit]  # of `used`

    def replay(self) -> Replay:
        """The original data, at the priors' medians."""
        return Replay(self.used.units.totals[None], self.used.parameters.centre(), self.fits)

    def point_inputs(self) -> tuple[WeightedRows, Inputs, dict[str, Array]]:
        """The final weights, the regression's inputs and the calibrations, as in `replay`."""
        replay = self.replay()
        with np.errstate(all="ignore"):
            weighted = self.used.final_weights(replay)
            return weighted, *self.used.inputs(weighted, replay)

    def steps(self, options: Options, draws: Values) -> pd.DataFrame:
        """All rows but the last, which is the result itself."""
        analysis, names = self.analysis, ["observed", *self.analysis.steps]
        steps = np.full((len(names), len(analysis.names)), np.nan)
        if analysis.steps:
            medians = systematic_medians(Stepwise(analysis), options, draws)
            steps[:-1] = medians.reshape(len(names) - 1, -1)
        return pd.DataFrame(steps, names, analysis.names)

    def observed(self) -> Array:
        return self.analysis.conventional.estimate()

    def naive(self) -> Any:
        return self.analysis.conventional.result()

    def standardised(self, variable: str) -> Analysis:
        return StandardisedRisks(self.analysis, variable)

    def expanded(self, signed: bool) -> pd.DataFrame:
        used, copies = self.used, self.used.copies[-1]
        with np.errstate(all="ignore"):
            weighted, inputs, coefs = self.point_inputs()
            if used.signed and not signed:
                weighted = tilted_probabilities(used, weighted, inputs, self.fits)
        variables = copies.rows
        if (calibrated := used.calibrated) is not None:
            variables = variables.assign({v: calibrated.values(coefs, v)[0] for v in coefs})
            if calibrated.confounders:
                weighted = weighted.shifted(
                    np.asarray(calibrated.confounding(coefs, self.replay()))
                )
        possible = JointCopies.after(copies.expansions, used.sample.patterns.n).possible
        shown = np.flatnonzero(possible | (signed and used.signed))
        offset = None if weighted.offset is None else weighted.offset[0, shown]
        rows, pattern = variables.take(shown), copies.pattern[shown]
        further = {name: column[shown] for name, column in self.further_columns(signed).items()}
        frame = copies_frame(
            used.sample, rows, pattern, weighted.weights[0, shown], offset, further
        )
        return used.model.copies_for_user(frame, signed)

    def further_columns(self, signed: bool) -> dict[str, Array]:
        """What else a refit of the copies needs."""
        return {}

    @property
    def predictor(self) -> Predictor:
        analysis = self.analysis
        rows = analysis.copies[-1].rows
        return Predictor(analysis.model, analysis.design, rows, analysis.confounders)

    def finite(self, coef: Array) -> Array:
        """A coefficient of -inf stands for a mean of 0, which the fit's large number gives too."""
        return np.where(np.isinf(coef), self.fits[REGRESSION].coef[0], coef)

    def predict(self, coef: Array, new: Any, offset: Any) -> pd.Series:
        values = self.analysis.parameters.centre()
        return self.predictor.means(self.finite(coef)[None], values, new, offset)


class DerivedAnalysis(Analysis):
    """An analysis that shares the steps of an adjusted regression, and asks something else."""

    def __init__(self, base: RegressionAnalysis) -> None:
        self.base, self.parameters, self.units = base, base.parameters, base.units
        self.rows, self.work, self.impossible = 2 * base.rows, base.work, base.impossible

    def _on(self, base: RegressionAnalysis | None) -> Analysis | None:
        if base is None:
            return None
        other = copy.copy(self)
        other.base, other.is_fallback = base, base.is_fallback
        return other

    def successor(self) -> Analysis | None:
        return self._on(self.base.successor())

    def fallback(self) -> Analysis | None:
        return self._on(self.base.fallback())

    def unadjusted_covariance(self) -> Array:
        raise SpecificationError(
            'The marginal effect has no interval="conventional". Fit with "bootstrap" or '
            '"sandwich".'
        )

    def small_sample(self, fitted: Batch) -> Array | None:
        return self.base.small_sample(fitted)

    def truncation(self, batch: Batch) -> str:
        return self.base.truncation(batch)

    def why_infinite(self, batch: Batch) -> str:
        return "A standardised risk is not strictly between 0 and 1. Use a logistic model."

    def calibrated_slopes(self, rows: Rows) -> dict[str, Slopes]:
        """How these rows' design changes with each calibrated regressor."""
        variables = [] if self.base.calibrated is None else self.base.calibrated.slopes
        return {variable: Slopes.of(self.base.design, rows, variable) for variable in variables}

    def checked_risks(self, means: Array, batch: Batch) -> Array:
        """Mean risks, with what rounding or separation leaves of 0 and 1 made exact."""
        means = spread(means, batch.size)
        if self.base.signed:  # signed weights can take a mean of risks out of [0, 1]
            batch.rootless |= (np.abs(means - 0.5) > 0.5 + 1e-10).any(axis=1)
            batch.declined |= batch.rootless
        return np.where(np.abs(means) < 1e-10, 0.0, np.where(np.abs(1 - means) < 1e-10, 1.0, means))


class Stepwise(DerivedAnalysis):
    """The coefficients as observed and after each step but the last, side by side."""

    def __init__(self, base: RegressionAnalysis) -> None:
        super().__init__(base)
        self.names = base.names * len(base.steps)
        self.stages: dict[int, tuple[Stage, Array, Any]] = {}  # with the columns that exist by then
        for k, copies in enumerate(base.copies[:-1]):
            partial = PartialDesign.of(base.model, base.design, copies.rows, base.copies[-1].rows)
            if partial is not None:
                stage = base.stage_after(
                    k, partial.matrix, f"step {k}", base.penalty, partial.present
                )
                self.stages[k] = stage, partial.present, base.calibrated_after(k)

    def run(self, batch: Batch) -> Array:
        estimates = np.full((batch.size, len(self.base.steps), len(self.base.names)), np.nan)
        # Every step runs, even the last, so that the same draws are found impossible.
        for k, weighted in enumerate(self.base.weights_by_step(batch)):
            if k in self.stages:
                stage, present, calibrated = self.stages[k]
                failed = batch.failed.copy()  # a failure here spoils only this step's row
                inputs = self.base.inputs_of(stage, calibrated, weighted, batch)[0]
                estimates[:, k, present] = batch.solve(stage, inputs).limit
                batch.failed = failed
        # So that each draw has the estimator that it has in the result, or is left out as there.
        if self.base.provisional or self.base.calibrated is not None:
            self.base.fit(weighted, batch)
        return estimates.reshape(batch.size, -1)


class StandardisedRisks(DerivedAnalysis):
    """Everyone's mean risk with a variable set to 0, and to 1."""

    names = RISK_NAMES

    def __init__(self, base: RegressionAnalysis, variable: str) -> None:
        super().__init__(base)
        self.impute, rows, model = base.impute, base.copies[-1].rows, base.model
        design = counterfactual_design(variable, rows, base.design, base.confounders)
        outcome, offset = model.binary_outcome(rows), model.offset_of(base.stage.pattern)
        self.risks = CounterfactualRisks(model, design, rows, outcome, offset, base.confounders)
        self.slopes = self.calibrated_slopes(all_combinations(rows, [Variable(variable)]))
        self.means = Stage("the standardised risks", Means(2), base.stage.pattern)

    @property
    def curved(self) -> bool:
        return self.base.curved

    def run(self, batch: Batch) -> Array:
        weighted = self.base.final_weights(batch)
        inputs, coefs = self.base.inputs(weighted, batch)
        coef, shift = self.base.fit_to(inputs, batch).coef, np.zeros((1, 1, 1))
        if (calibrated := self.base.calibrated) is not None:
            confounding = np.atleast_2d(calibrated.confounding(coefs, batch))[:, None]
            shift = calibrated.shift(coef, coefs, self.slopes) + confounding
        risks = self.risks(coef, batch.values, shift)
        means = batch.solve(self.means, Inputs(weighted.weights, values=risks)).coef
        return risk_contrasts(self.checked_risks(means, batch))
