"""The estimators against the functions, statsmodels and scikit-learn's own checks."""

import inspect
import pickle
import threading

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import biasreg as br

Classifier, Regressor = br.BiasAdjustedClassifier, br.BiasAdjustedRegressor
FORMULAS = ["Y ~ A*Z*B*L", "A ~ Z*B*L", "Z ~ B*L", "B ~ L"]
EXPOSURE = br.Misclassification("X", 0.9, 0.9)
OUTCOME = br.Misclassification("Y", 0.9, 0.9, measured="Ystar")
FOLDS = KFold(3, shuffle=True, random_state=0)


@pytest.fixture
def data():
    """Simulated, with an index that is not the rows' positions."""
    rng = np.random.default_rng(0)
    frame = br.datasets.simulate_tutorial(900, random_state=1).drop(columns="Xstar")
    frame["age"] = rng.normal(50, 10, 900)
    frame["size"] = frame.X + frame.age / 10 + rng.normal(size=900)
    frame["Ystar"] = np.where(rng.random(900) < 0.9, frame.Y, 1 - frame.Y)
    return frame.set_axis(rng.permutation(900) + 5)


@pytest.mark.parametrize(
    ("estimator", "function"), [(Classifier, br.adjust), (Regressor, br.adjust), (br.IPWM, br.ipwm)]
)
def test_parameters_are_the_functions(estimator, function):
    own, theirs = (
        {name: p.default for name, p in inspect.signature(f).parameters.items() if name != "data"}
        for f in (estimator, function)
    )
    assert own | {"family": None} == theirs | {"family": None}


@pytest.mark.parametrize(
    "form",
    [lambda y: y, np.asarray, list, pd.Series.to_frame, lambda y: y.reset_index(drop=True)],
)
def test_y_is_matched_by_position(data, form):
    expected = br.adjust("Y ~ X + age", data, [EXPOSURE], nboot=20, random_state=0)
    features = data.drop(columns="Y")
    before = features.copy()
    model = Classifier("Y ~ X + age", [EXPOSURE], nboot=20, random_state=0)
    assert_frame_equal(model.fit(features, form(data.Y)).result_.to_frame(), expected.to_frame())
    assert model.score(features, form(data.Y)) == (model.predict(features) == data.Y).mean()
    assert_frame_equal(features, before)
    assert list(model.feature_names_in_) == list(features)


def test_polars(data):
    model, frame = Classifier("Y ~ X + age", [EXPOSURE], nboot=0), pl.from_pandas(data)
    found = clone(model).fit(frame.drop("Y"), frame["Y"]).predict_proba(frame.drop("Y"))
    assert_allclose(found, model.fit(data).predict_proba(data))


def test_sample_weight_is_weights(data):
    weight = np.random.default_rng(0).uniform(1, 3, len(data))
    model = Regressor("size ~ X + age", interval="sandwich").fit(data, sample_weight=weight)
    oracle = smf.wls("size ~ X + age", data, weights=weight).fit(cov_type="HC0")
    assert_allclose(model.result_.bse, oracle.bse, rtol=1e-6)
    assert_allclose(model.predict(data.drop(columns="size")), oracle.fittedvalues)
    assert model.score(data, sample_weight=weight) == pytest.approx(oracle.rsquared)
    named = Regressor("size ~ X + age", weights="w", nboot=0).fit(data.assign(w=weight))
    assert named.score(data.assign(w=weight)) == pytest.approx(oracle.rsquared)
    with pytest.raises(br.SpecificationError, match="not both"):
        named.fit(data.assign(w=weight), sample_weight=weight)


def test_whole_weights_give_the_predictions_of_repeated_rows(data):
    weight = np.random.default_rng(0).integers(4, size=len(data))
    model = Classifier("Y ~ X + age", [EXPOSURE], nboot=0)
    expected = model.fit(data.loc[data.index.repeat(weight)]).predict_proba(data)
    assert_allclose(model.fit(data, sample_weight=weight).predict_proba(data), expected, atol=1e-7)


@pytest.mark.parametrize("estimator", [Classifier, Regressor])
def test_a_score_on_counts_is_that_on_repeated_rows(estimator):
    table = br.datasets.smoking()
    people = table.loc[table.index.repeat(table.n)]
    found = estimator("Y ~ X + C", counts="n", nboot=0).fit(table).score(table)
    assert found == pytest.approx(estimator("Y ~ X + C", nboot=0).fit(people).score(people))


@pytest.mark.parametrize(("estimator", "outcome"), [(Classifier, "Y"), (Regressor, "size")])
def test_a_score_uses_the_rows_whose_truth_is_known(data, estimator, outcome):
    model = estimator(f"{outcome} ~ X + age", nboot=0).fit(data)
    partly = data[outcome].where(np.arange(len(data)) < 300)
    assert model.score(data, partly) == pytest.approx(model.score(data.head(300)))
    with pytest.raises(br.DataError, match="No row has a known outcome"):
        model.score(data, partly * np.nan)


@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("no", "Yes")])
def test_without_biases_cross_validation_is_that_of_logistic_regression(data, labels):
    features, y = data[["X", "age"]], data.Y.map(dict(enumerate(labels)))
    ours = Classifier("Y ~ X + age", interval=None)
    theirs = LogisticRegression(C=1e12, tol=1e-10, solver="newton-cholesky")
    for scoring in ("roc_auc", "neg_log_loss", None):
        found, expected = (
            cross_val_score(model, features, y, cv=FOLDS, scoring=scoring, error_score="raise")
            for model in (ours, theirs)
        )
        assert_allclose(found, expected, atol=1e-6)
    found, expected = (
        cross_val_predict(model, features, y, cv=FOLDS, method="predict_proba")
        for model in (ours, theirs)
    )
    assert_allclose(found, expected, atol=1e-6)
    assert_array_equal(ours.fit(features, y).classes_, theirs.fit(features, y).classes_)
    assert_array_equal(ours.predict(features), theirs.predict(features))


def test_without_biases_cross_validation_is_that_of_linear_regression(data):
    expected = cross_val_score(LinearRegression(), data[["X", "age"]], data["size"], cv=FOLDS)
    model = Regressor("size ~ X + age", interval=None)
    assert_allclose(cross_val_score(model, data, cv=FOLDS), expected)


def test_pipeline(data):
    scale = ColumnTransformer(
        [("scale", StandardScaler(), ["age"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    model, features = Classifier("Y ~ X + age", [EXPOSURE], nboot=0), data[["X", "age"]]
    pipeline = make_pipeline(scale, clone(model)).fit(features, data.Y.to_numpy())
    expected = model.fit(data).predict_proba(data)
    assert_allclose(pipeline.predict_proba(features), expected, atol=1e-7)


def test_grid_search_in_workers_sees_the_callers_functions(data):
    def decades(age):
        return age / 10

    grid = {"formula": ["size ~ X", "size ~ X + decades(age)"], "biases": [[], [EXPOSURE]]}
    model = Regressor("size ~ decades(age)", interval=None)
    search = GridSearchCV(model, grid, cv=FOLDS, n_jobs=2, error_score="raise")
    search.fit(data.drop(columns="size"), data["size"])
    assert search.best_params_ == {"formula": "size ~ X + decades(age)", "biases": []}
    expected = smf.ols("size ~ X + age", data).fit().fittedvalues
    assert_allclose(pickle.loads(pickle.dumps(search)).predict(data), expected)


def test_the_callers_frames_and_locks_do_not_travel_with_an_estimator(data):
    plain = len(pickle.dumps(Classifier("Y ~ X + age")))
    X, Y, age = pl.from_pandas(data), list(data.Y), threading.Lock()  # noqa: F841
    assert len(pickle.dumps(Classifier("Y ~ X + age"))) == plain


def test_correlated_priors_survive_clone_and_pickle():
    cases, controls = br.priors.correlated(stats.beta(480, 20), br.priors.beta(90, 10), rho=0.8)
    biases = [br.Misclassification("X", {1: cases, 0: controls}, 0.9, by="Y")]
    model = Classifier("Y ~ X + C", biases, counts="n", ndraws=2000, random_state=0)
    twin = pickle.loads(pickle.dumps(clone(model)))
    assert twin.get_params() == model.get_params()
    draws = twin.fit(br.datasets.smoking()).result_.bias_draws
    assert_frame_equal(draws, model.fit(br.datasets.smoking()).result_.bias_draws)
    assert draws.iloc[:, 0].corr(draws.iloc[:, 1]) == pytest.approx(0.8, abs=0.03)
    restored = pickle.loads(pickle.dumps(twin))
    assert str(restored.result_.summary()) == str(twin.result_.summary())


def test_y_is_the_measured_outcome_unless_x_has_that(data):
    model = Classifier("Y ~ X + C", [OUTCOME], nboot=0)
    measured = data.drop(columns="Y")
    expected = br.adjust("Y ~ X + C", measured, [OUTCOME], nboot=0).params
    assert_allclose(model.fit(data[["X", "C"]], data.Ystar).result_.params, expected)
    assert_allclose(model.fit(measured, data.Ystar.to_numpy(float)).result_.params, expected)
    assert model.score(data.drop(columns="Ystar")) == (model.predict(data) == data.Y).mean()
    partly = data.Y.where(np.arange(len(data)) < 300)
    expected = br.adjust("Y ~ X + C", data.assign(Y=partly), [OUTCOME], nboot=0).params
    assert_allclose(model.fit(measured, partly).result_.params, expected)
    with pytest.raises(br.SpecificationError, match="Ystar"):
        model.fit(data.drop(columns="Ystar"), data.Y)


def test_an_expression_as_the_outcome(data):
    model = Classifier("I(size > 5.5) ~ X + np.log(age)", nboot=0)
    model = pickle.loads(pickle.dumps(model)).fit(data)
    oracle = smf.logit("big ~ X + np.log(age)", data.assign(big=(data["size"] > 5.5) * 1)).fit(
        disp=0
    )
    assert_allclose(model.predict_proba(data)[:, 1], oracle.predict(), atol=1e-7)


def test_ipwm():
    data = br.datasets.reinfarction()
    model = br.IPWM(FORMULAS, nboot=0)
    for features, y in [(data, None), (data.drop(columns="Y"), data.Y), (data, data.Z)]:
        assert model.fit(features, y).result_.logOR == pytest.approx(-0.55509999, abs=1e-6)
    # The models are saturated, so a prediction is its cell's proportion among the validated.
    validated = data.dropna()
    expected = validated.groupby(["A", "Z", "B", "L"]).Y.transform("mean")
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.predict_proba(validated.drop(columns="Y"))[:, 1], expected, atol=1e-7)
    risks = model.result_.params[["risk_unexposed", "risk_exposed"]]
    assert_allclose(model.predict_potential(data[["L"]]).mean(axis=0), risks, atol=1e-7)
    assert model.score(data) == (model.predict(validated) == validated.Y).mean()


def test_ipwm_in_a_grid_search():
    data = br.datasets.reinfarction()
    rich = ["Y ~ A + Z + B + L", "A ~ Z + B + L", "Z ~ B + L", "B ~ L"]
    grid = {"formulas": [["Y ~ A + L", *rich[1:]], rich]}
    search = GridSearchCV(br.IPWM(FORMULAS, nboot=0), grid, cv=FOLDS, error_score="raise")
    assert search.fit(data).best_params_ == {"formulas": rich}


def test_errors(data):
    model = Classifier("Y ~ X + age", nboot=0)
    with pytest.raises(NotFittedError):
        model.predict(data)
    with pytest.raises(NotFittedError):
        br.IPWM(FORMULAS).predict_potential(data)
    with pytest.raises(br.DataError, match="data frame with named columns"):
        model.fit(data.to_numpy(), data.Y)
    with pytest.raises(br.DataError, match="each of the 900 rows"):
        model.fit(data, data.Y[:5])
    with pytest.raises(br.DataError, match="which level is the event"):
        model.fit(data, data.Y + 1)
    with pytest.raises(br.SpecificationError, match="formulas must be a list"):
        br.IPWM(3).fit(data, data.Y)
    with pytest.raises(br.SpecificationError, match="'age'"):
        model.fit(data).predict(data.drop(columns="age"))
    with pytest.warns(br.BiasregWarning), pytest.raises(br.DataError, match="1 rows of X"):
        model.predict(data.assign(age=[np.nan, *data.age[1:]]))
    with pytest.raises(br.DataError, match=r"risk outside \[0, 1\]"):
        model.set_params(family="gaussian").fit(data).predict_proba(data.assign(age=1e5))


@pytest.mark.parametrize("model", [Classifier("Y ~ X"), Regressor("Y ~ X"), br.IPWM(FORMULAS)])
@pytest.mark.parametrize(
    "check",
    [
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_estimator_tags_renamed",
        "check_estimators_unfitted",
        "check_get_params_invariance",
        "check_mixin_order",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_set_params",
        "check_valid_tag_types",
    ],
)
def test_scikit_learns_checks_that_need_no_data(model, check):
    getattr(estimator_checks, check)(type(model).__name__, model)


class OnArrays:
    """scikit-learn's other checks pass bare arrays. This names the columns, and nothing more."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = tags.no_validation = True
        tags.input_tags.categorical = tags.input_tags.allow_nan = False
        return tags

    @staticmethod
    def framed(X):
        if issparse(X) or np.asarray(X).ndim != 2:
            raise ValueError("Reshape your data; sparse input is not supported.")
        return pd.DataFrame(np.asarray(X)).add_prefix("x")

    def _analyse(self, frame, options):
        terms = [name for name in frame.names if name != "y"][: None if len(frame) >= 100 else 1]
        return super()._analyse(frame, {**options, "formula": "y ~ " + " + ".join(terms)})

    def _means(self, X):
        return super()._means(self.framed(X))

    def fit(self, X, y=None, sample_weight=None):
        return super().fit(self.framed(X), y, sample_weight)

    def score(self, X, y=None, sample_weight=None):
        return super().score(self.framed(X), y, sample_weight)


class ArrayRegressor(OnArrays, Regressor):
    pass


class ArrayClassifier(OnArrays, Classifier):
    """The checks also use labels such as 1 and 2, which do not say which is the event."""

    def fit(self, X, y=None, sample_weight=None):
        classes, codes = np.unique(np.asarray(y), return_inverse=True)
        super().fit(X, codes, sample_weight)
        self.classes_ = classes
        return self

    def score(self, X, y=None, sample_weight=None):
        return super().score(X, np.asarray(y) == self.classes_[1], sample_weight)


# These get their error, but want it in scikit-learn's own words.
WORDING = {
    "check_all_zero_sample_weights_error",
    "check_classifier_not_supporting_multiclass",
    "check_fit2d_1sample",
}
# Firth's penalty, which the checks' separated classes need, counts people and not their weights.
REPEATS = "check_sample_weight_equivalence_on_dense_data"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model",
    [ArrayRegressor("y ~ 1", nboot=0), ArrayClassifier("y ~ 1", nboot=0, penalty="firth")],
)
def test_scikit_learns_checks_on_arrays(model):
    results = estimator_checks.check_estimator(model, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    failed.pop("check_sample_weight_equivalence_on_sparse_data", None)  # 1.6 ignores the tag
    if model.penalty:
        failed.pop(REPEATS, None)
    assert {name: error for name, error in failed.items() if name not in WORDING} == {}
    assert sum(r["status"] == "passed" for r in results) > 35
