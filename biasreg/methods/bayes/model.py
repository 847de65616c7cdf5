"""From a study and its biases to a likelihood and a prior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from biasreg.arrays import Array
from biasreg.biases.base import Bias
from biasreg.biases.confounder import ConfounderStep, UnmeasuredConfounder
from biasreg.biases.misclassification.bias import Misclassification
from biasreg.biases.misclassification.validation import cell_names, refuse_unvalidated
from biasreg.biases.selection import Selection
from biasreg.biases.selection_model import SelectionModel
from biasreg.biases.strata import Strata, by_columns
from biasreg.biases.study import OFFSET, Study
from biasreg.data import formula as formulas
from biasreg.data.design import Design
from biasreg.data.expansion import BINARY, UNKNOWN, warn_of_known_truth
from biasreg.data.expression import Expression
from biasreg.data.formula import Formula, columns_of, unique
from biasreg.data.rows import Rows, distinct
from biasreg.distributions.parameters import REAL, Parameters
from biasreg.distributions.prior import Prior
from biasreg.errors import DataError, SpecificationError, listing
from biasreg.methods.adjust.family import response_values
from biasreg.methods.bayes import scope
from biasreg.methods.bayes.coefficients import Coefficients, assign_priors
from biasreg.methods.bayes.copies import Variable, copies
from biasreg.methods.bayes.joint_prior import JointPrior, Scores, joint_prior
from biasreg.methods.bayes.likelihood import Likelihood, Rate, Table, Term
from biasreg.methods.bayes.parts import (
    Measurement,
    Regression,
    SelectionByModel,
    SelectionByStratum,
    positions,
)
from biasreg.methods.bayes.regressors import check_modelled, regressor_terms
from biasreg.solver.basis import collinear_columns

Part = Measurement | SelectionByStratum | SelectionByModel


class Model:
    """The true outcome and misclassified regressors given the covariates, and then the biases.

    Attributes
    ----------
    patterns : Rows
        The distinct rows of the data.
    covariates : Rows
        The distinct values of the columns that are not modelled, and so are conditioned on.
    """

    def __init__(
        self,
        study: Study,
        biases: Mapping[str, Bias],
        models: Mapping[str, Formula],
        coef_priors: Mapping[str, Prior],
    ) -> None:
        truths, measured = scope.measurements(biases)
        check_modelled(models, truths, study.formula)
        scope.check_columns(study, biases, models)
        self.sample, self.bias_parameters = study.sample, study.parameters
        self._read_variables(study, biases)
        self._read_covariates(study, models)
        self.selected = any(isinstance(b, Selection | SelectionModel) for b in biases.values())
        # With selection the likelihood also covers people unlike any in the data.
        rows = copies(self.covariates, self.observed)[-1] if self.selected else self.patterns
        self._bind_biases(study, biases, copies(rows, self.corrected))
        self._bind_regressions(study, regressor_terms(study, truths, measured, models), models)
        self._set_priors(coef_priors)
        self._check_validated_rows(biases)

    def _read_variables(self, study: Study, biases: Mapping[str, Bias]) -> None:
        response = study.formula.response
        assert response is not None
        name = response.column or response.name
        events = response_values(Expression(response, study.people), study.rows, study.family)
        self.outcome = Variable(name, list(BINARY), events[:0])
        self.patterns = study.rows.assign({name: events})
        self.corrected: list[Variable] = []  # in the order of the list
        observed: dict[str, Variable] = {}
        for label, bias in biases.items():
            if isinstance(bias, Misclassification):
                like = self.patterns[bias._column][:0]
                variable = Variable(bias.variable, bias._levels(label, study), like)
                if bias.variable == name and variable.levels != self.outcome.levels:
                    raise SpecificationError(f"{label}: the outcome has only the levels 0 and 1.")
                if bias._column not in [earlier.name for earlier in self.corrected]:
                    observed[bias._column] = replace(variable, name=bias._column)
                self.corrected.append(variable)
        if name not in [variable.name for variable in self.corrected]:
            observed[name] = self.outcome
        self.observed = list(observed.values())

    def _read_covariates(self, study: Study, models: Mapping[str, Formula]) -> None:
        modelled = [variable.name for variable in (*self.observed, *self.corrected)]
        used = [
            *columns_of(study.formula.terms),
            *(column for need in study.needs.values() for column in need.columns),
            *(column for model in models.values() for column in model.regressors),
            *([OFFSET] if OFFSET in study.rows else []),
        ]
        rows = self.patterns.select(column for column in unique(used) if column not in modelled)
        group, first = distinct(rows.columns.values(), rows.n)
        self.covariates, self.covariate_people = (
            rows.take(first),
            np.bincount(group, self.sample.people),
        )

    def _bind_biases(self, study: Study, biases: Mapping[str, Bias], stages: list[Rows]) -> None:
        self.parts: list[tuple[int, Part]] = []  # each after so many corrections
        self.confounders: list[ConfounderStep] = []
        done = 0
        for name, bias in biases.items():
            rows = stages[done]
            if isinstance(bias, Misclassification):
                part = Measurement.bind(name, bias, self.corrected[done], rows, study)
                self.parts.append((done, part))
                done += 1
            elif isinstance(bias, Selection):
                self.parts.append((done, SelectionByStratum.bind(name, bias, rows, study)))
            elif isinstance(bias, SelectionModel):
                self.parts.append((done, SelectionByModel.bind(name, bias, rows, study)))
            elif isinstance(bias, UnmeasuredConfounder):
                strata, outcome = Strata.of(rows, by_columns(bias.by)), study.outcome_columns
                self.confounders.append(
                    bias._register(name, strata, "logit", outcome, study.parameters, study.notes)
                )

    def _bind_regressions(
        self,
        study: Study,
        terms: Mapping[str, Sequence[formulas.Term]],
        models: Mapping[str, Formula],
    ) -> None:
        latest = {variable.name: variable for variable in self.corrected}
        self.latent = [latest[name] for name in terms]
        rows = copies(self.covariates, self.latent)[-1]
        design = Design(study.formula.terms, rows, study.people, "the formula")
        design.refuse_collinear(design.matrix(rows))
        columns = np.arange(len(design.names))
        self.analysis = Regression(
            self.outcome, design, columns, [design.names], True, self.confounders
        )
        self.regressions = [self.analysis]
        for variable in self.latent:
            design = Design(
                terms[variable.name], rows, study.people, f"the model of {variable.name}"
            )
            matrix, columns = design.matrix(rows), np.arange(len(design.names))
            if variable.name in models:
                design.refuse_collinear(matrix, empty_cells_allowed=True)
            while len(repeated := collinear_columns(matrix[:, columns])):
                columns = np.delete(columns, max(repeated))
            leads = [f"{level}," for level in variable.levels[1:]] if variable.levels[2:] else [""]
            names = [
                [f"{variable.name}.coef[{lead}{design.names[k]}]" for k in columns]
                for lead in leads
            ]
            self.regressions.append(Regression(variable, design, columns, names))

    def _set_priors(self, coef_priors: Mapping[str, Prior]) -> None:
        others = [name for model in self.regressions[1:] for row in model.names for name in row]
        by_column, by_name = assign_priors(coef_priors, self.analysis.design, others)
        rows = copies(self.covariates, self.latent)[-1]
        people = np.resize(self.covariate_people, rows.n)
        names, matrix = self.analysis.design.names, self.analysis.matrix(rows)
        self.coefficients = [Coefficients.of(names, matrix, people, by_column, rows.get(OFFSET))]
        for model in self.regressions[1:]:
            for names in model.names:
                given = {k: by_name[name] for k, name in enumerate(names) if name in by_name}
                self.coefficients.append(Coefficients.of(names, model.matrix(rows), people, given))
        # The analysis's coefficients come first, and the bias parameters last.
        self.parameters, biases = Parameters(), self.bias_parameters
        for block in self.coefficients:
            for name, prior in zip(block.names, block.priors, strict=True):
                self.parameters.add(name, prior, REAL)
        self.n_coefficients = len(self.parameters.given)
        if twice := set(self.parameters.given) & set(biases.given):
            raise SpecificationError(f"{listing(twice)} names two parameters. Rename the bias.")
        self.parameters = replace(
            biases,
            given=self.parameters.given | biases.given,
            ranges=self.parameters.ranges | biases.ranges,
        )
        self.places = {name: k for k, name in enumerate(self.parameters.given)}

    @property
    def measurements(self) -> list[tuple[int, Measurement]]:
        return [(done, part) for done, part in self.parts if isinstance(part, Measurement)]

    def _check_validated_rows(self, biases: Mapping[str, Bias]) -> None:
        stages = copies(self.patterns, self.corrected)
        possible = self._possible(stages)
        centre = np.concatenate(list(self.parameters.centre().values()))
        for done, part in self.measurements:
            bias, known, variable = biases[part.name], part.known(stages[0]), part.variable
            assert isinstance(bias, Misclassification)
            validated = (known != UNKNOWN) & possible
            if (known != UNKNOWN).all():
                warn_of_known_truth(variable.name)
            if bias.sensitivity is None and bias.matrix is None and bias.validation is None:
                cell = part.strata.locate(stages[done]) * len(variable.levels) + known
                cells = cell_names(part.strata, variable.levels)
                refuse_unvalidated(cell[validated], None, cells, part.name, "the data")
            possible &= part.factor(stages[done], stages[done + 1], self.places)(centre, np) > 0
            ruled_out = possible.reshape(-1, self.patterns.n).sum(axis=0) == 0
            if ruled_out.any():
                row = self.sample.row_position[ruled_out[self.sample.row_pattern].argmax()]
                raise DataError(
                    f"Row {self.sample.index[row]} is impossible under the rates of {part.name}: "
                    "it shows an error to which they give a probability of 0. Use a prior, or a "
                    "rate below 1."
                )

    def _possible(self, stages: list[Rows]) -> Array:
        """Which copies agree with the validated values."""
        possible = np.ones(stages[0].n, bool)
        for done, part in self.measurements:
            known, true = part.known(stages[0]), stages[done + 1][part.variable.name]
            possible &= (known == UNKNOWN) | (known == part.variable.codes(true))
        return possible

    def table(self, rows: Rows, width: int) -> Table:
        """The probabilities of the rows' copies. Rows that lie `width` apart are summed too."""
        stages = copies(rows, self.corrected)
        factors = [
            *(model.factor(stages[-1], self.places) for model in self.regressions),
            *(
                part.factor(stages[done], stages[min(done + 1, len(stages) - 1)], self.places)
                for done, part in self.parts
            ),
        ]
        return Table(self._possible(stages).reshape(-1, width) * 1.0, tuple(factors))

    def likelihood(self) -> Likelihood:
        observed = Term(self.table(self.patterns, self.patterns.n), self.sample.people)
        selected = None
        if self.selected:
            everyone = copies(self.covariates, self.observed)[-1]
            selected = Term(self.table(everyone, self.covariates.n), self.covariate_people)
        validation = []
        for _, part in self.measurements:
            if part.outside is not None:
                seen = part.outside > 0
                rates = Rate(part.matrices(self.places)[seen])
                validation.append(
                    Term(Table(np.ones((1, seen.sum())), (rates,)), part.outside[seen])
                )
        return Likelihood(observed, selected, tuple(validation))

    def prior(self) -> tuple[JointPrior, Scores]:
        centring = np.zeros((len(self.places),) * 2)
        for block in self.coefficients:
            if block.means is not None:
                intercept, *slopes = positions(self.places, block.names)
                centring[intercept, slopes] = block.means[1:]
        matrices = [
            matrix
            for _, part in self.measurements
            if len(part.variable.levels) > 2
            for matrix in np.unique(part.matrices(self.places), axis=0)
        ]
        return joint_prior(self.parameters, centring, matrices)
