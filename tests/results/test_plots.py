"""What the plots draw, against the results' own numbers and plain computations."""

import io
import sys
import warnings

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from numpy.testing import assert_allclose
from scipy import stats

import biasreg as br
from biasreg.results.bayes import posterior_inference
from biasreg.results.plots.ticks import round_ratios

plt.switch_backend("Agg")
TABLE = br.TwoByTwo(45, 94, 257, 945)
LEAST_SPECIFICITY = 945 / (257 + 945)  # below it, the exposed non-cases are negative


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def smoking(biases, formula="Y ~ X + C", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BiasregWarning)
        data = br.datasets.smoking()
        return br.adjust(formula, data, biases, counts="n", random_state=1, **options)


def confounder(effect=2.0, prevalence=0.6, by="exposure"):
    return br.UnmeasuredConfounder({1: prevalence, 0: 0.2}, effect, by=by)


@pytest.fixture(scope="module")
def fixed():
    biases = [br.Misclassification("X", 0.95, 0.9), confounder(by="X")]
    return smoking(biases, interval="sandwich")


@pytest.fixture(scope="module")
def uncertain():
    biases = [
        br.Misclassification("exposure", br.priors.beta(900, 100), br.priors.uniform(0.77, 1)),
        confounder(br.priors.lognormal(0.7, 0.2)),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BiasregWarning)
        return br.adjust_table(TABLE, biases, ndraws=4000, random_state=1)


@pytest.fixture(scope="module")
def infinite():
    return smoking([br.Misclassification("X", br.priors.uniform(0.78, 0.99), 0.9)], ndraws=400)


@pytest.fixture(scope="module")
def ipwm():
    formulas = ["Y ~ A*Z*B*L", "A ~ Z*B*L", "Z ~ B*L", "B ~ L"]
    return br.ipwm(formulas, br.datasets.reinfarction(), nboot=200, random_state=1)


@pytest.fixture(scope="module")
def swept():
    biases = [br.Misclassification("exposure", 0.9, 0.95), confounder()]
    return br.adjust_table(TABLE, biases, interval="sandwich")


def drawn(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def xs(ax, gid):
    return np.array([line.get_xdata() for line in drawn(ax, gid)]).squeeze()


def labelled(ax, start):
    return next(a for a in ax.get_children() if str(a.get_label()).startswith(start))


def footnote(ax):
    return " ".join(word for note in drawn(ax, "footnote") for word in note.get_text().split())


def texts(labels):
    return [label.get_text() for label in labels]


def test_steps_show_the_estimates_and_both_intervals(fixed, ax):
    assert fixed.plot("X", ax) is ax
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Odds ratio for X (95% interval)")
    assert texts(ax.get_yticklabels()) == ["Observed", "Corrected for X", "+ confounder"]
    assert_allclose(xs(ax, "estimate"), np.exp(fixed.steps["X"]))
    expected = np.exp([fixed.naive.conf_int().loc["X"], fixed.conf_int().loc["X"]])
    assert_allclose(xs(ax, "interval"), expected, rtol=1e-5)
    assert texts(ax.child_axes[-1].get_yticklabels())[:2] == ["8.30 (6.06 to 11.4)", "14.6"]
    assert texts(ax.get_xticklabels()) == ["1", "2", "5", "10", "20"]
    assert_allclose(xs(ax, "null"), 1)


def test_steps_with_priors_add_systematic_error(uncertain, ax):
    uncertain.plot(ax=ax)
    expected = np.exp(uncertain.conf_int(error="systematic").iloc[0])
    assert_allclose(labelled(ax, "Systematic").get_xdata(), expected)
    assert_allclose(labelled(ax, "Total").get_xdata()[0], np.exp(uncertain.conf_int().iloc[0, 0]))


def test_an_infinite_limit_is_an_arrow_at_the_edge(infinite, ax):
    assert infinite.conf_int().loc["X", 1] == np.inf
    infinite.plot(ax=ax)
    assert_allclose(xs(ax, "beyond"), [ax.get_xlim()[1]] * 2)
    assert texts(ax.child_axes[-1].get_yticklabels())[-1].endswith("to ∞)")


@pytest.mark.parametrize(
    ("term", "name", "scale", "null"),
    [
        (None, "log_odds_ratio", "log", [1, 1]),
        ("risk_ratio", "log_risk_ratio", "log", [1, 1]),
        ("risk_difference", "risk_difference", "linear", [0, 0]),
        ("risk_exposed", "risk_exposed", "linear", []),
    ],
)
def test_each_measure_has_its_scale_and_null(ipwm, ax, term, name, scale, null):
    ipwm.plot(term, ax)
    expected = ipwm.steps[name]
    assert_allclose(xs(ax, "estimate"), np.exp(expected) if scale == "log" else expected)
    assert (ax.get_xscale(), xs(ax, "null").tolist()) == (scale, null)


def test_a_marginal_effect_is_one_row(fixed, ax):
    marginal = fixed.marginal("X")
    marginal.plot("risk_difference", ax)
    assert_allclose(xs(ax, "interval"), marginal.conf_int().loc["risk_difference"])


def test_a_term_that_does_not_exist_yet_and_no_interval(ax):
    model = br.PredictiveModel("U ~ X + Y", coef={"Intercept": -1, "X": 1, "Y": 0.5})
    smoking([model], "Y ~ X + U", nboot=0).plot("U", ax)
    assert texts(ax.child_axes[-1].get_yticklabels()) == ["no estimate", f"{np.exp(0.5):.2f}"]
    assert not drawn(ax, "interval")
    assert ax.get_xlabel() == "Odds ratio for U"


def test_the_default_term_is_the_first_written(ax):
    fit = smoking([], "Y ~ X + C(C)", nboot=0)
    assert fit.params.index[1] != "X"
    assert fit.plot(ax=ax).get_xlabel() == "Odds ratio for X"


def test_draws_are_the_histogram_of_the_replicates(ipwm, ax):
    heights, edges, _ = labelled(ipwm.plot_draws(ax=ax), "Bootstrap").get_data()
    ratios = np.exp(ipwm.replicates["log_odds_ratio"])
    assert_allclose(heights, np.histogram(ratios, edges)[0] / 2)
    assert_allclose(labelled(ax, "Observed").get_xdata(), np.exp(ipwm.steps.iloc[0, 0]))


def test_every_draw_is_drawn_or_counted(infinite, ax):
    heights, edges, _ = labelled(infinite.plot_draws(ax=ax), "Total").get_data()
    ratios = np.exp(infinite.replicates["X"])
    at_infinity, inside = np.isposinf(ratios).sum(), ratios.between(edges[0], edges[-1]).sum()
    assert at_infinity > 40
    assert_allclose(heights.sum(), 100 * inside / 400)
    tails = 400 - inside - at_infinity
    said = f"Total error, of 400 draws: {at_infinity} at ∞" + (f", {tails} in" if tails else ".")
    assert said in footnote(ax)
    assert f"{infinite.diagnostics.n_truncated} truncated" in footnote(ax)


def test_priors_show_where_draws_were_discarded(uncertain, ax):
    uncertain.plot_priors("exposure.specificity", ax)
    x, density = labelled(ax, "Prior").get_data()
    assert_allclose(density[(x > 0.78) & (x < 0.99)], 1 / 0.23)
    heights, edges, _ = labelled(ax, "Retained").get_data()
    assert edges[0] == pytest.approx(LEAST_SPECIFICITY, abs=1e-3)
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert f"{uncertain.diagnostics.n_discarded} discarded" in footnote(ax)


def test_each_prior_has_a_panel_and_a_ratio_a_log_axis(uncertain, ax):
    panels = uncertain.plot_priors(ax=ax).child_axes[:3]
    assert [panel.get_ylabel() for panel in panels] == list(uncertain.bias_draws.columns[[0, 1, 4]])
    assert [panel.get_xscale() for panel in panels] == ["linear", "linear", "log"]
    x, density = labelled(panels[2], "Prior").get_data()
    assert_allclose(density, stats.norm(0.7, 0.2).pdf(np.log(x)), rtol=1e-3)


def test_a_dirichlet_share_has_its_beta_prior(ax):
    rows = {0: br.priors.dirichlet([90, 10]), 1: br.priors.dirichlet([2, 98])}
    fit = smoking([br.Misclassification("X", matrix=rows)], ndraws=100, interval=None)
    x, density = labelled(fit.plot_priors("X.matrix[true=0,measured=0]", ax), "Prior").get_data()
    assert_allclose(density, stats.beta(90, 10).pdf(x), atol=0.01)


def test_importance_ranks_by_the_known_effect(ax):
    biases = [br.Misclassification("exposure", br.priors.beta(9000, 1000), 0.95)]
    biases.append(confounder(br.priors.uniform(1, 5)))
    fit = br.adjust_table(TABLE, biases, interval=None, random_state=1)
    fit.plot_importance(ax=ax)
    assert texts(ax.get_yticklabels()) == ["confounder.effect", "exposure.sensitivity"]
    effect = np.array([1.2, 4.8])  # the medians of the outer tenths
    expected = np.exp(fit.steps.iloc[1, 0]) * (0.2 * effect + 0.8) / (0.6 * effect + 0.4)
    ends = [bars[0].get_x() + bars[0].get_width() for bars in ax.containers]
    assert_allclose(ends, expected, rtol=0.01)


def test_importance_keeps_infinite_draws(infinite, ax):
    infinite.plot_importance(ax=ax)
    assert_allclose(xs(ax, "beyond"), ax.get_xlim()[1])
    assert "infinite draws" in footnote(ax)


def test_a_posterior_is_drawn_against_its_prior():
    # Known draws stand in for the sampler, whose compilation alone takes seconds.
    bias = br.Misclassification("X", br.priors.uniform(0.93, 1), 0.9)
    report = smoking([bias], "Y ~ X", ndraws=100, interval=None)._report
    share = (np.arange(1000) + 0.5) / 1000
    draws = {"X.sensitivity": 0.95 + 0.01 * share, "X.specificity": np.array([0.9])}
    sizes = pd.DataFrame(1000, ["X"], ["ess", "ess_tail"])
    fit = br.Result(posterior_inference(["X"], share[:, None], draws, sizes, 0.95), report, None)
    ax = fit.plot_priors()
    assert_allclose(labelled(ax, "Posterior").get_data().values, 100, rtol=0.03)
    assert labelled(ax, "Prior").get_ydata().max() == pytest.approx(1 / 0.07)
    assert labelled(fit.plot_draws(), "Posterior").get_label() == "Posterior (95%: 1.03 to 2.65)"
    with pytest.raises(br.SpecificationError, match="no weights"):
        fit.plot_weights()


def test_few_weights_are_stems(ipwm, ax):
    weights, people = ipwm.plot_weights(ax).lines[0].get_data()
    expected = ipwm.weights.round(7).value_counts().sort_index()
    assert_allclose(weights, expected.index, rtol=1e-6)
    assert_allclose(people, expected)


def test_many_weights_are_a_histogram_of_people(ax):
    data = br.datasets.simulate_tutorial(500, 0).assign(p=np.geomspace(0.05, 1, 500), n=2)
    br.adjust("Y ~ X", data, [br.Selection("p")], counts="n", nboot=0).plot_weights(ax)
    people, edges, _ = next(p for p in ax.patches if isinstance(p, StepPatch)).get_data()
    assert (ax.get_xscale(), people.sum()) == ("log", 1000)
    assert_allclose(edges[[0, -1]], [1, 20])
    assert np.ptp(people) <= 2


@pytest.mark.parametrize("exponentiate", [False, True])
def test_a_sweep_of_one_parameter(swept, ax, exponentiate):
    grid = {"exposure.specificity": [0.9, 0.7, 0.75, 0.85, 1], "confounder.effect": [3]}
    br.plot_sweep(br.sweep(swept, grid, exponentiate=exponentiate), ax=ax)
    expected = br.sweep(swept, grid, exponentiate=True).sort_values("exposure.specificity")
    assert ax.get_yscale() == "log"
    assert_allclose(labelled(ax, "Estimate").get_ydata(), expected["estimate"])
    band = labelled(ax, "Interval").get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 1, 1]), expected.iloc[-1, 4:6].astype(float))
    hatched = drawn(ax, "impossible")[0]
    corners = hatched.get_patch_transform().transform(hatched.get_path().vertices)
    assert_allclose(np.unique(corners[:, 0]), [0.7, 0.85])
    assert footnote(ax).startswith("confounder.effect = 3. The grid is coarse")


def test_contours_lie_where_the_estimate_has_their_value(swept, ax):
    grid = {
        "exposure.specificity": np.linspace(0.7, 1, 61),
        "confounder.effect": np.geomspace(1, 10, 31),
    }
    br.plot_sweep(br.sweep(swept, grid), ax=ax)
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")

    def odds_ratio(specificity, effect):
        exposed = [
            (a - (1 - specificity) * n) / (specificity - 0.1) for a, n in [(45, 139), (257, 1202)]
        ]
        crude = exposed[0] / (139 - exposed[0]) / (exposed[1] / (1202 - exposed[1]))
        return crude * (0.2 * effect + 0.8) / (0.6 * effect + 0.4)

    assert_allclose(odds_ratio(*drawn(ax, "null")[0].get_paths()[0].vertices.T), 1, rtol=0.01)
    contours = drawn(ax, "contours")[0]
    assert {"1.5", "2", "3"} <= set(texts(contours.labelTexts))
    path = contours.get_paths()[np.abs(contours.levels - np.log(2)).argmin()]
    assert_allclose(odds_ratio(*path.vertices.T), 2, rtol=0.01)
    edge = drawn(ax, "impossible")[0].get_paths()[0].vertices[:, 0].max()
    assert 0 < edge - LEAST_SPECIFICITY < 0.005
    shaded = drawn(ax, "includes null")[0].get_paths()[0]
    assert shaded.contains_points([(0.95, 5), (0.95, 1.1)]).tolist() == [True, False]


def test_a_sweep_shows_truncated_and_infinite_estimates(fixed, ax):
    frame = br.sweep(fixed, {"X.sensitivity": [0.8, 0.9, 0.95, 1]}).query("term == 'X'")
    br.plot_sweep(frame, ax=ax)
    assert labelled(ax, "Estimate at ∞").get_xdata().tolist() == [0.8]
    truncated = labelled(ax, "Truncated").get_ydata()
    assert_allclose(truncated, [np.nan, np.exp(frame["estimate"].iloc[1]), np.nan, np.nan])


def test_a_stored_sweep_is_never_given_the_wrong_null(fixed, swept):
    def stored(fit):
        frame = br.sweep(fit, {"confounder.effect": [1, 2]}, exponentiate=True)
        ax = br.plot_sweep(pd.read_csv(io.StringIO(frame.to_csv(index=False))))
        return ax.get_yscale(), len(drawn(ax, "null"))

    assert stored(swept) == ("log", 1)
    assert stored(fixed) == ("linear", 0)


@pytest.mark.parametrize("ends", [(0.94, 0.96), (0.5, 1.1), (0.8, 25), (1e-3, 1e4), (1e-99, 1e99)])
def test_ticks_are_round_and_apart(ends):
    ticks = round_ratios(*ends, 8)
    assert 2 <= len(ticks) <= 9
    assert_allclose(ticks, [float(f"{tick:.3g}") for tick in ticks])
    assert (1 in ticks.round(9)) == (ends[0] < 1 < ends[1])


def test_refusals_give_a_reason_and_leave_no_figure(fixed, uncertain, swept):
    names = ["exposure.sensitivity", "exposure.specificity", "confounder.effect"]
    cube = br.sweep(swept, {name: [0.9, 1] for name in names})
    refused = {
        "Did you mean 'X'": lambda: fixed.plot("x"),
        "Pass axes as ax=": lambda: fixed.plot(Figure().add_subplot()),
        "one matplotlib Axes": lambda: fixed.plot(ax=Figure().subplots(2)),
        "no draws to plot": fixed.plot_draws,
        "has a prior": fixed.plot_priors,
        "br.sweep and": fixed.plot_importance,
        "Everyone has the weight 1,": fixed.plot_weights,
        "is fixed": lambda: uncertain.plot_priors("confounder.prevalence[exposure=0]"),
        "Did you mean 'confounder.effect'": lambda: uncertain.plot_priors("confounder.efect"),
        "all vary": lambda: br.plot_sweep(cube),
        "No parameter varies": lambda: br.plot_sweep(cube[:1]),
        "several results": lambda: br.plot_sweep(
            pd.concat([cube[:2], cube[:2].assign(estimate=0)])
        ),
        "what br.sweep returns": lambda: br.plot_sweep(fixed),
    }
    for reason, call in refused.items():
        with pytest.raises(br.BiasregError, match=reason):
            call()
    assert not plt.get_fignums()


def test_without_matplotlib_the_message_names_the_extra(fixed, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"biasreg\[plot\]"):
        fixed.plot()


def test_plots_are_grey_fit_their_figure_and_change_no_setting(uncertain, swept):
    before = dict(mpl.rcParams)
    frame = br.sweep(swept, {"exposure.specificity": [0.7, 0.9, 1], "confounder.effect": [1, 9]})
    for plot in uncertain.plot, lambda: br.plot_sweep(frame):
        ax = plot()
        title = ax.set_title("A")
        ax.figure.canvas.draw()
        pixels = np.asarray(ax.figure.canvas.buffer_rgba())[..., :3]
        assert not np.ptp(pixels, axis=2).any()
        assert (pixels[[0, -1]] == 255).all() and (pixels[:, [0, -1]] == 255).all()
        assert not title.get_window_extent().overlaps(ax.get_legend().get_window_extent())
    assert dict(mpl.rcParams) == before
