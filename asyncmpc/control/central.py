"""The same problem solved in one piece, as a reference for the distributed answer."""

import asyncio
import time as wall
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

from asyncmpc.control.diagnostics import (
    NO_MOVES_FOUND,
    explaining_infeasibility,
    infeasible,
)
from asyncmpc.control.driver import Driver, Solved, require_no_event_loop
from asyncmpc.control.node import Node
from asyncmpc.control.preparation import (
    build_nodes,
    read_all,
    read_time,
)
from asyncmpc.errors import ConvergenceError
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.relaxation import shortfall
from asyncmpc.local.step_data import StepData
from asyncmpc.model.base import MeasurementsLike, StatesLike, WholeLike
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.problem import Problem
from asyncmpc.model.settings import Settings
from asyncmpc.protocol.allowances import Allocation
from asyncmpc.protocol.certificate import Certificate, FarkasCertificate, Stall
from asyncmpc.protocol.interior.agent import AgentWorker
from asyncmpc.protocol.interior.solver import solve_directly
from asyncmpc.protocol.negotiation import Log
from asyncmpc.results.step_result import Outcome, Status, StepResult


class CentralController(Driver):
    """Sees every model and state, and solves the problem of `Controller` with no messages.

    It is a baseline, so its results have `status="uncertified"`.

    Parameters
    ----------
    problem
        As for `Controller`.
    settings
        As for `Controller`, whose margins it keeps. It always solves by the interior-point method.

    Examples
    --------
    >>> from asyncmpc import CentralController, Problem, Shared, Subsystem
    >>> room = Subsystem(A=0.9, B=1, Q=1, R=1, D=1)
    >>> problem = Problem(subsystems=[room] * 2, horizon=6, shared=Shared(max=1))
    >>> CentralController(problem).step_sync([-2, -2]).inputs[0].round(2)
    array([0.5])
    """

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        fleet = Fleet.from_problem(problem, settings)
        exact = fleet.settings.replace(method="interior")
        if problem.terminal == "none":  # Only here does the default margin depend on the method.
            exact = exact.replace(margin=fleet.margin)
        super().__init__(*build_nodes(problem, None, exact))

    async def step(
        self,
        states: StatesLike | None = None,
        *,
        measurements: MeasurementsLike | None = None,
        previous_inputs: StatesLike | None = None,
        time: WholeLike | None = None,
        forecast: Forecast | None = None,
    ) -> StepResult:
        """The optimal plans for the measured `states`. `solve_time` is wall time on either clock.

        Parameters
        ----------
        states, measurements, previous_inputs, time, forecast
            As for `Controller.step`.
        """
        # Steps may overlap, as in a sweep over states, unless one needs the inputs of the last.
        has_memory = any(node.model.has_memory for node in self._nodes)
        with self._one_at_a_time() if has_memory else nullcontext():
            time = read_time(time, self._timeline.next_time)
            readings = read_all(self._nodes, states, measurements, previous_inputs)
            return await self._take_step(readings, time, forecast, self._solve)

    async def _solve(self, step_data: list[StepData]) -> Solved:
        return await self._threads.run(partial(solve_centrally, self._nodes, step_data))

    def step_sync(
        self,
        states: StatesLike | None = None,
        *,
        measurements: MeasurementsLike | None = None,
        previous_inputs: StatesLike | None = None,
        time: WholeLike | None = None,
        forecast: Forecast | None = None,
    ) -> StepResult:
        """`step` for plain scripts, where no event loop is running.

        Parameters
        ----------
        states, measurements, previous_inputs, time, forecast
            As for `Controller.step`.
        """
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


def solve_centrally(nodes: Sequence[Node], step_data: Sequence[StepData]) -> Solved:
    """`interior`, with direct calls in place of messages. It is heavy, and belongs in a thread."""
    started, fleet = wall.perf_counter(), nodes[0].fleet
    parts = [AgentWorker(fleet, data) for data in step_data]
    with explaining_infeasibility(nodes, step_data):
        ending = solve_directly(fleet, step_data[0], parts, may_relax=nodes[0].continues)
        if isinstance(ending, FarkasCertificate):
            raise infeasible(ending, fleet)
    if isinstance(ending, Stall) and ending.in_rounding:
        raise ConvergenceError(NO_MOVES_FOUND)
    if not isinstance(ending, Certificate):
        raise ConvergenceError(
            "the central problem could not be solved accurately, though it was not found "
            "infeasible; check the measured states, or bring extreme weights closer"
        )
    assert ending.totals is not None
    status: Status = "degraded" if ending.is_relaxed or ending.exceeds else "uncertified"
    split, use = Allocation(fleet, step_data[0]), ending.totals - step_data[0].shared.base
    over = ending.exceeds and not split.fits(use, split.room)
    outcomes = []
    for name, part, data in zip(fleet.names, parts, step_data, strict=True):
        plan = part.plan_to_apply(ending.check)
        outcomes.append(
            Outcome(
                name=name,
                status=status,
                plan=plan,
                cost=data.ocp.cost(plan),
                prices=ending.prices,
                method="central",
                log=Log(),
                group=fleet.names,
                shortfall=shortfall(data.ocp, plan),
                over_allowance=over,
            )
        )
    return Solved(outcomes, ending.totals, ending.fleet_cost, wall.perf_counter() - started)
