"""The tables of the IPWM study, beside the published ones."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.evidence.ipwm_study import BOOTSTRAPPED, SCENARIOS, TRUTH, exposure_misclassified
from benchmarks.evidence.performance import Performance, cell, markdown, performance
from benchmarks.evidence.runner import Record

PUBLISHED = pd.read_csv(
    Path(__file__).with_name("ipwm_published.csv"), comment="#", index_col=["scenario", "estimator"]
)
PUBLISHED_SAMPLES = 1000
ESTIMATORS = ["crude", "propensity_score", "complete_case", "gravel_platt", "ipwm"]
MEASURES = {"bias": "bias", "se": "SE", "mse": "MSE"}
SPARSE = ["1c", "2c", "4c", "6c", "9c"]
FAR = 3  # standard errors of a difference

Found = dict[tuple[str, str], Performance]


def _distance(found: Found, key: tuple[str, str], measure: str) -> float:
    """Ours less the paper's, in Monte Carlo standard errors of that difference."""
    ours, paper = found[key], PUBLISHED.loc[key]
    value, error = getattr(ours, measure)
    # The paper gives no error for SE or MSE, so it is taken as ours at their number of samples.
    theirs = error * np.sqrt((ours.samples - ours.failed) / PUBLISHED_SAMPLES)
    if measure == "bias":
        theirs = paper["se"] / np.sqrt(PUBLISHED_SAMPLES)
    rounding = 0.001 / np.sqrt(12)
    return (value - paper[measure]) / np.sqrt(error**2 + theirs**2 + rounding**2)


def _agreement(found: Found) -> str:
    rows = []
    for estimator in ESTIMATORS:
        keys = [key for key in found if key[1] == estimator]
        distances = [[_distance(found, key, measure) for key in keys] for measure in MEASURES]
        near = [f"{(np.abs(d) <= FAR).sum()} of {len(keys)}" for d in distances]
        failed, samples = (sum(getattr(found[k], n) for k in keys) for n in ("failed", "samples"))
        rows.append([f"`{estimator}`", *near, f"{failed:,} of {samples:,}"])
    return markdown(["estimator", *MEASURES.values(), "failed samples"], rows)


def _differences(found: Found) -> str:
    rows = []
    for key, ours in found.items():
        scenario, estimator = key
        repeated = estimator == "gravel_platt" and not exposure_misclassified(scenario)
        if estimator == "firth" or repeated:
            continue
        far = [
            f"{label} {cell(getattr(ours, measure))} against {PUBLISHED.loc[key][measure]:.3f}"
            for measure, label in MEASURES.items()
            if abs(_distance(found, key, measure)) > FAR
        ]
        if far:
            extreme = f"{ours.extreme} of {ours.samples:,}"
            rows.append([scenario, f"`{estimator}`", "; ".join(far), extreme])
    return markdown(["scenario", "estimator", "biasreg against the paper", "extreme"], rows)


def _sparse(found: Found) -> str:
    rows = []
    for scenario in SPARSE:
        pair = [found.get((scenario, estimator)) for estimator in ("ipwm", "firth")]
        if all(pair):
            measures = [cell(ours.mse, 2) for ours in pair]
            measures += [cell(ours.coverage, 1) for ours in pair]
            extreme = [f"{ours.extreme} of {ours.samples:,}" for ours in pair]
            rows.append([scenario, *measures, *extreme])
    head = ["MSE", "with Firth", "sandwich %", "with Firth", "extreme", "with Firth"]
    return markdown(["scenario", *head], rows)


def _estimator(found: Found, estimator: str) -> str:
    published, rows = estimator in ESTIMATORS, []
    for key, ours in found.items():
        if key[1] == estimator:
            row = [key[0], f"{ours.samples:,}"]
            for measure in MEASURES:
                row.append(cell(getattr(ours, measure)))
                row += [f"{PUBLISHED.loc[key][measure]:.3f}"] if published else []
            rows.append([*row, cell(ours.coverage, 1), ours.no_interval])
    head = [name for label in MEASURES.values() for name in [label, "paper"][: 1 + published]]
    return markdown(["scenario", "samples", *head, "sandwich %", "failed"], rows)


def _bootstrap(results: Mapping[str, list[Record]]) -> str:
    rows = []
    for scenario in BOOTSTRAPPED:
        paper = f"{100 * PUBLISHED.loc[scenario, 'ipwm']['coverage']:.1f}"
        for analysis, label, published in (
            ("bootstrap", scenario, paper),
            ("firth_bootstrap", f"{scenario} with Firth", "-"),
        ):
            if records := results.get(f"{scenario}.{analysis}"):
                ours = performance(records, "ipwm", TRUTH)
                coverage = cell(ours.coverage, 1)
                rows.append([label, f"{ours.samples:,}", coverage, published, ours.no_interval])
    return markdown(["scenario", "samples", "bootstrap %", "paper", "failed"], rows)


def tables(results: Mapping[str, list[Record]]) -> dict[str, str]:
    found: Found = {}
    for scenario in SCENARIOS:
        for estimator in [*ESTIMATORS, "firth"]:
            analysis = "firth" if estimator == "firth" else "five"
            if records := results.get(f"{scenario}.{analysis}"):
                found[scenario, estimator] = performance(records, estimator, TRUTH)
    return {
        "agreement": _agreement(found),
        "differences": _differences(found),
        "sparse": _sparse(found),
        "bootstrap": _bootstrap(results),
        **{name: _estimator(found, name) for name in ["ipwm", "firth", *ESTIMATORS[:-1]]},
    }
