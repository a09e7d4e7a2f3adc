"""What `asyncmpc charge` prints and writes."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asyncmpc.cli import terminal
from asyncmpc.energy.circuits import Circuit, Ratings, Station
from asyncmpc.local.statement.within import RoundOff, is_within
from asyncmpc.model.arrays import Array
from asyncmpc.results.saving import write_csv

# More circuits than this would make their figure too tall to read.
_MOST_PANELS = 8
# Decimals in schedule.csv. Any further ones are the solver's round-off.
_DECIMALS = 6
# It is added to a rating's size when an overload is judged, so that a rating of 0 has some room.
_LEAST_SIZE = 1.0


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
    starts: list[datetime]
    step: timedelta
    prices: Array
    requested_kwh: float
    power: Array  # As planned, in kW: (steps, stations).
    on_arrival: Array  # The same if every car charged at full power from its arrival.

    def totals(self, power: Array) -> dict[str, float]:
        load = power.sum(axis=1)
        hours = self.step / timedelta(hours=1)
        return {
            "energy_cost": float(hours * load @ self.prices),
            "demand_cost": float(self.demand_charge * load.max()),
            "peak_kw": float(load.max()),
            "requested_kwh": self.requested_kwh,
            "delivered_kwh": float(hours * load.sum()),
        }

    def to_dict(self) -> dict[str, object]:
        power = {
            each.name: kw.tolist() for each, kw in zip(self.stations, self.power.T, strict=True)
        }
        times = [start.isoformat() for start in self.starts]
        return {"times": times, "power": power, **self.totals(self.power)}

    def print(self) -> None:
        planned = self._summary(self.power)
        unplanned = self._summary(self.on_arrival)
        lines = ([label, planned[label], unplanned[label]] for label in planned)
        terminal.print_table(["", "planned", "on arrival"], lines)

    def _summary(self, power: Array) -> dict[str, str]:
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

    def _overloaded_steps(self, power: Array) -> int:
        ratings = Ratings(self.stations, self.circuits, self.limit)
        by_row = power @ np.eye(ratings.rows)[ratings.row_of]
        excess = by_row @ ratings.G.T - ratings.h
        kept = is_within(excess, ratings.h + _LEAST_SIZE, RoundOff.REPORTED)
        return int(np.count_nonzero(~kept.all(axis=1)))

    def save(self, folder: Path) -> list[Path]:
        headings = ["time", "price", "total_kw", *(f"kw[{each.name}]" for each in self.stations)]
        numbers = np.column_stack([self.prices, self.power.sum(axis=1), self.power]).round(
            _DECIMALS
        )
        lines = (
            [start.isoformat(), *row]
            for start, row in zip(self.starts, numbers.tolist(), strict=True)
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

    def _inside(self, circuit: Circuit) -> Array:
        ratings = Ratings(self.stations, self.circuits, None)
        return ratings.inside(circuit)[ratings.row_of]

    def _plot(self, path: Path, panels: list[_Panel]) -> Path:
        from matplotlib import dates

        from asyncmpc.results.plotting import finish, new_figure, save_png

        figure = new_figure(
            8.5, 1.8 + (2.6 if len(panels) == 1 else 1.7) * len(panels), shown=False
        )
        *axes, tariff = figure.subplots(
            len(panels) + 1, sharex=True, height_ratios=[2.2] * len(panels) + [1]
        )
        edges = dates.date2num([*self.starts, self.starts[-1] + self.step])  # type: ignore[no-untyped-call]
        for ax, (name, inside, limit) in zip(axes, panels, strict=True):
            ax.stairs(self.on_arrival @ inside, edges, color="C1", lw=1.4, label="on arrival")
            ax.stairs(self.power @ inside, edges, fill=True, color="C0", alpha=0.2)
            ax.stairs(self.power @ inside, edges, color="C0", lw=2, label="planned")
            if limit is not None:
                ax.axhline(limit, color="k", linestyle="--", lw=1, label="limit")
            finish(ax, "", f"{name} (kW)")
        tariff.stairs(self.prices, edges, baseline=None, color="C2", lw=1.6)
        zone = self.starts[0].tzinfo
        locator = dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
        tariff.xaxis.set_major_locator(locator)
        tariff.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
        finish(tariff, "", "price per kWh").set_ylim(bottom=min(0, 1.1 * self.prices.min()))
        return save_png(figure, path)
