"""From the agents' verdicts to the plans that they apply, and `on_failure="stop"`.

A `Policy` is all that `Settings.on_failure` changes about a step. The default is `Stop`, which
wants one certificate for the whole fleet. The other is in `degraded.py`.

If no certificate comes by the deadline, `Stop` falls back on the candidate from the usual proof of
recursive feasibility: the last certified plan, shifted by a step and extended by the terminal law
(Mayne, Rawlings, Rao and Scokaert, *Constrained model predictive control: Stability and
optimality*). That proof assumes an exact model and constant limits, and we assume neither. So the
candidate is simulated from the measured state, on the true plant if that is nonlinear, and applied
only if it is seen to keep every constraint.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from asyncmpc.control.algorithm.function import name_of
from asyncmpc.control.diagnostics import cause_of, unfinished
from asyncmpc.control.node import Certified, Node
from asyncmpc.control.step import Step, longest_first_update
from asyncmpc.errors import ConvergenceError, ModelError
from asyncmpc.local.fleet import resting_use
from asyncmpc.local.limits import SIDES, fleet_ocp, shared_breach
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.ocp import Plan, run_together
from asyncmpc.local.step_data import StepData, totals_of
from asyncmpc.local.switching import Choices
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.shared import row_label
from asyncmpc.model.subsystem import at_rest, neighbours_may_move_use
from asyncmpc.model.wiring import InjectedTimes, Wiring
from asyncmpc.protocol.allowances import Allocation
from asyncmpc.protocol.certificate import Cause
from asyncmpc.protocol.negotiation import (
    GaveUp,
    OutOfTime,
)
from asyncmpc.results.step_result import Outcome, Status
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.channel import AgentChannels
from asyncmpc.transport.clock import StepTasks
from asyncmpc.transport.load import in_slices


class NoFallback(Exception):
    """Why the last certified plan cannot be reused."""


@dataclass
class Policy(ABC):
    """One is made for each step. It sets up the agents, and turns their ending into plans."""

    wiring: Wiring
    nodes: Sequence[Node]  # Those in this process.
    tasks: StepTasks
    deadline: float  # Infinite if there is none.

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
        late = OutOfTime(f"the deadline of {self.deadline:g} s passed")
        self.tasks.clock.call_at(at, self.tasks.finish, late)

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
    step.solution = solution = step.negotiation.solution()
    certificate = solution.certificate
    status: Status = "rounded" if certificate.is_rounded else "certified"
    outcome = outcome_of(step, status, solution.plan, certificate.prices, solution.method)
    outcome = replace(outcome, notes=solution.notes)
    if certificate.is_relaxed:  # Where a failure stops the fleet, only a dwell time can have.
        return replace(outcome, status="degraded")
    if step.node.fleet.nonlinear:  # The gap says nothing of the true plants' optimum.
        return replace(outcome, status="linearised")
    return replace(outcome, gap_bound=certificate.gap_bound)


# --- Stop


# By default an agent waits without progress for so many seconds, or so many per agent that
# shares its processor, plus so many hops. Only a dead fleet stands still for that long.
_LEAST_PATIENCE = 30
_PATIENCE_PER_AGENT = 0.02
_PATIENCE_IN_HOPS = 200
# In a long chain, one sweep of `interior` takes more hops than that.
_PATIENCE_IN_SWEEPS = 4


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
        return Step(node, data, self.tasks.clock, channels, self._patience, injected, recorder)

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
        hops = max(_PATIENCE_IN_HOPS, _PATIENCE_IN_SWEEPS * self.nodes[0].hops_of_a_sweep)
        return max(_LEAST_PATIENCE, _PATIENCE_PER_AGENT * len(self.nodes)) + hops * hop


# --- The fallback


class _Fallback(NamedTuple):
    plan: Plan
    prices: Array
    stages: int  # For which it must keep all bounds and limits.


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
        verify(steps, outcomes, fallbacks[0].stages)
    except NoFallback as why:
        raise unfinished(failure, steps, why) from None
    return outcomes


def _fallbacks(steps: Sequence[Step]) -> list[_Fallback]:
    try:
        guessed = [_fallback_of(step) for step in steps]
        plans = _with_neighbours(steps, [each.plan for each in guessed])
    except ModelError as error:  # The last plans now lead to where a function is undefined.
        raise NoFallback(error.reason) from error
    return [each._replace(plan=plan) for each, plan in zip(guessed, plans, strict=True)]


def _fallback_of(step: Step) -> _Fallback:
    node, data = step.node, step.data
    last, horizon = node.certified, node.fleet.horizon
    if last is None or data.time < last.time:
        raise NoFallback("no earlier step was certified")
    if last.only_at not in (None, data.time):
        raise NoFallback("the others may have agreed on newer plans since this state was saved")
    shift = data.time - last.time
    # From within a terminal set, a plan can be continued for ever.
    stages = horizon if node.fleet.terminal == "set" else horizon - shift
    if stages <= 0:
        raise NoFallback("the last plans have run out")

    plan = _shifted(step, last, shift)
    if data.choices is not None:
        plan = _made_exact(data, data.choices, plan, stages)
    return _Fallback(plan, rows_from(last.prices, shift, horizon), stages)


def _with_neighbours(steps: Sequence[Step], plans: list[Plan]) -> list[Plan]:
    """Each agent has guessed what its neighbours do. A test of all plans need not guess."""
    node = steps[0].node
    if not node.fleet.reads:
        return plans
    if not node.has_remote_peers:
        return run_together([step.data.ocp for step in steps], plans)
    if neighbours_may_move_use(node.subsystem):
        raise NoFallback("its use through C depends on neighbours that it has not heard")
    return plans


def _tested(step: Step, fallback: _Fallback) -> Outcome:
    plan = fallback.plan
    if broken := step.data.ocp.breach(plan, fallback.stages):
        raise NoFallback(f"the last plan of {step.node.name!r} would now break {broken}")
    method = name_of(step.node.algorithm or step.node.fleet.settings.method)
    return outcome_of(step, "fallback", plan, fallback.prices, method)


def _shifted(step: Step, last: Certified, shift: int) -> Plan:
    """What is left of the last plan, from the measured state, and then the terminal law."""
    node, ahead, K = step.node, step.data.ahead, step.node.model.terminal.K
    states, inputs = [step.data.state], list(last.plan.inputs[shift:])
    for k in range(node.fleet.horizon):
        if k == len(inputs):
            rest = at_rest(node.subsystem, ahead.x_ref[k], ahead.u_ref[k])
            move = ahead.u_ref[k] + K @ (states[k] - rest)
            if node.fleet.terminal != "set":  # Then nothing keeps that law within the bounds.
                move = np.clip(move, ahead.u_min[k], ahead.u_max[k])
            inputs.append(move)
        elif node.subsystem.w_max is not None:  # The tube has left room for this feedback.
            inputs[k] = inputs[k] + K @ (states[k] - last.plan.states[shift + k])
        states.append(step.data.ocp.dynamics.next_state(k, states[k], inputs[k]))
    return Plan(np.array(states), np.array(inputs), step.data.ocp.dynamics.copies)


def _made_exact(data: StepData, choices: Choices, shifted: Plan, stages: int) -> Plan:
    """A later stage of the last plan is now its first, and must become a move that can be made.

    The agent cannot ask the others for room. So of the choices that keep its own bounds it prefers
    one that comes no nearer to any shared limit, and of those the nearest.
    """
    ocp, certified_use = data.ocp, data.ocp.use.of(shifted)
    has_max, has_min = np.isfinite(data.constraints.limits) & ~data.constraints.implied

    def faults(plan: Plan) -> tuple[bool, ...]:
        rise, size = ocp.use.of(plan) - certified_use, np.abs(certified_use)
        nears_a_max = has_max & ~is_within(rise, size, RoundOff.RECOMPUTED)
        nears_a_min = has_min & ~is_within(-rise, size, RoundOff.RECOMPUTED)
        breaks_a_bound = ocp.breach(plan, stages) is not None
        return breaks_a_bound, bool(nears_a_max[:stages].any()), bool(nears_a_min[:stages].any())

    nearest_first = choices.distances(shifted.inputs, choices.allowed())
    inputs = (choices.moved_into(at, shifted.inputs) for at in nearest_first)
    return min((ocp.dynamics.run(data.state, each) for each in inputs), key=faults)


# --- The last test of the shared limits


def verify(steps: Sequence[Step], outcomes: Sequence[Outcome], stages: int) -> None:
    """Raise `NoFallback` unless the first `stages` of the plans keep the shared limits.

    It knows nothing of scales, margins or groups, and so is a last line of defence. With remote
    peers the plans cannot be added up. Then a certificate stands, and only a fallback is tested.
    """
    node, data = steps[0].node, steps[0].data
    if node.has_remote_peers:
        for step, outcome in zip(steps, outcomes, strict=True):
            if outcome.status == "fallback":
                _require_certified_use(step.node, step.data, outcome.plan, stages)
        return
    totals = totals_of([step.data for step in steps], [each.plan for each in outcomes])
    limits = fleet_ocp(node.fleet, data.shared)
    if broken := shared_breach(limits, totals.values, totals.magnitudes, stages):
        raise NoFallback(f"the plans together would break {broken}")
    if node.continues:  # In a row that only states feed, the first inputs decide stage 1.
        split = Allocation(node.fleet, data)
        if not split.fits(totals.values - data.shared.base, split.room):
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
