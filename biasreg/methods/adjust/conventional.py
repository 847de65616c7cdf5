"""The analysis that ignores the biases, by statsmodels."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, SpecificationWarning

from biasreg.arrays import Array
from biasreg.biases.study import OFFSET
from biasreg.data.rows import Rows
from biasreg.data.sample import Sample


def _fit(sample: Sample, model: GLM, clusters: Array | None, start: Array | None) -> Any:
    """With clusters or sampling weights a careful analyst's standard errors are robust."""
    options: dict[str, Any] = {} if sample.row_weight is None else {"cov_type": "HC0"}
    if clusters is not None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # It doubts weights with robust errors, and takes a saturated fit for a separated one.
        warnings.simplefilter("ignore", SpecificationWarning)
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        return model.fit(start_params=start, tol=1e-10, **options)


def conventional_fit(
    sample: Sample,
    rows: Rows,
    matrix: Array,
    response: Array,
    family: Any,
    start: Array | None,
    names: Sequence[str] | None = None,
    outcome: str = "y",
) -> Any:
    """The statsmodels result on the rows that were analysed. The arrays are by pattern."""
    counted = slice(None) if sample.row_weight is None else sample.row_weight > 0
    pattern, index = sample.row_pattern[counted], sample.index[sample.row_position[counted]]
    counts = sample.row_count[counted]
    model = GLM(
        pd.Series(response[pattern], index, name=outcome),
        pd.DataFrame(matrix[pattern], index, names),
        family=copy.deepcopy(family),
        offset=rows[OFFSET][pattern] if OFFSET in rows else None,
        freq_weights=None if (counts == 1).all() else counts,
        var_weights=None if sample.row_weight is None else sample.row_weight[counted],
    )
    clusters = sample.row_labels.get("cluster")
    return _fit(
        sample, model, None if clusters is None else clusters.codes[counted].astype(int), start
    )


def conventional_covariance(
    sample: Sample, rows: Rows, matrix: Array, response: Array, family: Any, coef: Array
) -> Array:
    """Its covariance, from the patterns alone wherever they hold all that matters."""
    if sample.row_weight is not None or "cluster" in sample.row_labels:
        return np.asarray(
            conventional_fit(sample, rows, matrix, response, family, coef).cov_params()
        )
    offset = rows.get(OFFSET)
    model = GLM(response, matrix, copy.deepcopy(family), offset, freq_weights=sample.people)
    return np.asarray(_fit(sample, model, None, coef).cov_params())
