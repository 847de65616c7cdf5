"""The default correction of misclassification, on designs that a prevalence model gets wrong."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

import biasreg as br
from benchmarks import designs
from benchmarks.evidence.performance import cell, markdown, performance
from benchmarks.evidence.runner import Record, Task

GIVEN = (br.Misclassification("X", 0.8, 0.9),)
VALIDATED = (br.Misclassification("X", measured="Xs"),)
_ALARMS = ("impossible", "conflict", "does not fit")


@dataclass(frozen=True)
class Design:
    title: str
    draw: Callable[[Generator], pd.DataFrame]
    biases: tuple[br.Misclassification, ...]
    formula: str = "Y ~ X + a"
    family: str = "binomial"
    truth: float = designs.LOG2
    bootstrap: bool = False


_LINEAR = {"family": "gaussian", "truth": 0.5}
_COVARIATES = " + ".join(f"c{k}" for k in range(15))
HARD = {
    "variance": Design(
        "The exposed vary more", designs.unequal_variance, GIVEN, **_LINEAR, bootstrap=True
    ),
    "variance_validated": Design(
        "The same, 10% validated",
        partial(designs.unequal_variance, n=5000, validated=0.1),
        VALIDATED,
        **_LINEAR,
    ),
    "hump": Design(
        "Exposure peaks in middle age, 10% validated",
        partial(designs.hump, n=5000, validated=0.1),
        VALIDATED,
    ),
    "hump_by_outcome": Design(
        "The same, validated by outcome and test",
        partial(designs.hump, n=5000, by_outcome=True),
        VALIDATED,
        bootstrap=True,
    ),
    "rare_exposure": Design(
        "A rare exposure in 60 sites",
        designs.rare_exposure_in_sites,
        (br.Misclassification("X", 0.8, 0.95),),
        "Y ~ X + C(site)",
        bootstrap=True,
    ),
    "covariates": Design(
        "15 covariates and 20 sites",
        designs.many_covariates,
        GIVEN,
        f"Y ~ X + {_COVARIATES} + C(site)",
    ),
    "rare_outcome": Design(
        "A rare, misclassified outcome in 20 sites",
        designs.rare_outcome_in_sites,
        (br.Misclassification("Y", 0.8, 0.97),),
        "Y ~ X + C(site)",
    ),
    "rare_outcome_by_age": Design(
        "The same in 30 unequal sites, with a curved effect of age",
        designs.rare_outcome_by_age,
        (br.Misclassification("Y", 0.8, 0.98),),
        "Y ~ X + a + I(a**2) + C(site)",
    ),
    "extremes": Design(
        "Skewed errors, validated by extreme outcome, test and site",
        designs.validated_by_extremes,
        VALIDATED,
        "Y ~ X + a + C(site)",
        **_LINEAR,
    ),
    "counts": Design(
        "Overdispersed counts, with follow-up",
        designs.overdispersed_counts,
        GIVEN,
        "Y ~ X + a + offset(log(years))",
        "poisson",
    ),
    "together": Design(
        "Two regressors validated together",
        designs.validated_together,
        (*VALIDATED, br.Misclassification("Z", measured="Zs")),
        "Y ~ X + Z + a",
    ),
}
PLAIN = {
    family: Design(title, partial(designs.plain_exposure, outcome=family), GIVEN, family=family)
    for family, title in {
        "binomial": "Logistic",
        "poisson": "Poisson",
        "gaussian": "Linear",
    }.items()
}


def _analyse(design: Design, analysis: str, rng: Generator) -> Record:
    biases = [replace(bias, method="ml") if analysis == "ml" else bias for bias in design.biases]
    fit = br.adjust(
        design.formula,
        design.draw(rng),
        biases,
        family=design.family,
        interval="bootstrap" if analysis == "bootstrap" else "sandwich",
        random_state=rng,
        progress=False,
    )
    warnings = " ".join(dict(fit.summary().sections)["Warnings"])
    truth = [design.truth, 0, design.truth, design.truth]
    return {
        "X": (fit.to_frame().loc["X"] - truth).tolist(),
        "alarm": any(words in warnings for words in _ALARMS),
    }


TASKS = [
    Task(name, analysis, partial(_analyse, design, analysis))
    for name, design in {**HARD, **PLAIN}.items()
    for analysis in ("sandwich", "ml", "bootstrap")
    if analysis != "bootstrap" or design.bootstrap
]


def _alarms(records: list[Record]) -> str:
    return f"{100 * np.mean([record.get('alarm', True) for record in records]):.1f}"


def tables(results: Mapping[str, list[Record]]) -> dict[str, str]:
    hard, plain = [], []
    for name, design in {**HARD, **PLAIN}.items():
        runs = [
            results.get(f"{name}.{analysis}", []) for analysis in ("sandwich", "bootstrap", "ml")
        ]
        if not runs[0] or not runs[2]:
            continue
        default, bootstrap, ml = (performance(records, "X") for records in runs)
        samples = " / ".join(dict.fromkeys(f"{len(records):,}" for records in runs[:2] if records))
        if name in HARD:
            coverage = cell(default.coverage, 1), cell(bootstrap.coverage, 1)
            own = cell(default.bias), f"{default.se[0]:.3f}", *coverage, _alarms(runs[0])
            hard.append([design.title, samples, *own, f"{ml.bias[0]:.2f}", f"{ml.coverage[0]:.0f}"])
        else:
            errors = np.sqrt([default.mse[0], ml.mse[0]])
            ratio = f"{errors[0] / errors[1]:.2f}"
            plain.append(
                [design.title, samples, *(f"{e:.3f}" for e in errors), ratio, _alarms(runs[2])]
            )
    head = ["design", "samples", "bias", "SE", "sandwich %", "bootstrap %", "false alarms %"]
    errors = ["corrected score", '`"ml"`', "ratio", 'false alarms of `"ml"` %']
    return {
        "score": markdown([*head, '`"ml"`: bias', '`"ml"`: sandwich %'], hard),
        "score-precision": markdown(["model", "samples", *errors], plain),
    }
