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
# A word in which plain letters stand beside others, as they do in Latin scripts.
_ACCENTED_WORD = re.compile(rb"(?:[A-Za-z][\x80-\xff]|[\x80-\xff][A-Za-z])[A-Za-z\x80-\xff]*")
# What a wrong Latin page makes of a text: a sign within a word, or a letter for the £ of a price.
_MISREAD_LETTER = re.compile(r"[\ufffd£¥¯³¹¿Ÿ](?=[^\W\d_])|(?<=[^\W\d_])[\ufffd¹¿Ÿ]|[ŁĄ] ?[\d/)]")
# Accented capitals of western languages. A short code of these is no word of another script.
_WESTERN_CAPITALS = re.compile(r"[ÀÁÂÄÅÆÇÈÉÊËÍÎÏÑÓÔÖØÚÜ]+")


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
    latin = min(("cp1252", "cp1250"), key=lambda page: _misread_letters(sample, page))
    foreign = _FOREIGN_WORD.findall(sample)
    accented = _ACCENTED_WORD.findall(sample)
    is_all_letters = all(word.decode(latin, "replace").isalpha() for word in accented)
    if len(accented) >= len(foreign) and is_all_letters:
        return latin
    if all(_WESTERN_CAPITALS.fullmatch(word.decode("cp1252", "replace")) for word in foreign):
        return latin
    # The detector takes a few Cyrillic words for Korean.
    runs = [run.decode("cp1251", "replace") for run in foreign]
    if all(run.isalpha() and run[1:].islower() for run in runs):
        return "cp1251"

    from charset_normalizer import from_bytes

    whole_lines = sample.rpartition(b"\n")[0] or sample
    pages = [page for page in _OTHER_PAGES if _keeps_columns(whole_lines, page)]
    best = from_bytes(whole_lines, cp_isolation=pages).best()
    return best.encoding if best else latin


def _misread_letters(sample: bytes, page: str) -> int:
    return len(_MISREAD_LETTER.findall(sample.decode(page, "replace")))


def _keeps_columns(sample: bytes, page: str) -> bool:
    """Whether the rows stay as even as they were.

    A page with two bytes to a letter may take a `|` for half of one. Were that wrong, the row would
    lose a cell, and its numbers would move to other columns.
    """

    def widths(text: str) -> int:
        return len({line.count("|") for line in text.split("\n") if line.strip()})

    return widths(sample.decode(page, "replace")) <= widths(sample.decode("latin-1"))


def _unicode_form(raw: bytes) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    # With no mark, UTF-16 shows itself by the zero half of its first, plain character.
    return marked or {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8")


def _tidy(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    # Text pasted from a web page or a PDF brings no-break spaces, which look like any other.
    return text.replace("\u00a0", " ")
