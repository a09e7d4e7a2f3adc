"""A subproblem's Lagrangian, its gradient, and the lower bound on the cost that it gives.

    L(x, y, λ) = cost(x) + yᵀ(Ax − b) + λᵀ(start_use + Hx)

Here y holds the equations' multipliers. The price λ has one entry per cell, which is one shared row
at one stage. The bounds on x are not in L. They stay as a box, over which L can be minimised one
variable at a time. That minimum is the dual function, and needs no dual feasibility. It is the
bound of Neumaier and Shcherbina, "Safe bounds in linear and mixed-integer linear programming". We
depart from it in using ordinary rounding, and in allowing for variables that have no bounds.
"""

from typing import NamedTuple

import numpy as np

from asyncmpc.local.ipm.scaling import INFINITE_BOUND
from asyncmpc.local.ipm.subproblem import Subproblem, sums_at
from asyncmpc.model.arrays import Array

# Of the multipliers or the cost: a smaller slope is round-off, where nothing stops a variable.
_FLAT = 1e-8
# Such a slope is still charged for, over this many times the variable's size.
_FAR = 1e3
# A variable with no bound is taken to stay within this many times its size, in `farkas_value`.
PLAUSIBLE = 10


class Point(NamedTuple):
    unknowns: Array  # x and y, mixed.
    price: Array  # λ


class Gradient(NamedTuple):
    """Of L by the unknowns. At an equation, `total` is its residual."""

    total: Array
    of_multipliers: Array  # The part that comes from y and λ, and not from the cost.


class Lagrangian:
    """A deadline's candidates keep those of earlier solves, so it holds no factors of K."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.subproblem = subproblem
        self._matrix = subproblem.equations.with_transpose()  # [0 Aᵀ; A 0]
        # Each is 1 where it applies and 0 elsewhere. Multiplying is quicker than indexing.
        self.at_equations: Array = subproblem.is_equation.astype(np.float64)
        self.at_variables: Array = 1 - self.at_equations
        # The slopes along a coupling variable cancel only over all subproblems that hold it.
        self.at_own_variables = self.at_variables.copy()
        self.at_own_variables[subproblem.interface.positions] = 0
        _, linear, self._hessian, offset = subproblem.objective
        self._slope_at_start = linear + self._hessian * offset
        self.start_use: Array = subproblem.start_use.ravel()

    def gradient(self, point: Point) -> Gradient:
        of_multipliers = self._matrix.times(point.unknowns) + self.slope_of_price(point.price)
        total = of_multipliers + self._slope_at_start + self._hessian * point.unknowns
        return Gradient(total, of_multipliers)

    def slope_of_price(self, price: Array) -> Array:
        """`Hᵀ price`."""
        cells, columns, entries = self.subproblem.use
        return sums_at(columns, entries * price[cells], len(self.at_variables))

    def use_change(self, unknowns: Array) -> Array:
        """`H x`."""
        cells, columns, entries = self.subproblem.use
        return sums_at(cells, entries * unknowns[columns], len(self.start_use))

    def use_at(self, unknowns: Array) -> Array:
        return self.start_use + self.use_change(unknowns)

    def reach(self) -> Array:
        """How far each cell's use moves when every variable moves by its scale."""
        cells, _, entries = self.subproblem.use
        return sums_at(cells, np.abs(entries), len(self.start_use))

    def cost_scales(self) -> Array:
        """What moving a variable by its scale costs, for each one that costs anything."""
        scales = np.abs(self._slope_at_start) * self.at_variables + self._hessian
        return np.asarray(scales[scales > 0])

    def value_at(self, point: Point, gradient: Gradient) -> float:
        x = point.unknowns
        of_equations = (x * self.at_equations) @ gradient.total
        return float(self.subproblem.cost_at(x) + of_equations + point.price @ self.use_at(x))

    def dual_bound(self, point: Point, cost_size: float) -> float:
        """The least of L over the box, at the point's multipliers and price.

        Summed over all subproblems, this is at most the optimal cost, however wrong the point is.
        Coupling variables stay where they are, and are accounted for when they are eliminated.
        """
        subproblem, x = self.subproblem, point.unknowns
        gradient = self.gradient(point)
        slope = gradient.total * self.at_own_variables

        # A variable with a linear cost runs downhill to the edge of the box.
        edge = np.where(slope > 0, subproblem.lower, subproblem.upper)
        # If there is no edge, L falls for ever, unless the slope is only round-off.
        has_no_edge = (np.abs(edge) > INFINITE_BOUND) & (self._hessian == 0)
        is_flat = has_no_edge & (np.abs(slope) <= self.flat_slope(point, gradient, cost_size))
        move = np.where(is_flat, -np.sign(slope) * far_from(x), edge - x)
        # A variable with a quadratic cost stops at the bottom of its parabola, or at the edge.
        is_curved = self._hessian > 0
        bottom = x - slope / np.where(is_curved, self._hessian, np.inf)
        move = np.where(is_curved, bottom.clip(subproblem.lower, subproblem.upper) - x, move)
        if not np.isfinite(move).all():
            return -np.inf

        here = self.value_at(point, gradient)
        return float(here + move @ (slope + self._hessian * move / 2))

    def flat_slope(self, point: Point, gradient: Gradient, cost_size: float) -> float:
        """The largest slope that may be round-off."""
        largest_term = np.abs(gradient.of_multipliers * self.at_variables).max()
        largest_multiplier = np.abs(point.unknowns * self.at_equations).max()
        return float(_FLAT * max(largest_term, largest_multiplier, cost_size))

    def farkas_value(self, point: Point, gradient: Gradient) -> float:
        """Roughly the least of L over the box, with the cost left out.

        At a feasible plan these sum to 0 over all subproblems. So a positive sum hints that the
        multipliers are a Farkas certificate.
        """
        subproblem, x = self.subproblem, point.unknowns
        downhill = x - np.sign(gradient.of_multipliers) * (PLAUSIBLE * (1 + np.abs(x)))
        corner = np.minimum(np.maximum(downhill, subproblem.lower), subproblem.upper)
        of_corner = gradient.of_multipliers.dot(corner * self.at_own_variables)
        of_constants = subproblem.objective.linear.dot(x * self.at_equations)
        return float(of_corner + of_constants + point.price.dot(self.start_use))

    def idle_price(self, point: Point) -> Array:
        """Per cell, how much nearer 0 the price could be with this subproblem's plan unchanged."""
        cells, columns, entries = self.subproblem.use
        # A variable stays on its bound until the price has used up the slope that holds it there.
        held_by = self.gradient(point).total[columns] / entries * np.sign(point.price[cells])
        idle = np.abs(point.price)
        np.minimum.at(idle, cells, np.maximum(held_by, 0))
        return idle


def far_from(unknowns: Array) -> Array:
    """How far each variable is taken to run down a slope that is only round-off."""
    return np.asarray(_FAR * (1 + np.abs(unknowns)))
