"""The standard form of one subproblem of the interior-point method: a QP with a diagonal Hessian.

    minimise  Σ weight·(v − ref)² + price·v    subject to  A v = b,  lower <= v <= upper.

The variables v are the inputs and the states of all stages, so the dynamics are among the
equations. Every cost and every bound is on one variable. Anything else, such as an output, gets a
variable and an equation of its own.

A subproblem does not hold v itself, but x = (v − start) / scale. So x = 0 is a sensible first
guess, and a change of 1 is a sensible change, whatever units the user chose.

The *unknowns* are the variables together with one multiplier per equation. They stand mixed in one
vector, stage by stage, because that order makes the KKT matrix banded. Every vector runs over all
unknowns, unless it says otherwise.

Subproblems meet in two ways. Each has a *use* `start_use + H x` of the shared rows, with one entry
per *cell*, which is one shared row at one stage. And the plants of a coupled fleet have some
unknowns in common, which form each one's `Interface`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from asyncmpc.local.ipm.scaling import INFINITE_BOUND
from asyncmpc.local.ocp import OCP, Plan
from asyncmpc.model.arrays import Array, Indices, Mask
from asyncmpc.model.sizes import MOST_AGENTS, MOST_DIMENSION

# The position of something that is not among the unknowns, because no input can move it. As an
# index it picks the 0 that `gathered` appends.
ABSENT = -1


def gathered(unknowns: Array, positions: Indices) -> Array:
    """The unknowns at some positions, with 0 for those that are `ABSENT`."""
    return np.append(unknowns, 0.0)[positions]


def sums_at(positions: Indices, values: Array, size: int) -> Array:
    """A vector of `size` entries, with each value added at its position."""
    if not len(values):  # bincount would then give integers.
        return np.zeros(size)
    return np.bincount(positions, values, size)  # type: ignore[return-value]


class Sparse(NamedTuple):
    """A matrix as the list of its entries. SciPy's take far longer to build, and to call."""

    rows: Indices
    columns: Indices
    entries: Array

    def times(self, x: Array) -> Array:
        """For a square one."""
        return sums_at(self.rows, self.entries * x[self.columns], len(x))

    def where(self, chosen: Mask) -> "Sparse":
        return Sparse(self.rows[chosen], self.columns[chosen], self.entries[chosen])

    def with_transpose(self) -> "Sparse":
        return joined([self, Sparse(self.columns, self.rows, self.entries)])

    def dense(self, shape: tuple[int, int]) -> Array:
        places = self.rows * shape[1] + self.columns
        return sums_at(places, self.entries, shape[0] * shape[1]).reshape(shape)


def joined(parts: Iterable[Sparse]) -> Sparse:
    """Their sum."""
    return Sparse(*map(np.concatenate, zip(*parts, strict=True)))


class Objective(NamedTuple):
    """The cost is `constant + Σ linear·x + ½ hessian·(x + offset)²`, over the variables.

    At an equation, `linear` holds its residual at x = 0, which is what its multiplier is paid.
    """

    constant: float
    linear: Array
    hessian: Array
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
    scale: Plan  # One stage, which holds for all.
    state_positions: Indices
    input_positions: Indices
    copy_positions: Indices

    def plan_at(self, unknowns: Array) -> Plan:
        states = self.start.states + self.scale.states * gathered(unknowns, self.state_positions)
        inputs = self.start.inputs + self.scale.inputs * gathered(unknowns, self.input_positions)
        if not self.copy_positions.size:
            return Plan(states, inputs, self.start.copies)
        copies = self.start.copies + self.scale.copies * gathered(unknowns, self.copy_positions)
        return Plan(states, inputs, copies)


class Interface(NamedTuple):
    """The unknowns that a subproblem has in common with those of its neighbours.

    A *coupling variable* is a state or an input that a neighbour reads. Its values are variables of
    its owner and of each reader. The owner also has equations which tie them to its own plan, and
    the multipliers of those are in the interface too.
    """

    trajectories: tuple[int, ...]
    positions: Indices  # By trajectory and stage.


class Identities(NamedTuple):
    """What each unknown is, in terms that mean the same in another step's subproblem."""

    stage: Indices
    role: Array  # A number for "this entry of this term", which is the same at every stage.
    origin: Array  # In the user's units, the unknown is `origin + scale · x`.
    scale: Array


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Subproblem:
    ocp: OCP  # What it was built from.
    is_equation: Mask
    objective: Objective
    lower: Array
    upper: Array
    equations: Sparse  # A, with rows and columns numbered as unknowns.
    use: Sparse  # H: how the use of each cell changes with x.
    start_use: Array  # At x = 0, by stage and shared row.
    interface: Interface
    is_infeasible: bool  # Presolve has found a hard bound broken by what no input can change.

    # The ways back to the `OCP`.
    plan_map: PlanMap
    identities: Identities
    bound_equations: list[BoundEquations]  # For each of `ocp.bounds`.
    dynamics_equations: BoundEquations  # By stage and entry of the next state.

    @property
    def size(self) -> int:
        return len(self.is_equation)

    def equation_matrix(self) -> sparse.csr_array:
        """A, as a square matrix over all unknowns."""
        rows, columns, entries = self.equations
        return sparse.csr_array((entries, (rows, columns)), shape=(self.size, self.size))

    def box_of_variables(self) -> tuple[Array, Array]:
        """For an LP over all unknowns, in which the multipliers take no part and are held at 0."""
        lower = np.where(self.lower < -INFINITE_BOUND, -np.inf, self.lower)
        upper = np.where(self.upper > INFINITE_BOUND, np.inf, self.upper)
        lower[self.is_equation] = upper[self.is_equation] = 0
        return lower, upper

    def cost_at(self, unknowns: Array) -> float:
        constant, linear, hessian, offset = self.objective
        priced, off = linear.dot(np.where(self.is_equation, 0.0, unknowns)), unknowns + offset
        return float(constant + priced + hessian.dot(off * off) / 2)


# --- The numbers by which messages name the unknowns that subproblems have in common
#
# They come in *trajectories* of one unknown per stage. Each coupling variable has two: its values,
# and the multipliers of its owner's equations. The prices of a shared row are a trajectory too.
# A *sum* of copies, as `kkt.py` defines it, is numbered as one more coupling variable.

_FIRST_SUM = 2 * MOST_AGENTS * MOST_DIMENSION  # Beyond every `CouplingVariable.number`.


def sum_variable(agent: int, index: int) -> int:
    return _FIRST_SUM + index * MOST_AGENTS + agent


def is_sum(variable: int) -> bool:
    return variable >= _FIRST_SUM


def agent_of_sum(variable: int) -> int:
    return (variable - _FIRST_SUM) % MOST_AGENTS


def value_trajectory(variable: int) -> int:
    return 2 * variable


def multiplier_trajectory(variable: int) -> int:
    return 2 * variable + 1


def variable_of(trajectory: int) -> int:
    return trajectory // 2


def price_trajectory(row: int) -> int:
    return -1 - row


def is_price(trajectory: int) -> bool:
    return trajectory < 0


def row_of(trajectory: int) -> int:
    return -1 - trajectory


# --- From an iterate to a plan that could be applied
#
# An iterate's states need not follow from its inputs exactly, and its inputs never quite reach
# their bounds. So the inputs are put into their box, and the model is run to find the true states.

# An input this close to its bound, once scaled, should read exactly as that bound.
_SNAP = 1e-9
# Of the cost's size: snapping may cost this much, which is far below any gap that is asked for.
_MOST_COST_OF_SNAPPING = 1e-9


def applicable_plan(subproblem: Subproblem, unknowns: Array, cost_size: float = np.inf) -> Plan:
    """Inputs next to a bound are put on it, unless that costs more than round-off in `cost_size`.

    Under a soft price of millions, the millionth of a kWh that this may lose is a real cost.
    """
    ocp = subproblem.ocp
    if subproblem.interface.trajectories:
        # Others have planned with these very inputs, and what follows of them.
        return _plan(subproblem, unknowns, 0.0)
    snapped = _plan(subproblem, unknowns, _SNAP)
    if cost_size == np.inf or not any(bound.soft.any() for bound in ocp.bounds):
        return snapped
    exact = _plan(subproblem, unknowns, 0.0)
    is_dear = ocp.cost(snapped) - ocp.cost(exact) > _MOST_COST_OF_SNAPPING * cost_size
    return exact if is_dear else snapped


def _plan(subproblem: Subproblem, unknowns: Array, snap: float) -> Plan:
    states, inputs, copies = subproblem.plan_map.plan_at(unknowns)
    dynamics, box = subproblem.ocp.dynamics.given(copies), subproblem.ocp.input_box
    near = snap * np.minimum(subproblem.plan_map.scale.inputs, np.abs(inputs).max(axis=0) + 1)
    inputs = np.where(inputs <= box.lower + near, box.lower, inputs)
    inputs = np.where(inputs >= box.upper - near, box.upper, inputs)
    if dynamics.gain is not None:
        # An unstable plant would magnify the iterate's small errors. Feedback keeps it on course.
        state, gains = states[0], np.broadcast_to(dynamics.gain, dynamics.B.mT.shape)
        for k in range(len(inputs)):
            steered = inputs[k] + gains[k] @ (state - states[k])
            inputs[k] = np.minimum(np.maximum(steered, box.lower[k]), box.upper[k])
            state = dynamics.next_state(k, state, inputs[k])
    return dynamics.run(states[0], inputs)
