"""A live charging site: cars plug in and leave, and each step says how much power each gets."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, Self

import numpy as np

from asyncmpc.control.controller import Controller
from asyncmpc.energy.circuits import Circuit, Ratings, Station
from asyncmpc.energy.values import Array, number, per_step, positive, series
from asyncmpc.errors import ModelError
from asyncmpc.model.base import checked
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.frames import is_pandas
from asyncmpc.model.network import Network
from asyncmpc.model.problem import Problem
from asyncmpc.model.settings import Settings
from asyncmpc.model.shared import Shared
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.results.step_result import StepResult

# Within one step a station may serve the car that leaves and the one that takes its place.
_CARS = 2
_MOST_STAGES, _MOST_CELLS = 96, 8000
# Costs are scaled so that a missing kWh costs 1, ten times what it could cost to deliver. The
# square of what is missing costs a little more, which spreads a shortage evenly.
_FAIRNESS = 0.05
# Of equally cheap plans the earliest is best, as it leaves room for cars yet to come.
_HASTE = 1e-3
_FULL = 1e-6


@dataclass(eq=False)
class _Stay:
    arrival: datetime | None
    departure: datetime
    kwh: float


class ChargingSite:
    """One agent per station. Energy comes first and the bill second, and shortages are shared.

    Parameters
    ----------
    stations, circuits, limit_kw
        The chargers, the circuits that they are on, and a limit on them all together.
    demand_charge
        The cost per kW of the site's highest mean power in a step.
    longest_stay_hours
        Plans look no further than such a stay needs, which saves time, and at most 96 steps ahead.
    network, settings
        As for `Controller`. `on_failure` is `"continue"` unless `settings` names it.

    Examples
    --------
    >>> import asyncio
    >>> site = ChargingSite([Station("left", 11), Station("right", 11)], limit_kw=12)
    >>> now = datetime(2026, 3, 2, 8)
    >>> site.plug_in("left", kwh=30, departure=now + timedelta(hours=4))
    >>> round(asyncio.run(site.step(now, prices=0.2))["left"], 3)
    11.0
    """

    def __init__(
        self,
        stations: Sequence[Station],
        circuits: Sequence[Circuit] = (),
        *,
        limit_kw: float | None = None,
        demand_charge: float = 0.0,
        step_minutes: float = 15,
        longest_stay_hours: float | None = None,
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
        self._step = timedelta(minutes=positive(step_minutes, "step_minutes", most=1440))
        self._hours = self._step / timedelta(hours=1)
        self._demand_charge = number(demand_charge, "demand_charge")
        self._stays: dict[str, list[_Stay]] = {name: [] for name in self._stations}
        # Of the last step in which there was a car to plan for.
        self.result: StepResult | None = None

        ratings = Ratings(
            stations, circuits, None if limit_kw is None else number(limit_kw, "limit_kw")
        )
        # The demand charge is on the sum of all rows, which needs one of its own.
        uses = np.eye(ratings.rows)
        if self._demand_charge and ratings.rows > 1:
            uses = np.vstack([uses, np.ones(ratings.rows)])
        self._rows, self._horizon = len(uses), min(_MOST_STAGES, _MOST_CELLS // len(uses))
        if longest_stay_hours is not None:
            stages = math.ceil(number(longest_stay_hours, "longest_stay_hours") / self._hours)
            self._horizon = min(self._horizon, stages + 1)  # A stay may begin late in a step.
        G = np.pad(ratings.G, ((0, 0), (0, len(uses) - ratings.rows)))
        shared = Shared(
            max=np.full(len(uses), np.inf), polytope={"G": G, "h": ratings.h} if len(G) else None
        )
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
        self, station: str, *, kwh: float, departure: datetime, arrival: datetime | None = None
    ) -> None:
        """A car wants `kwh` by `departure`. An `arrival` within the coming step counts pro rata."""
        stays = self._stays_at(station)
        for field, time in (("departure", departure), ("arrival", arrival or departure)):
            if not isinstance(time, datetime):
                raise ModelError(f"expected a datetime, got {time!r}", field)
        if arrival is not None and elapsed(arrival, departure) < timedelta(0):
            raise ModelError(f"is before the arrival at {arrival}; swap them", "departure")
        if stays and (arrival is None or elapsed(stays[-1].departure, arrival) < timedelta(0)):
            reason = f"{station!r} has a car until {stays[-1].departure}; unplug that one first"
            raise ModelError(reason, "station")
        stays.append(_Stay(arrival, departure, number(kwh, "kwh")))

    def unplug(self, station: str) -> None:
        """The car has left. One whose departure has passed is unplugged by the next step."""
        del self._stays_at(station)[:1]

    def reset_peak(self) -> None:
        """A new billing period begins, so no peak is paid for yet."""
        self._peak = 0.0

    @property
    def remaining_kwh(self) -> dict[str, float]:
        """What the car at each occupied station still wants."""
        return {name: stays[0].kwh for name, stays in self._stays.items() if stays}

    async def step(
        self,
        start: datetime,
        prices: Any,
        *,
        remaining_kwh: Mapping[str, float] | None = None,
        deadline: float | None = None,
    ) -> dict[str, float]:
        """Each station's mean power in kW for the step from `start`.

        `prices` are per kWh: a number, or one per step from now, of which the last holds. A
        pandas Series of times is read from `start`. The power is taken to be delivered; where a
        meter knows better, say so in `remaining_kwh`.
        """
        if not isinstance(start, datetime):
            raise ModelError(f"expected a datetime, got {start!r}", "start")
        if is_pandas(prices):
            prices = checked(lambda frame: per_step(frame, self._hours, start), prices, "prices")
        tariff = series(self._hours, prices=prices)[0].take(np.arange(self._horizon), mode="clip")
        metered = {
            name: number(kwh, "remaining_kwh") for name, kwh in (remaining_kwh or {}).items()
        }
        # The step works on copies, so that one which is refused or cancelled changes nothing.
        wanted = {stay: stay.kwh for stays in self._stays.values() for stay in stays}
        for name, kwh in metered.items():
            wanted |= dict.fromkeys(self._stays_at(name)[:1], kwh)
        gone = {stay for stay in wanted if elapsed(start, stay.departure) <= timedelta(0)}
        wanting = {
            name: [s for s in stays if s not in gone and wanted[s] > _FULL][:_CARS]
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
                moves = np.where(moves > _FULL, moves, 0.0)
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

    def _agent(self, name: str, use: Array) -> Subsystem:
        """The states, which are also the outputs, are the energy that each car gets from now on."""
        cars = np.eye(_CARS)
        model = {"A": cars, "B": self._hours * cars, "Cy": cars, "D": np.outer(use, np.ones(_CARS))}
        return Subsystem(
            name=name, **model, u_min=0, u_max=0, y_soft_price=1, y_soft_weight=_FAIRNESS
        )

    def _forecast(
        self, start: datetime, tariff: Array, wanting: Mapping[str, list[_Stay]]
    ) -> Forecast:
        spread = np.ptp(tariff) or np.abs(tariff).max() or 1.0
        tariff = tariff + _HASTE * spread * np.linspace(0, 1, len(tariff))
        unit = 10 * (np.abs(tariff).max() + self._demand_charge / self._hours)
        own = {name: self._needs(name, stays, start) for name, stays in wanting.items() if stays}
        site = np.eye(self._rows)[-1]
        return Forecast(
            own,
            every={"u_price": np.outer(self._hours * tariff / unit, np.ones(_CARS))},
            shared={
                "peak_price": site * self._demand_charge / unit,
                "peak_floor": site * self._peak,
            },
        )

    def _needs(self, name: str, stays: list[_Stay], start: datetime) -> dict[str, Array]:
        horizon, stages = self._horizon, np.arange(self._horizon)
        most, full = np.zeros((horizon, _CARS)), np.full((horizon + 1, _CARS), np.inf)
        due = -full
        for car, stay in enumerate(stays):
            come = max(elapsed(start, stay.arrival or start) / self._step, 0.0)
            go = elapsed(start, stay.departure) / self._step
            present = np.clip(np.minimum(stages + 1, go) - np.maximum(stages, come), 0, None)
            if present.any():
                most[:, car], end = (
                    self._stations[name].max_kw * present,
                    int(present.nonzero()[0][-1]) + 1,
                )
                # Of a stay longer than the horizon, only its part of the energy is due within it.
                full[end, car], due[end, car] = (
                    stay.kwh,
                    stay.kwh * min(present.sum() / (go - come), 1),
                )
        return {"u_max": most, "x_max": full, "y_min": due}


def elapsed(earlier: datetime, later: datetime) -> timedelta:
    """In real time, also across a change of the clocks."""
    if (earlier.tzinfo is None) != (later.tzinfo is None):
        raise ModelError(
            "some times have a time zone and some have none; give all or none", "times"
        )
    if earlier.tzinfo is None:
        return later - earlier
    return timedelta(seconds=later.timestamp() - earlier.timestamp())
