"""A simulated study, and every way in which a frame can enter an analysis of it.

An entry point takes a function that rewrites a frame, applies it to the one frame that it is
about, and returns labelled numbers. `names` renames columns in both the frame and the formulas.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import biasreg as br

BINARY = ["case", "true_case", "smoker", "true_smoker", "male", "chosen"]


@cache
def _simulate(n, seed, validated):
    rng = np.random.default_rng(seed)
    age, male = rng.integers(200, 800, n) / 10, rng.binomial(1, 0.5, n)
    true_smoker = rng.binomial(1, expit(0.5 * male - 0.4))
    true_case = rng.binomial(1, expit(0.9 * true_smoker + 0.02 * (age - 50) - 0.6))
    known = rng.random(n) < validated
    return pd.DataFrame(
        {
            "case": np.where(rng.random(n) < 0.15, 1 - true_case, true_case),
            "smoker": np.where(rng.random(n) < 0.15, 1 - true_smoker, true_smoker),
            "true_case": np.where(known, true_case, np.nan),
            "true_smoker": np.where(known, true_smoker, np.nan),
            "male": male,
            "age": age,
            "site": rng.choice(["east", "north", "süd"], n).astype(object),
            "stage": rng.integers(1, 4, n),
            "years": rng.integers(1, 40, n) / 4,
            "chosen": rng.binomial(1, 0.5 + 0.2 * true_case),
        }
    )


def study(n=400):
    return _simulate(n, 1, 0.6).copy()


def outside():
    """Other people, all of them validated."""
    return _simulate(300, 2, 1.0).copy()


def unchanged(frame):
    return frame


class Names(dict):
    def __missing__(self, name):
        return name


REST = "{male} + {age} + C({site})"
JOINT = [
    "{true_case} ~ {true_smoker} + {case} + {smoker} + " + REST,
    "{true_smoker} ~ {case} + {smoker} + " + REST,
    "{case} ~ {smoker} + " + REST,
    "{smoker} ~ " + REST,
]
FORMULA = "{case} ~ {true_smoker} + " + REST


def spelled(text, names):
    plain = Names(
        {k: v if v.replace(".", "").isidentifier() else f"`{v}`" for k, v in names.items()}
    )
    return text.format_map(plain)


def frame_of(data, names, change=unchanged):
    return change(data.rename(columns=names))


def rates(names):
    by_case = {1: 0.85, 0: 0.8}
    return br.Misclassification(
        names["true_smoker"], by_case, 0.9, by=names["case"], measured=names["smoker"]
    )


def ipwm_fit(change, names):
    formulas = [spelled(text, names) for text in JOINT]
    return br.ipwm(formulas, frame_of(study(), names, change), nboot=0)


def adjust_fit(change, names, bias=None):
    data = frame_of(study().drop(columns="chosen"), names, change)
    return br.adjust(spelled(FORMULA, names), data, [bias or rates(names)], nboot=0)


@cache
def _clean_fit(fit, renamed):
    return fit(unchanged, Names(renamed))


def ipwm(change, names):
    fit = ipwm_fit(change, names)
    return pd.concat([fit.params, fit.models[names["true_case"]]])


def adjust(change, names):
    return adjust_fit(change, names).params


def predictive_frame(change, names):
    formula = spelled("{true_smoker} ~ {smoker} + {case} + " + REST, names)
    validation = frame_of(outside(), names, change)
    bias = br.PredictiveModel(formula, validation=validation, measured=names["smoker"])
    return adjust_fit(unchanged, names, bias).params


def rates_frame(change, names):
    bias = br.Misclassification(
        names["true_smoker"],
        measured=names["smoker"],
        by=[names["male"]],
        validation=frame_of(outside(), names, change),
    )
    return adjust_fit(unchanged, names, bias).params


def selection_frame(change, names):
    formula = spelled("{chosen} ~ {case} + {smoker} + " + REST, names)
    bias = br.SelectionModel(formula, validation=frame_of(outside(), names, change))
    data = frame_of(study().drop(columns="chosen"), names)
    return br.adjust(spelled("{case} ~ {smoker}", names), data, [bias], nboot=0).params


def _described(predictions):
    """The same whatever the rows' order, and whether a row is NaN or left out."""
    return pd.Series(np.sort(predictions.dropna().to_numpy()))


def adjust_predict(change, names):
    fit = _clean_fit(adjust_fit, tuple(names.items()))
    return _described(fit.predict(frame_of(outside(), names, change)))


def ipwm_predict(change, names):
    fit = _clean_fit(ipwm_fit, tuple(names.items()))
    return _described(fit.predict(frame_of(outside(), names, change)))


def estimators(change, names):
    data, formula = frame_of(study(), names, change), spelled(FORMULA, names)
    models = [
        br.IPWM([spelled(text, names) for text in JOINT], nboot=0),
        br.BiasAdjustedClassifier(formula, [rates(names)], nboot=0),
        br.BiasAdjustedRegressor(formula, [rates(names)], nboot=0),
    ]
    return pd.concat([model.fit(data).result_.params for model in models])


FITS = [ipwm, adjust, estimators]
FRAMES = [predictive_frame, selection_frame]
PREDICTIONS = [adjust_predict, ipwm_predict]
WITH_COVARIATES = [*FITS, *FRAMES, *PREDICTIONS]  # these use male, age and site
ENTRIES = [*WITH_COVARIATES, rates_frame]


def spread(cases):
    """Each case through `adjust` and a prediction, and through the slower entry points in turn."""
    slower = [ipwm, predictive_frame, estimators, rates_frame, selection_frame]
    return [
        (entry, case)
        for k, case in enumerate(cases)
        for entry in (adjust, PREDICTIONS[k % 2], slower[k % 5])
    ]


@cache
def clean(entry):
    return entry(unchanged, Names())


def run(entry, change=unchanged, **names):
    return entry(change, Names(names))


def assert_same(found, expected):
    pd.testing.assert_series_equal(found, expected, rtol=1e-9, atol=1e-11)


def changing(columns, convert):
    """A change to those of the columns that a frame has."""

    def change(frame):
        return frame.assign(**{name: convert(frame[name]) for name in columns if name in frame})

    return change


def setting(column, value, rows=slice(0, 7)):
    """A change to a few cells."""

    def convert(series):
        series = series.astype(float if isinstance(value, float) and column != "site" else object)
        series.iloc[rows] = value
        return series

    return changing([column], convert)
