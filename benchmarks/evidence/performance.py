"""An estimator's performance over simulated samples, with Monte Carlo standard errors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.evidence.runner import Record

EXTREME = 5  # an error this large on the log scale comes from a risk estimated at about 0


@dataclass(frozen=True)
class Performance:
    """Each measure is a value and its Monte Carlo standard error.

    Bias, SE and MSE can only be those of the finite estimates, so `failed` counts the rest.
    Coverage is out of all samples: one without an interval is a miss.
    """

    samples: int
    failed: int
    no_interval: int
    unbounded: int
    extreme: int
    bias: tuple[float, float]
    se: tuple[float, float]
    mse: tuple[float, float]
    coverage: tuple[float, float]


def _mean(values: np.ndarray) -> tuple[float, float]:
    if len(values) < 2:
        return np.nan, np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def performance(records: Iterable[Record], key: str, truth: float = 0.0) -> Performance:
    """From records whose `key` is an estimate, its standard error and its two limits."""
    rows = np.array([record.get(key, [np.nan] * 4) for record in records]).reshape(-1, 4)
    estimate, _, low, high = (rows - truth).T
    error = estimate[np.isfinite(estimate)]
    bias = _mean(error)
    variance, variance_error = _mean((error - bias[0]) ** 2)
    return Performance(
        samples=len(rows),
        failed=len(rows) - len(error),
        no_interval=int((np.isnan(low) | np.isnan(high)).sum()),
        unbounded=int((np.isinf(low) | np.isinf(high)).sum()),
        extreme=int((np.abs(error) > EXTREME).sum()),
        bias=bias,
        # The delta method, since the usual formula assumes normal tails and some here are heavy.
        se=(np.sqrt(variance), variance_error / (2 * np.sqrt(variance))),
        mse=_mean(error**2),
        coverage=_mean(100.0 * ((low <= 0) & (high >= 0))),
    )


def cell(measure: tuple[float, float], digits: int = 3) -> str:
    return "-" if np.isnan(measure[0]) else f"{measure[0]:.{digits}f} ({measure[1]:.{digits}f})"


def markdown(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
