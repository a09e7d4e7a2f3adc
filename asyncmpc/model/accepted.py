"""Types for what users may pass, as against what is stored once it has been coerced.

A public argument is annotated with one of these, so that an editor accepts a scalar, a list, an
array or a pandas object wherever the library does. They say nothing of shapes, which are checked
at run time. Text such as "1.5" is left out on purpose: it is read for the sake of files, and in
Python it is a slip.

Arrays and pandas objects are described by the methods they have, so pandas is never imported.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Protocol, TypeVar

import numpy as np

Value = TypeVar("Value", covariant=True)


class DenseLike(Protocol):
    """A NumPy array, or anything that turns into one, such as a pandas Series or DataFrame."""

    def __array__(self) -> object: ...


class SparseLike(Protocol):
    """A SciPy sparse matrix or array."""

    def toarray(self) -> object: ...


class PandasLike(Protocol):
    """A pandas Series or DataFrame."""

    def isna(self) -> object: ...

    def to_numpy(self) -> object: ...


WholeLike = int | np.integer
"""One whole number, such as a count or the number of a step."""

RealLike = float | np.floating | np.integer | Decimal | Fraction
"""One real number."""

VectorLike = RealLike | Sequence[RealLike] | DenseLike
"""A number, or a flat run of numbers: one per entry of a vector, or one per time step."""

# A type checker infers this for a variable such as `[[1, 0], [0.5, 1]]`, whose rows differ in type.
# It has to pass, so what is inside is checked only at run time. The same goes for a dict's values.
_MixedList = list[object]

NumbersLike = RealLike | Sequence[VectorLike] | _MixedList | DenseLike | SparseLike
"""A number, a vector or a matrix."""

_RowWithGaps = RealLike | Sequence[RealLike | None] | DenseLike | None

BoundsLike = RealLike | Sequence[_RowWithGaps] | _MixedList | DenseLike | SparseLike
"""As `NumbersLike`, but an entry may be None: no bound, no price, or no measurement."""

TableLike = Mapping[str, object] | PandasLike
"""Values over time, by key: a dict, a DataFrame with a column per key, or a Series named by one.

The values are `object` because a type checker infers just that for a dict that mixes numbers and
lists, as most schedules do.
"""

AgentLike = str | WholeLike
"""A subsystem's name, or its position from 0."""


class ByAgent(Protocol[Value]):
    """A mapping whose keys are subsystems' names or positions, as in `ByAgent[float]`.

    It is a protocol because a `dict[str, float]` does not count as a `Mapping[str | int, float]`.
    """

    def items(self) -> Iterable[tuple[AgentLike, Value]]: ...


# A type checker infers no more than `object` for entries that mix lists, arrays and None.
StatesLike = Sequence[object] | ByAgent[object] | DenseLike
"""One vector per subsystem, such as its state or its last input.

It is a sequence in order, a mapping by name or position, or an array or DataFrame with a row for
each. None stands for a subsystem that is absent, or of which nothing is said.
"""

MeasurementsLike = StatesLike
"""As `StatesLike`, but single entries may be None too, where a measurement is missing."""

NoiseLike = NumbersLike | ByAgent[object]
"""Standard deviations: a number or a vector for all subsystems, or a mapping to either."""

PathLike = str | os.PathLike[str]
"""The path of a file or a folder."""
