"""One subsystem's unit commitment problem, in which every stage is on or off, and not between.

A plan's later stages are a continuous relaxation. So it may wait for cheap steps that the device
could not use singly, or leave a remainder below its least value. The *integrality gap* of a choice
is what that hides: the cost of the best plan that keeps every later dwell time and least value,
less that of the relaxation. Both are taken at one price, so no other agent is involved.

The dwell times are stated by the turn on/off inequalities of Rajan and Takriti, "Minimum Up/Down
Polytopes of the Unit Commitment Problem with Start-Up Costs".

The gap only guides the choice of a move, so it need not be exact. Levels that lie next to each
other count as one range, and a quadratic cost as its tangent at the plan.
"""

from collections.abc import Iterator

import numpy as np

from asyncmpc.local.ipm.scaling import INFINITE_BOUND
from asyncmpc.local.ipm.subproblem import ABSENT, Subproblem, sums_at
from asyncmpc.local.lp import Milp, NoAnswer
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.model.switches import Span, Switches

# An input with no upper bound is taken to stay below this many times its least value.
_MOST_OVER_LEAST = 1e3


def integrality_gap(
    subproblem: Subproblem, switches: Switches, price: Array, near: Array, accuracy: float
) -> float:
    """Of `cost + price·use`, with the tangent taken at the unknowns `near`.

    It is infinite if the device can follow no plan, and 0 if the solver is unsure.
    """
    _, linear, hessian, offset = subproblem.objective
    cells, columns, entries = subproblem.use
    slope = linear + hessian * (near + offset) + sums_at(columns, entries * price[cells], len(near))
    slope[subproblem.is_equation] = 0
    scale = float(np.abs(slope).max()) or 1.0

    milp = Milp()
    unknowns = _add_plan(milp, subproblem)
    relaxed = milp.minimum([(unknowns, slope / scale)], accuracy / scale)
    if isinstance(relaxed, NoAnswer):
        return 0.0
    _add_dwell_times(milp, _add_on_or_off(milp, subproblem, switches), switches)
    exact = milp.minimum([(unknowns, slope / scale)], accuracy / scale)
    if isinstance(exact, NoAnswer):
        return np.inf if exact is NoAnswer.INFEASIBLE else 0.0
    return max(float(slope @ (exact[unknowns] - relaxed)), 0.0)


def _add_plan(milp: Milp, subproblem: Subproblem) -> Indices:
    """The subproblem's unknowns come first, so that they keep their positions."""
    lower, upper = subproblem.box_of_variables()
    for low, high in zip(lower.tolist(), upper.tolist(), strict=True):
        milp.add_variables(1, low, high)
    A, b = subproblem.equation_matrix(), -subproblem.objective.linear * subproblem.is_equation
    for row in range(subproblem.size):
        entries = slice(*A.indptr[row : row + 2])
        milp.add_row([(A.indices[entries].astype(np.intp), A.data[entries])], b[row], b[row])
    return np.arange(subproblem.size)


def _add_on_or_off(milp: Milp, subproblem: Subproblem, switches: Switches) -> Indices:
    """By stage, a variable that is 1 if any switched input is on, and 0 otherwise."""
    box, plan_map = subproblem.ocp.input_box, subproblem.plan_map
    is_on = milp.add_variables(len(box.lower), 0, 1)
    for stage in range(len(is_on)):
        running = []
        for entry in switches.switched_entries:
            at = stage, entry
            ranges = np.array([*_ranges(switches.spans(entry, box.lower[at], box.upper[at]))])
            taken = milp.add_one_of_each([len(ranges)])
            running.append(taken[ranges[:, 0] != 0])
            milp.add_row([(is_on[[stage]], 1.0), (running[-1], -1.0)], lower=0)
            if (position := plan_map.input_positions[at]) != ABSENT:
                low, high = (ranges.T - plan_map.start.inputs[at]) / plan_map.scale.inputs[0, entry]
                milp.add_row([(np.array([position]), 1.0), (taken, -low)], lower=0)
                milp.add_row([(np.array([position]), 1.0), (taken, -high)], upper=0)
        milp.add_row([(is_on[[stage]], 1.0), (np.concatenate(running), -1.0)], upper=0)
    return is_on


def _ranges(spans: list[Span]) -> Iterator[Span]:
    """Those below 0, at 0 and above 0, each joined into one."""
    for sign in (-1, 0, 1):
        if alike := [span for span in spans if np.sign(span.low) == sign]:
            low, high = alike[0].low, alike[-1].high
            yield Span(low, high if high < INFINITE_BOUND else _MOST_OVER_LEAST * low)


def _add_dwell_times(milp: Milp, is_on: Indices, switches: Switches) -> None:
    """For the switches after the first move. The box of a choice already holds its own."""
    starts, stops = (milp.add_variables(len(is_on) - 1, 0, 1) for _ in range(2))
    for k in range(len(starts)):
        before, now = is_on[[k]], is_on[[k + 1]]
        milp.add_row([(now, 1.0), (before, -1.0), (starts[[k]], -1.0), (stops[[k]], 1.0)], 0, 0)
        milp.add_row([(starts[: k + 1][-switches.min_on :], 1.0), (now, -1.0)], upper=0)
        milp.add_row([(stops[: k + 1][-switches.min_off :], 1.0), (now, 1.0)], upper=1)
