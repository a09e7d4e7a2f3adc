"""The subproblem of dual decomposition: one subsystem's best response to a price, within one step.

A `Responder` puts the step's QP into this form, in which a plan is a *point* v:

    cost  = base_cost + ½‖v‖²
    slack = base_slack − H v        one entry per shared constraint: the agent's quota less its use
    G v <= h                        the agent's own bounds

The response to a price minimises `cost − priceᵀslack`. Completing the square shows that it is the
projection of `−Hᵀprice` onto the polytope. Agents negotiate with costs and slacks
alone, so a point is turned back into states and inputs only at the end, by `plan`.

The slack is the gradient of the agent's dual function, and `curvature` gives its Hessian. The later
sections have three special cases: a limit that leaves no room, round-off in the final plan, and the
quadratic penalty of augmented Lagrangian methods.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.local.ipm.building import subproblem_of
from asyncmpc.local.ipm.diagnosis import diagnose, least_use, numerical_failure
from asyncmpc.local.limits import SIDES
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.ocp import OCP, Bound, Plan
from asyncmpc.local.qp.condensed import (
    NOTHING_LEFT,
    ROUND_OFF,
    Condensed,
    Inequalities,
    OwnConstraints,
)
from asyncmpc.local.qp.projection import BackendFactory, Face, Projector, backend_named
from asyncmpc.local.relaxation import least_misses
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, Indices, Mask

# Slacks are differences from the nominal plan's. If that is beyond this many scales, as after a
# fill value from a broken sensor, their round-off would pass for a shortage or hide one.
_MOST_SLACK = 1e8
# The final plans' slacks may differ from the negotiated ones by this fraction of a margin, over the
# whole fleet, beside their own round-off. That is too little to matter to the certificate.
_MISMATCH_PER_MARGIN = 1e-5


@dataclass(frozen=True, slots=True, eq=False)
class ExactResponse:
    """The exact minimiser of `cost + priceᵀuse`."""

    price: Array
    slack: Array  # The agent's quota less its use, per shared constraint.
    cost: float  # The plan's own, with no price in it.
    point: Array
    face: Face  # Of the point's active set. `cached` keeps the same object while that holds.


class Responder:
    """One subsystem's QP for one step.

    It owns its workspace, so a solve that outlives a cancelled step cannot touch the next one.
    """

    def __init__(
        self,
        local: LocalModel,
        name: str,
        data: StepData,
        quota: Array,
        active_ids: Indices | None = None,
    ) -> None:
        """Raises if it is plain already that the subsystem has no plan.

        `quota` is this agent's part of each shared constraint's bound. `active_ids` is a guess at
        the active set, from an earlier step.
        """
        fleet = local.fleet
        self.name = name
        self.constraints = data.constraints
        self._quota = quota
        self._state = data.state
        self._most_mismatch = _MISMATCH_PER_MARGIN * fleet.margin / fleet.size

        # The agent's own bounds, as a polytope.
        self._model = local.condensed_for(data.ocp)
        self._unpinned_ocp = data.ocp
        self._ocp = with_pins(data.ocp, self.constraints.pinned)
        self._nominal = self._model.unconstrained(data.state, data.ocp)
        self._own_constraints = local.constraints_for(self._model, self._ocp)
        reduced = self._own_constraints.reduced(self._nominal)
        if reduced is None:
            raise self.diagnosis()
        self._reduced = reduced

        # The slack. A shared constraint counts its cell's use with a sign, and in its row's scale.
        scales = self.constraints.scales
        self._per_use = self.constraints.sign / scales[self.constraints.cell % len(scales)]
        # The slack variables of soft bounds, which come last in z, use nothing.
        self._use_per_z = np.zeros((len(self.constraints), len(reduced.origin)))
        on_cells = self._model.use_map[self.constraints.cell]
        self._use_per_z[:, : self._model.size] = self._per_use[:, None] * on_cells
        self.base_slack: Array = self._slack_of(self._nominal) - self._use_per_z @ reduced.origin
        if not np.abs(self.base_slack).max(initial=0.0) < _MOST_SLACK:
            raise numerical_failure(name)
        self.H = _per_point(self._use_per_z, reduced.basis)

        # The cost.
        nominal_cost = float(sum(term.costs(self._nominal).sum() for term in data.ocp.costs))
        self.base_cost = nominal_cost + float(reduced.origin @ reduced.origin) / 2

        guess = None
        if active_ids is not None:
            guess = np.flatnonzero(np.isin(reduced.polytope.ids, active_ids))
        self.make_backend = backend_named(fleet.settings.qp_solver)
        self.projector = Projector(reduced.polytope, self.make_backend, guess)
        self.reuses_active_set = fleet.settings.reuse_active_set
        self._last: ExactResponse | None = None

    def _slack_of(self, plan: Plan) -> Array:
        use = self._ocp.use.of(plan).ravel()[self.constraints.cell]
        return self._quota - self._per_use * use

    # ----- Responses -----

    def respond(self, price: Array) -> ExactResponse:
        """The response, by the quickest way. It may block, so it is not for the event loop."""
        return self.cached(price) or self.solve(price)

    def cached(self, price: Array) -> ExactResponse | None:
        """The response in microseconds, if the last active set may be reused and leads to it."""
        if not self.reuses_active_set:
            return None
        if self._last is not None and not np.count_nonzero(price != self._last.price):
            return self._last
        point = self.projector.from_cache(-price @ self.H)
        return None if point is None else self._response(price, point)

    def solve(self, price: Array) -> ExactResponse:
        """The response by way of the QP solver. Raises if there is none."""
        target = -price @ self.H
        if not np.isfinite(target).all():
            raise numerical_failure(self.name)
        point = self.projector.solve(target)
        if point is None:
            raise self.diagnosis()
        return self._response(price, point)

    def _response(self, price: Array, point: Array) -> ExactResponse:
        face = self.projector.face
        assert face is not None
        self._last = ExactResponse(price, self.slack_at(point), self.cost_at(point), point, face)
        return self._last

    def least_at(self, prices: Array) -> float:
        """The least `cost + prices·use`, for prices by stage and row. −∞ if it was not found."""
        price = self.constraints.from_user_units(prices)
        point = Projector(self.projector.polytope, self.make_backend, None).solve(-price @ self.H)
        if point is None:
            return -math.inf
        return self.cost_at(point) + float(price @ (self._quota - self.slack_at(point)))

    def slack_at(self, point: Array) -> Array:
        return self.base_slack - self.H @ point

    def cost_at(self, point: Array) -> float:
        return self.base_cost + float(point @ point) / 2

    def active_ids(self, response: ExactResponse) -> Indices:
        """The response's active set, as ids that a later step can use for its guess."""
        return self.projector.polytope.ids[response.face.active]

    # ----- The Hessian of the dual function -----

    def curvature(self, response: ExactResponse) -> Array:
        """Γ: the dual function's exact curvature while the response's active set holds.

        It is the derivative of the slack with respect to the price. The point can move only along
        its face, so only that part of H counts.
        """
        if not len(response.face.active):
            return self.curvature_bound
        normals = response.face.normals
        along_face = self.H - (self.H @ normals) @ normals.T
        return along_face @ along_face.T

    @cached_property
    def curvature_bound(self) -> Array:
        """Γ̄: the curvature with no inequality active, which is the most that it can be."""
        return self.H @ self.H.T

    # ----- When there may be no plan -----

    def diagnosis(self) -> AsyncMPCError:
        """Why the QP has no solution."""
        return diagnose(self._ocp, self._state, self.name)

    def most_slack(self, direction: Array) -> float:
        """An upper bound on `directionᵀslack` over all plans within the agent's own bounds."""
        subproblem = subproblem_of(self._ocp, self._state, self.constraints.scales)
        least = least_use(subproblem, self.constraints.in_user_units(direction))
        return float(direction @ self._quota) - least if least < np.inf else np.inf

    # ----- From a point back to a plan -----

    def rough_plan(self, point: Array) -> Plan:
        """The plan at any point, round-off and all. It is affine in the point."""
        z = self._reduced.z_at(point)
        return self._model.corrected(self._nominal, z[: self._model.size])

    def plan(self, point: Array) -> Plan:
        """The plan at a point, checked in the user's own units to be what was negotiated.

        Raises unless it keeps the agent's bounds, and has the slack that the others were told of.
        """
        rough = self.rough_plan(point)
        if self._ocp.breach(rough):
            plan = _refined(rough, self._state, self._ocp, self._model, self.make_backend)
        else:
            plan = _snapped(rough, self._ocp)
        if plan is None or not self._has_slack(plan, self.slack_at(point)):
            raise numerical_failure(self.name)
        return plan

    def _has_slack(self, plan: Plan, negotiated: Array) -> bool:
        slack = self._slack_of(plan)
        mismatch = np.abs(slack - negotiated).max(initial=0.0)
        # Round-off grows with the use, but a use of over one scale earns no more tolerance.
        largest_use = np.abs(slack - self._quota).max(initial=0.0)
        return bool(mismatch <= self._most_mismatch + ROUND_OFF * min(largest_use, 1))

    def pinned_prices(self, response: ExactResponse) -> Array:
        """What one more unit of each pinned limit would save this agent, by stage and row."""
        pinned = self.constraints.pinned
        if not pinned.any() or self._reduced.basis is None:  # Then no pin holds this agent.
            return np.zeros(pinned.shape[1:])
        # Of `½‖z‖² + priceᵀuse`, with respect to z.
        gradient = self._reduced.z_at(response.point) + response.price @ self._use_per_z
        active_ids = self.active_ids(response)
        multipliers = self._own_constraints.equality_multipliers(gradient, active_ids)
        return _prices_of_pins(self._unpinned_ocp, pinned, multipliers)


def _per_point(use_per_z: Array, basis: Array | None) -> Array:
    """H: the use per unit of v instead of z. A use that the equalities fix gets exactly 0."""
    if basis is None:
        return use_per_z
    H = use_per_z @ basis
    is_fixed = np.linalg.norm(H, axis=1) <= NOTHING_LEFT * np.linalg.norm(use_per_z, axis=1)
    H[is_fixed] = 0
    return H


# --- Forcing constraints: shared limits that can be met only with all that feeds them on a bound
#
# Suppose that chargers can only draw power, and the limit at some stage is 0. The only way to keep
# it is for every charger to draw nothing. Such a limit cannot be tightened by a margin, and needs
# no negotiation either. It is *pinned*: it is left out of the shared constraints, and each agent
# fixes all that feeds it at the bound that uses least.
#
# A pinned limit has no negotiated price, but a user still wants to know what more of it would be
# worth. Each agent works that out from the multipliers of the bounds that it has fixed.


def with_pins(ocp: OCP, pinned: Mask) -> OCP:
    """With equal bounds on all that feeds a pinned limit. `pinned` is by side, stage and row."""
    if not pinned.any():
        return ocp
    # The states go on for one stage more than the limits do, and nothing is pinned there.
    pins = pinned.astype(np.float64)
    pins = np.concatenate([pins, np.zeros_like(pins[:, :1])], axis=1)
    input_box = _pinned_box(ocp.input_box, ocp.use.D, pins, "u_min")
    state_box = _pinned_box(ocp.state_box, ocp.use.C, pins, "x_min")
    _, _, *others = ocp.bounds
    return replace(ocp, bounds=(input_box, state_box, *others))


def _pinned_box(box: Bound, usage: Array | None, pins: Array, key: str) -> Bound:
    """The box with its pinned entries fixed. `usage` is by shared row and entry of the box."""
    assert usage is not None
    # Positive where raising the entry takes the row's use towards that side's limit.
    towards_limit = SIDES * usage
    # The products count, by side, stage and entry, the pinned rows that the entry feeds.
    to_lower = (pins @ (towards_limit > 0)).any(axis=0)[box.quantity.stages]
    to_upper = (pins @ (towards_limit < 0)).any(axis=0)[box.quantity.stages]
    if np.isinf(box.lower[to_lower]).any() or np.isinf(box.upper[to_upper]).any():
        reason = "a shared limit leaves no room, and this subsystem has no bound to be held at"
        raise ModelError(f"{reason}; declare the bounds that the fleet counts on", key)
    lower = np.where(to_upper, box.upper, box.lower)
    upper = np.where(to_lower, box.lower, box.upper)
    return replace(box, lower=lower, upper=upper)


def _prices_of_pins(ocp: OCP, pinned: Mask, multipliers: Array) -> Array:
    """What one more unit of each pinned limit would save this agent, by stage and row.

    `ocp` is without the pins. `multipliers` says, for each bounded value that equal bounds hold,
    what raising it by 1 would save. A price is positive at a max, and negative at a min.
    """
    # The bounded values begin with those of the input box, and go on with those of the state box.
    inputs_end = ocp.input_box.lower.size
    states_end = inputs_end + ocp.state_box.lower.size
    prices = np.zeros(pinned.shape[1:])
    for offered in (
        _prices_through(ocp.input_box, ocp.use.D, pinned, multipliers[:inputs_end]),
        _prices_through(ocp.state_box, ocp.use.C, pinned, multipliers[inputs_end:states_end]),
    ):
        prices = np.where(np.abs(offered) > np.abs(prices), offered, prices)
    return prices


def _prices_through(box: Bound, usage: Array | None, pinned: Mask, multipliers: Array) -> Array:
    """The prices if the further unit went to whichever entry of this box gains most from it."""
    assert usage is not None
    _, horizon, rows = pinned.shape
    first = box.quantity.stages.start
    # An entry whose own bounds are equal would stay where it is, whatever the limit.
    savings = np.where(box.lower < box.upper, multipliers.reshape(box.lower.shape), 0.0)
    savings = savings[: horizon - first]

    # By side, stage, row and entry. An entry that does not feed a row saves nothing by it.
    per_use = SIDES[..., None] * savings[:, None] / np.where(usage == 0, np.inf, usage)
    best = np.maximum(per_use.max(axis=3), 0)
    prices = np.zeros((horizon, rows))
    prices[first:] = np.where(pinned[:, first:], SIDES * best, 0.0).sum(axis=0)
    return prices


# --- Round-off in the final plan
#
# A plan is computed as `nominal + S z`, so its round-off is in proportion to the nominal plan. If
# that is far away, an input that should be exactly 0 may come out a little below. Usually it is
# enough to snap such inputs to their bounds. If a bound is broken by more, the plan is projected
# again, which is one step of iterative refinement.


# An input is on its bound if it is within this fraction of that input's largest value in the plan.
_ON_BOUND = 1e-12
# Refinement may raise the cost by this fraction. A plan that needs more was wrong, and not just
# rough.
_MOST_EXTRA_COST = 1e-9


def _snapped(plan: Plan, ocp: OCP) -> Plan:
    """With each input that is on a bound, or past it, reading exactly as that bound."""
    box = ocp.input_box
    noise = _ON_BOUND * np.abs(plan.inputs).max(axis=0)
    inputs = np.where(plan.inputs <= box.lower + noise, box.lower, plan.inputs)
    inputs = np.where(inputs >= box.upper - noise, box.upper, inputs)
    return Plan(plan.states, inputs)


def _refined(
    rough: Plan, state: Array, ocp: OCP, model: Condensed, make_backend: BackendFactory
) -> Plan | None:
    """The nearest plan within the hard bounds, or None if there is none that costs the same.

    This is one more projection, with the rough plan itself as the nominal one. The correction is
    then tiny, and so is its round-off.
    """
    plan = ocp.dynamics.run(state, rough.inputs)
    hard_bounds_alone = least_misses(ocp, None)
    reduced = OwnConstraints(model, hard_bounds_alone).reduced(plan)
    if reduced is not None:
        no_change = np.zeros(reduced.polytope.G.shape[1])
        point = Projector(reduced.polytope, make_backend, guess=None).solve(no_change)
        if point is not None:
            plan = model.corrected(plan, reduced.z_at(point))
    plan = ocp.dynamics.run(state, _snapped(plan, ocp).inputs)

    cost = ocp.cost(rough)
    costs_the_same = ocp.cost(plan) <= cost + _MOST_EXTRA_COST * abs(cost)
    return plan if costs_the_same and not ocp.breach(plan) else None


# --- The response under a quadratic penalty, for augmented Lagrangian methods
#
# With the penalty ρ, the agent minimises `cost + ‖max(0, price − ρ·slack)‖² / 2ρ`. That is again a
# projection. Give each shared constraint one more variable t, and ask for
#
#     slack + t/√ρ >= 0,    at the extra cost    ½‖t + price/√ρ‖².
#
# The best t makes the extra cost equal to the penalty term. The price moves only the point that is
# projected, and not the polytope, so the last active set can be reused as for a plain response.


# A new inequality's unit is its base slack plus this fraction of a scale, so that it is never 0.
_LEAST_UNIT = 1e-3


class PenalisedResponder:
    """A `Responder` under one penalty. A response's `price` is `max(0, price − ρ·slack)`.

    It projects in the variables (v, t), and its responses hold only the v.
    """

    def __init__(self, plain: Responder, penalty: float) -> None:
        self.penalty = penalty
        self._plain = plain
        _, self._point_size = plain.H.shape
        self.projector = Projector(_polytope(plain, penalty), plain.make_backend, guess=None)

    def cached(self, price: Array) -> ExactResponse | None:
        """The response in microseconds, if the last active set may be reused and leads to it."""
        if not self._plain.reuses_active_set:
            return None
        projection = self.projector.from_cache(self._target(price))
        return None if projection is None else self._response(price, projection)

    def solve(self, price: Array) -> ExactResponse:
        """The response by way of the QP solver. Raises if there is none."""
        projection = self.projector.solve(self._target(price))
        if projection is None:
            raise self._plain.diagnosis()
        return self._response(price, projection)

    def _target(self, price: Array) -> Array:
        """The (v, t) that costs least: v = 0 and t = −price/√ρ."""
        return np.append(np.zeros(self._point_size), -price / math.sqrt(self.penalty))

    def _response(self, price: Array, projection: Array) -> ExactResponse:
        assert self.projector.face is not None
        point = projection[: self._point_size]
        slack = self._plain.slack_at(point)
        paid = np.maximum(price - self.penalty * slack, 0)
        return ExactResponse(paid, slack, self._plain.cost_at(point), point, self.projector.face)


def _polytope(plain: Responder, penalty: float) -> Inequalities:
    """The agent's own inequalities, and then `H v − t/√ρ <= base_slack`."""
    own = plain.projector.polytope
    count = len(plain.base_slack)
    own_normals = np.hstack([own.G, np.zeros((len(own.h), count))])  # No t has any part in these.
    new_normals = np.hstack([plain.H, -np.eye(count) / math.sqrt(penalty)])
    lengths = np.linalg.norm(new_normals, axis=1)
    return Inequalities(
        G=np.vstack([own_normals, new_normals / lengths[:, None]]),
        h=np.append(own.h, plain.base_slack / lengths),
        unit=np.append(own.unit, (np.abs(plain.base_slack) + _LEAST_UNIT) / lengths),
        ids=np.arange(len(own.h) + count),  # No later step starts from these, so any will do.
    )
