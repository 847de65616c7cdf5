"""The direct-imputation helpers against Table A2 of the SS and DI text, and Bayes' rule."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import biasreg as br
from biasreg.priors import (
    beta,
    correlated,
    from_limits,
    imputation_coefficients,
    imputation_correlation,
    imputation_priors,
    logit_normal,
)

RATIOS = {"Y": 6.93, "C": 1.11, "Y:C": 1.59}


@pytest.mark.parametrize(
    ("rates", "expected"),
    [((0.7, 0.8), [-1.37, 2.23]), ((0.8, 0.9), [-1.90, 3.58]), ((0.9, 0.99), [-2.69, 6.79])],
)
def test_fixed_sets(rates, expected):
    coef = imputation_coefficients(*rates, 0.403, pd.Series(RATIOS), measured="X")
    assert list(coef) == ["Intercept", "X", "Y", "C", "Y:C"]
    assert_allclose(list(coef.values()), [*expected, 1.94, 0.10, 0.46], atol=0.005)
    assert imputation_priors(*rates, 0.403, RATIOS, measured="X") == pytest.approx(coef)


def test_the_coefficients_give_the_predictive_values():
    coef = imputation_coefficients(0.8, 0.9, 0.3, {"Y": 2.5}, measured="X")
    prevalence = expit(logit(0.3) + np.log(2.5))
    ppv = 0.8 * prevalence / (0.8 * prevalence + 0.1 * (1 - prevalence))
    assert expit(sum(coef.values())) == pytest.approx(ppv)


@pytest.mark.parametrize(
    ("locations", "scale", "expected", "rho"),
    [
        ((-0.41, 0.41), 0.5, [-1.39, 0.23, 2.28, 0.47], -0.80),
        ((0.41, 1.39), 0.5, [-1.92, 0.31, 3.64, 0.57], -0.72),
        ((0.41, 1.39), 1.5, [-2.08, 0.93, 3.93, 1.66], -0.74),
        ((1.39, 3.89), 0.5, [-2.71, 0.40, 6.81, 0.66], -0.65),
    ],
)
def test_prior_sets(locations, scale, expected, rho):
    rates = [logit_normal(location, scale, low=0.5) for location in locations]
    ratios = {"Y": from_limits("lognormal", 1.76, 27.44)}
    coef = imputation_priors(*rates, logit_normal(-0.39, 0.07), ratios, measured="X")
    found = [moment for prior in coef.values() for moment in (prior.mean(), prior.std())]
    # The table is rounded, from 10,000 draws: allow three of its Monte Carlo errors as well.
    allowed = 0.005 + 3 * np.repeat(expected[1::2], 2) / 100
    assert (np.abs(np.subtract(found[:4], expected)) < allowed).all(), found
    assert_allclose(found[4:], [1.94, 0.7], atol=0.005)
    assert coef["X"].copula.correlation[0][1] == pytest.approx(rho, abs=0.02)


def test_one_uncertain_rate():
    coef = imputation_priors(0.8, 0.9, logit_normal(-0.4, 0.2), measured="X")
    assert coef["X"] == pytest.approx(np.log(36))
    found = coef["Intercept"].mean(), coef["Intercept"].std()
    assert_allclose(found, [np.log(0.2 / 0.9) - 0.4, 0.2], atol=1e-4)


def test_the_rough_correlation_is_that_of_a_linear_regression():
    design = np.column_stack([np.ones(100), np.arange(100) < 62])
    covariance = np.linalg.inv(design.T @ design)
    expected = covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    assert imputation_correlation(0.62) == pytest.approx(expected)


@pytest.mark.parametrize("helper", [imputation_coefficients, imputation_priors])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.2, 0.1, 0.4), "must exceed 1"),
        ((beta(20, 80), beta(10, 90), 0.4), "must exceed 1"),
        ((0.8, 1, 0.4), "specificity must be a probability strictly"),
        ((stats.rv_discrete(values=([0.8, 1], [0.5, 0.5])), 0.9, 0.4), "sensitivity must be"),
        ((0.8, 0.9, 40), "write 0.4"),
        ((0.8, 0.9, 0.4, {"Y": -0.3}), "not its logarithm"),
        ((0.8, 0.9, 0.4, {"X": 2}), "follow from the error rates"),
        ((0.8, 0.9, 0.4, [2]), "must be a dict"),
        ((*correlated(beta(80, 20), beta(90, 10), rho=0.5), 0.4), "takes (numbers|independent)"),
    ],
)
def test_bad_input(helper, arguments, message):
    with pytest.raises(br.SpecificationError, match=message):
        helper(*arguments, measured="X")
