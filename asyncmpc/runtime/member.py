"""What an agent keeps from step to step: its matrices, and its last certified plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncmpc.local.backends import backend
from asyncmpc.local.condensed import Condensed, Plan
from asyncmpc.local.constraints import Constraints
from asyncmpc.local.response import Responder, shifted_ids
from asyncmpc.local.rows import SharedRows
from asyncmpc.local.terminal import require_same_setpoint
from asyncmpc.model.arrays import Array, Indices, rows_from
from asyncmpc.model.fleet import Fleet
from asyncmpc.model.forecast import Overrides
from asyncmpc.model.outlook import Outlook, advance, outlook
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.protocol.apdg import Apdg
from asyncmpc.protocol.certificate import Certificate, Tolerance
from asyncmpc.protocol.negotiation import Negotiation, Seat
from asyncmpc.protocol.newton import Newton

_WARM_TRIES = 3


@dataclass(frozen=True, slots=True)
class Situation:
    """All that one agent is told at the start of a step."""

    time: int
    state: Array
    ahead: Outlook
    rows: SharedRows


@dataclass(frozen=True, slots=True)
class Certified:
    time: int
    plan: Plan
    prices: Array
    rows: SharedRows
    active_ids: Indices
    loan: Array | None
    gap_bound: float

    def outcome(self, plans: list[Plan]) -> dict[str, Any]:
        """The fields of a `StepResult` that this certificate decides."""
        shared = {"prices": self.prices, "gap_bound": self.gap_bound}
        return {"status": "certified", "plans": plans, **shared}


class NoFallback(Exception):
    """Why the last certified plan cannot be reused."""


class Member:
    """One subsystem as a member of a fleet. It is changed only on the event loop."""

    def __init__(
        self,
        subsystem: Subsystem,
        fleet: Fleet,
        index: int,
        senders: list[int],
        receivers: list[int],
        *,
        alone: bool = False,
    ) -> None:
        """An agent that is `alone` in its process cannot count on sums that it has not checked."""
        settings = fleet.settings
        backend(settings.qp_solver)
        self.subsystem = subsystem
        self.fleet = fleet
        self.name = fleet.names[index]
        tolerance = Tolerance(fleet.margin, settings.absolute_gap, settings.relative_gap)
        self.seat = Seat(index, fleet.size, tuple(senders), tuple(receivers), tolerance)
        self.model = Condensed(subsystem, fleet)
        # With terminal sets a loan could fail the first check, which there needs no iteration.
        self._keeps_loan = not alone and fleet.terminal == "cost"
        if alone:
            self.model.share_offset[:] = 0
        self.certified: Certified | None = None
        self._warm_tries = 0
        self._steady = None if subsystem.schedule else outlook(subsystem, 0, fleet.horizon)

    def outlook(self, time: int, forecast: Overrides) -> Outlook:
        if self._steady is not None and not forecast:
            return self._steady
        ahead = outlook(self.subsystem, time, self.fleet.horizon, forecast)
        if self.fleet.terminal == "set":
            require_same_setpoint(self.subsystem, ahead, forecast)
        return ahead

    def begin(self, now: Situation) -> tuple[Responder, Array]:
        """This step's QP, and the price to start from."""
        price, active_ids = np.zeros(len(now.rows)), None
        if last := self._warm_start(now):
            shift = now.time - last.time
            active_ids = shifted_ids(self.model, last.active_ids, shift)
            # Inside the terminal sets the price is 0, and one QP should be enough to prove it.
            terminal = self.model.terminal
            if self.fleet.terminal == "cost" or (terminal.G @ now.state > terminal.h).any():
                price = now.rows.from_user_units(rows_from(last.prices, shift, len(last.prices)))
        responder = Responder(
            self.model, self.fleet, self.name, now.state, now.ahead, now.rows, active_ids
        )
        return responder, price

    def negotiation(self, now: Situation, responder: Responder, price: Array) -> Negotiation[Any]:
        settings = self.fleet.settings
        if settings.method == "newton":
            return Newton(self.seat, responder, price)
        loan = None
        if (last := self._warm_start(now)) and last.loan is not None:
            loan = now.rows.carried(last.loan, last.rows, now.time - last.time)
        return Apdg(self.seat, responder, price, settings.step_size, loan)

    def conclude(
        self, now: Situation, responder: Responder, negotiation: Negotiation[Any]
    ) -> Certified:
        """The plan that was frozen for the check that passed, and what to start from next."""
        certificate, frozen = negotiation.verdict, negotiation.frozen
        assert isinstance(certificate, Certificate)
        assert frozen is not None
        return Certified(
            now.time,
            responder.plan(frozen.point),
            now.rows.in_user_units(certificate.price),
            now.rows,
            responder.active_ids(frozen),
            negotiation.loan() if self._keeps_loan and isinstance(negotiation, Apdg) else None,
            certificate.gap_bound,
        )

    def _warm_start(self, now: Situation) -> Certified | None:
        last = self.certified
        return last if last and self._warm_tries > 0 and now.time >= last.time else None

    def keep(self, certified: Certified) -> None:
        self.certified = certified
        self._warm_tries = _WARM_TRIES if self.fleet.settings.warm_start else 0

    def missed(self, *, only_late: bool) -> None:
        """The warm start may be the very cause of a failure, so do not cling to it."""
        self._warm_tries = self._warm_tries - 1 if only_late else 0

    def fallback(self, now: Situation) -> tuple[Plan, Array, int]:
        """The last certified plan moved up to now, with the LQR law appended.

        Also returns its prices, and over how many stages it meets the local constraints.
        """
        last, horizon = self.certified, self.fleet.horizon
        if last is None or now.time < last.time:
            raise NoFallback("no earlier step was certified")
        shift, has_set = now.time - last.time, self.fleet.terminal == "set"
        if not has_set and shift >= horizon:
            raise NoFallback("the last certified plans have run out")

        ahead, states, inputs = now.ahead, [now.state], list(last.plan.inputs[shift:])
        for k in range(horizon):
            if k == len(inputs):
                move = ahead.u_ref[k] + self.model.terminal.K @ (states[k] - ahead.x_ref[k])
                inputs.append(move if has_set else np.clip(move, ahead.u_min[k], ahead.u_max[k]))
            states.append(advance(self.subsystem, states[k], inputs[k], ahead.d[k]))
        plan = Plan(np.array(states), np.array(inputs))

        stages = horizon if has_set else horizon - shift
        if broken := Constraints(self.model, plan, ahead).broken_by(plan, stages):
            raise NoFallback(f"the last certified plan of {self.name!r} would now break {broken}")
        return plan, rows_from(last.prices, shift, horizon), stages
