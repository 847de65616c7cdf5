"""The analyses as scikit-learn estimators."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import cloudpickle
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from biasreg.arrays import Array
from biasreg.biases.base import Bias, named_biases
from biasreg.data.columns import as_binary, is_missing, read_column
from biasreg.data.formula import response_name
from biasreg.data.frames import Frame
from biasreg.data.scope import callers_names, lending
from biasreg.errors import DataError, SpecificationError
from biasreg.methods.adjust.api import adjust
from biasreg.methods.ipwm.api import ipwm


class _Scope(dict[str, Any]):
    """The caller's functions and constants, which a clone or a worker could not otherwise see."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_scope, (cloudpickle.dumps(dict(self)),)


def _restore_scope(stored: bytes) -> _Scope:
    return _Scope(cloudpickle.loads(stored))


class _FormulaEstimator(BaseEstimator):
    result_: Any

    def _store(self, given: Mapping[str, Any]) -> None:
        """Keep the constructor's arguments as they are, as scikit-learn requires."""
        for name in self._get_param_names():
            setattr(self, name, given[name])
        self._scope = _Scope()
        self._capture()

    def _capture(self) -> None:
        texts = [getattr(self, "formula", None)]
        for name in ("formulas", "biases"):
            listed = getattr(self, name, None)
            for item in listed if isinstance(listed, list | tuple) else [listed]:
                texts += item._formulas if isinstance(item, Bias) else [item]
        found = callers_names(texts).items()
        # Frames and long vectors never take part in a formula, and must not travel with it.
        small = {name: v for name, v in found if callable(v) or getattr(v, "size", 0) < 100}
        self._scope = _Scope({**small, **self._scope})

    def set_params(self, **params: Any) -> Self:
        super().set_params(**params)
        self._capture()
        return self

    def __sklearn_clone__(self) -> Self:
        twin: Self = super().__sklearn_clone__()
        twin._scope = _Scope(self._scope)
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        tags.target_tags.required = False
        if tags.classifier_tags is not None:
            tags.classifier_tags.multi_class = False
        return tags

    def _outcome_column(self, frame: Frame) -> str:
        raise NotImplementedError

    def _measured_outcome(self) -> str | None:
        return None

    def _analyse(self, frame: Frame, options: dict[str, Any]) -> Any:
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Run the analysis and keep it as `result_`.

        Parameters
        ----------
        X : data frame
            The variables that the formulas name.
        y : array, optional
            The outcome, by position, unless `X` has it.
        sample_weight : array, optional
            Sampling weights, as `weights`.

        Returns
        -------
        self
        """
        frame, options = Frame(X, "X"), self.get_params(deep=False)
        names = np.array(frame.names, object)
        if y is not None:
            given = frame.column_or_values(_by_position(y, frame), "y")
            # A y that repeats the measured outcome in X does not make that the truth.
            measured = self._measured_outcome()
            if not (measured in frame and given.equals(frame.column(str(measured)))):
                frame.add(self._outcome_column(frame), given, "y")
        if sample_weight is not None:
            if options["weights"] is not None:
                raise SpecificationError(
                    "Give sampling weights as weights or sample_weight, not both."
                )
            options["weights"] = np.asarray(sample_weight)
        with lending(self._scope):
            self.result_ = self._analyse(frame, options)
        self.feature_names_in_, self.n_features_in_ = names, len(names)
        if isinstance(self, _Classifier):
            self.classes_ = _classes(frame, self._outcome_column(frame))
        return self

    def _means(self, X: Any) -> Array:
        check_is_fitted(self)
        means = self.result_.predict(X)
        if means.isna().any():
            raise DataError(
                f"{means.isna().sum():,} rows of X have missing values in variables that a "
                "prediction needs. Drop or fill them, or use result_.predict, which gives NaN."
            )
        return np.asarray(means)


def _by_position(values: Any, frame: Frame) -> Any:
    """Match `y` to the rows as scikit-learn does, whatever its index."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series) and len(values) == len(frame):
        return values.set_axis(frame.index)
    return values


def _classes(frame: Frame, outcome: str) -> Array:
    """The non-event and the event, as the data spell them."""
    if outcome not in frame:
        return np.array([0, 1])
    series = frame.column(outcome)
    values = as_binary(read_column(series, outcome), outcome, "the outcome of a classifier")
    if series.dtype.kind in "iuf" or not {0, 1} <= set(values):
        return np.array([0, 1])
    return np.array([series.iloc[int(np.argmax(values == level))] for level in (0, 1)])


class _Classifier(ClassifierMixin, _FormulaEstimator):
    classes_: Array

    def predict_proba(self, X: Any) -> Array:
        """The probabilities of no event and of the event: (rows, 2)."""
        risk = self._means(X)
        if ((risk < 0) | (risk > 1)).any():
            raise DataError(
                "The model gives some rows of X a risk outside [0, 1], as a log or identity link "
                "can. Use the logit link, or result_.predict for the values as they are."
            )
        return np.column_stack([1 - risk, risk])

    def predict(self, X: Any) -> Array:
        """The likelier class of each row."""
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Accuracy among the rows whose outcome is known, from `y` or from `X`."""
        frame = Frame(X, "X")
        given = frame.column_or_values(
            self._outcome_column(frame) if y is None else _by_position(y, frame), "y"
        )
        truth = as_binary(read_column(given, "y"), "y", "the outcome")
        known = ~is_missing(truth)
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        predicted = self.predict_proba(X).argmax(axis=1)
        return float(accuracy_score(truth[known], predicted[known], sample_weight=weights))


class IPWM(_Classifier):
    """`ipwm` as a scikit-learn estimator.

    `predict` and `predict_proba` give the true outcome from whatever else a row has. Scores mean
    something only on rows whose truth is known.

    Parameters
    ----------
    formulas : sequence of str
        As in `ipwm`. So are all the other parameters. `y` in `fit` is the true outcome, NaN where
        it was not validated.

    Attributes
    ----------
    result_ : IPWMResult
    classes_ : array

    Examples
    --------
    >>> import biasreg as br
    >>> data = br.datasets.reinfarction()
    >>> model = br.IPWM(["Y ~ A*Z*B*L", "A ~ Z*B*L", "Z ~ B*L", "B ~ L"], nboot=0).fit(data)
    >>> model.predict_potential(data.head(1)).round(3)
    array([[0.071, 0.043]])
    """

    formulas: Sequence[str]
    outcome_true: str | None

    def __init__(
        self,
        formulas: Sequence[str],
        outcome_true: str | None = None,
        outcome_mis: str | None = None,
        exposure_true: str | None = None,
        exposure_mis: str | None = None,
        nboot: int = 1000,
        conf_level: float = 0.95,
        fix_nNAs: bool = False,
        semiparametric: bool = False,
        optim_args: Mapping[str, Any] | None = None,
        force_optim: bool = False,
        sp: float = np.inf,
        print: bool = True,
        *,
        penalty: str | None = None,
        coef: Mapping[str, Mapping[str, Any]] | None = None,
        counts: Any = None,
        weights: Any = None,
        cluster: Any = None,
        strata: Any = None,
        interval: str | None = "bootstrap",
        ndraws: int = 10_000,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self._store(locals())

    def _outcome_column(self, frame: Frame) -> str:
        named = {getattr(self, role) for role in ("outcome_mis", "exposure_true", "exposure_mis")}
        listed = [self.formulas] if isinstance(self.formulas, str) else self.formulas
        responses = (response_name(formula) for formula in listed)
        return self.outcome_true or next((name for name in responses if name not in named), "y")

    def _analyse(self, frame: Frame, options: dict[str, Any]) -> Any:
        return ipwm(data=frame, **options)

    def predict_potential(self, X: Any) -> Array:
        """P(Y(0) = 1) and P(Y(1) = 1) given each row's covariates: (rows, 2)."""
        check_is_fitted(self)
        return np.asarray(self.result_.predict_potential(X))


class _Adjusted(_FormulaEstimator):
    formula: str
    biases: Sequence[Bias]

    def __init__(
        self,
        formula: str,
        biases: Sequence[Bias] = (),
        *,
        family: Any = None,
        offset: Any = None,
        impute: bool = False,
        impossible: str = "truncate",
        penalty: str | None = None,
        counts: Any = None,
        weights: Any = None,
        cluster: Any = None,
        strata: Any = None,
        interval: str | None = "bootstrap",
        nboot: int = 1000,
        ndraws: int = 10_000,
        conf_level: float = 0.95,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self._store(locals())

    def _outcome_column(self, frame: Frame) -> str:
        """The formula's response, or its measured version if that is what `X` lacks."""
        measured = self._measured_outcome()
        return response_name(self.formula) if measured is None or measured in frame else measured

    def _measured_outcome(self) -> str | None:
        biases = named_biases(self.biases).values()
        found = (
            getattr(b, "measured", None) for b in biases if b._truth == response_name(self.formula)
        )
        return next(found, None)

    def _analyse(self, frame: Frame, options: dict[str, Any]) -> Any:
        if options["family"] is None:
            options["family"] = "binomial" if isinstance(self, _Classifier) else "gaussian"
        return adjust(data=frame, **options)


class BiasAdjustedClassifier(_Classifier, _Adjusted):
    """`adjust` for a binary outcome, as a scikit-learn estimator.

    Predictions read the formula's variables as true values. Cross-validation therefore means
    something only on rows whose truth is known, and cannot choose bias parameters.

    Parameters
    ----------
    formula, biases
        As in `adjust`. So are all the other parameters; `family` is by default "binomial".

    Attributes
    ----------
    result_ : RegressionResult
    classes_ : array
        The non-event and the event, as the data spell them.

    Examples
    --------
    >>> import biasreg as br
    >>> data, bias = br.datasets.smoking(), br.Misclassification("X", 0.95, 0.90)
    >>> model = br.BiasAdjustedClassifier("Y ~ X + C", [bias], counts="n", nboot=0).fit(data)
    >>> model.predict_proba(data.head(2)).round(2)
    array([[0.38, 0.62],
           [0.9 , 0.1 ]])
    """


class BiasAdjustedRegressor(RegressorMixin, _Adjusted):
    """`adjust` for a continuous or count outcome, as a scikit-learn estimator.

    Predictions read the formula's variables as true values. Cross-validation therefore means
    something only on rows whose truth is known, and cannot choose bias parameters.

    Parameters
    ----------
    formula, biases
        As in `adjust`. So are all the other parameters; `family` is by default "gaussian".

    Attributes
    ----------
    result_ : RegressionResult

    Examples
    --------
    >>> import biasreg as br
    >>> data, bias = br.datasets.smoking(), br.Misclassification("X", 0.95, 0.90)
    >>> model = br.BiasAdjustedRegressor("Y ~ X", [bias], counts="n", nboot=0).fit(data)
    >>> model.predict(data.head(2)).round(2)
    array([0.54, 0.08])
    """

    def predict(self, X: Any) -> Array:
        """The mean outcome of each row."""
        return self._means(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R², against `y` or the outcome in `X`."""
        frame = Frame(X, "X")
        y = frame.column(self._outcome_column(frame)) if y is None else y
        return float(super().score(X, y, sample_weight))
