"""The sandwich's limits for a sparse, misclassified outcome, which are found by refitting."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import biasreg as br
from benchmarks import designs

pytestmark = pytest.mark.filterwarnings("ignore:There is no finite estimate")
FORMULA, SITES, Z = "Y ~ X + C(site)", 12, norm.ppf(0.975)


def study(seed=1, n=2400):
    return designs.rare_outcome_in_sites(np.random.default_rng(seed), n, SITES)


def fitted(data, specificity=0.97, **options):
    bias = br.Misclassification("Y", 0.8, specificity)
    fit = br.adjust(FORMULA, data, [bias], interval="sandwich", **options)
    assert "limits by refitting" in str(fit.summary())
    return fit


def plain_estimate(cells, counts):
    """Maximise the likelihood over each site's odds, which may be 0, and the log odds ratio."""

    def deviance(values):
        exposure = np.exp(values[-1] * cells.X.to_numpy())
        odds = values[cells.site] / 30 * exposure
        seen = 0.03 + 0.77 * odds / (1 + odds)
        own = np.where(cells.Y == 1, seen, 1 - seen)
        slope = counts * (2 * cells.Y.to_numpy() - 1) / own * 0.77 / (1 + odds) ** 2
        gradient = np.append(np.bincount(cells.site, slope * exposure / 30), slope * odds @ cells.X)
        return -counts @ np.log(own), -gradient

    bounds, close = [(0, None)] * SITES + [(-9, 9)], {"ftol": 0, "gtol": 1e-10}
    return minimize(deviance, np.ones(SITES + 1), jac=True, bounds=bounds, options=close).x[-1]


def test_the_limits_are_those_of_a_plain_likelihood_on_reweighted_cells():
    data = study()
    cells = data.groupby(["site", "X", "Y"]).size().reset_index(name="n")
    counts = cells.n.to_numpy(float)
    influence = np.array(
        [
            (plain_estimate(cells, counts + change) - plain_estimate(cells, counts - change)) / 0.04
            for change in 0.02 * np.eye(len(counts))
        ]
    )
    error = np.sqrt(counts @ influence**2)
    assert Z * np.abs(influence).max() < error  # so no count turns negative
    limits = [plain_estimate(cells, counts * (1 + z * influence / error)) for z in (-Z, Z)]
    row = fitted(data).to_frame().loc["X"]
    assert row.tolist() == pytest.approx([plain_estimate(cells, counts), error, *limits], rel=1e-3)
    assert abs(sum(limits) / 2 - row.estimate) > 0.1 * error  # and they are no normal limits


def test_a_ratio_and_a_difference_test_the_same_null_as_their_limits():
    fit = fitted(study())
    for result, term in (fit, "X"), (fit.marginal("X"), "risk_difference"):
        limits = result.conf_int(alpha=result.pvalues[term]).loc[term]
        assert limits.abs().min() == pytest.approx(0, abs=1e-5)


def test_limits_widen_with_the_level_and_do_not_depend_on_how_it_is_given():
    fit = fitted(study())
    lower, upper = np.transpose([fit.conf_int(a).loc["X"] for a in (0.5, 0.2, 0.05, 0.01, 1e-9)])
    assert (lower[1:] <= lower[:-1]).all() and (upper[1:] >= upper[:-1]).all()
    assert lower[0] < fit.params["X"] < upper[0]
    expected = fitted(study(), conf_level=0.8).conf_int()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).conf_int(0.2), expected)


@pytest.mark.parametrize("design", [{}, {"cluster": "unit"}, {"strata": "site", "cluster": "unit"}])
def test_near_the_estimate_they_are_the_normal_limits(design):
    data = study()
    data["unit"] = 3 * data.site + np.arange(len(data)) % 3
    fit, z = fitted(data, **design), 0.01
    lower, upper = fit.conf_int(2 * norm.sf(z)).loc["X"]
    assert upper - lower == pytest.approx(2 * z * fit.bse["X"], rel=1e-3)


def test_beyond_a_count_of_zero_they_go_on_with_the_standard_error():
    fit = fitted(study(n=4000, seed=2).assign(unit=np.arange(4000) % 12), cluster="unit")
    near, far = (fit.conf_int(2 * norm.sf(z)).loc["X"].to_numpy() for z in (5, 6))
    assert far - near == pytest.approx([-fit.bse["X"], fit.bse["X"]])


def test_a_sweep_gives_the_limits_of_each_fit():
    data, values = study(), [0.965, 0.97]
    table = br.sweep(fitted(data), {"Y.specificity": values})
    expected = [fitted(data, value).conf_int().loc["X"] for value in values]
    rows = table[table.term == "X"]
    np.testing.assert_allclose(rows[["conf_low", "conf_high"]], expected, rtol=1e-6)


def test_an_outcome_that_is_not_sparse_keeps_its_normal_limits():
    bias = br.Misclassification("Y", 0.8, 0.97)
    fit = br.adjust("Y ~ X", study(n=8000), [bias], interval="sandwich")
    assert fit.conf_int()[1].tolist() == pytest.approx((fit.params + Z * fit.bse).tolist())


def test_a_reference_level_near_zero_does_not_make_the_others_significant():
    """Errors that are the same everywhere cannot create evidence that two sites differ."""
    fit = fitted(designs.rare_outcome_in_sites(np.random.default_rng(0)))
    assert fit.bse["Intercept"] > 10
    sites = fit.params.index.str.contains("site")
    assert (fit.pvalues[sites] > fit.naive.pvalues[sites].clip(upper=0.05)).all()
