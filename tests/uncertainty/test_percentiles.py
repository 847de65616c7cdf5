import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from biasreg.uncertainty.percentiles import quantile_error, quantiles, replicate_covariance


def test_quantiles_match_numpy_and_leave_out_failures():
    values = np.random.default_rng(0).normal(size=(101, 3))
    values[::7, 1] = np.nan
    levels = [0, 0.025, 0.5, 0.975, 1]
    assert_allclose(quantiles(values, levels), np.nanquantile(values, levels, axis=0))


def test_infinite_replicates_keep_their_place():
    values = np.array([[np.inf, 1], [1, 2], [2, 3], [3, 4], [-np.inf, 5]])
    found = quantiles(values, [0.1, 0.25, 0.5, 0.75, 0.9])[:, 0]
    assert_array_equal(found, [-np.inf, 1, 2, 3, np.inf])
    assert_array_equal(np.diag(replicate_covariance(values)), [np.inf, 2.5])


def test_monte_carlo_error_is_the_spread_over_seeds():
    runs, levels = np.random.default_rng(0).normal(size=(2000, 800)), np.array([0.025, 0.5])
    spread = np.quantile(runs, levels, axis=0).std(axis=1)
    assert_allclose(quantile_error(runs, levels).mean(axis=1), spread, rtol=0.1)
