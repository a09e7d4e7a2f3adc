"""Find a scenario file and read it into plain data, however an editor saved it."""

import json
import os
import tomllib
from pathlib import Path
from typing import Any

from asyncmpc.errors import ModelError
from asyncmpc.files.decoding import read_bytes, unicode_text
from asyncmpc.model.sizes import MOST_FILE_BYTES
from asyncmpc.text import suggestion


def shipped() -> dict[str, Path]:
    """The scenarios inside the wheel, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(path_or_name: object) -> Path:
    if not isinstance(path_or_name, str | os.PathLike):
        raise ModelError(
            f"expected a path or a name, got {type(path_or_name).__name__}", "scenario"
        )
    path = Path(os.path.expanduser(path_or_name))
    known = shipped()
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    name = str(path_or_name).removesuffix(".toml")
    if name in known:
        return known[name]
    what = "is a folder" if os.path.isdir(path) else "no such file"
    hint = suggestion(path.stem, list(known))
    raise ModelError(f"{what}, and no shipped scenario has that name; {hint}", str(path_or_name))


def read_document(path: Path) -> dict[str, Any]:
    text = unicode_text(read_bytes(path, MOST_FILE_BYTES, "move long series to CSV files"))
    if not text.strip():
        raise ModelError("is empty; a scenario needs horizon and subsystems")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        table = json.loads(text, object_pairs_hook=_table) if is_json else tomllib.loads(text)
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        raise ModelError(f"is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(table, dict):
        raise ModelError("expected an object with horizon and subsystems")
    return table


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON would keep the last of two equal keys without a word."""
    table = {}
    for key, value in pairs:
        if key in table:
            raise ModelError("appears twice in one object; keep one", repr(key))
        table[key] = value
    return table
