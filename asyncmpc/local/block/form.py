"""A block: one problem in the standard form that the interior-point method works on.

    minimise  Σ weight·(v − ref)² + price·v    subject to  A v = b,  lower <= v <= upper.

The *variables* v are the inputs and the states of all stages. Every cost and every bound is on one
variable, so anything else, such as an output, gets a variable and an *equation* of its own.

The *unknowns* are the variables together with one multiplier per equation. They stand mixed in one
vector, stage by stage, because that order makes the Newton system banded. Every vector of a block
runs over all unknowns, unless it says otherwise.

A block does not hold v itself, but x = (v − start) / unit. So x = 0 is a sensible first guess, and
a change of 1 is a sensible change, whatever units the user chose.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.model.arrays import Array, Indices, Mask

# The position of something that is not among the unknowns, because no input can move it. As an
# index it picks the 0 that `gathered` appends.
ABSENT = -1


def gathered(unknowns: Array, positions: Indices) -> Array:
    """The unknowns at some positions, with 0 for those that are `ABSENT`."""
    return np.append(unknowns, 0.0)[positions]


class Sparse(NamedTuple):
    """A matrix as the list of its entries."""

    rows: Indices
    columns: Indices
    entries: Array


class Objective(NamedTuple):
    """The cost is `constant + Σ linear·x + ½ curvature·(x + offset)²`, over the variables.

    At an equation, `linear` holds its residual at x = 0, which is what its multiplier is paid.
    """

    constant: float
    linear: Array
    curvature: Array
    offset: Array


class BoundEquations(NamedTuple):
    """By stage and entry of one bound: the equation that states it, and that equation's scale."""

    positions: Indices
    scales: Array

    def multipliers(self, unknowns: Array) -> Array:
        """In the user's units, and 0 where there is no equation."""
        return gathered(unknowns, self.positions) * self.scales


class PlanMap(NamedTuple):
    """How a plan follows from the unknowns."""

    start: Plan
    unit: Plan  # One stage, which holds for all.
    state_positions: Indices
    input_positions: Indices
    copy_positions: Indices

    def plan_at(self, unknowns: Array) -> Plan:
        states = self.start.states + self.unit.states * gathered(unknowns, self.state_positions)
        inputs = self.start.inputs + self.unit.inputs * gathered(unknowns, self.input_positions)
        if not self.copy_positions.size:
            return Plan(states, inputs, self.start.copies)
        copies = self.start.copies + self.unit.copies * gathered(unknowns, self.copy_positions)
        return Plan(states, inputs, copies)


class Border(NamedTuple):
    """The unknowns that a block has in common with others. `border.py` has the idea."""

    strands: tuple[int, ...]
    positions: Indices  # By strand and stage.


class Identities(NamedTuple):
    """What each unknown is, in terms that mean the same in another step's block."""

    stage: Indices
    role: Array  # A number for "this entry of this term", which is the same at every stage.
    origin: Array  # In the user's units, the unknown is `origin + scale · x`.
    scale: Array


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Block:
    terms: Terms  # What it was built from.
    is_equation: Mask
    objective: Objective
    lower: Array
    upper: Array
    equations: Sparse  # A, with rows and columns numbered as unknowns.
    use: Sparse  # H: how the use of each cell changes with x.
    start_use: Array  # At x = 0, by stage and shared row.
    border: Border
    impossible: bool  # A hard bound is broken by what no input can change.

    # The ways back to the user's terms.
    plan_map: PlanMap
    identities: Identities
    bound_equations: list[BoundEquations]  # For each of `terms.bounds`.
    dynamics_equations: BoundEquations  # By stage and entry of the next state.

    @property
    def size(self) -> int:
        return len(self.is_equation)

    def cost_at(self, unknowns: Array) -> float:
        constant, linear, curvature, offset = self.objective
        priced = linear @ np.where(self.is_equation, 0.0, unknowns)
        return float(constant + priced + curvature @ (unknowns + offset) ** 2 / 2)
