"""Past charging sessions, played to a site that learns of each car only as it arrives.

An export may span years in which little happens. So the replay jumps over the steps in which no car
wants energy, and keeps power in sparse arrays of (steps, stations).
"""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from asyncmpc.energy.site import ChargingSite
from asyncmpc.energy.site_step import MOST_STEPS_AHEAD
from asyncmpc.energy.stations import (
    ALL_PHASES,
    LINES,
    Circuit,
    Phases,
    Ratings,
    Station,
    read_phases,
)
from asyncmpc.energy.stays import NEGLIGIBLE_KWH
from asyncmpc.energy.values import elapsed
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, Indices

if TYPE_CHECKING:
    Power: TypeAlias = sparse.csr_array[np.float64]  # In kW, (steps, stations).
else:
    Power = sparse.csr_array


@dataclass(frozen=True, slots=True)
class Session:
    """One car's stay at one station, and the energy that it asked for."""

    station: str
    arrival: datetime
    departure: datetime
    kwh: float
    phases: int | str | None = None  # As for `ChargingSite.plug_in`. `read_phases` can check it.

    def phases_at(self, station: Station) -> Phases:
        is_stated = self.phases is not None and station.phases == LINES
        return read_phases(self.phases) if is_stated else ALL_PHASES


@dataclass(frozen=True)
class Timeline:
    """The steps of a replay. They keep their real length when the clocks change."""

    first: datetime
    step: timedelta
    count: int
    zone: tzinfo | None  # On whose clock the steps are shown. It is None for naive times.

    @classmethod
    def covering(cls, sessions: Sequence[Session], step: timedelta, zone: tzinfo | None) -> Self:
        """The steps, counted from midnight, that cover the sessions."""
        first = min(session.arrival for session in sessions)
        midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
        before = elapsed(midnight, first) // step
        last = max(elapsed(midnight, session.departure) for session in sessions)
        count = max(math.ceil(last / step) - before, 1)
        return cls(midnight + before * step, step, count, zone or first.tzinfo)

    def start(self, index: int) -> datetime:
        if self.zone is None:
            return self.first + index * self.step
        return (self.first.astimezone(UTC) + index * self.step).astimezone(self.zone)

    def steps_of(self, session: Session) -> range:
        """The steps in which the car is there."""
        comes = elapsed(self.first, session.arrival) // self.step
        return range(comes, math.ceil(elapsed(self.first, session.departure) / self.step))

    def steps_with_demand(self, sessions: Sequence[Session]) -> Indices:
        """The steps in which a car is there that came for energy."""
        there = np.zeros(self.count, dtype=bool)
        for session in _wanting(sessions):
            steps = self.steps_of(session)
            there[steps.start : steps.stop] = True
        return np.flatnonzero(there)


class _Draw(NamedTuple):
    step: int
    station: str
    kw: float


async def replay(
    site: ChargingSite,
    stations: Sequence[Station],
    sessions: Sequence[Session],
    timeline: Timeline,
    prices: Array,
    advance: Callable[[int], object],
) -> Power:
    """Play the sessions to the site. A price may be NaN where no car is there.

    `advance` is told how many more steps are done.
    """
    prices = _without_gaps(prices)
    waiting = deque(sorted(_wanting(sessions), key=lambda car: (car.arrival, car.departure)))
    leaving: list[tuple[int, str]] = []  # A heap of the step by which a car is gone, and where.
    draws = []
    index = 0
    while index < timeline.count:
        while leaving and leaving[0][0] <= index:
            site.unplug(heapq.heappop(leaving)[1])
        if all(kwh <= NEGLIGIBLE_KWH for kwh in site.remaining_kwh.values()):
            next_arrival = timeline.steps_of(waiting[0]).start if waiting else timeline.count
            if next_arrival > index:
                advance(next_arrival - index)
                index = next_arrival
                continue
        while waiting and timeline.steps_of(waiting[0]).start <= index:
            car = waiting.popleft()
            site.plug_in(
                car.station,
                kwh=car.kwh,
                arrival=car.arrival,
                departure=car.departure,
                phases=car.phases,
            )
            heapq.heappush(leaving, (timeline.steps_of(car).stop, car.station))
        power = await site.step(timeline.start(index), prices[index : index + MOST_STEPS_AHEAD])
        draws += [_Draw(index, station, kw) for station, kw in power.items() if kw]
        advance(1)
        index += 1
    return _as_power(draws, stations, timeline)


def on_arrival(
    stations: Sequence[Station], sessions: Sequence[Session], timeline: Timeline
) -> Power:
    """The mean power if every car charges at full power from its arrival, whatever the limits."""
    hour = timedelta(hours=1)
    step_hours = timeline.step / hour
    by_name = {station.name: station for station in stations}
    draws = []
    for car in _wanting(sessions):
        steps = timeline.steps_of(car)
        edges = np.arange(steps.start, steps.stop + 1) * step_hours
        comes = elapsed(timeline.first, car.arrival) / hour
        goes = elapsed(timeline.first, car.departure) / hour
        hours_there = edges.clip(comes, goes) - comes
        station = by_name[car.station]
        energy = np.minimum(station.max_kw * car.phases_at(station).part * hours_there, car.kwh)
        power = zip(steps, np.diff(energy) / step_hours, strict=True)
        draws += [_Draw(step, car.station, kw) for step, kw in power if kw]
    return _as_power(draws, stations, timeline)


# It is added to a rating's size when an overload is judged, so that a rating of 0 has some room.
_LEAST_SIZE = 1.0


def overloaded_steps(
    stations: Sequence[Station],
    circuits: Sequence[Circuit],
    limit_kw: float | None,
    sessions: Sequence[Session],
    timeline: Timeline,
    power: Power,
) -> int:
    """In how many steps the mean powers break a limit, on the phases that the cars use.

    A car whose lines are unknown counts on whichever is worst. Where unlike cars share a station in
    one step, its power does not show whose it is, so only what is sure counts.
    """
    ratings = Ratings(stations, circuits, limit_kw)
    column_of = {station.name: column for column, station in enumerate(stations)}
    there: dict[tuple[int, int], set[Phases]] = defaultdict(set)  # By step and station.
    for car in _wanting(sessions):
        column = column_of[car.station]
        phases = car.phases_at(stations[column])
        for step in timeline.steps_of(car):
            there[step, column].add(phases)

    # Each kind of draw is a row of `Ratings` with the cars that are there. Few facets feel any one.
    kinds: dict[tuple[int, frozenset[Phases]], int] = {}
    draws, kind_of_draw = power.tocoo(), []
    for step, column in zip(draws.row.tolist(), draws.col.tolist(), strict=True):
        cars = frozenset(there.get((step, column), [ALL_PHASES]))
        kind_of_draw.append(kinds.setdefault((ratings.row_of[column], cars), len(kinds)))
    per_kw = sparse.lil_array((len(kinds), len(ratings.h)), dtype=np.float64)
    for (row, cars), kind in kinds.items():
        by_car = [ratings.weights(row, car).per_kw / car.part for car in cars]
        per_kw[kind, ratings.weights(row, ALL_PHASES).facets] = np.min(by_car, axis=0)

    places = draws.row, np.array(kind_of_draw, dtype=draws.row.dtype)
    by_kind = sparse.csr_array((draws.data, places), shape=(timeline.count, len(kinds)))
    taken = (by_kind @ per_kw.tocsr()).tocoo()  # By step and facet.
    most = ratings.h[taken.col]
    is_kept = is_within(taken.data - most, most + _LEAST_SIZE, RoundOff.REPORTED)
    return len(np.unique(taken.row[~is_kept]))


def _wanting(sessions: Sequence[Session]) -> list[Session]:
    return [session for session in sessions if session.kwh > 0]


def _without_gaps(prices: Array) -> Array:
    """Each NaN takes the price before it. No car is there to pay it, but a plan needs a number."""
    latest = np.maximum.accumulate(np.where(np.isnan(prices), 0, np.arange(len(prices))))
    return np.nan_to_num(prices[latest])


def _as_power(draws: Sequence[_Draw], stations: Sequence[Station], timeline: Timeline) -> Power:
    """Draws at one station in one step add up."""
    column_of = {station.name: column for column, station in enumerate(stations)}
    steps = np.array([draw.step for draw in draws], dtype=np.intp)
    columns = np.array([column_of[draw.station] for draw in draws], dtype=np.intp)
    kw = np.array([draw.kw for draw in draws], dtype=np.float64)
    return sparse.csr_array((kw, (steps, columns)), shape=(timeline.count, len(stations)))


# --- A made-up day at an office car park, so that `asyncmpc charge` runs with no files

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
