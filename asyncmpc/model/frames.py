"""Take pandas Series and DataFrames as input, without importing pandas."""

import re
import sys
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np

from asyncmpc.errors import ModelError

_ISO_DATE = re.compile(r"\s*\d{4}[-/]\d\d[-/]\d\d([T ]|$)")


def is_pandas(value: object) -> bool:
    # Whoever holds one has imported pandas.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def rows_of(frame: Any, gaps_fix: str) -> Any:
    """The values as an array. Under an index of times they are in time order, a row per step."""
    return without_gaps(in_time_order(frame), gaps_fix)


def without_gaps(frame: Any, gaps_fix: str) -> Any:
    """The values as an array. A missing one is refused, with `gaps_fix` as the advice."""
    gaps = np.argwhere(frame.isna().to_numpy())  # A row for each, with its position.
    if len(gaps):
        column = f", column {frame.columns[gaps[0, 1]]!r}" if frame.ndim == 2 else ""
        raise ModelError(f"has NaN at row {frame.index[gaps[0, 0]]}{column}; {gaps_fix}")
    return frame.to_numpy()


def in_time_order(frame: Any) -> Any:
    """Sorted, and with pandas' own times as its index, if it has times of any kind."""
    times = times_of(frame.index)
    if times is None:
        return frame
    if times.hasnans:
        raise ModelError(f"has no time at row {np.argmax(times.isna())}; fill it in")
    frame = frame.set_axis(times).sort_index(kind="stable")
    _require_even(frame.index)
    return frame


def times_of(index: Any) -> Any:
    """A DatetimeIndex or TimedeltaIndex with the same times, or None if the index holds none."""
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "Mm":  # NumPy's letters for dates and for durations.
        return index
    if index.dtype.kind != "O" or not len(index):
        return None
    if all(isinstance(each, timedelta) for each in index):
        return pandas.to_timedelta(index)
    if not all(isinstance(each, date) or _ISO_DATE.match(str(each)) for each in index):
        return None
    try:
        stamps = [pandas.Timestamp(each) for each in index]
    except ValueError as error:
        raise ModelError(
            f"its index has a time that cannot be read ({error}); correct it"
        ) from None
    if len({stamp.tz is None for stamp in stamps}) > 1:
        raise ModelError("some of its times have a time zone and some have none; give all or none")
    # Offsets differ across a change of the clocks. Whole days still count by the calendar.
    if stamps[0].tz is None or all(stamp == stamp.normalize() for stamp in stamps):
        return pandas.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    return pandas.to_datetime(stamps, utc=True)


def _require_even(times: Any) -> None:
    gaps = times[1:] - times[:-1]
    if not times.is_unique:
        is_odd = times.duplicated()
    elif gaps.nunique(dropna=False) > 1 and times.inferred_freq is None:
        # Calendar days and months differ in length too, but pandas finds a frequency in them.
        is_odd = np.append(False, gaps != gaps[0])
    else:
        return
    reason = f"its times repeat or are unevenly spaced at {times[is_odd.argmax()]}"
    raise ModelError(f"{reason}; resample it to one row per step")


def by_column(value: Any) -> Any:
    """A DataFrame, or a named Series, as a table of keys. Anything else stays as it is."""
    if not is_pandas(value):
        return value
    if value.ndim == 1:
        if value.name is None:
            raise ModelError("say which key the Series is for, as in {'u_price': series}")
        return {str(value.name): value}
    return {str(key): value[key] for key in value.columns.get_level_values(0).unique()}


def by_subsystem(states: Any, names: Sequence[str]) -> Any:
    """A pandas object as a dict by name or position. Anything else stays as it is.

    It has a row per subsystem, or else a column per subsystem if its columns bear their names.
    """
    if not is_pandas(states):
        return states
    named = set(map(str, states.index)) == set(names)
    if not named and states.ndim == 2 and set(map(str, states.columns)) == set(names):
        states = states.T
        named = True
    if not states.index.is_unique:
        raise ModelError("a subsystem appears twice; give one state for each")
    labels = map(str, states.index) if named else states.index
    return dict(zip(labels, states.to_numpy(), strict=True))
