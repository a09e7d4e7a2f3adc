"""Tell a subsystem with no feasible plan from a solver that merely failed, by LP."""

from bisect import bisect_left

import numpy as np

from asyncmpc.errors import AsyncMPCError, ConvergenceError, InfeasibleError
from asyncmpc.local.constraints import ROUND_OFF, Constraints, Inequalities
from asyncmpc.local.lp import least_widening


def shortfall(rows: Inequalities) -> float:
    """By how many of their units the rows must all give way before some point meets them."""
    movable = rows.G.any(axis=1)
    if (rows.h < -ROUND_OFF * rows.unit)[~movable].any():
        return np.inf
    rows = rows.only(np.flatnonzero(movable))
    if not (rows.h < 0).any():
        return 0.0
    scale = float(-rows.h.min())
    return least_widening(rows.G, rows.h / scale, np.maximum(rows.unit / scale, 1e-6))


def diagnose(constraints: Constraints, name: str) -> AsyncMPCError:
    """The error for a QP that could not be solved."""
    # Inputs first, then states by stage, then the terminal set: blame the first that cannot join.
    names = [constraints.name(position) for position in range(len(constraints.all.h))]
    ranks = [{"u": 0, "x": 1, "t": 2}[each[0]] for each in names]
    order = np.lexsort(np.array([constraints.stages, ranks]))

    def infeasible(last: int) -> bool:
        return shortfall(constraints.all.only(order[: last + 1])) > ROUND_OFF

    if not len(order) or not infeasible(len(order) - 1):
        return numerical_failure(name)
    culprit = int(order[bisect_left(range(len(order)), True, key=infeasible)])
    constraint, stage = names[culprit], int(constraints.stages[culprit])
    advice = {
        "u": "its input constraints contradict each other; widen them",
        "x": "widen the bounds, or make x_min and x_max soft with soft_weight",
        "t": 'use a longer horizon, or terminal="cost"',
    }[constraint[0]]
    goal = "reach its terminal set by" if constraint[0] == "t" else f"meet {constraint} at"
    return InfeasibleError(
        f"{name!r} has no feasible plan: it cannot {goal} stage {stage}; {advice}",
        subsystem=name,
        constraint=constraint,
        stages=[stage],
    )


def numerical_failure(name: str) -> ConvergenceError:
    return ConvergenceError(
        f"the QP of {name!r} could not be solved accurately, though it was not found infeasible; "
        "its conditioning is poor: check the measured state, "
        "rescale the model or shorten the horizon"
    )
