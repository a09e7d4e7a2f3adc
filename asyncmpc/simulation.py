"""Simulate a scenario: choose a controller, and run it in the loop of `control/closed_loop.py`."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.central import CentralController
from asyncmpc.control.closed_loop import PlantFunction, SensorFunction, StepFunction, closed_loop
from asyncmpc.control.controller import Controller
from asyncmpc.errors import ModelError
from asyncmpc.experiments.running import StudyController
from asyncmpc.model.base import (
    NoiseLike,
    RealLike,
    WholeLike,
    require_kind,
)
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.settings import Method
from asyncmpc.model.shared import Shared
from asyncmpc.results.step_result import StepResult
from asyncmpc.results.trajectory import Trajectory

Coordination = Literal["distributed", "central", "none"]


async def simulate(
    scenario: Scenario,
    *,
    steps: WholeLike | None = None,
    plant: PlantFunction | None = None,
    noise: NoiseLike | None = None,
    measurement_noise: NoiseLike | None = None,
    sensors: SensorFunction | None = None,
    seed: WholeLike = 0,
    forecast: Callable[[int], Forecast | None] | None = None,
    deadline: RealLike | None = None,
    coordination: Coordination = "distributed",
    on_step: Callable[[StepResult], object] | None = None,
    algorithm: Algorithm | Method | None = None,
    observer_stops: bool = True,
    certify: bool = False,
) -> Trajectory:
    """Run a scenario in closed loop, from its initial states.

    Parameters
    ----------
    scenario
        The problem, the network, the settings and the initial states.
    steps
        How many steps to run. By default, the scenario's own number.
    plant
        A function `plant(states, inputs, time)`, which may be async. It gets two per-agent tuples
        and the number of the step, and returns the next states as `Controller.step` takes them.
        By default the plant is the model or its function, with the disturbance that the controller
        was told.
    noise
        The standard deviation of Gaussian noise that is added to each next state: a number or a
        vector for all subsystems, or a mapping by name. By default there is none.
    measurement_noise
        The same for what each `estimator` measures. A subsystem without one measures its state.
    sensors
        A function `sensors(measurements, time)`. It gets a per-agent tuple of what was measured,
        noise included, and returns the `measurements` that reach the controller, with NaN for an
        entry that is late. By default all of them arrive.
    seed
        Fixes both kinds of noise. It is 0 by default.
    forecast
        A function `forecast(time)` that returns that step's `Forecast`, or None.
    deadline
        The seconds that each step may take, as in `Controller.step`. By default there is no end.
    coordination
        `"distributed"`, the default, runs the agents. `"central"` solves each step in one piece.
        With `"none"` each subsystem ignores the shared keys, and plans as if it had no neighbours.
        That shows what coordination is for.
    on_step
        Called with each `StepResult` as it arrives, so that a later error does not lose it.
    algorithm
        An algorithm as `asyncmpc.experiments.run` takes it, in place of the certified methods.
        Each step starts it again, with its `agent.memory` and `agent.warm_price`. The step ends as
        such a run does, with `deadline` as its time limit. The plans are uncertified, and are
        applied however the step ends, so **the shared limits may be broken**. A step that diverges
        gives a warning, and so does a deadlock under a deadline. Without a deadline, a step that
        runs out of time gives a warning, and a deadlock is raised.
    observer_stops
        Whether a step of `algorithm` ends once its plans have stayed accurate, as it does by
        default. With False the algorithm ends by itself, as after a fixed number of iterations.
        Without an `algorithm` there is no observer.
    certify
        With True, `algorithm` runs in a `Controller`, with no observer. Its plans are then applied
        only with a certificate, and a step that it cannot finish is handed over. By default False.

    Returns
    -------
    Trajectory
        The result of every step, with the states, the inputs and the shared use over time.

    Raises
    ------
    ModelError
        If an argument is bad, or `plant` or `forecast` returns something that does not fit.
    AsyncMPCError
        Whatever a step raises, with a note that says which step it was.

    Examples
    --------
    >>> import asyncio
    >>> from asyncmpc import Problem, Scenario, Settings, Shared, Subsystem, simulate
    >>> tank = Subsystem(A=1, B=1, Q=1, R=1, D=1, x0=-3)
    >>> problem = Problem(subsystems=[tank, tank], horizon=2, shared=Shared(max=1), terminal="none")
    >>> scenario = Scenario(problem=problem, settings=Settings(clock="virtual", method="interior"))
    >>> run = asyncio.run(simulate(scenario, steps=2, noise=0.01, seed=1))
    >>> [result.status for result in run.results]
    ['certified', 'certified']
    >>> run.shared_use.round(2).tolist()
    [[1.0], [1.0]]
    """
    require_kind(scenario, Scenario, "scenario")
    hooks = {"plant": plant, "sensors": sensors, "forecast": forecast, "on_step": on_step}
    for field, hook in hooks.items():
        if hook is not None and not callable(hook):
            raise ModelError(f"expected a function, got {type(hook).__name__}", field)
    require_kind(observer_stops, bool, "observer_stops")
    require_kind(certify, bool, "certify")
    if certify and isinstance(algorithm, str):
        scenario = scenario.replace(settings=scenario.settings.replace(method=algorithm))
        algorithm = None
    if steps is not None:
        scenario = scenario.replace(steps=steps)
    async with _stepper(
        scenario, coordination, deadline, algorithm, observer_stops, certify
    ) as step:
        return await closed_loop(
            scenario,
            step,
            plant=plant,
            noise=noise,
            measurement_noise=measurement_noise,
            sensors=sensors,
            seed=seed,
            forecast=forecast,
            on_step=on_step,
        )


@asynccontextmanager
async def _stepper(
    scenario: Scenario,
    coordination: str,
    deadline: RealLike | None,
    algorithm: Algorithm | Method | None,
    observer_stops: bool,
    certify: bool,
) -> AsyncIterator[StepFunction]:
    """Open the chosen kind of controller, and give the function that takes one step with it."""
    problem = scenario.problem
    if coordination not in (known := get_args(Coordination)):
        raise ModelError(f"expected one of {known}, got {coordination!r}", "coordination")
    if algorithm is not None and coordination != "distributed":
        reason = f"coordination={coordination!r} runs no algorithm; leave out one of the two"
        raise ModelError(reason, "algorithm")
    if isinstance(algorithm, str) or (algorithm is not None and not certify):
        async with StudyController(algorithm, scenario, observer_stops=observer_stops) as observed:
            yield partial(observed.step, deadline=deadline)
        return
    if coordination == "distributed":
        network, settings = scenario.network, scenario.settings
        async with Controller(problem, network, settings, algorithm=algorithm) as controller:
            yield partial(controller.step, deadline=deadline)
        return
    if coordination == "none":
        yield _uncoordinated(scenario)
    else:
        yield CentralController(problem, scenario.settings).step


def _uncoordinated(scenario: Scenario) -> StepFunction:
    problem, settings = scenario.problem, scenario.settings
    if problem.shared.rows:
        unlimited = Shared(names=problem.shared.names, max=np.full(problem.shared.rows, np.inf))
        problem = problem.replace(shared=unlimited)
    if any(each.neighbours for each in problem.subsystems):
        alone = [each.replace(neighbours=None) for each in problem.subsystems]
        problem = problem.replace(subsystems=alone, terminal=problem.terminal)
        # Neighbours will push them out of their bounds, and the run is meant to show how far.
        settings = settings.replace(method="interior", on_failure="continue")
    controller = CentralController(problem, settings)

    async def step(*, measurements: Any, forecast: Forecast | None) -> StepResult:
        unshared = forecast and forecast.replace(shared=None)
        return await controller.step(measurements=measurements, forecast=unshared)

    return step
