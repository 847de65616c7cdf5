"""Designs for `adjust` in which the true effect is known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats
from scipy.special import expit, ndtr

import biasreg as br
from benchmarks.evidence.population import Population
from benchmarks.evidence.runner import Record, Task

EFFECT = np.log(2)
N = 3000
INTERVALS = ("sandwich", "bootstrap")


@dataclass(frozen=True)
class Study:
    """One sample, how to analyse it, and the true coefficients."""

    data: pd.DataFrame
    biases: list[Any]
    formula: str = "Y ~ X + C"
    truth: dict[str, float] = field(default_factory=lambda: {"X": EFFECT})
    options: dict[str, Any] = field(default_factory=lambda: {"counts": "n"})
    replicates: int = 1000


DESIGNS: dict[str, tuple[str, Callable[[Generator], Study]]] = {}


def design(title: str) -> Callable[[Any], Any]:
    def register(function: Callable[[Generator], Study]) -> Callable[[Generator], Study]:
        DESIGNS[function.__name__] = title, function
        return function

    return register


def _exposure(d: pd.DataFrame) -> Any:
    return expit(-0.5 + 0.5 * d.C)


def _log_odds(d: pd.DataFrame) -> Any:
    return -1 + EFFECT * d.X + 0.5 * d.C


def _measured_exposure(d: pd.DataFrame) -> Any:
    return np.where(d.X == 1, d.Y.map(SENSITIVITY), 1 - d.Y.map(SPECIFICITY))


def _validated(d: pd.DataFrame) -> Any:
    return 0.1 + 0.1 * d.Xstar + 0.1 * d.Y


def _draw(rng: Generator, probability: Any) -> Any:
    return (rng.random(len(probability)) < probability).astype(int)


SENSITIVITY, SPECIFICITY = {1: 0.9, 0: 0.75}, {1: 0.8, 0: 0.9}  # by Y
SELECTED = {(1, 1): 0.9, (1, 0): 0.6, (0, 1): 0.4, (0, 0): 0.5}  # by Y and X
GIVEN_RATES = br.Misclassification("X", SENSITIVITY, SPECIFICITY, by="Y", measured="Xstar")
GIVEN_SELECTION = br.Selection(SELECTED, by=["Y", "X"])


def _selected(d: pd.DataFrame) -> Any:
    return np.array([SELECTED[cell] for cell in zip(d.Y, d.X, strict=True)])


EXPOSED = Population().add(C=lambda d: 0.5, X=_exposure)
PERFECT = EXPOSED.add(Y=lambda d: expit(_log_odds(d)))
MEASURED = PERFECT.add(Xstar=_measured_exposure, R=_validated)
UNVALIDATED = MEASURED.observed("Xstar", "Y", "C")
VALIDATED = MEASURED.observed("Xstar", "Y", "C", validated="X")


def _predictive_values(people: Population, name: str, by: list[str]) -> br.PredictiveValues:
    ppv, false = (people.where(f"{name}star == {k}").chance(name, by) for k in (1, 0))
    return br.PredictiveValues(name, ppv, 1 - false, by=by, measured=f"{name}star")


def _confounder(people: Population, by: list[str]) -> br.UnmeasuredConfounder:
    return br.UnmeasuredConfounder(people.where("Y == 0").chance("U", by), 3.0, by=by)


@design("`Misclassification`: exposure, differential")
def exposure(rng: Generator) -> Study:
    return Study(UNVALIDATED.counts(rng, N), [GIVEN_RATES])


@design("`Misclassification`: outcome")
def outcome(rng: Generator) -> Study:
    people = PERFECT.add(Ystar=lambda d: np.where(d.Y == 1, 0.8, 0.1)).observed("X", "Ystar", "C")
    return Study(people.counts(rng, N), [br.Misclassification("Y", 0.8, 0.9, measured="Ystar")])


_GIVEN_VALUES = _predictive_values(MEASURED, "X", ["Y", "C"])


@design("`PredictiveValues`")
def predictive_values(rng: Generator) -> Study:
    return Study(UNVALIDATED.counts(rng, N), [_GIVEN_VALUES])


@design("`PredictiveModel`: internal validation")
def predictive_model(rng: Generator) -> Study:
    model = br.PredictiveModel("X ~ Xstar*Y + Y*C", measured="Xstar")
    return Study(VALIDATED.counts(rng, N), [model])


_SELECTED = PERFECT.add(S=_selected).where("S == 1").observed("X", "Y", "C")


@design("`Selection`")
def selection(rng: Generator) -> Study:
    return Study(_SELECTED.counts(rng, N), [GIVEN_SELECTION])


@design("`SelectionModel`: fitted to the 3,000 invited")
def selection_model(rng: Generator) -> Study:
    cells = PERFECT.cells
    invited = cells.sample(N, replace=True, weights="p", random_state=rng).drop(columns="p")
    invited = invited.assign(S=_draw(rng, _selected(invited)), id=range(N))
    model = br.SelectionModel("S ~ X*Y", validation=invited, id="id")
    return Study(invited[invited.S == 1], [model], options={})


_CONFOUNDED = EXPOSED.add(
    U=lambda d: 0.2 + 0.3 * d.X, Y=lambda d: expit(_log_odds(d) + np.log(3) * d.U)
)
_GIVEN_CONFOUNDER = _confounder(_CONFOUNDED, ["X", "C"])


@design("`UnmeasuredConfounder`")
def confounder(rng: Generator) -> Study:
    return Study(_CONFOUNDED.observed("X", "Y", "C").counts(rng, N), [_GIVEN_CONFOUNDER])


@cache
def _all_six() -> tuple[Population, list[Any]]:
    source = EXPOSED.add(
        W=lambda d: 0.3 + 0.2 * d.X,
        U=lambda d: 0.2 + 0.3 * d.X,
        Y=lambda d: expit(_log_odds(d) - 0.7 * d.W + np.log(3) * d.U),
    )
    people = source.add(
        S=_selected,
        T=lambda d: expit(0.8 * d.Y - 0.5 * d.C),
        Xstar=_measured_exposure,
        Cstar=lambda d: np.where(d.C == 1, 0.85, 0.1),
        R=_validated,
    ).where("S == 1 and T == 1")
    biases = [
        br.PredictiveModel("W ~ Xstar*Y*Cstar"),
        br.Misclassification(
            "X", SENSITIVITY, SPECIFICITY, by="Y", measured="Xstar", model="Y*Cstar*W"
        ),
        _predictive_values(people, "C", ["X", "Y", "W"]),
        br.SelectionModel("T ~ Y + C", coef={"Intercept": 0, "Y": 0.8, "C": -0.5}),
        GIVEN_SELECTION,
        _confounder(source, ["X", "C", "W"]),
    ]
    return people.observed("Xstar", "Y", "Cstar", validated="W"), biases


@design("All six together, 10,000 people")
def together(rng: Generator) -> Study:
    people, biases = _all_six()
    return Study(people.counts(rng, 10_000), biases, "Y ~ X + C + W")


@design("Error rates from internal validation")
def internal(rng: Generator) -> Study:
    return Study(VALIDATED.counts(rng, N), [br.Misclassification("X", by="Y", measured="Xstar")])


@design("Error rates from 500 outside rows")
def outside(rng: Generator) -> Study:
    other = MEASURED.observed("X", "Xstar", "Y").counts(rng, 500)
    bias = br.Misclassification("X", by="Y", measured="Xstar", validation=other)
    return Study(UNVALIDATED.counts(rng, N), [bias])


def _tutorial(rng: Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    main = br.datasets.simulate_tutorial(N, rng).drop(columns="X")
    return main, br.datasets.simulate_tutorial(500, rng)


@design("Tutorial, 500 outside rows: `PredictiveModel`")
def tutorial_model(rng: Generator) -> Study:
    main, other = _tutorial(rng)
    model = br.PredictiveModel("X ~ Xstar + Y + C", validation=other, measured="Xstar")
    return Study(main, [model], options={})


@design("Tutorial, 500 outside rows: `Misclassification`")
def tutorial_rates(rng: Generator) -> Study:
    main, other = _tutorial(rng)
    bias = br.Misclassification("X", by="Y", measured="Xstar", validation=other)
    return Study(main, [bias], options={})


@design("100 clusters of 30")
def clusters(rng: Generator) -> Study:
    cluster = np.repeat(np.arange(100), 30)

    def correlated(probability: Any) -> Any:
        # A Gaussian copula makes a cluster's people alike, and leaves the marginal model true.
        normal = np.sqrt(0.2) * rng.normal(size=100)[cluster] + np.sqrt(0.8) * rng.normal(size=N)
        return (ndtr(normal) < probability).astype(int)

    d = pd.DataFrame({"cluster": cluster, "C": rng.integers(2, size=N)})
    d["X"] = correlated(_exposure(d))
    d["Y"] = correlated(expit(_log_odds(d)))
    d["Xstar"] = _draw(rng, _measured_exposure(d))
    return Study(d.drop(columns="X"), [GIVEN_RATES], options={"cluster": "cluster"})


@design("A continuous covariate, 1,000 people")
def continuous(rng: Generator) -> Study:
    d = pd.DataFrame({"C": rng.normal(size=1000)})
    d["X"] = _draw(rng, _exposure(d))
    d["Y"] = _draw(rng, expit(_log_odds(d)))
    d["Xstar"] = _draw(rng, _measured_exposure(d))
    return Study(d.drop(columns="X"), [GIVEN_RATES], options={}, replicates=500)


@design("Three levels")
def three_levels(rng: Generator) -> Study:
    levels, effects = ["low", "middle", "high"], np.log([1, 1.5, 3])
    matrix = np.array([[0.85, 0.1, 0.05], [0.15, 0.75, 0.1], [0.05, 0.15, 0.8]])
    shares = np.array([[0.5, 0.3, 0.2], [0.3, 0.35, 0.35]])  # by C
    c, x, measured = np.indices((2, 3, 3)).reshape(3, -1)
    cells = {"C": c, "effect": effects[x], "p": shares[c, x] * matrix[x, measured] / 2}
    people = Population(pd.DataFrame({**cells, "X": measured}))
    people = people.add(Y=lambda d: expit(-1 + d.effect + 0.5 * d.C))
    data = people.observed("X", "Y", "C").counts(rng, N)
    data["X"] = pd.Categorical.from_codes(data.X, levels)
    bias = br.Misclassification("X", matrix=pd.DataFrame(matrix, levels, levels))
    return Study(data, [bias], truth={f"X[T.{levels[k]}]": effects[k] for k in (1, 2)})


_SENSITIVITY, _SPECIFICITY = stats.beta(85, 15), stats.beta(90, 10)
_SELECTION = stats.beta(30, 20)


@design("Priors, from which the truth is drawn")
def priors(rng: Generator) -> Study:
    se_1, se_0 = _SENSITIVITY.rvs(2, random_state=rng)
    sp, selected = _SPECIFICITY.rvs(random_state=rng), _SELECTION.rvs(random_state=rng)
    people = PERFECT.add(
        S=lambda d: np.where((d.X == 1) & (d.Y == 1), selected, 0.5),
        Xstar=lambda d: np.where(d.X == 1, np.where(d.Y == 1, se_1, se_0), 1 - sp),
    ).where("S == 1")
    sensitivity = {1: _SENSITIVITY, 0: _SENSITIVITY}
    biases = [
        br.Misclassification("X", sensitivity, _SPECIFICITY, by="Y", measured="Xstar"),
        br.Selection({**dict.fromkeys(SELECTED, 0.5), (1, 1): _SELECTION}, by=["Y", "X"]),
    ]
    return Study(people.observed("Xstar", "Y", "C").counts(rng, N), biases, replicates=500)


def _analyse(build: Callable[[Generator], Study], interval: str, rng: Generator) -> Record:
    study = build(rng)
    fit = br.adjust(
        study.formula,
        study.data,
        study.biases,
        interval=interval,
        nboot=study.replicates,
        ndraws=study.replicates,
        random_state=rng,
        n_jobs=1,
        progress=False,
        **study.options,
    )
    table, counts = fit.to_frame(), fit.diagnostics
    found: Record = {
        term: (table.loc[term] - [t, 0, t, t]).tolist() for term, t in study.truth.items()
    }
    if interval == "sandwich":
        found["unadjusted"] = {term: fit.steps[term].iloc[0] - t for term, t in study.truth.items()}
    return {
        **found,
        **{key: int(counts[f"n_{key}"]) for key in ("failed", "infinite", "truncated")},
    }


TASKS = [
    Task(name, interval, partial(_analyse, build, interval))
    for name, (_, build) in DESIGNS.items()
    for interval in INTERVALS
]
