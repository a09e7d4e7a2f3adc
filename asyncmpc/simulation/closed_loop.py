"""Run a controller against a plant."""

import copy
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from asyncmpc.control.controller import Controller
from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.model.arrays import Array, numbers, vector
from asyncmpc.model.base import checked, require_kind, whole_number
from asyncmpc.model.forecast import Forecast, split
from asyncmpc.model.outlook import advance, outlook
from asyncmpc.model.problem import (
    Problem,
    position_of,
    positions_by_name,
    read_present_states,
    read_states,
)
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.shared import Shared
from asyncmpc.results.step_result import PerAgent, StepResult
from asyncmpc.results.trajectory import Trajectory
from asyncmpc.simulation.central import CentralController

Coordination = Literal["distributed", "central", "none"]
Plant = Callable[[PerAgent[Array], PerAgent[Array], int], Any]


async def simulate(
    scenario: Scenario,
    *,
    steps: int | None = None,
    plant: Plant | None = None,
    noise: Any = None,
    seed: int = 0,
    forecast: Callable[[int], Forecast | None] | None = None,
    deadline: float | None = None,
    coordination: Coordination = "distributed",
    on_step: Callable[[StepResult], object] | None = None,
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
    forecast
        `forecast(time)` returns that step's `Forecast`.
    deadline
        For each step, as in `Controller.step`.
    coordination
        `"central"` solves each step as one QP. With `"none"` each subsystem ignores the shared
        limits and costs, which shows what they are protected from.
    on_step
        Called with each result as it arrives, so an error later in the run does not lose it.
    """
    require_kind(scenario, Scenario, "scenario")
    for field, hook in (("plant", plant), ("forecast", forecast), ("on_step", on_step)):
        if hook is not None and not callable(hook):
            raise ModelError(f"expected a function, got {type(hook).__name__}", field)
    if steps is not None:
        scenario = scenario.replace(steps=steps)
    problem = scenario.problem
    disturb = _noise(problem, noise, seed)

    read = read_present_states if scenario.settings.on_failure == "continue" else read_states
    states: Sequence[Array | None] = scenario.initial_states
    results, forecasts = [], []
    async with _stepper(scenario, coordination, deadline) as step:
        for time in range(scenario.steps):
            expected = forecast(time) if forecast else None
            own, _ = split(expected, problem.names)
            forecasts.append(expected)
            if expected and coordination == "none":
                expected = expected.replace(shared=None)
            try:
                result = await step(states, forecast=expected)
            except AsyncMPCError as error:
                error.add_note(f"This was step {time}; on_step can keep the results before it.")
                raise
            results.append(result)
            if on_step is not None:
                on_step(result)
            if plant is None:
                moves = zip(problem.subsystems, states, result.inputs, own, strict=True)
                following = [
                    None
                    if x is None
                    else advance(each, x, u, outlook(each, time, problem.horizon, overrides).d[0])
                    for each, x, u, overrides in moves
                ]
            else:
                # Copies, since a plant that works in place must not rewrite the record.
                x, u = (
                    PerAgent(map(copy.copy, values), problem.names)
                    for values in (result.states, result.inputs)
                )
                answer = plant(x, u, time)
                following = await answer if inspect.isawaitable(answer) else answer
            states = disturb(read(problem, following, "plant(...)"))
    return Trajectory(scenario, results, states, forecasts=forecasts)


@asynccontextmanager
async def _stepper(
    scenario: Scenario, coordination: str, deadline: float | None
) -> AsyncIterator[Callable[..., Awaitable[StepResult]]]:
    problem = scenario.problem
    if coordination not in (known := get_args(Coordination)):
        raise ModelError(f"expected one of {known}, got {coordination!r}", "coordination")
    if coordination == "distributed":
        async with Controller(problem, scenario.network, scenario.settings) as controller:
            yield partial(controller.step, deadline=deadline)
        return
    if coordination == "none":
        problem = problem.replace(shared=Shared(max=np.full(problem.shared.rows, np.inf)))
    yield CentralController(problem, scenario.settings).step


def _noise(
    problem: Problem, noise: Any, seed: int
) -> Callable[[Sequence[Array | None]], tuple[Array | None, ...]]:
    if noise is None:
        return tuple
    if (seed := checked(whole_number, seed, "seed")) < 0:
        raise ModelError(f"expected 0 or more, got {seed}", "seed")
    given = dict.fromkeys(range(len(problem.names)), noise)
    if isinstance(noise, Mapping):
        positions = positions_by_name(problem.names)
        given = {position_of(key, positions, "noise"): value for key, value in noise.items()}
    spreads = [
        vector(checked(numbers, given.get(index, 0), "noise"), each.state_size, "noise")
        for index, each in enumerate(problem.subsystems)
    ]
    if any((spread < 0).any() for spread in spreads):
        raise ModelError("a standard deviation cannot be negative", "noise")
    chance = np.random.default_rng(seed)
    return lambda states: tuple(
        None if x is None else chance.normal(x, spread)
        for x, spread in zip(states, spreads, strict=True)
    )
