"""What a site's meters say, by station and by line, checked as it enters a step."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from msgspec.structs import replace

from asyncmpc.energy.ledger import Ledger
from asyncmpc.energy.site_step import Setup
from asyncmpc.energy.stations import LINES
from asyncmpc.energy.stays import Reading
from asyncmpc.energy.values import from_start, in_range
from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, equally_long, na_as_nan

# A reading of so many times a station's most power, and 1 kW more, is no meter's error.
_IMPLAUSIBLE = 5
_LINE_NAMES = dict(zip(["A", "B", "C", "L1", "L2", "L3"], 2 * LINES, strict=True))


def readings_of(
    setup: Setup, ledger: Ledger, remaining_kwh: object, drawn_kw: object
) -> dict[str, Reading]:
    readings = {}
    for name, given in _by_station(ledger, drawn_kw, "drawn_kw").items():
        field, outlet = f"drawn_kw[{name!r}]", setup.outlets[name]
        is_total = not np.iterable(given) or isinstance(given, str)
        parts = [given] if is_total else _by_line(given, field)
        if any(map(_is_missing, parts)):
            continue
        by_line = tuple(_metered(each, field) for each in parts)
        if (kw := sum(by_line)) > _IMPLAUSIBLE * outlet.most + 1:
            reason = f"{kw:g} is far more than the station can give; give kW, and not watts"
            raise ModelError(reason, field)
        shows_lines = not is_total and outlet.lines == LINES
        readings[name] = Reading(drawn_kw=kw, by_line=by_line if shows_lines else ())
    for name, given in _by_station(ledger, remaining_kwh, "remaining_kwh").items():
        kwh = _metered(given, f"remaining_kwh[{name!r}]")
        readings[name] = replace(readings.get(name, Reading()), remaining_kwh=kwh)
    return readings


def _by_station(ledger: Ledger, given: Any, field: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        reason = f"expected a number for each station's name, got {type(given).__name__}"
        raise ModelError(reason, field)
    for name, _ in given.items():
        ledger.post_of(name)
    return {name: value for name, value in given.items() if not _is_missing(value)}


def _is_missing(value: object) -> bool:
    value = na_as_nan(value)
    return value is None or (isinstance(value, float | np.floating) and math.isnan(value))


def _metered(value: object, field: str) -> float:
    """A meter may read a little below 0."""
    return max(in_range(value, field, least=-math.inf), 0.0)


def _by_line(given: Any, field: str) -> list[Any]:
    """A value for each line, from all three in order or from some by name. The others are 0."""
    wanted = 'expected a value for each line, such as [16, 0, 0] or {"L1": 16}'
    if not hasattr(given, "items"):
        is_list = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
        if not is_list or len(given) != len(LINES):
            raise ModelError(f"{wanted}, got {reprlib.repr(given)}", field)
        return list(given)
    values = {}
    for key, value in given.items():
        line = _LINE_NAMES.get(str(key).upper())
        if line is None or line in values:
            raise ModelError(f"{wanted}, but {key!r} names no line of its own", field)
        values[line] = value
    return [values.get(line, 0.0) for line in LINES]


def amps_by_circuit(given: Any, step_hours: float, start: datetime) -> dict[str, Array]:
    """By circuit: (steps, lines)."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        wanted = 'expected amps by circuit, such as {"panel": [10, 0, 0]}'
        raise ModelError(f"{wanted}, got {type(given).__name__}", "load_amps")
    tables = {}
    for name, lines in given.items():
        field = f"load_amps[{name!r}]"
        values = _by_line(lines, field)
        amps = [from_start(each, field, step_hours, start, worst=np.maximum) for each in values]
        tables[name] = np.column_stack(equally_long(*amps))
        if tables[name].min() < 0:
            raise ModelError("is below 0; give what is exported as a negative load_kw", field)
    return tables
