"""What the likelihood can express. Anything else is refused by name."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from biasreg.biases.base import Bias
from biasreg.biases.confounder import UnmeasuredConfounder
from biasreg.biases.misclassification.bias import Misclassification
from biasreg.biases.predictive_model import PredictiveModel
from biasreg.biases.predictive_values import PredictiveValues
from biasreg.biases.selection import Selection
from biasreg.biases.selection_model import SelectionModel
from biasreg.biases.study import Study
from biasreg.data.formula import Formula, unique
from biasreg.errors import SpecificationError, listing, warn
from biasreg.methods.adjust.family import family_name
from biasreg.solver.glm import is_logistic

_DESIGNS = {
    "weights": "a likelihood has no place for sampling weights. For people per row use counts=; "
    "for sampling that depends on the outcome, a Selection; otherwise br.adjust",
    "cluster": "its likelihood takes people as independent. Use br.adjust",
    "strata": "it resamples nothing. Put the strata in the formula, or use br.adjust",
}


def check_options(family: Any, **design: Any) -> None:
    if not is_logistic(family):
        raise SpecificationError(
            f"bayes fits logistic models only, not family={family_name(family)}. Use br.adjust, "
            "or take a risk ratio or difference from the result's marginal()."
        )
    for option, given in design.items():
        if given is not None:
            raise SpecificationError(f"bayes takes no {option}=: {_DESIGNS[option]}.")


def check_kinds(biases: Mapping[str, Bias], modelled: Collection[str]) -> None:
    """`modelled` are the variables that have an entry in `models`."""
    for name, bias in biases.items():
        if (problem := _problem(bias, modelled)) is not None:
            raise SpecificationError(f"bayes cannot use {type(bias).__name__} ({name}){problem}")


def _problem(bias: Bias, modelled: Collection[str]) -> str | None:
    if isinstance(bias, Misclassification):
        if bias.method == "plugin":
            return ' with method="plugin": the prevalence is part of the likelihood. Drop method=.'
        if bias.model is not None and bias.variable not in modelled:
            return (
                " with model=, which is adjust's prevalence given the outcome. Drop it. A "
                "regressor's model, without the outcome, goes in models=, which overrides model=."
            )
    elif isinstance(bias, Selection):
        if isinstance(bias.probability, str):
            return (
                " with a column of probabilities: the likelihood also needs each person's "
                "probability had their outcome been different. Give them by= strata, or use "
                "br.adjust."
            )
    elif isinstance(bias, SelectionModel):
        if bias.validation is not None:
            return " with validation=. Give coef=, with priors if need be, or use br.adjust."
    elif isinstance(bias, PredictiveValues | PredictiveModel):
        return (
            ": it gives the truth's probability after the outcome is seen, which is what the "
            "posterior finds out. Use Misclassification or UnmeasuredConfounder, or br.adjust."
        )
    elif not isinstance(bias, UnmeasuredConfounder):
        return ": it has no likelihood for this kind of bias. Use br.adjust."
    return None


def measurements(biases: Mapping[str, Bias]) -> tuple[list[str], set[str]]:
    """The true variables, and the columns that are still measurements when all is corrected."""
    truths: list[str] = []
    measured: set[str] = set()
    for name, bias in biases.items():
        if isinstance(bias, Misclassification):
            own_name = bias.variable != bias._column
            if bias._column in measured or (own_name and bias.variable in (*truths, *measured)):
                raise SpecificationError(
                    f"bayes cannot use {name}: an earlier bias already links {bias.variable!r} or "
                    f"{bias._column!r} to another column. Each truth can have one measurement."
                )
            truths.append(bias.variable)
            measured |= {bias._column} if own_name else set()
    return [truth for truth in unique(truths) if truth not in measured], measured


def check_columns(study: Study, biases: Mapping[str, Bias], models: Mapping[str, Formula]) -> None:
    """The likelihood conditions on every column that it does not model, which must be harmless."""
    truths, measured = measurements(biases)
    response, analysed = study.formula.response, study.formula.columns
    assert response is not None
    if absent := [truth for truth in truths if truth not in analysed]:
        raise SpecificationError(
            f"bayes corrects only variables of the formula, which lacks {listing(absent)}. Add it, "
            "or use br.adjust."
        )
    causes = {
        "The formula": analysed,
        **{f"models[{v!r}]": m.regressors for v, m in models.items()},
    }
    causes |= {name: need.by for name, need in study.needs.items() if need.in_analysis}
    for user, columns in causes.items():
        if wrong := [column for column in columns if column in measured]:
            raise SpecificationError(
                f"{user} uses {listing(wrong)}, a measurement. In bayes the outcome and the true "
                "regressors depend on true values only: name the true variable."
            )
    for name, need in study.needs.items():
        if response.column is None and {need.truth, *need.columns} & set(response.columns):
            raise SpecificationError(
                f"{name} uses the outcome, so for bayes the left side of the formula must be a "
                f"plain column, not {response.name}. Compute that column first."
            )
        others = [c for c in need.columns if c not in (*analysed, *measured)]
        if others and isinstance(biases[name], Selection | SelectionModel):
            raise SpecificationError(
                f"{name} depends on {listing(others)}, which the formula lacks. The likelihood "
                "would take it as unrelated to the outcome, and leave the bias in. Add it to the "
                "formula, or use br.adjust, whose weights need no such assumption."
            )
        if not need.in_analysis:
            _warn_of_outsiders(name, others)
    for variable, model in models.items():
        others = [column for column in model.regressors if column not in analysed]
        _warn_of_outsiders(f"models[{variable!r}]", others)


def _warn_of_outsiders(user: str, columns: list[str]) -> None:
    if columns:
        warn(
            f"{user} uses {listing(columns)}, which the formula lacks. The likelihood takes it as "
            "unrelated to the outcome, given the formula's terms. If it is related, add it."
        )
