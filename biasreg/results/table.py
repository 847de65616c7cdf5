"""The result of `adjust_table`."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NoReturn, Protocol

import numpy as np
import pandas as pd

from biasreg.distributions.parameters import Values
from biasreg.errors import SpecificationError
from biasreg.results.base import Report, Rerun
from biasreg.results.risks import RiskResult
from biasreg.results.summary import number
from biasreg.uncertainty.inference import Inference
from biasreg.uncertainty.options import Options

_USE_RECORDS = (
    "A table's result has no {}. For another measure pass measure=; for risks use "
    'br.adjust("outcome ~ exposure", table.to_frame(), biases, counts="n").'
)


class _Stepwise(Protocol):
    def stepwise(self, options: Options, draws: Values) -> pd.DataFrame: ...

    def expanded(self) -> pd.DataFrame: ...


def _cell(count: float) -> str:
    return f"{count:.2g}" if 0 < count < 1 else f"{count:,.1f}"


class TableResult(RiskResult):
    """A table's corrected measure of association. It has every member of `Result`.

    Attributes
    ----------
    params : pandas.Series
        One of `log_odds_ratio`, `log_risk_ratio`, `risk_difference` and `log_rate_ratio`.
    steps : pandas.DataFrame
        `params` as observed and after each bias. With priors, medians of the systematic draws.
    table : pandas.DataFrame
        The four cells, likewise. A confounder changes the estimate but not the cells.
    naive : Result
        The table as observed, with its Wald interval.

    Examples
    --------
    >>> import biasreg as br
    >>> bias = br.Misclassification("exposure", sensitivity=0.94, specificity=0.97)
    >>> fit = br.adjust_table(br.TwoByTwo(126, 92, 71, 224), [bias], nboot=0)
    >>> fit.table["exposed_cases"].round(1).to_dict()
    {'observed': 126.0, 'exposure': 131.3}
    """

    _rerun: Rerun

    def __init__(
        self, inference: Inference, report: Report, rerun: Rerun, table: _Stepwise
    ) -> None:
        super().__init__(inference, report, rerun)
        self._table = table

    @cached_property
    def _stages(self) -> pd.DataFrame:
        return self._table.stepwise(self._rerun.options, self._inference.draws)

    @property
    def steps(self) -> pd.DataFrame:
        return self._stages.iloc[:, :1].copy()

    @property
    def table(self) -> pd.DataFrame:
        return self._stages.iloc[:, 1:].copy()

    @property
    def naive(self) -> RiskResult:
        return self._unadjusted(self._stages.to_numpy()[0, :1], self._rerun.analysis)

    def expanded(self) -> pd.DataFrame:
        """The corrected table as weighted rows, on which an ordinary GLM gives `params`.

        That GLM's standard errors are wrong. With priors the cells are those at their medians.

        Returns
        -------
        pandas.DataFrame
            `outcome`, `exposure`, `_row` (the cell's position), `_weight` and `_offset`. For
            person-time there are two rows: `outcome` counts cases, and `_offset` holds log time.
        """
        return self._table.expanded()

    def predict(self, new: Any) -> NoReturn:
        """Refused: a table need not stand for a population, and has no model to predict from."""
        raise SpecificationError(_USE_RECORDS.format("predict"))

    def marginal(self, variable: str) -> NoReturn:
        """Refused, like `predict`."""
        raise SpecificationError(_USE_RECORDS.format("marginal"))

    def _conventional(self) -> Inference:
        return self.naive._inference

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        cells = self.table.map(_cell).rename(columns=lambda name: name.replace("_", " "))
        estimates = np.exp(self.steps) if self._is_log_ratio[0] else self.steps
        cells[self._ratio_names()[0]] = estimates.iloc[:, 0].map(number)
        return [*super()._tables(), ("Step by step", cells.T)]
