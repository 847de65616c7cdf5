"""From an analysis and the shared options to estimates and intervals.

`infer` fits the original data and then adds uncertainty. With priors it hands over to `draws`;
without, to `bootstrap`, `jackknife` or `sandwich`, each of which states its rule. The
"conventional" interval puts the covariance of the analysis that ignores the biases around the
corrected estimate.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Generic, TypeVar

import numpy as np

from biasreg.arrays import Array, ratio
from biasreg.data import limits
from biasreg.errors import DataError, EstimationError, SpecificationError, listing, warn
from biasreg.solver.batch import Batch
from biasreg.solver.equations import Fit, spread
from biasreg.solver.linalg import square_root
from biasreg.uncertainty.analysis import Analysis, Job
from biasreg.uncertainty.bootstrap import bootstrap
from biasreg.uncertainty.curved import CurvedLimits
from biasreg.uncertainty.draws import run_draws
from biasreg.uncertainty.inference import Inference, skewed
from biasreg.uncertainty.jackknife import jackknife, jackknife_influence
from biasreg.uncertainty.options import NO_INTERVAL, Options
from biasreg.uncertainty.percentiles import quantiles
from biasreg.uncertainty.refitted import CountedLimits
from biasreg.uncertainty.sandwich import (
    covariance,
    refuse_unidentified,
    sandwich_influence,
    sandwich_variance,
)
from biasreg.uncertainty.units import FEW_CLUSTERS
from biasreg.uncertainty.workers import one_blas_thread

_PRIOR_STREAM, _ERROR_STREAM = 3, 4
_MOST_FOR_ACCELERATION = 2000  # kinds of unit; past it the sandwich's influences serve as well
CONFLICT = 0.1  # share of impossible draws at which a prior plainly conflicts with the data
_IMPUTATIONS = 1000
Fitting = TypeVar("Fitting", bound=Analysis, covariant=True)
Given = TypeVar("Given", bound=Analysis)


@dataclass(frozen=True)
class PointFit(Generic[Fitting]):
    """The fit to the original data, at the priors' medians."""

    analysis: Fitting  # the one that was asked for, by the first estimator to accept the data
    batch: Batch
    estimate: Array
    rootless: str = ""  # why the estimating equations have no root at these rates, if so

    @property
    def impossible(self) -> str:
        """Where and why the rates are impossible, if they are."""
        truncated = self.batch.status.truncated.any()
        return self.rootless or (self.analysis.truncation(self.batch) if truncated else "")


def infer(analysis: Given, options: Options) -> tuple[Inference, PointFit[Given]]:
    """The estimates with their uncertainty, and the fit to the original data."""
    inference, point = simulate(analysis, options)
    warn_of_replicates(inference)
    return inference, point


def simulate(analysis: Given, options: Options) -> tuple[Inference, PointFit[Given]]:
    """`infer` without looking over the replicates, which may be one frame's share."""
    check_options(analysis, options)
    with one_blas_thread():
        starts, point = _fit_point(analysis)
        inference = Inference(analysis.names, point.estimate, options.interval, options.conf_level)
        inference.skew = analysis.skew
        if analysis.parameters.uncertain:  # the estimator is chosen anew for each draw
            _with_priors(Job(analysis, starts, {}, options), point, inference)
        else:
            _check_point_fit(point, options.interval)
            inference.n_truncated = int(bool(point.rootless) or point.batch.status.truncated.any())
            if analysis.names:
                _random_error(point, options, inference)
    return inference, point


def fit_original(analysis: Given, starts: Mapping[str, Fit] | None = None) -> PointFit[Given]:
    """Fit the original data with this estimator alone: no other is tried, nothing checked."""
    job = Job(analysis, starts or {}, {}, NO_INTERVAL)
    estimates, batch = job.run(None, analysis.parameters.centre(), inspect=True)
    return PointFit(analysis, batch, estimates[0])


def _fit_point(analysis: Analysis) -> tuple[Mapping[str, Fit], PointFit]:
    """The first estimator's fits, and the fit by the first that accepts the data."""
    job = Job(analysis, {}, {}, NO_INTERVAL)
    attempts = list(job.attempts(None, analysis.parameters.centre(), inspect=True))
    last, rootless = attempts[-1], ""
    for attempt in attempts[-2:] if last.falls_back.any() else [last]:
        if attempt.batch.status.rootless.any():
            rootless = attempt.analysis.truncation(attempt.batch)
    if analysis.names and not last.batch.status.failed.any():
        refuse_unidentified(last.analysis, last.batch)
    return attempts[0].batch.fits, PointFit(last.analysis, last.batch, last.estimates[0], rootless)


def point_estimate(analysis: Analysis) -> tuple[Array, Batch]:
    point = _fit_point(analysis)[1]
    return point.estimate, point.batch


def sandwich_covariance(analysis: Analysis) -> Array:
    return sandwich_variance(analysis, point_estimate(analysis)[1])


def sandwich_inference(point: PointFit, conf_level: float) -> Inference:
    """The sandwich interval of a fit, with its allowances for few errors and few clusters."""
    options = replace(NO_INTERVAL, interval="sandwich", conf_level=conf_level)
    inference = Inference(point.analysis.names, point.estimate, "sandwich", conf_level)
    _random_error(point, options, inference)
    return inference


def fits_needed(analysis: Analysis, options: Options) -> float:
    """About how many fits' worth of work the analysis and its interval take."""
    kinds = len(analysis.units.count)
    each = {"jackknife": kinds, "sandwich": 20, "bootstrap": 1}.get(options.interval or "", 0)
    if analysis.parameters.uncertain:
        return options.ndraws * (1.0 + each)
    return options.nboot if options.interval in ("bootstrap", "bca") else 1.0 + each


def check_options(analysis: Analysis, options: Options) -> None:
    interval, uncertain = options.interval, analysis.parameters.uncertain
    if uncertain and interval == "bca":
        raise SpecificationError(
            f'interval="bca" cannot be used with priors ({listing(uncertain, 3)}). Use "bootstrap".'
        )
    if analysis.impute and interval not in ("bootstrap", "conventional", None):
        raise SpecificationError(
            f'impute=True goes with interval="bootstrap" or "conventional", not {interval!r}.'
        )
    if interval not in (None, "conventional"):
        analysis.units.check()
        if (few := analysis.few_clusters) is not None and few.sum() < FEW_CLUSTERS:
            warn(
                f"The validated rows lie in only {few.sum()} of the {len(few):,} clusters. The "
                "interval is widened for that, unless there are priors, but stays rough. Validate "
                "rows in more clusters."
            )
    option, count = ("ndraws", options.ndraws) if uncertain else ("nboot", options.nboot)
    if uncertain or interval in ("bootstrap", "bca"):
        limits.check_stored(count, 2 * len(analysis.names) + len(uncertain), option)
    if uncertain and interval in ("jackknife", "sandwich"):
        what = f"A {interval} in each of {count:,} draws"
        instead = 'Use interval="bootstrap", which takes one resample per draw, or lower ndraws.'
    elif uncertain:
        what, instead = f"ndraws={count:,}", "Lower ndraws, or group continuous covariates."
    else:
        what, instead = f"The {interval} interval", 'Use interval="sandwich".'
    limits.check_work(fits_needed(analysis, options), analysis.work, what, instead)


def _check_point_fit(point: PointFit, interval: str | None) -> None:
    """Refuse, or warn of, impossible rates and estimates that are not finite."""
    if point.batch.status.contradicted.any():
        raise DataError(point.analysis.truncation(point.batch))
    impossible, instead = point.impossible, "hold the value at its bound"
    if point.rootless:
        instead = "fall back on a model for the prevalence"
    if impossible and point.analysis.impossible == "discard":
        raise DataError(f'{impossible} Change them, or pass impossible="truncate" to {instead}.')
    _check_finite(point, point.estimate, "", interval)
    if point.rootless:
        warn(
            f"{impossible} The result falls back on a model for the prevalence, held in [0, 1] "
            "(truncated), and is right only if that model is."
        )
    elif impossible and not _prevalence_at_bound(point, point.estimate):
        warn(f"{impossible} The value was held at its bound (truncated).")


def _prevalence_at_bound(point: PointFit, estimate: Array) -> bool:
    """Whether the only estimate is the log odds of a prevalence that was held at 0 or 1."""
    alone = point.analysis.names == ["Intercept"] and not point.rootless
    return alone and bool(np.isinf(estimate[0]) and point.impossible)


def _check_finite(point: PointFit, estimate: Array, when: str, interval: str | None) -> None:
    """Refuse an essential estimate that is not finite, and warn of any other."""
    analysis, batch, not_finite = point.analysis, point.batch, ~np.isfinite(estimate)
    if not not_finite.any():
        return
    if _prevalence_at_bound(point, estimate):
        said = (
            f"The corrected prevalence is {int(estimate[0] > 0)}{when}, because the errors alone "
            "account for what was measured. Chance often does that near the bound."
        )
        if interval != "bootstrap":
            raise EstimationError(
                f'{said} Only interval="bootstrap" then gives the other limit. {point.impossible}'
            )
        warn(
            f"{said} Report it with the limits of marginal(). If those are equal, chance is no "
            f"explanation. {point.impossible}"
        )
        return
    names = listing(compress(analysis.names, not_finite))
    if not not_finite[analysis.essential].any():
        warn(
            f"There is no finite estimate of {names}{when}. {analysis.why_infinite(batch)} The "
            "other "
            f"{'coefficients are at their limits, and' if analysis.last_stage else 'estimates'} "
            "can be used."
        )
        return
    stuck = [label for label, fit in batch.fits.items() if not fit.converged.all()]
    if stuck and not batch.status.rootless.any():
        raise EstimationError(
            f"The fit of {stuck[0]} did not converge. Simplify that model, check that its family "
            "and link suit the data, or allow more iterations if you limited them."
        )
    blamed = point.impossible and (
        batch.status.rootless.any() or analysis.rates_are_to_blame(batch)
    )
    cause = point.impossible if blamed else analysis.why_infinite(batch)
    raise EstimationError(f"There is no finite estimate of {names}{when}. {cause}")


def _random_error(fit: PointFit, options: Options, inference: Inference) -> None:
    """Fill in the replicates or the covariance of an analysis without priors."""
    analysis, point, interval = fit.analysis, fit.batch, options.interval
    job = Job(analysis, point.fits, dict(point.values), options)
    counted = bool(analysis.parameters.counted) and interval in ("sandwich", "jackknife")
    if counted:
        job = replace(job, values=analysis.parameters.holding_counted(job.values))
        point = job.run(None, job.values, inspect=True)[1]
    _sampling_error(job, point, inference)
    if interval not in (None, "conventional") and (few := analysis.few_clusters) is not None:
        _allow_for_few(few, analysis, point, inference)
    if counted and inference.wald_covariance is not None:
        rest = inference.refitted.at if inference.refitted else replace(inference).normal_limits
        inference.refitted = CountedLimits(
            job, inference.estimate, replace(inference).std_error, rest
        )
        inference.wald_covariance = inference.wald_covariance + inference.refitted.covariance()


def _allow_for_few(few: Array, analysis: Analysis, point: Batch, inference: Inference) -> None:
    """The part of the variance that comes from G clusters lacks G/(G − 1), and has G − 1 degrees
    of freedom. Satterthwaite's rule gives those of the whole.
    """
    squares = np.nan_to_num(sandwich_influence(analysis, point)[0]) ** 2
    share = np.maximum(ratio(squares[few].sum(axis=0), squares.sum(axis=0)), 1e-3)
    freedom = max(few.sum() - 1, 1)
    inference.degrees, inference.stretch = freedom / share**2, np.sqrt(1 + share / freedom)
    if inference.wald_covariance is not None:
        inference.wald_covariance *= np.outer(inference.stretch, inference.stretch)


def _sampling_error(job: Job, point: Batch, inference: Inference) -> None:
    analysis, options = job.analysis, job.options
    if options.interval in ("bootstrap", "bca"):
        inference.total, inference.n_truncated_resamples = bootstrap(job, options.nboot)
        if options.interval == "bca" and analysis.parameters.counted:
            warn(
                "The validation data show few errors, which BCa would take for bias. The limits "
                'are plain percentiles, as with interval="bootstrap".'
            )
        elif options.interval == "bca":
            _refuse_replicates(analysis, np.isinf(inference.total), "BCa interval")
            inference.acceleration = _acceleration(job, point, inference)
    elif options.interval == "jackknife":
        inference.left_out, inference.n_truncated_resamples = jackknife(job)
        inference.wald_covariance = covariance(
            analysis, _checked_jackknife_influence(job, inference, inference.left_out)
        )[0]
        infinite = np.isinf(inference.left_out).any(axis=0)
        inference.wald_covariance[infinite, infinite] = np.inf
        if inference.n_truncated_resamples:
            warn(
                f"In {inference.n_truncated_resamples:,} of the jackknife's replicates the "
                "corrected score has no root, and a model for the prevalence took its place. The "
                'standard errors are unreliable: use interval="bootstrap".'
            )
    elif options.interval == "sandwich" and analysis.curved:
        influence = sandwich_influence(analysis, point)
        inference.wald_covariance = covariance(analysis, influence)[0]
        inference.refitted = CurvedLimits(
            job, inference.estimate, replace(inference).std_error, influence[0]
        )
    elif options.interval == "sandwich":
        inference.wald_covariance = sandwich_variance(analysis, point)
    elif options.interval == "conventional" and analysis.impute:
        inference.systematic = bootstrap(job, options.nboot or _IMPUTATIONS)[0]
        inference.total = _with_conventional_error(job, inference)
    elif options.interval == "conventional":
        inference.wald_covariance = _unadjusted_covariance(analysis, inference)


def _checked_jackknife_influence(job: Job, inference: Inference, left_out: Array) -> Array:
    _refuse_replicates(job.analysis, ~np.isfinite(left_out), "jackknife")
    left_out = np.where(np.isfinite(left_out), left_out, np.nan)
    return jackknife_influence(job.analysis.units, left_out[None], inference.estimate[None])


def _named(names: Sequence[str], where: Array) -> str:
    return listing(np.array(names)[where.any(axis=0)].tolist())


def _refuse_replicates(analysis: Analysis, bad: Array, what: str) -> None:
    if bad[:, analysis.essential].any():
        raise EstimationError(
            f"There is no {what}: {_named(analysis.names, bad)} is infinite or undefined in "
            f"{bad.any(axis=1).sum():,} replicates, because the data are sparse. Use "
            'interval="bootstrap", whose percentiles allow for that.'
        )


def _acceleration(job: Job, point: Batch, inference: Inference) -> Array:
    """The BCa acceleration, Σ u³ / (6·(Σ u²)^1.5), from the units' influences u."""
    count = job.analysis.units.count
    if len(count) > _MOST_FOR_ACCELERATION:
        influence = sandwich_influence(job.analysis, point)[0]
    else:
        influence = _checked_jackknife_influence(job, inference, jackknife(job)[0])[0]
    influence = np.nan_to_num(influence)
    return count @ influence**3 / np.maximum(6 * (count @ influence**2) ** 1.5, 1e-300)


def _unadjusted_covariance(analysis: Analysis, inference: Inference) -> Array:
    unadjusted = analysis.unadjusted_covariance()
    unknown = ~np.isfinite(np.diag(unadjusted))
    if unknown.all():
        raise EstimationError(
            'There is no interval="conventional", because the unadjusted analysis has no finite '
            'estimate. Use "bootstrap".'
        )
    if names := list(compress(analysis.names, unknown & np.isfinite(inference.estimate))):
        warn(f"The unadjusted analysis lacks {listing(names)}, which so has no interval.")
    return unadjusted


def _with_conventional_error(job: Job, inference: Inference) -> Array:
    """The systematic draws plus normal error with the unadjusted analysis's covariance."""
    systematic, unadjusted = inference.systematic, _unadjusted_covariance(job.analysis, inference)
    assert systematic is not None
    known = np.isfinite(np.diag(unadjusted))
    size = np.sqrt(np.diag(unadjusted)[known])
    correlation = unadjusted[np.ix_(known, known)] / np.maximum(np.outer(size, size), 1e-300)
    root = square_root(correlation)
    error = np.full(systematic.shape, np.nan)
    normal = job.options.stream(_ERROR_STREAM).standard_normal((len(error), known.sum()))
    error[:, known] = normal @ root * size
    return systematic + skewed(error, inference.skew)


def _with_priors(job: Job, point: PointFit, inference: Inference) -> None:
    """Draw the bias parameters, and fill in the estimates under each draw and their median."""
    analysis, options = job.analysis, job.options
    inference.draws = analysis.parameters.draw(options.ndraws, options.stream(_PRIOR_STREAM))
    if not analysis.names:  # curves with no model: the draws are used when risks are asked for
        inference.kept, inference.systematic = (
            np.ones(options.ndraws, bool),
            np.empty((options.ndraws, 0)),
        )
        return
    draws = run_draws(replace(job, values=inference.draws), options.ndraws)
    inference.kept = draws.kept
    inference.systematic = draws.systematic
    inference.total = draws.total
    inference.n_truncated = int(draws.truncated.sum())
    inference.n_truncated_resamples = draws.n_truncated_resamples
    detail = f" At the priors' medians: {impossible}" if (impossible := point.impossible) else ""
    if n_inadmissible := (
        ~spread(analysis.parameters.admissible(inference.draws), options.ndraws)
    ).sum():
        detail = f" In {n_inadmissible:,} of them sensitivity + specificity is 1 or less.{detail}"
    if not draws.kept.any():
        raise EstimationError(
            f"All {options.ndraws:,} draws are impossible, so none is left.{detail} "
            "Change the priors."
        )
    inference.estimate = quantiles(draws.systematic, [0.5])[0]
    _check_finite(point, inference.estimate, " in most draws", inference.interval)
    share = (draws.truncated | ~draws.kept).mean()
    if share > CONFLICT:
        warn(
            f"The priors conflict with the data: {share:.0%} of the draws are impossible "
            f"({inference.n_truncated:,} truncated, {(~draws.kept).sum():,} discarded), so the "
            f"result does not reflect the priors as stated.{detail}"
        )
    if options.interval == "conventional":
        inference.total = _with_conventional_error(job, inference)


def warn_of_replicates(inference: Inference) -> None:
    """Warn of failed or infinite replicates, and refuse an interval if most failed."""
    replicates = (
        inference.systematic if inference.interval == "conventional" else inference.replicates
    )
    if replicates is None or not replicates.size:
        return
    total = len(replicates)

    named = partial(_named, inference.names)
    failed, infinite = np.isnan(replicates), np.isinf(replicates)
    if inference.systematic is not None:
        failed = failed | np.isnan(inference.systematic)
        infinite = infinite | np.isinf(inference.systematic)
    if failed.all(axis=1).mean() > 0.5:
        raise EstimationError(
            f"{failed.all(axis=1).sum():,} of {total:,} replicates could not be fitted, so there "
            "is no honest interval. The data are too sparse for these models: simplify them."
        )
    # An estimate that is itself not finite has had its own warning.
    failed, infinite = (where & np.isfinite(inference.estimate) for where in (failed, infinite))
    if failed.any():
        cause = "A level or a validation cell is probably rare."
        if inference.n_truncated or inference.n_truncated_resamples:
            cause = "Truncation may have emptied a level, or a level is rare."
        warn(
            f"{failed.any(axis=1).sum():,} of {total:,} replicates gave no value for "
            f"{named(failed)} and are left out of its interval. {cause}"
        )
    if infinite.any(axis=1).mean() > (0.01 if inference.probabilistic else 0):
        kept = "They stay in the percentiles, and the" if inference.left_out is None else "Its"
        warn(
            f"{named(infinite)} is infinite in {infinite.any(axis=1).sum():,} of {total:,} "
            f"replicates. {kept} standard error is infinite."
        )
