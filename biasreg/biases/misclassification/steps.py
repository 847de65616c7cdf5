"""From error rates to each row's probability of each truth."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.categorical import LevelModel
from biasreg.biases.flow import Flow, Step
from biasreg.biases.misclassification.rates import InternalRates, OutsideRates, Rates
from biasreg.biases.strata import Strata
from biasreg.data.expansion import UNKNOWN, Expansion
from biasreg.data.rows import Rows, stratum_name
from biasreg.solver.batch import Batch, Stage
from biasreg.solver.glm import Logistic
from biasreg.solver.model import spread
from biasreg.solver.prevalence import level_probabilities

ROUNDING = 1e-9
_AT_BOUND = 1e-7


@dataclass(frozen=True)
class Measurement:
    """A misclassified variable in the rows that reach its step."""

    name: str
    levels: list[Any]
    measured: Array  # each row's level
    strata: Strata
    design: Array  # of the prevalence model
    described_by: Rows  # that model's columns, to name a stratum
    expansion: Expansion
    rates: Rates

    def likelihood(self, matrices: Array) -> Array:
        """The probability of each row's measured value under each truth: (R, levels, rows)."""
        by_truth = matrices.transpose(0, 2, 1, 3).reshape(len(matrices), len(self.levels), -1)
        return by_truth.take(self.strata.of_row * len(self.levels) + self.measured, axis=2)


@dataclass(frozen=True)
class _Correction(Step):
    measurement: Measurement

    @abstractmethod
    def prevalence(self, flow: Flow, batch: Batch) -> tuple[Array, Array]:
        """The error matrices, and the (R, levels, rows) prevalence of each true level."""

    def apply(self, flow: Flow, batch: Batch) -> Flow:
        matrices, prevalence = self.prevalence(flow, batch)
        joint = prevalence * self.measurement.likelihood(matrices)
        joint /= np.maximum(joint.sum(axis=1, keepdims=True), 1e-300)
        return flow.split(self.measurement.expansion, joint)

    @property
    def proportions(self) -> Stage | None:
        rates = self.measurement.rates
        return rates.model.stage if isinstance(rates, OutsideRates) else None

    def without_model(self, flow: Flow, batch: Batch) -> Flow:
        m = self.measurement
        inverse = np.linalg.pinv(m.rates.matrices(flow, batch))
        return flow.split(m.expansion, m.likelihood(inverse.swapaxes(2, 3)))

    def _unless_validated(self, stage: Stage) -> Stage | None:
        """Who was validated may depend on the measured value, which the inverse ignores."""
        return stage if (self.measurement.expansion.known == UNKNOWN).all() else None

    def _flag(self, outside: Array, matrices: Array, flow: Flow, batch: Batch) -> None:
        """Note the rows, (R, rows), whose prevalence was held at a bound."""
        if outside.any():
            outside = outside & flow.present() & (self.measurement.expansion.known == UNKNOWN)
            batch.truncated |= outside.any(axis=1)
            if batch.findings is not None and outside.any():
                batch.note(
                    f"{self.measurement.name}.impossible", np.vstack([outside, flow.weights])
                )
                batch.note(f"{self.measurement.name}.rates", matrices)

    def findings(self, batch: Batch) -> str:
        m = self.measurement
        matrices = (batch.findings or {}).get(f"{m.name}.estimated")
        if matrices is None or len(m.levels) > 2 or len(m.strata) > 8:
            return ""
        rates = (
            f"sensitivity {matrix[1, 1]:.3f} and specificity {matrix[0, 0]:.3f}"
            + (f" for {m.strata.name(k)}" if m.strata.by else "")
            for k, matrix in enumerate(matrices[0])
        )
        return f"{m.name}: the estimates are {'; '.join(rates)}."

    def truncation(self, batch: Batch) -> str:
        m, findings = self.measurement, batch.findings or {}
        if f"{m.name}.impossible" not in findings:
            return ""
        flagged, weights = findings[f"{m.name}.impossible"]
        outside, matrices = np.flatnonzero(flagged), findings[f"{m.name}.rates"][0]
        stratum = m.strata.of_row[outside[0]]
        outside, share = (
            outside[m.strata.of_row[outside] == stratum],
            weights @ flagged / weights.sum(),
        )
        where = f"{_strata_of(m.described_by, outside)} ({share:.1%} of the data)"
        if len(m.levels) > 2:
            return f"The matrix of {m.name} is impossible in {where}: it implies a negative share."
        coef = Logistic(m.design, m.measured * 1.0, weights).fit(weights[None]).coef
        positive = level_probabilities(coef, m.design)[0, 1]
        positive = positive[(m.strata.of_row == stratum) & (weights > 1e-12 * weights.sum())]
        among = f" for {m.strata.name(stratum)}" if m.strata.by else ""
        return impossible_rates(m.name, matrices[stratum], where, positive, among)


def impossible_rates(name: str, matrix: Array, where: str, positive: Array, among: str) -> str:
    """`positive` holds the measured prevalences in all the strata that share these rates."""
    least = np.ceil(np.array([positive.max(), 1 - positive.min()]) * 1e4 - 1e-6) / 1e4 + 0.0
    return (
        f"The rates of {name} (sensitivity {matrix[1, 1]:.4g}, specificity {matrix[0, 0]:.4g}) are "
        f"impossible in {where}: they imply a true prevalence outside [0, 1]. The data allow"
        f"{among} a sensitivity from {least[0]:.4g} to 1 and a specificity from {least[1]:.4g} to "
        "1."
    )


def _strata_of(rows: Rows, chosen: Array) -> str:
    """Name the strata that hold the chosen rows."""
    names = [name for name in rows.columns if len(rows.strata([name])[1]) <= 20]
    if not names:
        return "the data"
    values = rows.take(chosen).strata(names)[1]
    shown = " and ".join(stratum_name(names, value).replace(",", ", ") for value in values[:3])
    part = "" if len(names) == len(rows.columns) else "part of "
    more = f" and {len(values) - 3} more" if len(values) > 3 else ""
    return f"{part}the {'stratum' if len(values) == 1 else 'strata'} {shown}{more}"


@dataclass(frozen=True)
class PlugIn(_Correction):
    """Fit the measured prevalence, and invert the error matrix (Lyles and Lin)."""

    model: LevelModel

    @property
    def checkable(self) -> Stage | None:
        return self._unless_validated(self.model.stage)

    def prevalence(self, flow: Flow, batch: Batch) -> tuple[Array, Array]:
        m = self.measurement
        matrices = m.rates.matrices(flow, batch)
        measured = level_probabilities(self.model.fit(batch, flow), m.design)
        if len(m.levels) == 2:
            false, true = matrices[..., 1].take(m.strata.of_row, axis=1).transpose(2, 0, 1)
            one = (measured[:, 1] - false) / (true - false)
            prevalence = np.stack([1 - one, one], axis=1)
        else:
            inverse = np.linalg.pinv(matrices).take(m.strata.of_row, axis=1)
            size = max(len(inverse), len(measured))
            prevalence = np.einsum("rjn,rnjk->rkn", spread(measured, size), spread(inverse, size))
        if np.nanmin(prevalence, initial=1.0) < 1e-14:
            self._flag(prevalence.min(axis=1) < -ROUNDING, matrices, flow, batch)
            prevalence[prevalence < 1e-14] = 0.0
        return matrices, prevalence


@dataclass(frozen=True)
class MaximumLikelihood(_Correction):
    """Fit the true prevalence through the error matrix."""

    stage: Stage

    @property
    def checkable(self) -> Stage | None:
        return self._unless_validated(self.stage)

    def prevalence(self, flow: Flow, batch: Batch) -> tuple[Array, Array]:
        m = self.measurement
        matrices, known = m.rates.matrices(flow, batch), m.expansion.known
        likelihood, validated = m.likelihood(matrices), known != UNKNOWN
        if validated.any():
            likelihood[:, :, validated] = known[validated] == np.arange(len(m.levels))[:, None]
        fit = batch.solve(self.stage, flow.weights, likelihood)
        prevalence = level_probabilities(fit.coef, m.design)
        if prevalence.min() < _AT_BOUND:
            # A level that nothing is mistaken for can simply be absent; that is no conflict.
            mistaken = matrices.sum(axis=2) - np.einsum("rskk->rsk", matrices) > ROUNDING
            mistaken = mistaken.take(m.strata.of_row, axis=1).transpose(0, 2, 1)
            vanished = ((prevalence < _AT_BOUND) & mistaken).any(axis=1)
            self._flag(vanished & fit.diverged[:, None], matrices, flow, batch)
        return matrices, prevalence


@dataclass(frozen=True)
class JointLikelihood(_Correction):
    """Take the prevalence that was fitted together with the rates."""

    rates: InternalRates

    def prevalence(self, flow: Flow, batch: Batch) -> tuple[Array, Array]:
        coef, matrices = self.rates.both(flow, batch)
        return matrices, level_probabilities(coef, self.measurement.design)
