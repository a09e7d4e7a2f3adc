"""Turn a point of the interior-point method into a plan that could be applied.

The point's states need not follow from its inputs exactly, and its inputs never quite reach their
bounds. So the inputs are put into their box, and the model is run to find the true states.
"""

import numpy as np

from asyncmpc.local.block.form import Block
from asyncmpc.local.statement.terms import Plan
from asyncmpc.model.arrays import Array

# An input this close to its bound, in its own unit, should read exactly as that bound.
_SNAP = 1e-9
# Of the cost's size: snapping may cost this much, which is far below any gap that is asked for.
_MOST_COST_OF_SNAPPING = 1e-9


def applicable_plan(block: Block, unknowns: Array, cost_size: float = np.inf) -> Plan:
    """Inputs next to a bound are put on it, unless that costs more than round-off in `cost_size`.

    Under a soft price of millions, the millionth of a kWh that this may lose is a real cost.
    """
    terms = block.terms
    if block.border.strands:
        # Others have planned with these very inputs, and what follows of them.
        return _plan(block, unknowns, 0.0)
    snapped = _plan(block, unknowns, _SNAP)
    if cost_size == np.inf or not any(bound.soft.any() for bound in terms.bounds):
        return snapped
    exact = _plan(block, unknowns, 0.0)
    is_dear = terms.cost(snapped) - terms.cost(exact) > _MOST_COST_OF_SNAPPING * cost_size
    return exact if is_dear else snapped


def _plan(block: Block, unknowns: Array, snap: float) -> Plan:
    states, inputs, copies = block.plan_map.plan_at(unknowns)
    dynamics, box = block.terms.dynamics.given(copies), block.terms.input_box
    near = snap * np.minimum(block.plan_map.unit.inputs, np.abs(inputs).max(axis=0) + 1)
    inputs = np.where(inputs <= box.lower + near, box.lower, inputs)
    inputs = np.where(inputs >= box.upper - near, box.upper, inputs)
    if dynamics.gain is not None:
        # An unstable plant would magnify the point's small errors. Feedback keeps it on course.
        state, gains = states[0], np.broadcast_to(dynamics.gain, dynamics.B.mT.shape)
        for k in range(len(inputs)):
            steered = inputs[k] + gains[k] @ (state - states[k])
            inputs[k] = np.minimum(np.maximum(steered, box.lower[k]), box.upper[k])
            state = dynamics.following(k, state, inputs[k])
    return dynamics.run(states[0], inputs)
