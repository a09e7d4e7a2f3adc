"""Stays that overlap at one station: they are either further connectors, or mistakes."""

import heapq
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple


class Stay(NamedTuple):
    """Stays sort by their arrival. Times are in seconds."""

    arrival: float
    departure: float
    station: str


def connectors(stays: Mapping[int, Stay]) -> dict[int, int]:
    """For each stay, the lowest connector of its station, from 1, that is free at its arrival."""
    taken: dict[str, list[tuple[float, int]]] = defaultdict(list)  # Heaps of (until, connector).
    free: dict[str, list[int]] = defaultdict(list)  # Heaps too.
    chosen = dict.fromkeys(stays, 1)
    for key in _in_order(stays):
        arrival, departure, station = stays[key]
        while taken[station] and taken[station][0][0] <= arrival:
            _, connector = heapq.heappop(taken[station])
            heapq.heappush(free[station], connector)
        chosen[key] = heapq.heappop(free[station]) if free[station] else len(taken[station]) + 1
        heapq.heappush(taken[station], (departure, chosen[key]))
    return chosen


def clashes(stays: Mapping[int, Stay]) -> dict[int, int]:
    """For each stay that finds its station taken, the earlier stay that holds it."""
    holders: dict[str, int] = {}
    found = {}
    for key in _in_order(stays):
        stay = stays[key]
        holder = holders.get(stay.station)
        if holder is None or stays[holder].departure <= stay.arrival:
            holders[stay.station] = key
        else:
            found[key] = holder
    return found


def _in_order(stays: Mapping[int, Stay]) -> list[int]:
    """A stay of no length is left out, as it takes up no connector."""
    lasting = (key for key, stay in stays.items() if stay.departure > stay.arrival)
    return sorted(lasting, key=stays.__getitem__)
