"""What one block costs at a fixed price, found with no help from the fleet.

This is the iteration of `interior` with the price held still, so there is no shared equation and no
message. Its answer only ranks an agent's choices, and no verdict rests on it.
"""

import numpy as np

from asyncmpc.local.block.form import Block
from asyncmpc.local.block.iterate import Direction, Iterate
from asyncmpc.local.block.kkt import BandedKkt
from asyncmpc.local.block.lagrangian import Point
from asyncmpc.local.block.warm import WarmPoint
from asyncmpc.model.arrays import Array

# About six are usual. A block that needs more than this most likely has no plan.
_MOST_ITERATIONS = 20
# The start is near the answer, so the first barrier is only this part of the largest cost scale.
_PART_OF_BARRIER = 1e-3
# In the block's own units: a point with smaller residuals counts as a plan.
_FEASIBLE = 1e-6
# A step goes this part of the way to the nearest bound.
_PART_OF_STEP = 0.995
_CENTRING_POWER = 3  # Mehrotra's rule.


def priced_cost(block: Block, price: Array, near: WarmPoint, accuracy: float) -> float | None:
    """The least of `cost + price·use`, to about `accuracy`. None if no plan was found."""
    if block.impossible:
        return None
    iterate = Iterate(block, BandedKkt(block))
    lagrangian = iterate.lagrangian
    scales = np.append(lagrangian.cost_scales(), np.abs(lagrangian.pull_of(price)))
    cost_scale = max(float(scales.max()), accuracy)
    barrier = _PART_OF_BARRIER * cost_scale
    iterate.resume(Point(near.unknowns_of(block), price), barrier, cost_scale, accuracy)

    found = None
    for _ in range(_MOST_ITERATIONS):
        iterate.factor(barrier)
        residuals = iterate.residuals()
        if residuals.primal < _FEASIBLE:
            found = lagrangian.value_at(iterate.point, iterate.gradient)
            if iterate.complementarity + residuals.dual < accuracy:
                break
        barrier = _take_step(iterate)
    return found if found is not None and np.isfinite(found) else None


def _take_step(iterate: Iterate) -> float:
    """Predict, correct and advance. Returns the new barrier."""
    same_price = np.zeros_like(iterate.point.price)
    bounds, now = max(iterate.bound_count, 1), iterate.complementarity

    def length(direction: Direction) -> float:
        return min(iterate.longest_primal(direction), iterate.longest_dual(direction))

    predictor = iterate.predict(same_price)
    reach = min(length(predictor), 1.0)
    then = (iterate.w + reach * predictor.clearances) @ (iterate.z + reach * predictor.multipliers)
    centring = min(float(then) / now, 1.0) ** _CENTRING_POWER if now else 0.0
    corrector = iterate.correct(same_price, trust=1.0, barrier=centring * now / bounds)
    step = min(_PART_OF_STEP * length(corrector), 1.0)
    iterate.advance(step, step)
    return iterate.complementarity / bounds
