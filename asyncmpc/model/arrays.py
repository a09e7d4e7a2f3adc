"""Turn whatever users bring into read-only float64 arrays of the right shape.

That takes two steps. The functions `as_number`, `as_numbers` and the like read one value alone:
a scalar, nested lists, text from a file, a sparse matrix or a pandas object. The functions that
take a size then give it its shape, and name the field if it does not fit.

A *series* has one row per time step from time 0, and its last row holds for ever.
"""

import math
import re
import reprlib
import sys
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asyncmpc.errors import ModelError
from asyncmpc.model.sizes import MOST_SUBSYSTEM_ENTRIES, listed, require_at_most

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Solvers and modelling tools write "no bound" as 1e20 or so.
_UNBOUNDED = 1e19
# Any other entry must stay below this, so that products of a few entries cannot overflow.
_LARGEST_ENTRY = 1e100


# --- One value alone


def read_only(array: Any) -> Array:
    """A private float64 copy that nobody can change."""
    copy = np.array(array, dtype=np.float64, order="C")
    copy.flags.writeable = False
    return copy


def as_number(value: object) -> float:
    """One float, also from text such as " 1.5" or "−2"."""
    if isinstance(value, bool | np.bool_ | complex | np.complexfloating):
        raise ModelError(f"expected a real number, got {value!r}")
    try:
        return float(value.replace("−", "-") if isinstance(value, str) else value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        hint = ""
        if isinstance(value, str) and "," in value:
            hint = "; write decimals with a point, and no thousands separator"
        raise ModelError(f"expected a number, got {reprlib.repr(value)}{hint}") from None


def as_numbers(value: Any, missing: float | None = None) -> Array:
    """A scalar, vector or matrix of finite numbers.

    For a bound, `missing` is the infinity that `None` and huge values stand for.
    """
    if is_pandas(value):
        gaps_fix = "fill it in" if missing is None else f"fill it in, or write {missing}"
        value = without_gaps(in_time_order(value), gaps_fix)
    if np.ma.is_masked(value):
        raise ModelError("has masked entries; fill them in")
    # These two are small until they are written out.
    if isinstance(value, range):
        value = listed(value, MOST_SUBSYSTEM_ENTRIES, "entries")
    if hasattr(value, "toarray"):
        require_at_most(math.prod(np.shape(value)), MOST_SUBSYSTEM_ENTRIES, "entries", "")
        value = value.toarray()
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        array = np.array(value, dtype=np.float64)
    else:
        array = _entry_by_entry(value, missing)
    if array.ndim > 2:
        raise ModelError(f"expected a number, a list or a matrix, got shape {array.shape}")
    if (np.abs(array) < _UNBOUNDED).all():
        return read_only(array)
    if np.isnan(array).any():
        hint = "" if missing is None else ", or inf or None for no bound"
        raise ModelError(f"contains NaN; give a number in every entry{hint}")
    if missing is None:
        if (np.abs(array) > _LARGEST_ENTRY).any():
            raise ModelError("contains an infinite or huge entry; give finite numbers")
        return read_only(array)
    if (array * np.sign(missing) <= -_UNBOUNDED).any():
        raise ModelError(f"nothing can meet a bound of {-missing}; write {missing} for no bound")
    return read_only(np.where(np.abs(array) < _UNBOUNDED, array, missing))


def as_readings(value: Any) -> Array:
    """As `as_numbers`, with NaN for each entry that is missing, however that was marked."""
    if is_pandas(value):
        value = in_time_order(value).to_numpy()
    if np.ma.is_masked(value):
        value = value.tolist()  # It writes None for a masked entry.
    if isinstance(value, range) or hasattr(value, "toarray"):
        return as_numbers(value)
    array = _entry_by_entry(value, missing=math.nan)
    is_missing = np.isnan(array)
    return read_only(np.where(is_missing, np.nan, as_numbers(np.where(is_missing, 0.0, array))))


def as_matrices(value: Any) -> Array:
    """As `as_numbers`, or a list of matrices."""
    if isinstance(value, list | tuple | np.ndarray) and np.array(value, dtype=object).ndim == 3:
        return read_only(np.array([as_numbers(each) for each in value]))
    return as_numbers(value)


def as_amounts(value: Any) -> Array:
    """Prices or weights, which are never negative. `None` stands for 0."""
    if isinstance(value, list | tuple):
        value = _entry_by_entry(value, missing=0.0)
    array = as_numbers(value)
    if (array < 0).any():
        raise ModelError(f"has the entry {array.min():g}, but must be 0 or more")
    return array


def _entry_by_entry(value: Any, missing: float | None) -> Array:
    """The slow way in, for nested lists that may hold text or None."""
    uneven = ModelError("its rows differ in length; give every row the same number of entries")
    try:
        entries = np.array(value, dtype=object)
    except ValueError:
        raise uneven from None
    flat = entries.ravel().tolist()
    if set(map(type, flat)) <= {int, float}:
        with suppress(OverflowError):  # The loop below names a number that is too large.
            return entries.astype(np.float64)
    if any(isinstance(entry, list | tuple) or getattr(entry, "ndim", 0) for entry in flat):
        raise uneven
    floats = [
        missing if entry is None and missing is not None else as_number(entry)
        for entry in map(na_as_nan, flat)
    ]
    return np.array(floats, dtype=np.float64).reshape(entries.shape)


# --- Vectors and matrices


def as_vector(array: Array, size: int, field: str, *, spread: bool = True) -> Array:
    """`size` entries from a list, a row or a column; with `spread`, also from a scalar."""
    if array.ndim == 0 and spread:
        return read_only(np.full(size, array))
    if array.size != size or max(array.shape, default=1) != size:
        raise ModelError(f"expected shape ({size},), got {array.shape}", field)
    return array.reshape(size)


def as_square(array: Array, field: str) -> Array:
    matrix = array.reshape(1, 1) if array.size == 1 else array
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ModelError(f"expected a square matrix, got shape {matrix.shape}", field)
    return matrix


def with_rows(array: Array, rows: int, field: str, per: str = "state") -> Array:
    """A matrix of `rows` rows. A flat list is one column, or the only row."""
    if array.ndim < 2 and array.size and rows in (1, array.size):
        return array.reshape(rows, -1)
    if array.ndim != 2 or len(array) != rows or not array.size:
        raise ModelError(f"expected one row per {per}, ({rows}, any), got {array.shape}", field)
    return array


def with_columns(array: Array, columns: int, field: str, per: str) -> Array:
    """A matrix of `columns` columns. A flat list is one row, or the only column."""
    if array.ndim < 2 and array.size and columns in (1, array.size):
        return array.reshape(-1, columns)
    if array.ndim != 2 or array.shape[1] != columns:
        expected = f"expected one column per {per}, (any, {columns})"
        raise ModelError(f"{expected}, got {array.shape}", field)
    return array


# --- Weights

# A weight's entry (i, j) is judged in units of sqrt(W_ii W_jj); see `_diagonal_units`.
# In those units, a weight that was computed or printed to six or seven digits is off by this much.
_WEIGHT_TOLERANCE = 1e-6
# Beside a zero on the diagonal, this fraction of the largest entry is taken for round-off.
_WEIGHT_ROUND_OFF = 1e-9
# A weight is definite if its least eigenvalue, in those units, stands this far clear of round-off.
_LEAST_DEFINITE_EIGENVALUE = 1e-12
# In that test a diagonal entry counts in full down to this fraction of the largest entry, so that
# inputs in very different units are not mistaken for inputs with no cost.
_LEAST_DEFINITE_DIAGONAL = 1e-30
# Stands in for the largest entry of a zero matrix, which would otherwise be divided by 0.
_LEAST_MAGNITUDE = 1e-200


def as_weight(array: Array, size: int, field: str) -> Array:
    """A symmetric, semidefinite cost matrix from a scalar, a diagonal or a matrix."""
    if array.ndim < 2:
        array = np.diag(as_vector(array, size, field))
    if array.shape != (size, size):
        raise ModelError(f"expected shape ({size}, {size}), got {array.shape}", field)
    unit = _diagonal_units(array, _WEIGHT_ROUND_OFF)
    allowed_asymmetry = _WEIGHT_TOLERANCE * unit + _WEIGHT_ROUND_OFF * np.abs(array).max()
    if (np.abs(array - array.T) > allowed_asymmetry).any():
        raise ModelError(f"is not symmetric; use ({field} + {field}.T) / 2", field)
    symmetric = (array + array.T) / 2
    if np.linalg.eigvalsh(symmetric / unit)[0] < -_WEIGHT_TOLERANCE:
        found = f"has the eigenvalue {np.linalg.eigvalsh(symmetric)[0]:.3g}"
        raise ModelError(f"{found}, but must be positive semidefinite", field)
    return read_only(symmetric)


def is_definite(weight: Array) -> bool:
    """Whether a symmetric weight is positive definite, whatever the units of its entries."""
    unit = _diagonal_units(weight, _LEAST_DEFINITE_DIAGONAL)
    return bool(np.linalg.eigvalsh(weight / unit)[0] >= _LEAST_DEFINITE_EIGENVALUE)


def _diagonal_units(array: Array, least: float) -> Array:
    """For entry (i, j), the geometric mean of the diagonal entries i and j.

    A matrix divided by this is the same in any units of the states or inputs. A diagonal entry
    counts as no less than the fraction `least` of the largest entry.
    """
    largest = max(float(np.abs(array).max()), _LEAST_MAGNITUDE)
    root = np.sqrt(np.maximum(np.abs(np.diag(array)), least * largest))
    return np.outer(root, root)


# --- Series and bounds


def as_series(array: Array, size: int, field: str) -> Array:
    """One row of `size` entries per time step. In a flat list each number is a whole row."""
    if array.ndim == 1:
        array = np.repeat(array[:, None], size, axis=1)
    if array.ndim != 2 or array.shape[1] != size or not len(array):
        expected = f"expected one row per time step, (steps, {size})"
        raise ModelError(f"{expected}, got {array.shape}", field)
    return read_only(array)


def one_per_step(values: Array, shape: tuple[int, ...], field: str) -> Array:
    """One matrix of `shape` per time step, also from each step's entries in one row."""
    size = shape[0] * shape[1]
    is_flat = values.shape[1:] == (size,) or (values.ndim == 1 and size == 1)
    if not values.size or not (is_flat or values.shape[1:] == shape):
        expected = f"expected one matrix of shape {shape} per step"
        raise ModelError(f"{expected}, got {values.shape}", field)
    return values.reshape(-1, *shape)


def rows_from(table: Array, start: int, count: int) -> Array:
    """Rows `start` to `start + count` of a series whose last row holds for ever."""
    if len(table) == 1:
        return table.repeat(count, axis=0)
    start = min(start, len(table))
    return table.take(np.arange(start, start + count), axis=0, mode="clip")


def equally_long(*series: Array) -> list[Array]:
    """Several series, each with as many rows as the longest."""
    count = max(map(len, series))
    return [rows_from(each, 0, count) for each in series]


def always_meet(lower: Array, upper: Array) -> Mask:
    """For each entry of two series of bounds, whether they are equal at all times."""
    lower, upper = equally_long(lower, upper)
    meet: Mask = (lower == upper).all(axis=0)
    return meet


def require_ordered(
    lower: Array, upper: Array, low_key: str, high_key: str, entries: Sequence[str] = ()
) -> None:
    """Refuse two series of bounds that cross. `entries` names them, if they are not numbered."""
    lower, upper = equally_long(lower, upper)
    if (lower > upper).any():
        row, entry = np.argwhere(lower > upper)[0]
        where = f"entry {entry}" + (f" of row {row}" if len(lower) > 1 else "")
        if entries:
            where = entries[entry] + (f" at step {row}" if len(lower) > 1 else "")
        values = f"{lower[row, entry]:g} is above {high_key} = {upper[row, entry]:g}"
        raise ModelError(f"{values} in {where}; swap or widen them", low_key)


def range_over_box(matrix: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the most of `matrix @ v` within a box. Each has a row per stage."""

    def at_corner(if_positive: Array, if_negative: Array) -> Array:
        of_negative = np.where(matrix < 0, if_negative[:, None], 0.0)
        corner = np.where(matrix > 0, if_positive[:, None], of_negative)
        return np.asarray((corner * matrix).sum(axis=2))

    return at_corner(lower, upper), at_corner(upper, lower)


def least_sizes(*declared: Array) -> Array:
    """How large each column's values are at least taken to be, from its bounds or references.

    A far bound says little about the values, so it counts for 1 at most. With no evidence it is 1.
    """
    values = np.abs(np.vstack(declared))
    largest = np.where(values < np.inf, values, 0).max(axis=0)
    return np.where(largest > 0, np.minimum(largest, 1), 1.0)


# --- pandas objects, which are read without importing pandas


_ISO_DATE = re.compile(r"\s*\d{4}[-/]\d\d[-/]\d\d([T ]|$)")


def is_pandas(value: object) -> bool:
    # Whoever holds one has imported pandas.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def na_as_nan(value: object) -> object:
    """Nullable and pyarrow types mark a gap by `pandas.NA`, where NumPy's have NaN."""
    pandas = sys.modules.get("pandas")
    return math.nan if pandas is not None and value is pandas.NA else value


def without_gaps(frame: Any, gaps_fix: str) -> Any:
    """The values as an array. A missing one is refused, with `gaps_fix` as the advice."""
    gaps = np.argwhere(frame.isna().to_numpy())  # A row for each, with its position.
    if len(gaps):
        column = f", column {frame.columns[gaps[0, 1]]!r}" if frame.ndim == 2 else ""
        raise ModelError(f"has NaN at row {frame.index[gaps[0, 0]]}{column}; {gaps_fix}")
    return frame.to_numpy()


def in_time_order(frame: Any) -> Any:
    """Sorted, and with pandas' own times as its index, if it has times of any kind."""
    times = _times_of(frame.index)
    if times is None:
        return frame
    if times.hasnans:
        raise ModelError(f"has no time at row {np.argmax(times.isna())}; fill it in")
    frame = frame.set_axis(times).sort_index(kind="stable")
    _require_even(frame.index)
    return frame


def _times_of(index: Any) -> Any:
    """A DatetimeIndex or TimedeltaIndex with the same times, or None if the index holds none."""
    pandas = sys.modules["pandas"]
    if isinstance(index.dtype, pandas.ArrowDtype):  # Such an index has none of the time methods.
        index = pandas.Index(index.array.__arrow_array__().to_pandas(), name=index.name)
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
        reason = f"its index has a time that cannot be read ({error}); correct it"
        raise ModelError(reason) from None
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
    elif gaps.nunique(dropna=False) > 1 and type(times)(times, freq="infer").freq is None:
        # Calendar days and months differ in length too, but pandas finds a frequency in them.
        # Asking for it by `inferred_freq` would warn, from pandas 3.1 on.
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


def by_subsystem(states: Any, names: Sequence[str], optional: Collection[int] = ()) -> Any:
    """A pandas object as a dict by name or position. Anything else stays as it is.

    It has a row per subsystem, or else a column per subsystem if its columns bear their names.
    Those at the `optional` positions may be left out.
    """
    if not is_pandas(states):
        return states
    required = {name for index, name in enumerate(names) if index not in optional}

    def are_names(labels: Iterable[object]) -> bool:
        return required <= set(map(str, labels)) <= set(names)

    named = are_names(states.index)
    if not named and states.ndim == 2 and are_names(states.columns):
        states = states.T
        named = True
    if not states.index.is_unique:
        raise ModelError("a subsystem appears twice; give one state for each")
    labels = map(str, states.index) if named else states.index
    values = states.to_numpy()
    if values.dtype == object:
        values = np.vectorize(na_as_nan, otypes=[object])(values)
    return dict(zip(labels, values, strict=True))
