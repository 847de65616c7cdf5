"""What the intervals need to know of an analysis.

An analysis maps the patterns' total weights and the bias parameters to k estimates, for a batch of
R replicates at once. Every interval is made by calling it with other weights or parameters.

An estimator may be unable to handle some data, and can name two substitutes. Its *successor* takes
over if it declines the original data, and is then used for their resamples too. Its *fallback* is
used for a single replicate in which its estimating equations have no root.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from biasreg.arrays import Array
from biasreg.distributions.parameters import Parameters, Values, some
from biasreg.solver.batch import Batch
from biasreg.solver.equations import Fit
from biasreg.uncertainty.options import Options
from biasreg.uncertainty.units import Units

_BLOCK = 2**19  # numbers in one of a block's arrays


class Analysis(ABC):
    """A function from the patterns' weights and the bias parameters to estimates."""

    names: list[str]
    parameters: Parameters
    units: Units
    rows: int  # rows of its largest array, which set the size of a block
    work: float  # of one fit, as `limits.fit_work` counts it
    impossible = "truncate"
    impute = False
    skew = 0.0  # of conventional error, as in `Inference`
    last_stage: str | None = None  # if the estimates are simply this stage's coefficients
    is_fallback = False  # whether it is another analysis's `fallback`

    @abstractmethod
    def run(self, batch: Batch) -> Array:
        """The estimates, (R, k): ±inf where they diverge and NaN where there are none."""

    @abstractmethod
    def unadjusted_covariance(self) -> Array:
        """The covariance that an analysis which ignores the biases would report."""

    @abstractmethod
    def why_infinite(self, batch: Batch) -> str:
        """The likely cause of an infinite point estimate, and what to do."""

    def truncation(self, batch: Batch) -> str:
        """Where and why the given rates are impossible, in a batch of one."""
        return ""

    def rates_are_to_blame(self, batch: Batch) -> bool:
        """Whether it is impossible rates that make the point estimate infinite."""
        return bool(batch.truncated.any())

    @property
    def essential(self) -> Array:
        """Which estimates must be finite for there to be a result."""
        return np.ones(len(self.names), bool)

    @property
    def curved(self) -> bool:
        """Whether it is so far from linear that the sandwich's limits are found by refitting."""
        return False

    def small_sample(self, fitted: Batch) -> Array | None:
        """A factor on each pattern's influence, where the plain sandwich would be too narrow."""
        return None

    def successor(self) -> Analysis | None:
        """The estimator to use, in resamples too, if this one declines the original data."""
        return None

    def fallback(self) -> Analysis | None:
        """The estimator of last resort, for any replicate in which this one has no root."""
        return None

    def resample(self, size: int, rng: np.random.Generator) -> Array:
        return self.units.resample(size, rng)

    @property
    def block(self) -> int:
        """Replicates fitted at a time. It depends on the problem alone, never on the machine."""
        floor = min(32, max(8 * _BLOCK // self.rows, 1))  # fewer waste the matrix products
        return max(min(_BLOCK // self.rows, 2**14), floor)


class Systematic(NamedTuple):
    """The fits to the original data, one for each draw of the bias parameters."""

    estimates: Array
    impossible: Array  # truncated, or left to the fallback
    estimator: Array  # 0 for the analysis itself, 1 for its successor, and so on
    contradicted: Array  # those of the impossible ones that have no estimate at all


@dataclass(frozen=True)
class Job:
    """An analysis with its starting values, bias parameters and options: what a worker is sent."""

    analysis: Analysis
    starts: Mapping[str, Fit]
    values: Values
    options: Options

    def run(
        self,
        totals: Array | None,
        values: Values,
        imputer: np.random.Generator | None = None,
        keep_calls: bool = False,
    ) -> tuple[Array, Batch]:
        """Fit a batch, to the original data if `totals` is None."""
        totals = self.analysis.units.totals[None] if totals is None else totals
        batch = Batch(totals, values, self.starts, imputer, calls={} if keep_calls else None)
        with np.errstate(all="ignore"):
            return batch.finish(self.analysis.run(batch)), batch

    def _taken_over_by(self, analysis: Analysis | None) -> Job | None:
        """This job with another estimator, started from that estimator's fit to the data."""
        if analysis is None:
            return None
        cold = replace(self, analysis=analysis, starts={})
        return replace(cold, starts=cold.run(None, analysis.parameters.centre())[1].fits)

    @cached_property
    def _successor(self) -> Job | None:
        return self._taken_over_by(self.analysis.successor())

    @cached_property
    def _fallback(self) -> Job | None:
        return self._taken_over_by(self.analysis.fallback())

    def systematic(self, values: Values, imputer: np.random.Generator | None = None) -> Systematic:
        """Fit the original data, each draw by the first estimator that does not decline it."""
        estimates, batch = self.run(None, values, imputer)
        fitted = Systematic(
            estimates,
            batch.truncated | batch.rootless,
            np.zeros(batch.size, int),
            batch.contradicted,
        )
        if batch.declined.any() and (job := self._successor) is not None:
            declined = batch.declined
            other = job.systematic(some(values, declined), imputer)
            estimates[declined], fitted.estimator[declined] = other.estimates, other.estimator + 1
            rootless = batch.rootless[declined] & job.analysis.is_fallback
            fitted.impossible[declined] = other.impossible | rootless
            fitted.contradicted[declined] = other.contradicted
        estimates[fitted.contradicted] = np.nan
        return fitted

    def by_estimator(self, estimator: Array) -> Iterator[tuple[Job, Array | slice]]:
        """Each job that fitted some of the draws of a `Systematic`, and which draws those are."""
        job: Job | None = self
        for number in range(estimator.max() + 1):
            assert job is not None
            if (own := estimator == number).any():
                yield job, slice(None) if own.all() else own  # a slice copies nothing
            job = job._successor if number < estimator.max() else None

    def resamples(
        self, totals: Array, values: Values, imputer: np.random.Generator | None = None
    ) -> tuple[Array, Array, Array]:
        """The estimates, which replicates were truncated, and which were left to the fallback."""
        estimates, batch = self.run(totals, values, imputer)
        rootless, fell_back = batch.rootless, np.zeros(batch.size, bool)
        if rootless.any() and (job := self._fallback) is not None:
            estimates[rootless] = job.run(totals[rootless], some(values, rootless), imputer)[0]
            fell_back = rootless & ~np.isnan(estimates).all(axis=1)
        return estimates, batch.truncated | fell_back, fell_back
