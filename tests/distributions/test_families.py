"""Each prior against NumPy's samplers, a closed form, or the limits that define it."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import expit

import biasreg as br
from biasreg import priors

N = 20_000
TABLE = br.TwoByTwo(126, 92, 71, 224)


def truncated(draws, low, high):
    return draws[(draws > low) & (draws < high)]


SAMPLERS = [
    (priors.beta(9, 2), lambda r: r.beta(9, 2, N)),
    (priors.uniform(0.6, 0.9), lambda r: r.uniform(0.6, 0.9, N)),
    (priors.triangular(0.6, 0.9, 1), lambda r: r.triangular(0.6, 0.9, 1, N)),
    (priors.triangular(0.6, 1, 1), lambda r: r.triangular(0.6, 1, 1, N)),
    # The sum of two uniform variables is trapezoidal.
    (priors.trapezoidal(0.6, 0.7, 0.9, 1), lambda r: r.uniform(0.6, 0.9, N) + r.random(N) / 10),
    (priors.normal(1, 2), lambda r: r.normal(1, 2, N)),
    (priors.normal(0.9, 0.1, 0.8, 1.05), lambda r: truncated(r.normal(0.9, 0.1, N), 0.8, 1.05)),
    (priors.normal(1, 2, low=0), lambda r: truncated(r.normal(1, 2, N), 0, np.inf)),
    (priors.lognormal(0.7, 0.3), lambda r: r.lognormal(0.7, 0.3, N)),
    (priors.logit_normal(1.4, 0.5, 0.5), lambda r: 0.5 + 0.5 * expit(r.normal(1.4, 0.5, N))),
    (priors.logit_logistic(1, 0.8, 0.2, 0.9), lambda r: 0.2 + 0.7 * expit(r.logistic(1, 0.8, N))),
]


@pytest.mark.parametrize(("prior", "sampler"), SAMPLERS, ids=[repr(p) for p, _ in SAMPLERS])
def test_a_family_is_what_its_parameters_say(prior, sampler):
    expected, levels = sampler(np.random.default_rng(0)), np.array([0.01, 0.3, 0.5, 0.9])
    assert stats.ks_2samp(prior.rvs(N, random_state=1), expected).pvalue > 1e-4
    assert stats.kstest(expected, prior.cdf).pvalue > 1e-4
    assert_allclose(prior.cdf(prior.ppf(levels)), levels)
    assert integrate.quad(prior.pdf, *prior.interval(0.8))[0] == pytest.approx(0.8, abs=1e-6)
    assert prior.mean() == pytest.approx(expected.mean(), abs=4 * stats.sem(expected))
    assert prior.std() == pytest.approx(expected.std(), rel=0.03)
    assert prior.support()[0] <= expected.min() < expected.max() <= prior.support()[1]
    assert pickle.loads(pickle.dumps(prior)) == prior


def test_a_lopsided_trapezoid():
    prior, height = priors.trapezoidal(0, 0.1, 0.5, 1), 2 / (1 + 0.4)
    assert_allclose(prior.pdf([0.05, 0.1, 0.5, 0.75]), height * np.array([0.5, 1, 1, 0.5]))


def test_moments_of_a_narrow_prior():
    slope = expit(4) * expit(-4)
    assert priors.logit_normal(4, 0.001).std() == pytest.approx(0.001 * slope, rel=1e-4)
    assert priors.logit_logistic(0, 1).std() == pytest.approx(12**-0.5)  # it is uniform


def test_dirichlet_has_beta_margins():
    draws = priors.dirichlet({"never": 9, "former": 2, "current": 1}).rvs(N, random_state=0)
    assert_allclose(draws.sum(axis=1), 1)
    assert stats.kstest(draws[:, 1], stats.beta(2, 10).cdf).pvalue > 1e-4


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(
        ["beta", "normal", "lognormal", "logit_normal", "logit_logistic", "uniform", "triangular"]
    ),
    st.floats(1e-4, 0.99),
    st.floats(0.01, 0.99),
    st.floats(0.5, 0.999),
)
def test_from_limits_has_those_limits(family, lower, share, level):
    upper = lower + share * (1 - lower)
    found = priors.from_limits(family, lower, upper, level).interval(level)
    assert_allclose(found, [lower, upper], atol=1e-6 * (upper - lower))


def test_from_limits_within_bounds():
    """Table A1 of the SS text gives 0.80 and 0.96 as the limits of this prior."""
    limits = priors.logit_normal(1.39, 0.5, low=0.5).interval()
    assert_allclose(limits, [0.80, 0.96], atol=0.005)
    assert repr(priors.from_limits("logit_normal", *limits, low=0.5)) == (
        "logit_normal(1.39, 0.5, 0.5, 1)"
    )
    prior = priors.from_limits("normal", 0.8, 0.99, low=0, high=1)
    assert_allclose([*prior.interval(), *prior.support()], [0.8, 0.99, 0, 1], atol=1e-9)


def scipy_priors():
    yield stats.beta(90, 10)
    yield stats.uniform(loc=0.8, scale=0.2)
    yield stats.truncnorm(-2, 1, 0.9, 0.05)
    yield stats.rv_histogram(([1, 3], [0.8, 0.9, 1]), density=False)
    yield stats.rv_discrete(values=([0.8, 0.9], [0.3, 0.7]))
    if hasattr(stats, "Uniform"):  # SciPy 1.15 and later
        yield stats.Uniform(a=0.8, b=0.95)


@pytest.mark.parametrize("prior", list(scipy_priors()))
def test_scipy_distributions_are_priors(prior):
    bias = pickle.loads(pickle.dumps(br.Misclassification("exposure", prior, 0.95)))
    fit = pickle.loads(pickle.dumps(br.adjust_table(TABLE, [bias], interval=None, random_state=0)))
    draws, points = fit.bias_draws["exposure.sensitivity"], np.array([0.85, 0.89, 0.93])
    assert_allclose([(draws <= point).mean() for point in points], prior.cdf(points), atol=0.02)
    assert "exposure.sensitivity ~ scipy.stats." in str(fit.summary())


def test_biases_are_equal_only_if_their_priors_are():
    def bias(prior):
        return br.Misclassification("X", prior, 0.9)

    assert bias(stats.beta(90, 10)) == bias(stats.beta(90, 10)) != bias(stats.beta(90, 11))
    assert bias(priors.beta(90, 10)) != bias(priors.beta(90, 10 + 1e-9))
    first, second = (
        stats.rv_discrete(values=([0.8, 0.9, 1], chances))
        for chances in ([0.1, 0.6, 0.3], [0.3, 0.6, 0.1])
    )
    assert bias(first) != bias(second)


def test_global_random_state_is_left_alone():
    before = np.random.get_state()  # noqa: NPY002
    priors.beta(2, 2).rvs(5)
    br.adjust_table(TABLE, [br.Misclassification("exposure", stats.beta(90, 10), 0.95)], ndraws=50)
    after = np.random.get_state()  # noqa: NPY002
    assert_array_equal(before[1], after[1])
    assert before[2] == after[2]


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (priors.beta, (0, 1), "a > 0"),
        (priors.beta, (True, 1), "a must be a number"),
        (priors.beta, ("9", 1), "a must be a number"),
        (priors.uniform, (0.8, 0.2), "low < high"),
        (priors.uniform, (0, np.inf), "high must be a number"),
        (priors.triangular, (0.7, 1, 0.9), "low <= mode <= high"),
        (priors.trapezoidal, (0.7, 0.9, 0.8, 1), "mode_low <= mode_high"),
        (priors.normal, (0, 0), "sd > 0"),
        (priors.normal, (np.nan, 1), "mean must be a number"),
        (priors.lognormal, (0, -1), "sdlog > 0"),
        (priors.lognormal, (1000, 1), "logarithm"),
        (priors.logit_normal, (0, 1, 1, 0.5), "low < high"),
        (priors.dirichlet, ([5, 0, 1],), "positive"),
        (priors.dirichlet, ([5],), "two or more"),
        (priors.from_limits, ("beta", 80, 95), "between 0 and 1"),
        (priors.from_limits, ("beta", 0.8, 0.95, 95), "level"),
        (priors.from_limits, ("beta", 0.95, 0.8), "lower < upper"),
        (priors.from_limits, ("lognormal", 0, 3), "strictly between"),
        (priors.from_limits, ("log_normal", 1, 3), "Did you mean 'lognormal'"),
    ],
)
def test_bad_parameters(family, arguments, message):
    with pytest.raises(br.SpecificationError, match=message):
        family(*arguments)


@pytest.mark.parametrize(
    ("family", "bounds", "message"),
    [
        ("beta", {"low": 0}, "no low or high"),
        ("logit_normal", {"low": "0"}, "numbers as bounds"),
        ("normal", {"low": 0, "high": 1}, "some normal prior can have"),  # flatter than uniform
    ],
)
def test_bad_bounds(family, bounds, message):
    with pytest.raises(br.SpecificationError, match=message):
        priors.from_limits(family, 0.01, 0.99, **bounds)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (priors.normal(0.9, 0.001), "ranges from -inf to inf"),
        (stats.uniform(0.8, 0.95), "ranges from 0.8 to 1.75"),  # SciPy's second is the width
        (priors.lognormal(-0.1, 0.01), "ranges from 0 to inf"),
        (stats.beta, "frozen"),
        (stats.beta(-1, 2), "not valid"),
        (stats.beta([1, 2], [3, 4]), "not valid"),
        (priors.dirichlet([9, 1]), "or a prior"),
        (95, "write 0.95"),
        (1 + 2e-16, "not 1.0000000000000002.$"),
    ],
)
@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("X.sensitivity", lambda v: br.Misclassification("X", v, 0.9)),
        (r"X.specificity\[Y=0\]", lambda v: br.Misclassification("X", 0.9, {1: 1, 0: v}, by="Y")),
        ("X.npv", lambda v: br.PredictiveValues("X", 0.9, v)),
        ("selection.probability", br.Selection),
        ("confounder.prevalence", lambda v: br.UnmeasuredConfounder(v, 2)),
    ],
)
def test_what_can_leave_its_range_is_refused_at_once(name, build, value, message):
    with pytest.raises(br.SpecificationError, match=f"{name}.*{message}"):
        build(value)


@pytest.mark.parametrize("effect", [priors.normal(2, 0.1), stats.poisson(2)])
def test_a_ratio_stays_above_0(effect):
    confounder = br.UnmeasuredConfounder({1: 0.4, 0: 0.2}, effect, by="exposure")
    with pytest.raises(br.SpecificationError, match="confounder.effect must be a ratio above 0"):
        br.adjust_table(TABLE, [confounder])
