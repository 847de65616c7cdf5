"""The inner loop of a joint likelihood's bootstrap: its score, in the fewest passes over memory.

With s = 2y − 1, a copy's probability under one part is σ(s·x'θ), where σ is the inverse logit, and
its score is (1 − σ)·s·x. Two things are shared. A row's copies often have the same s·x, or its
opposite, so one exponential serves them. And the parts without covariates, such as error rates, are
evaluated once for each of the few kinds of copy.

Arrays here are (rows, replicates).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from biasreg.arrays import Array
from biasreg.solver.basis import group_rows, summing_matrix
from biasreg.solver.equations import Inputs, replicates
from biasreg.solver.glm import Logistic

_FEW_GROUPS = 32  # distinct design rows of a part that is evaluated by kind
_BLOCK = 1024  # rows, so that their arrays stay in the cache


@dataclass(frozen=True)
class _Factor:
    """One part's s·x for the rows of a block, and which of each row's copies it serves."""

    span: slice  # of the part's coordinates
    design: dict[Any, Array]  # in each precision
    same: list[int]
    opposite: list[int]

    @classmethod
    def of(cls, span: slice, design: Array) -> _Factor:
        return cls(span, {np.dtype(kind): design.astype(kind) for kind in "fd"}, [], [])

    def probabilities(self, minus_theta: Array) -> tuple[Array, Array]:
        """σ and 1 − σ."""
        odds_against = self.design[minus_theta.dtype] @ minus_theta[self.span]
        own = np.exp(odds_against, out=odds_against) + 1
        np.divide(1, own, out=own)
        return own, np.multiply(odds_against, own, out=odds_against)

    def add(self, residuals: Array, score: Array) -> None:
        score[self.span] += self.design[residuals.dtype].T @ residuals


@dataclass(frozen=True)
class _Block:
    """Rows with equally many copies."""

    kind: Array  # (copies of a row, rows)
    adding: sparse.csr_array  # from those copies to their kinds
    factors: list[_Factor]

    def expected(self, weights: Array, joint: Array, shown: list[tuple[Array, Array]]) -> Array:
        """Each copy's part of its row's weight. `joint` holds its other factors, and is reused."""
        for factor, (own, other) in zip(self.factors, shown, strict=True):
            for copies, probability in (factor.same, own), (factor.opposite, other):
                for copy in copies:
                    joint[copy] *= probability
        total = _total(joint, range(len(joint)))
        joint *= np.divide(weights, total, out=total)
        return joint


def _signed(part: Logistic, copies: Array) -> Array:
    return np.asarray(part.basis.rows[part.group[copies]] * (2 * part.response[copies, None] - 1))


def _factors(part: Logistic, span: slice, copies: Array) -> list[_Factor]:
    factors: list[_Factor] = []
    for position, own in enumerate(copies):
        for factor in factors:
            first = copies[factor.same[0]]
            differs = part.response[own] != part.response[first]
            if (part.group[own] == part.group[first]).all() and (differs == differs[0]).all():
                (factor.opposite if differs[0] else factor.same).append(position)
                break
        else:
            factors.append(_Factor.of(span, _signed(part, own)))
            factors[-1].same.append(position)
    return factors


def _total(expected: Array, copies: Sequence[int]) -> Array:
    return sum((expected[copy] for copy in copies[1:]), expected[copies[0]])


class JointScore:
    """It takes weights in the order of `first_copies`, and a likelihood in that of `copies`."""

    def __init__(self, parts: Sequence[Logistic], spans: list[slice], alike: list[Array]) -> None:
        """`alike` holds the rows with equally many copies, as (copies, rows) positions."""
        narrow, wide = (
            [(p, s) for p, s in zip(parts, spans, strict=True) if (p.basis.n <= _FEW_GROUPS) == few]
            for few in (True, False)
        )
        keys = (2.0 * part.group + part.response for part, _ in narrow)
        kind, example = group_rows(np.zeros((len(parts[0].group), 1)), *keys)
        self._n_kinds = len(example)
        self._by_kind = [_Factor.of(span, _signed(part, example)) for part, span in narrow]
        pieces = [a[:, k : k + _BLOCK] for a in alike for k in range(0, a.shape[1], _BLOCK)]
        self._blocks = [
            _Block(
                kind[copies],
                sparse.csr_array(summing_matrix(kind[copies].ravel(), len(example)), dtype="f"),
                [factor for part, span in wide for factor in _factors(part, span, copies)],
            )
            for copies in pieces
        ]
        self.first_copies = np.concatenate([copies[0] for copies in pieces])
        self.copies = np.concatenate([copies.ravel() for copies in pieces])

    def __call__(self, theta: Array, data: Inputs) -> Array:
        size, precision = replicates(theta, *data), data.weights.dtype
        minus_theta = np.empty((theta.shape[1], size), precision)
        minus_theta[:] = -theta.T
        score = np.zeros(minus_theta.shape)
        of_kinds = [factor.probabilities(minus_theta) for factor in self._by_kind]
        table, in_kinds = np.ones((self._n_kinds, size), precision), np.zeros((1, 1), precision)
        for own, _ in of_kinds:
            table *= own
        row = copy = 0
        for block in self._blocks:
            weights = data.weights.T[row : row + block.kind.shape[1]]
            shown = [factor.probabilities(minus_theta) for factor in block.factors]
            expected = weights[None]
            if len(block.kind) > 1:
                joint = table.take(block.kind, axis=0)
                if data.likelihood is not None:
                    known = data.likelihood.T[copy : copy + block.kind.size]
                    joint *= known.reshape(*block.kind.shape, -1)
                expected = block.expected(weights, joint, shown)
            for factor, (own, other) in zip(block.factors, shown, strict=True):
                other *= _total(expected, factor.same)
                if factor.opposite:
                    other -= np.multiply(own, _total(expected, factor.opposite), out=own)
                factor.add(other, score)
            in_kinds = in_kinds + block.adding @ expected.reshape(block.kind.size, -1)
            row, copy = row + len(weights), copy + block.kind.size
        for factor, (_, other) in zip(self._by_kind, of_kinds, strict=True):
            factor.add(other * in_kinds, score)
        return score.T
