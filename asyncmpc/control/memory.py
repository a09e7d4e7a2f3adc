"""What one agent carries from step to step: its earlier inputs, and its estimate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.terms import Dynamics
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.lifting import at_rest, first_input

# Of a longer run of skipped steps, only so many are predicted.
_LONGEST_GAP = 1000
_NOTHING = read_only([])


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
