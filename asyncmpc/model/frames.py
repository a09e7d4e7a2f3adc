"""Take pandas Series and DataFrames as input, without importing pandas."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from asyncmpc.errors import ModelError


def is_pandas(value: object) -> bool:
    # Whoever holds one has imported pandas.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def rows_of(frame: Any, gaps_fix: str) -> Any:
    """The values as an array. Under an index of times they are in time order, a row per step."""
    if frame.index.dtype.kind == "M":
        frame = frame.sort_index(kind="stable")
        _require_even(frame.index)
    if len(gaps := np.argwhere(frame.isna().to_numpy())):
        column = f", column {frame.columns[gaps[0, 1]]!r}" if frame.ndim == 2 else ""
        raise ModelError(f"has NaN at row {frame.index[gaps[0, 0]]}{column}; {gaps_fix}")
    return frame.to_numpy()


def _require_even(times: Any) -> None:
    gaps = times[1:] - times[:-1]
    # Calendar days and months differ in length, and are steps all the same.
    if not times.is_unique or (gaps.nunique(dropna=False) > 1 and times.inferred_freq is None):
        odd = times.duplicated() if not times.is_unique else np.append(False, gaps != gaps[0])
        reason = f"its times repeat or are unevenly spaced at {times[odd.argmax()]}"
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
    """A row per subsystem, or a column if the columns bear the names. Others stay as they are."""
    if not is_pandas(states):
        return states
    named = set(map(str, states.index)) == set(names)
    if not named and states.ndim == 2 and set(map(str, states.columns)) == set(names):
        states, named = states.T, True
    if not states.index.is_unique:
        raise ModelError("a subsystem appears twice; give one state for each")
    labels = map(str, states.index) if named else states.index
    return dict(zip(labels, states.to_numpy(), strict=True))
