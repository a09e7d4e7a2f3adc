"""A made-up day at an office car park, so that `asyncmpc charge` runs with no files."""

from datetime import datetime, timedelta

import numpy as np

from asyncmpc.energy.circuits import Circuit
from asyncmpc.energy.replay import Session
from asyncmpc.energy.stations import Station

_DAY = datetime(2026, 3, 2)
DEMAND_CHARGE = 0.4  # Per kW of the day's peak.
# One station in this many has a second car in the afternoon.
_TWO_CARS_EVERY = 4


def example_site() -> tuple[list[Station], list[Circuit]]:
    """A 90 kW connection. The east aisle is on single lines, and the west on all three."""
    east = [Station(f"east {n + 1}", 7.4, "east", "ABC"[n % 3]) for n in range(12)]
    west = [Station(f"west {n + 1}", 11, "west", "ABC") for n in range(12)]
    aisles = [Circuit(name, "site", max_amps=80, volts=400) for name in ("east", "west")]
    return east + west, [Circuit("site", max_kw=90), *aisles]


def example_sessions(stations: list[Station]) -> list[Session]:
    """Cars come at about eight and stay for a working day. They are the same at every call."""
    chance = np.random.default_rng(0)
    sessions = []
    for index, station in enumerate(stations):
        morning = chance.normal(8, 0.7)
        evening = morning + chance.normal(8.5, 1)
        if index % _TWO_CARS_EVERY == 0:
            stays = [(morning, morning + 4), (morning + 4.5, evening + 3)]
        else:
            stays = [(morning, evening)]
        for comes, goes in stays:
            mean_kw = chance.uniform(1.2, 3.6)
            kwh = float(np.round(mean_kw * (goes - comes), 1))
            sessions.append(Session(station.name, _at_hour(comes), _at_hour(goes), kwh))
    return sessions


def _at_hour(hour: float) -> datetime:
    return _DAY + timedelta(minutes=round(60 * hour))


def example_price(time: datetime) -> float:
    """Dear in the morning and the evening, and cheap while the sun is high."""
    if 11 <= time.hour < 15:
        return 0.14
    return 0.34 if time.hour in (7, 8, 17, 18, 19) else 0.24
