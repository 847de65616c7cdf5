"""What the rows outside a validated subset add to it."""

from __future__ import annotations

import numpy as np

from biasreg.methods.adjust.analysis import RegressionAnalysis
from biasreg.uncertainty.engine import PointFit, fit_original
from biasreg.uncertainty.inference import Inference
from biasreg.uncertainty.sandwich import sandwich_variance


def validated_alone(point: PointFit, inference: Inference) -> tuple[Inference, str] | None:
    """The estimate without raking, and a sentence on what raking gained. Both by the sandwich."""
    analysis = point.analysis
    assert isinstance(analysis, RegressionAnalysis)
    plain = {name: step.without_auxiliaries() for name, step in analysis.steps.items()}
    if not any(plain.values()):
        return None
    alone = fit_original(
        analysis.with_steps({n: plain[n] or s for n, s in analysis.steps.items()}), point.batch.fits
    )
    if alone.batch.failed.any() or point.batch.failed.any():
        return None
    without, raked = (sandwich_variance(p.analysis, p.batch) for p in (alone, point))
    k = int(analysis.design.of_first_term().argmax())
    validated = analysis.sample.people[np.unique(analysis.stage.pattern)].sum()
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
    return Inference(
        analysis.names, alone.estimate, "sandwich", inference.conf_level, wald_covariance=without
    ), said
