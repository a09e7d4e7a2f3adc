"""The shared constraints of one step: scaled, tightened, and the same for every agent."""

from dataclasses import dataclass

import numpy as np

from asyncmpc.local.design.fleet import Fleet
from asyncmpc.local.limits.fleet_terms import measured_rows
from asyncmpc.model.arrays import Array, Indices, Mask, rows_from
from asyncmpc.model.outlook import SharedOutlook

# Arrays of shape (2, horizon, rows) hold the `max` side first. Times this, both read "at most".
SIDES = np.array([1.0, -1.0])[:, None, None]
_ROUND_OFF = 1e-12
# A limit is delicate when its margin is more than this fraction of it.
_MOST_TIGHTENING = 0.05


@dataclass(frozen=True, eq=False)
class SharedConstraints:
    """The p constraints `sign · total_use[cell] <= bound`, where a cell is a (stage, row).

    Everything is in units of the row's scale.
    """

    cell: Indices
    sign: Array
    bound: Array
    scales: Array
    limits: Array  # The user's own hard limits less the base, by side.
    implied: Mask  # Sides left out because the local bounds keep them anyway.
    pinned: Mask  # Sides met by holding every subsystem at the bound that uses least.
    inset: Array  # By how much each side is tightened, in the user's units.
    delicate: Mask  # The constraints whose margin is large beside the limit itself.
    spoiled: str | None  # Why margins would spoil this step, if they would.

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def tightening(self) -> Array:
        """How much of each `bound` is margin."""
        return self.limits.reshape(2, -1)[(self.sign < 0).astype(np.intp), self.cell] - self.bound

    def in_user_units(self, price: Array) -> Array:
        """Cost per unit of resource by stage and row: positive at a max, negative at a min."""
        cells = np.bincount(self.cell, self.sign * price, minlength=self.limits[0].size)
        prices: Array = cells.reshape(self.limits[0].shape) / self.scales
        return prices

    def from_user_units(self, prices: Array) -> Array:
        return np.maximum(self.sign * (prices * self.scales).ravel()[self.cell], 0)

    def tabulated(self, values: Array) -> Array:
        """Rows of values per constraint as tables by side and cell, which mean the same later."""
        table = np.zeros((len(values), 2, self.limits[0].size))
        table[:, (self.sign < 0).astype(np.intp), self.cell] = values
        return table

    def carried(self, table: Array, shift: int) -> Array:
        """Per constraint, from a table of `shift` steps ago. The last stage's values are held."""
        horizon, rows = self.limits.shape[1:]
        stage, row = np.divmod(self.cell, rows)
        source = np.minimum(stage + min(shift, horizon), horizon - 1) * rows + row
        return table[:, (self.sign < 0).astype(np.intp), source]


def shared_constraints(
    fleet: Fleet,
    time: int,
    ahead: SharedOutlook,
    use_range: tuple[Array, Array] | None = None,
    fraction: Array | float = 1.0,
) -> SharedConstraints:
    """The constraints of the step at `time`. `use_range` replaces the fleet's declared one.

    A part of the fleet has its `fraction` of each row's scale.
    """
    scales = fleet.scales * fraction
    least, most = use_range or (
        rows_from(each, time, fleet.horizon) for each in (fleet.least_use, fleet.most_use)
    )
    limits = SIDES * (np.array([ahead.max, ahead.min]) - ahead.base) / scales
    limits[:, ahead.soft_price > 0] = np.inf
    limits[:, 0, measured_rows(fleet, ahead)] = np.inf

    ceiling = SIDES * np.array([most, least]) / scales
    floor, finite = -ceiling[::-1], np.isfinite(limits)
    noise = _ROUND_OFF * np.where(finite, np.abs(limits) + np.abs(ahead.base) / scales, 0)
    implied = finite & (ceiling <= limits + noise)
    no_room = finite & ~implied & (limits - noise <= floor) & (floor <= limits + noise)
    # No bound holds the measured state, so at stage 0 a row on states must always be watched.
    pinned = no_room.copy()
    pinned[:, 0, list(fleet.state_rows)] = implied[:, 0, list(fleet.state_rows)] = False

    kept = finite & ~implied & ~pinned
    tightening = fleet.margin * np.arange(1.0, fleet.horizon + 1)[:, None] * kept
    troubles = {
        "leaves no band once both sides are tightened": kept
        & kept[::-1]
        & ((limits - tightening).sum(axis=0) <= 0),
        "leaves no room once it is tightened": kept
        & (limits - tightening < floor)
        & (floor <= limits + noise),
    }
    side, stage, row = np.nonzero(kept)
    return SharedConstraints(
        cell=stage * fleet.shared.rows + row,
        sign=SIDES.ravel()[side],
        bound=(limits - tightening)[kept],
        scales=scales,
        limits=limits,
        implied=implied,
        pinned=pinned,
        inset=tightening * scales,
        # Whoever names a margin means it, however large.
        delicate=(tightening > _MOST_TIGHTENING * np.abs(limits))[kept]
        & (not fleet.settings.margin),
        spoiled=_first_trouble(troubles, time) if fleet.margin else None,
    )


def _first_trouble(troubles: dict[str, Mask], time: int) -> str | None:
    for trouble, where in troubles.items():
        if where.any():
            side, stage, row = np.argwhere(where)[0]
            return f"the {('max', 'min')[side]} of row {row} at time {time + stage} {trouble}"
    return None
