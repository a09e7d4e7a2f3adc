"""One block's share of a primal-dual interior-point iteration. docs/interior.md has the algebra.

A bound reads `sign · x + w = h`, with slack w >= 0 and multiplier z >= 0. The price λ has one entry
per cell. Arrays are replaced and never changed, so an earlier point can be kept for nothing.
"""

from typing import NamedTuple

import numpy as np

from asyncmpc.local.block.block import Block
from asyncmpc.local.block.kkt import Kkt
from asyncmpc.local.block.units import STAND_IN
from asyncmpc.local.statement.terms import Plan
from asyncmpc.model.arrays import Array, Indices

# Regularisation, relative to the barrier's own terms. It bends the direction, not the residuals.
_PROXIMAL, _NOISE, _GIVE = 1e-6, 1e-14, 1e-14
# An input this close to its bound, in its own unit, should read exactly as that bound.
_SNAP = 1e-9
# Along a direction that is flat and unbounded a slope must be round-off; see the proof.
_FLAT, _FAR = 1e-8, 1e3


class Point(NamedTuple):
    unknowns: Array
    price: Array


class Iterate:
    def __init__(self, block: Block, kkt: Kkt, weight: float = 1.0) -> None:
        """Each bound counts `weight` times in the barrier."""
        self.block, self.kkt, self.weight = block, kkt, weight
        self.size = size = len(block.price)
        below, above = np.flatnonzero(block.lower > -np.inf), np.flatnonzero(block.upper < np.inf)
        self._at = np.concatenate([below, above])
        self._sign = np.concatenate([np.full(len(below), -1.0), np.ones(len(above))])
        self._h = np.concatenate([-block.lower[below], block.upper[above]])
        self.variables = np.flatnonzero(~block.is_row)
        self._rows = block.is_row * 1.0
        self._variables = 1 - self._rows
        self._slope = block.price + block.curvature * block.offset
        self._start_use = block.start_use.ravel()
        self.point = self.kept = Point(np.zeros(size), np.zeros(len(self._start_use)))

    @property
    def bounds(self) -> float:
        return self.weight * len(self._h)

    def cost_scales(self) -> Array:
        """What moving each variable by its unit costs, for those that cost anything."""
        scales = np.abs(self._slope) * self._variables + self.block.curvature
        return np.asarray(scales[scales > 0] / self.weight)

    def reach(self) -> Array:
        """How far each cell's use moves when every variable moves by its unit."""
        cells, _, entries = self.block.use
        return _sums(cells, np.abs(entries), len(self._start_use))

    def start(self, barrier: float, room: float, least_cost_scale: float) -> None:
        """With slacks of at least `room`, and perfectly centred."""
        barrier *= self.weight
        self._least_dual_size = least_cost_scale * self.weight
        self.point = Point(0 * self._rows, 0 * self._start_use)
        self._w = np.maximum(self._h, room)
        self._z = barrier / self._w
        self._bound_residual = self._w - self._h
        self._dual_size = barrier

    def resume(
        self, point: Point, barrier: float, cost_scale: float, least_cost_scale: float
    ) -> None:
        """From near a solution. Each slack and its multiplier rise together until centred."""
        barrier *= self.weight
        self.point, self._least_dual_size = point, least_cost_scale * self.weight
        slack = self._h - self._sign * point.unknowns[self._at]
        pull = np.maximum(-self._sign * self._gradient_at(point)[0][self._at], 0)
        stiffness = cost_scale * self.weight
        lead = (slack - pull / stiffness) / 2
        larger = np.abs(lead) + np.sqrt(lead**2 + barrier / stiffness)
        self._w = np.where(lead > 0, larger, barrier / stiffness / larger)
        self._z = barrier / self._w
        self._bound_residual = self._w - slack
        self._dual_size = barrier

    def factor(self, barrier: float) -> tuple[Array, Array, float, float, float]:
        """The use, the predictor's change to it, `w·z`, and the primal and dual residuals."""
        x, barrier = self.point.unknowns, barrier * self.weight
        w, z, curvature = self._w, self._z, self.block.curvature
        self._gradient, self._pull = self._gradient_at(self.point)
        self._ratio = z / w
        duals = max(
            np.abs(x * self._rows).max(),
            np.abs(self._pull * self._variables).max(),
            barrier,
            self._least_dual_size,
        )
        proximal = max(_PROXIMAL * barrier, _NOISE * duals)
        regular = proximal * self._variables - _GIVE / duals * self._rows
        self.kkt.factor(np.bincount(self._at, self._ratio, self.size) + curvature + regular, duals)
        self._side = -self._gradient - self._gathered(self._ratio * self._bound_residual)

        residual = np.abs(self._gradient + self._gathered(z))
        primal = max((residual * self._rows).max(), np.abs(self._bound_residual).max(initial=0.0))
        dual = (residual * self._variables).max()
        self._dual_size = duals
        change = self._used(self.kkt.solve(self._side))
        return self._start_use + self._used(x), change, w @ z, primal, dual

    def predict(self, price_change: Array) -> tuple[Array, Array, list[float], list[float]]:
        """The use's change per unit of each correction; then products; then steps."""
        w, z = self._w, self._z
        _, dw = self._direction(self._side, price_change)
        dz = -z - self._ratio * dw
        self._second_order = dw * dz / w
        self._extra_sides = self._gathered(self._second_order), -self._gathered(self.weight / w)
        second, centring = (self._used(self.kkt.solve(side)) for side in self._extra_sides)
        return second, centring, [dw @ z, w @ dz, dw @ dz], self._longest(dw, dz)

    def correct(
        self, trust: float, target: float, price_change: Array
    ) -> tuple[Array, list[float]]:
        """The change in use along the combined direction, and the longest steps."""
        second, centring = self._extra_sides
        dx, dw = self._direction(self._side + trust * second + target * centring, price_change)
        dz = (
            self.weight * target / self._w - self._z - trust * self._second_order - self._ratio * dw
        )
        self._move = dx, dw, dz, price_change
        return self._used(dx), self._longest(dw, dz)

    def refine(self, price_change: Array) -> tuple[Array, list[float]]:
        """The same, after a small correction to the direction's price."""
        extra = self.kkt.solve(-self._priced(price_change))
        slack, (dx, dw, dz, change) = -self._sign * extra[self._at], self._move
        dx, dw, dz = dx + extra, dw + slack, dz - self._ratio * slack
        self._move = dx, dw, dz, change + price_change
        return self._used(dx), self._longest(dw, dz)

    def advance(self, primal: float, dual: float) -> None:
        (x, price), (dx, dw, dz, price_change) = self.point, self._move
        x = x + dx * (primal + (dual - primal) * self._rows)
        self.point = Point(x, price + dual * price_change)
        self._w, self._z = self._w + primal * dw, self._z + dual * dz
        self._bound_residual = (1 - primal) * self._bound_residual

    def _gradient_at(self, point: Point) -> tuple[Array, Array]:
        """The Lagrangian's gradient without the bounds, and the multipliers' part of it."""
        pull = self.kkt.product(point.unknowns) + self._priced(point.price)
        return pull + self._slope + self.block.curvature * point.unknowns, pull

    def _direction(self, side: Array, price_change: Array) -> tuple[Array, Array]:
        dx = self.kkt.solve(side - self._priced(price_change))
        return dx, -self._bound_residual - self._sign * dx[self._at]

    def _longest(self, dw: Array, dz: Array) -> list[float]:
        return [-1 / (dw / self._w).min(initial=-0.5), -1 / (dz / self._z).min(initial=-0.5)]

    def _gathered(self, per_bound: Array) -> Array:
        return _sums(self._at, self._sign * per_bound, self.size)

    def _priced(self, price: Array) -> Array:
        cells, columns, entries = self.block.use
        return _sums(columns, entries * price[cells], self.size)

    def _used(self, x: Array) -> Array:
        cells, columns, entries = self.block.use
        return _sums(cells, entries * x[columns], len(self._start_use))

    def conflict(self) -> tuple[float, float]:
        """Summed over all blocks, the first is positive if the multipliers suggest no plan fits.

        The second is the multipliers' size.
        """
        x, price = self.point
        far = 10 * (1 + np.abs(x))
        corner = np.clip(x - np.sign(self._pull) * far, self.block.lower, self.block.upper)
        least = self._pull @ (corner * self._variables) + self.block.price @ (x * self._rows)
        return float(least + price @ self._start_use), self._dual_size

    def runaway(self) -> list[float]:
        """The point's size where a bound or a weight would stop it, and its cost."""
        x, block = self.point.unknowns * self._variables, self.block
        stopped = (np.where(x > 0, block.upper, -block.lower) < np.inf) | (block.curvature > 0)
        return [np.abs(x * stopped).max(), float(block.price @ x)]

    def dual_bound(self, cost_size: float) -> float:
        """The least of the Lagrangian over the box, at the kept multipliers."""
        (x, price), block = self.kept, self.block
        gradient, pull = self._gradient_at(self.kept)
        slope = gradient * self._variables
        edge = np.where(slope > 0, block.lower, block.upper)
        endless = (np.abs(edge) > STAND_IN) & (block.curvature == 0)
        noise = _FLAT * max(
            np.abs(pull * self._variables).max(), np.abs(x * self._rows).max(), cost_size
        )
        if (np.abs(slope[endless]) > noise).any():
            endless &= np.abs(slope) <= noise
        move = np.where(endless, -np.sign(slope) * _FAR * (1 + np.abs(x)), edge - x)
        curved = block.curvature > 0
        best = (x - slope / np.where(curved, block.curvature, np.inf)).clip(
            block.lower, block.upper
        )
        move = np.where(curved, best - x, move)
        if not np.isfinite(move).all():
            return -np.inf
        fall = move @ (slope + block.curvature * move / 2)
        here = block.cost_at(x) + (x * self._rows) @ gradient
        return float(here + price @ (self._start_use + self._used(x)) + fall)

    def idle_price(self) -> Array:
        """Per cell, how much nearer 0 the price could be with this block's plan unchanged."""
        price, (cells, columns, entries) = self.kept.price, self.block.use
        gradient, _ = self._gradient_at(self.kept)
        spare = np.abs(price)
        np.minimum.at(
            spare, cells, np.maximum(gradient[columns] / entries * np.sign(price[cells]), 0)
        )
        return spare

    def plan(self, point: Point, cost_size: float = np.inf) -> Plan:
        """A point's inputs within their box, and the states that they really lead to.

        Inputs next to a bound are put on it, unless that costs more than round-off in `cost_size`.
        Under a soft price of millions, the millionth of a kWh that this may lose is a real cost.
        """
        terms, snapped = self.block.terms, self._plan(point, _SNAP)
        if cost_size == np.inf or not any(bound.soft.any() for bound in terms.bounds):
            return snapped
        exact = self._plan(point, 0.0)
        return exact if terms.cost(snapped) - terms.cost(exact) > _SNAP * cost_size else snapped

    def _plan(self, point: Point, snap: float) -> Plan:
        block = self.block
        dynamics, box = block.terms.dynamics, block.terms.bounds[0]
        states, inputs = block.plan_at(point.unknowns)
        near = snap * np.minimum(block.unit.inputs, np.abs(inputs).max(axis=0) + 1)
        inputs = np.where(inputs <= box.lower + near, box.lower, inputs)
        inputs = np.where(inputs >= box.upper - near, box.upper, inputs)
        if dynamics.gain is not None:
            state = states[0]
            for k, (A, B) in enumerate(zip(dynamics.A, dynamics.B, strict=True)):
                steered = inputs[k] + dynamics.gain @ (state - states[k])
                inputs[k] = np.minimum(np.maximum(steered, box.lower[k]), box.upper[k])
                state = A @ state + B @ inputs[k] + dynamics.drift[k]
        return dynamics.run(states[0], inputs)


def _sums(at: Indices, values: Array, size: int) -> Array:
    # With nothing to add, bincount gives integers.
    return np.bincount(at, values, size).astype(np.float64, copy=False)
