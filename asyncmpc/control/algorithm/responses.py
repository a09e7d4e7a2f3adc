"""An agent's own problem, as an algorithm may ask about it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from asyncmpc.control.node import Node
from asyncmpc.errors import AsyncMPCError, ConvergenceError, ModelError
from asyncmpc.local.ipm.response import ConvexResponder, PricedPlan
from asyncmpc.local.ocp import Opening, Plan
from asyncmpc.local.prices import Priced
from asyncmpc.local.qp.response import ExactResponse, PenalisedResponder, Responder, with_pins
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.problem import matrix_entries
from asyncmpc.model.settings import has_local_obstacles
from asyncmpc.protocol.interior.coupling import opened
from asyncmpc.transport.clock import Clock


@dataclass(frozen=True, eq=False)
class Response:
    """One of an agent's plans, as `StudyAgent.respond`, `respond_within` and `propose` return it.

    Attributes
    ----------
    slack
        For each shared constraint, the agent's equal part of the limit less its use. The limit is
        tightened by its margins, and both are divided by the row's scale. So the plans keep the
        limits when the agents' slacks sum to 0 or more, and a price should rise where that sum is
        negative. For a balance the sum must be 0. At a price, the slack is also the gradient of
        the agent's dual function. In a controller, the slack of a limit with no margin is also less
        a small back-off.
    cost
        The plan's own cost, with no price or penalty in it. It includes the agent's part of any
        peak charge, soft limit or `weight` on the total.
    price
        The price that the plan answers. Under a penalty that is
        `max(price − penalty * slack, price_floor)`. Within a least slack it is the multiplier, and
        for a proposed plan it is the agent's last price.
    """

    slack: Array
    cost: float
    price: Array
    _planned: Callable[[], Plan] = field(repr=False)

    @cached_property
    def plan(self) -> Array:
        """The planned inputs, (horizon, inputs)."""
        return self._planned().inputs.copy()


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """An agent's QP, in variables v that are scaled to make its Hessian the identity.

    `StudyAgent.qp` gives it. The problem is::

        minimise    base_cost + ½‖v‖²    subject to    G v <= h
        slack  =  base_slack − H v
        plan   =  base_plan + plan_map v

    So the response to a price is the v that minimises `½‖v‖² + priceᵀ H v`, and the curvature of
    the agent's dual function is at most `H Hᵀ`. All arrays are read-only. This slack has none of a
    controller's back-off.

    Attributes
    ----------
    base_cost
        The cost at v = 0, which is the least that the agent could have with no bound and no price.
    G
        The left side of the inequalities that its own bounds make, (inequalities, variables).
    h
        Their right side, (inequalities,).
    base_slack
        The slack at v = 0, (price_size,).
    H
        How much each variable uses of each shared constraint, (price_size, variables).
    base_plan
        The inputs at v = 0, (horizon, inputs).
    plan_map
        How the inputs change with v, (horizon, inputs, variables).
    """

    base_cost: float
    G: Array
    h: Array
    base_slack: Array
    H: Array
    base_plan: Array
    plan_map: Array


class QpResponse(NamedTuple):
    """It becomes a plan only for whoever needs one, since that takes longer than finding it."""

    responder: Responder
    found: ExactResponse


Answer = QpResponse | PricedPlan


def numbers_of(answer: Answer) -> ExactResponse | PricedPlan:
    """Either has a `slack`, a `cost` and a `price`."""
    return answer.found if isinstance(answer, QpResponse) else answer


def plan_of(answer: Answer) -> Plan:
    if isinstance(answer, QpResponse):
        return answer.responder.plan(answer.found.point)
    return answer.plan


class OwnProblem:
    """Where `apdg` could take the agent, a price is answered as it does, and so in microseconds.

    That is by the last active set while it holds, and otherwise by the QP solver in a thread.
    """

    def __init__(self, node: Node, data: StepData, priced: Priced, clock: Clock) -> None:
        self.responder: Responder | None = None
        if _is_quadratic(node, data, priced):
            with suppress(ConvergenceError):  # Its state is absurd, as after a run has diverged.
                self.responder = Responder(node.model, node.name, data, priced.quota)
        self.last: Answer | None = None  # To a price or a least slack.
        self.price = np.zeros(len(priced))  # That of the last answer.
        self.failure: Exception | None = None  # Of the last solve that had no answer.
        # By how much the algorithm's slack is below the true one, so that it aims inside a limit.
        self.backoff: Array | float = 0.0
        self._name = node.name
        self._data = data
        self._priced = priced
        self._clock = clock
        self._penalised: PenalisedResponder | None = None

    def shown(self, answer: Answer) -> Response:
        """As the algorithm gets it, with arrays that it may change."""
        found = numbers_of(answer)
        planned = partial(plan_of, answer)
        return Response(found.slack - self.backoff, found.cost, found.price.copy(), planned)

    def open(self, openings: Mapping[int, Opening]) -> None:
        """The neighbours' measured states have arrived, so its copies can become variables."""
        ocp = opened(self._data.ocp, openings)
        self._data = self._data.with_ocp(replace(ocp, coupling=replace(ocp.coupling, readers={})))

    async def respond(self, price: Array, penalty: Array | float) -> bool:
        """Returns whether that took a solver."""
        price = price + penalty * self.backoff
        if self.responder is None or isinstance(penalty, np.ndarray):
            penalties = np.broadcast_to(penalty, price.shape)
            if penalties.any():
                return await self._solve(lambda: self._convex.under_penalty(price, penalties))
            return await self._solve(lambda: self._convex.at_price(price))
        responder = self._under(self.responder, penalty) if penalty else self.responder
        found = responder.cached(price)
        needs_solver = found is None
        if found is None:
            work = partial(responder.solve, price)
            with self._noting_failure():
                is_instant = responder.projector.is_instant
                found = work() if is_instant else await self._clock.offload(work)
        self.last, self.price = QpResponse(self.responder, found), found.price
        return needs_solver

    async def respond_within(self, least_slack: Array, max_price: Array) -> bool:
        least = least_slack + self.backoff
        return await self._solve(lambda: self._convex.within(least, max_price))

    def proposed(self, inputs: Array) -> PricedPlan:
        last = self.last if isinstance(self.last, PricedPlan) else None
        return self._convex.proposed(inputs, last, self.price)

    def program(self) -> QuadraticProgram:
        if (responder := self.responder) is None:
            reason = "exists only for a fleet that apdg could take, with no linear or shared cost, "
            raise ModelError(f"{reason}no balance and no neighbours; use respond instead", "qp")
        polytope = responder.projector.polytope
        size = responder.H.shape[1]
        base_plan = responder.rough_plan(np.zeros(size)).inputs
        plan_map = np.zeros((*base_plan.shape, size))
        for variable, unit in enumerate(np.eye(size)):
            plan_map[..., variable] = responder.rough_plan(unit).inputs - base_plan
        return QuadraticProgram(
            base_cost=responder.base_cost,
            G=read_only(polytope.G),
            h=read_only(polytope.h),
            base_slack=read_only(responder.base_slack),
            H=read_only(responder.H),
            base_plan=read_only(base_plan),
            plan_map=read_only(plan_map),
        )

    @cached_property
    def _convex(self) -> ConvexResponder:
        data = self._data
        ocp = with_pins(data.ocp, data.constraints.pinned)
        return ConvexResponder(self._name, data.agent, ocp, data.state, self._priced)

    async def _solve(self, work: Callable[[], PricedPlan]) -> bool:
        with self._noting_failure():
            self.last = await self._clock.offload(work)
        self.price = self.last.price
        return True

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """So that a controller can tell it from a mistake in the algorithm's own code."""
        try:
            yield
        except AsyncMPCError as error:
            self.failure = error
            raise

    def _under(self, responder: Responder, penalty: float) -> PenalisedResponder:
        if self._penalised is None or self._penalised.penalty != penalty:
            self._penalised = PenalisedResponder(responder, penalty)
        return self._penalised


def _is_quadratic(node: Node, data: StepData, priced: Priced) -> bool:
    """Whether the condensed QP can state this agent's problem."""
    fleet, model = node.fleet, node.model
    if not priced.has_only_sides or model.has_choices:
        return False
    if has_local_obstacles(node.subsystem, data.ahead):
        return False
    try:
        matrix_entries(node.subsystem, fleet.horizon, fleet.shared.rows, True)
        _ = model.condensed
    except ModelError:  # It is too large, or badly conditioned.
        return False
    return True
