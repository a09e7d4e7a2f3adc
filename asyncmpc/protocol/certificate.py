"""The verdicts that end a step, and what it takes to earn a certificate.

A certificate says two things about one plan from each agent. Together they keep every bound and
every shared limit. And their cost is at most `gap_bound` above the optimum. Where there are
margins, that is the optimum within the tightened limits, which is a little dearer than within the
limits as written.

Nobody knows the optimum, so the second claim rests on weak duality. Put any price (Lagrange
multiplier) on the shared limits, and let each agent minimise its own cost plus what it pays, with
no regard for the others. Those minima, less the worth of the limits, add up to at most the optimum.
A poor price only gives a poor bound. So a certificate is sound whether or not the iteration behind
it has converged. Boyd and Vandenberghe, *Convex Optimization*, has the theory, and that of Farkas
certificates too.

The agents try for one in numbered *checks*. For each check, every agent sets one plan aside, and
the check judges exactly those plans. The invariant is this: **all agents get the certificate of the
same check, and each applies the plan that it set aside for that check.** Its iteration may have
moved on since, to a better plan of its own. But nothing is known about how that one fits with the
others', so it is never returned.

This file only defines the verdicts, and each method keeps the invariant in its own way. Under
`apdg` and `newton`, a check begins only once the last has failed. Under `interior`, the root alone
decides, and sends out one certificate.

`dual.py` has the bound on the duality gap that `apdg` and `newton` use, and
`interior/certificates.py` has the one for `interior`. `assurance.py` has that for any plans at all.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from asyncmpc.local.fleet import Fleet
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.payload import Natural, Payload


@dataclass(frozen=True, slots=True)
class Tolerance:
    """How good the plans of a check must be for it to pass."""

    # Under `apdg` and `newton`, plans may exceed the tightened limits by this much. Those are at
    # least one margin inside the limits as written. `interior` meets its limits exactly.
    margin: float
    absolute_gap: float
    relative_gap: float

    @classmethod
    def of(cls, fleet: Fleet) -> Self:
        return cls(fleet.margin, fleet.settings.absolute_gap, fleet.settings.relative_gap)

    def allowed(self, cost_size: float) -> float:
        """The largest gap bound that passes, for plans whose cost is of this size."""
        return self.absolute_gap + self.relative_gap * cost_size


@dataclass(frozen=True, slots=True)
class Judgement:
    """How one check ended, for traces and error messages alone."""

    check: int
    passed: bool
    # As a fraction of the scale. Under `apdg` and `newton` it bounds the excess over the tightened
    # limits, so even a check that passes may show some. Under `interior` it is the first excess
    # that was found, over the largest scale of any row.
    violation: float
    gap_bound: float


class Certificate(Payload, frozen=True):
    """The plans that were set aside for `check` are safe, and within `gap_bound` of the optimum."""

    check: Natural
    gap_bound: float
    prices: Array  # By stage and shared row, in the user's units.
    # Only `interior` learns the totals, and so the fleet's own cost of them, such as a peak charge.
    totals: Array | None = None
    fleet_cost: float = 0.0
    # If no plan existed and the fleet went on, the claims are about the last problem that was
    # solved, which may not even minimise the cost. These two say so, and the user then gets a
    # result that is "degraded", never "certified".
    is_relaxed: bool = False  # A relaxable bound, a terminal set or a dwell time is not kept.
    exceeds: bool = False  # Some shared limit is exceeded.
    # Some inputs cannot take every value, and that has left `gap_bound` above the tolerance.
    is_rounded: bool = False


class Miss(Payload, frozen=True):
    """The place where one agent's plan is furthest outside a relaxable bound."""

    agent: Natural
    constraint: str
    stage: Natural
    amount: float


class FarkasCertificate(Payload, frozen=True):
    """Proof of infeasibility: weighted by `direction`, even the least possible use is too much."""

    direction: Array  # By stage and shared row. It is positive at a `max`, and negative at a `min`.
    room: float = 0.0  # Under `interior`: what the weighted limits leave to the agents.
    # Relaxed plans fit, but no moves that can be made. `direction` then only marks the limits.
    is_integer_infeasible: bool = False
    # In a coupled fleet, even the plans of least violation were proved to miss. `direction` marks
    # the limits that held them back. If they missed a relaxable bound, `miss` says where most.
    by_nearest_plans: bool = False
    miss: Miss | None = None


class Stall(Payload, eq=True, frozen=True):
    """The method can get no further, and has proved nothing about the user's own limits."""

    blames_margins: bool = False  # The margins are in the way, so another method should drop them.
    in_rounding: bool = False  # Relaxed plans fit, but none were found whose moves can be made.
    reason: str = ""  # Why an algorithm of the user's own was given up.


class Cause(IntEnum):
    """Why an agent withdraws from a step. The values are part of the wire format."""

    GAVE_UP = 0
    INFEASIBLE = 1
    MISCONFIGURED = 2
    RESTARTED = 3
    UNBOUNDED = 4
    UNDEFINED = 5  # Its plant's function has failed.


class Withdrawal(Payload, eq=True, frozen=True):
    """An agent in another process cannot finish this step, so nobody need wait for it."""

    agent: Natural
    cause: Natural  # A `Cause`. One that is unknown here counts as giving up.


class Released(Payload, eq=True, frozen=True):
    """Every member of the group `tag` has released its spare allowance, so each may go ahead."""

    tag: Natural


# No group has the tag 0. So this says only that the sender is done, and will plan alone.
PLANS_ALONE = Released(0)

# How a method can end by itself.
Conclusion = Certificate | FarkasCertificate | Stall
Verdict = Conclusion | Withdrawal | Released
