"""What an agent applies once its step has ended, with a certificate or without."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from asyncmpc.control.node import Node, NoFallback
from asyncmpc.control.step import Step
from asyncmpc.local.statement.relaxation import breaks_a_law, idlest_plan, shortfall, without_rates
from asyncmpc.local.statement.terms import Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.lifting import at_rest
from asyncmpc.protocol.certificate import Certificate
from asyncmpc.protocol.groups.negotiation import Grouping
from asyncmpc.protocol.groups.split import Split
from asyncmpc.protocol.interior.part import AgentPart
from asyncmpc.protocol.interior.solver import solve_directly
from asyncmpc.results.step_result import Outcome, Status


def certified(step: Step) -> Outcome:
    """Once the verdict is a certificate."""
    assert step.negotiation is not None
    step.solution = solution = step.negotiation.solution()
    plan, certificate = solution.plan, solution.certificate
    outcome = _outcome(step, "certified", plan, certificate.prices, solution.method)
    return replace(outcome, gap_bound=certificate.gap_bound)


async def carried_on(step: Step) -> Outcome:
    """The group's plan if it was acquired, or else one made alone within the allowance."""
    node, grouping = step.node, step.negotiation
    if not isinstance(grouping, Grouping):  # The deadline came before its first turn.
        return await step.clock.offload(partial(_alone, step, None))
    node.remember(grouping)
    if not grouping.allowance.acquired:
        return await step.clock.offload(partial(_alone, step, grouping.released))
    outcome, certificate, group = (
        certified(step),
        grouping.solution().certificate,
        grouping.group,
    )
    over, missed = grouping.is_over_allowance, certificate.exceeds or certificate.gave_way
    if grouping.is_whole and group.released is None and not (over or missed):
        return outcome
    names = tuple(node.fleet.names[each] for each in group.members)
    return _degraded(step, outcome, names, group.tag, over)


def _alone(step: Step, released: Array | None) -> Outcome:
    node, split = step.node, Split(step.node.fleet, step.data)
    data = split.part_for(node.shares if node.fleet.size > 1 else None, released)
    plan, prices = _best_alone(node, data) or _last_resort(node, data)
    allowance = split.allowance(node.shares) - (0 if released is None else released)
    is_within = split.is_within(data.terms.use.of(plan), allowance)
    over = split.has_unshared_duty or not is_within or breaks_a_law(data.terms, plan)
    return _degraded(
        step,
        _outcome(step, "degraded", plan, prices, "interior"),
        (node.name,),
        -node.peer.index - 1,  # A tag of its own. Those of groups are positive.
        over,
    )


def _best_alone(node: Node, data: StepData) -> tuple[Plan, Array] | None:
    """The plan and its prices, or None if the solver finds none."""
    part = AgentPart(node.fleet, data)
    ending = solve_directly(node.fleet, data, node.peer.tolerance, [part])
    return (
        (part.plans[ending.check - 1], ending.prices) if isinstance(ending, Certificate) else None
    )


def _last_resort(node: Node, data: StepData) -> tuple[Plan, Array]:
    """For a state that is absurd, or rates that contradict the bounds: do as little as possible.

    An idle plan may break a law, as a home's does while it has a load. Then it is planned again
    with no rates, the only case in which a firm bound is dropped.
    """
    idle = idlest_plan(data.terms, data.state), np.zeros_like(data.shared.base)
    if not breaks_a_law(data.terms, idle[0]):
        return idle
    return _best_alone(node, replace(data, terms=without_rates(data.terms))) or idle


def _degraded(
    step: Step, outcome: Outcome, group: tuple[str, ...], tag: int, over: bool
) -> Outcome:
    missed = shortfall(step.data.terms, outcome.plan)
    return replace(
        outcome,
        status="degraded",
        gap_bound=math.inf,
        group=group,
        tag=tag,
        shortfall=missed,
        over_allowance=over,
    )


def fallback(step: Step) -> tuple[Outcome, int]:
    """The last certified plan moved up to now, and for how many stages it has been verified."""
    node, data = step.node, step.data
    last, horizon = node.certified, node.fleet.horizon
    if last is None or data.time < last.time:
        raise NoFallback("no earlier step was certified")
    if last.only_at not in (None, data.time):
        raise NoFallback("the others may have agreed on newer plans since this state was saved")
    shift, has_set = data.time - last.time, node.fleet.terminal == "set"
    if not has_set and shift >= horizon:
        raise NoFallback("the last certified plans have run out")

    ahead, states, inputs = data.ahead, [data.state], list(last.plan.inputs[shift:])
    for k in range(horizon):
        if k == len(inputs):
            rest = at_rest(node.subsystem, ahead.x_ref[k], ahead.u_ref[k])
            move = ahead.u_ref[k] + node.model.terminal.K @ (states[k] - rest)
            inputs.append(move if has_set else np.clip(move, ahead.u_min[k], ahead.u_max[k]))
        elif node.subsystem.w_max is not None:  # The tightening has left room for this.
            expected = last.plan.states[shift + k]
            inputs[k] = inputs[k] + node.model.terminal.K @ (states[k] - expected)
        states.append(data.terms.dynamics.following(k, states[k], inputs[k]))
    plan = Plan(np.array(states), np.array(inputs))

    stages = horizon if has_set else horizon - shift
    if broken := data.terms.breach(plan, stages):
        raise NoFallback(f"the last certified plan of {node.name!r} would now break {broken}")
    prices = rows_from(last.prices, shift, horizon)
    return _outcome(step, "fallback", plan, prices, node.fleet.settings.method), stages


def _outcome(step: Step, status: Status, plan: Plan, prices: Array, method: str) -> Outcome:
    cost = step.data.terms.cost(plan)
    return Outcome(
        step.node.name, status, plan, cost, prices, method, step.log, step.node.fleet.names
    )
