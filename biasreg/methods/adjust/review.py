"""Looking over a fitted regression, for its warnings and its summary."""

from __future__ import annotations

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.study import Study
from biasreg.errors import SpecificationError, in_words, warn
from biasreg.methods.adjust.analysis import ANALYSIS, RegressionAnalysis
from biasreg.methods.adjust.family import family_name, ratio_name
from biasreg.methods.adjust.misfit import warn_of_misfit
from biasreg.methods.adjust.order import measured_uses
from biasreg.methods.sparsity import warn_if_sparse
from biasreg.results.base import Report
from biasreg.solver.batch import Batch
from biasreg.solver.firth import Firth
from biasreg.solver.glm import GLM

# Selection weights are extreme past these multiples of the mean and of the smallest.
_TIMES_MEAN, _TIMES_SMALLEST = 20, 100


def review(
    analysis: RegressionAnalysis,
    study: Study,
    point: Batch,
    interval: str | None,
    warnings: list[str],
) -> Report:
    assert point.calls is not None
    sample, notes = analysis.sample, study.notes
    weights, *inputs = point.calls[ANALYSIS][1]
    by_pattern = np.bincount(analysis.stage.pattern, np.nan_to_num(weights[0]), sample.patterns.n)
    factor = np.divide(
        by_pattern, sample.totals, out=np.ones(len(by_pattern)), where=sample.totals > 0
    )
    _warn_of_extreme_weights(factor[sample.totals > 0], sample.totals[sample.totals > 0])
    _warn_of_boundary(analysis, point, inputs)
    warn_of_misfit(analysis, point)
    rates = [stage.label for step in analysis.steps.values() if (stage := step.proportions)]
    warn_if_sparse(
        point, analysis.people, interval, rates if analysis.penalisable else [ANALYSIS, *rates]
    )
    facts = [("Model", study.formula.text), ("Family", family_name(analysis.family))]
    facts.append(("Biases", ", then ".join(analysis.steps) or "none"))
    if study.penalty:
        facts.append(("Penalty", f"Firth's, in {in_words(_penalised(point))}"))
    assumptions = [
        *notes.assumptions,
        *measured_uses(study.needs),
        *_estimated_rates(analysis, point),
    ]
    if analysis.impute:
        assumptions.append("In each replicate every person's truth was drawn, not weighted.")
    return Report(
        "Bias-adjusted regression",
        sample.nobs,
        analysis.parameters,
        facts=facts,
        layout=analysis.layout,
        ratio=ratio_name(analysis.family),
        estimated=notes.estimated,
        assumptions=assumptions,
        caveats=notes.caveats,
        warnings=warnings,
        n_dropped_rows=sample.n_dropped,
        weights=sample.person_weights(factor),
    )


def _penalised(point: Batch) -> list[str]:
    labels = [
        label for label, (stage, _) in (point.calls or {}).items() if isinstance(stage.model, Firth)
    ]
    if not labels:
        raise SpecificationError(
            'penalty="firth" is for logistic models of observed responses, and this analysis has '
            'none: its own model is not one, nor is a prevalence fitted by method="ml". Drop it.'
        )
    return labels


def _warn_of_extreme_weights(factor: Array, totals: Array) -> None:
    mean = totals @ factor / totals.sum()
    effective = mean**2 * totals.sum() / (totals @ factor**2)
    largest = factor.max()
    if (
        largest > _TIMES_MEAN * mean
        or largest > _TIMES_SMALLEST * factor.min()
        or effective < 1 / 4
    ):
        warn(
            f"The selection weights are extreme: from {factor.min():.3g} to {largest:.3g}, with a "
            f"mean of {mean:.3g}, which leaves {effective:.0%} of the sample size in effect. Check "
            "the smallest selection probabilities."
        )


def _warn_of_boundary(analysis: RegressionAnalysis, point: Batch, inputs: list[Array]) -> None:
    model = analysis.stage.model
    if isinstance(model, GLM):
        eta = (point.fits[ANALYSIS].coef @ model.inverse.T @ model.basis.rows.T)[0]
        if model.on_edge(eta + inputs[0][0, model.first] if inputs else eta).any():
            warn(
                "Some fitted means lie on the edge of their range, as a risk of 1 does. There the "
                "sandwich and the jackknife are unreliable. Use the bootstrap, or another link."
            )


def _estimated_rates(analysis: RegressionAnalysis, point: Batch) -> list[str]:
    return [said for step in analysis.steps.values() if (said := step.findings(point))]
