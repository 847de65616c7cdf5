"""Resamples of a logistic regression with few columns, in three or four passes over the rows.

With p₀ the original fit's probabilities, a replicate with weights w has the score

    Σ w·(y − p₀)·x − Σ w·(p − p₀)·x.

The first sum is found once, in double precision. The second is small, so single precision serves:
its rounding moves the root by a few ten-millionths of the replicate's distance from the estimate.

The first step uses the original fit's information. Where it lands, each replicate finds its own,
and keeps that for the remaining steps. Each of those then leaves about the same share of its length
as error, which is the share by which the second step changed the information.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from biasreg.arrays import Array
from biasreg.solver import linalg
from biasreg.solver.basis import Basis
from biasreg.solver.logistic_sums import pieces
from biasreg.solver.quasi_newton import LONGEST, USUAL_REACH, Curvature, bent, tolerance
from biasreg.solver.tuning import exponential, short_buffers, stacked_product

_MOST_COLUMNS = 16  # the information costs about as much as a score for every seven
_MOST_STEPS = 8
_SINGULAR = 1e-4  # as a share of the typical information, in single precision


def suits(basis: Basis, replicates: int) -> bool:
    """Whether this is quicker than quasi-Newton steps, whose scores are cheap on runs of copies."""
    one_run = not len(basis.runs(np.float32)[1])
    return one_run and basis.rank <= _MOST_COLUMNS and basis.keeps_products(replicates)


class LogisticResamples:
    """What the original fit, at `start`, has ready for its resamples."""

    def __init__(
        self,
        basis: Basis,
        start: Array,
        curvature: Curvature,
        weights: Array,
        response: Array,
        group: Array,
    ) -> None:
        """`weights` are by row of the basis, and `group` is the row of each `response`."""
        self.basis, self.start, self.curvature = basis, start, curvature
        eta = basis.rows @ start[0]
        residuals = response - 1 / (1 + np.exp(-eta[group]))
        self.scores = np.asfortranarray(basis.rows[group] * residuals[:, None])
        # The rarer response is taken as the event, since its probabilities lose less in rounding.
        self.sign = 1 if eta.mean() <= 0 else -1
        self.odds = np.exp(np.clip(self.sign * eta, -60.0, 60.0))
        # A step changes a row's information by up to its length times the row's. That differs
        # between resamples by about 1/√m of itself if m rows share it, and 1/m is their leverage.
        information = np.abs(weights) * self.odds / (1 + self.odds) ** 2
        leverage = information * basis.quadratic(np.linalg.inv(basis.gram(information[None])))[0]
        self.rate_per_length = basis.longest_row * np.sqrt(leverage.max())

    def _change(self, move: Array, weights: Array, information: Array | None = None) -> Array:
        """Σ w·(p − p₀)·x at `start + move`, in the weights' precision. Adds to `information`."""
        precision: Any = weights.dtype
        rows, odds = self.basis.rows_as(precision), self.odds.astype(precision)
        (power, unit), before = exponential(), odds / (odds + 1)
        against, sums = (-self.sign * unit * move).astype(precision), np.zeros(move.shape)
        for part in pieces(len(rows), len(move)):
            risk = stacked_product(against, rows[part].T)
            power(risk, out=risk)
            risk += odds[part]
            np.divide(odds[part], risk, out=risk)
            if information is not None:
                variance = np.square(risk)
                np.subtract(risk, variance, out=variance)
                variance *= weights[:, part]
                information += self.basis.gram(variance, part)
            risk -= before[part]
            risk *= weights[:, part]
            sums += stacked_product(risk, rows[part])
        return np.asarray(self.sign * sums)

    @short_buffers()
    def solve(self, by_response: Array, weights: Array, scale: Array) -> tuple[Array, Array]:
        """The solutions, and which can be trusted. `weights` are by row of the basis."""
        shared, bend = self.curvature
        assert bend is not None
        first, single = stacked_product(by_response, self.scores), weights.astype(np.float32)
        move = bent(first @ shared / scale[:, None], bend)

        information = np.zeros((*move.shape, self.basis.rank))
        score = first - self._change(move, single, information)
        regular = linalg.positive_definite(information, _SINGULAR * scale)
        information[~regular] = np.eye(self.basis.rank)
        inverse = np.linalg.inv(information)
        step = bent((inverse @ score[..., None])[..., 0], bend, inverse)
        usable = regular & (np.abs(move).max(axis=1) < LONGEST)
        move += step

        length, reach = np.abs(step).max(axis=1), self.basis.longest_row
        # Twice, because `bend` is not the replicate's own, and may correct the wrong way.
        rate, error = 2 * length * self.rate_per_length, tolerance(reach)
        own = single if reach <= USUAL_REACH else weights  # a small group magnifies the rounding
        converged, active = np.zeros(len(move), bool), np.flatnonzero(usable & (length < LONGEST))
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            going = slice(None) if len(active) == len(move) else active  # a slice copies nothing
            score = first[going] - self._change(move[going], own[going])
            step = (inverse[going] @ score[..., None])[..., 0]
            move[going] += step
            size = np.abs(step).max(axis=1)
            rate[going] = np.maximum(rate[going], size / np.maximum(length[going], error))
            length[going] = size
            converged[going] = size * np.minimum(rate[going], 1) < error
            active = active[~converged[going] & (rate[going] < 1)]
        return self.start + move, converged
