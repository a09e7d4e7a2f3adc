"""From the agents' verdicts to the plans that they apply, and `on_failure="stop"`.

A `Policy` is all that `Settings.on_failure` changes about a step. The default is `Stop`, which
wants one certificate for the whole fleet. The other is in `degraded.py`.

If no certificate comes by the deadline, `Stop` takes the incumbent of `protocol/anytime.py`. If not
all agents have one, it tests the last plans moved on, which takes no message.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from asyncmpc.control.algorithm.function import name_of
from asyncmpc.control.diagnostics import cause_of, unfinished
from asyncmpc.control.last_plan import Fallback, NoFallback, moved_on
from asyncmpc.control.node import Node
from asyncmpc.control.step import NO_DEADLINE, Countdown, Step, longest_first_update
from asyncmpc.errors import ConvergenceError, ModelError
from asyncmpc.local.fleet import resting_use
from asyncmpc.local.limits import SIDES, fleet_ocp, shared_breach
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.ocp import Plan, run_together
from asyncmpc.local.step_data import StepData, totals_of
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array
from asyncmpc.model.settings import LEAST_PATIENCE, PATIENCE_IN_HOPS
from asyncmpc.model.shared import row_label
from asyncmpc.model.subsystem import neighbours_may_move_use
from asyncmpc.model.wiring import InjectedTimes, Wiring
from asyncmpc.protocol.allowances import Allocation
from asyncmpc.protocol.anytime import Anytime
from asyncmpc.protocol.certificate import Cause
from asyncmpc.protocol.interior.messages import HUGE
from asyncmpc.protocol.negotiation import (
    GaveUp,
    OutOfTime,
    Solution,
)
from asyncmpc.results.step_result import Outcome, Status
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.channel import AgentChannels
from asyncmpc.transport.clock import StepTasks
from asyncmpc.transport.load import in_slices

# On the real clock a hop also waits for the processor. These are the seconds to allow for that.
_WAIT_BETWEEN_PROCESSES = 0.02
_WAIT_IN_ONE_PROCESS = 0.002
_WAIT_PER_AGENT = 3e-4
# A message that is held back to be overtaken takes up to about this many delays.
_HOPS_IF_REORDERED = 3
# Before a deadline, a hop counts for more by this many times the chance that a message is lost.
_HOPS_PER_LOSS = 6
_UNKNOWN_LOSS = 0.2
# The wait for the processor may add up to this part of a deadline to a sweep.
_PART_OF_DEADLINE = 1 / 6
_LEAST_HOP = 1e-6


@dataclass
class Policy(ABC):
    """One is made for each step. It sets up the agents, and turns their ending into plans."""

    wiring: Wiring
    nodes: Sequence[Node]  # Those in this process.
    tasks: StepTasks
    deadline: float  # Infinite if there is none.
    largest_process: int  # The most agents that share one processor, here or elsewhere.
    _ends_at: float = math.inf  # When the agents are stopped, which may be sooner.

    @staticmethod
    @abstractmethod
    def require_fit(model: LocalModel) -> None:
        """Refuse a subsystem that this policy cannot serve, before any step."""

    @abstractmethod
    def schedule_end(self, step_data: Sequence[StepData]) -> None:
        """Make sure that the step ends, with or without a verdict."""

    @abstractmethod
    def step(
        self, node: Node, data: StepData, channels: AgentChannels, recorder: Recorder | None
    ) -> Step:
        """One agent's step, ready to run."""

    @abstractmethod
    async def after_verdicts(self, steps: Sequence[Step]) -> list[Outcome]:
        """Every agent has a verdict that lets it go ahead."""

    @abstractmethod
    async def after_failure(self, failure: Exception, steps: Sequence[Step]) -> list[Outcome]:
        """The step ran out of time, or an agent gave up. This may raise the error for that."""

    @property
    @abstractmethod
    def solve_time(self) -> float:
        """Once there are outcomes: the seconds that the step counts as having taken."""

    def _end_at(self, at: float) -> None:
        self._ends_at = at
        late = OutOfTime(f"the deadline of {self.deadline:g} s passed")
        self.tasks.clock.call_at(at, self.tasks.finish, late)

    @cached_property
    def _longest_hop(self) -> float:
        """The seconds that the slowest link and update may take, as they were declared."""
        hop = longest_first_update(self.wiring, self.nodes) + self.wiring.longest_first_delay
        return hop * _HOPS_IF_REORDERED if self.wiring.network.reordering else hop

    @property
    def _wait_for_processor(self) -> float:
        node = self.nodes[0]
        least = _WAIT_BETWEEN_PROCESSES if node.has_remote_peers else _WAIT_IN_ONE_PROCESS
        is_real = node.fleet.settings.clock == "real"
        return is_real * (least + _WAIT_PER_AGENT * self.largest_process)

    @cached_property
    def _countdown(self) -> Countdown:
        """A hop is taken to be as long as it may be, if that leaves the method most of its time."""
        if self._ends_at == math.inf:
            return NO_DEADLINE
        loss = self.wiring.network.loss
        hop = self._longest_hop * (1 + _HOPS_PER_LOSS * (_UNKNOWN_LOSS if callable(loss) else loss))
        affordable = _PART_OF_DEADLINE * self._ends_at / (self.nodes[0].hops_of_a_sweep + 2)
        return Countdown(
            self._ends_at, max(hop, min(hop + self._wait_for_processor, affordable), _LEAST_HOP)
        )

    def _injected(self, node: Node, time: int) -> InjectedTimes:
        return self.wiring.injected_times(node.peer.index, node.subsystem.compute_time, time)


def outcome_of(step: Step, status: Status, plan: Plan, prices: Array, method: str) -> Outcome:
    return Outcome(
        name=step.node.name,
        status=status,
        plan=plan,
        cost=step.data.ocp.cost(plan),
        prices=prices,
        method=method,
        log=step.log,
        group=step.node.fleet.names,
    )


def certified(step: Step) -> Outcome:
    """Once the verdict is a certificate."""
    assert step.negotiation is not None
    return _outcome_from(step, step.negotiation.solution())


def _outcome_from(step: Step, solution: Solution) -> Outcome:
    step.solution, certificate = solution, solution.certificate
    status: Status = "rounded" if certificate.is_rounded else "certified"
    outcome = outcome_of(step, status, solution.plan, certificate.prices, solution.method)
    outcome = replace(outcome, notes=solution.notes)
    if solution.source is not None:
        has_bound = certificate.gap_bound < HUGE and not step.node.fleet.nonlinear
        gap_bound = certificate.gap_bound if has_bound else math.inf
        return replace(outcome, status="fallback", gap_bound=gap_bound)
    if certificate.is_relaxed:  # Where a failure stops the fleet, only a dwell time can have.
        return replace(outcome, status="degraded")
    if step.node.fleet.nonlinear:  # The gap says nothing of the true plants' optimum.
        return replace(outcome, status="linearised")
    return replace(outcome, gap_bound=certificate.gap_bound)


# --- Stop


# The default patience is also at least so many seconds per agent that shares the processor.
_PATIENCE_PER_AGENT = 0.02
# In a long chain, one sweep of `interior` takes more than `PATIENCE_IN_HOPS`.
_PATIENCE_IN_SWEEPS = 4
# In seconds: about what one turn of each agent of a process adds to a hop through it.
_HOP_PER_AGENT = 1e-4


class Stop(Policy):
    @staticmethod
    def require_fit(model: LocalModel) -> None:
        if model.subsystem.w_max is not None and (tube_error := model.at(0, {}).ocp.tube_error):
            raise tube_error

    def schedule_end(self, step_data: Sequence[StepData]) -> None:
        self._end_at(self.deadline)
        # In a fleet whose agents are all dead, nobody is left to lose patience.
        if not self.nodes[0].has_remote_peers and self.wiring.all_die(step_data[0].time):
            ending = GaveUp("every agent is dead")
            self.tasks.clock.call_at(self._patience, self.tasks.finish, ending)

    def step(
        self, node: Node, data: StepData, channels: AgentChannels, recorder: Recorder | None
    ) -> Step:
        injected = self._injected(node, data.time)
        step = Step(
            node,
            data,
            self.tasks.clock,
            channels,
            self._patience,
            injected,
            recorder,
            self._countdown,
        )
        if node.has_remote_peers:  # It cannot see when another process is busy.
            step.count_a_hop_as_at_least(_HOP_PER_AGENT * self.largest_process)
        return step

    async def after_verdicts(self, steps: Sequence[Step]) -> list[Outcome]:
        """Nothing is kept unless every plan is sound, so a later fallback is all of one step."""
        outcomes = await in_slices(map(certified, steps))
        try:
            verify(steps, outcomes, self.nodes[0].fleet.horizon)
        except NoFallback as why:
            raise ConvergenceError(f"the agreed plans were discarded: {why}") from None
        for step in steps:
            assert step.solution is not None
            step.node.keep(step.data, step.solution)
        return outcomes

    async def after_failure(self, failure: Exception, steps: Sequence[Step]) -> list[Outcome]:
        if cause_of(failure) == Cause.GAVE_UP and (outcomes := _incumbents(steps)):
            return outcomes
        return await fall_back(failure, steps, self.deadline)

    @property
    def solve_time(self) -> float:
        return self.tasks.finished_at or 0.0

    @cached_property
    def _patience(self) -> float:
        if self.deadline < math.inf:
            return math.inf
        if (named := self.nodes[0].fleet.settings.patience) is not None:
            return named
        hop = longest_first_update(self.wiring, self.nodes) + self.wiring.longest_fixed_delay
        hops = max(PATIENCE_IN_HOPS, _PATIENCE_IN_SWEEPS * self.nodes[0].hops_of_a_sweep)
        return max(LEAST_PATIENCE, _PATIENCE_PER_AGENT * self.largest_process) + hops * hop


# --- The fallback


def _incumbents(steps: Sequence[Step]) -> list[Outcome] | None:
    """If every agent here has heard of one."""
    negotiations = [each.negotiation for each in steps if isinstance(each.negotiation, Anytime)]
    incumbents = [each.incumbent for each in negotiations if each.incumbent is not None]
    if len(incumbents) < len(steps):
        return None
    solutions = [each.cut_short() for each in negotiations]
    outcomes = list(map(_outcome_from, steps, solutions))
    try:
        verify(steps, outcomes, incumbents[0].stages)
    except NoFallback:
        return None
    for step, solution in zip(steps, solutions, strict=True):
        step.node.keep(step.data, solution)
    return outcomes


async def fall_back(failure: Exception, steps: Sequence[Step], deadline: float) -> list[Outcome]:
    """Only a step that was given a deadline may fall back. Any other raises what ended it."""
    if cause_of(failure) == Cause.MISCONFIGURED:
        reason = f"{failure}; give all agents the same release, fleet and algorithm"
        raise ModelError(reason, "fleet") from None
    for step in steps:
        step.node.missed(only_late=isinstance(failure, OutOfTime))
    if deadline == math.inf:
        raise unfinished(failure, steps, None) from None
    try:
        if steps[0].node.fleet.nonlinear:  # The users' functions must not run on the event loop.
            fallbacks = await steps[0].clock.offload(partial(_fallbacks, steps))
        else:
            fallbacks = _fallbacks(steps)
        outcomes = list(map(_tested, steps, fallbacks))
        for step in steps:
            step.solution = None
        verify(steps, outcomes, fallbacks[0].stages)
    except NoFallback as why:
        raise unfinished(failure, steps, why) from None
    return outcomes


def _fallbacks(steps: Sequence[Step]) -> list[Fallback]:
    try:
        guessed = [moved_on(step.node.certified, step.node.model, step.data) for step in steps]
        plans = _with_neighbours(steps, [each.plan for each in guessed])
    except ModelError as error:  # The last plans now lead to where a function is undefined.
        raise NoFallback(error.reason) from error
    return [each._replace(plan=plan) for each, plan in zip(guessed, plans, strict=True)]


def _with_neighbours(steps: Sequence[Step], plans: list[Plan]) -> list[Plan]:
    """Each agent has guessed what its neighbours do. A test of all plans need not guess."""
    node = steps[0].node
    if not node.fleet.reads:
        return plans
    if not node.has_remote_peers:
        return run_together([step.data.ocp for step in steps], plans)
    for step in steps:
        if neighbours_may_move_use(step.node.subsystem):
            reason = "depends on neighbours that it has not heard"
            raise NoFallback(f"the use of {step.node.name!r} through C {reason}")
    return plans


def _tested(step: Step, fallback: Fallback) -> Outcome:
    plan = fallback.plan
    if broken := step.data.ocp.breach(plan, fallback.stages):
        raise NoFallback(f"the last plan of {step.node.name!r} would now break {broken}")
    method = name_of(step.node.algorithm or step.node.fleet.settings.method)
    return outcome_of(step, "fallback", plan, fallback.prices, method)


# --- The last test of the shared limits


def verify(steps: Sequence[Step], outcomes: Sequence[Outcome], stages: int) -> None:
    """Raise `NoFallback` unless the first `stages` of the plans keep the shared limits.

    It knows nothing of scales, margins or groups, and so is a last line of defence. With remote
    peers the plans cannot be added up. Then a certificate stands, and only a fallback is tested.
    """
    node, data = steps[0].node, steps[0].data
    if node.has_remote_peers:
        for step, outcome in zip(steps, outcomes, strict=True):
            if outcome.status == "fallback" and step.solution is None:
                decided = Allocation(node.fleet, data).stages_decided
                _require_certified_use(step.node, step.data, outcome.plan, max(stages, decided))
        return
    totals = totals_of([step.data for step in steps], [each.plan for each in outcomes])
    limits = fleet_ocp(node.fleet, data.shared)
    if broken := shared_breach(limits, totals.values, totals.magnitudes, stages):
        raise NoFallback(f"the plans together would break {broken}")
    split = Allocation(node.fleet, data)  # In a row that only states feed, they decide stage 1.
    is_untested = node.continues or stages < split.stages_decided
    if is_untested and not split.fits(totals.values - data.shared.base, split.room):
        raise NoFallback("the first inputs together would break a shared limit")


def _require_certified_use(node: Node, data: StepData, plan: Plan, stages: int) -> None:
    """If every agent's fallback passes this for the same certificate, their sum keeps the limits.

    It passes if no limit has tightened, and the agent uses no more than was certified for it.
    """
    last, fleet, limits = node.certified, node.fleet, data.constraints.limits
    assert last is not None
    shift = data.time - last.time
    still_certified = slice(0, max(fleet.horizon - shift, 0))
    use = data.ocp.use.of(plan) / fleet.scales
    certified_use = data.ocp.use.of(last.plan)[shift:] / fleet.scales

    # Beyond the certified stages, the terminal set's equal part of each limit applies.
    above_mean = resting_use(node.subsystem, fleet.shared.rows) - fleet.setpoint_use / fleet.size
    allowed = limits / fleet.size + SIDES * above_mean / fleet.scales
    allowed[:, still_certified] = SIDES * certified_use
    is_safe = is_within(SIDES * use - allowed, 1 / fleet.size, RoundOff.RECOMPUTED)
    is_safe[:, still_certified] &= limits[:, still_certified] >= last.limits[:, shift:]
    is_safe |= data.constraints.implied | np.isinf(limits)
    if fleet.shared.polytope is not None:  # Any change in a total may cross one of its facets.
        change = np.abs(use[still_certified] - certified_use)
        is_same = is_within(change, 1 + np.abs(certified_use), RoundOff.RECOMPUTED)
        is_safe[:, still_certified] &= is_same & (
            data.shared.base[still_certified] == last.base[shift:]
        )
    if not is_safe[:, :stages].all():
        _, stage, row = np.argwhere(~is_safe[:, :stages])[0]
        label = row_label(fleet.shared, row)
        raise NoFallback(f"its use of shared row {label} at stage {stage} is no longer certified")
