"""A table as people save it, read as texts and numbers. `times.py` reads its times.

A `Table` is a selection of a file's rows. All selections share the cells, and whatever has been
parsed of them, so a long table with rows for a hundred homes is parsed once. Its errors name the
file, the row as an editor numbers it, and the column.
"""

import os
import re
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import dates, decimals
from asyncmpc.files.conventions import Conventions
from asyncmpc.files.formats import read_cells
from asyncmpc.files.layout import Cells, Column, plain
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.text import listing, suggestion

T = TypeVar("T")
# Two columns are read as one if their names are joined by this sign.
JOIN = "+"
# What exports write, in any case, in a cell for which they have no value.
_MISSING = frozenset({"", "-", "--", "na", "n/a", "n/e", "#n/a", "nan", "nat", "null", "none"})
# The label of a spreadsheet's row of sums.
TOTALS = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt(summe)?|totaal|total[et]|somme|summa|i alt):?",
    re.IGNORECASE,
)
# These may also be names, as Max or Total Mill Lane are. They count only in a row with no times.
_SUMMARY = re.compile(
    rf"({TOTALS.pattern}|average|avg|mean|median|min|max|minimum|maximum|count|mittelwert"
    r"|durchschnitt|moyenne|gemiddelde)\b.*",
    re.IGNORECASE,
)
_MOST_SUMMARY_ROWS = 10


class Table:
    """Rows under a header. Column names match whatever their case, spaces and underscores."""

    def __init__(self, path: Path, cells: Cells, conventions: Conventions) -> None:
        self.path = path
        # pandas, for one, saves its times under no name.
        self.names = [name or f"column {n}" for n, name in enumerate(cells.layout.names, start=1)]
        self.title = cells.layout.title
        self.conventions = conventions
        self._keys = [plain(name) for name in self.names]
        self._cells = cells
        self._rows = np.arange(len(cells.lines))  # Those that are selected.
        # Shared with every selection of rows, so that a text is parsed once.
        self._parsed: dict[Hashable, Any] = {}

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        expected: Sequence[str] = (),
        conventions: Conventions | None = None,
        *,
        keep_totals: bool = False,
    ) -> Self:
        """`expected` names columns that help to tell the header row."""
        path = Path(os.path.expanduser(path))
        conventions = conventions or Conventions()
        try:
            cells = read_cells(path, expected, conventions)
        except ModelError as error:
            raise in_file(error, path) from None
        return cls(path, cells if keep_totals else _without_totals(cells, path), conventions)

    def __len__(self) -> int:
        return len(self._rows)

    def has(self, column: str) -> bool:
        return plain(column) in self._keys

    def distinct_names(self) -> list[str]:
        """The names that each stand for just one column."""
        return [name for name in self.names if self._keys.count(plain(name)) == 1]

    def repeated_names(self) -> dict[str, Column]:
        """The names that several columns share, each with the first of its columns."""
        repeated = (name for name in self.names if self._keys.count(plain(name)) > 1)
        return {name: self._cells.columns[self._keys.index(plain(name))] for name in repeated}

    def parts(self, name: str) -> list[str]:
        """The column of this name, or the two of `NAME+NAME`, as the header spells them."""
        if not self.has(name):
            # A name may itself hold the sign, so each one is tried as the joint.
            for place in (place for place, sign in enumerate(name) if sign == JOIN):
                halves = [name[:place], name[place + 1 :]]
                if all(map(self.has, halves)):
                    return [self.names[self._place(half)] for half in halves]
            name = next((part for part in name.split(JOIN) if not self.has(part)), name)
        return [self.names[self._place(name)]]

    def unit_under(self, column: str) -> str:
        """The column's cell in a row of units under the header, or ""."""
        return self._cells.units[self._place(column)]

    def line(self, index: int) -> int:
        """The file's own line number, from 1, of data row `index`."""
        return int(self._cells.lines[self._rows[index]])

    def error(self, index: int, column: str, reason: str) -> ModelError:
        name = self.names[self._keys.index(plain(column))] if self.has(column) else column
        return ModelError(reason, f"{self.path}: row {self.line(index)}, column {name!r}")

    def column_error(self, column: str, reason: str) -> ModelError:
        """An error about a whole column, and no one row of it."""
        return ModelError(reason, f"{self.path}: column {column!r}")

    def require_rows(self) -> None:
        if not len(self):
            raise ModelError("has no rows under its header; add some", str(self.path))

    def own_filters(self, wanted: Mapping[str, str]) -> dict[str, str]:
        """Of values by column that are meant for several files, those that this one has."""
        encoding = self.conventions.read_as.get(self.path)
        if encoding and encoding.is_guess and not all(map(str.isascii, self.names)):
            for column in wanted:
                if not column.isascii():  # To pass over a misspelt column would keep every row.
                    self._place(column)
        return {column: value for column, value in wanted.items() if self.has(column)}

    def where(self, wanted: Mapping[str, object], *, allow_blank: bool = False) -> Self:
        """The rows whose cells equal these values, as text in any case or as numbers."""
        chosen = copy(self)
        for column, value in wanted.items():
            cells = chosen.column(column)
            texts, codes = cells.texts, cells.codes
            if "" in texts and value != "" and not allow_blank:
                # A blank row may be one of those wanted, whose value would silently go missing.
                blank = np.flatnonzero(codes == texts.index(""))
                if len(blank):
                    raise chosen.error(int(blank[0]), column, "is empty; say whose row this is")
            matches = np.array(_equal(texts, str(value)), dtype=bool).take(codes)
            if len(matches) and not matches.any():
                there = listing(dict.fromkeys(texts[code] for code in np.unique(codes)))
                reason = f"no row has {value!r}; choose from {there}"
                raise self.column_error(column, reason)
            chosen._rows = chosen._rows[matches]
        return chosen

    def whole(self) -> Self:
        """All the rows of the file, whichever are selected here."""
        every = copy(self)
        every._rows = np.arange(len(self._cells.lines))
        return every

    def column(self, name: str) -> Column:
        """The cells of the selected rows. Its distinct texts are those of the whole file."""
        return self._selected(self._cells.columns[self._place(name)])

    def joined(self, names: Sequence[str], join: Callable[..., str]) -> Column:
        """As `column`, with `join` making one text of each row's cells in these columns."""

        def join_all() -> Column:
            columns = [self._cells.columns[self._place(name)] for name in names]
            codes = np.zeros(len(self._cells.lines), np.intp)
            for column in columns:  # One code comes to stand for each combination of texts.
                pairs = codes * len(column.texts) + column.codes
                _, examples, codes = np.unique(pairs, return_index=True, return_inverse=True)
            texts = [join(*(column.text(row) for column in columns)) for row in examples.tolist()]
            return Column(texts, codes)

        return self._selected(self.once(("joined", *names, join), join_all))

    def texts(self, column: str) -> list[str]:
        return self.column(column).by_row()

    def numbers(self, column: str, empty: float | None = None) -> Array:
        """An empty cell is an error, unless `empty` stands for it."""
        values = self.numbers_or_nan(column)
        cells = self.column(column)
        for index in np.flatnonzero(np.isnan(values)).tolist():
            if cells.text(index) or empty is None:
                raise self.error(index, column, self.why_no_number(index, column))
            values[index] = empty
        return read_only(values)

    def numbers_or_nan(self, column: str) -> Array:
        cells = self.column(column)
        mark = self._decimal_mark(column)
        distinct: Array = self.once(
            ("numbers", plain(column)),
            lambda: np.array([decimals.parse(text, mark) for text in cells.texts], np.float64),
        )
        return distinct[cells.codes]

    def why_no_number(self, index: int, column: str) -> str:
        # From the whole column, since `self.column` would copy the selection for each bad row.
        text = self._cells.columns[self._place(column)].text(self._rows[index])
        if not text:
            return "is empty; fill in a number"
        fix = f"write it like 1234{self._decimal_mark(column)}5, with no unit"
        return f"{text[: dates.MOST_QUOTED]!r} is not a number; {fix}"

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, remembered for the whole file. It must not depend on the selection."""
        if key not in self._parsed:
            self._parsed[key] = make()
        value: T = self._parsed[key]
        return value

    def _place(self, column: str) -> int:
        count = self._keys.count(plain(column))
        if count == 1:
            return self._keys.index(plain(column))
        reason = f"{count} columns are named {column!r}; rename all but one"
        if not count:
            reason = f"there is no column {column!r}; {suggestion(column, self.names)}"
        header = self._cells.layout.header_end  # JSON has no header, and so 0.
        raise ModelError(reason, f"{self.path}: row {header}" if header else str(self.path))

    def _selected(self, whole: Column) -> Column:
        if len(self) == len(self._cells.lines):
            return whole
        return Column(whole.texts, whole.codes[self._rows])

    def _decimal_mark(self, column: str) -> str:
        return self.once(("mark", plain(column)), lambda: self._find_decimal_mark(column))

    def _find_decimal_mark(self, column: str) -> str:
        """From the column's own numbers, or else the user, the other columns or the delimiter."""
        whole = self._cells.columns[self._place(column)]
        delimiter = self._cells.layout.delimiter
        if mark := decimals.decimal_mark(whole.texts) or self.conventions.decimal_mark:
            return mark
        doubtful = next(filter(decimals.reads_both_ways, whole.texts), None)
        if doubtful is None or ("." in doubtful and delimiter == ","):
            return "."
        written = "," if "," in doubtful else "."
        others = {decimals.decimal_mark(each.texts) for each in self._cells.columns} - {None}
        if others == {written} or (not others and (written == "." or delimiter == ";")):
            return written
        line = self._cells.lines[(whole.codes == whole.texts.index(doubtful)).argmax()]
        plainly = f"write {doubtful.replace(written, '')} or {doubtful}0"
        fix = self.conventions.fixes.decimal_mark or plainly
        reason = f"{doubtful!r} may hold thousands or decimals; {fix}"
        raise ModelError(reason, f"{self.path}: row {line}, column {column!r}")


def _without_totals(cells: Cells, path: Path) -> Cells:
    """Leave out the last rows if they sum up the others, and say so."""
    count = len(cells.lines)
    if count < 2:
        return cells
    top = [(column, column.text(0)[: dates.MOST_QUOTED]) for column in cells.columns]
    timed = [column for column, text in top if dates.looks_dated(text)]
    timed = timed or [column for column, text in top if dates.CLOCK.fullmatch(text)]
    kept = count
    while kept > max(1, count - _MOST_SUMMARY_ROWS):
        label = next(filter(None, (column.text(kept - 1) for column in cells.columns)))
        times = (column.text(kept - 1) for column in timed)
        has_time = any(re.search(r"\d", text) and not _SUMMARY.match(text) for text in times)
        if has_time or not (_SUMMARY if timed else TOTALS).fullmatch(label):
            break
        kept -= 1
        reason = f"{label[: dates.MOST_QUOTED]!r} looks like a row of totals, and is left out"
        warnings.warn(f"{path}: row {cells.lines[kept]}: {reason}", stacklevel=2)
    columns = [column.first(kept) for column in cells.columns]
    return replace(cells, columns=columns, lines=cells.lines[:kept])


def is_missing(text: str) -> bool:
    """Whether a cell is empty, or says that it is, as `NA` does."""
    return text.lower() in _MISSING


def in_file(error: ModelError, path: Path | str) -> ModelError:
    return ModelError(error.reason, f"{path}: {error.field}" if error.field else str(path))


def _equal(texts: list[str], value: str) -> list[bool]:
    # Stations 1.1 and 1.10 are two, so such a name is taken as a number only if no cell spells it.
    if value in texts and re.fullmatch(r"\d+\.\d*[1-9]\d*", value):
        return [text == value for text in texts]
    wanted = _identity(value)
    return [_identity(text) == wanted for text in texts]


def _identity(text: str) -> object:
    """3, 03 and 3.0 are one home, and a long serial number keeps its digits."""
    whole, _, fraction = text.strip().replace(",", ".").partition(".")
    if whole.isdecimal() and (not fraction or fraction.isdecimal()):
        return whole.lstrip("0"), fraction.rstrip("0")
    return plain(text)
