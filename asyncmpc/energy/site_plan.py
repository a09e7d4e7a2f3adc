"""The plan that the agents agreed on in one step, told in steps and for every station."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from asyncmpc.energy.needs import Steps
from asyncmpc.energy.site_problem import Claim, Supply
from asyncmpc.energy.stages import Stages
from asyncmpc.model.arrays import Array
from asyncmpc.results.step_result import PerAgent, StepResult

# A planned power of no more than this is the solver's round-off, and counts as 0.
_NEGLIGIBLE_KW = 1e-6
_NOTICEABLE_KWH = 1e-3
# A result has a column for each car of a station, and at least so many.
_LEAST_COLUMNS = 2


@dataclass(frozen=True, eq=False)
class SitePlan:
    ahead: Steps
    claims: Sequence[Claim]  # One for each agent.
    supply: Supply
    stages: Stages
    agreed: StepResult  # By agent and stage.

    def moves(self) -> list[Array]:
        """For each claim, its inputs in this step."""
        return [np.where(move > _NEGLIGIBLE_KW, move, 0.0) for move in self.agreed.inputs]

    @property
    def is_short(self) -> bool:
        """Whether it leaves some car without all that is due."""
        return any(
            need.due_kwh - kwh > _NOTICEABLE_KWH
            for claim, path in zip(self.claims, self.agreed.predicted_states, strict=True)
            for need, kwh in zip(claim.needs, path[-1], strict=False)
        )

    @cached_property
    def powers(self) -> Mapping[str, Array]:
        """By station, a power for each step that it can give. Together they keep the limits.

        Later stages may lie between the levels. So they are rounded down, and a station that has
        fallen behind its plan by that is raised wherever there is room.
        """
        planned, powers = {}, {}
        for claim, plan in zip(self.claims, self.agreed.plans, strict=True):
            kw = np.where(plan > _NEGLIGIBLE_KW, plan, 0.0).sum(axis=1)
            planned[claim.outlet.name] = self.stages.by_step(kw)
            rounded = np.array([claim.outlet.rounded_down(each) for each in kw])
            powers[claim.outlet.name] = self.stages.by_step(rounded)

        switched = [claim for claim in self.claims if claim.outlet.least and claim.needs]
        behind = {claim.outlet.name: 0.0 for claim in switched}  # In kW × steps.
        for step in range(1, len(self.supply.room_kw) if switched else 0):
            now = {name: float(own[step]) for name, own in powers.items()}
            for name in behind:
                behind[name] += planned[name][step] - now[name]
            for outlet, needs, _ in sorted(switched, key=lambda each: -behind[each.outlet.name]):
                name, most = outlet.name, max(need.most_kw[step] for need in needs)
                raised = min(outlet.rounded_up(now[name] + behind[name]), most)
                if behind[name] > _NEGLIGIBLE_KW and self.supply.fits(now | {name: raised}, step):
                    behind[name] -= raised - now[name]
                    now[name] = powers[name][step] = raised
        return powers

    def result(self, names: Sequence[str], least_steps: int) -> StepResult:
        """With a row for each step, and zeros for the stations that had nothing to plan."""
        agreed, stages = self.agreed, self.stages
        steps = max(int(stages.edges[-1]), least_steps)
        place = {name: at for at, name in enumerate(claim.outlet.name for claim in self.claims)}

        def padded(table: Array, rows: int) -> Array:
            missing = rows - len(table), max(_LEAST_COLUMNS - table.shape[1], 0)
            return np.pad(table, [(0, count) for count in missing])

        def plan_of(name: str) -> Array:
            if name not in place:
                return np.zeros((steps, _LEAST_COLUMNS))
            return padded(stages.by_step(agreed.plans[place[name]]), steps)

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
