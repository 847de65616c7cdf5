"""Each kind of interval against its definition, with IPWM as the estimator."""

from multiprocessing import get_context

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import biasreg as br
from benchmarks import designs
from tests.methods.ipwm import plain
from tests.methods.ipwm.plain import SATURATED, PlainIPWM, error_rates, predictive, study

# Some of these formulas are knowingly too simple for the study.
pytestmark = pytest.mark.filterwarnings(
    "ignore:There are few events", "ignore:The models do not fit"
)
BOTH_PATHS = pytest.mark.parametrize("formulas", [predictive, error_rates])


def reinfarction_cells():
    people = br.datasets.reinfarction()
    return people.groupby(list(people), dropna=False).size().rename("n").reset_index()


def with_design(data):
    rng = np.random.default_rng(0)
    group = rng.integers(12, size=len(data))
    return data.assign(w=rng.choice([0.5, 1, 4], len(data)), group=group, region=group % 2)


def slopes(estimate, weights, directions):
    """The infinitesimal jackknife: derivatives of the estimates as units gain weight."""
    steps = 1e-3 * directions
    return np.array([estimate(weights + s) - estimate(weights - s) for s in steps]) / 2e-3


def test_saturated_sandwich_and_jackknife_match_their_definitions():
    cells = reinfarction_cells()
    n, each = cells.n.to_numpy(float), np.eye(len(cells))

    def estimate(counts):
        return plain.saturated_params(cells, counts)

    infinitesimal = slopes(estimate, n, each)
    left_out = np.array([estimate(n - one) for one in each])
    exact = (left_out - n @ left_out / n.sum()) * np.sqrt(1 - 1 / n.sum())
    for interval, influence in {"sandwich": infinitesimal, "jackknife": exact}.items():
        for force_optim in (False, True):
            fit = br.ipwm(
                SATURATED,
                cells,
                counts="n",
                interval=interval,
                conf_level=0.9,
                force_optim=force_optim,
            )
            assert_allclose(fit.cov_params(), influence.T * n @ influence, rtol=1e-4)
            assert_allclose(fit.CI, stats.norm.interval(0.9, fit.logOR, fit.SE))


@pytest.mark.parametrize("strata", [None, "region"])
@pytest.mark.parametrize("interval", ["sandwich", "jackknife"])
@BOTH_PATHS
def test_weighted_clusters_match_refitting(formulas, interval, strata):
    data = with_design(study().head(500))
    fit = br.ipwm(formulas(), data, weights="w", cluster="group", strata=strata, interval=interval)

    def estimate(weights):
        return br.ipwm(formulas(), data, weights=weights, nboot=0).params.to_numpy()

    weights = data.w.to_numpy()
    members = (data.group.to_numpy() == np.arange(12)[:, None]) * weights
    stratum, size = (np.arange(12) % 2, 6) if strata else (np.zeros(12), 12)
    if interval == "sandwich":
        values, factor = slopes(estimate, weights, members), size / (size - 1)
    else:
        # Within strata, the others take over the weight of the cluster that is left out.
        same = (stratum == stratum[:, None]) @ members
        values = np.array(
            [estimate(w) for w in weights - same + (same - members) * size / (size - 1)]
        )
        factor = (size - 1) / size
    centred = values - pd.DataFrame(values).groupby(stratum).transform("mean").to_numpy()
    assert_allclose(
        fit.bse,
        np.sqrt(factor * (centred**2).sum(axis=0)),
        rtol=1e-4,
    )


def test_replicates_of_a_separated_sample_vary_as_much_as_analyses_from_scratch():
    """Many hyperplanes separate such data, so single replicates need not agree."""
    data = with_design(study())
    data["Y"] = (1.0 * (data.age + data.A > 1)).where(data.Y.notna() & (data.index % 8 == 0))
    fit = br.ipwm(predictive(), data, cluster="group", interval="jackknife")
    assert np.isinf(fit.models["Y"]["age"])
    alone = [br.ipwm(predictive(), data[data.group != k], nboot=0).logOR for k in range(12)]
    assert np.std(fit.replicates["log_odds_ratio"]) == pytest.approx(np.std(alone), rel=0.1)


def test_a_penalised_sandwich_on_few_events_matches_plain_refitting():
    data = with_design(study().head(150))
    fit = br.ipwm(predictive(), data, cluster="group", penalty="firth", interval="sandwich")
    members = 1.0 * (data.group.to_numpy() == np.arange(12)[:, None])
    values = slopes(PlainIPWM(predictive(), data, fitter=plain.firth).params, 1.0, members)
    assert_allclose(fit.bse, np.sqrt(12 * values.var(axis=0, ddof=1)), rtol=1e-4)


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        (predictive(), {}),
        (predictive(), {"weights": "w", "strata": "region"}),
        (predictive(), {"penalty": "firth", "weights": "w"}),
        (predictive("sex"), {"fix_nNAs": True, "sp": 10}),
        (error_rates("sex + site"), {"weights": "w"}),
        (error_rates("sex"), {"coef": {"B": {"Intercept": -2, "A": 4}}}),
    ],
)
def test_three_kinds_of_standard_error_agree(formulas, options):
    data = with_design(study()).round({"age": 0})
    sandwich, jackknife, bootstrap = (
        br.ipwm(formulas, data, interval=interval, nboot=600, random_state=0, **options).bse
        for interval in ("sandwich", "jackknife", "bootstrap")
    )
    assert_allclose(sandwich, jackknife, rtol=0.05)
    assert_allclose(bootstrap, jackknife, rtol=4 / np.sqrt(2 * 600))


@pytest.mark.parametrize("people_per_unit", [1, 5])
@pytest.mark.parametrize("interval", ["bootstrap", "jackknife", "sandwich"])
def test_two_units_per_stratum_do_not_shrink_the_error(interval, people_per_unit):
    """The rows are independent, so arbitrary strata and clusters change nothing but noise."""
    data = study()
    unit = np.arange(len(data)) // people_per_unit
    design = {"strata": unit // 2, "cluster": unit if people_per_unit > 1 else None}
    fit = br.ipwm(predictive("sex"), data, interval=interval, random_state=0, **design)
    expected = br.ipwm(predictive("sex"), data, interval="sandwich")
    assert_allclose(fit.SE, expected.SE, rtol=0.2)


def test_percentile_and_bca_limits_match_scipy():
    data = study()[["Y", "A", "Z", "B", "sex"]].head(400)
    oracle, known = PlainIPWM(predictive("sex"), data), {}
    kind = data.groupby(list(data), dropna=False).ngroup().to_numpy()

    def statistic(rows):
        key = tuple(np.sort(kind[rows]))
        if key not in known:
            known[key] = oracle.params(np.bincount(rows, minlength=len(data)))[0]
        return known[key]

    for interval, method in [("bootstrap", "percentile"), ("bca", "BCa")]:
        fit = br.ipwm(predictive("sex"), data, interval=interval, conf_level=0.9, random_state=0)
        drawn = type("Drawn", (), {"bootstrap_distribution": fit.replicates.iloc[:, 0].to_numpy()})
        expected = stats.bootstrap(
            (np.arange(len(data)),),
            statistic,
            n_resamples=0,
            vectorized=False,
            confidence_level=0.9,
            method=method,
            bootstrap_result=drawn,
        )
        assert_allclose(fit.CI, expected.confidence_interval, atol=1e-6)
        assert pytest.approx(expected.standard_error) == fit.SE


@pytest.mark.parametrize(
    "options",
    [
        *({"interval": kind} for kind in ("bootstrap", "bca", "jackknife", "sandwich")),
        {"weights": "w", "strata": "region"},
        {"cluster": "group", "weights": "w"},
        {"fix_nNAs": True, "strata": "region"},
        {"semiparametric": True, "weights": "w"},
        {"penalty": "firth", "weights": "w"},
        {"force_optim": True},
    ],
    ids=str,
)
def test_counts_and_row_order_change_nothing(options):
    people = with_design(study())[["Y", "A", "Z", "B", "site", "w", "group", "region"]]
    cells = people.groupby(list(people), dropna=False).size().rename("n").reset_index()
    cells = pd.concat([cells, cells.head(1).assign(n=0, site="nowhere")])
    runs = [(people, None), (people.sample(frac=1, random_state=0), None), (cells[::-1], "n")]
    first, *others = (
        br.ipwm(predictive("site"), data, counts=counts, nboot=40, random_state=3, **options)
        for data, counts in runs
    )
    for other in others:
        assert_allclose(other.to_frame(), first.to_frame(), rtol=1e-8)
        assert other.nobs == 1500
        assert other.diagnostics == pytest.approx(first.diagnostics)


@pytest.mark.parametrize("force_optim", [False, True])
def test_reinfarction_bootstrap_matches_a_plain_one(force_optim):
    cells = reinfarction_cells()
    fit = br.ipwm(SATURATED, cells, counts="n", random_state=0, nboot=300, force_optim=force_optim)
    assert fit.diagnostics.n_failed == fit.diagnostics.n_infinite == 0
    drawn = np.random.default_rng(0).multinomial(cells.n.sum(), cells.n / cells.n.sum(), 150)
    expected = [plain.saturated_params(cells, counts)[0] for counts in drawn]
    assert stats.ks_2samp(fit.replicates["log_odds_ratio"], expected).pvalue > 0.001


@pytest.mark.parametrize("formulas", [predictive("age"), error_rates("age")])
def test_replicates_that_can_only_be_the_data_give_the_estimate(formulas):
    data = study().head(300)
    copies = pd.concat([data.assign(copy=k) for k in range(10)])
    fit = br.ipwm(formulas, copies, cluster="copy", nboot=20)
    assert_allclose(
        fit.replicates,
        np.tile(PlainIPWM(formulas, data, em="Z ~ Y + A" in formulas).params(), (20, 1)),
        atol=1e-6,
    )


def test_fix_nnas_is_resampling_within_the_missingness_patterns():
    data = study().assign(Y=lambda d: d.Y_apart)
    data["pattern"] = data.Y.isna() * 2 + data.A.isna()
    fixed, stratified = (
        br.ipwm(predictive("sex"), data, nboot=300, random_state=0, **options).bse
        for options in ({"fix_nNAs": True}, {"strata": "pattern"})
    )
    assert_allclose(fixed, stratified, rtol=4 / np.sqrt(300))


@pytest.mark.parametrize(
    "formulas", [predictive("sex"), error_rates("sex")], ids=["separate", "joint"]
)
def test_semiparametric_matches_a_plain_simulation(formulas):
    data, rng, size = study(), np.random.default_rng(0), 60
    fit = br.ipwm(formulas, data, semiparametric=True, nboot=400, random_state=0)
    assert_allclose(fit.params, br.ipwm(formulas, data, nboot=0).params, atol=1e-7)
    order = "BZAY" if "B ~ sex" in formulas else "AYZB"
    expected = []
    for _ in range(size):
        rows = data.sample(frac=1, replace=True, random_state=rng, ignore_index=True)
        new = rows[["sex"]].assign(Intercept=1.0)
        for name in order:
            eta = new[fit.models[name].index] @ fit.models[name]
            new[name] = (rng.logistic(size=len(new)) < eta) * 1.0
        new[["Y", "A"]] = new[["Y", "A"]].where(rows[["Y", "A"]].notna())
        expected.append(br.ipwm(formulas, new, nboot=0).logOR)
    assert stats.ks_2samp(fit.replicates["log_odds_ratio"], expected).pvalue > 0.001
    assert pytest.approx(np.std(expected), rel=4 / np.sqrt(2 * size)) == fit.SE


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing", "sequential"])
def test_workers_and_back_ends_give_identical_numbers(backend, monkeypatch):
    # Forking can hang once another test has started JAX's threads.
    monkeypatch.setattr(joblib.parallel, "DEFAULT_MP_CONTEXT", get_context("spawn"))

    def run(n_jobs):
        return br.ipwm(predictive(), study(), nboot=2000, random_state=5, n_jobs=n_jobs).replicates

    with joblib.parallel_config(backend=backend):
        parallel = run(2)
    assert_array_equal(parallel, run(1))
    assert not parallel.duplicated().any()


def test_seeds():
    def run(seed):
        return br.ipwm(predictive("sex"), study(), nboot=5, random_state=seed).SE

    assert len({run(0), run(1), run(None), run(None)}) == 4
    assert run(np.random.default_rng(1)) == run(np.random.default_rng(1))


@pytest.mark.parametrize("force_optim", [False, True])
def test_infinite_replicates_stay_in_the_percentiles(force_optim):
    data = study()
    data.loc[data.index[(data.A == 1) & (data.Y == 1)][1:], "Y"] = 0
    options = {"formulas": predictive("sex"), "data": data, "force_optim": force_optim}
    with pytest.warns(br.BiasregWarning, match="infinite"):
        fit = br.ipwm(**options, nboot=200, random_state=0)
    assert fit.CI[0] == -np.inf and np.isfinite(fit.CI[1]) and np.inf == fit.SE
    # The one validated exposed case is missing from a share 1/e of the resamples.
    assert stats.binomtest(fit.diagnostics.n_infinite, 200, np.exp(-1)).pvalue > 0.001
    estimates = fit.replicates["log_odds_ratio"]
    assert estimates[np.isfinite(estimates)].min() > -10
    for interval in ("jackknife", "bca"):
        with pytest.raises(br.EstimationError, match="sparse"):
            br.ipwm(**options, interval=interval, nboot=50, random_state=0)


def test_few_clusters_are_warned_of():
    with pytest.warns(br.BiasregWarning, match="only 3 clusters"):
        br.ipwm(predictive(), study(), cluster="site", interval="sandwich")


@pytest.mark.parametrize("interval", ["bootstrap", "sandwich", "jackknife", "conventional"])
def test_a_very_narrow_prior_gives_the_fixed_analysis(interval):
    def run(value):
        coef = {"A": {"Intercept": -2, "Z": 0, "B": value, "sex": 0.3}}
        options = {"interval": interval, "ndraws": 400, "random_state": 0}
        return br.ipwm(predictive("sex"), study(), coef=coef, **options)

    fixed, drawn = run(4.0), run(br.priors.normal(4, 1e-6))
    assert_allclose(drawn.params, fixed.params, atol=1e-6)
    assert_allclose(drawn.bse, fixed.bse, rtol=4 / np.sqrt(2 * 400))


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_a_large_samples_sandwich_is_the_same_in_pieces(family):
    data = designs.hump(np.random.default_rng(0), 70_000)
    data["n"] = 1 + np.arange(len(data)) % 3
    biases = [br.Misclassification("X", 0.8, 0.9)]
    if family != "gaussian":
        biases.append(br.UnmeasuredConfounder({1: 0.4, 0: 0.2}, 2.0, by="X"))
    options = {"family": family, "counts": "n", "interval": "sandwich"}
    in_pieces = br.adjust("Y ~ X + a", data, biases, **options)
    # Equal weights change nothing, but the people are then no longer a simple sample.
    at_once = br.adjust("Y ~ X + a", data.assign(w=2.0), biases, weights="w", **options)
    np.testing.assert_allclose(in_pieces.cov_params(), at_once.cov_params(), rtol=1e-8)
