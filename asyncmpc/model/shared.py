"""The limits on what all subsystems use together, and what that total costs."""

from collections.abc import Iterable
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, Annotated, Self, SupportsIndex, TypedDict, Unpack

import numpy as np
from pydantic import BeforeValidator

from asyncmpc.errors import ModelError
from asyncmpc.model import arrays
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import (
    Amounts,
    BoundsLike,
    Columns,
    Lower,
    Model,
    Name,
    Numbers,
    NumbersLike,
    TableLike,
    Upper,
    at_most,
    checked,
    in_sequence,
    one_or_many,
    plain_name,
)
from asyncmpc.model.names import require_distinct
from asyncmpc.model.polytope import Polytope, PolytopeLike, PolytopeOn
from asyncmpc.model.shapes import Signal, declared, fit_fields, signals_of
from asyncmpc.model.sizes import MOST_SHARED_FACETS, MOST_SHARED_ROWS, require_at_most
from asyncmpc.text import counted, listing, suggestion


class SharedSignals(Model):
    """The keys of `Shared` that may change over time, as its schedule or a forecast holds them."""

    # Agents in separate processes compare digests of these keys, taken in this order.
    min: Annotated[Lower | None, Signal("shared row", absent=-inf)] = None
    max: Annotated[Upper | None, Signal("shared row", absent=inf)] = None
    base: Annotated[Numbers | None, Signal("shared row")] = None
    soft_price: Annotated[Amounts | None, Signal("shared row", needs_interior=True)] = None
    peak_price: Annotated[Amounts | None, Signal("shared row", needs_interior=True)] = None
    peak_floor: Annotated[Numbers | None, Signal("shared row")] = None
    weight: Annotated[Amounts | None, Signal("shared row", needs_interior=True)] = None
    ref: Annotated[Numbers | None, Signal("shared row")] = None

    def present(self) -> dict[str, Array]:
        """The values of those keys that are given and have one entry per shared row."""
        return {key: getattr(self, key) for key in SHARED_SIGNALS if getattr(self, key) is not None}


SHARED_SIGNALS = signals_of(SharedSignals)


class SharedKeys(TypedDict, total=False):
    """What each key of `Shared` accepts."""

    names: str | Iterable[str] | None
    min: BoundsLike | None
    max: BoundsLike | None
    base: NumbersLike | None
    soft_price: BoundsLike | None
    peak_price: BoundsLike | None
    peak_floor: NumbersLike | None
    weight: BoundsLike | None
    ref: NumbersLike | None
    polytope: PolytopeLike | None
    schedule: TableLike | SharedSignals | None


RowNames = Annotated[
    tuple[Name, ...],
    at_most(MOST_SHARED_ROWS, "shared rows"),
    BeforeValidator(one_or_many),
    BeforeValidator(in_sequence),
]


class Shared(SharedSignals):
    """Limits and costs on what all subsystems use together.

    Each shared resource is a *shared row*. Its *total* at a stage is `base + Σ (C x + D u)`, summed
    over the subsystems. Every key has one entry per shared row, in your own units, or is a scalar
    for all rows. There may be up to 20,000 rows. With no key at all there are none.

    Parameters
    ----------
    names : list of str
        A name for each row, by which errors, notes, prices, tables and plots then call it. The
        names must differ, and they say how many rows there are. By default rows are numbered
        from 0.
    min, max : array_like
        Limits on the total. By default there are none, and None or `inf` leaves a row without one.
        Equal limits make a balance, which needs the method `"interior"`. A limit that only the
        measured states feed is not applied at stage 0.
    base : array_like
        The use that nobody controls, by default 0.
    soft_price : array_like
        Makes a row's limits soft, at this cost per unit and step. With 0 or None, as by default,
        they are hard. It needs the method `"interior"`.
    peak_price : array_like
        Adds `peak_price · max(0, largest total − floor)` to the cost, and is 0 by default. A step
        uses the price of its own time. It needs the method `"interior"`.
    peak_floor : array_like
        Where that floor starts, by default 0. The floor then rises to each total that is applied.
    weight, ref : array_like
        Add `weight · (total − ref)²` to the cost at each stage. Both are 0 by default. A `weight`
        needs the method `"interior"`.
    polytope : dict
        A dict with the keys `G` and `h`, for `G · totals <= h` at each stage, with up to 2,000
        facets. See `Polytope`. It needs the method `"interior"`.
    schedule : dict or DataFrame
        A dict or a DataFrame that gives any of these keys, except `peak_floor` and `polytope`, one
        row per time step from time 0. It overrides the key's constant, and its last row holds from
        then on. In a flat list each number is a whole row.

    Examples
    --------
    >>> from asyncmpc import Shared
    >>> Shared(max=[40, 16])
    Shared(max=[40.0, 16.0])
    >>> Shared(peak_price=0.5, schedule={"max": [40, 40, 25, 0, 40]})
    Shared(max scheduled over 5 steps, peak_price=[0.5])
    >>> Shared(names=["north", "south"], max=40)
    Shared(names=['north', 'south'], max=[40.0, 40.0])
    """

    polytope: Annotated[Polytope | None, PolytopeOn("shared row")] = None
    schedule: Annotated[SharedSignals | None, Columns] = None
    names: RowNames | None = None

    _later_keys = ("names",)

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **keys: Unpack[SharedKeys]) -> None: ...

        def replace(self, **changes: Unpack[SharedKeys]) -> Self: ...  # type: ignore[override]

    @cached_property
    def rows(self) -> int:
        """How many resources are shared."""
        return len(self.names) if self.names else self._rows_of_values()

    def _rows_of_values(self) -> int:
        scheduled = self.schedule.present().values() if self.schedule else ()
        sizes = [constant.size for constant in self.present().values()]
        sizes += [series.shape[1] if series.ndim == 2 else 1 for series in scheduled]
        if self.polytope is not None:
            sizes.append(PolytopeOn("shared row").size_shown(self.polytope))
        if not all(sizes):
            reason = "give min or max, or a cost such as peak_price, with one entry per shared"
            raise ModelError(f"{reason} resource")
        return int(np.max(sizes, initial=0))

    def model_post_init(self, context: object) -> None:
        if self.names is not None:
            self._require_sound_names(self.names)
        require_at_most(self.rows, MOST_SHARED_ROWS, "shared rows", "max")
        fit_fields(self, lambda per, key: self.rows)
        if self.schedule is not None:
            if self.schedule.peak_floor is not None:
                reason = "the floor rises by itself; give a constant, and reset it by a forecast"
                raise ModelError(reason, "schedule.peak_floor")
            shaped = {
                key: arrays.as_series(series, self.rows, f"schedule.{key}")
                for key, series in self.schedule.present().items()
            }
            self._store("schedule", SharedSignals(**shaped))
        if self.polytope is not None:
            require_at_most(len(self.polytope.h), MOST_SHARED_FACETS, "facets", "polytope")
        require_ordered_limits(self, shared_signal(self, "min"), shared_signal(self, "max"), "min")

    def _require_sound_names(self, names: tuple[str, ...]) -> None:
        if not names:
            raise ModelError("is empty; give a name for each shared row, or leave it out", "names")
        require_distinct(names, "names")
        # A scalar holds for every row, and so says nothing of how many there are.
        if (rows := self._rows_of_values()) > 1 and rows != len(names):
            reason = f"has {counted(len(names), 'name')}, and the other keys have {rows} rows"
            raise ModelError(f"{reason}; give one name for each shared row", "names")

    def __repr__(self) -> str:
        parts = [f"names=[{listing(self.names, text=repr)}]"] if self.names else []
        for key, facts in SHARED_SIGNALS.items():
            values = shared_signal(self, key)
            if len(values) > 1:
                parts.append(f"{key} scheduled over {len(values)} steps")
            elif (values != facts.absent).any():
                parts.append(f"{key}={values[0].tolist()}")
        if self.polytope is not None:
            parts.append(f"polytope of {len(self.polytope.h)} facets")
        return f"Shared({', '.join(parts) or ('unlimited' if self.rows else '')})"

    __str__ = __repr__


def row_label(shared: Shared, row: SupportsIndex) -> str:
    """What follows the word "row" in a message: its name in quotes, or else its number."""
    return repr(shared.names[row]) if shared.names else str(row)


def row_named(shared: Shared, name: str, field: str) -> int:
    if not shared.names:
        raise ModelError("the shared rows have no names; give a number, or set shared.names", field)
    if (name := checked(plain_name, name, field)) not in shared.names:
        hint = suggestion(name, shared.names)
        raise ModelError(f"no shared row is named {name!r}; {hint}", field)
    return shared.names.index(name)


def require_ordered_limits(shared: Shared, lower: Array, upper: Array, field: str) -> None:
    """Refuse series of `min` and `max` that cross."""
    entries = [f"shared row {name!r}" for name in shared.names or ()]
    arrays.require_ordered(lower, upper, field, "max", entries)


def shared_signal(shared: Shared, key: str) -> Array:
    """`key` as a series from time 0: its schedule, its constant or its default."""
    if (series := declared(shared, key)) is not None:
        return series
    return np.full((1, shared.rows), SHARED_SIGNALS[key].absent)


# People write a huge number where they mean no limit, and it must not become the row's scale.
# A limit is taken for such a stand-in if it is this many times the row's least nonzero limit,
_STAND_IN_RATIO = 1e6
# or if it is this large in any case.
_STAND_IN_SIZE = 1e12


def row_scales(shared: Shared, reach: Array) -> Array:
    """The scale of each shared row: its largest limit in absolute value, or 1 if that is 0.

    A stand-in for no limit does not count, and no scale exceeds `reach`, the fleet's largest use.
    """
    sides = [shared_signal(shared, key) for key in ("min", "max")]
    sides += [side[None] for side in (shared.min, shared.max) if side is not None]
    sizes = np.abs(np.vstack(sides))
    least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    is_meant = sizes < np.minimum(_STAND_IN_RATIO * least, _STAND_IN_SIZE)
    largest = np.where(is_meant, sizes, 0).max(axis=0)
    scales = np.where(largest > 0, largest, 1.0)
    return np.minimum(scales, np.where(reach > 0, reach, np.inf))
