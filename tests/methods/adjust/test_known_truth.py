"""Given the right parameters, a biased view of a whole population gives its true coefficients."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import biasreg as br
from tests.methods.adjust.population import (
    cohort,
    corrected,
    counted,
    everyone,
    people,
    share,
    truth,
    with_binary,
    with_levels,
    with_measure,
)

SELECTION = {"Intercept": -1.0, "X": 0.6, "Y": 1.5, "X:Y": 0.7}
COHORT = {"Intercept": -1.5, "X": np.log(3), "W": 0.5}


def confounded():
    table = with_binary(with_binary(everyone(), "W", 0.4), "U", 0.3)
    table = with_binary(table, "X", expit(-0.8 + 0.9 * table.W + 1.1 * table.U))
    risk = expit(-1.5 + np.log(3) * table.X + 0.5 * table.W + np.log(2.5) * table.U)
    return with_binary(table, "Y", risk)


def misclassification(how, variable, table, rates, by, given):
    """One error, in each way that a user might know it. `table` has the truth and the measure."""
    seen = f"{variable}s"
    outside = counted(table, [variable, seen, *given])
    if how in ("plugin", "ml"):
        return br.Misclassification(variable, *rates, by=by, measured=seen, method=how)
    if how == "outside rates":
        return br.Misclassification(variable, by=by, measured=seen, validation=outside)
    if how == "outside model":
        formula = f"{variable} ~ {'*'.join([seen, *given])}"
        return br.PredictiveModel(formula, validation=outside, measured=seen)
    ppv, npv = (share(table[table[seen] == k], variable, given) for k in (1, 0))
    return br.PredictiveValues(variable, ppv, 1 - npv, by=given, measured=seen)


@pytest.mark.parametrize("how", ["plugin", "ml", "outside rates", "outside model", "values"])
@pytest.mark.parametrize(
    ("exposure", "outcome", "selected", "hidden"), list(product([False, True], repeat=4))[1:]
)
def test_every_combination_of_the_four_biases(exposure, outcome, selected, hidden, how):
    """Confounding arises first, then selection, then the outcome's error, then the exposure's."""
    table = source = confounded()
    formula, columns, biases = "Y ~ X + W + U", ["W", "U", "X", "Y"], []
    if hidden:
        columns.remove("U")
        if how == "outside model":
            outside = counted(source, "UXYW")
            biases.append(br.PredictiveModel("U ~ X*Y*W", validation=outside))
        else:
            formula, prevalence = "Y ~ X + W", share(source[source.Y == 0], "U", ["X", "W"])
            biases.append(br.UnmeasuredConfounder(prevalence, 2.5, by=["X", "W"]))
    if selected:
        table = with_binary(table, "S", expit(table.eval("-1 + 0.6*X + 1.5*Y + 0.7*X*Y")))
        if how.startswith("outside"):
            biases.append(br.SelectionModel("S ~ X*Y", validation=counted(table, "SXY")))
        elif how == "ml":
            biases.append(br.SelectionModel("S ~ X*Y", coef=SELECTION))
        else:
            biases.append(br.Selection(share(table, "S", "YX"), by=["Y", "X"]))
        table = table[table.S == 1]
    # Without errors in U the default prevalence model, outcome * (W + U), would not be saturated.
    if not hidden and how in ("plugin", "ml", "outside rates"):
        formula = "Y ~ X + W*U"
    for wanted, variable in ((outcome, "Y"), (exposure, "X")):
        if wanted:
            by = "X" if variable == "Y" else "Ys" if outcome else "Y"
            rates = {0: 0.8, 1: 0.92}, {0: 0.97, 1: 0.9}
            table = with_measure(table, f"{variable}s", variable, *map(table[by].map, rates))
            columns.remove(variable)
            biases.append(misclassification(how, variable, table, rates, by, list(columns)))
            columns.append(f"{variable}s")

    fit = corrected(formula, counted(table, columns), biases[::-1])

    assert fit.params[list(COHORT)].to_dict() == pytest.approx(COHORT, abs=1e-6)
    assert abs(fit.steps.loc["observed", "X"] - np.log(3)) > 0.01


@pytest.mark.parametrize("method", ["plugin", "ml"])
@pytest.mark.parametrize("formula", ["Y ~ X + W", "Y ~ X*W", "Y ~ C(X)*C(W)", "Y ~ I(X*W) + X + W"])
def test_a_covariate_and_the_exposure_in_an_interaction(formula, method):
    table = with_measure(with_measure(cohort(), "Ws", "W", 0.85, 0.9), "Xs", "X", 0.8, 0.95)
    data = counted(table, ["Y", "Xs", "Ws"]).rename(columns={"Xs": "X", "Ws": "W"})
    biases = [
        br.Misclassification("W", 0.85, 0.9, method=method),
        br.Misclassification("X", 0.8, 0.95, method=method),
    ]
    expected = truth(formula, table).params
    for order in (biases, biases[::-1]):
        found = corrected(formula, data, order).params
        assert found.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)


def test_selection_on_the_measured_value_is_undone_first():
    table = with_measure(cohort(), "Xs", "X", 0.8, 0.9)
    table = with_binary(table, "S", expit(-1 + table.Xs * table.Y + table.Y))
    data = counted(table[table.S == 1], ["Y", "Xs", "W"]).rename(columns={"Xs": "X"})
    chance = share(table, "S", ["Xs", "Y"]).to_dict()
    biases = [br.Selection(chance, by=["X", "Y"]), br.Misclassification("X", 0.8, 0.9)]
    assert corrected("Y ~ X + W", data, biases).params.to_dict() == pytest.approx(COHORT, abs=1e-6)


@pytest.mark.parametrize(
    "bias",
    [
        br.Misclassification("X", measured="Xs", by="Y"),
        br.Misclassification("X", {0: 0.8, 1: 0.9}, 0.93, measured="Xs", by="Y", method="ml"),
        br.Misclassification("X", {0: 0.8, 1: 0.9}, 0.93, measured="Xs", by="Y", method="plugin"),
        br.PredictiveModel("X ~ Xs*Y*W", measured="Xs"),
    ],
)
def test_validation_that_depends_on_the_measured_value_and_the_outcome(bias):
    table = cohort()
    table = with_measure(table, "Xs", "X", 0.8 + 0.1 * table.Y, 0.93)
    table = with_binary(table, "V", expit(-2 + 1.5 * table.Xs + table.Y))
    data = counted(table.assign(X=table.X.where(table.V == 1)), ["X", "Xs", "Y", "W"])
    fit = corrected("Y ~ X + W", data, [bias])
    assert fit.params.to_dict() == pytest.approx(COHORT, abs=1e-6)
    copies = fit.expanded()
    known = data.X.iloc[copies["_row"]].to_numpy()
    assert (known == copies.X)[~np.isnan(known)].all()


FAMILIES = sm.families
LINKS = FAMILIES.links


@pytest.mark.parametrize(
    ("given", "family"),
    [
        ("log_binomial", FAMILIES.Binomial(LINKS.Log())),
        ("poisson", FAMILIES.Poisson()),
        ("gaussian", FAMILIES.Gaussian()),
        (None, FAMILIES.Binomial(LINKS.Probit())),
        (None, FAMILIES.Binomial(LINKS.CLogLog())),
        (None, FAMILIES.Binomial(LINKS.Identity())),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_any_family_and_link(given, family):
    table = with_measure(with_measure(cohort(), "Ys", "Y", 0.85, 0.98), "Xs", "X", 0.8, 0.95)
    biases = [
        br.Misclassification("X", 0.8, 0.95, measured="Xs"),
        br.Misclassification("Y", 0.85, 0.98, measured="Ys"),
    ]
    fit = corrected("Y ~ X + W", counted(table, ["Xs", "Ys", "W"]), biases, family=given or family)
    expected = truth("Y ~ X + W", table, family).params
    assert fit.params.to_dict() == pytest.approx(expected.to_dict(), abs=1e-6)


@pytest.mark.parametrize(
    ("family", "effect", "risk"),
    [
        ("log_binomial", 2.0, lambda t: 0.05 * 3**t.X * 2**t.U),
        ("poisson", 2.0, lambda t: 0.05 * 3**t.X * 2**t.U),
        ("gaussian", 0.2, lambda t: 0.05 + np.log(3) / 2 * t.X + 0.2 * t.U),
    ],
)
def test_a_confounder_on_each_scale(family, effect, risk):
    table = with_binary(everyone(), "X", 0.3)
    table = with_binary(table, "U", 0.2 + 0.4 * table.X)
    data = counted(with_binary(table, "Y", risk(table)), "XY")
    bias = br.UnmeasuredConfounder({0: 0.2, 1: 0.6}, effect, by="X")
    expected = np.log(3) / 2 if family == "gaussian" else np.log(3)
    assert corrected("Y ~ X", data, [bias], family=family).params["X"] == pytest.approx(expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_continuous_variables_in_a_large_sample(family):
    data = people(60_000, 1)
    if family == "gaussian":
        data["Y"] = 0.9 * data.X + data.age / 30 + np.random.default_rng(2).normal(size=len(data))
    bias = br.Misclassification("X", 0.88, 0.93, measured="Xs")
    fit = br.adjust(
        "Y ~ X + W + age", data.drop(columns="X"), [bias], family=family, interval="sandwich"
    )
    assert abs(fit.params["X"] - 0.9) < 3 * fit.bse["X"] < 0.1
    assert fit.naive.params["X"] < 0.75


LEVELS = ["never", "former", "current"]
MATRIX = pd.DataFrame([[0.9, 0.08, 0.02], [0.2, 0.7, 0.1], [0.05, 0.15, 0.8]], LEVELS, LEVELS)
IN_CASES = pd.DataFrame([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.0, 0.1, 0.9]], LEVELS, LEVELS)


def smokers():
    table = with_binary(everyone(), "W", 0.4)
    shares = {"never": 0.6 - 0.2 * table.W, "former": 0.25, "current": 0.15 + 0.2 * table.W}
    table = with_levels(table, "X", shares)
    effect = table.X.map({"never": 0, "former": 0.4, "current": 1.1})
    table = with_binary(table, "Y", expit(-1.5 + effect + 0.5 * table.W))
    rows = np.where(table[["Y"]], IN_CASES.loc[table.X], MATRIX.loc[table.X])
    table = with_levels(table, "Xs", dict(zip(LEVELS, rows.T, strict=True)))
    return table.astype(dict.fromkeys(["X", "Xs"], pd.CategoricalDtype(LEVELS)))


@pytest.mark.parametrize("how", ["plugin", "ml", "outside rates", "outside model", "own rows"])
def test_three_levels(how):
    table = smokers()
    data, outside = counted(table, ["Xs", "Y", "W"]), counted(table, ["X", "Xs", "Y", "W"])
    # Labels, not positions, say which entry is which.
    matrices = {1: IN_CASES.iloc[::-1], 0: MATRIX[LEVELS[::-1]]}
    if how in ("plugin", "ml"):
        bias = br.Misclassification("X", matrix=matrices, by="Y", measured="Xs", method=how)
    elif how == "outside rates":
        bias = br.Misclassification("X", validation=outside, by="Y", measured="Xs")
    elif how == "outside model":
        bias = br.PredictiveModel("X ~ Xs*Y + W*Y", validation=outside, measured="Xs")
    else:
        table = with_binary(table, "V", 0.1 + 0.3 * table.Y)
        data = counted(table.assign(X=table.X.where(table.V == 1)), ["X", "Xs", "Y", "W"])
        bias = br.PredictiveModel("X ~ Xs*Y + W*Y", measured="Xs")
    expected = {"Intercept": -1.5, "X[T.former]": 0.4, "X[T.current]": 1.1, "W": 0.5}
    assert corrected("Y ~ X + W", data, [bias]).params.to_dict() == pytest.approx(
        expected, abs=1e-6
    )


def test_given_multinomial_coefficients_are_those_that_a_fit_would_find():
    outside = counted(smokers(), ["X", "Xs", "Y"])
    design = pd.get_dummies(outside.Xs, prefix="Xs").iloc[:, 1:].assign(Intercept=1, Y=outside.Y)
    design.columns = ["Xs[T.former]", "Xs[T.current]", "Intercept", "Y"]
    rows = outside.index.repeat((outside.n / 5e8).round().astype(int))
    found = sm.MNLogit(outside.X.cat.codes[rows], design.loc[rows].astype(float)).fit(disp=0).params
    coef = {"former": found[0].to_dict(), "current": found[1].to_dict()}
    data, formula = counted(smokers(), ["Xs", "Y"]), "X ~ Xs + Y"
    given, fitted = (
        corrected("Y ~ X", data, [br.PredictiveModel(formula, measured="Xs", **source)]).params
        for source in ({"coef": coef}, {"validation": outside.loc[rows].drop(columns="n")})
    )
    assert given.to_dict() == pytest.approx(fitted.to_dict(), abs=1e-6)


@pytest.mark.parametrize("method", ["plugin", "ml"])
def test_a_matrix_of_two_levels_is_sensitivity_and_specificity(method):
    data, matrix = people(800, 3).drop(columns="X"), pd.DataFrame([[0.97, 0.03], [0.05, 0.95]])
    options = {"measured": "Xs", "method": method}
    fits = [
        br.adjust("Y ~ X + age", data, [bias], nboot=30, random_state=0).replicates
        for bias in (
            br.Misclassification("X", matrix=matrix, **options),
            br.Misclassification("X", 0.95, 0.97, **options),
        )
    ]
    pd.testing.assert_frame_equal(*fits, atol=1e-9)


def test_dirichlet_rows_are_drawn_and_centre_on_the_truth():
    table = smokers()
    rows = {
        y: {level: br.priors.dirichlet(row * 4000 + 1e-3) for level, row in matrix.iterrows()}
        for y, matrix in enumerate([MATRIX, IN_CASES])
    }
    bias = br.Misclassification("X", matrix=rows, by="Y", measured="Xs")
    data = counted(table, ["Xs", "Y", "W"])
    fit = corrected("Y ~ X + W", data, [bias], ndraws=2000, random_state=0)
    draws = fit.bias_draws.filter(like="[Y=0,true=former")
    assert draws.sum(axis=1).to_numpy() == pytest.approx(1)
    assert draws.mean().tolist() == pytest.approx([0.2, 0.7, 0.1], abs=1e-3)
    assert draws.iloc[:, 0].std() == pytest.approx(np.sqrt(0.2 * 0.8 / 4001), rel=0.06)
    low, high = fit.conf_int(error="systematic").loc["X[T.current]"]
    assert low < 1.08 < fit.params["X[T.current]"] < 1.12 < high
