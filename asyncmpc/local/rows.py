"""The shared constraints of one step: scaled, tightened, and the same for every agent."""

import warnings
from dataclasses import dataclass

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, Indices, Mask, rows_from
from asyncmpc.model.fleet import Fleet
from asyncmpc.model.outlook import SharedOutlook, shared_outlook
from asyncmpc.model.shared import shared_signal

# Arrays of shape (2, horizon, rows) hold the `max` side first. Times this, both read "at most".
SIDES = np.array([1.0, -1.0])[:, None, None]
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class SharedRows:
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

    def __len__(self) -> int:
        return len(self.cell)

    def in_user_units(self, price: Array) -> Array:
        """Cost per unit of resource by stage and row: positive at a max, negative at a min."""
        cells = np.bincount(self.cell, self.sign * price, minlength=self.limits[0].size)
        prices: Array = cells.reshape(self.limits[0].shape) / self.scales
        return prices

    def from_user_units(self, prices: Array) -> Array:
        return np.maximum(self.sign * (prices * self.scales).ravel()[self.cell], 0)

    def carried(self, values: Array, earlier: "SharedRows", shift: int) -> Array:
        """Move values per constraint of an earlier step to this one; the last stage's are held."""
        horizon, rows = self.limits.shape[1:]
        table = np.zeros((len(values), 2, horizon * rows))
        table[:, (earlier.sign < 0).astype(np.intp), earlier.cell] = values
        stage, row = np.divmod(self.cell, rows)
        source = np.minimum(stage + min(shift, horizon), horizon - 1) * rows + row
        return table[:, (self.sign < 0).astype(np.intp), source]


def shared_rows(
    fleet: Fleet, time: int, ahead: SharedOutlook, use_range: tuple[Array, Array] | None = None
) -> SharedRows:
    """The constraints of the step at `time`. `use_range` replaces the fleet's declared one."""
    least, most = use_range or _declared_range(fleet, time, fleet.horizon)
    tightening = fleet.margin * np.arange(1.0, fleet.horizon + 1)[:, None]
    limits, implied, pinned = _classify(fleet, ahead, least, most, tightening)
    # No bound holds the measured state, so stage 0 must be watched unless its inputs are pinned.
    stateful = list(fleet.state_rows)
    implied[:, 0, stateful] &= pinned[::-1, 0, stateful]
    unreachable = [row for row in range(fleet.shared.rows) if row not in (fleet.input_rows or ())]
    limits[:, 0, unreachable] = np.inf
    pinned[:, 0, unreachable] = False

    kept = np.isfinite(limits) & ~implied & ~pinned
    if fleet.settings.method == "interior":
        kept &= ~_closed(limits - tightening, kept)
    _require_band(limits - tightening, kept, time)
    side, stage, row = np.nonzero(kept)
    return SharedRows(
        cell=stage * fleet.shared.rows + row,
        sign=SIDES.ravel()[side],
        bound=(limits - tightening)[kept],
        scales=fleet.scales,
        limits=limits,
        implied=implied & np.isfinite(limits),
        pinned=pinned,
        inset=tightening * kept * fleet.scales,
    )


def require_room_at_all_times(fleet: Fleet) -> None:
    """Find limits that tightening would spoil now, rather than halfway through a run."""
    series = (
        *(shared_signal(fleet.shared, key) for key in ("min", "max", "base")),
        fleet.least_use,
    )
    span = max(map(len, series))
    tightening = np.array(fleet.margin * fleet.horizon)
    ahead = shared_outlook(fleet.shared, 0, span)
    limits, implied, pinned = _classify(fleet, ahead, *_declared_range(fleet, 0, span), tightening)
    swamped = (np.abs(limits) < 10 * tightening) & (limits != 0) & ~implied
    for side, row in np.argwhere(swamped.mean(axis=1) > 0.5):
        warnings.warn(
            f"the {('max', 'min')[side]} of shared row {row} is tightened by up to "
            f"{tightening * fleet.scales[row]:.3g}, much of its size, since margins are fractions "
            f"of the row's largest limit, {fleet.scales[row]:g}; write inf for a limit that is "
            "none, or lower margin",
            stacklevel=4,
        )
    kept = np.isfinite(limits) & ~implied & ~pinned
    kept[:, : min(fleet.horizon, span) - 1] = False  # These times never sit at the last stage.
    if fleet.settings.method != "interior":
        _require_band(limits - tightening, kept, 0)


def _declared_range(fleet: Fleet, time: int, count: int) -> tuple[Array, Array]:
    return rows_from(fleet.least_use, time, count), rows_from(fleet.most_use, time, count)


def _classify(
    fleet: Fleet, ahead: SharedOutlook, least: Array, most: Array, tightening: Array
) -> tuple[Array, Mask, Mask]:
    limits = SIDES * (np.array([ahead.max, ahead.min]) - ahead.base) / fleet.scales
    limits[:, ahead.soft_price > 0] = np.inf
    ceiling = SIDES * np.array([most, least]) / fleet.scales
    floor = -ceiling[::-1]
    implied = ceiling <= limits + _ROUND_OFF
    no_room = (floor <= limits + _ROUND_OFF) & (limits - tightening <= floor + _ROUND_OFF)
    return limits, implied, no_room & ~implied


def _closed(bounds: Array, kept: Mask) -> Mask:
    closed: Mask = kept.all(axis=0) & (bounds.sum(axis=0) <= 0)
    return closed


def _require_band(bounds: Array, kept: Mask, time: int) -> None:
    if (closed := _closed(bounds, kept)).any():
        stage, row = np.argwhere(closed)[0]
        raise ModelError(
            f"min and max of row {row} at time {time + stage} leave no band once both are "
            'tightened; move them apart, lower margin, or use method="interior"',
            "shared",
        )
