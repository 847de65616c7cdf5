"""Which draws are shared, independent or correlated."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import ndtr, ndtri

import biasreg as br
from biasreg.priors import beta, correlated, logit_normal, lognormal, trapezoidal, triangular

TABLE = br.TwoByTwo(126, 92, 71, 224)
RATE = beta(90, 10)


def fitted(*biases, **options):
    return br.adjust_table(TABLE, biases, **{"interval": None, "random_state": 0, **options})


def differential(sensitivities, specificities):
    given = (dict(enumerate(pair)) for pair in (sensitivities, specificities))
    return br.Misclassification("exposure", *given, by="outcome")


def score_correlation(draws):
    return np.corrcoef(ndtri(draws.rank() / (len(draws) + 1)).T)


def test_one_prior_is_one_draw_for_all_strata():
    draws = fitted(br.Misclassification("exposure", RATE, RATE, by="outcome")).bias_draws
    assert list(draws) == ["exposure.sensitivity", "exposure.specificity"]
    assert_allclose(score_correlation(draws), np.eye(2), atol=0.04)


def test_separate_slots_are_independent_even_from_one_object():
    draws = fitted(differential([RATE] * 2, [RATE] * 2)).bias_draws
    assert_allclose(score_correlation(draws), np.eye(4), atol=0.04)


@pytest.mark.parametrize("ndraws", [10_000, 30_000])  # exact quantiles, and interpolated ones
def test_a_matrix_ties_priors_across_biases_and_each_keeps_its_distribution(ndraws):
    margins = [stats.beta(90, 10), triangular(0.9, 0.99, 1), lognormal(0.7, 0.3)]
    matrix = [[1, -0.5, 0.3], [-0.5, 1, 0.2], [0.3, 0.2, 1]]
    sensitivity, specificity, effect = correlated(*margins, rho=matrix)
    draws = fitted(
        br.Misclassification("exposure", sensitivity, specificity),
        br.UnmeasuredConfounder({1: 0.4, 0: 0.2}, effect, by="exposure"),
        ndraws=ndraws,
    ).bias_draws.iloc[:, [0, 1, 4]]
    assert_allclose(score_correlation(draws), matrix, atol=0.04)
    for name, margin in zip(draws, margins, strict=True):
        assert stats.kstest(draws[name], margin.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "prior", [beta(70, 1), beta(0.05, 0.05), trapezoidal(0.6, 0.7, 0.9, 1), logit_normal(1, 3)]
)
def test_interpolated_quantiles_are_exact(prior):
    scores = np.linspace(-6, 6, 20_001)
    assert_allclose(prior.at_normal_scores(scores), prior.ppf(ndtr(scores)), atol=1e-8)


def test_a_pair_used_twice_makes_two_independent_pairs():
    pair = correlated(RATE, RATE, rho=0.8)
    draws = fitted(differential(pair, pair)).bias_draws
    assert_allclose(score_correlation(draws), np.kron(np.eye(2), [[1, 0.8], [0.8, 1]]), atol=0.04)
    with pytest.raises(br.SpecificationError, match="not all used equally often"):
        fitted(differential(pair, [pair[0], 0.9]))


def test_perfect_correlation_is_non_differential():
    fit = fitted(differential(correlated(RATE, RATE, rho=1), [0.95, 0.95]))
    assert_allclose(fit.bias_draws.iloc[:, 0], fit.bias_draws.iloc[:, 1], atol=1e-7)


def test_correlation_survives_separate_copies_and_workers():
    first, second = correlated(RATE, beta(80, 10), rho=0.8)
    options = {"ndraws": 40_000, "interval": "bootstrap"}
    expected = fitted(differential([first, second], [0.95, 0.95]), **options)
    apart = [copy.deepcopy(first), pickle.loads(pickle.dumps(second))]
    found = fitted(differential(apart, [0.95, 0.95]), n_jobs=2, **options)
    assert_frame_equal(found.bias_draws, expected.bias_draws)
    assert_frame_equal(found.replicates, expected.replicates)


@pytest.mark.parametrize(
    ("members", "rho", "message"),
    [
        ([RATE], 0.5, "two or more"),
        ([RATE, 0.9], 0.5, "two or more"),
        ([RATE, correlated(RATE, RATE, rho=0.1)[0]], 0.5, "correlated already"),
        ([RATE] * 2, 80, "between -1 and 1"),
        ([RATE] * 2, np.nan, "between -1 and 1"),
        ([RATE] * 2, [[1, 0.5], [0.2, 1]], "symmetric"),
        ([RATE] * 2, np.eye(3), "2 by 2"),
        ([RATE] * 3, -0.8, "positive semi-definite"),
    ],
)
def test_bad_input(members, rho, message):
    with pytest.raises(br.SpecificationError, match=message):
        correlated(*members, rho=rho)
