"""Sort a series' rows by their times, and find the rows that a bad time spoils."""

from dataclasses import dataclass

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import zones
from asyncmpc.files.table import Table, is_missing
from asyncmpc.files.times import Times, Trouble
from asyncmpc.model.arrays import Indices


@dataclass(frozen=True)
class Placing:
    order: Indices  # The rows that have a place in time, sorted, with one row for each time.
    # The rows among these that cannot be used, each with the error that says why.
    spoiled: dict[int, ModelError]


def place_rows(table: Table, column: str, times: Times) -> Placing:
    """`column` holds the values. A fault is raised here only if it spoils the whole series."""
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
        if fault.trouble is Trouble.SKIPPED and is_missing(values.text(row)):
            is_placed[row] = False  # Exports keep an empty row for the hour that never was.
            continue
        if has_time[row]:
            spoiled[row] = errors[row]
        if fault.trouble is not Trouble.TWICE:
            # Its true time lies somewhere between those of the rows above and below it.
            for neighbour in _neighbours(row, readable):
                spoiled.setdefault(neighbour, errors[row])
    rows = np.flatnonzero(is_placed)
    if len(rows) < 2 and errors:
        raise errors[min(errors)]

    order = rows[np.argsort(times.seconds[rows], kind="stable")]
    is_repeat = np.diff(times.seconds[order], prepend=-np.inf) == 0
    # Of several rows for one time the first keeps the place, and is spoiled by the second.
    for place in np.flatnonzero(is_repeat[1:] & ~is_repeat[:-1]).tolist():
        first, second = order[place : place + 2].tolist()
        spoiled.setdefault(first, errors.get(second) or _repeat(table, times, first, second))
    return Placing(order[~is_repeat], spoiled)


def _neighbours(row: int, readable: Indices) -> list[int]:
    above = readable[: np.searchsorted(readable, row)][-1:]
    below = readable[np.searchsorted(readable, row, side="right") :][:1]
    return [*above.tolist(), *below.tolist()]


def _repeat(table: Table, times: Times, first: int, second: int) -> ModelError:
    fixes = table.conventions.fixes
    fix = f"delete one, or {fixes.where}"
    if not times.is_daily and not times.aware:
        fix += f". If the clocks go back here, {fixes.zone}"
    return table.error(second, times.column, f"repeats the time of row {table.line(first)}; {fix}")
