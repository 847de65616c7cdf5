"""What the rows outside a validated subset add to it."""

from __future__ import annotations

import numpy as np

from biasreg.biases.phase_two.weighting import Raked
from biasreg.correction.analysis import RegressionAnalysis
from biasreg.results.view import Report
from biasreg.uncertainty.engine import PointFit, fit_original, sandwich_inference
from biasreg.uncertainty.inference import Inference


def add_gain(report: Report, point: PointFit[RegressionAnalysis], inference: Inference) -> None:
    """Add the estimate without raking, and a sentence on what raking gained, by the sandwich."""
    analysis, correction = point.analysis, point.analysis.correction
    if not correction.steps_of(Raked) or not analysis.names:
        return
    plain = {name: step.plain for name, step in correction.steps_of(Raked).items()}
    alone = fit_original(analysis.corrected_by(correction.replacing(plain)), point.batch.fits)
    if alone.batch.status.failed.any() or point.batch.status.failed.any():
        return
    beside, own = sandwich_inference(alone, inference.conf_level), inference
    if inference.interval != "sandwich" or inference.probabilistic:
        own = sandwich_inference(point, inference.conf_level)
    without, raked = beside.covariance, own.covariance
    k = int(analysis.estimand.design.of_first_term().argmax())
    validated = correction.context.sample.people[np.unique(correction.copies[-1].pattern)].sum()
    worth = validated * (without[k, k] / raked[k, k] - 1)
    said = f"For {analysis.names[k]}, the rest of the data were worth no more validations."
    if worth >= 1:
        said = (
            f"For {analysis.names[k]}, the rest of the data were worth about {worth:,.0f} more "
            f"validations, beside the {validated:,.0f}: the standard error is "
            f"{np.sqrt(raked[k, k]):.3g}, against {np.sqrt(without[k, k]):.3g} from the validated "
            "rows alone."
        )
    if analysis.parameters.uncertain:
        said += " Both are at the priors' medians."
    report.beside = "validated rows alone", beside
    report.facts.insert([label for label, _ in report.facts].index("Estimator") + 1, ("Gain", said))
