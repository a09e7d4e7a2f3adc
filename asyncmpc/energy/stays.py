"""One car's stay: what its driver said, what its meter has shown, and what it asks of a plan.

A step *grants* a car some power, and books that energy at once. The next step *settles* the grant.
It takes back what there was no time to deliver, and lets a meter correct the rest.

A car that draws clearly less than its grant is *slow*, and is from then on planned at the power
that it drew. Once it has kept up for a few steps it is offered more again, so that it can speed up.
But a car may also draw a fixed part of any offer, as one with a single phase does at a station with
three. That shows when it falls short of two different offers by the same part, or draws just what
fewer phases would of the lowest offer. It is then planned so. The limits still count its whole
offer, unless its driver or a meter names its phases.

Each step turns a `Stay` into a `Need`, which says what the car can take at each step ahead. Of the
energy that it wants, the *hopeless* part is what it could not get even with the site to itself. The
rest is *due*, and any of that which a plan does not deliver is a *miss*.

Every moment here is in seconds since 1970, with a time that has no zone counted as UTC.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from asyncmpc.energy.stations import ALL_PHASES, LINES, Outlet, Phases, joined_lines
from asyncmpc.energy.values import SECONDS_PER_HOUR
from asyncmpc.model.arrays import Array

# --- Grants and meters

# A car that wants no more than this is full. The rest is the solver's round-off.
NEGLIGIBLE_KWH = 1e-6
# A healthy car draws a little less than its pilot. One that draws less than this part is slow.
_KEEPS_UP = 0.85
# A meter's last digit says nothing about a grant of less energy than this.
_LEAST_TELLING_KWH = 0.05
# After so many steps without falling short, a slow car is offered this many times what it drew.
_STEPS_BEFORE_MORE = 3
_MORE = 1.5
# Two offers, or two parts of them, count as the same if they are within this part of each other.
_ALIKE = 0.1
# A slow car is still offered this much, which is 6 A at 230 V. With less it might never start.
_LEAST_OFFER_KW = 1.4
# A car that draws less than this has stopped, and most likely is full. It still gets that offer.
_STOPPED_KW = 0.2
# On one line: a little below the least that a car charges at, which is 6 A at about 200 V.
_LEAST_CHARGING_KW = 1.1
# A line is in use if it carries at least this part of what the busiest one does.
_LINE_IN_USE = 0.1
# Cars with fewer than three phases draw at most 32 A on one, or 16 A on two, at up to 240 V.
_MOST_KW_ON_FEWER_PHASES = 7.7


class Grant(Struct, frozen=True):
    """The power that a car may draw during its part of one step."""

    since: float
    until: float
    kw: float
    kwh: float  # As booked. It is less than `kw` would give if the car is slow or gets full.
    # What was booked for the cars before it at its station in that step. None if there were none.
    earlier_kwh: float | None = None

    def hours_by(self, now: float) -> float:
        return max(min(now, self.until) - self.since, 0.0) / SECONDS_PER_HOUR


class Reading(Struct, frozen=True):
    """What a meter says of a car at the start of a step."""

    remaining_kwh: float | None = None
    drawn_kw: float | None = None  # Its station's mean since the last step began.
    by_line: tuple[float, ...] = ()  # The same for each line, at a station that has three.

    def lines_in_use(self, part_present: float) -> str:
        """None shows unless the car has really charged. One that waits may draw a little on one."""
        busiest = max(self.by_line, default=0.0)
        if busiest < _LEAST_CHARGING_KW * part_present:
            return ""
        pairs = zip(LINES, self.by_line, strict=True)
        return "".join(line for line, kw in pairs if kw >= _LINE_IN_USE * busiest)


class Stay(Struct, frozen=True, kw_only=True):
    """Users store these, as part of a site's state. So a new field needs a default."""

    number: int  # It tells the stay from any other at the site.
    arrival: float | None  # None if the car was there already.
    departure: float | None  # None until a step puts in the site's default.
    is_departure_a_guess: bool
    kwh: float  # Still wanted, once its grant is delivered. A guess may go below 0.
    is_kwh_a_guess: bool
    max_kw: float | None = None
    priority: float = 0.0
    stated_phases: Phases | None = None  # Only at a station that has three.

    first_planned: float | None = None
    grant: Grant | None = None
    delivered_kwh: float = 0.0  # Before that grant.
    hopeless_kwh: float | None = None  # Of its request, what it could not get even on its own.

    is_count_exact: bool = True  # Whether `kwh` was right when the grant began.
    slow_kw: float | None = None  # What it drew when it last fell short.
    slow_offer_kw: float = 0.0  # What it was offered then.
    part_of_offer: float = 1.0  # That it draws of any.
    # It is slow by just what fewer phases would be, and only a lower offer can tell which it is.
    may_lack_phases: bool = False
    steps_kept_up: int = 0
    was_offered: bool = False
    lines_seen: str = ""  # All on which a meter has shown it to draw.

    def has_begun(self, now: float) -> bool:
        return self.arrival is None or self.arrival <= now

    def has_ended(self, now: float) -> bool:
        """Only `unplug` ends a stay whose departure is a guess."""
        if self.is_departure_a_guess or self.departure is None:
            return False
        return self.departure <= now

    @property
    def wants_energy(self) -> bool:
        return self.is_kwh_a_guess or self.kwh > NEGLIGIBLE_KWH

    @property
    def phases(self) -> Phases:
        """A meter overrules what was stated, unless it has shown fewer lines than that."""
        seen, stated = self.lines_seen, self.stated_phases
        if seen and (stated is None or len(seen) >= stated.count):
            return Phases(seen, len(seen))
        return Phases(joined_lines(stated.lines, seen), stated.count) if stated else ALL_PHASES

    @property
    def part_drawn(self) -> float:
        """Of any offer, up to `most_kw`."""
        return min(self.part_of_offer, self.phases.part)

    def with_phases(self, stated: Phases | None, lines_seen: str) -> Self:
        """If that changes its phases, then all that was judged by the former ones is forgotten."""
        stay = replace(self, stated_phases=stated, lines_seen=lines_seen)
        if stay.phases.count == self.phases.count:
            return stay
        return replace(
            stay, slow_kw=None, part_of_offer=1.0, may_lack_phases=False, hopeless_kwh=None
        )

    def may_be_slow(self, outlet: Outlet) -> bool:
        """Whether its driver has left open how much of an offer it draws."""
        if self.max_kw is None:
            return True
        are_phases_open = outlet.lines == LINES and self.stated_phases is None
        return are_phases_open and self.max_kw <= _MOST_KW_ON_FEWER_PHASES

    @property
    def may_try_more(self) -> bool:
        """Whether it is time to see if a slow car has sped up."""
        return self.steps_kept_up >= _STEPS_BEFORE_MORE

    @property
    def takes_only_what_is_spare(self) -> bool:
        """It has stopped drawing, or has had all that it was guessed to want."""
        has_stopped = self.slow_kw is not None and self.slow_kw < _STOPPED_KW
        return (has_stopped and not self.may_try_more) or self.kwh <= NEGLIGIBLE_KWH

    def most_kw(self, *, is_now: bool) -> float:
        """What it is planned to be able to draw, in this step or in later ones."""
        most = math.inf if self.max_kw is None else self.max_kw
        if self.slow_kw is None:
            return most
        factor = _MORE if is_now and self.may_try_more else 1.0
        return min(most, factor * max(self.slow_kw, _LEAST_OFFER_KW))

    def granted(self, since: float, until: float, kw: float, earlier_kwh: float | None) -> Self:
        hours = max(until - since, 0.0) / SECONDS_PER_HOUR
        kwh = hours * self._drawn_of(kw)
        if not self.is_kwh_a_guess:
            kwh = min(kwh, self.kwh)
        was_offered = self.was_offered or (kwh > 0 and earlier_kwh is None)
        grant = Grant(since, until, kw, kwh, earlier_kwh)
        return replace(self, kwh=self.kwh - kwh, grant=grant, was_offered=was_offered)

    def settled(self, last_start: float, now: float, reading: Reading, outlet: Outlet) -> Self:
        """With no grant, and with `kwh` as it stands at `now`."""
        grant = self.grant or Grant(now, now, 0.0, 0.0)
        wanted_before = self.kwh + grant.kwh
        hours = grant.hours_by(now)
        counted = min(grant.kwh, hours * self._drawn_of(grant.kw))

        stay, measured = self, None
        if reading.drawn_kw is not None and hours:
            # The mean is over the whole time, even if the car was there for only a part of it.
            elapsed_hours = (now - last_start) / SECONDS_PER_HOUR
            station_kwh = reading.drawn_kw * elapsed_hours
            if grant.earlier_kwh is None:
                measured = station_kwh
                stay = self._with_lines_shown(reading, grant, hours / elapsed_hours)
            else:  # Nobody can tell which car fell short. This one must not lose by it.
                counted = min(max(station_kwh - grant.earlier_kwh, 0.0), counted)
        elif reading.remaining_kwh is not None and self.is_count_exact and not self.is_kwh_a_guess:
            fall = wanted_before - reading.remaining_kwh
            # If more remains than before, the request has grown, and that shows nothing of the car.
            measured = max(fall, 0.0) if fall >= -NEGLIGIBLE_KWH else None
        delivered = counted if measured is None else measured

        if hours and measured is not None and stay._fell_short(grant, hours, measured):
            stay = stay._slowed(grant.kw, measured / hours, outlet)
        elif hours:  # With no reading it is taken to have kept up.
            stay = stay._kept_up(grant, min(delivered / hours, grant.kw))
        stay = replace(stay, grant=None, delivered_kwh=self.delivered_kwh + delivered)
        if reading.remaining_kwh is not None:
            kwh = reading.remaining_kwh
            return replace(stay, kwh=kwh, is_kwh_a_guess=False, is_count_exact=True)
        kwh = wanted_before - delivered
        if not self.is_kwh_a_guess:
            kwh = max(kwh, 0.0)
        is_exact = self.is_count_exact and (measured is not None or not counted)
        return replace(stay, kwh=kwh, is_count_exact=is_exact)

    def _with_lines_shown(self, reading: Reading, grant: Grant, part_present: float) -> Self:
        """The car was there for that part of the time of which the reading is the mean."""
        lines = reading.lines_in_use(part_present)
        if not reading.by_line and self.phases != ALL_PHASES and grant.kwh >= _LEAST_TELLING_KWH:
            # A total names no line. But it does show if half a phase more is in use than is known.
            too_much_kw = grant.kw * (self.phases.count + 0.5) / len(LINES)
            lines = LINES if (reading.drawn_kw or 0.0) > too_much_kw * part_present else ""
        return self.with_phases(self.stated_phases, joined_lines(self.lines_seen, lines))

    def _fell_short(self, grant: Grant, hours: float, measured_kwh: float) -> bool:
        offered_kwh = min(grant.kw * self.part_drawn, self.max_kw or math.inf) * hours
        if not self.is_kwh_a_guess:
            offered_kwh = min(offered_kwh, self.kwh + grant.kwh)
        return offered_kwh >= _LEAST_TELLING_KWH and measured_kwh < _KEEPS_UP * offered_kwh

    def _drawn_of(self, offer_kw: float) -> float:
        return min(offer_kw * self.part_drawn, self.most_kw(is_now=True))

    def _slowed(self, offer_kw: float, drawn_kw: float, outlet: Outlet) -> Self:
        """It has fallen short, either by a most power of its own or by a fixed part of any offer.

        It is the second if two offers show the same part. A third or two thirds hints at missing
        phases. That is settled at once if no lower offer can be tried, and is otherwise in doubt.
        """
        part = drawn_kw / offer_kw
        if self.slow_kw is not None and drawn_kw >= _STOPPED_KW:
            is_other_offer = not math.isclose(offer_kw, self.slow_offer_kw, rel_tol=_ALIKE)
            is_same_part = math.isclose(part, self.slow_kw / self.slow_offer_kw, rel_tol=_ALIKE)
            if is_other_offer and is_same_part:
                return replace(self, slow_kw=None, part_of_offer=part, may_lack_phases=False)
        is_thirds = any(math.isclose(part, count / len(LINES), rel_tol=_ALIKE) for count in (1, 2))
        is_like_phases = is_thirds and outlet.lines == LINES
        if is_like_phases and outlet.rounded_up(drawn_kw) >= (1 - _ALIKE) * offer_kw:
            # The offer cannot be lowered to what it drew, so no second one would settle this.
            slow_kw = None if self.slow_kw is None else max(self.slow_kw, drawn_kw)
            return replace(self, slow_kw=slow_kw, part_of_offer=part, may_lack_phases=False)
        in_doubt = is_like_phases and (self.slow_kw is None or self.may_lack_phases)
        slow = replace(self, slow_kw=drawn_kw, slow_offer_kw=offer_kw, steps_kept_up=0)
        return replace(slow, may_lack_phases=in_doubt)

    def _kept_up(self, grant: Grant, drawn_kw: float) -> Self:
        is_telling = grant.kwh >= _LEAST_TELLING_KWH
        part = max(self.part_of_offer, drawn_kw / grant.kw if is_telling else 0.0)
        if self.slow_kw is None:
            return replace(self, part_of_offer=part)
        slow_kw, steps = max(self.slow_kw, drawn_kw), self.steps_kept_up + 1
        stay = replace(self, part_of_offer=part, slow_kw=slow_kw, steps_kept_up=steps)
        return replace(stay, may_lack_phases=self.may_lack_phases and not is_telling)


# --- What a car asks of one step's plan

# A driver may leave early by this part of an expected stay, or by these hours if that is more.
_EARLY_PART = 0.25
_EARLY_HOURS = 2.0
# A car that has outstayed its guess, or has had what was guessed, is planned so many hours ahead.
_HOURS_BEYOND_A_GUESS = 1.0


class Steps(NamedTuple):
    """The steps ahead."""

    start: float  # In seconds, as for a `Stay`.
    step_seconds: float

    @property
    def step_hours(self) -> float:
        return self.step_seconds / SECONDS_PER_HOUR

    def steps_until(self, moment: float) -> float:
        return (moment - self.start) / self.step_seconds

    def span_of(self, stay: Stay) -> tuple[float, float]:
        """When the car is planned to come and to go, in steps from the start."""
        assert stay.departure is not None
        comes = 0.0 if stay.arrival is None else max(self.steps_until(stay.arrival), 0.0)
        goes = self.steps_until(stay.departure)
        if stay.is_departure_a_guess:
            # It is there until it is unplugged, so it surely has the whole of this step.
            goes = max(goes, math.floor(comes) + 1)
            if stay.departure <= self.start:
                goes = max(goes, math.ceil(_HOURS_BEYOND_A_GUESS / self.step_hours))
        return comes, goes

    def presence(self, stay: Stay, count: int) -> Array:
        """The part of each of the first `count` steps for which the car is there."""
        steps, (comes, goes) = np.arange(count, dtype=float), self.span_of(stay)
        return np.asarray(np.clip(np.minimum(steps + 1, goes) - np.maximum(steps, comes), 0, None))


@dataclass(frozen=True, slots=True, eq=False)
class Need:
    """One car. The arrays have an entry for each step ahead."""

    stay: Stay
    present: Array  # The part of the step for which it is there.
    most_kw: Array  # The most that its station could give it, if it had the site to itself.
    car_kw: Array  # The most that it can draw.
    risk: Array  # The chance that it has left by then, though its driver said otherwise.
    due_kwh: float
    hopeless_kwh: float

    @property
    def request_kwh(self) -> float:
        return self.stay.delivered_kwh + self.due_kwh

    def part_drawn(self, highest_kw: Array) -> Array:
        """Of an offer up to `highest_kw`, which may be more than the car can use.

        What it draws is concave in the offer. This is the chord, which never promises too much.
        """
        of_highest = self.car_kw / np.where(highest_kw > 0, highest_kw, 1.0)
        return np.asarray(np.minimum(of_highest, self.stay.part_drawn))


def need_of(
    stay: Stay, outlet: Outlet, ahead: Steps, room_kw: Array, *, has_spare_power: bool
) -> Need:
    """`room_kw` is what the limits would leave this station alone, for each step ahead.

    While the site `has_spare_power`, a slow car keeps its full pilot, so it can speed up at once.
    One that may lack phases is planned to keep it, as it might draw less of a lower one.
    """
    steps = np.arange(len(room_kw), dtype=float)
    comes, goes = ahead.span_of(stay)
    present = ahead.presence(stay, len(steps))
    of_car = np.where(steps == 0, stay.most_kw(is_now=True), stay.most_kw(is_now=False))
    counted = outlet.part_counted(present)  # An offer has more room if only a part of it counts.
    room_kw = room_kw / np.where(counted > 0, counted, 1.0)
    offers = of_car / stay.part_drawn  # At which it would draw its most.
    if has_spare_power and outlet.has_pilot and stay.slow_kw is not None:
        offers[: len(offers) if stay.may_lack_phases else 1] = outlet.most
    cases, case_of_step = np.unique([offers, room_kw], axis=1, return_inverse=True)
    powers = [outlet.rounded_down(min(outlet.rounded_up(car), room)) for car, room in cases.T]
    most_kw = np.array(powers)[case_of_step.ravel()] * (present > 0)

    wanted = stay.kwh
    if stay.is_kwh_a_guess and wanted <= NEGLIGIBLE_KWH:
        wanted = _HOURS_BEYOND_A_GUESS * outlet.most
    # Of a stay that outlasts the plan, only its part of the energy is due within it.
    wanted *= min(float(present.sum()) / (goes - comes), 1.0) if goes > comes else 0.0

    # Asking for the impossible must gain nothing. But what a car falls behind later is a real miss,
    # so the hopeless part never grows.
    possible = ahead.step_hours * float(present @ np.minimum(most_kw * stay.part_drawn, of_car))
    hopeless = max(wanted - possible, 0.0)
    if stay.hopeless_kwh is not None:
        hopeless = min(hopeless, stay.hopeless_kwh)
    risk = _risk(stay, ahead, steps, goes)
    return Need(stay, present, most_kw, of_car, risk, wanted - hopeless, hopeless)


def _risk(stay: Stay, ahead: Steps, steps: Array, goes: float) -> Array:
    """It rises evenly over the last part of an expected stay. The present step has none."""
    if not stay.is_departure_a_guess:
        return np.zeros(len(steps))
    assert stay.first_planned is not None
    came = ahead.steps_until(stay.first_planned if stay.arrival is None else stay.arrival)
    window = max(_EARLY_PART * (goes - came), _EARLY_HOURS / ahead.step_hours)
    return np.asarray(np.clip(1 - (goes - steps - 1) / window, 0, 1) * (steps > 0))


# --- What a miss costs
#
# A kWh that a car misses costs at least 1, and the bill is scaled to stay well below that. So
# energy comes first, as with an exact penalty. That cost rises to twice as much as the miss grows,
# which shares out a shortage. And it is many times higher for each level of priority, so that a
# higher level is served first.

Fairness = Literal["equal", "proportional"]

# A miss costs this many times more with each level of priority. Within a level the cost can double,
# and on three phases one car's kWh can displace a few of another's. The factor outweighs both. With
# many levels it is less, so that the problem can still be solved accurately.
_PER_LEVEL = 10.0
_MOST_OVER_ALL_LEVELS = 1e6


class MissCost(NamedTuple):
    """A miss of m kWh costs `price · m + weight · m²`."""

    price: float
    weight: float


def miss_costs(needs: Sequence[Need], fairness: Fairness) -> Mapping[Need, MissCost]:
    """Cars of one level that compete for the same power end with the same cost for one kWh more.

    With one weight for all they so miss equal kWh. With weights that fall as their requests rise,
    they miss equal parts.
    """

    def precedence(need: Need) -> tuple[bool, float]:
        return not need.stay.takes_only_what_is_spare, need.stay.priority

    levels = {each: level for level, each in enumerate(sorted(set(map(precedence, needs))))}
    factor = min(_PER_LEVEL, _MOST_OVER_ALL_LEVELS ** (1 / max(len(levels) - 1, 1)))
    largest = max(need.due_kwh for need in needs)
    costs = {}
    for need in needs:
        price = factor ** levels[precedence(need)]
        size = need.request_kwh if fairness == "proportional" else largest
        costs[need] = MissCost(price, price / (2 * max(size, NEGLIGIBLE_KWH)))
    return costs
