"""How one block answers each order."""

from typing import cast

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.block.building import block_of
from asyncmpc.local.block.diagnosis import diagnose, least_use
from asyncmpc.local.block.form import Block
from asyncmpc.local.block.iterate import Direction, Iterate
from asyncmpc.local.block.kkt import BandedKkt, Kkt
from asyncmpc.local.block.lagrangian import Point
from asyncmpc.local.block.plans import applicable_plan
from asyncmpc.local.block.warm import WarmPoint
from asyncmpc.local.statement.relaxation import least_misses, widened, without
from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.interior import orders, reports
from asyncmpc.protocol.interior.orders import FACTORING, Goal, Order
from asyncmpc.protocol.interior.reports import R, Report

# Stands for infinity in a report. Infinities of both signs would add up to NaN.
HUGE = 1e150
# Above these sizes an answer holds up the event loop for a millisecond, and so goes to a thread.
_HEAVY_FACTORISATION = 2e5  # In operations.
_HEAVY_PLANT = 2000  # In entries of B, over all stages.


class Part:
    """The iteration, which is the same for an agent's block and for the fleet's own."""

    iterate: Iterate
    kept: Point  # The best point so far, which a check judges.
    warm: WarmPoint | None = None  # What `Resume` starts from.

    def answer(self, order: Order[R]) -> R:
        # A breakdown shows as NaN in the report, and the root deals with it.
        with np.errstate(all="ignore"):
            return cast(R, self._answer(order))

    def _answer(self, order: object) -> Report:
        iterate = self.iterate
        match order:
            case orders.Predict():
                self.keep_if(order.keep)
                return self._predicted(iterate.predict(order.price_change))
            case orders.Correct():
                direction = iterate.correct(order.price_change, order.trust, order.barrier)
                return self._corrected(direction)
            case orders.Advance():
                iterate.advance(order.primal_length, order.dual_length)
                return self._factored(order.barrier, probe=order.probe)
            case orders.Refine():
                return self._corrected(iterate.refine(order.price_change))
            case orders.Start():
                iterate.start(order.barrier, order.least_clearance, order.least_cost_scale)
                return self._factored(order.barrier)
            case orders.Resume():
                block = iterate.block
                unknowns = self.warm.unknowns_of(block) if self.warm else np.zeros(block.size)
                point = Point(unknowns, order.price)
                iterate.resume(point, order.barrier, order.cost_scale, order.least_cost_scale)
                return self._factored(order.barrier)
            case orders.MeasureRay():
                return self._ray_measured()
        raise AssertionError(f"{order} is for agents alone")

    def keep_if(self, keep: bool) -> None:
        if keep:
            self.kept = self.iterate.point

    def warm_point(self) -> WarmPoint:
        return WarmPoint.of(self.iterate.block, self.kept)

    def _built(self, block: Block, kkt: Kkt, peak_floor: Array, weight: float = 1) -> reports.Built:
        self.iterate = iterate = Iterate(block, kkt, weight)
        self.kept = iterate.point
        self._variables = np.flatnonzero(~block.is_equation)
        scales = np.sort(iterate.lagrangian.cost_scales() / weight).tolist()
        return reports.Built(
            use=block.start_use.ravel(),
            reach=iterate.lagrangian.reach(),
            bound_count=float(iterate.bound_count),
            is_quadratic=bool(block.objective.curvature.any()),
            is_impossible=block.impossible,
            largest_cost_scale=scales[-1] if scales else 0.0,
            typical_cost_scale=scales[len(scales) // 2] if scales else HUGE,
            peak_floor=peak_floor,
        )

    def _factored(self, barrier: float, *, probe: bool = False) -> reports.Factored:
        iterate = self.iterate
        iterate.factor(barrier)
        unknowns, residuals = iterate.point.unknowns, iterate.residuals()
        return reports.Factored(
            use=iterate.lagrangian.use_at(unknowns),
            use_change=iterate.use_change_at_same_price(),
            curvature=iterate.kkt.curvature(),
            complementarity=iterate.complementarity,
            cost=iterate.block.cost_at(unknowns),
            primal_residual=residuals.primal,
            dual_residual=residuals.dual,
            point_size=float(np.abs(unknowns[self._variables]).max()),
            conflict=iterate.lagrangian.conflict(iterate.point, iterate.gradient) if probe else 0.0,
            multiplier_size=float(iterate.multiplier_size) if probe else 0.0,
        )

    def _predicted(self, direction: Direction) -> reports.Predicted:
        iterate = self.iterate
        return reports.Predicted(
            longest_primal=iterate.longest_primal(direction),
            longest_dual=iterate.longest_dual(direction),
            change_per_primal=float(direction.clearances @ iterate.z),
            change_per_dual=float(iterate.w @ direction.multipliers),
            change_per_both=float(direction.clearances @ direction.multipliers),
            use_per_second_order=iterate.use_change_per_second_order(),
            use_per_barrier=iterate.use_change_per_barrier(),
        )

    def _corrected(self, direction: Direction) -> reports.Corrected:
        return reports.Corrected(
            longest_primal=self.iterate.longest_primal(direction),
            longest_dual=self.iterate.longest_dual(direction),
            use_change=self.iterate.lagrangian.use_change(direction.unknowns),
        )

    def _ray_measured(self) -> reports.RayMeasured:
        block = self.iterate.block
        x = self.iterate.point.unknowns * self.iterate.lagrangian.at_variables
        meets_a_bound = np.where(x > 0, block.upper, -block.lower) < np.inf
        is_opposed = meets_a_bound | (block.objective.curvature > 0)
        cost = float(block.objective.linear @ x)
        opposed_size = float(np.abs(x * is_opposed).max())
        return reports.RayMeasured(opposed_size=opposed_size, cost=cost, lowest_cost=cost)


class AgentPart(Part):
    """An agent also builds its own block, makes plans, and solves the LPs of proofs."""

    def __init__(self, name: str, data: StepData, warm: WarmPoint | None = None) -> None:
        self.warm = warm
        self._name = name
        self._data = data
        self._plans: list[Plan] = []  # One for each check so far.
        self._has_point = False

    @property
    def checks(self) -> int:
        return len(self._plans)

    def plan_of(self, check: int) -> Plan:
        """Checks count from 1."""
        return self._plans[check - 1]

    @property
    def prices(self) -> Array:
        shape = self._data.shared.base.shape
        return self.iterate.point.price.reshape(shape) if self._has_point else np.zeros(shape)

    def current_plan(self) -> Plan | None:
        """That of the latest point, which may break bounds. None until there is a point."""
        if not self._has_point:
            return None
        return applicable_plan(self.iterate.block, self.iterate.point.unknowns)

    def is_heavy(self, order: Order[R]) -> bool:
        if isinstance(order, FACTORING):
            return self.iterate.kkt.work > _HEAVY_FACTORISATION
        return isinstance(order, orders.Inquire) or self._data.terms.dynamics.B.size > _HEAVY_PLANT

    def _answer(self, order: object) -> Report:
        match order:
            case orders.Begin():
                block = block_of(self._terms_for(order), self._data.state, order.row_sizes)
                return self._built(block, BandedKkt(block), self._data.shared.peak_floor[0])
            case orders.Check():
                self.keep_if(order.keep)
                return self._checked(order.cost_size)
            case orders.Inquire():
                return self._least_use(order)
            case orders.OwnUp():
                if self._ray_measured().cost <= order.lowest_cost:
                    raise self._unbounded()
                return reports.NotAtFault()
            case orders.Start() | orders.Resume():
                self._has_point = True
        return super()._answer(order)

    def _terms_for(self, order: orders.Begin) -> Terms:
        if order.goal is Goal.COST:
            return self._data.terms
        terms = without(self._data.terms, "terminal")
        match order.goal:
            case Goal.COST_WITHOUT_TERMINAL_SET:
                return terms
            case Goal.MISSES:
                return least_misses(terms, "wish")
            case Goal.EXCESS:  # Only the fleet's own block has a cost.
                return least_misses(without(terms, "wish"), None)
            case Goal.COST_WITHIN_MISSES:
                return widened(terms, "wish", self.plan_of(order.nearest_check))

    def _checked(self, cost_size: float) -> reports.Checked:
        block, lagrangian = self.iterate.block, self.iterate.lagrangian
        terms, as_written = block.terms, self._data.terms
        plan = applicable_plan(block, self.kept.unknowns, cost_size)
        self._plans.append(plan)
        is_broken = terms.breach(plan) is not None
        return reports.Checked(
            use=terms.use.of(plan).ravel(),
            use_magnitude=terms.use.magnitude(plan).ravel(),
            cost=terms.cost(plan),
            dual_bound=max(lagrangian.dual_bound(self.kept, cost_size), -HUGE),
            breaks_a_bound=is_broken,
            gives_way=is_broken if terms is as_written else as_written.breach(plan) is not None,
            idle_price=lagrangian.idle_price(self.kept),
        )

    def _least_use(self, order: orders.Inquire) -> reports.LeastUse:
        amount = least_use(self.iterate.block, order.direction)
        if amount == np.inf and order.raise_if_infeasible:
            raise diagnose(self._data.terms, self._data.state, self._name)
        amount = min(max(amount, -HUGE), HUGE)
        return reports.LeastUse(amount=amount, magnitude=abs(amount))

    def _unbounded(self) -> ModelError:
        """The error that names the input which has run furthest."""
        plan_map = self.iterate.block.plan_map
        inputs = plan_map.plan_at(self.iterate.point.unknowns).inputs
        moves = (inputs - plan_map.start.inputs) / plan_map.unit.inputs
        stage, entry = np.unravel_index(np.abs(moves).argmax(), moves.shape)
        side, way = ("max", "rises") if moves[stage, entry] > 0 else ("min", "falls")
        return ModelError(
            f"the cost is unbounded below: it keeps falling as input {entry} of {self._name!r} "
            f"{way} at stage {stage}; bound that input, or check the signs of the prices",
            f"subsystems[{self._data.agent}].u_{side}",
        )
