"""The record of a closed-loop run: its numbers over time, its bill, and its tables and plots."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from asyncmpc.local.fleet import Fleet
from asyncmpc.local.formulation import identity, subsystem_ocp
from asyncmpc.local.limits import as_plan, fleet_ocp
from asyncmpc.local.ocp import OCP, Bound, Plan, Quantity
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.forecast import (
    Forecast,
    Outlook,
    Overrides,
    SharedOutlook,
    by_recipient,
    outlook,
    shared_outlook,
)
from asyncmpc.model.names import positions_by_name
from asyncmpc.model.problem import Problem
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.shared import row_named
from asyncmpc.model.subsystem import (
    coupling_of,
    first_input,
    output_matrices,
    switches_of,
    usage_matrices,
)
from asyncmpc.results.plotting import agent_style, axes_or_new, finish, new_figure, plain, save_png
from asyncmpc.results.step_result import AGREED, PerAgent, StepResult
from asyncmpc.text import card, counted, named_entries
from asyncmpc.writing import writable_folder, write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Trajectory:
    """The record of a closed-loop run, which `simulate` returns. Its `len` is the number of steps.

    To plot or save a loop of your own, make one from the results that you have collected.

    Parameters
    ----------
    scenario
        The scenario that was run, from time 0.
    results
        The result of each step, in order.
    final_states
        Per agent: the state after the last step. By default, the one that the last step predicted.
    limits
        The shared limits that held, (steps, 2, shared rows), with `min` before `max`. By default,
        those of the scenario and the forecasts.
    forecasts
        For each step, the `Forecast` that it was given, or None.
    visited
        For each step, the agents' true states. By default, the states in the results, which may
        be estimates.

    Attributes
    ----------
    scenario
        The scenario that was run.
    results
        The `StepResult` of each step.
    states
        Per agent, by position or name: its true states, (steps + 1, states). They are NaN while
        the agent is not there.
    inputs
        Per agent: the inputs that were applied, (steps, inputs). They are NaN while it is not
        there.
    estimates
        Per agent: the states that it planned from, (steps, states).
    shared_use
        The total use of each shared row, with the base included: (steps, shared rows).
    shared_base
        The part of `shared_use` that no agent controls, (steps, shared rows).
    shared_min
        The lower limits on `shared_use`, (steps, shared rows). They are `-inf` where there is none.
    shared_max
        The upper limits on `shared_use`, (steps, shared rows). They are `inf` where there is none.
    solve_times
        The `solve_time` of each step, in seconds.

    Examples
    --------
    >>> import asyncio
    >>> from asyncmpc import load_scenario, simulate
    >>> run = asyncio.run(simulate(load_scenario("tanks_tight"), steps=2, coordination="central"))
    >>> len(run), run.states["tank1"].shape, run.shared_use.shape
    (2, (3, 2), (2, 1))
    >>> run.to_dataframe()["max[0]"].tolist()
    [1.0, 1.0]
    """

    def __init__(
        self,
        scenario: Scenario,
        results: Sequence[StepResult],
        final_states: Sequence[Array | None] | None = None,
        limits: Array | None = None,
        *,
        forecasts: Sequence[Forecast | None] | None = None,
        visited: Sequence[Sequence[Array | None]] | None = None,
    ) -> None:
        problem = scenario.problem
        self.scenario = scenario
        self.results = tuple(results)
        if final_states is None:
            predicted = results[-1].predicted_states
            final_states = [None if path is None else path[1] for path in predicted]
        believed = [result.states for result in results]
        applied = [result.inputs for result in results]
        state_sizes = [subsystem.state_size for subsystem in problem.subsystems]
        input_sizes = [subsystem.input_size for subsystem in problem.subsystems]
        true_states = [*(visited or believed), final_states]
        self.states = _by_agent(true_states, state_sizes, problem.names)
        self.estimates = _by_agent(believed, state_sizes, problem.names)
        self.inputs = _by_agent(applied, input_sizes, problem.names)
        self.solve_times: Array = np.array([result.solve_time for result in results])

        self._forecasts = forecasts or [None] * len(results)
        self.shared_base = self._shared("base")
        self.shared_use: Array = self.shared_base.copy()
        for subsystem, x, u in zip(problem.subsystems, self.states, self.inputs, strict=True):
            C, D = usage_matrices(subsystem, problem.shared.rows)
            self.shared_use += np.nan_to_num(x[:-1] @ C.T + u @ D.T)  # The absent use nothing.
        self.shared_min: Array = self._shared("min") if limits is None else limits[:, 0]
        self.shared_max: Array = self._shared("max") if limits is None else limits[:, 1]

    @cached_property
    def bill(self) -> dict[str, float]:
        """What the applied inputs cost, by part. A part that comes to 0 is left out.

        - `"energy"`: from `u_price`.
        - `"peak charge"`: from the shared `peak_price`, above the floor that the run began with.
        - `"soft limits"`: from the shared `soft_price`.
        - `"flattening"`: from the shared `weight`.
        - `"soft bounds"`: from the subsystems' soft keys.
        - `"tracking"`: from `Q`, `R`, `y_weight` and `du_weight`.
        - `"change in stored value"`: from `terminal_price`, between the first state and the last.
        """
        return _bill_of(self.scenario, self._paths, self.shared_use, self._forecasts)

    @property
    def cost(self) -> float:
        """The closed-loop cost, which is the sum of the `bill`."""
        return float(sum(self.bill.values()))

    @cached_property
    def violation(self) -> float:
        """The most by which the applied inputs and the true states missed a hard limit or bound.

        It is in the user's units, and is 0 if all were kept. A soft limit or bound is on the `bill`
        instead. The initial states are not judged, since no controller chose them. The shared
        limits are judged on `shared_use`.
        """
        return max(float(np.nanmax(np.abs(each), initial=0.0)) for each in _misses_of(self))

    @cached_property
    def records(self) -> DataFrame:
        """What an algorithm stored with `agent.record` in all steps, as one DataFrame.

        It is indexed by step. The columns are `agent`, `time` in seconds since that step began, and
        one for each name that was recorded.
        """
        from pandas import DataFrame, concat

        traces = enumerate(result.trace for result in self.results)
        tables = {step: trace.to_dataframe() for step, trace in traces if trace and trace.records}
        if not tables:
            return DataFrame(columns=["agent", "time"]).rename_axis("step")
        return concat(tables, names=["step", None]).droplevel(1)

    @cached_property
    def outputs(self) -> PerAgent[Array]:
        """Per agent: its true outputs at the start of each step, (steps, outputs)."""
        tables = []
        for subsystem, path in zip(self.scenario.problem.subsystems, self._paths, strict=True):
            Cy, Dy = output_matrices(subsystem)
            of_copies = coupling_of(subsystem).on_outputs if path.copies.size else None
            tables.append(Quantity(slice(0, len(self)), Cy, Dy, F=of_copies).of(path))
        return PerAgent(tables, self.states.names)

    def plot(self, uncoordinated: Trajectory | None = None) -> Figure:
        """Draw the states, the inputs, the shared use against its limits, and the solve times.

        Each entry of the states and the inputs, and each shared row, has a panel, up to 12 of each.
        If any inputs are switched, one more panel shows who runs when. If a neighbour enters any
        output, the outputs have panels too. Degraded steps are shaded.

        Parameters
        ----------
        uncoordinated
            A run with `coordination="none"`, whose shared use is drawn for contrast.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure with all the panels.
        """
        return stacked(self, _kinds_of(self), uncoordinated, shown=True)

    def plot_shared(
        self, uncoordinated: Trajectory | None = None, *, row: int | str = 0, ax: Axes | None = None
    ) -> Axes:
        """Draw the total use of one shared row against its limits.

        Parameters
        ----------
        uncoordinated
            A run with `coordination="none"`, whose shared use is drawn for contrast.
        row
            Which shared row to draw, by position or by name. By default the first.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if isinstance(row, str):
            row = row_named(self.scenario.problem.shared, row, "row")
        return _draw_shared(axes_or_new(ax), self, row, uncoordinated)

    def to_csv(self, path: str | os.PathLike[str]) -> Path:
        """Write a CSV file in UTF-8, with one line per step. An infinite value is left empty.

        The columns are:

        - `step`, and `time`, which is the step times the `sample_time` of the scenario's labels.
        - `status`, `cost`, `gap_bound`, `solve_time` and `messages`, as in `StepResult`.
        - `use[r]`, `min[r]`, `max[r]` and `price[r]` for each shared row, where r is its name or
          else its number. The use is the total, with the base included. `base[r]` is there if any
          base is not 0.
        - `x[name][i]` and `u[name][i]`: each agent's state, and the input that was applied.

        No text in the file can become a spreadsheet's formula. Where `=`, `+`, `-` or `@` would
        start a field, even for a spreadsheet that splits on semicolons or tabs, an apostrophe goes
        before it. So the name `b;=1` gives the column `x[b;'=1][0]`. Numbers and all other names
        are written as they are.

        Parameters
        ----------
        path
            The file to write. It is replaced whole or not at all.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        columns = self._columns()
        lines = zip(*columns.values(), strict=True)
        body = ([_blank_unless_finite(value) for value in line] for line in lines)
        return write_csv(Path(path), [list(columns), *body])

    def to_dataframe(self) -> DataFrame:
        """Make a table with one row per step.

        Returns
        -------
        pandas.DataFrame
            The columns of `to_csv`, indexed by step. A limit that is absent is infinite.
        """
        from pandas import DataFrame

        return DataFrame(self._columns()).set_index("step")

    def save(
        self, folder: str | os.PathLike[str], uncoordinated: Trajectory | None = None
    ) -> list[Path]:
        """Write the files of `asyncmpc run --out`, each replaced whole or not at all.

        They are `trajectory.csv`, as `to_csv` writes it, and the plots `states.png`, `inputs.png`,
        `shared.png` and `solve_time.png`. A plot shows up to 12 entries. If any inputs are
        switched, `running.png` shows who runs when. If a neighbour enters any output, there is
        `outputs.png`. If nothing is shared, there is no `shared.png`, and if no subsystem has a
        state, there is no `states.png`.

        Parameters
        ----------
        folder
            Where the files go. It is made if it does not exist.
        uncoordinated
            A run with `coordination="none"`, whose shared use is drawn for contrast.

        Returns
        -------
        list of pathlib.Path
            The files that were written.

        Raises
        ------
        ModelError
            If the folder cannot be made or written to.
        """
        place = writable_folder(folder)
        written = [self.to_csv(place / "trajectory.csv")]
        for kind in _kinds_of(self):
            figure = stacked(self, [kind], uncoordinated, shown=False)
            written.append(save_png(figure, place / f"{kind}.png"))
        return written

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        statuses = Counter(result.status for result in self.results)
        counts = [f"{statuses[status]} {status}" for status in AGREED if statuses[status]]
        agreed = ", ".join(counts) or "0 certified"
        fleet = counted(len(self.states), "subsystem")
        longest = f"longest solve {self.solve_times.max():.3g} s"
        return f"Trajectory({fleet}, {counted(len(self), 'step')}, {agreed}, {longest})"

    def _repr_html_(self) -> str:
        sizes = f"{counted(len(self.states), 'subsystem')}, {counted(len(self), 'step')}"
        facts: dict[str, object] = dict(Counter(result.status for result in self.results))
        facts["longest solve"] = f"{self.solve_times.max():.3g} s"
        by_row = partial(named_entries, self.scenario.problem.shared.names or ())
        rows = (
            [
                step,
                result.status,
                result.cost,
                by_row(use),
                by_row(result.prices[0]),
                f"{result.solve_time:.3g}",
            ]
            for step, (result, use) in enumerate(zip(self.results, self.shared_use, strict=True))
        )
        headings = ["step", "status", "cost", "use", "price", "time (s)"]
        return card(f"Trajectory: {sizes}", facts, headings, rows)

    def _columns(self) -> dict[str, Sequence[object]]:
        labels = self.scenario.labels
        results = self.results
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
        shared = self.scenario.problem.shared
        for key, table in tables.items():
            pairs = zip(shared.names or range(shared.rows), table.T, strict=True)
            columns |= {f"{key}[{row}]": values.tolist() for row, values in pairs}
        tables = {f"x[{name}]": states[:-1] for name, states in self.states.items()}
        tables |= {f"u[{name}]": inputs for name, inputs in self.inputs.items()}
        for key, table in tables.items():
            columns |= {f"{key}[{entry}]": values.tolist() for entry, values in enumerate(table.T)}
        return columns

    @cached_property
    def _paths(self) -> list[Plan]:
        """The whole run of each subsystem, as one long plan."""
        problem = self.scenario.problem
        positions = positions_by_name(problem.names)
        # Inputs act on no output, so only the shape needs their last row.
        inputs = [np.nan_to_num(rows_from(moves, 0, len(self) + 1)) for moves in self.inputs]
        copies = (
            coupling_of(s).copies_of(positions, self.states, inputs) for s in problem.subsystems
        )
        return list(map(Plan, self.states, self.inputs, copies))

    def _shared(self, key: str) -> Array:
        """The value of a shared key that held at each step."""
        problem = self.scenario.problem
        values = []
        for time, forecast in enumerate(self._forecasts):
            _, overrides = by_recipient(forecast, problem.names)
            ahead = shared_outlook(problem.shared, time, 1, overrides)
            values.append(getattr(ahead, key)[0])
        return np.array(values)

    def _local(self, index: int, key: str) -> Array:
        """The value of a subsystem's key at each step. A key about states has one more row."""
        problem = self.scenario.problem
        subsystem = problem.subsystems[index]
        rows = getattr(outlook(subsystem, 0, len(self)), key).copy()
        for time, forecast in enumerate(self._forecasts):
            if not forecast:
                continue
            own, _ = by_recipient(forecast, problem.names)
            if key in own[index]:
                expected = getattr(outlook(subsystem, time, 1, own[index]), key)
                rows[time : time + len(expected)] = expected
        return np.asarray(rows)


def _blank_unless_finite(value: object) -> object:
    return "" if isinstance(value, float) and not math.isfinite(value) else value


def _by_agent(
    steps: Sequence[Sequence[Array | None]], sizes: Sequence[int], names: Sequence[str]
) -> PerAgent[Array]:
    """Turn a vector per step and agent into a table per agent, with NaN where it was not there."""
    tables = [
        np.array([np.full(size, np.nan) if vector is None else vector for vector in vectors])
        for vectors, size in zip(zip(*steps, strict=True), sizes, strict=False)
    ]
    return PerAgent(tables, names)


# --- The bill and the violation: what the run really cost, and what it broke
#
# Each step is judged as a plan of one stage, by the same `OCP` that the controller minimises. So
# neither can disagree with the controller about what a key means.

# The name on the bill of each kind of cost, in the order in which they are shown.
_PARTS = {
    "u_price": "energy",
    "peak_price": "peak charge",
    "soft limits": "soft limits",
    "weight": "flattening",
    "soft bounds": "soft bounds",
    "tracking": "tracking",
    "terminal_price": "change in stored value",
}


def _bill_of(
    scenario: Scenario,
    paths: Sequence[Plan],
    totals: Array,
    forecasts: Sequence[Forecast | None],
) -> dict[str, float]:
    """`paths` are what each subsystem and its neighbours really did."""
    problem = scenario.problem
    costs = Counter[str]()
    fleet = Fleet.from_problem(problem, scenario.settings)
    # Each step pays only for raising the peak, so this floor rises with every new peak.
    floor = shared_outlook(problem.shared, 0, 1).peak_floor
    for time, forecast in enumerate(forecasts):
        own, common = by_recipient(forecast, problem.names)
        for ahead, ocp, step in _steps_at(time, problem, paths, own):
            own_costs = ocp.costs_by_key(step)
            # An output that a neighbour enters is unknown while that one is not there.
            costs.update({key: np.nan_to_num(cost) for key, cost in own_costs.items()})
            # The step's OCP values the state that it ends in. Bill only the change in value.
            costs["terminal_price"] -= ahead.terminal_price[-1] @ step.states[0]
        shared = shared_outlook(problem.shared, time, 1, common)
        if "peak_floor" in common:
            floor = shared.peak_floor
        total = as_plan(totals[time : time + 1])
        fleet_costs = fleet_ocp(fleet, replace(shared, peak_floor=floor)).costs_by_key(total)
        # What an OCP calls "soft bounds" are the fleet's soft limits here.
        costs.update({key.replace("bounds", "limits"): cost for key, cost in fleet_costs.items()})
        floor = np.maximum(floor, total.inputs)
    for subsystem, path in zip(problem.subsystems, paths, strict=True):
        if subsystem.du_weight is not None:
            changes = np.diff(path.inputs, axis=0, prepend=first_input(subsystem)[None])
            costs.update({"du_weight": np.nansum(changes @ subsystem.du_weight * changes)})
    # Every cost that has no line of its own is a weight on some deviation.
    costs["tracking"] = sum(cost for key, cost in costs.items() if key not in _PARTS)
    return {part: float(costs[key]) for key, part in _PARTS.items() if costs[key]}


def _misses_of(run: Trajectory) -> Iterator[Array]:
    """Those of each hard bound and limit. They are NaN where an agent was not there."""
    problem = run.scenario.problem
    for time, forecast in enumerate(run._forecasts):
        own, _ = by_recipient(forecast, problem.names)
        for _, ocp, step in _steps_at(time, problem, run._paths, own):
            yield from (bound.breaches(step) for bound in ocp.bounds)
    for index, (subsystem, moves) in enumerate(zip(problem.subsystems, run.inputs, strict=True)):
        changes = np.diff(moves, axis=0, prepend=first_input(subsystem)[None])
        each = Quantity(slice(0, len(run)), D=identity(subsystem.input_size), plain=True)
        rates = Bound("du", each, run._local(index, "du_min"), run._local(index, "du_max"), "firm")
        yield rates.breaches(as_plan(changes))
    # The totals are judged as one long plan, or a limit on states would never apply.
    held = {key.name: run._shared(key.name) for key in fields(SharedOutlook)}
    shared = SharedOutlook(**held | {"min": run.shared_min, "max": run.shared_max})
    fleet = Fleet.from_problem(problem, run.scenario.settings)
    for limit in fleet_ocp(fleet, shared).limits_and_facets:
        yield limit.breaches(as_plan(run.shared_use))


def _steps_at(
    time: int, problem: Problem, paths: Sequence[Plan], forecasts: Sequence[Overrides]
) -> Iterator[tuple[Outlook, OCP, Plan]]:
    """For each agent that was there: the keys that held, its problem, and what it did."""
    both = slice(time, time + 2)
    for subsystem, path, overrides in zip(problem.subsystems, paths, forecasts, strict=True):
        step = Plan(path.states[both], path.inputs[time : time + 1], path.copies[both])
        if not (np.isnan(step.states).any() or np.isnan(step.inputs).any()):
            ahead = outlook(subsystem, time, 1, overrides)
            yield ahead, subsystem_ocp(subsystem, ahead, problem.shared.rows), step


# --- The plots. Each kind of panel has a function, and `stacked` makes a figure of them.

# One panel per entry, up to here; the CSV has them all.
_MOST_PANELS = 12
# A bound is drawn only within this many heights of the data from its middle. One that lies
# farther away would squeeze the data flat.
_GUIDE_REACH = 1.5
_STATUS_COLOURS = {
    "certified": "C0",
    "rounded": "C9",
    "linearised": "C2",
    "fallback": "C3",
    "degraded": "C1",
    "uncertified": "C7",
}
# The part of its lane that a running device fills, and how many lanes can have their name shown.
_LANE_HEIGHT = 0.8
_MOST_LANE_NAMES = 12
# matplotlib leaves a line with this label out of the legend.
_NO_LABEL = "_"

_Panel = Callable[["Axes"], "Axes"]


def _kinds_of(run: Trajectory) -> list[str]:
    """The kinds of panel that have something to show."""
    running = ["running"] if _switched_inputs(run) else []
    shared = ["shared"] if run.scenario.problem.shared.rows else []
    outputs = ["outputs"] if _has_joint_outputs(run) else []
    states = ["states"] if any(path.shape[1] for path in run.states) else []
    return [*states, *outputs, "inputs", *running, *shared, "solve_time"]


def stacked(
    run: Trajectory, kinds: Sequence[str], uncoordinated: Trajectory | None, *, shown: bool
) -> Figure:
    def per_entry(draw: Callable[..., Axes], tables: Sequence[Array]) -> list[_Panel]:
        count = min(max(table.shape[1] for table in tables), _MOST_PANELS)
        return [partial(draw, run=run, entry=entry) for entry in range(count)]

    available: dict[str, list[_Panel]] = {
        "states": per_entry(_draw_states, run.states),
        "outputs": per_entry(_draw_outputs, run.outputs),
        "inputs": per_entry(_draw_inputs, run.inputs),
        "running": [partial(_draw_running, run=run)],
        "shared": per_entry(partial(_draw_shared, uncoordinated=uncoordinated), [run.shared_use]),
        "solve_time": [partial(_draw_solve_time, run=run)],
    }
    panels = [panel for kind in kinds for panel in available[kind]]
    figure = new_figure(8.5, 1.2 + 2.2 * len(panels), shown=shown)
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax).label_outer()
    return figure


def _draw_states(ax: Axes, run: Trajectory, entry: int) -> Axes:
    for index, path in enumerate(run.states):
        if entry < path.shape[1]:
            colour, label = agent_style(run.states.names, index)
            ax.plot(_edges(run), path[:, entry], color=colour, label=label)
    name = "estimates"
    for index, (path, guess) in enumerate(zip(run.states, run.estimates, strict=True)):
        if entry < path.shape[1] and not np.array_equal(path[:-1], guess, equal_nan=True):
            colour, _ = agent_style(run.states.names, index)
            ax.plot(_edges(run)[:-1], guess[:, entry], ".", ms=3, color=colour, label=name)
            name = _NO_LABEL
    _guides(ax, run, "x", entry)
    return _labelled(ax, run, run.scenario.labels.states, entry, "state")


def _has_joint_outputs(run: Trajectory) -> bool:
    """Such an output, as the gap between two cars, is in nobody's own states."""
    return any(coupling_of(each).on_outputs.any() for each in run.scenario.problem.subsystems)


def _draw_outputs(ax: Axes, run: Trajectory, entry: int) -> Axes:
    for index, values in enumerate(run.outputs):
        if entry < values.shape[1]:
            colour, label = agent_style(run.outputs.names, index)
            ax.plot(_edges(run)[:-1], values[:, entry], color=colour, label=label)
    _guides(ax, run, "y", entry)
    return _labelled(ax, run, run.scenario.labels.outputs, entry, "output")


def _draw_inputs(ax: Axes, run: Trajectory, entry: int) -> Axes:
    edges = _edges(run)
    for index, moves in enumerate(run.inputs):
        if entry < moves.shape[1]:
            colour, label = agent_style(run.inputs.names, index)
            ax.stairs(moves[:, entry], edges, baseline=None, color=colour, label=label, lw=1.4)
    _guides(ax, run, "u", entry)
    return _labelled(ax, run, run.scenario.labels.inputs, entry, "input")


def _switched_inputs(run: Trajectory) -> dict[str, Array]:
    """By name, the size of the switched inputs together at each step."""
    pairs = zip(run.inputs.items(), run.scenario.problem.subsystems, strict=True)
    return {
        name: np.abs(moves[:, switched]).sum(axis=1)
        for (name, moves), subsystem in pairs
        if (switched := switches_of(subsystem).switched).any()
    }


def _draw_running(ax: Axes, run: Trajectory) -> Axes:
    """A lane for each switched subsystem. It is full at its most, and empty while it is off."""
    lanes, edges = _switched_inputs(run), _edges(run)
    for lane, (name, sizes) in enumerate(lanes.items()):
        colour, _ = agent_style(run.inputs.names, run.inputs.names.index(name))
        sizes = np.nan_to_num(sizes)  # An agent that is not there has no input.
        foot = lane + _LANE_HEIGHT / 2
        heights = _LANE_HEIGHT * sizes / (sizes.max() or 1.0)
        ax.stairs(foot - heights, edges, baseline=foot, fill=True, color=colour, lw=0)
    ax.use_sticky_edges = False
    ax.set_ylim(len(lanes) - 0.5, -0.5)
    named = slice(None, None, math.ceil(len(lanes) / _MOST_LANE_NAMES))
    ax.set_yticks(range(len(lanes))[named], [plain(name) for name in lanes][named], size="small")
    return _over_time(ax, run, "who runs")


def _guides(ax: Axes, run: Trajectory, of: str, entry: int) -> None:
    """Draw each distinct bound and setpoint once, behind the data. `of` is "x", "y" or "u"."""
    # Keyed by their bytes, so that agents with equal lines have one between them.
    bounds: dict[bytes, Array] = {}
    setpoints: dict[bytes, Array] = {}
    for index, subsystem in enumerate(run.scenario.problem.subsystems):
        y_weight = subsystem.y_weight
        of_outputs = np.zeros(subsystem.output_size) if y_weight is None else y_weight
        weights = {"x": subsystem.Q.diagonal(), "u": subsystem.R.diagonal(), "y": of_outputs}[of]
        if entry >= len(weights):
            continue
        for side in ("min", "max"):
            values = run._local(index, f"{of}_{side}")[:, entry]
            bounds[values.tobytes()] = values
        if weights[entry]:  # Without a weight, nothing follows the setpoint.
            values = run._local(index, f"{of}_ref")[:, entry]
            setpoints[values.tobytes()] = values

    low, high = ax.get_ylim()
    for lines, label, style in ((bounds, "bounds", "--"), (setpoints, "setpoint", ":")):
        for values in lines.values():
            near = np.abs(values - (low + high) / 2) <= _GUIDE_REACH * (high - low)
            if not near.any():
                continue
            shown = np.where(near, values, np.nan)
            if of == "u":  # The last input holds to the end of its step.
                shown = np.append(shown, shown[-1])
            edges = _edges(run)
            ax.step(edges, shown, style, where="post", c="0.55", lw=0.9, zorder=1, label=label)
            label = _NO_LABEL


def _draw_shared(ax: Axes, run: Trajectory, entry: int, uncoordinated: Trajectory | None) -> Axes:
    if uncoordinated is not None:
        use, edges = uncoordinated.shared_use[:, entry], _edges(uncoordinated)
        ax.stairs(use, edges, baseline=None, color="C1", lw=1.4, label="without coordination")
    use, edges = run.shared_use[:, entry], _edges(run)
    ax.stairs(use, edges, fill=True, color="C0", alpha=0.2)
    name = "total use" if uncoordinated is None else "with coordination"
    ax.stairs(use, edges, baseline=None, color="C0", lw=2, label=name)
    if (base := run.shared_base[:, entry]).any():
        ax.stairs(base, edges, baseline=None, color="0.45", lw=1.2, label="base load")
    if run._shared("peak_price")[:, entry].any():
        peak = max(use.max(), run._shared("peak_floor")[0, entry])
        ax.axhline(peak, color="C3", linestyle=":", label=f"peak paid for, {peak:.4g}")
    label: str | None = "limit"
    for side in (run.shared_max[:, entry], run.shared_min[:, entry]):
        if np.isfinite(side).any():
            side = np.where(np.isfinite(side), side, np.nan)
            ax.stairs(side, edges, baseline=None, color="k", linestyle="--", label=label)
            label = None
    labels, names = run.scenario.labels.shared, run.scenario.problem.shared.names
    if names and entry >= len(labels):
        labels = names
    return _labelled(ax, run, labels, entry, "shared row")


def _draw_solve_time(ax: Axes, run: Trajectory) -> Axes:
    statuses = np.array([result.status for result in run.results])
    width = 0.85 * run.scenario.labels.sample_time
    for status, colour in _STATUS_COLOURS.items():
        steps = statuses == status
        if steps.any():
            starts = _edges(run)[:-1][steps]
            ax.bar(starts, run.solve_times[steps], width, align="edge", color=colour, label=status)
    return _over_time(ax, run, "solve time (s)")


def _edges(run: Trajectory) -> Array:
    """Where on the horizontal axis each step begins, and where the last one ends."""
    return np.arange(len(run) + 1, dtype=np.float64) * run.scenario.labels.sample_time


def _labelled(ax: Axes, run: Trajectory, labels: Sequence[str], entry: int, noun: str) -> Axes:
    label = labels[entry] if entry < len(labels) else f"{noun} {entry} (model units)"
    ax.use_sticky_edges = False  # A line at its bound should not hide on the frame.
    return _over_time(ax, run, label)


def _over_time(ax: Axes, run: Trajectory, label: str) -> Axes:
    """Shade the degraded steps, and label the axes."""
    from matplotlib.ticker import MaxNLocator

    edges = _edges(run)
    marked = set()
    for step, result in enumerate(run.results):
        if result.status == "degraded":
            split = len(result.groups[0]) < len(result.inputs)
            cause, colour = ("fleet split", "C3") if split else ("a bound gave way", "C8")
            ax.axvspan(
                *edges[step : step + 2],
                color=colour,
                alpha=0.12,
                lw=0,
                label=None if cause in marked else cause,
            )
            marked.add(cause)
    whole_steps = run.scenario.labels.sample_time == 1
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole_steps))
    return finish(ax, run.scenario.labels.time, label)
