"""Importing what the extra `bayes` installs."""

from __future__ import annotations

import importlib
import warnings
from types import ModuleType


def load(module: str) -> ModuleType:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ArviZ announces its next version on import
            return importlib.import_module(module)
    except ImportError as error:
        if (error.name or "").startswith("biasreg"):
            raise
        raise ImportError(
            f'br.bayes needs NumPyro and ArviZ ({error}). Install them with: pip install "biasreg'
            '[bayes]", or from a checkout: pip install ".[bayes]"'
        ) from error
