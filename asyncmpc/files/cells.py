"""Split a table's text into columns, each holding every distinct text once."""

import io
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files.layout import ONE_COLUMN, UNIT, Layout, is_value, read_rows
from asyncmpc.model.arrays import Indices
from asyncmpc.model.sizes import MOST_TABLE_CELLS, require_at_most

# This many distinct texts show that a column holds values, and not names.
_TEXTS_UNDER_A_UNIT = 3


@dataclass(frozen=True)
class Column:
    """Row `i` reads `texts[codes[i]]`. Long tables repeat themselves, and so parse fast."""

    texts: list[str]
    codes: Indices

    def text(self, row: int) -> str:
        return self.texts[int(self.codes[row])]

    def by_row(self) -> list[str]:
        return [self.texts[code] for code in self.codes.tolist()]

    def filled(self) -> np.ndarray:
        return np.array([bool(text) for text in self.texts], dtype=bool)[self.codes]


@dataclass(frozen=True)
class Cells:
    """All that a file holds of a table, without its blank rows."""

    layout: Layout
    columns: list[Column]
    lines: Indices  # For each row, its line in the file.
    units: list[str]  # For each column, its cell in a row of units under the header, or "".


def split(text: str, layout: Layout) -> Cells:
    """Split the text under the header."""
    width = len(layout.names)
    units = [""] * width
    body = "".join(text.split("\n", layout.header_end)[layout.header_end :]).rstrip()
    if not body:
        no_rows = np.zeros(0, np.intp)
        return Cells(layout, [Column([], no_rows)] * width, no_rows, units)
    count = body.count("\n") + 1
    require_at_most(count * layout.widest, MOST_TABLE_CELLS, "cells", "", "split the file")
    columns = _columns(body, layout)
    lines = np.arange(1, count + 1)
    if len(columns[0].codes) != count:  # A quoted cell holds a line break.
        ends = [row.line for row in read_rows(body, layout.delimiter)]
        lines = np.array([0, *ends][:-1]) + 1  # Each row begins after the end of the one before.
        if len(lines) != len(columns[0].codes):
            raise ModelError('has a quote (") that is not closed where its cell ends; close it')
    lines += layout.header_end
    filled = [column.filled() for column in columns]
    beyond = np.any(filled[width:], axis=0)
    if beyond.any():
        raise _overflow(int(lines[beyond.argmax()]), layout)
    keep = np.any(filled, axis=0)
    if _begins_with_units(columns):
        keep[0] = False
        units = [each.text(0) for each in columns[:width]]
    lines = lines[keep]
    gaps = np.diff(lines)
    if layout.delimiter == ONE_COLUMN and len(gaps) and gaps.max() > gaps.min():
        # Skipping it would move every later value by a step.
        reason = "is empty, which in a lone column may be a missing value; fill it in or delete it"
        line = lines[(gaps > gaps.min()).argmax()] + 1
        raise ModelError(reason, f"row {line}, column {layout.names[0]!r}")
    kept = [Column(each.texts, each.codes[keep]) for each in columns[:width]]
    return Cells(layout, kept, lines, units)


def _begins_with_units(columns: list[Column]) -> bool:
    """Whether the first row is a second header, with the columns' units.

    A first cell alone does not count, since an A or a dash there may be a name or a gap.
    """
    filled = [column for column in columns if column.text(0)]
    if len(filled) == 1 and filled[0] is columns[0]:
        return False
    return all(map(_begins_with_unit, filled))


def _begins_with_unit(column: Column) -> bool:
    top = column.text(0)
    if len(top) == 1 and top.isalpha():
        # An A may be a station, a circuit or a phase. It means amps only if values follow it.
        below = [text for text in column.texts[1:] if text]
        if not below or not all(map(is_value, below[:_TEXTS_UNDER_A_UNIT])):
            return False
    return bool(UNIT.fullmatch(top))


def _columns(body: str, layout: Layout) -> list[Column]:
    import pandas as pd

    # Two rows of our own fix the width, since pandas takes it from the header and the next row.
    names = map(str, range(layout.widest))
    blank = layout.delimiter * (layout.widest - 1)
    try:
        frame = pd.read_csv(
            io.BytesIO(f"{layout.delimiter.join(names)}\n{blank}\n{body}".encode()),
            sep=layout.delimiter,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError:
        return _columns(body, _widened(body, layout))
    pairs = (pd.factorize(frame[name].to_numpy()[1:]) for name in frame.columns)
    return [Column([_trimmed(text) for text in texts], codes) for codes, texts in pairs]


def _trimmed(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip()


def _widened(body: str, layout: Layout) -> Layout:
    """The layout with room for trailing delimiters far down the file. Other faults are refused."""
    start = 0  # The lines of the body on which the latest row starts and ends.
    end = 0
    widest = layout.widest
    for row in read_rows(body, layout.delimiter):
        start = end + 1
        end = row.line
        widest = max(widest, len(row.cells))
        if any(map(str.strip, row.cells[len(layout.names) :])):
            raise _overflow(layout.header_end + start, layout)
    if widest == layout.widest:
        # The reader gives up within a huge cell, before it reports that row.
        line = start if end > body.count("\n") else end + 1
        reason = 'has a quote (") that is never closed; close it'
        raise ModelError(reason, f"row {layout.header_end + line}")
    require_at_most(end * widest, MOST_TABLE_CELLS, "cells", "", "split the file")
    return replace(layout, widest=widest)


def _overflow(line: int, layout: Layout) -> ModelError:
    fix = f"name every column, and put quotes round a cell that holds {layout.delimiter!r}"
    return ModelError(f"has more cells than the header's {len(layout.names)}; {fix}", f"row {line}")
