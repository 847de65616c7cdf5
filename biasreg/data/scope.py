"""The names that a formula can use besides the data's columns."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

_LIBRARIES = ("biasreg.", "sklearn.", "joblib.", "contextlib")
_lent: ContextVar[Mapping[str, Any] | None] = ContextVar("lent", default=None)


@dataclass(frozen=True)
class Categories:
    """What `C()` returns: values to be coded as dummies."""

    values: Any
    contrast: Any = None
    levels: Any = None
    reference: Any = None


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    if isinstance(data, Categories):
        return replace(data, contrast=contrast, levels=data.levels if levels is None else levels)
    return Categories(data, contrast, levels)


def _factor(x: Any, levels: Any = None) -> Categories:
    return _categories(x, None, levels)


def _relevel(x: Any, ref: Any) -> Categories:
    return replace(_categories(x), reference=ref)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _identity(x: Any) -> Any:
    return x


def _vector(*values: Any) -> list[Any]:
    return list(values)


# Functions whose value for one row does not depend on the other rows.
ROW_WISE: dict[str, Any] = {
    "C": _categories,
    "I": _identity,
    "factor": _factor,
    "relevel": _relevel,
    "log": _log,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": _vector,
    **{
        name: getattr(np, name)
        for name in ("exp", "sqrt", "log2", "log10", "log1p", "abs", "floor")
    },
    **{n: getattr(patsy.builtins, n) for n in ("Treatment", "Sum", "Poly", "Helmert", "Diff")},
}
BUILT_IN: dict[str, Any] = {
    **ROW_WISE,
    **{n: getattr(patsy.builtins, n) for n in ("center", "standardize", "scale", "bs", "cr", "cc")},
    **{f.__name__: f for f in (min, max, len, range, list, round, int, float, bool, str)},
    "te": patsy.builtins.te,
    "mean": np.mean,
    "median": np.median,
    "quantile": np.quantile,
    "np": np,
    "pd": pd,
    "TRUE": True,
    "FALSE": False,
}
# A caller's own `C` or `I` is a vector or a loop index far more often than a function.
RESERVED = {"C", "I"}


def callers_names(texts: Iterable[Any]) -> dict[str, Any]:
    """What the words in these formulas mean in the code that called biasreg."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame = frame.f_back
    spaces = [] if frame is None else [frame.f_globals, frame.f_locals]
    words = {w for text in texts if isinstance(text, str) for w in re.findall(r"[^\W\d]\w*", text)}
    return {w: space[w] for space in [*spaces, _lent.get() or {}] for w in words if w in space}


@contextmanager
def lending(names: Mapping[str, Any]) -> Iterator[None]:
    """Add names from the place where an estimator was made, which a worker cannot see."""
    token = _lent.set(names)
    try:
        yield
    finally:
        _lent.reset(token)
