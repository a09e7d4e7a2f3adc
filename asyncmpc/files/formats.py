"""Get text out of a file's bytes, and a table's cells out of CSV, a workbook or JSON.

A file does not say its encoding, so chardet is asked, unless the user has named one. Unicode shows
itself, but a code page is a guess, and in a short file often a wrong one. That may misspell a name,
but must change no number. The code pages all agree on ASCII, and a number that has a misread letter
in it is no number and is refused. The danger that is left is a code page with two bytes to a
letter, as the second may be that of an ASCII character. `_require_harmless_guess` sees to that.

A workbook's sheet and JSON's records are first written out as CSV text. From there on all three
kinds share one reader, `layout.py`, and so one set of rules and size limits.
"""

import codecs
import csv
import io
import json
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from asyncmpc.errors import ModelError
from asyncmpc.files import dates, decimals
from asyncmpc.files.conventions import Conventions, Encoding
from asyncmpc.files.layout import Cells, Layout, find_layout, is_value, plain, read_rows, split
from asyncmpc.model.sizes import MOST_TABLE_BYTES, MOST_TABLE_CELLS, require_at_most
from asyncmpc.text import listing

T = TypeVar("T")

# --- From bytes to text

# What chardet may answer: Unicode, and the code pages in which Windows saves CSV files. Left to
# choose among all that it knows, it finds rare ones in short tables. Big5 is left out, as it is
# found in many Western tables. Korean is euc_kr, since its superset cp949 is found in some.
_UNICODE = "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be"
_CODE_PAGES = "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp1257 cp932 gb18030 euc_kr"


def read_bytes(path: Path, most: int, fix: str) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
    except OSError as error:
        raise ModelError(f"cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise ModelError(f"cannot be read: {error}") from None
    if len(raw) > most:
        raise ModelError(f"is over the limit of {most:,} bytes; {fix}")
    return raw


def known_encoding(name: object) -> str:
    """The name of an encoding that the user gave, if Python has such a one for text."""
    try:
        "".encode(str(name))
    except (LookupError, ValueError):
        reason = f"no encoding is named {name!r}; use a name such as utf-8, cp1252 or shift_jis"
        raise ModelError(reason) from None
    return str(name)


def decode(
    raw: bytes, fix: str, named: str | None = None, code_page: str | None = None
) -> tuple[str, Encoding]:
    """The text, with plain line ends and spaces, and the encoding in which it was read.

    That is the one `named`, or else the one detected. A `code_page` only takes a guess's place.
    """
    raw = raw.removeprefix(codecs.BOM_UTF8)  # A code page would take it for letters.
    name, is_guess = named, False
    if name is None:
        import chardet

        # All bytes count, since the first letter beyond ASCII may be in the last row.
        name = chardet.detect(
            raw.rstrip(b"\x1a"),  # With DOS's end-of-file mark, a short text seems binary.
            include_encodings=f"{_UNICODE} {_CODE_PAGES}".split(),
            max_bytes=len(raw) + 1,
            compat_names=False,
        )["encoding"]
        if name not in _UNICODE.split():
            name, is_guess = code_page or name, code_page is None
    if name is None:
        raise ModelError(f"seems to be a binary file. If it is text, {fix}")
    try:
        text = raw.decode(name)
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        reason = f"line {line} has bytes that are not {name}, so that is not its encoding; {fix}"
        raise ModelError(reason) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:  # In a large file this is far quicker than finding no pair to replace.
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Text pasted from a web page or a PDF brings no-break spaces, which look like any other.
    return text.replace("\u00a0", " "), Encoding(name, is_guess)


def without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An `object_pairs_hook`, as `json` would keep the last of two equal keys without a word."""
    found = {}
    for key, value in pairs:
        if key in found:
            raise ModelError("appears twice in one object; keep one", repr(key))
        found[key] = value
    return found


# --- The kind of file that a table is in

# What follows this sign in a path names a sheet of a workbook, or a list in a JSON file.
_PART_SIGN = "#"
_ZIP = b"PK\x03\x04"
# How the files that we do not read begin.
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    b"\x1f\x8b": "a gzip archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"\xfd7zXZ": "an xz archive",
    b"%PDF-": "a PDF document",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3": "an SQLite database",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
}
# Several kinds of file are zip archives. Each has a member that gives it away.
_WORKBOOK_MEMBER = "xl/workbook.xml"
_OTHER_ZIPS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "content.xml": "an OpenDocument file, such as .ods",
}
_MARKUP = {
    re.compile(r"\s*<(!doctype html|html|table)\b", re.IGNORECASE): "an HTML page",
    re.compile(r"\s*<(\?xml|\w+ xmlns)"): "an XML document",
}
# A CSV header may begin with a bracket too, but not like this.
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]])')
# Full-width brackets are left out: they often enclose a unit, and no wrong guess makes them.
_FOREIGN = r"[^\0-\x7f（）［］【】「」]"
_BESIDE_ASCII_LETTER = re.compile(rf"(?<=[A-Za-z]){_FOREIGN}|{_FOREIGN}(?=[A-Za-z])")
_SPLIT = "split the file, or drop unused columns"


def read_cells(path: Path, expected: Sequence[str], conventions: Conventions) -> Cells:
    """`expected` names columns that help to tell the header row."""
    file, part = path, None
    if _PART_SIGN in path.name and not path.exists():
        name, _, part = path.name.rpartition(_PART_SIGN)
        file = path.parent / name
    raw = read_bytes(file, MOST_TABLE_BYTES, _SPLIT)
    for beginning, kind in _OTHER_KINDS.items():
        if raw.startswith(beginning):
            raise _other_kind(kind)
    if raw.startswith(_ZIP):
        text = _sheet_as_text(raw, part, file.name)
        return split(text, find_layout(text, expected, delimiters=[","]))

    fix = conventions.encoding_fix(path)
    text, encoding = decode(raw, fix, conventions.encodings.get(path), conventions.code_page)
    conventions.read_as[path] = encoding
    has_doubtful_bar = encoding.is_guess and bool(re.search(rb"[\x80-\xff]\|", raw))
    del raw  # It may be large.
    if "\0" in text:
        raise _other_kind("a binary file")
    for pattern, kind in _MARKUP.items():
        if pattern.match(text):
            raise _other_kind(kind)
    if _JSON.match(text):
        return _records(text, part, file.name, expected)
    if part is not None:
        raise ModelError(f"is a CSV file, which has no parts; leave out {_PART_SIGN}{part}")
    layout = find_layout(text, expected)
    if encoding.is_guess:
        _require_harmless_guess(text, layout, encoding.name, has_doubtful_bar)
    return split(text, layout)


def _require_harmless_guess(text: str, layout: Layout, page: str, has_doubtful_bar: bool) -> None:
    """Refuse a table whose columns or units depend on whether a letter has one byte or two.

    A second byte may be that of an ASCII letter or of `|`, but not of another delimiter. So a wrong
    guess can turn kWh into Wh. Where a `|` follows a byte beyond ASCII, which `has_doubtful_bar`
    says, it can also lose or invent a delimiter, and so move numbers to other columns.
    """
    *lines, under = f"{text}\n".split("\n", layout.header_end + 1)[: layout.header_end + 1]
    may_be_units = not any(map(is_value, under.split(layout.delimiter)))
    top = "\n".join([*lines, under] if may_be_units else lines)
    for each in _BESIDE_ASCII_LETTER.findall(top):
        if each.encode(page, "ignore")[-1:].isalpha():
            reason = f"has {each!r} in its header, which may hide a letter of a unit"
            raise ModelError(f"{reason}; name its encoding, even if the guess is right")
    if has_doubtful_bar and layout.delimiter == "|":
        rows = (row for row in read_rows(text, "|") if row.line >= layout.header_end)
        width = len(next(rows).cells)
        for line, cells in rows:
            if any(cells) and len(cells) != width:
                reason = f"has {len(cells)} cells for {width} columns; check it, and the encoding"
                raise ModelError(reason, f"row {line}")


def _other_kind(kind: str) -> ModelError:
    return ModelError(f"is {kind}; save the table as CSV, .xlsx or JSON")


def _only(parts: Mapping[str, T], wanted: str | None, noun: str, file: str) -> T:
    """The sheet or list that is named, or else the only one. It is never guessed among several."""
    if not parts:
        raise ModelError(f"has no {noun}; export the table again")
    if wanted is None and len(parts) == 1:
        return next(iter(parts.values()))
    if wanted is not None and wanted in parts:
        return parts[wanted]
    fault = f"has more than one {noun}" if wanted is None else f"has no {noun} named {wanted!r}"
    example = f"{file}{_PART_SIGN}{next(iter(parts))}"
    raise ModelError(f"{fault}; choose from {listing(parts)}, as in {example!r}")


# --- Workbooks and JSON

_HALF_SECOND = timedelta(seconds=0.5)
_SAMPLE_RECORDS = 50
# A cell that shows only a time of day may hold its date too, but not one so soon after day 0.
_FIRST_DAYS = timedelta(days=60)


def _sheet_as_text(raw: bytes, part: str | None, file: str) -> str:
    from openpyxl import load_workbook

    try:
        _require_workbook(zipfile.ZipFile(io.BytesIO(raw)))
        book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            # The size that a sheet states is often wrong, and would cut its rows short.
            sheet.reset_dimensions()
            is_shown = sheet.sheet_state == "visible" or sheet.title == part
            if is_shown and any(map(any, sheet.iter_rows(values_only=True))):
                sheets[sheet.title] = sheet
        if part is None:  # A sheet of words alone, beside one with values, only holds notes.
            with_values = {
                title: sheet
                for title, sheet in sheets.items()
                if _has_values(sheet.iter_rows(values_only=True))
            }
            sheets = with_values or sheets
        chosen = _only(sheets, part, "sheet with cells", file)
        return _as_csv([_shown(cell, book.epoch) for cell in row] for row in chosen.iter_rows())
    except ModelError:
        raise
    except Exception as error:  # A damaged workbook fails in any of several libraries.
        raise ModelError(f"is a damaged workbook or archive ({error}); export it again") from None


def _shown(cell: Any, epoch: datetime) -> object:
    """A cell's value. A spreadsheet counts 24:00 as day 1, which openpyxl gives as a date."""
    if isinstance(cell.value, datetime) and cell.value - epoch < _FIRST_DAYS:
        from openpyxl.styles.numbers import is_datetime
        from openpyxl.utils.datetime import to_excel

        if is_datetime(cell.number_format.lower()) == "time":
            return timedelta(days=to_excel(cell.value, epoch))  # type: ignore[no-untyped-call]
    return cell.value


def _has_values(rows: Iterable[Sequence[object]]) -> bool:
    return any(is_value(_as_text(cell)) for row in rows for cell in row)


def _require_workbook(archive: zipfile.ZipFile) -> None:
    members = archive.namelist()
    if _WORKBOOK_MEMBER not in members:
        kinds = (kind for member, kind in _OTHER_ZIPS.items() if member in members)
        raise _other_kind(next(kinds, "a zip archive, which must be unpacked"))
    unpacked = sum(member.file_size for member in archive.infolist())
    require_at_most(unpacked, MOST_TABLE_BYTES, "unpacked bytes", "", _SPLIT)


def _records(text: str, part: str | None, file: str, expected: Sequence[str]) -> Cells:
    """The cells of JSON's one list of records. A row's number is its place in that list."""
    try:
        document = json.loads(text, object_pairs_hook=without_repeated_keys)
        lists = _lists_of_records(document, "", set(map(plain, expected)))
        items = _only(lists, part, "list of records", file)
        has_times = _have_times(items)
        records = []
        for number, record in enumerate(items, start=1):
            # A null is a blank row. With no times to place the others, it would move them a step.
            if not isinstance(record, dict) and not (record is None and has_times):
                raise ModelError("is not a record like the others; delete it", f"row {number}")
            records.append(dict(_flat(record or {}, "")))
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        raise ModelError(f"is not valid JSON ({error}); export it again") from None
    names = list(dict.fromkeys(name for record in records for name in record))
    if not names:
        raise ModelError("has only empty records; export the table again")
    require_at_most(len(records) * len(names), MOST_TABLE_CELLS, "cells", "", _SPLIT)
    body = _as_csv([record.get(name) for name in names] for record in records)
    return split(body, Layout(",", names, header_end=0, widest=len(names)))


def _lists_of_records(value: object, name: str, expected: set[str]) -> dict[str, list[object]]:
    """Each list of records, by the keys that lead to it. A list of such lists counts as one."""
    found: dict[str, list[object]] = {}
    if isinstance(value, dict):
        for key, inner in value.items():
            found |= _lists_of_records(inner, f"{name}.{key}" if name else key, expected)
    elif isinstance(value, list):
        items = list(_unnested(value))
        if any(isinstance(item, dict) for item in items):
            found = _within(items, name, expected) or {name: items}
    return found


def _unnested(items: list[object]) -> Iterator[object]:
    for item in items:
        yield from _unnested(item) if isinstance(item, list) else [item]


def _within(items: list[object], name: str, expected: set[str]) -> dict[str, list[object]]:
    """The lists of timed rows within records that only wrap them, such as one for each meter.

    Each row gets its wrapper's cells too, by which `where` can pick it. Records are no wrappers if
    they have times and numbers of their own, or have expected columns to which the rows add none.
    """
    found: dict[str, list[object]] = {}
    has_numbers = any(decimals.is_number(str(cell)) for _, cell in _sample(items))
    if has_numbers and _have_times(items):
        return found
    for wrapper in (item for item in items if isinstance(item, dict)):
        for path, rows in _lists_of_records(wrapper, name, expected).items():
            cells = dict(_flat(wrapper, ""))
            joined = (cells | row if isinstance(row, dict) else row for row in rows)
            found.setdefault(path, []).extend(joined)

    def hits(records: list[object]) -> int:
        return len(expected & {plain(key) for key, _ in _sample(records)})

    own = hits(items)
    timed = {path: rows for path, rows in found.items() if _have_times(rows)}
    return {path: rows for path, rows in timed.items() if not own or hits(rows) > own}


def _have_times(items: list[object]) -> bool:
    texts = (str(cell)[: dates.MOST_QUOTED] for _, cell in _sample(items))
    return any(dates.looks_dated(text) or dates.CLOCK.fullmatch(text) for text in texts)


def _sample(items: list[object]) -> Iterator[tuple[str, object]]:
    for record in islice((item for item in items if isinstance(item, dict)), _SAMPLE_RECORDS):
        yield from _flat(record, "")


def _flat(record: Mapping[str, object], prefix: str) -> Iterator[tuple[str, object]]:
    """A record within a record gives columns such as `meter.kwh`. A list fits in no cell."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield prefix + key, value


def _as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    widest = 1
    for count, row in enumerate(rows, start=1):
        widest = max(widest, len(row))
        require_at_most(count * widest, MOST_TABLE_CELLS, "cells", "", _SPLIT)
        # A workbook stores a repeated text once, so it may grow far beyond its own size here.
        require_at_most(text.tell(), MOST_TABLE_BYTES, "letters", "", _SPLIT)
        writer.writerow(map(_as_text, row))
    # JSON can spell a NUL, or half of a letter, and the CSV reader takes neither.
    return text.getvalue().replace("\0", "").encode(errors="replace").decode()


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime):  # A spreadsheet keeps it as a fraction, with round-off.
        return (value + _HALF_SECOND).isoformat(" ", "seconds")
    if isinstance(value, timedelta):  # This is how a spreadsheet keeps 24:00.
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    text = " ".join(str(value).splitlines())  # So that a row stays a line.
    if isinstance(value, float) and decimals.reads_both_ways(text):
        return text + "0"  # A fourth decimal shows that the point sets off no thousands.
    return text
