"""Past charging sessions, played to a site that learns of each car only as it arrives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from asyncmpc.energy.circuits import Station
from asyncmpc.energy.site import ChargingSite, elapsed
from asyncmpc.model.arrays import Array


@dataclass(frozen=True, slots=True)
class Session:
    """One car's stay at one station, and the energy that it asked for."""

    station: str
    arrival: datetime
    departure: datetime
    kwh: float


def step_starts(sessions: Sequence[Session], step: timedelta) -> list[datetime]:
    """The steps, counted from midnight, that cover the sessions."""
    first = min(session.arrival for session in sessions)
    midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
    last = max(elapsed(midnight, session.departure) for session in sessions)
    first_step = elapsed(midnight, first) // step
    numbers = range(first_step, max(math.ceil(last / step), first_step + 1))
    if first.tzinfo is None:
        return [midnight + number * step for number in numbers]
    # In UTC, so that the steps keep their length when the clocks change.
    return [
        (midnight.astimezone(UTC) + number * step).astimezone(first.tzinfo) for number in numbers
    ]


async def replay(
    site: ChargingSite,
    sessions: Sequence[Session],
    starts: Sequence[datetime],
    step: timedelta,
    prices: Array,
    on_step: Callable[[], object],
) -> Array:
    """Play the sessions to the site, and give the mean power in kW, (steps, stations)."""
    # The next car to arrive is the last in this list.
    waiting = sorted(
        sessions,
        key=lambda each: [elapsed(starts[0], t) for t in (each.arrival, each.departure)],
        reverse=True,
    )
    power = []
    for index, start in enumerate(starts):
        while waiting and elapsed(start, waiting[-1].arrival) < step:
            car = waiting.pop()
            site.plug_in(car.station, kwh=car.kwh, arrival=car.arrival, departure=car.departure)
        by_station = await site.step(start, prices[index:])
        power.append(list(by_station.values()))
        on_step()
    return np.array(power)


def on_arrival(
    stations: Sequence[Station],
    sessions: Sequence[Session],
    starts: Sequence[datetime],
    step: timedelta,
) -> Array:
    """The mean power if every car charges at full power from its arrival, whatever the limits."""
    hour = timedelta(hours=1)
    power = np.zeros((len(starts), len(stations)))
    edges = np.arange(len(starts) + 1) * (step / hour)
    columns = {station.name: column for column, station in enumerate(stations)}
    for car in sessions:
        column = columns[car.station]
        comes = elapsed(starts[0], car.arrival) / hour
        goes = elapsed(starts[0], car.departure) / hour
        hours_there = edges.clip(comes, goes) - comes
        energy = np.minimum(stations[column].max_kw * hours_there, car.kwh)
        power[:, column] += np.diff(energy) / (step / hour)
    return power
