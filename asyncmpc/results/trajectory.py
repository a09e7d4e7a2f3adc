"""The record of a closed-loop run."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from asyncmpc.markup import card
from asyncmpc.results.history import History
from asyncmpc.results.saving import writable_folder, write_csv
from asyncmpc.text import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Trajectory(History):
    """What `simulate` returns.

    Attributes
    ----------
    results
        The `StepResult` of each step.
    states, inputs
        Per agent, by position or name: (steps + 1, states) and (steps, inputs). NaN while absent.
    estimates
        Per agent: the states that it planned from, (steps, states).
    shared_use, shared_base, shared_min, shared_max
        The total use, the base within it, and its limits, (steps, shared rows).
    solve_times
        Seconds per step.
    """

    def plot(self, uncoordinated: "Trajectory | None" = None) -> "Figure":
        """States, inputs, shared use against its limits, and solve time, in one figure."""
        from asyncmpc.results import trajectory_plots as plots

        return plots.stacked(self, list(plots.KINDS), uncoordinated, shown=True)

    def plot_shared(
        self, uncoordinated: "Trajectory | None" = None, *, row: int = 0, ax: "Axes | None" = None
    ) -> "Axes":
        """The total use of one shared row against its limits."""
        from asyncmpc.results import trajectory_plots as plots
        from asyncmpc.results.plotting import axes_or_new

        return plots.shared(axes_or_new(ax), self, row, uncoordinated)

    def to_csv(self, path: str | os.PathLike[str]) -> Path:
        """One line per step, in UTF-8. docs/command-line.md lists the columns."""
        columns = self._columns()
        lines = zip(*columns.values(), strict=True)
        body = (
            ["" if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in line]
            for line in lines
        )
        return write_csv(Path(path), [list(columns), *body])

    def to_dataframe(self) -> "DataFrame":
        """The columns of `to_csv`, indexed by step. A limit that is absent is infinite."""
        from pandas import DataFrame

        return DataFrame(self._columns()).set_index("step")

    def _columns(self) -> dict[str, Sequence[object]]:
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
        return columns

    def save(
        self, folder: str | os.PathLike[str], uncoordinated: "Trajectory | None" = None
    ) -> list[Path]:
        """Write trajectory.csv, states.png, inputs.png, shared.png and solve_time.png."""
        from asyncmpc.results import trajectory_plots as plots
        from asyncmpc.results.plotting import save_png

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

    def _repr_html_(self) -> str:
        title = (
            f"Trajectory: {counted(len(self.states), 'subsystem')}, {counted(len(self), 'step')}"
        )
        facts: dict[str, object] = dict(Counter(result.status for result in self.results))
        facts["longest solve"] = f"{self.solve_times.max():.3g} s"
        rows = (
            [step, result.status, result.cost, use, result.prices[0], f"{result.solve_time:.3g}"]
            for step, (result, use) in enumerate(zip(self.results, self.shared_use, strict=True))
        )
        return card(title, facts, ["step", "status", "cost", "use", "price", "time (s)"], rows)
