"""Sampled posteriors. A model of a new shape costs a compilation, so most tests share one."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit, logit

import biasreg as br
from biasreg.priors import logit_normal, normal

TERMS = ["Intercept", "Y", "C", "Y:C"]
BIAS = br.Misclassification("X", logit_normal(0.41, 0.5, low=0.5), logit_normal(1.39, 0.5, low=0.5))
PRIORS = {
    "vague": [(0, 2), (0, 1.5), (0, 4), (0, 3)],
    "informative": [(-0.39, 0.07), (1.94, 0.7), (0.1, 0.35), (0.46, 0.35)],
}
# The 2.5th, 50th and 97.5th percentiles by JAGS 4.3.1, at an effective sample size above 48,000.
JAGS = {
    "vague": {
        "Intercept": [-0.966, -0.482, -0.149],
        "Y": [1.994, 2.662, 3.736],
        "Y:C": [0.485, 2.915, 7.185],
        "X.sensitivity": [0.869, 0.907, 0.940],
        "X.specificity": [0.798, 0.899, 0.956],
    },
    "informative": {
        "Intercept": [-0.523, -0.396, -0.271],
        "Y": [2.068, 2.657, 3.511],
        "Y:C": [0.113, 0.717, 1.328],
        "X.sensitivity": [0.874, 0.913, 0.947],
        "X.specificity": [0.848, 0.912, 0.958],
    },
}
LEVELS = np.array([0.025, 0.5, 0.975])


def smoking(priors="informative", bias=BIAS, data=None, **options):
    given = {term: normal(*p) for term, p in zip(TERMS, PRIORS.get(priors, ()), strict=False)}
    data = br.datasets.smoking() if data is None else data
    options = {"counts": "n", "coef_priors": given, "random_state": 0, **options}
    return br.bayes("X ~ Y*C", data, [bias], **options)


def assert_percentiles(fit, expected, rounding=0.0):
    """Each lies at its level among the draws, within four Monte Carlo standard errors."""
    draws = fit.replicates.join(fit.bias_draws)
    for name, percentiles in expected.items():
        size = fit.convergence.loc[name, ["ess", "ess_tail"]].min()
        reach = 4 * np.sqrt(LEVELS * (1 - LEVELS) * (1 / size + 1 / 48_000))
        low, high = (draws[name].quantile(LEVELS + side * reach) for side in (-1, 1))
        assert (low - rounding < percentiles).all(), name
        assert (high + rounding > percentiles).all(), name


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """These runs are short, so optimising them would take longer than it saves."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module")
def fit():
    return smoking()


def test_jags_with_informative_priors(fit):
    assert_percentiles(fit, JAGS["informative"], 0.0005)


def test_jags_with_vague_priors():
    fit = smoking("vague")
    assert_percentiles(fit, JAGS["vague"], 0.0005)
    assert fit.diagnostics.ess > 1000


# The ridge's thin ends may give a divergence or two; the percentiles are what is tested.
@pytest.mark.filterwarnings("ignore:.*transitions diverged")
def test_a_million_people_give_the_limit_in_which_only_the_rates_are_unknown():
    positive = np.array([0.35, 0.6, 0.4, 0.55])
    cells = pd.DataFrame({"Y": [0, 1, 0, 1], "C": [0, 0, 1, 1]})
    data = pd.concat([cells.assign(X=1, n=positive), cells.assign(X=0, n=1 - positive)])
    bias = br.Misclassification("X", logit_normal(1, 0.3, low=0.5), logit_normal(2, 0.3, low=0.5))
    data["n"] = (250_000 * data["n"]).round()
    fit = smoking("vague", bias, data, chains=2, ndraws=3000)
    # The plain limit: invert the rates, and weigh each pair by the prior of what it implies.
    rng = np.random.default_rng(0)
    se, sp = (prior.rvs((200_000, 1), rng) for prior in (bias.sensitivity, bias.specificity))
    true = (positive + sp - 1) / (se + sp - 1)
    design = np.column_stack([np.ones(4), cells, cells.prod(axis=1)])
    coef = np.linalg.solve(design, logit(true).T).T
    density = stats.norm(*np.array(PRIORS["vague"]).T).pdf(coef)
    weights = (density / (true * (1 - true) * (se + sp - 1))).prod(axis=1)
    chosen = rng.choice(len(se), len(se), p=weights / weights.sum())
    limit = {"Intercept": coef[:, 0], "X.sensitivity": se[:, 0], "X.specificity": sp[:, 0]}
    assert_percentiles(fit, {name: np.quantile(v[chosen], LEVELS) for name, v in limit.items()})
    assert fit.idata.sample_stats["n_steps"].mean() < 20


def test_known_truth_with_a_misclassified_exposure_and_a_continuous_covariate():
    rng, n = np.random.default_rng(0), 2500
    age = rng.normal(50, 10, n).round()
    exposed = rng.random(n) < expit(-4.5 + 0.08 * age)
    data = pd.DataFrame({"age": age, "Y": rng.random(n) < expit(-3.5 + 1.5 * exposed + 0.04 * age)})
    data["Xs"] = rng.random(n) < np.where(exposed, 0.75, 0.15)
    data["X"] = np.where(rng.random(n) < np.where(data["Xs"], 0.2, 0.1), exposed, np.nan)
    bias = br.Misclassification("X", measured="Xs")
    fit = br.bayes("Y ~ X + age", data, [bias], ndraws=2000, chains=2, warmup=300, random_state=0)
    truth = {"Intercept": -3.5, "X": 1.5, "age": 0.04, "X.coef[age]": 0.08}
    for name, value in {**truth, "X.sensitivity": 0.75, "X.specificity": 0.85}.items():
        draws = fit.idata.posterior[name]
        assert abs(draws.median() - value) < 3 * draws.std(), name
    assert fit.naive.conf_int().loc["X", 1] < fit.conf_int().loc["X", 0]
    assert fit.models["X"]["age"] == fit.idata.posterior["X.coef[age]"].median()
    assert (fit.bias_draws.sum(axis=1) > 1).all()
    effect = expit(-2 + 0.04 * age).mean() - expit(-3.5 + 0.04 * age).mean()
    marginal = fit.marginal("X").to_frame().loc["risk_difference"]
    assert abs(marginal["estimate"] - effect) < 3 * marginal["std_error"] < effect


def test_the_common_result(fit):
    draws = fit.replicates
    assert draws.shape == (4000, 4)
    assert draws.to_numpy().dtype == np.float64
    assert (draws != draws.astype(np.float32)).all(axis=None)
    np.testing.assert_allclose(fit.params, draws.median())
    np.testing.assert_allclose(fit.bse, draws.std())
    np.testing.assert_allclose(fit.conf_int(0.2), draws.quantile([0.1, 0.9]).T)
    np.testing.assert_array_equal(fit.idata.posterior["Y"].values.ravel(), draws["Y"])
    assert list(fit.bias_draws) == ["X.sensitivity", "X.specificity"]
    assert fit.pvalues.isna().all()
    assert fit.nobs == 1249
    assert fit.diagnostics.r_hat == fit.convergence["r_hat"].max()
    assert fit.diagnostics.n_divergent == 0
    data = br.datasets.smoking()
    naive = smf.logit("X ~ Y*C", data.loc[data.index.repeat(data["n"])]).fit(disp=False)
    np.testing.assert_allclose(fit.naive.params, naive.params, rtol=1e-6)
    np.testing.assert_allclose(fit.steps, [naive.params, fit.params], rtol=1e-6)
    assert fit.predict({"Y": [1], "C": [1]})[0] == pytest.approx(expit(draws.sum(axis=1).median()))
    with pytest.raises(br.SpecificationError, match="no systematic interval"):
        fit.conf_int(error="systematic")
    with pytest.raises(br.SpecificationError, match="Bayesian fit"):
        br.sweep(fit, {"X.sensitivity": [0.9]})


def test_the_summary_shows_every_prior_and_the_diagnostics(fit):
    for result in (fit, fit.marginal("Y")):
        text = " ".join(str(result.summary()).split())
        for words in ("Y:C ~ normal(0.46, 0.35)", "X.specificity ~ logit_normal", "95% credible"):
            assert words in text
        assert f"R-hat: {result.diagnostics.r_hat:.3f}" in text
        assert "divergent transitions: 0" in text
        assert "median of 'X.sensitivity' outside the central 95%" in text


def test_a_pickle_needs_neither_jax_nor_arviz(fit):
    assert "posterior" in fit.idata
    stored = pickle.dumps(fit)
    texts = {value for _, value, _ in pickletools.genops(stored) if isinstance(value, str)}
    assert not [text for text in texts if text.startswith(("jax", "arviz", "xarray"))]
    again = pickle.loads(stored)
    assert str(again.summary()) == str(fit.summary())
    assert again.idata.posterior.equals(fit.idata.posterior)


def test_a_short_run_warns_and_depends_on_its_seed_alone(fit):
    import jax

    from biasreg.methods.bayes import sampler

    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return (
            legacy[1].tolist(),
            legacy[2],
            dict(jax.config.values),
            sampler._advance._cache_size(),
        )

    before = state()
    with pytest.warns(br.BiasregWarning) as caught:
        fits = [smoking(ndraws=41, chains=2, n_jobs=n, random_state=5) for n in (1, 2)]
    assert state() == before
    assert jax.numpy.ones(1).dtype == np.float32
    assert any("effective sample size is only" in str(w.message) for w in caught)
    assert "effective sample size is only" in str(fits[0].summary())
    pd.testing.assert_frame_equal(fits[0].replicates, fits[1].replicates, check_exact=True)
    assert len(fits[0].replicates.drop_duplicates()) > 21


def test_a_prior_that_the_data_contradict_warns():
    bias = br.Misclassification("X", logit_normal(-1, 0.3, low=0.5), BIAS.specificity)
    with pytest.warns(br.BiasregWarning) as caught:
        smoking(bias=bias, ndraws=100, chains=1)
    assert any("conflict with the prior of 'X.sensitivity'" in str(w.message) for w in caught)


def test_a_result_that_rests_on_a_default_prior_says_so():
    # Under these rates all the cases are truly exposed, so the likelihood has no maximum.
    bias = br.Misclassification("X", logit_normal(0.41, 0.01, low=0.5), BIAS.specificity)
    with pytest.warns(br.BiasregWarning) as caught:
        smoking("default", bias, ndraws=500, chains=1)
    assert any("say little about 'Y'" in str(w.message) for w in caught)
