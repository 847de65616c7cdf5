"""adjust_table against episensr 2.0.0's output, Greenland's steps by hand, and records."""

import pickle
from dataclasses import astuple

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import biasreg as br
from biasreg.priors import beta, correlated, dirichlet, lognormal, triangular, uniform

CASE_CONTROL = br.TwoByTwo(45, 94, 257, 945)
COHORT = br.PersonTime(136, 1709, 22050, 127650)
FINK = br.TwoByTwo(215, 1449, 668, 4296)
CELLS = [(1, 1), (1, 0), (0, 1), (0, 0)]
FAMILIES = {
    "odds_ratio": sm.families.Binomial(),
    "risk_ratio": sm.families.Binomial(sm.families.links.Log()),
    "risk_difference": sm.families.Gaussian(),
    "rate_ratio": sm.families.Poisson(),
}


def selection(*probabilities):
    return br.Selection(dict(zip(CELLS, probabilities, strict=True)), by=["outcome", "exposure"])


def confounder(exposed, unexposed, effect):
    return br.UnmeasuredConfounder({1: exposed, 0: unexposed}, effect, by="exposure")


def cascade(table):
    errors = {"specificity": 0.99}
    if isinstance(table, br.PersonTime):
        errors = {"false_positive_rate": {1: 0.0002, 0: 0.0001}}
    return [
        br.Misclassification("exposure", {1: 0.9, 0: 0.8}, {1: 0.95, 0: 0.97}, by="outcome"),
        br.Misclassification("outcome", {1: 0.95, 0: 0.9}, by="exposure", **errors),
        selection(0.9, 0.8, 0.7, 0.75),
        confounder(0.4, 0.2, 2),
    ]


def by_hand(a, b, c, d, person_time):
    """The log ratio after `cascade`."""

    def true(yes, no, se, sp):
        found = (sp * yes - (1 - sp) * no) / (se * sp - (1 - se) * (1 - sp))
        return found, yes + no - found

    (a, b), (c, d) = true(a, b, 0.9, 0.95), true(c, d, 0.8, 0.97)
    if person_time:
        a, b = (a - 0.0002 * c) / 0.95, (b - 0.0001 * d) / 0.9
    else:
        (a, c), (b, d) = true(a, c, 0.95, 0.99), true(b, d, 0.9, 0.99)
    return np.log(a / 0.9 * d / 0.75 / (b / 0.8 * c / 0.7) * 1.2 / 1.4)


def estimate(table, biases, measure=None, **options):
    fit = br.adjust_table(table, biases, measure, **{"interval": None, **options})
    return fit.to_frame(exponentiate=True).estimate.item()


PREDICTIVE = br.PredictiveValues("exposure", {1: 0.65, 0: 0.74}, {1: 1, 0: 0.98}, by="outcome")
EPISENSR = [
    (astuple(FINK), br.Misclassification("exposure", 0.78, 0.99), 0.94906946, 0.96143916),
    ((126, 92, 71, 224), br.Misclassification("exposure", 0.94, 0.97), 5.0245078, None),
    ((4558, 3428, 46305, 46085), br.Misclassification("outcome", 0.53, 0.99), 1.4062347, 1.3440391),
    ((599, 4978, 31175, 391851), PREDICTIVE, 0.95222115, None),
    ((136, 107, 297, 165), selection(0.94, 0.85, 0.64, 0.25), 1.6346082, 1.4837800),
    ((105, 85, 527, 93), confounder(0.8, 0.05, 0.63), 0.30392075, 0.48505495),
]


@pytest.mark.parametrize(("cells", "bias", "odds_ratio", "risk_ratio"), EPISENSR)
def test_episensr_ratios(cells, bias, odds_ratio, risk_ratio):
    assert estimate(br.TwoByTwo(*cells), [bias]) == pytest.approx(odds_ratio, rel=1e-7)
    if risk_ratio:
        found = estimate(br.TwoByTwo(*cells), [bias], "risk_ratio")
        assert found == pytest.approx(risk_ratio, rel=1e-7)


def test_episensr_difference_and_delta_method():
    table, bias = br.TwoByTwo(105, 85, 527, 93), confounder(0.8, 0.05, -0.37)
    assert estimate(table, [bias], "risk_difference") == pytest.approx(-0.033888849, rel=1e-7)
    cells, bias = EPISENSR[1][:2]
    fit = br.adjust_table(br.TwoByTwo(*cells), [bias], interval="sandwich")
    assert_allclose(np.exp(fit.conf_int().iloc[0]), [3.282534, 7.690912], rtol=1e-6)


def systematic(bias):
    fit = br.adjust_table(FINK, [bias], interval=None, ndraws=100_000, random_state=0)
    low, high = fit.conf_int(error="systematic").iloc[0]
    return np.exp([low, fit.params.item(), high])


def test_episensr_simulations():
    found = systematic(br.Misclassification("exposure", beta(50.6, 14.3), beta(70, 1)))
    assert_allclose(found, [0.9279, 0.9490, 0.9525], atol=0.001)
    sensitivity = correlated(beta(45, 15), beta(50.6, 14.3), rho=0.8)
    specificity = correlated(beta(70, 1), beta(70, 1), rho=0.8)
    rates = (dict(enumerate(pair)) for pair in (sensitivity, specificity))
    found = systematic(br.Misclassification("exposure", *rates, by="outcome"))
    assert_allclose(found, [0.714, 0.905, 1.121], atol=0.01)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (CASE_CONTROL, [1.760286, 1.514923, 1.483392, 1.230666, 1.054857]),
        (COHORT, [0.460690, 0.159694, 0.138866, 0.115208, 0.098749]),
    ],
)
def test_the_whole_cascade(table, expected):
    fit = pickle.loads(pickle.dumps(br.adjust_table(table, cascade(table), nboot=0)))
    assert list(fit.steps.index) == ["observed", "exposure", "outcome", "selection", "confounder"]
    assert_allclose(np.exp(fit.steps.iloc[:, 0]), expected, atol=1e-6)
    a, b, c, d = fit.table.to_numpy().T
    assert_allclose((a * d / b / c)[:4], expected[:4], atol=1e-6)
    assert fit.table.loc["observed"].to_dict() == vars(table)
    assert fit.conf_int().isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:.*is infinite in")  # a few resamples have a negative cell
@pytest.mark.parametrize("table", [CASE_CONTROL, COHORT])
def test_intervals_against_the_steps_by_hand(table):
    cells, timed = np.array(astuple(table), float), table is COHORT
    random = cells * [1, 1, not timed, not timed]

    def fit(interval):
        return br.adjust_table(
            table, cascade(table), interval=interval, nboot=20_000, random_state=0
        )

    def moved(step):
        return by_hand(*(cells + step * np.eye(4)).T, timed)

    slopes = (moved(1e-3) - moved(-1e-3)) / 2e-3
    assert fit("sandwich").bse.item() == pytest.approx(np.sqrt(random @ slopes**2), rel=1e-6)
    unadjusted = np.sqrt((random / cells**2).sum())
    assert fit("conventional").bse.item() == pytest.approx(unadjusted)
    assert fit("conventional").naive.bse.item() == pytest.approx(unadjusted)
    centre = by_hand(*cells, timed) if timed else np.average(moved(-1), weights=cells)
    jackknife = np.sqrt(random @ (moved(-1) - centre) ** 2 * (1 - 1 / random.sum()))
    assert fit("jackknife").bse.item() == pytest.approx(jackknife)
    rng = np.random.default_rng(1)
    resampled = rng.multinomial(int(cells.sum()), cells / cells.sum(), 20_000).T
    if timed:
        resampled = [*rng.poisson(cells[:2], (20_000, 2)).T, *cells[2:]]
    with np.errstate(invalid="ignore"):
        expected = np.nan_to_num(by_hand(*resampled, timed), nan=-np.inf)
    assert stats.ks_2samp(fit("bootstrap").replicates.iloc[:, 0], expected).pvalue > 1e-4


def test_bca_is_scipys():
    people = np.repeat(np.arange(4), astuple(CASE_CONTROL))
    expected = stats.bootstrap(
        [people],
        lambda kinds, axis: by_hand(*((kinds == k).sum(axis=axis) for k in range(4)), False),
        n_resamples=8000,
        batch=500,
        random_state=0,
    ).confidence_interval
    fit = br.adjust_table(
        CASE_CONTROL, cascade(CASE_CONTROL), interval="bca", nboot=50_000, random_state=0
    )
    assert_allclose(fit.conf_int().iloc[0], expected, atol=0.03)  # Monte Carlo errors near 0.01


def test_person_time_cases_are_poisson_and_not_a_fixed_total():
    """With false cases to take off, the total number of cases matters."""
    bias = br.Misclassification("outcome", 1, false_positive_rate={1: 0.5, 0: 0}, by="exposure")
    table, expected = br.PersonTime(1000, 1000, 1000, 1000), np.sqrt(1000 / 500**2 + 1 / 1000)
    fit = br.adjust_table(table, [bias], nboot=100_000, random_state=0)
    assert fit.bse.item() == pytest.approx(expected, rel=0.015)  # a fixed total gives 5% less


RATE, SHARE = st.floats(0.85, 1), st.floats(0.1, 0.9)


def by_stratum(values):
    return st.fixed_dictionaries({0: values, 1: values})


def errors_in(variable, other):
    rates = st.one_of(RATE, by_stratum(RATE))
    return st.one_of(
        st.builds(br.Misclassification, st.just(variable), rates, rates, by=st.just(other)),
        st.builds(br.PredictiveValues, st.just(variable), rates, rates, by=st.just(other)),
    )


@pytest.mark.filterwarnings("ignore::biasreg.BiasregWarning")
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.tuples(*[st.integers(40, 400)] * 4),
    st.lists(
        st.one_of(
            errors_in("exposure", "outcome"),
            errors_in("outcome", "exposure"),
            st.builds(selection, SHARE, SHARE, SHARE, SHARE),
        ),
        max_size=4,
    ),
    st.lists(st.tuples(SHARE, SHARE, st.floats(0.5, 2)), max_size=2),
    st.sampled_from(["odds_ratio", "risk_ratio", "risk_difference"]),
)
def test_a_table_is_its_people_as_records(cells, biases, confounders, measure):
    table, scale = br.TwoByTwo(*cells), measure == "risk_difference"
    biases = [*biases, *(confounder(p, q, (e - 1) / 4 if scale else e) for p, q, e in confounders)]
    people = table.to_frame().loc[np.repeat(range(4), cells)]
    options = {"interval": "sandwich", "impossible": "discard"}

    def records():
        return br.adjust("outcome ~ exposure", people, biases, family=FAMILIES[measure], **options)

    try:
        fit = br.adjust_table(table, biases, measure, **options)
    except br.DataError:
        with pytest.raises(br.DataError, match="impossible"):
            records()
        return
    expected = records()
    assert_allclose(fit.steps.iloc[:, 0], expected.steps["exposure"], atol=1e-7)
    assert_allclose(fit.bse, expected.bse["exposure"], rtol=1e-4)


def test_so_it_is_when_truncated():
    table, biases = br.TwoByTwo(4, 60, 96, 240), [br.Misclassification("outcome", 0.9, 0.9)]
    with pytest.warns(br.BiasregWarning, match="truncated"):
        fit = br.adjust_table(table, biases, "risk_difference", impossible="truncate", nboot=0)
    assert fit.params.item() == pytest.approx(0 - (0.2 - 0.1) / 0.8)
    assert fit.diagnostics.n_truncated == 1
    with pytest.warns(br.BiasregWarning, match="truncated"):
        records = br.adjust(
            "outcome ~ exposure", table.to_frame(), biases, family="gaussian", counts="n", nboot=0
        )
    assert records.params["exposure"] == pytest.approx(fit.params.item())


def test_confounders_are_removed_exactly():
    """A population with a risk ratio of 1.5 and two independent confounders, summed over them."""
    prevalences, effects = np.array([[0.6, 0.5], [0.2, 0.25]]), np.array([2, 3])
    risks = np.array([0.015, 0.01]) * (prevalences * effects + 1 - prevalences).prod(axis=1)
    cases = np.round(risks * 1e6)
    table = br.TwoByTwo(*cases, *(1e6 - cases))
    biases = [
        confounder(*pair, effect) for pair, effect in zip(prevalences.T, effects, strict=True)
    ]
    assert estimate(table, biases, "risk_ratio") == pytest.approx(1.5)


def test_a_matrix_is_sensitivity_and_specificity():
    rows = {1: {1: 0.78, 0: 0.22}, 0: {1: 0.01, 0: 0.99}}
    assert estimate(FINK, [br.Misclassification("exposure", matrix=rows)]) == pytest.approx(
        0.94906946
    )
    rows = {1: dirichlet({1: 50.6, 0: 14.3}), 0: dirichlet({1: 1, 0: 70})}
    found = systematic(br.Misclassification("exposure", matrix=rows))
    assert_allclose(found, [0.9279, 0.9490, 0.9525], atol=0.001)


def test_priors_in_every_step_of_person_time():
    biases = [
        br.Misclassification("exposure", beta(90, 10), uniform(0.97, 1)),
        br.Misclassification(
            "outcome", triangular(0.8, 0.9, 1), false_positive_rate=uniform(0, 1e-3)
        ),
        selection(beta(9, 1), 0.8, 0.7, 0.75),
        confounder(beta(4, 6), 0.2, lognormal(0.7, 0.2)),
    ]
    fit = br.adjust_table(COHORT, biases, interval=None, ndraws=1001, random_state=0)
    draws = fit.bias_draws
    se, sp = draws["exposure.sensitivity"], draws["exposure.specificity"]
    cases, time = ((x - (1 - sp) * n) / (se + sp - 1) for x, n in [(136, 1845), (22050, 149700)])
    false = draws["outcome.false_positive_rate"]
    ratio = (cases / time - false) / ((1845 - cases) / (149700 - time) - false)
    ratio *= 0.8 * 0.7 / 0.75 / draws["selection.probability[outcome=1,exposure=1]"]
    extra = draws["confounder.effect"] - 1
    ratio *= (1 + 0.2 * extra) / (1 + draws["confounder.prevalence[exposure=1]"] * extra)
    assert_allclose(np.exp(fit.replicates["log_rate_ratio"]), ratio)
    assert_allclose([fit.params.item(), fit.steps.iloc[-1, 0]], np.log(ratio.median()))
    assert fit.table.loc["exposure", "exposed_time"] == pytest.approx(time.median())


@pytest.mark.filterwarnings("ignore:::statsmodels", "ignore:The Log link")
@pytest.mark.parametrize("measure", FAMILIES)
def test_a_glm_on_expanded_gives_params(measure):
    table = COHORT if measure == "rate_ratio" else CASE_CONTROL
    biases = [*cascade(table)[:3], confounder(0.4, 0.2, 0.1)]
    fit = br.adjust_table(table, biases, measure, nboot=0)
    rows = fit.expanded()
    design = sm.add_constant(rows.exposure)
    oracle = sm.GLM(
        rows.outcome, design, FAMILIES[measure], offset=rows._offset, var_weights=rows._weight
    ).fit(tol=1e-12)
    assert fit.params.item() == pytest.approx(oracle.params["exposure"], abs=1e-7)


@pytest.mark.parametrize("interval", ["sandwich", "jackknife", "bootstrap", "bca"])
def test_counts_in_the_billions(interval):
    biases, options = cascade(CASE_CONTROL), {"nboot": 20_000, "random_state": 0}
    small = br.adjust_table(CASE_CONTROL, biases, interval="sandwich")
    table = br.TwoByTwo(*(np.array(astuple(CASE_CONTROL)) * 10**10))
    fit = br.adjust_table(table, biases, interval=interval, **options)
    assert fit.params.item() == pytest.approx(small.params.item())
    assert fit.bse.item() * 1e5 == pytest.approx(small.bse.item(), rel=0.02)
    assert fit.nobs == 1341 * 10**10


def test_a_small_cell_beside_a_huge_one_keeps_its_digits():
    table = br.TwoByTwo(1, 3, 10**13, 10**13)
    bias = br.Misclassification("outcome", {1: 0.9, 0: 0.6}, 1, by="exposure")
    assert estimate(table, [bias], "risk_ratio") == pytest.approx((1 / 0.9) / (3 / 0.6), rel=1e-9)


def test_the_unit_of_time_does_not_matter():
    bias = br.Misclassification("exposure", 0.9, 0.97)
    fits = [
        br.adjust_table(br.PersonTime(136, 1709, 22050 * k, 127650 * k), [bias], random_state=0)
        for k in (1, 1e-9, 1e12)
    ]
    for fit in fits[1:]:
        assert_allclose(fit.to_frame(), fits[0].to_frame())
