"""Turn a column into one value per step.

The rows are first laid end to end on the time line, as *pieces*. A bad row, a gap and the time
outside the file each become a piece with no value, and with the error that explains it. A step's
mean is then NaN just if it touches such a piece. So only the rows that a run uses must be sound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import pairwise

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import headers, time_column, zones
from asyncmpc.files.conventions import Stamps
from asyncmpc.files.table import Table, is_missing
from asyncmpc.files.times import Times, Trouble
from asyncmpc.model.arrays import Array, Indices, read_only
from asyncmpc.model.sizes import MOST_HORIZON, MOST_STEPS
from asyncmpc.text import counted

# A sparse file may cover centuries, which no run needs.
_MOST_SPARE_STEPS = MOST_STEPS // 8
# Times that differ by no more than these seconds do so only by round-off.
_ROUND_OFF_SECONDS = 1e-5
# A range such as 00:00 - 00:59 leaves no gap before the next.
_MOST_SECONDS_BETWEEN_RANGES = 60
# The last such range is taken to end on the next multiple of these seconds.
_RANGE_GRID_SECONDS = 300
# The season is looked up at this many moments of a run, which finds a summer within ten years.
_SEASON_SAMPLES = 40
# In place of a row's index, these mark the pieces that belong to no row.
_BEFORE = -1
_AFTER = -2
_GAP = -3


@dataclass(frozen=True)
class Steps:
    """The steps of a run. `zone` is the one that the user named, if any."""

    start: datetime
    minutes: float
    count: int
    zone: str | None = None


@dataclass(frozen=True)
class Means:
    """The mean over each step, which is NaN where the file gives none."""

    values: Array
    why_none: Callable[[int], ModelError]  # The error for a step whose mean is NaN.
    ends_at: int  # The first step that reaches past the file's last value.


def step_rows(table: Table, column: str, steps: int) -> Array:
    """A column without times, in which a row is a step. A single row holds for ever."""
    values = table.numbers(column)
    table.require_rows()
    if 1 < len(values) < steps:
        reason = f"the series ends after {len(values)} of the run's {steps} steps"
        raise table.error(-1, column, f"{reason}; add rows, or run fewer steps")
    return values


def sound_means(means: Means, steps: int, ahead: int) -> Array:
    """The run's steps, and as many more as the file gives without a fault.

    The last plans look `ahead` steps beyond the run. The file may end there, but has no fault.
    """
    missing = np.flatnonzero(np.isnan(means.values))
    sound = int(missing[0]) if len(missing) else len(means.values)
    if len(missing) and (sound < max(steps, 1) or sound < min(steps + ahead, means.ends_at)):
        raise means.why_none(sound)
    return read_only(means.values[:sound])


def step_means(
    table: Table,
    column: str,
    clocks: list[str],
    steps: Steps,
    *,
    stamps: Stamps | None = None,
    heed_header: bool = True,
) -> Means:
    """The means of `column` over the steps, and over as many more as the file covers.

    `clocks` names the columns of times, which must agree.
    """
    values = table.numbers_or_nan(column)
    table.require_rows()
    times = time_column.read_agreeing(table, clocks, steps.zone, heed_header=heed_header)
    marks_ends = time_column.marks_ends(table, times, stamps)
    if marks_ends:
        times = time_column.as_ends(table, times, steps.zone, heed_header=heed_header)
    series = _Series(table, column, values, times, steps)
    return series.means(marks_ends=marks_ends)


@dataclass(frozen=True)
class _Pieces:
    """Piece `i` lasts from `begins[i]` to the next one's begin. The first has no beginning."""

    begins: Array
    rows: Indices  # The row that gives its value, or else _BEFORE, _AFTER or _GAP.


class _Series:
    """One column of values with its times. All seconds are counted as `Times.seconds` are."""

    def __init__(
        self, table: Table, column: str, values: Array, times: Times, steps: Steps
    ) -> None:
        self._table = table
        self._column = column
        self._values = values
        self._times = times
        self._steps = steps
        self._step_seconds = 60 * steps.minutes
        self._fixes = table.conventions.fixes
        # For a row that has a value and still cannot be used: the row whose time is at fault.
        self._blamed: dict[int, int] = {}
        self._repeats: dict[int, int] = {}  # For a row that repeats a time: the row before it.
        self._order = self._rows_in_order()
        self._origin = self._find_origin()

    def means(self, *, marks_ends: bool) -> Means:
        if self._times.is_daily:
            count = self._steps.count + MOST_HORIZON  # As far as the last plan can look.
            pieces = self._daily_pieces(self._origin + count * self._step_seconds, marks_ends)
        else:
            pieces = self._dated_pieces(marks_ends)
            count = self._steps.count + _MOST_SPARE_STEPS
        begins = pieces.begins - self._origin
        values = self._values.copy()
        values[list(self._blamed)] = np.nan
        held = np.where(pieces.rows >= 0, values[pieces.rows.clip(0)], np.nan)

        # Rows with no value at the end, such as tomorrow's prices, count as the end of the file.
        has_value = (pieces.rows >= 0) & ~np.isnan(self._values[pieces.rows.clip(0)])
        end = np.append(begins, np.inf)[np.flatnonzero(has_value).max(initial=0) + 1]
        ends_at = int(np.clip((end + _ROUND_OFF_SECONDS) / self._step_seconds, 0, count))
        edges = self._step_seconds * np.arange(max(ends_at, self._steps.count, 1) + 1, dtype=float)

        def why_none(step: int) -> ModelError:
            first = np.searchsorted(begins, edges[step] + _ROUND_OFF_SECONDS, side="right") - 1
            piece = first + int(np.isnan(held[first:]).argmax())
            return self._error(pieces, int(piece), step)

        if self._times.aware:
            used = self._origin + np.linspace(0, edges[self._steps.count], _SEASON_SAMPLES)
            time_column.warn_of_season(self._table, self._times.column, self._steps.zone, [*used])
        return Means(_means(begins, held, edges), why_none, ends_at)

    def _rows_in_order(self) -> Indices:
        """The rows that have a place in time, sorted. Those that cannot be used are blamed."""
        seconds = self._times.seconds
        placed = ~np.isnan(seconds)
        readable = np.flatnonzero(placed)
        cells = self._table.column(self._column)
        for row, fault in self._times.faults.items():
            if fault.trouble is Trouble.SKIPPED and is_missing(cells.text(row)):
                placed[row] = False  # Exports keep an empty row for the hour that never was.
            elif placed[row]:
                self._blamed[row] = row
                if fault.trouble is Trouble.SKIPPED:
                    # It falls on the hour after the change, but may be meant for the one before.
                    self._blame_neighbours(row, readable)
            else:
                self._blame_neighbours(row, readable)
        rows = np.flatnonzero(placed)
        if len(rows) < 2 and self._times.faults:
            raise self._time_error(min(self._times.faults))
        timeless = np.flatnonzero(np.isnan(seconds))
        gaps = np.diff(np.delete(seconds, list(self._times.faults)))
        if len(timeless) and (gaps < 0).any() and (gaps > 0).any():
            # In an unsorted file, a row with no time could belong anywhere.
            raise self._time_error(int(timeless[0]))

        order = rows[np.argsort(seconds[rows], kind="stable")]
        is_repeat = np.diff(seconds[order], prepend=-np.inf) == 0
        for place in np.flatnonzero(is_repeat).tolist():
            before, row = order[place - 1 : place + 1].tolist()
            self._repeats[row] = before
            self._blamed.setdefault(before, row)
        kept: Indices = order[~is_repeat]
        return kept

    def _blame_neighbours(self, row: int, readable: Indices) -> None:
        """A row with a bad time belongs somewhere between the rows above and below it."""
        above = readable[: np.searchsorted(readable, row)][-1:]
        below = readable[np.searchsorted(readable, row, side="right") :][:1]
        for neighbour in (*above.tolist(), *below.tolist()):
            self._blamed.setdefault(neighbour, row)

    def _find_origin(self) -> float:
        """The start of the first step."""
        start = self._steps.start
        zone = self._steps.zone
        is_aware = start.tzinfo is not None
        if zone is None and self._times.aware != is_aware and not self._times.is_daily:
            has = "has a UTC offset, but the start has none"
            reason = has if self._times.aware else "has no UTC offset, but the start has one"
            raise self._table.error(0, self._times.column, f"{reason}; {self._fixes.zone}")
        early, late = zones.early_and_late(start, None if zone is None else zones.zone_named(zone))
        if early != late:
            what = "happens twice" if early < late else "is skipped"
            reason = f"{start} {what} in {zone}, as the clocks change; add its UTC offset"
            raise ModelError(reason, "time.start")
        return early

    def _dated_pieces(self, marks_ends: bool) -> _Pieces:
        """The first or last row, whose other end is unknown, is as long as its neighbour."""
        seconds = self._times.seconds[self._order]
        if len(seconds) < 2:  # Every row has the same time.
            raise self._time_error(min(self._repeats))
        if marks_ends:
            return self._pieces(np.append(2 * seconds[0] - seconds[1], seconds), self._order)
        last_length = self._times.lengths[self._order[-1]]
        if np.isnan(last_length):
            last_length = seconds[-1] - seconds[-2]
        elif (to_grid := -last_length % _RANGE_GRID_SECONDS) <= _MOST_SECONDS_BETWEEN_RANGES:
            last_length += to_grid
        return self._pieces(np.append(seconds, seconds[-1] + last_length), self._order)

    def _pieces(self, bounds: Array, rows: Indices) -> _Pieces:
        """Row `rows[i]` lasts from `bounds[i]` to the next bound, unless its range ends sooner."""
        ends = bounds[:-1] + self._times.lengths[rows]
        short = np.flatnonzero(bounds[1:] - ends > _MOST_SECONDS_BETWEEN_RANGES)
        begins = np.insert(bounds, short + 1, ends[short])
        rows = np.insert(np.append(rows, _AFTER), short + 1, _GAP)
        return _Pieces(np.append(-np.inf, begins), np.append(_BEFORE, rows))

    def _daily_pieces(self, until: float, marks_ends: bool) -> _Pieces:
        """Times of day, repeated by the wall clock from the origin on."""
        day = zones.DAY_SECONDS
        seconds = self._times.seconds[self._order] % day
        if self._times.aware:
            reason = f"a time of day cannot have an offset; delete it, and {self._fixes.zone}"
            raise self._table.error(0, self._times.column, reason)
        if len(np.unique(seconds)) < len(seconds):
            reason = "24:00 repeats the time 00:00; delete one of the two"
            raise self._table.error(self._order[-1], self._times.column, reason)
        rows = self._order[np.argsort(seconds)]
        seconds = np.sort(seconds)
        if marks_ends:  # Each row's value then starts at the time of the row before it.
            rows = np.roll(rows, -1)
        one_day = self._pieces(np.append(seconds, seconds[0] + day), rows)
        starts = one_day.begins[1:-1]

        zone = self._wall_clock()
        changes = zones.clock_changes(zone, self._origin, until)
        stretches = [self._origin, *(t for t in changes if self._origin < t < until), until]
        begins = []
        owners = []
        for begin, end in pairwise(stretches):  # Within each, the UTC offset stays the same.
            offset = zones.offset_at(begin, zone)
            days = np.arange((begin + offset) // day - 2, (end + offset) // day + 1)
            instants = (day * days[:, None] + starts).ravel() - offset
            first = np.searchsorted(instants, begin, side="right") - 1
            last = np.searchsorted(instants, end)
            begins.append(instants[first:last].clip(begin))
            owners.append(np.tile(one_day.rows[1:-1], len(days))[first:last])
        return _Pieces(
            np.concatenate([[-np.inf], *begins, [until]]),
            np.concatenate([[_BEFORE], *owners, [_AFTER]]),
        )

    def _wall_clock(self) -> tzinfo:
        """The zone whose clocks the times of day are read on."""
        named = None if self._steps.zone is None else zones.zone_named(self._steps.zone)
        label = headers.zone_label(self._times.column)
        start = self._steps.start
        if named is None and start.tzinfo is None and label is None:
            return UTC  # Naive times are counted as UTC.
        zone = named if label is None else zones.zone_labelled(label, named)
        if zone is None or (named is None and start.tzinfo is None):
            reason = f"holds times of day, but on whose clock is not known; {self._fixes.zone}"
            raise ModelError(reason, f"{self._table.path}: column {self._times.column!r}")
        return zone

    def _error(self, pieces: _Pieces, piece: int, step: int) -> ModelError:
        """Why the piece that a step touches has no value."""
        table = self._table
        row = int(pieces.rows[piece])
        shown = self._steps.start.isoformat(" ")
        if row in self._blamed:
            return self._time_error(self._blamed[row])
        if row >= 0:
            return table.error(row, self._column, table.why_no_number(row, self._column))
        if row == _GAP:
            reason = "no row follows on where this range ends; add the missing rows"
            before = pieces.rows[piece - 1]
            return table.error(
                before if before >= 0 else self._order[-1], self._times.column, reason
            )
        outermost = int(self._order[0 if row == _BEFORE else -1])
        if outermost in self._blamed:
            return self._time_error(self._blamed[outermost])
        if row == _BEFORE:
            reason = f"the series begins after the run does, at {shown}; {self._fixes.earlier}"
        else:
            steps = counted(self._steps.count, "step")
            reason = (
                f"the series ends after {step} of the {steps} from {shown}; {self._fixes.later}"
            )
        return table.error(outermost, self._column, reason)

    def _time_error(self, row: int) -> ModelError:
        if row in self._times.faults:
            return self._table.error(row, self._times.column, self._times.faults[row].reason)
        fix = f"delete one, or {self._fixes.where}"
        if not self._times.aware and not self._times.is_daily:
            fix += f". If the clocks go back here, {self._fixes.zone}"
        reason = f"repeats the time of row {self._table.line(self._repeats[row])}; {fix}"
        return self._table.error(row, self._times.column, reason)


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
