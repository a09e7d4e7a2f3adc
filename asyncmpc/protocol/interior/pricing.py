"""An agent's terms of the Benders cuts: what each of its choices would cost, and would use.

It solves its own problem at the fleet's price, once within each choice that is worth a solve.
`benders.py` has the search that asks for this.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from asyncmpc.local.commitment import integrality_gap
from asyncmpc.local.ipm.building import subproblem_of
from asyncmpc.local.ipm.diagnosis import least_use
from asyncmpc.local.ipm.iterate import WarmPoint, cost_at_price
from asyncmpc.local.ipm.subproblem import Subproblem
from asyncmpc.local.ocp import OCP, Plan
from asyncmpc.local.switching import Box, Breaks, Choices
from asyncmpc.model.arrays import Array, range_over_box
from asyncmpc.protocol.interior.messages import (
    HUGE,
    Column,
    FindOptimalityCut,
    Use,
    finite,
)

# A choice that is nearer than this says too little about the slope of the reduced cost beyond it.
_LEAST_TELLING_DISTANCE = 1e-3
# Several inputs have very many orthants. Once so many have a slope, the rest count as free.
_MOST_ORTHANTS = 12
_FEW_LEVELS = 12
# Of a state's size: two linear models whose plans differ by less count as the same.
_SAME_MODEL = 1e-6


class _ReducedCost(NamedTuple):
    amount: float
    is_guess: bool = False


class ChoicePricer:
    """It compares the choices `among` with `plan`, which the last solve has given the agent."""

    def __init__(
        self,
        choices: Choices,
        among: Sequence[int],
        ocp: OCP,
        alone: OCP,
        plan: Plan,
        row_sizes: Array,
        is_nonlinear: bool,
    ) -> None:
        """Reduced costs come from the problem `alone`, in which neighbours keep to their plans.

        Proofs come from `ocp`, in which neighbours may do anything.
        """
        self._alone = alone
        self._choices = choices
        self._ocp = ocp
        self._plan = plan
        self._row_sizes = row_sizes
        self._distances = choices.distances(plan.inputs, among)
        # A nonlinear plant's near level says nothing of a far one. But many levels lie so close
        # that the SQP iterations can go from one to the next.
        self._may_differ = is_nonlinear and len(among) <= _FEW_LEVELS

    def columns(
        self, price: Array, near: WarmPoint, request: FindOptimalityCut, *, looks_ahead: bool
    ) -> tuple[Column, ...]:
        """One for each choice, but for those that are proved to leave the agent no plan."""
        columns = []
        costs = self._reduced_costs(price, near, request.accuracy)
        gaps = self._integrality_gaps(costs, price, near, request.accuracy) if looks_ahead else {}
        for at, cost in costs.items():
            box, breaks = self._choices.listed[at]
            likely = self._plan._replace(inputs=self._choices.moved_into(at, self._plan.inputs))
            column = Column(
                choice=at,
                reduced_cost=cost.amount,
                is_guess=cost.is_guess,
                integrality_gap=gaps.get(at, 0.0),
                distance=self._distances[at],
                breaks_now=Breaks.NOW in breaks,
                breaks_later=Breaks.LATER in breaks,
                use=use_within(self._ocp, box, likely, request.stages),
            )
            columns.append(column)
        return tuple(columns)

    def least_uses(self, direction: Array) -> dict[int, float]:
        """For each choice, a lower bound on `directionᵀuse`."""
        return {at: self._least_use(at, direction) for at in self._distances}

    def _reduced_costs(
        self, price: Array, near: WarmPoint, accuracy: float
    ) -> dict[int, _ReducedCost]:
        """By how much each choice raises `cost + price·use` above that of the plan.

        Only the nearest choice of each orthant is solved. Those beyond it are guessed to cost as
        much for their distance. With one input that errs on the low side, as the cost is convex.
        """
        of_plan = self._alone.cost(self._plan) + price @ self._ocp.use.of(self._plan).ravel()
        costs: dict[int, _ReducedCost] = {}
        slopes: dict[Hashable, float] = {}  # By orthant: the reduced cost per unit of distance.
        for at, distance in self._distances.items():
            orthant = self._orthant(at)
            if distance == 0 and self._was_open(at):  # Then the plan is the best within it.
                costs[at] = _ReducedCost(0.0)
            elif orthant in slopes or len(slopes) >= _MOST_ORTHANTS:
                costs[at] = _ReducedCost(distance * slopes.get(orthant, 0.0), is_guess=True)
            elif (
                cost := cost_at_price(self._subproblem(at, self._alone), price, near, accuracy)
            ) is not None:
                amount = float(cost - of_plan) if abs(cost - of_plan) > accuracy else 0.0
                costs[at] = _ReducedCost(amount)
                if distance > _LEAST_TELLING_DISTANCE:
                    slopes[orthant] = amount / distance
            elif self._least_use(at, np.zeros_like(price)) < HUGE:  # It may have a plan after all.
                costs[at] = _ReducedCost(0.0, is_guess=True)
        return costs

    def _integrality_gaps(
        self, costs: Mapping[int, _ReducedCost], price: Array, near: WarmPoint, accuracy: float
    ) -> dict[int, float]:
        """Each is counted from the least of them.

        A choice that is only guessed at, or too dear to beat the nearest whatever its own gap is,
        gets no solve. It takes the gap of the nearest.
        """
        gaps: dict[int, float] = {}
        to_beat = np.inf
        for at, cost in costs.items():
            if not cost.is_guess and cost.amount < to_beat:
                subproblem, switches = self._subproblem(at, self._alone), self._choices.switches
                tangent_at = near.unknowns_of(subproblem)
                gap = integrality_gap(subproblem, switches, price, tangent_at, accuracy)
                gaps[at] = finite(gap)
                to_beat = min(to_beat, cost.amount + gap)
        nearest, least = next(iter(gaps.values()), 0.0), min(gaps.values(), default=0.0)
        return {at: gaps.get(at, nearest) - least for at in costs}

    def _was_open(self, at: int) -> bool:
        """Whether the last solve could have taken any plan of this choice."""
        solved = Box.of(self._ocp)
        return all(map(solved.contains, self._choices.listed[at].box))

    def _orthant(self, at: int) -> Hashable:
        """Choices have the same if they move each input the same way, and bind the same stages."""
        box, breaks = self._choices.listed[at]
        if self._may_differ and has_own_model(box, self._alone, self._plan):
            return at
        move = self._plan.inputs[0]
        signs = np.sign(move.clip(box.lower[0], box.upper[0]) - move)
        return *signs.tolist(), breaks, box.lower[1:].tobytes(), box.upper[1:].tobytes()

    def _least_use(self, at: int, direction: Array) -> float:
        return finite(least_use(self._subproblem(at, self._ocp), direction))

    def _subproblem(self, at: int, ocp: OCP) -> Subproblem:
        ocp = self._choices.listed[at].box.applied_to(ocp)
        return subproblem_of(ocp, self._plan.states[0], self._row_sizes)


def has_own_model(box: Box, ocp: OCP, plan: Plan) -> bool:
    """Whether the linearisation in `ocp` is wrong about the box's nearest inputs to the plan."""
    inputs = plan.inputs.clip(*box)
    usual, own = (run_instead(each, plan, inputs).states for each in (ocp, box.applied_to(ocp)))
    return bool((np.abs(own - usual) > _SAME_MODEL * np.abs(usual).max(axis=0)).any())


def run_instead(ocp: OCP, plan: Plan, inputs: Array) -> Plan:
    """With these inputs in place of the plan's."""
    return ocp.dynamics.given(plan.copies).run(plan.states[0], inputs)


def use_within(ocp: OCP, box: Box, likely: Plan, stages: int) -> Use:
    """The range of the use over the first `stages`, as far as the box alone tells."""
    C, D = ocp.use.C, ocp.use.on_inputs
    least, most = range_over_box(
        D, box.lower[:stages].clip(-HUGE), box.upper[:stages].clip(max=HUGE)
    )
    if C is not None:
        # The first state is measured. The later ones could be anything, for all that the box says.
        measured, on_states = C @ likely.states[0], C.any(axis=1)
        least[0] += measured
        most[0] += measured
        least[1:, on_states] = -HUGE
        most[1:, on_states] = HUGE
    return Use(likely=ocp.use.of(likely)[0], least=least, most=most)
