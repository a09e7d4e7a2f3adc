"""Join the steps ahead into stages, so that a long plan need not be a large one.

Steps in a row that agree in their price, their limits and who is there can trade places. So one
stage can stand for them all, and nothing is lost. Only if that leaves too many stages are later
steps joined that differ. They will be stages of their own by the time they come.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from asyncmpc.model.arrays import Array, Indices


@dataclass(frozen=True, slots=True, eq=False)
class Stages:
    edges: Indices  # The first step of each stage, and then the number of steps.

    @classmethod
    def joining(cls, series: Iterable[Array], most: int) -> Self:
        """Each of the `series` has a value for every step. The first step stays by itself."""
        table = np.array(list(series))
        steps = table.shape[1]
        changes = 1 + np.flatnonzero((table[:, 1:] != table[:, :-1]).any(axis=0))
        edges = np.unique([0, 1, *changes, steps])
        if len(edges) > most + 1:
            # Half of the stages stay as they are. The other half share the remaining edges evenly.
            near, far = np.split(edges, [max(most // 2, 2)])
            parts = np.array_split(far, max(most + 1 - len(near), 1))
            edges = np.append(near, [part[-1] for part in parts])
        return cls(edges)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def lengths(self) -> Indices:
        """In steps."""
        return np.diff(self.edges)

    def sums(self, by_step: Array) -> Array:
        return np.add.reduceat(by_step, self.edges[:-1])

    def means(self, by_step: Array) -> Array:
        return self.sums(by_step) / self.lengths

    def least(self, by_step: Array) -> Array:
        return np.minimum.reduceat(by_step, self.edges[:-1])

    def most(self, by_step: Array) -> Array:
        return np.maximum.reduceat(by_step, self.edges[:-1])

    def by_step(self, by_stage: Array) -> Array:
        """Each stage's row, once for each of its steps."""
        return np.repeat(by_stage, self.lengths, axis=0)
