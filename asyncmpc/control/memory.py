"""What is carried from step to step, apart from the solvers' own warm starts.

Each node has a `Memory` of its plant: the past inputs that rate bounds and dead time need, what is
left of a minimum up or down time, the Kalman filter's estimate, and the last plan. From the last
state and input it predicts a reading that does not come. The nodes of a process share one
`Timeline`, with the next step's number and the peak that is paid for.

The attributes of both are replaced and never changed in place, so that a call can be undone.
"""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec import Struct

from asyncmpc.errors import ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.ocp import Dynamics, Plan
from asyncmpc.local.prices import PriceLabel
from asyncmpc.local.sqp.plant import Plant
from asyncmpc.local.switching import as_made
from asyncmpc.model.arrays import Array, read_only, rows_from
from asyncmpc.model.forecast import outlook
from asyncmpc.model.shared import shared_signal
from asyncmpc.model.subsystem import (
    Subsystem,
    at_rest,
    coupling_of,
    first_input,
    padded,
    remembered_inputs,
)

# Of a longer run of skipped steps, only so many are predicted.
_LONGEST_GAP = 1000
_NOTHING = read_only([])
# The `missed` of a state that is only a stand-in, as after an absence or a change in its size.
NEVER_READ = -1

# What a nonlinear plant's function makes of a stage, an augmented state and a move.
_Effect = Callable[[int, Array, Array], Array]


class Estimate(NamedTuple):
    """What the agent takes to be true at the start of a step. Unused parts are empty."""

    state: Array  # Augmented with past inputs.
    disturbance: Array
    covariance: Array
    previous_input: Array
    dwell_left: int = 0  # For so many steps it must stay on, or off, as that input left it.
    missed: int = 0  # The steps in a row, up to this one, whose reading did not come.


@dataclass(frozen=True, slots=True)
class PastStep:
    """One step that has been taken."""

    time: int
    estimate: Estimate
    dynamics: Dynamics
    move: Array
    # If its model `keeps_plan`: the newest that is known, from this step's time on.
    plan: Plan | None = None
    prices: Array | None = None  # Those at which that plan was made.
    d: Array | None = None  # By stage, the known disturbance, if a function takes it.


class AlgorithmPast(NamedTuple):
    """What a copy of the user's algorithm keeps. Only its `memory` is changed in place."""

    memory: dict[Any, Any]
    # By time, the price of the last response, for the last two steps that had one.
    prices: Mapping[int, Mapping[PriceLabel, float]] = {}

    def prices_before(self, time: int) -> tuple[Mapping[PriceLabel, float], int]:
        """The newest, with their age in steps."""
        then = max((each for each in self.prices if each < time), default=None)
        return ({}, 0) if then is None else (self.prices[then], time - then)

    def with_prices(self, time: int, prices: Mapping[PriceLabel, float]) -> Self:
        earlier, age = self.prices_before(time)
        return self._replace(prices={time - age: earlier, time: prices})

    def copied(self) -> Self:
        """For undoing a step. A value that cannot be copied, such as a lock, stays as it is."""
        memory = dict(self.memory)
        for key, value in memory.items():
            with suppress(Exception):
                memory[key] = copy.deepcopy(value)
        return self._replace(memory=memory)


class Memory:
    """A step that is planned again replaces the earlier attempt, and time 0 starts afresh."""

    def __init__(self) -> None:
        self.earlier: PastStep | None = None
        self.last: PastStep | None = None
        self.reported: dict[int, Array] = {}  # By time: inputs that differed from those returned.
        self.first_time: int | None = None  # Before it the plant was as `u0` and `x0` say.
        self.algorithm = AlgorithmPast({})

    def start_afresh(self) -> None:
        self.earlier = self.last = self.first_time = None
        self.reported = {}
        self.algorithm = AlgorithmPast({})

    def require_past(self, model: LocalModel, name: str, time: int) -> None:
        """Only two steps are kept, so one that goes back further cannot know what came before."""
        if not model.needs_past:
            return
        if self.first_time is None or time <= self.first_time or self._before(time):
            return
        reason = f"step {time} goes back further than {name!r} remembers"
        if (
            model.kalman is not None
            or model.has_dwell_times
            or remembered_inputs(model.subsystem) > 1
        ):
            fix = "restore a state() that was saved then, or start afresh with time=0"
            raise ModelError(f"{reason}; {fix}", "time")
        if time - 1 not in self.reported:
            raise ModelError(f"{reason}; give its input at step {time - 1}", "previous_inputs")

    def report(self, time: int, move: Array) -> None:
        """What was really applied in the step at `time`."""
        self.reported = self.reported | {time: move}

    def missed(self, model: LocalModel, time: int, values: Array) -> int:
        """The steps in a row without a reading, if these `values` come at `time`.

        Skipped steps count too. An estimator is corrected by any one entry, but without one each
        entry that is missing runs in open loop.
        """
        is_missing = np.isnan(values)
        if not (is_missing.any() if model.kalman is None else is_missing.all()):
            return 0
        past = self._before(time)
        return 1 if past is None else max(past.estimate.missed, 0) + time - past.time

    def note_absence(self, time: int) -> None:
        """Nobody knows what the plant does meanwhile, so no later state is to be predicted."""
        if (past := self._before(time)) is not None:
            self.last = replace(past, estimate=past.estimate._replace(missed=NEVER_READ))

    def can_predict(self, model: LocalModel, time: int) -> bool:
        """An estimator has a first estimate. Otherwise `x0` may be long out of date."""
        past = self._before(time)
        return model.kalman is not None or (past is not None and past.estimate.missed != NEVER_READ)

    def estimate(self, model: LocalModel, time: int, values: Array, *, measured: bool) -> Estimate:
        """An entry of `values` that is NaN is predicted, for which the plant must be linear."""
        is_missing = np.isnan(values)
        if not (model.needs_past or is_missing.any()):
            return Estimate(values, _NOTHING, _NOTHING, self._last_move(model, time))
        state, disturbance, covariance, move, dwell_left, _ = self._predicted(model, time)
        n = model.subsystem.state_size
        if measured and model.kalman is not None:
            extended = np.concatenate([state[:n], disturbance])
            extended, covariance = model.kalman.corrected(extended, covariance, values, move)
            own, disturbance = extended[:n], extended[n:]
        else:
            own = np.where(is_missing, state[:n], values)
        return Estimate(np.concatenate([own, state[n:]]), disturbance, covariance, move, dwell_left)

    def rolled_out(self, model: LocalModel, name: str, time: int) -> Array:
        """A nonlinear plant's predicted state. It calls the function, and so needs a thread."""
        subsystem, past = model.subsystem, self._before(time)
        assert past is not None
        ahead = outlook(subsystem, past.time, model.fleet.horizon)
        plant = Plant(subsystem, name, ahead, past.estimate.state)
        known = ahead.d  # Unless that step's own is kept, and the function has not changed since.
        if past.d is not None and past.d.shape[1] == known.shape[1]:
            known = past.d

        def effect(stage: int, state: Array, move: Array) -> Array:
            point = plant.point(0, state, move)._replace(d=rows_from(known, stage, 1)[0])
            return plant.next_state(point, "in predicting a reading that is missing")

        return self._predicted(model, time, effect).state[: subsystem.state_size]

    def begin(self, time: int, estimate: Estimate, dynamics: Dynamics, d: Array | None) -> None:
        """Until `conclude` says otherwise, the plant is taken to hold its input."""
        self.first_time = time if self.first_time is None else min(self.first_time, time)
        plan, prices = self.expected(time), self.expected_prices(time)
        self.earlier = self._before(time)
        self.last = PastStep(time, estimate, dynamics, estimate.previous_input, plan, prices, d)
        since = time - 1 if self.earlier is None else self.earlier.time
        self.reported = {at: move for at, move in self.reported.items() if since <= at < time}

    def conclude(self, model: LocalModel, time: int, plan: Plan, prices: Array) -> None:
        """The step at `time` has returned this plan, whose first input counts as applied."""
        if self.last is None or self.last.time != time:  # Central steps may overlap.
            return
        self.last = replace(self.last, move=plan.inputs[0].copy())
        if model.keeps_plan:
            self.last = replace(self.last, plan=plan, prices=prices)

    def expected(self, time: int) -> Plan | None:
        """The last plan from before `time`, moved on to it. Its last stage holds."""
        past = self._before(time)
        if past is None or past.plan is None:
            return None
        return Plan(*(rows_from(rows, time - past.time, len(rows)) for rows in past.plan))

    def expected_prices(self, time: int) -> Array | None:
        """Those of the `expected` plan, moved on in the same way."""
        past = self._before(time)
        if past is None or past.prices is None:
            return None
        return rows_from(past.prices, time - past.time, len(past.prices))

    def _before(self, time: int) -> PastStep | None:
        return next((each for each in (self.last, self.earlier) if each and each.time < time), None)

    def _last_move(self, model: LocalModel, time: int) -> Array:
        """The input that was applied just before `time`."""
        past = self._before(time)
        if past is None:
            told = first_input(model.subsystem)
            return as_made(model.switches, self.reported.get(time - 1, told), told)
        move = past.move
        for at in sorted(self.reported):
            if past.time <= at < time:
                move = as_made(model.switches, self.reported[at], told=move)
        return move

    def _predicted(self, model: LocalModel, time: int, effect: _Effect | None = None) -> Estimate:
        """The last belief before `time`, run forward with the inputs that were applied since.

        The matrices of a nonlinear plant only move the past inputs along, and `effect` is the rest.
        """
        subsystem, kalman = model.subsystem, model.kalman
        if (past := self._before(time)) is None:
            move = self._last_move(model, time)
            x0 = np.zeros(subsystem.state_size) if subsystem.x0 is None else subsystem.x0
            state = at_rest(subsystem, x0, move)
            if kalman is None:
                return Estimate(state, _NOTHING, _NOTHING, move)
            return Estimate(state, np.zeros(kalman.entry.shape[1]), kalman.covariance, move)
        state, disturbance, covariance, previous, dwell_left, _ = past.estimate
        move = past.move
        dynamics = Dynamics(past.dynamics.A, past.dynamics.B, past.dynamics.drift)
        pushes = _pushes_of_neighbours(subsystem, past)
        for stage, at in enumerate(range(max(past.time, time - _LONGEST_GAP), time)):
            if at in self.reported:
                move = as_made(model.switches, self.reported[at], told=move)
            dwell_left = model.switches.dwell_after(move, previous, dwell_left)
            previous = move
            if len(state):
                push = pushes[min(stage, len(pushes) - 1)]
                push = push if effect is None else push + effect(stage, state, move)
                state = dynamics.next_state(stage, state, move) + padded(subsystem, push)
            covariance = covariance if kalman is None else kalman.grown(covariance)
        return Estimate(state, disturbance, covariance, move, dwell_left)


def _pushes_of_neighbours(subsystem: Subsystem, past: PastStep) -> Array:
    """By stage, what they add to the next state if they do as was last heard."""
    if not subsystem.neighbours:
        return np.zeros((1, subsystem.state_size))
    coupling = coupling_of(subsystem)
    copies = coupling.first_guess[None]
    if past.plan is not None and coupling.entries:
        copies = past.plan.copies
    return copies @ coupling.on_states.T


class PeakChange(Struct, frozen=True):
    """A step that moved the peak that is paid for: by a forecast, or by the total it applied.

    It is saved as it is, so its fields must keep their names.
    """

    time: int
    during: Array  # The floor that this step planned with.
    after: Array


class Timeline:
    def __init__(self, fleet: Fleet) -> None:
        self.next_time = 0
        self.groups: tuple[tuple[str, ...], ...] = (fleet.names,)
        self.peak_changes: tuple[PeakChange, ...] = ()
        self._declared_floor: Array = shared_signal(fleet.shared, "peak_floor")[0]

    def goes_back_at(self, time: int) -> bool:
        """Whether a step at `time` would start afresh, or be earlier than the last."""
        return time == 0 < self.next_time or time < self.next_time - 1

    def peak_floor_at(self, time: int) -> Array:
        """The declared floor, raised by each total that was applied before `time`."""
        if time == 0:
            return self._declared_floor
        for change in reversed(self.peak_changes):
            if change.time < time:
                return change.after
            if change.time == time:  # A new attempt keeps the floor that a forecast has reset.
                return change.during
        return self._declared_floor

    def note(self, time: int, floor: Array, total: Array | None = None) -> None:
        """A step has begun with this peak `floor`, or has applied `total`.

        It replaces any step at its time or later.
        """
        self.next_time = time + 1
        self.peak_changes = tuple(each for each in self.peak_changes if each.time < time)
        before = self.peak_floor_at(time)
        after = floor if total is None else np.maximum(floor, total)
        if (floor != before).any() or (after != before).any():
            self.peak_changes = (*self.peak_changes, PeakChange(time, floor, after))
