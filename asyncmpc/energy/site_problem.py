"""One step of a charging site as a `Problem`.

This is charging by economic MPC, as in Lee, Lee, Lee, Jin, Lee, Low, Chang, Ortega and Low,
"Adaptive Charging Networks: A Framework for Smart Electric Vehicle Charging". Here it is not solved
centrally: each station is an agent, and the circuits' ratings are linear facets for `interior`.

The problem is built anew for each step. A *claim* is a station with the `Need`s of its cars, and
only stations with a claim have an agent. The problem has only the stages, shared rows and facets
that those need, so the rest of the site costs nothing. As in the presolve of a linear program, a
facet that only one claim loads becomes that agent's own bound, and one that cannot be reached is
dropped. So a breaker for each station adds nothing that the agents must agree on.

An agent's states are the energy that each of its cars gets from now on, and so begin at 0. What is
due at a car's departure is a bound on that. Its inputs are in kW, and its `Outlet` says what they
stand for. Costs are in units of one missed kWh.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from asyncmpc.energy.stations import Inputs, Outlet, Phases, Ratings, Weights
from asyncmpc.energy.stays import Fairness, MissCost, Need, miss_costs
from asyncmpc.energy.values import Stages
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, Indices, rows_from
from asyncmpc.model.problem import Problem
from asyncmpc.model.shared import Shared
from asyncmpc.model.sizes import (
    MOST_CELLS,
    MOST_FLEET_ENTRIES,
    MOST_SHARED_FACETS,
    MOST_SHARED_ROWS,
    require_at_most,
)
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
    """A way to load the limits."""

    row: int  # Of `Ratings`.
    phases: Phases


@dataclass(frozen=True, eq=False)
class Supply:
    """What the stations that can be steered may draw together, at each step ahead."""

    others_kw: Array  # The building's own load, and what is reserved for stations that are offline.
    room_kw: Array  # What the site's limit leaves beside that. It is infinite if there is none.
    ratings: Ratings
    h: Array  # What those leave of each facet of the circuits, by step. The last row holds on.
    _weights: dict[Load, Weights] = field(default_factory=dict, init=False, repr=False)

    @property
    def site(self) -> int:
        """The limits are numbered as the facets are, and this last one is the site's."""
        return int(self.h.shape[1])

    def weights(self, load: Load) -> Weights:
        """The limits that it takes anything of, of which the site's is the last."""
        if load not in self._weights:
            facets, per_kw = self.ratings.weights(*load)
            facets, per_kw = facets[per_kw > 0], per_kw[per_kw > 0]
            with_site = np.append(facets, self.site), np.append(per_kw, load.phases.part)
            self._weights[load] = Weights(*with_site)
        return self._weights[load]

    def in_circuits(self, load: Load) -> Weights:
        facets, per_kw = self.weights(load)
        return Weights(facets[:-1], per_kw[:-1])

    def room_in(self, weights: Weights) -> Array:
        """By step: the kW that these facets leave to a load that has them to itself."""
        room = (self.h[:, weights.facets] / weights.per_kw).min(axis=1, initial=np.inf)
        return rows_from(room, 0, len(self.room_kw))

    def room_alone(self, load: Load) -> Array:
        in_circuits = self.room_in(self.in_circuits(load))
        return np.asarray(np.minimum(self.room_kw / load.phases.part, in_circuits))

    def taken(self, powers: Iterable[tuple[Load, float]]) -> Array:
        """Of each limit."""
        taken = np.zeros(self.site + 1)
        for load, kw in _totals(powers).items():
            limits, per_kw = self.weights(load)
            taken[limits] += kw * per_kw
        return taken

    def fits(self, taken: Array, step: int, limits: Indices | None = None) -> bool:
        """`taken` is of all limits, or else of the `limits` that `weights` gave for some load."""
        facets = slice(None) if limits is None else limits[:-1]
        most = np.append(self.h[min(step, len(self.h) - 1), facets], self.room_kw[step])
        return bool(is_within(taken - most, taken, RoundOff.ALLOWANCE).all())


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
    own = _own_limits(claims, supply)
    rows = _Rows(own, supply, has_demand_charge=bill.demand_charge > 0)
    series = [bill.prices, supply.room_kw, supply.others_kw * (bill.demand_charge > 0)]
    series += rows.changing
    series += [room for limits in own.values() for room in limits.room_kw if np.ptp(room)]
    series += [each for need in needs for each in (need.present, np.sign(need.risk))]
    stages = Stages.joining(series, min(MOST_STAGES, MOST_CELLS // rows.count))

    tariff = _Tariff.of(bill)
    costs = miss_costs(needs, fairness)
    agents = [
        _agent(each, own[each], rows.fed_by(each), stages, tariff, costs, allows_misses)
        for each in claims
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


class _OwnLimits:
    """`all_facets` are those that only one claim loads. Its station could pass the `facets`."""

    def __init__(self, claim: Claim, supply: Supply, loaded_by: Mapping[int, int]) -> None:
        self._supply = supply
        by_input = [dict(zip(*supply.in_circuits(load), strict=True)) for load in claim.loads]
        own = sorted({facet for each in by_input for facet in each if loaded_by[facet] == 1})
        G = np.array([[each.get(facet, 0.0) for each in by_input] for facet in own])
        G = G.reshape(len(own), len(by_input))
        most = claim.outlet.most
        can_bind = most * G.max(axis=1, initial=0) > supply.h[:, own].min(axis=0)
        self.all_facets = np.array(own, dtype=np.intp)
        self.facets = self.all_facets[can_bind]
        self.G = G[can_bind]  # By facet and input.
        # By input and step: the most that it can be while the station's other inputs are 0.
        self.room_kw = [
            np.minimum(supply.room_in(Weights(self.facets[each > 0], each[each > 0])), most)
            for each in self.G.T
        ]

    def h(self, stages: Stages) -> Array:
        """By stage and facet."""
        return stages.least(rows_from(self._supply.h[:, self.facets], 0, int(stages.edges[-1])))


def _own_limits(claims: Sequence[Claim], supply: Supply) -> dict[Claim, _OwnLimits]:
    loaded_by: Counter[int] = Counter()  # By facet: how many claims load it.
    for claim in claims:
        loaded_by.update({each for load in claim.loads for each in supply.in_circuits(load).facets})
    return {claim: _OwnLimits(claim, supply, loaded_by) for claim in claims}


class _Rows:
    """The shared rows: a total for each way to load the shared facets, then one for the whole site.

    A facet is shared if the stations can pass it even though each keeps its own limits. The shared
    facets are a polytope on the totals, which is the same at every stage. So if other load makes
    them move, then each of them is a row instead, with a limit for each stage. They also are if
    that makes fewer rows, or if they are too many for a polytope.
    """

    def __init__(
        self, own: Mapping[Claim, _OwnLimits], supply: Supply, *, has_demand_charge: bool
    ) -> None:
        self._supply = supply
        full_power = [
            pair
            for claim, limits in own.items()
            for pair in dict(zip(claim.loads, map(np.max, limits.room_kw), strict=True)).items()
        ]
        most_taken = supply.taken(full_power)
        is_shared = most_taken[:-1] > supply.h.min(axis=0)
        for limits in own.values():
            is_shared[limits.all_facets] = False
        facets = np.flatnonzero(is_shared)
        self._h = supply.h[:, facets]

        # Loads that differ only in facets that are not shared add to one total.
        self._kind_of: dict[Load, tuple[tuple[int, float], ...]] = {}
        for load in sorted(_totals(full_power), key=lambda load: load.row):
            loaded, per_kw = supply.in_circuits(load)
            places = np.searchsorted(facets, loaded[is_shared[loaded]])
            self._kind_of[load] = tuple(zip(places, per_kw[is_shared[loaded]], strict=True))
        kinds = dict.fromkeys(filter(None, self._kind_of.values()))
        self._total_of = {kind: total for total, kind in enumerate(kinds)}

        is_changing = bool(np.ptp(self._h, axis=0).any())
        self._are_facets_rows = is_changing or not len(kinds) <= len(facets) <= MOST_SHARED_FACETS
        self._in_circuits = len(facets) if self._are_facets_rows else len(kinds)
        is_limited = bool((supply.room_kw < most_taken[-1]).any())
        self._has_site_row = is_limited or has_demand_charge or not kinds
        self.count = self._in_circuits + self._has_site_row
        fix = "split the site. Only circuits that several cars could overload together count"
        inputs = sum(len(claim.loads) for claim in own)  # Each has an entry of `D` for each row.
        most_rows = min(MOST_SHARED_ROWS, MOST_FLEET_ENTRIES // inputs)
        require_at_most(self.count, most_rows, "shared rows", "circuits", fix)
        # The facets' limits by step, if they move.
        self.changing = list(rows_from(self._h, 0, len(supply.room_kw)).T) if is_changing else []

    def fed_by(self, claim: Claim) -> Array:
        """The agent's `D`."""
        D = np.zeros((self._in_circuits + 1, len(claim.loads)))
        for entry, load in enumerate(claim.loads):
            kind = self._kind_of[load]
            if self._are_facets_rows:
                for facet, per_kw in kind:
                    D[facet, entry] = per_kw
            elif kind:
                D[self._total_of[kind], entry] = 1
            D[-1, entry] = load.phases.part
        return D[: self.count]

    def shared(self, stages: Stages, peak_price: float, paid_peak_kw: float) -> Shared:
        supply = self._supply
        most, base = np.full((len(stages), self.count), np.inf), np.zeros((len(stages), self.count))
        is_site = np.arange(self.count) == self._in_circuits
        if peak_price:  # Otherwise the others' load matters only for the room that it leaves.
            base[:, is_site] = stages.most(supply.others_kw)[:, None]
        most[:, is_site] = base[:, is_site] + stages.least(supply.room_kw)[:, None]
        polytope = None
        if self._are_facets_rows:
            most[:, ~is_site] = stages.least(rows_from(self._h, 0, len(supply.room_kw)))
        elif self._in_circuits:
            G = np.zeros((self._h.shape[1], self.count))
            for kind, total in self._total_of.items():
                for facet, per_kw in kind:
                    G[facet, total] = per_kw
            polytope = {"G": G, "h": self._h[0]}
        return Shared(
            schedule={"max": most, "base": base},
            polytope=polytope,
            peak_price=is_site * peak_price,
            peak_floor=is_site * paid_peak_kw,
        )


def _agent(
    claim: Claim,
    own: _OwnLimits,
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
    if len(own.facets):
        room = stages.least(np.transpose(own.room_kw))
        most = np.minimum(most, np.vectorize(outlet.rounded_down)(room))

    schedule = {"B": gain, "u_max": most, "u_price": price}
    keys: dict[str, Any] = {}
    if allows_misses:  # Only an output can have a soft weight of its own.
        schedule["y_min"] = due
        keys["Cy"] = np.eye(cars)
        keys["y_soft_price"] = [costs[need].price for need in needs]
        keys["y_soft_weight"] = [costs[need].weight for need in needs]
    else:
        schedule |= {"x_min": due, "x_max": np.where(np.isfinite(due), due, np.inf)}
    # Under a pilot only one input is in use at any step, so their bounds keep the own facets. But
    # mean powers add up where one car follows another within a stage.
    if not outlet.has_pilot and inputs > 1:
        h = own.h(stages)
        can_bind = (((most > 0) @ (own.G > 0).T.astype(int) > 1) & (most @ own.G.T > h)).any(axis=0)
        if can_bind.any():
            _add_hard_outputs(keys, schedule, own.G[can_bind], h[:, can_bind], cars)
    # Only the first input can be in use now, and the choices of several would multiply.
    if outlet.levels:
        keys["u_levels"] = [outlet.levels, *[None] * (inputs - 1)]
    elif outlet.least:
        keys["u_least"] = outlet.least * (np.arange(inputs) == 0)
    return Subsystem(
        name=outlet.name, A=np.eye(cars), B=gain[0], D=D, u_min=0, schedule=schedule, **keys
    )


def _add_hard_outputs(
    keys: dict[str, Any], schedule: dict[str, Array], G: Array, h: Array, states: int
) -> None:
    """Add `G · u <= h` to an agent's keys, after any soft outputs that it has. `h` is by stage."""
    soft, hard = len(keys.get("Cy", ())), len(G)
    keys["Cy"] = np.eye(soft + hard, states) * (np.arange(soft + hard) < soft)[:, None]
    keys["Dy"] = np.pad(G, [(soft, 0), (0, 0)])
    keys["laws"] = [f"y_max[{soft + each}]" for each in range(hard)]
    schedule["y_max"] = np.pad(h, [(0, 0), (soft, 0)], constant_values=np.inf)
    if soft:
        schedule["y_min"] = np.pad(schedule["y_min"], [(0, 0), (0, hard)], constant_values=-np.inf)
        for key in ("y_soft_price", "y_soft_weight"):
            keys[key] = [*keys[key], *[0.0] * hard]
