"""Write results to files, safely.

A file is written under another name and then renamed, which is atomic, so a reader sees the old one
or the new one and never half of either. CSV files are guarded against formula injection: a name
from a user's file must not run as a formula when a spreadsheet opens it.
"""

import csv
import io
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from asyncmpc.errors import ModelError

# Where a spreadsheet may start a cell, if a formula's sign follows. Apostrophes are passed over
# too, so that two different texts stay different.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"']*[-=+@－＝＋＠])""")
_NUMBER = re.compile(r"[-+]?[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?")


def write_whole(path: Path, content: bytes, *, durable: bool = False) -> Path:
    """A file that exists keeps its mode and its owner, and a symbolic link keeps leading to it.

    If it is `durable`, the content is on the disk before it replaces the old.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        if target.is_fifo() or target.is_char_device():  # A stream is not to be replaced.
            target.write_bytes(content)
            return path
        draft.touch(0o600 if target.is_file() else 0o666)  # Private, until it has the old mode.
        with draft.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if target.is_file():
            _copy_permissions(target, draft)
        os.replace(draft, target)
    except OSError as error:
        reason = f"cannot be written ({error.strerror}); choose another place"
        raise ModelError(reason, str(path)) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()
    return path


def _copy_permissions(original: Path, draft: Path) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # Only the superuser may give a file away.
            os.chown(draft, original.stat().st_uid, original.stat().st_gid)
    shutil.copymode(original, draft)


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
