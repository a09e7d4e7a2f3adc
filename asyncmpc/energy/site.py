"""A live charging site: cars plug in and leave, and each step says how much power each gets.

This file takes a back end's calls, checks them, and keeps the `Ledger`, which is all that the site
carries from step to step. A `Post` is one station's part of it. `site_step.py` does the work of one
step.
"""

import asyncio
import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from datetime import UTC, datetime
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec.structs import replace

from asyncmpc.control.driver import require_no_event_loop
from asyncmpc.control.preparation import read_deadline
from asyncmpc.energy import ledger
from asyncmpc.energy.ledger import Dispatch, Ledger, Post, Setpoint
from asyncmpc.energy.readings import amps_by_circuit, readings_of
from asyncmpc.energy.site_plan import SitePlan, fallback_result
from asyncmpc.energy.site_step import Setup, SiteStep, StepInputs
from asyncmpc.energy.stations import Circuit, Outlet, Station
from asyncmpc.energy.stays import Fairness, Stay, Steps
from asyncmpc.energy.values import above_zero, after, from_start, in_range, seconds
from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.local.ipm.compiled import load_kernels
from asyncmpc.model.base import PandasLike, RealLike, VectorLike, WholeLike
from asyncmpc.model.network import Network
from asyncmpc.model.settings import Settings
from asyncmpc.results.step_result import StepResult

ByStation = Mapping[str, RealLike | None] | PandasLike
DrawnByStation = Mapping[str, VectorLike | Mapping[str, RealLike | None] | None] | PandasLike
ByCircuit = Mapping[str, Mapping[str, VectorLike] | VectorLike]

# Two powers that differ by less than this part are one period of a schedule.
_SAME_POWER = 1e-9


class Period(NamedTuple):
    """A part of a station's schedule. It lasts until the next one starts.

    Attributes
    ----------
    start
        When it starts.
    kw
        The most power that the station is to give, in kW, on the phases that its car uses.
    amps
        The pilot current for that, or None if the station's voltage is unknown.
    """

    start: datetime
    kw: float
    amps: float | None


class ChargingSite:
    """A live charging site, with an agent for each station whose car wants energy.

    Tell it when cars come and go, and call `step` once per step for each station's power. Energy
    comes first and the bill second.

    Parameters
    ----------
    stations
        The chargers. There must be at least one.
    circuits
        The circuits that they are on, by default none.
    limit_kw
        A limit on all stations and the building's own load together, in kW. By default there is
        none. `step` can be given another.
    demand_charge
        The cost per kW of the site's highest mean power in a step since `reset_peak`. It is 0 by
        default.
    step_minutes
        The length of a step, by default 15 minutes. It is from 0.001 minutes to a day.
    longest_stay_hours
        A plan looks ahead until the last of its cars leaves, but for no more than 10,000 steps.
        With this it also looks no further than such a stay needs. A stay that outlasts the plan is
        due a proportional part of its energy.
    fairness
        How cars of one priority share a shortage, as far as their stays allow. With `"equal"`, the
        default, each misses the same kWh. With `"proportional"`, each misses the same part of its
        request. What a car could not get even on its own counts as not requested.
    default_kwh
        What a car is taken to want if its driver does not say, by default 20. After that it gets
        power that no other car needs.
    default_stay_hours
        How long a car is expected to stay if its driver does not say, by default 4.
    network
        The links between the stations' agents, as for `Controller`. If it names stations, in its
        edges, delays or faults, then idle stations have an agent too.
    settings
        As for `Controller`, but `on_failure` is `"continue"` unless the settings name it.

    Raises
    ------
    ModelError
        If a name appears twice, a circuit is unknown or lies within itself, a station under a
        rating in amps has no `phases`, or one that states its currents has no voltage.

    Examples
    --------
    >>> from datetime import datetime, timedelta
    >>> from asyncmpc import Settings
    >>> from asyncmpc.energy import ChargingSite, Station
    >>> stations = [Station(name, 7.36, volts=230, min_amps=6) for name in ("left", "right")]
    >>> site = ChargingSite(stations, limit_kw=12, settings=Settings(clock="virtual"))
    >>> start = datetime(2026, 3, 2, 8)
    >>> site.plug_in("left", kwh=30, departure=start + timedelta(hours=4))
    >>> round(site.step_sync(start, prices=0.2)["left"], 3)
    7.36
    >>> round(site.amps["left"]), round(site.remaining_kwh["left"], 2)
    (32, 28.16)
    """

    def __init__(
        self,
        stations: Sequence[Station],
        circuits: Sequence[Circuit] = (),
        *,
        limit_kw: RealLike | None = None,
        demand_charge: RealLike = 0.0,
        step_minutes: RealLike = 15,
        longest_stay_hours: RealLike | None = None,
        fairness: Fairness = "equal",
        default_kwh: RealLike = 20.0,
        default_stay_hours: RealLike = 4.0,
        network: Network | None = None,
        settings: Settings | None = None,
    ) -> None:
        self._new_setup = partial(
            Setup,
            circuits=copy(circuits),
            demand_charge=demand_charge,
            step_minutes=step_minutes,
            longest_stay_hours=longest_stay_hours,
            fairness=fairness,
            default_stay_hours=default_stay_hours,
            network=network,
            settings=settings,
        )
        self._setup = self._new_setup(stations)
        if settings is not None and settings.compiled:  # Or the first step would wait for them.
            load_kernels()
        self._limit_kw = None if limit_kw is None else in_range(limit_kw, "limit_kw")
        self._default_kwh = above_zero(default_kwh, "default_kwh")
        self._ledger = Ledger({name: Post() for name in self._setup.outlets})
        self._plan: SitePlan | None = None  # The last one that was made, if not before a restore.
        self._result: StepResult | None = None  # Made from that plan when it is first asked for.
        self._busy = threading.Lock()

    @property
    def limit_kw(self) -> float | None:
        """The limit that the site was built with. To change it, pass `limit_kw` to each step."""
        return self._limit_kw

    @limit_kw.setter
    def limit_kw(self, _: object) -> None:
        raise ModelError("cannot be set; pass limit_kw= to each step instead", "limit_kw")

    @property
    def remaining_kwh(self) -> dict[str, float]:
        """By station: the kWh that its car, or the next one booked there, still wants."""
        posts = self._ledger.posts.items()
        return {name: max(post.stays[0].kwh, 0.0) for name, post in posts if post.stays}

    @property
    def amps(self) -> dict[str, float]:
        """The pilot current that the last step gave each station whose voltage is known, by name.

        Each is a current that the station can give, and together they keep the limits. For a
        station that is offline it is the current that is reserved.
        """
        outlets, posts = self._setup.outlets, self._ledger.posts.items()
        pilots = {name: outlets[name].amps(post.told_kw or 0.0) for name, post in posts}
        return {name: amps for name, amps in pilots.items() if amps is not None}

    @property
    def result(self) -> StepResult | None:
        """The result of the last step in which there was a car to plan for, or None before it.

        Its plans are in kW, with a row for each step. Its costs and prices are not in money.
        """
        if self._result is None and self._plan is not None:
            self._result = self._plan.result(list(self._setup.outlets), self._setup.usual_steps)
        return self._result

    def schedule(self, station: str) -> list[Period]:
        """What a station is to give from the start of the last step on, as that step planned it.

        The schedules of all stations keep the limits together. Only their first step is final.

        Parameters
        ----------
        station
            The name of the station.

        Returns
        -------
        list of Period
            In order of time, and empty before the first step. The last period holds on, and is 0
            unless the station is offline. After a fallback on an earlier plan, only the last step
            itself is known.
        """
        post, start = self._ledger.post_of(station), self._ledger.last_start
        if start is None:
            return []
        kw, dispatch = post.told_kw or 0.0, self._dispatch()
        if post.is_offline:
            setpoints = [Setpoint(0, kw, kw)]
        else:
            setpoints = [Setpoint(0, kw, kw * post.told_part), Setpoint(1, 0.0, 0.0)]
            if dispatch is not None and dispatch.start == seconds(start):
                planned = dispatch.setpoints_of(station)
                second = max((each for each in planned if each.step <= 1), default=setpoints[1])
                setpoints[1:] = [
                    second._replace(step=1),
                    *(each for each in planned if each.step > 1),
                ]
        outlet = self._setup.outlets[station]
        return [
            Period(
                after(start, setpoint.step * self._setup.step),
                setpoint.car_kw,
                outlet.amps(setpoint.kw),
            )
            for place, setpoint in enumerate(setpoints)
            if place == 0
            or not np.allclose(setpoint[1:], setpoints[place - 1][1:], _SAME_POWER, atol=0)
        ]

    def plug_in(
        self,
        station: str,
        *,
        kwh: RealLike | None = None,
        departure: datetime | None = None,
        arrival: datetime | None = None,
        expected_departure: datetime | None = None,
        max_kw: RealLike | None = None,
        priority: RealLike = 0,
        phases: WholeLike | str | None = None,
    ) -> None:
        """Tell the site that a car has come, or will come.

        Parameters
        ----------
        station
            The name of its station.
        kwh
            The energy that it wants, in kWh. Without it the site's `default_kwh` is the guess.
        departure
            When it will leave for certain. Give all times with a time zone, or all without.
        arrival
            When it comes. An arrival within a step counts pro rata. By default it is there already.
        expected_departure
            In place of `departure`: when it is likely to leave. The plan avoids the last quarter of
            the stay, and at least its last two hours. Only `unplug` ends the stay. With neither
            time, the guess is `default_stay_hours` after its arrival, or after it is first planned.
        max_kw
            The most power that the car can draw, if that is known to be below its station's.
        priority
            In a shortage, a car with a higher number is served first. It is 0 by default.
        phases
            How many phases the car charges on, if its station has three: 1, 2 or 3. The limits then
            hold whichever lines those are. If the lines are known, name them instead, such as `"B"`
            or `"L1+L2"`, which leaves the others free. By default it uses all of its station's.

        Raises
        ------
        ModelError
            If the station is unknown, or has another car at that time, or if the departure is
            before the arrival.
        """
        stays = self._ledger.post_of(station).stays
        times = {"departure": departure, "expected_departure": expected_departure}
        has_zones = _zones_with(self._ledger, arrival=arrival, **times)
        blank = Stay(
            number=self._ledger.stays_so_far,
            arrival=None if arrival is None else seconds(arrival),
            departure=None,
            is_departure_a_guess=True,
            kwh=self._default_kwh,
            is_kwh_a_guess=True,
        )
        stay = _changed(blank, kwh, departure, expected_departure, max_kw, priority)
        stay = _on_phases(stay, self._setup.outlets[station], phases)
        place = sum(_are_apart(each, stay) for each in stays)  # After all that end before it.
        if stays[place:] and not _are_apart(stay, stays[place]):
            reason = _why_in_the_way(self._ledger, stays[place])
            raise ModelError(f"{station!r} {reason}", "station")
        stays.insert(place, stay)
        self._ledger.stays_so_far += 1
        self._ledger.has_zones = has_zones

    def update(
        self,
        station: str,
        *,
        kwh: RealLike | None = None,
        departure: datetime | None = None,
        expected_departure: datetime | None = None,
        max_kw: RealLike | None = None,
        priority: RealLike | None = None,
        phases: WholeLike | str | None = None,
    ) -> None:
        """Change what is known of the car at a station. What is left out stays as it is.

        Parameters
        ----------
        station
            The name of its station.
        kwh
            The energy that it will still want when the next step begins.
        departure, expected_departure, max_kw, priority, phases
            As for `plug_in`.

        Raises
        ------
        ModelError
            If the station has no car, or its stay would run into the next one there.
        """
        stays = self._ledger.post_of(station).stays
        if not stays:
            raise ModelError(f"{station!r} has no car; call plug_in first", "station")
        has_zones = _zones_with(
            self._ledger, departure=departure, expected_departure=expected_departure
        )
        stay = _changed(stays[0], kwh, departure, expected_departure, max_kw, priority)
        stay = _on_phases(stay, self._setup.outlets[station], phases)
        if stays[1:] and not _are_apart(stay, stays[1]):
            reason = f"the next car is booked at {station!r}; give a departure before it comes"
            raise ModelError(reason, "expected_departure" if departure is None else "departure")
        stays[0] = stay
        self._ledger.has_zones = has_zones

    def unplug(self, station: str, *, at: datetime | None = None) -> None:
        """Tell the site that a car has left. At an empty station this does nothing.

        A car whose `departure` has passed is unplugged by the next step anyway.

        Parameters
        ----------
        station
            The name of its station.
        at
            When it left. This ends the last stay to begin before then, and so can also cancel one
            that is booked ahead. By default the first stay ends, unless the last step showed that
            it is yet to begin.

        Raises
        ------
        ModelError
            If the station is unknown.
        """
        post, last_start = self._ledger.post_of(station), self._ledger.last_start
        _zones_with(self._ledger, at=at)
        if at is not None:
            post.end_stay_at(seconds(at))
        else:
            now = None if last_start is None else seconds(last_start)
            post.end_first_stay(now, self._setup.step.total_seconds())

    def offline(
        self, station: str, *, amps: RealLike | None = None, kw: RealLike | None = None
    ) -> None:
        """Tell the site that a charger no longer takes orders, until `online` is called.

        What the last step told it stays reserved, whether or not it has a car. If it was never told
        anything, its full power does.

        Parameters
        ----------
        station
            The name of the station.
        amps, kw
            What to reserve instead, in one unit or the other. That is a charger's failsafe current,
            or the last pilot that it really accepted.
        """
        post, outlet = self._ledger.post_of(station), self._setup.outlets[station]
        if amps is not None and kw is not None:
            raise ModelError("says the same as amps; give only one of the two", "kw")
        if amps is not None:
            if outlet.kw_per_amp is None:
                raise ModelError(f"{station!r} has no volts; give kw instead", "amps")
            post.told_kw = in_range(amps, "amps") * outlet.kw_per_amp
        elif kw is not None:
            post.told_kw = in_range(kw, "kw")
        elif post.told_kw is None:
            post.told_kw = outlet.most
        post.is_offline = True

    def online(self, station: str) -> None:
        """Tell the site that a charger takes orders again, from the next step on.

        Parameters
        ----------
        station
            The name of the station.
        """
        self._ledger.post_of(station).is_offline = False

    def reset_peak(self) -> None:
        """Begin a new billing period, in which no peak is paid for yet."""
        self._ledger.peak_before_kw = self._ledger.last_load_kw = 0.0

    async def step(
        self,
        start: datetime,
        prices: VectorLike,
        *,
        remaining_kwh: ByStation | None = None,
        drawn_kw: DrawnByStation | None = None,
        limit_kw: VectorLike | None = None,
        load_kw: VectorLike = 0.0,
        load_amps: ByCircuit | None = None,
        deadline: RealLike | None = None,
    ) -> dict[str, float]:
        """Plan ahead, and give each station's power for the step that begins at `start`.

        The power is taken to be delivered, unless a meter says otherwise. A step that is refused or
        cancelled changes nothing. Cars may come and go while a step runs, and the next plans them.

        Parameters
        ----------
        start
            When the step begins. If the last one has not ended by then, what it had yet to deliver
            is taken back. It must not be before the start of the last one.
        prices
            The price per kWh: a number, or one per step from `start`, of which the last holds on.
            A pandas Series with an index of times is read from `start`, as a mean over each step.
        remaining_kwh
            What cars still want by their meters, by the name of their station. 0 or less is full.
        drawn_kw
            The mean power that cars have drawn since the last step began, by their station. Either
            kind of reading shows whether a car is slower than its station. A reading may also be
            one for each line, as three numbers or by name, and then shows the car's phases too.
        limit_kw
            The site's limit for this step's plan, in place of its own. It is given as `prices` is,
            but the least value of a Series within a step counts. `inf` means no limit.
        load_kw
            The building's own load, of which the most within a step counts. It adds to the site's
            load and its peak, but to no circuit. It is negative while the building exports.
        load_amps
            Other load that is on a circuit, by the circuit's name: the current on each line, as
            three numbers or such as `{"L1": 10}`. By name, each is given as `load_kw` is. It counts
            in that circuit, in all above it, and for the site, so leave it out of `load_kw`.
        deadline
            The seconds that planning may take, as in `Controller.step`. By default there is no end.

        Returns
        -------
        dict
            Each station's mean power over the step, in kW, by its name. The pilots are in `amps`.

        Raises
        ------
        ModelError
            If an argument is bad, or a station is unknown.
        DeadlineError
            Under `on_failure="stop"`, if the deadline comes and no plan is known to be safe.
        """
        with self._one_at_a_time():
            if start is None:
                raise ModelError("expected a datetime, got None", "start")
            has_zones = _zones_with(self._ledger, start=start)
            if (last := self._ledger.last_start) is not None and seconds(start) < seconds(last):
                fix = "use a later one, or restore a state()"
                raise ModelError(f"is before the last step's at {last}; {fix}", "start")
            hours = self._setup.step_hours
            limit = np.array([math.inf if self._limit_kw is None else self._limit_kw])
            if limit_kw is not None:
                limit = from_start(limit_kw, "limit_kw", hours, start, worst=np.minimum)
                in_range(min(float(limit.min()), 0.0), "limit_kw")
            inputs = StepInputs(
                start=start,
                prices=from_start(prices, "prices", hours, start),
                limit_kw=limit,
                load_kw=from_start(load_kw, "load_kw", hours, start, worst=np.maximum),
                load_amps=amps_by_circuit(load_amps, hours, start),
                readings=readings_of(self._setup, self._ledger, remaining_kwh, drawn_kw),
                deadline=None if deadline is None else read_deadline(deadline),
            )
            step = SiteStep(self._setup, self._ledger, inputs)
            plan = await step.planned(self._dispatch)
            while step.lacks_a_reserve(self._ledger):  # A station went offline in the meantime.
                step = SiteStep(self._setup, self._ledger, inputs)
                plan = await step.planned(self._dispatch)
            time = self._ledger.plans_so_far
            self._ledger.has_zones = has_zones
            powers = step.entered(self._ledger)
            if plan is not None:
                self._plan, self._result = plan, None
            elif step.fell_back_on is not None:
                ahead = Steps(seconds(start), self._setup.step.total_seconds())
                least = self._setup.usual_steps
                self._result = fallback_result(step.fell_back_on, ahead, powers, least, time)
            elif self._last_plans_start() == seconds(start):
                # It has been planned again, and came to nothing.
                self._plan = self._result = self._ledger.dispatch = None
            return powers

    def step_sync(
        self,
        start: datetime,
        prices: VectorLike,
        *,
        remaining_kwh: ByStation | None = None,
        drawn_kw: DrawnByStation | None = None,
        limit_kw: VectorLike | None = None,
        load_kw: VectorLike = 0.0,
        load_amps: ByCircuit | None = None,
        deadline: RealLike | None = None,
    ) -> dict[str, float]:
        """`step` for plain scripts, where no event loop is running.

        Parameters
        ----------
        start, prices, remaining_kwh, drawn_kw, limit_kw, load_kw, load_amps, deadline
            As for `step`.
        """
        require_no_event_loop("site")
        step = self.step(
            start,
            prices,
            remaining_kwh=remaining_kwh,
            drawn_kw=drawn_kw,
            limit_kw=limit_kw,
            load_kw=load_kw,
            load_amps=load_amps,
            deadline=deadline,
        )
        return asyncio.run(step)

    def state(self) -> dict[str, Any]:
        """All that is carried from step to step, as plain data that `json.dump` can write.

        That is the stays, the paid peak, the last plan, what each station was last told, and which
        are offline. While a step runs, it is the state without that step.
        """
        return ledger.saved(replace(self._ledger, dispatch=self._dispatch()), self._setup.digests)

    def restore(self, state: Mapping[str, object], *, strict: bool = True) -> tuple[str, ...]:
        """Go on from a `state()`, and give the powers that the one who saved it would have given.

        Parameters
        ----------
        state
            What `state()` returned, perhaps in another process.
        strict
            Whether to refuse the state of a site with other stations, circuits or `step_minutes`.
            If False, whatever still fits is kept, as by `reconfigure`.

        Returns
        -------
        tuple of str
            A sentence on each thing that was dropped. It is empty if all was kept.

        Raises
        ------
        ModelError
            If the state is damaged, or is from another site while `strict`. Nothing is changed
            then.
        """
        with self._one_at_a_time():
            saved, hardware = ledger.restored(state, self._setup.digests, strict=strict)
            return self._go_on_from(saved, hardware, self._setup)

    def reconfigure(
        self,
        stations: Sequence[Station],
        circuits: Sequence[Circuit] | None = None,
        *,
        network: Network | None = None,
    ) -> tuple[str, ...]:
        """Go on with other hardware, between steps, and keep whatever still fits.

        That is the paid peak, and by the station's name its stays, its last pilot and whether it is
        offline. The last plan is kept only if the hardware is the same, so take a step soon.

        Parameters
        ----------
        stations
            The chargers from here on. They may be new, gone, changed or in another order.
        circuits, network
            As for `ChargingSite`. By default they stay as they are.

        Returns
        -------
        tuple of str
            A sentence on each thing that was dropped. It is empty if all was kept.

        Raises
        ------
        ModelError
            If no site could be built of these. Nothing is changed then.
        """
        with self._one_at_a_time():
            network = self._setup.network_among(stations) if network is None else network
            new_setup = partial(self._new_setup, network=network)
            if circuits is not None:
                new_setup = partial(new_setup, circuits=copy(circuits))
            present = replace(self._ledger, dispatch=self._dispatch())
            dropped = self._go_on_from(present, self._setup.digests, new_setup(stations))
            self._new_setup = new_setup
            return dropped

    def _go_on_from(
        self, old: Ledger, hardware: Mapping[str, str], setup: Setup
    ) -> tuple[str, ...]:
        """`hardware` has the digests of what the `old` ledger was kept for."""
        self._ledger, dropped = ledger.carried_over(old, hardware, setup.digests, setup.outlets)
        self._setup, self._plan, self._result = setup, None, None
        return dropped

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        """There is nothing to close, since each step ends its own threads."""

    def __repr__(self) -> str:
        stations = len(self._setup.outlets)
        return f"ChargingSite({len(self.remaining_kwh)} of {stations} stations in use)"

    def _dispatch(self) -> Dispatch | None:
        return self._ledger.dispatch if self._plan is None else self._plan.dispatch

    def _last_plans_start(self) -> float | None:
        last = self._ledger.dispatch if self._plan is None else self._plan.ahead
        return None if last is None else last.start

    @contextmanager
    def _one_at_a_time(self) -> Iterator[None]:
        if not self._busy.acquire(blocking=False):
            raise AsyncMPCError("a step is already running here; await it first")
        try:
            yield
        finally:
            self._busy.release()


# --- Checks on what a back end tells the site. Nothing here changes it.


def _zones_with(ledger: Ledger, **times: datetime | None) -> bool | None:
    """Whether the site's times have zones, once these are among them. All must be alike."""
    has_zones = ledger.has_zones
    for field, time in times.items():
        if time is None:
            continue
        if not isinstance(time, datetime) or time != time:  # pandas' NaT is a datetime too.
            raise ModelError(f"expected a datetime, got {time!r}", field)
        if has_zones is not None and has_zones != (time.tzinfo is not None):
            reason = "has no time zone, but" if has_zones else "has a time zone, but none of"
            raise ModelError(f"{reason} the site's other times have; give all or none", field)
        has_zones = time.tzinfo is not None
    return has_zones


def _why_in_the_way(ledger: Ledger, stay: Stay) -> str:
    def shown(moment: float) -> datetime:
        time = datetime.fromtimestamp(moment, UTC)
        return time if ledger.has_zones else time.replace(tzinfo=None)

    last = ledger.last_start
    if stay.arrival is not None and (last is None or not stay.has_begun(seconds(last))):
        fix = "give a departure before then, or unplug that one first, with at= within its stay"
        return f"is booked from {shown(stay.arrival)}; {fix}"
    if stay.is_departure_a_guess or stay.departure is None:
        return "has a car whose departure is unknown; unplug that one first"
    return f"has a car until {shown(stay.departure)}; unplug that one first"


def _on_phases(stay: Stay, outlet: Outlet, phases: object) -> Stay:
    return stay if phases is None else stay.with_phases(outlet.phases_of(phases), stay.lines_seen)


def _changed(
    stay: Stay,
    kwh: RealLike | None,
    departure: datetime | None,
    expected_departure: datetime | None,
    max_kw: RealLike | None,
    priority: RealLike | None,
) -> Stay:
    """The stay with all that is not None put in."""
    changes: dict[str, Any] = {}
    if kwh is not None:
        changes |= {"kwh": in_range(kwh, "kwh"), "is_kwh_a_guess": False}
        # The new amount replaces the count, so the last grant must not be settled against it.
        delivered = stay.delivered_kwh + (stay.grant.kwh if stay.grant else 0.0)
        changes |= {"grant": None, "delivered_kwh": delivered, "is_count_exact": True}
    if departure is not None and expected_departure is not None:
        raise ModelError("is a guess at departure; give only one of the two", "expected_departure")
    if (leaves := departure or expected_departure) is not None:
        if stay.arrival is not None and seconds(leaves) < stay.arrival:
            field = "expected_departure" if departure is None else "departure"
            raise ModelError("is before the arrival; swap them", field)
        changes |= {"departure": seconds(leaves), "is_departure_a_guess": departure is None}
    if max_kw is not None:
        changes["max_kw"] = above_zero(max_kw, "max_kw")
    if changes:  # What can fit into the stay must be worked out anew.
        changes["hopeless_kwh"] = None
    if priority is not None:
        changes["priority"] = in_range(priority, "priority", least=-math.inf)
    return replace(stay, **changes)


def _are_apart(first: Stay, second: Stay) -> bool:
    return second.arrival is not None and first.has_ended(second.arrival)
