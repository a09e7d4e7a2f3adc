"""A made-up day at an office car park, so that `asyncmpc charge` runs with no files."""

from datetime import datetime, timedelta

import numpy as np

from asyncmpc.energy.circuits import Circuit, Station
from asyncmpc.energy.replay import Session

_DAY = datetime(2026, 3, 2)
DEMAND_CHARGE = 0.4


def example_site() -> tuple[list[Station], list[Circuit]]:
    """A 90 kW connection. The east row is on single lines, and the west row on all three."""
    east = [Station(f"east {n + 1}", 7.4, "east", "ABC"[n % 3]) for n in range(12)]
    west = [Station(f"west {n + 1}", 11, "west", "ABC") for n in range(12)]
    rows = [Circuit(name, "site", max_amps=80, volts=400) for name in ("east", "west")]
    return east + west, [Circuit("site", max_kw=90), *rows]


def example_sessions(stations: list[Station]) -> list[Session]:
    chance, sessions = np.random.default_rng(0), []
    for number, station in enumerate(stations):
        hours = np.cumsum([chance.normal(8, 0.7), chance.normal(8.5, 1)])
        stays = (
            [hours] if number % 4 else [[hours[0], hours[0] + 4], [hours[0] + 4.5, hours[1] + 3]]
        )
        for stay in stays:
            arrival, departure = (_DAY + timedelta(minutes=round(60 * hour)) for hour in stay)
            kwh = round(chance.uniform(1.2, 3.6) * (stay[1] - stay[0]), 1)
            sessions.append(Session(station.name, arrival, departure, kwh))
    return sessions


def example_price(time: datetime) -> float:
    """Dear in the morning and the evening, and cheap while the sun is high."""
    return 0.14 if 11 <= time.hour < 15 else 0.34 if time.hour in (7, 8, 17, 18, 19) else 0.24
