"""Check the arguments of a step, and tell each member its own part of them."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.rows import require_room_at_all_times, shared_rows
from asyncmpc.model.arrays import number
from asyncmpc.model.base import checked, require_kind, whole_number
from asyncmpc.model.fleet import BOUND_KEYS, Fleet
from asyncmpc.model.forecast import split
from asyncmpc.model.network import Network
from asyncmpc.model.outlook import usage_range
from asyncmpc.model.problem import Problem, naming_subsystem, read_states
from asyncmpc.model.settings import Settings
from asyncmpc.model.shared import limit
from asyncmpc.model.wiring import Wiring
from asyncmpc.runtime.member import Member, Situation

_LATEST_TIME = 2**62


def enlist(
    problem: Problem, network: Network | None, settings: Settings | None
) -> tuple[Wiring, list[Member]]:
    """Build every member of a fleet that runs in this process."""
    fleet = Fleet.from_problem(problem, settings)
    network = Network() if network is None else network
    require_kind(network, Network, "network")
    wiring = Wiring(network, fleet.names)
    require_room_at_all_times(fleet)
    limited = np.isfinite([*limit(fleet.shared, "min"), *limit(fleet.shared, "max")]).any(axis=0)
    if unused := {*np.flatnonzero(limited).tolist()} - {
        *(fleet.input_rows or ()),
        *fleet.state_rows,
    }:
        reason = f"no subsystem uses shared row {min(unused)}, so its limit does nothing"
        warnings.warn(f"{reason}; give the subsystems D or C", stacklevel=3)
    members = []
    for index, subsystem in enumerate(problem.subsystems):
        with naming_subsystem(index, fleet.names[index]):
            links = wiring.senders[index], wiring.receivers[index]
            members.append(Member(subsystem, fleet, index, *links))
    return wiring, members


def brief(
    problem: Problem, members: Sequence[Member], states: Any, time: int, forecast: object
) -> list[Situation]:
    fleet = members[0].fleet
    measured = read_states(problem, states)
    own, shared = split(forecast, fleet.names)
    outlooks = [member.outlook(time, each) for member, each in zip(members, own, strict=True)]
    use_range = None
    if any(key in each for each in own for key in BOUND_KEYS):
        # Which limits the bounds imply is fleet configuration, and this forecast has changed it.
        ranges = [
            usage_range(member.subsystem, ahead, fleet.shared.rows)
            for member, ahead in zip(members, outlooks, strict=True)
        ]
        least, most = (sum(side[1:], side[0]) for side in zip(*ranges, strict=True))
        use_range = least, most
    rows = shared_rows(fleet, time, shared, use_range)
    return [Situation(time, *pair, rows) for pair in zip(measured, outlooks, strict=True)]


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
