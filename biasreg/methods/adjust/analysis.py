"""The steps in order, and then the weighted regression on the copies.

With w the weight that the steps give a copy, and s its score under the user's model, the estimate
solves Σ_copies w·s(β) = 0. For a true value t that is not known, w is P(t | what was observed), or
a signed weight with the same mean. Under selection it is divided by P(selected).

References
----------
Lyles RH, Lin J (2010). Sensitivity analysis for misclassification in logistic regression via
likelihood methods and predictive value weighting. Statistics in Medicine 29, 2297-2309.

Nakamura T (1990). Corrected score function for errors-in-variables models: methodology and
application to generalized linear models. Biometrika 77, 127-137.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.core.base import BiasList
from biasreg.biases.core.confounding import Confounding
from biasreg.biases.core.context import BiasContext, Copies
from biasreg.biases.core.steps import Step, WeightedRows, drawn_weights
from biasreg.data import limits
from biasreg.data.rows import Rows, stratum_name
from biasreg.errors import SpecificationError, in_words
from biasreg.methods.adjust.calibrated import CalibratedDesign, check_calibrations
from biasreg.methods.adjust.validated_rows import small_sample_factor, with_every_level
from biasreg.methods.regression.conventional import Conventional
from biasreg.methods.regression.order import validation_order_problem
from biasreg.solver.basis import leverages
from biasreg.solver.batch import Batch, Replay, Stage
from biasreg.solver.equations import Fit, Inputs
from biasreg.solver.loadings import LoadedLikelihood
from biasreg.uncertainty.analysis import Analysis
from biasreg.uncertainty.engine import fit_original
from biasreg.uncertainty.units import sampling_units

REGRESSION = "the analysis model"  # the label of the last stage
_LEVELS_SHOWN = 5


class RegressionAnalysis(Analysis):
    """`copies[k]` are the rows after k steps."""

    last_stage = REGRESSION

    def __init__(self, context: BiasContext, biases: BiasList, impossible: str) -> None:
        self.model, self.sample, self.needs = context.model, context.sample, context.needs
        self.impute, self.impossible = context.impute, impossible
        if context.penalty and self.model.refuses_penalty:
            raise SpecificationError(self.model.refuses_penalty)
        self._bind(context, biases)
        groups, final = context.register.samples, self.copies[-1].rows
        self.parameters, self.units = context.parameters, sampling_units(groups)
        samples = sorted((sample for group in groups for sample in group), key=lambda s: s.start)
        people = [sample.people for sample in samples]
        self.people = np.concatenate(people) if len(people) > 1 else people[0]
        coded = final if self.copies[-1].people is None else with_every_level(final, self.model)
        self.design = self.model.design(coded, self.copies[-1].people)
        self.names = self.design.names
        outcome = context.outcome_columns
        self.outcome_steps = [name for name, need in self.needs.items() if need.truth in outcome]
        # A corrected outcome is not an observed response, and its own model carries the penalty.
        self.penalisable = self.model.takes_penalty and not self.outcome_steps
        self.penalty = context.penalty if self.penalisable else None
        self._essential = self.design.uses(biases.truths) | self.design.of_first_term()
        matrix = self.design.matrix(coded)
        self.model.refuse_collinear(self.design, matrix, coded)
        matrix = matrix[: final.n]
        self.conventional = Conventional(
            self.model, self.design, final, self.essential, self.penalty
        )
        self._corrected = self.design.uses([n.truth for n in self.needs.values() if n.truth])
        check_calibrations(self.steps, self.design, final)
        self.calibrated = self.calibrated_after(len(biases))
        self.stage = self.stage_after(len(biases), matrix, REGRESSION, self.penalty)
        self.rows = max(final.n, len(self.units.totals))
        width = len(self.names) + (0 if self.calibrated is None else self.calibrated.added_columns)
        self.work = (1 + len(biases)) * limits.fit_work(final.n, width) * self.model.relative_cost
        self.work += max(len(self.units.totals) - final.n, 0) * len(self.names)  # as for raking

    def _bind(self, context: BiasContext, biases: BiasList) -> None:
        self.steps: dict[str, Step] = {}
        self.copies: list[Copies] = [context.copies]
        corrections = [name for name, need in self.needs.items() if need.truth is not None]
        # What follows the last correction, by its name, if the outcome's model has `fewer_terms`.
        self._at_true_regressors: dict[str, list[Step]] = {}
        for position, name in enumerate(biases):
            step = self.steps[name] = biases.step(name, context.at(position, self.copies[-1]))
            self.copies.append(step.copies_after(self.copies[-1]))
            self.model.check_correction(self.needs[name].correction(name, step.models_truth))
            if [name] == corrections[-1:]:
                after = context.at(position, self.copies[-1])
                added = (each.at_true_regressors(after) for each in self.steps.values())
                self._at_true_regressors[name] = [each for each in added if each is not None]
        self._bound, self.fewer_terms = self.steps, False
        signed = [name for name, step in self.steps.items() if step.signed]
        if problem := validation_order_problem(context, signed):
            raise SpecificationError(problem)
        self._has_fallback = not (
            validation_order_problem(context, [])
            or self.model.several_rows_each
            or any(step.needs_unbiased_weights for step in self.steps.values())
        )

    def calibrated_after(self, steps: int) -> CalibratedDesign | None:
        """What the calibrations among this many steps do to the design."""
        done = list(self._bound.values())[:steps]
        if not (calibrations := [step.calibration for step in done if step.calibration]):
            return None
        confounders = [step.confounding for step in done if step.confounding]
        return CalibratedDesign(calibrations, self.design, self.copies[steps].rows, confounders)

    def stage_after(
        self, steps: int, matrix: Array, label: str, penalty: str | None, present: Any = slice(None)
    ) -> Stage:
        """The regression on the copies that this many steps leave, in the `present` columns.

        It overwrites `matrix`.
        """
        rows, pattern = self.copies[steps].rows, self.copies[steps].pattern
        confounders = [need for need in list(self.needs.values())[:steps] if need.in_analysis]
        keys = [column for need in confounders for column in need.by]
        apart = [rows.strata_codes(keys)] if keys else []
        if self.model.offset is not None:
            apart += [self.model.offset[pattern], np.asarray(self.model.offset_of(pattern))]
        loadings, calibrated = np.eye(matrix.shape[1]), self.calibrated_after(steps)
        if calibrated is not None and (calibrated.confounders or calibrated.of_outcome):
            apart = [np.arange(rows.n)]  # each copy has an offset of its own
        if calibrated is not None and calibrated.slopes:
            matrix, loadings = calibrated.widened(matrix), calibrated.typical_loadings
        equations = self.model.equations(
            matrix, rows, pattern, tuple(apart), penalty, overwrite=True
        )
        screen = None
        if self.model.over_time and any(step.signed for step in list(self._bound.values())[:steps]):
            pilot = self._pilot[present]
            inflated = loadings @ (pilot * self._corrected[present])
            screen = self.model.screen(equations, pattern, loadings @ pilot, inflated)
        if calibrated is not None and calibrated.slopes:
            equations = LoadedLikelihood(equations, loadings)
        return Stage(label, equations, pattern, self.names, screen)

    @cached_property
    def _pilot(self) -> Array:
        return np.nan_to_num(self.conventional.estimate(), posinf=0.0, neginf=0.0)

    @property
    def essential(self) -> Array:
        return self._essential

    @property
    def confounders(self) -> list[Confounding]:
        return [step.confounding for step in self.steps.values() if step.confounding is not None]

    # The estimators that take over where this one gives way.

    def with_steps(self, steps: dict[str, Step]) -> RegressionAnalysis:
        """Another estimator on the same copies."""
        other = copy.copy(self)
        other.steps = steps
        return other

    @property
    def signed(self) -> bool:
        return any(step.signed for step in self.steps.values())

    @property
    def provisional(self) -> bool:
        """Whether another estimator may yet take over."""
        simpler = any(step.provisional for step in self._bound.values())
        return not self.is_fallback and (self.signed or simpler)

    def successor(self) -> RegressionAnalysis | None:
        if self.is_fallback or not any(step.provisional for step in self.steps.values()):
            return self.fallback()
        other = self.with_steps({name: s.with_fewer_terms() for name, s in self.steps.items()})
        other.fewer_terms = True
        return other

    def fallback(self) -> RegressionAnalysis | None:
        """Every corrected score replaced by the default prevalence model."""
        if not (self.provisional and self._has_fallback):
            return None
        offered = {name: step.with_probabilities() for name, step in self._bound.items()}
        steps = {name: step for name, step in offered.items() if step is not None}
        if len(steps) < len(offered):
            return None
        other = self.with_steps(steps)
        other.is_fallback, other.fewer_terms = True, False
        return other

    # One pass over a batch.

    def weights_by_step(self, batch: Batch, rough: bool = False) -> Iterator[WeightedRows]:
        """The weighted rows as observed, and then after each step.

        `rough` asks for probabilities in place of signed weights, and for each copy's share.
        """
        weights, offset = batch.totals[:, self.sample.span], self.model.offset
        weighted = WeightedRows(
            weights,
            weights.sum(axis=1) / self.sample.mean_weight,
            None if offset is None else offset[None],
            None if batch.imputer is None and not rough else np.ones((1, weights.shape[1])),
        )
        yield weighted
        for name, step in self.steps.items():
            for each in [step, *self._at_true_regressors.get(name, []) * self.fewer_terms]:
                weighted = (each.rough_probabilities if rough else each.apply)(weighted, batch)
            yield weighted

    def rough_weights(self, point: Batch) -> WeightedRows:
        with np.errstate(all="ignore"):
            *_, weighted = self.weights_by_step(Replay.of(point), rough=True)
        return weighted

    def final_weights(self, batch: Batch) -> WeightedRows:
        for weighted in self.weights_by_step(batch):  # noqa: B007  (each frees the one before)
            pass
        if batch.imputer is None:
            return weighted
        sample = self.sample
        each = np.divide(
            sample.people, sample.totals, where=sample.totals > 0, out=0 * sample.people
        )
        people = np.broadcast_to(batch.totals[:, sample.span] * each, (batch.size, len(each)))
        weights = drawn_weights(weighted, self.stage.pattern, people, batch.imputer)
        return WeightedRows(weights, weighted.people, weighted.offset)

    def inputs(self, weighted: WeightedRows, batch: Batch) -> tuple[Inputs, dict[str, Array]]:
        """Those of the regression, and the coefficients of each calibration."""
        return self.inputs_of(self.stage, self.calibrated, weighted, batch)

    def inputs_of(
        self,
        stage: Stage,
        calibrated: CalibratedDesign | None,
        weighted: WeightedRows,
        batch: Batch,
    ) -> tuple[Inputs, dict[str, Array]]:
        counted = batch.screened(stage, weighted.weights) if self.signed else None
        inputs = weighted.inputs(stage.model)._replace(offset=weighted.offset, counted=counted)
        if calibrated is None:
            return inputs, {}
        coefs = calibrated.coefficients(weighted.weights, batch)
        return calibrated.completed(inputs, coefs, batch), coefs

    def fit(self, weighted: WeightedRows, batch: Batch) -> Fit:
        """The regression on the final weights, and whether this estimator is to give way."""
        return self.fit_to(self.inputs(weighted, batch)[0], batch)

    def fit_to(self, inputs: Inputs, batch: Batch) -> Fit:
        fit = batch.solve(self.stage, inputs)
        if self.signed:
            batch.rootless |= batch.failed
        lost = ~np.isfinite(fit.limit[:, self.essential]).all(axis=1)
        batch.declined |= batch.rootless | batch.failed | lost
        return fit

    def run(self, batch: Batch) -> Array:
        return self.fit(self.final_weights(batch), batch).limit

    @property
    def curved(self) -> bool:
        """In sparse strata a corrected risk is a small difference, whose logarithm is skewed."""
        # The two-phase factor of `small_sample` would be lost in a refit.
        return self.fewer_terms and all(step.leverage() is None for step in self.steps.values())

    def small_sample(self, fitted: Batch) -> Array | None:
        on_weight = next((h for s in self.steps.values() if (h := s.leverage()) is not None), None)
        if on_weight is None:
            return None
        centre = fit_original(self).batch if fitted.size > 1 else fitted
        weights = np.nan_to_num(self.rough_weights(centre).weights[0])
        on_fit = leverages(self.design.matrix(self.copies[-1].rows), weights)
        people = self.sample.people
        return small_sample_factor(
            on_weight, np.bincount(self.stage.pattern, on_fit, len(people)), people
        )

    def unadjusted_covariance(self) -> Array:
        return self.conventional.covariance()

    # Why there is no finite estimate.

    def truncation(self, batch: Batch) -> str:
        said = " ".join(filter(None, (step.truncation(batch) for step in self.steps.values())))
        if said or not batch.rootless.any():
            return said
        signed = in_words([name for name, step in self.steps.items() if step.signed])
        return (
            f"The corrected score for {signed} has no finite root: either its error rates are "
            "impossible for these data, or the data are too sparse for this regression."
        )

    def _separated_as_observed(self, batch: Batch) -> bool:
        """Whether the coefficients that are not finite are so before any correction too."""
        lost = ~np.isfinite(batch.fits[REGRESSION].limit[0])
        lost &= self.essential if lost[self.essential].any() else True
        return bool(lost.any() and np.isinf(self.conventional.estimate()[lost]).all())

    def rates_are_to_blame(self, batch: Batch) -> bool:
        return not self._separated_as_observed(batch)

    def at_limits(self, fit: Fit) -> dict[str, Array]:
        rows, offset = self.copies[-1].rows, self.model.offset_of(self.stage.pattern)
        eta = self.design.matrix(rows) @ fit.coef[0]
        return self.model.at_limits(eta if offset is None else eta + offset, rows)

    def why_infinite(self, batch: Batch) -> str:
        advice = (
            "Merge sparse levels or drop the term" + ', or use penalty="firth"' * self.penalisable
        )
        rows = self.copies[-1].rows.select(self.design.columns)
        where = _separated_levels(rows, self.at_limits(batch.fits[REGRESSION]))
        cause = "The data are separated"
        if self.outcome_steps and not self._separated_as_observed(batch):
            cause = "Once the outcome is corrected the data are separated"
            advice += ". In a small group chance can leave no more cases than the false positives"
        where = where or "some group has no events, nothing but events, or no weight at all"
        return f"{cause}: {where}. {advice}."


def _separated_levels(rows: Rows, ends: dict[str, Array]) -> str:
    """The levels that lie wholly at one of these ends, as "site=3 has no events"."""
    said = []
    for what, at_limit in ends.items():
        candidates = []
        for name in rows.columns:
            level = rows.strata_codes([name])
            # Rows at the limit make up whole "levels" of any continuous column.
            if level.max() < min(limits.MOST_COLUMNS, max(rows.n / 4, 2)):
                values = rows.strata([name])[1]
                whole = np.flatnonzero(np.bincount(level, ~at_limit) == 0)
                candidates.append((np.isin(level, whole).sum(), name, [values[k] for k in whole]))
        covered, name, values = max(candidates, key=lambda each: each[0], default=(0, "", []))
        if covered:
            names = [stratum_name([name], value) for value in values[:_LEVELS_SHOWN]]
            names += [f"{len(values) - _LEVELS_SHOWN} more"] * (len(values) > _LEVELS_SHOWN)
            said.append(f"{in_words(names)} {'has' if len(values) == 1 else 'have'} {what}")
    return ", and ".join(said)
