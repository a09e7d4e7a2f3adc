"""A problem over one horizon as a list of costs and bounds. Solvers see only this, and no key."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import blas

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, Indices, Mask

# What gives way when no plan exists: first a terminal set, and then a target, which is a wish about
# states or outputs. A firm bound, on inputs or totals, and a law of physics never do.
Rank = Literal["firm", "law", "wish", "terminal"]

# A bound missed by less than this fraction of its size is missed only by round-off.
_TOLERANCE = 5e-7


class Plan(NamedTuple):
    states: Array  # (horizon + 1, states), from the measured state on
    inputs: Array  # (horizon, inputs)


@dataclass(frozen=True, slots=True, eq=False)
class Quantity:
    """`C xₖ + D uₖ` at each of `stages`. A `plain` one is the state or the input itself."""

    stages: slice
    C: Array | None = None
    D: Array | None = None
    plain: bool = False

    @property
    def on_inputs(self) -> Array:
        """D, for a quantity that is known to have one."""
        assert self.D is not None
        return self.D

    def of(self, plan: Plan) -> Array:
        """Its values, (stages, entries). Any leading axes of the plan are kept."""
        return self._of(plan, self.C, self.D)

    def magnitude(self, plan: Plan) -> Array:
        """Its values if nothing cancelled: the scale of their round-off."""
        if self.plain:
            return np.abs(self.of(plan))
        C, D = (None if matrix is None else np.abs(matrix) for matrix in (self.C, self.D))
        return self._of(Plan(np.abs(plan.states), np.abs(plan.inputs)), C, D)

    def _of(self, plan: Plan, C: Array | None, D: Array | None) -> Array:
        if self.plain:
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


@dataclass(frozen=True, eq=False)
class Bound:
    """`lower <= quantity <= upper`. An entry with a soft price or weight pays for a miss instead.

    `key` is a format for an entry's name, such as `"x_{side}[{entry}]"`.
    """

    key: str
    quantity: Quantity
    lower: Array
    upper: Array
    rank: Rank
    soft_price: Array | float = 0.0
    soft_weight: Array | float = 0.0
    entries: tuple[int, ...] | None = None  # The user's numbers for them, if not 0, 1, …

    @cached_property
    def soft(self) -> Mask:
        soft: Mask = np.zeros(self.lower.shape) < self.soft_price + self.soft_weight
        return soft

    def name(self, entry: int, *, upper: bool) -> str:
        number = entry if self.entries is None else self.entries[entry]
        return self.key.format(side="max" if upper else "min", entry=number)

    def misses(self, plan: Plan) -> Array:
        """Positive above the upper bound, negative below the lower one."""
        values = self.quantity.of(plan)
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def costs(self, plan: Plan) -> Array:
        size = np.abs(self.misses(plan))
        return (self.soft_price + self.soft_weight * size) * size

    def breaches(self, plan: Plan, tolerance: float = _TOLERANCE) -> Array:
        """The hard misses that are more than round-off, and 0 elsewhere."""
        misses = self.misses(plan)
        if not np.count_nonzero(misses):
            return misses
        # An entry is judged by its own size alone, so that a large state loosens no other bound.
        sizes = np.abs([self.lower, self.upper])
        span = np.where(sizes < np.inf, sizes, 0).max(axis=(0, 1))
        span = np.maximum(np.minimum(span + (span == 0), 1), self.quantity.magnitude(plan).max(0))
        allowed = tolerance * (np.where(misses > 0, sizes[1], sizes[0]) + 0.1 * span)
        return np.where((np.abs(misses) <= allowed) | self.soft, 0.0, misses)


class Breach(NamedTuple):
    bound: Bound
    stage: int
    entry: int
    miss: float

    def __str__(self) -> str:
        return f"{self.bound.name(self.entry, upper=self.miss > 0)} at stage {self.stage}"


@dataclass(frozen=True, slots=True, eq=False)
class Dynamics:
    """`xₖ₊₁ = Aₖ xₖ + Bₖ uₖ + driftₖ`. Where A is unstable, `gain` keeps round-off from growing."""

    A: Array
    B: Array
    drift: Array
    gain: Array | None = None

    def following(self, stage: int, state: Array, move: Array) -> Array:
        """Beyond the horizon, the last stage's dynamics hold."""
        k = min(stage, len(self.drift) - 1)
        return np.asarray(self.A[k] @ state + self.B[k] @ move + self.drift[k])

    def run(self, state: Array, inputs: Array) -> Plan:
        horizon, n = self.drift.shape
        states = np.empty((horizon + 1, n))
        states[0], states[1:] = state, self.drift + (self.B @ inputs[..., None])[..., 0]
        if n:  # The recursion is one banded triangular solve.
            band = np.zeros((horizon + 1, n, 2 * n))
            band[:-1, *_band_places(n)] = -self.A
            packed = band.reshape(-1, 2 * n).T
            states = blas.dtbsv(2 * n - 1, packed, states.ravel(), lower=1, diag=1).reshape(-1, n)
        return Plan(states, inputs)


@lru_cache(maxsize=64)
def _band_places(size: int) -> tuple[Indices, Indices]:
    row, column = np.indices((size, size))
    return column, size + row - column


@dataclass(frozen=True, eq=False)
class Terms:
    """One subsystem's problem, or the fleet's own, whose inputs are the totals.

    The first bound is always the box on the inputs.
    """

    dynamics: Dynamics
    costs: tuple[Square | Price | Peak, ...]
    bounds: tuple[Bound, ...]
    use: Quantity
    misfit: ModelError | None = None  # Says where `w_max` leaves a bound no room, if it does.

    def cost(self, plan: Plan) -> float:
        return float(sum(term.costs(plan).sum() for term in self._paid))

    def costs_by_key(self, plan: Plan) -> dict[str, float]:
        costs: dict[str, float] = defaultdict(float)
        for term in self._paid:
            costs["soft bounds" if isinstance(term, Bound) else term.key] += term.costs(plan).sum()
        return costs

    @cached_property
    def _paid(self) -> list[Square | Price | Peak | Bound]:
        return [*self.costs, *(bound for bound in self.bounds if bound.soft.any())]

    def breach(
        self, plan: Plan, stages: int | None = None, tolerance: float = _TOLERANCE
    ) -> Breach | None:
        """A hard bound that the plan breaks, within its first `stages` moves if given."""
        for bound in self.bounds:
            first, misses = bound.quantity.stages.start, bound.breaches(plan, tolerance)
            if stages is not None:
                misses = misses[: max(stages + (bound.quantity.D is None) - first, 0)]
            if np.count_nonzero(misses):
                stage, entry = np.argwhere(misses)[0]
                return Breach(bound, int(first + stage), int(entry), float(misses[stage, entry]))
        return None
