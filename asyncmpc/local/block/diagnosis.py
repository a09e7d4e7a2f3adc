"""What an LP can prove about one subsystem: the least that it can use, or that it has no plan."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from asyncmpc.errors import AsyncMPCError, ConvergenceError, InfeasibleError
from asyncmpc.local.block.block import Block, block_of
from asyncmpc.local.block.units import STAND_IN
from asyncmpc.local.design.terminal import OTHER_TERMINALS
from asyncmpc.local.statement.terms import Terms
from asyncmpc.model.arrays import Array

_OPTIMAL, _INFEASIBLE = 0, 2
_RANKS = ("firm", "law", "wish", "terminal")


def least_use(block: Block, direction: Array, tolerance: float = 1e-9) -> float:
    """A lower bound on `directionᵀuse` over the block's plans: ∞ if it has none, −∞ if unsure.

    The block is scaled, so HiGHS, which drops tiny entries, solves the problem that was meant.
    """
    fixed, size = float(direction.ravel() @ block.start_use.ravel()), len(block.price)
    if block.impossible:
        return np.inf
    (rows, columns, entries), (cells, fed, factors) = block.matrix, block.use
    objective = np.bincount(fed, factors * direction.ravel()[cells], size)
    scale = float(np.abs(objective).max()) or 1.0
    box: Any = np.column_stack([block.lower, block.upper])
    box = np.where((np.abs(box) > STAND_IN) & (box * [1, -1] < 0), [-np.inf, np.inf], box)
    box[block.is_row] = 0
    matrix: Any = sparse.csr_array((entries, (rows, columns)), shape=(size, size))
    if not (
        np.isfinite(objective).all()
        and np.isfinite(entries).all()
        and np.isfinite(block.price).all()
    ):
        return -np.inf
    found = linprog(
        objective / scale,
        A_eq=matrix,
        b_eq=-block.price * block.is_row,
        bounds=box,
        options={
            "presolve": False,
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": 1e-9,
        },
    )
    if found.status == _OPTIMAL and found.fun is not None:
        return fixed + scale * float(found.fun)
    # SciPy gives that status also when HiGHS refuses the model, which proves nothing.
    if found.status != _INFEASIBLE or "infeasible" not in found.message.lower():
        return -np.inf
    # Missing a bound by round-off is not infeasibility.
    return np.inf if tolerance >= 1e-7 else least_use(block, direction, 1e-7)


def diagnose(terms: Terms, state: Array, name: str) -> AsyncMPCError:
    """The error for a subsystem that could not be solved."""
    # Add the bounds by rank and then by stage, and blame the first that cannot join the others.
    order = sorted(
        (_RANKS.index(bound.rank), bound.quantity.stages.start + stage, number, side, entry)
        for number, bound in enumerate(terms.bounds)
        for side, stage, entry in np.argwhere(np.isfinite([bound.lower, bound.upper]) & ~bound.soft)
    )

    def infeasible(last: int) -> bool:
        sides = [np.array([bound.lower, bound.upper]) for bound in terms.bounds]
        for _, stage, number, side, entry in order[last + 1 :]:
            row = stage - terms.bounds[number].quantity.stages.start
            sides[number][side, row, entry] = np.inf if side else -np.inf
        pairs = zip(terms.bounds, sides, strict=True)
        bounds = tuple(replace(bound, lower=both[0], upper=both[1]) for bound, both in pairs)
        block = block_of(
            replace(terms, costs=(), bounds=bounds), state, np.zeros(len(terms.use.on_inputs))
        )
        return least_use(block, np.zeros_like(block.start_use), 1e-7) == np.inf

    if not order or not infeasible(len(order) - 1):
        return numerical_failure(name)
    _, stage, number, side, entry = order[bisect_left(range(len(order)), True, key=infeasible)]
    bound = terms.bounds[number]
    constraint = bound.name(entry, upper=bool(side))
    advice = {
        "firm": "its input constraints contradict each other; widen them",
        "law": "that is a law, so give the inputs more room to keep it",
        "wish": "widen the bounds",
        "terminal": f"a longer horizon may help. {OTHER_TERMINALS}",
    }[bound.rank]
    if bound.rank == "wish" and constraint.startswith(("x_m", "y_m")):
        prefix = "y_" if constraint[0] == "y" else ""
        advice += f", or make them soft with {prefix}soft_price or {prefix}soft_weight"
    goal = "reach its terminal set by" if bound.rank == "terminal" else f"meet {constraint} at"
    return InfeasibleError(
        f"{name!r} has no feasible plan: it cannot {goal} stage {stage}; {advice}",
        subsystem=name,
        constraint=constraint,
        stages=[int(stage)],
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
