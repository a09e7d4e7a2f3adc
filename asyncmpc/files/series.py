"""Turn a column into one value per step.

The rows are sorted (`placing.py`) and laid end to end as pieces of time (`pieces.py`). A piece has
no value if its row is bad, or if it lies between two ranges or outside the file. A step's mean is
NaN just if it touches such a piece. So only the rows that a run uses must be sound.
"""

import warnings
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import headers, pieces, time_column, zones
from asyncmpc.files.conventions import Stamps
from asyncmpc.files.pieces import Pieces
from asyncmpc.files.placing import place_rows
from asyncmpc.files.table import Table
from asyncmpc.model.arrays import Array, Indices, read_only
from asyncmpc.model.sizes import MOST_HORIZON, MOST_STEPS
from asyncmpc.text import counted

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
        times = time_column.read_agreeing(table, time_columns, steps.zone, heed_header=heed_header)
        self._are_ends = time_column.are_ends(table, times, stamps)
        if self._are_ends:
            times = time_column.as_ends(table, times, steps.zone, heed_header=heed_header)
        else:
            times = time_column.with_lengths(table, times, steps.zone, heed_header=heed_header)
        self._times = times
        self._placing = place_rows(table, column, times)
        self._origin = self._find_origin()

        laid_out = self._daily_pieces() if times.is_daily else self._dated_pieces()
        self._rows = laid_out.rows  # Each of these three has an entry for each piece.
        self._begins = laid_out.begins - self._origin
        self._held = np.where(self._rows >= 0, values[self._rows.clip(0)], np.nan)
        self._covered = self._count_covered()
        self._held[np.isin(self._rows, list(self._placing.spoiled))] = np.nan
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
            time_column.warn_of_season(self._table, self._times.column, self._steps.zone, moments)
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

    def _dated_pieces(self) -> Pieces:
        order = self._placing.order
        if len(order) == 1 and self._placing.spoiled:  # Every row has the same time.
            raise self._placing.spoiled[int(order[0])]
        return pieces.dated(self._times, order, are_ends=self._are_ends)

    def _daily_pieces(self) -> Pieces:
        times = self._times
        order = self._placing.order
        time_column.require_every_day_alike(self._table)
        if times.aware:
            reason = f"a time of day cannot have an offset; delete it, and {self._fixes.zone}"
            raise self._table.error(0, times.column, reason)
        if np.ptp(times.seconds[order]) == zones.DAY_SECONDS:
            reason = "24:00 repeats the time 00:00; delete one of the two"
            raise self._table.error(order[-1], times.column, reason)
        # As far as the last plan can look.
        until = self._origin + (self._steps.count + MOST_HORIZON) * self._step_seconds
        span = (self._origin, until)
        return pieces.daily(times, order, self._wall_clock(), span, are_ends=self._are_ends)

    def _wall_clock(self) -> tzinfo:
        """The zone on whose clocks the times of day are read."""
        named = zones.zone_if_named(self._steps.zone)
        label = headers.zone_label(self._times.column) if self._heed_header else None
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
            beside = self._rows[piece + 1 if owner == pieces.BEFORE else piece - 1]
            row = int(beside if beside >= 0 else self._placing.order[-1])
        if row in self._placing.spoiled:
            return self._placing.spoiled[row]
        if owner == pieces.GAP:
            reason = "no row follows on where this range ends; add the missing rows"
            return table.error(row, self._times.column, reason)
        shown = self._steps.start.isoformat(" ")
        if owner == pieces.BEFORE:
            reason = f"the series begins after the run does, at {shown}; {self._fixes.earlier}"
        elif owner == pieces.AFTER:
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
