"""The regression that ignores the biases, by statsmodels.

Its models are slow to import, so this module is imported only when such a fit is asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.conditional_models import ConditionalLogit, ConditionalResultsWrapper
from statsmodels.genmod.generalized_linear_model import GLM, GLMResultsWrapper
from statsmodels.stats.sandwich_covariance import cov_cluster

from biasreg.arrays import Array
from biasreg.data.sample import Sample
from biasreg.errors import FILTERS_LOCK, SpecificationError


class _Escaping:
    """statsmodels writes the names of terms into HTML as they are, markup and all."""

    _results: Any
    model: Any

    def summary(self, yname: Any = None, xname: Any = None, *args: Any, **kwargs: Any) -> Any:
        return self._escaped(self._results.summary, yname, xname, *args, **kwargs)

    def summary2(self, yname: Any = None, xname: Any = None, *args: Any, **kwargs: Any) -> Any:
        return self._escaped(self._results.summary2, yname, xname, *args, **kwargs)

    def _escaped(self, summarise: Any, yname: Any, xname: Any, *args: Any, **kwargs: Any) -> Any:
        yname, xname = yname or self.model.endog_names, xname or self.model.exog_names
        plain = summarise(yname, xname, *args, **kwargs)
        safe = summarise(escape(yname), [escape(name) for name in xname], *args, **kwargs)
        for table, safe_table in zip(plain.tables, safe.tables, strict=True):
            if not isinstance(table, pd.DataFrame):  # pandas escapes for itself
                table.as_html = safe_table.as_html
        plain.as_html = lambda: f'<div class="mathjax_ignore tex2jax_ignore">{safe.as_html()}</div>'
        return plain


class _EscapingResults(_Escaping, GLMResultsWrapper):
    pass


class _EscapingConditional(_Escaping, ConditionalResultsWrapper):
    pass


def conditional_fit(
    sample: Sample,
    outcome: str,
    is_case: Array,
    sets: Array,
    matrix: Array,
    names: Sequence[str],
    offset: Array | None,
    start: Array | None,
) -> Any:
    """All arrays are by pattern, and `sets` is −1 where a set has no case or no control."""
    if sample.row_weight is not None:
        raise SpecificationError(
            "statsmodels' conditional logistic regression takes no weights. For the conventional "
            "fit call adjust again without the biases."
        )
    pattern = sample.row_pattern.repeat(sample.row_count.astype(np.intp))
    pattern = pattern[sets[pattern] >= 0]
    with FILTERS_LOCK, np.errstate(all="ignore"):
        model = ConditionalLogit(
            pd.Series(is_case[pattern] * 1.0, name=outcome),
            pd.DataFrame(matrix[pattern], columns=names),
            groups=sets[pattern],
            **({} if offset is None else {"offset": offset[pattern]}),
        )
        return _EscapingConditional(model.fit(start, disp=False)._results)


def glm_fit(model: GLM, robust: bool, clusters: Array | None, start: Array | None) -> Any:
    """With clusters or sampling weights a careful analyst's standard errors are robust.

    statsmodels is kept from warning, since silencing it would change the filters of every thread.
    """
    with np.errstate(all="ignore"):
        mean = None if start is None else model.predict(start)
        exact = mean is not None and np.allclose(mean, model.endog, rtol=0, atol=1e-7)
        # It would take a fit without residuals for a separated one, and warn at each iteration.
        result = model.fit(
            start, maxiter=0 if exact else 100, tol=1e-10, cov_type="HC0" if robust else "nonrobust"
        )._results
        if exact:
            weights = model.iweights * model.family.weights(mean)
            result.normalized_cov_params = np.linalg.pinv(model.exog.T * weights @ model.exog)
            result.converged = True
        if clusters is not None:
            # Its own small-sample factor would count rows, where it should count people.
            groups, people, width = len(np.unique(clusters)), model.wnobs, model.exog.shape[1]
            factor = np.divide(groups * (people - 1.0), (groups - 1.0) * (people - width))
            result.cov_params_default = factor * cov_cluster(result, clusters, use_correction=False)
            result.cov_type, result.n_groups = "cluster", groups
            description = "Standard Errors are robust to cluster correlation (cluster)"
            result.cov_kwds = {**result.cov_kwds, "groups": clusters, "description": description}
    return _EscapingResults(result)
