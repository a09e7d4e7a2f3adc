"""A plant that is the user's function `f`: calling it, and one step of it with its Jacobians.

- `Caller` is the only place that calls the user's code, and distrusts all that it returns. It takes
  Jacobians by forward differences, unless the user gives them.
- `Integrator` makes one step of the plant with its input held, and that step's sensitivities.
- `Plant` holds both, with the bounds and typical sizes that one MPC step gives to `f`'s arguments.
  Between the values of a switched input, it follows the `chords`.
- `TrueDynamics` lets the plant stand in a subsystem's `OCP`. Whatever runs a plan, such as a
  fallback, then rolls out the true plant. Only a solver needs matrices, which `iteration` makes.

A state's *edges* are the least and the most that it can physically be, as "empty" is for a tank.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from math import inf
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.integrate import RK45, Radau
from scipy.linalg import expm

from asyncmpc.errors import ModelError
from asyncmpc.local.ipm.scaling import INFINITE_BOUND
from asyncmpc.local.ocp import Dynamics, Plan
from asyncmpc.local.sqp.chords import Chords
from asyncmpc.model.arrays import Array, Mask, least_sizes
from asyncmpc.model.forecast import Outlook
from asyncmpc.model.plants import FunctionLike
from asyncmpc.model.subsystem import Subsystem, acting_inputs, switches_of

# --- Calling the user's function

# Of an entry's value: the step of a finite difference. It leaves about six good digits.
_DIFFERENCE = 1e-6
# For that, a value near 0 counts as this part of the entry's size. More would step over a root.
_LEAST_SIZE = 1e-3
# Of a state's size: so far below 0 may be the integrator's error, as in a tank that has run dry.
_BARELY_NEGATIVE = 1e-6
# Of the same: what the integrator may overshoot at a kink, where it underrates its error.
OVERSHOOT = 1e-5


class _RootTest(NamedTuple):
    """For an argument that may be under a root. Lengths are parts of its size."""

    least_slope: float  # Over one step, and with each entry in units of its size.
    reach: float  # From the edge.
    chord: float  # The length of the one that takes the tangent's place.


_OF_A_STATE = _RootTest(least_slope=1, reach=1e-2, chord=0.1)
# A plan may well need only a little of an input, and could not converge there on a chord.
_OF_AN_INPUT = _RootTest(least_slope=10, reach=1e-4, chord=1e-2)
# It is under one if the slope over the first of these steps is so many times that over the second.
_ROOT_STEPS, _STEEPER_IF_A_ROOT = (1e-10, 1e-6), 3


class Point(NamedTuple):
    """The arguments of `f`."""

    x: Array
    u: Array
    d: Array

    @property
    def entries(self) -> Array:
        """The states and then the inputs. Any leading axes are kept."""
        return np.concatenate([self.x, self.u], axis=-1)

    def moved(self, entry: int, step: float) -> "Point":
        entries, n = self.entries, len(self.x)
        entries[entry] += step
        return Point(entries[:n], entries[n:], self.d)


class Undefined(Exception):
    """The plant cannot be evaluated at a point."""

    def __init__(
        self,
        what: str,
        point: Point,
        fix: str,
        *,
        took_long: bool = False,
        is_singular: bool = False,
    ) -> None:
        given = (
            f"{key} = {value.tolist()}" for key, value in point._asdict().items() if len(value)
        )
        super().__init__(f"{what} at {', '.join(given)}")
        self.fix = fix
        self.took_long = took_long  # To find out, so that points nearby are not worth a try.
        self.is_singular = is_singular  # The code is sound, but its arithmetic has no answer here.


_GUARD_IT = "guard it there, or keep the plant away with bounds, x_floor or x_ceiling"
_INDEX_IT = "each argument is a NumPy vector, even with one entry, so its first is x[0] or u[0]"


class Caller:
    """Calls `f` and `jacobian`, and turns whatever goes wrong in them into `Undefined`."""

    def __init__(self, subsystem: Subsystem, sizes: Array, lower: Array, upper: Array) -> None:
        """Typical `sizes`, and the two bounds, are of the states and then of the inputs."""
        assert subsystem.function is not None
        self.function = subsystem.function
        self.state_sizes = sizes[: subsystem.state_size]
        self.sizes = sizes
        self._lower, self._upper = lower, upper
        self._floor, self._ceiling = subsystem.x_floor, subsystem.x_ceiling
        self._shape = subsystem.state_size, subsystem.input_size
        self.chords = Chords(switches_of(subsystem))

    def value(self, point: Point) -> Array:
        try:
            return self._value(point)
        except Undefined:
            is_barely_negative = self._is_barely_negative(point.x)
            if not is_barely_negative.any():
                raise
            return self._value(point._replace(x=np.where(is_barely_negative, 0.0, point.x)))

    @np.errstate(all="ignore")
    def jacobian(self, point: Point) -> Array:
        """Of `f`, with a column for each state and then for each input."""
        within = self._within_range(point.x)
        slopes = self._jacobian_within_range(point._replace(x=within))
        # Beyond its range a state is clipped, so `f` is flat there, however steep at the edge.
        is_beyond = np.abs(point.x - within) > OVERSHOOT * self.state_sizes
        slopes[:, np.flatnonzero(is_beyond)] = 0
        period, n = self.function.sample_time, len(within)
        steepness = np.abs(slopes * self.sizes / self.state_sizes[:, None]).max(axis=0)
        # The integrator copes with the root of a state.
        for entry in range(0 if period is None else n, len(steepness)):
            test = _OF_A_STATE if entry < n else _OF_AN_INPUT
            if steepness[entry] * (period or 1) > test.least_slope:
                with suppress(Undefined):
                    chord = self._chord_of_a_root(point._replace(x=within), entry, test)
                    slopes[:, entry] = slopes[:, entry] if chord is None else chord
        return slopes

    def _chord_of_a_root(self, point: Point, entry: int, test: _RootTest) -> Array | None:
        """The slope over a long step inwards, if this entry is near an edge like that of √x.

        The tangent there is all but infinite. A state's makes the linear model wildly unstable, and
        an input's promises that next to nothing will do. With no edge nearby, 0 counts as a floor.
        """
        value, size = point.entries[entry], self.sizes[entry]
        for edge, way in ((self._lower[entry], 1), (self._upper[entry], -1), (0.0, 1)):
            if abs(value - edge) <= test.reach * size:
                on_edge = point.moved(entry, edge - value)
                steps = way * size * np.array(_ROOT_STEPS)
                short, long = (np.abs(self._chord(on_edge, entry, step)).max() for step in steps)
                is_root = short > _STEEPER_IF_A_ROOT * long
                return self._chord(point, entry, way * test.chord * size) if is_root else None
        return None

    def _chord(self, point: Point, entry: int, step: float) -> Array:
        return (self.value(point.moved(entry, step)) - self.value(point)) / step

    def _jacobian_within_range(self, point: Point) -> Array:
        if self.function.jacobian is not None:
            try:
                return self._given_jacobian(self.function.jacobian, point)
            except Undefined as refusal:
                # A root's exact slope at 0 is infinite, and a difference does better there.
                if not (refusal.is_singular or self._is_barely_negative(point.x).any()):
                    raise
        here, entries = self.value(point), point.entries
        steps = _DIFFERENCE * np.maximum(np.abs(entries), _LEAST_SIZE * self.sizes)
        # Step away from a bound, since many a function is flat or undefined beyond it.
        steps[entries + steps > self._upper] *= -1

        def slope(entry: int, step: float) -> Array:
            return (self.value(point.moved(entry, step)) - here) / step

        def is_within(entry: int, step: float) -> bool:
            return bool(self._lower[entry] <= entries[entry] + step <= self._upper[entry])

        n, slopes = len(point.x), np.zeros((len(here), len(entries)))
        # These get the slope of their chord, and `f` need have no value beside their levels.
        switched = self.chords.around(point.u, self._upper[n:]).entries if self.chords else []
        for entry, step in enumerate(steps.tolist()):
            if entry - n in switched:
                continue
            try:
                slopes[:, entry] = slope(entry, step)
            except Undefined:
                if is_within(entry, step) and not is_within(entry, -step):
                    raise
                slopes[:, entry] = slope(entry, -step)
        return slopes

    def _value(self, point: Point) -> Array:
        n, _ = self._shape
        return _numbers(self._called("f", self.function.f, point), (n,), "f", point)

    def _given_jacobian(self, jacobian: FunctionLike, point: Point) -> Array:
        n, m = self._shape
        pair = self._called("jacobian", jacobian, point)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise Undefined("jacobian returned no pair", point, "return the slopes by x and by u")
        by_x, by_u = pair
        return np.hstack(
            [_numbers(by_x, (n, n), "jacobian", point), _numbers(by_u, (n, m), "jacobian", point)]
        )

    def _is_barely_negative(self, x: Array) -> Mask:
        return (x < 0) & (x > -_BARELY_NEGATIVE * self.state_sizes)

    def _within_range(self, x: Array) -> Array:
        if self._floor is None and self._ceiling is None:
            return x
        return np.clip(x, self._floor, self._ceiling)

    def _called(self, key: str, function: Callable[..., object], point: Point) -> object:
        """It gets copies, and no state beyond the physical range."""
        x, u, d = point
        x = self._within_range(x)
        try:
            return (
                function(x.copy(), u.copy(), d.copy()) if len(d) else function(x.copy(), u.copy())
            )
        except Exception as error:
            what, is_singular = f"{key} raised {error!r}", isinstance(error, ArithmeticError)
            fix = _INDEX_IT if isinstance(error, TypeError | IndexError) else _GUARD_IT
            raise Undefined(what, point, fix, is_singular=is_singular) from error


class _CallerWithChords(Caller):
    """For the searches that try all kinds of inputs. It calls `f` only with those of the device."""

    def value(self, point: Point) -> Array:
        simplex, value = self.chords.around(point.u, self._upper[len(point.x) :]), super().value
        return simplex.mean(lambda u: value(point._replace(u=u)))

    def jacobian(self, point: Point) -> Array:
        n, value, jacobian = len(point.x), super().value, super().jacobian
        simplex = self.chords.around(point.u, self._upper[n:])
        slopes = simplex.mean(lambda u: jacobian(point._replace(u=u)))
        slopes[:, n:][:, simplex.entries] = simplex.slopes(lambda u: value(point._replace(u=u)))
        return slopes


def _numbers(returned: object, shape: tuple[int, ...], key: str, point: Point) -> Array:
    """Axes of length 1 may be missing or spare, as in a scalar or a column."""
    fix = f"return real numbers in the shape {shape}"
    try:
        values = np.array(returned)
    except (TypeError, ValueError):
        raise Undefined(f"{key} returned rows of unlike shapes", point, fix) from None
    if values.dtype.kind not in "fiuc":
        raise Undefined(f"{key} returned {type(returned).__name__}", point, fix)
    if values.shape != shape:
        if values.squeeze().shape != tuple(size for size in shape if size != 1):
            raise Undefined(f"{key} returned the shape {values.shape}", point, fix)
        values = values.reshape(shape)
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise Undefined(f"{key} returned {values.tolist()}", point, _GUARD_IT, is_singular=True)
    return values.astype(np.float64, copy=False)


# --- One step, and its sensitivities
#
# A plant in continuous time is integrated by SciPy, with the error under control. Explicit
# Runge-Kutta is much the quickest, but a stiff plant forces tiny steps on it. Radau's implicit
# method has no such trouble, but can get stuck at a kink. So if the explicit one is not done soon,
# the two race. If neither finishes, the step counts as `Undefined`.
#
# The sensitivities need far fewer digits than the step, since they only steer the plan. So the
# variational equation is solved with the Jacobian frozen over each of a few spans, by a matrix
# exponential. That is stable however stiff the plant is.

# Of each state's size: the error that the integrator may make in one of its own steps.
_ACCURACY = 1e-7
# The explicit method takes so many steps before the race begins. Five are usual.
_HEAD_START = 30
# In each lap, the implicit method takes one step, and the explicit one about as much time.
_EXPLICIT_STEPS_PER_LAP = 4
_MOST_LAPS = 500
# The integrator's steps are dealt evenly into at most so many spans, each with one Jacobian.
_MOST_SPANS = 5


class Linear(NamedTuple):
    """Near a point, the next state is `next_state + A Δx + B Δu`."""

    next_state: Array
    A: Array
    B: Array


class _Path:
    """One method's way through a step. Its `states` are at its `times`."""

    def __init__(self, caller: Caller, start: Point, method: Any, **options: Any) -> None:
        self._caller = caller
        self._start = start
        self.refusal: Undefined | None = None  # The last place where `f` has failed.
        self.times, self.states = [0.0], [start.x]
        period = caller.function.sample_time
        options |= {"rtol": _ACCURACY, "atol": _ACCURACY * caller.state_sizes, "first_step": period}
        self._solver = method(self._rate, 0, start.x, period, **options)

    @property
    def is_stuck(self) -> bool:
        return bool(self._solver.status == "failed")

    def finishes_within(self, steps: int) -> bool:
        solver = self._solver
        for _ in range(steps):
            if solver.status != "running":
                break
            try:
                solver.step()
            except ValueError:  # The implicit method has met a NaN in a matrix.
                solver.status = "failed"
            self.times.append(solver.t)
            self.states.append(solver.y)
        return bool(solver.status == "finished")

    def _rate(self, _: float, x: Array) -> Array:
        try:
            return self._caller.value(Point(x, self._start.u, self._start.d))
        except Undefined as refusal:
            if np.isfinite(x).all():
                self.refusal = refusal
            return np.full(len(x), np.nan)  # SciPy then tries a shorter step.


class Integrator:
    """Each method raises `Undefined` where it cannot answer."""

    def __init__(self, caller: Caller, edges: tuple[Array, Array]) -> None:
        self._caller = caller
        self._edges = edges
        self._period = caller.function.sample_time

    @np.errstate(all="ignore")
    def next_state(self, point: Point) -> Array:
        if self._period is None:
            return self._caller.value(point)
        return self._end_of(self._path(point), point)

    @np.errstate(all="ignore")
    def linear(self, point: Point) -> Linear:
        n = len(point.x)
        if self._period is None:
            next_state, slopes = self._caller.value(point), self._caller.jacobian(point)
        else:
            path = self._path(point)
            next_state, slopes = self._end_of(path, point), self._sensitivities(path, point)
        if not np.isfinite(slopes).all():
            raise Undefined("the plant runs away within a step", point, "sample it faster")
        return Linear(next_state, slopes[:, :n], slopes[:, n:])

    def _path(self, start: Point) -> _Path:
        self._caller.value(start)  # Only later points may be the integrator's own overshoot.
        explicit = _Path(self._caller, start, RK45)
        if explicit.finishes_within(_HEAD_START):
            return explicit

        def jacobian(_: float, x: Array) -> Array:
            try:
                return self._caller.jacobian(start._replace(x=x))[:, : len(x)]
            except Undefined:
                return np.zeros((len(x), len(x)))  # A poor Jacobian only makes its steps shorter.

        implicit = _Path(self._caller, start, Radau, jac=jacobian)
        for _ in range(_MOST_LAPS):
            if implicit.finishes_within(1):
                return implicit
            if explicit.finishes_within(_EXPLICIT_STEPS_PER_LAP):
                return explicit
            if explicit.is_stuck and implicit.is_stuck:
                break
        if explicit.is_stuck and explicit.refusal is not None:
            raise explicit.refusal
        what = "f could not be integrated accurately over the step that starts"
        fix = "smooth any jump in f, or sample it faster"
        raise Undefined(what, start, fix, took_long=not explicit.is_stuck)

    def _end_of(self, path: _Path, start: Point) -> Array:
        """A state that runs into its edge, as a level into 0, ends on it and not just beyond.

        The integrator underrates its error at such a kink, by no bounded factor. But a state can
        cross its edge only if it moves outwards while it is on it.
        """
        end = path.states[-1]
        within = end.clip(*self._edges)
        is_overshoot = np.abs(end - within) < OVERSHOOT * self._caller.state_sizes
        for entry in np.flatnonzero(~is_overshoot & (start.x == start.x.clip(*self._edges))):
            on_edge = np.clip(path.states, *self._edges)
            on_edge[:, entry] = within[entry]
            with suppress(Undefined):
                rates = np.array([self._caller.value(start._replace(x=x))[entry] for x in on_edge])
                is_overshoot[entry] = (rates * (end - within)[entry] <= 0).all()
        return np.where(is_overshoot, within, end)

    def _sensitivities(self, path: _Path, start: Point) -> Array:
        """`[A B]` of the whole step."""
        n, size = len(start.x), len(start.x) + len(start.u)
        steps = len(path.times) - 1
        ends = np.linspace(0, steps, min(steps, _MOST_SPANS) + 1).round().astype(int).tolist()
        # The input counts as more states, which never change.
        rates, total = np.zeros((size, size)), np.eye(size)
        for first, last in pairwise(ends):
            middle = (path.states[first] + path.states[last]) / 2
            rates[:n] = self._caller.jacobian(start._replace(x=middle))
            total = expm(rates * (path.times[last] - path.times[first])) @ total
        return np.asarray(total[:n])


# --- The plant in one MPC step


class Plant:
    """One subsystem's function, with what one step's outlook says about its arguments."""

    def __init__(self, subsystem: Subsystem, name: str, ahead: Outlook, state: Array) -> None:
        self.subsystem = subsystem
        self.name = name
        self.ahead = ahead
        x, u = state[: subsystem.state_size], ahead.u_ref[0]
        floor, ceiling = subsystem.x_floor, subsystem.x_ceiling
        floor = np.full(len(x), -inf) if floor is None else floor
        ceiling = np.full(len(x), inf) if ceiling is None else ceiling
        self.physical_range = floor, ceiling  # `f` is never called beyond it.
        # An `x_min` of 0 mostly means "empty", and so is an edge too.
        floor = np.where((floor == -inf) & (ahead.x_min == 0).all(axis=0), 0, floor)
        self.edges = floor, ceiling
        self.input_range = ahead.u_min.min(axis=0), ahead.u_max.max(axis=0)  # Over all stages.

        # How large each entry tends to be.
        declared = ahead.x_ref, ahead.x_min, ahead.x_max, floor, ceiling
        self.state_sizes = np.maximum(np.abs(x), least_sizes(*declared))
        self.input_sizes = np.maximum(np.abs(u), least_sizes(ahead.u_ref, ahead.u_min, ahead.u_max))
        sizes = np.concatenate([self.state_sizes, self.input_sizes])
        lower, upper = np.hstack([self.edges, self.input_range])
        caller = Caller(subsystem, sizes, lower, upper)
        self.chords = caller.chords
        self.caller = _CallerWithChords(subsystem, sizes, lower, upper) if self.chords else caller
        self.integrator = Integrator(caller, self.edges)

    def input_widths(self, inputs: Array) -> Array:
        """By stage, the width of each input's range.

        One with no real bounds takes its size instead, or the most that it is in these `inputs`.
        """
        widths = self.ahead.u_max - self.ahead.u_min
        sizes = np.maximum(self.input_sizes, np.abs(inputs).max(axis=0))
        return np.where(widths < INFINITE_BOUND, widths, sizes)

    def point(self, stage: int, state: Array, move: Array) -> Point:
        """From an augmented state, and the move that is made in it."""
        (acting,) = acting_inputs(self.subsystem, state, move[None])
        return Point(state[: self.subsystem.state_size], acting, self.ahead.d[stage])

    def next_state(self, point: Point, when: str) -> Array:
        try:
            return self.integrator.next_state(point)
        except Undefined as refusal:
            raise self.error_for(refusal, when) from refusal.__cause__

    def planned_next_state(self, stage: int, point: Point) -> Array:
        """An input that was made before the plan, and is still in its dead time, needs no chord."""
        when = f"in stage {stage} of its plan"
        if not self.chords or stage < self.subsystem.dead_time:
            return self.next_state(point, when)
        simplex = self.chords.around(point.u, self.input_range[1])
        return simplex.mean(lambda u: self.next_state(point._replace(u=u), when))

    def linear(self, stage: int, point: Point, upper: Array) -> Linear:
        """Of `planned_next_state`, for inputs up to `upper`. It may raise `Undefined`.

        The chords are those of the whole step. Those of a rate would not be exact at both ends.
        """
        if not self.chords or stage < self.subsystem.dead_time:
            return self.integrator.linear(point)
        simplex = self.chords.around(point.u, upper)
        at = {tuple(u): self.integrator.linear(point._replace(u=u)) for u in simplex.corners}
        B = simplex.mean(lambda u: at[tuple(u)].B)
        B[:, simplex.entries] = simplex.slopes(lambda u: at[tuple(u)].next_state)
        next_state = simplex.mean(lambda u: at[tuple(u)].next_state)
        return Linear(next_state, simplex.mean(lambda u: at[tuple(u)].A), B)

    def error_for(self, refusal: Undefined, when: str) -> ModelError:
        message = f"in {self.name!r}, {refusal}, {when}; {refusal.fix}"
        if self.subsystem.dead_time and self.subsystem.u0 is None:
            message += ". Until the first dead time is over, u is 0 unless you give u0"
        return ModelError(message, f"subsystems[{self.name!r}].function")


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class TrueDynamics(Dynamics):
    """Its matrices only move the past inputs along, and add what the neighbours do."""

    plant: Plant
    # The last step's plan and prices, both moved on to this step.
    last_plan: Plan | None
    last_prices: Array | None

    @classmethod
    def of(
        cls, linear_part: Dynamics, plant: Plant, last_plan: Plan | None, last_prices: Array | None
    ) -> Self:
        A, B, drift = linear_part.A, linear_part.B, linear_part.drift
        return cls(
            A,
            B,
            drift,
            F=linear_part.F,
            copies=linear_part.copies,
            plant=plant,
            last_plan=last_plan,
            last_prices=last_prices,
        )

    def next_state(self, stage: int, state: Array, move: Array) -> Array:
        point = self.plant.point(stage, state, move)
        next_state = Dynamics.next_state(self, stage, state, move)
        next_state[: len(point.x)] += self.plant.planned_next_state(stage, point)
        return next_state

    def run(self, state: Array, inputs: Array) -> Plan:
        states = [state]
        for stage, move in enumerate(inputs):
            states.append(self.next_state(stage, states[-1], move))
        return Plan(np.array(states), inputs, self.copies)
