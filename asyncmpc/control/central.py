"""The same problem solved in one piece, as a reference for the distributed answer."""

import asyncio
import time as wall
from collections.abc import Sequence
from functools import partial
from typing import Any

import anyio.to_thread

from asyncmpc.control import failures
from asyncmpc.control.controller import require_no_event_loop
from asyncmpc.control.disturbances import blaming_tubes
from asyncmpc.control.preparation import (
    build_nodes,
    concluded,
    prepare,
    read_time,
)
from asyncmpc.control.readings import read_all
from asyncmpc.control.timeline import Timeline, undone_if_refused
from asyncmpc.errors import ConvergenceError
from asyncmpc.local.design.fleet import Fleet
from asyncmpc.local.statement.relaxation import shortfall
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.problem import Problem
from asyncmpc.model.settings import Settings
from asyncmpc.protocol.certificate import Certificate, Refutation, Tolerance
from asyncmpc.protocol.groups.split import Split
from asyncmpc.protocol.interior.part import AgentPart
from asyncmpc.protocol.interior.solver import solve_directly
from asyncmpc.protocol.negotiation import Log
from asyncmpc.results.step_result import Outcome, Status, StepResult, step_result


class CentralController:
    """Sees every model and state, and solves the problem of `Controller` with no messages.

    It is a baseline, so its results have `status="uncertified"`.
    """

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        fleet = Fleet.from_problem(problem, settings)
        exact = fleet.settings.replace(method="interior")
        if problem.terminal == "none":  # Only here does the default margin depend on the method.
            exact = exact.replace(margin=fleet.margin)
        _, self._nodes = build_nodes(problem, None, exact)
        self._problem = problem
        self._timeline = Timeline(fleet)

    async def step(
        self,
        states: Any = None,
        *,
        measurements: Any = None,
        previous_inputs: Any = None,
        time: int | None = None,
        forecast: Forecast | None = None,
    ) -> StepResult:
        """As `Controller.step`. `solve_time` is wall time on either clock."""
        nodes, timeline = self._nodes, self._timeline
        with undone_if_refused(timeline, nodes):
            time = read_time(time, timeline.next_time)
            readings = read_all(self._problem, states, measurements, previous_inputs)
            step_data = prepare(nodes, readings, time, forecast, timeline)
            timeline.note(step_data[0])
            with blaming_tubes(nodes, step_data):
                solve = partial(solve_centrally, nodes[0].fleet, step_data)
                result, totals = await anyio.to_thread.run_sync(solve)
            timeline.note(step_data[0], totals[0])
            return concluded(nodes, step_data, result)

    def step_sync(
        self,
        states: Any = None,
        *,
        measurements: Any = None,
        previous_inputs: Any = None,
        time: int | None = None,
        forecast: Forecast | None = None,
    ) -> StepResult:
        """`step` for plain scripts, where no event loop is running."""
        require_no_event_loop()
        return asyncio.run(
            self.step(
                states,
                measurements=measurements,
                previous_inputs=previous_inputs,
                time=time,
                forecast=forecast,
            )
        )


def solve_centrally(fleet: Fleet, step_data: Sequence[StepData]) -> tuple[StepResult, Array]:
    """The optimal plans, and their totals by stage and row."""
    started = wall.perf_counter()
    parts = [AgentPart(fleet, data) for data in step_data]
    ending = solve_directly(fleet, step_data[0], Tolerance.of(fleet), parts)
    if isinstance(ending, Refutation):
        raise failures.infeasible(ending, fleet)
    if not isinstance(ending, Certificate):
        raise ConvergenceError(
            "the central problem could not be solved accurately, though it was not found "
            "infeasible; check the measured states, or bring extreme weights closer"
        )
    assert ending.totals is not None
    status: Status = "degraded" if ending.gave_way or ending.exceeds else "uncertified"
    split, use = Split(fleet, step_data[0]), ending.totals - step_data[0].shared.base
    over = ending.exceeds and not split.is_within(use, split.room)
    outcomes = []
    for name, part, data in zip(fleet.names, parts, step_data, strict=True):
        plan = part.plans[ending.check - 1]
        outcomes.append(
            Outcome(
                name=name,
                status=status,
                plan=plan,
                cost=data.terms.cost(plan),
                prices=ending.prices,
                method="central",
                log=Log(),
                group=fleet.names,
                shortfall=shortfall(data.terms, plan),
                over_allowance=over,
            )
        )
    seconds = wall.perf_counter() - started
    return step_result(fleet.names, outcomes, ending.fleet_cost, seconds), ending.totals
