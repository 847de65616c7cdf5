"""What the user states, and the choice of method."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from biasreg.arrays import Array
from biasreg.biases.base import Bias, Needs, own_copy
from biasreg.biases.categorical import LevelModel
from biasreg.biases.cells import TableStep, TableStudy, per_cell
from biasreg.biases.flow import Step
from biasreg.biases.misclassification import rates, steps
from biasreg.biases.misclassification.cells import BinaryCells, CasesInTime
from biasreg.biases.misclassification.default_model import default_terms
from biasreg.biases.misclassification.matrix import is_per_stratum, stated_matrix
from biasreg.biases.strata import Strata, by_columns, entries, frozen_by, stated, stratifiers
from biasreg.biases.study import Study, level_codes
from biasreg.data.columns import as_binary, as_levels, is_binary
from biasreg.data.design import Design
from biasreg.data.expansion import BINARY, MOST_LEVELS
from biasreg.data.formula import Term, columns_of, parse, spell
from biasreg.data.spelling import find_level
from biasreg.distributions.parameters import POSITIVE_PROBABILITY, PROBABILITY, RATE
from biasreg.errors import DataError, SpecificationError, in_words, warn
from biasreg.solver.basis import decompose, group_rows
from biasreg.solver.batch import Stage
from biasreg.solver.prevalence import LatentLogistic, Multinomial


@dataclass(frozen=True, eq=False, repr=False)
class Misclassification(Bias):
    """The exposure, the outcome or a covariate is measured with error.

    The error rates are given, or estimated from an outside frame, or estimated from the rows where
    the data have both `variable` and `measured`. Each row is copied once per true level, weighted
    by ``P(level) * P(measured | level)``, where `model` gives the prevalence ``P(level)``.

    Parameters
    ----------
    variable : str
        The true variable, as the formula names it.
    sensitivity, specificity : float, prior, dict or Series, optional
        P(measured 1 | truly 1) and P(measured 0 | truly 0). One value serves every stratum, and
        one prior is one draw for all of them; a dict gives each stratum of `by` its own.
    by : str or list of str, optional
        The columns that the rates depend on, as the outcome for differential errors.
    measured : str, optional
        The measured column, if it is not `variable` itself. Then rows where the data have
        `variable` keep that value.
    validation : data frame, optional
        Outside data with `variable`, `measured` and the `by` columns. Who is in it must not depend
        on the measured value.
    model : str, optional
        The right-hand side for the true prevalence. By default ``outcome * (other terms)``, or for
        the outcome ``first term * (other terms)``, with follow-up time, a continuous outcome's rank
        and the columns of later biases, crossed with `by`.
    method : {"auto", "plugin", "ml"}
        "plugin" fits `model` to the measured values and inverts the rates (Lyles and Lin, 2010).
        "ml" fits the true prevalence by maximum likelihood. "auto" is the plug-in where the model
        is saturated and the two agree, and otherwise "ml".
    matrix : data frame or dict, optional
        For any number of levels: P(measured | true) with true levels as rows and measured ones as
        columns, or a dict from each true level to its row or to `priors.dirichlet`. With `by`,
        optionally a dict of such matrices.
    false_positive_rate : float, prior, dict or Series, optional
        For the outcome of a `PersonTime` table, instead of `specificity`: false cases per unit of
        time.
    name : str, optional
        Its name in results; by default `variable`.

    Examples
    --------
    >>> import biasreg as br
    >>> bias = br.Misclassification("X", sensitivity=0.95, specificity=0.90)
    >>> fit = br.adjust("Y ~ X + C", br.datasets.smoking(), [bias], counts="n", nboot=0)
    >>> fit.steps["X"].round(3).to_dict()
    {'observed': 2.116, 'X': 2.682}
    """

    variable: str
    sensitivity: Any = None
    specificity: Any = None
    _: KW_ONLY
    by: Any = None
    measured: str | None = None
    validation: Any = None
    model: str | None = None
    method: str = "auto"
    matrix: Any = None
    false_positive_rate: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        by, name = stratifiers(self.variable, self.measured, self.by), self._label
        if self.method not in ("auto", "plugin", "ml"):
            raise SpecificationError(
                f'{name}: method must be "auto", "plugin" or "ml", not {self.method!r}.'
            )
        self._check_source(name)
        allowed = {"sensitivity": POSITIVE_PROBABILITY, "specificity": PROBABILITY}
        for field, limits in {**allowed, "false_positive_rate": RATE}.items():
            if (value := getattr(self, field)) is not None:
                self._keep(**{field: stated(value, by, f"{name}.{field}", limits)})
        if self.matrix is not None:
            self._keep(matrix=stated_matrix(self.matrix, by, f"{name}.matrix"))
        self._keep(by=frozen_by(self.by), validation=own_copy(self.validation))
        for first, sensitivity in entries(self.sensitivity, by, f"{name}.sensitivity"):
            for second, specificity in entries(self.specificity, by, f"{name}.specificity"):
                strata = {n.removeprefix(name)[len(".sensitivity") :] for n in (first, second)}
                if len(strata - {""}) <= 1:
                    rates.refuse_chance([first, second], [sensitivity, specificity])

    def _check_source(self, name: str) -> None:
        fields = ("sensitivity", "specificity", "false_positive_rate", "matrix", "validation")
        given = [field for field in fields if getattr(self, field) is not None]
        pairs = (["sensitivity", "specificity"], ["sensitivity", "false_positive_rate"])
        if given not in (*pairs, ["matrix"], ["validation"], []):
            raise SpecificationError(
                f"{name} has {in_words(given)}, but needs exactly one of: sensitivity with "
                "specificity (1 if perfect), matrix, or validation."
            )
        if given in ([], ["validation"]) and self.measured in (None, self.variable):
            raise SpecificationError(
                f"{name} needs sensitivity and specificity. To estimate them from validation data "
                f"instead, name the true column, {self.variable!r}, and give measured= the other."
            )

    @property
    def _default_name(self) -> str:
        return self.variable

    @property
    def _truth(self) -> str:
        return self.variable

    @property
    def _formulas(self) -> tuple[str, ...]:
        return () if self.model is None else (self.model,)

    @property
    def _column(self) -> str:
        return self.measured or self.variable

    def _model_terms(self, names: Collection[str]) -> tuple[Term, ...]:
        if self.model is None:
            return ()
        formula = parse(self.model, names, response=False)
        if formula.offsets or {self.variable, self._column} & set(formula.columns):
            raise SpecificationError(
                f"{self._label}: model= is for the prevalence of {self.variable!r}, so it cannot "
                "hold that variable, its measured version or an offset()."
            )
        return formula.terms

    def _needs(self, names: Collection[str]) -> Needs:
        return Needs(self.variable, self._column, by_columns(self.by), self._model_terms(names))

    def _levels(self, name: str, study: Study) -> list[Any]:
        column = study.rows[self._column]
        levels = list(BINARY) if is_binary(column) else list(as_levels(column).categories)
        if self.matrix is not None:
            matrix = (
                next(iter(self.matrix.values())) if is_per_stratum(self.matrix) else self.matrix
            )
            unseen = [key for key in matrix if find_level(key, levels) is None]
            # A true level may be one that nobody was measured as.
            return levels + unseen if len(levels) + len(unseen) == len(matrix) else levels
        if self.validation is not None and 2 < len(levels) <= MOST_LEVELS:
            return levels
        if self.sensitivity is None and 2 < len(levels) <= MOST_LEVELS:
            raise SpecificationError(
                f"{name}: {self._column!r} has more than two levels. To use the validated rows, "
                "give it a PredictiveModel; or else give matrix= or validation=."
            )
        as_binary(column, self._column, "misclassified; for more levels give matrix=")
        return levels

    def _given_rates(
        self, name: str, strata: Strata, levels: list[Any], study: Study | TableStudy
    ) -> rates.GivenRates | rates.GivenMatrices:
        if self.false_positive_rate is not None:
            raise SpecificationError(
                f"{name}: false_positive_rate is for the outcome of a PersonTime table. Here give "
                "specificity."
            )
        if self.matrix is not None:
            return rates.GivenMatrices.register(study.parameters, strata, name, self.matrix, levels)
        given = self.sensitivity, self.specificity
        return rates.GivenRates.register(study.parameters, strata, name, *given)

    def _rates(
        self,
        name: str,
        strata: Strata,
        levels: list[Any],
        design: Design,
        matrix: Array,
        study: Study,
    ) -> rates.Rates:
        if self.sensitivity is not None or self.matrix is not None:
            return self._given_rates(name, strata, levels, study)
        study.notes.estimated.append(f"the error rates of {name}")
        if self.validation is not None:
            columns = self.variable, self._column
            return rates.OutsideRates.read(name, self.validation, columns, levels, strata, study)
        if study.known(self.variable) is None:
            raise DataError(
                f"There are no validated rows: {self.variable!r} is known for nobody in the data. "
                f"Fill it in where it is known, or give {name} its rates or validation=."
            )
        measured = level_codes(study.rows[self._column], levels, f"Column {self._column!r}")
        known = study.known_codes(self.variable, levels)
        return rates.InternalRates.build(name, matrix, design.names, measured, known, strata, study)

    def _design(self, name: str, study: Study) -> tuple[Design, Array]:
        by, label = by_columns(self.by), f"the prevalence model of {name}"
        if self.model is None:
            design = study.design(default_terms(self.variable, self._column, by, study), label)
            return design, design.matrix(study.rows)
        design = study.design(self._model_terms(study.names), label)
        matrix = design.matrix(study.rows)
        design.refuse_collinear(matrix, empty_cells_allowed=True)
        used = [self._column, *design.columns]
        study.warn_of_omissions(self.variable, used, "model=", "Add it, or leave model= out.")
        return design, matrix

    def _bind(self, name: str, study: Study) -> Step:
        levels, like = self._levels(name, study), study.rows[self._column]
        strata = Strata.of(study.rows, by_columns(self.by))
        design, matrix = self._design(name, study)
        source = self._rates(name, strata, levels, design, matrix, study)
        measured = level_codes(like, levels, f"Column {self._column!r}")
        method = self._method(name, matrix, strata, isinstance(source, rates.InternalRates))
        self._describe(name, study, design, method, source)
        described_by = study.rows.select(columns_of(design.terms))
        pattern, typical = study.pattern, study.typical_weights
        expansion = study.expand(self.variable, levels, like)
        found = steps.Measurement(
            name, levels, measured, strata, matrix, described_by, expansion, source
        )
        if method == "plugin":
            model = LevelModel.build(
                design.label,
                matrix,
                design.names,
                measured,
                len(levels),
                pattern,
                typical,
                study.penalty,
            )
            return steps.PlugIn(found, model)
        if isinstance(source, rates.InternalRates):
            return steps.JointLikelihood(found, source)
        latent = (
            LatentLogistic(matrix, typical)
            if len(levels) == 2
            else Multinomial(matrix, len(levels), typical, latent=True)
        )
        terms = design.names * (len(levels) - 1)
        return steps.MaximumLikelihood(found, Stage(design.label, latent, pattern, terms))

    def _method(self, name: str, matrix: Array, strata: Strata, internal: bool) -> str:
        if self.method == "ml" or (internal and self.method == "auto"):
            return "ml"
        if self.method == "auto":
            cells = group_rows(matrix, strata.of_row)[1]
            few = len(cells) <= matrix.shape[1]
            return "plugin" if few and len(decompose(matrix[cells])[1]) == len(cells) else "ml"
        if self.model is not None and not set(strata.by) <= set(
            columns_of(self._model_terms(strata.by))
        ):
            warn(
                f"{name}: the plug-in needs the by= columns in model=, because the measured "
                'prevalence differs with the rates. Add them, or use method="ml".'
            )
        return "plugin"

    def _assumption(self, name: str, origin: str) -> str:
        by = in_words(by_columns(self.by))
        differ = any(isinstance(v, Mapping) for v in (self.sensitivity, self.specificity))
        differ |= isinstance(self.false_positive_rate, Mapping) or is_per_stratum(self.matrix)
        differ |= self.sensitivity is None and self.matrix is None
        errors = f"depend on {by} alone" if by and differ else "are the same for everyone"
        as_column = f" as {self.measured}" if self.measured else ""
        return (
            f"{name}: {self.variable} is misclassified{as_column}. Its error rates {errors}, and "
            f"are {origin}."
        )

    def _describe(
        self, name: str, study: Study, design: Design, method: str, source: rates.Rates
    ) -> None:
        origin = "given"
        if isinstance(source, rates.OutsideRates):
            origin = f"those of {source.sample.nobs:,} people in outside validation data"
        elif isinstance(source, rates.InternalRates):
            origin = "estimated from the validated rows, which must be missing at random"
        how = {"plugin": "the plug-in method", "ml": "maximum likelihood"}[method]
        terms = spell(design.terms) if len(design.terms) <= 12 else f"{len(design.names)} terms"
        study.notes.assumptions.append(
            f"{self._assumption(name, origin)} Its prevalence is modelled on {terms}, by {how}."
        )
        study.notes.estimated.append(design.label)

    def _on_table(self, name: str, study: TableStudy) -> TableStep:
        if self.measured is not None or self.model is not None:
            return super()._on_table(name, study)
        strata = study.strata(name, by_columns(self.by), self.variable)
        study.notes.assumptions.append(self._assumption(name, "given"))
        if study.person_time and self.variable == "outcome":
            if self.false_positive_rate is None:
                raise SpecificationError(
                    f"{name}: person-time has no non-cases, so the outcome takes sensitivity and "
                    "false_positive_rate (false cases per unit of time, 0 if none)."
                )
            false = self.false_positive_rate
            return CasesInTime(
                name,
                study.register(
                    strata, f"{name}.sensitivity", self.sensitivity, POSITIVE_PROBABILITY
                ),
                study.register(strata, f"{name}.false_positive_rate", false, RATE),
            )
        given = self._given_rates(name, strata, list(BINARY), study)
        if isinstance(given, rates.GivenRates):
            pair = given.sensitivity, given.specificity
        else:
            pair = given.names[3::4], given.names[::4]
        return BinaryCells(name, self.variable, *(per_cell(strata, names) for names in pair))
