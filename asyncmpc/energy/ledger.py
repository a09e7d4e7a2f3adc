"""All that a charging site carries from step to step, and its form as plain JSON data.

Users store this data, so every later release must read format 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from datetime import datetime, timedelta
from typing import Any

import msgspec

from asyncmpc.control.fingerprint import digest
from asyncmpc.control.saved_state import opened, sealed
from asyncmpc.energy.circuits import Circuit
from asyncmpc.energy.stations import Station
from asyncmpc.energy.stays import Stay
from asyncmpc.errors import ModelError
from asyncmpc.text import listing

FORMAT = 1


class Post(msgspec.Struct):
    """What is known of one station. A new field needs a default."""

    stays: list[Stay] = []  # In the order of their times.
    told_kw: float | None = None  # What it was last told to give. None if it never was.
    is_offline: bool = False
    # A stay has ended by its time, and the news that its car has left may still be on its way.
    awaits_unplug: bool = False


class Ledger(msgspec.Struct):
    """A new field needs a default."""

    posts: dict[str, Post]  # By station.
    last_start: datetime | None = None
    has_zones: bool | None = None  # Whether the site's times have a zone. None until one is given.
    stays_so_far: int = 0
    plans_so_far: int = 0
    was_short: bool = False  # Whether the last plan left some car short.
    peak_kw: float = 0.0
    peak_before_kw: float = 0.0  # Before the last step, which may be planned again.


def hardware_digests(
    stations: Sequence[Station], circuits: Sequence[Circuit], step: timedelta
) -> dict[str, str]:
    """They tell whether a saved state is this site's. They are stored, and must never change."""
    parts: dict[str, object] = {"step_minutes": step.total_seconds()}
    for each in stations:
        currents = each.volts, each.min_amps, each.allowed_amps
        parts[f"station {each.name!r}"] = each.max_kw, each.circuit, each.phases, *currents
    for circuit in circuits:
        parts[f"circuit {circuit.name!r}"] = astuple(circuit)[:5]
    return {name: digest(repr(value)) for name, value in parts.items()}


def saved(ledger: Ledger, hardware: Mapping[str, str]) -> dict[str, Any]:
    data = msgspec.json.decode(msgspec.json.encode(ledger, enc_hook=float))  # For NumPy's floats.
    return sealed({"format": FORMAT, "site": dict(hardware), "ledger": data})


def restored(state: object, hardware: Mapping[str, str]) -> Ledger:
    data = opened(state, FORMAT)
    if "site" not in data:
        raise ModelError("is a controller's; give what a ChargingSite's state() returned", "state")
    theirs = data["site"]
    if differing := [
        part for part in {**hardware, **theirs} if theirs.get(part) != hardware.get(part)
    ]:
        fix = "build the same site, or start without it and plug its cars in again"
        raise ModelError(f"is from a site that differs in {listing(differing, 3)}; {fix}", "state")
    # A store may have turned whole numbers into floats, or the other way round.
    return msgspec.convert(data["ledger"], Ledger, strict=False)
