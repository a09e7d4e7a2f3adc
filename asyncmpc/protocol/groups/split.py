"""A part of the fleet's problem: the limits and costs that go with some agents' shares."""

from dataclasses import replace

import numpy as np

from asyncmpc.local.design.fleet import Fleet, fed_rows
from asyncmpc.local.limits.constraints import SIDES, shared_constraints
from asyncmpc.local.limits.fleet_terms import fleet_terms, measured_entries
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.model.subsystem import Subsystem


def shares_of(subsystem: Subsystem, fleet: Fleet) -> Array:
    rows = fleet.shared.rows
    return (
        np.ones(rows)
        if fleet.total_shares is None
        else np.where(fed_rows(subsystem, rows), subsystem.share, 0.0)
    )


class Split:
    """The hard limits that the first inputs decide, as `sides · use <= room`.

    There is one side for each max, min and facet. It is at stage 0, or at 1 if only states feed it.
    """

    def __init__(self, fleet: Fleet, data: StepData) -> None:
        self._fleet, self._data = fleet, data
        rows, polytope = fleet.shared.rows, fleet.shared.polytope
        self._G = np.zeros((0, rows)) if polytope is None else polytope.G
        self.sides: Array = np.vstack([np.eye(rows), -np.eye(rows), self._G])
        self._totals = (
            np.full(rows, fleet.size) if fleet.total_shares is None else fleet.total_shares
        )
        _, limits, *faces = fleet_terms(fleet, data.shared).bounds
        measured = (measured_entries(each, fleet, data.shared) for each in (limits, limits, *faces))
        self._stages = np.minimum(np.concatenate(list(measured)), fleet.horizon - 1)
        # Input bounds never give way, so nobody can break what they imply. State bounds may.
        self._implied = data.constraints.implied & ~np.isin(np.arange(rows), fleet.state_rows)
        hard = np.where(limits.soft | self._implied, np.inf, [limits.upper, -limits.lower])
        bounds = np.hstack([*hard, *(each.upper for each in faces)])
        self._places = self._stages, np.arange(len(self.sides))
        self.room: Array = bounds[self._places] - self.taken_by(data.shared.base)

    @property
    def has_unshared_duty(self) -> bool:
        """Whether a side asks for some use, though nobody has a share in it."""
        return bool(((self.room < 0) & (self.fractions(self._totals) == 0)).any())

    def taken_by(self, use: Array) -> Array:
        """Per side, from a use by stage and row."""
        return np.asarray((self.sides * use[self._stages]).sum(axis=1))

    def fractions(self, shares: Array) -> Array:
        """Per side. Over the fleet they sum to 1, or to 0 where nobody has a share."""
        own, total = np.abs(self.sides) @ shares, np.abs(self.sides) @ self._totals
        return np.asarray(np.minimum(own / np.where(total > 0, total, np.inf), 1))

    def allowance(self, shares: Array) -> Array:
        return _scaled(self.room, self.fractions(shares))

    def is_within(self, use: Array, allowance: Array) -> bool:
        size = (np.abs(self.sides) * (np.abs(use[self._stages]) + 1e-3 * self._fleet.scales)).sum(1)
        return bool((self.taken_by(use) <= allowance + 1e-7 * size).all())

    def part_for(self, shares: Array | None, released: Array | None) -> StepData:
        """The step for those who hold `shares` (None for all), less what they have `released`."""
        data, rows = self._data, len(self._totals)
        if shares is None and released is None:
            return data
        fractions = np.ones(len(self.room)) if shares is None else self.fractions(shares)
        ahead, fraction = data.shared, fractions[:rows]
        base, beyond = fraction * ahead.base, ahead.facets - ahead.base @ self._G.T
        upper, lower = _scaled(ahead.max, fraction), _scaled(ahead.min, fraction)
        facets = _scaled(beyond, fractions[2 * rows :]) + base @ self._G.T
        if released is not None:
            less = np.zeros((len(base), len(released)))
            less[self._places] = released
            upper, lower = upper - less[:, :rows], lower + less[:, rows : 2 * rows]
            facets = facets - less[:, 2 * rows :]
            # A side that is in no ledger must not stand against one that is.
            spare = self._implied & (lower > upper)
            upper[spare[0]], lower[spare[1]] = np.inf, -np.inf
            if (crossed := lower > upper).any():  # Come as close to both as can be.
                lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
        ahead = replace(
            ahead,
            min=lower,
            max=upper,
            base=base,
            facets=facets,
            ref=fraction * ahead.ref,
            peak_floor=fraction * ahead.peak_floor,
            weight=ahead.weight / np.where(fraction > 0, fraction, np.inf),
        )
        # What the bounds of the whole fleet imply needs no margin in a part of it either.
        most, least = np.where(self._implied, [upper - base, lower - base], SIDES * np.inf)
        scale = np.where(fraction > 0, fraction, 1.0)
        return replace(
            data,
            shared=ahead,
            constraints=shared_constraints(self._fleet, data.time, ahead, (least, most), scale),
        )


def _scaled(limits: Array, fractions: Array) -> Array:
    """No limit stays no limit, even for a fraction of 0."""
    return limits * np.where(np.isinf(limits), 1.0, fractions)
