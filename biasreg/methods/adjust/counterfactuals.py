"""A regression's risks under each value of a binary variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.confounder import ConfounderStep
from biasreg.biases.study import OFFSET
from biasreg.data.columns import as_levels, is_binary
from biasreg.data.design import Design
from biasreg.data.expansion import level_column
from biasreg.data.expression import Expression
from biasreg.data.rows import Rows
from biasreg.distributions.parameters import gather
from biasreg.errors import SpecificationError, listing, suggestion
from biasreg.methods.adjust.family import is_risk_model, response_values
from biasreg.solver.glm import expit


class Counterfactuals:
    """Each row's risk with a variable set to 0, and to 1."""

    def __init__(
        self,
        variable: str,
        rows: Rows,
        design: Design,
        response: Expression,
        family: Any,
        steps: Sequence[ConfounderStep],
    ) -> None:
        self.family = family
        if variable not in design.columns:
            raise SpecificationError(
                f"{variable!r} is no regressor of the formula. "
                f"{suggestion(variable, design.columns)}"
            )
        if not is_binary(rows[variable]):
            raise SpecificationError(
                f"marginal needs a variable coded 0 and 1, but {variable!r} has the values "
                f"{listing(as_levels(rows[variable]).categories)}."
            )
        self.outcome = response_values(response, rows, family)
        if not is_risk_model(family, self.outcome, OFFSET in rows):
            raise SpecificationError(
                "marginal gives risks, so it needs a binary outcome without follow-up time. For "
                "other means, average predict() over the rows of expanded()."
            )
        self.confounders = [(step, step.strata.locate(rows)) for step in steps]
        for step in steps:
            if variable in step.strata.by and len(set(step.effect)) > 1:
                raise SpecificationError(
                    f"marginal cannot allow for an effect of {step.name} that differs by stratum. "
                    "Name the confounder in the formula and give it a PredictiveModel instead."
                )
        settings = (level_column(np.full(rows.n, level), (0, 1)) for level in (0, 1))
        self.design = np.vstack([design.matrix(rows.assign({variable: s})) for s in settings])
        self.offset = rows.get(OFFSET, 0.0)

    def __call__(self, coef: Array, values: Mapping[str, Array], offset: Array | None) -> Array:
        """(R, 2, rows). `offset` is each row's own, with that of any confounder in it."""
        eta = (coef @ self.design.T).reshape(len(coef), 2, -1)
        if self.confounders and self.confounders[0][0].link == "logit":
            return self._over_confounders(eta + self.offset, values)
        # With these links a person's own offset is already the average over the confounder.
        return self.family.link.inverse(eta if offset is None else eta + offset[:, None])

    def _over_confounders(self, eta: Array, values: Mapping[str, Array]) -> Array:
        """Average over each confounder, given a person's own exposure and outcome.

        The prevalence is that among non-cases; among cases its odds are `effect` times as high.
        """
        states: list[list[tuple[Array, Any]]] = []
        for step, stratum in self.confounders:
            prevalence, effect = (
                gather(values, names).take(stratum, axis=1)[:, None]
                for names in (step.prevalence, step.effect)
            )
            tilted = prevalence * effect**self.outcome
            present = tilted / (tilted + 1 - prevalence)
            states.append([(1 - present, 0.0), (present, np.log(effect))])
        risks = np.zeros(1)
        for combination in product(*states):
            chance, shift = np.ones(1), np.zeros(1)
            for probability, change in combination:
                chance, shift = chance * probability, shift + change
            risks = risks + chance * expit(eta + shift)
        return risks
