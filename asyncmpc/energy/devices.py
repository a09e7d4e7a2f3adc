"""Common devices as subsystems for `terminal="none"`. Each kW drawn is a kW on shared row 0.

Each function turns its arguments into keys of `Subsystem`: those that are constant, and those that
change over time. `_device` then lays the user's own keys over them. A device's physics must hold
whatever those keys say, so what depends on them is worked out from the subsystem once it is built.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np

from asyncmpc.energy.values import above_zero, in_range, over_time, per_step
from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, by_column, equally_long, is_pandas, rows_from
from asyncmpc.model.base import RealLike, VectorLike, checked, require_known_keys
from asyncmpc.model.subsystem import Subsystem, SubsystemKeys, signal, switches_of

# Per kWh. It settles ties against needless cycling and trading, and is far below any real price.
_TIE_PRICE = 1e-6
# A car's schedule has a row for each step of its stay, so a longer stay would only fill the memory.
_LONGEST_STAY_STEPS = 1e6
# A departure that is this part of a step past a step's end is there by round-off, and adds no step.
_STEP_ROUND_OFF = 1e-9


def charger(
    *,
    max_kw: RealLike | None = None,
    min_kw: RealLike = 0.0,
    kwh: RealLike | None = None,
    departure: RealLike | None = None,
    arrival: RealLike = 0.0,
    price: VectorLike = 0.0,
    efficiency: RealLike = 1.0,
    step_hours: RealLike = 1.0,
    **keys: Unpack[SubsystemKeys],
) -> Subsystem:
    """A car that needs `kwh` between `arrival` and `departure`.

    It takes no more than `kwh`, or than your own `x_max`, and a state above that counts as full.
    It never falls so far behind that the rest of its stay could not make it up at full power, even
    beyond the horizon. Cars with rate limits, or under a tight shared limit, still need a horizon
    that reaches their departures.

    A value that may change over time is a number, or one value per step, of which the last holds
    on. A pandas Series with an index of times is averaged over each step, from its first time on.

    Parameters
    ----------
    max_kw
        The most power that it can draw, in kW. Required.
    min_kw
        The least power that it can draw unless it is off, in kW. By default 0. With it the car is
        offered up to one shortest run more than `kwh`, since a full car stops by itself. A part of
        a step whose mean power would be below it goes unused.
    kwh
        The energy that it needs, in kWh. Required.
    departure
        When it leaves, in hours from time 0. Required.
    arrival
        When it comes, in hours from time 0, by default 0. A part of a step counts pro rata.
    price
        The price per kWh drawn, by default 0. It may change over time.
    efficiency
        The part of the energy drawn that is stored, by default 1.
    step_hours
        The length of a step in hours, by default 1.
    **keys
        Any key of `Subsystem`, such as `name`, `share`, or `D` to feed other shared rows.
        What you say about a key replaces the device's own value.
        A constant `u_max` holds within the stay, but a schedule or a forecast of it replaces the
        stay too. A `soft_price` is paid at every step, for each kWh that the car is behind.

    Returns
    -------
    Subsystem
        Its state is the energy stored so far in kWh, and its input the mean power of a step in
        kW. It is meant for a problem with `terminal="none"`, and each kW is a kW on shared row 0.

    Raises
    ------
    ModelError
        If an argument is missing or out of its range. The error's `field` names it.

    Examples
    --------
    >>> from asyncmpc.energy import charger
    >>> charger(max_kw=11, kwh=20, arrival=0.5, departure=3).schedule.u_max.ravel().tolist()
    [5.5, 11.0, 11.0, 0.0]
    """
    _require_known(keys, charger)
    hours = above_zero(step_hours, "step_hours")
    needed = in_range(kwh, "kwh")
    comes = in_range(arrival, "arrival", least=-math.inf)
    goes = above_zero(departure, "departure", most=_LONGEST_STAY_STEPS * hours)
    if goes <= comes:
        raise ModelError(f"is not after the arrival at {comes:g} h; swap them", "departure")
    power = in_range(max_kw, "max_kw")
    least = in_range(min_kw, "min_kw", most=power)
    # As a key, a constant `u_max` would replace the schedule, and so make an absent car present.
    derated: Any = keys.pop("u_max", None)
    if derated is not None:
        power = in_range(np.squeeze(derated), "u_max")

    # The schedule has one row beyond the stay. That row holds for ever, and allows no power.
    steps = math.ceil(goes / hours - _STEP_ROUND_OFF)
    starts = hours * np.arange(steps + 1)
    hours_present = np.clip(np.minimum(starts + hours, goes) - np.maximum(starts, comes), 0, None)
    hours_present[-1] = 0
    most = power * hours_present / hours
    most[most < least * (1 - _STEP_ROUND_OFF)] = 0
    schedule = {"u_max": most, "u_price": hours * over_time(price, "price", hours)}
    constants: dict[str, Any] = {
        "A": 1,
        "B": hours * above_zero(efficiency, "efficiency", most=1),
        "D": 1,
        "u_min": 0,
        "x_max": needed,
        "x0": 0,
        "laws": ("x_max",),
    }
    if least:
        constants["u_least"] = least
    # The user's keys may change how fast the car charges, so read that from a first build of it.
    draft = _device(constants, schedule, keys, hours)
    most_gained = draft.B[0, 0] * rows_from(signal(draft, "u_max"), 0, steps)[:, 0]
    still_possible = np.append(np.cumsum(most_gained[::-1])[::-1], 0)
    schedule["x_min"] = np.maximum(needed - still_possible, 0)
    switches = switches_of(draft)
    if needed and switches.min_on > 1 and switches.min_on > np.count_nonzero(most_gained):
        reason = "is longer than the car's stay, so it could never start; shorten it"
        raise ModelError(reason, "min_on")
    # Without this room, a car that lacks less than its shortest run could never be filled.
    shortest_run = switches.min_on * switches.least_size(0, sign=1) * draft.B[0, 0]
    if needed and switches.switched[0] and math.isfinite(shortest_run):
        constants["x_max"] = needed + shortest_run
    return _device(constants, schedule, keys, hours)


def battery(
    *,
    capacity_kwh: RealLike | None = None,
    max_kw: RealLike | None = None,
    efficiency: RealLike = 0.9,
    stored_kwh: RealLike | None = None,
    reserve_kwh: VectorLike = 0.0,
    load_kw: VectorLike = 0.0,
    solar_kw: VectorLike = 0.0,
    curtail_solar: bool | np.bool_ = False,
    import_price: VectorLike = 0.0,
    export_price: VectorLike = 0.0,
    step_hours: RealLike = 1.0,
    **keys: Unpack[SubsystemKeys],
) -> Subsystem:
    """A battery behind a home's meter. Its use of shared row 0 is the home's net import.

    The store stays between empty and its capacity, and the home's power balances. These are hard
    constraints (`laws`), which no soft key or shortage can set aside. Charge that is left after the
    horizon is worth nothing without a negative `terminal_price`.

    A move never charges and discharges at once, even where negative prices would pay for the waste.
    Nor does it import and export at once where exports pay more. So a full battery under a shared
    `min` needs `curtail_solar` to be rid of its solar power.

    A value that may change over time is a number, or one value per step, of which the last holds
    on. A pandas Series with an index of times is averaged over each step, from its first time on.

    Parameters
    ----------
    capacity_kwh
        The most energy that it holds, in kWh. Required.
    max_kw
        The most power at which it charges or discharges, in kW. Required.
    efficiency
        The efficiency of a round trip, by default 0.9. Each way has its square root.
    stored_kwh
        The energy that it starts with, by default half of the capacity.
    reserve_kwh
        The energy to keep in store, by default 0. It may change over time. It is relaxable, and
        gives way in a shortage or at a `soft_price`.
    load_kw
        The power that the home uses, by default 0. It may change over time. To forecast the load
        less the solar power, give that as both `y_min` and `y_max`.
    solar_kw
        The power that the home's panels make, by default 0. It may change over time.
    curtail_solar
        If True, a fifth input is the solar power that goes unused. The last entry of `u_max` is
        then the solar power, which a forecast must state too.
    import_price
        The price per kWh bought, by default 0. It may change over time.
    export_price
        The price per kWh sold, by default 0. It may change over time, and may be above the import
        price.
    step_hours
        The length of a step in hours, by default 1.
    **keys
        Any key of `Subsystem`, such as `name`, `share`, or `D` to feed other shared rows.
        What you say about a key replaces the device's own value.

    Returns
    -------
    Subsystem
        Its state is the energy stored in kWh. Its inputs are charging, discharging, import and
        export, in kW. It is meant for a problem with `terminal="none"`.

    Raises
    ------
    ModelError
        If an argument is missing or out of its range. The error's `field` names it.

    Examples
    --------
    >>> from asyncmpc.energy import battery
    >>> battery(capacity_kwh=10, max_kw=5, load_kw=[1, 3], solar_kw=[4, 0], import_price=0.3)
    Subsystem(1 state, 4 inputs)
    """
    _require_known(keys, battery)
    hours = above_zero(step_hours, "step_hours")
    capacity = in_range(capacity_kwh, "capacity_kwh")
    power = in_range(max_kw, "max_kw")
    one_way = math.sqrt(above_zero(efficiency, "efficiency", most=1))
    stored = capacity / 2
    if stored_kwh is not None:
        stored = in_range(stored_kwh, "stored_kwh", most=capacity)
    load, solar = _series(hours, load_kw=load_kw, solar_kw=solar_kw)
    net_load = load - solar
    buy, sell = _series(hours, import_price=import_price, export_price=export_price)
    reserve = over_time(reserve_kwh, "reserve_kwh", hours)
    if not 0 <= reserve.min() <= reserve.max() <= capacity:
        raise ModelError(f"expected 0 to the capacity of {capacity:g} kWh", "reserve_kwh")
    if not isinstance(curtail_solar, bool | np.bool_):
        raise ModelError(f"expected true or false, got {curtail_solar!r}", "curtail_solar")

    # Each list has one entry per input: charging, discharging, import and export.
    tie = np.full_like(buy, _TIE_PRICE)
    pays_more = sell > buy
    prices = [tie, tie, buy, -np.where(pays_more, sell, np.minimum(sell, buy - tie))]
    constants: dict[str, Any] = {
        "A": 1,
        "B": [hours * one_way, -hours / one_way, 0, 0],
        "D": [0, 0, 1, -1],
        "Dy": [-1, 1, 1, -1],  # What reaches the home, which must equal its net load.
        "x0": stored,
        "x_min": 0,
        "x_max": capacity,
        "u_min": 0,
        "u_max": [power, power, np.inf, np.inf],
        "opposed_inputs": [(0, 1), (2, 3)],
        "laws": ("y_min[0]", "y_max[0]"),  # Named, so that no soft key can apply to it.
    }
    if curtail_solar:
        prices.append(tie)
        for key, entry in {"B": 0, "D": 0, "Dy": -1, "u_max": np.inf}.items():
            constants[key].append(entry)
    schedule = {"y_min": net_load, "y_max": net_load, "u_price": hours * np.column_stack(prices)}
    if reserve.any():
        schedule["x_min"] = reserve
    has_own_range = "x_floor" in keys or "x_ceiling" in keys
    if not has_own_range:
        constants |= {"x_floor": 0, "x_ceiling": capacity}

    home = _device(constants, schedule, keys, hours)
    _require_balance(home, net_load)
    corrections: dict[str, Any] = {}
    if curtail_solar:
        assert home.schedule is not None
        corrections["schedule"] = home.schedule.replace(u_max=_curtailing_at_most(home, solar))
    if has_own_range:  # The user may narrow the range of the store, but not widen it.
        floor = home.x_floor
        ceiling = home.x_ceiling
        corrections["x_floor"] = 0 if floor is None else floor.clip(0, capacity)
        corrections["x_ceiling"] = capacity if ceiling is None else ceiling.clip(0, capacity)
    return home.replace(**corrections) if corrections else home


def _require_balance(home: Subsystem, net_load: Array) -> None:
    """The user's own `y_min` may state another load, but it may not leave the load unserved."""
    lower = signal(home, "y_min")[:, 0]
    upper = signal(home, "y_max")[:, 0]
    lower, upper, net_load = equally_long(lower, upper, net_load)
    if (lower < np.minimum(upper, net_load)).any():
        raise ModelError("is the home's power balance; give load_kw and solar_kw instead", "y_min")


def _curtailing_at_most(home: Subsystem, solar: Array) -> Array:
    """The home's `u_max` over time, with no more to curtail than shines, whatever the user gave."""
    most, shining = equally_long(signal(home, "u_max"), solar.clip(0))
    most[:, -1] = np.minimum(most[:, -1], shining)
    return most


def heat_pump(
    *,
    max_kw: RealLike | None = None,
    min_kw: RealLike = 0.0,
    loss_kw_per_degree: RealLike | None = None,
    capacity_kwh_per_degree: RealLike | None = None,
    cop: VectorLike = 3.0,
    outdoor_c: VectorLike = 5.0,
    indoor_c: RealLike = 20.0,
    min_c: VectorLike = 20.0,
    max_c: VectorLike = 23.0,
    price: VectorLike = 0.0,
    discomfort_price: RealLike = 10.0,
    step_hours: RealLike = 1.0,
    **keys: Unpack[SubsystemKeys],
) -> Subsystem:
    """A heat pump in a house that has one temperature throughout: a first-order RC model.

    A value that may change over time is a number, or one value per step, of which the last holds
    on. A pandas Series with an index of times is averaged over each step, from its first time on.

    Parameters
    ----------
    max_kw
        The most electric power that it can draw, in kW. Required.
    min_kw
        The least power that it can draw unless it is off, in kW. By default 0. Make it `max_kw` for
        a pump that is either on or off. With it, the keys `min_on` and `min_off` are its minimum
        up and down times, in steps.
    loss_kw_per_degree
        The heat that the house loses for each degree that it is warmer than outdoors. Required.
    capacity_kwh_per_degree
        The heat that warms the house by one degree. Required.
    cop
        The heat delivered per unit of electricity, by default 3. It may change over time, as it
        does with the weather.
    outdoor_c
        The outdoor temperature in °C, by default 5. It may change over time.
    indoor_c
        The temperature that the house starts at, by default 20 °C.
    min_c
        The lowest comfortable temperature, by default 20 °C. It may change over time.
    max_c
        The highest comfortable temperature, by default 23 °C. It may change over time.
    price
        The price per kWh of electricity, by default 0. It may change over time.
    discomfort_price
        The cost of each degree outside `min_c` and `max_c`, per hour. It is 10 by default.
    step_hours
        The length of a step in hours, by default 1.
    **keys
        Any key of `Subsystem`, such as `name`, `share`, or `D` to feed other shared rows.
        What you say about a key replaces the device's own value.

    Returns
    -------
    Subsystem
        Its state is the indoor temperature in °C, and its input the electric power in kW. It is
        meant for a problem with `terminal="none"`, and each kW is a kW on shared row 0.

    Raises
    ------
    ModelError
        If an argument is missing or out of its range. The error's `field` names it.

    Examples
    --------
    >>> from asyncmpc.energy import heat_pump
    >>> heat_pump(max_kw=3, loss_kw_per_degree=0.2, capacity_kwh_per_degree=8, outdoor_c=[2, -1])
    Subsystem(1 state, 1 input)
    """
    _require_known(keys, heat_pump)
    hours = above_zero(step_hours, "step_hours")
    loss = above_zero(loss_kw_per_degree, "loss_kw_per_degree")
    capacity = above_zero(capacity_kwh_per_degree, "capacity_kwh_per_degree")
    coolest, warmest = _series(hours, min_c=min_c, max_c=max_c)
    if (coolest > warmest).any():
        step = np.argmax(coolest > warmest)
        raise ModelError(f"is above max_c at step {step}; swap them", "min_c")
    cops = np.array([above_zero(each, "cop") for each in over_time(cop, "cop", hours).tolist()])

    # At a steady power the house would settle at outdoor + power · cop / loss. In one step it goes
    # this part of the way there.
    settled = -math.expm1(-hours * loss / capacity)
    degrees_per_kw = settled * cops / loss
    power = in_range(max_kw, "max_kw")
    constants = {
        "A": 1 - settled,
        "B": degrees_per_kw[0],
        "E": settled,
        "D": 1,
        "x0": in_range(indoor_c, "indoor_c", least=-math.inf),
        "u_min": 0,
        "u_max": power,
        "soft_price": hours * above_zero(discomfort_price, "discomfort_price"),
    }
    if least := in_range(min_kw, "min_kw", most=power):
        constants["u_least"] = least
    schedule = {"x_min": coolest, "x_max": warmest, "d": over_time(outdoor_c, "outdoor_c", hours)}
    if np.ptp(degrees_per_kw):
        schedule["B"] = degrees_per_kw
    schedule["u_price"] = hours * over_time(price, "price", hours)
    return _device(constants, schedule, keys, hours)


def _series(step_hours: float, **arguments: object) -> list[Array]:
    """The arguments, each with one value for every step of the longest."""
    return equally_long(*(over_time(value, name, step_hours) for name, value in arguments.items()))


def _require_known(keys: Mapping[str, object], device: Callable[..., Subsystem]) -> None:
    """A misspelt `price` must not be taken for `u_price`, whose unit is another."""
    if not keys.keys() <= Subsystem.model_fields.keys():
        arguments = inspect.getfullargspec(device).kwonlyargs
        require_known_keys(keys, [*arguments, *Subsystem.model_fields])


def _device(
    constants: Mapping[str, Any],
    schedule: Mapping[str, Any],
    keys: Mapping[str, Any],
    step_hours: float,
) -> Subsystem:
    """What the user says about a key beats the device's own, but it adds to the device's `laws`."""

    def resampled(table: Any) -> dict[str, Any]:
        columns = dict(by_column(table) or {})
        return {
            key: per_step(rows, step_hours) if is_pandas(rows) else rows
            for key, rows in columns.items()
        }

    kept = {key: rows for key, rows in schedule.items() if key not in keys}
    given = checked(resampled, keys.get("schedule"), "schedule")
    # The device's own `D` is for a shared row if there is one. The user's own use asks for one.
    if all(keys.get(key) is None for key in ("C", "D")):
        constants = {**constants, "may_stand_alone": True}
    device = Subsystem(**{**constants, **keys, "schedule": kept | given})
    laws = tuple(dict.fromkeys([*constants.get("laws", ()), *device.laws]))
    return device if laws == device.laws else device.replace(laws=laws)
