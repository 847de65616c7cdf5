"""What a Bayesian result computes on demand, from its draws and without JAX."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from biasreg.arrays import Array
from biasreg.biases.flow import Flow
from biasreg.biases.study import OFFSET
from biasreg.data.expression import Expression, People
from biasreg.data.formula import Factor
from biasreg.data.rows import Rows
from biasreg.distributions.parameters import Values, some
from biasreg.methods.adjust.analysis import Snapshot
from biasreg.methods.adjust.counterfactuals import Counterfactuals
from biasreg.methods.adjust.fitted import FittedRegression, expanded_frame
from biasreg.methods.adjust.prediction import Predictor
from biasreg.methods.bayes.convergence import convergence, inference_data
from biasreg.methods.bayes.copies import copies
from biasreg.methods.bayes.likelihood import Table
from biasreg.methods.bayes.model import Model
from biasreg.methods.bayes.options import Settings
from biasreg.methods.bayes.parts import Measurement
from biasreg.results.risks import RISK_NAMES, risk_contrasts

_DRAWS_FOR_WEIGHTS = 500


@dataclass(frozen=True)
class FittedPosterior:
    model: Model
    conventional: FittedRegression  # with no biases
    settings: Settings
    draws: Array  # (chains * draws, parameters)
    statistics: Mapping[str, Array]  # the sampler's, each (chains, draws)

    @property
    def values(self) -> Values:
        return dict(zip(self.model.places, self.draws.T, strict=True))

    @property
    def coef(self) -> Array:
        return self.draws[:, : len(self.model.analysis.design.names)]

    def _by_chain(self, values: Values) -> dict[str, Array]:
        return {name: draws.reshape(self.settings.chains, -1) for name, draws in values.items()}

    def _sampled(self) -> dict[str, Array]:
        values = self.values
        return self._by_chain({name: values[name] for name in self.model.parameters.uncertain})

    def convergence(self) -> pd.DataFrame:
        return convergence(self._sampled())

    def idata(self) -> Any:
        return inference_data(self._sampled(), self.statistics)

    def models(self) -> dict[str, pd.Series]:
        values, found = self.values, {}
        for model in self.model.regressions[1:]:
            lead = f"{model.variable.name}.coef["
            found[model.variable.name] = pd.Series(
                {n[len(lead) : -1]: np.median(values[n]) for names in model.names for n in names}
            )
        return found

    def naive(self) -> Any:
        return self.conventional.naive()

    def observed(self) -> tuple[Array, Array]:
        """The unadjusted estimates and their covariance; NaN if their terms are other ones."""
        analysis, size = self.conventional.analysis, self.coef.shape[1]
        if analysis.names != self.model.analysis.design.names:
            return np.full(size, np.nan), np.full((size, size), np.nan)
        return self.conventional.observed(), analysis.unadjusted_covariance()

    def predict(self, new: Any, offset: Any) -> pd.Series:
        model, analysis = self.model, self.conventional.analysis
        predictor = Predictor(
            analysis.response.factor.name,
            model.analysis.design,
            copies(model.patterns, model.corrected)[-1],
            self.conventional.offsets,
            model.confounders,
            analysis.family,
        )
        return predictor(self.coef, self.values, new, offset)

    def expanded(self) -> pd.DataFrame:
        model, sample = self.model, self.model.sample
        table = model.table(model.patterns, model.patterns.n)
        factors = zip(model.parts, table.factors[len(model.regressions) :], strict=True)
        chosen = tuple(factor for (_, part), factor in factors if not isinstance(part, Measurement))
        selection = Table(np.ones_like(table.possible), chosen)
        draws = self.draws[:: max(len(self.draws) // _DRAWS_FOR_WEIGHTS, 1)]
        weights = np.zeros_like(table.possible)
        for values in draws:
            joint = table(values, np)
            weights += joint / joint.sum(axis=0) / selection(values, np) / len(draws)
        kept = np.flatnonzero(table.possible)
        rows, pattern = (
            copies(model.patterns, model.corrected)[-1].take(kept),
            kept % model.patterns.n,
        )
        flow = Flow((weights * sample.people).ravel()[None, kept], np.ones(1), self._offset(rows))
        return expanded_frame(sample, Snapshot(rows, pattern, ()), flow)

    def _offset(self, rows: Rows) -> Array:
        offset = np.zeros(rows.n) + rows.get(OFFSET, 0.0)
        for step in self.model.confounders:
            by_stratum = np.median(step.offset(self.values, np.arange(len(step.strata))), axis=0)
            offset += by_stratum[step.strata.require(rows, step.name)]
        return offset[None]

    def standardised(self, variable: str) -> tuple[Array, pd.DataFrame]:
        """The draws of the risks and their contrasts in the source population, and how they mix."""
        model, analysis, values = self.model, self.conventional.analysis, self.values
        rows = copies(model.covariates, [model.outcome, *model.latent])[-1]
        risks_of = Counterfactuals(
            variable,
            rows,
            model.analysis.design,
            _outcome(model),
            analysis.family,
            model.confounders,
        )
        factors = tuple(regression.factor(rows, model.places) for regression in model.regressions)
        source = Table(np.ones(rows.n).reshape(-1, model.covariates.n), factors)
        selected, rng = model.likelihood().selected, self.settings.stream(2)
        risks = np.empty((len(self.draws), 2))
        for k, draw in enumerate(self.draws):
            # The covariates' own distribution is uncertain too: this is its Dirichlet posterior.
            people = rng.gamma(model.covariate_people)
            if selected is not None:
                people /= selected.table(draw, np).sum(axis=0)
            shares = (source(draw, np) * people).ravel() / people.sum()
            at = some(values, slice(k, k + 1)) if model.confounders else {}
            risks[k] = risks_of(self.coef[k : k + 1], at, None)[0] @ shares
        found = risk_contrasts(risks)
        return found, convergence(self._by_chain(dict(zip(RISK_NAMES, found.T, strict=True))))


def _outcome(model: Model) -> Expression:
    """The outcome as the column that the model keeps it in, even if the formula computes it."""
    return Expression(
        Factor.of(model.outcome.name), People(model.patterns, model.sample.people, {})
    )
