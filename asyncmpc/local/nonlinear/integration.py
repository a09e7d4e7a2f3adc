"""One step of a nonlinear plant, with its input held, and how that step depends on both.

A plant in continuous time is integrated by SciPy, with the error under control. An explicit method
is much the quickest, but a stiff plant forces tiny steps on it. An implicit method has no such
trouble, but can get stuck at a kink. So if the explicit one is not done soon, the two race. If
neither finishes, the step counts as `Undefined`.

The slopes need far fewer digits than the step, since they only steer the plan. They come from the
linear model at a few points along the way, each discretised exactly. That is stable however stiff
the plant is.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import RK45, Radau
from scipy.linalg import expm

from asyncmpc.local.nonlinear.calling import OVERSHOOT, Caller, Point, Undefined
from asyncmpc.model.arrays import Array

# Of each state's size: the error that the integrator may make in one of its own steps.
_ACCURACY = 1e-7
# The explicit method takes so many steps before the race begins. Five are usual.
_HEAD_START = 30
# In each lap, the implicit method takes one step, and the explicit one about as much time.
_EXPLICIT_STEPS_PER_LAP = 4
_MOST_LAPS = 500
# The integrator's steps are dealt evenly into at most so many spans, each with one set of slopes.
_MOST_SLOPES = 5


class Linear(NamedTuple):
    """Near a point, the next state is `following + A Δx + B Δu`."""

    following: Array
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
        """`edges` are the least and the most that each state can be, as far as is known."""
        self._caller = caller
        self._edges = edges
        self._period = caller.function.sample_time

    @np.errstate(all="ignore")
    def following(self, point: Point) -> Array:
        return (
            self._caller.value(point) if self._period is None else self._end_of(self._path(point))
        )

    @np.errstate(all="ignore")
    def linear(self, point: Point) -> Linear:
        n = len(point.x)
        if self._period is None:
            following, slopes = self._caller.value(point), self._caller.slopes(point)
        else:
            path = self._path(point)
            following, slopes = self._end_of(path), self._slopes_along(path, point)
        if not np.isfinite(slopes).all():
            raise Undefined("the plant runs away within a step", point, "sample it faster")
        return Linear(following, slopes[:, :n], slopes[:, n:])

    def _path(self, start: Point) -> _Path:
        self._caller.value(start)  # Only later points may be the integrator's own overshoot.
        explicit = _Path(self._caller, start, RK45)
        if explicit.finishes_within(_HEAD_START):
            return explicit

        def slopes(_: float, x: Array) -> Array:
            try:
                return self._caller.slopes(start._replace(x=x))[:, : len(x)]
            except Undefined:
                return np.zeros((len(x), len(x)))  # Poor slopes only make its steps shorter.

        implicit = _Path(self._caller, start, Radau, jac=slopes)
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

    def _end_of(self, path: _Path) -> Array:
        """A state that runs into its edge, as a level into 0, ends on it and not just beyond."""
        end = path.states[-1]
        within = end.clip(*self._edges)
        return np.where(np.abs(end - within) < OVERSHOOT * self._caller.state_sizes, within, end)

    def _slopes_along(self, path: _Path, start: Point) -> Array:
        n, size = len(start.x), len(start.x) + len(start.u)
        steps = len(path.times) - 1
        ends = np.linspace(0, steps, min(steps, _MOST_SLOPES) + 1).round().astype(int).tolist()
        # The input counts as more states, which never change.
        rates, total = np.zeros((size, size)), np.eye(size)
        for first, last in pairwise(ends):
            middle = (path.states[first] + path.states[last]) / 2
            rates[:n] = self._caller.slopes(start._replace(x=middle))
            total = expm(rates * (path.times[last] - path.times[first])) @ total
        return np.asarray(total[:n])
