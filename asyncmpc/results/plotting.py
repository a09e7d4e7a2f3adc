"""What all plots share.

matplotlib is slow to load, and importing asyncmpc must not load it. So here, and wherever a result
is drawn, it is imported only inside the function that needs it.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakSet

import numpy as np

from asyncmpc.writing import write_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

# Beyond this many, lines cannot be told apart by colour.
_MOST_NAMED = 10
# For each line of a larger fleet. It is translucent, so that it darkens where many coincide.
_CROWD_COLOUR = "#1f77b466"
_DOTS_PER_INCH = 120
# The most of the axes' width or height that a legend within them takes. The rest allows for a
# layout that shrinks the axes later.
_LEGEND_SHARE = 0.8
# The axes that callers have given. The room beside those is not ours to put a legend in.
_GIVEN: WeakSet[Axes] = WeakSet()


def plain(text: str) -> str:
    """Keep matplotlib from reading `$` as mathematics, or hiding a label that starts with `_`."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def new_figure(width: float, height: float, *, shown: bool) -> Figure:
    """A `shown` figure belongs to pyplot, so notebooks and `plt.show()` display it."""
    if not shown:
        from matplotlib.figure import Figure

        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None, width: float = 8, height: float = 3.5) -> Axes:
    if ax is None:
        return new_figure(width, height, shown=True).add_subplot()
    _GIVEN.add(ax)
    return ax


def agent_style(names: Sequence[str], index: int) -> tuple[str, str | None]:
    """An agent's colour, the same in every plot, and its legend entry."""
    if len(names) <= _MOST_NAMED:
        return f"C{index}", plain(names[index])
    label = f"each of {len(names)} subsystems" if index == 0 else None
    return _CROWD_COLOUR, label


def finish(ax: Axes, across: str, up: str) -> Axes:
    """Label the axes, and give them the grid and the legend that all plots have."""
    ax.set_xlabel(plain(across))
    ax.set_ylabel(plain(up))
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        (_legend_within if ax in _GIVEN else legend_beside)(ax)
    return ax


def legend_beside(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def _legend_within(ax: Axes) -> None:
    """Where it hides least, and in smaller letters if it would not fit."""
    place = partial(ax.legend, loc="best", edgecolor="none")
    legend = place(fontsize="small")
    ax.apply_aspect()
    fit = _LEGEND_SHARE * min(np.divide(ax.bbox.size, legend.get_window_extent().size))
    if fit < 1:
        place(fontsize=fit * legend.prop.get_size_in_points())


def _drawable(label: Text) -> str:
    """The label's text, with a box for each letter that none of its fonts has."""
    from matplotlib.font_manager import findfont, get_font

    style = label.get_fontproperties().copy()
    fonts = []
    for family in list(style.get_family()):
        style.set_family(family)
        fonts.append(get_font(findfont(style)))

    def known(letter: str) -> bool:
        return letter == "\n" or any(font.get_char_index(ord(letter)) for font in fonts)

    box = "□" if known("□") else "?"
    return "".join(letter if known(letter) else box for letter in label.get_text())


def save_png(figure: Figure, path: Path) -> Path:
    from matplotlib.text import Text

    # matplotlib warns of each missing letter, and no filter can silence that for one thread.
    for label in figure.findobj(Text):
        if not label.get_text().isascii():
            label.set_text(_drawable(label))
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DOTS_PER_INCH)
    return write_whole(path, image.getvalue())
