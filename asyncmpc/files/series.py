"""Turn a column into one value per step.

The rows are sorted by time and held until the next, as by a zero-order hold. That makes the series
piecewise constant, with every instant in just one piece, and a step gets its mean over the step.

A piece has no value if it lies between two ranges or outside the file, or if its row is *spoiled*:
its own time is bad or repeated, or a row beside it has a time that cannot be read. A step's mean is
NaN just if it touches a piece with no value. So only the rows that a run uses must be sound.
"""

import warnings
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import zones
from asyncmpc.files.columns import zone_label
from asyncmpc.files.conventions import Stamps
from asyncmpc.files.table import Table, is_missing
from asyncmpc.files.times import (
    Times,
    Trouble,
    are_ends,
    as_ends,
    read_agreeing,
    require_every_day_alike,
    warn_of_season,
    with_lengths,
)
from asyncmpc.model.arrays import Array, Indices, read_only
from asyncmpc.model.sizes import MOST_HORIZON, MOST_STEPS
from asyncmpc.text import counted

# --- Sorting the rows


def _sorted_rows(table: Table, column: str, times: Times) -> tuple[Indices, dict[int, ModelError]]:
    """The rows in the order of time, with one for each time, and the error of each spoiled one.

    `column` holds the values. A fault is raised here only if it spoils the whole series.
    """
    errors = {
        row: table.error(row, times.column, fault.reason) for row, fault in times.faults.items()
    }
    has_time = ~np.isnan(times.seconds)
    readable = np.flatnonzero(has_time)
    if len(readable) < len(table) and not zones.is_sorted(np.delete(times.seconds, list(errors))):
        raise errors[int(has_time.argmin())]  # A row with no time could then belong anywhere.

    spoiled: dict[int, ModelError] = {}
    is_placed = has_time.copy()
    values = table.column(column)
    for row, fault in times.faults.items():
        if fault.trouble is Trouble.NONEXISTENT and is_missing(values.text(row)):
            is_placed[row] = False  # Exports keep an empty row for the hour that never was.
            continue
        if has_time[row]:
            spoiled[row] = errors[row]
        if fault.trouble is not Trouble.AMBIGUOUS:
            # Its true time lies somewhere between those of the rows above and below it.
            for neighbour in _neighbours(row, readable):
                spoiled.setdefault(neighbour, errors[row])
    rows = np.flatnonzero(is_placed)
    if len(rows) < 2 and errors:
        raise errors[min(errors)]

    order = rows[np.argsort(times.seconds[rows], kind="stable")]
    is_duplicate = np.diff(times.seconds[order], prepend=-np.inf) == 0
    # Of several rows for one time the first keeps the place, and is spoiled by the second.
    for place in np.flatnonzero(is_duplicate[1:] & ~is_duplicate[:-1]).tolist():
        first, second = order[place : place + 2].tolist()
        spoiled.setdefault(first, errors.get(second) or _duplicate(table, times, first, second))
    return order[~is_duplicate], spoiled


def _neighbours(row: int, readable: Indices) -> list[int]:
    above = readable[: np.searchsorted(readable, row)][-1:]
    below = readable[np.searchsorted(readable, row, side="right") :][:1]
    return [*above.tolist(), *below.tolist()]


def _duplicate(table: Table, times: Times, first: int, second: int) -> ModelError:
    fixes = table.conventions.fixes
    fix = f"delete one, or {fixes.where}"
    if not times.is_daily and not times.aware:
        fix += f". If the clocks go back here, {fixes.zone}"
    return table.error(second, times.column, f"repeats the time of row {table.line(first)}; {fix}")


# --- The pieces


# In place of a row's index, these mark the pieces that belong to no row.
_BEFORE = -1
_AFTER = -2
_GAP = -3  # Between a range and the next row.
# A range such as 00:00 - 00:59 leaves no gap before the next.
_MOST_SECONDS_BETWEEN_RANGES = 60
# The last such range is taken to end on the next multiple of these seconds.
_RANGE_GRID_SECONDS = 300


class _Pieces(NamedTuple):
    """Piece `i` lasts from `begins[i]` to the next one's begin. The first begins at −∞."""

    begins: Array  # Counted as `Times.seconds` are.
    rows: Indices  # The row that gives its value, or else _BEFORE, _AFTER or _GAP.


def _dated(times: Times, order: Indices, *, are_ends: bool) -> _Pieces:
    """The first or last row, whose other end is unknown, is as long as its neighbour."""
    seconds = times.seconds[order]
    if are_ends:
        return _between(np.append(2 * seconds[0] - seconds[1], seconds), order, times)
    last_length = times.lengths[order[-1]]
    if np.isnan(last_length):
        last_length = seconds[-1] - seconds[-2]
    elif (to_grid := -last_length % _RANGE_GRID_SECONDS) <= _MOST_SECONDS_BETWEEN_RANGES:
        last_length += to_grid
    return _between(np.append(seconds, seconds[-1] + last_length), order, times)


def _daily(
    times: Times, order: Indices, zone: tzinfo, span: tuple[float, float], *, are_ends: bool
) -> _Pieces:
    """Times of day, repeated by the zone's wall clock over a span of time."""
    day = zones.DAY_SECONDS
    seconds = times.seconds[order] % day  # 24:00 is 00:00.
    rows = order[np.argsort(seconds)]
    seconds = np.sort(seconds)
    if are_ends:  # Each row's value then starts at the time of the row before it.
        rows = np.roll(rows, -1)
    one_day = _between(np.append(seconds, seconds[0] + day), rows, times)
    day_begins = one_day.begins[1:-1]
    day_rows = one_day.rows[1:-1]

    since, until = span
    changes = [each for each in zones.clock_changes(zone, since, until) if since < each < until]
    all_begins = []
    all_rows = []
    for begin, end in pairwise([since, *changes, until]):  # Within each, the UTC offset stays.
        offset = zones.offset_at(begin, zone)
        # A piece that holds at `begin` may have begun up to two midnights before it.
        days = np.arange((begin + offset) // day - 2, (end + offset) // day + 1)
        instants = (day * days[:, None] + day_begins).ravel() - offset
        first = np.searchsorted(instants, begin, side="right") - 1
        last = np.searchsorted(instants, end)
        all_begins.append(instants[first:last].clip(begin))
        all_rows.append(np.tile(day_rows, len(days))[first:last])
    return _Pieces(
        np.concatenate([[-np.inf], *all_begins, [until]]),
        np.concatenate([[_BEFORE], *all_rows, [_AFTER]]),
    )


def _between(bounds: Array, rows: Indices, times: Times) -> _Pieces:
    """Row `rows[i]` lasts from `bounds[i]` to the next bound, unless its range ends sooner."""
    ends = bounds[:-1] + times.lengths[rows]
    short = np.flatnonzero(bounds[1:] - ends > _MOST_SECONDS_BETWEEN_RANGES)
    begins = np.insert(bounds, short + 1, ends[short])
    rows = np.insert(np.append(rows, _AFTER), short + 1, _GAP)
    return _Pieces(np.append(-np.inf, begins), np.append(_BEFORE, rows))


# --- The means over the steps


# A sparse file may cover centuries, which no run needs.
_MOST_SPARE_STEPS = MOST_STEPS // 8
# Times that differ by no more than these seconds do so only by round-off.
_ROUND_OFF_SECONDS = 1e-5
# The season is looked up at about this many of the steps that are used.
_SEASON_SAMPLES = 40
# If this part of a file's rows are equally far apart, a longer wait means that rows are missing.
_REGULAR_PART = 0.8
_HOUR_SECONDS = 3600


@dataclass(frozen=True)
class Steps:
    """The steps of a run. `zone` is the one that the user named, if any."""

    start: datetime
    minutes: float
    count: int
    zone: str | None = None


def step_rows(table: Table, column: str, steps: int) -> Array:
    """A column without times, in which a row is a step. A single row holds for ever."""
    values = table.numbers(column)
    table.require_rows()
    if 1 < len(values) < steps:
        reason = f"the series ends after {len(values)} of the run's {steps} steps"
        raise table.error(-1, column, f"{reason}; add rows, or run fewer steps")
    return values


class Series:
    """A column of values with its times, as means over the steps of a run.

    `time_columns` must agree with each other. For `heed_header`, see `read_times`.
    """

    def __init__(
        self,
        table: Table,
        column: str,
        time_columns: list[str],
        steps: Steps,
        *,
        stamps: Stamps | None = None,
        heed_header: bool = True,
    ) -> None:
        self._table = table
        self._column = column
        self._steps = steps
        self._step_seconds = 60 * steps.minutes
        self._fixes = table.conventions.fixes
        self._heed_header = heed_header
        values = table.numbers_or_nan(column)
        table.require_rows()
        times = read_agreeing(table, time_columns, steps.zone, heed_header=heed_header)
        self._are_ends = are_ends(table, times, stamps)
        if self._are_ends:
            times = as_ends(table, times, steps.zone, heed_header=heed_header)
        else:
            times = with_lengths(table, times, steps.zone, heed_header=heed_header)
        self._times = times
        self._order, self._spoiled = _sorted_rows(table, column, times)
        self._origin = self._find_origin()

        laid_out = self._daily_pieces() if times.is_daily else self._dated_pieces()
        self._rows = laid_out.rows  # Each of these three has an entry for each piece.
        self._begins = laid_out.begins - self._origin
        self._held = np.where(self._rows >= 0, values[self._rows.clip(0)], np.nan)
        self._covered = self._count_covered()
        self._held[np.isin(self._rows, list(self._spoiled))] = np.nan
        count = max(self._covered, steps.count, 1)
        self._edges = self._step_seconds * np.arange(count + 1, dtype=float)
        self._means = _means(self._begins, self._held, self._edges)

    def means_at(self, needed: Indices) -> Array:
        """The mean over each step of the run. One that is not `needed` may be NaN."""
        missing = needed[np.isnan(self._means[needed])]
        if len(missing):
            raise self._why_none(int(missing[0]))
        self._warn_of_missing_rows(needed)
        if self._times.aware:
            sample = needed[:: len(needed) // _SEASON_SAMPLES + 1]
            moments = (self._origin + self._edges[sample]).tolist()
            warn_of_season(self._table, self._times, self._steps.zone, moments)
        return self._means[: self._steps.count]

    def means_ahead(self, ahead: int) -> Array:
        """The run's steps, and as many more as the file gives without a fault.

        The last plans look `ahead` steps beyond the run. The file may end there, but has no fault.
        """
        run = max(self._steps.count, 1)
        looked_at = min(run + ahead, self._covered)
        self.means_at(np.arange(max(run, looked_at)))
        first_missing = np.append(np.isnan(self._means), True).argmax()
        return read_only(self._means[:first_missing])

    def _count_covered(self) -> int:
        """The steps up to the file's last number. Blank rows after it do not count."""
        last = np.flatnonzero(~np.isnan(self._held)).max(initial=0)
        end = self._begins[last + 1] + _ROUND_OFF_SECONDS
        return int(np.clip(end / self._step_seconds, 0, self._steps.count + _MOST_SPARE_STEPS))

    def _find_origin(self) -> float:
        """The start of the first step, counted as `Times.seconds` are."""
        start = self._steps.start
        zone = self._steps.zone
        is_aware = start.tzinfo is not None
        if zone is None and self._times.aware != is_aware and not self._times.is_daily:
            has = "has a UTC offset or a zone, but the start of the run has none"
            reason = has if self._times.aware else "has no UTC offset, but the start of the run has"
            raise self._table.error(0, self._times.column, f"{reason}; {self._fixes.zone}")
        early, late = zones.early_and_late(start, zones.zone_if_named(zone))
        if early != late:
            what = "happens twice" if early < late else "is skipped"
            reason = f"{start} {what} in {zone}, as the clocks change; add its UTC offset"
            raise ModelError(reason, "time.start")
        return early

    def _dated_pieces(self) -> _Pieces:
        order = self._order
        if len(order) == 1 and self._spoiled:  # Every row has the same time.
            raise self._spoiled[int(order[0])]
        return _dated(self._times, order, are_ends=self._are_ends)

    def _daily_pieces(self) -> _Pieces:
        times = self._times
        order = self._order
        require_every_day_alike(self._table)
        if times.aware:
            reason = f"a time of day cannot have an offset; delete it, and {self._fixes.zone}"
            raise self._table.error(0, times.column, reason)
        if np.ptp(times.seconds[order]) == zones.DAY_SECONDS:
            reason = "24:00 repeats the time 00:00; delete one of the two"
            raise self._table.error(order[-1], times.column, reason)
        # As far as the last plan can look.
        until = self._origin + (self._steps.count + MOST_HORIZON) * self._step_seconds
        span = (self._origin, until)
        return _daily(times, order, self._wall_clock(), span, are_ends=self._are_ends)

    def _wall_clock(self) -> tzinfo:
        """The zone on whose clocks the times of day are read."""
        named = zones.zone_if_named(self._steps.zone)
        label = zone_label(self._times.column) if self._heed_header else None
        is_naive = named is None and self._steps.start.tzinfo is None
        if is_naive and label is None:
            return UTC  # Naive times are counted as UTC.
        zone = named if label is None else zones.zone_labelled(label, named)
        if zone is None or is_naive:
            reason = f"holds times of day, but on whose clock is not known; {self._fixes.zone}"
            raise self._table.column_error(self._times.column, reason)
        return zone

    def _why_none(self, step: int) -> ModelError:
        """The error of the first piece with no value that the step touches."""
        table = self._table
        first = int(np.searchsorted(self._begins, self._edges[step] + _ROUND_OFF_SECONDS)) - 1
        piece = first + int(np.isnan(self._held[first:]).argmax())
        owner = int(self._rows[piece])
        # A piece that has no row of its own is reported at the row beside it.
        row = owner
        if owner < 0:
            beside = self._rows[piece + 1 if owner == _BEFORE else piece - 1]
            row = int(beside if beside >= 0 else self._order[-1])
        if row in self._spoiled:
            return self._spoiled[row]
        if owner == _GAP:
            reason = "no row follows on where this range ends; add the missing rows"
            return table.error(row, self._times.column, reason)
        shown = self._steps.start.isoformat(" ")
        if owner == _BEFORE:
            reason = f"the series begins after the run does, at {shown}; {self._fixes.earlier}"
        elif owner == _AFTER:
            steps = f"{step} of the {counted(self._steps.count, 'step')}"
            reason = f"the series ends after {steps} from {shown}; {self._fixes.later}"
        else:
            reason = table.why_no_number(row, self._column)
        return table.error(row, self._column, reason)

    def _warn_of_missing_rows(self, needed: Indices) -> None:
        """A value holds until the next row. In an evenly spaced file, that may hide a hole."""
        lengths = np.diff(self._begins, append=np.inf)
        usual = np.median(lengths)
        if self._times.is_daily or np.mean(lengths[1:-1] == usual) < _REGULAR_PART:
            return
        # With no zone, the hour that the clocks skip looks like a hole.
        longest = 1.5 * usual + (0 if self._times.aware else _HOUR_SECONDS)
        at_start = np.searchsorted(self._begins, self._edges[needed], side="right") - 1
        holes = at_start[lengths[at_start] > longest]
        if len(holes):
            reason = (
                f"holds for {lengths[holes[0]] / _HOUR_SECONDS:g} hours, while most rows hold for "
                f"{usual / _HOUR_SECONDS:g}; if rows are missing there, add them"
            )
            error = self._table.error(self._rows[holes[0]], self._column, reason)
            warnings.warn(str(error), stacklevel=2)


def _means(begins: Array, held: Array, edges: Array) -> Array:
    """The mean between each two edges, of values that each hold from their begin to the next."""
    # Cut time wherever a piece or a step begins, and add up the parts of each step. That is because
    # differences of a running sum would round a constant price.
    cuts = np.union1d(edges, begins[(begins > 0) & (begins < edges[-1])])
    lengths = np.diff(cuts)
    values = held[np.searchsorted(begins, cuts[:-1], side="right") - 1]
    values[np.isnan(values) & (lengths <= _ROUND_OFF_SECONDS)] = 0.0
    firsts = np.searchsorted(cuts, edges[:-1])
    means: Array = np.add.reduceat(values * (lengths / edges[1]), firsts)
    return means
