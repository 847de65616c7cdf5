"""Checks on a formula's operators, before patsy multiplies them out."""

from __future__ import annotations

from collections.abc import Iterator
from math import comb
from typing import Any

_LEAF = "PYTHON_EXPR"


def count_terms(node: Any) -> int:
    """An upper bound on the terms that any part of a parse tree stands for."""
    counts = [count_terms(argument) for argument in node.args]
    if len(counts) < 2:
        return counts[0] if counts else 1
    left, right = counts
    if node.type == "**":
        power = node.args[1].token.extra
        order = min(int(power), left, 50) if str(power).isdigit() else 1
        return sum(comb(left, k) for k in range(1, order + 1))
    return {"*": left + right + left * right, ":": left * right}.get(node.type, left + right)


def misreading(tree: Any) -> str | None:
    """Arithmetic outside I(), which patsy would drop from the model without a word."""
    for node in _nodes(tree):
        if node.type == "**" and count_terms(node.args[0]) == 1:
            name = next(iter(_leaves(node)), "x")
            return (
                "a power outside I() crosses a term with itself, which does nothing. For a square "
                f"write I({name}^2)."
            )
        if node.type in ("*", ":"):
            crossed = _crossed(node, node.type)
            if name := next((name for name in crossed if crossed.count(name) > 1), ""):
                return (
                    f"{name} is crossed with itself, which does nothing. For a square write "
                    f"I({name}^2)."
                )
        if node.type == "-" and len(node.args) == 2:
            kept, removed = map(_leaves, node.args)
            if absent := [name for name in removed if name not in kept]:
                return (
                    f"the minus removes {absent[0]}, which is not among the terms before it. For "
                    "a difference write I(a - b); a name with a hyphen goes in backticks."
                )
    return None


def _nodes(tree: Any) -> Iterator[Any]:
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(node.args)


def _leaves(tree: Any) -> list[str]:
    return [node.token.extra for node in _nodes(tree) if node.type == _LEAF]


def _crossed(node: Any, operator: str) -> list[str]:
    """The plain factors of a product such as `a*b*c`."""
    if node.type == operator:
        return [name for argument in node.args for name in _crossed(argument, operator)]
    return [node.token.extra] if node.type == _LEAF else []
