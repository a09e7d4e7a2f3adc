"""The verdicts that end a step."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from asyncmpc.local.design.fleet import Fleet
from asyncmpc.model.arrays import Array


@dataclass(frozen=True, slots=True)
class Judgement:
    """How one check ended. `violation` and `gap_bound` are upper bounds."""

    check: int
    passed: bool
    violation: float
    gap_bound: float


@dataclass(frozen=True, slots=True)
class Tolerance:
    margin: float
    absolute_gap: float
    relative_gap: float

    @classmethod
    def of(cls, fleet: Fleet) -> Self:
        return cls(fleet.margin, fleet.settings.absolute_gap, fleet.settings.relative_gap)

    def allowed(self, cost_size: float) -> float:
        return self.absolute_gap + self.relative_gap * cost_size


@dataclass(frozen=True, slots=True, eq=False)
class Certificate:
    """The plans frozen for `check` are safe, and within `gap_bound` of the optimum.

    `prices` and `totals` are by stage and row. Only `interior` learns the totals and their cost.
    """

    check: int
    gap_bound: float
    prices: Array
    totals: Array | None = None
    fleet_cost: float = 0.0
    gave_way: bool = False  # No plan existed, so some agent's bound or terminal set is missed.
    exceeds: bool = False  # Even so, the shared limits could not be met.


@dataclass(frozen=True, slots=True, eq=False)
class Refutation:
    """No plans fit: all exceed the limits when totals are weighted by `direction`.

    It is by stage and row, and positive against a `max`.
    """

    direction: Array


@dataclass(frozen=True, slots=True)
class Stall:
    """The method can get no further, and has proved nothing about the user's own limits."""

    blames_margins: bool = False


class Cause(IntEnum):
    """Why an agent withdraws from a step. The values are part of the wire format."""

    GAVE_UP = 0
    INFEASIBLE = 1
    MISCONFIGURED = 2
    RESTARTED = 3
    UNBOUNDED = 4


@dataclass(frozen=True, slots=True)
class Withdrawal:
    """An agent in another process cannot finish this step, so nobody need wait for it."""

    agent: int
    cause: int


@dataclass(frozen=True, slots=True)
class Released:
    """Every member of the group `tag` has released, so each may apply its plan.

    With a tag of 0 it says only that the sender is done with this step.
    """

    tag: int


Verdict = Certificate | Refutation | Stall | Withdrawal | Released
