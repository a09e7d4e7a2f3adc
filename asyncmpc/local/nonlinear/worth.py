"""What one more of a state, or of an input, would add to the cost of a plan.

For a state that is its *worth*. A solve gives the worth as the multipliers of the dynamics. Before
a step's first solve it is estimated here, with bounds and the shared price left out.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from asyncmpc.local.statement.terms import Cost, Dynamics, Plan
from asyncmpc.model.arrays import Array


def estimated_worth(costs: Sequence[Cost], dynamics: Dynamics, plan: Plan) -> Array:
    """By stage, of the next state: the costs' slopes, passed backwards through the linear model."""
    worth, by_input = _slopes(costs, plan, "states"), marginal_costs(costs, plan)
    for k in reversed(range(1, len(plan.inputs))):
        worth[k] += dynamics.A[k].T @ worth[k + 1]
        if dynamics.gain is not None:
            # An unstable plant would make the worth explode. In truth the inputs would steady it.
            worth[k] += dynamics.gain[k].T @ (by_input[k] + dynamics.B[k].T @ worth[k + 1])
    return worth[1:]


def marginal_costs(costs: Sequence[Cost], plan: Plan) -> Array:
    """By stage, of each input itself, without what it does to later states."""
    return _slopes(costs, plan, "inputs")[:-1]


def _slopes(costs: Sequence[Cost], plan: Plan, field: Literal["states", "inputs"]) -> Array:
    """Of each stage's cost, by each entry of this field of the plan.

    A subsystem has only prices and squares, so a central difference of any length is exact.
    """
    values = getattr(plan, field)
    slopes = np.zeros((len(plan.states), values.shape[1]))
    for entry, step in enumerate(np.eye(values.shape[1])):
        above, below = (plan._replace(**{field: values + each}) for each in (step, -step))
        for cost in costs:
            rise = (cost.costs(above) - cost.costs(below)).sum(axis=1)
            slopes[cost.quantity.stages, entry] += rise / 2
    return slopes
