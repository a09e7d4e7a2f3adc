"""Find a scenario file and read it into plain data, however an editor saved it."""

import codecs
import json
import os
import tomllib
from pathlib import Path
from typing import Any

from asyncmpc.errors import ModelError
from asyncmpc.model.sizes import MOST_FILE_BYTES
from asyncmpc.text import suggestion

# UTF-32 first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    path, known = Path(os.path.expanduser(path_or_name)), shipped()
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    name = str(path_or_name).removesuffix(".toml")
    if name in known:
        return known[name]
    what = "is a folder" if os.path.isdir(path) else "no such file"
    hint = suggestion(path.stem, list(known))
    raise ModelError(f"{what}, and no shipped scenario has that name; {hint}", str(path_or_name))


def read_table(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise ModelError(f"cannot be read: {error.strerror}") from None
    if len(raw) > MOST_FILE_BYTES:
        limit = f"is over the limit of {MOST_FILE_BYTES:,} bytes"
        raise ModelError(f"{limit}; pass long series to step() as forecasts")
    text = _decode(raw).lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise ModelError("is empty; a scenario needs horizon, shared and subsystems")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    # Text pasted from a web page or a PDF brings no-break spaces, which look like any other.
    text = text.replace("\u00a0", " ")
    try:
        table = json.loads(text, object_pairs_hook=_table) if is_json else tomllib.loads(text)
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        raise ModelError(f"is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(table, dict):
        raise ModelError("expected an object with horizon, shared and subsystems")
    return table


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None:
        # With no mark, UTF-16 shows itself by the zero half of its first, plain character.
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8")
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        # Legacy code pages cannot be told apart, and a wrong guess would rename a subsystem.
        line = raw.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"line {line} has the byte 0x{raw[error.start]:02X}, which is not "
            f"{encoding.upper()}; save the file as UTF-8"
        ) from None


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON would keep the last of two equal keys without a word."""
    table = {}
    for key, value in pairs:
        if key in table:
            raise ModelError("appears twice in one object; keep one", repr(key))
        table[key] = value
    return table
