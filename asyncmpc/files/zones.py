"""Place local times on the one time line, through the two days a year when the clocks change.

Each local time has an *early* reading, by the offset before a change, and a *late* one, by the
offset after it. They differ only around a change. In the hour that happens twice, a sorted file
shows which is meant: its times jump back where the second pass through that hour begins.
"""

from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, Indices

_EPOCH = datetime(1970, 1, 1)
# Repeated times that are further apart than this belong to different changes of the clocks.
_DAY_SECONDS = 86_400


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name.strip())
    except (ZoneInfoNotFoundError, ValueError, OSError):
        reason = f"no time zone is named {name!r}; use an IANA name such as 'Europe/Berlin'"
        raise ModelError(reason, "zone") from None


def early_and_late(moment: datetime, zone: ZoneInfo | None) -> tuple[float, float]:
    """Seconds since 1970, by the offset before a change of the clocks and by the one after.

    The first is less in an hour that happens twice, and more in one that is skipped.
    """
    if moment.tzinfo is not None:
        return moment.timestamp(), moment.timestamp()
    wall = (moment - _EPOCH).total_seconds()
    if zone is None:
        return wall, wall
    before, after = (zone.utcoffset(moment.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return wall - before.total_seconds(), wall - after.total_seconds()


def with_offset(seconds: float, zone: ZoneInfo) -> datetime:
    """The local time with a fixed offset, as Python subtracts a zone's times by the wall clock."""
    local = datetime.fromtimestamp(seconds, zone)
    return local.replace(tzinfo=timezone(local.utcoffset() or timedelta()), fold=0)


def settle(early: Array, late: Array) -> tuple[Array, Indices]:
    """Choose each row's reading by the order of the rows. Also, the rows that this leaves open."""
    twice = np.flatnonzero(early < late)
    gaps = np.diff(early[early == late])
    is_unsorted = (gaps < 0).any() and (gaps > 0).any()
    if not len(twice) or is_unsorted:
        return early, twice
    is_newest_first = (gaps < 0).any() or (not gaps.any() and early[0] > early[-1])
    if is_newest_first:
        seconds, left = _settle_rising(early[::-1], late[::-1])
        return seconds[::-1], len(early) - 1 - left[::-1]
    return _settle_rising(early, late)


def _settle_rising(early: Array, late: Array) -> tuple[Array, Indices]:
    """As `settle`, for rows that are in the order of their times."""
    seconds = early.copy()
    twice = np.flatnonzero(early < late)
    new_nights = np.flatnonzero(np.abs(np.diff(early[twice])) > _DAY_SECONDS) + 1
    for night in np.split(twice, new_nights):
        gaps = np.diff(early[night])
        back = np.flatnonzero(gaps < 0)
        if len(night) == 2 and gaps[0] == 0:
            # An hourly series repeats one time; but so do two events at the same moment.
            around = np.abs(np.diff(early[max(night[0] - 1, 0) : night[1] + 2]))
            if not (around % (late - early)[night[0]]).any():
                back = np.zeros(1, np.intp)
        if len(back) != 1:
            return seconds, night
        second_pass = night[back[0] + 1 :]
        seconds[second_pass] = late[second_pass]
    return seconds, twice[:0]
