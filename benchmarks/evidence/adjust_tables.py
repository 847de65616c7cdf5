"""The table of the study of `adjust`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from benchmarks.evidence.adjust_study import DESIGNS, INTERVALS
from benchmarks.evidence.performance import cell, markdown, performance
from benchmarks.evidence.runner import Record


def tables(results: Mapping[str, list[Record]]) -> dict[str, str]:
    rows = []
    for name, (title, _) in DESIGNS.items():
        runs = [results.get(f"{name}.{interval}", []) for interval in INTERVALS]
        before = [record["unadjusted"] for record in runs[0] if "unadjusted" in record]
        for term in before[0] if before else []:
            sandwich, bootstrap = (performance(records, term) for records in runs)
            rows.append(
                [
                    title if term == "X" else f"{title}: `{term}`",
                    " / ".join(dict.fromkeys(f"{len(records):,}" for records in runs)),
                    f"{np.mean([errors[term] for errors in before]):.2f}",
                    cell(sandwich.bias),
                    f"{sandwich.se[0]:.3f}",
                    cell(sandwich.coverage, 1),
                    cell(bootstrap.coverage, 1),
                    max(sandwich.no_interval, bootstrap.no_interval),
                    bootstrap.unbounded,
                ]
            )
    head = ["design", "samples", "unadjusted bias", "bias", "SE", "sandwich %", "bootstrap %"]
    return {"adjust": markdown([*head, "failed", "unbounded"], rows)}
