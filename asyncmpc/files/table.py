"""A CSV file as people save it, read as texts, numbers and times."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from datetime import datetime
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import dates, decimals, zones
from asyncmpc.files.cells import Column, split
from asyncmpc.files.decoding import any_text, read_bytes
from asyncmpc.files.layout import Layout, find_layout, plain
from asyncmpc.model.arrays import Array, Indices, read_only
from asyncmpc.model.sizes import MOST_TABLE_BYTES
from asyncmpc.text import listing, suggestion

T = TypeVar("T")
# How a zip file (such as .xlsx), an old .xls file and a gzip file begin.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# What a column holds is told from this many distinct texts. One or two may be a gap or a unit.
_TEXTS_TO_TELL = 3
# A column has a say in whether days or months come first if it has a date among this many texts.
# That is looser, since missing such a column could leave the whole file's dates unsettled.
_TEXTS_TO_FIND_DATES = 20


class Table:
    """Rows under a header. Column names match whatever their case, spaces and underscores."""

    def __init__(self, path: Path, layout: Layout, columns: list[Column], lines: Indices) -> None:
        self.path = path
        self.names = layout.names
        self._keys = [plain(name) for name in layout.names]
        self._layout = layout
        self._columns = columns
        self._lines = lines  # For each row, its line in the file.
        self._rows = np.arange(len(lines))  # Those that are selected.
        # Shared with every selection of rows, so that a text is parsed once.
        self._parsed: dict[Hashable, Any] = {}

    @classmethod
    def read(cls, path: str | os.PathLike[str], expected: Sequence[str] = ()) -> Self:
        """`expected` names columns that help to tell the header row and the code page."""
        path = Path(os.path.expanduser(path))
        try:
            raw = read_bytes(path, MOST_TABLE_BYTES, "split the file, or drop unused columns")
            if raw.startswith(_WORKBOOKS):
                raise ModelError("is a workbook or an archive; save the table as CSV")
            text = any_text(raw, expected)
            del raw
            if "\0" in text:
                raise ModelError("is not text; save the table as CSV")
            layout = find_layout(text, expected)
            return cls(path, layout, *split(text, layout))
        except ModelError as error:
            raise in_file(error, path) from None

    def __len__(self) -> int:
        return len(self._rows)

    def has(self, column: str) -> bool:
        return plain(column) in self._keys

    def line(self, index: int) -> int:
        """The file's own line number, from 1, of data row `index`."""
        return int(self._lines[self._rows[index]])

    def error(self, index: int, column: str, reason: str) -> ModelError:
        name = self.names[self._keys.index(plain(column))] if self.has(column) else column
        return ModelError(reason, f"{self.path}: row {self.line(index)}, column {name!r}")

    def where(self, wanted: Mapping[str, object]) -> Self:
        """The rows whose cells equal these values, as text in any case or as numbers."""
        chosen = copy(self)
        for column, value in wanted.items():
            texts, codes = chosen._cells(column)
            if "" in texts and value != "":
                # A blank row may be one of those wanted, whose value would silently go missing.
                blank = np.flatnonzero(codes == texts.index(""))
                if len(blank):
                    raise chosen.error(int(blank[0]), column, "is empty; say whose row this is")
            keys = [_identity(text) for text in texts]
            matches = np.array([key == _identity(str(value)) for key in keys], dtype=bool)[codes]
            if len(matches) and not matches.any():
                there = listing(dict.fromkeys(texts[code] for code in np.unique(codes)))
                reason = f"no row has {value!r}; choose from {there}"
                raise ModelError(reason, f"{self.path}: column {column!r}")
            chosen._rows = chosen._rows[matches]
        return chosen

    def texts(self, column: str) -> list[str]:
        texts, codes = self._cells(column)
        return [texts[code] for code in codes.tolist()]

    def numbers(self, column: str, empty: float | None = None) -> Array:
        """An empty cell is an error, unless `empty` stands for it."""
        texts, codes = self._cells(column)
        mark = self._once(("mark", plain(column)), lambda: self._decimal_mark(column))
        values = self._once(
            ("numbers", plain(column)),
            lambda: np.array([decimals.parse(text, mark) for text in texts], dtype=np.float64),
        )[codes]
        for index in np.flatnonzero(np.isnan(values)).tolist():
            if text := texts[codes[index]]:
                fix = f"write it like 1234{mark}5, with no unit"
                raise self.error(
                    index, column, f"{text[: dates.MOST_QUOTED]!r} is not a number; {fix}"
                )
            if empty is None:
                raise self.error(index, column, "is empty; fill in a number")
            values[index] = empty
        return read_only(values)

    def times(self, column: str, zone: str | None = None) -> list[datetime]:
        """Naive if neither the file nor `zone` gives an offset, and else with fixed offsets."""
        seconds, _ = self.seconds(column, zone)
        if zone is not None:
            place = zones.zone_named(zone)
            return [zones.with_offset(each, place) for each in seconds.tolist()]
        texts, codes = self._time_cells(column)
        return [self._moment(texts[code]) for code in codes.tolist()]

    def seconds(self, column: str, zone: str | None = None) -> tuple[Array, bool]:
        """The times as seconds since 1970, and whether they are aware. Naive ones count as UTC."""
        texts, codes = self._time_cells(column)
        place = None if zone is None else zones.zone_named(zone)
        # For each distinct text: its early and late reading, and 1 if it has an offset. A text is
        # parsed when a selection first needs it, in the order of the rows, and is NaN until then.
        known = self._once(("times", plain(column), zone), lambda: np.full((len(texts), 3), np.nan))
        fresh = np.flatnonzero(np.isnan(known[codes, 0]))
        _, first_uses = np.unique(codes[fresh], return_index=True)
        for index in np.sort(fresh[first_uses]).tolist():
            try:
                moment = self._moment(texts[codes[index]])
            except ModelError as error:
                raise self.error(index, column, error.reason) from None
            known[codes[index]] = *zones.early_and_late(moment, place), moment.tzinfo is not None
        early, late, aware = known[codes].T

        def refuse(rows: Indices, reason: str) -> None:
            if len(rows):
                raise self.error(rows[0], column, f"{texts[codes[rows[0]]]!r} {reason}")

        if zone is None and aware.any():
            reason = "has no UTC offset, but other rows do; add it, or name the time zone"
            refuse(np.flatnonzero(aware == 0), reason)
        reason = f"is skipped in {zone}, where the clocks go forward; correct the time or the zone"
        refuse(np.flatnonzero(early > late), reason)
        seconds, unsettled = zones.settle(early, late)
        reason = f"happens twice in {zone}, where the clocks go back; add its UTC offset"
        refuse(unsettled, f"{reason}, as in 02:30+01:00")
        return seconds, zone is not None or bool(aware.any())

    def first_dated_column(self) -> str | None:
        pairs = zip(self.names, self._columns, strict=True)
        return next(
            (n for n, each in pairs if any(map(dates.looks_dated, each.texts[:_TEXTS_TO_TELL]))),
            None,
        )

    def _column(self, column: str) -> Column:
        count = self._keys.count(plain(column))
        if count == 1:
            return self._columns[self._keys.index(plain(column))]
        reason = f"{count} columns are named {column!r}; rename all but one"
        if not count:
            reason = f"there is no column {column!r}; {suggestion(column, self.names)}"
        raise ModelError(reason, f"{self.path}: row {self._layout.header_end}")

    def _cells(self, column: str) -> tuple[list[str], Indices]:
        whole = self._column(column)
        if len(self) == len(self._lines):
            return whole.texts, whole.codes
        return whole.texts, whole.codes[self._rows]

    def _time_cells(self, column: str) -> tuple[list[str], Indices]:
        """Times of day take their dates from a column `date`."""
        clock = self._column(column)
        if not (self.has("date") and any(map(dates.CLOCK.fullmatch, clock.texts[:_TEXTS_TO_TELL]))):
            return self._cells(column)

        def join() -> Column:
            day = self._column("date")
            size = len(clock.texts)
            # One number stands for each pair of a date and a time of day.
            pairs, codes = np.unique(day.codes * size + clock.codes, return_inverse=True)
            parts = ((day.texts[pair // size], clock.texts[pair % size]) for pair in pairs)
            return Column([" ".join(each) if all(each) else "" for each in parts], codes)

        joined = self._once(("joined", plain(column)), join)
        return joined.texts, joined.codes[self._rows]

    def _once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._parsed:
            self._parsed[key] = make()
        value: T = self._parsed[key]
        return value

    def _moment(self, text: str) -> datetime:
        first = (
            self._once("first in dates", self._first_in_dates)
            if dates.has_year_last(text)
            else None
        )
        return dates.parse(text, first)

    def _first_in_dates(self) -> dates.FirstInDate | None:
        dated = (
            each
            for each in self._columns
            if any(map(dates.has_year_last, each.texts[:_TEXTS_TO_FIND_DATES]))
        )
        shown = (dates.first_shown(text) for each in dated for text in each.texts)
        return next(filter(None, shown), None)

    def _decimal_mark(self, column: str) -> str:
        """From the column's own numbers; failing that from the others', or from the delimiter."""
        whole = self._column(column)
        delimiter = self._layout.delimiter
        if mark := decimals.decimal_mark(whole.texts):
            return mark
        doubtful = next(filter(decimals.reads_both_ways, whole.texts), None)
        if doubtful is None or ("." in doubtful and delimiter == ","):
            return "."
        written = "," if "," in doubtful else "."
        others = {decimals.decimal_mark(each.texts) for each in self._columns} - {None}
        if others == {written} or (not others and (written == "." or delimiter == ";")):
            return written
        line = self._lines[(whole.codes == whole.texts.index(doubtful)).argmax()]
        plainly = f"{doubtful.replace(written, '')} or {doubtful}0"
        reason = f"{doubtful!r} may hold thousands or decimals; write {plainly}"
        raise ModelError(reason, f"{self.path}: row {line}, column {column!r}")


def in_file(error: ModelError, path: Path | str) -> ModelError:
    return ModelError(error.reason, f"{path}: {error.field}" if error.field else str(path))


def _identity(text: str) -> object:
    """3, 03 and 3.0 are one home, and a long serial number keeps its digits."""
    whole, _, fraction = text.strip().replace(",", ".").partition(".")
    if whole.isdecimal() and (not fraction or fraction.isdecimal()):
        return whole.lstrip("0"), fraction.rstrip("0")
    return plain(text)
