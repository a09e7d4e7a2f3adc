"""Check the numbers that describe a device."""

import math
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asyncmpc.errors import ModelError
from asyncmpc.model.frames import is_pandas, rows_of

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


def series(**given: Any) -> list[Array]:
    """Each a number or one value per step, brought to one length by holding the last value."""
    found = []
    for field, value in given.items():
        if is_pandas(value):
            try:
                value = rows_of(value, "fill it in")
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
