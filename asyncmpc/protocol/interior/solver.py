"""The root's side of a step: when to check, when to look for a proof, and when to start again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from asyncmpc.local.block.units import STAND_IN
from asyncmpc.local.block.warm import WarmPoint
from asyncmpc.local.design.fleet import Fleet
from asyncmpc.local.limits.fleet_terms import fleet_terms
from asyncmpc.local.limits.totals import as_plan, shared_breach, tightened
from asyncmpc.local.statement.relaxation import least_misses, widened
from asyncmpc.local.statement.terms import Terms
from asyncmpc.local.step_data import StepData
from asyncmpc.protocol.certificate import Certificate, Judgement, Refutation, Stall, Tolerance
from asyncmpc.protocol.interior.fleet_part import FleetPart
from asyncmpc.protocol.interior.mehrotra import Mehrotra, Status, Sweeps
from asyncmpc.protocol.interior.part import HUGE, AgentPart
from asyncmpc.protocol.interior.refutation import refute
from asyncmpc.protocol.interior.sweep import Goal, Order, Task

Ending = Certificate | Refutation | Stall

_MOST_STARTS, _MOST_ITERATIONS = 3, 80
# Iterations in a row with little gain, after which the method has stalled.
_PATIENCE = 6
# The last digits are cheap, and keep one agent's large cost from hiding another's poor plan.
_FINE = 1e-9
_RUNAWAY = 1e6
# Warm starts: the barrier over a cold start's, and the least that the first two steps may be.
# A small barrier gains most when little has changed. Short steps show that much has.
_WARM_STARTS = (1e-4, 0.25), (1e-2, 0.0)


class Solver:
    def __init__(
        self,
        fleet: Fleet,
        data: StepData,
        tolerance: Tolerance,
        on_check: Callable[[Judgement], object],
        polish: float = _FINE,
        warm: WarmPoint | None = None,
    ) -> None:
        """`warm` is the fleet's own part of an earlier solution. With it, all parts resume."""
        self.work = 0  # Roughly the operations in the root's own part of an iteration.
        self._fleet, self._data, self._tolerance, self._on_check = fleet, data, tolerance, on_check
        self._checks, self._polish, self._warm = 0, polish, warm

    def run(self, *, margins: bool = True) -> Sweeps[Ending]:
        """Margins are given up if they are in the way."""
        rows = self._data.constraints
        inset = rows.inset * (margins and not rows.spoiled and not rows.delicate.any())
        ending = yield from self._solve(Goal.COST, partial(tightened, inset=inset))
        if inset.any() and not isinstance(ending, Certificate):
            ending = yield from self._solve(Goal.COST)
        if self._fleet.settings.on_failure == "continue" and not isinstance(ending, Certificate):
            ending = yield from self._give_way()
        return ending

    def warm_point(self) -> WarmPoint:
        return self._part.warm_point()

    def _give_way(self) -> Sweeps[Ending]:
        """Terminal sets go first, then state and output bounds, and the shared limits last."""
        if self._fleet.terminal == "set":
            ending = yield from self._solve(Goal.COST_WITHOUT_TERMINAL_SET)
            if isinstance(ending, Certificate):
                return ending
        limits: Callable[[Terms], Terms] = replace
        nearest = yield from self._solve(Goal.MISSES, partial(least_misses, rank=None))
        if not isinstance(nearest, Certificate):
            nearest = yield from self._solve(Goal.EXCESS, _with_soft_limits)
            if not isinstance(nearest, Certificate) or nearest.totals is None:
                return Stall()
            limits = partial(widened, rank="firm", plan=as_plan(nearest.totals))
            nearer = yield from self._solve(
                Goal.MISSES, lambda terms: least_misses(limits(terms), None)
            )
            # The plans so far ignore every wish. A stall does not show that they must.
            if not isinstance(nearer, Certificate):
                return Stall()
            nearest = nearer
        cheapest = yield from self._solve(Goal.COST_WITHIN_MISSES, limits, nearest.check)
        if isinstance(cheapest, Certificate):
            return cheapest
        return replace(nearest, prices=0 * nearest.prices, gave_way=True)

    def _solve(
        self, goal: Goal, changed: Callable[[Terms], Terms] = replace, nearest_check: int = 0
    ) -> Sweeps[Ending]:
        """`changed` turns the fleet's own terms as written into those to be solved."""
        shared = self._data.shared
        sizes = np.abs(
            [shared.min - shared.base, shared.max - shared.base, shared.base, shared.ref]
        )
        sizes = np.where(sizes < STAND_IN, sizes, 0).max(axis=(0, 1))
        agents = yield Order(Task.BEGIN, (goal, nearest_check), sizes)
        # An agent that has restarted has forgotten the peak so far; any other remembers it.
        self._written = fleet_terms(self._fleet, replace(shared, peak_floor=-agents.lows[None, 2:]))
        use, reach = agents.cells
        part = FleetPart(changed(self._written), shared.base, use, reach, agents.sums[0])
        self._part = part
        self.work = part.iterate.kkt.work
        first = replace(agents, lows=agents.lows[:2]).plus([part.first_report])
        self._bounds, quadratic, impossible = first.sums.tolist()
        self._method = Mehrotra(part, self._bounds, quadratic=bool(quadratic))

        barrier = float(-first.lows[0]) or 1.0
        self._least_scale = min(float(first.lows[1]), barrier)
        self._dual_size, self._size, room = 0.0, 0.0, 1.0
        warm, self._warm = self._warm, None
        if warm and not impossible and (ending := (yield from self._resume(warm, barrier))):
            return ending
        for _ in range(0 if impossible else _MOST_STARTS):
            start = Order(Task.START, (barrier, room, self._least_scale))
            if ending := (yield from self._descend(start)) or (yield from refute(part)):
                return ending
            # Steps are short when the multipliers or the plans must end far from where they began.
            room = max(room, min(self._size, 1e6 * room))
            barrier = 100 * room * max(barrier, min(self._dual_size, 1e8 * barrier))
        return ((yield from refute(part)) if impossible else None) or Stall()

    def _resume(self, warm: WarmPoint, cold: float) -> Sweeps[Certificate | Refutation | None]:
        for fraction, least_step in _WARM_STARTS:
            scales = fraction * cold, cold, self._least_scale
            start = Order(Task.RESUME, scales, self._part.recall(warm))
            if ending := (yield from self._descend(start, least_step)):
                return ending
        self._dual_size = self._size = 0.0
        return None

    def _descend(
        self, start: Order, least_step: float = 0.0
    ) -> Sweeps[Certificate | Refutation | None]:
        status = yield from self._method.start(start)
        best, idle, unchecked, next_inquiry = math.inf, 0, None, 0.0
        least_error = math.inf
        for iteration in range(_MOST_ITERATIONS):
            if iteration <= 2 and status.step < least_step:
                break
            distance = self._distance(status)
            # Early on the cost falls with the gap, which hides the gain in `distance`.
            error = (status.gap + status.barrier) * (status.primal_residual + _FINE)
            gained = distance < best - 0.15 or (best > 0 and error < 0.5 * least_error)
            idle, least_error = (
                0 if gained else idle + 1,
                min(least_error, error) if gained else least_error,
            )
            if keep := distance < best:
                best, unchecked = distance, status
            stalled = idle >= _PATIENCE or math.isnan(distance)
            if unchecked and (best <= -100 or (best < 4 and (stalled or idle >= 2))):
                if certificate := (yield from self._check(keep, unchecked.cost)):
                    return certificate
                unchecked = None
            if status.conflict > 1e-9 * status.dual_size > next_inquiry:
                next_inquiry = 1e-7 * status.dual_size
                if refutation := (yield from refute(self._part)):
                    return refutation
            if status.size > _RUNAWAY:
                yield from self._require_bounded(status.size)
            if stalled:
                break
            self._dual_size = max(self._dual_size, status.dual_size)
            self._size = max(self._size, status.size**1.5)
            status = yield from self._method.iterate(status, keep=keep)
        return None

    def _distance(self, status: Status) -> float:
        """The digits still lacking for a certificate; after that −100 plus those for polish."""
        if not math.isfinite(sum(status)):
            return math.nan
        allowed = 0.1 * self._tolerance.allowed(abs(status.cost)) or 1e-300
        each = abs(status.cost) / (1 + self._bounds)
        polished = self._polish * min(max(each, 1e-5 * self._least_scale), self._least_scale)
        lacking = max(
            status.gap / allowed,
            status.primal_residual / _FINE,
            status.dual_residual * (1 + self._bounds) / (allowed + _FINE * self._least_scale),
        )
        return (
            math.log10(lacking)
            if lacking > 1
            else math.log10(status.barrier / polished + 1e-20) - 100
        )

    def _check(self, keep: bool, cost: float) -> Sweeps[Certificate | None]:
        """Judge the plans themselves, as they would be applied, against a bound by duality."""
        part, cost_size = self._part, max(self._least_scale, abs(cost))
        agents = yield Order(Task.CHECK, (float(keep), cost_size))
        part.keep(keep)
        own_cost, bound, locally_broken, gave_way = agents.sums.tolist()
        plan = part.plan_of(agents.cells[0])
        magnitudes = np.abs(part.base) + agents.cells[1].reshape(part.base.shape)
        breach = shared_breach(part.terms, plan.inputs, magnitudes)
        cost = own_cost + part.terms.cost(plan)
        gap = cost - bound - part.iterate.dual_bound(cost_size)

        self._checks += 1
        passed = not (breach or locally_broken) and gap <= self._tolerance.allowed(abs(cost))
        violation = abs(breach.miss) / self._fleet.scales.max() if breach else 0.0
        self._on_check(Judgement(self._checks, passed, violation, min(gap, HUGE)))
        if not passed:
            return None
        prices = part.prices(plan, agents.lows, self._least_scale)
        totals, exceeds = plan.inputs, shared_breach(self._written, plan.inputs, magnitudes)
        return Certificate(
            self._checks,
            max(gap, 0.0),
            prices,
            totals,
            self._written.cost(plan),
            bool(gave_way),
            bool(exceeds),
        )

    def _require_bounded(self, size: float) -> Sweeps[None]:
        """A huge point that no bound or weight opposes, and whose cost is falling, is a ray."""
        report = yield from self._method.sweep(Order(Task.MEASURE_RAY))
        if -report.lows[0] < 1e-4 * size and report.sums[0] < -1e-6 * size * self._least_scale:
            yield Order(Task.OWN_UP, (float(report.lows[1]),))


def _with_soft_limits(terms: Terms) -> Terms:
    soft = least_misses(terms, "firm")
    return replace(soft, bounds=(terms.bounds[0], *soft.bounds[1:]))


def solve_directly(
    fleet: Fleet, data: StepData, tolerance: Tolerance, parts: Sequence[AgentPart]
) -> Ending:
    """With every part at hand, a sweep is a loop, and more digits cost next to nothing."""
    sweeps = Solver(fleet, data, tolerance, lambda _: None, polish=1e-12).run()
    order = next(sweeps)
    try:
        while True:
            first, *rest = (part.answer(order) for part in parts)
            order = sweeps.send(first.plus(rest))
    except StopIteration as end:
        ending: Ending = end.value
        return ending
