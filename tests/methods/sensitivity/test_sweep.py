"""Each point of a sweep against the analysis written out at that point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import biasreg as br
from biasreg.priors import beta, correlated, dirichlet, uniform

TABLE = br.TwoByTwo(126, 92, 71, 224)
NUMBERS = ["estimate", "conf_low", "conf_high"]
GRID = {"X.sensitivity": [0.96, 1], "X.specificity": [0.8, 0.9, 0.95]}


def smoking(sensitivity=0.95, specificity=0.9, **options):
    bias = br.Misclassification("X", sensitivity, specificity)
    options = {"counts": "n", "nboot": 100, "ndraws": 200, "random_state": 0, **options}
    return br.adjust("Y ~ X + C", br.datasets.smoking(), [bias], **options)


def tabled(sensitivity=0.95, specificity=0.9, **options):
    bias = br.Misclassification("exposure", sensitivity, specificity, name="X")
    return br.adjust_table(TABLE, [bias], **{"ndraws": 2000, "random_state": 0, **options})


def assert_reruns(analysis, grid, start=(), **options):
    found = br.sweep(analysis(*start, **options), grid)
    assert list(found) == [*grid, "term", *NUMBERS, "impossible"]
    points = found.groupby(list(grid), sort=False)
    assert len(points) == np.prod([len(values) for values in grid.values()])
    for point, rows in points:
        expected = analysis(*point, **options).to_frame()
        assert list(rows.term) == list(expected.index)
        assert_allclose(rows[NUMBERS], expected[NUMBERS], atol=1e-5)


@pytest.mark.parametrize("analysis", [smoking, tabled])
@pytest.mark.parametrize(
    "interval", ["bootstrap", "bca", "jackknife", "sandwich", "conventional", None]
)
def test_every_interval(analysis, interval):
    assert_reruns(analysis, {**GRID, "X.specificity": [0.88, 0.95]}, interval=interval)


@pytest.mark.parametrize("interval", ["bootstrap", "conventional"])
def test_imputation(interval):
    assert_reruns(smoking, {"X.sensitivity": [0.96, 1]}, interval=interval, impute=True)


def test_a_swept_prior_is_a_number():
    assert_reruns(smoking, GRID, (uniform(0.95, 1), beta(90, 10)), interval="sandwich")


def test_marginal_effects():
    assert_reruns(lambda *rates: smoking(*rates, interval="sandwich").marginal("X"), GRID)


@pytest.mark.filterwarnings("ignore::biasreg.BiasregWarning")
@pytest.mark.parametrize("start", [(0.95, 0.9), (0.7, 0.7)])  # the second fit is at the boundary
def test_maximum_likelihood(start):
    data = br.datasets.simulate_tutorial(600, random_state=0)
    data["age"] = np.random.default_rng(0).normal(size=600) + data.X

    def analysis(*rates):
        bias = br.Misclassification("X", *rates)
        return br.adjust("Y ~ X + age", data, [bias], interval="sandwich")

    assert_reruns(analysis, {"X.sensitivity": [0.8, 1], "X.specificity": [0.85, 1]}, start)


def test_ipwm():
    data = br.datasets.reinfarction().drop(columns=["Y", "A"])

    def analysis(slope=5.0):
        coef = {"Z": {"Intercept": -3.5, "Y": slope}}
        formulas = ["Y ~ B + L", "B ~ L", "Z ~ Y"]
        return br.ipwm(formulas, data, coef=coef, interval="sandwich")

    assert_reruns(analysis, {"Z.coef[Y]": [4.0, 6.0]})


def test_reference_values_and_impossible_points():
    """The SS analyses of the smoking counts, from the text's steps written out."""
    grid = {"X.sensitivity": [0.05, 0.8, 0.9, 0.95]}
    found = br.sweep(smoking(interval="jackknife"), grid).query("term == 'X'")
    assert found.impossible.tolist() == [True, True, True, False]
    assert_allclose(found.estimate, [np.nan, np.inf, 3.260123, 2.681570], atol=1e-6)
    errors = (found.conf_high - found.estimate) / 1.959964
    assert_allclose(errors, [np.nan, np.nan, 0.369873, 0.248301], atol=1e-6)
    strict = br.sweep(smoking(impossible="discard"), grid)
    assert strict[NUMBERS].isna().all(axis=1).equals(strict.impossible)


def test_the_impossible_region_of_a_table():
    values = np.arange(0.3, 1.001, 0.05)  # which ends a rounding error above 1
    found = br.sweep(tabled(interval="sandwich"), dict.fromkeys(GRID, values))
    expected = (found["X.sensitivity"] < 126 / 218) | (found["X.specificity"] < 224 / 295)
    assert found.impossible.tolist() == expected.tolist()
    assert found[NUMBERS].isna().any(axis=1).tolist() == expected.tolist()


def test_other_priors_are_drawn_as_in_the_fit():
    prior = uniform(0.88, 1)
    assert_reruns(lambda se=0.9: tabled(se, prior), {"X.sensitivity": [0.8, 0.95]})
    # With a prior of next to no width, fixing it must change nothing at all.
    fit = tabled(uniform(0.9, 0.9 + 1e-9), prior)
    assert_allclose(br.sweep(fit, {"X.sensitivity": [0.9]})[NUMBERS], fit.to_frame()[NUMBERS], 1e-6)


def test_one_member_of_a_reused_correlated_pair():
    pair = dict(enumerate(correlated(uniform(0.9, 0.9 + 1e-9), beta(95, 5), rho=0.8)))
    bias = br.Misclassification("exposure", pair, pair, by="outcome")
    fit = br.adjust_table(TABLE, [bias], ndraws=2000, random_state=0)
    found = br.sweep(fit, {"exposure.sensitivity[outcome=0]": [0.9]})
    assert_allclose(found[NUMBERS], fit.to_frame()[NUMBERS], rtol=1e-6)


def test_priors_that_conflict_with_the_data_at_some_points():
    """Exposed cases are 126·ppv of 218, and the specificity must exceed one minus that share."""
    biases = [
        br.PredictiveValues("exposure", {1: 1, 0: 1}, 1, by="outcome", name="first"),
        br.Misclassification("exposure", 1, uniform(0.8, 1)),
    ]
    fit = br.adjust_table(TABLE, biases, interval=None, random_state=0)
    values = np.array([0.05, 0.14, 0.5]) * 218 / 126
    with pytest.warns(br.BiasregWarning, match="not marked impossible: up to (29|30|31)%"):
        found = br.sweep(fit, {"first.ppv[outcome=1]": values})
    assert found.impossible.tolist() == [True, False, False]


def test_no_value_at_the_priors_medians_stands_in_for_a_missing_estimate():
    found = br.sweep(smoking(0.95, beta(90, 10)), {"X.sensitivity": [0.7]})
    assert_allclose(found.estimate, [-np.inf, np.inf, np.nan])


def test_exponentiate_and_the_fit_is_left_alone():
    fit = smoking(interval="sandwich").marginal("X")
    before = str(fit.summary())
    br.sweep(fit, GRID)
    found = br.sweep(fit, {"X.sensitivity": 0.95}, exponentiate=True).set_index("term")
    expected = fit.to_frame(exponentiate=True).rename_axis("term")
    assert_frame_equal(found[NUMBERS], expected[NUMBERS])
    assert str(fit.summary()) == before


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "must be a dict"),
        ([0.9], "must be a dict"),
        ({"X.sens": [0.9]}, "Did you mean 'X.sensitivity'"),
        ({"X.sensitivity": [95]}, "write 0.95"),
        ({"X.sensitivity": [np.nan]}, "not nan"),
        ({"X.sensitivity": []}, "one or more numbers"),
        ({"X.sensitivity": [beta(9, 1)]}, "one or more numbers"),
        ({"X.sensitivity": [[0.9, 1], [0.9]]}, "one or more numbers"),
        (dict.fromkeys(GRID, np.linspace(0.9, 1, 10_000)), "limit"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(br.SpecificationError, match=message):
        br.sweep(tabled(), grid)


def test_a_stratums_columns_may_come_in_any_order():
    given = {(1, 1): 0.9, (1, 0): 0.8, (0, 1): 0.7, (0, 0): 0.6}
    fit = br.adjust_table(TABLE, [br.Selection(given, by=["outcome", "exposure"])], nboot=0)
    name = "selection.probability[exposure=1, outcome=0]"
    found = br.sweep(fit, {name: [0.35]})
    assert found[name].item() == 0.35
    assert found.estimate.item() == pytest.approx(fit.params.item() - np.log(2))
    with pytest.raises(br.SpecificationError, match="one parameter twice"):
        br.sweep(fit, {name: [1], "selection.probability[outcome=0,exposure=1]": [1]})
    with pytest.raises(br.SpecificationError, match="There are: "):
        br.sweep(fit, {"selection.probability[exposure=1]": [1]})


def test_what_cannot_be_swept():
    with pytest.raises(br.SpecificationError, match="must be a result of adjust"):
        br.sweep(tabled().naive, GRID)
    with pytest.raises(br.SpecificationError, match="It has none"):
        br.sweep(br.adjust_table(TABLE), GRID)
    bias = br.Misclassification("exposure", matrix={0: dirichlet([95, 5]), 1: dirichlet([5, 95])})
    fit = br.adjust_table(TABLE, [bias], ndraws=50, random_state=0)
    with pytest.raises(br.SpecificationError, match="cannot vary alone"):
        br.sweep(fit, {fit.bias_draws.columns[0]: [0.9]})
