"""Find a series' column of times, and say which interval each of its rows is for."""

import warnings
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from asyncmpc.files import dates, headers, time_cells, zones
from asyncmpc.files.contents import Content, columns_of
from asyncmpc.files.conventions import Stamps
from asyncmpc.files.layout import TIME_NAMES
from asyncmpc.files.table import JOIN, Table
from asyncmpc.files.times import Times, read_times

_INSTANT = timedelta(seconds=1)
_KINDS_OF_DAY = {"day", "days", "weekday", "weekdays", "weekend", "month", "months", "season"}


def time_columns(table: Table) -> list[str]:
    """The columns that could give the rows' times, with the likeliest first."""
    dated = columns_of(table, Content.MOMENTS, Content.DATES)
    usual = next(filter(table.has, TIME_NAMES), None)
    if usual is not None:
        # Only a column that names its zone claims to be the same time. Others may be anything.
        rivals = [name for name in dated if headers.zone_label(name)]
        found = [*table.parts(usual), *_starts(rivals, or_ends=False)]
    else:
        found = _starts(columns_of(table, Content.MOMENTS)) or _starts(dated)
        found.sort(key=lambda name: headers.zone_label(name) is None)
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
    starts = [name for name in names if not headers.says_end(name)]
    return starts or (names if or_ends else [])


def _hour_columns(table: Table) -> list[str]:
    return [
        name
        for name in table.distinct_names()
        if {"hour", "hours"} & set(headers.words(name)) and _has_bare_hours(table, name)
    ]


def _has_bare_hours(table: Table, column: str) -> bool:
    return all(time_cells.BARE_HOURS.fullmatch(text) for text in table.column(column).texts if text)


def read_agreeing(
    table: Table, columns: list[str], zone: str | None, *, heed_header: bool
) -> Times:
    """The times of the first column, if the others give the same instants."""
    times, *rivals = (read_times(table, name, zone, heed_header=heed_header) for name in columns)
    for rival in rivals:
        if rival.aware != times.aware:  # With no zone, the two cannot be compared.
            times = times if times.aware else rival
            continue
        differs = np.abs(rival.seconds - times.seconds) > 0
        differs[[*times.faults, *rival.faults]] = False
        if differs.any():
            fixes = table.conventions.fixes
            choices = " or ".join(
                fixes.time_column.format(name=each.column) for each in (times, rival)
            )
            check = fixes.zone if zone is None else f"check that {zone} is the right zone"
            reason = f"disagrees with the column {times.column!r}; {check}, or {choices}"
            raise table.error(int(differs.argmax()), rival.column, reason)
    return times


def are_ends(table: Table, times: Times, said: Stamps | None) -> bool:
    """Whether each row's time is the end of its interval. The user's word beats the header's."""
    if times.has_ranges:  # A range says it all.
        return False
    if said is not None:
        return said == "end"
    parts = table.parts(times.column)
    if headers.says_end(times.column):
        return True
    if len(parts) == 2 and _has_bare_hours(table, parts[1]):
        hours = {text.lstrip("0") for text in table.column(parts[1]).texts if text.isdecimal()}
        if hours and "" not in hours and not set(headers.words(parts[1])) & headers.START_WORDS:
            reason = "has no hour 0, so hour 1 may start or end at 01:00"
            raise table.column_error(times.column, f"{reason}; {table.conventions.fixes.stamps}")
    return False


def with_lengths(table: Table, times: Times, zone: str | None, *, heed_header: bool) -> Times:
    """The times as ranges, if they are named as starts and one other column has their ends."""
    *date, start = table.parts(times.column)
    held = (Content.CLOCKS,) if date or times.is_daily else (Content.MOMENTS, Content.DATES)
    found = [name for name in columns_of(table, *held) if headers.says_end(name)]
    is_start = headers.START_WORDS & set(headers.words(start))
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
        if _KINDS_OF_DAY & set(headers.words(name)) and len(set(table.texts(name))) > 1:
            is_the_clock = name in columns_of(table, Content.CLOCKS)
            if not is_the_clock and "ahead" not in headers.words(name):
                fix = f"give each row its date, or {table.conventions.fixes.where}"
                reason = f"tells days apart, but times of day repeat on every day; {fix}"
                raise table.column_error(name, reason)


def warn_of_season(table: Table, column: str, zone: str | None, moments: list[float]) -> None:
    """Warn if a header says CET, and is used in July. It may then mean UTC+1 all year."""
    label = headers.zone_label(column)
    if label not in zones.ABBREVIATIONS or label in zones.UNIVERSAL:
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
