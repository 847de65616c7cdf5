"""The validated rows from which error rates are estimated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.strata import Strata
from biasreg.biases.study import Study, level_codes
from biasreg.data.sample import Sample
from biasreg.errors import DataError


def cell_names(strata: Strata, levels: Sequence[Any]) -> list[str]:
    """A *cell* is a stratum and a true level: one row of one stratum's matrix."""
    where = [f"{strata.name(k)}, " if strata.by else "" for k in range(len(strata))]
    return [f"{stratum}true value {level}" for stratum in where for level in levels]


def refuse_unvalidated(
    cell: Array, weights: Array | None, cells: list[str], name: str, where: str
) -> None:
    empty = np.flatnonzero(np.bincount(cell, weights, len(cells)) == 0)
    if len(empty):
        raise DataError(
            f"The error rates of {name} cannot be estimated: there are no validated rows with "
            f"{cells[empty[0]]} in {where}. Use fewer by= columns, or give the rates, as numbers "
            "or priors."
        )


def no_better_than_chance(name: str) -> DataError:
    return DataError(
        f"By its validation data the measurement in {name} is no better than chance "
        "(sensitivity + specificity is 1 or less, or the matrix is singular). Check that the "
        "true and the measured column are coded alike."
    )


@dataclass(frozen=True)
class Outside:
    """Another frame's patterns, in the strata that the analysed people have."""

    sample: Sample
    used: Array
    cell: Array
    measured: Array

    @classmethod
    def read(
        cls,
        name: str,
        frame: Any,
        columns: tuple[str, str],
        levels: Sequence[Any],
        strata: Strata,
        study: Study,
    ) -> Outside:
        """`columns` are the true one and the measured one."""
        sample = study.outside(frame, f"the validation data of {name}", [*columns, *strata.by])
        true, measured = (
            level_codes(sample.patterns[c], levels, f"Column {c!r} of {sample.label}")
            for c in columns
        )
        stratum = strata.locate(sample.patterns)
        used = np.flatnonzero(stratum >= 0)
        cell = (stratum * len(levels) + true)[used]
        refuse_unvalidated(
            cell, sample.totals[used], cell_names(strata, levels), name, sample.label
        )
        return cls(sample, used, cell, measured[used])
