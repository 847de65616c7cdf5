"""Probabilistic analysis of records: the SS and DI text, and each draw against a plain fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import biasreg as br
from biasreg.priors import (
    beta,
    correlated,
    dirichlet,
    logit_logistic,
    logit_normal,
    lognormal,
    normal,
    trapezoidal,
    triangular,
    uniform,
)

SS = br.Misclassification("X", logit_normal(2.6, 0.3, low=0.5), logit_normal(1.39, 0.5, low=0.5))


def smoking(*biases, formula="Y ~ X + C", **options):
    options = {"counts": "n", "random_state": 0, **options}
    return br.adjust(formula, br.datasets.smoking(), biases, **options)


def triple(draws):
    return draws.quantile([0.025, 0.5, 0.975])


def systematic(fit, term):
    low, high = fit.conf_int(error="systematic").loc[term]
    return [low, fit.params[term], high]


def plain_ss(sensitivity, specificity):
    """Steps i to v of the text."""
    data = br.datasets.smoking()
    share = data.assign(k=data.n * data.X).groupby(["Y", "C"]).transform("sum").eval("k / n")
    se, sp = np.maximum(sensitivity, share), np.maximum(specificity, 1 - share)
    ppv = se * (share + sp - 1) / (share * (se + sp - 1))
    npv = sp * (se - share) / ((1 - share) * (se + sp - 1))
    true = np.where(data.X == 1, ppv, 1 - npv).clip(0, 1)
    copies = pd.concat([data.assign(X=1, n=data.n * true), data.assign(X=0, n=data.n * (1 - true))])
    family = sm.families.Binomial()
    return smf.glm("Y ~ X + C", copies, family=family, var_weights=copies.n).fit(tol=1e-12).params


def test_ss_analysis():
    """The reference triples come from the text's steps, with Monte Carlo error of about 0.03."""
    fit = smoking(SS, interval="jackknife")
    assert_allclose(systematic(fit, "X"), [2.357, 2.535, 2.866], atol=0.03)
    assert_allclose(triple(fit.replicates["X"]), [2.087, 2.541, 3.100], atol=0.03)
    assert_allclose(fit.conf_int().loc["X"], triple(fit.replicates["X"]).iloc[[0, 2]])
    assert fit.pvalues.isna().all()


def test_each_ss_draw_is_the_texts_steps():
    fit = smoking(SS, interval=None, ndraws=4000)
    truncated = fit.bias_draws["X.sensitivity"] < 210 / 227
    assert fit.diagnostics.n_truncated == truncated.sum() > 0
    for k in [0, 3999, truncated.idxmax(), fit.replicates["X"].idxmax()]:
        assert_allclose(fit.replicates.loc[k], plain_ss(*fit.bias_draws.loc[k]), atol=1e-5)
    assert_allclose(fit.params, fit.replicates.median())
    assert fit.conf_int().isna().all(axis=None)


def test_di_analysis():
    """Prior set 2 of Table A2, against the same reference."""
    first = correlated(normal(-1.92, 0.31), normal(3.64, 0.57), rho=-0.72)
    others = {"Y": normal(1.94, 0.7), "C": normal(0.1, 0.35), "Y:C": normal(0.46, 0.35)}
    coef = {"Intercept": first[0], "X": first[1], **others}
    model = br.PredictiveModel("T ~ X + Y*C", coef=coef, measured="X")
    fit = smoking(model, formula="Y ~ T + C", impute=True, interval="conventional", ndraws=40_000)
    assert_allclose(systematic(fit, "T"), [1.740, 2.659, 3.877], atol=0.04)
    assert_allclose(triple(fit.replicates["T"]), [1.686, 2.666, 3.916], atol=0.04)


def test_imputation_draws_each_persons_truth():
    """With next to no uncertainty in the prior, the systematic draws vary by imputation alone."""
    ppv = {1: uniform(0.9, 0.9 + 1e-9), 0: 0.8}
    bias = br.PredictiveValues("X", ppv, {1: 0.7, 0: 0.95}, by="Y")
    fit = smoking(bias, formula="Y ~ X", impute=True, interval=None, ndraws=5000)
    rng = np.random.default_rng(1)
    cases = rng.binomial(400, 0.9, 5000) + rng.binomial(57, 0.3, 5000)
    others = rng.binomial(375, 0.8, 5000) + rng.binomial(417, 0.05, 5000)
    expected = np.log(cases / (457 - cases) * (792 - others) / others)
    assert stats.ks_2samp(fit.replicates["X"].round(5), expected.round(5)).pvalue > 1e-4


@pytest.mark.parametrize("interval", ["jackknife", "sandwich", "bootstrap", "conventional"])
def test_each_draw_gets_its_own_random_error(interval):
    """A prior on two values, at which the standard errors differ by half."""
    prior = stats.rv_discrete(values=([0.75, 1], [0.5, 0.5]))
    fit = smoking(br.Misclassification("X", 1, prior), interval=interval, ndraws=6000)
    for value, draws in fit.replicates.groupby(fit.bias_draws["X.specificity"]):
        fixed = smoking(br.Misclassification("X", 1, value), interval=interval, nboot=6000)
        assert_allclose(draws.std(), fixed.bse, rtol=0.06)
        assert_allclose(draws.corr(), fixed.cov_params() / np.outer(*[fixed.bse] * 2), atol=0.08)
        assert_allclose(draws.median(), fixed.params, atol=0.03)


@cache
def people():
    """Simulated, with a covariate of many values and a three-level one."""
    rng = np.random.default_rng(0)
    data = br.datasets.simulate_tutorial(800, random_state=0).drop(columns="Xstar")
    return data.assign(age=rng.normal(size=800).round(1), level=rng.integers(3, size=800))


# Each takes p(name, prior), which gives the prior or one of its draws.
EVERY_PARAMETER = {
    "exposure by maximum likelihood": lambda p: [
        br.Misclassification(
            "X",
            {y: p(f"X.sensitivity[Y={y}]", beta(90, 10)) for y in (0, 1)},
            p("X.specificity", trapezoidal(0.85, 0.9, 0.95, 1)),
            by="Y",
        )
    ],
    "outcome and covariate": lambda p: [
        br.Misclassification("Y", p("Y.sensitivity", uniform(0.9, 1)), 0.95, method="plugin"),
        br.Misclassification("C", 0.95, p("C.specificity", logit_logistic(2, 0.3, low=0.5))),
    ],
    "predictive values": lambda p: [
        br.PredictiveValues(
            "X",
            p("X.ppv", stats.beta(90, 10)),
            {y: p(f"X.npv[Y={y}]", triangular(0.7, 0.9, 1)) for y in (0, 1)},
            by="Y",
        )
    ],
    "predictive model": lambda p: [
        br.PredictiveModel(
            "U ~ X + Y",
            coef={t: p(f"U.coef[{t}]", normal(0.5, 0.3)) for t in ("Intercept", "X", "Y")},
        ),
        br.Selection({u: p(f"selection.probability[U={u}]", beta(5, 5)) for u in (0, 1)}, by="U"),
    ],
    "selection model": lambda p: [
        br.SelectionModel(
            "S ~ Y + age",
            coef={
                t: p(f"selection.coef[{t}]", normal(0.5, 0.3)) for t in ("Intercept", "Y", "age")
            },
        )
    ],
    "confounder after exposure": lambda p: [
        br.Misclassification("X", p("X.sensitivity", normal(0.9, 0.03, 0.8, 1)), 0.95),
        br.UnmeasuredConfounder(
            {x: p(f"confounder.prevalence[X={x}]", beta(3 + 3 * x, 5)) for x in (0, 1)},
            p("confounder.effect", lognormal(0.7, 0.3)),
            by="X",
        ),
    ],
    "effect by stratum": lambda p: [
        br.UnmeasuredConfounder(
            0.3, {x: p(f"confounder.effect[X={x}]", uniform(1, 3)) for x in (0, 1)}, by="X"
        )
    ],
}


@pytest.mark.filterwarnings("ignore:.*leaves out", "ignore:There are few events")
@pytest.mark.parametrize("case", EVERY_PARAMETER)
def test_priors_in_every_parameter(case):
    def analysis(value, **options):
        options = {"interval": None, "ndraws": 41, "random_state": 0, **options}
        return br.adjust("Y ~ X + C + age", people(), EVERY_PARAMETER[case](value), **options)

    fit, given = analysis(lambda name, prior: prior), {}
    draws = fit.bias_draws
    for k in (0, 40):
        fixed = analysis(lambda name, prior, k=k: draws.loc[k, name])
        assert_allclose(fit.replicates.loc[k], fixed.params, atol=1e-5)
    central = analysis(lambda name, prior: given.setdefault(name, prior).median())
    assert_frame_equal(fit.expanded(), central.expanded(), atol=1e-6)
    assert set(given) == set(draws.columns[draws.nunique() > 1])
    for name, prior in given.items():
        assert stats.kstest(draws[name], prior.cdf).pvalue > 1e-4
    for interval in ("bootstrap", "sandwich"):
        total = analysis(lambda name, prior: prior, interval=interval)
        assert_allclose(total.params, fit.replicates.median(), atol=1e-5)
        assert (total.bse > fit.replicates.std()).all()


def test_dirichlet_rows():
    def analysis(rows):
        bias = br.Misclassification("level", matrix=dict(enumerate(rows)))
        options = {"interval": None, "ndraws": 2000, "random_state": 0}
        return br.adjust("Y ~ C(level)", people(), [bias], **options)

    alpha = np.array([[90, 8, 2], [5, 80, 15], [1, 9, 90]])
    fit = analysis(map(dirichlet, alpha))
    assert_allclose(fit.bias_draws.mean(), alpha.ravel() / 100, atol=0.005)
    rows = fit.bias_draws.loc[7].to_numpy().reshape(3, 3)
    fixed = analysis(dict(enumerate(row)) for row in rows)
    assert_allclose(fit.replicates.loc[7], fixed.params, atol=1e-6)


def test_steps_are_medians_of_the_same_draws():
    confounder = br.UnmeasuredConfounder({1: 0.4, 0: 0.2}, lognormal(0.7, 0.3), by="X")
    fit, first = smoking(SS, confounder, ndraws=500), smoking(SS, ndraws=500)
    assert_allclose(fit.steps, [fit.naive.params, first.params, fit.params], atol=1e-5)


def test_marginal_uses_the_same_draws():
    fit = smoking(SS, interval=None, ndraws=50)
    fixed = smoking(br.Misclassification("X", *fit.bias_draws.loc[9]), interval=None)
    assert_allclose(fit.marginal("X").replicates.loc[9], fixed.marginal("X").params, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*is infinite in")
def test_truncated_discarded_and_infinite_draws_are_counted():
    """Below 210/227 one stratum of cases is truncated, and below 190/230 both are."""
    bias = br.Misclassification("X", uniform(0.8, 1), 0.9)
    with pytest.warns(br.BiasregWarning, match="conflict with the data"):
        kept = smoking(bias, interval=None, ndraws=1000)
    with pytest.warns(br.BiasregWarning, match="conflict with the data"):
        dropped = smoking(bias, ndraws=1000, impossible="discard")
    sensitivity = kept.bias_draws["X.sensitivity"]
    assert_array_equal(np.isposinf(kept.replicates["X"]), sensitivity < 190 / 230)
    assert np.isfinite(kept.replicates["C"]).all()
    assert kept.conf_int(error="systematic").loc["X", 1] == np.inf
    impossible, infinite = (sensitivity < 210 / 227).sum(), (sensitivity < 190 / 230).sum()
    assert (kept.diagnostics.n_truncated, kept.diagnostics.n_infinite) == (impossible, infinite)
    assert (dropped.diagnostics.n_discarded, dropped.diagnostics.n_truncated) == (impossible, 0)
    assert_frame_equal(dropped.bias_draws, kept.bias_draws[sensitivity > 210 / 227])
    assert dropped.diagnostics.n_truncated_resamples > 0
    assert_allclose(dropped.params, kept.replicates[sensitivity > 210 / 227].median(), atol=1e-5)
    shown = " ".join(str(kept.summary()).split())
    assert f"truncated: {impossible};" in shown
    assert f"infinite estimate: {infinite};" in shown


@pytest.mark.filterwarnings("ignore::biasreg.BiasregWarning")
def test_draws_no_better_than_chance_are_discarded():
    bias = br.Misclassification("X", 0.95, stats.rv_discrete(values=([0.01, 0.9], [0.3, 0.7])))
    fit = smoking(bias, ndraws=1000)
    assert fit.diagnostics.n_discarded == 1000 - len(fit.replicates) == pytest.approx(300, abs=60)
    assert fit.params["X"] == pytest.approx(2.681570, abs=1e-5)


def test_an_infinite_median_is_an_error():
    with pytest.raises(br.EstimationError, match="no finite estimate of .*'X' in most draws"):
        smoking(br.Misclassification("X", uniform(0.6, 0.8), 0.9), ndraws=50)


def test_monte_carlo_error_is_the_spread_over_seeds():
    table = br.TwoByTwo(45, 94, 257, 945)
    bias = br.UnmeasuredConfounder({1: 0.6, 0: 0.2}, lognormal(1, 0.4), by="exposure")
    fits = [br.adjust_table(table, [bias], ndraws=2000, random_state=seed) for seed in range(150)]
    spread = np.std([triple(fit.replicates.iloc[:, 0]) for fit in fits], axis=0)
    stated = pd.concat([fit.monte_carlo() for fit in fits]).mean()
    assert_allclose(stated[["conf_low_error", "median_error", "conf_high_error"]], spread, rtol=0.2)
    below = (fits[0].replicates < 0).mean().item()
    assert_allclose(fits[0].monte_carlo().iloc[0, 3:], [below, 1 - below])


def test_neither_workers_nor_row_order_change_the_draws():
    options = {"counts": "n", "ndraws": 3000, "interval": "jackknife", "random_state": 0}
    data = br.datasets.smoking()
    expected = br.adjust("Y ~ X + C", data, [SS], **options)
    found = br.adjust("Y ~ X + C", data[::-1], [SS], n_jobs=2, **options)
    assert_frame_equal(found.replicates, expected.replicates)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "bca"}, "cannot be used with priors"),
        ({"impute": True, "interval": "jackknife"}, "impute=True goes with"),
        ({"ndraws": 1}, "ndraws"),
        ({"ndraws": 10**10}, "ndraws"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(br.SpecificationError, match=message):
        smoking(SS, **options)
