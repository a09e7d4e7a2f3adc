"""The plots of a `Trajectory`. Each kind of panel has a function, and `stacked` makes a figure."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from asyncmpc.model.arrays import Array
from asyncmpc.model.subsystem import coupling_of, switches_of
from asyncmpc.results.history import History
from asyncmpc.results.plotting import agent_style, finish, new_figure, plain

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


def kinds_of(run: History) -> list[str]:
    """The kinds of panel that have something to show."""
    running = ["running"] if _switched_inputs(run) else []
    shared = ["shared"] if run.scenario.problem.shared.rows else []
    outputs = ["outputs"] if _has_joint_outputs(run) else []
    return ["states", *outputs, "inputs", *running, *shared, "solve_time"]


def stacked(
    run: History, kinds: Sequence[str], uncoordinated: History | None, *, shown: bool
) -> Figure:
    def entries(tables: Sequence[Array]) -> range:
        return range(min(max(table.shape[1] for table in tables), _MOST_PANELS))

    available: dict[str, list[Callable[[Axes], Axes]]] = {
        "states": [partial(draw_states, run=run, entry=entry) for entry in entries(run.states)],
        "outputs": [partial(draw_outputs, run=run, entry=entry) for entry in entries(run.outputs)],
        "inputs": [partial(draw_inputs, run=run, entry=entry) for entry in entries(run.inputs)],
        "running": [partial(draw_running, run=run)],
        "shared": [
            partial(draw_shared, run=run, row=row, uncoordinated=uncoordinated)
            for row in entries([run.shared_use])
        ],
        "solve_time": [partial(draw_solve_time, run=run)],
    }
    panels = [panel for kind in kinds for panel in available[kind]]
    figure = new_figure(8.5, 1.2 + 2.2 * len(panels), shown=shown)
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax).label_outer()
    return figure


def draw_states(ax: Axes, run: History, entry: int) -> Axes:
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


def _has_joint_outputs(run: History) -> bool:
    """Such an output, as the gap between two cars, is in nobody's own states."""
    return any(coupling_of(each).on_outputs.any() for each in run.scenario.problem.subsystems)


def draw_outputs(ax: Axes, run: History, entry: int) -> Axes:
    for index, values in enumerate(run.outputs):
        if entry < values.shape[1]:
            colour, label = agent_style(run.outputs.names, index)
            ax.plot(_edges(run)[:-1], values[:, entry], color=colour, label=label)
    _guides(ax, run, "y", entry)
    return _labelled(ax, run, run.scenario.labels.outputs, entry, "output")


def draw_inputs(ax: Axes, run: History, entry: int) -> Axes:
    for index, moves in enumerate(run.inputs):
        if entry < moves.shape[1]:
            colour, label = agent_style(run.inputs.names, index)
            ax.stairs(
                moves[:, entry], _edges(run), baseline=None, color=colour, label=label, lw=1.4
            )
    _guides(ax, run, "u", entry)
    return _labelled(ax, run, run.scenario.labels.inputs, entry, "input")


def _switched_inputs(run: History) -> dict[str, Array]:
    """By name, the size of the switched inputs together at each step."""
    pairs = zip(run.inputs.items(), run.scenario.problem.subsystems, strict=True)
    return {
        name: np.abs(moves[:, switched]).sum(axis=1)
        for (name, moves), subsystem in pairs
        if (switched := switches_of(subsystem).switched).any()
    }


def draw_running(ax: Axes, run: History) -> Axes:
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


def _guides(ax: Axes, run: History, of: str, entry: int) -> None:
    """Draw each distinct bound and setpoint once, behind the data. `of` is "x", "y" or "u"."""
    # Keyed by their bytes, so that agents with equal lines have one between them.
    bounds: dict[bytes, Array] = {}
    setpoints: dict[bytes, Array] = {}
    for index, subsystem in enumerate(run.scenario.problem.subsystems):
        of_outputs = (
            np.zeros(subsystem.output_size) if subsystem.y_weight is None else subsystem.y_weight
        )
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


def draw_shared(ax: Axes, run: History, row: int, uncoordinated: History | None = None) -> Axes:
    if uncoordinated is not None:
        use = uncoordinated.shared_use[:, row]
        ax.stairs(
            use,
            _edges(uncoordinated),
            baseline=None,
            color="C1",
            lw=1.4,
            label="without coordination",
        )
    use = run.shared_use[:, row]
    edges = _edges(run)
    ax.stairs(use, edges, fill=True, color="C0", alpha=0.2)
    name = "total use" if uncoordinated is None else "with coordination"
    ax.stairs(use, edges, baseline=None, color="C0", lw=2, label=name)
    if (base := run.shared_base[:, row]).any():
        ax.stairs(base, edges, baseline=None, color="0.45", lw=1.2, label="base load")
    if run._shared("peak_price")[:, row].any():
        peak = max(use.max(), run._shared("peak_floor")[0, row])
        ax.axhline(peak, color="C3", linestyle=":", label=f"peak paid for, {peak:.4g}")
    label: str | None = "limit"
    for side in (run.shared_max[:, row], run.shared_min[:, row]):
        if np.isfinite(side).any():
            side = np.where(np.isfinite(side), side, np.nan)
            ax.stairs(side, edges, baseline=None, color="k", linestyle="--", label=label)
            label = None
    return _labelled(ax, run, run.scenario.labels.shared, row, "shared row")


def draw_solve_time(ax: Axes, run: History) -> Axes:
    statuses = np.array([result.status for result in run.results])
    width = 0.85 * run.scenario.labels.sample_time
    for status, colour in _STATUS_COLOURS.items():
        steps = statuses == status
        if steps.any():
            starts = _edges(run)[:-1][steps]
            ax.bar(starts, run.solve_times[steps], width, align="edge", color=colour, label=status)
    return _over_time(ax, run, "solve time (s)")


def _edges(run: History) -> Array:
    """Where on the horizontal axis each step begins, and where the last one ends."""
    return np.arange(len(run) + 1, dtype=np.float64) * run.scenario.labels.sample_time


def _labelled(ax: Axes, run: History, labels: Sequence[str], entry: int, noun: str) -> Axes:
    label = labels[entry] if entry < len(labels) else f"{noun} {entry} (model units)"
    ax.use_sticky_edges = False  # A line at its bound should not hide on the frame.
    return _over_time(ax, run, label)


def _over_time(ax: Axes, run: History, label: str) -> Axes:
    """Shade the degraded steps, and label the axes."""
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
