"""Write a file so that a reader sees the old one or the new one, never half of either."""

import os
import uuid
from pathlib import Path

from asyncmpc.errors import ModelError


def write_whole(path: Path, content: bytes) -> Path:
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    except OSError as error:
        reason = f"cannot be written ({error.strerror}); choose another place"
        raise ModelError(reason, str(path)) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()
    return path
