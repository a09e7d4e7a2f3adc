"""What is carried from step to step, apart from the solvers' own warm starts.

Each node has a `Memory` of its plant: the past inputs that rate bounds and dead time need, what is
left of a minimum up or down time, the Kalman filter's estimate, and the last plan. The nodes of a
process share one `Timeline`, with the next step's number and the peak that is paid for.

The attributes of both are replaced and never changed in place, so that a call can be undone.
"""

import copy
from collections.abc import Mapping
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
from asyncmpc.local.switching import as_made
from asyncmpc.model.arrays import Array, read_only, rows_from
from asyncmpc.model.shared import shared_signal
from asyncmpc.model.subsystem import at_rest, first_input, remembered_inputs

# Of a longer run of skipped steps, only so many are predicted.
_LONGEST_GAP = 1000
_NOTHING = read_only([])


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

    def estimate(self, model: LocalModel, time: int, values: Array, *, measured: bool) -> Estimate:
        if not model.has_memory:
            return Estimate(values, _NOTHING, _NOTHING, _NOTHING)
        state, disturbance, covariance, move, dwell_left, _ = self._predicted(model, time)
        n = model.subsystem.state_size
        if measured and model.kalman is not None:
            extended = np.concatenate([state[:n], disturbance])
            extended, covariance = model.kalman.corrected(extended, covariance, values, move)
            values, disturbance = extended[:n], extended[n:]
        state = np.concatenate([values, state[n:]])
        return Estimate(state, disturbance, covariance, move, dwell_left)

    def begin(self, time: int, estimate: Estimate, dynamics: Dynamics) -> None:
        """Until `conclude` says otherwise, the plant is taken to hold its input."""
        self.first_time = time if self.first_time is None else min(self.first_time, time)
        plan, prices = self.expected(time), self.expected_prices(time)
        self.earlier = self._before(time)
        self.last = PastStep(time, estimate, dynamics, estimate.previous_input, plan, prices)
        since = time - 1 if self.earlier is None else self.earlier.time
        self.reported = {at: move for at, move in self.reported.items() if since <= at < time}

    def conclude(self, model: LocalModel, plan: Plan, prices: Array) -> None:
        """The step that was begun has returned this plan, whose first input counts as applied."""
        assert self.last is not None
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

    def _predicted(self, model: LocalModel, time: int) -> Estimate:
        """The last belief before `time`, run forward with the inputs that were applied since.

        For a nonlinear plant this only moves the past inputs along. Its state is always measured.
        """
        subsystem, kalman = model.subsystem, model.kalman
        if (past := self._before(time)) is None:
            told = first_input(subsystem)
            move = as_made(model.switches, self.reported.get(time - 1, told), told)
            x0 = np.zeros(subsystem.state_size) if subsystem.x0 is None else subsystem.x0
            state = at_rest(subsystem, x0, move)
            if kalman is None:
                return Estimate(state, _NOTHING, _NOTHING, move)
            return Estimate(state, np.zeros(kalman.entry.shape[1]), kalman.covariance, move)
        state, disturbance, covariance, previous, dwell_left, _ = past.estimate
        move = past.move
        for stage, at in enumerate(range(max(past.time, time - _LONGEST_GAP), time)):
            if at in self.reported:
                move = as_made(model.switches, self.reported[at], told=move)
            dwell_left = model.switches.dwell_after(move, previous, dwell_left)
            previous = move
            state = past.dynamics.next_state(stage, state, move)
            covariance = covariance if kalman is None else kalman.grown(covariance)
        return Estimate(state, disturbance, covariance, move, dwell_left)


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
