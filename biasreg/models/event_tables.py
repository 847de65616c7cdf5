"""Rows that stand for groups: events out of trials, or events in person-time.

Each such row is split in two, one with outcome 1 for its events and one with outcome 0 for its
other people or its time. Every bias then sees the outcome as it does in records.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from biasreg.arrays import Array
from biasreg.data.columns import as_numbers
from biasreg.data.formula.expression import Expression
from biasreg.data.formula.parsing import (
    Factor,
    Formula,
    arguments_of,
    columns_of,
    factor_of,
    split_at,
)
from biasreg.data.rows import Rows, distinct
from biasreg.data.sample import Sample
from biasreg.errors import DataError, SpecificationError, listing
from biasreg.models.base import Observed, OutcomeModel, Request
from biasreg.models.glm import GeneralizedLinear, effect_scale, resolve_family
from biasreg.models.records import Records
from biasreg.models.scales import MEAN_RATIO
from biasreg.solver.glm import EventRates


class Trials(GeneralizedLinear):
    """A binomial response written as cbind(events, others), events + others or events/n."""

    @classmethod
    def read(cls, request: Request) -> OutcomeModel | None:
        sides = split_at(request.text, "~") if isinstance(request.text, str) else []
        if len(sides) != 2 or (written := _events_and_trials(sides[0])) is None:
            return None
        (parts, are_others), family = written, resolve_family(request.family)
        if not isinstance(family, families.Binomial):
            left = sides[0]
            instead = "Name one outcome." if "cbind" in left else f"For arithmetic write I({left})."
            raise SpecificationError(
                f"The response {left} means events and trials, which need a binomial family. "
                f'{instead} For events in person-time use family="poisson", offset(log(time)) and '
                "grouped=True."
            )
        factors = [factor_of(part, request.names) for part in parts]
        outcome = parts[0] if factors[0].column else f"`{parts[0].replace('`', '')}`"
        counted = [*factors[1].columns, *factors[0].columns]
        formula = request.parse(f"{outcome} ~ {sides[1]}", counted)
        table = _table(request, formula, counted)
        events, total = (
            Expression(Factor(f"I({f.code})"), table.people)(table.rows) for f in factors
        )
        events = _whole(events, f"The events {parts[0]}", "Give counts, not proportions.")
        others = _whole(
            total if are_others else total - events,
            f"The people without the event, {parts[1]}"
            + ("," if are_others else f" - {parts[0]},"),
            "Check that no row has more events than trials.",
        )
        sample = table.sample
        count = np.concatenate([events[sample.row_pattern], others[sample.row_pattern]])
        count *= np.tile(sample.row_count, 2)
        if not count.any():
            raise DataError(f"{sample.label} has no people: every count is 0.")
        used = [*formula.regressors, *request.bias_columns]
        return cls(formula, _doubled(table, formula, used, count, np.flatnonzero(count)), family)


def _events_and_trials(response: str) -> tuple[list[str], bool] | None:
    """The two expressions, and whether the second counts the people without the event."""
    ways = [(arguments_of("cbind", response), True), (split_at(response, "+"), True)]
    ways.append((split_at(response, "/"), False))
    return next(((parts, flag) for parts, flag in ways if len(parts) == 2 and all(parts)), None)


class Rates(GeneralizedLinear):
    """Events in person-time, as Poisson counts. A row of time has the time as its weight."""

    counted = "Events"

    def __init__(self, formula: Formula, table: Observed, split: Observed, family: Any) -> None:
        super().__init__(formula, split, family)
        self.people = table.people  # knots and means come from the table's own rows
        self._measured = table.stand_ins.get(str(self.outcome.column))
        if "cluster" not in split.sample.row_labels:
            self.assumptions = ["The events are independent Poisson counts, in fixed person-time."]

    @classmethod
    def read(cls, request: Request) -> OutcomeModel | None:
        if not request.grouped:
            return None
        family, formula = resolve_family(request.family), request.parse(request.text)
        assert formula.response is not None
        if formula.response.column is None:
            raise SpecificationError(
                "With grouped=True the response must be a column of events, not "
                f"{formula.response.name}."
            )
        if type(family) is not families.Poisson or effect_scale(family) is not MEAN_RATIO:
            raise SpecificationError(
                'grouped=True takes the events for Poisson counts, so it needs family="poisson". '
                "For events out of trials write cbind(events, others) ~ ... with a binomial family."
            )
        table, outcome = _table(request, formula), formula.response.column
        sample = table.sample
        if request.impute or "id" in sample.row_labels:
            option = "impute=True" if request.impute else "id="
            raise SpecificationError(
                f"{option} is about single people, and a table of rates has none."
            )
        events = as_numbers(table.rows[outcome], outcome)
        events = _whole(events, f"The events {outcome}", "Give counts, with the time as offset.")
        if not events.any():
            raise DataError(
                f"Column {outcome!r} is 0 in every row, so there is no rate to estimate."
            )
        time = np.ones(len(events)) if table.offset is None else np.exp(table.offset)
        nothing = np.zeros(len(sample.row_count))
        count = np.concatenate([events[sample.row_pattern] * sample.row_count, nothing])
        time = np.concatenate([nothing, time[sample.row_pattern] * sample.row_count])
        used = [*columns_of(formula.terms), *request.bias_columns]
        split = _doubled(replace(table, offset=None), formula, used, count, np.arange(len(count)))
        split = replace(split, sample=replace(split.sample, row_time=time))
        return cls(replace(formula, offsets=()), table, split, family)

    def equations(
        self,
        matrix: Array,
        rows: Rows,
        pattern: Array,
        apart: tuple[Array, ...],
        penalty: str | None,
    ) -> EventRates:
        return EventRates(matrix, self.response(rows), self.sample.totals[pattern], apart)

    def _records(self) -> Records:
        """The table as it was given. The rows of events come first, and then those of time."""
        sample, split = self.sample, super()._records()
        assert sample.row_time is not None
        time = (
            sample.row_time if sample.row_weight is None else sample.row_time[sample.row_weight > 0]
        )
        half = len(time) // 2
        fields: dict[str, Any] = {
            name: value[:half] for name, value in vars(split).items() if np.ndim(value)
        }
        fields |= {
            "response": split.counts[:half],
            "offset": np.log(time[half:]),
            "counts": np.ones(half),
        }
        return replace(split, **fields)

    def conventional_covariance(self, matrix: Array, start: Array) -> Array:
        return np.asarray(self._records().fit(matrix, self.family, start).cov_params())

    def mean_is_risk(self, rows: Rows) -> bool:
        return False

    def in_population(self, rows: Rows) -> Array | None:
        return 1 - self.response(rows)

    def copies_for_user(self, copies: pd.DataFrame, signed: bool) -> pd.DataFrame:
        """Each copy's events and time in one row again.

        Signed time has no logarithm, so then the outcome is the rate and the weight is the time.
        """
        outcome, weight = self.outcome.name, copies["_weight"]
        keys = [name for name in copies.columns if name not in (outcome, self._measured, "_weight")]
        is_event = copies[outcome] == 1
        both = pd.DataFrame({"events": weight * is_event, "time": weight * ~is_event})
        both = both.groupby([copies[key] for key in keys], observed=True, sort=False).sum()
        rows = both.index.to_frame(index=False).sort_values("_row", kind="stable")
        events, time = both.to_numpy()[rows.index].T
        with np.errstate(divide="ignore", invalid="ignore"):
            rows[outcome], rows["_weight"] = (events / time, time) if signed else (events, 1.0)
            rows["_offset"] += 0.0 if signed else np.log(time)
        columns = [name for name in copies.columns if name in rows]
        return rows.loc[time != 0, columns].reset_index(drop=True)


def _table(request: Request, formula: Formula, counted: Sequence[str] | None = None) -> Observed:
    table = request.observe(formula, counted)
    if table.sample.validated:
        raise SpecificationError(
            "A row of a table stands for many people, so it cannot hold one validated value of "
            f"{listing(table.sample.validated)}. Use one row per person, or for a bias that "
            "takes it, give the validated people as validation=."
        )
    return table


def _whole(values: Any, what: str, fix: str) -> Array:
    values = np.asarray(getattr(values, "values", values), float)
    # Counts worked out from proportions are whole only to rounding.
    rounded = np.rint(values)
    wrong = (rounded < 0) | (np.abs(values - rounded) > 1e-6)
    if wrong.any():
        raise DataError(
            f"{what} must be whole numbers, 0 or more, but one is {values[wrong][0]:g}. {fix}"
        )
    return rounded


def _doubled(
    table: Observed, formula: Formula, used: Collection[str], count: Array, kept: Array
) -> Observed:
    """Each row with outcome 1 and then with outcome 0, of which the `kept` ones stay.

    Of the other columns only those in `used` stay, so that rows with other counts can merge.
    """
    assert formula.response is not None
    sample, outcome = table.sample, str(formula.response.column)
    outcome = table.stand_ins.get(outcome) or outcome
    half, source = np.divmod(kept, len(sample.row_count))
    origin = sample.row_pattern[source]
    rows = sample.patterns.select(n for n in sample.patterns.columns if n in used and n != outcome)
    rows = rows.take(origin).assign({outcome: 1.0 - half})
    weight = None if sample.row_weight is None else sample.row_weight[source]
    offset = None if table.offset is None else table.offset[origin]
    # With one weight to a pattern, as imputation needs.
    keys = [*rows.columns.values(), *(key for key in (offset, weight) if key is not None)]
    pattern, example = distinct(keys, rows.n)
    split: Sample = replace(
        sample,
        patterns=rows.take(example),
        row_position=sample.row_position[source],
        row_pattern=pattern,
        row_count=count[kept],
        row_weight=weight,
        row_labels={k: v[source].remove_unused_categories() for k, v in sample.row_labels.items()},
    )
    return replace(
        table, sample=split, everyone=None, offset=None if offset is None else offset[example]
    )
