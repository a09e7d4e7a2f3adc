"""Run a whole fleet of agents in this process, one step at a time."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from asyncmpc.control.driver import Driver
from asyncmpc.control.node import NoFallback
from asyncmpc.control.preparation import build_nodes, prepare, read_deadline, read_time
from asyncmpc.control.step import Step
from asyncmpc.errors import AsyncMPCError
from asyncmpc.local.formulation import fleet_terms
from asyncmpc.local.totals import as_plan, shared_breach, totals_of
from asyncmpc.model.arrays import Array
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.network import Network
from asyncmpc.model.problem import Problem, read_states
from asyncmpc.model.settings import Settings
from asyncmpc.protocol.negotiation import GaveUp
from asyncmpc.results.step_result import Outcome, StepResult
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.channel import Links
from asyncmpc.transport.clock import RealClock, VirtualClock
from asyncmpc.transport.tasks import StepTasks


class Controller(Driver):
    """Distributed MPC for the subsystems of `problem`, which talk over `network`.

    The controller hands each agent its state, starts the agents and collects their plans. It has
    no part in their iteration or in their decision to stop. `async with` ends its solver threads
    promptly; without it they end when the controller is collected.

    Examples
    --------
    >>> from asyncmpc import Shared, Subsystem
    >>> room = Subsystem(A=0.9, B=1, Q=1, R=1, D=1)
    >>> controller = Controller(Problem(subsystems=[room] * 2, horizon=6, shared=Shared(max=1)))
    >>> result = controller.step_sync([-2, -2])
    >>> result.status, round(float(sum(result.inputs)[0]), 2)
    ('certified', 1.0)
    """

    def __init__(
        self, problem: Problem, network: Network | None = None, settings: Settings | None = None
    ) -> None:
        super().__init__(*build_nodes(problem, network, settings))
        self._problem = problem

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def network(self) -> Network:
        return self._wiring.network

    @property
    def settings(self) -> Settings:
        return self._nodes[0].fleet.settings

    async def step(
        self,
        states: Any,
        *,
        time: int | None = None,
        forecast: Forecast | None = None,
        deadline: float | None = None,
        trace: bool = False,
    ) -> StepResult:
        """Agree on plans for the measured `states`, and prove them safe and near-optimal.

        Parameters
        ----------
        states
            One per subsystem: a sequence in order, or a mapping by name.
        time
            The row of the schedules at which the horizon starts. By default one more than in the
            last call that was not refused, starting from 0.
        forecast
            Fresh values for this step, in place of constants and schedules.
        deadline
            Seconds on the step's clock, after which the last certified plans are shifted,
            verified and returned with `status="fallback"`.
        trace
            Record every update, message and check in `StepResult.trace`.

        Raises
        ------
        ModelError, InfeasibleError, ConvergenceError, DeadlineError
            After any of them, and after cancellation, the controller is ready for the next step.
        """
        with self._one_at_a_time():
            size, virtual = len(self._nodes), self.settings.clock == "virtual"
            tasks = StepTasks(VirtualClock(size) if virtual else RealClock(self._threads))
            time, deadline = read_time(time, self._next_time), read_deadline(deadline)
            measured = read_states(self._problem, states)
            step_data = prepare(self._nodes, measured, time, forecast, self._peak)
            links = Links(self._wiring, tasks.clock, time, Recorder() if trace else None)
            # Without this, a fleet in which every agent is dead would have nobody left to give up.
            if deadline == math.inf and self._wiring.all_die(time):
                tasks.clock.call_at(self._patience, tasks.finish, GaveUp("every agent is dead"))
            channels = list(map(links.of, range(size)))
            steps = self._begin(tasks, step_data, channels, deadline, links.recorder)
            return replace(await self._finish(tasks, steps, deadline), trace=links.trace())

    def step_sync(
        self,
        states: Any,
        *,
        time: int | None = None,
        forecast: Forecast | None = None,
        deadline: float | None = None,
        trace: bool = False,
    ) -> StepResult:
        """`step` for plain scripts, where no event loop is running."""
        require_no_event_loop()
        step = self.step(states, time=time, forecast=forecast, deadline=deadline, trace=trace)
        return asyncio.run(step)

    async def aclose(self) -> None:
        """End the solver threads. A later step would start them again."""
        await self._threads.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    def __repr__(self) -> str:
        settings = self.settings
        return (
            f"Controller({self.problem}, {self.network}, {settings.method}, {settings.clock} clock)"
        )

    def _verify(self, steps: Sequence[Step], outcomes: Sequence[Outcome], stages: int) -> None:
        totals = totals_of([step.now for step in steps], [each.plan for each in outcomes])
        terms = fleet_terms(self._nodes[0].fleet, steps[0].now.shared)
        if broken := shared_breach(terms, *totals, stages):
            raise NoFallback(f"the plans together would break {broken}")

    def _totals(self, steps: Sequence[Step], outcomes: Sequence[Outcome]) -> tuple[Array, float]:
        totals, _ = totals_of([step.now for step in steps], [each.plan for each in outcomes])
        terms = fleet_terms(self._nodes[0].fleet, steps[0].now.shared)
        return totals[0], terms.cost(as_plan(totals))


def require_no_event_loop() -> None:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return
    raise AsyncMPCError(
        "step_sync would block the event loop that is running here, as one always is in "
        "Jupyter; use `await controller.step(...)`"
    )
