"""The closed loop of a controller and a plant, which `simulate` and `compare` both run.

Each step measures the true states, asks the controller for inputs, and lets the plant move on. The
controller sees only the measurements and the forecast. The true states go into the `Trajectory`.
"""

import copy
import inspect
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import anyio.to_thread
import numpy as np

from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.local.sqp.plant import Plant, Point
from asyncmpc.model.arrays import Array, as_numbers, as_vector
from asyncmpc.model.base import (
    MeasurementsLike,
    NoiseLike,
    StatesLike,
    WholeLike,
    as_whole_number,
    checked,
)
from asyncmpc.model.forecast import Forecast, Overrides, advance, by_recipient, outlook
from asyncmpc.model.names import by_position, positions_by_name
from asyncmpc.model.problem import Problem, read_present_states, read_states
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.subsystem import Subsystem, coupling_of, first_input, measurement_matrices
from asyncmpc.results.step_result import PerAgent, StepResult
from asyncmpc.results.trajectory import Trajectory

# A controller's `step`, which is called with `measurements` and `forecast`.
StepFunction = Callable[..., Awaitable[StepResult]]
PlantFunction = Callable[
    [PerAgent[Array], PerAgent[Array], int], StatesLike | Awaitable[StatesLike]
]
SensorFunction = Callable[[PerAgent[Array], int], MeasurementsLike]


async def closed_loop(
    scenario: Scenario,
    step: StepFunction,
    *,
    plant: PlantFunction | None = None,
    noise: NoiseLike | None = None,
    measurement_noise: NoiseLike | None = None,
    sensors: SensorFunction | None = None,
    seed: WholeLike = 0,
    forecast: Callable[[int], Forecast | None] | None = None,
    on_step: Callable[[StepResult], object] | None = None,
) -> Trajectory:
    """Take the scenario's steps from its initial states. The keywords are those of `simulate`."""
    problem = scenario.problem
    seed = checked(as_whole_number, seed, "seed")
    if seed < 0:
        raise ModelError(f"expected 0 or more, got {seed}", "seed")
    fleet = _ModelFleet(problem)
    models = fleet.plants
    is_nonlinear = any(each.function for each in problem.subsystems)  # Then it needs a thread.
    state_sizes = [each.state_size for each in problem.subsystems]
    sensor_counts = [len(measurement_matrices(each)[0]) for each in problem.subsystems]
    disturb = _GaussianNoise(problem, noise, state_sizes, seed, "noise")
    # A stream of its own, so that noisy sensors do not change the noise on the states.
    blur = _GaussianNoise(problem, measurement_noise, sensor_counts, [seed, 1], "measurement_noise")

    read = read_present_states if scenario.settings.on_failure == "continue" else read_states
    states: Sequence[Array | None] = scenario.initial_states
    results = []
    forecasts = []
    visited = []
    for time in range(scenario.steps):
        expected = forecast(time) if forecast else None
        own, _ = by_recipient(expected, problem.names)
        forecasts.append(expected)
        visited.append(states)
        seen = [None if x is None else m.measured(x) for m, x in zip(models, states, strict=True)]
        readings: PerAgent[Any] = PerAgent(blur.added_to(seen), problem.names)
        arrived = readings if sensors is None else sensors(readings, time)
        try:
            result = await step(measurements=arrived, forecast=expected)
        except AsyncMPCError as error:
            error.add_note(f"This was step {time}; simulate's on_step keeps the results before it.")
            raise
        results.append(result)
        if on_step is not None:
            on_step(result)
        for model, move in zip(models, result.inputs, strict=True):
            # An agent that is absent uses nothing, and the model is to agree with that record.
            model.apply(np.zeros_like(model.last_move) if move is None and not plant else move)
        if plant is None:
            # Only a plant of the user's can leave a subsystem without a true state.
            move_on = partial(fleet.next_states, cast(list[Array], states), time, own)
            next_states: StatesLike = (
                await anyio.to_thread.run_sync(move_on) if is_nonlinear else move_on()
            )
        else:
            next_states = await _ask_plant(plant, states, result.inputs, time)
        states = disturb.added_to(read(problem, next_states, "plant(...)"))
    return Trajectory(scenario, results, states, forecasts=forecasts, visited=visited)


async def _ask_plant(
    plant: PlantFunction, states: Sequence[Array | None], inputs: PerAgent[Array], time: int
) -> StatesLike:
    """The user's plant gets copies, since one that works in place must not rewrite the record."""
    answer = plant(
        PerAgent[Any](map(copy.copy, states), inputs.names),
        PerAgent(map(copy.copy, inputs), inputs.names),
        time,
    )
    return await answer if inspect.isawaitable(answer) else answer


# --- The simulated side of the loop: the model as a plant, its sensors, and their noise


class ModelPlant:
    """A subsystem's own model, used as its plant. It remembers the moves still in its dead time."""

    def __init__(self, subsystem: Subsystem, name: str) -> None:
        self._subsystem = subsystem
        self._name = name
        kept = subsystem.dead_time + 1
        self._moves = deque([first_input(subsystem)] * kept, maxlen=kept)

    def apply(self, move: Array | None) -> None:
        """An agent that is not there has no move, and its last one holds."""
        self._moves.append(self._moves[-1] if move is None else move)

    @property
    def last_move(self) -> Array:
        return self._moves[-1]

    def next_state(self, state: Array, time: int, forecast: Overrides) -> Array:
        """The next state, but for any neighbours. The oldest of the remembered moves acts now."""
        ahead = outlook(self._subsystem, time, 1, forecast)
        if self._subsystem.function is not None:
            plant = Plant(self._subsystem, self._name, ahead, state)
            return plant.next_state(
                Point(state, self._moves[0], ahead.d[0]), f"in step {time} of the run"
            )
        return advance(self._subsystem, ahead, state, self._moves[0])

    def measured(self, state: Array) -> Array:
        C, D = measurement_matrices(self._subsystem)
        return np.asarray(C @ state + D @ self._moves[-1])


class _ModelFleet:
    """The models of all subsystems as one plant, in which neighbours act on each other."""

    def __init__(self, problem: Problem) -> None:
        self.plants = list(map(ModelPlant, problem.subsystems, problem.names))
        self._couplings = [coupling_of(each) for each in problem.subsystems]
        self._positions = positions_by_name(problem.names)

    def next_states(
        self, states: Sequence[Array], time: int, forecasts: Sequence[Overrides]
    ) -> list[Array]:
        moves = [plant.last_move for plant in self.plants]
        next_states = []
        for plant, coupling, state, forecast in zip(
            self.plants, self._couplings, states, forecasts, strict=True
        ):
            push = coupling.on_states @ coupling.copies_of(self._positions, states, moves)
            next_states.append(plant.next_state(state, time, forecast) + push)
        return next_states


class _GaussianNoise:
    """Its standard deviation is a number or a vector for all subsystems, or a mapping by name."""

    def __init__(
        self, problem: Problem, noise: Any, sizes: Sequence[int], seed: Any, field: str
    ) -> None:
        self._chance = None if noise is None else np.random.default_rng(seed)
        given = {index: noise for index, size in enumerate(sizes) if size and noise is not None}
        if isinstance(noise, Mapping):
            given = by_position(noise, problem.names, field)
        self._spreads = [
            as_vector(checked(as_numbers, given.get(index, 0), field), size, field)
            for index, size in enumerate(sizes)
        ]
        if any((spread < 0).any() for spread in self._spreads):
            raise ModelError("a standard deviation cannot be negative", field)

    def added_to(self, values: Sequence[Array | None]) -> tuple[Array | None, ...]:
        return tuple(
            each if each is None or self._chance is None else self._chance.normal(each, spread)
            for each, spread in zip(values, self._spreads, strict=True)
        )
