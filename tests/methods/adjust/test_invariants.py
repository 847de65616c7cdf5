import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import biasreg as br
from tests.methods.adjust.population import people, validated

seeded = settings(max_examples=12, deadline=None, derandomize=True)
seeds = st.integers(0, 2**20)
rates = st.floats(0.9, 1.0)
FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gaussian": sm.families.Gaussian(),
}
families = st.sampled_from(list(FAMILIES))


def measured(size, seed):
    data = people(size, seed)
    return data.assign(X=data.pop("Xs"), Y=data.pop("Ys"))


def some_biases(sensitivity, specificity):
    return [
        br.Misclassification("X", {0: sensitivity, 1: 0.95}, specificity, by="Y"),
        br.Misclassification("Y", 0.95, specificity),
        br.Selection({(0, 0): 0.3, (0, 1): 0.5, (1, 0): 0.6, (1, 1): 0.9}, by=["X", "Y"]),
        br.UnmeasuredConfounder({0: 0.2, 1: 0.5}, 1.8, by="X"),
    ]


@seeded
@given(seeds, families, st.sampled_from(["plugin", "ml"]), st.floats(0.01, 1))
def test_no_bias_gives_statsmodels_fit(seed, family, method, chance):
    data, formula = measured(400, seed), "Y ~ X*W + age + C(site)"
    biases = [
        br.Misclassification("X", 1, 1, method=method, model="Y + W + age + site"),
        br.PredictiveValues("Y", 1, 1, by=["X", "W", "age", "site"]),
        br.Selection(chance),
        br.UnmeasuredConfounder(0.0, 2.0, by="X"),
    ]
    fit = br.adjust(formula, data, biases, family=family, interval="sandwich")
    expected = smf.glm(formula, data, family=FAMILIES[family]).fit(cov_type="HC0", tol=1e-12)
    pd.testing.assert_series_equal(fit.params, expected.params, atol=1e-7)
    pd.testing.assert_frame_equal(fit.cov_params(), expected.cov_params(), atol=1e-7)


@seeded
@given(seeds, rates, rates, st.sampled_from(["bootstrap", "bca", "jackknife", "sandwich"]))
def test_counts_and_row_order_change_nothing(seed, sensitivity, specificity, interval):
    data = measured(1500, seed)[["Y", "X", "W"]]
    table = data.value_counts().rename("n").reset_index()
    options = {"interval": interval, "nboot": 50, "random_state": 1}
    biases = some_biases(sensitivity, specificity)
    expected = br.adjust("Y ~ X + W", data, biases, **options)
    for fit in (
        br.adjust("Y ~ X + W", data.sample(frac=1, random_state=seed), biases, **options),
        br.adjust("Y ~ X + W", table, biases, counts="n", **options),
    ):
        pd.testing.assert_frame_equal(fit.to_frame(), expected.to_frame(), atol=1e-10)
        pd.testing.assert_series_equal(fit.naive.bse, expected.naive.bse, atol=1e-8)
        assert (fit.nobs, fit.diagnostics) == (1500, pytest.approx(expected.diagnostics))


@seeded
@given(seeds, rates, rates, families)
def test_statsmodels_on_the_expanded_rows_gives_params(seed, sensitivity, specificity, family):
    rng = np.random.default_rng(seed)
    data = measured(900, seed).assign(
        n=rng.integers(1, 4, 900), w=rng.uniform(1, 3, 900), shift=rng.choice([0, 0.2], 900)
    )
    formula, biases = "Y ~ X + W + age + C(site)", some_biases(sensitivity, specificity)
    with warnings.catch_warnings():  # truncation is as good a case as any
        warnings.filterwarnings("ignore", "The rates of", br.BiasregWarning)
        fit = br.adjust(
            formula, data, biases, family=family, offset="shift", counts="n", weights="w", nboot=0
        )
    rows = fit.expanded()
    expected = smf.glm(
        formula, rows, family=FAMILIES[family], var_weights=rows._weight, offset=rows._offset
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        pd.testing.assert_series_equal(fit.params, expected.fit(tol=1e-12).params, atol=1e-7)
    assert (rows.age.to_numpy() == data.age.to_numpy()[rows._row]).all()


@settings(seeded, max_examples=3)
@given(seeds)
def test_sandwich_jackknife_and_bootstrap_agree_in_large_samples(seed):
    data = validated(people(30_000, seed), "X", 0.3, seed).drop(columns="Y")
    biases = [
        br.Misclassification("X", measured="Xs"),
        br.Misclassification("Y", measured="Ys", validation=people(8000, seed + 1)),
        *some_biases(1, 1)[2:],
    ]
    sandwich, jackknife, bootstrap = (
        br.adjust("Y ~ X + W", data, biases, interval=interval, nboot=2000, random_state=seed).bse
        for interval in ("sandwich", "jackknife", "bootstrap")
    )
    assert jackknife.tolist() == pytest.approx(sandwich.tolist(), rel=0.002)
    assert bootstrap.tolist() == pytest.approx(sandwich.tolist(), rel=4 / np.sqrt(2 * 2000))


@pytest.mark.parametrize("term", ["center(age)", "standardize(age)", "bs(age, df=4)", "cr(age, 3)"])
def test_a_transform_learns_its_state_from_the_people(term):
    """Not from the patterns, nor from the copies, of which the validated young have fewer."""
    data = people(3000, 4)
    data["age"] = (data.age.clip(30, 75) ** 2 / 200).round()
    formula = f"Y ~ 0 + X + {term}"
    expected = smf.glm(formula, data, family=sm.families.Binomial()).fit(tol=1e-12).params
    data = data.assign(Xs=data.X, X=data.X.where(data.age < 10))
    table = data[["Y", "X", "Xs", "age"]].value_counts(dropna=False).rename("n").reset_index()
    bias = br.Misclassification("X", 1, 1, measured="Xs")
    fit = br.adjust(formula, table, [bias], counts="n", nboot=0)
    assert fit.params.tolist() == pytest.approx(expected.tolist(), abs=1e-7)


def test_a_centred_truth_keeps_the_slopes():
    data, bias = measured(2000, 5), [br.Misclassification("X", 0.88, 0.93)]
    plain, centred = (br.adjust(f"Y ~ {x} + W", data, bias, nboot=0) for x in ("X", "center(X)"))
    assert centred.params.iloc[1:].tolist() == pytest.approx(plain.params.iloc[1:].tolist())


def test_the_scale_of_the_weights_does_not_matter():
    data = measured(1500, 6)
    data["w"] = 1 + data.site
    small, large = (
        br.adjust("Y ~ X + W", data, some_biases(0.9, 0.95), weights=w, interval="sandwich")
        for w in (data.w * 1e-6, data.w * 1e6)
    )
    pd.testing.assert_frame_equal(small.to_frame(), large.to_frame(), atol=1e-7)


def test_the_callers_frames_and_random_state_stay_as_they_were():
    data, outside = people(600, 7).drop(columns="X"), people(600, 8)
    before, state = copy.deepcopy((data, outside)), pickle.dumps(np.random.get_state())  # noqa: NPY002
    bias = br.Misclassification("X", measured="Xs", validation=outside)
    fit = br.adjust("Y ~ X + W", data, [bias], nboot=20, impute=False)
    summary = str(fit.summary())
    pd.testing.assert_frame_equal(data, before[0])
    pd.testing.assert_frame_equal(outside, before[1])
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002

    data.loc[:, "Y"], outside.loc[:, "X"] = 0, 0
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == summary
    assert br.adjust("Y ~ X + W", before[0], [bias], nboot=0).params.equals(fit.params)
