"""Parsing formulas, in patsy's spelling or R's."""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import patsy

from biasreg.errors import SpecificationError

_TEXT = r"""(?:"[^"]*"|'[^']*')"""
_TOKEN = re.compile(
    rf"""(?P<quoted>\bQ\(\s*{_TEXT}\s*\))|(?P<text>{_TEXT})|`(?P<ticked>[^`]+)`
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
    |(?P<name>(?<![\w.)\]])[^\W\d]\w*(?:\.\w*)*)(?P<after>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)
# Column names travel as hexadecimal, so that nothing in one is ever read as code.
_COLUMN = re.compile(r"\b_([cq])_([0-9a-f]+)\b")
_R_SPELLINGS = {"as.factor": "C", "as.numeric": "I", "as.integer": "I"}


def placeholder(name: str, quoted: bool = False) -> str:
    return f"_{'q' if quoted else 'c'}_{name.encode().hex()}"


def column_named(identifier: str) -> str | None:
    found = _COLUMN.fullmatch(identifier)
    return bytes.fromhex(found[2]).decode() if found else None


@dataclass(frozen=True)
class Factor:
    """One expression of a formula, such as `age` or `C(site)`."""

    code: str

    @classmethod
    def of(cls, column: str, template: str = "{}") -> Factor:
        return cls(template.format(placeholder(column)))

    @cached_property
    def name(self) -> str:
        def spelled(found: re.Match[str]) -> str:
            name = column_named(found[0])
            return f"Q({name!r})" if found[1] == "q" else str(name)

        return _COLUMN.sub(spelled, self.code)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return unique(str(column_named(found[0])) for found in _COLUMN.finditer(self.code))

    @property
    def column(self) -> str | None:
        """The column, if the factor is nothing else."""
        return column_named(self.code)


Term = tuple[Factor, ...]  # their product; the intercept is empty


@dataclass(frozen=True)
class Formula:
    text: str
    response: Factor | None
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...] = field(default=())

    @property
    def regressors(self) -> tuple[str, ...]:
        return columns_of([*self.terms, self.offsets])

    @property
    def columns(self) -> tuple[str, ...]:
        return unique([*(self.response.columns if self.response else ()), *self.regressors])


def unique(items: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(items))


def columns_of(terms: Iterable[Term]) -> tuple[str, ...]:
    return unique(name for term in terms for factor in term for name in factor.columns)


def merge_terms(*groups: Iterable[Term]) -> tuple[Term, ...]:
    """The terms of `a + b`."""
    merged: dict[frozenset[Factor], Term] = {}
    for group in groups:
        for term in group:
            merged.setdefault(frozenset(term), term)
    return tuple(merged.values())


def cross(left: Sequence[Term], right: Sequence[Term]) -> tuple[Term, ...]:
    """The terms of `left * right`, with an intercept."""
    return merge_terms([()], left, right, (unique(a + b) for a in left for b in right))


def without(terms: Iterable[Term], columns: Collection[str]) -> tuple[Term, ...]:
    """The terms with every factor that uses one of these columns taken out."""
    return merge_terms(tuple(f for f in t if set(f.columns).isdisjoint(columns)) for t in terms)


def spell(terms: Iterable[Term]) -> str:
    return " + ".join(":".join(factor.name for factor in term) for term in terms if term) or "1"


def response_name(text: Any) -> str:
    """The plain name left of the tilde."""
    if not isinstance(text, str) or "~" not in text:
        raise SpecificationError(f'A formula is text such as "Y ~ X + C", not {text!r}.')
    found = re.match(rf"\s*(?:`([^`]+)`|Q\(\s*({_TEXT})\s*\)|([^\W\d][\w.]*))\s*~", text)
    if not found:
        raise SpecificationError(
            f"The left side of {text!r} must be one column's name, in backticks if it has spaces."
        )
    return found[1] or found[3] or str(ast.literal_eval(found[2]))


def parse(text: Any, columns: Collection[str], *, response: bool | None = True) -> Formula:
    """Parse a formula. `response` says whether it must, or must not, have a left side."""
    if not isinstance(text, str):
        raise SpecificationError(f'A formula is text such as "Y ~ X + C", not {text!r}.')
    code = _translate(text, columns)
    try:
        left, terms, offsets = _terms(code)
    except (patsy.PatsyError, SyntaxError) as error:
        reason = Factor(str(getattr(error, "message", None) or getattr(error, "msg", ""))).name
        raise SpecificationError(
            f"Cannot read the formula {text!r}: {reason}. Put names with spaces in backticks, "
            "and arithmetic inside I()."
        ) from None
    if (response and len(left) != 1) or len(left) > 1 or any(len(term) != 1 for term in left):
        raise SpecificationError(f'The formula {text!r} needs one response, as in "Y ~ X + C".')
    if left and response is False:
        raise SpecificationError(f"Give only the right-hand side, not {text!r}.")
    formula = Formula(text, left[0][0] if left else None, terms, offsets)
    if formula.response is not None and formula.response.column in formula.regressors:
        raise SpecificationError(
            f"The formula {text!r} has {formula.response.column!r} on both sides. A true variable "
            "and its measured version need names of their own."
        )
    return formula


def _translate(text: str, columns: Collection[str]) -> str:
    known = {unicodedata.normalize("NFC", name): name for name in columns}

    def column(name: str, quoted: bool = False) -> str:
        return placeholder(known.get(name, name), quoted)

    def swap(found: re.Match[str]) -> str:
        if found["quoted"]:
            name = ast.literal_eval(found["quoted"][1:])
            return column(unicodedata.normalize("NFC", name), quoted=True)
        if found["ticked"]:
            return column(found["ticked"])
        name, after = found["name"], found["after"] or ""
        if not name:
            return found[0]
        if after.endswith("("):
            owner, _, method = name.rpartition(".")
            if owner in known and name not in _R_SPELLINGS:
                return f"{column(owner)}.{method}("
            return _R_SPELLINGS.get(name, name) + "("
        if after or (name not in known and name.split(".")[0] in ("np", "pd")):
            return found[0]
        # Any other name may yet be one of the caller's constants; a dotted one cannot.
        return column(name) if name in known or "." in name else name

    code = _TOKEN.sub(swap, unicodedata.normalize("NFC", text))
    parts = re.split(f"({_TEXT})", code)
    parts[::2] = [" ".join(part.replace("^", "**").split()) for part in parts[::2]]
    bare = "".join(parts[::2])
    if re.search(r"[~+]\s*\.\s*($|[-+*])", bare):
        raise SpecificationError(f"The formula {text!r} uses '.': list the columns instead.")
    outer = bare
    while (shorter := re.sub(r"(\w)\([^()]*\)", r"\1", outer)) != outer:
        outer = shorter
    outer = re.sub(r"\([^()]*[+*][^()]*\)", "()", outer)
    if re.search(r"\w\)*\s*\*\*", outer) and not re.search(r"\w\([^()]*\(", outer):
        raise SpecificationError(
            f"In the formula {text!r} a power outside I() crosses a term with itself, which does "
            "nothing. For a square write I(age^2)."
        )
    return "".join(parts)


@lru_cache(maxsize=256)
def _terms(code: str) -> tuple[tuple[Term, ...], tuple[Term, ...], tuple[Factor, ...]]:
    described = patsy.ModelDesc.from_formula(code)
    left, right = (
        tuple(tuple(_factor(factor.code) for factor in term.factors) for term in side)
        for side in (described.lhs_termlist, described.rhs_termlist)
    )
    offsets = [term for term in right if any(f.code.startswith("offset(") for f in term)]
    if any(len(term) > 1 for term in offsets):
        raise SyntaxError("offset() cannot stand in an interaction")
    return (
        left,
        tuple(term for term in right if term not in offsets),
        tuple(Factor(term[0].code[len("offset(") : -1]) for term in offsets),
    )


def _factor(code: str) -> Factor:
    tree = ast.parse(code, mode="eval").body
    if isinstance(tree, ast.Name):  # not a known column, and a bare name can be nothing else
        return Factor(code if column_named(code) else placeholder(code))
    if isinstance(tree, ast.Call) and code.startswith("factor(") and len(tree.args) == 1:
        return Factor("C" + code[len("factor") :])
    return Factor(code)
