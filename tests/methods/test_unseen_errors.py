"""Two-phase studies in which no validated row shows some kind of error."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit

import biasreg as br
from benchmarks import validation_designs as designs

DESIGN = br.TwoPhase({"y": "ys"}, by=["x", "ys"], method="ipw")


def review(missed=0):
    """All recorded cases are reviewed, and 100 of the 10,000 others in each group."""
    cells = [(0, 1, 1, 180), (0, 1, 0, 20), (1, 1, 1, 360), (1, 1, 0, 40)]
    for x, found in (0, missed), (1, 12):
        cells += [(x, 0, 1, found), (x, 0, 0, 100 - found), (x, 0, np.nan, 9900)]
    return pd.DataFrame(cells, columns=["x", "ys", "y", "n"]).query("n > 0")


def log_odds_unexposed(share_missed):
    return logit((180 + 9900 * share_missed) / 10_200)


def test_the_sandwich_reaches_jeffreys_limit_of_the_missed_cases():
    fit = br.adjust("y ~ x", review(), [DESIGN], counts="n", interval="sandwich")
    estimate = log_odds_unexposed(0)
    assert fit.params["Intercept"] == pytest.approx(estimate)
    sampling = 1.96 * np.sqrt(1 / 180 + 1 / 10_020)
    unseen = log_odds_unexposed(stats.beta.ppf(0.975, 0.5, 100.5)) - estimate
    assert fit.conf_int().loc["Intercept"].tolist() == pytest.approx(
        [estimate - sampling, estimate + np.hypot(sampling, unseen)], abs=0.003
    )
    assert "few errors" in " ".join(str(fit.summary()).split())


def test_the_bootstrap_draws_them():
    fit = br.adjust("y ~ x", review(), [DESIGN], counts="n", nboot=20_000, random_state=0)
    rng = np.random.default_rng(0)
    cases = rng.binomial(10_200, 180 / 10_200, 10**6) + 9900 * rng.beta(0.5, 100.5, 10**6)
    assert fit.conf_int().loc["Intercept"].tolist() == pytest.approx(
        np.quantile(logit(cases / 10_200), [0.025, 0.975]), abs=0.02
    )


def is_symmetric(fit, term="x"):
    return bool(np.isclose(fit.conf_int().loc[term].mean(), fit.params[term], atol=1e-9))


def test_errors_that_were_seen_or_could_hardly_matter_are_left_alone():
    assert is_symmetric(br.adjust("y ~ x", review(1), [DESIGN], counts="n", interval="sandwich"))
    nearly_all = review().replace({"n": {9900: 200}})
    assert is_symmetric(br.adjust("y ~ x", nearly_all, [DESIGN], counts="n", interval="sandwich"))


def test_strata_share_one_allowance_however_the_design_is_written():
    whole = review()
    halves = pd.concat([whole.assign(site=k, n=whole.n // 2) for k in range(2)])
    words = {0: "no", 1: "yes"}
    calls = [
        (whole, DESIGN),
        (halves, br.TwoPhase({"y": "ys"}, by=["x", "ys", "site"], method="ipw")),
        (whole.assign(x=whole.x.map(words)), DESIGN),
    ]
    upper = [
        br.adjust("y ~ x", data, [design], counts="n", interval="sandwich").conf_int().iloc[0, 1]
        for data, design in calls
    ]
    assert upper == pytest.approx([upper[0]] * 3, abs=0.002)


def test_given_probabilities_get_it_too():
    data = review().eval("p = 0.01 + 0.99*ys")
    design = br.TwoPhase({"y": "ys"}, probability="p", method="ipw")
    fit = br.adjust("y ~ x", data, [design], counts="n", interval="sandwich")
    below, above = (fit.conf_int().loc["Intercept"] - fit.params["Intercept"]).abs()
    unseen = log_odds_unexposed(stats.beta.ppf(0.975, 0.5, 100.5)) - log_odds_unexposed(0)
    assert above == pytest.approx(np.hypot(below, unseen))


def test_it_reaches_raking_risks_priors_and_cox_models():
    call = designs.few_missed_cases_in_sites(np.random.default_rng(0))
    data = call["data"]
    data["y"] = data.y.mask((data.ys == 0) & data.y.notna(), 0.0)
    fit = br.adjust(**call, interval="sandwich")
    assert not is_symmetric(fit)
    assert f"standard error is {fit.bse['x']:.3g}," in " ".join(str(fit.summary()).split())
    assert pickle.loads(pickle.dumps(fit)).conf_int().equals(fit.conf_int())
    risk = fit.marginal().to_frame().loc["risk"].to_numpy()
    assert risk[3] - risk[0] > 2 * (risk[0] - risk[2])

    timed = data.assign(t=np.random.default_rng(1).exponential(size=len(data)))
    cox = br.adjust("Surv(t, y) ~ x + age", timed, call["biases"], interval="sandwich")
    assert cox.conf_int().loc["x"].tolist() == pytest.approx(fit.conf_int().loc["x"], abs=0.15)

    nearly_none = br.Selection(br.priors.uniform(0.499, 0.501))
    drawn = br.adjust(**call | {"biases": [*call["biases"], nearly_none]}, random_state=0)
    assert drawn.bse["x"] == pytest.approx(br.adjust(**call, random_state=0).bse["x"], rel=0.12)
