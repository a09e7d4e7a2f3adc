"""Linear programmes over a polytope, for terminal sets and for QPs that have barely any room."""

import math

import numpy as np
from scipy.optimize import linprog

from asyncmpc.model.arrays import Array

# The values of SciPy's `linprog(...).status`.
OPTIMAL = 0
INFEASIBLE = 2
UNBOUNDED = 3
# The finest that HiGHS takes, and then a coarser one for a problem on which that fails.
_TOLERANCES = (1e-10, 1e-8)


def largest(objective: Array, G: Array, h: Array) -> float:
    """The maximum of `objectiveᵀv` over `Gv <= h`.

    Infinite if there is none or the solver is unsure, so the answer is always an upper bound.
    """
    length = float(np.linalg.norm(objective))
    if length == 0:
        return 0.0
    if not len(h):
        return math.inf
    for tolerance in _TOLERANCES:
        found = linprog(
            -objective / length,
            A_ub=G,
            b_ub=h,
            bounds=(None, None),
            options={
                "presolve": False,
                "primal_feasibility_tolerance": tolerance,
                "dual_feasibility_tolerance": tolerance,
            },
        )
        if found.status == OPTIMAL and found.fun is not None:
            return -float(found.fun) * length
        if found.status == UNBOUNDED:
            break
    return math.inf


def least_widening(G: Array, h: Array, widths: Array) -> float:
    """The least t >= −1 for which some v has `Gv <= h + t·widths`; −∞ if the solver is unsure."""
    last = np.eye(G.shape[1] + 1)[-1]  # It picks t out of (v, t).
    with_t = np.vstack([np.column_stack([G, -widths]), -last])
    return -largest(-last, with_t, np.append(h, 1.0))
