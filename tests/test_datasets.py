"""The bundled studies against published figures, and the simulators against their designs."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit, logit

import biasreg as br
from biasreg.datasets import _simulated

COVARIATES = [f"L{k}" for k in range(1, 11)]
BETA = [0.3, -0.36, -0.73, -0.2, 0, 0, 0, 0.71, -0.19, 0.26]
# Table 8.4 of the IPWM paper: mu_0, beta_0, beta_11, gamma. Other scenarios repeat these.
OUTCOME_MODELS = {
    (1, 4, 5, 7, 9): (-2, -3.85, 2, -0.431),
    (2, 6): (-3, -3.85, 2, -0.417),
    (3, 8): (-2, -3.85, 4, -0.624),
    (10, 13, 14, 16, 18): (-2, -2, 2, -0.470),
    (11, 15): (-3, -2, 2, -0.445),
    (12, 17): (-2, -2, 4, -0.641),
}


def logistic(formula, data, counts=None):
    return smf.glm(formula, data, family=sm.families.Binomial(), freq_weights=counts).fit()


def assert_recovers(fit, truth):
    assert (np.abs(fit.params - truth) < 4 * fit.bse).all(), fit.params


def test_wilms():
    """The figures are statsmodels' on `nwtco`."""
    data = br.datasets.wilms()
    assert (len(data), data.relapse.sum(), data.subcohort.sum()) == (4028, 571, 668)
    assert ((data.subcohort == 1) | (data.relapse == 1)).sum() == 1154
    for column, expected in {"central": 1.756982, "local": 1.440731}.items():
        found = logistic(f"relapse ~ {column} + C(stage)", data).params[column]
        assert found == pytest.approx(expected, abs=1e-6)


def test_reinfarction_has_the_papers_crude_odds_ratio():
    data = br.datasets.reinfarction()
    assert np.exp(np.diff(logit(data.groupby("B").Z.mean()))) == pytest.approx(1.031, abs=0.002)
    assert data.Y.isna().equals(data.A.isna())


def test_smoking():
    data = br.datasets.smoking()
    fit = logistic("Y ~ X + C", data, data.n)
    assert_allclose([fit.params["X"], fit.bse["X"]], [2.116044, 0.160773], atol=1e-6)


@pytest.mark.parametrize(
    ("exposed", "unexposed", "expected"),
    [
        ("true_positive + false_positive", "true_negative + false_negative", 0.45435756),
        ("true_positive + false_negative", "true_negative + false_positive", 1.20570861),
        ("source_exposed", "source_unexposed", 1.02292851),
    ],
)
def test_multiple_bias_example(exposed, unexposed, expected):
    table = br.datasets.multiple_bias_example()
    wide = table[["C", "D"]].assign(yes=table.eval(exposed), no=table.eval(unexposed))
    rows = wide.melt(["C", "D"], value_name="n").assign(E=lambda d: (d.variable == "yes") * 1)
    assert logistic("D ~ E + C", rows, rows.n).params["E"] == pytest.approx(expected, abs=1e-6)


def test_each_call_gives_its_own_frame():
    first = br.datasets.smoking()
    first["n"] = 0
    assert br.datasets.smoking().n.sum() == 1249


def test_tutorial_follows_its_design():
    data = br.datasets.simulate_tutorial(random_state=0).value_counts().reset_index(name="n")
    assert data.n.sum() == 100_000
    assert_recovers(logistic("X ~ C", data, data.n), [-0.5, 0.5])
    assert_recovers(logistic("Y ~ X + C", data, data.n), [-0.5, np.log(2), 0.5])
    data["right"] = (data.Xstar == data.X) * 1
    rates = [logit(0.65), logit(0.75) - logit(0.65), 0, 0]
    assert_recovers(logistic("right ~ Y + X + C", data, data.n), rates)


@pytest.mark.parametrize(
    ("scenario", "mu_0", "alpha_11", "beta_0", "beta_11", "gamma", "xi_0"),
    [
        ("3a", -2, 0, -3.85, 4, -0.624, -1.5),
        ("9b", -2, 2, -3.85, 2, -0.431, -2.5),
        ("15c", -3, 2, -2, 2, -0.445, -1.5),
        ("16a", -2, 4, -2, 2, -0.470, -1.5),
    ],
)
def test_ipwm_scenarios_follow_table_8_4(scenario, mu_0, alpha_11, beta_0, beta_11, gamma, xi_0):
    data = br.datasets.simulate_ipwm(scenario, 40_000, random_state=0)
    validated, covariates = data.dropna(), " + ".join(COVARIATES)
    assert_recovers(
        logistic(f"Y ~ A + Z + {covariates}", validated), [beta_0, gamma, beta_11, *BETA]
    )
    alpha = [0.8, -0.25, 0.6, -0.4, -0.8, -0.5, 0.7, 0, 0, 0]
    if alpha_11:
        assert_recovers(logistic(f"A ~ B + {covariates}", validated), [0, alpha_11, *alpha])
    else:
        assert (validated.A == validated.B).all()
        assert_recovers(logistic(f"B ~ {covariates}", data), [0, *alpha])
    cells = data.assign(R=data.Y.notna() * 1)[["R", "Z", "B"]].value_counts().reset_index(name="n")
    assert_recovers(logistic("R ~ Z * B", cells, cells.n), [xi_0, 2, 1, -1])
    assert_recovers(logistic("Z ~ 1", cells, cells.n), [mu_0])


def test_the_tabulated_design_has_the_rates_that_the_paper_reports():
    """Its section 8.4.2: 17% to 51% exposed, 16% to 33% misclassified, 16% to 32% validated."""
    rates = {"exposed": [], "misclassified": [], "validated": []}
    for number in range(1, 10):
        data = br.datasets.simulate_ipwm(f"{number}a", 100_000, random_state=0, as_tabulated=True)
        strata, known = [data.Z, data.B], data.A.notna()
        rates["validated"].append(known.mean())
        rates["exposed"].append(data.A.groupby(strata).transform("mean").mean())
        if number > 4:
            wrong = (data.A - data.B).abs()
            rates["misclassified"].append(wrong.groupby(strata).transform("mean").mean())
    ranges = [limit(values) for values in rates.values() for limit in (min, max)]
    assert ranges == pytest.approx([0.17, 0.51, 0.16, 0.33, 0.16, 0.32], abs=0.015)


def test_every_ipwm_scenario_has_a_marginal_log_odds_ratio_near_the_papers():
    covariates = br.datasets.simulate_ipwm("1a", 200_000, random_state=0)[COVARIATES]
    assert covariates.L2.corr(covariates.L6) == pytest.approx(0.9 * np.sqrt(2 / np.pi), abs=0.01)
    linear = covariates.to_numpy() @ BETA
    for scenarios, (mu_0, beta_0, beta_11, gamma) in OUTCOME_MODELS.items():
        for number in scenarios:
            setting = _simulated._SETTINGS[(number - 1) % 9]
            assert (setting[0], setting[2]) == (mu_0, beta_11)
        assert _simulated._GAMMA[beta_0, mu_0, beta_11] == gamma
        risks = [
            [expit(beta_0 + gamma * a + linear + beta_11 * z).mean() for z in (0, 1)]
            for a in (0, 1)
        ]
        marginal = np.diff(logit(np.array(risks) @ [1 - expit(mu_0), expit(mu_0)]))
        assert marginal == pytest.approx(-0.4, abs=0.005), scenarios


@pytest.mark.parametrize(("letter", "size"), [("a", 10_000), ("b", 5_000), ("c", 1_000)])
def test_sizes_and_seeds(letter, size):
    first, second = (br.datasets.simulate_ipwm(f"5{letter}", random_state=3) for _ in range(2))
    assert len(first) == size
    assert_frame_equal(first, second)
    assert not first.equals(br.datasets.simulate_ipwm(f"5{letter}", random_state=4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("19a",), "scenario"), ((5,), "scenario"), (("5b", 0), "n must"), (("5b", 9, -1), "random")],
)
def test_bad_input(arguments, message):
    with pytest.raises(br.SpecificationError, match=message):
        br.datasets.simulate_ipwm(*arguments)
