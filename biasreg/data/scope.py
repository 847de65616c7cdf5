"""The names that a formula can use besides the data's columns."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

_LIBRARIES = ("biasreg.", "sklearn.", "joblib.", "contextlib")
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*\b(?!\s*=(?!=))")  # but not `df` in `bs(x, df=4)`
_LONG = 100
_CONTRASTS = (patsy.Treatment, patsy.Sum, patsy.Poly, patsy.Helmert, patsy.Diff)
_lent: ContextVar[Mapping[str, Any] | None] = ContextVar("lent", default=None)


@dataclass(frozen=True)
class Categories:
    """What `C()` returns: values to be coded as dummies."""

    values: Any
    contrast: Any = None
    levels: Any = None
    reference: Any = None


@dataclass(frozen=True)
class Contrast:
    """One of patsy's contrasts, such as `Treatment("b")`, which itself refuses to be pickled."""

    kind: type
    settings: dict[str, Any]


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    if isinstance(contrast, _CONTRASTS):
        contrast = Contrast(type(contrast), dict(vars(contrast)))
    if isinstance(data, Categories):
        return replace(data, contrast=contrast, levels=data.levels if levels is None else levels)
    return Categories(data, contrast, levels)


def _factor(x: Any, levels: Any = None) -> Categories:
    return _categories(x, None, levels)


def _relevel(x: Any, ref: Any) -> Categories:
    return replace(_categories(x), reference=ref)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(x: Any) -> Any:
    values = np.asarray(x.values if isinstance(x, Categories) else x)
    if values.dtype.kind not in "biuf" and any(isinstance(value, str) for value in values.flat):
        raise TypeError("its levels are text, so give them scores first, with Series.map")
    return values.astype(float)


def _as_integer(x: Any) -> Any:
    return np.trunc(_as_numeric(x))


def _cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> Any:
    if np.ndim(breaks):
        breaks = np.sort(breaks)
        if include_lowest and not right:  # in R it then closes the last interval
            x = np.where(x == breaks[-1], breaks[-2], x)
    groups = pd.cut(x, breaks, right, labels, include_lowest=include_lowest)
    return groups + 1 if labels is False else groups


def _sd(x: Any) -> Any:
    return np.std(x, ddof=1)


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
    "as_numeric": _as_numeric,
    "as_integer": _as_integer,
    "ceiling": np.ceil,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": _vector,
    **{
        name: getattr(np, name)
        for name in ("exp", "sqrt", "log2", "log10", "log1p", "abs", "floor")
    },
    **{kind.__name__: kind for kind in _CONTRASTS},
}
BUILT_IN: dict[str, Any] = {
    **ROW_WISE,
    **{n: getattr(patsy.builtins, n) for n in ("center", "standardize", "scale", "bs", "cr", "cc")},
    **{f.__name__: f for f in (min, max, len, range, list, round, int, float, bool, str)},
    "te": patsy.builtins.te,
    "cut": _cut,
    "sd": _sd,
    "mean": np.mean,
    "median": np.median,
    "quantile": np.quantile,
}
CONSTANTS = {"np": np, "pd": pd, "TRUE": True, "FALSE": False, "Inf": np.inf}
# A caller's own `C` or `I` is a vector or a loop index far more often than a function.
RESERVED = {"C", "I"}


def callers_names(texts: Iterable[Any]) -> dict[str, Any]:
    """What the words in these formulas mean in the code that called biasreg."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame = frame.f_back
    spaces = [] if frame is None else [frame.f_globals, frame.f_locals]
    words = {w for text in texts if isinstance(text, str) for w in _WORD.findall(text)}
    found = {w: space[w] for space in [*spaces, _lent.get() or {}] for w in words if w in space}
    return {word: value for word, value in found.items() if _may_take_part(value)}


def _may_take_part(value: Any) -> bool:
    """Frames and long vectors never stand in for a column, and must not travel with a result."""
    if callable(value) or isinstance(value, ModuleType | str):
        # `from math import log` must not hide the log that works on a column.
        return getattr(value, "__module__", None) != "math"
    if isinstance(value, pd.Series) or hasattr(value, "columns"):
        return False
    if isinstance(value, np.ndarray):
        return value.size < _LONG
    return isinstance(value, Mapping) or not isinstance(value, Sized) or len(value) < _LONG


@contextmanager
def lending(names: Mapping[str, Any]) -> Iterator[None]:
    """Add names from the place where an estimator was made, which a worker cannot see."""
    token = _lent.set(names)
    try:
        yield
    finally:
        _lent.reset(token)
