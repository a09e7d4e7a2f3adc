"""How one subsystem responds to a price, within one step.

A `Responder` puts the step's QP into this form, in which a plan is a *point* v:

    cost  = base_cost + ½‖v‖²
    slack = base_slack − H v        one entry per shared constraint: the agent's quota less its use
    G v <= h                        the agent's own bounds

The response to a price minimises `cost − priceᵀslack`. Completing the square shows that it is the
projection of the *ideal* point `−Hᵀprice` onto the polytope. Agents negotiate with costs and slacks
alone, so a point is turned back into states and inputs only at the end, by `plan`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from asyncmpc.errors import AsyncMPCError
from asyncmpc.local.block.building import block_of
from asyncmpc.local.block.diagnosis import diagnose, least_use, numerical_failure
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.qp.backends import backend_named
from asyncmpc.local.qp.constraints import NOTHING_LEFT, ROUND_OFF
from asyncmpc.local.qp.mending import mended, snapped
from asyncmpc.local.qp.pins import prices_of_pins, with_pins
from asyncmpc.local.qp.projection import Face, Projector
from asyncmpc.local.statement.terms import Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, Indices

# Slacks are differences from the centre's. If that is beyond this many scales, as after a fill
# value from a broken sensor, their round-off would pass for a shortage or hide one.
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
        self._model = local.condensed_for(data.terms)
        self._unpinned_terms = data.terms
        self._terms = with_pins(data.terms, self.constraints.pinned)
        self._centre = self._model.unconstrained(data.state, data.terms)
        self._own_constraints = local.constraints_for(self._model, self._terms)
        reduced = self._own_constraints.reduced(self._centre)
        if reduced is None:
            raise self.diagnosis()
        self._reduced = reduced

        # The slack. A shared constraint counts its cell's use with a sign, and in its row's scale.
        scales = self.constraints.scales
        self._per_use = self.constraints.sign / scales[self.constraints.cell % len(scales)]
        self._use_per_z = self._effect_on_use()
        self.base_slack: Array = self._slack_of(self._centre) - self._use_per_z @ reduced.origin
        if not np.abs(self.base_slack).max(initial=0.0) < _MOST_SLACK:
            raise numerical_failure(name)
        self.H = _per_point(self._use_per_z, reduced.basis)

        # The cost.
        centre_cost = float(sum(term.costs(self._centre).sum() for term in data.terms.costs))
        self.base_cost = centre_cost + float(reduced.origin @ reduced.origin) / 2

        guess = None
        if active_ids is not None:
            guess = np.flatnonzero(np.isin(reduced.polytope.ids, active_ids))
        self.make_backend = backend_named(fleet.settings.qp_solver)
        self.projector = Projector(reduced.polytope, self.make_backend, guess)
        self.reuses_active_set = fleet.settings.reuse_active_set
        self._last: ExactResponse | None = None

    def _effect_on_use(self) -> Array:
        """(shared constraints, entries of z). The variables of soft bounds use nothing."""
        effect = np.zeros((len(self.constraints), len(self._reduced.origin)))
        on_cells = self._model.use_map[self.constraints.cell]
        effect[:, : self._model.size] = self._per_use[:, None] * on_cells
        return effect

    def _slack_of(self, plan: Plan) -> Array:
        use = self._terms.use.of(plan).ravel()[self.constraints.cell]
        return self._quota - self._per_use * use

    # Responses.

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
        ideal = -price @ self.H
        if not np.isfinite(ideal).all():
            raise numerical_failure(self.name)
        point = self.projector.solve(ideal)
        if point is None:
            raise self.diagnosis()
        return self._response(price, point)

    def _response(self, price: Array, point: Array) -> ExactResponse:
        face = self.projector.face
        assert face is not None
        self._last = ExactResponse(price, self.slack_at(point), self.cost_at(point), point, face)
        return self._last

    def slack_at(self, point: Array) -> Array:
        return self.base_slack - self.H @ point

    def cost_at(self, point: Array) -> float:
        return self.base_cost + float(point @ point) / 2

    def active_ids(self, response: ExactResponse) -> Indices:
        """The response's active set, as ids that a later step can use for its guess."""
        return self.projector.polytope.ids[response.face.active]

    # How the slack answers a change in the price.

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

    # When there may be no plan.

    def diagnosis(self) -> AsyncMPCError:
        """Why the QP has no solution."""
        return diagnose(self._terms, self._state, self.name)

    def most_slack(self, direction: Array) -> float:
        """An upper bound on `directionᵀslack` over all plans within the agent's own bounds."""
        block = block_of(self._terms, self._state, self.constraints.scales)
        least = least_use(block, self.constraints.in_user_units(direction))
        return float(direction @ self._quota) - least if least < np.inf else np.inf

    # From a point back to the user's terms.

    def rough_plan(self, point: Array) -> Plan:
        """The plan at any point, round-off and all. It is affine in the point."""
        z = self._reduced.z_at(point)
        return self._model.corrected(self._centre, z[: self._model.size])

    def plan(self, point: Array) -> Plan:
        """The plan at a point, checked in the user's own units to be what was negotiated.

        Raises unless it keeps the agent's bounds, and has the slack that the others were told of.
        """
        rough = self.rough_plan(point)
        if self._terms.breach(rough):
            plan = mended(rough, self._state, self._terms, self._model, self.make_backend)
        else:
            plan = snapped(rough, self._terms)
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
        return prices_of_pins(self._unpinned_terms, pinned, multipliers)


def _per_point(use_per_z: Array, basis: Array | None) -> Array:
    """H: the effect on the use of v instead of z. A use that the equalities fix gets exactly 0."""
    if basis is None:
        return use_per_z
    H = use_per_z @ basis
    is_fixed = np.linalg.norm(H, axis=1) <= NOTHING_LEFT * np.linalg.norm(use_per_z, axis=1)
    H[is_fixed] = 0
    return H
