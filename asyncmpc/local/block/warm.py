"""Carry a block's solution over to a later step, whose block has other unknowns and units."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from asyncmpc.local.block.form import Block
from asyncmpc.local.block.lagrangian import Point
from asyncmpc.model.arrays import Array, Indices, rows_from

# In a variable's own unit. Each solve pushes one that is free to grow, such as power bought and
# sold at the same price, further from its bound. That must not add up from step to step.
_FURTHEST = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class WarmPoint:
    """Variables and multipliers in the user's units, found `age` steps ago."""

    role: Array
    stage: Indices
    values: Array
    price: Array
    worth: Array | None  # By stage, the multipliers of the dynamics. A saved point may lack them.
    age: int = 0

    @classmethod
    def of(cls, block: Block, point: Point) -> Self:
        stage, role, origin, scale = block.identities
        price = point.price.reshape(block.start_use.shape)
        worth = block.dynamics_equations.multipliers(point.unknowns)
        return cls(role, stage, origin + scale * point.unknowns, price, worth)

    def aged(self, steps: int) -> Self:
        return replace(self, age=steps)

    @property
    def shifted_price(self) -> Array:
        """By cell, moved on by the steps that have passed."""
        return rows_from(self.price, self.age, len(self.price)).ravel()

    @property
    def shifted_worth(self) -> Array | None:
        return None if self.worth is None else rows_from(self.worth, self.age, len(self.worth))

    def unknowns_of(self, block: Block) -> Array:
        """Each as it was planned for its time, or else for the latest before; 0 if it is new."""
        stage, role, origin, scale = block.identities
        # As complex numbers, (role, stage) pairs sort by role first and can be searched at once.
        known = self.role + 1j * self.stage
        order = known.argsort()
        wanted = role + 1j * (stage + self.age)
        found = order[known[order].searchsorted(wanted, side="right") - 1]
        unknowns = (self.values[found] - origin) / scale
        unknowns = np.where(self.role[found] == role, unknowns, 0.0)
        flat = ~block.is_equation & (block.objective.curvature == 0)
        unknowns[flat] = unknowns[flat].clip(-_FURTHEST, _FURTHEST)
        return np.asarray(unknowns.clip(block.lower, block.upper))
