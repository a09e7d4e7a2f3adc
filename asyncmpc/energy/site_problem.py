"""One step of a charging site as a `Problem`.

This is charging by economic MPC, as in Lee, Lee, Lee, Jin, Lee, Low, Chang, Ortega and Low,
"Adaptive Charging Networks: A Framework for Smart Electric Vehicle Charging". Here it is not solved
centrally: each station is an agent, and the circuits' ratings are linear facets for `interior`.

The problem is built anew for each step. A *claim* is a station with the `Need`s of its cars, and
only stations with a claim have an agent. The problem has only the stages, shared rows and facets
that those need, so the rest of the site costs nothing.

An agent's states are the energy that each of its cars gets from now on, and so begin at 0. What is
due at a car's departure is a bound on that. Its inputs are in kW, and its `Outlet` says what they
stand for. Costs are in units of one missed kWh.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from asyncmpc.energy.stations import Inputs, Outlet, Phases, Ratings
from asyncmpc.energy.stays import Fairness, MissCost, Need, miss_costs
from asyncmpc.energy.values import Stages
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, rows_from
from asyncmpc.model.problem import Problem
from asyncmpc.model.shared import Shared
from asyncmpc.model.sizes import MOST_CELLS
from asyncmpc.model.subsystem import Subsystem

MOST_STAGES = 96
# A missing kWh costs this many times the most that it could cost to deliver.
_ENERGY_FIRST = 10
# Of equally cheap plans the earliest is best, as it leaves room for cars yet to come. So all steps
# but the first are made dearer by this part of the prices' spread. Ranking those among themselves
# would change nothing that is applied, and would cost the solver more iterations.
_HASTE = 1e-3
# Energy that is planned for when the car may have left costs this part of a miss, times the risk.
# It is below 1, so that a late kWh is still better than none.
_HEDGE = 0.5


class Load(NamedTuple):
    """A way to load the limits. All inputs that agree in it share a row of the problem."""

    row: int  # Of `Ratings`.
    phases: Phases


@dataclass(frozen=True, eq=False)
class Supply:
    """What the stations that can be steered may draw together, at each step ahead."""

    others_kw: Array  # The building's own load, and what is reserved for stations that are offline.
    room_kw: Array  # What the site's limit leaves beside that. It is infinite if there is none.
    ratings: Ratings
    h: Array  # What those leave of each facet of the circuits, by step. The last row holds on.

    def weights(self, load: Load) -> Array:
        """What it takes of each facet, and then of the site's limit, for each of its kW."""
        return np.append(self.ratings.weights(*load), load.phases.part)

    def room_alone(self, load: Load) -> Array:
        weights = self.ratings.weights(*load)
        in_circuits = (self.h[:, weights > 0] / weights[weights > 0]).min(axis=1, initial=np.inf)
        by_step = rows_from(in_circuits, 0, len(self.room_kw))
        return np.asarray(np.minimum(self.room_kw / load.phases.part, by_step))

    def taken(self, powers: Iterable[tuple[Load, float]]) -> Array:
        """Of each limit, in the order of `weights`."""
        totals = _totals(powers)
        return sum((kw * self.weights(each) for each, kw in totals.items()), self._nothing)

    def fits(self, taken: Array, step: int) -> bool:
        limits = np.append(self.h[min(step, len(self.h) - 1)], self.room_kw[step])
        return bool(is_within(taken - limits, taken, RoundOff.ALLOWANCE).all())

    @property
    def _nothing(self) -> Array:
        return np.zeros(self.h.shape[1] + 1)


def _totals(powers: Iterable[tuple[Load, float]]) -> dict[Load, float]:
    totals: dict[Load, float] = {}
    for load, kw in powers:
        totals[load] = totals.get(load, 0.0) + kw
    return totals


class Bill(NamedTuple):
    prices: Array  # Per kWh, for each step ahead.
    demand_charge: float
    paid_peak_kw: float
    step_hours: float


@dataclass(frozen=True, eq=False)
class Claim:
    """One station and the cars that it has to serve, in order. There may be none."""

    outlet: Outlet
    row: int  # Of `Ratings`.
    needs: Sequence[Need] = ()
    is_on_trial: bool = False  # Its car is to be offered power now, to see how fast it charges.
    # The phases and presence of other cars there. They are due nothing, but see the pilot too.
    bystanders: Sequence[tuple[Phases, Array]] = ()

    @cached_property
    def inputs(self) -> Inputs:
        cars = [*((need.stay.phases, need.present) for need in self.needs), *self.bystanders]
        present = np.array([own for _, own in cars], ndmin=2)
        return self.outlet.inputs([phases for phases, _ in cars], present)

    @cached_property
    def loads(self) -> list[Load]:
        """By input."""
        return [Load(self.row, phases) for phases in self.inputs.phases]

    @property
    def parts(self) -> Array:
        """By input: the part of it that the car's phases can carry. With no car there is one."""
        return np.array([phases.part for phases in self.inputs.phases] or [1.0])

    def most_at(self, step: int) -> tuple[float, int]:
        """The most that any one input can be at a step, and which input that is."""
        most = [n.most_kw[step] * self.outlet.part_counted(n.present[step]) for n in self.needs]
        car = most.index(max(most))
        return float(most[car]), int(self.inputs.serving[car, step])


def site_problem(
    claims: Sequence[Claim], supply: Supply, bill: Bill, fairness: Fairness, *, allows_misses: bool
) -> tuple[Problem, Stages]:
    """Unless it `allows_misses`, each car must get exactly what is due."""
    needs = [need for claim in claims for need in claim.needs]
    rows = _Rows(claims, supply, has_demand_charge=bill.demand_charge > 0)
    series = [bill.prices, supply.room_kw, supply.others_kw * (bill.demand_charge > 0)]
    series += rows.changing
    series += [each for need in needs for each in (need.present, np.sign(need.risk))]
    stages = Stages.joining(series, min(MOST_STAGES, MOST_CELLS // rows.count))

    tariff = _Tariff.of(bill)
    costs = miss_costs(needs, fairness)
    agents = [
        _agent(each, rows.fed_by(each), stages, tariff, costs, allows_misses) for each in claims
    ]
    shared = rows.shared(stages, bill.demand_charge / tariff.unit, bill.paid_peak_kw)
    problem = Problem(subsystems=agents, horizon=len(stages), shared=shared, terminal="none")
    return problem, stages


class _Tariff(NamedTuple):
    """The prices in units of a missing kWh."""

    prices: Array
    on_trial: float  # Below any of them.
    unit: float  # What a missing kWh costs, in the user's money.
    step_hours: float

    @classmethod
    def of(cls, bill: Bill) -> "_Tariff":
        # A flat tariff has no spread, so its size stands in, or 1 if the energy is free.
        spread = float(np.ptp(bill.prices) or np.abs(bill.prices).max() or 1.0)
        haste = _HASTE * (np.arange(len(bill.prices)) > 0)
        # Each car gets what is due at any price, so only the differences matter. With all prices
        # above 0 no car is given more than that, and so none needs a bound for being full.
        prices = bill.prices - bill.prices.min() + spread * (1 + haste)
        unit = _ENERGY_FIRST * (float(prices.max()) + bill.demand_charge / bill.step_hours)
        return cls(prices / unit, spread / 2 / unit, unit, bill.step_hours)


class _Rows:
    """The shared rows: a total for each `Load` that some facet needs, then one for the whole site.

    A polytope is the same at every stage. So if other load makes the facets move, then each of them
    is a row instead, with a limit for each stage.
    """

    def __init__(self, claims: Sequence[Claim], supply: Supply, *, has_demand_charge: bool) -> None:
        self._supply = supply
        full_power = [(load, claim.outlet.most) for claim in claims for load in set(claim.loads)]
        most_taken = supply.taken(full_power)
        facets = most_taken[:-1] > supply.h.min(axis=0)  # No other can be reached.
        loads = sorted(_totals(full_power), key=lambda load: load.row)
        weights = {load: supply.ratings.weights(*load)[facets] for load in loads}
        rated = [load for load in loads if weights[load].any()]
        self._h = supply.h[:, facets]
        self._G = np.transpose([weights[load] for load in rated])
        self.changing: list[Array] = []  # The facets' limits by step, if they are rows.
        if np.ptp(self._h, axis=0).any():
            self.changing = list(rows_from(self._h, 0, len(supply.room_kw)).T)
            self._feeds = weights
        else:
            self._feeds = {load: np.array([load == each for each in rated]) for load in loads}
        self._in_circuits = len(self.changing or rated)
        is_limited = bool((supply.room_kw < most_taken[-1]).any())
        self._has_site_row = is_limited or has_demand_charge or not rated
        self.count = self._in_circuits + self._has_site_row

    def fed_by(self, claim: Claim) -> Array:
        """The agent's `D`."""
        columns = [np.append(self._feeds[load], load.phases.part) for load in claim.loads]
        return np.transpose(columns)[: self.count]

    def shared(self, stages: Stages, peak_price: float, paid_peak_kw: float) -> Shared:
        supply = self._supply
        most, base = np.full((len(stages), self.count), np.inf), np.zeros((len(stages), self.count))
        is_site = np.arange(self.count) == self._in_circuits
        if peak_price:  # Otherwise the others' load matters only for the room that it leaves.
            base[:, is_site] = stages.most(supply.others_kw)[:, None]
        most[:, is_site] = base[:, is_site] + stages.least(supply.room_kw)[:, None]
        polytope = None
        if self.changing:
            most[:, ~is_site] = stages.least(np.transpose(self.changing))
        elif self._in_circuits:
            G = np.pad(self._G, ((0, 0), (0, int(self._has_site_row))))
            polytope = {"G": G, "h": self._h[0]}
        return Shared(
            schedule={"max": most, "base": base},
            polytope=polytope,
            peak_price=is_site * peak_price,
            peak_floor=is_site * paid_peak_kw,
        )


def _agent(
    claim: Claim,
    D: Array,
    stages: Stages,
    tariff: _Tariff,
    costs: Mapping[Need, MissCost],
    allows_misses: bool,
) -> Subsystem:
    outlet, needs = claim.outlet, claim.needs
    if not needs:  # It only passes messages on.
        return Subsystem(name=outlet.name, A=1, B=0, u_min=0, u_max=0)
    cars, inputs = len(needs), len(claim.loads)
    gain = np.zeros((len(stages), cars, inputs))  # The kWh that a car gets for each kW of an input.
    most, price = np.zeros((2, len(stages), inputs))
    due = np.full((len(stages) + 1, cars), -np.inf)
    shared_pilot_kw = np.max([need.most_kw for need in needs], axis=0)  # Of the cars in each step.
    for car, need in enumerate(needs):
        part_drawn = need.part_drawn(shared_pilot_kw if outlet.has_pilot else need.most_kw)
        hours = tariff.step_hours * outlet.part_flowing(need.present) * part_drawn
        if need.due_kwh < hours[0] * need.most_kw[0]:
            # A full car stops by itself, so a pilot that is rounded up costs only what is due.
            hours[0] = need.due_kwh / outlet.rounded_up(need.due_kwh / hours[0])
        per_kwh = tariff.prices + _HEDGE * costs[need].price * need.risk
        if claim.is_on_trial:
            per_kwh[0] = tariff.on_trial
        for entry in set(claim.inputs.serving[car].tolist()):
            serves = claim.inputs.serving[car] == entry
            bounds = outlet.input_bounds(need.most_kw * serves, need.present, stages)
            most[:, entry] = np.maximum(most[:, entry], bounds)
            gain[:, car, entry] = stages.sums(hours * serves)
            price[:, entry] += stages.sums(hours * serves * per_kwh)
        last_stage = np.flatnonzero(stages.sums(need.present))[-1]
        due[last_stage + 1, car] = need.due_kwh

    schedule = {"B": gain, "u_max": most, "u_price": price}
    keys: dict[str, Any] = {}
    if allows_misses:  # Only an output can have a soft weight of its own.
        schedule["y_min"] = due
        keys["Cy"] = np.eye(cars)
        keys["y_soft_price"] = [costs[need].price for need in needs]
        keys["y_soft_weight"] = [costs[need].weight for need in needs]
    else:
        schedule |= {"x_min": due, "x_max": np.where(np.isfinite(due), due, np.inf)}
    # Only the first input can be in use now, and the choices of several would multiply.
    if outlet.levels:
        keys["u_levels"] = [outlet.levels, *[None] * (inputs - 1)]
    elif outlet.least:
        keys["u_least"] = outlet.least * (np.arange(inputs) == 0)
    return Subsystem(
        name=outlet.name, A=np.eye(cars), B=gain[0], D=D, u_min=0, schedule=schedule, **keys
    )
