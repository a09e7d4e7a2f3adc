"""Small pieces of wording shared by errors, reprs and the terminal, and the HTML of notebooks."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

_MOST_CHOICES = 24  # Enough for the keys of most tables, and few enough to read.


def listing(items: Iterable[T], most: int = 6, text: Callable[[T], str] = str) -> str:
    """`a, b, c and 7 more`. Only the items that are shown are turned into `text`."""
    every = list(items)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(map(text, every[:most])) + rest


def counted(count: int, noun: str) -> str:
    """`1 state`, or `1,200 states`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: object, known: Sequence[str]) -> str:
    """Point to the nearest known word, or to all of them."""
    by_lower_case = {option.lower(): option for option in known}
    near = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if near:
        return f"did you mean {by_lower_case[near[0]]!r}?"
    return f"choose from {listing(known, most=_MOST_CHOICES)}"


# --- The HTML in which notebooks show results and scenarios. All text is escaped here.

_MOST_ROWS = 24  # Of a table, so that it fits on a screen.
_MOST_ENTRIES = 8  # Of an array in one place of the table.


def card(
    title: str,
    facts: Mapping[str, object],
    headings: Sequence[str],
    rows: Iterable[Sequence[object]],
) -> str:
    """A title, a line of named facts, and a table. A long table loses its end."""
    line = " · ".join(f"{escape(name)}: <b>{_cell(value)}</b>" for name, value in facts.items())
    every = list(rows)
    body = "".join(_row("td", row) for row in every[:_MOST_ROWS])
    hidden = len(every) - _MOST_ROWS
    if hidden > 0:
        body += _row("td", [f"and {hidden:,} more"])
    table = f"<table><thead>{_row('th', headings)}</thead><tbody>{body}</tbody></table>"
    return f"<div><p><b>{escape(title)}</b><br>{line}</p>{table}</div>"


def named_entries(names: Sequence[str], values: NDArray[np.float64]) -> object:
    """A vector for one place of a card, with each entry after its name if there are names."""
    if not names:
        return values
    pairs = zip(names, values, strict=True)
    return listing((f"{name}: {value + 0:.4g}" for name, value in pairs), _MOST_ENTRIES)


def _row(tag: str, cells: Sequence[object]) -> str:
    return f"<tr>{''.join(f'<{tag}>{_cell(cell)}</{tag}>' for cell in cells)}</tr>"


def _cell(value: object) -> str:
    # Jupyter would read the text between two dollar signs as mathematics.
    return escape(_text(value)).replace("$", "<span>$</span>")


def _text(value: object) -> str:
    if isinstance(value, np.ndarray) and not value.size:
        return "–"
    if isinstance(value, np.ndarray):
        # Adding 0 turns −0 into 0.
        shown = ", ".join(f"{entry + 0:.4g}" for entry in value.flat[:_MOST_ENTRIES])
        return f"{shown}, …" if value.size > _MOST_ENTRIES else shown
    if isinstance(value, float):
        return f"{value:.6g}"
    return "–" if value is None else str(value)
