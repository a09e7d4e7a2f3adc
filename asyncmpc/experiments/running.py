"""Run an algorithm on a scenario: its first step alone, or one step after another.

The library's own methods can run in its place. The observer then stops all at the same true
accuracy, so that their times compare the iterations alone, and not their stopping rules.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, get_args

import numpy as np

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.algorithm.function import name_of, require_function
from asyncmpc.control.algorithm.responses import QpResponse
from asyncmpc.control.central import solve_centrally
from asyncmpc.control.driver import Driver, Solved
from asyncmpc.control.preparation import (
    build_nodes,
    prepare,
    read_all,
    read_deadline,
)
from asyncmpc.control.step import Step
from asyncmpc.errors import ConvergenceError, ModelError
from asyncmpc.experiments.copies import run_copies
from asyncmpc.experiments.observer import Assessment, Observer
from asyncmpc.experiments.result import StudyResult
from asyncmpc.experiments.study import Rules, Study
from asyncmpc.local.ocp import Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.model.base import RealLike, as_positive, checked, require_kind
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.settings import Method, Settings, margins, nonconvex_keys, problem_obstacles
from asyncmpc.protocol.certificate import Certificate, Verdict
from asyncmpc.protocol.dual import DualNegotiation
from asyncmpc.protocol.interior.sweeps import Interior
from asyncmpc.protocol.negotiation import GaveUp, Negotiation
from asyncmpc.results.step_result import Outcome, PerAgent, StepResult
from asyncmpc.results.trace import Trace
from asyncmpc.text import suggestion
from asyncmpc.transport.clock import new_clock

# Seconds for one step of a closed loop that has no deadline. It is the default of `run` too.
_TIME_LIMIT = 300.0


async def run(
    algorithm: Algorithm | Method,
    scenario: Scenario,
    time_limit: RealLike = 300,
    *,
    observer_stops: bool = True,
) -> StudyResult:
    """Run the first step of a scenario, with each agent running a copy of `algorithm`.

    An observer who knows the optimum watches the agents' current plans, and tells the agents
    nothing. The run ends when the plans are accurate and have stayed so, or when every agent has
    returned. `StudyResult` lists all the endings.

    Parameters
    ----------
    algorithm
        An `async def algorithm(agent)`, which gets a `StudyAgent`. It may also be one of the
        library's own methods: `"apdg"`, `"newton"` or `"interior"`. The last cannot run on once
        it has converged, so its run ends at its certificate.
    scenario
        The problem and the network. Its settings give the clock, the QP solver, the accuracy and
        the margins. The settings `handover` and `on_failure` have no effect.
    time_limit
        Seconds on the scenario's clock after which the run ends anyway, by default 300.
    observer_stops
        Whether the run ends once the plans have stayed accurate, as it does by default. With False
        the algorithm ends by itself, as after a fixed number of iterations. One of the library's
        methods then ends at its certificate.

    Returns
    -------
    StudyResult
        The last plans, how good they truly are, and the trace.

    Raises
    ------
    DeadlockError
        If all agents wait for mail, none is on its way, and the plans are not accurate. It says
        who waits for whom.
    ModelError
        If a plant is nonlinear, or is switched and the algorithm is not `"interior"`. Also if
        `"apdg"` or `"newton"` cannot take the fleet, or cannot keep its margins.
    AsyncMPCError
        If an agent makes one call about 10,000 times while no time passes. Also if, on the virtual
        clock, it awaits something else, such as `asyncio.sleep`, for several seconds.
    Exception
        Whatever the algorithm raises, with a note that names the agent.

    Examples
    --------
    >>> import asyncio
    >>> from asyncmpc import load_scenario
    >>> from asyncmpc.experiments import run
    >>> async def selfish(agent):
    ...     await agent.respond(0)
    >>> result = asyncio.run(run(selfish, load_scenario("tanks_tight")))
    >>> result.ending, round(result.violation, 3)
    ('stopped', 0.482)
    """
    async with StudyController(algorithm, scenario, observer_stops=observer_stops) as controller:
        return await controller.first_step(time_limit)


class StudyController(Driver):
    """Takes steps as `Controller` does, but an observer ends each in place of a certificate."""

    def __init__(
        self, algorithm: Algorithm | Method, scenario: Scenario, *, observer_stops: bool = True
    ) -> None:
        require_kind(observer_stops, bool, "observer_stops")
        self._rules = Rules(_TIME_LIMIT, observer_stops, ends_by_itself=not observer_stops)
        self._algorithm = algorithm
        self._scenario = scenario
        settings = study_settings(algorithm, scenario)
        super().__init__(*build_nodes(scenario.problem, scenario.network, settings))
        self._name = name_of(algorithm)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._threads.aclose()

    async def first_step(
        self, time_limit: RealLike, *, ends_when_accurate: bool = True
    ) -> StudyResult:
        seconds = checked(as_positive, time_limit, "time_limit")
        step_data = prepare(self._nodes, self._scenario.initial_states)
        stops = ends_when_accurate and self._rules.ends_when_accurate
        rules = self._rules._replace(time_limit=seconds, ends_when_accurate=stops)
        return self._result(*await self._study(step_data, rules))

    async def step(
        self,
        *,
        measurements: Any,
        forecast: Forecast | None,
        deadline: RealLike | None,
        time_limit: float = _TIME_LIMIT,
        on_result: Callable[[StudyResult], object] | None = None,
    ) -> StepResult:
        """The plans are those that the agents hold at the end, however the step ends.

        `on_result` is told how good they are, in place of a warning if they are poor.
        """
        seconds = time_limit if deadline is None else read_deadline(deadline)
        readings = read_all(self._nodes, None, measurements, None)
        rules = self._rules._replace(time_limit=seconds, has_deadline=deadline is not None)
        notes: list[str] = []

        async def solve(step_data: list[StepData]) -> Solved:
            study, found = await self._study(step_data, rules)
            judged = self._result(study, found)
            notes.extend(self._troubles(study))
            if on_result is not None:
                on_result(judged)
            outcomes = self._outcomes(study, found.plans, judged.trace)
            fleet_cost = found.cost - sum(outcome.cost for outcome in outcomes)
            # A whole trace for every step would fill the memory.
            records = replace(judged.trace, updates=(), messages=(), checks=())
            return Solved(outcomes, found.totals, fleet_cost, judged.solve_time, records)

        result = await self._take_step(readings, self._timeline.next_time, forecast, solve)
        for note in notes if on_result is None else ():
            warnings.warn(note, stacklevel=4)
        return replace(result, notes=(*result.notes, *notes))

    def _troubles(self, study: Study) -> Iterator[str]:
        step = f"step {study.time} of {self._name}"
        if study.deadlock is not None:
            yield f"{step} waited for its deadline in a {study.deadlock}"
        is_late = study.ending == "out of time" and not study.rules.has_deadline
        if (is_late and not study.is_accurate) or study.ending == "diverged":
            yield f"{step} ended as {study.ending!r}, and its inaccurate plans were applied"

    def _result(self, study: Study, found: Assessment) -> StudyResult:
        names = self._fleet.names
        trace = study.links.trace()
        assert trace is not None
        updates = Counter(update.agent for update in trace.updates)
        last = study.row(study.tasks.finished_at or 0.0, found.gap, found.violation)
        study.history.add(last)
        return StudyResult(
            method=self._name,
            ending=study.ending,
            cost=found.cost,
            violation=found.violation,
            gap=found.gap,
            time_to_accuracy=study.accurate_since,
            solve_time=last.time,
            inputs=PerAgent((plan.inputs[0].copy() for plan in found.plans), names),
            plans=PerAgent((plan.inputs for plan in found.plans), names),
            iterations=PerAgent((updates[name] for name in names), names),
            trace=trace,
            messages=last.messages,
            _rows=study.history.rows,
        )

    async def _study(self, step_data: Sequence[StepData], rules: Rules) -> tuple[Study, Assessment]:
        """The finished study, and what its plans are worth."""
        is_exact = self._algorithm == "interior"
        if not is_exact:  # Only `interior` keeps opposed inputs apart.
            step_data = [replace(data, choices=None) for data in step_data]
        optimum = await self._threads.run(partial(solve_centrally, self._nodes, step_data))
        assert optimum.totals is not None
        least_cost = optimum.fleet_cost + sum(outcome.cost for outcome in optimum.outcomes)
        observer = Observer(self._nodes, step_data, least_cost, optimum.totals, is_exact=is_exact)
        if self._algorithm in ("apdg", "newton") and not observer.margins_fit:
            reason = "the shared limits can be met only within their margins, so no price is right"
            raise ModelError(f'{reason}; lower it, or run "interior"', "margin")
        clock = new_clock(self._fleet.settings.clock, self._threads)
        study = Study(self._wiring, self._nodes, step_data, clock, observer, rules)
        if isinstance(self._algorithm, str):
            await _run_method(study)
        else:
            await run_copies(study, self._algorithm)
        for node in self._nodes if study.ending == "diverged" else ():
            node.memory.algorithm = node.memory.algorithm._replace(prices={})
        return study, await self._threads.run(observer.assess)

    def _outcomes(self, study: Study, plans: Sequence[Plan], trace: Trace) -> list[Outcome]:
        names = self._fleet.names
        last_prices = {update.agent: update.prices for update in trace.updates}
        return [
            Outcome(
                name=name,
                status="uncertified",
                plan=plan,
                cost=data.ocp.cost(plan),
                prices=last_prices.get(name, np.zeros_like(data.shared.base)),
                method=self._name,
                log=log,
                group=names,
            )
            for name, plan, data, log in zip(names, plans, study.step_data, study.logs, strict=True)
        ]


def study_settings(algorithm: Algorithm | Method, scenario: Scenario) -> Settings:
    """The scenario's settings, less all that would help or replace the algorithm."""
    require_kind(scenario, Scenario, "scenario")
    problem = scenario.problem
    methods = get_args(Method)
    if isinstance(algorithm, str):
        if algorithm not in methods:
            hint = suggestion(algorithm, methods)
            raise ModelError(f"no method is named {algorithm!r}; {hint}", "algorithm")
    else:
        require_function(algorithm, "a method's name")
    for index, subsystem in enumerate(problem.subsystems):
        for field, what in nonconvex_keys(subsystem, f"subsystems[{index}]."):
            if algorithm != "interior" or field.endswith("function"):
                reason = f"an experiment ends on an iterate, whose moves would ignore {what}"
                other = "use a Controller" if field.endswith("function") else 'run "interior"'
                raise ModelError(f"{reason}; leave that key out, or {other}", field)
    no_margin = [("margin", "a margin of 0")] if scenario.settings.margin == 0 else []
    obstacles = [*no_margin, *problem_obstacles(problem.subsystems, problem.shared)]
    # All who race get the margins of `apdg`, unless the scenario asks for `interior` or needs it.
    given = scenario.settings
    names_interior = "method" in given.model_fields_set and given.method == "interior"
    method: Method = "interior" if obstacles or names_interior else "apdg"
    if algorithm in ("apdg", "newton"):
        method = algorithm
        for field, what in obstacles:
            raise ModelError(f'{method} cannot take {what}; change that, or run "interior"', field)
    # The central solve may drop a default margin that is large beside its limit. It keeps one that
    # is named, so naming it makes the observer solve the agents' very problem.
    margin, _ = margins(given.replace(method=method), problem.horizon, problem.terminal)
    method = "interior" if algorithm == "interior" else method
    return given.replace(method=method, margin=margin, handover=False, on_failure="stop")


# --- The library's own methods under the observer


class _ObservedStep(Step):
    """A step just as `Controller` runs it, which also shows the observer its plans."""

    def __init__(self, study: Study, index: int) -> None:
        node, channels = study.nodes[index], study.links.of(index)
        data, pace = study.step_data[index], study.pace_of(index)
        super().__init__(node, data, study.clock, channels, math.inf, pace, study.recorder)
        self.log = study.logs[index]
        self._study, self._index = study, index
        self._shown: object = None  # Most updates of `interior` only pass messages on.

    async def _update(self, negotiation: Negotiation, started: float) -> None:
        await super()._update(negotiation, started)
        self._show(negotiation)

    def _show(self, negotiation: Negotiation) -> None:
        if isinstance(negotiation, Interior):
            if (point := negotiation.worker.current_point) is not self._shown and point:
                self._shown = point
                self._study.report(self._index, negotiation.worker.plan_at(point))
        elif isinstance(negotiation, DualNegotiation) and (response := negotiation.latest):
            self._study.report(self._index, QpResponse(negotiation.responder, response))
            if self._study.has_diverged(response.price):
                self._study.end("diverged")


async def _run_method(study: Study) -> None:
    """Run the method that the settings name, until the study ends."""
    # `interior` cannot run on once it has converged, so it alone ends at its certificate.
    if study.nodes[0].fleet.settings.method != "interior" and not study.rules.ends_by_itself:
        for node in study.nodes:
            node.peer = node.peer.never_satisfied()
    steps = [_ObservedStep(study, index) for index in range(len(study.nodes))]
    undecided = set(range(len(steps)))

    def conclude(index: int, verdict: Verdict) -> None:
        negotiation = steps[index].negotiation
        if isinstance(verdict, Certificate) and negotiation is not None:
            study.report(index, negotiation.solution().plan)
        undecided.discard(index)
        if not undecided:
            study.judge()
            study.end("accurate" if study.is_accurate else "stopped")

    jobs = (partial(step.run, partial(conclude, index)) for index, step in enumerate(steps))
    try:
        await study.tasks.run(jobs)
    except (GaveUp, ConvergenceError):  # As when an agent has used all of its updates.
        study.ending = "out of time"
