"""Find a table's column of times, place each row on the time line, and say what interval it is for.

A time's zone comes from the first of these that gives one: its cell, its header, a column of zones,
the user. A row's time may start its interval or end it, or the row may give both ends as a range.

Two kinds of trouble are kept apart. A bad row, such as an empty cell, is only noted, since the
caller may never use it. A doubt that the user can settle for the whole file, such as whether days
or months come first, is an error at once: skipping those rows would hide a misread.
"""

import re
import warnings
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import dates, zones
from asyncmpc.files.columns import START_WORDS, Content, columns_of, says_end, words, zone_label
from asyncmpc.files.conventions import FirstInDate, Stamps
from asyncmpc.files.layout import TIME_NAMES, Column, plain
from asyncmpc.files.table import JOIN, Table, is_missing
from asyncmpc.model.arrays import Array

# --- Reading a column of times


# Times of day alone are read as if they were on this day, whose midnight is 0 seconds.
_ANY_DAY = "1970-01-01"
# The longest day, when the clocks go back.
_MOST_HOURS = 25
# It parts a time from the zone that another column gives it. No cell holds this character.
_BEFORE_ZONE = "\0"
# Two zones are compared at about this many of a column's times.
_ZONE_SAMPLES = 100


class Trouble(Enum):
    MISSING = auto()
    UNREADABLE = auto()
    NONEXISTENT = auto()  # The clocks go forward over it.
    AMBIGUOUS = auto()  # The clocks go back over it, and nothing says which pass is meant.
    IN_DOUBT = auto()  # The user must settle it for the whole file.


class Fault(NamedTuple):
    trouble: Trouble
    reason: str


@dataclass(frozen=True)
class Times:
    """A column of times. Each array has an entry for each row."""

    column: str  # As the header spells it, or NAME+NAME.
    seconds: Array  # Since 1970, with naive times counted as UTC. It is NaN if unreadable.
    offsets: Array  # The seconds by which the row's own clock is ahead of UTC. NaN if naive.
    lengths: Array  # The seconds that a range lasts. It is NaN for any other cell.
    faults: dict[int, Fault]  # By row.
    is_daily: bool  # Whether these are times of day, in seconds from midnight.
    zone: tzinfo | None  # Of the times that give none: the header's, or else the user's.
    is_by_header: bool  # Whether the header's zone placed any of them, and nothing confirms it.

    @property
    def has_ranges(self) -> bool:
        return not np.isnan(self.lengths).all()

    @cached_property
    def aware(self) -> bool:
        return not np.isnan(self.offsets).all()


class _Reading(NamedTuple):
    """One distinct text. `zones.py` explains its early and late reading."""

    early: float = np.nan
    late: float = np.nan
    wall: float = np.nan  # The time on its own clock, counted as UTC. It is NaN if naive.
    length: float = np.nan
    has_own_zone: bool = False


def read_times(
    table: Table,
    column: str,
    zone: str | None = None,
    *,
    heed_header: bool = True,
    nudge: timedelta = timedelta(),
) -> Times:
    """Read the selected rows, with `zone` for the times that give none.

    Without `heed_header`, a zone in the column's name is ignored. With a `nudge`, each time gets
    the UTC offset of the moment that long before it. That matters only at a change of the clocks.
    """
    parts = _with_its_date(table, table.parts(column))
    name = JOIN.join(parts)
    is_daily = len(parts) == 1 and parts[0] in columns_of(table, Content.CLOCKS)
    _refuse_counted_periods(table, parts)
    cells = table.joined(parts, dates.joined) if parts[1:] else table.column(name)
    named = zones.zone_if_named(zone)
    default_zone: tzinfo | None = named
    label = zone_label(name) if heed_header else None
    if label is not None:
        default_zone = zones.zone_labelled(label, named)

    zone_column = _zone_column(table, parts, named) if heed_header and not label else None
    if zone_column is not None and not is_daily:
        with_zones = table.joined([*parts, zone_column], _with_zone)
    else:
        with_zones = cells

    def read_all() -> tuple[Array, dict[int, Fault]]:
        reader = _Reader(table, parts, named, None if is_daily else default_zone, nudge)
        return reader.read(with_zones, is_daily=is_daily)

    key = ("times", name, zone, heed_header, nudge)
    readings, faults_by_text = table.once(key, read_all)
    early, late, wall, lengths, has_own_zone = readings[with_zones.codes].T
    needs_zone = bool((~np.isnan(early) & (has_own_zone == 0)).any())
    if label is not None and default_zone is None and needs_zone:
        raise table.column_error(name, _why_no_zone(table, label, named))
    faulty = np.flatnonzero(np.isnan(early)).tolist()
    faults = {row: faults_by_text[with_zones.codes[row]] for row in faulty}
    for row, fault in faults.items():
        if fault.trouble is Trouble.IN_DOUBT:
            raise table.error(row, name, fault.reason)
    if heed_header and not label and needs_zone:
        _warn_of_title(table, name, early, named)
    has_zone = ~np.isnan(wall)
    naive = np.flatnonzero(~has_zone & ~np.isnan(early))
    if len(naive) and has_zone.any():
        reason = f"has no UTC offset, but other rows do; add it, or {table.conventions.fixes.zone}"
        raise table.error(naive[0], name, f"{cells.text(naive[0])!r} {reason}")

    seconds, clock_faults = _through_clock_changes(early, late, cells, default_zone)
    offsets = np.round(wall - seconds)
    faults |= clock_faults
    is_by_header = label is not None and needs_zone
    return Times(name, seconds, offsets, lengths, faults, is_daily, default_zone, is_by_header)


def _through_clock_changes(
    early: Array, late: Array, cells: Column, zone: tzinfo | None
) -> tuple[Array, dict[int, Fault]]:
    """Each row's instant, and the faults of the rows that a change of the clocks leaves open."""
    faults = {}
    for row in np.flatnonzero(early > late).tolist():
        reason = f"is skipped in {zone}, where the clocks go forward; correct the time or the zone"
        faults[row] = Fault(Trouble.NONEXISTENT, f"{cells.text(row)!r} {reason}")
    seconds = early.copy()
    possible = np.flatnonzero(early <= late)
    seconds[possible], still_open = zones.infer_ambiguous(early[possible], late[possible])
    for row in possible[still_open].tolist():
        reason = f"happens twice in {zone}, where the clocks go back; add its UTC offset"
        faults[row] = Fault(Trouble.AMBIGUOUS, f"{cells.text(row)!r} {reason}, as in 02:30+01:00")
    return seconds, faults


def _with_its_date(table: Table, parts: list[str]) -> list[str]:
    """Times of day take their dates from the column `date`, or else from the only one of dates."""
    clocks = columns_of(table, Content.CLOCKS)
    if parts[0] not in clocks:
        return parts
    if len(parts) == 2:  # They were named in the other order.
        return parts[::-1]
    dated = columns_of(table, Content.DATES, Content.MOMENTS)
    chosen = table.parts("date") if table.has("date") and plain(parts[0]) != "date" else dated
    if len(chosen) > 1:
        fix = table.conventions.fixes.time_column.format(name=f"{chosen[0]}{JOIN}{parts[0]}")
        reason = f"holds only times of day; say which column has their dates: {fix}"
        raise table.column_error(parts[0], reason)
    return [*chosen, *parts]


def _warn_of_title(table: Table, column: str, seconds: Array, named: ZoneInfo | None) -> None:
    """A zone in a title may be that of the rows, or only that of the time of the export."""
    label = zone_label(table.title)
    if label is None or (named is not None and named.key in table.title):
        return
    if named is not None and (titled := zones.zone_labelled(label, named)):
        known = seconds[~np.isnan(seconds)]
        sample = known[:: len(known) // _ZONE_SAMPLES + 1].tolist()
        if all(zones.offset_at(each, titled) == zones.offset_at(each, named) for each in sample):
            return
    warnings.warn(
        f"{table.path}: the title mentions {label}, but column {column!r} is read as local "
        f"time. If it is in {label}, add that to its name.",
        stacklevel=2,
    )


def _refuse_counted_periods(table: Table, parts: list[str]) -> None:
    """Half hours that are numbered from 1 to 48 must not pass for hours."""
    numbers = [text for part in parts[1:] for text in table.column(part).texts if text.isdecimal()]
    if any(len(text) <= 2 and int(text) > _MOST_HOURS for text in numbers):
        reason = "counts periods, not hours; use a column with the time of day instead"
        raise table.column_error(parts[1], reason)


def _zone_column(table: Table, parts: list[str], named: ZoneInfo | None) -> str | None:
    """The column that gives the zone of each row's time, such as `End Time Zone`.

    With no zone named, local times stay as they are written, unless some rows are in UTC.
    """
    found = [
        name
        for name in table.distinct_names()
        if {"zone", "timezone", "tz"} & set(words(name)) and name not in parts
        if all(is_missing(text) or zones.is_label(text) for text in table.column(name).texts)
    ]
    has_utc = any(text in zones.UNIVERSAL for name in found for text in table.column(name).texts)
    if len(found) > 1:
        found = [name for name in found if says_end(name) == says_end(parts[-1])]
    return found[0] if len(found) == 1 and (named is not None or has_utc) else None


def _with_zone(*cells: str) -> str:
    """One text from a time's cells and, last, the cell with its zone."""
    *parts, zone = cells
    time = dates.joined(*parts) if parts[1:] else parts[0]
    return time if is_missing(zone) else f"{time}{_BEFORE_ZONE}{zone}"


def _why_no_zone(table: Table, label: str, named: ZoneInfo | None) -> str:
    if named is None:
        return f"{label} may stand for several time zones; {table.conventions.fixes.zone}"
    return f"{label} is not a time of {named}; correct the zone, or write an offset such as UTC-5"


class _Reader:
    """Reads each distinct text of one column."""

    def __init__(
        self,
        table: Table,
        parts: list[str],
        named: ZoneInfo | None,
        default_zone: tzinfo | None,
        nudge: timedelta,
    ) -> None:
        self._table = table
        self._named = named  # The zone that the user gave.
        self._default_zone = default_zone  # The zone of a cell that gives none.
        self._nudge = nudge
        self._first = _first_in_dates(table, parts[0])
        self._dash_is_range = dates.dashes_are_ranges(table.column(parts[-1]).texts)

    def read(self, cells: Column, *, is_daily: bool) -> tuple[Array, dict[int, Fault]]:
        """A `_Reading` for each text, as the rows of an array, and the faults by code."""
        readings = []
        faults = {}
        for code, text in enumerate(cells.texts):
            result = self._read_text(dates.joined(_ANY_DAY, text) if is_daily else text)
            if isinstance(result, Fault):
                faults[code] = result._replace(reason=result.reason.replace(f"{_ANY_DAY} ", ""))
                result = _Reading()
            readings.append(result)
        return np.array(readings, dtype=np.float64).reshape(-1, len(_Reading._fields)), faults

    def _read_text(self, text: str) -> _Reading | Fault:
        text, _, beside = text.partition(_BEFORE_ZONE)
        try:
            cell = dates.read(text, self._first, dash_is_range=self._dash_is_range)
        except dates.OrderUnknownError:
            reason = "may have the day or the month first, and the file does not settle it"
            fix = self._table.conventions.fixes.date_order
            return Fault(Trouble.IN_DOUBT, f"{text!r} {reason}; {fix}")
        except ModelError as error:
            is_blank = all(map(is_missing, text.split()))
            return Fault(Trouble.MISSING if is_blank else Trouble.UNREADABLE, error.reason)

        moment = cell.moment
        zone = self._default_zone
        label = cell.zone_label or beside
        if label and moment.tzinfo is None:
            zone = zones.zone_labelled(label, self._named)
            if zone is None:
                return Fault(Trouble.IN_DOUBT, _why_no_zone(self._table, label, self._named))
            in_force = _in_force(moment, zone, label)
            # People write CET in July both for the wall clock and for UTC+1. A column of zones
            # often has one name all year, and so only says which clocks are meant.
            if in_force is None and cell.zone_label in zones.ABBREVIATIONS:
                reason = f"{label} is not in force at {moment} in {zone}"
                return Fault(Trouble.UNREADABLE, f"{reason}; write its UTC offset instead")
            moment = in_force or moment
        early, late = zones.early_and_late(moment - self._nudge, zone)
        nudge = self._nudge.total_seconds()
        wall, _ = zones.early_and_late(moment.replace(tzinfo=None), None)
        is_naive = zone is None and moment.tzinfo is None
        length = np.nan if cell.length is None else cell.length.total_seconds()
        has_own_zone = bool(label) or moment.tzinfo is not None
        wall = np.nan if is_naive else wall
        return _Reading(early + nudge, late + nudge, wall, length, has_own_zone)


def _in_force(moment: datetime, zone: tzinfo, abbreviation: str) -> datetime | None:
    """The moment with the offset that the abbreviation stands for, if the zone has that then."""
    for fold in (0, 1):
        local = moment.replace(tzinfo=zone, fold=fold)
        if local.tzname() == abbreviation:
            return zones.with_offset(local.timestamp(), zone)
    return None


# --- The order of day and month


# A reading fits the rows better if it makes a stay, or the whole table, this many times shorter.
_TIMES_SHORTER = 4


def _first_in_dates(table: Table, column: str) -> FirstInDate | None:
    """What the column's own dates show, or else what the user said, or else the other columns.

    Dates that show both orders settle nothing, as each of the others could be either.
    """

    def shown(names: list[str]) -> set[FirstInDate]:
        written = (date for name in names for date in _written(table, name) if date)
        return {date.first_shown for date in written if date.first_shown}

    written = [date for date in _written(table, column) if date]
    if not written:
        return None
    said = table.conventions.first_in_dates
    fixes = table.conventions.fixes
    if said == "year":
        return said
    if said is None and dates.seem_year_first(written):
        reason = f"its dates may have the year first or last; {fixes.year_order}"
        raise table.column_error(column, reason)
    orders = shown([column])
    if not orders and said is None:
        orders = shown(columns_of(table, Content.DATES, Content.MOMENTS))
    if len(orders) == 1:
        return orders.pop()
    if said is None and any(date.has_points and date.is_in_doubt for date in written):
        if orders:
            reason = f"some dates have the day first, and some the month; {fixes.date_order}"
            raise table.column_error(column, reason)
        table.once("points", lambda: _doubt_points(table.whole(), column))
    return said


def _written(table: Table, column: str) -> list[dates.YearLast | None]:
    """For each distinct text of the column, its date, if the year may come last in it."""
    texts = table.column(column).texts
    return table.once(("year last", column), lambda: list(map(dates.year_last, texts)))


def _doubt_points(table: Table, column: str) -> None:
    """Points suggest that the day comes first, unless the rows fit far better the other way round.

    With day and month swapped, one night becomes a month. So a stay would last that long, or a
    series would have such a hole. Sessions that merely lie far apart are possible, and only warn.
    """
    dated = list(dict.fromkeys([column, *columns_of(table, Content.DATES, Content.MOMENTS)]))
    by_day, by_month = (_day_numbers(table, dated, first) for first in ("day", "month"))
    has_clock = columns_of(table, Content.MOMENTS, Content.CLOCKS)
    if not has_clock and len(np.unique(by_day[:, 0])) == len(by_day):
        return  # It has a row for each date, and may well have one for the first of each month.

    def is_far_longer(axis: int | None) -> bool:
        one, other = (
            np.max(np.nanmax(days, axis) - np.nanmin(days, axis)) + 1 for days in (by_day, by_month)
        )
        return bool(one >= _TIMES_SHORTER * other)

    fix = table.conventions.fixes.date_order
    reason = f"its dates have points, but fit the rows better with the month first; {fix}"
    if is_far_longer(axis=1) or (len(dated) == 1 and is_far_longer(axis=None)):
        raise table.column_error(column, reason)
    if is_far_longer(axis=None):
        reason = f"is read with the day first, but the month first brings its dates closer; {fix}"
        warnings.warn(str(table.column_error(column, reason)), stacklevel=2)


def _day_numbers(table: Table, columns: list[str], first: FirstInDate) -> Array:
    """Of (rows, columns), for the rows that have a date of numbers. Any other cell gives NaN."""
    by_column = []
    for name in columns:
        written = _written(table, name)
        numbers = [date.day_number(first) if date else np.nan for date in written]
        by_column.append(np.take(numbers, table.column(name).codes))
    days = np.column_stack(by_column)
    kept: Array = days[~np.isnan(days).all(axis=1)]
    return kept


# --- Finding a series' times, and the interval of each row


_INSTANT = timedelta(seconds=1)
_KINDS_OF_DAY = {"day", "days", "weekday", "weekdays", "weekend", "month", "months", "season"}


def time_columns(table: Table) -> list[str]:
    """The columns that could give the rows' times, with the likeliest first."""
    dated = columns_of(table, Content.MOMENTS, Content.DATES)
    usual = next(filter(table.has, TIME_NAMES), None)
    if usual is not None:
        # Only a column that names its zone claims to be the same time. Others may be anything.
        rivals = [name for name in dated if zone_label(name)]
        found = [*table.parts(usual), *_starts(rivals, or_ends=False)]
    else:
        found = _starts(columns_of(table, Content.MOMENTS)) or _starts(dated)
        found.sort(key=lambda name: zone_label(name) is None)
    if not found:
        # Reading such a column is an error, which is better than taking each row for a step.
        repeated = table.repeated_names()
        return [name for name in repeated if any(map(dates.looks_dated, repeated[name].texts))][:1]
    if found[0] not in columns_of(table, Content.DATES):
        return found

    # Dates that repeat need a time of day, which may stand in a column of any name.
    days = table.column(found[0])
    if len(np.unique(days.codes)) < len(table):
        clocks = _starts(columns_of(table, Content.CLOCKS)) or _hour_columns(table)
        if clocks:
            return [f"{found[0]}{JOIN}{clock}" for clock in clocks]
    return found


def daily_columns(table: Table) -> list[str]:
    """The columns of times of day, which give the times of a file that has no dates."""
    return _starts(columns_of(table, Content.CLOCKS))


def _starts(names: list[str], *, or_ends: bool = True) -> list[str]:
    """Of `start` and `end` only the first. A column of ends counts if there is no other."""
    starts = [name for name in names if not says_end(name)]
    return starts or (names if or_ends else [])


def _hour_columns(table: Table) -> list[str]:
    return [
        name
        for name in table.distinct_names()
        if {"hour", "hours"} & set(words(name)) and _has_bare_hours(table, name)
    ]


def _has_bare_hours(table: Table, column: str) -> bool:
    return all(dates.BARE_HOURS.fullmatch(text) for text in table.column(column).texts if text)


def read_agreeing(
    table: Table, columns: list[str], zone: str | None, *, heed_header: bool
) -> Times:
    """The times of the first column, if the others give the same instants."""
    times, *rivals = (read_times(table, name, zone, heed_header=heed_header) for name in columns)
    for rival in rivals:
        if rival.aware != times.aware:  # With no zone, the two cannot be compared.
            times = times if times.aware else rival
            continue
        is_one_clock = zone_label(rival.column) == zone_label(times.column)
        differs = np.abs(rival.seconds - times.seconds) > 0
        differs[[*times.faults, *rival.faults]] = False
        if differs.any():
            fixes = table.conventions.fixes
            choices = " or ".join(
                fixes.time_column.format(name=each.column) for each in (times, rival)
            )
            check = fixes.zone if zone is None else f"check that {zone} is the right zone"
            fix = f"{check}, or {choices}"
            ahead = np.delete(rival.seconds - times.seconds, [*times.faults, *rival.faults])
            if is_one_clock and ((ahead > 0).all() or (ahead < 0).all()):
                # The later one would put every value an interval late.
                start = fixes.time_column.format(name=(times if ahead[0] > 0 else rival).column)
                fix = f"if the two start and end an interval, {start}. If not, name the right one"
            reason = f"disagrees with the column {times.column!r}; {fix}"
            raise table.error(int(differs.argmax()), rival.column, reason)
        if not is_one_clock:  # The rival confirms how the header's zone was read.
            times = replace(times, is_by_header=False)
    return times


def are_ends(table: Table, times: Times, said: Stamps | None) -> bool:
    """Whether each row's time is the end of its interval. The user's word beats the header's."""
    if times.has_ranges:  # A range says it all.
        return False
    if said is not None:
        return said == "end"
    parts = table.parts(times.column)
    if says_end(times.column):
        return True
    if len(parts) == 2 and _has_bare_hours(table, parts[1]):
        hours = {text.lstrip("0") for text in table.column(parts[1]).texts if text.isdecimal()}
        if hours and "" not in hours and not set(words(parts[1])) & START_WORDS:
            reason = "has no hour 0, so hour 1 may start or end at 01:00"
            raise table.column_error(times.column, f"{reason}; {table.conventions.fixes.stamps}")
    clocks = table.column(parts[-1]).texts if len(parts) == 2 or times.is_daily else []
    midnights = {int(match[1]) for text in clocks if (match := re.match(r"(0?0|24):00", text))}
    if midnights == {24} and not set(words(parts[-1])) & START_WORDS:
        reason = "has 24:00 and no 00:00, as ends of intervals do, but is read as their starts"
        doubt = table.column_error(times.column, f"{reason}; {table.conventions.fixes.stamps}")
        warnings.warn(str(doubt), stacklevel=2)
    return False


def with_lengths(table: Table, times: Times, zone: str | None, *, heed_header: bool) -> Times:
    """The times as ranges, if they are named as starts and one other column has their ends."""
    *date, start = table.parts(times.column)
    held = (Content.CLOCKS,) if date or times.is_daily else (Content.MOMENTS, Content.DATES)
    found = [name for name in columns_of(table, *held) if says_end(name)]
    is_start = START_WORDS & set(words(start))
    if len(found) != 1 or not is_start or times.has_ranges:
        return times
    ends = read_times(table, JOIN.join([*date, *found]), zone, heed_header=heed_header)
    if ends.aware != times.aware:
        return times
    lengths = ends.seconds - times.seconds
    if held == (Content.CLOCKS,):
        lengths[lengths <= 0] += zones.DAY_SECONDS  # It runs past midnight.
    elif not any(":" in text for text in table.column(found[0]).texts):
        lengths += zones.DAY_SECONDS  # A last day may be included.
    # Around a change of the clocks an end may be unclear. That row then holds until the next.
    lengths[[*ends.faults]] = np.nan
    lengths[lengths <= 0] = np.nan
    return replace(times, lengths=lengths)


def as_ends(table: Table, times: Times, zone: str | None, *, heed_header: bool) -> Times:
    """The times, read as ends of intervals.

    The interval before a change of the clocks ends at 02:00 by the old clock, which is 03:00 by
    the new one. Files differ in which they write, so the reading with fewer faults is taken.
    """

    def troubles(each: Times) -> int:
        return len(each.faults) + len(each.seconds) - len(np.unique(each.seconds))

    if not troubles(times):
        return times
    by_old_clock = read_times(table, times.column, zone, heed_header=heed_header, nudge=_INSTANT)
    return min(times, by_old_clock, key=troubles)


def require_every_day_alike(table: Table) -> None:
    """Times of day repeat daily, so a column that tells days or seasons apart would be ignored."""
    for name in table.distinct_names():
        if _KINDS_OF_DAY & set(words(name)) and len(set(table.texts(name))) > 1:
            is_the_clock = name in columns_of(table, Content.CLOCKS)
            if not is_the_clock and "ahead" not in words(name):
                fix = f"give each row its date, or {table.conventions.fixes.where}"
                reason = f"tells days apart, but times of day repeat on every day; {fix}"
                raise table.column_error(name, reason)


def warn_of_season(table: Table, times: Times, zone: str | None, moments: list[float]) -> None:
    """Warn if a header says CET, and is used in July. It may then mean UTC+1 all year."""
    column = times.column
    label = zone_label(column)
    if not times.is_by_header or label not in zones.ABBREVIATIONS or label in zones.UNIVERSAL:
        return
    place = zones.zone_labelled(label, zones.zone_if_named(zone))
    in_force = {datetime.fromtimestamp(each, place).tzname() for each in moments} - {label}
    if place is not None and in_force:
        warnings.warn(
            f"{table.path}: column {column!r} is read by the clocks of {place}, which show "
            f"{in_force.pop()} then. If it keeps {label} all year, write its offset in the header "
            "instead, such as UTC+1.",
            stacklevel=2,
        )
