"""`on_failure="continue"`: every agent gets an input at every step, within its allowance.

An *allowance* is an agent's own part of each hard limit, which it may use whatever the others do.
Agents that can reach each other plan as a group, within the sum of theirs. `protocol/groups.py`
has that protocol, and this file adds what needs a clock or a thread:

- `KeepGoing` is the policy. It sets the timeouts, and ends a step in time for those who have no
  plan from a group to make one alone.
- `GroupStep` is a `Step` that sends heartbeats, and leaves its group instead of failing.
- `_planned_alone` is the best plan within an agent's own allowance.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from asyncmpc.control.diagnostics import cause_of
from asyncmpc.control.fallback import (
    Policy,
    Stop,
    certified,
    fall_back,
    outcome_of,
    verify,
)
from asyncmpc.control.last_plan import NoFallback
from asyncmpc.control.node import Node
from asyncmpc.control.step import Countdown, OnVerdict, Step
from asyncmpc.errors import ConvergenceError, ModelError
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.ocp import Plan
from asyncmpc.local.relaxation import breaks_a_law, idlest_plan, shortfall, without_rates
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.model.subsystem import neighbours_may_move_use
from asyncmpc.model.wiring import InjectedTimes
from asyncmpc.protocol.allowances import Allocation
from asyncmpc.protocol.anytime import Alone
from asyncmpc.protocol.certificate import Cause, Certificate
from asyncmpc.protocol.groups import HEARTBEAT_HOPS, Grouping
from asyncmpc.protocol.interior.agent import AgentWorker
from asyncmpc.protocol.interior.solver import solve_directly
from asyncmpc.protocol.interior.sweeps import Interior
from asyncmpc.protocol.negotiation import (
    GaveUp,
    Negotiation,
)
from asyncmpc.results.step_result import Outcome
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.channel import AgentChannels
from asyncmpc.transport.clock import Clock
from asyncmpc.transport.load import in_slices

# In seconds, for links and updates that take no time at all.
_LEAST_HOP = 1e-3
# A link is taken for dead after some dozens of hops. So a `patience` is divided into this many.
_HOPS_PER_PATIENCE = 50

# A live link is taken for dead with at most this chance, at the declared loss.
_CHANCE_OF_MISTAKE = 1e-6
# That loss is taken to be within these two, as real links lose some, and waits must end.
_LEAST_LOSS = 0.2
_MOST_LOSS = 0.8

# On the real clock, planning alone needs about so many seconds, plus so many per entry of B over
# the horizon. That is taken off the deadline, but no more than the last fraction of it.
_SECONDS_ALONE = 0.04
_SECONDS_PER_ENTRY = 4e-4
_MOST_OF_DEADLINE = 0.5
_MOST_FOR_A_SWEEP = 0.9
# If it takes up to this fraction, it is also done beforehand, to compare with the incumbent. That
# gets so many times as long if there is room, since an offer that comes late is of no use.
_MOST_TO_COMPARE = 0.2
_AMPLE = 3


class Timeouts(NamedTuple):
    """How an agent tells a dead link from a slow one."""

    hop: float  # The seconds that the slowest link and update may take.
    sends_per_delivery: int  # Of so many messages in a row, at least one is assumed to arrive.


class KeepGoing(Policy):
    @staticmethod
    def require_fit(model: LocalModel) -> None:
        subsystem = model.subsystem
        # A schedule may leave `w_max` no room only for a while, and the fleet gets through that.
        is_lasting = subsystem.w_max is not None and subsystem.schedule is None
        if is_lasting and (tube_error := model.at(0, {}).ocp.tube_error):
            raise tube_error
        if subsystem.dead_time and subsystem.C is not None:
            reason = "hides a use through C from the allowances"
            raise ModelError(f'{reason}; use D alone, or on_failure="stop"', "dead_time")
        if neighbours_may_move_use(subsystem):
            reason = "move the use through C, so no allowance could hold while they are cut off"
            raise ModelError(f'{reason}; use D alone, or on_failure="stop"', "neighbours")

    def schedule_end(self, step_data: Sequence[StepData]) -> None:
        reserve = 0.0
        if self.nodes[0].fleet.settings.clock == "real":
            fleet = self.nodes[0].fleet
            sizes = (data.ocp.dynamics.B.size for data in step_data)
            reserve = sum(_SECONDS_ALONE + _SECONDS_PER_ENTRY * size for size in sizes)
            reserve *= fleet.settings.passes if fleet.nonlinear else 1
        room = _MOST_TO_COMPARE * self.deadline
        self._seconds_alone = min(_AMPLE * reserve, room) if reserve <= room else None
        end = self.deadline - min(reserve, _MOST_OF_DEADLINE * self.deadline)
        if reserve and any(node.certified for node in self.nodes):
            # One sweep can confirm the last plans, and then nobody need plan alone.
            sweep = (self.nodes[0].hops_of_a_sweep + 2) * (
                self._longest_hop + self._wait_for_processor
            )
            end = max(end, min(sweep, _MOST_FOR_A_SWEEP * self.deadline))
        self._end_at(end)

    def step(
        self, node: Node, data: StepData, channels: AgentChannels, recorder: Recorder | None
    ) -> Step:
        injected = replace(self._injected(node, data.time), pauses=())
        return GroupStep(
            node,
            data,
            self.tasks.clock,
            channels,
            self._timeouts,
            injected,
            recorder,
            self._countdown,
            self._seconds_alone,
        )

    async def after_verdicts(self, steps: Sequence[Step]) -> list[Outcome]:
        agreed = await in_slices(map(_agreed, steps))
        outcomes = [
            outcome or await step.clock.offload(partial(_planned_alone, step))
            for step, outcome in zip(steps, agreed, strict=True)
        ]
        outcomes = list(map(_with_differences, steps, self._verified(steps, outcomes)))
        all_are_here = len(steps) == len(self.nodes)
        is_whole = all_are_here and all(outcome.status != "degraded" for outcome in outcomes)
        for node in {*self.nodes} - {step.node for step in steps if step.solution is not None}:
            node.certified = None
        for step in steps:
            if step.solution is not None:
                keep = step.node.keep if is_whole else step.node.keep_degraded
                keep(step.data, step.solution)
        return outcomes

    async def after_failure(self, failure: Exception, steps: Sequence[Step]) -> list[Outcome]:
        if cause_of(failure) == Cause.GAVE_UP:
            return await self.after_verdicts(steps)
        # An agent that has restarted does not know what it released in its earlier life.
        return await fall_back(failure, steps, self.deadline)

    @property
    def solve_time(self) -> float:
        return self.tasks.clock.now()  # Planning alone counts too.

    def _verified(self, steps: Sequence[Step], outcomes: list[Outcome]) -> list[Outcome]:
        """If the first inputs break a limit and nobody has owned up, everyone is listed."""
        if any(outcome.over_allowance for outcome in outcomes):
            return outcomes
        try:
            verify(steps, outcomes, 1)
        except NoFallback:
            return [
                replace(outcome, status="degraded", gap_bound=math.inf, over_allowance=True)
                for outcome in outcomes
            ]
        return outcomes

    @cached_property
    def _timeouts(self) -> Timeouts:
        settings, network = self.nodes[0].fleet.settings, self.wiring.network
        hop = self._longest_hop + self._wait_for_processor
        hop = max(hop or _LEAST_HOP, (settings.patience or 0) / _HOPS_PER_PATIENCE)
        declared = _MOST_LOSS if callable(network.loss) else network.loss  # It may rise any time.
        loss = min(max(declared, _LEAST_LOSS), _MOST_LOSS)
        return Timeouts(
            hop, sends_per_delivery=math.ceil(math.log(_CHANCE_OF_MISTAKE) / math.log(loss))
        )


def policy_for(node: Node) -> type[Policy]:
    return KeepGoing if node.continues else Stop


# --- Planning in a group


# Dead links are dropped long before this many seconds plus hops, so it only guards against a hang.
_HANG_SECONDS = 30
_HANG_HOPS = 1000


class GroupStep(Step):
    negotiation: Grouping | None

    def __init__(
        self,
        node: Node,
        data: StepData,
        clock: Clock,
        channels: AgentChannels,
        timeouts: Timeouts,
        injected: InjectedTimes,
        recorder: Recorder | None,
        countdown: Countdown,
        seconds_alone: float | None,
    ) -> None:
        patience = _HANG_SECONDS + (_HANG_HOPS + node.hops_of_a_sweep) * timeouts.hop
        super().__init__(node, data, clock, channels, patience, injected, recorder, countdown)
        self._pacing.count_a_hop_as_at_least(timeouts.hop)
        self._seconds_alone = seconds_alone
        self._sends_per_delivery = timeouts.sends_per_delivery
        self._busy_with: int | None = None  # The number of an update that is taking long.

    def _new_negotiation(self) -> Grouping:
        alone = None
        if self._seconds_alone is not None:
            hops = self._seconds_alone / self._countdown.hop
            alone = Alone(lambda: _planned_alone(self).plan, hops)
        sends = self._sends_per_delivery
        return self.node.grouping(self.data, self.log, sends, self._new_copy, alone)

    async def _negotiate(
        self, negotiation: Negotiation, started: float, on_verdict: OnVerdict
    ) -> None:
        """An agent that fails does not end the step. It leaves its group, and says so."""
        assert isinstance(negotiation, Grouping)
        try:
            await super()._negotiate(negotiation, started, on_verdict)
        except (GaveUp, ConvergenceError):
            # One that has its verdict has only waited long for another group, and stays as it is.
            if negotiation.verdict is None:
                negotiation.give_up()
        self._pacing.patience = math.inf
        await super()._negotiate(negotiation, started, on_verdict)

    def _read_mail(self, negotiation: Negotiation) -> None:
        self.log.elapsed_hops = self.clock.now() / self._pacing.hop
        super()._read_mail(negotiation)

    def _retransmit_at(self, timeout_hops: float) -> float:
        """Until there is a verdict, retransmissions are heartbeats, and must keep their period."""
        return self._pacing.retransmit_at(timeout_hops, backs_off=self.verdict is not None)

    async def _update(self, negotiation: Negotiation, started: float) -> None:
        try:
            await super()._update(negotiation, started)
        finally:
            self._busy_with = None

    def _before_long_work(self) -> None:
        """A long update must not pass for death, so a timer sends heartbeats until it ends."""
        if self._busy_with is None:
            self._busy_with = self.log.updates
            self._schedule_heartbeat(self.log.updates)

    def _schedule_heartbeat(self, update: int) -> None:
        self.clock.call_at(
            self.clock.now() + HEARTBEAT_HOPS * self._pacing.hop, self._send_heartbeat, update
        )

    def _send_heartbeat(self, update: int) -> None:
        if update == self._busy_with and self.negotiation is not None:
            for channel in self._channels.outbound:
                channel.send(self.negotiation.sign_of_life())
            self._schedule_heartbeat(update)


def _agreed(step: Step) -> Outcome | None:
    """The group's plan, if the agent has acquired its part of that."""
    grouping = step.negotiation
    if not isinstance(grouping, Grouping):  # The deadline came before its first turn.
        return None
    step.node.group_memory = grouping.memory
    if not grouping.allowance.acquired:
        return None

    outcome = certified(step)
    certificate, group = grouping.solution().certificate, grouping.group
    is_over = grouping.is_over_allowance
    had_whole_limits = grouping.is_whole and group.released is None
    if had_whole_limits and not (is_over or certificate.exceeds or certificate.is_relaxed):
        return outcome
    names = tuple(step.node.fleet.names[member] for member in group.members)
    return _degraded(step, outcome, names, group.tag, over_allowance=is_over)


def _with_differences(step: Step, outcome: Outcome) -> Outcome:
    """Say who is configured differently, and what that leaves of the guarantee."""
    if not isinstance(step.negotiation, Grouping):
        return outcome
    names, notes = step.node.fleet.names, []
    for other, agent, topic in step.negotiation.differences:
        pair = f"{names[other]!r} differs from {names[agent]!r} in its {topic}"
        holds = "each keeps to its allowance of the limits as it has them"
        notes.append(f"{pair}, so they planned apart, and {holds}")
    return replace(outcome, notes=(*outcome.notes, *notes))


def _degraded(
    step: Step, outcome: Outcome, group: tuple[str, ...], tag: int, *, over_allowance: bool
) -> Outcome:
    """The same plan, as one that does not solve the whole fleet's problem as it was written."""
    return replace(
        outcome,
        status="degraded",
        gap_bound=math.inf,
        group=group,
        tag=tag,
        shortfall=shortfall(step.data.ocp, outcome.plan),
        over_allowance=over_allowance,
    )


# --- Planning alone


class _Priced(NamedTuple):
    plan: Plan
    prices: Array


def _planned_alone(step: Step) -> Outcome:
    node, grouping = step.node, step.negotiation
    # What the agent has given up of its allowance in this step.
    released = grouping.released if isinstance(grouping, Grouping) else None
    split = Allocation(node.fleet, step.data)
    data = split.data_for(node.shares if node.fleet.size > 1 else None, released)
    data = _with_states_heard(data, step.negotiation).among({data.agent})
    best = _best(node, data)
    plan, prices = best or _last_resort(node, data)

    allowance = split.allowance(node.shares) - (0 if released is None else released)
    fits = split.fits(data.ocp.use.of(plan), allowance)
    is_over = not fits or split.has_unshared_minimum or breaks_a_law(data.ocp, plan)
    own_tag = -node.peer.index - 1  # Those of groups are positive.
    outcome = outcome_of(step, "degraded", plan, prices, "interior")
    if best is None:
        cause = "found no plan that keeps its laws, rates and input bounds"
        outcome = replace(outcome, notes=(f"{node.name!r} {cause}, and does as little as it can",))
    return _degraded(step, outcome, (node.name,), own_tag, over_allowance=is_over)


def _with_states_heard(data: StepData, negotiation: Negotiation | None) -> StepData:
    """A group that came to no plan may still have told the agent its neighbours' measured states.

    Their last plans are then moved, to start from there.
    """
    if not (isinstance(negotiation, Grouping) and isinstance(negotiation.inner, Interior)):
        return data
    openings, copies = negotiation.inner.worker.openings, data.ocp.dynamics.copies.copy()
    for column, variable in enumerate(data.ocp.coupling.copied):
        if variable.number in openings and not variable.is_input:
            copies[:, column] += openings[variable.number].start - copies[0, column]
    return data.with_ocp(data.ocp.given(copies))


def _best(node: Node, data: StepData) -> _Priced | None:
    """None if the solver finds no plan, even with its state and output bounds relaxed."""
    part = AgentWorker(node.fleet, data)
    ending = solve_directly(node.fleet, data, [part], may_relax=True)
    if not isinstance(ending, Certificate):
        return None
    return _Priced(part.plan_to_apply(ending.check), ending.prices)


def _last_resort(node: Node, data: StepData) -> _Priced:
    """For a state that is absurd, or rates that contradict the bounds: do as little as possible.

    An idle plan may break a law, as a home's does while it has a load. Then it is planned again
    with no rates, the only case in which a bound on inputs is dropped.
    """
    plan = idlest_plan(data.ocp, data.state)
    if data.choices is not None:
        # Dwell times are relaxed here, since nothing shows that the allowance has room for them.
        inputs = data.choices.nearest(plan.inputs, relaxes_dwell_times=True)
        plan = data.ocp.dynamics.run(data.state, inputs)
    idle = _Priced(plan, np.zeros_like(data.shared.base))
    if not breaks_a_law(data.ocp, idle.plan):
        return idle
    return _best(node, data.with_ocp(without_rates(data.ocp))) or idle
