"""The limits on what all subsystems use together, and what that total costs."""

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model import arrays
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import Amounts, Columns, Lower, Model, Numbers, Upper
from asyncmpc.model.sizes import MOST_DIMENSION, MOST_SHARED_FACETS, require_at_most
from asyncmpc.model.subsystem import Polytope

# What each key with one entry per shared row means when it is absent.
SHARED_SIGNALS = {
    "min": -np.inf,
    "max": np.inf,
    "base": 0.0,
    "soft_price": 0.0,
    "peak_price": 0.0,
    "peak_floor": 0.0,
    "weight": 0.0,
    "ref": 0.0,
}


class SharedSignals(Model):
    """Values over time for the shared keys."""

    min: Lower | None = None
    max: Upper | None = None
    base: Numbers | None = None
    soft_price: Amounts | None = None
    peak_price: Amounts | None = None
    peak_floor: Numbers | None = None
    weight: Amounts | None = None
    ref: Numbers | None = None

    def present(self) -> dict[str, Array]:
        return {key: getattr(self, key) for key in SHARED_SIGNALS if getattr(self, key) is not None}


class Shared(SharedSignals):
    """Limits and costs on the total `base + Σ (Cx + Du)`, with one entry per shared row.

    Attributes
    ----------
    min, max
        Limits in the user's units. Either or both may be absent; equal ones make a balance.
    base
        Use that nobody controls.
    soft_price
        Lets a row's limits give way, at this cost per unit and step. 0 keeps them hard.
    peak_price, peak_floor
        Costs `peak_price · max(0, largest total − floor)`. The floor rises to each total applied.
    weight, ref
        Costs `weight · (total − ref)²` per stage.
    polytope
        `{G, h}` for `G · totals <= h` at each stage.
    schedule
        One row per time step, for any of these but `peak_floor` and `polytope`.

    Examples
    --------
    >>> Shared(peak_price=0.5, schedule={"max": [40, 40, 25, 0, 40]})
    Shared(max scheduled over 5 steps, peak_price=[0.5])
    """

    polytope: Polytope | None = None
    schedule: Annotated[SharedSignals | None, Columns] = None

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **fields: Any) -> None: ...

    @cached_property
    def rows(self) -> int:
        """How many resources are shared."""
        scheduled = self.schedule.present().values() if self.schedule else ()
        sizes = [constant.size for constant in self.present().values()]
        sizes += [series.shape[1] if series.ndim == 2 else 1 for series in scheduled]
        if self.polytope is not None:
            G, h = self.polytope.G, self.polytope.h
            sizes.append(G.shape[1] if G.ndim == 2 else G.size if h.size == 1 else 1)
        if not sizes or not all(sizes):
            reason = "give min or max, or a cost such as peak_price, with one entry per shared"
            raise ModelError(f"{reason} resource")
        return int(np.max(sizes))

    def model_post_init(self, context: object) -> None:
        require_at_most(self.rows, MOST_DIMENSION, "shared rows", "max")
        for key, constant in self.present().items():
            self._store(key, arrays.vector(constant, self.rows, key))
        if self.schedule is not None:
            if self.schedule.peak_floor is not None:
                reason = "the floor rises by itself; give a constant, and reset it by a forecast"
                raise ModelError(reason, "schedule.peak_floor")
            shaped = {
                key: arrays.series(series, self.rows, f"schedule.{key}")
                for key, series in self.schedule.present().items()
            }
            self._store("schedule", SharedSignals(**shaped))
        if self.polytope is not None:
            self._store("polytope", self.polytope.over(self.rows, "polytope", "shared row"))
            require_at_most(len(self.polytope.h), MOST_SHARED_FACETS, "facets", "polytope")
        arrays.require_ordered(shared_signal(self, "min"), shared_signal(self, "max"), "min", "max")

    def __repr__(self) -> str:
        parts = []
        for key, absent in SHARED_SIGNALS.items():
            values = shared_signal(self, key)
            if len(values) > 1:
                parts.append(f"{key} scheduled over {len(values)} steps")
            elif (values != absent).any():
                parts.append(f"{key}={values[0].tolist()}")
        if self.polytope is not None:
            parts.append(f"polytope of {len(self.polytope.h)} facets")
        return f"Shared({', '.join(parts) or 'unlimited'})"

    __str__ = __repr__


def shared_signal(shared: Shared, key: str) -> Array:
    """`key` as a series from time 0: its schedule, its constant or its default."""
    scheduled: Array | None = getattr(shared.schedule, key, None)
    if scheduled is not None:
        return scheduled
    constant: Array | None = getattr(shared, key)
    return np.full((1, shared.rows), SHARED_SIGNALS[key]) if constant is None else constant[None]


def row_scales(shared: Shared, reach: Array) -> Array:
    """Per row, the largest limit in absolute value, or 1 if that is 0.

    A stand-in for no limit does not count, and no scale exceeds `reach`, the fleet's largest use.
    """
    sides = [shared_signal(shared, key) for key in ("min", "max")]
    sides += [side[None] for side in (shared.min, shared.max) if side is not None]
    sizes = np.abs(np.vstack(sides))
    least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    largest = np.where(sizes < np.minimum(1e6 * least, 1e12), sizes, 0).max(axis=0)
    return np.minimum(np.where(largest > 0, largest, 1.0), np.where(reach > 0, reach, np.inf))
