"""ipwm with given coefficients and no validation data, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import biasreg as br
from tests.methods.ipwm.plain import contrasts

FORMULAS = ["Y ~ B*L", "B ~ L", "Z ~ Y"]
ROLES = {"outcome_true": "Y", "exposure_true": "B", "outcome_mis": "Z"}


def margins():
    """The measured variables of the reinfarction example."""
    return br.datasets.reinfarction()[["Z", "B", "L"]].value_counts().reset_index(name="n")


def standardised(data, true_risk):
    """`true_risk` maps the measured risk in each stratum of B and L to the true one."""
    totals = data.assign(k=data.n * data.Z).groupby(["B", "L"])[["k", "n"]].sum()
    risks = true_risk(totals.k / totals.n).unstack()
    return contrasts(*(risks @ data.groupby("L").n.sum() / data.n.sum()))


def inverted(data, intercept, slope):
    false, true = expit(intercept), expit(intercept + slope)
    return standardised(data, lambda measured: (measured - false) / (true - false))


def given(intercept, slope, **options):
    coef = {"Z": {"Intercept": intercept, "Y": slope}}
    return br.ipwm(FORMULAS, margins(), coef=coef, counts="n", random_state=0, **options)


def test_error_rates_are_inverted_in_each_stratum():
    data, fit = margins(), given(-3.5, 5.0, interval="sandwich")
    assert_allclose(fit.params, inverted(data, -3.5, 5), atol=1e-6)
    steps = np.eye(len(data)) * 0.01
    slopes = np.array(
        [
            inverted(data.assign(n=data.n + step), -3.5, 5)
            - inverted(data.assign(n=data.n - step), -3.5, 5)
            for step in steps
        ]
    )
    assert_allclose(fit.bse, np.sqrt(data.n @ (slopes / 0.02) ** 2), rtol=1e-4)
    assert fit.models["Z"].to_dict() == {"Intercept": -3.5, "Y": 5}
    assert "treated as exact" in " ".join(str(fit.summary()).split())


def test_predictive_values_are_averaged_in_each_stratum():
    coef = {"Y": {"Intercept": logit(0.01), "Z": logit(0.7) - logit(0.01)}}
    formulas = ["Y ~ Z", "B ~ L", "Z ~ B*L"]
    with pytest.warns(br.BiasregWarning, match="leaves out 'B'"):
        fit = br.ipwm(formulas, margins(), coef=coef, counts="n", nboot=0, **ROLES)
    assert_allclose(fit.params, standardised(margins(), lambda z: 0.7 * z + 0.01 * (1 - z)))


def test_fixed_predictive_values_are_said_to_narrow_the_interval():
    coef = {"Y": {"Intercept": -4, "Z": 5, "B": -0.5}}
    fit = br.ipwm(["Y ~ Z + B", "B ~ L", "Z ~ B*L"], margins(), coef=coef, counts="n", nboot=50)
    assert "too narrow" in " ".join(str(fit.summary()).split())


def test_each_draw_of_correlated_priors_is_the_closed_form():
    pair = br.priors.correlated(br.priors.normal(-3.6, 0.1), br.priors.normal(5, 0.3), rho=-0.6)
    fit = given(*pair, interval=None, ndraws=1000)
    draws = fit.bias_draws
    assert list(draws) == ["Z.coef[Intercept]", "Z.coef[Y]"]
    assert draws.corr().iloc[0, 1] == pytest.approx(-0.6, abs=0.08)
    chosen = [0, 999, draws.iloc[:, 0].idxmax()]
    expected = pd.DataFrame([inverted(margins(), *draws.loc[k]) for k in chosen])
    assert_allclose(fit.replicates.loc[chosen], expected, atol=1e-5)
    assert fit.pvalues.isna().all()


@pytest.mark.parametrize("interval", ["bootstrap", "jackknife", "sandwich"])
def test_a_narrow_prior_leaves_the_random_error(interval):
    fit = given(br.priors.normal(-3.5, 1e-6), 5.0, interval=interval, ndraws=1000)
    assert_allclose(fit.bse, given(-3.5, 5.0, interval="sandwich").bse, rtol=0.1)


def test_rates_that_the_data_contradict_are_not_passed_over():
    """A false-positive rate of 8% exceeds the measured risk where L is 1."""
    with pytest.warns(br.BiasregWarning, match="impossible"):
        fit = given(logit(0.08), 5.0, nboot=0)
    assert fit.diagnostics.n_truncated == 1


def test_rates_no_better_than_chance_are_refused():
    with pytest.raises(br.SpecificationError, match="specificity is 1 or less"):
        given(1.5, -5.0, nboot=0)
