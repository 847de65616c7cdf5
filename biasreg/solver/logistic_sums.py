"""The inner loop of a logistic bootstrap, in the fewest passes over memory.

The score is Σ w·y·x − Σ w·x/(1 + exp(−x'θ)). Only the second sum changes from step to step.
"""

from __future__ import annotations

import numpy as np

from biasreg.arrays import Array
from biasreg.solver.basis import Basis
from biasreg.solver.equations import replicates
from biasreg.solver.tuning import even_part, exponential, stacked_product

# Numbers per array. Smaller ones would fit a faster cache, but threads would queue between them.
_PIECE = 2**18


def pieces(rows: int, size: int) -> list[slice]:
    """The rows to take at a time, for `size` replicates."""
    width = even_part(rows, max(_PIECE // size, 512))
    return [slice(start, start + width) for start in range(0, rows, width)]


def expected_sums(basis: Basis, theta: Array, weights: Array, offset: Array | None) -> Array:
    """Σ w·x/(1 + exp(−x'θ − offset)) for each replicate, in the precision of the weights."""
    rows, shifts = basis.runs(weights.dtype)
    if offset is not None:
        rows, shifts = basis.rows_as(weights.dtype), shifts[:0]
    size, (power, unit) = replicates(theta, weights, offset), exponential()
    minus_theta = (-unit * theta).astype(weights.dtype)
    factors = power(shifts @ minus_theta.T)[:, :, None]  # on the odds, in each later run
    weights = weights.reshape(len(weights), -1, len(rows))
    sums, by_run = np.zeros((size, basis.rank)), np.zeros((len(shifts), size))
    for part in pieces(len(rows), size):
        odds = stacked_product(minus_theta, rows[part].T)
        if offset is not None:
            odds = odds - unit * offset[:, part]
        power(odds, out=odds)
        later = [odds * factor for factor in factors]
        events = _expected(weights[:, 0, part], odds)
        for run, shifted in enumerate(later):
            more = _expected(weights[:, run + 1, part], shifted)
            by_run[run] += np.dot(more, np.ones(more.shape[1], more.dtype))  # `@` keeps the GIL
            events += more
        sums += stacked_product(events, rows[part])
    return np.asarray(sums + by_run.T @ shifts)


def _expected(weights: Array, odds_against: Array) -> Array:
    """The expected number of events, in the memory of the odds where it fits."""
    odds_against += 1
    spare = odds_against if len(odds_against) >= len(weights) else None
    return np.asarray(np.divide(weights, odds_against, out=spare))
