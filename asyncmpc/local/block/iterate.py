"""One block's part of a primal-dual interior-point iteration.

Each finite bound reads `sign · x + w = h`, with a clearance w > 0 and a multiplier z > 0. At the
optimum every product w·z is 0. The method keeps all products near one number, the *barrier* μ, and
lowers that towards 0 by Newton steps.

Once w and z are eliminated, a Newton step is `K Δx = side − Hᵀ Δλ`. The block knows all of this but
the change in price Δλ, which depends on the whole fleet. So each method here takes Δλ from the
root, and says how the block's use would change. docs/explanation/interior.md has the algebra.

The calls come in this order: `start` or `resume`; then, for each iteration, `factor`, `predict`,
`correct`, perhaps `refine`, and `advance`. Arrays are replaced and never changed, so an earlier
point can be kept at no cost.
"""

from typing import NamedTuple

import numpy as np

from asyncmpc.local.block.form import Block
from asyncmpc.local.block.kkt import Kkt
from asyncmpc.local.block.lagrangian import Lagrangian, Point, sums_at
from asyncmpc.model.arrays import Array

# A little is added to K's diagonal, so that it is never singular. That bends the direction a
# little, but the residuals stay exact, and so the answer does.
_STIFFNESS_OF_BARRIER = 1e-6  # At the variables: this part of the barrier,
_STIFFNESS_OF_MULTIPLIERS = 1e-14  # or this part of the multipliers, which is their round-off.
_GIVE = 1e-14  # At the equations, which may depend on each other: this over the multipliers.
# The step length that is reported when nothing is in the way. Even held back, it exceeds 1.
_UNBLOCKED = 2.0


class Direction(NamedTuple):
    """A Newton step of length 1."""

    unknowns: Array
    clearances: Array
    multipliers: Array  # Of the bounds.
    price: Array


class Residuals(NamedTuple):
    primal: float  # The most by which an equation or a bound is missed.
    dual: float  # The largest slope that no multiplier balances.


class Iterate:
    def __init__(self, block: Block, kkt: Kkt, weight: float = 1.0) -> None:
        """Each bound counts `weight` times in the barrier."""
        self.block = block
        self.kkt = kkt
        self.lagrangian = Lagrangian(block, kkt)
        self.weight = weight
        self.point = Point(np.zeros(block.size), np.zeros(block.start_use.size))

        # The finite bounds: which variable each is on, its sign, and its h.
        below, above = np.flatnonzero(block.lower > -np.inf), np.flatnonzero(block.upper < np.inf)
        self._bounded = np.concatenate([below, above])
        self._sign = np.concatenate([np.full(len(below), -1.0), np.ones(len(above))])
        self._h = np.concatenate([-block.lower[below], block.upper[above]])

    @property
    def bound_count(self) -> float:
        return self.weight * len(self._h)

    @property
    def complementarity(self) -> float:
        """The sum of all w·z. Once the residuals are 0, it bounds how far the cost can fall."""
        return float(self.w @ self.z)

    def start(self, barrier: float, least_clearance: float, least_cost_scale: float) -> None:
        """From x = 0, with every w·z equal to the barrier. Bounds need not hold yet."""
        self.point = Point(np.zeros(self.block.size), np.zeros(self.block.start_use.size))
        self._least_multiplier_size = least_cost_scale * self.weight
        self.w: Array = np.maximum(self._h, least_clearance)
        self.z: Array = barrier * self.weight / self.w
        self._bound_residual = self.w - self._h

    def resume(
        self, point: Point, barrier: float, cost_scale: float, least_cost_scale: float
    ) -> None:
        """From near a solution, where one of each w and z is 0.

        The two are raised together, z by `cost_scale` times as much, until w·z is the barrier.
        """
        self.point = point
        self._least_multiplier_size = least_cost_scale * self.weight
        barrier, cost_scale = barrier * self.weight, cost_scale * self.weight
        clearance = self._h - self._sign * point.unknowns[self._bounded]
        slope = self.lagrangian.gradient(point).total[self._bounded]
        multiplier = np.maximum(-self._sign * slope, 0)
        # That is a quadratic equation. Its larger root is found first, since it cancels nothing.
        lead = (clearance - multiplier / cost_scale) / 2
        larger = np.abs(lead) + np.sqrt(lead**2 + barrier / cost_scale)
        self.w = np.where(lead > 0, larger, barrier / cost_scale / larger)
        self.z = barrier / self.w
        self._bound_residual = self.w - clearance

    def factor(self, barrier: float) -> None:
        """Linearise at the present point, and factor K."""
        barrier *= self.weight
        at_variables, at_equations = self.lagrangian.at_variables, self.lagrangian.at_equations
        self.gradient = self.lagrangian.gradient(self.point)
        self._z_over_w = self.z / self.w
        self.multiplier_size: float = max(
            np.abs(self.point.unknowns * at_equations).max(),
            np.abs(self.gradient.pull * at_variables).max(),
            barrier,
            self._least_multiplier_size,
        )
        stiffness = max(
            _STIFFNESS_OF_BARRIER * barrier, _STIFFNESS_OF_MULTIPLIERS * self.multiplier_size
        )
        regularisation = stiffness * at_variables - _GIVE / self.multiplier_size * at_equations
        of_bounds = np.bincount(self._bounded, self._z_over_w, self.block.size)
        diagonal = of_bounds + self.block.objective.curvature + regularisation
        self.kkt.factor(diagonal, self.multiplier_size)
        self._side = -self.gradient.total - self._per_unknown(self._z_over_w * self._bound_residual)

    def residuals(self) -> Residuals:
        sizes = np.abs(self.gradient.total + self._per_unknown(self.z))
        of_equations = (sizes * self.lagrangian.at_equations).max()
        of_bounds = np.abs(self._bound_residual).max(initial=0.0)
        dual = (sizes * self.lagrangian.at_own_variables).max()
        return Residuals(primal=float(max(of_equations, of_bounds)), dual=float(dual))

    def use_change_at_same_price(self) -> Array:
        """How the predictor would change the use if Δλ were 0."""
        return self._use_change_for(self._side)

    def predict(self, price_change: Array) -> Direction:
        """The step that aims straight at w·z = 0. It is never taken, but shows what to correct."""
        unknowns, clearances = self._solved(self._side, price_change)
        multipliers = -self.z - self._z_over_w * clearances
        # The corrector has two more terms: the product that Newton's method neglects, and the pull
        # towards the new barrier.
        self._neglected = clearances * multipliers / self.w
        self._second_order_side = self._per_unknown(self._neglected)
        self._centring_side = -self._per_unknown(self.weight / self.w)
        return Direction(unknowns, clearances, multipliers, price_change)

    def use_change_per_second_order(self) -> Array:
        return self._use_change_for(self._second_order_side)

    def use_change_per_barrier(self) -> Array:
        return self._use_change_for(self._centring_side)

    def correct(self, price_change: Array, trust: float, barrier: float) -> Direction:
        """The step that aims at w·z = `barrier`, with `trust` times the second-order term."""
        side = self._side + trust * self._second_order_side + barrier * self._centring_side
        self._corrector_side = side
        unknowns, clearances = self._solved(side, price_change)
        to_barrier = self.weight * barrier / self.w - self.z
        multipliers = to_barrier - trust * self._neglected - self._z_over_w * clearances
        self._direction = Direction(unknowns, clearances, multipliers, price_change)
        return self._direction

    def refine(self, price_change: Array) -> Direction:
        """The corrector again, with a little more change in its price."""
        unknowns = self._unknowns_for(np.zeros(self.block.size), price_change)
        clearances = -self._sign * unknowns[self._bounded]
        so_far = self._direction
        self._direction = Direction(
            so_far.unknowns + unknowns,
            so_far.clearances + clearances,
            so_far.multipliers - self._z_over_w * clearances,
            so_far.price + price_change,
        )
        return self._direction

    def use_change_along_corrector(self) -> Array:
        return self._use_change(self._corrector_side, self._direction.unknowns)

    def longest_primal(self, direction: Direction) -> float:
        """The step length at which the first clearance reaches 0."""
        return float(-1 / (direction.clearances / self.w).min(initial=-1 / _UNBLOCKED))

    def longest_dual(self, direction: Direction) -> float:
        """The step length at which the first multiplier reaches 0."""
        return float(-1 / (direction.multipliers / self.z).min(initial=-1 / _UNBLOCKED))

    def advance(self, primal_length: float, dual_length: float) -> None:
        """Follow the corrector: the multipliers by the dual length, and all else by the primal."""
        direction = self._direction
        lengths = primal_length + (dual_length - primal_length) * self.lagrangian.at_equations
        self.point = Point(
            self.point.unknowns + direction.unknowns * lengths,
            self.point.price + dual_length * direction.price[: len(self.point.price)],
        )
        self.w = self.w + primal_length * direction.clearances
        self.z = self.z + dual_length * direction.multipliers
        self._bound_residual = (1 - primal_length) * self._bound_residual

    def _solved(self, side: Array, price_change: Array) -> tuple[Array, Array]:
        """The changes in the unknowns and in the clearances."""
        unknowns = self._unknowns_for(side, price_change)
        return unknowns, -self._bound_residual - self._sign * unknowns[self._bounded]

    def _use_change_for(self, side: Array) -> Array:
        return self._use_change(side, self.kkt.solve(side))

    # A block that has a border overrides the next two.

    def _unknowns_for(self, side: Array, price_change: Array) -> Array:
        return self.kkt.solve(side - self.lagrangian.pull_of(price_change))

    def _use_change(self, side: Array, unknowns: Array) -> Array:
        """Along the `unknowns` that were found for this `side`."""
        return self.lagrangian.use_change(unknowns)

    def _per_unknown(self, per_bound: Array) -> Array:
        return sums_at(self._bounded, self._sign * per_bound, len(self.block.is_equation))
