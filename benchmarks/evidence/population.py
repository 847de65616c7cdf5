"""A population of discrete variables, held as the exact probability of each combination."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Population:
    cells: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"p": [1.0]}))

    def add(self, **variables: Callable[[pd.DataFrame], Any]) -> Population:
        """Add binary variables, each by its probability given the earlier ones."""
        cells = self.cells
        for name, probability in variables.items():
            chance = probability(cells)
            absent = cells.assign(**{name: 0}, p=cells.p * (1 - chance))
            present = cells.assign(**{name: 1}, p=cells.p * chance)
            cells = pd.concat([absent, present], ignore_index=True)
        return Population(cells)

    def where(self, condition: str) -> Population:
        cells = self.cells.query(condition)
        return Population(cells.assign(p=cells.p / cells.p.sum()))

    def chance(self, name: str, by: Sequence[str]) -> pd.Series:
        """P(name = 1) in each stratum."""
        sums = self.cells.assign(hit=self.cells.p * self.cells[name]).groupby(list(by)).sum()
        return sums.hit / sums.p

    def observed(self, *names: str, validated: str | None = None) -> Population:
        """Only these variables, and `validated` where R is 1."""
        cells, kept = self.cells, list(names)
        if validated:
            cells = cells.assign(**{validated: cells[validated].where(cells.R == 1)})
            kept.append(validated)
        return Population(cells.groupby(kept, dropna=False, as_index=False)["p"].sum())

    def counts(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        """A sample of n people, with the number in each cell as column n."""
        drawn = rng.multinomial(n, self.cells.p)
        return self.cells.drop(columns="p").assign(n=drawn)[drawn > 0]
