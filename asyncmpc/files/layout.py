"""Find a CSV text's delimiter and header row, and split the rest into columns.

The top of the file is split with each delimiter in turn, and a header is looked for in each result.
The delimiter whose header fits best wins. People put titles and notes above a header, so it need
not be the first row. It is the row that has the expected names, or else a row of words that is as
wide as the rows of values.

The rows under it are split by Python's `csv` too. pandas is hardly quicker, and before its version
3.1 it misreads some rows that are longer or shorter than the header. Each column is
dictionary-encoded, as a categorical is: it holds every distinct text once. Long tables repeat
themselves, so they are quick to parse that way.
"""

import csv
import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files.decimals import CURRENCY_SIGN
from asyncmpc.model.arrays import Indices
from asyncmpc.model.sizes import MOST_TABLE_CELLS, require_at_most

# --- The delimiter and the header


# In the order in which a series looks for its time column.
TIME_NAMES = ("time", "timestamp", "datetime", "date")
# The delimiter of a table with a single column. No text holds this control character.
_ONE_COLUMN = "\x1f"
_DELIMITERS = ("\t", ";", ",", "|")
# A cell that holds nothing but a unit, such as kWh or [EUR/MWh].
_UNIT = re.compile(
    r"[\[(]?(-|%|°C|h|[kM]?(Wh?|VA?|A)"
    rf"|({CURRENCY_SIGN}|ct|p|EUR|USD|GBP|CHF|[DNS][KOE]K)(/[kM]Wh)?"
    r"|[^\0-\x7f]{1,3}/[kM]Wh)[\])]?"  # Any other currency, or one in the wrong encoding.
)
# A cell that looks like a number, a date or a time, and so is no column's name.
_VALUE = re.compile(
    rf"[-+−(]?{CURRENCY_SIGN}?\(?[.,]?\d[-+\d.,:/ '’TZ]*([AP]M|e[-+]?\d+|{CURRENCY_SIGN})?\)?",
    re.IGNORECASE,
)
# The header is looked for in this many rows, which reach well past any notes above it.
_SAMPLE_ROWS = 200
# No more letters than this are looked at, in case those rows are endless.
_SAMPLE_LETTERS = 1_000_000


class _TextRow(NamedTuple):
    line: int  # The line of the file on which the row ends.
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]
    header_end: int  # The line on which the header ends.
    widest: int  # Cells per row near the top, with trailing empty ones.
    title: str = ""  # All that stands above the header.


def plain(name: object) -> str:
    """`Load kW`, `load_kw` and `LOAD KW ` are one name."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def read_rows(text: str, delimiter: str) -> Iterator[_TextRow]:
    """Each row, with the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield _TextRow(reader.line_num, cells)
    except csv.Error:
        return


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time."""
    return bool(_VALUE.fullmatch(cell.strip()))


def find_layout(
    text: str, expected: Sequence[str] = (), delimiters: Sequence[str] = _DELIMITERS
) -> Layout:
    wanted = {plain(name) for name in expected}
    samples = {each: _sample(text, each) for each in (*delimiters, _ONE_COLUMN)}
    if not samples[_ONE_COLUMN]:
        raise ModelError("is empty; it needs a header row and rows of values")
    found = []
    for delimiter, rows in samples.items():
        if header := _header(rows, wanted, least=1 if delimiter == _ONE_COLUMN else 2):
            names = [cell.strip() for cell in header.cells[: _extent(header.cells)]]
            widest = max(len(row.cells) for row in rows)
            title = " ".join(" ".join(row.cells) for row in rows if row.line < header.line)
            found.append(Layout(delimiter, names, header.line, widest, title))
    # A row of values that was left unsplit would pass for the name of a lone column.
    is_values = len(found) == 1 and is_value(re.split(r"[\t;,|]", found[0].names[0])[0])
    if not found or (is_values and found[0].delimiter == _ONE_COLUMN):
        raise ModelError("has no header; add a first row that names the columns")

    def is_row_of_another(layout: Layout) -> bool:
        """Whether this header is a full row of values under a header further up."""
        return any(
            row.line == layout.header_end > other.header_end
            and len(row.cells) >= len(other.names) > 1
            and _values(row.cells) > 0
            for other in found
            for row in samples[other.delimiter]
        )

    def merit(layout: Layout) -> tuple[int, bool, bool, int]:
        rows = [cells for line, cells in samples[layout.delimiter] if line > layout.header_end]
        even = sum(len(cells) >= len(layout.names) > 1 for cells in rows) > len(rows) / 2
        # Commas also occur within dates, numbers and names; tabs and semicolons hardly do.
        telling = even and layout.delimiter in "\t;"
        hits = _hits(layout.names, wanted | set(TIME_NAMES))
        return hits, not is_row_of_another(layout), telling, len(layout.names)

    return max(found, key=merit)


def _sample(text: str, delimiter: str) -> list[_TextRow]:
    rows = islice(read_rows(text[:_SAMPLE_LETTERS], delimiter), _SAMPLE_ROWS)
    return [row for row in rows if _extent(row.cells) and not row.cells[0].startswith("sep=")]


def _extent(cells: list[str]) -> int:
    """How many cells a row has, not counting empty ones at its end."""
    return max((place + 1 for place, cell in enumerate(cells) if cell.strip()), default=0)


def _gaps(cells: list[str]) -> int:
    """How many empty cells lie within a row's extent."""
    return sum(not cell.strip() for cell in cells[: _extent(cells)])


def _hits(cells: list[str], wanted: set[str]) -> int:
    """How many of the wanted names a row has."""
    return len(wanted & set(map(plain, cells)))


def _values(cells: list[str]) -> int:
    """How many of the cells look like numbers, dates or times."""
    return sum(map(is_value, cells))


def _header(rows: list[_TextRow], wanted: set[str], least: int) -> _TextRow | None:
    """The likeliest header among the rows that have at least `least` cells."""
    extents = Counter(_extent(row.cells) for row in rows if _values(row.cells))
    extents = extents or Counter(_extent(row.cells) for row in rows)
    usual = max(extents, key=lambda extent: (extents[extent], extent), default=0)
    rows = [row for row in rows if _extent(row.cells) >= least]
    wide = [row for row in rows if _extent(row.cells) >= usual]
    # One expected name is weak evidence. It may be a note above the table, such as "Station, Mill
    # Lane", or a "kWh" among the units or the values below the header.
    first_wide = next((row for row in wide if not _values(row.cells[:1])), None)
    likely = [
        row
        for row in rows
        if _hits(row.cells, wanted) > 1 or row is first_wide or _is_all_names(row.cells, usual)
    ]
    if named := _row_with_most(wanted, likely) or _row_with_most(set(TIME_NAMES), wide):
        return named

    wordy = [place for place, row in enumerate(wide) if not _values(row.cells)]
    if not wordy or any(_values(row.cells[:1]) for row in wide[: wordy[0]]):
        # Columns may be named by numbers, but for the first.
        if wide and not _values(wide[0].cells[:1]):
            return wide[0]
        # Rows that overflow their header are for the reader to point out.
        return rows[0] if rows and not _values(rows[0].cells) else None
    place = wordy[0]
    # A row that groups the columns has gaps, which the header under it fills.
    while place + 1 in wordy and _gaps(wide[place].cells[1:]) and not _gaps(wide[place + 1].cells):
        place += 1
    if usual <= 2 and len(wordy) < len(wide):
        # A title is as wide as so narrow a table, whose header is the last row of words.
        while place + 1 in wordy:
            place += 1
    return wide[place]


def _is_all_names(cells: list[str], width: int) -> bool:
    """Whether a row could name a table of about this width: it has no dates, and not only units."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    has_dates = any(is_value(cell) and not cell.isdecimal() for cell in filled)
    # A row of values may overflow its header by a cell, which the reader then points out.
    return _extent(cells) >= width - 1 and not has_dates and not all(map(_UNIT.fullmatch, filled))


def _row_with_most(names: set[str], rows: list[_TextRow]) -> _TextRow | None:
    """The row that has the most of these names, if any has one."""
    # A line such as "Date, 2026-03-04" above the table is no header.
    named = [row for row in rows if _hits(row.cells, names) and not _values(row.cells[:2])]
    return max(named, key=lambda row: _hits(row.cells, names), default=None)


# --- The cells


# This many distinct texts show that a column holds values, and not names.
_TEXTS_UNDER_A_UNIT = 3
# Rows are turned into columns this many at a time, so that only their distinct texts are kept.
_BATCH_ROWS = 500


@dataclass(frozen=True)
class Column:
    """Row `i` reads `texts[codes[i]]`."""

    texts: list[str]
    codes: Indices

    def text(self, row: int) -> str:
        return self.texts[int(self.codes[row])]

    def by_row(self) -> list[str]:
        return [self.texts[code] for code in self.codes.tolist()]

    def first(self, count: int) -> "Column":
        """Only so many rows, with only their texts."""
        codes = self.codes[:count]
        # Texts are numbered in the order in which they first appear.
        return Column(self.texts[: codes.max() + 1], codes)

    def filled(self) -> np.ndarray:
        return np.array([bool(text) for text in self.texts], dtype=bool).take(self.codes)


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
    cells = (body.count("\n") + 1) * layout.widest
    require_at_most(cells, MOST_TABLE_CELLS, "cells", "", "split the file")
    columns, lines = _columns(body, layout)
    keep = np.any([column.filled() for column in columns], axis=0)
    if _begins_with_units(columns):
        keep[0] = False
        units = [each.text(0) for each in columns]
    lines = lines[keep]
    gaps = np.diff(lines)
    if layout.delimiter == _ONE_COLUMN and len(gaps) and gaps.max() > gaps.min():
        # Skipping it would move every later value by a step.
        reason = "is empty, which in a lone column may be a missing value; fill it in or delete it"
        line = lines[(gaps > gaps.min()).argmax()] + 1
        raise ModelError(reason, f"row {line}, column {layout.names[0]!r}")
    kept = [Column(each.texts, each.codes[keep]) for each in columns]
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
    return bool(_UNIT.fullmatch(top))


def _columns(body: str, layout: Layout) -> tuple[list[Column], Indices]:
    """The columns, and the line of the file on which each row begins."""
    codes_of = [defaultdict[str, int](count().__next__) for _ in layout.names]
    codes: list[list[int]] = [[] for _ in layout.names]
    lines: list[int] = []
    rows = _full_rows(body, layout, lines)
    # This limit is the whole program's, and would refuse a long note in a cell.
    usual_limit = csv.field_size_limit(max(len(body) + 2, csv.field_size_limit()))
    try:
        while batch := list(islice(rows, _BATCH_ROWS)):
            for place, texts in enumerate(zip(*batch, strict=True)):
                codes[place] += map(codes_of[place].__getitem__, texts)
    finally:
        csv.field_size_limit(usual_limit)
    columns = [
        Column([unicodedata.normalize("NFC", text).strip() for text in texts], np.array(each))
        for texts, each in zip(codes_of, codes, strict=True)
    ]
    return columns, np.array(lines)


def _full_rows(body: str, layout: Layout, lines: list[int]) -> Iterator[list[str]]:
    """Each row, as wide as the header. The line on which it begins is added to `lines`."""
    # An empty line is added. If a quote is never closed, that line ends up within its cell.
    source = io.TextIOWrapper(io.BytesIO(f"{body}\n\n".encode()), "utf-8", newline="\n")
    reader = csv.reader(source, delimiter=layout.delimiter, skipinitialspace=True)
    last = body.count("\n") + 1
    width = len(layout.names)
    end = 0  # The line of the body on which the row before ends.
    for cells in reader:
        line, end = layout.header_end + end + 1, reader.line_num
        if end > last:
            raise ModelError('has a quote (") that is never closed; close it', f"row {line}")
        if len(cells) != width:
            if any(map(str.strip, cells[width:])):
                raise _overflow(line, layout)
            cells = cells[:width] + [""] * (width - len(cells))
        lines.append(line)
        yield cells
        if end == last:
            return


def _overflow(line: int, layout: Layout) -> ModelError:
    fix = f"name every column, and put quotes round a cell that holds {layout.delimiter!r}"
    return ModelError(f"has more cells than the header's {len(layout.names)}; {fix}", f"row {line}")
