"""The record of a closed-loop run."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from asyncmpc.local.terms import Plan
from asyncmpc.model.arrays import Array
from asyncmpc.model.forecast import Forecast, split
from asyncmpc.model.outlook import outlook, shared_outlook
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.subsystem import usage_matrices
from asyncmpc.runtime.result import PerAgent, StepResult
from asyncmpc.saving import writable_folder, write_csv
from asyncmpc.simulation.bill import bill_of
from asyncmpc.text import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Trajectory:
    """What `simulate` returns.

    Attributes
    ----------
    results
        The `StepResult` of each step.
    states, inputs
        Per agent, by position or name: (steps + 1, states) and (steps, inputs).
    shared_use, shared_base, shared_min, shared_max
        The total use, the base within it, and its limits, (steps, shared rows).
    solve_times
        Seconds per step.
    """

    def __init__(
        self,
        scenario: Scenario,
        results: Sequence[StepResult],
        final_states: Sequence[Array] | None = None,
        limits: Array | None = None,
        *,
        forecasts: Sequence[Forecast | None] | None = None,
    ) -> None:
        problem, names = scenario.problem, scenario.problem.names
        self.scenario = scenario
        self.results = tuple(results)
        if final_states is None:
            final_states = [path[1] for path in results[-1].predicted_states]
        visited = zip(*(result.states for result in results), final_states, strict=True)
        applied = zip(*(result.inputs for result in results), strict=True)
        self.states: PerAgent[Array] = PerAgent(map(np.array, visited), names)
        self.inputs: PerAgent[Array] = PerAgent(map(np.array, applied), names)
        self.solve_times: Array = np.array([result.solve_time for result in results])

        self._forecasts = forecasts or [None] * len(results)
        self.shared_base = self._shared("base")
        self.shared_use: Array = self.shared_base.copy()
        for subsystem, x, u in zip(problem.subsystems, self.states, self.inputs, strict=True):
            C, D = usage_matrices(subsystem, problem.shared.rows)
            self.shared_use += x[:-1] @ C.T + u @ D.T
        self.shared_min: Array = self._shared("min") if limits is None else limits[:, 0]
        self.shared_max: Array = self._shared("max") if limits is None else limits[:, 1]

    @cached_property
    def bill(self) -> dict[str, float]:
        """What the applied inputs cost, by part: `"energy"`, `"peak charge"` and so on."""
        paths = list(map(Plan, self.states, self.inputs))
        return bill_of(self.scenario, paths, self.shared_use, self._forecasts)

    def _shared(self, key: str) -> Array:
        """The value of a shared key that held at each step."""
        problem = self.scenario.problem
        told = (split(forecast, problem.names)[1] for forecast in self._forecasts)
        steps = (shared_outlook(problem.shared, time, 1, each) for time, each in enumerate(told))
        return np.array([getattr(step, key)[0] for step in steps])

    def _local(self, index: int, key: str) -> Array:
        """The same for a subsystem's key, with one more row if it is about states."""
        problem = self.scenario.problem
        subsystem = problem.subsystems[index]
        rows = getattr(outlook(subsystem, 0, len(self)), key).copy()
        for time, forecast in enumerate(self._forecasts):
            if forecast and key in (own := split(forecast, problem.names)[0][index]):
                expected = getattr(outlook(subsystem, time, 1, own), key)
                rows[time : time + len(expected)] = expected
        return np.asarray(rows)

    def __len__(self) -> int:
        return len(self.results)

    def plot(self, uncoordinated: "Trajectory | None" = None) -> "Figure":
        """States, inputs, shared use against its limits, and solve time, in one figure."""
        from asyncmpc.simulation import plots

        return plots.stacked(self, list(plots.KINDS), uncoordinated, shown=True)

    def plot_shared(
        self, uncoordinated: "Trajectory | None" = None, *, row: int = 0, ax: "Axes | None" = None
    ) -> "Axes":
        """The total use of one shared row against its limits."""
        from asyncmpc.plotting import axes_or_new
        from asyncmpc.simulation import plots

        return plots.shared(axes_or_new(ax), self, row, uncoordinated)

    def to_csv(self, path: str | os.PathLike[str]) -> Path:
        """One line per step, in UTF-8. docs/command-line.md lists the columns."""
        labels, results = self.scenario.labels, self.results
        columns: dict[str, Sequence[object]] = {
            "step": range(len(self)),
            "time": [step * labels.sample_time for step in range(len(self))],
        }
        for key in ("status", "cost", "gap_bound", "solve_time", "messages"):
            columns[key] = [getattr(result, key) for result in results]
        tables = {"use": self.shared_use, "min": self.shared_min, "max": self.shared_max}
        if self.shared_base.any():
            tables["base"] = self.shared_base
        tables["price"] = np.array([result.prices[0] for result in results])
        tables |= {f"x[{name}]": states[:-1] for name, states in self.states.items()}
        tables |= {f"u[{name}]": inputs for name, inputs in self.inputs.items()}
        for key, table in tables.items():
            columns |= {f"{key}[{entry}]": values.tolist() for entry, values in enumerate(table.T)}
        lines = zip(*columns.values(), strict=True)
        body = (["" if cell in (math.inf, -math.inf) else cell for cell in line] for line in lines)
        return write_csv(Path(path), [list(columns), *body])

    def save(
        self, folder: str | os.PathLike[str], uncoordinated: "Trajectory | None" = None
    ) -> list[Path]:
        """Write trajectory.csv, states.png, inputs.png, shared.png and solve_time.png."""
        from asyncmpc.plotting import save_png
        from asyncmpc.simulation import plots

        place = writable_folder(folder)
        written = [self.to_csv(place / "trajectory.csv")]
        for kind in plots.KINDS:
            figure = plots.stacked(self, [kind], uncoordinated, shown=False)
            written.append(save_png(figure, place / f"{kind}.png"))
        return written

    def __repr__(self) -> str:
        certified = sum(result.status == "certified" for result in self.results)
        fleet = counted(len(self.states), "subsystem")
        longest = f"longest solve {self.solve_times.max():.3g} s"
        return (
            f"Trajectory({fleet}, {counted(len(self), 'step')}, {certified} certified, {longest})"
        )
