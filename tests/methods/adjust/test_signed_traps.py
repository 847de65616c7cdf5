"""Where signed weights, sparse strata or impossible rates could give a wrong number or alarm."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from scipy.special import expit

import biasreg as br
from benchmarks import designs, validation_designs
from tests.methods.adjust.population import (
    corrected,
    counted,
    everyone,
    said,
    with_binary,
    with_levels,
    with_measure,
)

EXPOSURE = br.Misclassification("X", 0.8, 0.9)
SELECTION = br.Selection({(1, 1): 0.9, (1, 0): 0.8, (0, 1): 0.5, (0, 0): 0.1}, by=["Y", "X"])


def drawn(design, seed=0, **settings):
    return design(np.random.default_rng(seed), **settings)


def refitted(formula, copies, family):
    options = {"var_weights": copies["_weight"], "offset": copies["_offset"]}
    return smf.glm(formula, copies, family=family, **options).fit(tol=1e-12).params


@pytest.mark.parametrize("case", ["linear", "validated", "three biases"])
def test_the_expanded_weights_stay_probabilities_and_give_the_coefficients(case):
    confounder = br.UnmeasuredConfounder({1: 0.4, 0: 0.2}, 2.0, by="X")
    data, biases, family = {
        "linear": (drawn(designs.unequal_variance), [EXPOSURE], sm.families.Gaussian()),
        "validated": (
            drawn(designs.hump, by_outcome=True),
            [br.Misclassification("X", measured="Xs")],
            sm.families.Binomial(),
        ),
        "three biases": (
            drawn(designs.hump),
            [EXPOSURE, SELECTION, confounder],
            sm.families.Binomial(),
        ),
    }[case]
    fit = br.adjust("Y ~ X + a", data, biases, family=family, nboot=0)
    copies, signed = fit.expanded(), fit.expanded(signed=True)
    assert copies["_weight"].min() >= 0 > signed["_weight"].min()
    assert refitted("Y ~ X + a", copies, family).tolist() == pytest.approx(fit.params.tolist())
    if len(biases) == 1:
        assert copies.groupby("_row")["_weight"].sum().to_numpy() == pytest.approx(1)
    if case == "validated":
        known = copies[copies["_row"].isin(data.dropna().index)]
        assert known.X.tolist() == data.X.dropna().tolist()
    design = np.column_stack([np.ones(len(signed)), signed.X, signed.a])
    residual = signed.Y - family.link.inverse(design @ fit.params + signed["_offset"])
    assert (signed["_weight"] * residual) @ design == pytest.approx(0, abs=1e-7)


def test_where_no_probabilities_give_the_coefficients_a_warning_says_so():
    data, bias = drawn(designs.rare_exposure_in_sites), br.Misclassification("X", 0.8, 0.95)
    fit = br.adjust("Y ~ X + C(site)", data, [bias], nboot=0)
    with pytest.warns(br.BiasregWarning, match=r"No probabilities.*signed=True"):
        copies = fit.expanded()
    assert copies["_weight"].min() >= 0
    found = refitted("Y ~ X + C(site)", copies, sm.families.Binomial())
    assert found["X"] == pytest.approx(fit.params["X"], abs=0.05)


def test_a_root_at_a_saddle_point_is_reported_as_unstable():
    data = drawn(designs.unequal_variance).assign(site=np.arange(1000) % 12)
    data.loc[data.site == 5, "X"] = (np.arange((data.site == 5).sum()) < 5) * 1.0
    with pytest.warns(br.BiasregWarning, match=r"information about 'X:C\(site\)\[T.5\]' is neg"):
        br.adjust("Y ~ X * C(site)", data, [EXPOSURE], family="gaussian", nboot=0)


def test_chance_in_a_small_stratum_does_not_make_true_rates_impossible():
    data = drawn(designs.rare_exposure_in_sites)
    assert data.groupby(["site", "Y"]).X.mean().min() < 0.05
    fit = br.adjust("Y ~ X + C(site)", data, [br.Misclassification("X", 0.8, 0.95)], nboot=0)
    assert fit.diagnostics.n_truncated == 0

    modelled = br.Misclassification("X", 0.8, 0.95, method="ml")
    with pytest.warns(br.BiasregWarning, match="chance alone|fewer if") as caught:
        br.adjust("Y ~ X + C(site)", data, [modelled], nboot=0)
    assert float(re.search(r"specificity from (\S+) to 1", str(caught[0].message))[1]) < 0.95


@pytest.mark.parametrize("column", ["site", "age"])
def test_a_conflict_within_a_covariate_is_reported_beyond_chance(column):
    """In one group there are no false positives, as if it had a better test."""
    rng, data = np.random.default_rng(1), drawn(designs.hump, n=20_000)
    data = data.assign(site=rng.integers(30, size=len(data)), age=rng.uniform(20, 80, len(data)))
    group = data.site == 7 if column == "site" else data.age < 26
    data.loc[group, "X"] = designs.flip(rng, np.full(group.sum(), 0.02))
    where = "site=7" if column == "site" else "age from 20 to 2"
    with pytest.warns(br.BiasregWarning, match=f"conflict with the data: in .*{where}") as caught:
        br.adjust("Y ~ X + a + age + C(site)", data, [EXPOSURE], nboot=0)
    least = float(re.search(r"specificity from (\S+) to 1", str(caught[0].message))[1])
    assert 0.9 < least < 0.98


def sampled_by_both(seed, n=30_000, none_below=-np.inf):
    """The recorded exposed are sampled thinly, and so are the non-cases."""
    rng = np.random.default_rng(seed)
    data = validation_designs.cohort(rng, n, exposed=-3)
    data["x"] = designs.measure(rng, data.x, 0.85, 0.97) * (data.age > none_below)
    data["p"] = np.array([[0.2, 0.02], [1, 0.3]])[data.y.astype(int), data.x.astype(int)]
    biases = [br.Selection("p"), br.Misclassification("x", 0.85, 0.97)]
    return br.adjust("y ~ x + age", data[rng.random(len(data)) < data.p], biases, nboot=0)


def test_a_group_that_lacks_the_thinly_sampled_is_no_conflict():
    assert not any("conflict" in said(sampled_by_both(seed)) for seed in range(30))
    with pytest.warns(br.BiasregWarning, match="conflict with the data: in .*age from -"):
        sampled_by_both(0, n=400_000, none_below=-1.2)


def test_a_negative_cell_in_the_pooled_table_is_impossible():
    data, bias = drawn(designs.unequal_variance), br.Misclassification("X", 0.8, 0.6)
    options = {"family": "gaussian", "nboot": 0}
    with pytest.raises(br.DataError, match="impossible in the data: the corrected number at 1"):
        br.adjust("Y ~ X + a", data, [bias], impossible="discard", **options)
    with pytest.warns(br.BiasregWarning, match="impossible.*falls back on a model"):
        assert br.adjust("Y ~ X + a", data, [bias], **options).diagnostics.n_truncated == 1


POOR = br.Misclassification("X", 0.7, 0.75)


def rootless():
    """The first small sample whose pooled table is possible, but whose score has no root."""
    for seed in range(200):
        data = drawn(designs.hump, seed, n=100)
        try:
            br.adjust("Y ~ X + a", data, [POOR], impossible="discard", nboot=0)
        except br.DataError as error:
            if "no finite root" in str(error):
                return data
    raise AssertionError("No sample is without a root.")


@pytest.mark.filterwarnings("ignore::biasreg.BiasregWarning")
@pytest.mark.parametrize("interval", ["sandwich", "bootstrap"])
def test_without_a_root_the_result_is_that_of_the_prevalence_model(interval):
    data, options = rootless(), {"interval": interval, "nboot": 100, "random_state": 0}
    with pytest.warns(br.BiasregWarning, match="no finite root.*falls back"):
        fit = br.adjust("Y ~ X + a", data, [POOR], **options)
    modelled = br.Misclassification("X", 0.7, 0.75, method="ml")
    expected = br.adjust("Y ~ X + a", data, [modelled], **options)
    for derived in (
        lambda f: f.to_frame(),
        lambda f: f.steps,
        lambda f: f.marginal("X").to_frame(),
    ):
        pd.testing.assert_frame_equal(derived(fit), derived(expected))
    assert fit.diagnostics.n_truncated == 1
    assert "its prevalence is modelled on" in said(fit)

    grid = br.sweep(fit, {"X.specificity": [0.75, 1.0]}).query("term == 'X'")
    other = br.adjust("Y ~ X + a", data, [br.Misclassification("X", 0.7, 1.0)], **options)
    assert "the corrected score, which" in said(other)
    assert grid.impossible.tolist() == [True, False]
    for found, each in zip(grid.to_dict("records"), (fit, other), strict=True):
        columns = ["estimate", "conf_low", "conf_high"]
        assert [found[c] for c in columns] == pytest.approx(
            each.to_frame().loc["X", columns].tolist()
        )


@pytest.mark.filterwarnings("ignore:'.* is infinite in")
def test_resamples_without_a_root_are_counted_and_keep_their_place():
    fit = br.adjust("Y ~ X + a", drawn(designs.hump, 1, n=200), [EXPOSURE], random_state=0)
    assert fit.diagnostics.n_truncated == fit.diagnostics.n_failed == 0
    assert 0 < fit.diagnostics.n_truncated_resamples < 500


@pytest.mark.parametrize("biases", [[], [br.Misclassification("X", 0.9, 0.95)]], ids=len)
@pytest.mark.parametrize("interval", ["sandwich", "bootstrap", "jackknife", "bca", "conventional"])
@pytest.mark.parametrize("site", [0, 3])
def test_a_site_without_events_gets_an_infinite_coefficient_and_spoils_no_other(
    site, interval, biases
):
    data = drawn(designs.hump, n=2400).assign(site=np.arange(2400) % 12)
    data.loc[data.site == site, "Y"] = 0
    options = {"interval": interval, "nboot": 200, "random_state": 0}
    with pytest.warns(br.BiasregWarning, match=f"are separated: site={site} has no events"):
        fit = br.adjust("Y ~ X + C(site)", data, biases, **options)
    without = br.adjust("Y ~ X + C(site)", data[data.site != site], biases, **options)
    assert fit.params["X"] == pytest.approx(without.params["X"], abs=1e-6)
    assert fit.bse["X"] == pytest.approx(
        without.bse["X"], rel=0.2 if "boot" in interval or interval == "bca" else 1e-3
    )
    term = "Intercept" if site == 0 else f"C(site)[T.{site}]"
    assert fit.to_frame().loc[term].tolist() == [-np.inf, np.inf, -np.inf, np.inf]
    predicted = fit.predict(data)
    assert predicted[data.site == site].max() < 1e-8
    others = data[data.site != site]
    assert predicted[others.index].tolist() == pytest.approx(
        without.predict(others).tolist(), abs=1e-6
    )
    assert "impossible" not in said(fit)


def test_an_infinite_first_term_or_corrected_regressor_is_refused_with_the_true_cause():
    data = drawn(designs.hump, n=2400).assign(site=np.arange(2400) % 12)
    data.loc[data.site == 3, "Y"] = 0
    for formula in ("Y ~ C(site) + X", "Y ~ a + X * C(site)"):
        with pytest.raises(br.EstimationError, match="separated: site=3 has no events"):
            br.adjust(formula, data, [br.Misclassification("X", 0.9, 0.95)], nboot=0)


def test_an_outcome_in_sparse_strata_maximises_the_regressions_own_likelihood():
    data, bias = drawn(designs.rare_outcome_in_sites, 3), br.Misclassification("Y", 0.8, 0.97)
    with pytest.warns(br.BiasregWarning, match=r"corrected the data are separated: site=.*chance"):
        fit = br.adjust("Y ~ X + C(site)", data, [bias], interval="sandwich")
    table = data.value_counts().reset_index()

    def loss(coef):
        positive = 0.03 + 0.77 * expit(coef[table.site] + coef[-1] * table.X)
        return -table["count"] @ np.log(np.where(table.Y == 1, positive, 1 - positive))

    best = minimize(loss, [-3.0] * 20 + [0.5], method="BFGS", options={"gtol": 1e-7})
    assert fit.params["X"] == pytest.approx(best.x[-1], abs=1e-3)
    assert "regression's own terms" in said(fit)
    assert "impossible" not in said(fit)
    assert fit.diagnostics.n_truncated == 0
    assert np.isfinite(fit.marginal("X").to_frame()).all(axis=None)


def sparse_population(interaction=0.0):
    """25 sites. In one small site by chance nobody is measured as exposed and as a case."""
    table = with_levels(everyone(), "site", {0: 1e-10, **dict.fromkeys(range(1, 25), 1 / 24)})
    table = with_binary(table, "X", expit(2 * np.cos(table.site)))
    effect = 0.9 + interaction * np.sign(np.sin(table.site))
    table = with_binary(table, "Y", expit(-2 + effect * table.X + np.sin(table.site)))
    table = with_measure(with_measure(table, "Ys", "Y", 0.8, 0.9), "Xs", "X", 0.75, 0.85)
    return table


@pytest.mark.parametrize("order", ["XY", "YX"])
def test_that_likelihood_is_taken_at_the_true_regressors_in_either_order(order):
    table = sparse_population().query("not (site == 0 and Xs == 1 and Ys == 1)")
    biases = {
        "X": br.Misclassification("X", 0.75, 0.85, measured="Xs"),
        "Y": br.Misclassification("Y", 0.8, 0.9, measured="Ys"),
    }
    data = counted(table, ["Xs", "Ys", "site"]).eval("level = 24 - site")
    with pytest.warns(br.BiasregWarning, match="level=24 has no events"):
        fit = corrected("Y ~ X + C(level)", data, [biases[name] for name in order])
    assert "regression's own terms" in said(fit)
    assert fit.params["X"] == pytest.approx(0.9, abs=1e-6)


def test_an_omitted_interaction_that_biases_that_likelihood_is_warned_of():
    table = sparse_population(1.5).query("not (site == 0 and X == 1 and Ys == 1)")
    bias = br.Misclassification("Y", 0.8, 0.9, measured="Ys")
    data = counted(table, ["X", "Ys", "site"]).eval("level = 24 - site")
    with (
        pytest.warns(br.BiasregWarning, match="level=24 has no events"),
        pytest.warns(br.BiasregWarning, match="also the model for the true Y, does not fit"),
    ):
        corrected("Y ~ X + C(level)", data, [bias])


def test_weights_are_described_by_probabilities_where_signed_ones_would_be_negative():
    fit = br.adjust("Y ~ X + a", drawn(designs.hump), [EXPOSURE, SELECTION], nboot=0)
    assert fit.expanded(signed=True).groupby("_row")["_weight"].sum().min() < 0
    weights = fit.expanded().groupby("_row")["_weight"].sum()
    assert 1 / 0.9 < fit.diagnostics.max_weight < 10
    kish = weights.sum() ** 2 / (weights**2).sum()
    assert fit.diagnostics.effective_n == pytest.approx(kish, rel=0.1)
    assert fit.plot_weights().get_xlim()[0] > 0
    alone = br.adjust("Y ~ X + a", drawn(designs.hump), [EXPOSURE], nboot=0).diagnostics
    assert (alone.max_weight, alone.effective_n) == pytest.approx((1, 3000))


def test_a_penalty_that_only_the_plug_in_could_take_is_warned_of_and_not_refused():
    data = drawn(designs.hump, n=6000).assign(site=np.arange(6000) % 12)
    with pytest.warns(br.BiasregWarning, match="had no effect"):
        br.adjust("Y ~ X + C(site)", data, [EXPOSURE], family="poisson", penalty="firth", nboot=0)


def test_the_weights_of_a_case_control_study_do_no_harm():
    data = drawn(designs.hump)
    assert "extreme" not in said(
        br.adjust("Y ~ X + a", data, [br.Selection({1: 1.0, 0: 0.008}, by="Y")], nboot=0)
    )


@pytest.mark.parametrize(("rare", "harm"), [(1, "one person has"), (150, "of the sample size")])
def test_weights_that_leave_the_estimate_to_a_few_people_are_warned_of(rare, harm):
    data = drawn(designs.hump).assign(chance=np.where(np.arange(3000) < rare, 0.002, 0.9))
    with pytest.warns(br.BiasregWarning, match=f"extreme, from 1.11 to 500: .*{harm}"):
        br.adjust("Y ~ X + a", data, [br.Selection("chance")], nboot=0)


def test_the_summary_asks_for_a_confounders_prevalence_at_fixed_covariates():
    data, bias = drawn(designs.hump), br.UnmeasuredConfounder({1: 0.4, 0: 0.2}, 2.0, by="X")
    assert "at fixed covariates" in said(br.adjust("Y ~ X + a", data, [bias], nboot=0))
    assert "at fixed covariates" not in said(br.adjust("Y ~ X", data, [bias], nboot=0))


def test_a_small_stratum_without_positives_does_not_demand_a_perfect_test():
    data = drawn(designs.rare_outcome_in_sites, n=1600, sites=4)
    data.loc[(data.site == 2) & (data.X == 1), "Y"] = 0
    with pytest.warns(br.BiasregWarning, match="impossible") as caught:
        br.adjust("Y ~ X + C(site)", data, [br.Misclassification("Y", 0.8, 0.97)], nboot=0)
    least = re.search(r"a specificity from (\S+) to 1", str(caught[0].message))[1]
    assert 0.8 < float(least) < 0.97
