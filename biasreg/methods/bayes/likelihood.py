"""The likelihood, as arrays.

Every pattern has one copy for each combination of its truths. A copy's probability is a product of
factors, and a pattern's is the sum over its copies. `values` holds all parameters in one vector.

The classes are tuples of arrays, which JAX takes as data and so compiles once per shape. `xp` is
`jax.numpy` in the sampler and `numpy` for what a result computes later.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from biasreg.arrays import Array

_LARGEST_EXPONENT = 300.0  # its exponential can still be squared, as in a gradient


def expit(x: Any, xp: Any) -> Any:
    return 1 / (1 + xp.exp(xp.minimum(-x, _LARGEST_EXPONENT)))


class Rate(NamedTuple):
    """A probability that is a parameter or, at a position past the last, 1 less a parameter."""

    position: Array

    def __call__(self, values: Any, xp: Any) -> Any:
        return xp.concatenate([values, 1 - values])[self.position]


class Confounding(NamedTuple):
    """An unmeasured confounder's offset. `prevalence` and `effect` are positions by stratum."""

    prevalence: Array
    effect: Array
    stratum: Array

    def __call__(self, values: Any, xp: Any) -> Any:
        return xp.log1p((values[self.effect] - 1) * values[self.prevalence])[self.stratum]


class Logistic(NamedTuple):
    """The probability of each copy's response, whose `sign` is 1 for an event and -1 for none."""

    design: Array  # (p, copies)
    coef: Array  # positions
    sign: Array
    offset: Array | None = None
    confounders: tuple[Confounding, ...] = ()

    def __call__(self, values: Any, xp: Any) -> Any:
        eta = values[self.coef] @ self.design
        if self.offset is not None:
            eta = eta + self.offset
        for confounder in self.confounders:
            eta = eta + confounder(values, xp)
        return expit(self.sign * eta, xp)


class Multinomial(NamedTuple):
    """The probability of each copy's level, of which the first is the reference."""

    design: Array  # (p, copies)
    coef: Array  # (levels - 1, p) positions
    indicator: Array  # (levels - 1, copies)

    def __call__(self, values: Any, xp: Any) -> Any:
        eta = values[self.coef] @ self.design
        own = (self.indicator * eta).sum(axis=0)
        odds = xp.exp(xp.minimum(eta - own, _LARGEST_EXPONENT)).sum(axis=0)
        return 1 / (odds + xp.exp(xp.minimum(-own, _LARGEST_EXPONENT)))


Factor = Rate | Logistic | Multinomial


class Table(NamedTuple):
    """Rows with their copies."""

    possible: Array  # (copies of a row, rows): 0 for a copy that a validated value rules out
    factors: tuple[Factor, ...]

    def __call__(self, values: Any, xp: Any) -> Any:
        """The copies' probabilities, in the shape of `possible`."""
        joint = self.possible
        for factor in self.factors:
            joint = joint * factor(values, xp).reshape(joint.shape)
        return joint


class Term(NamedTuple):
    """Each row's probability, to the power of its count."""

    table: Table
    counts: Array


class Likelihood(NamedTuple):
    observed: Term
    # With selection: for each pattern of the covariates, all the ways of being selected.
    selected: Term | None
    validation: tuple[Term, ...]

    def log(self, values: Any, xp: Any) -> Any:
        def total(term: Term) -> Any:
            return term.counts @ xp.log(term.table(values, xp).sum(axis=0))

        joint = sum(total(term) for term in (self.observed, *self.validation))
        return joint if self.selected is None else joint - total(self.selected)
