"""Numbers and values over time, as devices and sites take them.

What counts as a number is for `model` to say. This file adds what energy needs on top: ranges, the
mean over each step of a pandas object that knows its times, real time across a change of the
clocks, and the joining of steps into stages.
"""

import math
import reprlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, Self

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import (
    Array,
    Indices,
    as_number,
    as_numbers,
    in_time_order,
    is_pandas,
    without_gaps,
)
from asyncmpc.model.base import checked
from asyncmpc.model.sizes import MOST_SUBSYSTEM_ENTRIES, require_at_most

SECONDS_PER_HOUR = 3600


# --- Numbers


def in_range(value: object, field: str, *, least: float = 0.0, most: float = math.inf) -> float:
    """A required, finite number, by default of 0 or more."""
    if value is None:
        raise ModelError("is required; add it", field)
    real: float = checked(as_number, value, field)
    if least <= real <= most and math.isfinite(real):
        return real
    if least == -math.inf:
        wanted = "a number"
    elif most == math.inf:
        wanted = f"a number of {least:g} or more"
    else:
        wanted = f"a number from {least:g} to {most:g}"
    raise ModelError(f"expected {wanted}, got {reprlib.repr(value)}", field)


def above_zero(value: object, field: str, *, most: float = math.inf) -> float:
    """As `in_range`, but 0 itself is refused."""
    real = in_range(value, field, most=most)
    if real == 0:
        raise ModelError("must be more than 0", field)
    return real


# --- One value per step

# Decimals of a step to which a row's beginning is rounded. A row that begins together with a step
# then does so exactly, and no sliver of the previous row's value leaks into that step.
_BEGIN_DECIMALS = 9
# Decimals of a step to which the end of a series is rounded, so that round-off adds no step to it.
# It is coarser, because the end is worked out from two beginnings that were rounded already.
_END_DECIMALS = 6


def over_time(
    value: object, field: str, step_hours: float, *, may_be_infinite: bool = False
) -> Array:
    """One value per step, from a number, a list, an array or a pandas object."""
    if is_pandas(value):
        value = checked(partial(per_step, step_hours=step_hours), value, field)
    try:  # This lets gaps through, so that the error below can say at which step they are.
        values = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        values = checked(as_numbers, value, field)
    values = np.atleast_1d(values.squeeze())
    if values.ndim != 1 or not len(values):
        raise ModelError(f"expected a number, or one per step, got {reprlib.repr(value)}", field)
    gaps = np.flatnonzero(np.isnan(values) if may_be_infinite else ~np.isfinite(values))
    if len(gaps):
        raise ModelError(f"has no number for step {gaps[0]}; fill it in", field)
    return values


def from_start(
    value: object, field: str, step_hours: float, start: datetime, *, worst: np.ufunc | None = None
) -> Array:
    """As `over_time`, but a pandas object that knows its times is read from `start` on.

    `worst` is as for `per_step`. If it is `np.minimum` the value is a limit, which may be infinite.
    """
    if is_pandas(value):
        in_steps = partial(per_step, step_hours=step_hours, start=start, worst=worst)
        value = checked(in_steps, value, field)
    return over_time(value, field, step_hours, may_be_infinite=worst is np.minimum)


def per_step(
    frame: Any, step_hours: float, start: datetime | None = None, worst: np.ufunc | None = None
) -> Any:
    """A pandas object's values. If it knows its times, they are its mean over each step.

    A value holds until the next row's time, and the last holds on. Step 0 begins at `start`, by
    default the first of the times. With `np.minimum` or `np.maximum` as `worst`, a step gets that
    of its values instead of their mean.
    """
    frame = in_time_order(frame)
    times = frame.index
    values = without_gaps(frame, "fill it in")
    if times.dtype.kind not in "Mm" or len(times) < 2:
        return values
    try:
        values = values.astype(np.float64)
    except (TypeError, ValueError):
        raise ModelError("holds something that is not a number; convert it") from None
    since_first = (times - times[0]).total_seconds().to_numpy() / SECONDS_PER_HOUR
    hours = since_first - _hours_until(start, times)

    # From here on, time is counted in steps from the start.
    begins = (hours / step_hours).round(_BEGIN_DECIMALS)
    end = 2 * begins[-1] - begins[-2]  # The last row is as long as the one before it.
    step_count = max(math.ceil(round(end, _END_DECIMALS)), 1)
    require_at_most(
        step_count, MOST_SUBSYSTEM_ENTRIES, "steps", "", "shorten it, or lengthen the steps"
    )
    edges = np.arange(step_count + 1)
    # Cut time wherever a row or a step begins, and add up the parts of each step.
    cuts = np.union1d(begins[(begins > 0) & (begins < step_count)], edges)
    held = values[np.searchsorted(begins, cuts[:-1], side="right") - 1]
    firsts = np.searchsorted(cuts, edges[:-1])
    if worst is not None:
        return worst.reduceat(held, firsts)
    return np.add.reduceat((held.T * np.diff(cuts)).T, firsts)


def _hours_until(start: datetime | None, times: Any) -> float:
    """The hours from the first of the times to `start`, or 0 if the two cannot be compared."""
    if start is None or times.dtype.kind != "M":
        return 0.0
    if (times.tz is None) != (start.tzinfo is None):
        trouble = "has a time zone where the step's start has none, or the other way round"
    elif times[0] > start:
        trouble = f"begins at {times[0]}, after the step's start"
    else:
        return float(-(times[0] - start).total_seconds() / SECONDS_PER_HOUR)
    warnings.warn(f"the series {trouble}, so its first row is taken to be now", stacklevel=2)
    return 0.0


# --- Real time


def seconds(time: datetime) -> float:
    """Since 1970. A time that has no zone counts as UTC, in which no clock ever changes."""
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def elapsed(earlier: datetime, later: datetime) -> timedelta:
    """The time that really passes between two datetimes, also across a change of the clocks."""
    if (earlier.tzinfo is None) != (later.tzinfo is None):
        reason = "some times have a time zone and some have none; give all or none"
        raise ModelError(reason, "times")
    return timedelta(seconds=seconds(later) - seconds(earlier))


def after(start: datetime, span: timedelta) -> datetime:
    """So much real time later, also across a change of the clocks."""
    if start.tzinfo is None:
        return start + span
    return (start.astimezone(UTC) + span).astimezone(start.tzinfo)


# --- Steps joined into stages, so that a long plan need not be a large one
#
# This is move blocking, as in Cagienard, Grieder, Kerrigan and Morari, "Move Blocking Strategies in
# Receding Horizon Control", but the data choose the blocks. Steps in a row that agree in their
# price, their limits and who is there can trade places. So one stage can stand for them all, and
# nothing is lost. Only if that leaves too many stages are later steps joined that differ. They will
# be stages of their own by the time they come.


@dataclass(frozen=True, slots=True, eq=False)
class Stages:
    edges: Indices  # The first step of each stage, and then the number of steps.

    @classmethod
    def joining(cls, series: Iterable[Array], most: int) -> Self:
        """Each of the `series` has a value for every step. The first step stays by itself."""
        table = np.array(list(series))
        steps = table.shape[1]
        changes = 1 + np.flatnonzero((table[:, 1:] != table[:, :-1]).any(axis=0))
        edges = np.unique([0, 1, *changes, steps])
        if len(edges) > most + 1:
            # Half of the stages stay as they are. The other half share the remaining edges evenly.
            near, far = np.split(edges, [max(most // 2, 2)])
            parts = np.array_split(far, max(most + 1 - len(near), 1))
            edges = np.append(near, [part[-1] for part in parts])
        return cls(edges)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def lengths(self) -> Indices:
        """In steps."""
        return np.diff(self.edges)

    def sums(self, by_step: Array) -> Array:
        return np.add.reduceat(by_step, self.edges[:-1])

    def means(self, by_step: Array) -> Array:
        return self.sums(by_step) / self.lengths

    def least(self, by_step: Array) -> Array:
        return np.minimum.reduceat(by_step, self.edges[:-1])

    def most(self, by_step: Array) -> Array:
        return np.maximum.reduceat(by_step, self.edges[:-1])

    def by_step(self, by_stage: Array) -> Array:
        """Each stage's row, once for each of its steps."""
        return np.repeat(by_stage, self.lengths, axis=0)
