"""What a summary says of predictive values, given as numbers or by a model."""

from __future__ import annotations

from collections.abc import Sequence

from biasreg.biases.study import Notes, Study
from biasreg.distributions.parameters import Parameters


def borrowed(name: str, in_source_population: bool) -> str:
    whose = "in the source population" if in_source_population else "among the selected people"
    return (
        f"{name}: the predictive values must be those {whose} of this study. Taken from another "
        "study they carry its association along; Misclassification(validation=) borrows only "
        "the error rates."
    )


def involves_outcome(study: Study, columns: Sequence[str]) -> bool:
    outcome = set(study.outcome_columns)
    versions = {need.measured for need in study.needs.values() if need.truth in outcome}
    return not (outcome | versions).isdisjoint(columns)


def note_fixed(
    notes: Notes, parameters: Parameters, name: str, names: Sequence[str], what: str
) -> None:
    if set(names).isdisjoint(parameters.uncertain):
        notes.caveats.append(
            f"{name}: fixed {what} that involve the outcome nearly fix the answer, so a resampling "
            "interval is far too narrow. Give them priors, or estimate them from validation data."
        )
