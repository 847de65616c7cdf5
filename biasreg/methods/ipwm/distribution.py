"""The joint distribution of the true and measured variables, given the covariates L.

It is a product of logistic models, one for each variable V:

    P(Y, A, Z, B | L) = Π_V P(V | parents of V, L),

where a variable's parents are the other modelled variables on the right of its formula.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from graphlib import TopologicalSorter
from itertools import product

import numpy as np

from biasreg.arrays import Array
from biasreg.data.copies import Variable, all_combinations
from biasreg.data.formula.design import Design
from biasreg.data.formula.expression import People
from biasreg.data.formula.parsing import Term, columns_of
from biasreg.data.rows import Rows, distinct
from biasreg.methods.ipwm.roles import Roles
from biasreg.solver.tuning import short_buffers

Grid = dict[str, tuple[Array, Array]]  # each model's design rows, and shifts to add to them all
_CHUNK = 2**15  # rows


class Distribution:
    """One logistic model per variable. Its *states* are the variables' joint values."""

    def __init__(self, roles: Roles, terms: Mapping[str, Sequence[Term]], people: People) -> None:
        self.roles, self.variables = roles, roles.variables
        used = columns_of(term for model in terms.values() for term in model)
        self.covariates = [name for name in used if name not in self.variables]
        self.parents = {
            name: [v for v in self.variables if v in columns_of(model)]
            for name, model in terms.items()
        }
        self._parents_first = list(TopologicalSorter(self.parents).static_order())
        states = np.array(list(product((0, 1), repeat=len(self.variables))))
        self.states = dict(zip(self.variables, states.T, strict=True))
        rows = people.patterns.select(self.covariates)
        self.strata = rows.take(distinct(rows.columns.values(), rows.n)[1])
        # Where no term crosses a parent with a covariate, the parents only shift the log odds.
        self._additive = {
            name: all(len({c in self.variables for c in columns_of([t])}) < 2 for t in model)
            for name, model in terms.items()
        }
        self.designs = {
            name: Design(model, self.spanning(name), people, f"the model for {name!r}")
            for name, model in terms.items()
        }

    @property
    def saturated(self) -> bool:
        free = (2 ** len(self.variables) - 1) * self.strata.n
        return sum(len(design.names) for design in self.designs.values()) >= free

    def settings(self, rows: Rows, name: str) -> Rows:
        """The rows under each joint value of a variable's parents in turn."""
        parents = [Variable(parent) for parent in self.parents[name]]
        return all_combinations(rows.select(self.covariates), parents)

    def _shifted(self, rows: Rows, name: str) -> Rows:
        """One stratum under each joint value of the parents, then the rows under the first."""
        baseline = rows.assign(dict.fromkeys(self.parents[name], np.zeros(rows.n)))
        return self.settings(self.strata.take(np.arange(1)), name).stack(baseline)

    def spanning(self, name: str) -> Rows:
        """Rows whose design has the rank of a model's over all strata and values of its parents."""
        return (self._shifted if self._additive[name] else self.settings)(self.strata, name)

    def grid(self, rows: Rows) -> Grid:
        grid: Grid = {}
        for name, design in self.designs.items():
            if self._additive[name]:
                matrix = design.matrix(self._shifted(rows, name))
                first = 2 ** len(self.parents[name])
                # Without covariates one row stands for all, if another model tells them apart.
                alike = self.covariates and set(design.columns).isdisjoint(self.covariates)
                by_row = matrix[first : first + 1] if alike else matrix[first:]
                # A mere slice would reach a worker in another memory order, and round differently.
                grid[name] = np.asfortranarray(by_row), matrix[:first] - matrix[0]
            else:
                grid[name] = (
                    design.matrix(self.settings(rows, name)),
                    np.zeros((1, len(design.names))),
                )
        return grid

    def _tables(self, coefs: Mapping[str, Array], grid: Grid) -> list[Array]:
        """The models' probabilities, (R, an axis for each variable, n), in one or two factors.

        If there are two, the first is that of the models without covariates, and has n = 1.
        """
        by_length: dict[int, Array] = {}
        for name in self._parents_first:
            by_row, by_shift = self._odds(name, coefs[name], grid)
            before = by_length.get(by_row.shape[-1], np.ones(1))
            shape = np.broadcast_shapes(before.shape, by_row.shape, by_shift.shape)
            axis = 1 + self.variables.index(name)
            by_length[shape[-1]] = table = np.empty((*shape[:axis], 2, *shape[axis + 1 :]))
            zero, one = (table[(*[slice(None)] * axis, slice(k, k + 1))] for k in range(2))
            np.multiply(by_row, by_shift, out=one)
            np.divide(before, np.add(one, 1, out=zero), out=zero)
            one *= zero
        return sorted(by_length.values(), key=lambda table: table.shape[-1] != 1)

    def _odds(self, name: str, coef: Array, grid: Grid) -> tuple[Array, Array]:
        """The odds of a variable's being 1, as two factors that have the axes of a table."""
        by_row, by_shift = (coef @ rows.T for rows in grid[name])
        for eta in by_row, by_shift:
            np.exp(eta.clip(-300.0, 300.0, out=eta), out=eta)
        varying = [2 if v in self.parents[name] else 1 for v in self.variables]
        fixed = [1] * len(varying)
        of_row, of_shift = (fixed, varying) if self._additive[name] else (varying, fixed)
        return by_row.reshape(len(coef), *of_row, -1), by_shift.reshape(len(coef), *of_shift, 1)

    def joint(self, coefs: Mapping[str, Array], grid: Grid) -> Array:
        """The probability of each state for each row: (R, states, n)."""
        joint = reduce(partial(np.multiply, order="C"), self._tables(coefs, grid))
        return joint.reshape(len(joint), 2 ** len(self.variables), -1)

    def joint_in_chunks(
        self, coefs: Mapping[str, Array], rows: Rows
    ) -> Iterator[tuple[Rows, Array]]:
        """The (states, n) probabilities under one set of coefficients, a few rows at a time."""
        return ((chunk, self.joint(coefs, grid)[0]) for chunk, grid in self.grids(rows))

    def grids(self, rows: Rows) -> Iterator[tuple[Rows, Grid]]:
        """A few rows at a time, with their grid."""
        for start in range(0, rows.n, _CHUNK):
            chunk = rows.take(np.arange(start, min(start + _CHUNK, rows.n)))
            yield chunk, self.grid(chunk)

    @cached_property
    def _events(self) -> Array:
        """Which states have Y=1 and A=b, which A=b, and which Z=1 and B=b: (6, states)."""
        roles, level = self.roles, np.array([[0], [1]])
        exposed = self.states[roles.exposure] == level
        seen = (self.states[roles.measured_exposure] == level) & (
            self.states[roles.measured_outcome] == 1
        )
        return np.vstack([exposed & (self.states[roles.outcome] == 1), exposed, seen]) * 1.0

    @short_buffers()
    def risks(self, coefs: Mapping[str, Array], grid: Grid) -> tuple[Array, Array]:
        """P(Y=1 | A=b, L) and P(Z=1, B=b | L), each (R, 2, n) with b on the middle axis."""
        *common, by_row = self._tables(coefs, grid)
        events = self._events.reshape(1, -1, *[2] * len(self.variables))
        for table in common:
            events = events * table[:, None, ..., 0]
        # Variables that no model with covariates mentions are summed out before the rows come in.
        absent = tuple(2 + k for k, size in enumerate(by_row.shape[1:-1]) if size == 1)
        events = events.sum(axis=absent).reshape(*events.shape[:2], -1)
        sums = events @ by_row.reshape(len(by_row), events.shape[2], -1)
        return sums[:, :2] / sums[:, 2:4], sums[:, 4:]

    def agreeing(self, rows: Rows, names: Sequence[str]) -> Array:
        """Which states agree with what each row shows of these variables: (states, n)."""
        agree = np.ones((2 ** len(self.variables), rows.n), bool)
        for name in names:
            agree &= np.isnan(rows[name]) | (rows[name] == self.states[name][:, None])
        return agree
