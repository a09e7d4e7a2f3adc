"""Common devices as subsystems for `terminal="none"`. Each kW drawn is a kW on shared row 0.

Prices are per kWh. Where a value may change over time it is a number, or one value per step. A
pandas Series that knows its times is averaged over each step, from its first time on. Any other
keyword is a key of `Subsystem`, such as `name`, `share`, or `D` to feed other rows.
"""

import math
import warnings
from typing import Any

import numpy as np

from asyncmpc.energy.values import Array, number, per_step, positive, series
from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import rows_from
from asyncmpc.model.base import checked
from asyncmpc.model.frames import by_column, is_pandas
from asyncmpc.model.subsystem import Subsystem, signal

# Per kWh. It settles ties against needless cycling and trading, and is far below any real price.
_TIE = 1e-6


def charger(
    *,
    max_kw: float | None = None,
    kwh: float | None = None,
    departure: float | None = None,
    arrival: float = 0.0,
    price: Any = 0.0,
    efficiency: float = 1.0,
    step_hours: float = 1.0,
    **keys: Any,
) -> Subsystem:
    """A car that needs `kwh` between `arrival` and `departure`, in hours from time 0.

    The state is the energy stored so far, and the input the mean power of a step. A part of a step
    counts pro rata. The car never falls so far behind that the rest of its stay could not make
    it up at full power, even beyond the horizon. A state above `kwh` counts as full.
    A `soft_price` is paid at every step, for each kWh that the car is so far behind.

    Examples
    --------
    >>> charger(max_kw=11, kwh=20, arrival=0.5, departure=3).schedule.u_max.ravel().tolist()
    [5.5, 11.0, 11.0, 0.0]
    """
    hours, kwh = positive(step_hours, "step_hours"), number(kwh, "kwh")
    arrival = number(arrival, "arrival", least=-math.inf)
    if (departure := positive(departure, "departure", most=1e6 * hours)) <= arrival:
        raise ModelError(f"is not after the arrival at {arrival:g} h; swap them", "departure")
    starts = hours * np.arange(math.ceil(departure / hours - 1e-9) + 1)
    present = np.clip(np.minimum(starts + hours, departure) - np.maximum(starts, arrival), 0, None)
    power = number(max_kw, "max_kw")
    if (derated := keys.pop("u_max", None)) is not None:  # It must not make an absent car present.
        power = number(np.squeeze(derated), "u_max")
    schedule = {
        "u_max": power * present / hours * (starts < starts[-1]),
        "u_price": hours * series(hours, price=price)[0],
    }
    gain = hours * positive(efficiency, "efficiency", most=1)
    model = {"A": 1, "B": gain, "D": 1, "u_min": 0, "x_max": kwh, "x0": 0, "laws": ("x_max",)}
    car = _device(model, schedule, keys, hours)
    # From the car as it was built, since the user's own keys may have changed its power.
    most_gained = car.B[0, 0] * rows_from(signal(car, "u_max"), 0, len(starts) - 1)[:, 0]
    still_possible = np.append(np.cumsum(most_gained[::-1])[::-1], 0)
    return _device(model, schedule | {"x_min": np.maximum(kwh - still_possible, 0)}, keys, hours)


def battery(
    *,
    capacity_kwh: float | None = None,
    max_kw: float | None = None,
    efficiency: float = 0.9,
    stored_kwh: float | None = None,
    reserve_kwh: Any = 0.0,
    load_kw: Any = 0.0,
    solar_kw: Any = 0.0,
    curtail_solar: bool = False,
    import_price: Any = 0.0,
    export_price: Any = 0.0,
    step_hours: float = 1.0,
    **keys: Any,
) -> Subsystem:
    """A battery behind a home's meter. It uses the home's net import of the shared row.

    The state is the energy stored, by default half of the capacity. The inputs are charging,
    discharging, import and export. `efficiency` is that of a round trip. Export earns at most the
    import price, or buying only to sell would pay without end; a higher price draws a warning.

    The store never goes below 0 or above its capacity, and the home's power always balances,
    whatever other keys say. `reserve_kwh` is a wish: it gives way in a shortage, or at a
    `soft_price`. With `curtail_solar`, a fifth input is the solar power that goes unused.

    When prices are negative it may charge and discharge at once, and a step then warns.

    Examples
    --------
    >>> battery(capacity_kwh=10, max_kw=5, load_kw=[1, 3], solar_kw=[4, 0], import_price=0.3)
    Subsystem(1 state, 4 inputs)
    """
    hours, capacity = positive(step_hours, "step_hours"), number(capacity_kwh, "capacity_kwh")
    power, way = number(max_kw, "max_kw"), math.sqrt(positive(efficiency, "efficiency", most=1))
    stored = capacity / 2 if stored_kwh is None else number(stored_kwh, "stored_kwh", most=capacity)
    load, solar = series(hours, load_kw=load_kw, solar_kw=solar_kw)
    buy, sell = series(hours, import_price=import_price, export_price=export_price)
    if (sell > buy).any():
        step = int(np.argmax(sell > buy))
        warnings.warn(
            f"export_price is above import_price, first at step {step} ({sell[step]:g} against "
            f"{buy[step]:g}); there, exports are taken to earn only the import price",
            stacklevel=2,
        )
    (reserve,) = series(hours, reserve_kwh=reserve_kwh)
    if not 0 <= reserve.min() <= reserve.max() <= capacity:
        raise ModelError(f"expected 0 to the capacity of {capacity:g} kWh", "reserve_kwh")
    if not isinstance(curtail_solar, bool | np.bool_):
        raise ModelError(f"expected true or false, got {curtail_solar!r}", "curtail_solar")
    tie = np.full_like(buy, _TIE)
    prices = np.column_stack([tie, tie, buy, -np.minimum(sell, buy - tie)])
    model: dict[str, Any] = {
        "A": 1,
        "B": [hours * way, -hours / way, 0, 0],
        "D": [0, 0, 1, -1],
        "Dy": [-1, 1, 1, -1],  # What reaches the home, which must equal its net load.
        "x0": stored,
        "x_min": 0,
        "x_max": capacity,
        "u_min": 0,
        "u_max": [power, power, np.inf, np.inf],
        "opposed_inputs": (0, 1),
        "laws": ("y_min[0]", "y_max[0]"),  # Named, so that no soft key can apply to it.
    }
    schedule = {"y_min": load - solar, "y_max": load - solar, "u_price": hours * prices}
    if reserve.any():
        schedule["x_min"] = reserve
    if curtail_solar:
        fifth_input = {"B": 0, "D": 0, "Dy": -1, "u_max": np.inf}
        model |= {key: [*model[key], entry] for key, entry in fifth_input.items()}
        schedule["u_price"] = hours * np.column_stack([prices, tie])
    home = _device(model, schedule, keys, hours)
    _require_balance(home, load - solar)
    if curtail_solar:  # Whatever `u_max` the user gave, there is no more to curtail than shines.
        most = signal(home, "u_max")
        most = rows_from(most, 0, max(len(most), len(solar))).copy()
        most[:, -1] = np.minimum(most[:, -1], rows_from(solar.clip(0), 0, len(most)))
        assert home.schedule is not None
        home = home.replace(schedule=home.schedule.replace(u_max=most))
    floor = 0 if home.x_floor is None else home.x_floor.clip(0, capacity)
    ceiling = capacity if home.x_ceiling is None else home.x_ceiling.clip(0, capacity)
    return home.replace(x_floor=floor, x_ceiling=ceiling)


def _require_balance(home: Subsystem, net_load: Array) -> None:
    """The user's own `y_min` may state another load, but it may not leave the load unserved."""
    lower, upper = signal(home, "y_min")[:, 0], signal(home, "y_max")[:, 0]
    steps = max(len(lower), len(upper), len(net_load))
    lower, upper, net_load = (rows_from(each, 0, steps) for each in (lower, upper, net_load))
    if (lower < np.minimum(upper, net_load)).any():
        raise ModelError("is the home's power balance; give load_kw and solar_kw instead", "y_min")


def heat_pump(
    *,
    max_kw: float | None = None,
    loss_kw_per_degree: float | None = None,
    capacity_kwh_per_degree: float | None = None,
    cop: Any = 3.0,
    outdoor_c: Any = 5.0,
    indoor_c: float = 20.0,
    min_c: Any = 20.0,
    max_c: Any = 23.0,
    price: Any = 0.0,
    discomfort_price: float = 10.0,
    step_hours: float = 1.0,
    **keys: Any,
) -> Subsystem:
    """A house of one temperature, which starts at `indoor_c`. The input is electric power.

    Each degree outside `min_c` and `max_c` costs `discomfort_price` per hour. The `cop` may
    change from step to step, as it does with the weather.

    Examples
    --------
    >>> heat_pump(max_kw=3, loss_kw_per_degree=0.2, capacity_kwh_per_degree=8, outdoor_c=[2, -1])
    Subsystem(1 state, 1 input)
    """
    hours, loss = (
        positive(step_hours, "step_hours"),
        positive(loss_kw_per_degree, "loss_kw_per_degree"),
    )
    lost = -math.expm1(-hours * loss / positive(capacity_kwh_per_degree, "capacity_kwh_per_degree"))
    coolest, warmest = series(hours, min_c=min_c, max_c=max_c)
    if (coolest > warmest).any():
        raise ModelError(
            f"is above max_c at step {np.argmax(coolest > warmest)}; swap them", "min_c"
        )
    (cops,) = series(hours, cop=cop)
    gains = lost * np.array([positive(each, "cop") for each in cops.tolist()]) / loss
    model = {
        "A": 1 - lost,
        "B": gains[0],
        "E": lost,
        "D": 1,
        "x0": number(indoor_c, "indoor_c", least=-math.inf),
        "u_min": 0,
        "u_max": number(max_kw, "max_kw"),
        "soft_price": hours * positive(discomfort_price, "discomfort_price"),
    }
    schedule = {"x_min": coolest, "x_max": warmest, "d": series(hours, outdoor_c=outdoor_c)[0]}
    if np.ptp(gains):
        schedule["B"] = gains
    schedule["u_price"] = hours * series(hours, price=price)[0]
    return _device(model, schedule, keys, hours)


def _device(
    model: dict[str, Any], schedule: dict[str, Any], keys: dict[str, Any], step_hours: float
) -> Subsystem:
    """What the user says about a key beats the device's own, but it adds to the device's laws."""

    def resampled(table: Any) -> dict[str, Any]:
        columns = dict(by_column(table) or {})
        return {k: per_step(v, step_hours) if is_pandas(v) else v for k, v in columns.items()}

    own = {key: rows for key, rows in schedule.items() if key not in keys}
    given = checked(resampled, keys.get("schedule"), "schedule")
    device = Subsystem(**model | keys | {"schedule": own | given})
    laws = tuple(dict.fromkeys([*model.get("laws", ()), *device.laws]))
    return device if laws == device.laws else device.replace(laws=laws)
