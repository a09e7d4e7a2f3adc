"""Place local times on the one time line, through the two days a year when the clocks change."""

from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, Indices

_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name.strip())
    except (ZoneInfoNotFoundError, ValueError, OSError):
        reason = f"no time zone is named {name!r}; use an IANA name such as 'Europe/Berlin'"
        raise ModelError(reason, "zone") from None


def readings(moment: datetime, zone: ZoneInfo | None) -> tuple[float, float]:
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
    """A fixed offset, because Python subtracts two times of one zone by the wall clock."""
    local = datetime.fromtimestamp(seconds, zone)
    return local.replace(tzinfo=timezone(local.utcoffset() or timedelta()), fold=0)


def settle(early: Array, late: Array) -> tuple[Array, Indices]:
    """Choose each row's reading by the order of the rows. Also, the rows that this leaves open."""
    twice = np.flatnonzero(early < late)
    steps = np.diff(early[early == late])
    if not len(twice) or ((steps < 0).any() and (steps > 0).any()):
        return early, twice
    if (steps < 0).any() or (not steps.any() and early[0] > early[-1]):
        seconds, left = _settle_rising(early[::-1], late[::-1])
        return seconds[::-1], len(early) - 1 - left[::-1]
    return _settle_rising(early, late)


def _settle_rising(early: Array, late: Array) -> tuple[Array, Indices]:
    seconds, twice = early.copy(), np.flatnonzero(early < late)
    for night in np.split(twice, np.flatnonzero(np.abs(np.diff(early[twice])) > _DAY) + 1):
        steps = np.diff(early[night])
        back = np.flatnonzero(steps < 0)
        if len(night) == 2 and steps[0] == 0:
            # An hourly series repeats one time; but so do two events at the same moment.
            around = np.abs(np.diff(early[max(night[0] - 1, 0) : night[1] + 2]))
            if not (around % (late - early)[night[0]]).any():
                back = np.zeros(1, np.intp)
        if len(back) != 1:
            return seconds, night
        second_pass = night[back[0] + 1 :]
        seconds[second_pass] = late[second_pass]
    return seconds, twice[:0]
