"""An agent's last plan, and the same moved on to the present step.

That is the candidate from the usual proof of recursive feasibility: the plan shifted by a step, and
extended by the terminal law (Mayne, Rawlings, Rao and Scokaert, *Constrained model predictive
control: Stability and optimality*). The proof assumes an exact model and constant limits, and we
assume neither. So the plan is simulated from the measured state, on the true plant if that is
nonlinear, and whoever applies it must first see that it keeps every constraint.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.ocp import Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.local.switching import Choices
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.subsystem import at_rest


class NoFallback(Exception):
    """Why the last certified plan cannot be reused."""


@dataclass(frozen=True, slots=True)
class Certified:
    """What is kept of the last certified step: for a fallback, and to start the next one from."""

    time: int
    plan: Plan
    prices: Array
    warm_start: object  # Whatever its method gave.
    # With remote peers, a fallback needs these two to see that no limit has tightened since.
    limits: Array  # As in `SharedConstraints`.
    base: Array
    only_at: int | None = None  # The one step at which it may be fallen back on, if not any.


class Fallback(NamedTuple):
    plan: Plan
    prices: Array
    stages: int  # For which it must keep all bounds and limits.


def moved_on(last: Certified | None, model: LocalModel, data: StepData) -> Fallback:
    """It may call a nonlinear plant's function."""
    horizon = model.fleet.horizon
    if last is None or data.time < last.time:
        raise NoFallback("no earlier step was certified")
    if last.only_at not in (None, data.time):
        raise NoFallback("the others may have agreed on newer plans since this state was saved")
    shift = data.time - last.time
    # From within a terminal set, a plan can be continued for ever.
    stages = horizon if model.fleet.terminal == "set" else horizon - shift
    if stages <= 0:
        raise NoFallback("the last plans have run out")

    plan = _shifted(model, data, last, shift)
    if data.choices is not None:
        plan = _made_exact(data, data.choices, plan, stages)
    return Fallback(plan, rows_from(last.prices, shift, horizon), stages)


def _shifted(model: LocalModel, data: StepData, last: Certified, shift: int) -> Plan:
    """What is left of the last plan, from the measured state, and then the terminal law."""
    ahead, K = data.ahead, model.terminal.K
    states, inputs = [data.state], list(last.plan.inputs[shift:])
    for k in range(model.fleet.horizon):
        if k == len(inputs):
            rest = at_rest(model.subsystem, ahead.x_ref[k], ahead.u_ref[k])
            move = ahead.u_ref[k] + K @ (states[k] - rest)
            if model.fleet.terminal != "set":  # Then nothing keeps that law within the bounds.
                move = np.clip(move, ahead.u_min[k], ahead.u_max[k])
            inputs.append(move)
        elif model.subsystem.w_max is not None:  # The tube has left room for this feedback.
            inputs[k] = inputs[k] + K @ (states[k] - last.plan.states[shift + k])
        states.append(data.ocp.dynamics.next_state(k, states[k], inputs[k]))
    return Plan(np.array(states), np.array(inputs), data.ocp.dynamics.copies)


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
