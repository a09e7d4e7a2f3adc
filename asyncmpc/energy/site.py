"""A live charging site: cars plug in and leave, and each step says how much power each gets.

The fleet never changes. Each station is an agent whose states are the energy that its cars get from
the start of the step on, so every step begins at a state of 0. All that is known of the cars goes
into that step's `Forecast`: when they can draw power, when they are full, and what is due at their
departure. What is due is a soft bound, priced so that energy comes first and the bill second.
"""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Self

import numpy as np

from asyncmpc.control.controller import Controller
from asyncmpc.energy.circuits import Circuit, Ratings, Station
from asyncmpc.energy.values import above_zero, in_range, over_time, per_step
from asyncmpc.errors import ModelError
from asyncmpc.model.accepted import RealLike, VectorLike
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.base import checked
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.frames import is_pandas
from asyncmpc.model.network import Network
from asyncmpc.model.problem import Problem, matrix_entries
from asyncmpc.model.settings import Settings
from asyncmpc.model.shared import Shared
from asyncmpc.model.sizes import MOST_AGENTS, MOST_FLEET_ENTRIES, require_at_most
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.results.step_result import StepResult

# Within one step a station may serve the car that leaves and the one that takes its place.
_CARS = 2
# A plan looks at most this far ahead, which is a day in quarter hours.
MOST_STAGES = 96
# A site with many shared rows looks less far ahead, since a step's work grows with its cells.
_MOST_CELLS = 8000
_MINUTES_PER_DAY = 1440
# Costs are scaled so that a missing kWh costs 1, and that is this many times the most that it
# could cost to deliver. So no car goes short to save money.
_ENERGY_FIRST = 10
# The weight on the square of what a car misses, which spreads a shortage evenly.
_FAIRNESS = 0.05
# Of equally cheap plans the earliest is best, as it leaves room for cars yet to come. So prices are
# made to rise over the horizon, by this part of their spread.
_HASTE = 1e-3
# A car that wants no more than this is full. The rest is the solver's round-off.
NEGLIGIBLE_KWH = 1e-6
# A planned power of no more than this is the solver's round-off, and is reported as 0.
_NEGLIGIBLE_KW = 1e-6


@dataclass(eq=False)
class _Stay:
    """A car at a station, with the energy that it still wants. It is compared by identity."""

    arrival: datetime | None
    departure: datetime
    kwh: float


class ChargingSite:
    """A live charging site, with one agent per station.

    Tell it when cars come and go, and call `step` once per step for each station's power. Energy
    comes first and the bill second. In a shortage, cars that compete for the same power miss equal
    kWh, as far as their stays allow. `async with` ends its solver threads promptly, but is
    optional.

    Parameters
    ----------
    stations
        The chargers. There must be at least one.
    circuits
        The circuits that they are on, by default none.
    limit_kw
        A limit on all stations together, in kW. By default there is none.
    demand_charge
        The cost per kW of the site's highest mean power in a step since `reset_peak`. It is 0 by
        default.
    step_minutes
        The length of a step, by default 15 minutes and at most a day.
    longest_stay_hours
        A plan looks up to 96 steps ahead. With this it looks no further than such a stay needs,
        which saves time. A stay that outlasts the plan is due a proportional part of its energy.
    network
        The links between the stations' agents, as for `Controller`.
    settings
        As for `Controller`, but `on_failure` is `"continue"` unless the settings name it.

    Attributes
    ----------
    result : StepResult or None
        The result of the last step in which there was a car to plan for, or None before it.

    Raises
    ------
    ModelError
        If a name appears twice, a circuit is unknown or lies within itself, or a station under a
        rating in amps has no `phases`.

    Examples
    --------
    >>> import asyncio
    >>> from datetime import datetime
    >>> from datetime import timedelta
    >>> from asyncmpc import Settings
    >>> from asyncmpc.energy import ChargingSite, Station
    >>> stations = [Station("left", 11), Station("right", 11)]
    >>> site = ChargingSite(stations, limit_kw=12, settings=Settings(clock="virtual"))
    >>> start = datetime(2026, 3, 2, 8)
    >>> site.plug_in("left", kwh=30, departure=start + timedelta(hours=4))
    >>> round(asyncio.run(site.step(start, prices=0.2))["left"], 3)
    11.0
    >>> round(site.remaining_kwh["left"], 2)
    27.25
    """

    def __init__(
        self,
        stations: Sequence[Station],
        circuits: Sequence[Circuit] = (),
        *,
        limit_kw: RealLike | None = None,
        demand_charge: RealLike = 0.0,
        step_minutes: RealLike = 15,
        longest_stay_hours: RealLike | None = None,
        network: Network | None = None,
        settings: Settings | None = None,
    ) -> None:
        for field, items, kind in (
            ("stations", stations, Station),
            ("circuits", circuits, Circuit),
        ):
            if not all(isinstance(item, kind) for item in items):
                raise ModelError(f"expected a list of {kind.__name__}", field)
        if not stations:
            raise ModelError("is empty; add at least one station", "stations")
        self._stations = {station.name: station for station in stations}
        minutes = above_zero(step_minutes, "step_minutes", most=_MINUTES_PER_DAY)
        self._step = timedelta(minutes=minutes)
        self._hours = self._step / timedelta(hours=1)
        self._demand_charge = in_range(demand_charge, "demand_charge")
        self._stays: dict[str, list[_Stay]] = {name: [] for name in self._stations}
        self.result: StepResult | None = None

        limit = None if limit_kw is None else in_range(limit_kw, "limit_kw")
        ratings = Ratings(stations, circuits, limit)
        # The demand charge is on the sum of all rows, which needs one of its own.
        uses = np.eye(ratings.rows)
        if self._demand_charge and ratings.rows > 1:
            uses = np.vstack([uses, np.ones(ratings.rows)])
        self._rows = len(uses)
        self._horizon = min(MOST_STAGES, _MOST_CELLS // self._rows)
        if longest_stay_hours is not None:
            stages = math.ceil(in_range(longest_stay_hours, "longest_stay_hours") / self._hours)
            self._horizon = min(self._horizon, stages + 1)  # A stay may begin late in a step.
        G = np.pad(ratings.G, ((0, 0), (0, len(uses) - ratings.rows)))
        shared = Shared(
            max=np.full(len(uses), np.inf), polytope={"G": G, "h": ratings.h} if len(G) else None
        )
        self._require_room(len(stations), uses[:, 0])
        agents = [
            self._agent(each.name, uses[:, row])
            for each, row in zip(stations, ratings.row_of, strict=True)
        ]
        problem = Problem(subsystems=agents, horizon=self._horizon, shared=shared, terminal="none")
        settings = settings or Settings()
        if "on_failure" not in settings.model_fields_set:
            settings = settings.replace(on_failure="continue")
        self._controller = Controller(problem, network, settings)
        self._peak = 0.0

    def plug_in(
        self, station: str, *, kwh: RealLike, departure: datetime, arrival: datetime | None = None
    ) -> None:
        """Tell the site that a car has come, or will come within the next step.

        Parameters
        ----------
        station
            The name of its station.
        kwh
            The energy that it wants, in kWh.
        departure
            When it will leave. Give all times with a time zone, or all without.
        arrival
            When it comes. An arrival within the coming step counts pro rata. By default it is
            there already.

        Raises
        ------
        ModelError
            If the station is unknown, or has another car at that time, or if the departure is
            before the arrival.
        """
        stays = self._stays_at(station)
        for field, time in (("departure", departure), ("arrival", arrival or departure)):
            if not isinstance(time, datetime):
                raise ModelError(f"expected a datetime, got {time!r}", field)
        if arrival is not None and elapsed(arrival, departure) < timedelta(0):
            raise ModelError(f"is before the arrival at {arrival}; swap them", "departure")
        if stays and (arrival is None or elapsed(stays[-1].departure, arrival) < timedelta(0)):
            reason = f"{station!r} has a car until {stays[-1].departure}; unplug that one first"
            raise ModelError(reason, "station")
        stays.append(_Stay(arrival, departure, in_range(kwh, "kwh")))

    def unplug(self, station: str) -> None:
        """Tell the site that a car has left. At an empty station this does nothing.

        A car whose departure has passed is unplugged by the next step anyway.

        Parameters
        ----------
        station
            The name of its station.

        Raises
        ------
        ModelError
            If the station is unknown.
        """
        del self._stays_at(station)[:1]

    def reset_peak(self) -> None:
        """Begin a new billing period, in which no peak is paid for yet."""
        self._peak = 0.0

    @property
    def remaining_kwh(self) -> dict[str, float]:
        """The kWh that the car at each occupied station still wants, by the station's name."""
        return {name: stays[0].kwh for name, stays in self._stays.items() if stays}

    async def step(
        self,
        start: datetime,
        prices: VectorLike,
        *,
        remaining_kwh: Mapping[str, RealLike] | None = None,
        deadline: RealLike | None = None,
    ) -> dict[str, float]:
        """Plan ahead, and give each station's power for the step that begins at `start`.

        The power is taken to be delivered. A step that is refused or cancelled changes nothing.

        Parameters
        ----------
        start
            When the step begins.
        prices
            The price per kWh: a number, or one per step from `start`, of which the last holds on.
            A pandas Series with an index of times is read from `start`, as a mean over each step.
        remaining_kwh
            What cars still want, by the name of their station, where a meter knows better than
            the site's own count.
        deadline
            The seconds that planning may take, as in `Controller.step`. By default there is no end.

        Returns
        -------
        dict
            Each station's mean power over the step, in kW, by its name.

        Raises
        ------
        ModelError
            If an argument is bad, or a station is unknown.
        """
        if not isinstance(start, datetime):
            raise ModelError(f"expected a datetime, got {start!r}", "start")
        if is_pandas(prices):
            prices = checked(lambda frame: per_step(frame, self._hours, start), prices, "prices")
        tariff = rows_from(over_time(prices, "prices", self._hours), 0, self._horizon)
        metered = {
            name: in_range(kwh, "remaining_kwh") for name, kwh in (remaining_kwh or {}).items()
        }
        # The step works on copies, so that one which is refused or cancelled changes nothing.
        wanted = {stay: stay.kwh for stays in self._stays.values() for stay in stays}
        for name, kwh in metered.items():
            wanted |= dict.fromkeys(self._stays_at(name)[:1], kwh)
        gone = {stay for stay in wanted if elapsed(start, stay.departure) <= timedelta(0)}
        wanting = {
            name: [s for s in stays if s not in gone and wanted[s] > NEGLIGIBLE_KWH][:_CARS]
            for name, stays in self._stays.items()
        }

        power = dict.fromkeys(self._stations, 0.0)
        if any(wanting.values()):
            asked = {
                name: [replace(s, kwh=wanted[s]) for s in stays] for name, stays in wanting.items()
            }
            forecast = self._forecast(start, tariff, asked)
            states = np.zeros((len(self._stations), _CARS))
            self.result = await self._controller.step(states, forecast=forecast, deadline=deadline)
            for (name, stays), moves in zip(wanting.items(), self.result.inputs, strict=True):
                moves = np.where(moves > _NEGLIGIBLE_KW, moves, 0.0)
                for stay, move in zip(stays, moves, strict=False):
                    wanted[stay] = max(wanted[stay] - self._hours * float(move), 0.0)
                power[name] = float(moves.sum())

        for stay, kwh in wanted.items():
            stay.kwh = kwh
        for stays in self._stays.values():
            stays[:] = [stay for stay in stays if stay not in gone]
        self._peak = max(self._peak, sum(power.values()))
        return power

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._controller.aclose()

    def __repr__(self) -> str:
        return f"ChargingSite({len(self.remaining_kwh)} of {len(self._stations)} stations in use)"

    def _stays_at(self, station: str) -> list[_Stay]:
        if station not in self._stays:
            near = difflib.get_close_matches(str(station), self._stays, n=1)
            hint = f"did you mean {near[0]!r}?" if near else "add it to the stations"
            raise ModelError(f"no station is named {station!r}; {hint}", "station")
        return self._stays[station]

    def _require_room(self, count: int, use: Array) -> None:
        """Refuse too many stations before their agents are built, which would take a while."""
        entries = matrix_entries(self._agent("any", use), self._horizon, self._rows, False)
        most = min(MOST_AGENTS, MOST_FLEET_ENTRIES // entries)
        what = f"stations, each with a plan of {self._horizon} steps,"
        require_at_most(count, most, what, "stations", "split the site, or take longer steps")

    def _agent(self, name: str, use: Array) -> Subsystem:
        """The states, which are also the outputs, are the energy that each car gets in a plan."""
        cars = np.eye(_CARS)
        return Subsystem(
            name=name,
            A=cars,
            B=self._hours * cars,
            Cy=cars,
            D=np.outer(use, np.ones(_CARS)),
            u_min=0,
            u_max=0,
            y_soft_price=1,
            y_soft_weight=_FAIRNESS,
        )

    def _forecast(
        self, start: datetime, tariff: Array, wanting: Mapping[str, list[_Stay]]
    ) -> Forecast:
        """All that this step's plan needs to know of the prices, the peak and the cars."""
        # A flat tariff has no spread, so its size stands in, or 1 if the energy is free.
        spread = np.ptp(tariff) or np.abs(tariff).max() or 1.0
        tariff = tariff + _HASTE * spread * np.linspace(0, 1, len(tariff))
        dearest_kwh = np.abs(tariff).max() + self._demand_charge / self._hours
        unit = _ENERGY_FIRST * dearest_kwh
        own = {name: self._needs(name, stays, start) for name, stays in wanting.items() if stays}
        site = np.eye(self._rows)[-1]  # The last shared row is the whole site's, if it needs one.
        return Forecast(
            own,
            every={"u_price": np.outer(self._hours * tariff / unit, np.ones(_CARS))},
            shared={
                "peak_price": site * self._demand_charge / unit,
                "peak_floor": site * self._peak,
            },
        )

    def _needs(self, name: str, stays: list[_Stay], start: datetime) -> dict[str, Array]:
        """One station's bounds over the horizon, with a column for each of its cars."""
        stages = np.arange(self._horizon)
        most_power = np.zeros((self._horizon, _CARS))
        full = np.full((self._horizon + 1, _CARS), np.inf)
        due = np.full((self._horizon + 1, _CARS), -np.inf)
        for car, stay in enumerate(stays):
            # These two are counted in stages from the start.
            comes = max(elapsed(start, stay.arrival or start) / self._step, 0.0)
            goes = elapsed(start, stay.departure) / self._step
            present = np.clip(np.minimum(stages + 1, goes) - np.maximum(stages, comes), 0, None)
            if not present.any():
                continue
            most_power[:, car] = self._stations[name].max_kw * present
            end = np.flatnonzero(present)[-1] + 1
            full[end, car] = stay.kwh
            # Of a stay longer than the horizon, only its part of the energy is due within it.
            due[end, car] = stay.kwh * min(present.sum() / (goes - comes), 1)
        return {"u_max": most_power, "x_max": full, "y_min": due}


def elapsed(earlier: datetime, later: datetime) -> timedelta:
    """The time that really passes between two datetimes, also across a change of the clocks."""
    if (earlier.tzinfo is None) != (later.tzinfo is None):
        raise ModelError(
            "some times have a time zone and some have none; give all or none", "times"
        )
    if earlier.tzinfo is None:
        return later - earlier
    return timedelta(seconds=later.timestamp() - earlier.timestamp())
