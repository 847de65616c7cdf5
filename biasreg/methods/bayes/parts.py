"""The parts of the model. Each gives its factor of the likelihood for any set of copies.

A bias sees the copies as they are at its place in the list, `before` and `after` its correction.
That is how a name comes to mean the measured or the true value.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.coefficients import bias_formula, register_coefficients
from biasreg.biases.confounder import ConfounderStep
from biasreg.biases.misclassification.bias import Misclassification
from biasreg.biases.misclassification.rates import GivenMatrices, GivenRates
from biasreg.biases.misclassification.validation import Outside, no_better_than_chance
from biasreg.biases.selection import Selection
from biasreg.biases.selection_model import SelectionModel, refuse_unselected
from biasreg.biases.strata import Strata, by_columns
from biasreg.biases.study import OFFSET, Study, known_column
from biasreg.data.design import Design
from biasreg.data.expansion import UNKNOWN
from biasreg.data.rows import Rows
from biasreg.distributions.families import beta, dirichlet
from biasreg.distributions.parameters import POSITIVE_PROBABILITY
from biasreg.methods.bayes.copies import Variable
from biasreg.methods.bayes.likelihood import Confounding, Logistic, Multinomial, Rate

Places = Mapping[str, int]  # each parameter's position among the values


def positions(places: Places, names: list[str]) -> Array:
    return np.array([places[name] for name in names])


def _columns_first(matrix: Array) -> Array:
    return np.ascontiguousarray(matrix.T)


@dataclass(frozen=True)
class Regression:
    """The model of a true variable: the outcome, or a misclassified regressor."""

    variable: Variable
    design: Design
    columns: Array  # those of the design that are in use
    names: list[list[str]]  # the coefficients, for each level but the first
    is_outcome: bool = False
    confounders: list[ConfounderStep] = field(default_factory=list)

    def matrix(self, rows: Rows) -> Array:
        return self.design.matrix(rows)[:, self.columns]

    def factor(self, rows: Rows, places: Places) -> Logistic | Multinomial:
        design, level = (
            _columns_first(self.matrix(rows)),
            self.variable.codes(rows[self.variable.name]),
        )
        coef = np.array([positions(places, names) for names in self.names])
        if len(coef) > 1:
            return Multinomial(design, coef, 1.0 * (level == np.arange(1, len(coef) + 1)[:, None]))
        confounders = tuple(
            Confounding(
                positions(places, step.prevalence),
                positions(places, step.effect),
                step.strata.require(rows, step.name),
            )
            for step in self.confounders
        )
        offset = rows.get(OFFSET) if self.is_outcome else None
        return Logistic(design, coef[0], 2.0 * level - 1, offset, confounders)


@dataclass(frozen=True)
class Measurement:
    """P(measured | true)."""

    name: str
    variable: Variable
    column: str
    strata: Strata
    rates: GivenRates | GivenMatrices
    outside: Array | None  # (strata, true, measured) counts in outside validation data

    @classmethod
    def bind(
        cls, name: str, bias: Misclassification, variable: Variable, rows: Rows, study: Study
    ) -> Measurement:
        strata, levels = Strata.of(rows, by_columns(bias.by)), variable.levels
        outside, origin = None, "given"
        if bias.sensitivity is not None or bias.matrix is not None:
            rates = bias._given_rates(name, strata, levels, study)
        else:
            rates = _unknown_rates(name, strata, variable, study)
            origin = "estimated from the validated rows, starting from vague priors"
            if bias.validation is not None:
                outside = _outside_counts(name, bias, variable, strata, study)
                origin = (
                    f"estimated from {outside.sum():,.0f} people in outside validation data, "
                    "starting from vague priors"
                )
        study.notes.assumptions.append(bias._assumption(name, origin))
        return cls(name, variable, bias._column, strata, rates, outside)

    def matrices(self, places: Places) -> Array:
        """The (strata, true, measured) positions of the rates, as `Rate` reads them."""
        if isinstance(self.rates, GivenMatrices):
            return positions(places, self.rates.names).reshape(-1, *[self.rates.n_levels] * 2)
        one, zero = (positions(places, n) for n in (self.rates.sensitivity, self.rates.specificity))
        return np.column_stack([zero, zero + len(places), one + len(places), one]).reshape(-1, 2, 2)

    def factor(self, before: Rows, after: Rows, places: Places) -> Rate:
        stratum, codes = self.strata.require(before, self.name), self.variable.codes
        true, measured = codes(after[self.variable.name]), codes(before[self.column])
        return Rate(self.matrices(places)[stratum, true, measured])

    def known(self, rows: Rows) -> Array:
        """Each row's validated level, or UNKNOWN."""
        column = known_column(self.variable.name)
        if self.column == self.variable.name or column not in rows:
            return np.full(rows.n, UNKNOWN)
        return self.variable.codes(rows[column])


def _unknown_rates(
    name: str, strata: Strata, variable: Variable, study: Study
) -> GivenRates | GivenMatrices:
    """Flat priors in each stratum; with more levels, as after one correct measurement each."""
    levels = variable.levels

    def each(value: object) -> object:
        return dict.fromkeys(strata.values, value) if strata.by else value

    if len(levels) == 2:
        flat = each(beta(1, 1))
        return GivenRates.register(study.parameters, strata, name, flat, flat)
    matrix = {true: dirichlet([1 + (seen == true) for seen in levels]) for true in levels}
    return GivenMatrices.register(study.parameters, strata, name, each(matrix), levels)


def _outside_counts(
    name: str, bias: Misclassification, variable: Variable, strata: Strata, study: Study
) -> Array:
    columns, size = (bias.variable, bias._column), len(variable.levels)
    outside = Outside.read(name, bias.validation, columns, variable.levels, strata, study)
    place, people = outside.cell * size + outside.measured, outside.sample.people[outside.used]
    counts = np.bincount(place, people, len(strata) * size**2).reshape(-1, size, size)
    rates = counts / counts.sum(axis=2, keepdims=True)
    if size == 2 and (np.trace(rates, axis1=1, axis2=2) <= 1).any():
        raise no_better_than_chance(name)
    return counts


@dataclass(frozen=True)
class SelectionByStratum:
    name: str
    strata: Strata
    names: list[str]

    @classmethod
    def bind(cls, name: str, bias: Selection, rows: Rows, study: Study) -> SelectionByStratum:
        study.notes.assumptions.append(bias._assumption(name))
        strata = Strata.of(rows, by_columns(bias.by))
        given = f"{name}.probability", bias.probability, POSITIVE_PROBABILITY
        return cls(name, strata, strata.register(study.parameters, *given))

    def factor(self, before: Rows, after: Rows, places: Places) -> Rate:
        return Rate(positions(places, self.names)[self.strata.require(before, self.name)])


@dataclass(frozen=True)
class SelectionByModel:
    design: Design
    names: list[str]

    @classmethod
    def bind(cls, name: str, bias: SelectionModel, rows: Rows, study: Study) -> SelectionByModel:
        formula = bias_formula(bias.formula, study.names)
        refuse_unselected(study, formula.columns[0])
        study.notes.assumptions.append(
            f"{name}: being selected follows {bias.formula}, with given coefficients."
        )
        design = Design(formula.terms, rows, study.people, f"the model of {name}")
        return cls(
            design, register_coefficients(study.parameters, design, bias.coef, f"{name}.coef")
        )

    def factor(self, before: Rows, after: Rows, places: Places) -> Logistic:
        design = _columns_first(self.design.matrix(before))
        return Logistic(design, positions(places, self.names), np.ones(1))
