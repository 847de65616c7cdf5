"""The data as one bias finds them, at its place in the list."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.core.statement import Needs, Notes
from biasreg.biases.core.validation_model import ValidationModel
from biasreg.data.columns import Column, is_missing
from biasreg.data.copies import UNKNOWN, Expansion, level_codes, warn_of_known_truth
from biasreg.data.formula.design import Design
from biasreg.data.formula.expression import People
from biasreg.data.formula.parsing import Formula, Term, columns_of, unique
from biasreg.data.frames import Frame
from biasreg.data.rows import Rows
from biasreg.data.sample import Sample, SamplingDesign, collapse, read_columns
from biasreg.distributions.parameters import Parameters
from biasreg.errors import listing, warn
from biasreg.models.base import OutcomeModel, with_stand_ins

_USE_RATES = "Add it, or state sensitivity and specificity with Misclassification."


@dataclass(frozen=True)
class Copies:
    """The copies after some of the steps. A truth that is still to come holds its stand-in."""

    rows: Rows
    pattern: Array  # from which each comes
    expansions: tuple[Expansion, ...] = ()  # that made them
    augmented: bool = False  # whether validated rows have a copy for every level
    # If only validated rows are left: the population that they stand for, for terms that learn.
    people: People | None = None


@dataclass
class Register:
    """What the biases add to an analysis as they are bound. They only ever add."""

    samples: list[list[Sample]]  # the frames that were read; those that share people together
    parameters: Parameters = field(default_factory=Parameters)
    notes: Notes = field(default_factory=Notes)
    validation_models: dict[bytes, ValidationModel] = field(default_factory=dict)  # by their rows


@dataclass(frozen=True)
class BiasContext:
    model: OutcomeModel
    sampling: SamplingDesign
    frame: Frame
    needs: Mapping[str, Needs]  # of all the biases, in order
    register: Register
    copies: Copies
    position: int = 0  # of the bias that is being bound
    penalty: str | None = None
    impute: bool = False
    seed: int = 0  # for a bias that needs chance before any replicate
    # Whether validated rows enter by plain augmented weighting, as in the check of the models.
    checking: bool = False

    @classmethod
    def first(
        cls, model: OutcomeModel, sampling: SamplingDesign, frame: Frame, needs: Mapping[str, Needs]
    ) -> BiasContext:
        copies = Copies(model.patterns, np.arange(model.patterns.n))
        return cls(model, sampling, frame, needs, Register([[model.sample]]), copies)

    def at(self, position: int, copies: Copies) -> BiasContext:
        return replace(self, position=position, copies=copies)

    def for_checking(self) -> BiasContext:
        """A context to which the same biases can be bound again, to check their models."""
        register = Register([[self.sample]], validation_models=self.register.validation_models)
        return replace(self, register=register, checking=True)

    @property
    def formula(self) -> Formula:
        return self.model.formula

    @property
    def sample(self) -> Sample:
        return self.model.sample

    @property
    def rows(self) -> Rows:
        return self.copies.rows

    @property
    def parameters(self) -> Parameters:
        return self.register.parameters

    @property
    def notes(self) -> Notes:
        return self.register.notes

    @property
    def names(self) -> list[str]:
        """The data's columns, and the variables that any bias creates."""
        return [*self.frame.names, *self.stand_ins(0)]

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return self.model.outcome.columns

    @property
    def typical_weights(self) -> Array:
        return self.sample.totals[self.copies.pattern]

    @property
    def in_source_population(self) -> bool:
        """Whether an earlier step has undone a selection."""
        return any(need.selects for need in list(self.needs.values())[: self.position])

    def relevant_after(self, position: int | None = None) -> list[Needs]:
        """The other biases whose columns matter after this one: later ones, and all confounders."""
        own = self.position if position is None else position
        listed = enumerate(self.needs.values())
        return [need for k, need in listed if k > own or (k < own and need.in_analysis)]

    def stand_ins(self, start: int) -> dict[str, str | None]:
        """The truths that the steps from `start` on create, each with its measured version."""
        return stand_ins(list(self.needs.values())[start:])

    def validated(self, position: int) -> Array:
        """Which patterns know the truth that the bias at this position creates."""
        need = list(self.needs.values())[position]
        column = self.sample.validated.get(str(need.truth)) if need.creates else None
        return np.zeros(self.sample.patterns.n, bool) if column is None else ~is_missing(column)

    def validated_steps(self, start: int = 0) -> list[int]:
        """The positions, from `start` on, of the biases whose truth some rows know."""
        return [k for k in range(start, len(self.needs)) if self.validated(k).any()]

    def known(self, variable: str) -> Column | None:
        """Each copy's validated value of the truth that this step creates, if any has one."""
        column = self.sample.validated.get(variable)
        if column is None or variable not in self.stand_ins(self.position):
            return None
        return None if is_missing(column).all() else column[self.copies.pattern]

    def known_codes(self, variable: str, levels: Sequence[Any]) -> Array:
        if (column := self.known(variable)) is None:
            return np.broadcast_to(np.intp(UNKNOWN), self.rows.n)
        return level_codes(column, levels, f"Column {variable!r}")

    def rows_for(self, terms: Sequence[Term]) -> Rows:
        """The copies in the columns of these terms, some of which the outcome's model computes."""
        used, pattern = columns_of(terms), self.copies.pattern
        derived = {name: column[pattern] for name, column in self.model.derived(used).items()}
        return self.rows.assign(derived).select(used)

    def design(self, terms: Sequence[Term], label: str, outside: Sample | None = None) -> Design:
        """A model's design, which with `outside` serves that sample's rows too."""
        used, rows, people = columns_of(terms), self.rows_for(terms), self.copies.people
        if people is None:
            people = self.model.people
            people = replace(people, patterns=people.patterns.assign(self.model.derived(used)))
        if outside is not None:
            rows = rows.stack(outside.patterns)
            learnable = people.patterns.select(name for name in used if name in people.patterns)
            people = replace(
                people,
                patterns=learnable.stack(outside.patterns),
                counts=np.concatenate([people.counts, outside.people]),
            )
        return Design(terms, rows, people, label)

    def outside(
        self, data: Any, label: str, columns: Sequence[str], link: str | None = None
    ) -> Sample:
        """Read another frame. Unless linked by a column, it is resampled on its own."""
        frame, groups = Frame(data, label), self.register.samples
        read = read_columns(frame, dict.fromkeys(columns, "The bias"), self.rows)
        sample = collapse(frame, read, self.sampling.within(frame, link))
        sample.start = max(other.span.stop for group in groups for other in group)
        if link is None:
            groups.append([sample])
        else:
            groups[0].append(sample)
        return sample

    def expanded(
        self, variable: str, levels: Sequence[Any], like: Any = None, every_level: bool = False
    ) -> Copies:
        """The copies once they are copied again, over this truth's levels."""
        known = self.known_codes(variable, levels)
        if (known != UNKNOWN).all():
            warn_of_known_truth(variable)
        expansion, before = Expansion.of(known, len(levels), variable, every_level), self.copies
        rows = expansion.rows(self.rows, variable, levels, like)
        uncopied = not before.expansions and self.rows.n == self.sample.patterns.n
        return replace(
            before,
            rows=with_stand_ins(rows, self.stand_ins(self.position + 1)),
            pattern=expansion.parent if uncopied else before.pattern[expansion.parent],
            expansions=(*before.expansions, expansion),
        )

    def involves_outcome(self, columns: Sequence[str]) -> bool:
        outcome = set(self.outcome_columns)
        versions = {need.measured for need in self.needs.values() if need.truth in outcome}
        return not (outcome | versions).isdisjoint(columns)

    def warn_of_omissions(
        self, variable: str, used: Sequence[str], matrix: Array, what: str, fix: str = _USE_RATES
    ) -> None:
        """Predictive values are right only given everything that the rest depends on.

        `matrix` is the design of their model, on the copies.
        """
        later = self.stand_ins(self.position)
        wanted = [*self.model.conditioning_columns]
        wanted += [column for need in self.relevant_after() for column in need.columns]
        omitted = []
        for name in unique(wanted):
            column: str | None = name
            while column in later:
                column = later[str(column)]
            if name != variable and column not in (None, variable, *used):
                omitted.append(column)
        lacking = [listing(unique(omitted))] if omitted else []
        lacking += filter(None, [self.model.omitted_from(matrix, self.copies.pattern)])
        if lacking:
            warn(
                f"{what} for {variable!r} leaves out {' and '.join(lacking)}, which the "
                "analysis uses. That treats the truth as unrelated to it, given the rest, and can "
                f"be worse than no correction. {fix}"
            )


def stand_ins(needs: Sequence[Needs]) -> dict[str, str | None]:
    created = {n.truth: n.measured for n in needs if n.truth is not None and n.creates}
    created |= {n.calibrates: n.measured for n in needs if n.calibrates not in (None, n.measured)}  # type: ignore[misc]
    return created | {truth: each for need in needs for truth, each in need.by_design.items()}
