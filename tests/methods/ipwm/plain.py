"""IPWM the slow way, with statsmodels and a frame for every step. Shares no code with biasreg."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy.special import expit, logit

DATA = Path(__file__).parents[2] / "data"
ROLES = {"outcome_true": "Y", "exposure_true": "A", "outcome_mis": "Z", "exposure_mis": "B"}
SATURATED = ["Y ~ A*Z*B*L", "A ~ Z*B*L", "Z ~ B*L", "B ~ L"]


def study():
    """1,500 simulated people."""
    return pd.read_csv(DATA / "ipwm_study.csv")


def predictive(terms="age + sex"):
    return [f"{start} {terms}" for start in ("Y ~ A + Z + B +", "A ~ Z + B +", "Z ~ B +", "B ~")]


def error_rates(terms="age + sex"):
    return [f"Y ~ A + {terms}", f"A ~ {terms}", "Z ~ Y + A", "B ~ A"]


def contrasts(unexposed, exposed):
    ratios = logit(exposed) - logit(unexposed), np.log(exposed / unexposed)
    return np.array([*ratios, exposed - unexposed, unexposed, exposed])


def logistic(design, response, weights, start=None):
    model = sm.GLM(response, design, sm.families.Binomial(), var_weights=weights)
    return model.fit(start, tol=1e-12).params


def firth(design, response, weights, start=None):
    """Firth's modified score equations by Fisher scoring, with an explicit hat matrix diagonal."""
    coef = np.zeros(design.shape[1])
    for _ in range(2000):
        risk = expit(design @ coef)
        variance = weights * risk * (1 - risk)
        inverse = np.linalg.inv(design.T * variance @ design)
        hat = variance * (design @ inverse * design).sum(axis=1)
        step = inverse @ design.T @ (weights * (response - risk) + hat * (0.5 - risk))
        coef += step / max(2, np.abs(step).max())
        if np.abs(step).max() < 1e-11:
            return coef
    raise AssertionError("The plain Firth fit did not converge.")


class PlainIPWM:
    """All 16 values of (Y, A, Z, B) for each row; `em` fits the models to those that agree."""

    def __init__(self, formulas, data, em=False, fitter=logistic):
        self.data, self.em, self.fitter = data, em, fitter
        self.states = pd.DataFrame(list(product((0, 1), repeat=4)), columns=list("YAZB"))
        covariates = data.drop(columns=list("YAZB"))
        self.copies = self.states.merge(covariates, how="cross")
        shown, assigned = np.tile(data[list("YAZB")], (16, 1)), self.copies[list("YAZB")].to_numpy()
        self.agrees = (np.isnan(shown) | (shown == assigned)).all(axis=1)
        self.designs, self.names = {}, {}
        for formula in formulas:
            name, terms = formula.split(" ~ ")
            info = patsy.dmatrix(terms, data.fillna({"Y": data.Z, "A": data.B})).design_info
            self.designs[name] = np.asarray(patsy.dmatrix(info, self.copies))
            self.names[name] = info.column_names

    def joint(self, coefs):
        factors = (
            expit((2 * self.copies[n] - 1) * (d @ coefs[n])) for n, d in self.designs.items()
        )
        return np.prod(list(factors), axis=0).reshape(16, -1)

    def fit(self, weights):
        agrees, coefs = self.agrees.reshape(16, -1), {}
        share = agrees / agrees.sum(axis=0)
        for _ in range(500):
            before = dict(coefs)
            for name, design in self.designs.items():
                used = self.em | self.data[name].notna().to_numpy()
                amount = (share * weights * used).ravel()
                kept, response = amount > 0, self.copies[name].to_numpy()
                coefs[name] = self.fitter(
                    design[kept], response[kept], amount[kept], coefs.get(name)
                )
            if not self.em or (
                before and all(abs(coefs[n] - before[n]).max() < 1e-7 for n in coefs)
            ):
                return coefs
            share = self.joint(coefs) * agrees
            share /= share.sum(axis=0)
        raise AssertionError("Plain EM did not converge.")

    def row_weights(self, coefs, weights):
        joint, s, found = self.joint(coefs), self.states, np.zeros(len(self.data))
        for b in (0, 1):
            risk = joint[(s.Y == 1) & (b == s.A)].sum(axis=0) / joint[b == s.A].sum(axis=0)
            seen, here = joint[(s.Z == 1) & (b == s.B)].sum(axis=0), (b == self.data.B).to_numpy()
            found[here] = (np.average(here, weights=weights) * risk / seen)[here]
        return found

    def params(self, weights=None, coefs=None):
        weights = np.ones(len(self.data)) if weights is None else np.asarray(weights, float)
        self.coefs = self.fit(weights) if coefs is None else coefs
        self.weights = self.row_weights(self.coefs, weights)
        values = self.weights * self.data.Z
        return contrasts(
            *(np.average(values, weights=weights * (b == self.data.B)) for b in (0, 1))
        )


def propensity_weighted(data, outcome, exposure, terms):
    data = data.dropna(subset=[outcome, exposure])
    design, exposed = np.asarray(patsy.dmatrix(terms, data)), data[exposure].to_numpy()
    score = expit(design @ logistic(design, exposed, np.ones(len(data))))
    weights = (1 - exposed) / (1 - score), exposed / score
    return contrasts(*(np.average(data[outcome], weights=w) for w in weights))


def saturated_params(cells, counts):
    """With saturated models IPWM standardises the table, each stratum filled from its validated."""
    cells = cells.assign(n=counts)
    strata = [cells.L, cells.Z, cells.B]
    validated = cells.n * cells.Y.notna()
    n = (
        validated
        * cells.n.groupby(strata).transform("sum")
        / validated.groupby(strata).transform("sum")
    )
    risk = (n * cells.Y).groupby([cells.A, cells.L]).sum() / n.groupby([cells.A, cells.L]).sum()
    return contrasts(*(risk.unstack() @ (cells.n.groupby(cells.L).sum() / cells.n.sum())))
