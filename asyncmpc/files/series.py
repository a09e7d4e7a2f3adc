"""Turn a column into one value per step."""

from datetime import datetime

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import zones
from asyncmpc.files.layout import TIME_NAMES
from asyncmpc.files.table import Table
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.sizes import MOST_STEPS
from asyncmpc.text import counted

# A sparse file may cover centuries, which no run needs.
_MOST_SPARE_STEPS = MOST_STEPS // 8
# A series that falls short of a step's end by this part of a step does so only by round-off.
_STEP_ROUND_OFF = 1e-9


def find_time_column(table: Table) -> str | None:
    """The column with a usual name for times, or else the first that holds dates."""
    return next(filter(table.has, TIME_NAMES), None) or table.first_dated_column()


def step_rows(table: Table, column: str, steps: int) -> Array:
    """A column without times, in which a row is a step. A single row holds for ever."""
    values = _values(table, column)
    if 1 < len(values) < steps:
        reason = f"the series ends after {len(values)} of the run's {steps} steps"
        raise table.error(-1, column, f"{reason}; add rows, or run fewer steps")
    return values


def step_means(
    table: Table,
    column: str,
    start: datetime,
    step_minutes: float,
    steps: int,
    zone: str | None = None,
    *,
    time_column: str | None = None,
) -> Array:
    """The mean over each step from `start`: `steps` of them, and as many more as the file covers.

    A value holds until the next row. The last holds for one more of its own intervals, and a
    single row for ever.
    """
    values = _values(table, column)
    clock = time_column or find_time_column(table)
    if len(values) == 1:
        return read_only(np.full(max(steps, 1), values[0]))
    if clock is None:
        raise ModelError("has no column of times; add one named 'time'", str(table.path))
    seconds, aware = table.seconds(clock, zone)
    order = np.argsort(seconds, kind="stable")
    begins = seconds[order] - _origin(table, clock, start, zone, aware)
    same = np.flatnonzero(np.diff(begins) == 0)
    if len(same):
        fix = "delete one, pick rows with `where`, or name the time zone if the clocks go back here"
        reason = f"repeats the time of row {table.line(order[same[0]])}; {fix}"
        raise table.error(order[same[0] + 1], clock, reason)
    shown = start.isoformat(" ")
    if begins[0] > 0:
        reason = f"the series begins after the run does, at {shown}"
        raise table.error(order[0], column, f"{reason}; add earlier rows, or start later")
    length = 60 * step_minutes
    end = 2 * begins[-1] - begins[-2]  # The last row is as long as the one before it.
    covered = max(int(end / length + _STEP_ROUND_OFF), 0)
    if covered < max(steps, 1):
        reason = f"the series ends after {covered} of the {counted(steps, 'step')} from {shown}"
        raise table.error(order[-1], column, f"{reason}; add later rows, or run fewer steps")
    edges = np.arange(min(covered, steps + _MOST_SPARE_STEPS) + 1) * length
    # Cut time wherever a row or a step begins, and add up the parts of each step. That is because
    # differences of a running sum would round a constant price.
    cuts = np.union1d(edges, begins[(begins > 0) & (begins < edges[-1])])
    held = values[order][np.searchsorted(begins, cuts[:-1], side="right") - 1]
    firsts = np.searchsorted(cuts, edges[:-1])
    return read_only(np.add.reduceat(held * (np.diff(cuts) / length), firsts))


def _values(table: Table, column: str) -> Array:
    values = table.numbers(column)
    if not len(values):
        raise ModelError("has no rows under its header; add some", str(table.path))
    return values


def _origin(table: Table, clock: str, start: datetime, zone: str | None, aware: bool) -> float:
    """`start` in the seconds that `Table.seconds` counts."""
    if zone is None and aware != (start.tzinfo is not None):
        has = "has a UTC offset, but the start has none"
        reason = has if aware else "has no UTC offset, but the start has one"
        raise table.error(0, clock, f"{reason}; name the time zone, or give both an offset")
    early, late = zones.early_and_late(start, None if zone is None else zones.zone_named(zone))
    if early != late:
        what = "happens twice" if early < late else "is skipped"
        reason = f"{start} {what} in {zone}, as the clocks change; add its UTC offset"
        raise ModelError(reason, "time.start")
    return early
