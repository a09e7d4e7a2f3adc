"""What `asyncmpc charge` prints and writes.

With `--check` that is a description of the sessions, which is enough to see at a glance that a file
was misread. Otherwise it is the replay's bill, schedule and plots, beside those of charging on
arrival with no limits.
"""

import json
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asyncmpc.cli import terminal
from asyncmpc.energy.replay import Power, Session, Timeline, overloaded_steps
from asyncmpc.energy.stations import Circuit, Ratings, Station
from asyncmpc.energy.values import elapsed
from asyncmpc.model.arrays import Array
from asyncmpc.text import counted
from asyncmpc.writing import write_csv

# --- The description


def describe(
    cars: list[Session], timeline: Timeline, prices: Array | None, *, as_json: bool
) -> None:
    """`prices` are per kWh in each step, if there is a tariff."""
    stations = len({car.station for car in cars})
    energies = [car.kwh for car in cars]
    first_arrival = min(car.arrival for car in cars)
    last_departure = max(car.departure for car in cars)
    if as_json:
        facts = {
            "sessions": len(cars),
            "stations": stations,
            "requested_kwh": sum(energies),
            "first_arrival": first_arrival.isoformat(),
            "last_departure": last_departure.isoformat(),
        }
        print(json.dumps(facts))
        return
    counts = f"{counted(len(cars), 'session')} at {counted(stations, 'station')}"
    terminal.say(f"{counts}, with {sum(energies):,.1f} kWh in all.")
    terminal.say(f"The first car comes at {first_arrival}.")
    terminal.say(f"The last car leaves at {last_departure}.")
    hours = [elapsed(car.arrival, car.departure) / timedelta(hours=1) for car in cars]
    lines = [_spread("stay (h)", hours), _spread("energy (kWh)", energies)]
    with_demand = timeline.steps_with_demand(cars)
    if prices is not None and len(with_demand):
        lines.append(_spread("price per kWh", prices[with_demand].tolist()))
    terminal.print_table(["", "least", "median", "most"], lines)
    steps = counted(timeline.count, "step")
    terminal.say(f"A replay would plan at most {len(with_demand):,} of its {steps}.")


def _spread(label: str, values: list[float]) -> list[str]:
    return [label, *map(terminal.short, np.percentile(values, [0, 50, 100]))]


# --- The replay


# More circuits than this would make their figure too tall to read.
_MOST_PANELS = 8
# Decimals in schedule.csv. Any further ones are the solver's round-off.
_DECIMALS = 6


class _Panel(NamedTuple):
    """A part of the site whose load is drawn."""

    name: str
    inside: Array  # For each station, 1 if it belongs to this part and otherwise 0.
    limit: float | None


@dataclass(frozen=True, eq=False)
class ChargeReport:
    """A finished replay, beside what charging on arrival would have done."""

    stations: list[Station]
    circuits: list[Circuit]
    limit: float | None
    demand_charge: float
    timeline: Timeline
    prices: Array  # Per kWh in each step. It may be NaN where no car is there.
    cars: list[Session]
    power: Power  # As planned.
    on_arrival: Power  # The same if every car charged at full power from its arrival.

    @property
    def requested_kwh(self) -> float:
        return sum(car.kwh for car in self.cars)

    def totals(self, power: Power) -> dict[str, float]:
        load: Array = power.sum(axis=1)
        hours = self.timeline.step / timedelta(hours=1)
        return {
            "energy_cost": float(hours * load @ np.nan_to_num(self.prices)),
            "demand_cost": float(self.demand_charge * load.max()),
            "peak_kw": float(load.max()),
            "requested_kwh": self.requested_kwh,
            "delivered_kwh": float(hours * load.sum()),
        }

    def to_dict(self) -> dict[str, object]:
        by_station = zip(self.stations, self.power.T.toarray(), strict=True)
        power = {station.name: kw.tolist() for station, kw in by_station}
        return {"times": self._times(), "power": power, **self.totals(self.power)}

    def _times(self) -> list[str]:
        return [self.timeline.start(index).isoformat() for index in range(self.timeline.count)]

    def print(self) -> None:
        planned = self._summary(self.power)
        unplanned = self._summary(self.on_arrival)
        lines = ([label, planned[label], unplanned[label]] for label in planned)
        terminal.print_table(["", "planned", "on arrival"], lines)

    def _summary(self, power: Power) -> dict[str, str]:
        """One column of the printed table, by the labels of its lines."""
        totals = self.totals(power)
        return {
            "energy": f"{totals['energy_cost']:,.2f}",
            "demand charge": f"{totals['demand_cost']:,.2f}",
            "bill": f"{totals['energy_cost'] + totals['demand_cost']:,.2f}",
            "peak (kW)": f"{totals['peak_kw']:,.1f}",
            f"delivered, of {self.requested_kwh:,.1f} kWh": f"{totals['delivered_kwh']:,.1f}",
            "steps over a limit": str(self._overloaded_steps(power)),
        }

    def _overloaded_steps(self, power: Power) -> int:
        site = (self.stations, self.circuits, self.limit)
        return overloaded_steps(*site, self.cars, self.timeline, power)

    def save(self, folder: Path) -> list[Path]:
        headings = ["time", "price", "total_kw", *(f"kw[{each.name}]" for each in self.stations)]
        power = self.power.toarray()
        numbers = np.column_stack([self.prices, power.sum(axis=1), power]).round(_DECIMALS)
        lines = (
            [time, "" if np.isnan(row[0]) else float(row[0]), *row[1:].tolist()]
            for time, row in zip(self._times(), numbers, strict=True)
        )
        written = [write_csv(folder / "schedule.csv", [headings, *lines])]
        panels = [_Panel(each.name, self._inside(each), each.max_kw) for each in self.circuits]
        # A circuit that feeds every station is one more limit on the site, and needs no panel.
        limits = [self.limit, *(panel.limit for panel in panels if panel.inside.all())]
        tightest = min((limit for limit in limits if limit is not None), default=None)
        site = _Panel("site", np.ones(len(self.stations)), tightest)
        written.append(self._plot(folder / "load.png", [site]))
        parts = [panel for panel in panels if not panel.inside.all()]
        if parts:
            written.append(self._plot(folder / "circuits.png", parts[:_MOST_PANELS]))
        return written

    @cached_property
    def _ratings(self) -> Ratings:
        return Ratings(self.stations, self.circuits, None)

    def _inside(self, circuit: Circuit) -> Array:
        return self._ratings.inside(circuit)[self._ratings.row_of]

    def _plot(self, path: Path, panels: list[_Panel]) -> Path:
        from matplotlib import dates

        from asyncmpc.results.plotting import finish, new_figure, save_png

        figure = new_figure(
            8.5, 1.8 + (2.6 if len(panels) == 1 else 1.7) * len(panels), shown=False
        )
        *axes, tariff = figure.subplots(
            len(panels) + 1, sharex=True, height_ratios=[2.2] * len(panels) + [1]
        )
        first = dates.date2num(self.timeline.first)  # type: ignore[no-untyped-call]
        edges = first + np.arange(self.timeline.count + 1) * (
            self.timeline.step / timedelta(days=1)
        )
        for ax, (name, inside, limit) in zip(axes, panels, strict=True):
            unplanned = _merged(np.asarray(self.on_arrival @ inside), edges)
            planned = _merged(np.asarray(self.power @ inside), edges)
            ax.stairs(*unplanned, color="C1", lw=1.4, label="on arrival")
            ax.stairs(*planned, fill=True, color="C0", alpha=0.2)
            ax.stairs(*planned, color="C0", lw=2, label="planned")
            if limit is not None:
                ax.axhline(limit, color="k", linestyle="--", lw=1, label="limit")
            finish(ax, "", f"{name} (kW)")
        tariff.stairs(*_merged(self.prices, edges), baseline=None, color="C2", lw=1.6)
        zone = self.timeline.zone
        locator = dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
        tariff.xaxis.set_major_locator(locator)
        tariff.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
        lowest = np.nan_to_num(self.prices).min()
        finish(tariff, "", "price per kWh").set_ylim(bottom=min(0, 1.1 * lowest))
        return save_png(figure, path)


def _merged(values: Array, edges: Array) -> tuple[Array, Array]:
    """The same stairs with equal neighbours as one, so that idle years are quick to draw."""
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    return values[firsts], np.append(edges[firsts], edges[-1])
