"""Forecasts, and the values that each key comes to over one step's horizon.

A key that may change over time has up to three sources: a `Forecast` for this step, a schedule, and
a constant. Each wins over those after it. Merged into one table per key, with a row per stage, they
are the step's *outlook*: the time-varying parameters of its optimal control problem.

A forecast may also be a whole `Subsystem`. It then stands in for the declared one with its time 0
at this step, and may differ from it only in keys that can change over time.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Never, Self, TypedDict, Unpack

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny, WrapValidator

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import (
    Array,
    always_meet,
    as_series,
    as_vector,
    by_column,
    range_over_box,
    require_ordered,
    rows_from,
)
from asyncmpc.model.base import ByAgent, Model, PandasLike, TableLike, checked
from asyncmpc.model.names import position_of, positions_by_name
from asyncmpc.model.network import NodeId
from asyncmpc.model.shared import (
    SHARED_SIGNALS,
    Shared,
    SharedSignals,
    require_ordered_limits,
    shared_signal,
)
from asyncmpc.model.subsystem import (
    BOUND_PAIRS,
    RATES,
    SIGNALS,
    Signals,
    Subsystem,
    law_entries,
    remembered_inputs,
    require_rest,
    signal,
    signal_size,
    switches_of,
    usage_matrices,
)
from asyncmpc.text import listing

# What a user meant who tries to forecast one of these.
_INSTEAD = {
    "x0": "pass the state to step",
    "u0": "pass previous_inputs to step",
    "schedule": "give its keys directly, as series",
}
_RECONFIGURE = "change it in the problem, and pass that to reconfigure"


def _require_signals(
    table: object, description: type[Model] = Subsystem, signals: type[Model] = Signals
) -> None:
    """Refuse a key that is real but fixed. It is no typing error, as `D` is not for `d`."""
    for key in table if isinstance(table, Mapping) else ():
        if key in description.model_fields and key not in signals.model_fields:
            raise ModelError(f"cannot be forecast; {_INSTEAD.get(key, _RECONFIGURE)}", key)


def _as_own(given: object, as_signals: Callable[[object], Signals]) -> Signals | Subsystem:
    if isinstance(given, Subsystem):
        return given
    table = by_column(given)
    _require_signals(table)
    return as_signals(table)


def _as_shared(given: object) -> object:
    table = by_column(given)
    _require_signals(table, Shared, SharedSignals)
    return table


if TYPE_CHECKING:
    _Own = Signals | Subsystem
else:  # To pydantic it is no union, or each error would be told once for each member.
    _Own = Annotated[SerializeAsAny[Signals], WrapValidator(_as_own)]


class ForecastKeys(TypedDict, total=False):
    """What each key of `Forecast` accepts."""

    subsystems: ByAgent[TableLike | Signals | Subsystem] | PandasLike | None
    every: TableLike | Signals | Subsystem | None
    shared: TableLike | SharedSignals | None


class Forecast(Model):
    """What is expected from this step on. It overrides constants and schedules, for one step.

    Each value is a constant, or a series whose row k is for stage k. A series has at least
    `horizon` rows. The keys of the states read one row more, or else repeat the last. For a key
    with several entries, a flat list is a constant and a series is a matrix.

    Each key stands alone, so a forecast of `max` leaves `min` as it was declared. None inside a
    series of bounds means no bound at that stage, and warns if that drops a declared one.

    In place of a dict, a subsystem's forecast may be a `Subsystem`, such as a device that is built
    anew from fresh data. Row 0 of its schedules is then this step, and their last rows hold on. It
    replaces every key that can be forecast, even one that it leaves at its default. Its `x0`, `u0`
    and `compute_time` are ignored, and it needs no name. If any other key differs from the declared
    one, the step is refused.

    Parameters
    ----------
    subsystems : dict or DataFrame
        By a subsystem's name or position, a dict or DataFrame of any keys that it could schedule,
        such as `u_max`, `u_price` or `d`, except `A` and `B`, or else a `Subsystem`. It may also
        be one DataFrame whose columns are pairs (name, key).
    every : dict, DataFrame or Subsystem
        The same, for every subsystem. An entry in `subsystems` wins over it.
    shared : dict or DataFrame
        Any keys that `Shared` could schedule. It may also hold `peak_floor`, which resets the floor
        for this step and all later ones.

    Examples
    --------
    >>> from asyncmpc import Forecast
    >>> forecast = Forecast(
    ...     {"van": {"u_max": [0, 0, 11, 11]}},
    ...     every={"u_price": [0.3, 0.3, 0.1, 0.1]},
    ...     shared={"max": 40},
    ... )
    >>> forecast.every.u_price
    array([0.3, 0.3, 0.1, 0.1])
    """

    subsystems: dict[NodeId, _Own]
    every: _Own
    shared: Annotated[SharedSignals, BeforeValidator(_as_shared)]
    _gaps: frozenset[str] = frozenset()  # The keys with a None inside a series.

    def __init__(
        self,
        subsystems: ByAgent[TableLike | Signals | Subsystem] | PandasLike | None = None,
        *,
        every: TableLike | Signals | Subsystem | None = None,
        shared: TableLike | SharedSignals | None = None,
        **unknown: Never,  # Taken only to be refused with a better message than Python's own.
    ) -> None:
        if misplaced := sorted(unknown.keys() & Signals.model_fields.keys()):
            reason = f"say whom it is for, as in Forecast(every={{{misplaced[0]!r}: ...}})"
            raise ModelError(reason, f"forecast.{misplaced[0]}")
        checked(_require_signals, unknown, "forecast")
        by_agent = checked(by_column, subsystems, "forecast.subsystems")
        given = {"subsystems": by_agent, "every": every, "shared": shared}
        tables: dict[str, Any] = {
            key: {} if table is None else table for key, table in given.items()
        }
        try:
            super().__init__(**tables, **unknown)
        except ModelError as error:
            raise error.within("forecast") from None
        self._gaps = _keys_with_gaps([*tables["subsystems"].values(), every, shared])

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def replace(self, **changes: Unpack[ForecastKeys]) -> Self: ...  # type: ignore[override]


def _keys_with_gaps(tables: Sequence[object]) -> frozenset[str]:
    """The keys with a None inside a series. Once coerced, it looks like any other `inf`."""
    return frozenset(
        key
        for table in tables
        if isinstance(table, Mapping)
        for key, series in table.items()
        if series is not None and any(each is None for each in np.array(series, object).flat)
    )


class Override(NamedTuple):
    """What a forecast gives for one key, and the field to blame if that does not fit."""

    values: Array
    field: str


class _Scheduled(Override):
    """A series from a description. Its last row holds on, so it may be of any length."""


Overrides = Mapping[str, Override]


class _StandIn(dict[str, Override]):
    """The overrides that a whole subsystem makes. Only `outlook` can tell whether it fits."""

    def __init__(self, subsystem: Subsystem, field: str) -> None:
        series = {key: signal(subsystem, key) for key in SIGNALS}
        super().__init__(
            {key: _Scheduled(rows, f"{field}.{key}") for key, rows in series.items() if rows.size}
        )
        self.subsystem = subsystem
        self.field = field


def by_recipient(forecast: object, names: Sequence[str]) -> tuple[list[Overrides], Overrides]:
    """What a forecast says to each subsystem, and about the shared limits."""
    if forecast is None:
        return [{}] * len(names), {}
    if not isinstance(forecast, Forecast):
        reason = f"expected a Forecast, got {type(forecast).__name__}; wrap it in Forecast(...)"
        raise ModelError(reason, "forecast")
    common = _blamed(forecast.every, "forecast.every")
    each = [common] * len(names)
    positions = positions_by_name(names)
    for key, signals in forecast.subsystems.items():
        index = position_of(key, positions, "forecast.subsystems")
        own = _blamed(signals, f"forecast.subsystems.{names[index]}")
        if isinstance(own, _StandIn):
            each[index] = own
        else:
            each[index] = copy(each[index])
            each[index].update(own)
    return [*each], _blamed(forecast.shared, "forecast.shared")


def _blamed(table: Signals | Subsystem | SharedSignals, field: str) -> dict[str, Override]:
    if isinstance(table, Subsystem):
        return _StandIn(table, field)
    overrides = {key: Override(values, f"{field}.{key}") for key, values in table.present().items()}
    if isinstance(table, Shared) and table.schedule is not None:
        for key, rows in table.schedule.present().items():
            overrides[key] = _Scheduled(rows, f"{field}.schedule.{key}")
    return overrides


# A subsystem that stands in for another may differ in these. They only start or pace a run, or say
# how its other keys are to be read.
_IGNORED = ("x0", "u0", "compute_time", "may_stand_alone")
# Two machines, or two ways of writing a number, may disagree by this part of it.
_SAME = 1e-9


def _require_same_plant(declared: Subsystem, given: _StandIn, time: int, horizon: int) -> None:
    """Refuse a stand-in that differs in anything that it cannot override."""
    other = given.subsystem
    if other.name is not None and declared.name not in (None, other.name):
        reason = f"is {other.name!r}, but it is given to {declared.name!r}; leave it out"
        raise ModelError(reason, f"{given.field}.name")
    ours, theirs = _fixed_keys(declared, time, horizon), _fixed_keys(other, 0, horizon)
    if keys := [key for key in ours if not _are_alike(ours[key], theirs[key])]:
        whose = "the declared one" if declared.name is None else f"that of {declared.name!r}"
        more = f" (so too {listing(keys[1:])})" if keys[1:] else ""
        reason = f"differs from {whose}, and cannot be forecast{more}"
        fix = f"build it as it was declared, or {_RECONFIGURE}"
        raise ModelError(f"{reason}; {fix}", f"{given.field}.{keys[0]}")


def _fixed_keys(subsystem: Subsystem, time: int, horizon: int) -> dict[str, object]:
    """Those that no forecast can change, as they are for a plan that begins at `time`."""
    left_out = {"name", "schedule", "laws", *SIGNALS, *_IGNORED}
    keys = {key: value for key, value in subsystem if key not in left_out}
    keys |= {key: _matrices(subsystem, key, time, horizon) for key in ("A", "B")}
    return keys | {"laws": law_entries(subsystem)}  # The same laws can be named in several ways.


def _are_alike(one: Any, other: Any) -> bool:
    if type(one) is not type(other):
        return False
    if isinstance(one, np.ndarray):
        return one.shape == other.shape and bool(np.allclose(one, other, _SAME, atol=0))
    if isinstance(one, Model):
        return _are_alike(dict(one), dict(other))
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_are_alike(one[key], other[key]) for key in one)
    return bool(one == other)


# --- The outlook


@dataclass(frozen=True, slots=True)
class Outlook:
    """What each key of a subsystem's `Schedule` comes to in one step, with row k for stage k.

    The keys of the inputs, `d`, `A` and `B` have `horizon` rows. Those of the states and outputs
    have one more, for the state in which the plan ends.
    """

    x_min: Array
    x_max: Array
    u_min: Array
    u_max: Array
    x_ref: Array
    u_ref: Array
    u_price: Array
    d: Array
    terminal_price: Array
    soft_price: Array
    y_min: Array
    y_max: Array
    y_ref: Array
    y_soft_price: Array
    du_min: Array
    du_max: Array
    A: Array
    B: Array

    def held(self) -> "Outlook":
        """One stage in which the values of stage 0 hold throughout."""
        tables = {
            key: getattr(self, key)[:1].repeat(facts.rows_over(horizon=1), axis=0)
            for key, facts in SIGNALS.items()
        }
        return Outlook(**tables, A=self.A[:1], B=self.B[:1])


def outlook(
    subsystem: Subsystem, time: int, horizon: int, forecast: Overrides | None = None
) -> Outlook:
    """The outlook of a plan that begins at `time`."""
    forecast = forecast or {}
    if isinstance(forecast, _StandIn):
        _require_same_plant(subsystem, forecast, time, horizon)
    tables = {}
    for key, facts in SIGNALS.items():
        count = facts.rows_over(horizon)
        if key in forecast:
            size = signal_size(subsystem, key, forecast[key].field)
            tables[key] = rows_from(_forecast_rows(forecast[key], size, horizon), 0, count)
        else:
            tables[key] = rows_from(signal(subsystem, key), time, count)
    if forecast:
        _require_consistent(subsystem, tables, forecast)
    for key in ("A", "B"):
        tables[key] = _matrices(subsystem, key, time, horizon)
    return Outlook(**tables)


def _matrices(subsystem: Subsystem, key: str, time: int, horizon: int) -> Array:
    """`A` or `B`, by stage."""
    if (scheduled := getattr(subsystem.schedule, key, None)) is not None:
        return rows_from(scheduled, time, horizon)
    constant = getattr(subsystem, key)
    return np.broadcast_to(constant, (horizon, *constant.shape))


def _forecast_rows(override: Override, size: int, horizon: int) -> Array:
    """A forecast's values as a series. A constant becomes a series of one row."""
    values, field = override
    if isinstance(override, _Scheduled):
        return as_series(values, size, field)
    if values.ndim == 0 or values.shape in ((size,), (1, size)):
        return as_vector(values, size, field)[None]
    if (values.ndim == 1 and size > 1) or values.size != len(values) * size:
        shapes = f"a constant of shape ({size},) or a series of shape ({horizon} or more, {size})"
        raise ModelError(f"expected {shapes}, got {values.shape}", field)
    if len(values) < horizon:
        reason = f"a series of {len(values)} steps does not cover the horizon of {horizon}"
        raise ModelError(f"{reason}; extend it, or give one constant", field)
    return values.reshape(-1, size)


def _require_consistent(
    subsystem: Subsystem, tables: dict[str, Array], forecast: Overrides
) -> None:
    """Refuse a forecast that does not go with what the subsystem has declared."""
    for low, high in BOUND_PAIRS:
        if blamed := forecast.get(low) or forecast.get(high):
            try:
                require_ordered(tables[low], tables[high], low, high)
            except ModelError as error:
                raise ModelError(f"{low} = {error.reason}", blamed.field) from None
    if blamed := forecast.get("u_max") or forecast.get("u_min"):
        switches_of(subsystem).require_a_value(tables["u_min"], tables["u_max"], blamed.field)
    blamed = forecast.get("y_min") or forecast.get("y_max")
    if blamed and subsystem.laws:
        _require_balances(subsystem, tables["y_min"], tables["y_max"], blamed.field)
    for key in forecast.keys() & RATES:
        field = forecast[key].field
        require_rest(key, tables[key], field)
        if not remembered_inputs(subsystem) and np.isfinite(tables[key]).any():
            reason = f"the subsystem does not remember its last input; declare a {key} for it too"
            raise ModelError(reason, field)


def _require_balances(subsystem: Subsystem, lower: Array, upper: Array, field: str) -> None:
    """A forecast may move an equation that is among the `laws`, but not open it into a band."""
    laws = law_entries(subsystem)
    always_equal = always_meet(signal(subsystem, "y_min"), signal(subsystem, "y_max"))
    is_balance = laws["y_min"] & laws["y_max"] & always_equal
    is_opened = is_balance & (lower != upper).any(axis=0)
    if is_opened.any():
        output = np.argmax(is_opened)
        reason = f"output {output} is a balance; give y_min and y_max the same values"
        raise ModelError(reason, field)


@dataclass(frozen=True, slots=True)
class SharedOutlook:
    """The shared keys, each of shape (horizon, shared rows). Only row 0 of a peak's keys counts."""

    min: Array
    max: Array
    base: Array
    soft_price: Array
    peak_price: Array
    peak_floor: Array
    weight: Array
    ref: Array
    facets: Array  # The polytope's h, by stage.


def shared_outlook(
    shared: Shared, time: int, horizon: int, forecast: Overrides | None = None
) -> SharedOutlook:
    """The same as `outlook`, for the shared keys."""
    forecast = forecast or {}
    tables = {}
    for key in SHARED_SIGNALS:
        if key in forecast:
            tables[key] = rows_from(_forecast_rows(forecast[key], shared.rows, horizon), 0, horizon)
        else:
            tables[key] = rows_from(shared_signal(shared, key), time, horizon)
    if forecast:
        require_ordered_limits(shared, tables["min"], tables["max"], "forecast.shared.min")
    h = np.zeros(0) if shared.polytope is None else shared.polytope.h
    return SharedOutlook(**tables, facets=np.tile(h, (horizon, 1)))


def usage_range(subsystem: Subsystem, ahead: Outlook, rows: int) -> tuple[Array, Array]:
    """The least and the most that box bounds let a subsystem use, per stage and shared row."""
    C, D = usage_matrices(subsystem, rows)
    soft = (ahead.soft_price[:-1] > 0) | bool(subsystem.soft_weight)
    x_min = np.where(soft, -np.inf, ahead.x_min[:-1])
    x_max = np.where(soft, np.inf, ahead.x_max[:-1])
    lower, upper = np.hstack([x_min, ahead.u_min]), np.hstack([x_max, ahead.u_max])
    return range_over_box(np.hstack([C, D]), lower, upper)


def advance(subsystem: Subsystem, ahead: Outlook, state: Array, acting: Array) -> Array:
    """The model's next state, under the input that is `acting` after any dead time."""
    next_state: Array = ahead.A[0] @ state + ahead.B[0] @ acting
    return next_state if subsystem.E is None else next_state + subsystem.E @ ahead.d[0]
