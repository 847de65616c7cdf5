"""Checking that a list of biases can be undone in its order."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from biasreg.biases.base import Needs
from biasreg.biases.study import known_column
from biasreg.data.columns import is_missing
from biasreg.data.rows import Rows
from biasreg.errors import SpecificationError


def check_order(needs: Mapping[str, Needs], analysed: Collection[str]) -> None:
    listed = list(needs.items())
    for position, (name, need) in enumerate(listed):
        later = listed[position + 1 :]
        for other, after in later:
            if after.truth is None:
                continue
            if need.in_analysis and after.truth in need.by:
                raise SpecificationError(
                    f"{name} depends on {after.truth!r}, so it must come after that variable's "
                    f"correction. List {other} first."
                )
            if after.creates and after.truth in (*need.columns, need.truth):
                measured = f", or use {after.measured!r} here" if after.measured else ""
                raise SpecificationError(
                    f"{name} uses {after.truth!r} before the step that creates it. Biases are "
                    f"undone in list order: list {other} first{measured}."
                )
        used = {*analysed, *(column for _, after in later for column in after.columns)}
        if need.truth is not None and need.truth not in used:
            instead = (
                f" It has the measured {need.measured!r}." if need.measured in analysed else ""
            )
            raise SpecificationError(
                f"{name} corrects {need.truth!r}, but neither the formula nor a later bias uses "
                f"that variable.{instead} Name {need.truth!r} in the formula, or drop the bias."
            )


def measured_uses(needs: Mapping[str, Needs]) -> list[str]:
    """Sentences on where a name means the measured value, which is easy to overlook."""
    listed = list(needs.items())
    return [
        f"{name}: {after.truth} means the measured value here, since its correction comes later."
        for position, (name, need) in enumerate(listed)
        for _, after in listed[position + 1 :]
        if after.truth in need.by or (need.truth is None and after.truth in need.columns)
    ]


def check_validation_order(needs: Mapping[str, Needs], rows: Rows) -> None:
    """A step's weights ignore later truths, which is wrong for a row that already knows one."""
    known = {
        name: ~is_missing(rows[known_column(need.truth)])
        if need.creates and known_column(need.truth) in rows
        else np.zeros(rows.n, bool)
        for name, need in needs.items()
        if need.truth is not None
    }
    names = list(known)
    for position, first in enumerate(names):
        for second in names[position + 1 :]:
            if (
                needs[first].truth == needs[second].truth
                or not (known[second] & ~known[first]).any()
            ):
                continue
            early, late = needs[first].truth, needs[second].truth
            fix = f"List {second} before {first}: that order works."
            if (known[first] & ~known[second]).any():
                fix = (
                    f"Others know only {early!r}, so no order works. Use br.ipwm, which fits both "
                    f"jointly, or set {late!r} to NaN wherever {early!r} is."
                )
            raise SpecificationError(
                f"Some rows know the true {late!r} but not {early!r}, which is corrected first. "
                f"Their weights would ignore what is known, and bias the result. {fix}"
            )
