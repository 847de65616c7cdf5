"""Simulated studies with thin validation data, a selection in doubt, or rates as papers give them.

Each returns the arguments of `br.adjust`. The true coefficient of x is log 2 unless it says
otherwise.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import biasreg as br
from benchmarks.designs import LOG2, flip, measure
from benchmarks.evidence.calls import call


def cohort(rng, n, exposed=-1.0, risk=-1.5):
    age = rng.normal(size=n).round(1)
    x = flip(rng, expit(exposed + 0.5 * age))
    return pd.DataFrame({"age": age, "x": x, "y": flip(rng, expit(risk + LOG2 * x + 0.4 * age))})


def selection_frame(rng, n=8000):
    """The frame of everyone holds the recorded x."""
    frame = cohort(rng, n).assign(id=range(n))
    frame["s"] = flip(rng, expit(frame.eval("-0.5 + 0.3*age + 0.2*x + 0.2*y + 1.5*x*y")))
    frame["x"] = measure(rng, frame.x, 0.75, 0.9)
    selection = br.SelectionModel("s ~ x*y + age", validation=frame, id="id")
    return call("y ~ x + age", frame[frame.s == 1], br.Misclassification("x", 0.75, 0.9), selection)


def no_false_positives(rng, n=30_000, each=60):
    """Outside validation often shows no false positive."""
    data, truth = cohort(rng, n, exposed=-2.9), np.repeat([0.0, 1.0], each)
    data["xs"] = measure(rng, data.pop("x"), 0.85, 0.985)
    outside = pd.DataFrame({"x": truth, "xs": measure(rng, truth, 0.85, 0.985)})
    return call("y ~ x + age", data, br.Misclassification("x", measured="xs", validation=outside))


def only_recorded_cases_reviewed(rng, n=20_000):
    """The sensitivity is 0.7, and no validated row can show it."""
    data = cohort(rng, n, exposed=-0.5, risk=-3)
    data["ys"] = measure(rng, data.y, 0.7, 0.98)
    data["y"] = data.y.where((data.ys == 1) & (rng.random(n) < 0.25))
    return call("y ~ x + age", data, br.Misclassification("y", measured="ys"))


def cases_sampled_as_recorded(rng, n=40_000):
    """Selection is listed last, and belongs first."""
    data = cohort(rng, n, risk=-3.5)
    data["y"] = measure(rng, data.y, 0.85, 0.97)
    data = data[rng.random(n) < np.where(data.y == 1, 0.9, 0.06)]
    selection = br.Selection({1: 0.9, 0: 0.06}, by="y")
    return call("y ~ x + age", data, br.Misclassification("y", 0.85, 0.97), selection)


def few_missed_cases_in_sites(rng, n=20_000):
    """Each of 20 sites reviews 10 recorded cases and 15 others. Few are missed cases, or none."""
    data = cohort(rng, n, exposed=-0.5, risk=-3).assign(site=rng.integers(20, size=n))
    data["ys"] = measure(rng, data.y, 0.95 - 0.1 * data.x, 0.99)
    turn = data.iloc[rng.permutation(n)].groupby(["site", "ys"]).cumcount().sort_index()
    data["y"] = data.y.where(turn < 15 - 5 * data.ys)
    return call("y ~ x + age", data, br.TwoPhase({"y": "ys"}, by=["site", "ys"]))


def two_planned_waves(rng, n=10_000):
    """Many strata show no error in the first wave."""
    data = cohort(rng, n, exposed=-1.5, risk=-3)
    data = data.assign(xs=measure(rng, data.x, 0.9, 0.98), ys=measure(rng, data.y, 0.85, 0.99))
    design, known = br.TwoPhase({"x": "xs", "y": "ys"}, by=["xs", "ys"]), np.zeros(n, bool)
    for wave in 150, 250, 0:
        seen = data.assign(x=data.x.where(known), y=data.y.where(known))
        if wave:
            plan = br.plan_validation("y ~ x + age", seen, design, term="x", n=wave)
            known[plan.sample(random_state=rng)] = True
    return call("y ~ x + age", seen, design)


def five_clinics_validated(rng, clinics=60):
    """The true coefficient is 0.7, and all the validated rows lie in five clinics."""
    site = np.repeat(np.arange(clinics), 60)
    n, shared = len(site), rng.normal(size=(2, clinics))[:, site]
    data = cohort(rng, n).assign(site=site)
    y = (0.7 + 0.3 * shared[1]) * data.x + 0.4 * data.age + 0.5 * shared[0] + rng.normal(size=n)
    data = data.assign(
        xs=measure(rng, data.x, 0.75, 0.93), ys=y + 0.4 * shared[1] + rng.normal(0, 0.4, n)
    )
    data = data.assign(x=data.x.where(site < 5), y=y.where(site < 5))
    design = br.TwoPhase({"x": "xs", "y": "ys"})
    return call("y ~ x + age", data, design, family="gaussian", cluster="site")


def case_cohort_with_a_skewed_marker(rng, n=4000):
    """The true coefficient is 0.4. A few subcohort members have great leverage."""
    age = rng.normal(size=n)
    x = np.exp(0.2 * age + rng.normal(0, 0.6, n))
    onset, end = rng.exponential(225 * np.exp(-0.4 * x - 0.5 * age)), rng.uniform(3, 8, n)
    assayed = (onset < end) | (rng.random(n) < 0.06)
    data = pd.DataFrame(
        {
            "age": age,
            "x": np.where(assayed, x, np.nan),
            "t": np.minimum(onset, end),
            "e": onset < end,
        }
    )
    return call("Surv(t, e) ~ x + age", data, br.TwoPhase({"x": None}, by="e"))


def stand_in_often_blank(rng, n=20_000):
    """Whether the stand-in of age is blank depends on the outcome."""
    data, known = cohort(rng, n, risk=-2.2), rng.random(n) < 0.15
    blank = rng.random(n) < expit(-0.5 - 1.2 * data.y - data.x * (1 - data.y))
    data["xs"] = measure(rng, data.x, 0.8, 0.93)
    data["ages"] = (0.8 * data.age + rng.normal(0, 0.6, n)).mask(blank)
    data = data.assign(x=data.x.where(known), age=data.age.where(known))
    return call("y ~ x + age", data, br.TwoPhase({"x": "xs", "age": "ages"}))


def exposure_that_levels_off(rng, n=200_000):
    """For `br.bayes`, whose default model of x is a straight line."""
    illnesses = np.minimum(rng.negative_binomial(1, 0.3, n), 12)
    x = flip(rng, np.select([illnesses == 0, illnesses == 1], [0.03, 0.35], 0.55))
    y = flip(rng, expit(-3 + LOG2 * x + 0.3 * illnesses))
    data = pd.DataFrame({"illnesses": illnesses, "y": y, "x": measure(rng, x, 0.8, 0.92)})
    return call("y ~ x + illnesses", data, br.Misclassification("x", 0.8, 0.92))


def repeats_in_random_controls(rng, n=4000):
    """The true coefficient is 0.6. Having a repeat depends on y alone."""
    y = flip(rng, np.full(n, 0.5))
    w1, w2 = rng.normal(0.6 * y) + rng.normal(0, 0.9, (2, n))
    data = pd.DataFrame(
        {"y": y, "w1": w1, "w2": np.where((y == 0) & (rng.random(n) < 0.4), w2, np.nan)}
    )
    return call("y ~ x", data, br.MeasurementError("x", measured=["w1", "w2"]))


def sampled_on_the_recorded_exposure(rng, n=300_000):
    """The column of probabilities is listed last, and belongs first."""
    data = cohort(rng, n, exposed=-3)
    data["x"] = measure(rng, data.x, 0.85, 0.97)
    data["p"] = np.where(data.x == 1, 0.02, 0.2)
    return call(
        "y ~ x + age",
        data[rng.random(n) < data.p],
        br.Misclassification("x", 0.85, 0.97),
        br.Selection("p"),
    )


def few_errors_in_own_rows(rng, n=20_000):
    """Recorded positives are ten times likelier to be validated, and few of any kind are."""
    data = cohort(rng, n, exposed=-2.2)
    data["xs"] = measure(rng, data.x, 0.8, 0.99)
    data["x"] = data.x.where(rng.random(n) < np.where(data.xs == 1, 0.03, 0.003))
    return call("y ~ x + age", data, br.Misclassification("x", measured="xs"))


def few_errors_in_three_levels(rng, n=20_000, each=50):
    matrix = np.array([[0.96, 0.03, 0.01], [0.1, 0.88, 0.02], [0.02, 0.08, 0.9]])

    def measured(level):
        return (rng.random((len(level), 1)) > matrix.cumsum(axis=1)[level]).sum(axis=1).clip(0, 2)

    age, level = rng.normal(size=n).round(1), rng.choice(3, n, p=[0.75, 0.17, 0.08])
    y = flip(rng, expit(-1.5 + np.array([0, 0.3, LOG2])[level] + 0.4 * age))
    names, truth = np.array(list("abc")), np.repeat(range(3), each)
    outside = pd.DataFrame({"x": names[truth], "xs": names[measured(truth)]})
    data = pd.DataFrame({"age": age, "y": y, "xs": names[measured(level)]})
    return call("y ~ x + age", data, br.Misclassification("x", measured="xs", validation=outside))


def few_errors_for_a_table(rng, n=30_000, each=60):
    """The arguments of `br.adjust_table`."""
    x, truth = flip(rng, np.full(n, 0.07)), np.repeat([0.0, 1.0], each)
    y, seen = flip(rng, expit(-1.5 + LOG2 * x)), measure(rng, x, 0.85, 0.985)
    table = br.TwoByTwo(*(int(((y == i) & (seen == j)).sum()) for i in (1, 0) for j in (1, 0)))
    outside = pd.DataFrame({"exposure": truth, "seen": measure(rng, truth, 0.85, 0.985)})
    return {
        "table": table,
        "biases": [br.Misclassification("exposure", measured="seen", validation=outside)],
    }


def recorded_outcome(rng, n, se=0.7, sp=0.98):
    """An outcome with a curved effect of age. Its true value is `y`, and its record `ys`."""
    age = rng.uniform(-2, 2, n).round(1)
    x = flip(rng, expit(-0.3 + 0.5 * age - 0.3 * age**2))
    y = flip(rng, expit(-3 + LOG2 * x + 0.4 * age + 0.2 * age**2))
    return pd.DataFrame({"age": age, "x": x, "y": y, "ys": measure(rng, y, se, sp)})


CURVED = "y ~ x + age + I(age**2)"


@cache
def true_ppv():
    age = np.linspace(-2, 2, 4001).round(1)
    exposed, eta = expit(-0.3 + 0.5 * age - 0.3 * age**2), -3 + 0.4 * age + 0.2 * age**2
    risk = np.mean(exposed * expit(eta + LOG2) + (1 - exposed) * expit(eta))
    return 0.7 * risk / (0.7 * risk + 0.02 * (1 - risk))


def published_ppv(rng, n=20_000):
    data = recorded_outcome(rng, n).assign(y=lambda d: d.ys)
    return call(CURVED, data, br.Misclassification("y", sensitivity=0.7, ppv=true_ppv()))


def own_review(rng, n=20_000):
    """Recorded cases alone are reviewed, and the exposed ones more often."""
    data = recorded_outcome(rng, n)
    data["y"] = data.y.where((data.ys == 1) & (rng.random(n) < 0.1 + 0.25 * data.x))
    return call(CURVED, data, br.Misclassification("y", sensitivity=0.7, measured="ys"))


def _rates_by_age(data):
    return expit(1.2 + 0.5 * data.y - 0.5 * data.age), expit(2.5 - 0.4 * data.y + 0.4 * data.age)


def rates_for_each_person(rng, n=5000):
    data = cohort(rng, n)
    data["se"], data["sp"] = _rates_by_age(data)
    data["x"] = measure(rng, data.x, data.se, data.sp)
    return call("y ~ x + age", data, br.Misclassification("x", "se", "sp"))


def smooth_rates(rng, n=8000, outside=False):
    data = cohort(rng, n + 3000 * outside)
    data["xs"] = measure(rng, data.x, *_rates_by_age(data))
    frame, data = data[n:] if outside else None, data[:n]
    validated = rng.random(n) < (0 if outside else np.where(data.xs == 1, 0.35, 0.15))
    bias = br.Misclassification("x", measured="xs", validation=frame, error_model="y + age")
    return call("y ~ x + age", data.assign(x=data.x.where(validated)), bias)
