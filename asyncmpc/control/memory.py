"""What one agent carries from step to step: its earlier inputs, and its estimate."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.terms import Dynamics
from asyncmpc.model.arrays import Array, numbers, read_only, vector
from asyncmpc.model.base import checked
from asyncmpc.model.lifting import at_rest, first_input
from asyncmpc.model.problem import Problem, by_position, in_order, read_state
from asyncmpc.model.subsystem import Subsystem, measurement_matrices

# Of a longer run of skipped steps, only so many are predicted.
_LONGEST_GAP = 1000
_NOTHING = read_only([])


class Reading(NamedTuple):
    """What the application says of one plant."""

    values: Array | None  # None if it is not there.
    is_measurement: bool = False
    previous_input: Array | None = None


class Belief(NamedTuple):
    state: Array  # Lifted.
    disturbance: Array
    covariance: Array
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
        self._reported: dict[int, Array] = {}

    def report(self, time: int, move: Array) -> None:
        """What was really applied in the step at `time`."""
        self._reported[time] = move

    def belief(self, model: LocalModel, time: int, values: Array, *, measured: bool) -> Belief:
        if not model.has_memory:
            return Belief(values, _NOTHING, _NOTHING, _NOTHING)
        state, disturbance, covariance, move = self._predicted(model, time)
        n = model.subsystem.state_size
        if measured and model.kalman is not None:
            estimate = np.concatenate([state[:n], disturbance])
            estimate, covariance = model.kalman.corrected(estimate, covariance, values, move)
            values, disturbance = estimate[:n], estimate[n:]
        return Belief(np.concatenate([values, state[n:]]), disturbance, covariance, move)

    def begin(self, time: int, belief: Belief, dynamics: Dynamics) -> None:
        """Until `applied` says otherwise, the plant is taken to hold its input."""
        self._earlier = self._before(time)
        self._last = _Record(time, belief, dynamics, belief.previous_input)
        since = time - 1 if self._earlier is None else self._earlier.time
        self._reported = {at: move for at, move in self._reported.items() if since <= at < time}

    def applied(self, move: Array) -> None:
        assert self._last is not None
        self._last = replace(self._last, move=move.copy())

    def _before(self, time: int) -> _Record | None:
        return next((r for r in (self._last, self._earlier) if r and r.time < time), None)

    def _predicted(self, model: LocalModel, time: int) -> Belief:
        subsystem, kalman = model.subsystem, model.kalman
        if (record := self._before(time)) is None:
            move = self._reported.get(time - 1, first_input(subsystem))
            x0 = np.zeros(subsystem.state_size) if subsystem.x0 is None else subsystem.x0
            state = at_rest(subsystem, x0, move)
            if kalman is None:
                return Belief(state, _NOTHING, _NOTHING, move)
            return Belief(state, np.zeros(kalman.entry.shape[1]), kalman.covariance, move)
        (state, disturbance, covariance, _), move = record.belief, record.move
        for stage, at in enumerate(range(max(record.time, time - _LONGEST_GAP), time)):
            move = self._reported.get(at, move)
            state = record.dynamics.following(stage, state, move)
            covariance = covariance if kalman is None else kalman.grown(covariance)
        return Belief(state, disturbance, covariance, move)


def read_one(
    subsystem: Subsystem,
    name: str,
    values: Any,
    previous: Any,
    argument: str,
    *,
    may_be_absent: bool = False,
) -> Reading:
    """`argument` names `values`. Without an estimator, the state itself is measured."""
    field, previous_field = (f"{each}[{name!r}]" for each in (argument, "previous_inputs"))
    if previous is not None:
        previous = checked(numbers, previous, previous_field)
        previous = vector(previous, subsystem.input_size, previous_field, spread=False)
    if values is None and may_be_absent:
        return Reading(None, False, previous)
    if subsystem.estimator is None or argument != "measurements":
        if subsystem.estimator is not None and subsystem.estimator.offset_free:
            reason = f"{name!r} was given a state, which bypasses its estimator"
            warnings.warn(f"{reason}; pass measurements= to remove offsets", stacklevel=4)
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
) -> list[Reading]:
    subsystems, names = problem.subsystems, problem.names
    given, field = either("states", states, measurements)
    previous: dict[int, Any] = {}
    if isinstance(previous_inputs, dict):  # Those left out applied what they were told.
        previous = by_position(previous_inputs, names, "previous_inputs")
    elif previous_inputs is not None:
        previous = dict(enumerate(in_order(names, previous_inputs, "previous_inputs")))
    rows = enumerate(zip(subsystems, names, in_order(names, given, field), strict=True))
    return [
        read_one(subsystem, name, values, previous.get(index), field, may_be_absent=may_be_absent)
        for index, (subsystem, name, values) in rows
    ]
