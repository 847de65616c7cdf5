"""Noticing a prevalence model whose lack of fit moves the estimates.

Weighting the copies by the inverse of the error matrix gives unbiased estimating equations with no
model at all. Such weights are noisy and partly negative, so they serve only as a check: one Newton
step with them shows where the estimates would go.
"""

from __future__ import annotations

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.flow import Flow, Step
from biasreg.errors import in_words, warn
from biasreg.methods.adjust.analysis import ANALYSIS, RegressionAnalysis
from biasreg.solver.basis import summing_matrix
from biasreg.solver.batch import Batch, Replay, Stage

# A move counts if it is beyond chance, larger than a standard error, and visible in print.
_BEYOND_CHANCE, _VISIBLE = 3.5, 0.01


def warn_of_misfit(analysis: RegressionAnalysis, point: Batch) -> None:
    if point.truncated.any() or point.failed.any() or analysis.penalty:
        return
    for name, step in analysis.steps.items():
        if (stage := step.checkable) is not None:
            with np.errstate(all="ignore"):
                move, size = _move(analysis, point, step, stage)
            if size.max() > _BEYOND_CHANCE:
                coef = point.fits[ANALYSIS].coef[0]
                moved = [
                    f"{analysis.names[k]!r} would be about {coef[k] + move[k]:.3g} "
                    f"(not {coef[k]:.3g})"
                    for k in np.argsort(-size)[:3]
                    if size[k] > _BEYOND_CHANCE
                ]
                warn(
                    f"The prevalence model of {name} does not fit the data, and that biases the "
                    f"result: without it {in_words(moved)}. Give model= with splines, as "
                    "cr(y, df=6), for a continuous outcome or covariate, or with more "
                    "interactions; and check the error rates."
                )


def _move(
    analysis: RegressionAnalysis, point: Batch, step: Step, stage: Stage
) -> tuple[Array, Array]:
    """Each coefficient's move, and its size in its own standard errors if it matters, else 0."""
    assert point.calls is not None
    model, coef = analysis.stage.model, point.fits[ANALYSIS].coef
    weights, *inputs = point.calls[ANALYSIS][1]
    leverage = model.transform @ model.inverse_information(coef, weights, *inputs)[0]
    scores = np.nan_to_num(model.row_scores(coef, np.ones_like(weights), *inputs)[0], copy=False)
    change = _without_model(analysis, point, step).weights[0] - weights[0]
    move = leverage @ (change @ scores)
    per_person = 1 / np.sqrt(np.maximum(analysis.sample.people, 1))

    def by_pattern(rows: Array, pattern: Array, factor: Array | float = 1.0) -> Array:
        """Scaled so that a sum of squares over patterns is one over people."""
        return summing_matrix(pattern, len(per_person), per_person[pattern] * factor) @ rows

    own = by_pattern(scores, analysis.stage.pattern, weights[0])
    error = np.sqrt(np.diag(leverage @ (own.T @ own) @ leverage.T))
    matters = np.abs(move) > np.maximum(error, _VISIBLE * np.abs(coef[0]))
    matters &= np.array(analysis.names) != "Intercept"
    if not matters.any():
        return move, np.zeros(len(move))
    # Fitting the model has already removed the part of the move that its scores explain.
    moves = by_pattern(scores, analysis.stage.pattern, change) @ leverage[matters].T
    arguments = point.fits[stage.label].coef, *point.calls[stage.label][1]
    fitted = by_pattern(stage.model.row_scores(*arguments)[0], stage.pattern)
    left = moves - fitted @ np.linalg.lstsq(fitted, moves, rcond=None)[0]
    size = np.zeros(len(move))
    size[matters] = np.abs(move[matters]) / np.linalg.norm(left, axis=0)
    return move, np.nan_to_num(size)


def _without_model(analysis: RegressionAnalysis, point: Batch, unmodelled: Step) -> Flow:
    batch = Replay.of(point)
    flow = next(analysis.flows(batch))
    for step in analysis.steps.values():
        flow = (step.without_model if step is unmodelled else step.apply)(flow, batch)
    return flow
