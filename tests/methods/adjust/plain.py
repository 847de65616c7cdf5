"""A correction the slow way, with statsmodels on duplicated rows. Shares no code with biasreg."""

import numpy as np
import pandas as pd
import patsy
from scipy.special import expit

from tests.methods.ipwm.plain import logistic


def fitted(formula, data, fitter=logistic):
    """The coefficients, and a function that predicts. `data.w` weights the rows."""
    response, design = patsy.dmatrices(formula, data[data.w > 0])
    coef = fitter(np.asarray(design), np.asarray(response)[:, 0], data.w[data.w > 0].to_numpy())
    return coef, lambda rows: expit(patsy.dmatrix(design.design_info, rows) @ coef)


def copies(data, variable, probability):
    return pd.concat(
        [
            data.assign(**{variable: 0}, w=data.w * (1 - probability)),
            data.assign(**{variable: 1}, w=data.w * probability),
        ],
        ignore_index=True,
    )


def with_model(data, formula, outside=None, fitter=logistic):
    """Copies weighted by a predictive model, fitted outside or to the rows that know the truth."""
    variable = formula.split()[0]
    source = data.dropna(subset=variable) if outside is None else outside
    probability = pd.Series(fitted(formula, source, fitter)[1](data), data.index)
    return copies(
        data, variable, data[variable].fillna(probability) if outside is None else probability
    )


def with_rates(data, variable, model, sensitivity, specificity, fitter=logistic):
    """Copies weighted by the plug-in method. The measured column is the variable's name and s."""
    seen = data[f"{variable}s"]
    measured = fitted(f"{variable}s ~ {model}", data, fitter)[1](data)
    prevalence = np.clip((measured + specificity - 1) / (sensitivity + specificity - 1), 0, 1)
    one = prevalence * np.where(seen, sensitivity, 1 - sensitivity)
    zero = (1 - prevalence) * np.where(seen, 1 - specificity, specificity)
    return copies(data, variable, one / (one + zero))


def rates_in(outside, variable):
    right = outside[variable] == outside[f"{variable}s"]
    return [np.average(right, weights=outside.w * (outside[variable] == k)) for k in (1, 0)]
