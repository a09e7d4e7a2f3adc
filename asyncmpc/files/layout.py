"""Find a table's delimiter and its header row."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from asyncmpc.errors import ModelError

# In the order in which a series looks for its time column.
TIME_NAMES = ("time", "timestamp", "datetime", "date")
ONE_COLUMN = "\x1f"
_DELIMITERS = ("\t", ";", ",", "|")
_VALUE = re.compile(r"[-+−$€£]?[.,]?\d[-+\d.,:/ TZ]*([AP]M|e[-+]?\d+)?", re.IGNORECASE)
_SAMPLE_ROWS, _SAMPLE_LETTERS = 200, 1_000_000

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]
    header_end: int  # The line on which the header ends.
    widest: int  # Cells per row near the top, with trailing empty ones.


def plain(name: object) -> str:
    """`Load kW`, `load_kw` and `LOAD KW ` are one name."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def records(text: str, delimiter: str) -> Iterator[Row]:
    """Each row, with the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error:
        return


def find_layout(text: str, expected: Sequence[str] = ()) -> Layout:
    wanted = {plain(name) for name in expected}
    samples = {each: _sample(text, each) for each in (*_DELIMITERS, ONE_COLUMN)}
    if not samples[ONE_COLUMN]:
        raise ModelError("is empty; it needs a header row and rows of values")
    found = []
    for delimiter, rows in samples.items():
        if header := _header(rows, wanted, least=1 if delimiter == ONE_COLUMN else 2):
            names = [cell.strip() for cell in header[1][: _extent(header[1])]]
            found.append(Layout(delimiter, names, header[0], max(len(row) for _, row in rows)))
    if not found:
        raise ModelError("has no header; add a first row that names the columns")

    def merit(layout: Layout) -> tuple[int, bool, int]:
        rows = [cells for line, cells in samples[layout.delimiter] if line > layout.header_end]
        even = sum(len(cells) >= len(layout.names) > 1 for cells in rows) > len(rows) / 2
        # Commas also occur within dates, numbers and names; tabs and semicolons hardly do.
        telling = even and layout.delimiter in "\t;"
        return _hits(layout.names, wanted | set(TIME_NAMES)), telling, len(layout.names)

    return max(found, key=merit)


def _sample(text: str, delimiter: str) -> list[Row]:
    rows = islice(records(text[:_SAMPLE_LETTERS], delimiter), _SAMPLE_ROWS)
    return [row for row in rows if _extent(row[1]) and not row[1][0].startswith("sep=")]


def _extent(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell.strip()), default=0)


def _gaps(cells: list[str]) -> int:
    return sum(not cell.strip() for cell in cells[: _extent(cells)])


def _hits(cells: list[str], wanted: set[str]) -> int:
    return len(wanted & set(map(plain, cells)))


def _values(cells: list[str]) -> int:
    return sum(bool(_VALUE.fullmatch(cell.strip())) for cell in cells)


def _header(rows: list[Row], wanted: set[str], least: int) -> Row | None:
    extents = Counter(_extent(cells) for _, cells in rows if _values(cells))
    extents = extents or Counter(_extent(cells) for _, cells in rows)
    usual = max(extents, key=lambda extent: (extents[extent], extent), default=0)
    rows = [row for row in rows if _extent(row[1]) >= least]
    for known in (wanted, set(TIME_NAMES)):
        # A line such as "Date, 2026-03-04" above the table is no header.
        named = [row for row in rows if _hits(row[1], known) and not _values(row[1][:2])]
        if named := [row for row in named if known is wanted or _extent(row[1]) >= usual]:
            return max(named, key=lambda row: _hits(row[1], known))
    wide = [row for row in rows if _extent(row[1]) >= usual]
    wordy = [place for place, row in enumerate(wide) if not _values(row[1])]
    if not wordy or any(_values(cells[:1]) for _, cells in wide[: wordy[0]]):
        # Columns may be named by numbers, but for the first.
        if wide and not _values(wide[0][1][:1]):
            return wide[0]
        # Rows that overflow their header are for the reader to point out.
        return rows[0] if rows and not _values(rows[0][1]) else None
    place = wordy[0]
    # A row that groups the columns has gaps, which the header under it fills.
    while place + 1 in wordy and _gaps(wide[place + 1][1]) == 0 < _gaps(wide[place][1][1:]):
        place += 1
    if usual <= 2 and len(wordy) < len(wide):
        # A title is as wide as so narrow a table, whose header is the last row of words.
        while place + 1 in wordy:
            place += 1
    return wide[place]
