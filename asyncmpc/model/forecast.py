"""Fresh data for one step, in place of constants and schedules."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Never, Self, TypedDict, Unpack

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model import arrays
from asyncmpc.model.accepted import ByAgent, PandasLike, TableLike
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import Columns, Model, checked
from asyncmpc.model.frames import by_column
from asyncmpc.model.names import position_of, positions_by_name
from asyncmpc.model.network import NodeId
from asyncmpc.model.shared import SharedSignals
from asyncmpc.model.subsystem import Signals


class ForecastKeys(TypedDict, total=False):
    """What each key of `Forecast` accepts."""

    subsystems: ByAgent[TableLike | Signals] | PandasLike | None
    every: TableLike | Signals | None
    shared: TableLike | SharedSignals | None


class Forecast(Model):
    """What is expected from this step on. It overrides constants and schedules, for one step.

    Each value is a constant, or a series whose row k is for stage k. A series has at least
    `horizon` rows. The keys of the states read one row more, or else repeat the last. For a key
    with several entries, a flat list is a constant and a series is a matrix.

    Each key stands alone, so a forecast of `max` leaves `min` as it was declared. None inside a
    series of bounds means no bound at that stage, and warns if that drops a declared one.

    Parameters
    ----------
    subsystems : dict or DataFrame
        By a subsystem's name or position, a dict or DataFrame of any keys that it could schedule,
        such as `u_max`, `u_price` or `d`, except `A` and `B`. It may also be one DataFrame whose
        columns are pairs (name, key).
    every : dict or DataFrame
        The same keys, for every subsystem. An entry in `subsystems` wins over it.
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

    subsystems: dict[NodeId, Annotated[Signals, Columns]]
    every: Annotated[Signals, Columns]
    shared: Annotated[SharedSignals, Columns]
    _gaps: frozenset[str] = frozenset()  # The keys with a None inside a series.

    def __init__(
        self,
        subsystems: ByAgent[TableLike | Signals] | PandasLike | None = None,
        *,
        every: TableLike | Signals | None = None,
        shared: TableLike | SharedSignals | None = None,
        **unknown: Never,  # Taken only to be refused with a better message than Python's own.
    ) -> None:
        if misplaced := sorted(unknown.keys() & Signals.model_fields.keys()):
            reason = f"say whom it is for, as in Forecast(every={{{misplaced[0]!r}: ...}})"
            raise ModelError(reason, f"forecast.{misplaced[0]}")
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


Overrides = Mapping[str, Override]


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
        each[index] = {**each[index], **_blamed(signals, f"forecast.subsystems.{names[index]}")}
    return each, _blamed(forecast.shared, "forecast.shared")


def _blamed(table: Signals | SharedSignals, field: str) -> Overrides:
    return {key: Override(values, f"{field}.{key}") for key, values in table.present().items()}


def forecast_rows(values: Array, size: int, horizon: int, field: str) -> Array:
    """A forecast's values as a series. A constant becomes a series of one row."""
    if values.ndim == 0 or values.shape in ((size,), (1, size)):
        return arrays.as_vector(values, size, field)[None]
    if (values.ndim == 1 and size > 1) or values.size != len(values) * size:
        raise ModelError(
            f"expected a constant of shape ({size},) or a series of shape "
            f"({horizon} or more, {size}), got {values.shape}",
            field,
        )
    if len(values) < horizon:
        raise ModelError(
            f"a series of {len(values)} steps does not cover the horizon of {horizon}; "
            "extend it, or give one constant",
            field,
        )
    return values.reshape(-1, size)
