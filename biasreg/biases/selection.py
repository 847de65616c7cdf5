"""Selection with known probabilities."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from biasreg.arrays import Array
from biasreg.biases.base import Bias, Needs
from biasreg.biases.cells import Cells, TableStep, TableStudy, cell_values
from biasreg.biases.flow import Flow, Step
from biasreg.biases.strata import Strata, by_columns, frozen_by, stated
from biasreg.biases.study import Study
from biasreg.data.columns import as_numbers
from biasreg.distributions.parameters import POSITIVE_PROBABILITY
from biasreg.errors import DataError, SpecificationError, in_words
from biasreg.solver.batch import Batch


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Bias):
    """People entered the data with known, unequal probabilities.

    Each row is weighted by the inverse of its probability.

    Parameters
    ----------
    probability : float, prior, dict, Series or str
        The probability of being selected in each stratum of `by`, or the name of a column that
        holds each row's. Only their ratios matter.
    by : str or list of str, optional
        The columns that selection depends on. Keys are tuples if there are several. A name means
        the variable's true value if it has been corrected earlier in the list.
    name : str, default "selection"
        Its name in results.

    Examples
    --------
    >>> import biasreg as br
    >>> selection = br.Selection(
    ...     {(1, 1): 0.90, (1, 0): 0.95, (0, 1): 0.08, (0, 0): 0.10}, by=["Y", "X"]
    ... )
    >>> fit = br.adjust("Y ~ X + C", br.datasets.smoking(), [selection], counts="n", nboot=0)
    >>> round(float(fit.params["X"]), 2)
    1.93
    """

    probability: Any
    _: KW_ONLY
    by: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        by, name = by_columns(self.by), f"{self._label}.probability"
        if not isinstance(self.probability, str):
            self._keep(probability=stated(self.probability, by, name, POSITIVE_PROBABILITY))
        elif by:
            raise SpecificationError(f"{name} is a column with each row's value, so drop by=.")
        self._keep(by=frozen_by(self.by))

    @property
    def _default_name(self) -> str:
        return "selection"

    def _needs(self, names: Collection[str]) -> Needs:
        in_column = isinstance(self.probability, str)
        return Needs(by=(self.probability,) if in_column else by_columns(self.by))

    def _assumption(self, name: str) -> str:
        given = in_words(self._needs(()).by) or "nothing"
        return f"{name}: being selected depends on {given} alone, with the given probabilities."

    def _bind(self, name: str, study: Study) -> Step:
        study.notes.assumptions.append(self._assumption(name))
        study.in_source_population = True
        if isinstance(self.probability, str):
            return _FromColumn(self._column(name, study)[None])
        strata = Strata.of(study.rows, by_columns(self.by))
        names = strata.register(
            study.parameters, f"{name}.probability", self.probability, POSITIVE_PROBABILITY
        )
        return _ByStratum(strata, names)

    def _column(self, name: str, study: Study) -> Array:
        values = as_numbers(study.rows[self.probability], self.probability)
        outside = ~POSITIVE_PROBABILITY.holds(values)
        if outside.any():
            raise DataError(
                f"{name}.probability: column {self.probability!r} must hold "
                f"{POSITIVE_PROBABILITY.words}, but has {values[outside][0]:g}. If it holds "
                "percentages or weights, convert them."
            )
        return values

    def _on_table(self, name: str, study: TableStudy) -> TableStep:
        if isinstance(self.probability, str):
            return super()._on_table(name, study)
        study.notes.assumptions.append(self._assumption(name))
        strata = study.strata(name, by_columns(self.by))
        return _OnCells(
            study.register(strata, f"{name}.probability", self.probability, POSITIVE_PROBABILITY)
        )


@dataclass(frozen=True)
class _FromColumn(Step):
    probability: Array

    def apply(self, flow: Flow, batch: Batch) -> Flow:
        return flow.selected_with(self.probability)


@dataclass(frozen=True)
class _ByStratum(Step):
    strata: Strata
    names: list[str]

    def apply(self, flow: Flow, batch: Batch) -> Flow:
        return flow.selected_with(self.strata.by_row(batch.values, self.names))


@dataclass(frozen=True)
class _OnCells(TableStep):
    names: list[str]

    def apply(self, cells: Cells, batch: Batch) -> Cells:
        return replace(cells, counts=cells.counts / cell_values(batch.values, self.names))
