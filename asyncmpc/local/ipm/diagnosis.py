"""What an LP can tell of one subsystem: the least that it can use, and why it has no plan.

`least_use` is the support function of the subsystem's feasible set. Summed over the agents, it
completes a Farkas certificate that no plans fit the shared limits.

`diagnose` names the bound at fault when a subsystem has no plan even on its own. It puts the bounds
in order, and finds by bisection the first that cannot join those before it.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncmpc.errors import AsyncMPCError, ConvergenceError, InfeasibleError
from asyncmpc.local.ipm.building import subproblem_of
from asyncmpc.local.ipm.subproblem import Subproblem, applicable_plan
from asyncmpc.local.limits import is_limit
from asyncmpc.local.lp import NoAnswer, Optimum, lp_options, solve
from asyncmpc.local.ocp import OCP, Bound, Plan, Rank
from asyncmpc.local.relaxation import least_misses
from asyncmpc.local.terminal import OTHER_TERMINALS
from asyncmpc.model.arrays import Array

# The LP's tolerances. Its optimum enters proofs, and so should be as exact as HiGHS can make it.
_FINE = 1e-9
# Missing a bound by round-off is not infeasibility, so that verdict needs this looser one.
_LENIENT = 1e-7
# From the bounds that are least likely to be the user's mistake, to those that are most.
_RANKS_BY_BLAME: tuple[Rank, ...] = ("firm", "law", "relaxable", "terminal")


def least_use(subproblem: Subproblem, direction: Array, tolerance: float = _FINE) -> float:
    """A lower bound on `directionᵀuse` over the feasible plans: ∞ if there are none, −∞ if unsure.

    The subproblem is scaled, so HiGHS, which drops tiny entries, solves the problem that was meant.
    """
    if subproblem.is_infeasible:
        return np.inf
    use, equations, linear = subproblem.use, subproblem.equations, subproblem.objective.linear
    objective = np.bincount(use.columns, use.entries * direction.ravel()[use.rows], subproblem.size)
    if not all(np.isfinite(each).all() for each in (objective, equations.entries, linear)):
        return -np.inf
    scale = float(np.abs(objective).max()) or 1.0

    found = _minimised(subproblem, objective / scale, tolerance)
    if isinstance(found, Optimum):
        return float(direction.ravel() @ subproblem.start_use.ravel()) + scale * found.cost
    if found is not NoAnswer.INFEASIBLE:
        return -np.inf
    return np.inf if tolerance >= _LENIENT else least_use(subproblem, direction, _LENIENT)


def has_no_plan(ocp: OCP, state: Array) -> bool:
    """Even with no shared limit in its way."""
    subproblem = _on_its_own(ocp, state)
    return least_use(subproblem, np.zeros_like(subproblem.start_use), _LENIENT) == np.inf


def nearest_to_its_laws(ocp: OCP, state: Array) -> Plan | None:
    """The plan within the input bounds that violates the laws least, or None if none is found.

    Laws are the bounds that are never relaxed. The `ocp` must have no relaxable ones.
    """
    bounds = (
        replace(bound, soft_price=1.0) if bound.rank == "law" else bound
        for bound in least_misses(ocp, None).bounds
    )
    subproblem = _on_its_own(replace(ocp, costs=(), bounds=tuple(bounds)), state)
    found = _minimised(
        subproblem, np.where(subproblem.is_equation, 0.0, subproblem.objective.linear), _LENIENT
    )
    return applicable_plan(subproblem, found.x) if isinstance(found, Optimum) else None


def _on_its_own(ocp: OCP, state: Array) -> Subproblem:
    return subproblem_of(ocp, state, row_sizes=np.zeros(len(ocp.use.on_inputs)))


def _minimised(subproblem: Subproblem, objective: Array, tolerance: float) -> Optimum | NoAnswer:
    """The least of `objective·x` over the subproblem's plans."""
    b = -subproblem.objective.linear * subproblem.is_equation
    box, options = subproblem.box_of_variables(), lp_options(tolerance, _FINE)
    return solve(objective, subproblem.equation_matrix(), (b, b), box, options)


# --- The errors for a subsystem that could not be solved


class _Side(NamedTuple):
    """One hard side of one entry of a bound, at one stage. These sort in the order of blame."""

    blame: int
    stage: int
    bound: int  # Its position among `ocp.bounds`.
    is_upper: bool
    entry: int


def diagnose(ocp: OCP, state: Array, name: str) -> AsyncMPCError:
    """The error that names the bound at fault, or a numerical failure if there is a plan."""
    sides = sorted(_hard_sides(ocp))

    def is_infeasible_up_to(last: int) -> bool:
        return has_no_plan(_without(ocp, sides[last + 1 :]), state)

    if not sides or not is_infeasible_up_to(len(sides) - 1):
        return numerical_failure(name)
    culprit = sides[bisect_left(range(len(sides)), True, key=is_infeasible_up_to)]
    bound = ocp.bounds[culprit.bound]
    constraint = bound.name(culprit.entry, upper=culprit.is_upper)
    goal = "reach its terminal set by" if bound.rank == "terminal" else f"meet {constraint} at"
    return InfeasibleError(
        f"{name!r} has no feasible plan: it cannot {goal} stage {culprit.stage}; {_advice(bound)}",
        subsystem=name,
        constraint=constraint,
        rows=[bound.entries[culprit.entry]] if is_limit(bound) and bound.entries else [],
        stages=[culprit.stage],
    )


def _hard_sides(ocp: OCP) -> Iterator[_Side]:
    for position, bound in enumerate(ocp.bounds):
        # A shared row that one agent feeds is blamed as it would be if several did.
        blame = len(_RANKS_BY_BLAME) if is_limit(bound) else _RANKS_BY_BLAME.index(bound.rank)
        first = bound.quantity.stages.start
        for is_upper, values in ((False, bound.lower), (True, bound.upper)):
            for stage, entry in np.argwhere(np.isfinite(values) & ~bound.soft).tolist():
                yield _Side(blame, first + stage, position, is_upper, entry)


def _without(ocp: OCP, sides: Sequence[_Side]) -> OCP:
    """With those sides dropped, and with no costs."""
    bounds = [replace(b, lower=b.lower.copy(), upper=b.upper.copy()) for b in ocp.bounds]
    for side in sides:
        bound = bounds[side.bound]
        at = side.stage - bound.quantity.stages.start, side.entry
        if side.is_upper:
            bound.upper[at] = np.inf
        else:
            bound.lower[at] = -np.inf
    return replace(ocp, costs=(), bounds=tuple(bounds))


def _advice(bound: Bound) -> str:
    if is_limit(bound):
        return "widen that limit, relax its own bounds, or make it soft with shared.soft_price"
    if bound.soft_keys is not None:
        return f"widen the bounds, or make them soft with {bound.soft_keys}"
    return {
        "firm": "its input constraints contradict each other; widen them",
        "law": "that is a law, so give the inputs more room to keep it",
        "relaxable": "widen the bounds",
        "terminal": f"a longer horizon may help. {OTHER_TERMINALS}",
    }[bound.rank]


def no_move_fits(name: str, ocp: OCP) -> InfeasibleError:
    rows = [row for bound in ocp.bounds if is_limit(bound) for row in bound.entries or ()]
    bounds = "its bounds and the shared rows that it alone feeds" if rows else "its bounds"
    return InfeasibleError(
        f"{name!r} has no feasible plan: {bounds} can be kept only by a move that it cannot make "
        "(see its u_least, u_levels, min_on, min_off and opposed_inputs); widen them, or make them "
        "soft",
        subsystem=name,
        rows=rows,
        stages=[0],
    )


def numerical_failure(name: str) -> ConvergenceError:
    return ConvergenceError(
        f"the QP of {name!r} could not be solved accurately, though it was not found infeasible; "
        "its conditioning is poor: Q and R may be tiny beside the prices, or the measured state "
        'absurd; try method="interior", or rescale the model'
    )


@contextmanager
def naming_breakdowns(name: str) -> Iterator[None]:
    """A factorisation that fails is a numerical failure like any other."""
    try:
        yield
    except np.linalg.LinAlgError:
        raise numerical_failure(name) from None
