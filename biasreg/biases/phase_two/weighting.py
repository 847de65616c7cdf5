"""The step that keeps the validated rows, and weights them to stand for everyone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from biasreg.arrays import Array, ratio
from biasreg.biases.core.context import BiasContext, Copies
from biasreg.biases.core.steps import Explained, Reshaping, WeightedRows
from biasreg.biases.phase_two.auxiliaries import StandIns, population
from biasreg.biases.phase_two.subset import PhaseTwo
from biasreg.biases.phase_two.unseen_errors import UnseenErrors
from biasreg.data.copies import UNKNOWN, Expansion
from biasreg.errors import BiasregError, listing, warn
from biasreg.solver.basis import add_up, summing_matrix
from biasreg.solver.batch import Batch, Stage
from biasreg.solver.equations import Inputs
from biasreg.solver.raking import Raking

_PEOPLE_EACH = 10  # validated for each auxiliary; with fewer it adds more noise than it takes


@dataclass(frozen=True)
class Weighting(Reshaping, Explained):
    """Inverse-probability weights. With strata, each replicate has its own N/n."""

    phase: PhaseTwo
    after: Copies
    offset: Array | None  # of the validated rows, from their true values
    stage: Stage | None  # None if the probabilities are given
    unseen: UnseenErrors | None

    @classmethod
    def of(cls, phase: PhaseTwo, context: BiasContext) -> Weighting:
        positions, size = phase.positions, len(phase.validated)
        kept = Expansion(positions, np.zeros(len(positions), np.intp), np.full(size, UNKNOWN))
        after = Copies(
            phase.rows, positions, (kept,), people=population(phase, context.model.people)
        )
        offset = context.model.offset_of(positions)
        label, stage = f"the stratum weights of {phase.name}", None
        if phase.probability is None:
            stage = _stage(phase, label, np.empty((size, 0)))
        return cls(phase, after, offset, stage, UnseenErrors.register(phase, context))

    def copies_after(self, before: Copies) -> Copies:
        return self.after

    def _represented(self, totals: Array) -> Array:
        """A stratum whose validated rows all miss a resample keeps those of the original data."""
        phase, stratum = self.phase, self.phase.strata.of_row
        own, count = stratum[phase.positions], len(phase.strata)
        empty = add_up(summing_matrix(own, count), totals.take(phase.positions, axis=1)) <= 0
        if not empty.any():
            return totals
        empty &= add_up(summing_matrix(stratum, count), totals) > 0
        totals = totals.copy()
        totals[:, phase.positions] += empty[:, own] * phase.sample.totals[phase.positions]
        return totals

    def _expansion(self, totals: Array, batch: Batch) -> Array:
        """How many people each validated person stands for."""
        if self.stage is None:
            return self.phase.design_weights[None]
        sample = self.phase.sample
        assert isinstance(self.stage.model, Raking)
        people = totals
        if sample.row_weight is not None:  # N and n count people, whatever their sampling weights
            people = totals * ratio(sample.people, sample.totals)
        inputs = Inputs(people)
        return self.stage.model.expansion(batch.solve(self.stage, inputs).coef, inputs)

    def apply(self, weighted: WeightedRows, batch: Batch) -> WeightedRows:
        totals, positions = self._represented(weighted.weights), self.phase.positions
        kept = totals.take(positions, axis=1)
        offset = None if self.offset is None else self.offset[None]
        share = None if weighted.share is None else weighted.share.take(positions, axis=1)
        people = kept.sum(axis=1) / self.phase.sample.mean_weight
        weights = kept * self._expansion(totals, batch)
        if self.unseen is not None:
            weights = self.unseen.moved(weights, kept, batch)
        return WeightedRows(weights, people, offset, share)

    def leverage(self) -> Array:
        """Each pattern's leverage on its own weight."""
        phase, leverage = self.phase, np.zeros(len(self.phase.validated))
        if self.stage is not None:
            assert isinstance(self.stage.model, Raking)
            weights = phase.sample.totals[phase.positions] * phase.design_weights
            leverage[phase.positions] = self.stage.model.leverages(weights)
        return leverage

    @property
    def estimated(self) -> list[str]:
        return [] if self.stage is None else [self.stage.label]

    def description(self) -> str:
        weights = "N/n" if self.phase.probability is None else "one over their probability"
        return (
            f"{self.phase.name}: the {self.phase.sizes[1].sum():,.0f} validated people, weighted "
            f"by {weights}. It needs no model for the errors."
        )


@dataclass(frozen=True)
class Raked(Weighting):
    plain: Weighting
    auxiliaries: str  # in words

    def _expansion(self, totals: Array, batch: Batch) -> Array:
        assert self.stage is not None and isinstance(self.stage.model, Raking)
        fit = batch.aside().solve(self.stage, Inputs(totals))
        expansion = self.stage.model.expansion(fit.coef, Inputs(totals))
        unsolved = ~fit.converged | fit.diverged
        if unsolved.any():  # a resample that cannot be raked keeps its plain weights
            batch.status.unraked |= unsolved
            expansion[unsolved] = self.plain._expansion(
                totals[unsolved], Batch(totals[unsolved], {})
            )
        return expansion

    def description(self) -> str:
        weights, assumption = super().description().rsplit(". ", 1)
        return f"{weights}, and raked to everyone's totals of {self.auxiliaries}. {assumption}"


def _stage(phase: PhaseTwo, label: str, influence: Array) -> Stage:
    stratum, totals = phase.strata.of_row, phase.sample.totals
    equations = Raking(stratum, influence, phase.positions, phase.design_weights, totals)
    return Stage(label, equations, np.arange(len(stratum)))


def raked(plain: Weighting, stand_ins: StandIns, context: BiasContext) -> Weighting:
    """With as many auxiliaries as the validated rows can bear, or else the plain weights."""
    phase, unsolved = plain.phase, False
    assert plain.after.people is not None
    try:
        design, influence = stand_ins.influence(context.model, plain.after.people)
    except BiasregError as error:
        warn(
            f"{phase.name}: the regression cannot be fitted to the stand-ins, so the weights are "
            f"not raked. That costs precision alone. {error}"
        )
        return plain
    first = design.of_first_term()
    for chosen in _fewer_and_fewer(first | design.uses(phase.measured), first):
        if phase.sizes[1].sum() < _PEOPLE_EACH * chosen.sum():
            continue
        stage = _stage(phase, f"the raking of {phase.name}", influence[:, chosen])
        fit = stage.model.fit(Inputs(phase.sample.totals[None]))
        if fit.converged.all() and not fit.diverged.any():
            terms = (
                "every coefficient"
                if chosen.all()
                else listing(np.array(design.names)[chosen].tolist())
            )
            if unsolved:
                warn(_NO_SOLUTION.format(phase.name) + f"It uses only those of {terms}.")
            said = (
                "the strata and of " if len(phase.strata) > 1 else ""
            ) + f"the stand-ins' influence on {terms}"
            return Raked(phase, plain.after, plain.offset, stage, plain.unseen, plain, said)
        unsolved = True
    reason = _NO_SOLUTION if unsolved else "{}: too few people are validated for raking. "
    warn(reason.format(phase.name) + "The weights are not raked, which costs precision alone.")
    return plain


_NO_SOLUTION = (
    "{}: raking to all the auxiliaries has no solution, because no positive weights make the "
    "validated rows match everyone's totals. "
)


def _fewer_and_fewer(corrected: Array, first: Array) -> Iterator[Array]:
    before = np.ones(len(first), bool)
    yield before
    for chosen in (corrected, first):
        if chosen.any() and (chosen != before).any():
            yield (before := chosen)
