"""Schur complement decomposition of the Newton system, and the workers that hold its parts.

The subproblems meet only in the linking constraints Σ useᵢ = 0. Those have one row per *cell*,
which is one shared row at one stage, and their multipliers λ are the prices. With each subproblem's
KKT matrix Kᵢ, and the Jacobian Hᵢ of its use, the Newton system is block-bordered:

    [K₁          H₁ᵀ] [Δx₁]   [rhs₁   ]
    [    ⋱       ⋮  ] [ ⋮ ] = [ ⋮     ]
    [        Kₙ  Hₙᵀ] [Δxₙ]   [rhsₙ   ]
    [H₁  ⋯   Hₙ  0  ] [Δλ ]   [−Σ useᵢ]

Eliminating each Δxᵢ leaves the Schur complement system, and then a back-substitution:

    (Σ Hᵢ Kᵢ⁻¹ Hᵢᵀ) Δλ = Σ useᵢ + Σ Hᵢ Kᵢ⁻¹ rhsᵢ,        Kᵢ Δxᵢ = rhsᵢ − Hᵢᵀ Δλ.

A `Worker` holds one subproblem and its iterate. It factors Kᵢ, replies with its terms of those
sums, and substitutes the Δλ that it is sent. The sums are taken on the way up the tree, as in
Khoshfetrat Pakazad, Hansson, Andersen and Nielsen, "Distributed primal-dual interior-point methods
for solving tree-structured coupled convex problems using message-passing". Our tree is not a clique
tree of the problem, but any spanning tree of the links.

The root's `FleetWorker` factors the Schur complement by dense Cholesky. It also holds one more
subproblem, whose variables are the totals, and whose use is minus those. So shared limits,
balances, soft limits and peak charges are ordinary bounds and costs, and need no special case.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.linalg import lapack

from asyncmpc.local.ipm.building import subproblem_of
from asyncmpc.local.ipm.iterate import Iterate, WarmPoint
from asyncmpc.local.ipm.kkt import CoupledKkt, FrontalMatrix, SchurBlock, StagewiseKkt, as_one_block
from asyncmpc.local.ipm.lagrangian import Point
from asyncmpc.local.ipm.subproblem import ABSENT
from asyncmpc.local.ocp import OCP
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.interior import coupling, messages
from asyncmpc.protocol.interior.messages import HUGE, R, Reply, Request, Sweeps, broadcast, reduced

# The weight of the fleet's bounds in the barrier, beside all the agents'. Without it the central
# path would hug the limits ever closer as the fleet grows, and the steps along it would be short.
_PART_OF_BARRIER = 0.1
# Limits that depend on each other make the Schur complement singular. Its diagonal is then raised
# by the least of these fractions that lets it be factored.
_REGULARISATIONS = 10.0 ** np.arange(-15, 1, 2)
# Of a cell's size: a limit with less room than this binds, however small its multiplier.
_LEAST_ROOM = 1e-6
# Of the cost scale: a price that is worth less than this is a remnant of the barrier, and reads 0.
_LEAST_WORTH = 1e-7


class Worker:
    """It answers the requests of an iteration, which are the same for an agent and the fleet."""

    iterate: Iterate
    best: Point  # The best point so far, which a check judges.
    warm: WarmPoint | None = None  # What `WarmStart` starts from.

    @np.errstate(all="ignore")  # A breakdown shows as NaN in the reply, and the root deals with it.
    def answer(self, request: Request[R]) -> R:
        return cast(R, self._answer(request))

    def _answer(self, request: object) -> Reply:
        iterate = self.iterate
        match request:
            case messages.Predict():
                self.remember_if(request.is_best)
                return messages.Predicted(*iterate.predicted(self._change_in(request)))
            case messages.Correct():
                weight, barrier = request.second_order_weight, request.barrier
                along = iterate.corrected(self._change_in(request), weight, barrier)
                return messages.Corrected(*along)
            case messages.Advance():
                iterate.advance(request.primal_length, request.dual_length)
                return self._factored(request.barrier, with_test=request.tests_infeasibility)
            case messages.Refine():
                return messages.Corrected(*iterate.refined(self._change_in(request)))
            case messages.ColdStart(barrier, least_slack, least_cost_scale):
                iterate.cold_start(barrier, least_slack, least_cost_scale)
                return self._factored(barrier)
            case messages.WarmStart(barrier, cost_scale, least_cost_scale, price, interface):
                unknowns = self._warm_unknowns()
                coupling.put_values(iterate.subproblem, unknowns, interface)
                iterate.warm_start(Point(unknowns, price), barrier, cost_scale, least_cost_scale)
                return self._factored(barrier)
            case messages.MeasureRay():
                return self._ray_measured()
        raise AssertionError(f"{request} is for agents alone")

    def remember_if(self, is_best: bool) -> None:
        if is_best:
            self.best = self.iterate.point

    def warm_point(self) -> WarmPoint:
        return WarmPoint.of(self.iterate.subproblem, self.best)

    def _warm_unknowns(self) -> Array:
        subproblem = self.iterate.subproblem
        return self.warm.unknowns_of(subproblem) if self.warm else np.zeros(subproblem.size)

    def _change_in(self, request: messages.Priced) -> Array:
        """Δλ, and after it the step of the interface if the plant is coupled."""
        if not isinstance(self.iterate.kkt, CoupledKkt):
            return request.price_change
        steps = (request.interface[each] for each in self.iterate.kkt.trajectories)
        return np.concatenate([request.price_change, *steps])

    def _built(self, iterate: Iterate, peak_floor: Array) -> messages.Built:
        self.iterate, subproblem = iterate, iterate.subproblem
        self.best = iterate.point
        scales = np.sort(iterate.lagrangian.cost_scales() / iterate.weight).tolist()
        return messages.Built(
            use=subproblem.start_use.ravel(),
            reach=iterate.lagrangian.reach(),
            bound_count=float(iterate.bound_count),
            is_quadratic=bool(subproblem.objective.hessian.any()),
            is_infeasible=subproblem.is_infeasible,
            largest_cost_scale=scales[-1] if scales else 0.0,
            typical_cost_scale=scales[len(scales) // 2] if scales else HUGE,
            peak_floor=peak_floor,
        )

    def _factored(self, barrier: float, *, with_test: bool = False) -> messages.Factored:
        iterate = self.iterate
        here, bordered = iterate.factored(barrier, with_test=with_test)
        kkt, size = iterate.kkt, iterate.multiplier_size
        frontals: tuple[FrontalMatrix, ...] = ()
        if isinstance(kkt, CoupledKkt):
            frontals = kkt.frontal_matrices(bordered, iterate.diagonal, size)
        blocks = kkt.schur_blocks(bordered)
        return messages.Factored(*here, size if with_test else 0.0, blocks, frontals)

    def _ray_measured(self) -> messages.RayMeasured:
        subproblem = self.iterate.subproblem
        x = self.iterate.point.unknowns * self.iterate.lagrangian.at_variables
        meets_a_bound = np.where(x > 0, subproblem.upper, -subproblem.lower) < np.inf
        is_opposed = meets_a_bound | (subproblem.objective.hessian > 0)
        cost = float(subproblem.objective.linear @ x)
        opposed_size = float(np.abs(x * is_opposed).max())
        return messages.RayMeasured(opposed_size=opposed_size, cost=cost, lowest_cost=cost)


class FleetWorker(Worker):
    """The root builds it for each solve, from the fleet configuration and the agents' sums."""

    def __init__(self, ocp: OCP, as_written: OCP, base: Array, agents: messages.Built) -> None:
        """`ocp` is the fleet's problem in this solve, which may differ from that `as_written`."""
        self.ocp = ocp
        self.as_written = as_written
        self.base = base
        reach = agents.reach.reshape(base.shape)
        self.row_sizes = reach.max(axis=0)
        scales = np.where(self.row_sizes > 0, self.row_sizes, 1.0)
        self._cell_sizes = np.tile(scales, len(base))

        # A total that no agent can move is fixed where it starts.
        totals = self.totals_of(agents.use)
        box = replace(
            ocp.input_box,
            lower=np.where(reach > 0, -np.inf, totals),
            upper=np.where(reach > 0, np.inf, totals),
        )
        subproblem = subproblem_of(ocp.with_input_box(box), np.zeros(0), scales, guess=totals)
        subproblem = replace(subproblem, start_use=subproblem.start_use + base)
        self._kkt = StagewiseKkt(subproblem)
        own_bound_count = np.isfinite([subproblem.lower, subproblem.upper]).sum()
        weight = max(1.0, _PART_OF_BARRIER * agents.bound_count / max(own_bound_count, 1))
        own = self._built(Iterate(subproblem, self._kkt, weight), agents.peak_floor)

        # Over all subproblems, this one included. The first μ is the largest cost scale, and the
        # last μ and round-off are measured against the typical one.
        self.built = reduced([agents, own])
        self.largest_cost_scale = self.built.largest_cost_scale or 1.0
        self.cost_scale = min(self.built.typical_cost_scale, self.largest_cost_scale)

        # A total that nothing limits or charges for has no price, and stays out of the system.
        cells, variables, _ = subproblem.use
        is_limited = np.isin(variables, subproblem.equations.columns)
        self._priced_cells = cells[is_limited | (subproblem.objective.hessian[variables] > 0)]
        self._position = np.full(base.size, ABSENT)  # Of each cell, in the Schur complement.
        self._position[self._priced_cells] = np.arange(len(self._priced_cells))

    def ask_all(self, request: Request[R]) -> Sweeps[R]:
        """One sweep, with this worker's own reply added to the agents'."""
        agents = yield from broadcast(request)
        return reduced([agents, self.answer(request)])

    def factor_schur_complement(self, of_agents: tuple[SchurBlock, ...]) -> None:
        if not len(self._priced_cells):
            return
        shared_rows = self.base.shape[1]
        whole = as_one_block(tuple(range(shared_rows)), of_agents)
        cells = self._priced_cells - whole.first * shared_rows
        if len(cells) == len(whole.matrix):
            matrix = whole.matrix.copy()
        else:
            matrix = whole.matrix[np.ix_(cells, cells)]
        self._kkt.add_schur_complement(matrix, self._position)
        diagonal = np.abs(matrix.diagonal())
        for regularisation in _REGULARISATIONS:
            np.fill_diagonal(matrix, diagonal * (1 + regularisation))
            self._cholesky, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
            if not failed:
                break

    def price_change(self, rhs: Array) -> Array:
        """Solve the Schur complement system for Δλ."""
        change, cells = np.zeros(len(rhs)), self._priced_cells
        if len(cells):
            change[cells], _ = lapack.dpotrs(self._cholesky, rhs[cells], lower=1)
        return change

    def size_of(self, residual: Array) -> float:
        """The largest residual of a linking constraint, as a part of how far its total can move."""
        return float(np.abs(residual / self._cell_sizes)[self._priced_cells].max(initial=0.0))

    def totals_of(self, use: Array) -> Array:
        return self.base + use.reshape(self.base.shape)

    def price_to_start_from(self, warm: WarmPoint) -> Array:
        """A cell whose limit has since been taken away has none."""
        return np.where(self._position != ABSENT, warm.shifted_price, 0.0)

    def hard_multipliers(self, unknowns: Array) -> list[Array]:
        """Per bound, that of each hard entry: positive on `upper`, and negative on `lower`."""
        found = []
        pairs = zip(self.ocp.bounds, self.iterate.subproblem.bound_equations, strict=True)
        for bound, equations in pairs:
            weights = equations.multipliers(unknowns) * ~bound.soft
            found.append(weights * np.isfinite(np.where(weights > 0, bound.upper, bound.lower)))
        return found

    def prices(self, totals: Array, idle_price: Array) -> Array:
        """What one more unit in each cell would save, which is not quite the method's own λ."""
        shape, limits = self.base.shape, self.ocp.limits
        sizes = self._cell_sizes.reshape(shape)
        _, multiplier, *_ = self.hard_multipliers(self.best.unknowns)
        weight = np.abs(multiplier)
        # A limit with room to spare is worth nothing, though the barrier leaves it a little weight.
        room = np.abs(np.where(multiplier > 0, limits.upper, limits.lower) - totals)
        has_room = room / sizes > weight * sizes / self.cost_scale + _LEAST_ROOM
        # Where a limit holds all that feeds it at a bound, any high price would do. Take the least.
        needless = np.where(has_room, weight, np.minimum(idle_price.reshape(shape), weight))
        price = self.best.price.reshape(shape) - np.sign(multiplier) * needless
        return np.where(np.abs(price) * sizes > _LEAST_WORTH * self.cost_scale, price, 0.0)
