"""Tipping points against closed forms and reruns, and E-values against published ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import biasreg as br

TABLE = br.TwoByTwo(45, 94, 257, 945)
ODDS_RATIO = 45 * 945 / (94 * 257)
REACH = np.exp(1.959963985 * np.sqrt(1 / 45 + 1 / 94 + 1 / 257 + 1 / 945))


def confounded(effect=2.0, exposed=0.8, **options):
    bias = br.UnmeasuredConfounder({1: exposed, 0: 0.1}, effect, by="exposure")
    return br.adjust_table(TABLE, [bias], **{"interval": "sandwich", "random_state": 0, **options})


def tipping(fit, bounds, parameter="confounder.effect"):
    return br.tipping_point(fit, parameter, "log_odds_ratio", bounds)


def explains(ratio):
    """The effect that solves (0.8 e + 0.2) / (0.1 e + 0.9) = ratio."""
    return (0.9 * ratio - 0.2) / (0.8 - 0.1 * ratio)


@pytest.mark.parametrize("bounds", [(1, 5), (0.01, 100), (1, 1e12)])
def test_closed_form(bounds):
    found = tipping(confounded(1.1), bounds)
    assert found.estimate == pytest.approx(explains(ODDS_RATIO), rel=1e-7)
    assert found.interval == pytest.approx(explains(ODDS_RATIO / REACH), rel=1e-6)
    assert_allclose(found.null_ranges, [explains(ODDS_RATIO * REACH ** np.array([-1, 1]))], 1e-6)
    assert "reaches the null at 2.218, and its interval includes it from 1.298 to 3.9" in repr(
        found
    )


def test_of_two_crossings_the_nearer_is_given():
    found = br.tipping_point(confounded(3.5), "confounder.effect", "odds_ratio", (1, 5))
    assert found.interval == pytest.approx(explains(ODDS_RATIO * REACH), rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"interval": "bootstrap"}, {"interval": "bca"}, {"exposed": br.priors.beta(80, 20)}]
)
def test_a_rerun_at_the_tipping_point_is_null(options):
    options = {"ndraws": 200, "nboot": 200, **options}
    found = tipping(confounded(**options), (1, 3))
    assert confounded(found.estimate, **options).params.item() == pytest.approx(0, abs=1e-7)
    assert confounded(found.interval, **options).conf_int()[0].item() == pytest.approx(0, abs=1e-7)


def test_a_regression():
    def fit(effect):
        biases = [
            br.Misclassification("X", 0.95, 0.9),
            br.UnmeasuredConfounder({1: 0.95, 0: 0.02}, effect, by="X"),
        ]
        return br.adjust("Y ~ X + C", br.datasets.smoking(), biases, counts="n", nboot=0)

    found, ratio = br.tipping_point(fit(2), "confounder.effect", "X", (1, 100)), np.exp(2.681570)
    assert found.estimate == pytest.approx((0.98 * ratio - 0.05) / (0.95 - 0.02 * ratio), rel=1e-5)
    assert found.interval is found.null_ranges is None
    assert "was not computed" in repr(found)


def test_it_says_when_the_null_is_not_reached():
    clear, spanning = tipping(confounded(), (1, 1.2)), tipping(confounded(), (1.5, 2))
    assert (clear.estimate, clear.interval, clear.null_ranges) == (None, None, ())
    assert "does not reach the null, and its interval excludes it" in repr(clear)
    assert (spanning.interval, spanning.null_ranges) == (None, ((1.5, 2),))
    assert "includes it from 1.5 to 2" in repr(spanning)


def test_impossible_values_are_left_out():
    """The data allow only specificities above 0.97, where the even scan has one point."""
    bias = br.Misclassification("exposure", 0.9, {1: 0.99, 0: 0.99}, by="outcome")
    fit = br.adjust_table(br.TwoByTwo(30, 970, 15, 985), [bias], interval="sandwich")
    name, prevalence = "exposure.specificity[outcome=1]", 0.005 / 0.89
    found = tipping(fit, (0, 1), name)
    assert found.estimate == pytest.approx(1 - (0.03 - 0.9 * prevalence) / (1 - prevalence))
    assert_allclose(found.possible, [0.97, 1], atol=1e-5)
    nowhere = tipping(fit, (0.5, 0.9), name)
    assert nowhere.estimate is nowhere.possible is None
    assert "allow no value" in repr(nowhere)


@pytest.mark.parametrize(
    ("term", "bounds", "message"),
    [
        ("log_odds", (1, 5), "Did you mean 'log_odds_ratio'"),
        ("log_odds_ratio", (5, 1), "a lower and a higher"),
        ("log_odds_ratio", 5, "a lower and a higher"),
        ("log_odds_ratio", (0, 5), "a ratio above 0"),
        ("log_odds_ratio", (1, np.inf), "not inf"),
    ],
)
def test_bad_input(term, bounds, message):
    with pytest.raises(br.SpecificationError, match=message):
        br.tipping_point(confounded(), "confounder.effect", term, bounds)


def test_published_evalues():
    """The two breastfeeding examples of VanderWeele and Ding (2017), to more digits."""
    assert_allclose(br.evalue(3.9, 1.8, 8.7), [7.263034, 3.0], atol=1e-6)
    assert br.evalue(0.80, 0.71, 0.91)["estimate"] == pytest.approx(1.809017)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(1, 1e6))
def test_a_confounder_of_that_strength_just_explains_the_ratio(ratio):
    strength = br.evalue(ratio)["estimate"]
    assert strength**2 / (2 * strength - 1) == pytest.approx(ratio)  # the bounding factor
    for measure in ("risk_ratio", "odds_ratio", "hazard_ratio"):
        found, inverse = (br.evalue(r, measure=measure)["estimate"] for r in (ratio, 1 / ratio))
        assert found == pytest.approx(inverse, rel=1e-6)
        assert br.evalue(ratio, measure=measure, rare=True)["estimate"] == strength


def test_evalues_of_a_common_outcome():
    assert_allclose(br.evalue(9, 4, 16, "odds_ratio"), br.evalue(3, 2, 4))
    assert_allclose(br.evalue(4, measure="hazard_ratio"), br.evalue(0.75 / (1 - 0.5**0.5)))


@pytest.mark.parametrize(
    ("ratios", "limit"),
    [
        ((2, 0.9, 5), 1),
        ((0.5, 0, np.inf), 1),
        ((1,), 1),
        ((2, None, 5), np.nan),
        ((2, np.nan, np.nan), np.nan),
        ((0.25, None, 0.5), 2 + np.sqrt(2)),
    ],
)
def test_the_evalue_of_the_limit(ratios, limit):
    assert_allclose(br.evalue(*ratios)["limit"], limit)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-0.4,), "not its logarithm"),
        ((0.5, -0.1, 1.1), "lower must be"),
        ((np.inf,), "estimate must be"),
        ((np.nan,), "estimate must be"),
        (("2",), "not a str"),
        ((2, 3, 1), "must hold the estimate"),
        ((2, 1, 3, "risk_difference"), "measure must be"),
    ],
)
def test_bad_evalue_input(arguments, message):
    with pytest.raises(br.SpecificationError, match=message):
        br.evalue(*arguments)
