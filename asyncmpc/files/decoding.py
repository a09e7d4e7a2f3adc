"""Turn a file's bytes into text, whichever encoding it was saved in."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from asyncmpc.errors import ModelError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "cp850", "mac_roman"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
# The code page is told from this much of a file, which holds plenty of words and is read at once.
_SAMPLE_BYTES = 65_536
# A file is UTF-8 with a stray byte if under a third of its letters beyond ASCII fail to decode. In
# a true code page nearly all of them fail.
_LETTERS_PER_STRAY_BYTE = 3
# Four bytes beyond ASCII in a row are a word of another script. Latin words have only lone accents.
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{4,}")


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


def unicode_text(raw: bytes) -> str:
    """Decode UTF-8, 16 or 32. A code page is refused, as a wrong guess would rename a subsystem."""
    encoding = _unicode_form(raw)
    try:
        return _tidy(raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"line {line} has the byte 0x{raw[error.start]:02X}, which is not "
            f"{encoding.upper()}; save the file as UTF-8"
        ) from None


def any_text(raw: bytes, words: Sequence[str] = ()) -> str:
    """Decode code pages too. They agree on digits, so a wrong guess changes no number or time.

    `words` are expected in the text, and so tell its code page.
    """
    try:
        return unicode_text(raw)
    except ModelError:
        if _unicode_form(raw) != "utf-8":
            raise
    raw = raw.removeprefix(codecs.BOM_UTF8)
    return _tidy(raw.decode(_code_page(raw[:_SAMPLE_BYTES], words), errors="replace"))


def _code_page(sample: bytes, words: Sequence[str]) -> str:
    if telling := [word.casefold() for word in words if not word.isascii()]:
        for page in _LATIN_PAGES + _OTHER_PAGES:
            text = sample.decode(page, errors="replace").casefold()
            if any(word in text for word in telling):
                return page
    as_utf8 = sample.decode(errors="replace")
    beyond_ascii = len(re.findall(r"[^\0-\x7f]", as_utf8))
    stray_bytes = as_utf8.count("\ufffd")
    if stray_bytes and beyond_ascii > _LETTERS_PER_STRAY_BYTE * stray_bytes:
        return "utf-8"
    # The detector takes a few Cyrillic words for Korean.
    runs = [run.decode("cp1251", "replace") for run in _FOREIGN_WORD.findall(sample)]
    if runs and all(run.isalpha() and run[1:].islower() for run in runs):
        return "cp1251"
    # Lone accents are too little for a detector. Whole words mean another script.
    if runs:
        from charset_normalizer import from_bytes

        whole_lines = sample.rpartition(b"\n")[0] or sample
        if best := from_bytes(whole_lines, cp_isolation=_OTHER_PAGES).best():
            return best.encoding
    return "cp1252"


def _unicode_form(raw: bytes) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    # With no mark, UTF-16 shows itself by the zero half of its first, plain character.
    return marked or {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8")


def _tidy(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    # Text pasted from a web page or a PDF brings no-break spaces, which look like any other.
    return text.replace("\u00a0", " ")
