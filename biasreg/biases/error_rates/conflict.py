"""Whether the data contradict the error rates beyond chance, and which rates they allow.

In any group of people, the share measured as positive lies between 1 − Sp and Se, apart from
sampling error. The groups are the levels, or tenths, of each variable of the analysis, within the
strata of `by`, with and without a binary outcome. Wilson's score limits, with Bonferroni's
allowance for their number, say how far chance can take each share.

People measured at one level may have been sampled more thinly than others. A group that happens to
lack them then looks larger than it is. So each level has its own effective number of people: that
which the group would have if everyone had been sampled like those measured at that level.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from biasreg.arrays import Array, ratio
from biasreg.biases.error_rates.measurement import Measurement
from biasreg.data.rows import distinct, is_continuous, quantile_groups, stratum_name

_LEVEL = 0.01  # for all the groups together
_GROUPS = 10  # of a continuous variable, and the most levels that a number has otherwise
_MOST_LEVELS = 100


@dataclass(frozen=True)
class _Groups:
    columns: tuple[str, ...]
    of_row: Array
    stratum: Array  # of the error rates
    shares: Array  # (groups, measured levels)
    size: Array  # the effective number of people, in the same shape


class Shares:
    """The measured shares in every group."""

    def __init__(self, measurement: Measurement, weights: Array) -> None:
        self.measurement, self.weights = measurement, weights
        self._as_if = weights * np.sqrt(_relative_weights(measurement, weights))
        self.groupings = [self._tabulate(*grouping) for grouping in self._groupings()]
        tests = sum(groups.shares.size for groups in self.groupings)
        self.critical = float(-ndtri(_LEVEL / tests))

    def _groupings(self) -> Iterator[tuple[tuple[str, ...], Array]]:
        m, pooled = self.measurement, self.measurement.pooled_strata()
        bases = {m.strata.by: m.strata.of_row, pooled.by: pooled.of_row}
        yield from bases.items()
        for name, column in m.rows.columns.items():
            if name not in pooled.by:
                most = _GROUPS if is_continuous(column) else _MOST_LEVELS
                group = quantile_groups(column, m.typical_weights, most)
                if group.max() >= max(_MOST_LEVELS / 2, _GROUPS) and isinstance(column, np.ndarray):
                    group = quantile_groups(column, m.typical_weights, _GROUPS)
                for by, stratum in bases.items():
                    yield (*by, name), stratum * (group.max() + 1) + group

    def _tabulate(self, columns: tuple[str, ...], key: Array) -> _Groups:
        m, levels = self.measurement, len(self.measurement.levels)
        present = np.bincount(key) > 0
        group, size = key if present.all() else (np.cumsum(present) - 1)[key], int(present.sum())
        totals = np.bincount(group * levels + m.measured, self.weights, size * levels)
        totals = totals.reshape(size, levels)
        total = totals.sum(axis=1)
        if len(m.pattern) == len(m.squares):
            squares = m.squares[m.pattern]
            variance = [np.bincount(group, each**2 * squares) for each in self._as_if]
        else:  # the copies of one person are not independent
            cells, shape = (group, m.pattern), (size, len(m.squares))
            variance = [
                sparse.csr_array((each, cells), shape) ** 2 @ m.squares for each in self._as_if
            ]
        stratum = np.zeros(size, np.intp)
        if m.strata.by:
            stratum[group] = m.strata.of_row
        usable = total > 0
        shares = np.clip(totals / np.where(usable, total, 1.0)[:, None], 0, 1)
        people = np.where(usable, total**2 / np.maximum(variance, 1e-300), 1e-9).T
        return _Groups(columns, group.astype(np.min_scalar_type(size)), stratum, shares, people)

    def allowed(self, stratum: int) -> str:
        """A sentence on the rates of a binary variable that the data allow in this stratum."""
        least, z = np.zeros(2), self.critical
        for groups in self.groupings:
            chosen = groups.stratum == stratum
            share = groups.shares[chosen]
            size = 1 / ((1 - share) / groups.size[chosen]).sum(axis=1, keepdims=True)
            reach = z * np.sqrt(share * (1 - share) / size + (z / size) ** 2 / 4)
            lower = (share + z**2 / size / 2 - reach) / (1 + z**2 / size)
            least = np.maximum(least, lower.max(axis=0))
        specificity, sensitivity = np.floor(least * 1e3) / 1e3
        strata = self.measurement.strata
        among = f" for {strata.name(stratum)}" if strata.by else ""
        return (
            f"Allowing for sampling error, the data allow{among} a sensitivity from "
            f"{sensitivity:.3g} to 1 and a specificity from {specificity:.3g} to 1."
        )

    def conflict(self, matrices: Array, validated: Array | None = None) -> str:
        """A message on the worst group, if a corrected share there is negative beyond chance.

        `validated` counts, by stratum and true level, the people behind estimated rates.
        """
        inverse = np.linalg.pinv(matrices)
        own_level = np.where(np.eye(matrices.shape[1]), np.inf, 0.0)
        rates_error = np.zeros(matrices.shape[:2]) if validated is None else 1 / validated
        worst, culprit = -self.critical, None
        for groups in self.groupings:
            of_group = groups.stratum
            corrected = np.einsum("gj,gjk->gk", groups.shares, inverse[of_group])
            # The variance of the corrected share of one level, under each other true level.
            each = 1 / groups.size[:, None, :] + rates_error[of_group][..., None]
            variance = (matrices[of_group] * each) @ inverse[of_group] ** 2 + own_level
            error = np.sqrt(variance.min(axis=1))
            z = (corrected / np.maximum(error, 1e-9)).min(axis=1)
            if z.min() < worst:
                worst, culprit = z.min(), (groups, int(z.argmin()))
        if culprit is None:
            return ""
        (groups, k), m = culprit, self.measurement
        stratum, where = groups.stratum[k], self._described(groups, k)
        if len(m.levels) > 2:
            return (
                f"The matrix of {m.name} conflicts with the data: in {where} it implies a negative "
                "share of some level, by more than chance allows. Check it, or let it differ with "
                "by=."
            )
        return (
            f"{rates_in_words(m.name, matrices[stratum])} conflict with the data: in {where}, "
            f"{groups.shares[k, 1]:.1%} are measured as 1, which is impossible under those rates, "
            f"beyond chance. {self.allowed(stratum)} Change the rates, or let them differ with by=."
        )

    def _described(self, groups: _Groups, k: int) -> str:
        rows, parts = self.measurement.rows.take(np.flatnonzero(groups.of_row == k)), []
        for name in groups.columns:
            if len(distinct([rows[name]], rows.n)[1]) == 1:
                parts.append(stratum_name([name], rows.strata([name])[1][0]))
            else:
                parts.append(f"{name} from {rows[name].min():.3g} to {rows[name].max():.3g}")
        return f"the stratum {', '.join(parts)}" if parts else "the whole sample"


def _relative_weights(m: Measurement, weights: Array) -> Array:
    """(levels, rows): the typical sampling weight at each measured level, over that at the row's.

    It is taken within the strata of `by` and a binary outcome. A level counts one more person, of
    its stratum's typical weight, because it may have few or none.
    """
    stratum, levels = m.pooled_strata().of_row, len(m.levels)
    sampling = (np.bincount(m.pattern, weights, len(m.squares)) * m.squares)[m.pattern]
    total, squares = (
        np.bincount(stratum * levels + m.measured, np.abs(each), (stratum.max() + 1) * levels)
        .reshape(-1, levels)
        .T
        for each in (weights, weights * sampling)
    )
    overall = ratio(squares.sum(axis=0), total.sum(axis=0))
    typical = ratio(squares + overall**2, total + overall)
    return ratio(typical[:, stratum], typical[m.measured, stratum])


def rates_in_words(name: str, matrix: Array) -> str:
    return f"The rates of {name} (sensitivity {matrix[1, 1]:.4g}, specificity {matrix[0, 0]:.4g})"


def impossible_rates(name: str, matrix: Array, where: str, positive: Array, among: str) -> str:
    """`positive` holds the measured prevalences in all the strata that share these rates."""
    said = (
        f"{rates_in_words(name, matrix)} are impossible in {where}: they imply a true prevalence "
        "outside [0, 1]."
    )
    # Taken as exact, a group in which everyone is measured alike would allow only a perfect test.
    mixed, allow = positive[np.abs(positive - 0.5) < 0.5 - 1e-6], "The data allow"
    if len(mixed) < len(positive):
        said += (
            " In some group everyone is measured alike. If that group is small, chance alone does "
            "that: merge it with another."
        )
        allow = "The other groups allow"
    if not len(mixed):
        return said
    least = np.ceil(np.array([mixed.max(), 1 - mixed.min()]) * 1e4 - 1e-6) / 1e4 + 0.0
    return (
        f"{said} {allow}{among} a sensitivity from {least[0]:.4g} to 1 and a specificity from "
        f"{least[1]:.4g} to 1."
    )
