"""What an agent keeps from step to step: its matrices, and its last certified plan."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from asyncmpc.control.memory import Memory
from asyncmpc.errors import ConvergenceError, InfeasibleError, ModelError
from asyncmpc.local.block.diagnosis import naming_breakdowns
from asyncmpc.local.design.fleet import Fleet, resting_use
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.qp.backends import backend
from asyncmpc.local.qp.response import Responder
from asyncmpc.local.statement.terms import Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.protocol.apdg.negotiation import Apdg
from asyncmpc.protocol.certificate import Tolerance
from asyncmpc.protocol.dual.negotiation import DualNegotiation, DualStart
from asyncmpc.protocol.groups.negotiation import Grouping
from asyncmpc.protocol.groups.split import Split, shares_of
from asyncmpc.protocol.groups.view import Record, View
from asyncmpc.protocol.handover import Handover
from asyncmpc.protocol.interior.negotiation import Interior, InteriorStart
from asyncmpc.protocol.interior.trees import Trees
from asyncmpc.protocol.negotiation import Log, Negotiation, Peer, Solution
from asyncmpc.protocol.newton.negotiation import Newton

_WARM_TRIES = 3


@dataclass(frozen=True, slots=True)
class Certified:
    """What is kept of the last certified step: for a fallback, and to start the next one from."""

    time: int
    plan: Plan
    prices: Array
    warm_start: object
    limits: Array  # As in `SharedConstraints`. A lone agent's fallback needs them and the base.
    base: Array
    only_at: int | None = None  # The one step at which it may be fallen back on, if not any.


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
        model: LocalModel | None = None,
    ) -> None:
        """An agent that is `alone` in its process cannot count on sums that it has not checked."""
        settings = fleet.settings
        backend(settings.qp_solver)
        self.subsystem = subsystem
        self.fleet = fleet
        self.alone = alone
        self.name = fleet.names[index]
        tolerance = Tolerance.of(fleet)
        self.peer = Peer(index, fleet.size, tuple(senders), tuple(receivers), tolerance)
        self.model = model or LocalModel(subsystem, fleet)
        if settings.method != "interior":
            _ = self.model.condensed  # So that bad conditioning shows now, and no step pays for it.
        self.memory = Memory()
        self.trees: Trees | None = None
        self.shares = shares_of(subsystem, fleet)
        self.view, self.has_news = View([None] * (fleet.size * alone)), False
        self.silences: dict[int, int] = {}
        self.certified: Certified | None = None
        # With terminal sets a loan could fail the first check, which there needs no iteration.
        self._keeps_loan = not alone and fleet.terminal != "set"
        # Each agent's slack counts from its own use at rest, so it is positive in its terminal set.
        offset = resting_use(subsystem, fleet.shared.rows) - fleet.setpoint_use / fleet.size
        self._offset = offset / fleet.scales * (fleet.terminal == "set" and not alone)
        self.warm_tries = 0

    def negotiation(self, data: StepData, log: Log, tries: int = 0) -> Negotiation:
        if self.fleet.settings.on_failure == "stop":
            return self._method(log, self.peer, data, self.trees)
        view = self.view.for_next_step
        if view.records[self.peer.index] is None:
            own = Record((data.time, 1), self.peer.senders, self.shares)
            view, self.has_news = view.with_record(self.peer.index, own), True
        self.view, split, method = view, Split(self.fleet, data), partial(self._method, log)
        return Grouping(
            self.peer,
            log,
            split,
            view,
            method,
            time=data.time,
            tries=tries,
            has_news=self.has_news,
            silences=self.silences,
        )

    def remember(self, grouping: Grouping) -> None:
        """Assume the same group at the next step. Silences add up over steps cut short."""
        self.view, self.has_news = grouping.view, grouping.view is not self.view
        self.silences = grouping.silences

    def _method(self, log: Log, peer: Peer, data: StepData, trees: Trees | None) -> Negotiation:
        settings, spoiled = self.fleet.settings, data.constraints.spoiled
        gives_way = settings.on_failure == "continue"
        hands_over = settings.handover or gives_way

        def interior(blames_margins: bool = False) -> Interior:
            flags = {"blames_margins": blames_margins, "announces": settings.method != "interior"}
            start = InteriorStart()
            if (warm := self._warm_start(data)) and isinstance(warm[1].warm_start, InteriorStart):
                start = warm[1].warm_start.aged(warm[0])
            return Interior(peer, log, self.fleet, data, trees, start, **flags)

        if settings.method == "interior" or (spoiled and hands_over):
            return interior()
        if spoiled:
            raise ModelError(f"{spoiled}; lower margin, or leave handover on", "shared")
        try:
            with naming_breakdowns(self.name):
                dual = self._dual(log, peer, data)
        except (ConvergenceError, InfeasibleError) as failure:
            if gives_way or (hands_over and isinstance(failure, ConvergenceError)):
                return interior()
            raise
        return Handover(dual, interior, gives_way=gives_way) if hands_over else dual

    def _dual(self, log: Log, peer: Peer, data: StepData) -> DualNegotiation[Any]:
        settings = self.fleet.settings
        responder, price = self.begin(data, peer.size)
        if settings.method == "newton":
            return Newton(peer, log, responder, price)
        loan = None
        if self._keeps_loan and peer.size == self.fleet.size and (warm := self._warm_start(data)):
            shift, start = warm[0], warm[1].warm_start
            if isinstance(start, DualStart) and start.loan is not None:
                loan = data.constraints.carried(start.loan, shift)
        return Apdg(peer, log, responder, price, settings.step_size, loan)

    def begin(self, data: StepData, agents: int | None = None) -> tuple[Responder, Array]:
        """This step's QP among so many `agents`, by default all, and the price to start from."""
        rows, agents = data.constraints, agents or self.fleet.size
        price, active_ids = np.zeros(len(rows)), None
        if warm := self._warm_start(data):
            shift, last = warm
            if isinstance(last.warm_start, DualStart):
                active_ids = self.model.condensed.shifted_ids(last.warm_start.active_ids, shift)
            # Inside the terminal sets the price is 0, and the first check should prove it.
            terminal, prices = self.model.terminal, last.prices
            if self.fleet.terminal != "set" or (terminal.G @ data.state > terminal.h).any():
                price = rows.from_user_units(rows_from(prices, shift, len(prices)))
        offset = self._offset[rows.cell % len(rows.scales)] * (agents == self.fleet.size)
        share = rows.bound / agents + rows.sign * offset
        return Responder(self.model, self.name, data, share, active_ids), price

    def _warm_start(self, data: StepData) -> tuple[int, Certified] | None:
        """How many steps ago the solution to start from was certified, and that solution."""
        last = self.certified
        if last is None or self.warm_tries <= 0 or data.time < last.time:
            return None
        return data.time - last.time, last

    def keep(self, data: StepData, solution: Solution) -> None:
        self.certified = Certified(
            time=data.time,
            plan=solution.plan,
            prices=solution.certificate.prices,
            warm_start=solution.warm_start,
            limits=data.constraints.limits,
            base=data.shared.base,
        )
        self.trees = solution.trees or self.trees
        self.warm_tries = _WARM_TRIES if self.fleet.settings.warm_start else 0

    def keep_degraded(self, data: StepData, solution: Solution | None) -> None:
        """It is still a good start, but for its loans and trees, which are the group's own."""
        if solution is not None:
            start = solution.warm_start
            if isinstance(start, DualStart):
                start = replace(start, loan=None)
            self.keep(data, replace(solution, warm_start=start, trees=None))

    def missed(self, *, only_late: bool) -> None:
        """The warm start may be the very cause of a failure, so do not cling to it."""
        self.trees = None if self.alone else self.trees  # The links may have changed.
        self.warm_tries = self.warm_tries - 1 if only_late else 0
