"""Write a file so that a reader sees the old one or the new one, never half of either."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from asyncmpc.errors import ModelError


def write_whole(path: Path, content: bytes) -> Path:
    """A file that exists keeps its mode and its owner, and a symbolic link keeps leading to it."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        if target.is_fifo() or target.is_char_device():  # A stream is not to be replaced.
            target.write_bytes(content)
            return path
        draft.touch(0o600 if target.is_file() else 0o666)  # Private, until it has the old mode.
        draft.write_bytes(content)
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
