"""Read a cell of a column of times. Beside a date and time, it may hold an end and a zone's name.

The hard case is a tight dash. `02:00-03:00` is an hour's range, but in Brazil it is a time with its
UTC offset. No cell can tell, so the whole column does: an end moves along with its start, while an
offset stays.
"""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from asyncmpc.errors import ModelError
from asyncmpc.files import dates, zones
from asyncmpc.files.conventions import FirstInDate

_TIME_OF_DAY = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?i:[ap]\.?m\.?)?"
_DASH = r" [-–—] |–| to | bis "
# A time of day with no date, such as 15:30 or 3:30 pm, or a range of two.
CLOCK = re.compile(
    rf"{_TIME_OF_DAY}(?:Z|[-+][\d:]+|(?:{_DASH}|-){_TIME_OF_DAY}| ?\(?[A-Z]{{3,4}}\)?)?"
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
# Most cells are like this, with no range and no zone, and need none of the slower patterns.
_PLAIN = re.compile(r"\d+[-./]\d+[-./]\d+[ T]\d\d?:\d\d(:\d\d)?( [AP]M)?")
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
    if len(text) > 2 * dates.MOST_LETTERS or _PLAIN.fullmatch(text):
        return TimeCell(dates.parse(text, first), None, None)
    start, end = _ends(text, dash_is_range)
    label = _ZONE_LABEL.search(start) or _ZONE_LABEL.search(end)
    moment = dates.parse(dates.from_serial(_ZONE_LABEL.sub("", start)), first)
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
    return _MIDNIGHT.sub("", dates.from_serial(date))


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
    last = dates.parse(f"{start.date()} {end}" if is_time_of_day else end, first)
    if start.tzinfo is None or last.tzinfo is None:
        last = last.replace(tzinfo=start.tzinfo)
    length = last - start
    if is_time_of_day and length <= timedelta():  # It runs past midnight.
        return length + timedelta(days=1)
    if length < -timedelta(hours=1):
        raise ModelError(f"the range from {start} to {last} ends before it begins; correct it")
    # A range of dates may or may not include its last day.
    return length if length > timedelta() and ":" in end else None
