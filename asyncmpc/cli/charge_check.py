"""What `asyncmpc charge --check` prints: enough to see at a glance that a file was misread."""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from asyncmpc.cli import terminal
from asyncmpc.energy.replay import Session, Timeline
from asyncmpc.energy.values import elapsed
from asyncmpc.model.arrays import Array
from asyncmpc.text import counted


@dataclass(frozen=True)
class Description:
    sessions: list[Session]
    timeline: Timeline
    prices: Array | None  # Per kWh in each step, if there is a tariff.

    def show(self, *, as_json: bool) -> None:
        if as_json:
            print(json.dumps(self._to_dict()))
        else:
            self._print()

    def _to_dict(self) -> dict[str, object]:
        return {
            "sessions": len(self.sessions),
            "stations": self._stations,
            "requested_kwh": sum(self._energies),
            "first_arrival": self._first_arrival.isoformat(),
            "last_departure": self._last_departure.isoformat(),
        }

    def _print(self) -> None:
        hours = [elapsed(car.arrival, car.departure) / timedelta(hours=1) for car in self.sessions]
        terminal.say(
            f"{counted(len(self.sessions), 'session')} at {counted(self._stations, 'station')}, "
            f"with {sum(self._energies):,.1f} kWh in all."
        )
        terminal.say(f"The first car comes at {self._first_arrival}.")
        terminal.say(f"The last car leaves at {self._last_departure}.")
        lines = [_spread("stay (h)", hours), _spread("energy (kWh)", self._energies)]
        with_demand = self.timeline.steps_with_demand(self.sessions)
        if self.prices is not None and len(with_demand):
            lines.append(_spread("price per kWh", self.prices[with_demand].tolist()))
        terminal.print_table(["", "least", "median", "most"], lines)
        steps = counted(self.timeline.count, "step")
        terminal.say(f"A replay would plan at most {len(with_demand):,} of its {steps}.")

    @property
    def _stations(self) -> int:
        return len({car.station for car in self.sessions})

    @property
    def _energies(self) -> list[float]:
        return [car.kwh for car in self.sessions]

    @property
    def _first_arrival(self) -> datetime:
        return min(car.arrival for car in self.sessions)

    @property
    def _last_departure(self) -> datetime:
        return max(car.departure for car in self.sessions)


def _spread(label: str, values: list[float]) -> list[str]:
    return [label, *map(terminal.short, np.percentile(values, [0, 50, 100]))]
