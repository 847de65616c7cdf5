"""Predictions from the fitted joint distribution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from biasreg.arrays import Array
from biasreg.data.columns import as_binary, read_column
from biasreg.data.copies import copies_frame
from biasreg.data.frames import Frame
from biasreg.data.rows import Rows
from biasreg.data.sample import Sample, read_new
from biasreg.methods.ipwm.distribution import Distribution


@dataclass(frozen=True)
class IPWMPredictor:
    distribution: Distribution
    coefs: Mapping[str, Array]
    sample: Sample

    @property
    def exposure(self) -> str:
        return self.distribution.roles.exposure

    def _read(self, frame: Frame) -> tuple[Rows, Array]:
        return read_new(frame, self.distribution.covariates, self.distribution.strata)

    def outcome(self, new: Any) -> pd.Series:
        """P(true outcome), given the covariates and whichever other variables a row has."""
        frame, distribution = Frame(new, "the new data"), self.distribution
        rows, complete = self._read(frame)
        outcome = distribution.roles.outcome
        shown = [name for name in distribution.variables if name != outcome and name in frame]
        for name in shown:
            values = as_binary(read_column(frame.column(name), name), name, "a modelled variable")
            rows = rows.assign({name: values[complete]})
        risks, by_chunk = np.full(len(frame), np.nan), [np.empty(0)]
        for chunk, joint in distribution.joint_in_chunks(self.coefs, rows):
            joint = joint * distribution.agreeing(chunk, shown)
            by_chunk.append(distribution.states[outcome] @ joint / joint.sum(axis=0))
        risks[complete] = np.concatenate(by_chunk)
        return pd.Series(risks, frame.index, name=outcome)

    def potential(self, new: Any) -> pd.DataFrame:
        """P(Y(0) = 1) and P(Y(1) = 1), given the covariates."""
        frame = Frame(new, "the new data")
        rows, complete = self._read(frame)
        grids = self.distribution.grids(rows)
        by_chunk = [self.distribution.risks(self.coefs, grid)[0][0] for _, grid in grids]
        risks = np.full((len(frame), 2), np.nan)
        risks[complete] = np.hstack([np.empty((2, 0)), *by_chunk]).T
        return pd.DataFrame(risks, frame.index, ["risk_unexposed", "risk_exposed"])

    def expanded(self) -> pd.DataFrame:
        """The analysed rows under each possible truth, by its probability given what they show."""
        distribution, rows = self.distribution, self.sample.patterns
        possible = distribution.agreeing(rows, distribution.variables)
        chunks = distribution.joint_in_chunks(self.coefs, rows)
        joint = np.hstack([joint for _, joint in chunks]) * possible
        state, pattern = np.nonzero(possible)
        assigned = {name: values[state] * 1.0 for name, values in distribution.states.items()}
        weights = (joint / joint.sum(axis=0) * self.sample.totals)[possible]
        return copies_frame(self.sample, rows.take(pattern).assign(assigned), pattern, weights)
