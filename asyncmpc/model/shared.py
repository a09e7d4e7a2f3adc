"""The limits on what all subsystems use together."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model import arrays
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import Lower, Model, Upper
from asyncmpc.model.sizes import MOST_DIMENSION, require_at_most

NO_LIMIT = {"min": -np.inf, "max": np.inf}


class Limits(Model):
    """Values over time for the shared limits."""

    min: Lower | None = None
    max: Upper | None = None

    def present(self) -> dict[str, Array]:
        return {key: value for key, value in self if value is not None}


class Shared(Model):
    """`min <= Σ (Cx + Du) <= max` in the user's units, with one entry per shared row.

    Either side may be absent. `schedule` gives a side one row per time step instead.

    Examples
    --------
    >>> Shared(min=0, schedule={"max": [40, 40, 25, 0, 40]}).rows
    1
    """

    min: Lower | None = None
    max: Upper | None = None
    schedule: Limits | None = None

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **fields: Any) -> None: ...

    @cached_property
    def rows(self) -> int:
        """How many resources are shared."""
        scheduled = self.schedule.present().values() if self.schedule else ()
        sizes = [side.size for side in (self.min, self.max) if side is not None]
        sizes += [side.shape[1] if side.ndim == 2 else 1 for side in scheduled]
        if not sizes or not all(sizes):
            raise ModelError("give min or max, with one entry per shared resource")
        return int(np.max(sizes))

    def model_post_init(self, context: object) -> None:
        require_at_most(self.rows, MOST_DIMENSION, "shared rows", "max")
        for key in NO_LIMIT:
            if (constant := getattr(self, key)) is not None:
                self._store(key, arrays.vector(constant, self.rows, key))
        if self.schedule is not None:
            shaped = {
                key: arrays.series(side, self.rows, f"schedule.{key}")
                for key, side in self.schedule.present().items()
            }
            self._store("schedule", Limits(**shaped))
        lower, upper = limit(self, "min"), limit(self, "max")
        arrays.require_ordered(lower, upper, "min", "max")
        count = max(len(lower), len(upper))
        equal = arrays.rows_from(lower, 0, count) == arrays.rows_from(upper, 0, count)
        if equal.all(axis=0).any():
            raise ModelError(
                f"equals max in row {np.argmax(equal.all(axis=0))}, and an exact total cannot "
                "be certified; leave a band between them",
                "min",
            )

    def __repr__(self) -> str:
        sides = []
        for key, none in NO_LIMIT.items():
            values = limit(self, key)
            if len(values) > 1:
                sides.append(f"{key} scheduled over {len(values)} steps")
            elif (values != none).any():
                sides.append(f"{key}={values[0].tolist()}")
        return f"Shared({', '.join(sides) or 'unlimited'})"

    __str__ = __repr__


def limit(shared: Shared, key: str) -> Array:
    """One side of the limits as a series from time 0."""
    scheduled: Array | None = getattr(shared.schedule, key, None)
    if scheduled is not None:
        return scheduled
    constant: Array | None = getattr(shared, key)
    return np.full((1, shared.rows), NO_LIMIT[key]) if constant is None else constant[None]


def row_scales(shared: Shared) -> Array:
    """Per row, the largest finite limit in absolute value, or 1 if that is 0."""
    sides = [limit(shared, key) for key in NO_LIMIT]
    sides += [side[None] for side in (shared.min, shared.max) if side is not None]
    sizes = np.abs(np.vstack(sides))
    largest = np.where(np.isfinite(sizes), sizes, 0).max(axis=0)
    return np.where(largest > 0, largest, 1.0)
