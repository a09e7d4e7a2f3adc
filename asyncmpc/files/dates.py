"""Read one cell of a column of times, in any of its usual spellings.

A text is taken apart into a date and a time of day. Each must have a form that is listed here, and
any other text is refused. A parser that takes every text, as dateutil's does, has to guess: it
swaps day and month, reads `GMT+2` as two hours behind, and fills in what is left out. A date such
as 03/04/2026 is refused unless the caller says what comes first, but one with points is taken as
day first.

A cell may also hold the end of a range, and a zone's name. The hard case is a dash with no spaces:
`02:00-03:00` is an hour's range, but in Brazil it is a time with its UTC offset. No cell can tell,
so the whole column does. An end moves along with its start, while an offset stays.
"""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

from asyncmpc.errors import ModelError
from asyncmpc.files import zones
from asyncmpc.files.conventions import FirstInDate
from asyncmpc.files.zones import DAY_SECONDS, MOST_OFFSET

# --- The forms of a date and of a time of day


# Python's `calendar` has these in the machine's language, which need not be the file's.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3])
} | {"sept": 9}
_MONTH = rf"(?<![a-z])(?P<month>{'|'.join(_MONTH_NUMBERS)})(?![a-z])"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"'?(?P<year>\d{4}|\d\d)"
_GAP = r"[-./, ]{0,2}"
_MARK = r"(?P<mark>[-./ ]) ?"
# A time of day may follow a date after a colon, but "4 Mar 15:30" has no year 15.
_DATE_ENDS = r"(?:(?![.:]?\d)|(?=(?::\d\d){3})|(?<=20\d\d|\d[-./]\d\d)(?=:\d\d))"
_DATES = [
    re.compile(rf"(?<![\d:]){form}", re.IGNORECASE)
    for form in (
        rf"(?P<year>\d{{4}}){_MARK}(?P<month>\d\d?)(?P=mark) ?{_DAY}{_DATE_ENDS}",  # 2026/3/4
        # Such as 03/04/26. Its `day` and `either` may have to change places.
        rf"(?P<day>\d\d?){_MARK}(?P<either>\d\d?)(?P=mark) ?{_YEAR}{_DATE_ENDS}",
        rf"(?P<year>\d{{4}}){_GAP}{_MONTH}{_GAP}{_DAY}{_DATE_ENDS}",  # 2026-Mar-04
        rf"{_DAY}(?: of)?{_GAP}{_MONTH}{_GAP}{_YEAR}{_DATE_ENDS}",  # 4-Mar-26, 4th of March 2026
        rf"{_MONTH}{_GAP}{_DAY}(?!\d){_GAP}{_YEAR}{_DATE_ENDS}",  # March 4, 2026
        # Such as 20260304, which 1530 or 153000 may follow at once.
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=(?:\d{4}|\d{6})?(?!\d))",
    )
]
# All that stands before and after the date. Every part may be missing.
_TIME = re.compile(
    r"""
    [-,.:;_/\ ]* [Tt]? \ ?
    (?:
        (?P<hour>\d\d?)
        (?:  # 15:30:00.5, 15.30, 15h30, 15h30m00s or 1530
            (?P<mark>[:.]|[hH]\ ?|(?<=\d\d)) (?P<minute>\d\d|(?<=:)\d) m?
            (?: (?:(?P=mark)|(?<=m)\ ?) (?P<second>\d\d|(?<=:)\d) (?:[.,](?P<fraction>\d+))? s? )?
        )?
        (?: \ ?[hH] | \ ?(?P<half>[APap])(?:\.?\ ?[Mm])?\.? )?
        [,\ ]*
        (?:
            # Beside an offset a zone's name adds nothing, as in CEST+0200 or +0200 (CEST). But
            # CET+1 may be CET, or an hour ahead of it, or by POSIX an hour behind UTC.
            \(? (?: (?i:UTC|GMT) | (?![AP]M)[A-Z]{2,5}(?=\ ?[-+]\d\d:?\d\d) )? \ ?
            (?P<sign>[-+]) (?P<hours>\d\d??) (?: :?(?P<minutes>[0-5]\d)(?::00)? )? \)?
            (?: \ (?![AP]M)[A-Z]{2,5} | \ \([A-Za-z\ ]+\) | \[[-+\w/]+\] )?
        |   \(? (?P<universal>(?i:Z|UTC?|GMT)) \)?
        )?
    )?
    [-,.\ ]*
    """,
    re.VERBOSE,
)
# A time of day that stands before its date must show that it is one.
_CLOCK_FIRST = re.compile(r"\d\d?([:.]\d| ?[aph])", re.IGNORECASE)
# After 2026-03-04, this may be the date's offset or its time of day.
_OFFSET_ALONE = re.compile(r" ?-\d\d:?\d\d")
# Unless a T marks it as ISO 8601, 08-09 is likelier two hours than an hour with its offset.
_TWO_HOURS = re.compile(r"(?<![Tt\d:.])(\d\d?-\d\d?|\d{4}-\d{4})$")
# English weekdays, and the words that join a date and a time.
_FILLER = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|at|on)\b[.,]* ?", re.IGNORECASE
)
# Before a date of numbers, a lone word is the weekday in any language.
_WEEKDAY = re.compile(r"^(?!(?:[AP]M|UTC|GMT)\b)[^\W\d]+[.,]* (?=\d+[-./] ?\d)")
# C's `asctime` puts the time of day within the date, as in "Mar 4 15:30:00 UTC 2026".
_TIME_WITHIN = re.compile(r"^([A-Za-z]+ \d\d?|\d\d? [A-Za-z]+),? (\d\d?:.*?) (\d{4})\b")
# ISO 8601's date by the week, such as 2026-W10-3.
_WEEK_DATE = re.compile(r"\d{4}-?W\d\d(-?\d)?(?!\d)")
# Most cells are like one of these. They have no range and no zone's name, and need none of the
# slower patterns. Python reads the first, and the two halves of the second recur from row to row.
_PLAIN_ISO = re.compile(
    r"\d{4}-\d\d-\d\d([ T]([01]\d|2[0-3]):\d\d(:\d\d(\.\d+)?)?(Z|\+\d\d:[0-5]\d)?)?", re.ASCII
)
_PLAIN = re.compile(r"(?P<date>\d+[-./]\d+[-./]\d+)[ T](?P<clock>\d\d?:\d\d(:\d\d)?( [AP]M)?)")
_MOST_REMEMBERED = 4096
# A date of numbers at the start of a text, whatever follows it.
_IN_NUMBERS = re.compile(
    r"(?:[A-Za-z]+,? )?(?:\d{4}([-./]) ?\d\d?\1 ?\d\d?|\d\d?([-./]) ?\d\d?\2 ?(?:\d{4}|\d\d))"
    r"(?!\d|[-./]\w+$)"  # A name such as 2-39-78-362 only begins like a date.
)
# No date and time has more letters than this. A longer text would only slow the patterns down.
_MOST_LETTERS = 80


class _Parts(NamedTuple):
    """The groups of one of `_DATES`, and those of `_TIME`."""

    date: dict[str, str]
    time: dict[str, str]


def _parts(text: str) -> _Parts | None:
    """The date and the time of day, in either order, if both have a form that we know."""
    if len(text) > _MOST_LETTERS:
        return None
    text = _FILLER.sub("", " ".join(text.split()))
    text = _TIME_WITHIN.sub(r"\1 \3 \2", _WEEKDAY.sub("", text))
    for form in _DATES:
        for date in form.finditer(text):
            before, after = text[: date.start()], text[date.end() :]
            if before and not _CLOCK_FIRST.match(before):
                continue
            rest = f"{before.rstrip(' -,')} {after.lstrip()}"
            is_offset = not before and "mark" in form.groupindex and _OFFSET_ALONE.fullmatch(after)
            if not is_offset and not _TWO_HOURS.search(rest) and (time := _TIME.fullmatch(rest)):
                return _Parts(date.groupdict(""), time.groupdict(""))
    return None


# --- One date and time


# A spreadsheet counts days from this one. These counts are the years 1982 to 2091.
_SERIAL_EPOCH = datetime(1899, 12, 30)
_SERIAL = re.compile(r"[3-6]\d{4}([.,]\d+)?")
# Seconds or milliseconds since 1970, for the years 2001 to 2033.
_UNIX = re.compile(r"1\d{9}(\d{3}|\.\d+)?")
# A count above this is of milliseconds. As seconds it would lie thousands of years ahead.
_MOST_UNIX_SECONDS = 1e11
# A year of two digits above this is in the 1900s, as it is for `strptime`.
_LAST_SHORT_YEAR = 68
_MONTHS = 12
_MOST_DAYS = 31
# An error quotes no more of a text than this, since a broken cell may hold half of the file.
MOST_QUOTED = 60
_FIX = "write it as 2026-03-04 15:30"


class OrderUnknownError(ModelError):
    """A date may have the day or the month first."""


class YearLast(NamedTuple):
    """The numbers of a date such as 03/04/26 or 03-Apr-26, whose order its column must settle."""

    first: int
    second: int | None  # It is None for the name of a month.
    last: int
    has_points: bool

    def day_number(self, first: FirstInDate) -> float:
        """Roughly how many days it lies after the year 0, if both readings are of numbers."""
        if self.second is None:
            return math.nan
        day, month = (self.first, self.second) if first == "day" else (self.second, self.first)
        return 365 * self.last + round(30.4 * month) + day

    @property
    def is_in_doubt(self) -> bool:
        """Whether it is another date with the month first than with the day first."""
        return self.second not in (None, self.first) and self.first_shown is None

    @property
    def first_shown(self) -> FirstInDate | None:
        """Which comes first, if a number above 12 tells."""
        if self.second is None or (self.first > _MONTHS) == (self.second > _MONTHS):
            return None
        return "day" if self.first > _MONTHS else "month"


def year_last(text: str) -> YearLast | None:
    """The date in a cell, or at the start of its range, if its year does not plainly come first."""
    if _PLAIN_ISO.match(text) or len(text) > 2 * _MOST_LETTERS:
        return None
    if plain := _PLAIN.fullmatch(text):
        return _year_last_in(plain["date"])
    return _year_last_in(_ZONE_LABEL.sub("", _ends(text, dash_is_range=True)[0]))


@lru_cache(_MOST_REMEMBERED)
def _year_last_in(text: str) -> YearLast | None:
    parts = _parts(text)
    return None if parts is None else _year_last(parts.date)


def _year_last(date: dict[str, str]) -> YearLast | None:
    if next(iter(date)) != "day":  # The groups come in the order in which they are written.
        return None
    second = int(date["either"]) if "either" in date else None
    return YearLast(int(date["day"]), second, int(date["year"]), date.get("mark") == ".")


def seem_year_first(written: Iterable[YearLast]) -> bool:
    """Whether dates such as 26-03-04 and 26-03-05 change at the end, as days do, not years."""
    pairs = {(date.first, date.last) for date in written}
    firsts = {first for first, _ in pairs}
    lasts = {last for _, last in pairs}
    could_be = min(firsts, default=0) > _MONTHS and max(lasts, default=0) <= _MOST_DAYS
    return could_be and len(firsts) < len(lasts)


def looks_dated(text: str) -> bool:
    """Whether a text is meant as a date, even if it cannot be read."""
    if _IN_NUMBERS.match(text):
        return True
    has_year = re.search(r"(?<![\d:])\d{4}(?!:)", text)
    return bool(re.search(r"\d:\d\d", text) and (has_year or _parts(text)))


def is_count(text: str) -> bool:
    """Whether a number may be a time: Unix seconds, or a spreadsheet's serial date."""
    return bool(_UNIX.fullmatch(text) or _SERIAL.fullmatch(text))


def from_serial(text: str) -> str:
    """A spreadsheet's serial date, written out to the second. Any other text stays as it is."""
    if not _SERIAL.fullmatch(text):
        return text
    seconds = round(float(text.replace(",", ".")) * DAY_SECONDS)
    return str(_SERIAL_EPOCH + timedelta(seconds=seconds))


def parse(text: str, first: FirstInDate | None) -> datetime:
    if not text:
        raise ModelError("is empty; fill in a date and time")
    if _UNIX.fullmatch(text):
        count = float(text)
        return datetime.fromtimestamp(count / 1000 if count > _MOST_UNIX_SECONDS else count, UTC)
    try:
        moment = _moment(text, first)
        if abs(moment.utcoffset() or timedelta()) > MOST_OFFSET:
            raise ValueError(text)
    except OrderUnknownError:
        reason = "may have the day or the month first; write the year first, as in 2026-03-04"
        raise OrderUnknownError(f"{text!r} {reason}") from None
    except (ValueError, ArithmeticError):
        hint = f" with the {first} first, as in other rows" if first and year_last(text) else ""
        raise ModelError(f"{text[:MOST_QUOTED]!r} is not a date and time{hint}; {_FIX}") from None
    if not 1 < moment.year < 9999:  # At either end, a change of zone could overflow.
        raise ModelError(f"{text!r} is out of range; {_FIX}")
    return moment


def _moment(text: str, first: FirstInDate | None) -> datetime:
    if _PLAIN_ISO.fullmatch(text):
        return datetime.fromisoformat(text)
    if plain := _PLAIN.fullmatch(text):
        clock = _by_parts(f"{_SERIAL_EPOCH.date()} {plain['clock']}", None) - _SERIAL_EPOCH
        return _by_parts(plain["date"], first) + clock
    return _by_parts(text, first)


@lru_cache(_MOST_REMEMBERED)
def _by_parts(text: str, first: FirstInDate | None) -> datetime:
    if week := _WEEK_DATE.match(text):
        text = f"{datetime.fromisoformat(week[0]).date()}{text[week.end() :]}"
    parts = _parts(text)
    if parts is None:
        raise ValueError(text)
    return _midnight(parts.date, first, _offset(parts.time)) + _clock(parts.time)


def _midnight(date: dict[str, str], first: FirstInDate | None, zone: timezone | None) -> datetime:
    day, month, year = date["day"], date.get("month") or date["either"], date["year"]
    written = _year_last(date)
    if written and first == "year" and len(year) == 2:
        day, year = year, day
    elif written and written.second is not None:
        first = written.first_shown if first in (None, "year") else first
        # Few who write dates with points put the month first.
        if first is None and written.is_in_doubt and not written.has_points:
            raise OrderUnknownError(day)
        if first == "month":
            day, month = month, day
    if len(year) == 2:
        year = ("19" if int(year) > _LAST_SHORT_YEAR else "20") + year
    number = _MONTH_NUMBERS.get(month.lower()) or int(month)
    return datetime(int(year), number, int(day), tzinfo=zone)


def _clock(time: dict[str, str]) -> timedelta:
    """The time since midnight. It is a whole day for 24:00."""
    hour, minute, second = (int(time[part] or 0) for part in ("hour", "minute", "second"))
    if minute >= 60 or second >= 60 or (time["half"] and hour > 12):
        raise ValueError(time)
    if time["half"]:
        hour = hour % 12 + (12 if time["half"] in "Pp" else 0)
    microsecond = int(time["fraction"][:6].ljust(6, "0"))
    since = timedelta(hours=hour, minutes=minute, seconds=second, microseconds=microsecond)
    if since > timedelta(days=1):
        raise ValueError(time)
    return since


def _offset(time: dict[str, str]) -> timezone | None:
    if not time["sign"]:
        return UTC if time["universal"] else None
    ahead = timedelta(hours=int(time["hours"]), minutes=int(time["minutes"] or 0))
    return timezone(-ahead if time["sign"] == "-" else ahead)


# --- A cell with a range or a zone

_TIME_OF_DAY = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?i:[ap]\.?m\.?)?"
_DASH = r" [-–—] |–| to | bis "
# A time of day with no date, such as 15:30 or 3:30 pm, or a range of two.
CLOCK = re.compile(
    rf"{_TIME_OF_DAY}(?:Z|(?:{_DASH}|-){_TIME_OF_DAY}|(?: ?\(?[A-Z]{{3,4}}\)?)?(?:[-+][\d:]+)?)"
)
# Whole hours with no minutes, such as 7 or 07 - 08.
BARE_HOURS = re.compile(r"(?P<start>\d\d?)(?: ?[-–] ?(?P<end>\d\d?))?")
# The start of a range has a time of day, or the end is a date too. So "14.03.2026 - 02:00" is none.
_RANGE = re.compile(
    rf"(?P<start>.*\d:\d\d.*?)(?:{_DASH}|/(?=\d{{4}}-))(?P<end>\d.*)"
    rf"|(?P<first_day>[\d./-]{{8,10}})(?:{_DASH})(?P<last_day>[\d./-]{{8,10}})"
)
# A T before the time marks ISO 8601, in which the dash always begins an offset.
_TIGHT_DASH = re.compile(r"(?P<date>.* )?(?P<start>\d\d?:\d\d)-(?P<end>\d\d?:\d\d)")
# These can be no offset, since none has seconds, a date or an AM.
_TIGHT_RANGE = re.compile(
    rf"(?P<start>.*{_TIME_OF_DAY})-(?P<end>\d\d?:\d\d(?::\d\d| ?(?i:[ap]m))|\d+[./-]\d+[./-].*)"
)
_NAMES = "|".join(sorted(zones.ABBREVIATIONS - zones.UNIVERSAL))
_ZONE_LABEL = re.compile(
    rf" ?\(?(?<![A-Z])(?P<label>(?:GMT/)?(?:{_NAMES})(?:/(?:{_NAMES}))?)\b(?! ?[-+]\d)\)?"
)
_MIDNIGHT = re.compile(r"[ T,]+(00?:00(:00(\.0+)?)?|12:00(:00)? ?(?i:am))$")
# No zone is further behind UTC than this.
_MOST_MINUTES_BEHIND = 12 * 60
_DAY_MINUTES = 24 * 60


class TimeCell(NamedTuple):
    moment: datetime  # If the cell is a range, this is its start.
    zone_label: str | None  # Such as CET.
    length: timedelta | None  # Of a range.


def read(text: str, first: FirstInDate | None, *, dash_is_range: bool) -> TimeCell:
    """`dash_is_range` is what `dashes_are_ranges` says of the cell's column."""
    if len(text) > 2 * _MOST_LETTERS or _PLAIN_ISO.fullmatch(text) or _PLAIN.fullmatch(text):
        return TimeCell(parse(text, first), None, None)
    start, end = _ends(text, dash_is_range)
    label = _ZONE_LABEL.search(start) or _ZONE_LABEL.search(end)
    moment = parse(from_serial(_ZONE_LABEL.sub("", start)), first)
    length = _length(moment, _ZONE_LABEL.sub("", end), first) if end else None
    return TimeCell(moment, label["label"] if label else None, length)


def dashes_are_ranges(texts: Iterable[str]) -> bool:
    """Whether the cells of a column that end like `02:00-03:00` are ranges, and not offsets."""
    matches = [match for text in texts if (match := _TIGHT_DASH.fullmatch(text))]
    pairs = {(_minutes(match["start"]), _minutes(match["end"])) for match in matches}
    starts = {start for start, _ in pairs}
    ends = {end for _, end in pairs}
    if any(end > _MOST_MINUTES_BEHIND for end in ends):  # No offset is like that of 13:00-14:00.
        return True
    if 2 * len(ends) <= len(starts):  # One "end" has several starts: 01:00-03:00, 02:00-03:00.
        return False
    if not any(match["date"] for match in matches):  # A bare time of day rarely has an offset.
        return True
    # With a date, an offset is the usual meaning. Ranges must show themselves, by being equally
    # long or by each starting where another ends.
    lengths = {(end - start) % _DAY_MINUTES for start, end in pairs}
    follow_each_other = len(ends - starts) <= 1
    return len(ends) > 1 and 0 not in lengths and (len(lengths) == 1 or follow_each_other)


def joined(date: str, clock: str) -> str:
    """One text from a date and a time of day, or from a time and its zone."""
    if not date or not clock:
        return ""
    if hours := BARE_HOURS.fullmatch(clock):
        clock = " - ".join(f"{hour}:00" for hour in hours.groups() if hour)
    if clock[0].isdecimal():
        date = without_midnight(date)
    return f"{date} {clock}"


def without_midnight(date: str) -> str:
    """Databases and spreadsheets often write a date with the time 00:00."""
    return _MIDNIGHT.sub("", from_serial(date))


def _minutes(clock: str) -> int:
    hours, minutes = clock.split(":")
    return 60 * int(hours) + int(minutes)


def _ends(text: str, dash_is_range: bool) -> tuple[str, str]:
    """The start and the end of a range. Any other text has "" for its end."""
    if match := _RANGE.fullmatch(text):
        return match["start"] or match["first_day"], match["end"] or match["last_day"]
    if match := _TIGHT_RANGE.fullmatch(text):
        return match["start"], match["end"]
    if dash_is_range and (match := _TIGHT_DASH.fullmatch(text)):
        return (match["date"] or "") + match["start"], match["end"]
    return text, ""


def _length(start: datetime, end: str, first: FirstInDate | None) -> timedelta | None:
    """By the wall clock. It is None where that says nothing, as when the clocks go back."""
    is_time_of_day = CLOCK.fullmatch(end)
    last = parse(f"{start.date()} {end}" if is_time_of_day else end, first)
    if start.tzinfo is None or last.tzinfo is None:
        last = last.replace(tzinfo=start.tzinfo)
    length = last - start
    if is_time_of_day and length <= timedelta():  # It runs past midnight.
        return length + timedelta(days=1)
    if length < -timedelta(hours=1):
        raise ModelError(f"the range from {start} to {last} ends before it begins; correct it")
    # A range of dates may or may not include its last day.
    return length if length > timedelta() and ":" in end else None
