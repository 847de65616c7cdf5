"""Published examples, and values from a direct computation of the source texts' steps."""

import numpy as np
import pandas as pd
import pytest

import biasreg as br

SMOKING = br.datasets.smoking()


@pytest.fixture
def example():
    """The multiple-bias worked example: the table, and the observed counts."""
    table = br.datasets.multiple_bias_example().set_index(["C", "D"])
    measured = {
        1: table.true_positive + table.false_positive,
        0: table.true_negative + table.false_negative,
    }
    return table, pd.concat(measured, names=["E"]).rename("n").reset_index()


@pytest.mark.parametrize("stated_as", ["predictive values", "plugin", "ml"])
def test_the_worked_example_gives_back_the_source_population(example, stated_as):
    t, data = example
    exposed, unexposed = t.true_positive + t.false_negative, t.true_negative + t.false_positive
    if stated_as == "predictive values":
        ppv = t.true_positive / (t.true_positive + t.false_positive)
        npv = t.true_negative / (t.true_negative + t.false_negative)
        error = br.PredictiveValues("E", ppv, npv, by=["C", "D"])
    else:
        rates = t.true_positive / exposed, t.true_negative / unexposed
        error = br.Misclassification("E", *rates, by=["C", "D"], method=stated_as)
    source = pd.concat({1: t.source_exposed, 0: t.source_unexposed}, names=["E"])
    chance = pd.concat({1: exposed, 0: unexposed}, names=["E"]) / source
    biases = [error, br.Selection(chance, by=["C", "D", "E"])]

    fit = br.adjust("D ~ E + C", data, biases, counts="n", nboot=0)

    assert fit.steps["E"].tolist() == pytest.approx([0.45435756, 1.20570861, 1.02292851], abs=1e-7)
    counts = fit.expanded().groupby(["E", "C", "D"])["_weight"].sum()
    assert counts.tolist() == pytest.approx(source.sort_index().tolist(), rel=1e-8)


def test_wilms_tumour_with_the_central_reading_for_a_subset():
    data, formula = br.datasets.wilms(), "relapse ~ central + C(stage)"
    full = br.adjust(formula, data, interval="conventional")
    assert full.params["central"] == pytest.approx(1.756982, abs=1e-6)  # statsmodels
    assert full.bse["central"] == pytest.approx(0.1114, abs=5e-5)

    data["central"] = data.central.where((data.subcohort == 1) | (data.relapse == 1))
    model = br.PredictiveModel("central ~ local*relapse + C(stage)", measured="local")
    fit = br.adjust(formula, data, [model], interval="jackknife")

    assert data.central.count() == 1154
    assert fit.naive.params["central"] == pytest.approx(1.440731, abs=1e-6)
    assert fit.params["central"] == pytest.approx(1.650158, abs=1e-6)
    assert fit.bse["central"] == pytest.approx(0.152721, abs=1e-6)


def smoking(sensitivity, **options):
    bias = br.Misclassification("X", sensitivity, 0.90)
    return br.adjust("Y ~ X + C", SMOKING, [bias], counts="n", interval="jackknife", **options)


def test_sensitivity_and_specificity_imputation():
    fit = smoking(0.95)
    assert (fit.params["X"], fit.bse["X"]) == pytest.approx((2.681570, 0.248301), abs=1e-6)
    assert (fit.naive.params["X"], fit.naive.bse["X"]) == pytest.approx(
        (2.116044, 0.160773), abs=1e-6
    )


def test_an_impossible_stratum_is_named_with_the_rates_that_the_data_allow():
    # 210 of the 227 cases with C = 1 say that they smoke, and 147 of 361 controls with C = 0.
    message = r"stratum Y=1, C=1 .* sensitivity from 0.9252 to 1 and a specificity from 0.5928"
    with pytest.warns(br.BiasregWarning, match=message):
        fit = smoking(0.90)
    assert (fit.params["X"], fit.bse["X"]) == pytest.approx((3.260123, 0.369873), abs=1e-6)
    assert fit.diagnostics["n_truncated"] == 1
    with pytest.raises(br.DataError, match=message):
        smoking(0.90, impossible="discard")


def test_truncating_every_case_leaves_no_finite_estimate():
    with pytest.raises(br.EstimationError, match="no finite estimate of .*'X'.*impossible"):
        smoking(0.80)


def test_direct_imputation_with_fixed_coefficients():
    coef = {"Intercept": -1.90, "X": 3.58, "Y": 1.94, "C": 0.10, "Y:C": 0.46}  # Table A2, set 2
    model = br.PredictiveModel("T ~ X + Y*C", coef=coef, measured="X")
    fit = br.adjust("Y ~ T + C", SMOKING, [model], counts="n", nboot=200, random_state=0)
    assert fit.params["T"] == pytest.approx(2.680877, abs=1e-6)
    assert "far too narrow" in " ".join(str(fit.summary()).split())


def test_the_tutorial_gives_back_an_odds_ratio_of_two():
    data, outside = (br.datasets.simulate_tutorial(random_state=seed) for seed in (0, 1))
    model = br.PredictiveModel("X ~ Xstar + Y + C", validation=outside, measured="Xstar")
    fit = br.adjust("Y ~ X + C", data.drop(columns="X"), [model], interval="sandwich")
    assert abs(fit.params["X"] - np.log(2)) < 3 * fit.bse["X"] < 0.05
    assert np.exp(fit.naive.params["X"]) < 1.7
