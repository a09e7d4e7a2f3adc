"""Check the arguments of a step, and tell each member its own part of them."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from asyncmpc.blas import ONE_THREAD
from asyncmpc.errors import ModelError
from asyncmpc.local.rows import shared_rows
from asyncmpc.local.situation import Situation
from asyncmpc.model.arrays import Array, number
from asyncmpc.model.base import checked, require_kind, whole_number
from asyncmpc.model.fleet import BOUND_KEYS, Fleet
from asyncmpc.model.forecast import Overrides, split
from asyncmpc.model.methods import forecast_obstacles, require_none
from asyncmpc.model.network import Network
from asyncmpc.model.outlook import SharedOutlook, outlook, shared_outlook, usage_range
from asyncmpc.model.problem import Problem, naming_subsystem, read_states
from asyncmpc.model.settings import Settings
from asyncmpc.model.shared import shared_signal
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.interior.trees import trees_of
from asyncmpc.runtime.member import Member

_LATEST_TIME = 2**62


def enlist(
    problem: Problem, network: Network | None, settings: Settings | None
) -> tuple[Wiring, list[Member]]:
    """Build every member of a fleet that runs in this process."""
    fleet = Fleet.from_problem(problem, settings)
    network = Network() if network is None else network
    require_kind(network, Network, "network")
    wiring = Wiring(network, fleet.names)
    sides = [row for key in ("min", "max") for row in shared_signal(fleet.shared, key)]
    limited = np.isfinite(sides).any(axis=0)
    if unused := {*np.flatnonzero(limited).tolist()} - {
        *(fleet.input_rows or ()),
        *fleet.state_rows,
    }:
        reason = f"no subsystem uses shared row {min(unused)}, so no plan can affect its limit"
        warnings.warn(f"{reason}; give the subsystems D or C", stacklevel=3)
    members = []
    for index, subsystem in enumerate(problem.subsystems):
        with ONE_THREAD, naming_subsystem(index, fleet.names[index]):
            links = wiring.senders[index], wiring.receivers[index]
            members.append(Member(subsystem, fleet, index, *links))
    trees = trees_of(dict(enumerate(wiring.senders)))  # Here the links are configuration.
    for member in members:
        member.trees = trees
    return wiring, members


class PeakFloor:
    """The peak that is paid for already: the declared floor, raised by each total applied."""

    def __init__(self, fleet: Fleet) -> None:
        self._time = -1
        self._before: Array = shared_signal(fleet.shared, "peak_floor")[0]
        self._after = self._before

    def at(self, time: int) -> Array:
        """A step that is planned again replaces the earlier attempt."""
        return self._after if time > self._time else self._before

    def note(self, now: Situation, total: Array | None = None) -> None:
        self._time, self._before = now.time, now.shared.peak_floor[0]
        self._after = self._before if total is None else np.maximum(self._before, total)


def shared_ahead(
    fleet: Fleet, time: int, forecast: Overrides, peak: PeakFloor | None
) -> SharedOutlook:
    ahead = shared_outlook(fleet.shared, time, fleet.horizon, forecast)
    if peak is None or "peak_floor" in forecast:
        return ahead
    return replace(ahead, peak_floor=peak.at(time)[None])


def warn_of_gaps(forecast: object, overrides: Overrides, declared: Callable[[], object]) -> None:
    """`None` in a series means no bound, where it may have been meant as no news."""
    for key in overrides.keys() & getattr(forecast, "_gaps", ()):
        values, field = overrides[key]
        bounds = getattr(declared(), key)
        if np.isinf(values).any() and np.isfinite(bounds).any():
            warnings.warn(
                f"{field}: None lifts the declared {key} at that stage; repeat the declared value "
                "to keep it, or write inf if that is meant",
                stacklevel=4,
            )


def split_for(fleet: Fleet, forecast: object) -> tuple[list[Overrides], Overrides]:
    own, shared = split(forecast, fleet.names)
    for each in (*own, shared) if forecast else ():
        require_none(forecast_obstacles(each), fleet.settings.method)
    return own, shared


def brief(
    problem: Problem,
    members: Sequence[Member],
    states: Any,
    time: int,
    forecast: object,
    peak: PeakFloor | None = None,
) -> list[Situation]:
    fleet = members[0].fleet
    measured = read_states(problem, states)
    own, common = split_for(fleet, forecast)
    local = [member.model.at(time, each) for member, each in zip(members, own, strict=True)]
    for member, each in zip(members, own, strict=True):
        warn_of_gaps(forecast, each, partial(outlook, member.subsystem, time, fleet.horizon))
    warn_of_gaps(forecast, common, partial(shared_outlook, fleet.shared, time, fleet.horizon))
    use_range = None
    if any(key in each for each in own for key in BOUND_KEYS):
        # Which limits the bounds imply is fleet configuration, and this forecast has changed it.
        ranges = [
            usage_range(member.subsystem, ahead, fleet.shared.rows)
            for member, (ahead, _) in zip(members, local, strict=True)
        ]
        least, most = (sum(side[1:], side[0]) for side in zip(*ranges, strict=True))
        use_range = least, most
    shared = shared_ahead(fleet, time, common, peak)
    rows = shared_rows(fleet, time, shared, use_range)
    return [
        Situation(time, state, *each, shared, rows)
        for state, each in zip(measured, local, strict=True)
    ]


def read_time(time: object, default: int) -> int:
    value: int = default if time is None else checked(whole_number, time, "time")
    if not 0 <= value < _LATEST_TIME:
        raise ModelError(f"expected a step number from 0, got {time}", "time")
    return value


def read_deadline(deadline: object) -> float:
    value: float = math.inf if deadline is None else checked(number, deadline, "deadline")
    if not value >= 0:
        raise ModelError(f"expected seconds from now, 0 or more, got {deadline}", "deadline")
    return value
