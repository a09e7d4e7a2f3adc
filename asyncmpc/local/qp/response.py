"""How one subsystem responds to a price, within one step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from asyncmpc.errors import AsyncMPCError
from asyncmpc.local.block.block import block_of
from asyncmpc.local.block.diagnosis import diagnose, least_use, numerical_failure
from asyncmpc.local.limits.constraints import SIDES
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.qp.backends import backend
from asyncmpc.local.qp.constraints import ROUND_OFF, Constraints, with_pins
from asyncmpc.local.qp.projection import Face, Projector
from asyncmpc.local.statement.relaxation import least_misses
from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, Indices

# Slacks are differences from the unconstrained plan's. Beyond this many limits, as after a fill
# value from a broken sensor, their round-off would pass for a shortage or hide one.
_MOST_SLACK = 1e8


@dataclass(frozen=True, slots=True, eq=False)
class Response:
    """The exact minimiser of `cost + priceᵀuse`. `slack` is the agent's share minus its use."""

    price: Array
    slack: Array
    cost: float
    point: Array
    face: Face


class Responder:
    """One subsystem's QP for one step.

    It owns its workspace, so a solve that outlives a cancelled step cannot touch the next one.
    """

    def __init__(
        self,
        local: LocalModel,
        name: str,
        data: StepData,
        share: Array,
        active_ids: Indices | None = None,
    ) -> None:
        """`share` is this agent's part of each shared constraint's bound."""
        fleet, rows = local.fleet, data.constraints
        self.name = name
        self.constraints, self._share = rows, share
        self._model = model = local.condensed_for(data.terms)
        self._most_drift = 1e-5 * fleet.margin / fleet.size
        self._state, self._terms = data.state, with_pins(data.terms, rows)
        self._centre = model.unconstrained(data.state, data.terms)
        self._local, self._unpinned = local.constraints_for(model, self._terms), data.terms
        if (reduced := self._local.reduced(self._centre)) is None:
            raise self.diagnosis()
        polytope, self._origin, self._basis = reduced

        self._factors = rows.sign / rows.scales[rows.cell % len(rows.scales)]
        usage = np.zeros((len(rows), len(self._origin)))
        usage[:, : model.size] = self._factors[:, None] * model.use_map[rows.cell]
        self.base_slack: Array = self._slack_of(self._centre) - usage @ self._origin
        if not np.abs(self.base_slack).max(initial=0.0) < _MOST_SLACK:
            raise numerical_failure(name)
        self.base_cost = float(sum(term.costs(self._centre).sum() for term in data.terms.costs))
        self.base_cost += float(self._origin @ self._origin) / 2
        # At the point v the cost is base_cost + ½‖v‖² and the slack is base_slack − H v.
        self.H = self._usage = usage
        if self._basis is not None:
            self.H = usage @ self._basis
            self.H[np.linalg.norm(self.H, axis=1) <= 1e-11 * np.linalg.norm(usage, axis=1)] = 0

        guess = None if active_ids is None else np.flatnonzero(np.isin(polytope.ids, active_ids))
        self.backend = backend(fleet.settings.qp_solver)
        self.projector = Projector(polytope, self.backend, guess)
        self.reuses = fleet.settings.reuse_active_set
        self._last: Response | None = None

    @cached_property
    def curvature_bound(self) -> Array:
        """Γ̄: the dual function's curvature with no constraint active, and its most."""
        return self.H @ self.H.T

    def curvature(self, response: Response) -> Array:
        """Γ: the dual function's exact curvature while the response's active set holds."""
        if not len(response.face.rows):
            return self.curvature_bound
        normals = response.face.normals
        free = self.H - (self.H @ normals) @ normals.T
        return free @ free.T

    def cached(self, price: Array) -> Response | None:
        """The response in microseconds, if the last active set may be reused and still holds."""
        if not self.reuses:
            return None
        if self._last is not None and not np.count_nonzero(price != self._last.price):
            return self._last
        point = self.projector.from_cache(-price @ self.H)
        return None if point is None else self._response(price, point)

    def solve(self, price: Array) -> Response:
        """The response by way of the QP solver."""
        if not np.isfinite(target := -price @ self.H).all():
            raise numerical_failure(self.name)
        if (point := self.projector.solve(target)) is None:
            raise self.diagnosis()
        return self._response(price, point)

    def respond(self, price: Array) -> Response:
        return self.cached(price) or self.solve(price)

    def slack_and_cost(self, point: Array) -> tuple[Array, float]:
        return self.base_slack - self.H @ point, self.base_cost + float(point @ point) / 2

    def _response(self, price: Array, point: Array) -> Response:
        assert self.projector.face is not None
        slack, cost = self.slack_and_cost(point)
        self._last = Response(price, slack, cost, point, self.projector.face)
        return self._last

    def diagnosis(self) -> AsyncMPCError:
        """Why the QP has no solution."""
        return diagnose(self._terms, self._state, self.name)

    def most_slack(self, direction: Array) -> float:
        """An upper bound on `directionᵀslack` over all locally feasible plans."""
        block = block_of(self._terms, self._state, self.constraints.scales)
        least = least_use(block, self.constraints.in_user_units(direction))
        return float(direction @ self._share) - least if least < np.inf else np.inf

    def rough_plan(self, point: Array) -> Plan:
        """The plan at any point, round-off and all. It is affine in the point."""
        z = self._origin + (point if self._basis is None else self._basis @ point)
        return self._model.corrected(self._centre, z[: self._model.size])

    def plan(self, point: Array) -> Plan:
        """The plan at a point, checked in the user's own units to be what was negotiated."""
        plan = self.rough_plan(point)
        plan = self._mended(plan) if self._terms.breach(plan) else _snapped(plan, self._terms)

        slack = self._slack_of(plan)
        drift = np.abs(slack - (self.base_slack - self.H @ point)).max(initial=0.0)
        size = min(np.abs(slack - self._share).max(initial=0.0), 1)
        if not drift <= self._most_drift + ROUND_OFF * size:
            raise numerical_failure(self.name)
        return plan

    def _mended(self, rough: Plan) -> Plan:
        """The nearest plan within the hard bounds, if it costs the same.

        In large units, the round-off from a distant centre can carry a plan past a bound of 0.
        Taken as the centre itself, the plan is corrected at its own scale.
        """
        terms, model, cost = self._terms, self._model, self._terms.cost(rough)
        plan = terms.dynamics.run(self._state, rough.inputs)
        if (reduced := Constraints(model, least_misses(terms, None)).reduced(plan)) is not None:
            polytope, origin, basis = reduced
            step = Projector(polytope, self.backend, None).solve(np.zeros(polytope.G.shape[1]))
            if step is not None:
                plan = model.corrected(plan, origin + (step if basis is None else basis @ step))
        plan = terms.dynamics.run(self._state, _snapped(plan, terms).inputs)
        if terms.breach(plan) or not terms.cost(plan) <= cost + 1e-9 * abs(cost):
            raise numerical_failure(self.name)
        return plan

    def pinned_prices(self, response: Response) -> Array:
        """What a unit of each pinned limit would save this agent, by stage and row."""
        pinned, prices = self.constraints.pinned, np.zeros(self.constraints.pinned.shape[1:])
        if not pinned.any() or self._basis is None:
            return prices
        gradient = self._origin + self._basis @ response.point + response.price @ self._usage
        pulls, first = self._local.pulls(gradient, self.active_ids(response)), 0
        for box, usage in zip(
            self._unpinned.bounds, (self._terms.use.D, self._terms.use.C), strict=False
        ):
            assert usage is not None
            pull = pulls[first : (first := first + box.lower.size)].reshape(box.lower.shape)
            pull = (pull * (box.lower < box.upper))[: len(prices) - box.quantity.stages.start]
            worth = SIDES[..., None] * pull[:, None] / np.where(usage == 0, np.inf, usage)
            stages = slice(box.quantity.stages.start, None)
            worth = (SIDES * np.maximum(worth.max(axis=3), 0) * pinned[:, stages]).sum(axis=0)
            prices[stages] = np.where(np.abs(worth) > np.abs(prices[stages]), worth, prices[stages])
        return prices

    def _slack_of(self, plan: Plan) -> Array:
        return self._share - self._factors * self._terms.use.of(plan).ravel()[self.constraints.cell]

    def active_ids(self, response: Response) -> Indices:
        return self.projector.polytope.ids[response.face.rows]


def _snapped(plan: Plan, terms: Terms) -> Plan:
    """An input on its bound should read exactly as that bound."""
    lower, upper = terms.bounds[0].lower, terms.bounds[0].upper
    noise = 1e-12 * np.abs(plan.inputs).max(axis=0)
    inputs = np.where(plan.inputs <= lower + noise, lower, plan.inputs)
    return Plan(plan.states, np.where(inputs >= upper - noise, upper, inputs))
