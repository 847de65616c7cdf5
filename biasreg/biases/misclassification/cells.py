"""The correction of a summary table."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.cells import VARIABLES, Cells, TableStep, cell_values, levels_first
from biasreg.biases.misclassification.steps import impossible_rates
from biasreg.solver.batch import Batch

_ROUNDING = 1e-13  # of a margin; a corrected cell smaller than this is 0


def _held(true: Array, margin: Array, batch: Batch) -> tuple[Array, Array]:
    """Corrected counts held at 0, and which were negative."""
    noise = _ROUNDING * margin
    negative = true < -noise
    batch.truncated |= negative.reshape(-1, negative.shape[-1]).any(axis=0)
    return np.where(true > noise, true, 0.0), negative


@dataclass(frozen=True)
class BinaryCells(TableStep):
    name: str
    variable: str
    sensitivity: list[str]
    specificity: list[str]

    def _rates(self, batch: Batch) -> list[Array]:
        """Each as (the other variable's levels, R)."""
        both = (self.sensitivity, self.specificity)
        return [levels_first(cell_values(batch.values, names), self.variable)[0] for names in both]

    def apply(self, cells: Cells, batch: Batch) -> Cells:
        measured = levels_first(cells.counts, self.variable)
        (sensitivity, specificity), margin = self._rates(batch), measured[0] + measured[1]
        one = (measured[1] - (1 - specificity) * margin) / (sensitivity + specificity - 1)
        true, negative = _held(np.stack([margin - one, one]), margin, batch)
        batch.note(f"{self.name}.impossible", negative[0] | negative[1])
        batch.note(f"{self.name}.measured", measured)
        return replace(cells, counts=levels_first(np.minimum(true, margin), self.variable))

    def truncation(self, batch: Batch) -> str:
        findings, (other,) = batch.findings or {}, set(VARIABLES) - {self.variable}
        measured = findings[f"{self.name}.measured"][..., 0]
        positive = measured[1] / np.maximum(measured.sum(axis=0), 1e-300)
        shared = len({*self.sensitivity, *self.specificity}) == 2
        for level in np.flatnonzero(findings[f"{self.name}.impossible"]):
            sensitivity, specificity = (rate[level, 0] for rate in self._rates(batch))
            return impossible_rates(
                self.name,
                np.diag([specificity, sensitivity]),
                f"the stratum {other}={level}, where a corrected cell is negative",
                positive[measured.any(axis=0)] if shared else positive[[level]],
                "" if shared else f" for {other}={level}",
            )
        return ""


@dataclass(frozen=True)
class CasesInTime(TableStep):
    """Cases are missed, and false ones arise at a rate. The person-time stays as it is."""

    name: str
    sensitivity: list[str]
    false_positive_rate: list[str]

    def apply(self, cells: Cells, batch: Batch) -> Cells:
        time, cases = cells.counts
        sensitivity = cell_values(batch.values, self.sensitivity)[0]
        false = cell_values(batch.values, self.false_positive_rate)[0] * time
        true, negative = _held((cases - false) / sensitivity, cases, batch)
        if batch.findings is not None:
            batch.note(f"{self.name}.impossible", np.where(negative, cases / time, np.nan))
        return replace(cells, counts=np.stack(np.broadcast_arrays(time, true)))

    def truncation(self, batch: Batch) -> str:
        observed = (batch.findings or {})[f"{self.name}.impossible"][:, 0]
        for level in np.flatnonzero(~np.isnan(observed)):
            return (
                f"{self.false_positive_rate[level]} is impossible in the stratum exposure={level}: "
                "the corrected number of cases is negative. The data allow a false_positive_rate "
                f"from 0 to {observed[level]:.4g}, the observed rate."
            )
        return ""
