"""Quantitative bias analysis in regression.

The names in `__all__`, `biasreg.priors` and `biasreg.datasets` are public. All else is private.
"""

from biasreg import datasets, priors
from biasreg.errors import (
    BiasregError,
    BiasregWarning,
    DataError,
    EstimationError,
    SpecificationError,
)
from biasreg.methods.ipwm.api import ipwm
from biasreg.results.base import Result
from biasreg.results.ipwm import IPWMResult
from biasreg.results.summary import Summary

__version__ = "0.1.0"

__all__ = [
    "BiasregError",
    "BiasregWarning",
    "DataError",
    "EstimationError",
    "IPWMResult",
    "Result",
    "SpecificationError",
    "Summary",
    "datasets",
    "ipwm",
    "priors",
]
