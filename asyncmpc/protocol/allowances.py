"""Allowances: each agent's own part of every hard limit, which it may use whatever others do.

This is resource allocation (primal decomposition), made safe against failures as in O'Neil, *The
Escrow Transactional Method*. There a central store sets aside part of a quantity for each
transaction. Here the parts follow from the fleet configuration, and pass from agent to agent.

`Allocation` deals out the limits of one step in proportion to the agents' shares, and states the
problem of any group of them. `Allowance` is one agent's account within that step.

The allowances of all agents start each step adding up to the limit, and never add up to more. A
group's new plans take no more than its members were allowed, so what some gain, others must
*release*. No member takes its gain until it has heard that all have released, and no release is
ever undone. So however many members get that far, the sum has not risen. The exception is a group
whose hard constraints leave it no such plans, and it reports that it is over.
"""

from dataclasses import replace

import numpy as np

from asyncmpc.local.fleet import Fleet, fed_rows
from asyncmpc.local.limits import SIDES, measured_rows, shared_constraints
from asyncmpc.local.step_data import StepData
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, Mask
from asyncmpc.model.forecast import SharedOutlook
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.protocol.payload import NOBODY, AgentSet

# A use of 0 has no size of its own, so this part of its row's scale is added to every size.
_PART_OF_SCALE = 1e-3


def shares_of(subsystem: Subsystem, fleet: Fleet) -> Array:
    """By shared row. A fleet that does not list its total shares gives everyone 1 in each."""
    rows = fleet.shared.rows
    if fleet.total_shares is None:
        return np.ones(rows)
    return np.where(fed_rows(subsystem, rows), subsystem.share, 0.0)


def equal_shares(fleet: Fleet) -> Array:
    """What each agent has if all have the same. Processes agree on the totals as `float32`."""
    if fleet.total_shares is None:
        return np.ones(fleet.shared.rows)
    return fleet.total_shares.astype(np.float32).astype(np.float64) / fleet.size


class Allocation:
    """The hard limits that the first inputs decide, as `taken_by(use) <= room`.

    The *sides* are each row's max, then each row's min, and then each facet of the polytope. A side
    is taken at stage 0, or at stage 1 if only states feed it. Later stages need no allowance, as
    they are planned again before they are applied.
    """

    def __init__(self, fleet: Fleet, data: StepData) -> None:
        self.time = data.time
        self._fleet = fleet
        self._data = data
        rows, polytope = fleet.shared.rows, fleet.shared.polytope
        self._G = np.zeros((0, rows)) if polytope is None else polytope.G
        self._maxima = slice(0, rows)
        self._minima = slice(rows, 2 * rows)
        self._facets = slice(2 * rows, None)
        total_shares = fleet.total_shares
        self._total_shares = np.full(rows, fleet.size) if total_shares is None else total_shares

        shared, measured = data.shared, measured_rows(fleet, data.shared)
        of_facets = ~self._G[:, ~measured].any(axis=1)
        is_later = np.concatenate([measured, measured, of_facets])
        self._stages = np.where(is_later, min(1, fleet.horizon - 1), 0)
        self._places = self._stages, np.arange(len(self._stages))  # In a table by stage and side.

        # Input bounds never give way, so nobody can break what they imply. State bounds may.
        self._is_on_states = np.isin(np.arange(rows), fleet.state_rows)
        is_free = (shared.soft_price[:2] > 0) | self._implied(stages=2)
        hard = np.where(is_free, np.inf, [shared.max[:2], -shared.min[:2]])
        by_stage = np.hstack([*hard, shared.facets[:2]])
        by_stage[0, is_later] = np.inf  # No plan can change what the measured states use.
        self.room: Array = by_stage[self._places] - self.taken_by(shared.base)

    def _implied(self, stages: int | None = None) -> Mask:
        return np.asarray(self._data.constraints.implied[:, :stages] & ~self._is_on_states)

    @property
    def stages_decided(self) -> int:
        """How many stages of the totals the first inputs decide."""
        return int(self._stages.max(initial=0)) + 1

    @property
    def has_unshared_minimum(self) -> bool:
        """Whether a side asks for some use, as a min above 0 does, and nobody has a share in it."""
        return bool(((self.room < 0) & (self._fractions(self._total_shares) == 0)).any())

    @property
    def has_one_side(self) -> bool:
        return bool(np.isfinite(self.room).sum() <= 1)

    def taken_by(self, use: Array) -> Array:
        """Per side, from a use by stage and row."""
        first = use[:2]
        return np.asarray(np.hstack([first, -first, first @ self._G.T])[self._places])

    def _sizes(self, by_row: Array) -> Array:
        """By side, along the last axis: what amounts by row come to if nothing cancels."""
        return np.concatenate([by_row, by_row, by_row @ np.abs(self._G).T], axis=-1)

    def allowance(self, shares: Array) -> Array:
        """Per side, what is dealt to those who hold `shares`."""
        return _scaled(self.room, self._fractions(shares))

    def as_range(self, allowance: Array) -> tuple[Array, Array]:
        """The least and the most use of each row that it admits, with no regard to facets."""
        return 0.0 - allowance[self._minima], allowance[self._maxima]

    def fits(self, use: Array, allowance: Array) -> bool:
        size = self._sizes(np.abs(use[:2]) + _PART_OF_SCALE * self._fleet.scales)[self._places]
        return bool(is_within(self.taken_by(use) - allowance, size, RoundOff.ALLOWANCE).all())

    def is_crossed(self, allowance: Array, scales: Array) -> bool:
        """Whether releases have left some row's min above its max, so that no use fits."""
        overlap = -(allowance[self._maxima] + allowance[self._minima])
        return not is_within(overlap, scales, RoundOff.RECOMPUTED).all()

    def data_for(self, shares: Array | None, released: Array | None) -> StepData:
        """The step for those who hold `shares` (None for all), less what they have `released`."""
        if shares is None and released is None:
            return self._data
        fractions = np.ones(len(self.room)) if shares is None else self._fractions(shares)
        shared = self._scaled_outlook(fractions)
        if released is not None:
            shared = self._less(shared, released)
        # What the bounds of the whole fleet imply needs no margin in a part of it either.
        limits = [shared.max - shared.base, shared.min - shared.base]
        most, least = np.where(self._implied(), limits, SIDES * np.inf)
        of_rows = fractions[self._maxima]
        of_scales = np.where(of_rows > 0, of_rows, 1.0)
        constraints = shared_constraints(self._fleet, self.time, shared, (least, most), of_scales)
        return replace(self._data, shared=shared, constraints=constraints)

    def _fractions(self, shares: Array) -> Array:
        """Per side. Over the fleet they sum to 1, or to 0 where nobody has a share."""
        own, total = self._sizes(shares), self._sizes(self._total_shares)
        return np.asarray(np.minimum(own / np.where(total > 0, total, np.inf), 1))

    def _scaled_outlook(self, fractions: Array) -> SharedOutlook:
        """A small copy of the fleet's limits and costs, in which a unit of use costs the same."""
        whole, of_rows = self._data.shared, fractions[self._maxima]
        base = of_rows * whole.base
        room_in_facets = whole.facets - whole.base @ self._G.T
        return replace(
            whole,
            min=_scaled(whole.min, of_rows),
            max=_scaled(whole.max, of_rows),
            base=base,
            facets=_scaled(room_in_facets, fractions[self._facets]) + base @ self._G.T,
            ref=of_rows * whole.ref,
            peak_floor=of_rows * whole.peak_floor,
            weight=whole.weight / np.where(of_rows > 0, of_rows, np.inf),
        )

    def _less(self, shared: SharedOutlook, released: Array) -> SharedOutlook:
        by_stage = np.zeros((len(shared.base), len(released)))
        by_stage[self._places] = released
        upper = shared.max - by_stage[:, self._maxima]
        lower = shared.min + by_stage[:, self._minima]
        # An implied side has no allowance, so it must not stand against one that has.
        max_is_needless, min_is_needless = self._implied() & (lower > upper)
        upper[max_is_needless] = np.inf
        lower[min_is_needless] = -np.inf
        if (crossed := lower > upper).any():  # Come as close to both as can be.
            lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
        return replace(
            shared, min=lower, max=upper, facets=shared.facets - by_stage[:, self._facets]
        )


def _scaled(limits: Array, fractions: Array) -> Array:
    """No limit stays no limit, even for a fraction of 0."""
    return limits * np.where(np.isinf(limits), 1.0, fractions)


class Allowance:
    def __init__(self, agent: int, amount: Array) -> None:
        self.amount = amount  # For each side of `Allocation`. Each reads "at most".
        self.releasers = NOBODY  # The members of its group who are known to have released.
        self.acquired = False
        self._agent = agent
        # Between its own release and its gain: whom it waits for, and what it will then have.
        self._members: AgentSet | None = None
        self._part = amount

    @property
    def is_pending(self) -> bool:
        return self._members is not None

    def release(self, members: AgentSet, part: Array) -> None:
        """Give up what its `part` of the certified plans does not need. Tell others only after."""
        self.lower(part)
        self._members, self._part = members, part
        self.hear(AgentSet.of([self._agent]))

    def lower(self, part: Array) -> None:
        self.amount = np.minimum(self.amount, part)

    def hear(self, releasers: AgentSet) -> None:
        """Only from the group that this agent is in. Once all have released, acquire the part."""
        self.releasers |= releasers
        if self.releasers == self._members:
            self.amount = self._part
            self.acquired = True
            self._members = None

    def give_up(self) -> None:
        """Leave the group. Its plan is dropped for good, and what was released stays so."""
        self.releasers = NOBODY
        self._members = None
