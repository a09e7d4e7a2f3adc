"""What each car asks of one step's plan, and how much it matters that it gets it.

A kWh that a car misses costs at least 1, and the bill is scaled to stay well below that. So energy
comes first. That cost rises to twice as much as the miss grows, which shares out a shortage. And it
is many times higher for each level of priority, so that a higher level is served first.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from asyncmpc.energy.stations import Outlet
from asyncmpc.energy.stays import NEGLIGIBLE_KWH, Stay
from asyncmpc.energy.values import SECONDS_PER_HOUR
from asyncmpc.model.arrays import Array

Fairness = Literal["equal", "proportional"]

# A miss costs this many times more with each level of priority. Within a level the cost can double,
# and on three phases one car's kWh can displace a few of another's. The factor outweighs both. With
# many levels it is less, so that the problem can still be solved accurately.
_PER_LEVEL = 10.0
_MOST_OVER_ALL_LEVELS = 1e6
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


@dataclass(frozen=True, slots=True, eq=False)
class Need:
    """One car. The arrays have an entry for each step ahead."""

    stay: Stay
    present: Array  # The part of the step for which it is there.
    most_kw: Array  # The most that its station could give it, if it had the site to itself.
    part_drawn: Array  # Of `most_kw`. It is below 1 if the car cannot use all of that.
    risk: Array  # The chance that it has left by then, though its driver said otherwise.
    due_kwh: float
    hopeless_kwh: float

    @property
    def request_kwh(self) -> float:
        return self.stay.delivered_kwh + self.due_kwh


def need_of(
    stay: Stay, outlet: Outlet, ahead: Steps, room_kw: Array, *, has_spare_power: bool
) -> Need:
    """`room_kw` is what the limits would leave this station alone, for each step ahead.

    While the site `has_spare_power`, a slow car keeps its full pilot, so it can speed up at once.
    """
    steps = np.arange(len(room_kw), dtype=float)
    comes, goes = ahead.span_of(stay)
    present = np.clip(np.minimum(steps + 1, goes) - np.maximum(steps, comes), 0, None)
    of_car = np.where(steps == 0, stay.most_kw(is_now=True), stay.most_kw(is_now=False))
    if not outlet.has_pilot:  # The limits are on its mean, so part of a step has more room.
        room_kw = room_kw / np.where(present > 0, present, 1.0)
    offers = of_car / stay.part_of_offer  # At which it would draw its most.
    if has_spare_power and outlet.has_pilot and stay.slow_kw is not None:
        offers[0] = outlet.most
    cases, case_of_step = np.unique([offers, room_kw], axis=1, return_inverse=True)
    powers = [outlet.rounded_down(min(outlet.rounded_up(car), room)) for car, room in cases.T]
    most_kw = np.array(powers)[case_of_step.ravel()] * (present > 0)
    part_drawn = np.minimum(of_car / np.where(most_kw > 0, most_kw, 1.0), stay.part_of_offer)

    wanted = stay.kwh
    if stay.is_kwh_a_guess and wanted <= NEGLIGIBLE_KWH:
        wanted = _HOURS_BEYOND_A_GUESS * outlet.most
    # Of a stay that outlasts the plan, only its part of the energy is due within it.
    wanted *= min(float(present.sum()) / (goes - comes), 1.0) if goes > comes else 0.0

    # Asking for the impossible must gain nothing. But what a car falls behind later is a real miss,
    # so the hopeless part never grows.
    possible = ahead.step_hours * float(present @ (most_kw * part_drawn))
    hopeless = max(wanted - possible, 0.0)
    if stay.hopeless_kwh is not None:
        hopeless = min(hopeless, stay.hopeless_kwh)
    risk = _risk(stay, ahead, steps, goes)
    return Need(stay, present, most_kw, part_drawn, risk, wanted - hopeless, hopeless)


def _risk(stay: Stay, ahead: Steps, steps: Array, goes: float) -> Array:
    """It rises evenly over the last part of an expected stay. The present step has none."""
    if not stay.is_departure_a_guess:
        return np.zeros(len(steps))
    assert stay.first_planned is not None
    came = ahead.steps_until(stay.first_planned if stay.arrival is None else stay.arrival)
    window = max(_EARLY_PART * (goes - came), _EARLY_HOURS / ahead.step_hours)
    return np.asarray(np.clip(1 - (goes - steps - 1) / window, 0, 1) * (steps > 0))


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
