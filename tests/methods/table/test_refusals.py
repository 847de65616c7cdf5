"""Negative and zero cells, bad input, and what the summary says."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import biasreg as br
from biasreg.priors import beta, normal, uniform

TABLE = br.TwoByTwo(45, 94, 257, 945)
COHORT = br.PersonTime(136, 1709, 22050, 127650)


def confounder(effect):
    return br.UnmeasuredConfounder({1: 0.4, 0: 0.2}, effect, by="exposure")


def words(fit):
    return " ".join(str(fit.summary()).split())


def offered(table, bias):
    """The limits that the error offers."""
    with pytest.raises(br.DataError, match="impossible in the stratum") as error:
        br.adjust_table(table, [bias])
    allowed = str(error.value).split("The data allow")[1]
    return [float(number) for number in re.findall(r"0\.\d+", allowed)]


@pytest.mark.parametrize(
    ("variable", "shares"),
    [("exposure", (45 / 139, 257 / 1202)), ("outcome", (45 / 302, 94 / 1039))],
)
def test_a_negative_cell_gives_the_feasible_range(variable, shares):
    least = offered(TABLE, br.Misclassification(variable, 0.9, 0.7))
    assert_allclose(least, [max(shares), 1 - min(shares)], atol=1e-4)
    assert estimate_exists(TABLE, br.Misclassification(variable, *least))
    assert offered(TABLE, br.Misclassification(variable, least[0] - 1e-4, 1)) == least


def estimate_exists(table, bias):
    return np.isfinite(br.adjust_table(table, [bias], nboot=0).params.item())


def test_the_feasible_false_positive_rate_suits_both_groups():
    (most,) = offered(COHORT, br.Misclassification("outcome", 0.9, false_positive_rate=0.05))
    assert most == pytest.approx(136 / 22050, abs=1e-6)
    assert estimate_exists(COHORT, br.Misclassification("outcome", 0.9, false_positive_rate=most))
    rates = {1: 0, 0: 0.05}
    bias = br.Misclassification("outcome", 0.9, false_positive_rate=rates, by="exposure")
    assert offered(COHORT, bias) == [pytest.approx(1709 / 127650, abs=1e-5)]


def test_rates_exactly_at_the_limit_give_a_zero_cell():
    table, bias = br.TwoByTwo(30, 60, 970, 940), br.Misclassification("outcome", 0.9, 0.97)
    assert br.adjust_table(table, [bias], "risk_difference", nboot=0).table.iloc[1, 0] == 0
    with pytest.raises(br.EstimationError, match="A cell of the corrected table is 0"):
        br.adjust_table(table, [bias])


def test_impossible_draws_are_discarded_and_counted():
    biases, options = [br.Misclassification("exposure", 0.9, uniform(0.75, 1))], {"interval": None}
    with pytest.warns(br.BiasregWarning, match="conflict with the data|infinite"):
        everything = br.adjust_table(
            TABLE, biases, impossible="truncate", random_state=0, **options
        )
    with pytest.warns(br.BiasregWarning, match="conflict with the data: 1[45]%"):
        fit = br.adjust_table(TABLE, biases, random_state=0, **options)
    possible = everything.bias_draws["exposure.specificity"] > 945 / 1202
    assert_array_equal(fit.replicates.index, np.flatnonzero(possible))
    assert_allclose(fit.replicates, everything.replicates[possible])
    assert fit.diagnostics.n_discarded == everything.diagnostics.n_truncated == (~possible).sum()
    assert everything.diagnostics.n_infinite == (~possible).sum()
    assert fit.steps.iloc[-1, 0] == pytest.approx(fit.replicates.median().item())
    assert f"discarded as impossible: {(~possible).sum():,}" in words(fit)
    assert "conflict with the data" in words(fit)


def test_it_is_an_error_if_no_draw_is_left():
    with pytest.raises(br.EstimationError, match="none is left.*specificity from 0.7862"):
        br.adjust_table(TABLE, [br.Misclassification("exposure", 0.9, uniform(0.6, 0.7))])


def test_zero_cells():
    table = br.TwoByTwo(0, 10, 20, 30)
    for zero in (table, br.PersonTime(0, 1, 10, 10)):
        with pytest.raises(br.EstimationError, match="has no exposed cases"):
            br.adjust_table(zero)
    fit = br.adjust_table(table, measure="risk_difference", interval="sandwich")
    assert_allclose([fit.params.item(), fit.bse.item()], [-0.25, np.sqrt(0.25 * 0.75 / 40)])
    assert "has no exposed cases. That 0 is taken as exact" in words(fit)
    filled = br.adjust_table(table, [br.PredictiveValues("exposure", 0.9, 0.9, by="outcome")])
    assert filled.params.item() == pytest.approx(np.log(1 * 29 / (9 * 21)))
    assert filled.naive.params.item() == -np.inf


def test_a_cell_of_one_gives_an_infinite_limit():
    with pytest.warns(br.BiasregWarning, match="infinite"):
        fit = br.adjust_table(br.TwoByTwo(1, 10, 20, 30), nboot=5000, random_state=0)
    assert fit.conf_int().iloc[0, 0] == -np.inf
    assert fit.diagnostics.n_infinite / 5000 == pytest.approx((60 / 61) ** 61, abs=0.025)


@pytest.mark.parametrize(
    ("cells", "margin"),
    [
        ((0, 0, 5, 5), "cases"),
        ((5, 5, 0, 0), "non-cases"),
        ((0, 5, 0, 5), "exposed"),
        ((5, 0, 5, 0), "unexposed"),
    ],
)
def test_an_empty_margin(cells, margin):
    with pytest.raises(br.DataError, match=f"has no {margin},"):
        br.adjust_table(br.TwoByTwo(*cells), measure="risk_difference")


@pytest.mark.parametrize("value", [-1, 1.5, np.nan, np.inf, "1", None, True, 2**60, [1]])
def test_bad_cells(value):
    with pytest.raises(br.DataError, match=r"^unexposed_cases"):
        br.TwoByTwo(1, value, 3, 4)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "1"])
def test_bad_time(value):
    with pytest.raises(br.DataError, match="^exposed_time must be a positive"):
        br.PersonTime(1, 2, value, 4)


@pytest.mark.parametrize(
    ("table", "biases", "options", "message"),
    [
        ([45, 94, 257, 945], [], {}, "br.TwoByTwo"),
        (TABLE, "risk_ratio", {}, "list of bias objects"),
        (TABLE, [], {"measure": "RR"}, "measure must be one of"),
        (TABLE, [], {"measure": "rate_ratio"}, "does not suit a TwoByTwo"),
        (COHORT, [], {"measure": "odds_ratio"}, "does not suit a PersonTime"),
        (TABLE, [], {"impossible": "drop"}, "impossible must be one of"),
        (TABLE, [br.Misclassification("X", 0.9, 0.9)], {}, "only the variables"),
        (TABLE, [br.Misclassification("exposure", 0.9, 0.9, by="sex")], {}, "'sex'"),
        (TABLE, [br.Selection({1: 0.9}, by="outcome")], {}, "no value for the stratum"),
        (TABLE, [br.Selection("chance")], {}, "needs records"),
        (TABLE, [br.PredictiveModel("exposure ~ outcome")], {}, "needs records"),
        (TABLE, [br.Misclassification("outcome", 0.9, false_positive_rate=0)], {}, "specificity"),
        (COHORT, [br.Misclassification("outcome", 0.9, 0.99)], {}, "false_positive_rate"),
        (COHORT, [br.PredictiveValues("outcome", 0.9, 1, by="exposure")], {}, "person-time"),
        (TABLE, [confounder(2), br.Misclassification("exposure", 0.9, 0.9)], {}, "must come after"),
        (TABLE, [confounder(-0.3)], {}, "not its logarithm"),
        (TABLE, [confounder(2)], {"measure": "risk_difference"}, "not a ratio"),
        (TABLE, [confounder(normal(2, 0.1))], {"measure": "risk_difference"}, "not a ratio"),
        (TABLE, [confounder(uniform(1, 2))], {"interval": "bca"}, "cannot be used with priors"),
    ],
)
def test_bad_input(table, biases, options, message):
    with pytest.raises((br.SpecificationError, br.DataError), match=message):
        br.adjust_table(table, biases, **options)


@pytest.mark.parametrize(
    ("measure", "effect", "risk"),
    [("risk_difference", 0.5, 94 / 1039 - 0.2 * 0.5), ("risk_ratio", 9, 9 * 0.6 / (0.4 * 9 + 0.6))],
)
def test_a_confounder_that_implies_no_valid_risks(measure, effect, risk):
    table = TABLE if risk < 0 else br.TwoByTwo(60, 10, 40, 90)
    with pytest.warns(br.BiasregWarning, match=f"imply a risk of {risk:.3g} "):
        br.adjust_table(table, [confounder(effect)], measure, nboot=0)


def test_summary():
    biases = [br.Misclassification("exposure", beta(50, 10), 0.97), confounder(2)]
    fit = br.adjust_table(TABLE, biases, random_state=0)
    row = fit.summary().tables[0].loc["odds_ratio"]
    assert row.tolist()[:2] == ["1.760", "(1.202, 2.577)"]  # Woolf's interval
    for column, error in {"95% systematic": "systematic", "95% total": "total"}.items():
        assert row[column] == "({:.3f}, {:.3f})".format(*np.exp(fit.conf_int(error=error).iloc[0]))
    for sentence in (
        "exposure.sensitivity ~ beta(50, 10)",
        "prevalence among non-cases",
        "treated as exact",
        "observed exposure confounder exposed cases 45.0",
    ):
        assert sentence in words(fit)
    assert "exposed time 0.022" in words(
        br.adjust_table(br.PersonTime(136, 1709, 0.022, 0.128), nboot=0)
    )
