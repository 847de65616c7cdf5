"""The IPWM paper's design as its text states it, and as its results imply."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

import biasreg as br
from benchmarks.evidence.ipwm_study import TRUTH, analysed, exposure_misclassified
from benchmarks.evidence.ipwm_tables import PUBLISHED
from benchmarks.evidence.performance import cell, markdown, performance
from benchmarks.evidence.runner import Record, Task

READINGS = {"text": False, "tabulated": True}
SETTINGS = [f"{number}a" for number in range(1, 10)]  # 10a to 18a differ only in the outcome
TELLING = {"16a": "gravel_platt", "3a": "complete_case", "12a": "complete_case"}
PUBLISHED_SHARES = {"exposed": "17–51%", "misclassified": "16–33%"}


def _describe(scenario: str, as_tabulated: bool, rng: np.random.Generator) -> Record:
    data = br.datasets.simulate_ipwm(scenario, random_state=rng, as_tabulated=as_tabulated)
    found: Record = {}
    shares = {"exposed": data.B}
    if exposure_misclassified(scenario):
        shares = {"exposed": data.A, "misclassified": (data.A - data.B).abs()}
    for name, values in shares.items():  # validation is at random given Z and B
        found[name] = values.groupby([data.Z, data.B]).transform("mean").mean()
    if scenario in TELLING:
        table = analysed(scenario, data, rng, nboot=0).compare()
        found["estimate"] = table.loc[TELLING[scenario]].tolist()
    return found


TASKS = [
    Task(scenario, reading, partial(_describe, scenario, as_tabulated))
    for scenario in dict.fromkeys([*SETTINGS, *TELLING])
    for reading, as_tabulated in READINGS.items()
]


def _range(results: Mapping[str, list[Record]], share: str, reading: str) -> str:
    runs = (results.get(f"{scenario}.{reading}") for scenario in SETTINGS)
    means = [100 * np.mean([r[share] for r in run]) for run in runs if run and share in run[0]]
    return f"{min(means):.0f}–{max(means):.0f}%" if means else "-"


def tables(results: Mapping[str, list[Record]]) -> dict[str, str]:
    rows = [
        [f"Share {share}", paper, *(_range(results, share, reading) for reading in READINGS)]
        for share, paper in PUBLISHED_SHARES.items()
    ]
    for scenario, estimator in TELLING.items():
        runs = (results.get(f"{scenario}.{reading}", []) for reading in READINGS)
        ours = (cell(performance(run, "estimate", TRUTH).bias) for run in runs)
        paper = f"{PUBLISHED.loc[scenario, estimator]['bias']:.3f}"
        rows.append([f"Bias of `{estimator}` in {scenario}", paper, *ours])
    return {
        "design": markdown(["figure", "paper", "as its text has it", "as simulated here"], rows)
    }
