"""Seeded random days at a charging site, judged by what the cars really draw.

A day has bookings that meet within a step, cars with fewer phases, other load on the lines, steps
that come early or miss their deadline, and restarts. Each is played with no meter and with a true
one. Nothing here uses the site's own model of a circuit or a car.
"""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from asyncmpc import DeadlineError, Network, Settings
from asyncmpc.energy import ChargingSite, Circuit, Station

START = datetime(2026, 3, 2, 8)
STEP, STEPS = 30, 10  # In minutes, as all times are here.
KW_PER_AMP = 0.4 / 3**0.5  # On one line.
METERS = ("total", "by line", "remaining")
CURRENTS = ({"min_amps": 6}, {"allowed_amps": [6, 10, 16]}, {"volts": 400})
ROUND_OFF = 1e-4
NOTICEABLE_KWH = 0.05


class Car(NamedTuple):
    station: str
    comes: int
    goes: int
    kwh: float
    lines: str  # On which it really draws.
    amps: float  # The most that it can.
    told: dict  # What else its driver says.
    is_booked: bool  # Otherwise the site learns of it in the step in which it comes.

    @property
    def most_kw(self):
        return self.amps * KW_PER_AMP * len(self.lines)


@dataclass
class Day:
    stations: list
    rating: float  # Of each line.
    limit_kw: float
    load_amps: np.ndarray  # By step and line.
    prices: np.ndarray
    cars: list
    meter: str
    is_crowded: bool  # Whether the limits make the cars compete.
    has_secrets: bool  # Whether some driver keeps quiet about phases or speed.
    starts: list
    late: set  # The starts of the steps that miss their deadline.
    on_failure: str
    restarts: set

    @property
    def is_easy(self):
        """Whether nothing stands in the way of all energy at nearly the least cost."""
        return not (self.is_crowded or self.has_secrets or self.late)

    def site(self):
        settings = Settings(clock="virtual", on_failure=self.on_failure)
        return ChargingSite(
            self.stations,
            [Circuit("panel", max_amps=self.rating, volts=400)],
            limit_kw=self.limit_kw,
            step_minutes=STEP,
            network=Network(delay=0.01) if self.late else None,
            settings=settings,
        )


class Outcome(NamedTuple):
    kwh: np.ndarray  # By car.
    cost: float
    fallbacks: int
    restarts: int


def at(minutes):
    return START + timedelta(minutes=int(minutes))


def random_day(seed):
    rng = np.random.default_rng(seed)
    is_crowded, has_secrets, has_deadlines = seed % 2 == 1, seed % 3 == 2, seed % 5 >= 3
    stations, cars = [], []
    for name in "abc"[: rng.integers(2, 4)]:
        wiring = str(rng.choice(["ABC", "ABC", "ABC", "A", "B"]))
        most_kw = 16 * KW_PER_AMP * len(wiring)
        stations.append(Station(name, most_kw, "panel", wiring, **CURRENTS[rng.integers(3)]))
        comes = int(rng.integers(0, 60))  # So early that the first stay always fits.
        while (goes := comes + int(rng.integers(50, 240))) <= STEP * STEPS:
            cars.append(_random_car(rng, name, wiring, comes, goes, has_secrets))
            comes = goes + int(rng.choice([0, 4, 40]))
    load_amps = rng.choice([0, 0, 4, 9], (STEPS if rng.random() < 0.5 else 1, 3))
    early = rng.integers(1, STEP * STEPS, 2).tolist() if seed % 4 == 3 else []
    starts = sorted({*range(0, STEP * STEPS, STEP), *early})
    return Day(
        stations=stations,
        rating=rng.uniform(18, 30) if is_crowded else 60,
        limit_kw=rng.uniform(12, 22) if is_crowded else 50,
        load_amps=np.resize(load_amps, (STEPS, 3)),
        prices=rng.choice([0.1, 0.2, 0.3, 0.5], STEPS),
        cars=cars,
        meter=str(rng.choice(METERS)),
        is_crowded=is_crowded,
        has_secrets=has_secrets,
        starts=starts,
        late=set(rng.choice(starts[1:], 2).tolist()) if has_deadlines else set(),
        on_failure="stop" if seed % 10 in (3, 4, 8) else "continue",
        restarts=set(rng.choice(starts[1:], 2).tolist()),
    )


def _random_car(rng, station, wiring, comes, goes, has_secrets):
    lines = wiring
    if wiring == "ABC":
        lines = str(rng.choice(["A", "B", "C", "AB", "BC", "ABC", "ABC"]))
    car = Car(station, comes, goes, 0, lines, rng.choice([16, 16, 10]), {}, rng.random() < 0.7)
    told = {"phases": lines if rng.random() < 0.5 else len(lines), "max_kw": car.most_kw}
    if has_secrets:
        told = {key: value for key, value in told.items() if rng.random() < 0.4}
    return car._replace(kwh=rng.uniform(0.2, 0.9) * car.most_kw * (goes - comes) / 60, told=told)


class Figures(NamedTuple):
    """Of one day. Each pair is without the meter and with it."""

    wanted_kwh: float
    kwh: tuple
    cost: tuple
    least_cost: float
    fallbacks: int
    restarts: int


def judged(day):
    blind, metered = played(day, is_metered=False), played(day, is_metered=True)
    wanted = np.array([car.kwh for car in day.cars])
    losses = blind.kwh - metered.kwh
    if not day.has_secrets and day.meter != "by line":  # The meter has nothing new to tell.
        assert np.abs(losses).max() <= NOTICEABLE_KWH, "a true meter changed a car's energy"
        assert abs(metered.cost - blind.cost) <= 0.01 * blind.cost, "a true meter changed the bill"
    if not day.is_crowded:
        assert losses.max() <= NOTICEABLE_KWH, "a true meter lost a car its energy"
    if day.is_easy:
        assert (wanted - metered.kwh).max() <= NOTICEABLE_KWH, "a car left short"
    return Figures(
        wanted.sum(),
        (blind.kwh.sum(), metered.kwh.sum()),
        (blind.cost, metered.cost),
        sum(_least_cost(car, day.prices) for car in day.cars),
        blind.fallbacks + metered.fallbacks,
        blind.restarts + metered.restarts,
    )


def _least_cost(car, prices):
    """With the site to itself and any current, it fills the cheapest minutes first."""
    by_minute = np.sort(prices[np.arange(car.comes, car.goes) // STEP])
    so_far = np.minimum(car.most_kw / 60 * np.arange(len(by_minute) + 1), car.kwh)
    return by_minute @ np.diff(so_far)


def played(day, *, is_metered):
    """After each restart the former site runs on for a step, to be compared with the new one."""
    site, waiting, readings = day.site(), list(day.cars), {}
    kwh, cost, fallbacks, restarts = np.zeros(len(day.cars)), 0.0, 0, 0
    for start, end in zip(day.starts, [*day.starts[1:], STEP * STEPS], strict=True):
        for car in [each for each in waiting if each.is_booked or each.comes < end]:
            waiting.remove(car)
            times = {"arrival": at(car.comes), "departure": at(car.goes)}
            site.plug_in(car.station, kwh=car.kwh, **times, **car.told)
        former = None
        if start in day.restarts or start in day.late:
            former, site = site, day.site()
            site.restore(json.loads(json.dumps(former.state(), allow_nan=False)))
            assert all(site.schedule(name) == former.schedule(name) for name in site.amps)
        fell_back = _step(site, day, start, readings)
        if former is not None:
            assert _step(former, day, start, readings) == fell_back, "only one site fell back"
            assert site.amps == former.amps, "the restored site gives other pilots"
        fallbacks, restarts = fallbacks + fell_back, restarts + (former is not None)

        drawn = _drawn(day, site.amps, start, end, kwh)
        cost += day.prices[start // STEP] * drawn.sum()
        kwh += drawn.sum(axis=1)
        readings = _readings(day, drawn, kwh, start, end) if is_metered else {}
    return Outcome(kwh, cost, fallbacks, restarts)


def _step(site, day, start, readings):
    """Whether it fell back. A step that has nothing to fall back on is taken again in time."""
    step = start // STEP
    load = day.load_amps[step:]
    if start % STEP:  # Each of its steps then lies in two of the day's.
        load = np.maximum(load, np.vstack([load[1:], load[-1:]]))
    keys = {"load_amps": {"panel": dict(zip("ABC", load.T, strict=True))}, **readings}
    if start in day.late:
        before = site.result  # It stays if there is no car to plan for.
        try:
            site.step_sync(at(start), day.prices[step:], deadline=0, **keys)
            return site.result is not before and site.result.status == "fallback"
        except DeadlineError:
            pass
    site.step_sync(at(start), day.prices[step:], **keys)
    return False


def _drawn(day, pilots, start, end, kwh):
    """The kWh by car and line. Every limit must hold in every minute."""
    for station in day.stations:
        pilot = pilots[station.name]
        assert pilot == 0 or (station.min_amps or 0) <= pilot <= 16, "a pilot cannot be given"
        assert pilot in (station.allowed_amps or [pilot]), "a pilot is no allowed one"
    drawn = np.zeros((len(day.cars), 3))
    for minute in range(start, end):
        on_lines = day.load_amps[minute // STEP].astype(float)
        for number, car in enumerate(day.cars):
            wanted = car.kwh - kwh[number] - drawn[number].sum()
            if car.comes <= minute < car.goes and wanted > 1e-9:
                amps = min(pilots[car.station], car.amps) * np.isin([*"ABC"], [*car.lines])
                on_lines += amps
                if offered := amps.sum() * KW_PER_AMP / 60:
                    drawn[number] += amps / amps.sum() * min(offered, wanted)
        assert on_lines.max() <= day.rating + ROUND_OFF, "a line is overloaded"
        assert on_lines.sum() * KW_PER_AMP <= day.limit_kw + ROUND_OFF, "the site is overloaded"
    return drawn


def _readings(day, drawn, kwh, start, end):
    if day.meter == "remaining":
        there = [(n, car) for n, car in enumerate(day.cars) if car.comes < end <= car.goes]
        return {"remaining_kwh": {car.station: car.kwh - kwh[n] for n, car in there}}
    by_line = {station.name: np.zeros(3) for station in day.stations}
    for car, own in zip(day.cars, drawn, strict=True):
        by_line[car.station] += own * 60 / (end - start)
    is_total = day.meter == "total"
    return {"drawn_kw": {name: kw.sum() if is_total else kw for name, kw in by_line.items()}}
