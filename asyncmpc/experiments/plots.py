"""The plots of experiments: how single runs converged, and what a sweep found.

Both show a run as a success only if it ended as "accurate", or stopped on accurate plans. Any other
run may have been accurate for a moment, by luck.
"""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import takewhile
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar, get_args, overload

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.experiments.result import StudyResult
from asyncmpc.model.arrays import Array
from asyncmpc.results.plotting import axes_or_new, finish, new_figure, plain
from asyncmpc.text import suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType
    from pandas import DataFrame

# Values that span more than this factor get a logarithmic axis.
_WIDE_SPAN = 30
_HOLLOW = "white"  # The face of a hollow marker.


def _is_success(ending: str, time_to_accuracy: float) -> bool:
    return ending in ("accurate", "stopped") and time_to_accuracy < math.inf


# --- Convergence

Label = TypeVar("Label")
Results = Mapping[Label, StudyResult] | Iterable[StudyResult] | StudyResult
Effort = Literal["time", "updates", "messages", "bytes"]

_EFFORT_LABELS = {
    "time": "time (s)",
    "updates": "updates of all agents",
    "messages": "messages sent",
    "bytes": "bytes sent",
}
# A smaller value is round-off, and is drawn as 0. It would stretch the axis by many empty decades.
_ROUND_OFF = 1e-12
# Zeros go in lanes at the foot of the axes, one for each run. This is their part of the height.
_FOOT = 0.1
# The legend's entries that explain a style, each of which is there only if the style is used.
_NEGATIVE = "gap below 0, by its size"
_ZERO = "0, in the grey band"
_VIOLATION = "violation"
_STYLES = {_NEGATIVE: ":", _ZERO: "|", _VIOLATION: "--"}


@overload
def plot_convergence(results: Results[Label], x: Effort = ..., *, ax: "Axes") -> "Axes": ...
@overload
def plot_convergence(results: Results[Label], x: Effort, ax: "Axes") -> "Axes": ...
@overload
def plot_convergence(
    results: Results[Label], x: Effort = ..., ax: "Iterable[Axes] | None" = ...
) -> "tuple[Axes, Axes]": ...
def plot_convergence(
    results: Results[Label], x: Effort = "time", ax: "Axes | Iterable[Axes] | None" = None
) -> "Axes | tuple[Axes, Axes]":
    """Draw the gap and the violation in the `history` of each run, on logarithmic axes.

    A negative gap is drawn by its size, with a dotted line and a hollow last marker. Such plans
    cost less than the optimum because they break a limit or use its margin. A value of 0 has no
    logarithm, so it is a tick in a grey band at the foot, and so is round-off below 1e-12.

    A curve ends in a circle if its run ended as `"accurate"`, or stopped on accurate plans. Every
    other curve ends in a cross, however low it has been. The legend says how each run ended.

    Parameters
    ----------
    results
        What `run` returned: a mapping from labels to results, a list of them, or one. Without
        labels, each has the name of its algorithm.
    x
        What to draw them against: `"time"` (the default), `"updates"`, `"messages"` or `"bytes"`.
        That axis is logarithmic too if one run is over 30 times as long as another. If no
        time passed, as on links with no delay, updates take the place of time.
    ax
        A pair of axes for the gap and the violation, or one for both, in which the violation is
        dashed. The legends stay within them. By default a new figure with a pair is made.

    Returns
    -------
    tuple of matplotlib.axes.Axes, or matplotlib.axes.Axes
        The axes of the gap and of the violation, or the one that was given for both.

    Raises
    ------
    ModelError
        If `results` is empty or holds anything else, `x` is unknown, or `ax` is not one or two.
    """
    labelled = _labelled(results)
    if x not in (known := get_args(Effort)):
        raise ModelError(f"got {x!r}; {suggestion(str(x), known)}", "x")
    if x == "time" and not any(result.history[x].any() for _, result in labelled):
        x = "updates"
    of_gap, of_violation = _pair_of_axes(ax)
    is_one = of_gap is of_violation
    styles = {of_gap: set[str](), of_violation: {_VIOLATION} if is_one else set()}

    for rank, (label, result) in enumerate(labelled):
        is_success = _is_success(result.ending, result.time_to_accuracy)
        ending: str = result.ending
        if ending == "stopped":
            ending += ", accurate" if is_success else ", not accurate"
        marker = "o" if is_success else "X"
        (entry,) = of_gap.plot([], [], marker=marker, label=plain(f"{label}: {ending}"))
        across = result.history[x].to_numpy(np.float64)
        for column, panel in (("gap", of_gap), ("violation", of_violation)):
            values = result.history[column].to_numpy(np.float64)
            line = "--" if is_one and column == "violation" else "-"
            pen = _Pen(entry.get_color(), line, marker, _FOOT * (rank + 1) / (len(labelled) + 1))
            styles[panel] |= _draw_curve(panel, across, values, pen)

    lengths = [result.history[x].iloc[-1] for _, result in labelled]
    for panel, used in styles.items():
        if 0 < _WIDE_SPAN * min(lengths) < max(lengths):
            panel.set_xscale("log")
        _set_log_height(panel)
        if _ZERO in used or _ZERO in panel.get_legend_handles_labels()[1]:
            _mark_foot(panel)
        for meaning in sorted(used - set(panel.get_legend_handles_labels()[1])):
            panel.plot([], [], _STYLES[meaning], color="0.3", label=meaning)
        name = "gap and violation" if is_one else "gap" if panel is of_gap else "violation"
        finish(panel, _EFFORT_LABELS[x], name)
    if ax is None:
        of_gap.label_outer()
    return of_gap if is_one else (of_gap, of_violation)


def _labelled(results: object) -> list[tuple[str, StudyResult]]:
    if isinstance(results, Mapping):
        found = list(results.values())
    else:
        found = list(results) if isinstance(results, Iterable) else [results]
    if not found or not all(isinstance(each, StudyResult) for each in found):
        reason = "expected what `await run(...)` returns: one result, a list, or a mapping by label"
        raise ModelError(reason, "results")
    if isinstance(results, Mapping):
        return list(zip(map(str, results), found, strict=True))
    uses = Counter(each.method for each in found)
    return [
        (each.method if uses[each.method] == 1 else f"{each.method} [{position}]", each)
        for position, each in enumerate(found)
    ]


def _pair_of_axes(ax: object) -> "Sequence[Axes]":
    from matplotlib.axes import Axes

    if ax is None:
        return list(new_figure(8.5, 5.5, shown=True).subplots(2, sharex=True))
    pair: list[Any] = list(ax) if isinstance(ax, Iterable) else [ax, ax]
    if len(pair) != 2 or not all(isinstance(each, Axes) for each in pair):
        raise ModelError("expected one Axes, or a pair such as pyplot.subplots(2)[1]", "ax")
    return list(map(axes_or_new, pair))


class _Pen(NamedTuple):
    colour: "ColorType"
    line: str
    last_marker: str
    lane: float  # The height of its zeros, as a part of the axes.


def _draw_curve(ax: "Axes", across: Array, values: Array, pen: _Pen) -> set[str]:
    """It returns the styles that it used."""
    draw = partial(ax.plot, color=pen.colour)
    values = np.where(np.abs(values) < _ROUND_OFF, 0.0, values)
    # A line to 0 falls straight down. So hold the value until the row that is 0, or it falls early.
    falls = np.flatnonzero((values[:-1] != 0) & (values[1:] == 0)) + 1
    across = np.insert(across, falls, across[falls])
    values = np.insert(values, falls, values[falls - 1])
    is_negative, is_zero = values < 0, values == 0
    draw(across, np.where(is_negative, np.nan, values), pen.line)
    if is_negative.any():  # With the rows on either side, so that the two lines join.
        is_near = np.convolve(is_negative, [1, 1, 1])[1:-1] > 0
        draw(across, np.where(is_near, np.abs(values), np.nan), _STYLES[_NEGATIVE])
    draw_at_foot = partial(draw, transform=ax.get_xaxis_transform())
    if is_zero.any():
        draw_at_foot(across[is_zero], np.full(is_zero.sum(), pen.lane), _STYLES[_ZERO], ms=3)
    for last in np.flatnonzero(np.isfinite(values))[-1:]:  # A run may diverge to infinity.
        if is_zero[last]:
            draw_at_foot(across[last], pen.lane, pen.last_marker, clip_on=False)
        else:
            face = _HOLLOW if is_negative[last] else pen.colour
            draw(across[last], abs(values[last]), pen.last_marker, markerfacecolor=face)
    return {style for style, rows in ((_NEGATIVE, is_negative), (_ZERO, is_zero)) if rows.any()}


def _set_log_height(ax: "Axes") -> None:
    """A curve that falls to 0 leaves through the foot, of which all other values stay clear."""
    least, most = ax.dataLim.minposy, ax.dataLim.y1
    if least == math.inf:  # All is 0, and an axis needs some range.
        ax.update_datalim([(0, _ROUND_OFF), (0, 1)], updatex=False)
    elif most < 10 * least:  # A whole decade has a tick with a number.
        ax.update_datalim([(0, most / 10)], updatex=False)
    ax.set_yscale("log", nonpositive="clip")
    ax.margins(y=2 * _FOOT)


def _mark_foot(ax: "Axes") -> None:
    """Shade the lanes of the zeros, and give them a 0 in place of the scale."""
    low, high = ax.get_ylim()
    top = low * (high / low) ** _FOOT
    for minor in (False, True):
        ax.set_yticks([at for at in ax.get_yticks(minor=minor) if top < at <= high], minor=minor)
    ax.fill_between([0, 1], 0, _FOOT, transform=ax.transAxes, color="0.92", zorder=0)
    ax.annotate(
        "0", (0, _FOOT / 2), (-7, 0), "axes fraction", "offset points", ha="right", va="center"
    )


# --- A comparison

_NUMBERS = ("time_to_accuracy", "messages", "updates", "gap", "violation", "cost")
_MARKERS = "osD^vP<>"
# Of the distance between two cases, the part over which their algorithms are spread.
_CASE_WIDTH = 0.7
_TICK_LETTERS = 12  # In one line of a case's name.


def plot_comparison(
    table: "DataFrame", column: str = "time_to_accuracy", ax: "Axes | None" = None
) -> "Axes":
    """Draw one column of what `compare` returned, for each algorithm in each varied case.

    A marker is the median over the seeds, and its line runs from the least value to the greatest.
    Runs with no finite value are counted at the top. If they are half or more, there is no marker.
    A run that ended out of time counts as having no `time_to_accuracy`. In the other columns, a
    marker is hollow if half or more of its runs were no success, since a plan that breaks a limit
    can be cheap, and a run that diverges can be short.

    Parameters
    ----------
    table
        The DataFrame that `compare` returned, or some of its rows.
    column
        What to draw: `"time_to_accuracy"` (the default), `"messages"`, `"updates"`, `"gap"`,
        `"violation"`, or the `"cost"` of closed loops.
    ax
        The axes to draw on, within which the legend stays. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ModelError
        If `column` is none of these, or `table` is empty or not from `compare`.
    """
    if column not in _NUMBERS:
        raise ModelError(f"got {column!r}; {suggestion(column, _NUMBERS)}", "column")
    columns = set(getattr(table, "columns", ()))
    if column == "cost" and "algorithm" in columns and "cost" not in columns:
        raise ModelError("only closed loops have a cost; give compare some steps", "column")
    if not {"algorithm", column} <= columns or not len(table):
        raise ModelError("expected rows of the DataFrame that compare returns", "table")
    # The varied keys stand before the scores. Columns that the user has added come after them.
    leading = takewhile(lambda key: key not in ("ending", *_NUMBERS), table.columns)
    keys = [key for key in leading if key not in ("algorithm", "seed")]
    case_of_row = np.array([", ".join(map(_text, row)) for row in table[keys].to_numpy(object)])
    cases = list(dict.fromkeys(case_of_row))
    algorithms = list(dict.fromkeys(table["algorithm"]))
    values = table[column].to_numpy(np.float64)
    has_failed = np.zeros(len(table), dtype=bool)
    if {"ending", "time_to_accuracy"} <= columns:
        has_failed = ~np.vectorize(_is_success)(table["ending"], table["time_to_accuracy"])
    if column == "time_to_accuracy":
        values = np.where(has_failed, np.inf, values)

    ax = axes_or_new(ax, height=4)
    for rank, algorithm in enumerate(algorithms):
        colour = f"C{rank}"
        marker = _MARKERS[rank % len(_MARKERS)]
        ax.plot([], [], marker, color=colour, label=plain(str(algorithm)))
        offset = _CASE_WIDTH * ((rank + 0.5) / len(algorithms) - 0.5)
        is_its_row = (table["algorithm"] == algorithm).to_numpy()
        for place, case in enumerate(cases):
            rows = is_its_row & (case_of_row == case)
            face = _HOLLOW if 2 * has_failed[rows].sum() >= rows.sum() else colour
            _draw_spread(ax, place + offset, values[rows], colour, marker, face)
    if any(line.get_markerfacecolor() == _HOLLOW for line in ax.lines):
        ax.plot([], [], "o", color="0.3", markerfacecolor=_HOLLOW, label="hollow: not accurate")

    finite = values[np.isfinite(values)]
    if len(finite) and 0 < _WIDE_SPAN * finite.min() < finite.max():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    elif column != "cost":  # Costs differ by little beside their size.
        ax.update_datalim([(0, 0)])  # So that heights can be compared.
    ax.margins(y=0.15 if len(finite) < len(values) else 0.05)  # Room for the crosses.
    ax.set_xticks(range(len(cases)), [plain(textwrap.fill(case, _TICK_LETTERS)) for case in cases])
    ax.set_xlim(-0.5, len(cases) - 0.5)
    label = "time to accuracy (s)" if column == "time_to_accuracy" else column
    finish(ax, ", ".join(keys), label)
    ax.grid(False, axis="x")
    for border in np.arange(1, len(cases)) - 0.5:
        ax.axvline(border, color="0.85", linewidth=0.8)
    return ax


def _draw_spread(
    ax: "Axes", across: float, values: Array, colour: str, marker: str, face: str
) -> None:
    finite = values[np.isfinite(values)]
    if len(finite):
        ax.vlines(across, finite.min(), finite.max(), color=colour)
        if (median := np.median(np.where(np.isfinite(values), values, np.inf))) < np.inf:
            ax.plot(across, median, marker, color=colour, markerfacecolor=face)
    if missing := len(values) - len(finite):
        top = ax.get_xaxis_transform()
        ax.text(across, 0.99, f"×{missing}", color=colour, transform=top, ha="center", va="top")


def _text(label: object) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)
