"""What the agents of a charging site have agreed on, told back in steps and stations.

The agents plan by stage, and only their first moves are ones that a station can give. So the later
stages are spread over their steps and rounded here, for schedules and for a step to fall back on.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from asyncmpc.energy.ledger import Dispatch, Setpoint
from asyncmpc.energy.site_problem import Claim, Supply
from asyncmpc.energy.stays import Steps
from asyncmpc.energy.values import Stages
from asyncmpc.model.arrays import Array
from asyncmpc.results.step_result import PerAgent, StepResult

# A planned power of no more than this is the solver's round-off, and counts as 0.
_NEGLIGIBLE_KW = 1e-6
_NOTICEABLE_KWH = 1e-3
# A result has a column for each car of a station, and at least so many.
_LEAST_COLUMNS = 2


@dataclass(frozen=True, eq=False)
class SitePlan:
    """What the agents agreed on in one step."""

    ahead: Steps
    claims: Sequence[Claim]  # One for each agent.
    supply: Supply
    stages: Stages
    agreed: StepResult  # By agent and stage.

    def moves(self) -> list[Array]:
        """For each claim, its inputs in this step."""
        return list(map(_without_round_off, self.agreed.inputs))

    @property
    def is_short(self) -> bool:
        """Whether it leaves some car without all that is due."""
        return any(
            need.due_kwh - kwh > _NOTICEABLE_KWH
            for claim, path in zip(self.claims, self.agreed.predicted_states, strict=True)
            for need, kwh in zip(claim.needs, path[-1], strict=False)
        )

    @cached_property
    def dispatch(self) -> Dispatch:
        """For each station and step, an offer that it can make. Together they keep the limits.

        Later stages may lie between the levels. So they are rounded down, and a station that has
        fallen behind its plan by that is raised wherever there is room.
        """
        supply, steps = self.supply, len(self.supply.room_kw)
        planned, offers = {}, {}  # By claim: its inputs at each step.
        for claim, plan in zip(self.claims, self.agreed.plans, strict=True):
            if claim.needs:
                kw = _without_round_off(plan)
                planned[claim] = self.stages.by_step(kw.sum(axis=1))
                offers[claim] = self.stages.by_step(np.vectorize(claim.outlet.rounded_down)(kw))
                if claim.outlet.has_pilot:  # A stage that joins unlike steps may mix its inputs.
                    offers[claim] *= claim.inputs.serving[0][:, None] == np.arange(kw.shape[1])

        behind = {claim: 0.0 for claim in offers if claim.outlet.least}  # In kW × steps.
        for step in range(1, steps if behind else 0):
            for claim in behind:
                behind[claim] += planned[claim][step] - offers[claim][step].sum()
            late = [claim for claim in behind if behind[claim] > _NEGLIGIBLE_KW]
            if not late:
                continue
            now = (zip(claim.loads, own[step], strict=True) for claim, own in offers.items())
            taken = supply.taken(chain.from_iterable(now))
            for claim in sorted(late, key=lambda each: -behind[each]):
                most, entry = claim.most_at(step)
                kw = offers[claim][step, entry]
                raised = min(claim.outlet.rounded_up(kw + behind[claim]), most)
                limits, per_kw = supply.weights(claim.loads[entry])
                with_it = taken[limits] + (raised - kw) * per_kw
                if supply.fits(with_it, step, limits):
                    behind[claim] -= raised - kw
                    offers[claim][step, entry], taken[limits] = raised, with_it
        setpoints = {claim.outlet.name: _setpoints(claim, own) for claim, own in offers.items()}
        return Dispatch(self.ahead.start, steps, setpoints)

    def result(self, names: Sequence[str], least_steps: int) -> StepResult:
        """With a row for each step, and zeros for the stations that had nothing to plan."""
        agreed, stages = self.agreed, self.stages
        steps = max(int(stages.edges[-1]), least_steps)
        place = {claim.outlet.name: at for at, claim in enumerate(self.claims)}

        def padded(table: Array, rows: int) -> Array:
            missing = rows - len(table), max(_LEAST_COLUMNS - table.shape[1], 0)
            return np.pad(table, [(0, count) for count in missing])

        def plan_of(name: str) -> Array:
            if name not in place:
                return np.zeros((steps, _LEAST_COLUMNS))
            parts = self.claims[place[name]].parts
            return padded(stages.by_step(agreed.plans[place[name]] * parts), steps)

        def path_of(name: str) -> Array:
            if name not in place:
                return np.zeros((steps + 1, _LEAST_COLUMNS))
            cars = agreed.predicted_states[place[name]].T
            path = [np.interp(np.arange(steps + 1), stages.edges, each) for each in cars]
            return padded(np.transpose(path), steps + 1)

        def for_all(values: PerAgent[Any], idle: object) -> PerAgent[Any]:
            return PerAgent((values[place[n]] if n in place else idle for n in names), names)

        plans, paths = PerAgent(map(plan_of, names), names), PerAgent(map(path_of, names), names)
        prices = stages.by_step(agreed.prices / stages.lengths[:, None])
        return replace(
            agreed,
            prices=np.pad(prices, [(0, steps - len(prices)), (0, 0)]),
            states=PerAgent((path[0].copy() for path in paths), names),
            inputs=PerAgent((plan[0].copy() for plan in plans), names),
            plans=plans,
            predicted_states=paths,
            iterations=for_all(agreed.iterations, 0),
            qp_solves=for_all(agreed.qp_solves, 0),
            shortfalls=for_all(agreed.shortfalls, 0.0),
            groups=(tuple(names),) if len(agreed.groups) == 1 else agreed.groups,
        )


def _setpoints(claim: Claim, inputs: Array) -> list[Setpoint]:
    """One for each run of steps that are alike."""
    table = np.column_stack([inputs.sum(axis=1), inputs @ claim.parts])
    changes = 1 + np.flatnonzero((table[1:] != table[:-1]).any(axis=1))
    return [Setpoint(step, *table[step].tolist()) for step in [0, *changes.tolist()]]


def fallback_result(
    dispatch: Dispatch, ahead: Steps, now_kw: Mapping[str, float], least_steps: int, time: int
) -> StepResult:
    """For a step that gave each station `now_kw` by an earlier plan. It has no cost or prices."""
    names, passed = list(now_kw), dispatch.step_at(ahead)
    steps = max(dispatch.steps - passed, least_steps)
    plans = np.zeros((len(names), steps, _LEAST_COLUMNS))
    for plan, name in zip(plans, names, strict=True):
        for setpoint in dispatch.setpoints_of(name):
            plan[max(setpoint.step - passed, 0) :, 0] = setpoint.car_kw
        plan[0, 0] = now_kw[name]
    paths = np.pad(ahead.step_hours * plans.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    return StepResult(
        status="fallback",
        cost=math.inf,
        gap_bound=math.inf,
        prices=np.zeros((steps, 1)),
        solve_time=0.0,
        messages=0,
        states=PerAgent(paths[:, 0].copy(), names),
        inputs=PerAgent(plans[:, 0].copy(), names),
        plans=PerAgent(plans, names),
        predicted_states=PerAgent(paths, names),
        iterations=PerAgent([0] * len(names), names),
        qp_solves=PerAgent([0] * len(names), names),
        method="interior",
        groups=(tuple(names),),
        shortfalls=PerAgent([0.0] * len(names), names),
        time=time,
    )


def _without_round_off(kw: Array) -> Array:
    return np.where(kw > _NEGLIGIBLE_KW, kw, 0.0)
