"""Certificates of optimality, of infeasibility (Farkas) and of unboundedness.

None of them trusts what the iteration says about itself. Its multipliers are only a guess at good
ones, and the first two proofs are sound for any. See Boyd and Vandenberghe, "Convex Optimization".

**Optimality** is weak duality. In a *check*, each agent makes a real plan of its point. It reports
that plan's cost and use, and whether it keeps its own bounds. Each subproblem also reports the
minimum φᵢ of its Lagrangian over its box. At the optimum every equation holds and the uses cancel,
so there the Lagrangians add up to the optimal cost J*. Hence Σ φᵢ <= J*. So if the plans keep all
bounds and limits, they are safe, and

    cost − J*  <=  cost − Σ φᵢ.

In a coupled fleet, each plan rests on copies of its neighbours' plans. Before a reply gets here,
`coupling` has compared every copy with its original. A difference counts as a broken bound.

**Infeasibility** is Farkas' lemma. Weight the hard limits `G·total <= h` by their multipliers
y >= 0, which gives the direction d = Gᵀy. Each agent solves an LP for the least that it can use
along d. No plans fit if

    Σ min dᵀuseᵢ  >  yᵀh − dᵀbase.

We do not take the multipliers of the agents' own constraints from the iterate, as a homogeneous
self-dual method would. The LPs give the best ones, so y can be made sparse, and name few limits.

**Unboundedness** is only a test: the point has grown huge along a ray that nothing opposes.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from asyncmpc.local.ipm.subproblem import ABSENT
from asyncmpc.local.limits import as_plan, shared_breach
from asyncmpc.local.ocp import OCP, Bound
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import (
    Certificate,
    FarkasCertificate,
    Judgement,
    Miss,
    Tolerance,
)
from asyncmpc.protocol.interior.messages import (
    HUGE,
    Check,
    MeasureRay,
    MinimiseUse,
    RaiseUnbounded,
    Sweeps,
    broadcast,
)
from asyncmpc.protocol.interior.schur import FleetWorker

# --- Optimality


class Passed(NamedTuple):
    """A check that passed. Its certificate may be sent out only if it needs no rounding."""

    certificate: Certificate
    cost: float
    needs_rounding: bool
    largest_miss: Miss | None
    # The fleet's side of the solution, at which a Benders cut can be made. The arrays are by stage
    # and shared row.
    ocp: OCP
    base: Array
    totals: Array
    price: Array  # The method's own λ.


class Checker:
    """It numbers the checks of one step, through all of that step's solves."""

    def __init__(
        self, tolerance: Tolerance, largest_scale: float, on_check: Callable[[Judgement], object]
    ) -> None:
        self.tolerance = tolerance
        self._largest_scale = largest_scale  # Of any shared row. Violations are told in it.
        self._on_check = on_check
        self._checks = 0

    def check(self, root: FleetWorker, request: Check) -> Sweeps[Passed | None]:
        agents = yield from broadcast(request)
        root.remember_if(request.is_best)

        totals = root.totals_of(agents.use)
        magnitudes = np.abs(root.base) + agents.use_magnitude.reshape(totals.shape)
        breach = shared_breach(root.ocp, totals, magnitudes)
        is_safe = breach is None and not agents.breaks_a_bound

        cost = agents.cost + root.ocp.cost(as_plan(totals))
        own_dual_bound = root.iterate.lagrangian.dual_bound(root.best, request.cost_size)
        gap = cost - agents.dual_bound - own_dual_bound
        passed = is_safe and gap <= self.tolerance.allowed(abs(cost))

        self._checks += 1
        violation = abs(breach.miss) / self._largest_scale if breach else 0.0
        self._on_check(Judgement(self._checks, passed, violation, min(gap, HUGE)))
        if not passed:
            return None
        certificate = Certificate(
            check=self._checks,
            gap_bound=max(gap, 0.0),
            prices=root.prices(totals, agents.idle_price),
            totals=totals,
            fleet_cost=root.as_written.cost(as_plan(totals)),
            is_relaxed=agents.breaks_a_written_bound,
            exceeds=shared_breach(root.as_written, totals, magnitudes) is not None,
        )
        solution = root.ocp, root.base, totals, root.best.price.reshape(totals.shape)
        return Passed(certificate, cost, agents.needs_rounding, agents.largest_miss, *solution)


# --- Infeasibility

# For each of the fleet's bounds, by stage and entry: positive on `upper`, negative on `lower`.
_Weights = list[Array]

# Proofs are tried with the weights above each of these fractions of the largest, in turn.
_THRESHOLDS = (1e-2, 1e-5, 0.0)
# The weights on a total nearly cancel if their sum is below this fraction of its limit's weight.
_NEARLY_CANCELLED = 1e-2


def farkas_certificate(
    root: FleetWorker, *, raise_if_infeasible: bool
) -> Sweeps[FarkasCertificate | None]:
    """With `raise_if_infeasible`, an agent that has no plan even on its own names its own bound."""
    for candidate in _candidates(root):
        weights, direction = _cancelled(candidate, root)
        sides = map(_weighted_sides, weights, root.ocp.bounds)
        room = np.concatenate([*sides, -(direction * root.base).ravel()])
        least = yield from broadcast(MinimiseUse(direction.ravel(), raise_if_infeasible))
        shortage = least.amount - room.sum()
        size = least.magnitude + np.abs(room).sum()
        if shortage > 0 and not is_within(shortage, size, RoundOff.RECOMPUTED):
            return FarkasCertificate(direction, float(room.sum()))
    return None


def _weighted_sides(weights: Array, bound: Bound) -> Array:
    sides = np.where(weights > 0, bound.upper, bound.lower)
    return np.asarray(weights[weights != 0] * sides[weights != 0])


def _candidates(root: FleetWorker) -> Iterator[_Weights]:
    """The sparsest come first, since an error that names few limits is the most useful."""
    subproblem, bounds = root.iterate.subproblem, root.ocp.bounds
    if subproblem.is_infeasible:  # A total that nobody can move is outside its limit.
        yield [
            np.sign(bound.breaches(subproblem.plan_map.start)) * (equations.positions == ABSENT)
            for bound, equations in zip(bounds, subproblem.bound_equations, strict=True)
        ]
        return
    multipliers = root.hard_multipliers(np.nan_to_num(root.iterate.point.unknowns))
    sizes = [
        np.abs(weights) * (np.abs(bound.quantity.on_inputs) @ root.row_sizes)
        for weights, bound in zip(multipliers, bounds, strict=True)
    ]
    largest = max(each.max(initial=0.0) for each in sizes) or 1.0
    counts_tried = set()
    for threshold in _THRESHOLDS:
        chosen = [
            np.where(size > threshold * largest, weights / largest, 0)
            for weights, size in zip(multipliers, sizes, strict=True)
        ]
        count = sum(map(np.count_nonzero, chosen))
        if count not in counts_tried:
            counts_tried.add(count)
            yield chosen


def _cancelled(weights: _Weights, root: FleetWorker) -> tuple[_Weights, Array]:
    """The weights, changed to cancel exactly where they nearly do, and their sum on each total.

    An agent with no bound on its use, such as a generator, answers −∞ to the least weight on it. So
    a proof may need a polytope's facet and a row's limit to cancel exactly. Multipliers never do.
    """
    bounds, limits = root.ocp.bounds, root.ocp.limits
    on_totals = [w @ bound.quantity.on_inputs for w, bound in zip(weights, bounds, strict=True)]
    direction = np.sum(on_totals, axis=0)
    on_box, on_limits, *on_facets = weights
    cancelling = on_limits - direction
    is_allowed = np.isfinite(np.where(cancelling > 0, limits.upper, limits.lower)) & ~limits.soft
    cancels = is_allowed & (np.abs(direction) < _NEARLY_CANCELLED * np.abs(on_limits))
    on_limits = np.where(cancels, cancelling, on_limits)
    return [on_box, on_limits, *on_facets], np.where(cancels, 0.0, direction)


# --- Unboundedness

# A point with a scaled variable of this size may be running away along a ray.
_RUNAWAY_SIZE = 1e6
# It is, if what a bound or a weight would stop is below this part of its size,
_MOST_OPPOSED = 1e-4
# and if its cost has fallen by this part of the cost scale for each unit that it went.
_LEAST_FALL = 1e-6


class Unbounded(Exception):
    """Unless a row that was left out would stop the ray, an agent is to name the input at fault."""

    def __init__(self, lowest_cost: float) -> None:
        self.request = RaiseUnbounded(lowest_cost)


def require_bounded(root: FleetWorker, point_size: float) -> Sweeps[None]:
    """Raise `Unbounded` if the point is huge and on a ray."""
    if not point_size > _RUNAWAY_SIZE:
        return
    ray = yield from root.ask_all(MeasureRay())
    is_unopposed = ray.opposed_size < _MOST_OPPOSED * point_size
    if is_unopposed and ray.cost < -_LEAST_FALL * point_size * root.cost_scale:
        raise Unbounded(ray.lowest_cost)
