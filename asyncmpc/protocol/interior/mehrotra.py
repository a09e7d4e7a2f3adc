"""Mehrotra's predictor-corrector method, as the root runs it.

Each `yield` is one sweep: an order goes out, and the sum of the agents' reports comes back.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.interior.fleet_part import FleetPart
from asyncmpc.protocol.interior.sweep import Order, Report, Task

T = TypeVar("T")
Sweeps = Generator[Order, Report, T]

_MOST_REFINEMENTS = 3


class Status(NamedTuple):
    """The present point, over all blocks. `conflict` and `dual_size` are 0 after a long step."""

    barrier: float  # μ
    step: float
    gap: float
    cost: float
    primal_residual: float
    dual_residual: float
    conflict: float
    dual_size: float
    size: float


class Mehrotra:
    def __init__(self, part: FleetPart, bounds: float, *, quadratic: bool) -> None:
        self._part, self._bounds = part, bounds
        # With a quadratic cost, steps of different lengths would undo the dual residual.
        self._separate_steps = not quadratic

    def start(self, order: Order) -> Sweeps[Status]:
        """Cold or warm. The order's first number is the barrier."""
        return (yield from self._factor(order, order.numbers[0], 1.0))

    def iterate(self, status: Status, *, keep: bool) -> Sweeps[Status]:
        """With `keep`, every part remembers the present point for a later check."""
        part = self._part
        part.factor_shared(self._curvature)

        imbalance = self._imbalance + self._predicted_change
        order = Order(Task.PREDICT, (float(keep),), part.price_change(imbalance))
        predictor = yield from self.sweep(order)
        primal, dual = self._steps(predictor, 1.0)
        gap = status.gap + float(predictor.sums @ [primal, dual, primal * dual])
        remaining = min(max(gap / status.gap, 0.0), 1.0) if status.gap else 0.0
        target = remaining**3 * status.barrier
        trust = min(1.0, 2 * primal, 2 * dual)  # A blocked predictor says little about curvature.

        change = part.price_change(imbalance + [trust, target] @ predictor.cells)
        corrector = yield from self.sweep(Order(Task.CORRECT, (trust, target), change))
        corrector = yield from self._refined(corrector, status.primal_residual)

        caution = min(max(remaining, 1e-4), 0.01) + 0.1 * max(1 - corrector.lows.min(), 0)
        primal, dual = self._steps(corrector, 1 - caution)
        step = min(primal, dual)
        barrier = status.barrier * max(1 - step * (1 - remaining**3), 1e-4)
        order = Order(Task.ADVANCE, (primal, dual, barrier, float(step < 0.9)))
        return (yield from self._factor(order, barrier, step))

    def sweep(self, order: Order) -> Sweeps[Report]:
        agents = yield order
        return agents.plus([self._part.answer(order)])

    def _factor(self, order: Order, barrier: float, step: float) -> Sweeps[Status]:
        report = yield from self.sweep(order)
        (self._imbalance, self._predicted_change), self._curvature = report.cells, report.curvature
        gap, cost, conflict, dual_size = report.sums.tolist()
        primal, dual, size = (-report.lows).tolist()
        primal = self._largest(self._imbalance) + primal
        barrier = gap / self._bounds if self._bounds else barrier
        return Status(barrier, step, gap, cost, primal, dual, conflict, dual_size, size)

    def _refined(self, corrector: Report, residual: float) -> Sweeps[Report]:
        """Late on, round-off in the shared equation can leave the totals out of balance."""
        before = np.inf
        for _ in range(_MOST_REFINEMENTS):
            error = self._imbalance + corrector.cells[0]
            if not max(0.01 * residual, 1e-10) < self._largest(error) < 0.3 * before:
                break
            before = self._largest(error)
            corrector = yield from self.sweep(
                Order(Task.REFINE, (), self._part.price_change(error))
            )
        return corrector

    def _largest(self, imbalance: Array) -> float:
        return float(np.abs(imbalance / self._part.cell_sizes)[self._part.priced].max(initial=0.0))

    def _steps(self, report: Report, fraction: float) -> tuple[float, float]:
        primal, dual = np.minimum(fraction * report.lows, 1.0).tolist()
        return (primal, dual) if self._separate_steps else (min(primal, dual),) * 2
