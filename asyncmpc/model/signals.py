"""Signals: the keys whose values may change over time, by a schedule or by a forecast.

A key becomes a signal by carrying a `Signal` in the annotation of its field in `Subsystem` or
`Shared`. Whatever else must know which keys these are, or how long their rows are, reads it there.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from pydantic import create_model

from asyncmpc.model.arrays import Array
from asyncmpc.model.base import Model

Per = Literal["state", "input", "output", "disturbance", "shared row"]


@dataclass(frozen=True, slots=True)
class Signal:
    """The facts about one key that may change over time.

    Attributes
    ----------
    per
        What the key has one entry for.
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

    per: Per
    absent: float = 0.0
    below: str | None = None
    is_rate: bool = False
    confines_use: bool = False
    needs_interior: bool = False

    def rows_over(self, horizon: int) -> int:
        """How many rows a plan reads. It has one state more than it has inputs."""
        return horizon + 1 if self.per in ("state", "output") else horizon


def signals_of(description: type[Model]) -> dict[str, Signal]:
    """The keys of a description that are signals, in the order of its fields."""
    return {
        key: fact
        for key, field in description.model_fields.items()
        for fact in field.metadata
        if isinstance(fact, Signal)
    }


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
