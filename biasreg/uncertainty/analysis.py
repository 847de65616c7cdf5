"""What the intervals need to know of an analysis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from biasreg.arrays import Array
from biasreg.distributions.parameters import Parameters, Values
from biasreg.solver.batch import Batch
from biasreg.solver.model import Fit
from biasreg.uncertainty.options import Options
from biasreg.uncertainty.units import Units

_BLOCK = 2**19  # numbers in one of a block's arrays


class Analysis(ABC):
    """A function from the patterns' weights and the bias parameters to estimates."""

    names: list[str]
    parameters: Parameters
    units: Units
    rows: int  # in its largest array
    work: float  # of one fit, as `limits.fit_work` counts it
    impossible = "truncate"
    impute = False
    last_stage: str | None = None  # if the estimates are simply this stage's coefficients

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

    def resample(self, size: int, rng: np.random.Generator) -> Array:
        return self.units.resample(size, rng)

    @property
    def block(self) -> int:
        """Replicates fitted at a time. It depends on the problem alone, never on the machine."""
        floor = min(32, max(8 * _BLOCK // self.rows, 1))  # fewer waste the matrix products
        return max(min(_BLOCK // self.rows, 2**14), floor)


@dataclass(frozen=True)
class Job:
    """All that a worker needs."""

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
