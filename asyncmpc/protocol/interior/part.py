"""How one block answers each order. `solver.py` reads the answers, summed."""

from collections.abc import Callable

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.block.block import Block, block_of
from asyncmpc.local.block.diagnosis import diagnose, least_use
from asyncmpc.local.block.iterate import Iterate, Point
from asyncmpc.local.block.kkt import BandedKkt, Kkt
from asyncmpc.local.block.warm import WarmPoint
from asyncmpc.local.design.fleet import Fleet
from asyncmpc.local.statement.relaxation import least_misses, widened, without
from asyncmpc.local.statement.terms import Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.interior.sweep import FACTORING, NOTHING, Goal, Order, Report, Task

# Stands for infinity in a report, which must be finite to be sent.
HUGE = 1e150


class Part:
    """What an agent's block and the fleet's own have in common."""

    iterate: Iterate
    warm: WarmPoint | None = None

    def answer(self, order: Order) -> Report:
        task: Callable[..., Report] = getattr(self, order.task.name.lower())
        # A breakdown shows as NaN in the sums, and the root deals with it.
        with np.errstate(all="ignore"):
            return task(order.cells, *order.numbers)

    def _adopt(self, block: Block, kkt: Kkt, weight: float = 1.0) -> Report:
        self.iterate = iterate = Iterate(block, kkt, weight)
        scales = np.sort(iterate.cost_scales())
        return Report(
            np.array([block.start_use.ravel(), iterate.reach()]),
            np.array([iterate.bounds, block.curvature.any(), block.impossible], dtype=np.float64),
            np.array([-scales[-1], scales[len(scales) // 2]] if len(scales) else [0.0, HUGE]),
        )

    def start(self, _: Array, barrier: float, room: float, least_cost_scale: float) -> Report:
        self.iterate.start(barrier, room, least_cost_scale)
        return self._factor(barrier, probe=False)

    def resume(self, price: Array, barrier: float, cost_scale: float, least: float) -> Report:
        iterate = self.iterate
        unknowns = self.warm.unknowns_of(iterate.block) if self.warm else np.zeros(iterate.size)
        iterate.resume(Point(unknowns, price), barrier, cost_scale, least)
        return self._factor(barrier, probe=False)

    def warm_point(self) -> WarmPoint:
        return WarmPoint.of(self.iterate.block, self.iterate.kept)

    def advance(self, _: Array, primal: float, dual: float, barrier: float, probe: float) -> Report:
        self.iterate.advance(primal, dual)
        return self._factor(barrier, probe=bool(probe))

    def _factor(self, barrier: float, *, probe: bool) -> Report:
        iterate = self.iterate
        use, change, gap, primal, dual = iterate.factor(barrier)
        conflict, duals = iterate.conflict() if probe else (0.0, 0.0)
        size = float(np.abs(iterate.point.unknowns[iterate.variables]).max())
        return Report(
            np.array([use, change]),
            np.array([gap, iterate.block.cost_at(iterate.point.unknowns), conflict, duals]),
            np.array([-primal, -dual, -size]),
            iterate.kkt.curvature(),
        )

    def predict(self, price_change: Array, keep: float) -> Report:
        self.keep(keep)
        second, centring, products, steps = self.iterate.predict(price_change)
        return Report(np.array([second, centring]), np.array(products), np.array(steps))

    def correct(self, price_change: Array, trust: float, target: float) -> Report:
        change, steps = self.iterate.correct(trust, target, price_change)
        return Report(change[None], NOTHING, np.array(steps))

    def refine(self, price_change: Array) -> Report:
        change, steps = self.iterate.refine(price_change)
        return Report(change[None], NOTHING, np.array(steps))

    def measure_ray(self, _: Array) -> Report:
        stopped, cost = self.iterate.runaway()
        return Report(NOTHING, np.array([cost]), np.array([-stopped, cost]))

    def keep(self, keep: float) -> None:
        if keep:
            self.iterate.kept = self.iterate.point


class AgentPart(Part):
    def __init__(self, fleet: Fleet, data: StepData, warm: WarmPoint | None = None) -> None:
        self.warm = warm
        self.plans: list[Plan] = []  # One per check.
        self._gives_way = fleet.settings.on_failure == "continue"
        self.factorisations = 0
        self._name, self._index, self._data = fleet.names[data.agent], data.agent, data

    @property
    def prices(self) -> Array:
        shape = self._data.shared.base.shape
        return self.iterate.point.price.reshape(shape) if self.factorisations else np.zeros(shape)

    def current_plan(self) -> Plan | None:
        """That of the latest point, which may break bounds. None until there is a point."""
        return self.iterate.plan(self.iterate.point) if self.factorisations else None

    def is_heavy(self, order: Order) -> bool:
        """Whether answering would hold up the event loop for a millisecond or so."""
        if order.task in FACTORING:
            return self.iterate.kkt.work > 2e5
        return order.task == Task.INQUIRE or self._data.terms.dynamics.B.size > 2000

    def answer(self, order: Order) -> Report:
        self.factorisations += order.task in FACTORING
        return super().answer(order)

    def begin(self, row_sizes: Array, goal: float, nearest_check: float) -> Report:
        terms = without(self._data.terms, "terminal") if goal != Goal.COST else self._data.terms
        if goal == Goal.MISSES:
            terms = least_misses(terms, "wish")
        elif goal == Goal.EXCESS:
            terms = least_misses(without(terms, "wish"), None)
        elif goal == Goal.COST_WITHIN_MISSES:
            terms = widened(terms, "wish", self.plans[int(nearest_check) - 1])
        block = block_of(terms, self._data.state, row_sizes)
        report = self._adopt(block, BandedKkt(block))
        lows = np.concatenate([report.lows, -self._data.shared.peak_floor[0]])
        return Report(report.cells, report.sums, lows)

    def check(self, _: Array, keep: float, cost_size: float) -> Report:
        self.keep(keep)
        terms = self.iterate.block.terms
        self.plans.append(plan := self.iterate.plan(self.iterate.kept, cost_size))
        broken = terms.breach(plan) is not None
        gave_way = (
            broken if terms is self._data.terms else self._data.terms.breach(plan) is not None
        )
        bound = max(self.iterate.dual_bound(cost_size), -HUGE)
        return Report(
            np.array([terms.use.of(plan).ravel(), terms.use.magnitude(plan).ravel()]),
            np.array([terms.cost(plan), bound, broken, gave_way]),
            self.iterate.idle_price(),
        )

    def inquire(self, direction: Array) -> Report:
        least = least_use(self.iterate.block, direction)
        if least == np.inf and not self._gives_way:
            raise diagnose(self._data.terms, self._data.state, self._name)
        least = min(max(least, -HUGE), HUGE)
        return Report(NOTHING, np.array([least, abs(least)]), NOTHING)

    def own_up(self, _: Array, steepest: float) -> Report:
        """The agent whose cost falls fastest along an endless ray says which input is at fault."""
        if self.iterate.runaway()[1] <= steepest:
            block = self.iterate.block
            moves = (
                block.plan_at(self.iterate.point.unknowns).inputs - block.start.inputs
            ) / block.unit.inputs
            stage, entry = np.unravel_index(np.abs(moves).argmax(), moves.shape)
            side, way = ("max", "rises") if moves[stage, entry] > 0 else ("min", "falls")
            raise ModelError(
                f"the cost is unbounded below: it keeps falling as input {entry} of {self._name!r} "
                f"{way} at stage {stage}; bound that input, or check the signs of the prices",
                f"subsystems[{self._index}].u_{side}",
            )
        return Report(NOTHING, NOTHING, NOTHING)
