"""The same problem solved in one piece, as a reference for the distributed answer."""

import asyncio
import time as wall
from collections.abc import Sequence
from typing import Any

import anyio.to_thread

from asyncmpc.blas import ONE_THREAD
from asyncmpc.errors import ConvergenceError
from asyncmpc.local.situation import Situation
from asyncmpc.model.fleet import Fleet
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.problem import Problem
from asyncmpc.model.settings import Settings
from asyncmpc.protocol.certificate import Certificate, Refutation
from asyncmpc.protocol.interior.part import AgentPart
from asyncmpc.protocol.interior.solver import solve_directly
from asyncmpc.runtime import failures
from asyncmpc.runtime.briefing import PeakFloor, brief, enlist, read_time
from asyncmpc.runtime.controller import require_no_event_loop
from asyncmpc.runtime.result import StepResult, step_result


class CentralController:
    """Sees every model and state, and solves the problem of `Controller` with no messages.

    It is a baseline, so its results have `status="uncertified"`.
    """

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        fleet = Fleet.from_problem(problem, settings)
        exact = fleet.settings.replace(method="interior")
        if problem.terminal == "none":  # Only here does the default margin depend on the method.
            exact = exact.replace(margin=fleet.margin)
        _, self._members = enlist(problem, None, exact)
        self._problem = problem
        self._next_time = 0
        self._peak = PeakFloor(fleet)

    async def step(
        self, states: Any, *, time: int | None = None, forecast: Forecast | None = None
    ) -> StepResult:
        """As `Controller.step`. `solve_time` is wall time on either clock."""
        time = read_time(time, self._next_time)
        situations = brief(self._problem, self._members, states, time, forecast, self._peak)
        self._next_time = time + 1
        self._peak.note(situations[0])
        return await anyio.to_thread.run_sync(ONE_THREAD.run, self._solve, situations)

    def step_sync(
        self, states: Any, *, time: int | None = None, forecast: Forecast | None = None
    ) -> StepResult:
        """`step` for plain scripts, where no event loop is running."""
        require_no_event_loop()
        return asyncio.run(self.step(states, time=time, forecast=forecast))

    def _solve(self, situations: Sequence[Situation]) -> StepResult:
        started, fleet = wall.perf_counter(), self._members[0].fleet
        parts = [AgentPart(fleet.names[index], index, now) for index, now in enumerate(situations)]
        ending = solve_directly(fleet, situations[0], self._members[0].seat.tolerance, parts)
        if isinstance(ending, Refutation):
            raise failures.infeasible(ending, fleet)
        if not isinstance(ending, Certificate):
            raise ConvergenceError(
                "the central problem could not be solved accurately, though it was not found "
                "infeasible; check the measured states, or bring extreme weights closer"
            )
        assert ending.totals is not None
        self._peak.note(situations[0], ending.totals[0])
        return step_result(
            self._members,
            situations,
            [part.plan for part in parts if part.plan],
            status="uncertified",
            prices=ending.prices,
            solve_time=wall.perf_counter() - started,
            method="central",
            fleet_cost=ending.fleet_cost,
        )
