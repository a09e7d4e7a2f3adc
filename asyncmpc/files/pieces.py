"""Lay a series' rows end to end on the time line, so that every instant is in just one *piece*."""

from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise

import numpy as np

from asyncmpc.files import zones
from asyncmpc.files.times import Times
from asyncmpc.model.arrays import Array, Indices

# In place of a row's index, these mark the pieces that belong to no row.
BEFORE = -1
AFTER = -2
GAP = -3  # Between a range and the next row.
# A range such as 00:00 - 00:59 leaves no gap before the next.
_MOST_SECONDS_BETWEEN_RANGES = 60
# The last such range is taken to end on the next multiple of these seconds.
_RANGE_GRID_SECONDS = 300


@dataclass(frozen=True)
class Pieces:
    """Piece `i` lasts from `begins[i]` to the next one's begin. The first begins at −∞."""

    begins: Array  # Counted as `Times.seconds` are.
    rows: Indices  # The row that gives its value, or else BEFORE, AFTER or GAP.


def dated(times: Times, order: Indices, *, are_ends: bool) -> Pieces:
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


def daily(
    times: Times, order: Indices, zone: tzinfo, span: tuple[float, float], *, are_ends: bool
) -> Pieces:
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
    return Pieces(
        np.concatenate([[-np.inf], *all_begins, [until]]),
        np.concatenate([[BEFORE], *all_rows, [AFTER]]),
    )


def _between(bounds: Array, rows: Indices, times: Times) -> Pieces:
    """Row `rows[i]` lasts from `bounds[i]` to the next bound, unless its range ends sooner."""
    ends = bounds[:-1] + times.lengths[rows]
    short = np.flatnonzero(bounds[1:] - ends > _MOST_SECONDS_BETWEEN_RANGES)
    begins = np.insert(bounds, short + 1, ends[short])
    rows = np.insert(np.append(rows, AFTER), short + 1, GAP)
    return Pieces(np.append(-np.inf, begins), np.append(BEFORE, rows))
