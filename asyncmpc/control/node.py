"""What an agent keeps from step to step: its matrices, and its last certified plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncmpc.errors import ConvergenceError, ModelError
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.qp.backends import backend
from asyncmpc.local.qp.response import Responder
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.fleet import Fleet, resting_use
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.protocol.apdg.negotiation import Apdg
from asyncmpc.protocol.certificate import Tolerance
from asyncmpc.protocol.dual.negotiation import DualNegotiation, DualStart
from asyncmpc.protocol.handover import Handover
from asyncmpc.protocol.interior.negotiation import Interior
from asyncmpc.protocol.interior.trees import Trees
from asyncmpc.protocol.negotiation import Log, Negotiation, Peer, Solution
from asyncmpc.protocol.newton.negotiation import Newton

_WARM_TRIES = 3


@dataclass(frozen=True, slots=True)
class Certified:
    now: StepData
    solution: Solution


class NoFallback(Exception):
    """Why the last certified plan cannot be reused."""


class Node:
    """One subsystem in its place in a fleet. It is changed only on the event loop."""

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
        self.alone = alone
        self.name = fleet.names[index]
        tolerance = Tolerance(fleet.margin, settings.absolute_gap, settings.relative_gap)
        self.peer = Peer(index, fleet.size, tuple(senders), tuple(receivers), tolerance)
        self.model = LocalModel(subsystem, fleet)
        if settings.method != "interior":
            _ = self.model.condensed  # So that bad conditioning shows now, and no step pays for it.
        self.trees: Trees | None = None
        self.certified: Certified | None = None
        # With terminal sets a loan could fail the first check, which there needs no iteration.
        self._keeps_loan = not alone and fleet.terminal != "set"
        # Each agent's slack counts from its own use at rest, so it is positive in its terminal set.
        offset = resting_use(subsystem, fleet.shared.rows) - fleet.setpoint_use / fleet.size
        self._offset = offset / fleet.scales * (fleet.terminal == "set" and not alone)
        self._warm_tries = 0

    def begin(self, now: StepData) -> tuple[Responder, Array]:
        """This step's QP, and the price to start from."""
        rows = now.rows
        price, active_ids = np.zeros(len(rows)), None
        if warm := self._warm_start(now):
            shift, last = warm
            if isinstance(last.warm_start, DualStart):
                active_ids = self.model.condensed.shifted_ids(last.warm_start.active_ids, shift)
            # Inside the terminal sets the price is 0, and one QP should be enough to prove it.
            terminal, prices = self.model.terminal, last.certificate.prices
            if self.fleet.terminal != "set" or (terminal.G @ now.state > terminal.h).any():
                price = rows.from_user_units(rows_from(prices, shift, len(prices)))
        share = (
            rows.bound / self.fleet.size + rows.sign * self._offset[rows.cell % len(rows.scales)]
        )
        return Responder(self.model, self.name, now, share, active_ids), price

    def negotiation(self, now: StepData, log: Log) -> Negotiation:
        settings, spoiled = self.fleet.settings, now.rows.spoiled

        def interior(blames_margins: bool = False) -> Interior:
            flags = {"blames_margins": blames_margins, "announces": settings.method != "interior"}
            return Interior(self.peer, log, self.fleet, now, self.trees, **flags)

        if settings.method == "interior" or (spoiled and settings.handover):
            return interior()
        if spoiled:
            raise ModelError(f"{spoiled}; lower margin, or leave handover on", "shared")
        if not settings.handover:
            return self._dual(now, log)
        try:
            return Handover(self._dual(now, log), interior)
        except ConvergenceError:
            return interior()

    def _dual(self, now: StepData, log: Log) -> DualNegotiation[Any]:
        settings = self.fleet.settings
        responder, price = self.begin(now)
        if settings.method == "newton":
            return Newton(self.peer, log, responder, price)
        loan = None
        if self._keeps_loan and (warm := self._warm_start(now)):
            shift, start = warm[0], warm[1].warm_start
            if isinstance(start, DualStart) and start.loan is not None:
                loan = now.rows.carried(start.loan, start.rows, shift)
        return Apdg(self.peer, log, responder, price, settings.step_size, loan)

    def _warm_start(self, now: StepData) -> tuple[int, Solution] | None:
        """How many steps ago the solution to start from was certified, and that solution."""
        last = self.certified
        if last is None or self._warm_tries <= 0 or now.time < last.now.time:
            return None
        return now.time - last.now.time, last.solution

    def keep(self, now: StepData, solution: Solution) -> None:
        self.certified = Certified(now, solution)
        self.trees = solution.warm_start if isinstance(solution.warm_start, Trees) else self.trees
        self._warm_tries = _WARM_TRIES if self.fleet.settings.warm_start else 0

    def missed(self, *, only_late: bool) -> None:
        """The warm start may be the very cause of a failure, so do not cling to it."""
        self.trees = None if self.alone else self.trees  # The links may have changed.
        self._warm_tries = self._warm_tries - 1 if only_late else 0
