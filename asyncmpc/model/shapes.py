"""The shape of each key of `Subsystem` and `Shared`, and which keys may change over time.

A field is first coerced alone, into an array of whatever shape it was given. Its final shape
depends on other fields: `x0` has an entry per state, and only `A` says how many there are. So the
field's annotation carries a `Shape`, as in `Annotated[Numbers, Vector("state")]`, and `fit_fields`
applies all of them once the sizes are known.

A *signal* is a key whose values may change over time, by a schedule or by a forecast. Its shape is
a `Signal`. Whatever else must know which keys these are, or how long their rows are, reads it here.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import create_model

from asyncmpc.errors import ModelError
from asyncmpc.model import arrays
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import Model
from asyncmpc.model.sizes import MOST_DIMENSION, require_at_most

Per = Literal["state", "input", "output", "disturbance", "shared row"]


@dataclass(frozen=True)
class Shape:
    """How a key's value is laid out, with one entry, row or column `per` state or the like."""

    per: Per

    def fitted(self, value: Any, size: int, field: str) -> object:
        """The value as it is stored, given that there are `size` of those."""
        raise NotImplementedError

    def size_shown(self, value: Any) -> int:
        """How many of those a value shows that there are. It is 1 if it would fit any number."""
        return 1


class Vector(Shape):
    def fitted(self, value: Array, size: int, field: str) -> Array:
        return arrays.as_vector(value, size, field)

    def size_shown(self, value: Array) -> int:
        return value.size


class Weight(Shape):
    def fitted(self, value: Array, size: int, field: str) -> Array:
        return arrays.as_weight(value, size, field)

    def size_shown(self, value: Array) -> int:
        return len(np.atleast_1d(value))


class RowPer(Shape):
    def fitted(self, value: Array, size: int, field: str) -> Array:
        matrix = arrays.with_rows(value, size, field, self.per)
        require_at_most(matrix.shape[1], MOST_DIMENSION, "columns", field)
        return matrix


@dataclass(frozen=True)
class ColumnPer(Shape):
    zero_is_absent: bool = False  # A scalar 0 then fits any number of rows, as no value does.

    def fitted(self, value: Array, size: int, field: str) -> Array | None:
        if self.zero_is_absent and value.ndim == 0 and value == 0:
            return None
        return arrays.with_columns(value, size, field, self.per)

    def size_shown(self, value: Array) -> int:
        return int(value.shape[1]) if value.ndim == 2 else 1  # A flat list may be one column.


def fit_fields(
    description: Model, size_of: Callable[[Per, str], int], skip: Container[str] = ()
) -> None:
    """Store each field that has a `Shape` in that shape. `size_of` is told the field too.

    It goes in the order of the fields, so a key may take its size from any key above it.
    """
    for key, shape in _shapes_of(type(description)).items():
        if key not in skip and (value := getattr(description, key)) is not None:
            description._store(key, shape.fitted(value, size_of(shape.per, key), key))


@cache
def _shapes_of(description: type[Model]) -> dict[str, Shape]:
    return {
        key: fact
        for key, field in description.model_fields.items()
        for fact in field.metadata
        if isinstance(fact, Shape)
    }


# --- Signals


@dataclass(frozen=True)
class Signal(Shape):
    """A vector that may change over time.

    Attributes
    ----------
    absent
        The value of every entry when the key is not given.
    below
        For a lower bound, the key of the upper bound that it must not cross.
    is_rate
        Whether it bounds the change of an input, and so needs the last input to be remembered.
    confines_use
        Whether it affects the range of what a subsystem can use of the shared rows.
    needs_interior
        Whether only the method `interior` can take a value other than 0.
    """

    absent: float = 0.0
    below: str | None = None
    is_rate: bool = False
    confines_use: bool = False
    needs_interior: bool = False

    def fitted(self, value: Array, size: int, field: str) -> Array:
        try:
            return arrays.as_vector(value, size, field)
        except ModelError as error:
            hint = f"; values over time go in schedule.{field}" if value.size > size else ""
            raise ModelError(error.reason + hint, field) from None

    def size_shown(self, value: Array) -> int:
        return value.size

    def rows_over(self, horizon: int) -> int:
        """How many rows a plan reads. It has one state more than it has inputs."""
        return horizon + 1 if self.per in ("state", "output") else horizon


def keys_per(description: type[Model], per: Per) -> dict[str, Shape]:
    """The keys of a description that have an entry, a row or a column `per` state or the like."""
    return {key: shape for key, shape in _shapes_of(description).items() if shape.per == per}


def signals_of(description: type[Model]) -> dict[str, Signal]:
    """The keys of a description that are signals, in the order of its fields."""
    return {key: each for key, each in _shapes_of(description).items() if isinstance(each, Signal)}


def declared(description: Any, key: str) -> Array | None:
    """A signal as a series from time 0: its schedule, or else its constant, or else None."""
    scheduled: Array | None = getattr(description.schedule, key, None)
    if scheduled is not None:
        return scheduled
    constant: Array | None = getattr(description, key)
    return None if constant is None else constant[None]


class SignalTable(Model):
    """A table in which each key is None, or has values over time."""

    if TYPE_CHECKING:  # A type checker cannot see the fields that `signal_table` adds.

        def __getattr__(self, key: str) -> Array | None: ...

    def present(self) -> dict[str, Array]:
        """The keys that have values."""
        return {key: value for key, value in self if value is not None}


def signal_table(description: type[Model]) -> type[SignalTable]:
    """A class with one optional field for each signal of a description, coerced as it is there."""
    fields: dict[str, Any] = {
        key: (description.model_fields[key].annotation, None) for key in signals_of(description)
    }
    return create_model(f"{description.__name__}SignalTable", __base__=SignalTable, **fields)
