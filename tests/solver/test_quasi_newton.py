"""Resamples that step with the score alone reach the roots that Newton's method finds from cold."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from biasreg.solver.cox import PartialLikelihood
from biasreg.solver.equations import Inputs
from biasreg.solver.glm import Logistic
from biasreg.solver.joint import JointLogistic
from biasreg.solver.risk_sets import FollowUp, RiskSets
from biasreg.solver.tuning import stacked_product

PEOPLE, REPLICATES = 900, 20
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)
SEEDS = st.integers(0, 2**32)


def assert_exact(model, original, resamples):
    """Most replicates must also have taken the quick way, or nothing would be tested."""
    expected, start, slow = model.fit(resamples), model.fit(original), []
    each_alone = model._each_alone
    model._each_alone = lambda own, start: slow.append(len(own.weights)) or each_alone(own, start)
    assert_allclose(model.fit(resamples, start).limit, expected.limit, atol=1e-6)
    assert sum(slow) < REPLICATES / 2


def copied(rng, levels, crossed=False, discrete=False):
    """A design with a run of rows for each true level, and each copy's share of its person."""
    covariates = rng.integers(2, size=(PEOPLE, 7)) if discrete else rng.normal(size=(PEOPLE, 7))
    design = np.tile(np.column_stack([np.ones(PEOPLE), covariates]), (levels, 1))
    truth = np.eye(levels)[:, 1:].repeat(PEOPLE, axis=0)
    design = np.hstack([design, truth, *[truth * design[:, 1:2]] * crossed])
    shares = np.eye(levels)[:, rng.integers(levels, size=PEOPLE)]
    return design, (1.1 * shares - 0.1 / levels).ravel()  # signed, as the corrected score's are


def resampled(rng, levels):
    return np.tile(rng.poisson(1, (REPLICATES, PEOPLE)), levels)


@seeded
@given(SEEDS, st.integers(1, 5), st.booleans(), st.booleans(), st.integers(0, 2), st.booleans())
def test_logistic_copies(seed, levels, crossed, discrete, offsets, common):
    rng = np.random.default_rng(seed)
    design, shares = copied(rng, levels, crossed, discrete)
    risk = expit(0.5 * design[:PEOPLE, 1] + (1 if common else -1.5))
    response, by_cell = np.tile(rng.binomial(1, risk), levels) * 1.0, design[:, 1] * design[:, 2]
    offset = [None, 0.2 * by_cell[None], rng.normal(0.2, 0.05, (REPLICATES, 1)) * by_cell][offsets]
    model = Logistic(design, response, np.ones(len(design)))
    original = Inputs(shares[None], None if offset is None else 0.2 * by_cell[None])
    assert_exact(model, original, Inputs(shares * resampled(rng, levels), offset))


@pytest.mark.parametrize("levels, crossed, later", [(2, False, 1), (3, False, 2), (2, True, 0)])
def test_runs_are_found_unless_the_truth_interacts(levels, crossed, later):
    design, _ = copied(np.random.default_rng(0), levels, crossed)
    basis = Logistic(design, np.arange(len(design)) % 2.0, np.ones(len(design))).basis
    first, shifts = basis.runs(np.float64)
    assert len(shifts) == later
    assert_allclose(np.vstack([first, *(first + s for s in shifts)]), basis.rows, atol=1e-12)


@seeded
@given(SEEDS, st.integers(1, 3), st.booleans(), st.booleans(), st.booleans())
def test_cox_copies(seed, levels, efron, late_entry, same_events):
    rng = np.random.default_rng(seed)
    design, shares = copied(rng, levels)
    design = np.column_stack([design[:, 1:], design[:, 1] ** 2])
    time = rng.exponential(np.exp(-0.3 * design[:PEOPLE, 0])).round(1) + 0.1
    event = np.tile((time < 1) & (rng.random(PEOPLE) < 0.7), levels)
    if not same_events:
        event &= rng.random(len(event)) < 0.99
    entry = np.tile(np.minimum(time, 1) * rng.uniform(0, 0.3, PEOPLE), levels)
    follow_up = FollowUp(
        entry if late_entry else None, np.tile(time, levels), event, np.zeros(len(event), int)
    )
    sets = RiskSets(follow_up, np.full(len(event), 1 / levels) if efron else None)
    model = PartialLikelihood(design, sets, np.ones(len(design)))
    assert_exact(model, Inputs(shares[None]), Inputs(shares * resampled(rng, levels)))


@settings(seeded, max_examples=12)
@given(SEEDS, st.booleans(), st.booleans(), st.booleans())
def test_a_joint_likelihood(seed, apart, errors_by_age, given_factor):
    """A and Y are seen in some rows, together or apart. Their measurements B and Z are in all."""
    rng, n = np.random.default_rng(seed), 2500
    age, known = rng.normal(size=n), rng.random((1 + apart, n)) < 0.45
    a = rng.binomial(1, expit(0.5 * age))
    y = rng.binomial(1, expit(a + 0.5 * age - 1))
    b, z = (rng.binomial(1, 0.15 + 0.65 * truth) for truth in (a, y))
    values = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[:, :, None]
    state, row = np.nonzero(((values == np.array([a, y])[:, None]) | ~known[:, None]).all(axis=0))
    (true_a, true_y), one = values[:, state, 0], np.ones(len(row))
    models = [
        (true_a, [one, age[row]]),
        (true_y, [one, true_a, age[row]]),
        (b[row], [one, true_a, *[age[row]] * errors_by_age]),
        (z[row], [one, true_y, true_a]),
    ]
    factor = None
    if given_factor:
        chance = 0.15 + rng.normal(0.65, 0.01, (REPLICATES, 1)) * true_y
        models, factor = models[:-1], np.where(z[row] == 1, chance, 1 - chance)
    parts = [Logistic(np.column_stack(x), response * 1.0, one) for response, x in models]
    model = JointLogistic(parts, row, 1 / np.bincount(row)[row])
    original = Inputs(np.ones((1, n)), likelihood=None if factor is None else factor[:1])
    assert_exact(model, original, Inputs(rng.poisson(1, (REPLICATES, n)) * 1.0, likelihood=factor))


@seeded
@given(st.integers(0, 300), st.integers(0, 12_000), st.integers(0, 40), st.sampled_from("CF"))
def test_a_stacked_product_is_the_product(height, length, width, order):
    rng = np.random.default_rng(0)
    left, right = rng.random((height, length)).copy(order), rng.random((length, width))
    assert_allclose(stacked_product(left, right), left @ right, rtol=1e-12)
