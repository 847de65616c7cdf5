"""Models that a user writes are checked against the validated rows."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import biasreg as br
from benchmarks import designs
from tests.methods.adjust.population import cohort, counted, said, with_binary, with_measure

TRUTH = np.log(2)


@pytest.fixture(scope="module")
def recall():
    return designs.recall_bias(np.random.default_rng(0), 60_000).round(1)


def both_values(caught):
    found = re.search(r"would be about (\S+) \(not (\S+)\)", str(caught[0].message))
    return float(found[1]), float(found[2])


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        (
            br.PredictiveModel("X ~ Xs + Y + a", measured="Xs"),
            "Try adding Xs:Y to its formula",
            br.PredictiveModel("X ~ Xs * Y + a", measured="Xs"),
        ),
        (
            br.Misclassification("X", measured="Xs"),
            "Try by='Y'",
            br.Misclassification("X", measured="Xs", by="Y"),
        ),
        (
            br.Misclassification("X", measured="Xs", method="ml"),
            "Try by='Y'",
            br.Misclassification("X", measured="Xs", by="Y", method="ml"),
        ),
        (
            br.Misclassification("X", 0.75, 0.9, measured="Xs"),
            "Try by='Y'",
            br.Misclassification("X", {1: 0.95, 0: 0.7}, 0.9, measured="Xs", by="Y"),
        ),
    ],
    ids=["predictive model", "corrected score", "likelihood", "given rates"],
)
def test_recall_bias_is_noticed_and_the_advice_mends_it(recall, wrong, advice, right):
    with pytest.warns(
        br.BiasregWarning, match=f"does not fit the validated rows.*{advice}"
    ) as caught:
        fit = br.adjust("Y ~ X + a", recall, [wrong], nboot=0)
    other, own = both_values(caught)
    assert own == pytest.approx(fit.params["X"], abs=0.01)
    assert abs(other - TRUTH) < abs(own - TRUTH) / 2
    mended = br.adjust("Y ~ X + a", recall, [right], interval="sandwich")
    assert abs(mended.params["X"] - TRUTH) < 3 * mended.bse["X"]
    assert "found no bias beyond chance" in said(mended)


def test_a_prevalence_model_that_lacks_a_curve_is_told_of_it():
    data = designs.hump(np.random.default_rng(0), 40_000, by_outcome=True).round(1)
    bias = br.Misclassification("X", measured="Xs", method="ml")
    with pytest.warns(br.BiasregWarning, match=r"model= with I\(a\*\*2\).*corrected_score"):
        br.adjust("Y ~ X + a", data, [bias], nboot=0)


def test_truncation_does_not_switch_the_check_off():
    data = designs.hump(np.random.default_rng(0), 40_000).round(1)
    bias = br.Misclassification("X", 0.8, 0.9, method="plugin", model="Y + I(a > -1.5) + I(a**3)")
    with pytest.warns(br.BiasregWarning) as caught:
        fit = br.adjust("Y ~ X + a", data, [bias], nboot=0)
    assert fit.diagnostics.n_truncated == 1
    assert any("does not fit the data" in str(warning.message) for warning in caught)


def test_a_prior_that_covers_the_true_rate_raises_no_alarm():
    table = with_binary(with_measure(cohort(), "Xs", "X", 0.8, 0.9), "V", 0.1)
    data = counted(table.assign(X=table.X.where(table.V == 1), a=table.W), ["X", "Xs", "Y", "a"])
    options = {"counts": "n", "interval": None, "ndraws": 200, "random_state": 0}
    with pytest.warns(br.BiasregWarning, match="does not fit"):
        br.adjust(
            "Y ~ X + a", data, [br.Misclassification("X", 0.85, 0.9, measured="Xs")], **options
        )
    vague = br.Misclassification("X", br.priors.uniform(0.7, 1.0), 0.9, measured="Xs")
    assert "found no bias" in said(br.adjust("Y ~ X + a", data, [vague], **options))


@pytest.mark.parametrize(
    ("formulas", "advice", "mended"),
    [
        (["Y ~ X + a", "X ~ a", "Xs ~ X"], "Y:X to the formula for 'Xs'", "Xs ~ X * Y"),
        (["Y ~ Xs + X + a", "X ~ Xs + a", "Xs ~ a"], "X:Xs to the formula for 'Y'", None),
    ],
)
def test_ipwm_is_checked_too(recall, formulas, advice, mended):
    roles = {"outcome_true": "Y", "exposure_true": "X", "exposure_mis": "Xs", "nboot": 0}
    with pytest.warns(br.BiasregWarning, match=f"models do not fit.*{advice}"):
        wrong = br.ipwm(formulas, recall, **roles)
    if mended:
        right = br.ipwm([*formulas[:2], mended], recall, **roles)
        assert wrong.logOR - right.logOR > 0.3


@pytest.mark.filterwarnings("ignore:There is no finite estimate")
def test_a_validated_outcome_in_sparse_sites_is_checked_under_its_own_terms():
    rng = np.random.default_rng(0)
    site, x = rng.integers(12, size=2000), designs.flip(rng, np.full(2000, 0.35))
    y = designs.flip(rng, expit(-3.6 + 0.7 * x))
    data = pd.DataFrame({"X": x, "Ys": designs.measure(rng, y, sp=0.97), "site": site})
    data["Y"] = np.where(rng.random(2000) < 0.25, y, np.nan)
    fit = br.adjust("Y ~ X + C(site)", data, [br.Misclassification("Y", measured="Ys")], nboot=0)
    text = " ".join(str(fit.summary()).split())
    assert "the regression's own terms" in text
    assert "against augmented inverse-probability weighting" in text
