"""Conditional logistic regression: logit P(case) = α + x'β + offset, with an α for each set.

The likelihood is conditional on each set's number of cases, which removes α. With one case it is
Cox's partial likelihood for a risk set. With several, a correction sums the scores of each case
against all of the set's controls, which is unbiased but is not the exact likelihood (Liang 1987).

References
----------
Breslow NE, Day NE (1980). Statistical Methods in Cancer Research, volume 1, chapter 7. IARC.

Liang KY (1987). Extended Mantel-Haenszel estimating procedure for multivariate logistic regression
models. Biometrics 43, 289-299.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from biasreg.arrays import Array
from biasreg.data.formula.design import Design
from biasreg.data.formula.expression import Expression
from biasreg.data.formula.parsing import Factor, Formula, Term, columns_of, merge_terms, split_at
from biasreg.data.rows import Rows, distinct
from biasreg.errors import DataError, SpecificationError, in_words, listing, warn
from biasreg.models.base import Observed, OutcomeModel, Request
from biasreg.models.follow_up import split_strata, stratum_codes
from biasreg.models.glm import effect_scale, resolve_family, response_values
from biasreg.models.needs import Needs
from biasreg.models.scales import MEAN_RATIO, ODDS, EffectScale
from biasreg.models.small_sets import INDEPENDENT_ERRORS, MOST_MEMBERS, discordance_problem
from biasreg.solver.basis import centred_in_strata
from biasreg.solver.batch import Stage
from biasreg.solver.conditional import ConditionalLikelihood
from biasreg.solver.cox import PartialLikelihood
from biasreg.solver.equations import Inputs
from biasreg.solver.linear_predictor import DesignLikelihood
from biasreg.solver.risk_sets import FollowUp, RiskSets
from biasreg.solver.set_products import SetProducts

_AT_LIMIT = 1e-7
_NO_RISKS = (
    "Matched sets give odds ratios but no risks, since each set's intercept is conditioned away. "
    "Read the odds ratios from the summary, or from np.exp(fit.params)."
)
_AS_TERMS = "leave out strata(), and put the matching factors in the formula as terms"


class MatchedSets(OutcomeModel):
    description = "Conditional logistic"
    ratio = "Odds ratios"
    absorbs_intercept = is_log_linear = True
    refuses_penalty = (
        'penalty="firth" is for unconditional logistic models, and there is none for matched '
        "sets. Drop it; if a coefficient is infinite, merge sparse levels."
    )

    def __init__(self, formula: Formula, observed: Observed, matching: Sequence[Factor]) -> None:
        super().__init__(formula, observed)
        self.matching = columns_of([tuple(matching)])
        response = Expression(self.outcome, self.people)
        self.is_case = response_values(response, self.patterns, families.Binomial()) == 1
        self._of_set = stratum_codes(
            [Expression(factor, self.people) for factor in matching], self.patterns
        )
        self.matched_sets = self.small_sets = self._of_set
        self._sizes = np.bincount(self._of_set, self.sample.people)
        self._cases = np.bincount(self._of_set, self.sample.people * self.is_case)
        self._informative = (self._cases > 0) & (self._cases < self._sizes)
        self._check_sets()
        self._check_sampling()

    @classmethod
    def read(cls, request: Request) -> OutcomeModel | None:
        sides = split_at(request.text, "~") if isinstance(request.text, str) else []
        terms, matching = split_strata(sides[1], request.names) if len(sides) == 2 else ("", ())
        if not matching:
            return None
        family, columns = resolve_family(request.family), columns_of([matching])
        if type(family) is not families.Binomial or effect_scale(family) is not ODDS:
            raise SpecificationError(
                "strata() asks for conditional logistic regression, or with Surv() for a Cox "
                f"model. For another family {_AS_TERMS}."
            )
        formula = request.parse(f"{sides[0]} ~ {terms}", strata=columns)
        assert formula.response is not None
        if fixed := set(request.corrected) & {*columns, *formula.response.columns}:
            raise SpecificationError(
                f"{listing(fixed)} cannot be corrected in matched sets, because the sets were made "
                f"from the outcome and the matching factors as recorded. To correct it, "
                f"{_AS_TERMS}."
            )
        if not any(formula.terms):
            raise SpecificationError(f"The formula {request.text!r} needs a term besides strata().")
        own = [*formula.response.columns, *columns]
        formula = replace(formula, terms=merge_terms([()], formula.terms))
        observed = request.observe(formula, own)
        if observed.propensity is not None:
            raise SpecificationError(
                "propensity= weights people, which would break up the matched sets. Put its terms "
                "in the formula, or match on the propensity score and name those sets."
            )
        return cls(formula, observed, matching)

    def _check_sets(self) -> None:
        sample, sets = self.sample, self._of_set[self.sample.row_pattern]
        if not self._informative.any():
            raise DataError(
                f"No set of {listing(self.matching)} has both a case and a control. strata() must "
                f"name the matched sets, and {self.outcome.name!r} be 1 for cases and 0 for "
                f"controls."
            )
        if lost := int((~self._informative).sum()):
            after = ", once rows with missing values were dropped" if sample.n_dropped else ""
            warn(
                f"{lost:,} of {len(self._sizes):,} matched sets have no case or no control{after}. "
                "They say nothing of an odds ratio, and were dropped from the likelihood."
            )
        counts = sample.row_count
        if counts.max() > 1 and distinct([sets, counts], len(sets))[0].max() == sets.max():
            raise DataError(
                "counts= is the same within each matched set, as if it counted sets, but it counts "
                "the people of one set. Repeat the rows instead, with a number for each set."
            )

    def _check_sampling(self) -> None:
        sample, labels = self.sample, self.sample.row_labels
        if "id" in labels:
            raise SpecificationError(
                "Matched sets cannot be linked to another frame by id=. Merge its columns into "
                "the data."
            )
        given = {"weights": sample.row_weight, **{k: labels.get(k) for k in ("cluster", "strata")}}
        for option, values in given.items():
            if values is not None and not sample.same_within(self._of_set, values):
                raise DataError(
                    f"{option}= differs within a matched set, but the sets are what was sampled. "
                    f"Give each set one value, or {_AS_TERMS}."
                )
        if "cluster" not in labels:
            labels["set"] = pd.Categorical(self._of_set[sample.row_pattern])

    @property
    def facts(self) -> list[tuple[str, str]]:
        used, lost = self._informative.sum(), (~self._informative).sum()
        dropped = f"; {lost:,} without a case or a control were dropped" if lost else ""
        cases = self._cases[self._informative].sum()
        people = self.sample.people @ self._informative[self._of_set]
        return [("Sets", f"{used:,}, with {cases:,.0f} cases among {people:,.0f} people{dropped}")]

    def check_correction(self, name: str, need: Needs, models_truth: bool, signed: bool) -> None:
        if need.by_design or (need.truths and not signed):
            raise SpecificationError(
                f"{name} rests on a model for the truth or on weights for single people, either of "
                "which is biased in matched sets. Use Misclassification with its default method "
                f"and no impute=, or {_AS_TERMS}."
            )
        if problem := discordance_problem(name, need, self):
            raise SpecificationError(problem)

    def effect_scale(self, bias: str) -> EffectScale:
        return replace(MEAN_RATIO, effect="an odds ratio", among=" among non-cases")

    def prevalence_terms(
        self, lead: Sequence[Term], others: Sequence[Term], with_outcome: bool
    ) -> tuple[Term, ...]:
        raise SpecificationError(
            "A model for the prevalence is biased in matched sets. Use Misclassification with "
            f"its default method, and without model= or impute=; or {_AS_TERMS}."
        )

    def refuse_collinear(self, design: Design, matrix: Array, rows: Rows) -> None:
        sets = np.resize(self._of_set, rows.n)
        centred = centred_in_strata(matrix, sets, np.ones(rows.n)) * self._informative[sets, None]
        if constant := [n for n, x in zip(design.names, centred.T, strict=True) if not x.any()]:
            raise SpecificationError(
                f"In the formula {listing(constant)} is constant within each set, so the matching "
                "has adjusted for it and it has no odds ratio. Remove it. To let it modify an "
                "effect, keep only its product with the exposure, in the form X + X:age."
            )
        design.refuse_collinear(centred)

    def equations(
        self,
        matrix: Array,
        rows: Rows,
        pattern: Array,
        apart: tuple[Array, ...],
        penalty: str | None,
    ) -> DesignLikelihood:
        people, several = self.sample.people, self._cases.max() > 1
        copied = len(pattern) > len(people)
        if (several or copied) and (largest := self._sizes.max()) > MOST_MEMBERS:
            raise SpecificationError(
                f"A set of {listing(self.matching)} has {largest:,.0f} members. Sets of more than "
                f"{MOST_MEMBERS} need no conditioning: {_AS_TERMS}, such as C({self.matching[0]})."
            )
        if several and not copied:
            return ConditionalLikelihood(matrix, self.is_case, self._of_set, people)
        # As follow-up: each case is at risk at a time of its own, and the controls at all times.
        turn = pd.Series(self.is_case).groupby(self._of_set).cumsum().to_numpy(float)
        entry, exit_ = (turn - 1) * self.is_case, np.where(self.is_case, turn, turn.max())
        seen = FollowUp(
            entry[pattern] if several else None,
            exit_[pattern],
            self.is_case[pattern],
            self._of_set[pattern],
        )
        plain = PartialLikelihood(matrix, RiskSets(seen), self.sample.totals[pattern], True)
        return SetProducts(plain, np.where(self.is_case, 1.0, people)) if copied else plain

    def conventional_fit(self, matrix: Array, names: Sequence[str], start: Array | None) -> Any:
        from biasreg.models.statsmodels_fit import conditional_fit

        return conditional_fit(
            self.sample,
            self.outcome.name,
            self.is_case,
            np.where(self._informative[self._of_set], self._of_set, -1),
            matrix,
            names,
            self.offset,
            start,
        )

    def conventional_covariance(self, matrix: Array, start: Array) -> Array:
        sample, every = self.sample, np.arange(len(matrix))
        equations = self.equations(matrix, self.patterns, every, (), None)
        inputs = Inputs(sample.totals[None], None if self.offset is None else self.offset[None])
        if sample.row_weight is None and sample.grouping == "set":
            return equations.response_to_score(start[None], inputs) @ equations.transform.T
        return equations.robust_covariance(start[None], inputs, sample.sums_by_group(every))

    def at_limits(self, eta: Array, rows: Rows) -> dict[str, Array]:
        far = eta - np.median(eta)
        return {"no cases": far < np.log(_AT_LIMIT), "no controls": far > -np.log(_AT_LIMIT)}

    def review(self, stage: Stage, coef: Array, inputs: Inputs, totals: Array) -> list[str]:
        said = ["The matched sets are the sampling units."]
        if isinstance(stage.model.unloaded(coef, inputs)[0], SetProducts):
            said.append(INDEPENDENT_ERRORS)
            if self._cases.max() > 1:
                said.append(
                    "Each case was compared with all the controls of its set. That is unbiased, "
                    "but is not the exact conditional likelihood, which the conventional fit uses."
                )
        return said

    def review_confounding(self, names: Sequence[str], rows: Rows, weights: Array) -> list[str]:
        return [
            f"{in_words(names)}: the outcome is rare in the source population, and the "
            "confounder's distribution, given the exposure, is the same in every matched set."
        ]

    def response(self, rows: Rows) -> Array:
        raise SpecificationError(_NO_RISKS)

    def mean(self, eta: Array) -> Array:
        raise SpecificationError(_NO_RISKS)
