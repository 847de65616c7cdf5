"""Every row with every combination of some variables' levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.study import level_codes
from biasreg.data import limits
from biasreg.data.columns import Column
from biasreg.data.expansion import level_column
from biasreg.data.rows import Rows
from biasreg.errors import listing


@dataclass(frozen=True)
class Variable:
    """One that the likelihood sums over."""

    name: str
    levels: list[Any]
    like: Column  # a column of the same type

    def codes(self, column: Column) -> Array:
        return level_codes(column, self.levels, f"Column {self.name!r}")


def copies(rows: Rows, variables: Sequence[Variable]) -> list[Rows]:
    """The copies, with none of the variables set yet and then with one more at a time.

    The row changes fastest, so a column can be reshaped to (copies of a row, rows).
    """
    shape = [*(len(variable.levels) for variable in variables), rows.n]
    limits.check_copies(prod(shape), f"Summing over {listing(v.name for v in variables)}")
    *levels, parent = np.indices(shape).reshape(len(shape), -1)
    stages = [rows.take(parent)]
    for variable, codes in zip(variables, levels, strict=True):
        column = level_column(codes, variable.levels, variable.like)
        stages.append(stages[-1].assign({variable.name: column}))
    return stages
