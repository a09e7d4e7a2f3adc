"""What `asyncmpc charge` prints and writes."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from asyncmpc.cli import terminal
from asyncmpc.energy.circuits import Circuit, Ratings, Station
from asyncmpc.model.arrays import Array
from asyncmpc.results.saving import write_csv

_MOST_PANELS = 8


@dataclass(frozen=True, eq=False)
class ChargeReport:
    stations: list[Station]
    circuits: list[Circuit]
    limit: float | None
    demand_charge: float
    starts: list[datetime]
    step: timedelta
    prices: Array
    requested_kwh: float
    power: Array  # (steps, stations)
    on_arrival: Array

    def totals(self, power: Array) -> dict[str, float]:
        load, hours = power.sum(axis=1), self.step / timedelta(hours=1)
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
        ratings, columns = Ratings(self.stations, self.circuits, self.limit), []
        for power in (self.power, self.on_arrival):
            totals = self.totals(power)
            loads = power @ np.eye(ratings.rows)[ratings.row_of] @ ratings.G.T
            costs = totals["energy_cost"], totals["demand_cost"]
            columns.append(
                [
                    *(f"{cost:,.2f}" for cost in (*costs, sum(costs))),
                    *(f"{totals[key]:,.1f}" for key in ("peak_kw", "delivered_kwh")),
                    (loads > ratings.h * (1 + 1e-6) + 1e-6).any(axis=1).sum(),
                ]
            )
        delivered = f"delivered, of {self.requested_kwh:,.1f} kWh"
        labels = ["energy", "demand charge", "bill", "peak (kW)", delivered, "steps over a limit"]
        terminal.print_table(["", "planned", "on arrival"], zip(labels, *columns, strict=True))

    def save(self, folder: Path) -> list[Path]:
        headings = ["time", "price", "total_kw", *(f"kw[{each.name}]" for each in self.stations)]
        numbers = np.column_stack([self.prices, self.power.sum(axis=1), self.power]).round(6)
        lines = (
            [start.isoformat(), *row]
            for start, row in zip(self.starts, numbers.tolist(), strict=True)
        )
        written = [write_csv(folder / "schedule.csv", [headings, *lines])]
        limits = [self.limit, *(c.max_kw for c in self.circuits if self._within(c).all())]
        site = (
            "site",
            np.ones(len(self.stations)),
            min((x for x in limits if x is not None), default=None),
        )
        written.append(self._plot(folder / "load.png", [site]))
        if parts := [
            (c.name, self._within(c), c.max_kw) for c in self.circuits if not self._within(c).all()
        ]:
            written.append(self._plot(folder / "circuits.png", parts[:_MOST_PANELS]))
        return written

    def _within(self, circuit: Circuit) -> Array:
        ratings = Ratings(self.stations, self.circuits, None)
        return ratings.inside(circuit)[ratings.row_of]

    def _plot(self, path: Path, panels: list[tuple[str, Array, float | None]]) -> Path:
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
