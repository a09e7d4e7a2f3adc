"""Run a whole fleet of agents in this process, one step at a time."""

import asyncio
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np

from asyncmpc.errors import AsyncMPCError, ConvergenceError
from asyncmpc.local.formulation import fleet_terms
from asyncmpc.local.terms import Breach, Plan
from asyncmpc.local.totals import as_plan, shared_breach, totals_of
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.network import Network
from asyncmpc.model.problem import Problem
from asyncmpc.model.settings import Settings
from asyncmpc.protocol.certificate import Certificate, Refutation, Stall, Verdict
from asyncmpc.protocol.negotiation import GaveUp, Solution
from asyncmpc.runtime import failures
from asyncmpc.runtime.agent import AgentRun, OutOfTime
from asyncmpc.runtime.briefing import PeakFloor, brief, enlist, read_deadline, read_time
from asyncmpc.runtime.clock import RealClock, VirtualClock
from asyncmpc.runtime.member import NoFallback
from asyncmpc.runtime.result import StepResult, step_result
from asyncmpc.runtime.stage import Links, TaskCrew
from asyncmpc.runtime.threads import SolverThreads
from asyncmpc.runtime.trace import Recorder


class Controller:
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
        self._wiring, self._members = enlist(problem, network, settings)
        self._problem = problem
        self._threads = SolverThreads()
        self._busy = threading.Lock()
        self._next_time = 0
        self._peak = PeakFloor(self._members[0].fleet)
        slowest = max(subsystem.compute_time for subsystem in problem.subsystems)
        self._patience = patience(self.settings, self._wiring.longest_fixed_delay + slowest)

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def network(self) -> Network:
        return self._wiring.network

    @property
    def settings(self) -> Settings:
        return self._members[0].fleet.settings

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
        with one_at_a_time(self._busy):
            size = len(self._members)
            virtual = self.settings.clock == "virtual"
            crew = TaskCrew(VirtualClock(size) if virtual else RealClock(self._threads))
            time, deadline = read_time(time, self._next_time), read_deadline(deadline)
            situations = brief(self._problem, self._members, states, time, forecast, self._peak)
            self._next_time = time + 1
            self._peak.note(situations[0])
            links = Links(self._wiring, crew.clock, time, Recorder() if trace else None)
            runs = [
                AgentRun(
                    member,
                    now,
                    crew.clock,
                    *links.of(index),
                    patience=self._patience if deadline == math.inf else math.inf,
                    pauses=self._wiring.downtime(index, time),
                    recorder=links.recorder,
                )
                for index, (member, now) in enumerate(zip(self._members, situations, strict=True))
            ]
            outcome = await self._negotiate(crew, runs, deadline)
            totals, _ = totals_of(situations, outcome["plans"])
            self._peak.note(situations[0], totals[0])
            shared = fleet_terms(self._members[0].fleet, situations[0].shared)
            return step_result(
                self._members,
                situations,
                **outcome,
                fleet_cost=shared.cost(as_plan(totals)),
                solve_time=crew.finished_at or 0.0,
                messages=sum(run.messages for run in runs),
                iterations=[run.log.updates for run in runs],
                qp_solves=[run.log.solver_calls for run in runs],
                trace=links.trace(),
            )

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

    async def _negotiate(
        self, crew: TaskCrew, runs: Sequence[AgentRun], deadline: float
    ) -> dict[str, Any]:
        certificates: list[Certificate] = []

        def collect(verdict: Verdict) -> None:
            if isinstance(verdict, Refutation):
                crew.finish(failures.infeasible(verdict, runs[0].member.fleet))
            elif isinstance(verdict, Stall):
                crew.finish(GaveUp(failures.stalled(verdict)))
            elif isinstance(verdict, Certificate):
                certificates.append(verdict)
                if len(certificates) == len(runs):
                    crew.finish()

        # Without this, a fleet in which every agent is dead would have nobody left to give up.
        if deadline == math.inf and self._wiring.all_die(runs[0].now.time):
            crew.clock.call_at(self._patience, crew.finish, GaveUp("every agent is dead"))
        crew.clock.call_at(deadline, crew.finish, OutOfTime.after(deadline))
        try:
            await crew.run(partial(run.run, collect) for run in runs)
            # Nothing is stored unless every plan is sound, so a fallback is always of one step.
            kept = [run.solution() for run in runs]
            # A last line of defence, which knows nothing of scales, margins or dropped rows.
            if broken := self._breach(runs, [each.plan for each in kept]):
                raise ConvergenceError(f"the agreed plans break {broken}, and were discarded")
        except (GaveUp, ConvergenceError) as ending:
            return failures.fall_back(ending, runs, deadline, self._fallback)

        for run, solution in zip(runs, kept, strict=True):
            run.member.keep(run.now, solution)
        return certified_outcome(kept)

    def _breach(
        self, runs: Sequence[AgentRun], plans: Sequence[Plan], stages: int | None = None
    ) -> Breach | None:
        shared = fleet_terms(self._members[0].fleet, runs[0].now.shared)
        return shared_breach(shared, *totals_of([run.now for run in runs], plans), stages)

    def _fallback(self, runs: Sequence[AgentRun]) -> dict[str, Any]:
        plans, prices, stages = zip(*(run.member.fallback(run.now) for run in runs), strict=True)
        if broken := self._breach(runs, plans, stages[0]):
            raise NoFallback(f"the last certified plans would now break {broken}")
        method = self.settings.method
        return {"status": "fallback", "plans": plans, "prices": prices[0], "method": method}


def certified_outcome(solutions: Sequence[Solution]) -> dict[str, Any]:
    certificate, method = solutions[0].certificate, solutions[0].method
    # Agents differ only on a pinned limit, whose first unit would go to whoever values it most.
    bids = np.array([each.certificate.prices for each in solutions])
    prices = np.take_along_axis(bids, np.abs(bids).argmax(axis=0)[None], axis=0)[0]
    shared = {"prices": prices, "gap_bound": certificate.gap_bound, "method": method}
    return {"status": "certified", "plans": [each.plan for each in solutions], **shared}


def patience(settings: Settings, slowest_hop: float) -> float:
    return settings.patience or 30 + 200 * slowest_hop


@contextmanager
def one_at_a_time(busy: threading.Lock) -> Iterator[None]:
    if not busy.acquire(blocking=False):
        raise AsyncMPCError(
            "a step is already running here, and steps cannot overlap; await it first, or give "
            "each task its own controller"
        )
    try:
        yield
    finally:
        busy.release()


def require_no_event_loop() -> None:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return
    raise AsyncMPCError(
        "step_sync would block the event loop that is running here, as one always is in "
        "Jupyter; use `await controller.step(...)`"
    )
