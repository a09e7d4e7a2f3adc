"""What one agent carries from step to step: its earlier inputs, and its estimate."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.terms import Dynamics
from asyncmpc.model.arrays import Array, numbers, vector
from asyncmpc.model.base import checked
from asyncmpc.model.lifting import at_rest, first_input
from asyncmpc.model.problem import Problem, in_order, position_of, positions_by_name, read_state
from asyncmpc.model.subsystem import Subsystem, measurement_matrices

# Of a longer run of skipped steps, only so many are predicted.
_LONGEST_GAP = 1000


class Reading(NamedTuple):
    """What the application says of one plant."""

    values: Array
    is_measurement: bool = False
    previous_input: Array | None = None


class Belief(NamedTuple):
    state: Array  # Lifted.
    disturbance: Array
    previous_input: Array


@dataclass(frozen=True, slots=True)
class _Record:
    time: int
    belief: Belief
    dynamics: Dynamics
    move: Array


class Memory:
    """A step that is planned again replaces the earlier attempt, and time 0 starts afresh."""

    def __init__(self) -> None:
        self._earlier: _Record | None = None
        self._last: _Record | None = None

    def belief(self, model: LocalModel, time: int, reading: Reading) -> Belief:
        state, disturbance, move = self._predicted(model, time, reading.previous_input)
        n, x = model.subsystem.state_size, reading.values
        if reading.is_measurement and model.kalman is not None:
            estimate = np.concatenate([state[:n], disturbance])
            x, disturbance = np.split(model.kalman.corrected(estimate, x, move), [n])
        return Belief(np.concatenate([x, state[n:]]), disturbance, move)

    def begin(self, time: int, belief: Belief, dynamics: Dynamics) -> None:
        """Until `applied` says otherwise, the plant is taken to hold its input."""
        self._earlier = self._before(time)
        self._last = _Record(time, belief, dynamics, belief.previous_input)

    def applied(self, move: Array) -> None:
        assert self._last is not None
        self._last = replace(self._last, move=move.copy())

    def _before(self, time: int) -> _Record | None:
        return next((r for r in (self._last, self._earlier) if r and r.time < time), None)

    def _predicted(self, model: LocalModel, time: int, given: Array | None) -> Belief:
        subsystem = model.subsystem
        if (record := self._before(time)) is None:
            move = first_input(subsystem) if given is None else given
            x0 = np.zeros(subsystem.state_size) if subsystem.x0 is None else subsystem.x0
            count = 0 if model.kalman is None else model.kalman.entry.shape[1]
            return Belief(at_rest(subsystem, x0, move), np.zeros(count), move)
        gap, state = min(time - record.time, _LONGEST_GAP), record.belief.state
        moves = [record.move] * (gap - 1) + [record.move if given is None else given]
        for stage, move in enumerate(moves):
            state = record.dynamics.following(stage, state, move)
        return Belief(state, record.belief.disturbance, moves[-1])


def read_one(subsystem: Subsystem, name: str, values: Any, previous: Any, argument: str) -> Reading:
    """`argument` names `values`. Without an estimator, the state itself is measured."""
    field, previous_field = (f"{each}[{name!r}]" for each in (argument, "previous_inputs"))
    if previous is not None:
        previous = checked(numbers, previous, previous_field)
        previous = vector(previous, subsystem.input_size, previous_field, spread=False)
    if subsystem.estimator is None or argument != "measurements":
        return Reading(read_state(subsystem, values, field), False, previous)
    entries = np.array(values, dtype=object)
    missing = np.array([each is None or each != each for each in entries.flat], dtype=bool)
    known = checked(numbers, np.where(missing, 0, entries.ravel()).tolist(), field)
    known = vector(known, len(measurement_matrices(subsystem)[0]), field, spread=False)
    return Reading(np.where(missing, np.nan, known), True, previous)


def either(field: str, states: Any, measurements: Any) -> tuple[Any, str]:
    """The one of the two arguments that was given, and its name."""
    if states is not None and measurements is not None:
        raise ModelError(f"stand in for {field}; give only one of the two", "measurements")
    return (states, field) if measurements is None else (measurements, "measurements")


def read_all(
    problem: Problem,
    states: Any,
    measurements: Any,
    previous_inputs: Any,
    *,
    may_be_absent: bool = False,
) -> list[Reading | None]:
    subsystems, names = problem.subsystems, problem.names
    given, field = either("states", states, measurements)
    previous: dict[int, Any] = {}
    if isinstance(previous_inputs, dict):  # Those left out applied what they were told.
        positions = positions_by_name(names)
        previous = {
            position_of(k, positions, "previous_inputs"): u for k, u in previous_inputs.items()
        }
    elif previous_inputs is not None:
        previous = dict(enumerate(in_order(names, previous_inputs, "previous_inputs")))
    rows = enumerate(zip(subsystems, names, in_order(names, given, field), strict=True))
    return [
        None
        if values is None and may_be_absent
        else read_one(subsystem, name, values, previous.get(index), field)
        for index, (subsystem, name, values) in rows
    ]
