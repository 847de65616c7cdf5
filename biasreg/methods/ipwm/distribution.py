"""The joint distribution of the true and measured variables, given the covariates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from biasreg.arrays import Array
from biasreg.data.design import Design
from biasreg.data.expression import People
from biasreg.data.formula import Term, columns_of
from biasreg.data.rows import Rows, distinct
from biasreg.methods.ipwm.roles import Roles
from biasreg.solver.prevalence import level_probabilities

Grid = dict[str, Array]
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
        states = np.array(list(product((0, 1), repeat=len(self.variables))))
        self.states = dict(zip(self.variables, states.T, strict=True))
        rows = people.patterns.select(self.covariates)
        self.strata = rows.take(distinct(rows.columns.values(), rows.n)[1])
        self.designs = {
            name: Design(model, self.settings(self.strata, name), people, f"the model for {name!r}")
            for name, model in terms.items()
        }

    @property
    def saturated(self) -> bool:
        free = (2 ** len(self.variables) - 1) * self.strata.n
        return sum(len(design.names) for design in self.designs.values()) >= free

    def settings(self, rows: Rows, name: str) -> Rows:
        """The rows under each joint value of a variable's parents in turn."""
        values = np.array(list(product((0.0, 1.0), repeat=len(self.parents[name]))))
        repeated = rows.select(self.covariates).take(np.tile(np.arange(rows.n), len(values)))
        return repeated.assign(
            dict(zip(self.parents[name], values.T.repeat(rows.n, 1), strict=True))
        )

    def grid(self, rows: Rows) -> Grid:
        return {name: d.matrix(self.settings(rows, name)) for name, d in self.designs.items()}

    def joint(self, coefs: Mapping[str, Array], grid: Grid) -> Array:
        """The probability of each state for each row: (R, states, n)."""
        joint = np.ones(1)
        for name in sorted(grid, key=lambda name: len(self.parents[name])):
            axes = [name, *self.parents[name]]
            table = level_probabilities(coefs[name], grid[name])
            table = table.reshape(len(table), *[2] * len(axes), -1)
            order = [1 + axes.index(v) for v in self.variables if v in axes]
            shape = [2 if v in axes else 1 for v in self.variables]
            joint = joint * table.transpose(0, *order, -1).reshape(len(table), *shape, -1)
        return joint.reshape(len(joint), 2 ** len(self.variables), -1)

    def joint_in_chunks(
        self, coefs: Mapping[str, Array], rows: Rows
    ) -> Iterator[tuple[Rows, Array]]:
        """The (states, n) probabilities under one set of coefficients, a few rows at a time."""
        for start in range(0, rows.n, _CHUNK):
            chunk = rows.take(np.arange(start, min(start + _CHUNK, rows.n)))
            yield chunk, self.joint(coefs, self.grid(chunk))[0]

    def risks(self, joint: Array) -> tuple[Array, Array]:
        """P(Y=1 | A=b, L) and P(Z=1, B=b | L), each (..., 2, n) with b on the first axis."""
        roles, level = self.roles, np.array([[0], [1]])
        exposed = self.states[roles.exposure] == level
        seen = (self.states[roles.measured_exposure] == level) & (
            self.states[roles.measured_outcome] == 1
        )
        sums = np.vstack([exposed & (self.states[roles.outcome] == 1), exposed, seen]) * 1.0 @ joint
        return sums[..., :2, :] / sums[..., 2:4, :], sums[..., 4:, :]

    def agreeing(self, rows: Rows, names: Sequence[str]) -> Array:
        """Which states agree with what each row shows of these variables: (states, n)."""
        agree = np.ones((2 ** len(self.variables), rows.n), bool)
        for name in names:
            agree &= np.isnan(rows[name]) | (rows[name] == self.states[name][:, None])
        return agree
