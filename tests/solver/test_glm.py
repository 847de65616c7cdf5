"""The batched GLM solver against statsmodels and SciPy."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.special import expit

import biasreg as br
from biasreg.solver.equations import Inputs
from biasreg.solver.firth import Firth
from biasreg.solver.glm import GLM, Logistic
from tests.methods.ipwm.plain import firth, logistic

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
seeded = partial(settings, derandomize=True, database=None, deadline=None)
families, links = sm.families, sm.families.links
SEEDS = st.integers(0, 2**32)
CASES = [  # a family, a link and a typical mean
    *(
        (families.Binomial, k, 0.3)
        for k in (links.Logit, links.Probit, links.CLogLog, links.LogLog)
    ),
    *((families.Binomial, k, 0.3) for k in (links.Cauchy, links.Log, links.Identity)),
    *((families.Poisson, k, 6.0) for k in (links.Log, links.Identity, links.Sqrt)),
    *((families.Gaussian, k, 5.0) for k in (links.Identity, links.Log, links.InversePower)),
    *((families.Gamma, k, 2.0) for k in (links.InversePower, links.Log, links.Identity)),
    *((families.InverseGaussian, k, 2.0) for k in (links.InverseSquared, links.Log)),
    (partial(families.NegativeBinomial, alpha=0.5), links.Log, 3.0),
    (partial(families.Tweedie, var_power=1.5), links.Log, 3.0),
]


def covariates(rng, n, discrete=False):
    columns = rng.integers(3, size=(n, 3)) - 1.0 if discrete else rng.uniform(-1, 1, (n, 3))
    return np.column_stack([np.ones(n), columns])


def binary_problem(seed, n=400):
    rng = np.random.default_rng(seed)
    design = covariates(rng, n)
    return rng, design, rng.binomial(1, expit(design @ [-0.5, 1, -1, 0.5])) * 1.0


def respond(rng, family, mean):
    if isinstance(family, families.Binomial):
        return rng.binomial(1, mean) * 1.0
    if isinstance(family, families.Poisson | families.NegativeBinomial | families.Tweedie):
        return rng.poisson(mean) * 1.0
    return rng.gamma(8, mean / 8)


def statsmodels_fit(design, response, family, weights, offset=None):
    kept = weights > 0
    offset = None if offset is None else offset[kept]
    model = sm.GLM(response[kept], design[kept], family, offset, var_weights=weights[kept])
    return model.fit(tol=1e-11, tol_criterion="params", maxiter=300).params


@pytest.mark.parametrize(("kind", "link", "mean"), [*CASES, (None, links.Logit, 0.3)])
@seeded(max_examples=5)
@given(
    seed=SEEDS,
    discrete=st.booleans(),
    has_offset=st.booleans(),
    unit=st.sampled_from([1e-6, 1, 1e6]),
)
def test_cold_and_warm_fits_match_statsmodels(kind, link, mean, seed, discrete, has_offset, unit):
    rng, n, family = np.random.default_rng(seed), 500, (kind or families.Binomial)(link())
    design, centre = covariates(rng, n, discrete), family.link(np.array([mean]))[0]
    reach = 0.1 * mean * abs(family.link.deriv(np.array([mean]))[0])
    offset = reach * rng.integers(2, size=n) * has_offset
    eta = design @ [centre, *rng.uniform(-reach, reach, 3)] + offset
    response, weights = respond(rng, family, family.link.inverse(eta)), rng.uniform(0.5, 2, n)
    shift, apart = (offset[None], (offset,)) if has_offset else (None, ())
    build = partial(GLM, family=family) if kind else Logistic
    model = build(design, response, unit * weights, apart)
    point = model.fit(Inputs(unit * weights[None], shift))
    resamples = weights * rng.poisson(1, (20, n))
    batch = model.fit(Inputs(unit * resamples, shift), start=point)
    assert all((fit.converged & np.isfinite(fit.limit).all(axis=1)).all() for fit in (point, batch))
    for found, used in [(point.limit[0], weights), (batch.limit[-1], resamples[-1])]:
        assert_allclose(found, statsmodels_fit(design, response, family, used, offset), atol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("kind", "link"),
    [
        (families.Gaussian, links.Identity),
        (families.Gaussian, links.Log),
        (families.Gamma, links.InversePower),
        (families.Gamma, links.Log),
        (families.Poisson, links.Log),
    ],
)
def test_the_responses_units_do_not_matter(kind, link, unit):
    rng, design, _ = binary_problem(0)
    family, ones = kind(link()), np.ones(400)
    response = rng.gamma(8, (2 + design[:, 1] / 2) / 8)
    expected = family.link.inverse(design @ statsmodels_fit(design, response, family, ones))
    fit = GLM(design, unit * response, ones, family=family).fit(Inputs(ones[None]))
    assert_allclose(family.link.inverse(design @ fit.limit[0]) / unit, expected, rtol=1e-7)


@pytest.mark.parametrize("events", [0.3, 0.004])
@pytest.mark.parametrize("further", [0, 6])  # with more columns the steps are quasi-Newton
def test_every_replicate_of_a_large_batch_is_exact(events, further):
    rng = np.random.default_rng(0)
    design = covariates(rng, 3000)
    design[:, 3] = rng.lognormal(0, 1.5, 3000)
    response, ones = rng.binomial(1, events, 3000) * 1.0, np.ones(3000)
    design = np.column_stack([design, rng.normal(size=(3000, further))])
    model, resamples = Logistic(design, response, ones), rng.poisson(1, (200, 3000)) * 1.0
    batch = model.fit(Inputs(resamples), start=model.fit(Inputs(ones[None])))
    for coef, weights in zip(batch.limit, resamples, strict=True):
        risk = expit(design @ coef)
        information = design.T * (weights * risk * (1 - risk)) @ design
        step = np.linalg.solve(information, design.T @ (weights * (response - risk)))
        assert np.abs(step).max() < 1e-7


def test_income_in_dollars_and_a_quadratic_in_calendar_year():
    rng, design, response = binary_problem(1)
    year, ones = 2010 + 8 * design[:, 2], np.ones(400)
    design[:, 3] = design[:, 2] ** 2
    raw = np.column_stack([ones, 6e4 + 5e4 * design[:, 1], year, year**2])
    model, resamples = Logistic(raw, response, ones), rng.poisson(1, (5, 400)) * 1.0
    batch = model.fit(Inputs(resamples), start=model.fit(Inputs(ones[None])))
    for coef, weights in zip(batch.limit, resamples, strict=True):
        assert_allclose(raw @ coef, design @ logistic(design, response, weights), atol=1e-7)


@pytest.mark.parametrize(
    "family",
    [
        None,
        families.Poisson(),
        families.Binomial(links.Probit()),
        families.Binomial(links.CLogLog()),
        families.Binomial(links.Log()),
    ],
    ids=["logit", "poisson", "probit", "cloglog", "log"],
)
@pytest.mark.parametrize("warm", [False, True])
def test_separation_and_an_emptied_column_touch_one_coefficient(family, warm):
    rng, design, _ = binary_problem(2)
    response, ones = rng.binomial(1, 0.3, 400) * 1.0, np.ones(400)
    design[:, 3] = rare = np.arange(400) < 12
    model = (partial(GLM, family=family) if family else Logistic)(design, response, ones)
    weights = np.array([ones, 1 - rare * response, 1.0 - rare])
    fit = model.fit(Inputs(weights), start=model.fit(Inputs(ones[None])) if warm else None)
    rest = statsmodels_fit(design[:, :3], response, family or families.Binomial(), weights[2])
    assert_array_equal(np.isfinite(fit.limit).all(axis=1), [True, False, False])
    assert fit.converged.all() and np.isfinite(fit.coef).all()
    assert_allclose(fit.limit[1:], [[*rest, -np.inf], [*rest, np.nan]], atol=1e-7)


def test_complete_separation_gives_infinite_slopes():
    design = np.column_stack([np.ones(40), np.linspace(-1, 3, 40)])
    response = (design[:, 1] > 1) * 1.0
    fit = Logistic(design, response, np.ones(40)).fit(Inputs(np.ones((1, 40))))
    assert_array_equal(fit.limit[0], [-np.inf, np.inf])
    assert_allclose(expit(design @ fit.coef[0]), response, atol=1e-8)


@seeded(max_examples=10)
@given(seed=SEEDS)
def test_resamples_of_a_separated_sample_do_not_inherit_its_hyperplane(seed):
    rng, design, _ = binary_problem(seed)
    response, ones = (design @ [0, 1, -1, 0.5] > 0) * 1.0, np.ones(400)
    model, weights = Logistic(design, response, ones), rng.poisson(0.2, (4, 400)) * 1.0
    batch = model.fit(Inputs(weights), start=model.fit(Inputs(ones[None])))
    for coef, alone in zip(batch.coef, weights, strict=True):
        assert_allclose(
            expit(design @ coef), expit(design @ model.fit(Inputs(alone[None])).coef[0]), 0, 1e-3
        )


def test_a_separated_level_that_a_resample_lacks_keeps_its_probability():
    _, design, response = binary_problem(2)
    design[:, 3] = rare = np.arange(400) < 2
    model = Logistic(design, response * ~rare, np.ones(400))
    batch = model.fit(
        Inputs(np.array([1.0 - rare] * 3)), start=model.fit(Inputs(np.ones((1, 400))))
    )
    assert expit(batch.coef @ design[rare].T).max() < 1e-8


def test_a_replicate_without_weights_fails_alone_when_the_sample_is_separated():
    _, design, _ = binary_problem(2)
    model = Logistic(design, 1.0 * (design[:, 1] > 0), np.ones(400))
    weights = np.array([[1], [np.nan], [np.inf]]) * np.ones(400)
    assert_array_equal(
        model.fit(Inputs(weights), start=model.fit(Inputs(weights[:1]))).converged, [1, 0, 0]
    )


def test_separation_by_a_hair_is_no_failure():
    """In this sample a dozen coefficients separate a handful of events by almost nothing."""
    rng = np.random.default_rng([2_615_586_727, 76])
    data = br.datasets.simulate_ipwm("9c", random_state=rng, as_tabulated=True).dropna()
    design = np.column_stack([np.ones(len(data)), data.drop(columns="Y")])
    weights = np.ones(len(data))
    fit = Logistic(design, data.Y.to_numpy(), weights).fit(Inputs(weights[None]))
    assert fit.converged.all() and fit.diverged.all()
    assert expit(design @ fit.coef[0]) == pytest.approx(data.Y, abs=1e-6)


def test_a_saturated_model_gives_the_tables_log_odds():
    design, response = np.array([[1, 0], [1, 0], [1, 1], [1, 1.0]]), np.array([0, 1, 0, 1.0])
    weights = np.array([[8, 2, 3, 6], [8, 2, 0, 6], [8, 0, 3, 6], [8, 2, 0, 0.0]])
    base = np.log(2 / 8)
    expected = [[base, np.log(8)], [base, np.inf], [-np.inf, np.inf], [base, np.nan]]
    assert_allclose(Logistic(design, response, weights[0]).fit(Inputs(weights)).limit, expected)


@seeded(max_examples=10)
@given(seed=SEEDS)
def test_log_binomial_on_its_boundary_matches_a_constrained_optimiser(seed):
    rng, ones = np.random.default_rng(seed), np.ones(150)
    design = covariates(rng, 150)[:, :3]
    response = rng.binomial(1, np.minimum(np.exp(design @ [-0.5, 0.9, 0.2]), 1)) * 1.0
    model = GLM(design, response, ones, family=families.Binomial(links.Log()))
    point, weights = model.fit(Inputs(ones[None])), rng.uniform(0.2, 2, (3, 150))
    batch = model.fit(Inputs(weights), start=point)

    def loss(coef, weights):
        eta = design @ coef
        risk = np.minimum(np.exp(eta), 1 - 1e-12)
        slope = weights * (response - (1 - response) * risk / (1 - risk))
        return -weights @ (response * eta + (1 - response) * np.log1p(-risk)), -slope @ design

    for found, used in [(point.limit[0], ones), (batch.limit[2], weights[2])]:
        below_one = optimize.LinearConstraint(design, ub=0)
        best = optimize.minimize(
            loss, [-1, 0, 0], (used,), "SLSQP", True, constraints=below_one, tol=1e-13
        )
        assert (design @ best.x).max() > -1e-8
        assert_allclose(found, best.x, atol=1e-5)


@seeded(max_examples=15)
@given(seed=SEEDS, separated=st.booleans(), saturated=st.booleans(), unit=st.sampled_from([1, 40]))
def test_firth_matches_a_plain_fit(seed, separated, saturated, unit):
    rng, design, response = binary_problem(seed, 60)
    design[:, 1] = design[:, 1] > 0
    design = design[:, :2] if saturated else design
    response = response * design[:, 1] if separated else response
    weights, person = rng.integers(1, 4, (4, 60)) * 1.0, np.full((1, 1), unit)
    model = Firth(design, response, unit * weights[0])
    batch = model.fit(
        Inputs(unit * weights, person_weight=person),
        start=model.fit(Inputs(unit * weights[:1], person_weight=person)),
    )
    assert_allclose(batch.limit, [firth(design, response, w) for w in weights], atol=1e-7)


@seeded(max_examples=10)
@given(seed=SEEDS, replicates=st.sampled_from([1, 3]), merged=st.booleans())
def test_a_rows_influence_on_a_firth_fit_is_the_derivative_in_its_weight(seed, replicates, merged):
    rng, design, response = binary_problem(seed, 30)
    offset = rng.normal(size=(replicates, 30))
    if merged:
        design, offset = design[np.arange(30) % 10], offset[:, np.arange(30) % 10]
    weights, person = rng.uniform(1, 4, (replicates, 30)), np.full((1, 1), 2.5)
    model, given = (
        Firth(design, response, weights[0]),
        Inputs(weights, offset, person_weight=person),
    )
    coef = model.fit(given).coef
    inverse = model.inverse_information(coef, given)
    influence = model.row_scores(coef, given) @ inverse @ model.transform.T
    for k in range(replicates):
        up, down = (
            model.fit(
                Inputs(weights[k] * (1 + step * np.eye(30)), offset[[k]], person_weight=person)
            ).coef
            for step in (1e-2, -1e-2)
        )
        assert_allclose(influence[k], (up - down) / 2e-2, atol=1e-4 * np.abs(influence[k]).max())


def test_firth_leaves_an_emptied_column_out():
    _, design, response = binary_problem(3, 80)
    design[:, 3] = rare = np.arange(80) < 4
    model, person = Firth(design, response, np.ones(80)), np.ones((1, 1))
    fit = model.fit(
        Inputs(np.array([1.0 - rare] * 3), person_weight=person),
        start=model.fit(Inputs(np.ones((1, 80)), person_weight=person)),
    )
    assert_allclose(fit.limit[0], [*firth(design[:, :3], response, 1.0 - rare), np.nan], atol=1e-7)


def test_quasi_newton_steps_notice_an_emptied_or_separated_level():
    rng, ones = np.random.default_rng(0), np.ones(3000)
    design = np.column_stack([ones, rng.normal(size=(3000, 8)), np.arange(3000) < 3])
    response = np.r_[1, 0, 0, rng.binomial(1, 0.3, 2997)] * 1.0
    model, resamples = Logistic(design, response, ones), rng.poisson(1, (100, 3000)) * 1.0
    warm = model.fit(Inputs(resamples), start=model.fit(Inputs(ones[None]))).limit
    assert np.isnan(warm).any() and np.isinf(warm).any()
    assert_allclose(warm, model.fit(Inputs(resamples)).limit, atol=1e-6)


@pytest.mark.parametrize(
    "kind", ["plain", "skewed", "rare", "common", "binary", "survey", "signed"]
)
def test_logistic_resamples_solve_their_score_equations(kind):
    rng, n = np.random.default_rng(0), 4000
    design, weights = np.column_stack([np.ones(n), rng.normal(size=(n, 9))]), np.ones(n)
    if kind == "skewed":
        design[:, 1] = np.exp(design[:, 1])
    elif kind == "binary":  # so that rows are merged
        design = (design > 0.3) * 1.0
    elif kind == "survey":
        weights = 1000 * rng.lognormal(size=n)
    elif kind == "signed":
        weights = np.where(rng.random(n) < 0.15, -0.4, 1.2)
    intercept = {"rare": -4.5, "common": 4.5}.get(kind, -1)
    response = rng.binomial(1, expit(intercept + 0.2 * design[:, 1:].sum(axis=1))) * 1.0
    model, resamples = Logistic(design, response, abs(weights)), rng.poisson(1, (40, n)) * weights
    start = model.fit(Inputs(weights[None]))
    for coef, own in zip(model.fit(Inputs(resamples), start).limit, resamples, strict=True):
        risk = expit(design @ coef)
        information = (design.T * own * risk * (1 - risk)) @ design
        assert_allclose(
            np.linalg.solve(information, own * (response - risk) @ design), 0, atol=4e-7
        )
    assert "resamples" in start.shared


def test_resamples_of_a_tiny_level_in_a_large_study_are_exact():
    rng, n = np.random.default_rng(0), 30_000
    design = np.column_stack([np.ones(n), np.arange(n) < 6, rng.normal(size=(n, 2))])
    response = np.r_[[0, 1] * 3, rng.binomial(1, 0.3, n - 6)] * 1.0
    model, resamples = Logistic(design, response, np.ones(n)), rng.poisson(1, (60, n)) * 1.0
    warm = model.fit(Inputs(resamples), start=model.fit(Inputs(np.ones((1, n))))).limit
    assert_allclose(warm, model.fit(Inputs(resamples)).limit, atol=1e-6)
