"""Make a folder for results, and write CSV files that are safe to open in a spreadsheet."""

import csv
import io
import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from asyncmpc.errors import ModelError
from asyncmpc.writing import write_whole

# Where a spreadsheet may start a cell, if a formula's sign follows. Apostrophes are passed over
# too, so that two different texts stay different.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"']*[-=+@－＝＋＠])""")
_NUMBER = re.compile(r"[-+]?[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?")


def writable_folder(folder: str | os.PathLike[str]) -> Path:
    """Make the folder and try it, so that a long run does not end with nowhere to go."""
    path = Path(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        reason = f"cannot be used as a folder ({error.strerror}); choose another"
        raise ModelError(reason, str(path)) from None
    return path


def _inert(cell: object) -> object:
    """An apostrophe makes a spreadsheet read what follows as text."""
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return _FORMULA.sub("'", cell)


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> Path:
    text = io.StringIO()
    csv.writer(text).writerows(map(_inert, row) for row in rows)
    return write_whole(path, text.getvalue().encode())
