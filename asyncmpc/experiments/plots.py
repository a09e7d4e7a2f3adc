"""The plot of a comparison."""

import textwrap
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.experiments.comparison import Scores
from asyncmpc.model.arrays import Array
from asyncmpc.text import suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MARKERS = "osD^vP<>"
# Of the distance between two cases, the part over which their algorithms are spread.
_CASE_WIDTH = 0.7
# Values that span more than this factor get a logarithmic axis.
_WIDE_SPAN = 30
_TICK_LETTERS = 12  # In one line of a case's name.


def plot_comparison(
    table: "DataFrame", column: str = "time_to_accuracy", ax: "Axes | None" = None
) -> "Axes":
    """Draw one column of what `compare` returned, for each algorithm in each varied case.

    A marker is the median over the seeds, and its line runs from the least value to the greatest.
    Runs with no finite value are counted at the top. If they are half or more, there is no marker.

    Parameters
    ----------
    table
        The DataFrame that `compare` returned, or some of its rows.
    column
        What to draw: `"time_to_accuracy"` (the default), `"messages"`, `"updates"`, `"gap"` or
        `"violation"`.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ModelError
        If `column` is none of these, or `table` is empty or not from `compare`.
    """
    from asyncmpc.results.plotting import axes_or_new, finish, plain

    known = tuple(name for name in Scores._fields if name != "ending")
    if column not in known:
        raise ModelError(f"got {column!r}; {suggestion(column, known)}", "column")
    if not {"algorithm", column} <= set(getattr(table, "columns", ())) or not len(table):
        raise ModelError("expected rows of the DataFrame that compare returns", "table")
    # The varied keys stand before the scores. Columns that the user has added come after them.
    leading = takewhile(lambda key: key not in Scores._fields, table.columns)
    keys = [key for key in leading if key not in ("algorithm", "seed")]
    case_of_row = np.array([", ".join(map(_text, row)) for row in table[keys].to_numpy(object)])
    cases = list(dict.fromkeys(case_of_row))
    algorithms = list(dict.fromkeys(table["algorithm"]))
    values = table[column].to_numpy(np.float64)

    ax = axes_or_new(ax, height=4)
    for rank, algorithm in enumerate(algorithms):
        colour = f"C{rank}"
        marker = _MARKERS[rank % len(_MARKERS)]
        ax.plot([], [], marker, color=colour, label=plain(str(algorithm)))
        offset = _CASE_WIDTH * ((rank + 0.5) / len(algorithms) - 0.5)
        is_its_row = (table["algorithm"] == algorithm).to_numpy()
        for place, case in enumerate(cases):
            over_seeds = values[is_its_row & (case_of_row == case)]
            _draw_spread(ax, place + offset, over_seeds, colour, marker)

    finite = values[np.isfinite(values)]
    if len(finite) and 0 < _WIDE_SPAN * finite.min() < finite.max():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    else:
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


def _draw_spread(ax: "Axes", across: float, values: Array, colour: str, marker: str) -> None:
    finite = values[np.isfinite(values)]
    if len(finite):
        ax.vlines(across, finite.min(), finite.max(), color=colour)
        if (median := np.median(np.where(np.isfinite(values), values, np.inf))) < np.inf:
            ax.plot(across, median, marker, color=colour)
    if missing := len(values) - len(finite):
        top = ax.get_xaxis_transform()
        ax.text(across, 0.99, f"×{missing}", color=colour, transform=top, ha="center", va="top")


def _text(label: object) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)
