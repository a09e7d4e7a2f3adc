"""Read one date and time, in any of its usual spellings."""

import re
from datetime import UTC, datetime, timedelta
from typing import Literal

from asyncmpc.errors import ModelError

Order = Literal["day", "month"]
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)?(Z|[-+][\d:]+)?", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(?:[A-Za-z]+,? )?(\d\d?)([-./]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)[.,]?(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})([-./]) ?(\d\d?)\2 ?(\d\d?)(?!\d)[.,]?(.*)")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?(?![:\d]))")
_UNIX = re.compile(r"1\d{9}(\d{3}|\.\d+)?")
_FIX = "write it as 2026-03-04 15:30"


def order_shown(text: str) -> Order | None:
    """Which comes first, if a number above 12 tells."""
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        if (first > 12) != (second > 12):
            return "day" if first > 12 else "month"
    return None


def needs_order(text: str) -> bool:
    return bool(_YEAR_LAST.fullmatch(text))


def looks_dated(text: str) -> bool:
    spelled_out = re.search(r"\d{4}", text) and re.search(r"\d:\d\d", text)
    return bool(spelled_out or _YEAR_FIRST.fullmatch(text) or needs_order(text))


def parse(text: str, order: Order | None) -> datetime:
    if not text:
        raise ModelError("is empty; fill in a date and time")
    if _UNIX.fullmatch(text):
        seconds = float(text)
        return datetime.fromtimestamp(seconds / 1000 if seconds > 1e11 else seconds, UTC)
    spelled, late = _END_OF_DAY.subn("00", _year_first(" ".join(text.split()), order))
    try:
        moment = _iso_or_words(spelled) + timedelta(days=late)
        moment.utcoffset()  # dateutil lets an offset of more than a day through.
    except (ValueError, OverflowError):
        hint = f" with the {order} first, as in other rows" if order and needs_order(text) else ""
        raise ModelError(f"{text[:60]!r} is not a date and time{hint}; {_FIX}") from None
    if not 1 < moment.year < 9999:
        raise ModelError(f"{text!r} is out of range; {_FIX}")
    return moment


def _year_first(text: str, order: Order | None) -> str:
    if match := _YEAR_FIRST.fullmatch(text):
        year, _, month, day, rest = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        day, mark, month, year, rest = match.groups()
        # Nobody who writes dates with points puts the month first.
        if order is None and mark != "." and int(day) != int(month):
            reason = "may have the day or the month first, and no date in the file settles it"
            raise ModelError(f"{text!r} {reason}; write the year first, as in 2026-03-04")
        if order == "month":
            day, month = month, day
        year = year if len(year) == 4 else f"{19 if int(year) > 68 else 20}{year}"
    else:
        return text
    rest = re.sub(r"^ (\d\d?)[.h](\d\d)(?:\.(\d\d))?$", lambda m: _clock(*m.groups("00")), rest)
    return f"{year}-{month:0>2}-{day:0>2}{rest}"


def _clock(hour: str, minute: str, second: str) -> str:
    return f" {hour}:{minute}:{second}"


def _iso_or_words(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        from dateutil import parser

    # dateutil reads GMT+2 as POSIX does, two hours behind; people mean ahead.
    text = re.sub(r"(?:GMT|UTC) ?(?=[-+]\d)", "", text)
    # What it cannot find it takes from the default, so two defaults show what is missing.
    one: datetime
    one, other = (
        parser.parse(text, default=datetime(2000 + n, n, n), tzinfos=_offset) for n in (1, 3)
    )
    if one != other:
        raise ValueError(text)
    return one


def _offset(name: str | None, seconds: int | None) -> int | None:
    """Left alone, dateutil reads a name such as CET by the machine's zone, or drops it."""
    if name and seconds is None:
        raise ValueError(name)
    return seconds
