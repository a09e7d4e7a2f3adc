"""The optimal control problem (OCP) over one horizon, as dynamics and a list of costs and bounds.

Solvers see only this, and none of the user's keys. Every cost and every bound is about a
`Quantity`: some linear function of a `Plan`, at some stages. Each can evaluate itself on a plan. So
the statement that a solver works from is also the one by which its answer is checked.

Where plants act on each other, the problem is in consensus form: each agent plans with its own
*copy* of every state or input that it reads from a neighbour. `CouplingVariables` names those.
"""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.linalg import blas

from asyncmpc.errors import ModelError
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, Indices, Mask, least_sizes, read_only, rows_from
from asyncmpc.model.sizes import MOST_DIMENSION

# A bound's rank says when it gives way if no plan exists. A "terminal" set goes first, and then a
# "relaxable" bound on states or outputs. The other two are hard constraints: a "firm" one is on
# inputs or totals, and a "law" is one of physics, such as a store that cannot go below empty.
Rank = Literal["firm", "law", "relaxable", "terminal"]

# A bound of 0 has no size of its own, so this part of its quantity's range is added to every size.
_PART_OF_RANGE = 0.1

NO_COPIES = read_only([])


# --- Plans, costs and bounds


class Plan(NamedTuple):
    """A subsystem's inputs over the horizon, and the states that they lead to."""

    states: Array  # (horizon + 1, states), from the measured state on
    inputs: Array  # (horizon, inputs)
    # (horizon + 1, copies): what it takes its neighbours to do. An input repeats in the last row.
    copies: Array = NO_COPIES


@dataclass(frozen=True, slots=True, eq=False)
class Quantity:
    """`C xₖ + D uₖ + F copiesₖ` at each of `stages`. A matrix that is None counts as zero.

    A `plain` quantity is the state itself or the input itself. Its one matrix is the identity, so
    no product is needed, and a solver can put its costs and bounds directly on its variables.
    """

    stages: slice
    C: Array | None = None
    D: Array | None = None
    plain: bool = False
    F: Array | None = None
    is_identity: bool = False  # It is the input itself, though it is not to be treated as `plain`.

    @property
    def on_inputs(self) -> Array:
        """D, for a quantity that is known to have one."""
        assert self.D is not None
        return self.D

    def on_rows(self, rows: Indices) -> "Quantity":
        """Only these of its entries."""
        C, D, F = (None if each is None else each[rows] for each in (self.C, self.D, self.F))
        return Quantity(self.stages, C, D, F=F)

    def of(self, plan: Plan) -> Array:
        """Its values, (stages, entries). Any leading axes of the plan are kept."""
        values = self._of(plan, self.C, self.D)
        return values if self.F is None else values + plan.copies[self.stages] @ self.F.T

    def magnitude(self, plan: Plan) -> Array:
        """Its values if nothing cancelled: the scale of their round-off."""
        if self.plain or self.is_identity:
            return np.abs(self.of(plan))
        C, D = (None if matrix is None else np.abs(matrix) for matrix in (self.C, self.D))
        sizes = self._of(Plan(np.abs(plan.states), np.abs(plan.inputs)), C, D)
        if self.F is None:
            return sizes
        return np.asarray(sizes + np.abs(plan.copies[self.stages]) @ np.abs(self.F).T)

    def _of(self, plan: Plan, C: Array | None, D: Array | None) -> Array:
        if self.plain or self.is_identity:
            return (plan.inputs if C is None else plan.states)[..., self.stages, :]
        if C is None:
            assert D is not None
            return plan.inputs[..., self.stages, :] @ D.T
        values = plan.states[..., self.stages, :] @ C.T
        return values if D is None else values + plan.inputs[..., self.stages, :] @ D.T


@dataclass(frozen=True, slots=True, eq=False)
class Square:
    """The cost `Σ weight · (quantity − ref)²`."""

    key: str
    quantity: Quantity
    weight: Array
    ref: Array

    def costs(self, plan: Plan) -> Array:
        return self.weight * (self.quantity.of(plan) - self.ref) ** 2


@dataclass(frozen=True, slots=True, eq=False)
class Price:
    """The cost `Σ price · quantity`, on a plain quantity."""

    key: str
    quantity: Quantity
    price: Array

    def costs(self, plan: Plan) -> Array:
        return self.price * self.quantity.of(plan)


@dataclass(frozen=True, slots=True, eq=False)
class Peak:
    """The cost `Σ price · max(0, largest value − floor)`, with one peak per entry."""

    key: str
    quantity: Quantity
    price: Array
    floor: Array

    def costs(self, plan: Plan) -> Array:
        """Each stage pays for raising the peak."""
        values = np.vstack([self.floor, self.quantity.of(plan)])
        return self.price * np.diff(np.maximum.accumulate(values), axis=0)


Cost = Square | Price | Peak


@dataclass(frozen=True, eq=False)
class Bound:
    """`lower <= quantity <= upper`. An entry with a soft price or weight pays for a miss instead.

    `lower` and `upper` are by stage and entry. `key` is the format of an entry's name in messages,
    such as `"x_{side}[{entry}]"`.
    """

    key: str
    quantity: Quantity
    lower: Array
    upper: Array
    rank: Rank
    soft_price: Array | float = 0.0
    soft_weight: Array | float = 0.0
    entries: tuple[int, ...] | None = None  # The user's numbers for them, if not 0, 1, …
    soft_keys: str | None = None  # The keys by which the user could make it soft, if any.
    is_rate: bool = False  # Whether it bounds an input's change from one stage to the next.
    # For any name that `key` gets wrong: the one by which the user set that side.
    renamed: Mapping[str, str] | None = None
    entry_names: tuple[str, ...] | None = None  # If the user has named them, as shared rows may be.

    @cached_property
    def soft(self) -> Mask:
        """The entries that pay for a miss. The others are hard."""
        soft: Mask = np.zeros(self.lower.shape) < self.soft_price + self.soft_weight
        return soft

    def name(self, entry: int, *, upper: bool) -> str:
        users_entry = entry if self.entries is None else self.entries[entry]
        shown = repr(self.entry_names[users_entry]) if self.entry_names else users_entry
        name = self.key.format(side="max" if upper else "min", entry=shown)
        return self.renamed.get(name, name) if self.renamed else name

    def misses(self, plan: Plan) -> Array:
        """Positive above the upper bound, negative below the lower one."""
        values = self.quantity.of(plan)
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def costs(self, plan: Plan) -> Array:
        size = np.abs(self.misses(plan))
        return (self.soft_price + self.soft_weight * size) * size

    def breaches(self, plan: Plan) -> Array:
        """The hard misses that are more than round-off, and 0 elsewhere."""
        misses = self.misses(plan)
        if not np.count_nonzero(misses):
            return misses
        missed_side = np.abs(np.where(misses > 0, self.upper, self.lower))
        size = missed_side + _PART_OF_RANGE * self._range(plan)
        is_kept = is_within(np.abs(misses), size, RoundOff.PLAN)
        return np.where(is_kept | self.soft, 0.0, misses)

    def _range(self, plan: Plan) -> Array:
        """How large each entry gets, by itself, so that a large state loosens no other bound."""
        in_plan = self.quantity.magnitude(plan).max(axis=0)
        return np.asarray(np.maximum(least_sizes(self.lower, self.upper), in_plan))


class Breach(NamedTuple):
    """One place where a plan breaks a hard bound. `miss` is negative below the lower side."""

    bound: Bound
    stage: int
    entry: int
    miss: float

    @property
    def constraint(self) -> str:
        return self.bound.name(self.entry, upper=self.miss > 0)

    def __str__(self) -> str:
        return f"{self.constraint} at stage {self.stage}"


# --- The dynamics


@dataclass(frozen=True, slots=True, eq=False)
class Dynamics:
    """`xₖ₊₁ = Aₖ xₖ + Bₖ uₖ + driftₖ + F copiesₖ`."""

    A: Array
    B: Array
    drift: Array
    # Where A is unstable, this feedback keeps round-off from growing. It may be one per stage.
    gain: Array | None = None
    F: Array | None = None
    # What the neighbours are taken to do, as in `Plan`.
    copies: Array = field(default_factory=lambda: NO_COPIES)

    @property
    def pushes(self) -> Array:
        """By stage, all that moves the state from outside."""
        return self.drift if self.F is None else self.drift + self.copies[:-1] @ self.F.T

    def given(self, copies: Array) -> Self:
        return self if copies is self.copies else replace(self, copies=copies)

    def next_state(self, stage: int, state: Array, move: Array) -> Array:
        """Beyond the horizon, the last stage's dynamics hold."""
        k = min(stage, len(self.drift) - 1)
        # One row of `pushes`, which would work out all stages at each call.
        push = self.drift[k] if self.F is None else self.drift[k] + self.F @ self.copies[k]
        return np.asarray(self.A[k] @ state + self.B[k] @ move + push)

    def run(self, state: Array, inputs: Array) -> Plan:
        """The plan that these inputs make of the measured `state`."""
        horizon, n = self.drift.shape
        states = np.empty((horizon + 1, n))
        states[0] = state
        states[1:] = self.pushes + (self.B @ inputs[..., None])[..., 0]
        if n:
            # `xₖ₊₁ − Aₖ xₖ = known` is a banded triangular system. One call to BLAS solves it far
            # sooner than a loop over the stages.
            band = np.zeros((horizon + 1, n, 2 * n))
            band[:-1, *_band_places(n)] = -self.A
            packed = band.reshape(-1, 2 * n).T
            states = blas.dtbsv(2 * n - 1, packed, states.ravel(), lower=1, diag=1).reshape(-1, n)
        return Plan(states, inputs, self.copies)


@lru_cache(maxsize=64)
def _band_places(size: int) -> tuple[Indices, Indices]:
    """Where BLAS's band storage keeps each entry of one stage's A."""
    row, column = np.indices((size, size))
    return column, size + row - column


# --- Plants that act on each other
#
# A *coupling variable* is a state or an input that a neighbour reads. It is *open* if its owner and
# at least one reader plan together. Its values over the horizon are then unknowns that they have in
# common. The copy of any other coupling variable is a constant.


class CouplingVariable(NamedTuple):
    owner: int  # Its position in the fleet.
    is_input: bool
    entry: int

    @property
    def number(self) -> int:
        """Its name in messages, which every agent can work out for itself."""
        return (2 * self.owner + self.is_input) * MOST_DIMENSION + self.entry

    @property
    def stages(self) -> slice:
        """The rows of the copies that a plan decides. State 0 is measured, and no input is at N."""
        return slice(0, -1) if self.is_input else slice(1, None)


def owner_of(number: int) -> int:
    return number // (2 * MOST_DIMENSION)


class Opening(NamedTuple):
    """The offset and scale of a coupling variable, which its owner tells to all its readers."""

    start: float  # The measured state, or the input from which the search starts.
    unit: float  # The size of a typical change.


@dataclass(frozen=True, slots=True)
class CouplingVariables:
    """One agent's: those that it copies, and those of its own that others read."""

    copied: tuple[CouplingVariable, ...] = ()  # One for each of the agent's copies.
    # For each of its own that others read.
    readers: Mapping[CouplingVariable, tuple[int, ...]] = field(default_factory=dict)
    members: Container[int] | None = None  # Those with whom it plans, if not all.
    opened: Mapping[int, Opening] = field(default_factory=dict)  # By number, once all are told.

    @property
    def own_and_open(self) -> list[CouplingVariable]:
        return [variable for variable in self.readers if variable.number in self.opened]

    def is_member(self, agent: int) -> bool:
        return self.members is None or agent in self.members

    def closed(self) -> "CouplingVariables":
        return replace(self, opened={})


NO_COUPLING = CouplingVariables()


# --- The whole problem


@dataclass(frozen=True, eq=False)
class OCP:
    """One subsystem's problem, or the fleet's own, whose inputs are the totals.

    The first two bounds are always there, and have names of their own below.
    """

    dynamics: Dynamics
    costs: tuple[Cost, ...]
    bounds: tuple[Bound, ...]
    use: Quantity  # Of the shared rows.
    tube_error: ModelError | None = None  # Where the tightening for `w_max` leaves a bound no room.
    coupling: CouplingVariables = NO_COUPLING

    @property
    def is_of_totals(self) -> bool:
        """Whether it is the fleet's own. A subsystem's use has a `C`, even one with no columns."""
        return self.use.C is None and not self.dynamics.A.size

    @property
    def input_box(self) -> Bound:
        return self.bounds[0]

    @property
    def state_box(self) -> Bound:
        """A subsystem's `x_min` and `x_max`."""
        return self.bounds[1]

    @property
    def limits(self) -> Bound:
        """In the fleet's own problem: the `min` and `max` of the shared rows."""
        return self.bounds[1]

    @property
    def limits_and_facets(self) -> tuple[Bound, ...]:
        """In the fleet's own problem: the limits, and any shared polytope."""
        return self.bounds[1:]

    def with_input_box(self, box: Bound) -> "OCP":
        return replace(self, bounds=(box, *self.bounds[1:]))

    def given(self, copies: Array) -> "OCP":
        """With the neighbours taken to do this."""
        return self.with_dynamics(self.dynamics.given(copies))

    def with_dynamics(self, dynamics: Dynamics) -> "OCP":
        return replace(self, dynamics=dynamics)

    def cost(self, plan: Plan) -> float:
        return float(sum(term.costs(plan).sum() for term in self._paid))

    def costs_by_key(self, plan: Plan) -> dict[str, float]:
        costs: dict[str, float] = defaultdict(float)
        for term in self._paid:
            costs["soft bounds" if isinstance(term, Bound) else term.key] += term.costs(plan).sum()
        return costs

    @cached_property
    def _paid(self) -> list[Cost | Bound]:
        return [*self.costs, *(bound for bound in self.bounds if bound.soft.any())]

    def breach(self, plan: Plan, stages: int | None = None) -> Breach | None:
        """A hard bound that the plan breaks, within its first `stages` inputs if that is given."""
        for bound in self.bounds:
            first = bound.quantity.stages.start
            misses = bound.breaches(plan)
            if stages is not None:
                # So many inputs also decide the state that follows the last of them.
                decided = stages + 1 if bound.quantity.D is None else stages
                misses = misses[: max(decided - first, 0)]
            if np.count_nonzero(misses):
                stage, entry = np.argwhere(misses)[0]
                return Breach(bound, int(first + stage), int(entry), float(misses[stage, entry]))
        return None


def run_together(ocps: Sequence[OCP], plans: Sequence[Plan]) -> list[Plan]:
    """Simulate a coupled fleet as one plant, from these plans' first states and under their inputs.

    Only one who holds every agent's plan can do that.
    """
    horizon = len(plans[0].inputs)
    inputs = [rows_from(plan.inputs, 0, horizon + 1) for plan in plans]
    runs = [Plan(plan.states.copy(), plan.inputs, np.zeros_like(plan.copies)) for plan in plans]
    # Each sees its run's copies, which are filled in as the stages pass.
    plants = [own.dynamics.given(run.copies) for own, run in zip(ocps, runs, strict=True)]
    for k in range(horizon + 1):
        for own, plant, run in zip(ocps, plants, runs, strict=True):
            for column, variable in enumerate(own.coupling.copied):
                path = inputs[variable.owner] if variable.is_input else runs[variable.owner].states
                run.copies[k, column] = path[k, variable.entry]
            if k < horizon:
                run.states[k + 1] = plant.next_state(k, run.states[k], run.inputs[k])
    return runs
