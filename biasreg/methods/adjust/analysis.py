"""The steps in order, and then a weighted GLM on the copies."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.base import Bias
from biasreg.biases.flow import Flow, Step, drawn_weights
from biasreg.biases.study import OFFSET, Study
from biasreg.data import limits
from biasreg.data.expression import Expression
from biasreg.data.rows import Rows
from biasreg.errors import EstimationError
from biasreg.methods.adjust.conventional import conventional_covariance
from biasreg.methods.adjust.family import response_values
from biasreg.solver.batch import Batch, Stage
from biasreg.solver.firth import logistic_model
from biasreg.solver.glm import GLM, ExponentialFamily, is_logistic
from biasreg.solver.model import Fit
from biasreg.uncertainty.analysis import Analysis
from biasreg.uncertainty.units import sampling_units

ANALYSIS = "the analysis model"


@dataclass(frozen=True)
class Snapshot:
    """The copies after some of the steps."""

    rows: Rows
    pattern: Array
    offset_keys: tuple[str, ...]

    @classmethod
    def of(cls, study: Study) -> Snapshot:
        return cls(study.rows, study.pattern, tuple(study.offset_keys))


@dataclass(frozen=True)
class Unadjusted:
    """The analysis of the data as observed, in those of its columns that they have."""

    matrix: Array
    present: Array
    fit: Fit


class RegressionAnalysis(Analysis):
    last_stage = ANALYSIS

    def __init__(
        self, study: Study, biases: Mapping[str, Bias], impute: bool, impossible: str
    ) -> None:
        self.impute, self.impossible = impute, impossible
        self.family, self.sample, self.layout = study.family, study.sample, study.layout
        self.steps: dict[str, Step] = {}
        self.snapshots = [Snapshot.of(study)]
        for study.position, (name, bias) in enumerate(biases.items()):
            self.steps[name] = bias._bind(name, study)
            self.snapshots.append(Snapshot.of(study))
        self.parameters, self.units = study.parameters, sampling_units(study.groups)
        samples = sorted((s for group in study.groups for s in group), key=lambda s: s.start)
        self.people = np.concatenate([sample.people for sample in samples])
        assert study.formula.response is not None
        self.response = Expression(study.formula.response, study.people)
        self.design = study.design(study.formula.terms, "the formula")
        self.names = self.design.names
        # A corrected outcome is not an observed response, and its own model carries the penalty.
        observed = {need.truth for need in study.needs.values()}.isdisjoint(study.outcome_columns)
        self.penalty = study.penalty if observed and is_logistic(self.family) else None
        self.penalisable = observed
        matrix = self.design.matrix(study.rows)
        self.design.refuse_collinear(matrix)
        self.stage = self.stage_for(self.snapshots[-1], matrix, ANALYSIS)
        self.rows = max(study.rows.n, len(self.units.totals))
        self.work = (1 + len(biases)) * limits.fit_work(study.rows.n, len(self.names))

    def stage_for(self, snapshot: Snapshot, matrix: Array, label: str) -> Stage:
        response = response_values(self.response, snapshot.rows, self.family)
        typical = self.sample.totals[snapshot.pattern]
        apart = (snapshot.rows.strata_codes(snapshot.offset_keys),) if snapshot.offset_keys else ()
        model: ExponentialFamily
        if is_logistic(self.family):
            model = logistic_model(self.penalty, matrix, response, typical, apart)
        else:
            model = GLM(matrix, response, typical, apart, family=self.family)
        return Stage(label, model, snapshot.pattern, self.names)

    def flows(self, batch: Batch) -> Iterator[Flow]:
        """The weighted rows as observed, and then after each step."""
        weights, rows = batch.totals[:, self.sample.span], self.snapshots[0].rows
        flow = Flow(
            weights,
            weights.sum(axis=1) / self.sample.mean_weight,
            rows[OFFSET][None] if OFFSET in rows else None,
            None if batch.imputer is None else np.ones((1, rows.n)),
        )
        yield flow
        for step in self.steps.values():
            flow = step.apply(flow, batch)
            yield flow

    def final_flow(self, batch: Batch) -> Flow:
        for flow in self.flows(batch):  # noqa: B007  (earlier flows are let go one by one)
            pass
        if batch.imputer is None:
            return flow
        sample = self.sample
        each = np.divide(
            sample.people, sample.totals, where=sample.totals > 0, out=0 * sample.people
        )
        people = np.broadcast_to(batch.totals[:, sample.span] * each, (batch.size, len(each)))
        weights = drawn_weights(flow, self.stage.pattern, people, batch.imputer)
        return Flow(weights, flow.people, flow.offset)

    @staticmethod
    def solve(stage: Stage, flow: Flow, batch: Batch) -> Fit:
        offset = () if flow.offset is None else (flow.offset,)
        return batch.solve(stage, flow.weights, *flow.penalty_inputs(stage.model), *offset)

    def run(self, batch: Batch) -> Array:
        return self.solve(self.stage, self.final_flow(batch), batch).limit

    def partial_design(self, snapshot: Snapshot) -> tuple[Array, Array] | None:
        """The design before some variables exist, and which of the analysis's columns it has."""
        if any(name not in snapshot.rows for name in self.response.factor.columns):
            return None
        final = self.snapshots[-1].rows
        absent = [name for name in self.design.columns if name not in snapshot.rows]
        anything = np.zeros(snapshot.rows.n, np.intp)
        rows = snapshot.rows.assign({name: final[name][anything] for name in absent})
        present = ~self.design.uses(absent)
        return (self.design.matrix(rows)[:, present], present) if present.any() else None

    def unadjusted(self) -> Unadjusted | None:
        observed = self.snapshots[0]
        if (found := self.partial_design(observed)) is None:
            return None
        stage = self.stage_for(observed, found[0], ANALYSIS)
        batch = Batch(self.units.totals[None], {})
        return Unadjusted(*found, self.solve(stage, next(self.flows(batch)), batch))

    def unadjusted_covariance(self) -> Array:
        if (found := self.unadjusted()) is None:
            raise EstimationError(
                'There is no unadjusted analysis for interval="conventional", because nothing '
                "stands in for a variable that it needs. Give its PredictiveModel measured=."
            )
        rows, covariance = self.snapshots[0].rows, np.full((len(self.names),) * 2, np.nan)
        if found.fit.regular.all():
            response = response_values(self.response, rows, self.family)
            covariance[np.ix_(found.present, found.present)] = conventional_covariance(
                self.sample, rows, found.matrix, response, self.family, found.fit.coef[0]
            )
        return covariance

    def truncation(self, batch: Batch) -> str:
        return " ".join(filter(None, (step.truncation(batch) for step in self.steps.values())))

    def why_infinite(self, batch: Batch) -> str:
        firth = ', or use penalty="firth"' if is_logistic(self.family) and self.penalisable else ""
        return (
            "The data are separated: some group has no events, nothing but events, or no weight "
            f"at all. Merge sparse levels or drop the term{firth}."
        )
