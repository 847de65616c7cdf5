"""Predictions from a fitted regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from biasreg.arrays import Array
from biasreg.biases.confounder import ConfounderStep
from biasreg.data.design import Design
from biasreg.data.expression import Expression
from biasreg.data.formula import unique
from biasreg.data.frames import Frame
from biasreg.data.rows import Rows
from biasreg.data.sample import read_new
from biasreg.distributions.parameters import Values
from biasreg.errors import SpecificationError
from biasreg.methods.adjust.reading import GIVEN_OFFSET, total_offset

_BLOCK = 2**22  # predictions held at a time


@dataclass(frozen=True)
class Predictor:
    """The mean outcome of new rows."""

    outcome: str
    design: Design
    like: Rows
    offsets: list[Expression]
    confounders: list[ConfounderStep]
    family: Any

    def __call__(self, coef: Array, values: Values, new: Any, offset: Any) -> pd.Series:
        """`coef` is (R, p); of several draws, each row gets the median of its predictions."""
        frame, offsets = Frame(new, "the new data"), self.offsets
        if offset is not None:
            frame.add(GIVEN_OFFSET, offset, "offset")
            offsets = []
        elif any(GIVEN_OFFSET in e.factor.columns for e in offsets):
            raise SpecificationError(
                "The offset was given as values, so predict needs offset= too."
            )
        names = [
            *self.design.columns,
            *(name for expression in offsets for name in expression.factor.columns),
            *(name for step in self.confounders for name in step.strata.by),
            *([GIVEN_OFFSET] if offset is not None else []),
        ]
        rows, complete = read_new(frame, unique(names), self.like)
        means = np.full(len(frame), np.nan)
        if rows.n:
            matrix = self.design.matrix(rows)
            strata = [step.strata.require(rows, step.name) for step in self.confounders]
            eta, size = np.empty(rows.n), max(_BLOCK // len(coef), 1)
            for part in (slice(start, start + size) for start in range(0, rows.n, size)):
                draws = coef @ matrix[part].T
                for step, stratum in zip(self.confounders, strata, strict=True):
                    draws += step.offset(values, stratum[part])
                eta[part] = np.median(draws, axis=0)
            eta += total_offset(offsets, rows) if offset is None else rows[GIVEN_OFFSET]
            means[complete] = self.family.link.inverse(eta)
        return pd.Series(means, frame.index, name=self.outcome)
