"""All that a charging site carries from step to step, and its form as plain JSON data.

Users store this data, so every later release must read format 1. `carried_over` says what is kept
of it when the hardware changes, whether in a running site or across a restart.
"""

import difflib
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from asyncmpc.control import state as serialiser
from asyncmpc.control.fingerprint import differing, digest
from asyncmpc.energy.stations import LINES, Circuit, Outlet, Station
from asyncmpc.energy.stays import Stay, Steps
from asyncmpc.errors import ModelError
from asyncmpc.model.base import require_kind
from asyncmpc.text import counted


class Post(msgspec.Struct):
    """What is known of one station. A new field needs a default."""

    stays: list[Stay] = []  # In the order of their times.
    told_kw: float | None = None  # What it was last told to give. None if it never was.
    told_part: float = 1.0  # Of that, what the phases of its car can carry.
    is_offline: bool = False
    # A stay has ended by its time, and the news that its car has left may still be on its way.
    awaits_unplug: bool = False

    def move_on(self, stays: list[Stay], now: float) -> None:
        """Take the stays that are left when a step begins at `now`."""
        if stays and stays[0].has_begun(now):
            self.awaits_unplug = False  # From here on, an unplug is taken to be about that car.
        elif len(stays) < len(self.stays):
            self.awaits_unplug = True
        self.stays = stays

    def metered_stay(self, now: float) -> Stay | None:
        """Whose a reading is: the last car to come before it, or else one that comes just then."""
        begun = [stay for stay in self.stays if stay.has_begun(now)]
        before = [stay for stay in begun if stay.arrival != now]
        return before[-1] if before else next(iter(begun), None)

    def end_stay_at(self, time: float) -> None:
        """The last to begin before this time. So of two that meet there, the earlier one ends."""
        self.awaits_unplug = False
        begun = [stay for stay in self.stays if stay.arrival is None or stay.arrival < time]
        if begun:
            self.stays.remove(begun[-1])

    def end_first_stay(self, last_start: float | None, step_seconds: float) -> None:
        """The site has no clock, so only its last step can show that a stay is yet to begin."""
        is_late_news, self.awaits_unplug = self.awaits_unplug, False
        if not self.stays:
            return
        stay = self.stays[0]
        if last_start is not None and stay.arrival is not None and stay.arrival > last_start:
            comes_after_that_step = stay.arrival >= last_start + step_seconds
            is_booked_ahead = comes_after_that_step and stay.first_planned is not None
            if is_late_news or is_booked_ahead:
                return
        del self.stays[0]


class Setpoint(NamedTuple):
    """What a station is to offer from a step on."""

    step: int
    kw: float
    car_kw: float  # Of that, what the phases of its car can carry.


class Dispatch(msgspec.Struct, frozen=True):
    """All of a plan that outlives its step: for schedules, and for a step to fall back on."""

    start: float  # In seconds, as for a `Stay`.
    steps: int
    setpoints: dict[str, list[Setpoint]]  # By station, from step 0 on. Idle ones are left out.

    def step_at(self, ahead: Steps) -> int:
        """Which of its steps those ahead begin in."""
        return int(-ahead.steps_until(self.start))

    def setpoints_of(self, station: str) -> list[Setpoint]:
        """The last is for the time after the plan."""
        return [*self.setpoints.get(station, []), Setpoint(self.steps, 0.0, 0.0)]


class Ledger(msgspec.Struct):
    """A new field needs a default."""

    posts: dict[str, Post]  # By station.
    last_start: datetime | None = None
    has_zones: bool | None = None  # Whether the site's times have a zone. None until one is given.
    stays_so_far: int = 0
    plans_so_far: int = 0
    was_short: bool = False  # Whether the last plan left some car short.
    # The last step may yet be cut short, so its load is kept apart from the peak before it.
    peak_before_kw: float = 0.0
    last_load_kw: float = 0.0
    # It takes some work to make from a plan, so the site puts it in only when it is needed.
    dispatch: Dispatch | None = None

    def post_of(self, station: str) -> Post:
        if station not in self.posts:
            near = difflib.get_close_matches(str(station), self.posts, n=1)
            hint = f"did you mean {near[0]!r}?" if near else "add it to the stations"
            raise ModelError(f"no station is named {station!r}; {hint}", "station")
        return self.posts[station]


def hardware_digests(
    stations: Sequence[Station], circuits: Sequence[Circuit], step: timedelta
) -> dict[str, str]:
    """They tell whether a saved state is this site's. They are stored, and must never change."""
    parts: dict[str, object] = {"step_minutes": step / timedelta(minutes=1)}
    for each in stations:
        currents = each.volts, each.min_amps, each.allowed_amps
        parts[_station_part(each.name)] = each.max_kw, each.circuit, each.phases, *currents
    for circuit in circuits:
        ratings = circuit.max_kw, circuit.max_amps, circuit.volts
        parts[f"circuit {circuit.name!r}"] = circuit.parent, *ratings
    return {name: digest(repr(value)) for name, value in parts.items()}


def _station_part(name: str) -> str:
    return f"station {name!r}"


class _SavedSite(msgspec.Struct):
    site: dict[str, str]  # As `hardware_digests` gives them.
    ledger: Ledger


def saved(ledger: Ledger, hardware: Mapping[str, str]) -> dict[str, Any]:
    return serialiser.saved(_SavedSite(dict(hardware), ledger))


def restored(
    state: object, hardware: Mapping[str, str], *, strict: bool
) -> tuple[Ledger, dict[str, str]]:
    """With the digests of the hardware that it was kept for."""
    require_kind(strict, bool, "strict")
    other_kind = "is a controller's; give what a ChargingSite's state() returned"
    whole = serialiser.restored(state, _SavedSite, other_kind)
    if strict and (parts := differing(whole.site, hardware)):
        fix = "build the same site, or pass strict=False to keep what still fits"
        raise ModelError(f"is from a site that differs in {parts}; {fix}", "state")
    return whole.ledger, whole.site


def carried_over(
    old: Ledger, before: Mapping[str, str], after: Mapping[str, str], outlets: Mapping[str, Outlet]
) -> tuple[Ledger, tuple[str, ...]]:
    """What fits these `outlets`, and what was dropped. `before` and `after` are the digests."""
    parts, dropped = differing(before, after), []
    for name, post in old.posts.items():
        if name not in outlets and post.stays:
            dropped.append(f"{name!r} is gone, and with it {counted(len(post.stays), 'stay')}.")
        if name not in outlets and post.is_offline:
            dropped.append(f"{name!r} is gone while offline, so no power is reserved for it now.")
    posts = {name: old.posts.get(name, Post()) for name in outlets}
    if not parts:
        return replace(old, posts=posts), ()
    for name, post in posts.items():
        has_changed = before.get(_station_part(name)) != after[_station_part(name)]
        posts[name], lost = _refitted(post, outlets[name], has_changed=has_changed)
        dropped += lost
    if old.dispatch is not None:  # Its schedules kept the old ratings, and may not keep the new.
        dropped.append(f"The last plan was dropped, since the site differs in {parts}.")
    return replace(old, posts=posts, dispatch=None), tuple(dropped)


def _refitted(post: Post, outlet: Outlet, *, has_changed: bool) -> tuple[Post, list[str]]:
    """At a site that has changed, as this very station may have."""
    # What a car could get on its own depends on the circuits too, so it is worked out anew.
    stays, dropped = [replace(stay, hopeless_kwh=None) for stay in post.stays], []
    if outlet.lines != LINES and any(stay.stated_phases or stay.lines_seen for stay in stays):
        stays = [stay.with_phases(None, "") for stay in stays]
        reason = "as it no longer has three lines"
        dropped.append(f"The phases of the cars at {outlet.name!r} were dropped, {reason}.")
    told_kw = post.told_kw
    if has_changed and post.is_offline and (told_kw or 0.0) < outlet.most:
        # The pilot that it holds may now mean more power, and the digest does not say how much.
        told_kw = outlet.most
        reserve = "so its full power is reserved in place of what it was last told"
        dropped.append(f"{outlet.name!r} has changed while offline, {reserve}.")
    return replace(post, stays=stays, told_kw=told_kw), dropped
