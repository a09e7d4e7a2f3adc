"""One subsystem's bounds, references, prices and disturbances over one step's horizon."""

from dataclasses import dataclass

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, require_ordered, rows_from
from asyncmpc.model.forecast import Overrides, as_series
from asyncmpc.model.subsystem import SIGNALS, Subsystem, signal, signal_size, usage_matrices


@dataclass(frozen=True, slots=True)
class Outlook:
    """Row k is for stage k. State keys have horizon + 1 rows, the others horizon."""

    x_min: Array
    x_max: Array
    u_min: Array
    u_max: Array
    x_ref: Array
    u_ref: Array
    u_price: Array
    d: Array


def outlook(
    subsystem: Subsystem, time: int, horizon: int, forecast: Overrides | None = None
) -> Outlook:
    forecast = forecast or {}
    tables = {}
    for key in SIGNALS:
        count = horizon + key.startswith("x")
        if key in forecast:
            values, field = forecast[key]
            series = as_series(values, signal_size(subsystem, key, field), horizon, field)
            tables[key] = rows_from(series, 0, count)
        else:
            tables[key] = rows_from(signal(subsystem, key), time, count)
    for low, high in (("x_min", "x_max"), ("u_min", "u_max")):
        if blamed := forecast.get(low) or forecast.get(high):
            try:
                require_ordered(tables[low], tables[high], low, high)
            except ModelError as error:
                raise ModelError(f"{low} = {error.reason}", blamed[1]) from None
    return Outlook(**tables)


def usage_range(subsystem: Subsystem, ahead: Outlook, rows: int) -> tuple[Array, Array]:
    """The least and the most that box bounds let a subsystem use, per stage and shared row."""
    C, D = usage_matrices(subsystem, rows)
    x_min, x_max = ahead.x_min[:-1], ahead.x_max[:-1]
    if subsystem.soft_weight:
        x_min, x_max = np.full_like(x_min, -np.inf), np.full_like(x_max, np.inf)
    usage = np.hstack([C, D])
    lower, upper = (
        np.hstack([x_min, ahead.u_min])[:, None],
        np.hstack([x_max, ahead.u_max])[:, None],
    )

    def extreme(if_positive: Array, if_negative: Array) -> Array:
        corner = np.where(usage > 0, if_positive, np.where(usage < 0, if_negative, 0.0))
        total: Array = (corner * usage).sum(axis=2)
        return total

    return extreme(lower, upper), extreme(upper, lower)


def advance(subsystem: Subsystem, state: Array, move: Array, disturbance: Array) -> Array:
    """The model's next state."""
    following = subsystem.A @ state + subsystem.B @ move
    return following if subsystem.E is None else following + subsystem.E @ disturbance
