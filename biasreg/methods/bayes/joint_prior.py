"""All the priors as one density over a point that has no limits."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from biasreg.arrays import Array
from biasreg.distributions.families import beta
from biasreg.distributions.parameters import Parameters
from biasreg.distributions.prior import Prior
from biasreg.errors import SpecificationError, listing
from biasreg.methods.bayes.quantiles import Quantiles, tabulate

_LEAST_BETTER_THAN_CHANCE = 0.1  # a prior with less was meant for the error rates
_FAR_FROM_CHANCE = 1.2  # a sum of rates that a prior stays above needs no floor, only a wall


class Floor(NamedTuple):
    """Keeps each of some rates above 1 less its partners: sensitivity + specificity > 1.

    The score is bent so that it never reaches the floor. A wall would give the same posterior, but
    the sampler would run into it and report divergences. A floor is slower to compile.
    """

    rates: Array  # (rates, scores), one-hot
    partners: Array  # (rates, most partners): positions among the sources
    quantiles: Quantiles


class JointPrior(NamedTuple):
    """The *sources* are each score's value, 1 less each, the fixed numbers, and 1."""

    quantiles: Quantiles
    precision: Array  # of the scores
    fixed: Array
    floors: tuple[Floor, ...]
    products: Array  # (parameters, most): each parameter is the product of these sources
    centring: Array  # (parameters, parameters): takes an intercept from the terms' means to 0
    # (conditions, parameters): each sum must exceed its wall, or two levels have changed places.
    unswapped: Array
    walls: Array

    def _sources(self, scores: Any, xp: Any) -> Any:
        values = self.quantiles.at(scores, xp)
        return xp.concatenate([values, 1 - values, self.fixed])

    def __call__(self, point: Any, xp: Any) -> tuple[Any, Any]:
        """The parameters at a point, and the log density there, up to a constant."""
        scores = point
        for floor in self.floors:
            least = 1 - self._sources(scores, xp)[floor.partners].min(axis=1)
            free = floor.rates @ point
            lift = xp.logaddexp(free, floor.quantiles.scores_of(least, xp)) - free
            scores = scores + lift @ floor.rates
        values = self._sources(scores, xp)[self.products].prod(axis=1)
        values = values - self.centring @ values
        # The log Jacobian of each bend is minus its lift.
        density = (point - scores).sum() - scores @ self.precision @ scores / 2
        return values, xp.where((self.unswapped @ values > self.walls).all(), density, -xp.inf)


class Scores(NamedTuple):
    """What each coordinate of the point stands for."""

    names: list[str]
    exact: Array  # (scores, 2): where its table of quantiles can be relied on


def joint_prior(
    parameters: Parameters, centring: Array, matrices: list[Array]
) -> tuple[JointPrior, Scores]:
    """`matrices` holds the positions of each matrix of more than two levels."""
    priors, factors = _independent_parts(parameters)
    fixed = {name: v for name, v in parameters.given.items() if isinstance(v, float)}
    near = _near_chance(parameters)
    for _, name in near:
        if name in priors:
            fixed[_highest(name)] = priors[name].support()[1]
    names = list(priors)
    sources = [*((n, True) for n in names), *((n, False) for n in names)]
    place = {source: k for k, source in enumerate([*sources, *((n, True) for n in fixed)])}
    products = [[place[s] for s in factors.get(n, [(n, True)])] for n in parameters.given]
    quantiles, exact = tabulate(list(priors.items()))
    floors = [
        Floor(
            np.eye(len(names))[chosen := [names.index(name) for name in partners]],
            _padded([[place[n, True] for n in each] for each in partners.values()], len(place)),
            quantiles.take(chosen),
        )
        for partners in _partners(near, priors)
        if partners
    ]
    far = [pair for pair in truncated_pairs(parameters) if pair not in near]
    unswapped = _unswapped(parameters, matrices)
    prior = JointPrior(
        quantiles,
        _precision(parameters, names),
        np.array([*fixed.values(), 1.0]),
        tuple(floors),
        _padded(products, len(place)),
        centring,
        np.vstack([unswapped, *(np.isin(list(parameters.given), pair) for pair in far)]),
        np.repeat([0.0, 1.0], [len(unswapped), len(far)]),
    )
    return prior, Scores(names, exact)


def _highest(name: str) -> str:
    return f"(highest {name})"


def _padded(rows: list[list[int]], filler: int) -> Array:
    most = max(map(len, rows))
    return np.array([row + [filler] * (most - len(row)) for row in rows])


def _independent_parts(
    parameters: Parameters,
) -> tuple[dict[str, Prior], dict[str, list[tuple[str, bool]]]]:
    """A prior for each score, and how the shares of Dirichlet rows follow from them.

    Each share takes a beta-distributed part (True) of what the earlier ones left (False).
    """
    priors = {name: v for name, v in parameters.given.items() if isinstance(v, Prior)}
    paired, factors = {name for pair in parameters.pairs for name in pair}, {}
    for names, row in parameters.rows:
        # A sensitivity or a specificity goes first, and so has a score of its own.
        shares = sorted(
            zip(names, row.alpha, strict=True), key=lambda s: (s[0] not in paired, -s[1])
        )
        left: list[tuple[str, bool]] = []
        for k, (name, alpha) in enumerate(shares[:-1]):
            priors[name] = beta(alpha, sum(later for _, later in shares[k + 1 :]))
            factors[name], left = [*left, (name, True)], [*left, (name, False)]
        factors[shares[-1][0]] = left
    return priors, factors


def _precision(parameters: Parameters, names: list[str]) -> Array:
    precision = np.eye(len(names))
    for group, correlation in parameters.tied():
        if np.linalg.eigvalsh(correlation)[0] < 1e-6:
            raise SpecificationError(
                f"The priors of {listing(group)} are perfectly correlated, which bayes cannot "
                "sample. Use a rho such as 0.99, or one prior for all strata."
            )
        chosen = [names.index(name) for name in group]
        precision[np.ix_(chosen, chosen)] = np.linalg.inv(correlation)
    return precision


def truncated_pairs(parameters: Parameters) -> list[tuple[str, str]]:
    """The sensitivities and specificities whose priors allow a sum below 1."""

    def least(name: str) -> float:
        value = parameters.given[name]
        if isinstance(value, Prior):
            return value.support()[0]
        return value if isinstance(value, float) else 0.0

    return [pair for pair in dict.fromkeys(parameters.pairs) if sum(map(least, pair)) < 1]


def _near_chance(parameters: Parameters) -> list[tuple[str, str]]:
    """The pairs whose priors come near a sum of 1."""
    pairs = truncated_pairs(parameters)
    draws = parameters.draw(2000, np.random.default_rng(0)) if pairs else {}
    sums = {pair: draws[pair[0]] + draws[pair[1]] for pair in pairs}
    for (sensitivity, specificity), total in sums.items():
        if (total > 1).mean() < _LEAST_BETTER_THAN_CHANCE:
            raise SpecificationError(
                f"Under their priors {sensitivity} + {specificity} is nearly always below 1: the "
                "measurement would be worse than chance. Check that neither is an error rate."
            )
    return [pair for pair, total in sums.items() if total.min() < _FAR_FROM_CHANCE]


def _partners(
    pairs: list[tuple[str, str]], priors: Mapping[str, Prior]
) -> list[dict[str, list[str]]]:
    """Who gets a floor from whom: sensitivities from fixed numbers, then specificities."""
    first: dict[str, list[str]] = {}
    second: dict[str, list[str]] = {}
    for sensitivity, specificity in pairs:
        if specificity in priors:
            second.setdefault(specificity, []).append(sensitivity)
            if sensitivity in priors and priors[specificity].support()[1] < 1:
                first.setdefault(sensitivity, []).append(_highest(specificity))
        else:
            first.setdefault(sensitivity, []).append(specificity)
    return [first, second]


def _unswapped(parameters: Parameters, matrices: list[Array]) -> Array:
    """Any two levels must be measured as themselves more often than as each other."""
    names, uncertain = list(parameters.given), set(parameters.uncertain)
    centre = np.concatenate(list(parameters.centre().values()))
    conditions = np.zeros((0, len(names)))
    for matrix in matrices:
        for i, j in combinations(range(len(matrix)), 2):
            entries = matrix[[i, j, i, j], [i, j, j, i]]
            if uncertain.isdisjoint(names[k] for k in entries):
                continue
            condition = np.bincount(entries, [1, 1, -1, -1], len(names))
            if condition @ centre <= 0:
                raise SpecificationError(
                    f"Under their priors {listing(names[k] for k in entries[:2])} add up to no "
                    f"more than {listing(names[k] for k in entries[2:])}, so bayes cannot tell "
                    "these two levels from their mirror image. Check the matrix, or merge them."
                )
            conditions = np.vstack([conditions, condition])
    return conditions
