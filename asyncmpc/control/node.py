"""A `Node`: one subsystem in its place in a fleet, for as long as its controller lives.

It holds the agent's matrices, its memory and its last certified plan. From those it starts each
step's `Negotiation`, so this is the one place that chooses a method and gives it a warm start.
"""

import math
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from asyncmpc.control.last_plan import Certified, NoFallback, moved_on
from asyncmpc.control.memory import Memory
from asyncmpc.errors import ConvergenceError, InfeasibleError, ModelError
from asyncmpc.local.fleet import Fleet, resting_use
from asyncmpc.local.ipm.compiled import load_kernels
from asyncmpc.local.ipm.diagnosis import naming_breakdowns
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.qp.projection import backend_named
from asyncmpc.local.qp.response import Responder
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.settings import Settings
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.protocol.allowances import Allocation, shares_of
from asyncmpc.protocol.anytime import LAST_PLANS, Alone, Anytime, Escrow
from asyncmpc.protocol.apdg import Apdg
from asyncmpc.protocol.assurance import Assured, RunningCopy
from asyncmpc.protocol.certificate import Tolerance
from asyncmpc.protocol.dual import DualNegotiation, DualStart
from asyncmpc.protocol.groups import Grouping, GroupMemory
from asyncmpc.protocol.handover import Handover
from asyncmpc.protocol.interior.sweeps import Interior, InteriorStart
from asyncmpc.protocol.negotiation import Candidate, Log, Negotiation, Peer, Solution
from asyncmpc.protocol.newton import Newton
from asyncmpc.protocol.trees import Trees
from asyncmpc.protocol.views import View

# After so many missed deadlines in a row, the last solution is too old to start from.
_WARM_TRIES = 3

# It makes a new copy of the user's algorithm, for one negotiation.
NewCopy = Callable[[StepData], RunningCopy]


def load_solvers(settings: Settings) -> None:
    """Before any node is built, so that no step waits. It refuses what is not installed."""
    backend_named(settings.qp_solver)
    if settings.compiled:
        load_kernels()


class _WarmStart(NamedTuple):
    certified: Certified
    age: int  # In steps.


class Node:
    """It is changed only on the event loop."""

    def __init__(
        self,
        subsystem: Subsystem,
        fleet: Fleet,
        index: int,
        senders: list[int],
        receivers: list[int],
        *,
        has_remote_peers: bool = False,
        knows_all_links: bool = True,
        model: LocalModel | None = None,
        algorithm: Callable[[Any], Awaitable[object]] | None = None,
    ) -> None:
        """It `has_remote_peers` if some of the fleet may be in other processes."""
        self.subsystem = subsystem
        self.fleet = fleet
        self.has_remote_peers = has_remote_peers
        self.knows_all_links = knows_all_links  # Otherwise it learns the others' by flooding.
        self.algorithm = algorithm  # The user's own, in place of the settings' method.
        # Whether it gets an input whatever fails. Its state may then be missing, a fault on it cuts
        # its links so that it can still plan alone, and constraints are relaxed if no plan exists.
        self.continues = fleet.settings.on_failure == "continue"
        self.name = fleet.names[index]
        self.peer = Peer(index, fleet.size, tuple(senders), tuple(receivers), Tolerance.of(fleet))
        self.shares = shares_of(subsystem, fleet)
        self.model = model or LocalModel(subsystem, fleet)
        if fleet.settings.method != "interior":
            _ = self.model.condensed  # So that bad conditioning shows now, and no step pays for it.

        # What changes from step to step. Each is replaced whole, so that a call can be undone.
        self.memory = Memory()
        self.trees: Trees | None = None
        # If they know all links, `start_as_one_group` gives the nodes one view of everyone.
        self.group_memory = GroupMemory(View(() if knows_all_links else (None,) * fleet.size))
        self.certified: Certified | None = None
        self.warm_tries = 0

        # With terminal sets, a quota is centred on the agent's own use at rest. Its slack is then
        # positive inside its set, so that the first check passes. An offset of the tracker of
        # `apdg` could only spoil that.
        has_sets = fleet.terminal == "set"
        above_mean = resting_use(subsystem, fleet.shared.rows) - fleet.setpoint_use / fleet.size
        self._quota_offset = (
            above_mean / fleet.scales if has_sets and not has_remote_peers else None
        )
        self._keeps_tracker_offset = not has_sets and not has_remote_peers

    @property
    def hops_of_a_sweep(self) -> int:
        """Until the trees are known, the most that there can be."""
        return 2 * self.fleet.size if self.trees is None else self.trees.hops

    def negotiation(self, data: StepData, log: Log, new_copy: NewCopy | None = None) -> Negotiation:
        """With the whole fleet."""
        return self._negotiation_among(self.peer, data, self.trees, None, log, new_copy, None)

    def grouping(
        self,
        data: StepData,
        log: Log,
        sends_per_delivery: int,
        new_copy: NewCopy | None = None,
        alone: Alone | None = None,
    ) -> Grouping:
        """With whoever can be reached. Of so many messages sent, one is assumed to arrive."""
        method = partial(self._negotiation_among, log=log, new_copy=new_copy, alone=alone)
        split = Allocation(self.fleet, data)
        return Grouping(
            self.peer, log, split, self.shares, self.group_memory, method, sends_per_delivery
        )

    def _negotiation_among(
        self,
        peer: Peer,
        data: StepData,
        trees: Trees | None,
        escrow: Escrow | None,
        log: Log,
        new_copy: NewCopy | None,
        alone: Alone | None,
    ) -> Negotiation:
        """Only a group has an `escrow`."""
        method = self._method(peer, data, trees, log, new_copy, may_relax=escrow is not None)
        # A group of one does better to plan alone. And no agent of a coupled fleet could test a
        # plan by itself.
        is_alone = escrow is not None and peer.size == 1
        if log.hops_left == math.inf or is_alone or self.fleet.reads:
            return method
        return Anytime(
            method, self.fleet, data, trees, partial(self._last_plan, data), escrow, alone
        )

    def _last_plan(self, data: StepData) -> Candidate | None:
        try:
            plan, prices, stages = moved_on(self.certified, self.model, data)
        except (NoFallback, ModelError):
            return None
        return Candidate(lambda: plan, lambda: prices, stages=stages)

    def _method(
        self,
        peer: Peer,
        data: StepData,
        trees: Trees | None,
        log: Log,
        new_copy: NewCopy | None,
        *,
        may_relax: bool,
    ) -> Negotiation:
        if new_copy is not None:
            start, copy = self._interior_start(data), new_copy(data)
            return Assured(peer, log, self.fleet, data, trees, start, copy, may_relax=may_relax)
        settings, margin_conflict = self.fleet.settings, data.constraints.margin_conflict
        hands_over = settings.handover or may_relax  # Only `interior` can relax bounds.

        def interior(blames_margins: bool = False) -> Interior:
            return Interior(
                peer,
                log,
                self.fleet,
                data,
                trees,
                self._interior_start(data),
                may_relax=may_relax,
                blames_margins=blames_margins,
                announces=settings.method != "interior",
            )

        if settings.method == "interior" or (margin_conflict and hands_over):
            return interior()
        if margin_conflict:
            raise ModelError(f"{margin_conflict}; lower margin, or leave handover on", "shared")
        try:
            with naming_breakdowns(self.name):
                dual = self._dual(log, peer, data)
        except (ConvergenceError, InfeasibleError) as failure:
            if may_relax or (hands_over and isinstance(failure, ConvergenceError)):
                return interior()
            raise
        return Handover(dual, interior, may_relax=may_relax) if hands_over else dual

    def _dual(self, log: Log, peer: Peer, data: StepData) -> DualNegotiation[Any]:
        settings = self.fleet.settings
        responder, price = self.responder_and_price(data, peer.size)
        if settings.method == "newton":
            return Newton(peer, log, responder, price)
        offset = None
        if self._keeps_tracker_offset and peer.size == self.fleet.size:
            offset = self._tracker_offset(data)  # The offsets sum to 0 only over the whole fleet.
        return Apdg(peer, log, responder, price, settings.step_size, offset)

    def responder_and_price(
        self, data: StepData, agents: int | None = None
    ) -> tuple[Responder, Array]:
        """This step's QP among so many `agents`, by default all, and the price to start from."""
        constraints, agents = data.constraints, agents or self.fleet.size
        price, active_ids = np.zeros(len(constraints)), None
        if warm := self._warm_start(data):
            last, terminal = warm.certified, self.model.terminal
            if isinstance(last.warm_start, DualStart):
                active_ids = self.model.condensed.shifted_ids(last.warm_start.active_ids, warm.age)
            # Inside the terminal sets the price is 0, and the first check should prove it.
            if self.fleet.terminal != "set" or (terminal.G @ data.state > terminal.h).any():
                shifted = rows_from(last.prices, warm.age, len(last.prices))
                price = constraints.from_user_units(shifted)

        quota = constraints.bound / agents
        if self._quota_offset is not None and agents == self.fleet.size:
            row = constraints.cell % self.fleet.shared.rows
            quota = quota + constraints.sign * self._quota_offset[row]
        return Responder(self.model, self.name, data, quota, active_ids), price

    def _warm_start(self, data: StepData) -> _WarmStart | None:
        last = self.certified
        if last is None or self.warm_tries <= 0 or data.time < last.time:
            return None
        return _WarmStart(last, age=data.time - last.time)

    def _interior_start(self, data: StepData) -> InteriorStart:
        warm = self._warm_start(data)
        if warm is None:
            return InteriorStart()
        start = warm.certified.warm_start
        points = start.aged(warm.age) if isinstance(start, InteriorStart) else InteriorStart()
        return replace(points, prices=warm.certified.prices)

    def _tracker_offset(self, data: StepData) -> Array | None:
        warm = self._warm_start(data)
        if not warm or not isinstance(start := warm.certified.warm_start, DualStart):
            return None
        offset = start.tracker_offset
        return None if offset is None else data.constraints.carried(offset, warm.age)

    def keep(self, data: StepData, solution: Solution) -> None:
        if solution.source == LAST_PLANS:  # Their later stages are no newer than they were.
            return self.missed(only_late=True)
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

    def keep_degraded(self, data: StepData, solution: Solution) -> None:
        """It is still a good start, without the trees of its group and the tracker's offset.

        The offsets sum to 0 only if all agents keep theirs. So that of an earlier step goes too.
        """
        self.keep(data, replace(solution, trees=None))
        if self.certified and isinstance(start := self.certified.warm_start, DualStart):
            start = replace(start, tracker_offset=None)
            self.certified = replace(self.certified, warm_start=start)

    def missed(self, *, only_late: bool) -> None:
        """The warm start may be the very cause of a failure, so do not cling to it."""
        self.trees = self.trees if self.knows_all_links else None  # The links may have changed.
        self.warm_tries = self.warm_tries - 1 if only_late else 0
