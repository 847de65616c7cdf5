"""Errors of a kind that no validated row happens to show.

Suppose that none of 200 validated non-cases is a missed case, and that each stands for 40 people.
No resample has one either, so an interval takes their number as exactly 0. Yet it could be 100.

A *cell* is the people who share their recorded values of a binary variable, of the exposure and of
the outcome. If none of its n validated people is in error in that variable, the share of the others
who are not is a counted share, with Jeffreys' distribution Beta(n + ½, ½). The weight of those in
error passes to the validated rows that have the true values they would have. The estimate itself
takes the share as 1.

A cell is left alone where one more error could hardly matter: where the square of a validated
person's weight is under a fifth of the sum of squared weights of the rows that it would pass to.

References
----------
Brown LD, Cai TT, DasGupta A (2001). Interval estimation for a binomial proportion. Statistical
Science 16, 101-133.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from biasreg.arrays import Array, ratio
from biasreg.biases.core.context import BiasContext
from biasreg.biases.phase_two.subset import PhaseTwo
from biasreg.data.columns import as_levels
from biasreg.data.rows import distinct
from biasreg.distributions.parameters import CountedShare, gather
from biasreg.solver.batch import Batch

_MATTERS = 0.2


@dataclass(frozen=True)
class UnseenErrors:
    """Its arrays are (kinds of error, validated rows)."""

    names: list[str]  # of the counted shares
    source: Array  # 1 in the cell
    target: Array  # how the weight in error is shared out

    @classmethod
    def register(cls, phase: PhaseTwo, context: BiasContext) -> UnseenErrors | None:
        """None if every kind of error that matters has been seen."""
        people, totals = (a[phase.positions] for a in (phase.sample.people, phase.sample.totals))
        weights = totals * phase.design_weights
        unvalidated = weights - totals
        names, sources, targets = list[str](), [], []
        for source, target in _unseen(phase, context):
            # A validated person's typical weight, of those in the cell, and Kish's number of them.
            each = ratio(source @ ratio(unvalidated**2, people), source @ unvalidated)
            if each**2 > _MATTERS * (target @ ratio(weights**2, people)) > 0:
                names.append(f"the unseen errors of {phase.name}[{len(names)}]")
                number = float(source @ unvalidated / each)
                context.parameters.counted[names[-1]] = CountedShare(number, 0, fitted=False)
                sources.append(source * 1.0)
                targets.append(target * weights / (target @ weights))
        return cls(names, np.array(sources), np.array(targets)) if names else None

    def moved(self, weights: Array, own: Array, batch: Batch) -> Array:
        """The validated rows' `weights`, of which `own` is their own, after the batch's errors."""
        in_error, others = 1 - gather(batch.values, self.names), np.maximum(weights - own, 0)
        arriving = (in_error * (others @ self.source.T)) @ self.target
        return np.asarray(weights - others * np.minimum(in_error @ self.source, 1) + arriving)


def _unseen(phase: PhaseTwo, context: BiasContext) -> Iterator[tuple[Array, Array]]:
    """Each cell that shows no error in some variable, and the rows that look like such errors."""
    exposure = next((term for term in context.formula.terms if term), ())
    main = [*context.outcome_columns, *(name for factor in exposure for name in factor.columns)]
    truths = [truth for truth in phase.measured if truth in context.model.columns]
    binary = {name: codes for name in [*main, *truths] if (codes := _binary_codes(name, phase))}
    for truth in (truth for truth in truths if truth in binary):
        names = [truth, *(name for name in binary if name in main and name != truth)]
        recorded, true = (np.array([binary[name][k] for name in names]) for k in (0, 1))
        cell, examples = distinct(recorded * 1.0, len(phase.positions))
        for k, values in enumerate(recorded.T[examples]):
            if (values >= 0).all() and (true[0, cell == k] == values[0]).all():
                in_error = np.array([1 - values[0], *values[1:]])
                yield cell == k, (true == in_error[:, None]).all(axis=0)


def _binary_codes(name: str, phase: PhaseTwo) -> tuple[Array, Array] | None:
    """The validated rows' recorded and true level, if both have the same two. A blank is −1."""
    stand_in = phase.measured.get(name, name)
    if stand_in is None or stand_in not in phase.rows or name not in phase.rows:
        return None
    columns = phase.sample.patterns[stand_in][phase.positions], phase.rows[name]
    if any(isinstance(c, np.ndarray) and len(np.unique(c[~np.isnan(c)])) > 2 for c in columns):
        return None
    recorded, true = (as_levels(column).remove_unused_categories() for column in columns)
    if len(true.categories) != 2 or not set(recorded.categories) <= set(true.categories):
        return None
    return recorded.set_categories(true.categories).codes, true.codes
