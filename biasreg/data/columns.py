"""Reading one column: as numbers, as 0/1, or as levels."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from biasreg.arrays import Array
from biasreg.errors import DataError, listing, warn

# Floats with NaN for missing, or levels.
Column: TypeAlias = "Array | pd.Categorical"

_ONE = {"1", "1.0", "yes", "y", "true"}
_ZERO = {"0", "0.0", "no", "n", "false"}
_MISSING_CODES = {".", "-", "--", "?", "na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LIKE_A_NUMBER = re.compile(r"[<>=~'\"($€£+−-]*\s*[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?[%$€£)\s]*")
_SAS_ZERO = 1e-78  # pandas reads a SAS transport file's 0 as 5.4e-79


def label(value: Any) -> Any:
    """A value as a level: trimmed text, an int where a number is whole, None where it is blank."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip() or None
    if isinstance(value, numbers.Integral | np.bool_):
        return int(value)
    if isinstance(value, numbers.Real | Decimal):
        number = float(value)
        return None if np.isnan(number) else int(number) if number.is_integer() else number
    return None if value is None or value is pd.NA else str(value)


def binary_value(level: Any) -> int | None:
    """1 or 0 for any spelling of yes or no, else None."""
    word = str(level).casefold()
    return 1 if word in _ONE else 0 if word in _ZERO else None


def plain_number(level: Any) -> float | None:
    if isinstance(level, str):
        return float(level) if _NUMBER.fullmatch(level) else None
    return float(level)


def is_missing(column: Column) -> Array:
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def is_binary(column: Column) -> bool:
    if isinstance(column, pd.Categorical):
        return False
    return bool(((column == 0) | (column == 1) | np.isnan(column)).all())


def as_levels(column: Column) -> pd.Categorical:
    """A column's values as levels, in order."""
    if isinstance(column, pd.Categorical):
        return column
    codes, values = pd.factorize(column, sort=True)
    return _categorical(codes, [label(value) for value in values])


def _categorical(codes: Array, levels: Sequence[Hashable]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))


def read_labels(series: pd.Series, name: str) -> pd.Categorical:
    """A column of any type as levels: in its own order if it has one, else sorted."""
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    try:
        codes, values = pd.factorize(series, sort=declared)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {name!r} holds lists or other objects, not values.") from None
    labels = [label(value) for value in values]
    if any(isinstance(level, str) for level in labels):
        labels = [level if level is None else str(level) for level in labels]
    levels = list(dict.fromkeys(level for level in labels if level is not None))
    if len(levels) < sum(level is not None for level in labels) and not _all_binary(levels):
        spelled: dict[Any, list[Any]] = {}
        for value, level in zip(values, labels, strict=True):
            spelled.setdefault(level, []).append(value)
        twins = next(s for level, s in spelled.items() if level is not None and len(s) > 1)
        warn(
            f"Column {name!r} has levels that differ only in spaces or type, such as "
            f"{listing(twins, 3)}. They were taken as one level."
        )
    place = {level: k for k, level in enumerate(levels if declared else sorted(levels))}
    recode = np.array([place.get(level, -1) for level in labels] + [-1])
    return _categorical(recode[codes], list(place))


def _all_binary(levels: Sequence[Any]) -> bool:
    return all(binary_value(level) is not None for level in levels)


def read_column(series: pd.Series, name: str, like: Column | None = None) -> Column:
    """A variable of an analysis. With `like`, in the form that it has in the main data."""
    dtype = series.dtype
    if dtype.kind in "mMc" or isinstance(dtype, pd.PeriodDtype):
        raise DataError(
            f"Column {name!r} has type {dtype}, which a model cannot use. Convert it to a number "
            "first, such as the year or the days since a start."
        )
    column: Column
    if dtype.kind in "biuf":
        column = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        column[np.abs(column) < _SAS_ZERO] = 0.0
    else:
        column = read_labels(series, name)
        levels = list(column.categories)
        if isinstance(like, pd.Categorical):
            pass
        elif _all_binary(levels):
            column = _recode(column, [binary_value(level) for level in levels])
        elif like is not None:
            column = as_numbers(column, name)
        elif not isinstance(levels[0], str) and not isinstance(dtype, pd.CategoricalDtype):
            column = _recode(column, levels)
        elif isinstance(levels[0], str):
            _warn_of_odd_levels(levels, name)
    if isinstance(like, pd.Categorical):
        return _spelled_like(as_levels(column), like)
    if not isinstance(column, pd.Categorical) and np.isinf(column).any():
        raise DataError(
            f"Column {name!r} has {np.isinf(column).sum():,} infinite values, the first in row "
            f"{series.index[np.isinf(column).argmax()]}. Correct them, or set them to missing."
        )
    return column


def _recode(column: pd.Categorical, values: Sequence[Any]) -> Array:
    return np.array([*values, np.nan], dtype=float)[column.codes]


def _spelled_like(column: pd.Categorical, like: pd.Categorical) -> pd.Categorical:
    known = {str(level): level for level in like.categories}
    return _categorical(column.codes, [known.get(str(level), level) for level in column.categories])


def _warn_of_odd_levels(levels: list[str], name: str) -> None:
    if _meant_as_numbers(levels) and any(_is_missing_code(level) for level in levels):
        return  # refused where it is used, with a better message
    seen: dict[str, str] = {}
    for level in levels:
        twin = seen.setdefault(" ".join(level.casefold().split()), level)
        if twin != level:
            warn(
                f"Column {name!r} has levels that differ only in case or spaces, such as {twin!r} "
                f"and {level!r}. They were kept apart; if they are one level, spell them alike."
            )
            break
    codes = [level for level in levels if _is_missing_code(level)]
    if codes:
        warn(
            f"Column {name!r} has the level {listing(codes)}, which was taken as a level of its "
            "own. If it means missing, set it to NaN (read_csv has na_values=)."
        )


def _is_missing_code(level: Any) -> bool:
    return str(level).casefold() in _MISSING_CODES


def _meant_as_numbers(levels: Sequence[Any]) -> bool:
    shown = [str(level) for level in levels if not _is_missing_code(level)]
    numeric = sum(bool(_LIKE_A_NUMBER.fullmatch(level)) for level in shown)
    return 2 * numeric > len(shown) or _all_binary(shown)


def is_numeric_text(column: Column) -> bool:
    """Whether a column of text was probably meant as numbers, or as yes and no."""
    if not isinstance(column, pd.Categorical):
        return False
    levels = list(column.categories)
    if not levels or not isinstance(levels[0], str):
        return False
    return _meant_as_numbers(levels)


def refuse_missing_codes(column: Column, name: str) -> None:
    """Stop at numbers or yes/no mixed with text such as '.', even where levels are wanted."""
    if is_numeric_text(column) and any(map(_is_missing_code, as_levels(column).categories)):
        as_numbers(column, name)


def as_numbers(column: Column, name: str) -> Array:
    """The column as floats. Text is converted only where it can be read in just one way."""
    if not isinstance(column, pd.Categorical):
        return column
    levels = list(column.categories)
    values = [plain_number(level) for level in levels]
    odd = [level for level, value in zip(levels, values, strict=True) if value is None]
    if odd:
        odd.sort(key=lambda level: not _is_missing_code(level))
        raise DataError(
            f"Column {name!r} is needed as numbers but arrived as text, with values such as "
            f"{listing(odd[:3])}. Convert it first: read_csv has na_values= for missing codes, "
            "decimal= and thousands=. If the values are categories, write C() round its name."
        )
    if np.isinf(np.array(values, float)).any():
        raise DataError(f"Column {name!r} has infinite values. Correct them, or set them missing.")
    if levels and isinstance(levels[0], str):
        warn(
            f"Column {name!r} arrived as text and was read as numbers. If its values are "
            "categories, write C() round its name."
        )
    return _recode(column, values)


def as_binary(column: Column, name: str, role: str) -> Array:
    """A variable whose event must be known: 0, 1 or NaN."""
    if is_binary(column):
        return np.asarray(column)
    levels = list(as_levels(column).categories)
    if len(levels) <= 2:
        raise DataError(
            f"Column {name!r} ({role}) is coded {listing(levels)}, which does not say which level "
            f"is the event. Recode it to 1 and 0, for example data[{name!r}] = data[{name!r}].map("
            f"{{{levels[-1]!r}: 1, {(levels[0] if len(levels) > 1 else 'other')!r}: 0}}) if "
            f"{levels[-1]!r} is the event."
        )
    odd = [level for level in levels if binary_value(level) is None]
    raise DataError(
        f"Column {name!r} ({role}) must be binary (0/1, true/false or yes/no), but also holds "
        f"{listing(odd, 4)}. Recode those values, to NaN if they mean missing."
    )


def find_level(key: Any, levels: Sequence[Any]) -> int | None:
    """The position of the level that a user's key names, however the data spelled it."""
    wanted = label(key)
    spellings = [wanted, str(wanted)]
    if wanted is not None and not any(isinstance(level, str) for level in levels):
        spellings.append(plain_number(wanted))
        if set(levels) <= {0, 1}:
            spellings.append(binary_value(wanted))
    return next((levels.index(s) for s in spellings if s is not None and s in levels), None)
