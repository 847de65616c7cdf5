"""Terms that learn from the sample, such as splines and centring, made functions of a row alone."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from biasreg.arrays import Array
from biasreg.data import limits
from biasreg.data.binding import Names
from biasreg.data.formula import Factor
from biasreg.data.rows import Rows, distinct
from biasreg.data.scope import Categories
from biasreg.errors import BiasregError, DataError, SpecificationError, listing


@dataclass(frozen=True)
class Population:
    """The distinct values of a term's columns, and one row for each person."""

    cases: Rows
    case_of_person: Array
    everyone: Rows

    @classmethod
    def of(cls, factor: Factor, patterns: Rows, people: Array) -> Population:
        if any(name not in patterns for name in factor.columns):
            raise SpecificationError(
                f"The term {factor.name} may need to learn from the values of a variable that was "
                "never measured. Use that variable as it is, or name its measured=."
            )
        if people.sum() > limits.MOST_PEOPLE_FOR_TRANSFORMS:
            raise SpecificationError(
                f"The term {factor.name} is computed on one row per person, and there are over "
                f"{limits.MOST_PEOPLE_FOR_TRANSFORMS:,}. Compute it as a column first."
            )
        used = patterns.select(factor.columns)
        pattern, example = distinct(used.columns.values(), used.n)
        counts = np.bincount(pattern, people).astype(np.intp)
        cases = used.take(example[counts > 0])
        case_of_person = np.repeat(np.arange(cases.n), counts[counts > 0])
        return cls(cases, case_of_person, cases.take(case_of_person))


def freeze(
    factor: Factor, tree: ast.AST, names: Names, run: Callable[[str, Rows], Any], everyone: Rows
) -> str:
    """The term's source, with knots, means and the like held at their values among the people."""

    def value_of(node: ast.AST) -> Any:
        return run(ast.unparse(node), everyone)

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            function = names.get(getattr(node.func, "id", ""))
            kind = getattr(function, "__patsy_stateful_transform__", None)
            if kind is None:
                return self.summarised(node)
            for size in (value_of(word.value) for word in node.keywords if word.arg == "df"):
                if isinstance(size, numbers.Integral):
                    limits.check_design(everyone.n, {factor.name: int(size)}, "A spline")
            # patsy's transforms hold only arrays, but refuse to be pickled.
            transform = type(kind.__name__, (kind,), {"__getstate__": object.__getstate__})()
            node.func = names.bind(transform.memorize_chunk)
            value_of(node)
            value_of(ast.Call(names.bind(transform.memorize_finish), [], []))
            node.func = names.bind(transform.transform)
            return node

        def summarised(self, node: ast.Call) -> ast.AST:
            value = value_of(node)
            is_data = np.isscalar(value) or isinstance(value, list | np.ndarray | pd.Series)
            is_summary = is_data and np.shape(value)[:1] != (everyone.n,)
            return names.bind(value) if is_summary else node

    return ast.unparse(Freezer().visit(tree))


@dataclass(frozen=True)
class Lookup:
    """A term that depends on the whole sample, such as pd.qcut or the caller's own z-score."""

    factor: Factor
    cases: Rows
    values: Any

    def __call__(self, rows: Rows) -> Any:
        both = self.cases.stack(rows)
        pattern, _ = distinct(both.columns.values(), both.n)
        place = np.full(pattern.max() + 1, -1)
        place[pattern[: self.cases.n]] = np.arange(self.cases.n)
        found = place[pattern[self.cases.n :]]
        if (found < 0).any():
            raise DataError(
                f"The term {self.factor.name} depends on the whole sample, so it is known only at "
                f"the values of {listing(self.factor.columns)} that the sample had. Compute it as "
                "a column first, or use center(), standardize() or fixed cut points."
            )
        return _take(self.values, found)


def lookup_if_needed(
    factor: Factor, evaluate: Callable[[Rows], Any], population: Population
) -> Lookup | None:
    """None if parts of the sample get the same values alone as they get among everyone."""
    cases, case_of_person = population.cases, population.case_of_person
    every = np.arange(cases.n)
    values = _take(evaluate(population.everyone), np.searchsorted(case_of_person, every))

    def reproduces(part: Array) -> bool:
        try:
            return _same(evaluate(cases.take(part)), _take(values, part))
        except BiasregError:
            return False

    middle = cases.n // 2
    if all(map(reproduces, (every[::-1], every[: middle + 1], every[middle:], every[[middle]]))):
        return None
    if not reproduces(case_of_person[::-1]):
        raise SpecificationError(
            f"The term {factor.name} depends on the order of the rows, or on chance. Compute it "
            "as a column first."
        )
    return Lookup(factor, cases, values)


def _take(values: Any, positions: Array) -> Any:
    if isinstance(values, Categories):
        inner = values.values
        return replace(values, values=getattr(inner, "array", inner)[positions])
    return values[positions]


def _same(left: Any, right: Any) -> bool:
    if isinstance(left, Categories) or isinstance(right, Categories):
        return type(left) is type(right) and list(left.values) == list(right.values)
    tolerance = 1e-10 * np.abs(right).max()
    return bool(left.shape == right.shape and np.allclose(left, right, 1e-10, tolerance))
