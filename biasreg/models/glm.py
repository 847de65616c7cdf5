"""Generalised linear models, with any family and link of statsmodels.

The mean is μ = g⁻¹(x'β + offset), and the coefficients solve the weighted score equations of
`solver.glm` on the copies. The dispersion does not enter those equations, and is not estimated.

References
----------
McCullagh P, Nelder JA (1989). Generalized Linear Models, 2nd edition. Chapman and Hall.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from biasreg.arrays import Array
from biasreg.data.columns import as_binary, as_levels, as_numbers, is_binary
from biasreg.data.formula.categories import Categories
from biasreg.data.formula.expression import Expression
from biasreg.data.formula.parsing import Factor, Formula, Term, columns_of, cross, merge_terms
from biasreg.data.rows import Rows
from biasreg.data.spelling import FEW_LEVELS
from biasreg.errors import DataError, SpecificationError, suggestion, warn
from biasreg.models.base import OFFSET, Observed, OutcomeModel, Request
from biasreg.models.records import Records
from biasreg.models.scales import DIFFERENCE, MEAN_RATIO, ODDS, EffectScale
from biasreg.solver.batch import Stage
from biasreg.solver.equations import Inputs
from biasreg.solver.firth import logistic_model
from biasreg.solver.glm import GLM, Logistic
from biasreg.solver.least_squares import LeastSquares
from biasreg.solver.linear_predictor import DesignLikelihood

_AT_LIMIT = 1e-7
_FEW_ROWS, _MANY_EVENTS = 30, 5  # of a table of events
_MOST_CODES = 5  # of a yes/no answer, with those for refused and unknown
_BY_NAME = {
    "binomial": families.Binomial,
    "logistic": families.Binomial,
    "log_binomial": lambda: families.Binomial(families.links.Log()),
    "poisson": families.Poisson,
    "gaussian": families.Gaussian,
    "linear": families.Gaussian,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    "negative_binomial": lambda: families.NegativeBinomial(alpha=1.0),
}


def resolve_family(family: Any) -> Any:
    if isinstance(family, str):
        name = family.lower().replace("-", "_").replace(".", "_").replace(" ", "_")
        if name not in _BY_NAME:
            raise SpecificationError(f"There is no family {family!r}. {suggestion(name, _BY_NAME)}")
        family = _BY_NAME[name]()
    elif isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise SpecificationError(
            f'family must be a name such as "binomial", or a statsmodels family, not {family!r}.'
        )
    family = copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1  # a statsmodels fit to successes and failures leaves its totals here
    return family


def effect_scale(family: Any) -> EffectScale | None:
    """For the links whose coefficients are log odds ratios, log ratios or differences."""
    link, links = family.link, families.links
    if type(link) is links.Logit:
        return ODDS
    if isinstance(link, links.Log):
        return MEAN_RATIO
    return DIFFERENCE if isinstance(link, links.Power) and link.power == 1 else None


def _ratio_name(family: Any) -> str | None:
    if (scale := effect_scale(family)) is not MEAN_RATIO:
        return "Odds ratios" if scale is ODDS else None
    if isinstance(family, families.Binomial):
        return "Risk ratios"
    counts = isinstance(family, families.Poisson | families.NegativeBinomial)
    return "Rate ratios" if counts else "Ratios of means"


class GeneralizedLinear(OutcomeModel):
    def __init__(self, formula: Formula, observed: Observed, family: Any) -> None:
        super().__init__(formula, observed)
        self.family, self.ratio = family, _ratio_name(family)
        self.description = f"{type(family).__name__}, {type(family.link).__name__.lower()} link"
        logistic = type(family) is families.Binomial and effect_scale(family) is ODDS
        scale = effect_scale(family)
        self.is_linear = type(family) is families.Gaussian and scale is DIFFERENCE
        poisson = type(family) is families.Poisson and scale is MEAN_RATIO
        self.is_canonical = logistic or poisson or self.is_linear
        self.is_log_linear = scale is MEAN_RATIO
        self.calibration_is_exact = scale in (DIFFERENCE, MEAN_RATIO)
        self.takes_penalty = self.has_likelihood = logistic

    @classmethod
    def read(cls, request: Request) -> OutcomeModel | None:
        family, formula = resolve_family(request.family), request.parse(request.text)
        model = cls(formula, request.observe(formula), family)
        if request.grouped is None:
            model._warn_if_table()
        model._warn_if_matched()
        return model

    @cached_property
    def _response(self) -> Expression:
        return Expression(self.outcome, self.people)

    def response(self, rows: Rows) -> Array:
        return response_values(self._response, rows, self.family)

    def _warn_if_table(self) -> None:
        """Counts look like a table if they fill a grid once, or are a few rows of many events."""
        rows, sample, outcome = self.sample.patterns, self.sample, self.outcome.column
        counts = isinstance(self.family, families.Poisson | families.NegativeBinomial)
        rows_are_units = sample.nobs == len(sample.row_count) and "cluster" not in sample.row_labels
        if not (counts and rows_are_units and outcome in rows):
            return
        events = rows[str(outcome)]
        columns = [name for name in columns_of(self.formula.terms) if name in rows]
        if not isinstance(events, np.ndarray) or events.max() <= 1 or not columns:
            return
        levels, size = [rows.strata_codes([name]).max() + 1.0 for name in columns], sample.nobs
        once = rows.strata_codes(columns).max() + 1 == size
        grid = once and np.prod(levels) <= 2 * size and max(levels) <= max(size / 2, FEW_LEVELS)
        if grid or (
            size <= _FEW_ROWS and events.mean() >= _MANY_EVENTS and self.offset is not None
        ):
            warn(
                f"The data look like a table of events, but each of its {size:,} rows was taken "
                f"for one person with {outcome!r} events. That can make the interval far too "
                "narrow, and a correction wrong. For a table pass grouped=True, with "
                'family="poisson"; if the rows are people, pass grouped=False.'
            )

    def _warn_if_matched(self) -> None:
        """`strata=` only shapes the resamples, and is easily taken for the formula's `strata()`."""
        sample, outcome = self.sample, str(self.outcome.column)
        strata = sample.row_labels.get("strata")
        if strata is None or not self.has_likelihood or outcome not in sample.patterns:
            return
        if isinstance(cases := sample.patterns[outcome], np.ndarray):
            found = np.bincount(strata.codes, (cases[sample.row_pattern] == 1) * sample.row_count)
            if len(found) > FEW_LEVELS and np.mean(found == 1) > 0.9:
                warn(
                    "Nearly every level of strata= has one case, as matched sets do, but strata= "
                    "does not condition on them. For a conditional logistic regression put the "
                    "sets in the formula instead, as in case ~ x + strata(set)."
                )

    def effect_scale(self, bias: str) -> EffectScale:
        if (scale := effect_scale(self.family)) is None:
            raise SpecificationError(
                f"{bias} needs the logit, log or identity link, not "
                f"{type(self.family.link).__name__}. Name the confounder in the formula and give "
                "it a PredictiveModel instead."
            )
        return scale

    @property
    def binary_columns(self) -> tuple[str | None, ...]:
        return (self.outcome.column,) if isinstance(self.family, families.Binomial) else ()

    def prevalence_terms(
        self, lead: Sequence[Term], others: Sequence[Term], with_outcome: bool
    ) -> tuple[Term, ...]:
        terms, follow_up = cross(lead, others), self.fixed_terms
        if follow_up and effect_scale(self.family) is MEAN_RATIO:
            # The log odds of exposure, given a count, fall linearly with the expected count.
            time = (Factor.of(OFFSET, "exp({})"),)
            terms, follow_up = merge_terms(terms, cross([time], others)), [*follow_up, time]
        if follow_up:
            terms = merge_terms(terms, cross(lead, follow_up))
        if with_outcome and self._rank is not None:
            terms = merge_terms(terms, [(Factor.of(self._rank_name),)])
        return terms

    @property
    def _rank_name(self) -> str:
        return f"(rank of {self.outcome.name})"

    @cached_property
    def _rank(self) -> Array | None:
        """That of a continuous outcome, by pattern.

        The log odds of exposure are linear in the outcome only if its errors are normal. Skewed
        ones can bias a slope by 80%. The outcome's rank lets the log odds bend.
        """
        values = self._response(self.patterns)
        if isinstance(values, Categories) or values.ndim > 1 or is_binary(values):
            return None
        distinct, place = np.unique(values, return_inverse=True)
        if len(distinct) <= FEW_LEVELS:
            return None
        people = np.bincount(place, self.sample.people)
        return np.asarray(((np.cumsum(people) - people / 2) / people.sum())[place])

    def derived(self, names: Collection[str]) -> dict[str, Array]:
        ranked = self._rank_name in names and self._rank is not None
        return super().derived(names) | (
            {self._rank_name: np.asarray(self._rank)} if ranked else {}
        )

    def equations(
        self,
        matrix: Array,
        rows: Rows,
        pattern: Array,
        apart: tuple[Array, ...],
        penalty: str | None,
    ) -> DesignLikelihood:
        response, typical = self.response(rows), self.sample.totals[pattern]
        if self.takes_penalty and penalty:
            return logistic_model(penalty, matrix, response, typical, apart)
        if self.takes_penalty:
            return Logistic(matrix, response, typical, apart, overwrite=True)
        if self.is_linear:
            return LeastSquares(matrix, response, typical, apart, overwrite=True)
        return GLM(matrix, response, typical, apart, family=self.family, overwrite=True)

    def _records(self) -> Records:
        response = self.response(self.patterns)
        return Records.of(self.sample, response, self.offset, self.outcome.name)

    def conventional_fit(self, matrix: Array, names: Sequence[str], start: Array | None) -> Any:
        return self._records().fit(matrix, self.family, start, names)

    def conventional_covariance(self, matrix: Array, start: Array) -> Array:
        if self.sample.row_weight is not None or "cluster" in self.sample.row_labels:
            records = self._records()
        else:  # the patterns hold all that matters
            response, people = self.response(self.patterns), self.sample.people
            records = Records(np.arange(len(people)), response, self.offset, people)
        return np.asarray(records.fit(matrix, self.family, start).cov_params())

    def at_limits(self, eta: Array, rows: Rows) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            mean = self.mean(eta)
        ends = {"no events": np.abs(mean) < _AT_LIMIT * min(np.abs(mean).max(), 1.0)}
        if isinstance(self.family, families.Binomial):
            ends["nothing but events"] = mean > 1 - _AT_LIMIT
        return ends

    def review(self, stage: Stage, coef: Array, inputs: Inputs, totals: Array) -> list[str]:
        equations, coef = stage.model.unloaded(coef, inputs)
        if isinstance(equations, GLM) and equations.on_edge(coef, inputs).any():
            warn(
                "Some fitted means lie on the edge of their range, as a risk of 1 does. There the "
                "sandwich and the jackknife are unreliable. Use the bootstrap, or another link."
            )
        return []

    def mean(self, eta: Array) -> Array:
        return np.asarray(self.family.link.inverse(eta))

    def mean_is_risk(self, rows: Rows) -> bool:
        is_binomial = isinstance(self.family, families.Binomial)
        return is_binomial or (self.offset is None and is_binary(self.response(rows)))


def response_values(response: Expression, rows: Rows, family: Any) -> Array:
    """The outcome as numbers, of which 1 is always the event."""
    name, binomial = response.factor.name, isinstance(family, families.Binomial)
    column = response.factor.column
    values = response(rows) if column is None else rows[column]
    if isinstance(values, Categories):
        inner = values.values
        values = inner * 1.0 if inner.dtype.kind in "bf" else pd.Categorical(inner)
    if values.ndim != 1:
        raise SpecificationError(f"The response {name} must give one number per row.")
    two_levels = isinstance(values, pd.Categorical) and len(as_levels(values).categories) <= 2
    if binomial and isinstance(values, np.ndarray) and not is_binary(values):
        _refuse_proportion(values, name)
    if binomial or two_levels:
        return as_binary(
            values, name, "the outcome" + (" of a binomial family" if binomial else "")
        )
    values = as_numbers(values, name)
    positive = isinstance(family, families.Gamma | families.InverseGaussian)
    if (
        not isinstance(family, families.Gaussian)
        and (values <= 0 if positive else values < 0).any()
    ):
        raise DataError(
            f"The outcome {name} has the value {values.min():g}, but the {type(family).__name__} "
            f"family needs values {'above 0' if positive else 'of 0 or more'}. Correct it, or "
            "choose another family."
        )
    if not positive and (values.min(), values.max()) == (1, 2) and is_binary(values - 1):
        warn(
            f"The outcome {name} is coded 1 and 2, which were taken as numbers. If it is an event, "
            "recode it to 1 and 0."
        )
    return np.asarray(values)


def _refuse_proportion(values: Array, name: str) -> None:
    proportions = ((values >= 0) & (values <= 1)).all()
    if proportions or (values.min() >= 0 and len(np.unique(values)) > _MOST_CODES):
        kind = "proportions" if proportions else "more than 0 and 1"
        raise DataError(
            f"The outcome {name} holds {kind}, but must be binary. If a row is a group of people, "
            "write its events and trials as cbind(events, others), events + others or events/n, "
            "and leave weights= to sampling weights. For a measurement choose another family."
        )
