"""Evaluating one factor of a formula, with whatever state it needs learnt from the people."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from biasreg.arrays import Array
from biasreg.data import limits
from biasreg.data.columns import (
    as_numbers,
    binary_value,
    is_numeric_text,
    label,
    plain_number,
    refuse_missing_codes,
)
from biasreg.data.formula import Factor, column_named
from biasreg.data.rows import Rows, distinct
from biasreg.data.scope import BUILT_IN, RESERVED, ROW_WISE, Categories
from biasreg.errors import BiasregError, DataError, SpecificationError, listing, suggestion, warn

_AS_LEVELS = ("C", "factor", "relevel")
_INSTEAD = {
    "poly": "Write x + I(x^2), or use bs().",
    "ns": "Natural splines are cr(x, df=4, constraints='center').",
    "cut": "Use pd.cut(x, bins).",
    "cbind": "Give one row for events and one for non-events, with counts=.",
}
_LOGIC = {ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or}


@dataclass(frozen=True)
class People:
    """Those from whom `center`, splines and the like learn, and the caller's own names."""

    patterns: Rows
    counts: Array
    scope: Mapping[str, Any]
    offered: list[str] = field(default_factory=list)  # the frame's columns, for suggestions

    def __getstate__(self) -> dict[str, Any]:
        # The caller's variables that merely share a column's name stay behind.
        used = {k: v for k, v in self.scope.items() if callable(v) or k not in self.offered}
        return {**vars(self), "scope": cloudpickle.dumps(used)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, scope=cloudpickle.loads(state["scope"]))


class Expression:
    """A factor as a function of a row alone, so that it means the same on any set of rows."""

    def __init__(self, factor: Factor, people: People) -> None:
        self.factor = factor
        self.names: dict[str, Any] = {}
        self.lookup: tuple[Rows, Any] | None = None
        tree = ast.parse(factor.code, mode="eval")
        self.numbers = self._columns_meant_as_numbers(tree, people.patterns)
        if factor.column is not None:
            return
        binder = _Binder(self, people)
        tree = binder.visit(tree)
        if not factor.columns:
            raise SpecificationError(f"The term {factor.name} uses no column of the data.")
        self.source = ast.unparse(tree)
        if not binder.row_wise:
            self._learn(tree, people)

    def __getstate__(self) -> dict[str, Any]:
        # The caller's functions may be lambdas or live in a notebook, which pickle refuses.
        return {**vars(self), "names": cloudpickle.dumps(self.names)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, names=cloudpickle.loads(state["names"]))

    def __call__(self, rows: Rows) -> Any:
        """Floats, (n,) or (n, k), or `Categories`."""
        if self.factor.column is not None:
            values = self._column(rows, self.factor.column)
        elif self.lookup is not None:
            values = self._look_up(rows, *self.lookup)
        else:
            values = self._run(self.source, rows)
        return self._tidy(values, rows.n)

    def bind(self, value: Any) -> ast.Name:
        name = f"_bound_{len(self.names)}"
        self.names[name] = value
        return ast.Name(name, ast.Load())

    def _columns_meant_as_numbers(self, tree: ast.AST, rows: Rows) -> set[str]:
        as_levels = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in _AS_LEVELS:
                as_levels |= {id(argument) for argument in node.args[:1]}
            elif isinstance(node, ast.Compare | ast.Call) and _has_text(node):
                as_levels |= {id(subject) for subject in _subjects(node)}
        numbers = set()
        for node in ast.walk(tree):
            name = column_named(node.id) if isinstance(node, ast.Name) else None
            if name is not None and name in rows and is_numeric_text(rows[name]):
                refuse_missing_codes(rows[name], name)
                if id(node) not in as_levels:
                    numbers.add(name)
        return numbers

    def _column(self, rows: Rows, name: str) -> Any:
        return as_numbers(rows[name], name) if name in self.numbers else rows[name]

    def _run(self, source: str, rows: Rows) -> Any:
        space = {"__builtins__": {}, **self.names}
        for node in ast.walk(ast.parse(source, mode="eval")):
            if isinstance(node, ast.Name) and (name := column_named(node.id)) is not None:
                space[node.id] = pd.Series(self._column(rows, name), copy=True)
        try:
            with np.errstate(all="ignore"):
                return eval(source, space)
        except BiasregError:
            raise
        except Exception as error:
            text = [n for n in self.factor.columns if isinstance(rows[n], pd.Categorical)]
            hint = f" Note that {listing(text)} holds categories, not numbers." if text else ""
            raise SpecificationError(
                f"Cannot compute the term {self.factor.name}: {error}.{hint}"
            ) from error

    def _tidy(self, values: Any, n: int) -> Any:
        wrapped = values if isinstance(values, Categories) else None
        values = values if wrapped is None else wrapped.values
        if not isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            values = np.asarray(values)
        if values.shape[:1] != (n,) or values.ndim > 2:
            raise SpecificationError(f"The term {self.factor.name} must give one value per row.")
        if wrapped is not None:
            return replace(wrapped, values=values)
        if values.dtype.kind not in "iuf":
            return Categories(values)
        bad = ~np.isfinite(values).reshape(n, -1).all(axis=1)
        if bad.any():
            raise DataError(
                f"The term {self.factor.name} is infinite or undefined for some rows, as the log "
                f"of 0 is. Check {listing(self.factor.columns)}, or change the term."
            )
        return values.astype(float, copy=False)

    def _learn(self, tree: ast.AST, people: People) -> None:
        """Freeze knots, means and the like at their values among the people."""
        if any(name not in people.patterns for name in self.factor.columns):
            raise SpecificationError(
                f"The term {self.factor.name} may need to learn from the values of a variable "
                "that was never measured. Use that variable as it is, or name its measured=."
            )
        if people.counts.sum() > limits.MOST_PEOPLE_FOR_TRANSFORMS:
            raise SpecificationError(
                f"The term {self.factor.name} is computed on one row per person, and there are "
                f"over {limits.MOST_PEOPLE_FOR_TRANSFORMS:,}. Compute it as a column first."
            )
        used = people.patterns.select(self.factor.columns)
        pattern, example = distinct(used.columns.values(), used.n)
        counts = np.bincount(pattern, people.counts).astype(np.intp)
        present = np.flatnonzero(counts)
        cases, counts = used.take(example[present]), counts[present]
        everyone = cases.take(np.repeat(np.arange(cases.n), counts))
        self.source = ast.unparse(_Freezer(self, everyone).visit(tree))
        values = self._run(self.source, everyone)
        values = _take(self._tidy(values, everyone.n), np.cumsum(counts) - 1)
        for part in (np.arange(cases.n), np.arange((cases.n + 1) // 2)):
            try:
                alone = self._tidy(self._run(self.source, cases.take(part)), len(part))
            except BiasregError:
                alone = None
            if alone is None or not _same(alone, _take(values, part)):
                self.lookup = (cases, values)  # such as pd.qcut, or a z-score of the caller's own
                return

    def _look_up(self, rows: Rows, cases: Rows, values: Any) -> Any:
        both = cases.stack(rows)
        pattern, _ = distinct(both.columns.values(), both.n)
        place = np.full(pattern.max() + 1, -1)
        place[pattern[: cases.n]] = np.arange(cases.n)
        found = place[pattern[cases.n :]]
        if (found < 0).any():
            raise DataError(
                f"The term {self.factor.name} depends on the whole sample, so it is known only at "
                f"the values of {listing(self.factor.columns)} that the sample had. Compute it as "
                "a column first, or use center(), standardize() or fixed cut points."
            )
        return _take(values, found)


def _take(values: Any, positions: Array) -> Any:
    if isinstance(values, Categories):
        inner = values.values
        return replace(values, values=getattr(inner, "array", inner)[positions])
    return values[positions]


def _same(left: Any, right: Any) -> bool:
    if isinstance(left, Categories) or isinstance(right, Categories):
        return type(left) is type(right) and list(left.values) == list(right.values)
    tolerance = 1e-12 * np.abs(right).max()
    return bool(left.shape == right.shape and np.allclose(left, right, 1e-12, tolerance))


def _has_text(node: ast.AST) -> bool:
    return any(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in ast.walk(node))


def _subjects(node: ast.AST) -> list[ast.AST]:
    """The columns whose levels the text in this comparison or call would name."""
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return [node.func.value] if node.func.attr in ("isin", "eq", "ne", "map") else []
    return []


class _Binder(ast.NodeTransformer):
    """Resolves names, and makes Python's operators do what a formula's author means."""

    def __init__(self, expression: Expression, people: People) -> None:
        self.expression, self.people = expression, people
        self.term = expression.factor.name
        self.row_wise = True
        self.called: set[int] = set()
        self.settings: set[int] = set()

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.called.add(id(node.func))
        for argument in [*node.args[1:], *node.keywords]:
            self.settings |= {id(inner) for inner in ast.walk(argument)}
        if isinstance(node.func, ast.Attribute):
            self.settings |= {id(a) for a in node.args if node.func.attr in ("isin", "map")}
        self._spell_levels(node)
        self.generic_visit(node)
        function: Any = None
        if isinstance(node.func, ast.Name):
            function = self.expression.names.get(node.func.id)
        elif isinstance(node.func, ast.Attribute):
            module = self.expression.names.get(getattr(node.func.value, "id", ""))
            function = getattr(module, node.func.attr, None)
        if not (isinstance(function, np.ufunc) or any(function is f for f in ROW_WISE.values())):
            self.row_wise = False
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self._spell_levels(node)
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.row_wise = False
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if type(node.op) in _LOGIC:
            return ast.Call(
                self.expression.bind(_LOGIC[type(node.op)]), [node.left, node.right], []
            )
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert | ast.Not):
            return ast.Call(self.expression.bind(np.logical_not), [node.operand], [])
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name, called = node.id, id(node) in self.called
        if column_named(name) is not None:
            return node
        if name in self.people.scope and name not in RESERVED:
            value = self.people.scope[name]
            if callable(value) if called else self._is_constant(value, id(node) in self.settings):
                return self.expression.bind(value)
        if name in BUILT_IN and (called or id(node) in self.settings or name in _CONSTANTS):
            return self.expression.bind(BUILT_IN[name])
        if called:
            raise SpecificationError(
                f"The term {self.term} calls {name}(), which is not defined. "
                + _INSTEAD.get(name, suggestion(name, BUILT_IN))
            )
        if name in BUILT_IN and isinstance(BUILT_IN[name], type):
            return self.expression.bind(BUILT_IN[name])
        raise SpecificationError(
            f"The term {self.term} needs the column {name!r}, which is not in the data. "
            + suggestion(name, self.people.offered)
        )

    def _is_constant(self, value: Any, is_setting: bool) -> bool:
        """Whether one of the caller's variables is safe to use: never a stand-in for a column."""
        if isinstance(value, ModuleType) or np.isscalar(value):
            return True
        if not is_setting or isinstance(value, pd.Series | pd.DataFrame):
            return False
        sizes = (self.people.patterns.n, int(self.people.counts.sum()))
        return not hasattr(value, "__len__") or len(value) < min(max(sizes), 100)

    def _spell_levels(self, node: ast.AST) -> None:
        """Make `smoker == "yes"` work although the column was read as 1 and 0."""
        for subject in _subjects(node):
            name = column_named(getattr(subject, "id", ""))
            if name is None or name not in self.people.patterns:
                continue
            column = self.people.patterns[name]
            for constant in ast.walk(node):
                if isinstance(constant, ast.Constant) and isinstance(constant.value, str):
                    constant.value = self._level(constant.value, name, column)

    def _level(self, text: str, name: str, column: Any) -> Any:
        level = label(text)
        if isinstance(column, pd.Categorical):
            if level not in column.categories:
                warn(f"The term {self.term} names {text!r}, which is no level of {name!r}.")
            return level
        value = binary_value(level) if binary_value(level) is not None else plain_number(text)
        if value is None:
            raise SpecificationError(
                f"The term {self.term} compares {name!r} with {text!r}, but that column holds "
                "numbers, or yes and no."
            )
        return value


_CONSTANTS = ("np", "pd", "TRUE", "FALSE")


class _Freezer(ast.NodeTransformer):
    """Replaces each call that summarises the people, or learns from them, by what it found."""

    def __init__(self, expression: Expression, everyone: Rows) -> None:
        self.expression, self.everyone = expression, everyone

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        function = self.expression.names.get(getattr(node.func, "id", ""))
        if hasattr(function, "__patsy_stateful_transform__"):
            kind = function.__patsy_stateful_transform__  # type: ignore[union-attr]
            # patsy's transforms hold only arrays, but refuse to be pickled.
            transform = type(kind.__name__, (kind,), {"__getstate__": object.__getstate__})()
            node.func = self.expression.bind(transform.memorize_chunk)
            self.expression._run(ast.unparse(node), self.everyone)
            self.expression._run(
                f"{self.expression.bind(transform.memorize_finish).id}()", self.everyone
            )
            node.func = self.expression.bind(transform.transform)
            return node
        value = self.expression._run(ast.unparse(node), self.everyone)
        per_person = isinstance(value, Categories) or np.shape(value)[:1] == (self.everyone.n,)
        return node if per_person else self.expression.bind(value)
