"""Fresh data for one step, in place of constants and schedules."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model import arrays
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import Columns, Model, checked
from asyncmpc.model.frames import by_column
from asyncmpc.model.network import NodeId
from asyncmpc.model.problem import position_of, positions_by_name
from asyncmpc.model.shared import SharedSignals
from asyncmpc.model.subsystem import Signals


class Forecast(Model):
    """What is expected from now on. It holds for one step; what it leaves out stays as declared.

    Each value is a constant, or a series whose row k is for k steps from now. A series covers at
    least the horizon.

    Parameters
    ----------
    subsystems
        By name: any key that a subsystem can schedule, such as `u_max`, `u_price` or `d`.
    every
        The same keys for every subsystem. An entry by name wins over it.
    shared
        Any key that `Shared` can schedule, and `peak_floor`, which resets the floor for good.

    Examples
    --------
    >>> forecast = Forecast(
    ...     {"van": {"u_max": [0, 0, 11, 11]}},
    ...     every={"u_price": [0.3, 0.3, 0.1, 0.1]},
    ...     shared={"max": 40},
    ... )
    """

    subsystems: dict[NodeId, Annotated[Signals, Columns]]
    every: Annotated[Signals, Columns]
    shared: Annotated[SharedSignals, Columns]
    _gaps: frozenset[str] = frozenset()  # The keys with a None inside a series.

    def __init__(
        self,
        subsystems: Mapping[Any, Any] | None = None,
        *,
        every: Any = None,
        shared: Any = None,
        **unknown: Any,
    ) -> None:
        if misplaced := sorted(unknown.keys() & Signals.model_fields.keys()):
            reason = f"say whom it is for, as in Forecast(every={{{misplaced[0]!r}: ...}})"
            raise ModelError(reason, f"forecast.{misplaced[0]}")
        subsystems = checked(by_column, subsystems, "forecast.subsystems")
        given = {"subsystems": subsystems, "every": every, "shared": shared}
        try:
            super().__init__(**{k: {} if v is None else v for k, v in given.items()}, **unknown)
        except ModelError as error:
            raise error.within("forecast") from None
        tables = [*(subsystems or {}).values(), every, shared]
        self._gaps = frozenset(
            key
            for table in tables
            if isinstance(table, Mapping)
            for key, series in table.items()
            if series is not None and any(each is None for each in np.array(series, object).flat)
        )


# Key → (values, the field to blame if they do not fit).
Overrides = Mapping[str, tuple[Array, str]]


def split(forecast: object, names: Sequence[str]) -> tuple[list[Overrides], Overrides]:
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
    return {key: (values, f"{field}.{key}") for key, values in table.present().items()}


def as_series(values: Array, size: int, horizon: int, field: str) -> Array:
    """Tell a constant from a series, and check its shape."""
    if values.ndim == 0 or values.shape in ((size,), (1, size)):
        return arrays.vector(values, size, field)[None]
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
