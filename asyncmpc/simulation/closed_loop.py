"""Run a controller against a plant."""

import copy
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from asyncmpc.control.central import CentralController
from asyncmpc.control.controller import Controller
from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.experiments.agent import Algorithm
from asyncmpc.experiments.running import StudyController
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import checked, require_kind, whole_number
from asyncmpc.model.forecast import Forecast, split
from asyncmpc.model.problem import (
    read_present_states,
    read_states,
)
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.settings import Method
from asyncmpc.model.shared import Shared
from asyncmpc.model.subsystem import measurement_matrices
from asyncmpc.results.step_result import PerAgent, StepResult
from asyncmpc.results.trajectory import Trajectory
from asyncmpc.simulation.plants import ModelPlant, Noise

Coordination = Literal["distributed", "central", "none"]
Plant = Callable[[PerAgent[Array], PerAgent[Array], int], Any]


async def simulate(
    scenario: Scenario,
    *,
    steps: int | None = None,
    plant: Plant | None = None,
    noise: Any = None,
    measurement_noise: Any = None,
    seed: int = 0,
    forecast: Callable[[int], Forecast | None] | None = None,
    deadline: float | None = None,
    coordination: Coordination = "distributed",
    on_step: Callable[[StepResult], object] | None = None,
    algorithm: Algorithm | Method | None = None,
) -> Trajectory:
    """Run a scenario in closed loop.

    Parameters
    ----------
    steps
        In place of the scenario's own.
    plant
        `plant(states, inputs, time)` returns the next states, and may be async. By default the
        controller's own model.
    noise, seed
        The standard deviation of Gaussian noise added to each next state: a number or a vector
        for all subsystems, or a mapping by name.
    measurement_noise
        The same for what each `estimator` measures. A subsystem without one measures its state.
    forecast
        `forecast(time)` returns that step's `Forecast`.
    deadline
        For each step, as in `Controller.step`.
    coordination
        `"central"` solves each step as one QP. With `"none"` each subsystem ignores the shared
        limits and costs, which shows what they are protected from.
    on_step
        Called with each result as it arrives, so an error later in the run does not lose it.
    algorithm
        In place of the certified methods: an algorithm as `asyncmpc.experiments.run` takes it.
        Each step ends as such a run does, with `deadline` as its time limit, and is uncertified.
    """
    require_kind(scenario, Scenario, "scenario")
    for field, hook in (("plant", plant), ("forecast", forecast), ("on_step", on_step)):
        if hook is not None and not callable(hook):
            raise ModelError(f"expected a function, got {type(hook).__name__}", field)
    if steps is not None:
        scenario = scenario.replace(steps=steps)
    problem = scenario.problem
    if (seed := checked(whole_number, seed, "seed")) < 0:
        raise ModelError(f"expected 0 or more, got {seed}", "seed")
    models = [ModelPlant(each) for each in problem.subsystems]
    disturb = Noise(problem, noise, [s.state_size for s in problem.subsystems], seed, "noise")
    sensors = [len(measurement_matrices(each)[0]) for each in problem.subsystems]
    blur = Noise(problem, measurement_noise, sensors, [seed, 1], "measurement_noise")

    read = read_present_states if scenario.settings.on_failure == "continue" else read_states
    states: Sequence[Array | None] = scenario.initial_states
    results, forecasts, visited = [], [], []
    async with _stepper(scenario, coordination, deadline, algorithm) as step:
        for time in range(scenario.steps):
            expected = forecast(time) if forecast else None
            own, _ = split(expected, problem.names)
            forecasts.append(expected)
            if expected and coordination == "none":
                expected = expected.replace(shared=None)
            visited.append(states)
            seen = [
                None if x is None else m.measured(x) for m, x in zip(models, states, strict=True)
            ]
            try:
                result = await step(measurements=blur.added_to(seen), forecast=expected)
            except AsyncMPCError as error:
                error.add_note(f"This was step {time}; on_step can keep the results before it.")
                raise
            results.append(result)
            if on_step is not None:
                on_step(result)
            for model, move in zip(models, result.inputs, strict=True):
                model.apply(move)
            if plant is None:
                following = [
                    None if x is None else model.following(x, time, overrides)
                    for model, x, overrides in zip(models, states, own, strict=True)
                ]
            else:
                # Copies, since a plant that works in place must not rewrite the record.
                x, u = (
                    PerAgent[Any](map(copy.copy, values), problem.names)
                    for values in (states, result.inputs)
                )
                answer = plant(x, u, time)
                following = await answer if inspect.isawaitable(answer) else answer
            states = disturb.added_to(read(problem, following, "plant(...)"))
    return Trajectory(scenario, results, states, forecasts=forecasts, visited=visited)


@asynccontextmanager
async def _stepper(
    scenario: Scenario,
    coordination: str,
    deadline: float | None,
    algorithm: Algorithm | Method | None,
) -> AsyncIterator[Callable[..., Awaitable[StepResult]]]:
    problem = scenario.problem
    if coordination not in (known := get_args(Coordination)):
        raise ModelError(f"expected one of {known}, got {coordination!r}", "coordination")
    if algorithm is not None:
        if coordination != "distributed":
            reason = f"coordination={coordination!r} runs no algorithm; leave out one of the two"
            raise ModelError(reason, "algorithm")
        async with StudyController(algorithm, scenario) as observed:
            yield partial(observed.step, deadline=deadline)
        return
    if coordination == "distributed":
        async with Controller(problem, scenario.network, scenario.settings) as controller:
            yield partial(controller.step, deadline=deadline)
        return
    if coordination == "none":
        problem = problem.replace(shared=Shared(max=np.full(problem.shared.rows, np.inf)))
    yield CentralController(problem, scenario.settings).step
