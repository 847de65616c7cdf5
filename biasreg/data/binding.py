"""Resolving a term's names, and making Python's operators do what a formula's author means."""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterator, Mapping, Sequence, Sized
from functools import reduce
from itertools import pairwise
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from biasreg.data.columns import is_numeric_text, refuse_missing_codes
from biasreg.data.formula import Factor, column_named
from biasreg.data.rows import Rows
from biasreg.data.scope import BUILT_IN, CONSTANTS, RESERVED, ROW_WISE
from biasreg.data.spelling import binary_value, find_level, folded, label, plain_number
from biasreg.errors import SpecificationError, suggestion, warn

_AS_LEVELS = ("C", "factor", "relevel")
_ON_LEVELS = ("isin", "eq", "ne", "map")  # methods whose first argument names levels
_INSTEAD = {
    "poly": "Write x + I(x^2), or use bs().",
    "ns": "Natural splines are cr(x, df=4, constraints='center').",
    "rcs": "Natural splines are cr(x, df=4, constraints='center').",
    "cbind": "Give one row for events and one for non-events, with counts=.",
    "Surv": 'For rates use family="poisson" with offset(log(time)).',
    "strata": "There is no conditional regression. Adjust for the matching factors instead.",
    "cluster": "Pass the column's name as cluster=.",
    "interaction": "Write C(a):C(b).",
    "is_na": "Rows with missing values are dropped first, so make the indicator a column.",
    "ln": "The natural logarithm is log().",
}


class Names(dict[str, Any]):
    """The objects that a term's source refers to."""

    def bind(self, value: Any) -> ast.Name:
        name = f"_bound_{len(self)}"
        self[name] = value
        return ast.Name(name, ast.Load())

    def call(self, function: Any, *arguments: ast.expr) -> ast.Call:
        return ast.Call(self.bind(function), list(arguments), [])

    def __reduce__(self) -> tuple[Any, ...]:
        # The caller's functions may be lambdas or live in a notebook, which pickle refuses.
        return _restore_names, (cloudpickle.dumps(dict(self)),)


def _restore_names(stored: bytes) -> Names:
    return Names(cloudpickle.loads(stored))


def columns_meant_as_numbers(tree: ast.AST, rows: Rows) -> set[str]:
    """The columns of text that the term uses as numbers, and not as levels."""
    as_levels = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in _AS_LEVELS:
            as_levels |= {id(argument) for argument in node.args[:1]}
        for subject, levels in _level_namings(node):
            if any(isinstance(getattr(level, "value", 0), str) for level in levels):
                as_levels.add(id(subject))
    numbers = set()
    for node in ast.walk(tree):
        name = _column(node)
        if name is not None and name in rows and is_numeric_text(rows[name]):
            refuse_missing_codes(rows[name], name)
            if id(node) not in as_levels:
                numbers.add(name)
    return numbers


def _column(node: ast.AST) -> str | None:
    return column_named(node.id) if isinstance(node, ast.Name) else None


def _level_namings(node: ast.AST) -> Iterator[tuple[ast.AST, Sequence[Any]]]:
    """Each operand of a comparison or `isin`, with the nodes that would name its levels."""
    if isinstance(node, ast.Compare):
        for left, right in pairwise([node.left, *node.comparators]):
            yield left, _members(right)
            yield right, _members(left)
    elif isinstance(node, ast.Call) and node.args:
        method = node.func
        if isinstance(method, ast.Attribute) and method.attr in _ON_LEVELS:
            yield method.value, _members(node.args[0])


def _members(node: ast.AST) -> Sequence[Any]:
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return node.elts
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "c":
        return node.args
    return node.keys if isinstance(node, ast.Dict) else [node]


def _number(value: Any) -> Any:
    """True counts as 1, as in R. NumPy would add two conditions with "or"."""
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def _among(values: Any, wanted: Any) -> Any:
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    return series.isin([wanted] if np.isscalar(wanted) else wanted)


class Binder(ast.NodeTransformer):
    """Rewrites a term so that its only names are columns and entries of `names`."""

    def __init__(
        self,
        factor: Factor,
        names: Names,
        rows: Rows,
        scope: Mapping[str, Any],
        offered: Sequence[str],
    ) -> None:
        self.factor, self.term, self.names = factor, factor.name, names
        self.rows, self.scope, self.offered = rows, scope, offered
        self.row_wise = True
        self._called: set[int] = set()
        self._settings: set[int] = set()  # nodes that may be a list, such as knots or levels
        self._people = 0

    def bound(self, tree: ast.AST, people: int) -> ast.AST:
        self._people = people
        tree = self.visit(tree)
        if not self.factor.columns:
            raise SpecificationError(f"The term {self.term} uses no column of the data.")
        return tree

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self._called.add(id(node.func))
        self._spell_levels(node)
        node.func = self.visit(node.func)
        function = self.names.get(getattr(node.func, "id", ""))
        settings: list[ast.AST] = [*node.args[1:], *node.keywords]
        if isinstance(node.func, ast.Attribute):
            module = self.names.get(getattr(node.func.value, "id", ""))
            function = getattr(module, node.func.attr, None)
            settings += node.args[:1] if node.func.attr in _ON_LEVELS else []
        # There a vector would be paired with the rows, like a column.
        if not isinstance(function, np.ufunc) and function is not np.where:
            self._settings |= {id(inner) for setting in settings for inner in ast.walk(setting)}
        if not (isinstance(function, np.ufunc) or any(function is f for f in ROW_WISE.values())):
            self.row_wise = False
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self._spell_levels(node)
        for operator, right in zip(node.ops, node.comparators, strict=True):
            if isinstance(operator, ast.In | ast.NotIn):
                if any(map(_column, ast.walk(right))):
                    raise SpecificationError(
                        f"The term {self.term} needs a list of values after %in%. To nest one "
                        "variable in another, write a/b."
                    )
                self._settings.add(id(right))
        self.generic_visit(node)
        parts: list[ast.expr] = []
        operands = pairwise([node.left, *node.comparators])
        for operator, (left, right) in zip(node.ops, operands, strict=True):
            if isinstance(operator, ast.In):
                parts.append(self.names.call(_among, left, right))
            elif isinstance(operator, ast.NotIn):
                parts.append(self.names.call(np.logical_not, self.names.call(_among, left, right)))
            else:
                parts.append(ast.Compare(left, [operator], [right]))
        return self._joined(np.logical_and, parts)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        both = isinstance(node.op, ast.And)
        return self._joined(np.logical_and if both else np.logical_or, node.values)

    def _joined(self, function: Any, parts: Sequence[ast.expr]) -> ast.expr:
        return reduce(lambda left, right: self.names.call(function, left, right), parts)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.row_wise = False
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if id(node) not in self._called and any(map(_column, ast.walk(node))):
            self.row_wise = False
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        node.left, node.right = (self.names.call(_number, side) for side in (node.left, node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert | ast.Not):
            return self.names.call(np.logical_not, node.operand)
        node.operand = self.names.call(_number, node.operand)
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if column_named(name) is not None:
            return node
        is_callers = name in self.scope and name not in RESERVED
        if id(node) in self._called:
            if is_callers and callable(self.scope[name]):
                return self.names.bind(self.scope[name])
            if name in BUILT_IN:
                return self.names.bind(BUILT_IN[name])
            raise SpecificationError(
                f"The term {self.term} calls {name}(), which is not defined. "
                + _INSTEAD.get(name, suggestion(name, BUILT_IN))
            )
        is_setting = id(node) in self._settings
        if is_callers and self.factor.columns and self._is_constant(name, is_setting):
            value = self.scope[name]  # a copy, so that later changes cannot reach the result
            return self.names.bind(copy.copy(value) if isinstance(value, Sized) else value)
        if name in CONSTANTS:
            return self.names.bind(CONSTANTS[name])
        if name in BUILT_IN and (is_setting or isinstance(BUILT_IN[name], type)):
            return self.names.bind(BUILT_IN[name])
        raise SpecificationError(
            f"The term {self.term} needs the column {name!r}, which is not in the data. "
            + suggestion(name, self.offered)
        )

    def _is_constant(self, name: str, is_setting: bool) -> bool:
        """Whether one of the caller's variables is safe to use: never a stand-in for a column."""
        value = self.scope[name]
        if isinstance(value, ModuleType):
            return True
        if not np.isscalar(value):
            is_vector = isinstance(value, Sized) and not isinstance(value, Mapping)
            return is_setting and not (is_vector and np.size(value) >= self._people)
        twins = [column for column in self.offered if folded(column) == folded(name)]
        if twins and not is_setting:
            warn(
                f"In the term {self.term}, {name} is your variable with the value {value!r}, not "
                f"the column {twins[0]!r}. If that is meant, give the variable another name."
            )
        return True

    def _spell_levels(self, node: ast.AST) -> None:
        """Make `smoker == "yes"` work although the column was read as 1 and 0."""
        for subject, levels in _level_namings(node):
            name = _column(subject)
            if name is not None and name in self.rows:
                for level in levels:
                    if isinstance(level, ast.Constant) and isinstance(level.value, str):
                        level.value = self._level(level.value, name)

    def _level(self, text: str, name: str) -> Any:
        column = self.rows[name]
        if isinstance(column, pd.Categorical):
            levels = list(column.categories)
            place = find_level(text, levels)
            if place is None:
                warn(
                    f"The term {self.term} names {text!r}, which is no level of {name!r}. "
                    + suggestion(text, levels)
                )
            return text if place is None else levels[place]
        value = binary_value(label(text))
        if value is not None or (number := plain_number(text)) is not None:
            return number if value is None else value
        raise SpecificationError(
            f"The term {self.term} compares {name!r} with {text!r}, but that column holds "
            "numbers, or yes and no."
        )
