"""Check the numbers that describe a device."""

import math
import reprlib
import warnings
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asyncmpc.errors import ModelError
from asyncmpc.model.frames import in_time_order, is_pandas, rows_of

Array = NDArray[np.float64]


def number(value: Any, field: str, *, least: float = 0.0, most: float = math.inf) -> float:
    if value is None:
        raise ModelError("is required; add it", field)
    try:
        real = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        real = math.nan
    if not (least <= real <= most and math.isfinite(real)):
        span = f"from {least:g} to {most:g}" if most < math.inf else f"of {least:g} or more"
        wanted = f"a number {span}" if least > -math.inf else "a number"
        raise ModelError(f"expected {wanted}, got {reprlib.repr(value)}", field)
    return real


def positive(value: Any, field: str, *, most: float = math.inf) -> float:
    if (real := number(value, field, most=most)) == 0:
        raise ModelError("must be more than 0", field)
    return real


def series(step_hours: float, /, **given: Any) -> list[Array]:
    """Each a number or one value per step, brought to one length by holding the last value."""
    found = []
    for field, value in given.items():
        if is_pandas(value):
            try:
                value = per_step(value, step_hours)
            except ModelError as error:
                raise ModelError(error.reason, field) from None
        try:
            values = np.atleast_1d(np.array(value, dtype=np.float64).squeeze())
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.ndim != 1 or not len(values):
            reason = f"expected a number, or one per step, got {reprlib.repr(value)}"
            raise ModelError(reason, field)
        if not np.isfinite(values).all():
            step = int(np.argmin(np.isfinite(values)))
            raise ModelError(f"has no number for step {step}; fill it in", field)
        found.append(values)
    steps = max(map(len, found))
    return [np.pad(values, (0, steps - len(values)), mode="edge") for values in found]


def per_step(frame: Any, step_hours: float, start: datetime | None = None) -> Any:
    """A pandas object's values. If it knows its times, they are its mean over each step.

    A value holds until the next row's time, and the last holds on. Step 0 begins at `start`, by
    default the first of the times.
    """
    frame = in_time_order(frame)
    values, times = rows_of(frame, "fill it in"), frame.index
    if times.dtype.kind not in "Mm" or len(times) < 2:
        return values
    try:
        values = values.astype(np.float64)
    except (TypeError, ValueError):
        raise ModelError("holds something that is not a number; convert it") from None
    hours = (times - times[0]).total_seconds().to_numpy() / 3600 - _hours_until(start, times)
    # When each row begins, in steps. Rounded, so that one which begins with a step does so exactly.
    begins = (hours / step_hours).round(9)
    end = 2 * begins[-1] - begins[-2]  # The last row is as long as the one before it.
    steps = np.arange(max(math.ceil(round(end, 6)), 1) + 1)
    # Cut time wherever a row or a step begins, and add up the pieces of each step.
    cuts = np.union1d(begins[(begins > 0) & (begins < steps[-1])], steps)
    holding = values[np.searchsorted(begins, cuts[:-1], side="right") - 1]
    return np.add.reduceat((holding.T * np.diff(cuts)).T, np.searchsorted(cuts, steps[:-1]))


def _hours_until(start: datetime | None, times: Any) -> float:
    """From the first of the times."""
    if start is None or times.dtype.kind != "M":
        return 0.0
    if (times.tz is None) != (start.tzinfo is None):
        trouble = "has a time zone where the step's start has none, or the other way round"
    elif times[0] > start:
        trouble = f"begins at {times[0]}, after the step's start"
    else:
        return float(-(times[0] - start).total_seconds() / 3600)
    warnings.warn(f"the series {trouble}, so its first row is taken to be now", stacklevel=2)
    return 0.0
