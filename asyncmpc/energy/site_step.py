"""One step of a charging site: settle the last grants, plan, and book the new ones.

`Setup` is what stays the same from step to step, and the `Ledger` is what changes. A `SiteStep`
reads the ledger as it begins, and writes to it only once it has its plan. So one that is refused or
cancelled changes nothing, and cars may come and go while the agents are at work. The claims and the
agents are built in a thread, since many cars would hold up the event loop.

`stays.py` explains grants and needs, and `site_problem.py` claims. A *reserve* is the power that is
kept free for a station that is offline.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace as replace_fields
from datetime import datetime, timedelta
from typing import NamedTuple, get_args

import anyio.to_thread
import numpy as np
from msgspec.structs import replace

from asyncmpc.control.changes import carried_network
from asyncmpc.control.controller import Controller
from asyncmpc.energy.ledger import Dispatch, Ledger, Post, hardware_digests
from asyncmpc.energy.site_plan import SitePlan
from asyncmpc.energy.site_problem import (
    MOST_STAGES,
    Bill,
    Claim,
    Load,
    Supply,
    site_problem,
)
from asyncmpc.energy.stations import ALL_PHASES, Circuit, Phases, Ratings, Station, covering
from asyncmpc.energy.stays import NEGLIGIBLE_KWH, Fairness, Need, Reading, Stay, Steps, need_of
from asyncmpc.energy.values import Stages, above_zero, in_range, seconds
from asyncmpc.errors import ConvergenceError, DeadlineError, InfeasibleError, ModelError
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.base import RealLike, checked, plain_name, require_kind
from asyncmpc.model.network import Network
from asyncmpc.model.settings import Settings, require_none
from asyncmpc.model.sizes import MOST_AGENTS, require_at_most
from asyncmpc.model.wiring import Wiring

# A plan looks at most this far ahead, which is a month in steps of five minutes.
MOST_STEPS_AHEAD = 10_000
# A booking that begins within this time is planned in any case, so that schedules show it.
_SHOWN_AHEAD = timedelta(days=1)
# Of the cars that come to a station after this step, a plan has so many. Each adds a state.
_MOST_BOOKINGS = 8
# Moments are seconds since 1970 in floating point, which would blur any shorter step.
_LEAST_STEP_MINUTES = 1e-3
_MINUTES_PER_DAY = 1440
_HOURS_PER_YEAR = 8760


class Setup:
    """The arguments of `ChargingSite`, checked once."""

    def __init__(
        self,
        stations: Sequence[Station],
        circuits: Sequence[Circuit],
        *,
        demand_charge: RealLike,
        step_minutes: RealLike,
        longest_stay_hours: RealLike | None,
        fairness: Fairness,
        default_stay_hours: RealLike,
        network: Network | None,
        settings: Settings | None,
    ) -> None:
        _require_hardware(stations, circuits)
        self.ratings = Ratings(stations, circuits, None)
        self.outlets = {outlet.name: outlet for outlet in self.ratings.outlets}
        self.row_of = dict(zip(self.outlets, self.ratings.row_of, strict=True))
        self.demand_charge = in_range(demand_charge, "demand_charge")
        if fairness not in get_args(Fairness):
            raise ModelError(f'expected "equal" or "proportional", got {fairness!r}', "fairness")
        self.fairness: Fairness = fairness
        hours = above_zero(default_stay_hours, "default_stay_hours", most=100 * _HOURS_PER_YEAR)
        self.default_stay = timedelta(hours=hours)

        minutes = above_zero(step_minutes, "step_minutes")
        in_range(minutes, "step_minutes", least=_LEAST_STEP_MINUTES, most=_MINUTES_PER_DAY)
        self.step = timedelta(minutes=minutes)
        self.step_hours = self.step / timedelta(hours=1)
        self.steps_ahead = MOST_STEPS_AHEAD
        if longest_stay_hours is not None:
            steps = in_range(longest_stay_hours, "longest_stay_hours") / self.step_hours
            self.steps_ahead = math.ceil(min(steps + 1, MOST_STEPS_AHEAD))  # It may begin mid-step.
        self.usual_steps = min(self.steps_ahead, MOST_STAGES)  # A result has at least so many rows.
        self.digests = hardware_digests(stations, circuits, self.step)

        self.settings = _settings(Settings() if settings is None else settings)
        # The agents share one process, where no link can fail. A star takes the least work there.
        self.has_own_network = network is not None
        self._network = Network(graph="star") if network is None else network
        require_kind(self._network, Network, "network")
        if self.needs_every_agent:
            Wiring(self._network, list(self.outlets))  # It refuses names that are no station's.

    @property
    def needs_every_agent(self) -> bool:
        """A network that names stations cannot do without those that are idle."""
        network = self._network
        return network.edges is not None or bool(network.faults) or isinstance(network.delay, dict)

    def network_among(self, stations: Sequence[Station]) -> Network | None:
        """The user's own network, if any, for a site that has these stations from now on."""
        _require_hardware(stations, ())
        if not self.has_own_network:
            return None
        return carried_network(self._network, list(self.outlets), [each.name for each in stations])

    def network_for(self, plans_so_far: int) -> Network:
        """Each plan has a controller of its own, to which it is step 0. Faults count the plans."""
        network = self._network
        now = [each for each in network.faults if each.steps is None or plans_so_far in each.steps]
        faults = [fault.replace(steps=None) for fault in now]
        # The seed of a random graph also lays its links, and those must stay as they are.
        seed = network.seed + (0 if network.graph == "random" else plans_so_far)
        return network.replace(faults=faults, seed=seed)


def _require_hardware(stations: Sequence[Station], circuits: Sequence[Circuit]) -> None:
    for field, items, kind in (("stations", stations, Station), ("circuits", circuits, Circuit)):
        if not isinstance(items, Iterable) or not all(isinstance(item, kind) for item in items):
            raise ModelError(f"expected a list of {kind.__name__}", field)
    if not stations:
        raise ModelError("is empty; add at least one station", "stations")
    require_at_most(len(stations), MOST_AGENTS, "stations", "stations", "split the site")
    for index, station in enumerate(stations):
        checked(plain_name, station.name, f"stations[{index}].name")


def _settings(settings: Settings) -> Settings:
    require_kind(settings, Settings, "settings")
    if "method" in settings.model_fields_set:
        require_none([("settings.method", "a bill")], settings.method)
    if "on_failure" in settings.model_fields_set:
        return settings
    return settings.replace(on_failure="continue")


class StepInputs(NamedTuple):
    """The arguments of a step, once they are checked. The last value of each array holds on."""

    start: datetime
    prices: Array
    limit_kw: Array
    load_kw: Array
    load_amps: Mapping[str, Array]  # By circuit: (steps, lines).
    readings: Mapping[str, Reading]  # By station.
    deadline: float | None


Wanting = dict[str, list[Stay]]  # By station: the stays that want energy. No list is empty.


class SiteStep:
    def __init__(self, setup: Setup, ledger: Ledger, inputs: StepInputs) -> None:
        self._setup = setup
        self._inputs = inputs
        self._ahead = Steps(seconds(inputs.start), setup.step.total_seconds())
        self._last_start = seconds(ledger.last_start or inputs.start)
        self._plans_so_far = ledger.plans_so_far
        self._is_short = ledger.was_short
        self._paid_peak_kw = self._peak(ledger, load_kw=0.0)
        found = (stay for post in ledger.posts.values() for stay in post.stays)
        self._as_found = {stay.number: stay for stay in found}
        self._reserved = _reserves(ledger)

        self._stays = {name: self._settled(name, post) for name, post in ledger.posts.items()}
        wanting = {}
        for name, own in self._stays.items():
            stays = [each for each in own if each.wants_energy]
            if name not in self._reserved and stays:
                wanting[name] = stays
        self._wanting, end = self._within_reach(wanting)
        self._steps = min(math.ceil(end), setup.steps_ahead)
        self._load_kw, self._supply = self._supply_ahead()
        self._has_spare_power = not setup.demand_charge and self._has_room_for_all()
        self._claims: dict[str, Claim] = {}
        self._moves: dict[str, Array] = {}  # By station: its agent's inputs in this step.
        self.fell_back_on: Dispatch | None = None

    async def planned(self, last: Callable[[], Dispatch | None]) -> SitePlan | None:
        """None if no car can take any energy, or if the step has fallen back on the `last` plan."""
        setup = self._setup
        self._claims = await anyio.to_thread.run_sync(self._all_claims)
        claims = [claim for claim in self._claims.values() if claim.needs]
        if not claims:
            return None
        if setup.needs_every_agent:
            claims = [self._claims.get(name) or self._claim(name, []) for name in setup.outlets]
        try:
            plan = await self._with_no_misses(claims)
            plan = plan or await self._solved(claims, allows_misses=True)
        except DeadlineError as missed:
            if (dispatch := last()) is None or not self._fall_back_on(dispatch):
                # Its controller is new at each step, and so cannot know of any earlier plan.
                why = "the site has no earlier plan"
                if dispatch is not None:
                    why = "the last plan has ended, or no longer keeps the limits"
                reason = f"the deadline passed, and there is no fallback: {why}"
                message = f"{reason}. A longer deadline may help."
                raise DeadlineError(message, unheard=missed.unheard) from None
            return None
        self._moves = dict(zip((claim.outlet.name for claim in claims), plan.moves(), strict=True))
        self._is_short = plan.is_short
        return plan

    async def _with_no_misses(self, claims: Sequence[Claim]) -> SitePlan | None:
        """On most days every car can get all that it is due, and that problem is much quicker.

        It is not tried where it would likely fail, or where a failure might take long to show.
        """
        is_switched = any(claim.outlet.least for claim in claims)
        may_be_held_up = self._setup.has_own_network or self._inputs.deadline is not None
        if self._is_short or is_switched or may_be_held_up:
            return None
        try:
            return await self._solved(claims, allows_misses=False)
        except (InfeasibleError, ConvergenceError):
            return None

    async def _solved(self, claims: Sequence[Claim], *, allows_misses: bool) -> SitePlan:
        controller, stages = await anyio.to_thread.run_sync(self._built, claims, allows_misses)
        nothing_yet = [np.zeros(agent.state_size) for agent in controller.problem.subsystems]
        async with controller:
            result = await controller.step(nothing_yet, deadline=self._inputs.deadline)
        result = replace_fields(result, time=self._plans_so_far)
        return SitePlan(self._ahead, claims, self._supply, stages, result)

    def _built(self, claims: Sequence[Claim], allows_misses: bool) -> tuple[Controller, Stages]:
        setup = self._setup
        prices = rows_from(self._inputs.prices, 0, self._steps)
        bill = Bill(prices, setup.demand_charge, self._paid_peak_kw, self._ahead.step_hours)
        problem, stages = site_problem(
            claims, self._supply, bill, setup.fairness, allows_misses=allows_misses
        )
        network = setup.network_for(self._plans_so_far)
        settings = setup.settings if allows_misses else setup.settings.replace(on_failure="stop")
        return Controller(problem, network, settings), stages

    def entered(self, ledger: Ledger) -> dict[str, float]:
        """Write the step into the ledger as it is by now. Returns each station's mean power."""
        powers = {name: self._enter(name, post) for name, post in ledger.posts.items()}
        load = self._load_kw + sum(powers.values())
        ledger.peak_before_kw, ledger.last_load_kw = self._peak(ledger, load), load
        ledger.last_start = datetime.combine(self._inputs.start.date(), self._inputs.start.timetz())
        ledger.was_short = self._is_short
        ledger.plans_so_far += bool(self._moves)
        return powers

    def lacks_a_reserve(self, ledger: Ledger) -> bool:
        """Whether more is reserved by now than this step has planned around."""
        return any(kw > self._reserved.get(name, -1.0) for name, kw in _reserves(ledger).items())

    def _peak(self, ledger: Ledger, load_kw: float) -> float:
        """Up to the end of the last step. If that is cut short, `load_kw` fills the rest of it."""
        if ledger.last_start is None:
            return ledger.peak_before_kw
        passed = min(-self._ahead.steps_until(seconds(ledger.last_start)), 1.0)
        mean_kw = passed * ledger.last_load_kw + (1 - passed) * load_kw
        return max(ledger.peak_before_kw, mean_kw if passed else 0.0)

    def _settled(self, name: str, post: Post) -> list[Stay]:
        """The stays that have not ended."""
        now, outlet, settled = self._ahead.start, self._setup.outlets[name], []
        metered = post.metered_stay(now)
        for stay in post.stays:
            # A stay that was added or changed while the agents worked is newer than the reading.
            is_as_found = self._as_found.get(stay.number) is stay
            reading = self._inputs.readings.get(name) if stay is metered and is_as_found else None
            stay = stay.settled(self._last_start, now, reading or Reading(), outlet)
            if stay.first_planned is None:
                stay = replace(stay, first_planned=now)
            if stay.departure is None:
                comes = now if stay.arrival is None else stay.arrival
                stay = replace(stay, departure=comes + self._setup.default_stay.total_seconds())
            if not stay.has_ended(now):
                settled.append(stay)
        return settled

    def _within_reach(self, wanting: Wanting) -> tuple[Wanting, float]:
        """The stays that are worth planning now, and in how many steps the last of them ends.

        Cars compete only within a step. So a plan falls apart wherever the site is empty for a
        moment between two steps, and what lies beyond cannot affect this step. Only a demand charge
        reaches across such a gap.
        """
        spans: dict[int, tuple[float, float]] = {}  # By the stay's number.
        for stays in wanting.values():
            own = [self._ahead.span_of(stay) for stay in stays]
            count = sum(comes < 1 for comes, _ in own) + _MOST_BOOKINGS
            spans |= {stay.number: span for stay, span in zip(stays[:count], own, strict=False)}
        reach = math.inf if self._setup.demand_charge else max(_SHOWN_AHEAD / self._setup.step, 1)
        kept, end = set(), 1.0
        for number, (comes, goes) in sorted(spans.items(), key=lambda each: each[1]):
            if comes >= min(max(reach, math.ceil(end)), self._setup.steps_ahead):
                break
            kept.add(number)
            end = max(end, goes)
        near = {name: [s for s in stays if s.number in kept] for name, stays in wanting.items()}
        return {name: stays for name, stays in near.items() if stays}, end

    def _has_room_for_all(self) -> bool:
        """Whether each car that is there in this step can have all that it could have alone."""
        setup, supply, powers = self._setup, self._supply, []
        for name, stays in self._wanting.items():
            there = (stay for stay in stays if self._ahead.span_of(stay)[0] < 1)
            for load in {Load(setup.row_of[name], stay.phases) for stay in there}:
                powers.append((load, min(setup.outlets[name].most, supply.room_alone(load)[0])))
        return supply.fits(supply.taken(powers), step=0)

    def _supply_ahead(self) -> tuple[float, Supply]:
        """First the load in this step that is no station's."""
        ratings, row_of, load_amps = self._setup.ratings, self._setup.row_of, self._inputs.load_amps
        reserved = np.zeros(ratings.rows)
        for name, kw in self._reserved.items():
            reserved[row_of[name]] += kw
        known_steps = min(max(map(len, load_amps.values()), default=1), self._steps)
        h, in_circuits_kw = ratings.beside(load_amps, known_steps)
        load_kw = rows_from(self._inputs.load_kw, 0, self._steps)
        load_kw = load_kw + rows_from(in_circuits_kw, 0, self._steps)
        others_kw = load_kw + reserved.sum()
        room_kw = np.maximum(rows_from(self._inputs.limit_kw, 0, self._steps) - others_kw, 0)
        h = np.maximum(h - ratings.G @ reserved, 0)
        return float(load_kw[0]), Supply(others_kw, room_kw, ratings, h)

    def _all_claims(self) -> dict[str, Claim]:
        return {name: self._claim(name, stays) for name, stays in self._wanting.items()}

    def _claim(self, name: str, stays: list[Stay]) -> Claim:
        outlet, row = self._setup.outlets[name], self._setup.row_of[name]
        needs = [self._need(name, stay) for stay in stays]
        needs = [each for each in needs if each.due_kwh > NEGLIGIBLE_KWH and each.most_kw.any()]
        if not needs:
            return Claim(outlet, row)
        # A car that waits for cheap hours would show too late that it is slow. So where a meter
        # will tell, it is offered power as soon as it comes, and again if that has left a doubt.
        is_unknown = not stays[0].was_offered and stays[0].may_be_slow(outlet)
        is_unknown |= stays[0].may_lack_phases and not self._has_spare_power
        is_on_trial = is_unknown and outlet.has_pilot and name in self._inputs.readings
        return Claim(outlet, row, needs, is_on_trial, self._bystanders(name, needs))

    def _bystanders(self, name: str, needs: Sequence[Need]) -> list[tuple[Phases, Array]]:
        """They matter only beside a car whose pilot does not count on all phases."""
        has_pilot, ahead = self._setup.outlets[name].has_pilot, self._ahead
        if not has_pilot or all(need.stay.phases == ALL_PHASES for need in needs):
            return []
        planned = {need.stay.number for need in needs}
        others = (stay for stay in self._stays[name] if stay.number not in planned)
        near = (stay for stay in others if ahead.span_of(stay)[0] < self._steps)
        return [(stay.phases, ahead.presence(stay, self._steps)) for stay in near]

    def _need(self, name: str, stay: Stay) -> Need:
        setup, supply = self._setup, self._supply
        room_kw = supply.room_alone(Load(setup.row_of[name], stay.phases))
        if setup.demand_charge and stay.is_kwh_a_guess and stay.kwh <= NEGLIGIBLE_KWH:
            # Nobody has asked for this energy, so it is not worth a new peak.
            below_peak_kw = self._paid_peak_kw - supply.others_kw
            room_kw = np.clip(below_peak_kw / stay.phases.part, 0, room_kw)
        spare = self._has_spare_power
        return need_of(stay, setup.outlets[name], self._ahead, room_kw, has_spare_power=spare)

    def _fall_back_on(self, last: Dispatch) -> bool:
        """Take this step's powers from an earlier plan, if it has them and they keep the limits."""
        step = last.step_at(self._ahead)
        if step >= last.steps:
            return False
        moves, powers = {}, []
        for name, claim in self._claims.items():
            if claim.needs and name in last.setpoints:
                # The whole power goes to the car that can take the most of it.
                most, entry = claim.most_at(0)
                setpoint = max(each for each in last.setpoints[name] if each.step <= step)
                moves[name] = np.zeros(len(claim.loads))
                # A car that has come since may draw more of the same pilot.
                most = min(most, setpoint.kw, setpoint.car_kw / claim.parts[entry])
                moves[name][entry] = kw = claim.outlet.rounded_down(most)
                powers.append((claim.loads[entry], kw))
        if not self._supply.fits(self._supply.taken(powers), step=0):
            return False
        self._moves, self.fell_back_on = moves, last
        return True

    def _enter(self, name: str, post: Post) -> float:
        """Grant one station's cars their power, and return its mean over the step."""
        ahead, outlet = self._ahead, self._setup.outlets[name]
        needs = self._claims[name].needs if name in self._claims else []
        car_of = {need.stay.number: car for car, need in enumerate(needs)}
        move, stays = self._moves.get(name, np.zeros(len(needs))), self._settled(name, post)
        if outlet.has_pilot and move.any():
            # A car that has come while the agents worked may use phases that they kept no room on.
            planned = self._claims[name].inputs.phases[0]
            there = [stay.phases for stay in stays if ahead.span_of(stay)[0] < 1]
            move = move * (covering([planned, *there]) == planned)
        if not post.is_offline:
            post.told_kw, post.told_part = float(move.sum()), 1.0
            if post.told_kw:
                post.told_part = float(move @ self._claims[name].parts) / post.told_kw
        granted, kwh, is_first = [], 0.0, True
        for stay in stays:
            comes, goes = (min(each, 1.0) for each in ahead.span_of(stay))
            if (car := car_of.get(stay.number)) is not None:
                stay = replace(stay, hopeless_kwh=needs[car].hopeless_kwh)
            kw = (post.told_kw or 0.0) if post.is_offline else outlet.offer(move, car, goes - comes)
            since, until = (ahead.start + each * ahead.step_seconds for each in (comes, goes))
            granted.append(stay := stay.granted(since, until, kw, None if is_first else kwh))
            is_first = is_first and not (kw and goes > comes)
            kwh += stay.grant.kwh if stay.grant else 0.0
        post.move_on(granted, ahead.start)
        return kwh / ahead.step_hours


def _reserves(ledger: Ledger) -> dict[str, float]:
    """In kW, for each station that is offline."""
    return {name: post.told_kw or 0.0 for name, post in ledger.posts.items() if post.is_offline}
