"""The base of all descriptions, and the types that their keys accept and store.

A *description*, such as a `Subsystem` or a `Network`, is a frozen pydantic model, and its fields
are its *keys*. Users may pass more than is stored: a list for an array, say. So types come in two
kinds. Those whose names end in `Like` say what may be passed, and are for type checkers. The types
of fields, such as `Numbers`, say what is stored and how input is coerced into it.

A coercing function raises a `ModelError` that names no field. Whoever calls it adds the name, so
an error ends up with the whole path to its key.
"""

import copy
import inspect
import math
import os
import reprlib
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import partial
from inspect import Parameter, Signature
from typing import Annotated, Any, ClassVar, Protocol, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
)

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, as_amounts, as_matrices, as_number, as_numbers, by_column
from asyncmpc.model.sizes import listed
from asyncmpc.text import suggestion

# --- What users may pass
#
# A public argument is annotated with one of these, so that an editor accepts a scalar, a list, an
# array or a pandas object wherever the library does. They say nothing of shapes, which are checked
# at run time. Text such as "1.5" is left out on purpose: it is read for the sake of files, and in
# Python it is a slip.
#
# Arrays and pandas objects are described by the methods they have, so pandas is never imported.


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
each. None stands for a subsystem that is absent, or of which nothing is said. A subsystem with
no state may be left out of the states, or be given `[]`.
"""

MeasurementsLike = StatesLike
"""As `StatesLike`, but single entries may be NaN or None, where a measurement is missing."""

NoiseLike = NumbersLike | ByAgent[object]
"""Standard deviations: a number or a vector for all subsystems, or a mapping to either."""

PathLike = str | os.PathLike[str]
"""The path of a file or a folder."""


# --- What fields store

_LONGEST_NAME = 200
# Unicode's categories of control characters, surrogates, and line and paragraph separators.
_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")


def as_whole_number(value: object) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    real = as_number(value)
    if not real.is_integer():
        raise ModelError(f"expected a whole number, got {value!r}")
    return int(real)


def as_positive(value: object) -> float:
    """A finite number above 0."""
    real = as_number(value)
    if not 0 < real < np.inf:
        raise ModelError(f"expected a positive number, got {value}")
    return real


def plain_name(value: object) -> str:
    """One spelling per name, however an editor stored its accents or padded it."""
    if not isinstance(value, str):
        raise ModelError(f"expected text in quotes, got {reprlib.repr(value)}")
    name = unicodedata.normalize("NFC", value).replace("\u00a0", " ").strip()
    unprintable = any(unicodedata.category(letter) in _UNPRINTABLE for letter in name)
    if not 0 < len(name) <= _LONGEST_NAME or unprintable:
        expected = f"expected 1 to {_LONGEST_NAME} printable characters"
        raise ModelError(f"{expected}, got {reprlib.repr(value)}")
    return name


def one_or_many(texts: object) -> object:
    """Let a single text stand for a list of one."""
    return (texts,) if isinstance(texts, str) else texts


def in_sequence(values: object) -> object:
    """For a key whose order matters. Pydantic would take a set in whatever order it comes."""
    if isinstance(values, set | frozenset):
        raise ModelError("a set has no order; give a list")
    return values


def at_most(most: int, what: str) -> BeforeValidator:
    """For a key that is a list, whose entries pydantic would all validate before it counts them."""

    def counted(value: object) -> object:
        if isinstance(value, str | bytes | Mapping | BaseModel) or not np.iterable(value):
            return value
        return listed(value, most, what)

    return BeforeValidator(counted)


def _keyword(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


# Each type pairs what is stored with the function that coerces input into it.
AS_IT_IS = PlainSerializer(lambda value: value)
_AS_LISTS = PlainSerializer(lambda array: np.asarray(array).tolist(), when_used="json")
Numbers = Annotated[Array, PlainValidator(partial(as_numbers, missing=None)), _AS_LISTS]
Lower = Annotated[Array, PlainValidator(partial(as_numbers, missing=-np.inf)), _AS_LISTS]
Upper = Annotated[Array, PlainValidator(partial(as_numbers, missing=np.inf)), _AS_LISTS]
Matrices = Annotated[Array, PlainValidator(as_matrices), _AS_LISTS]
Amounts = Annotated[Array, PlainValidator(as_amounts), _AS_LISTS]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(as_number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(as_number)]
Probability = Annotated[float, Field(ge=0, le=1), BeforeValidator(as_number)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(as_whole_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(as_whole_number)]
Name = Annotated[str, PlainValidator(plain_name)]
Columns = BeforeValidator(by_column)
Keyword = BeforeValidator(_keyword)


# --- The base class


class Model(BaseModel):
    """A frozen description whose every way in validates, and fails with `ModelError`.

    Each public description also declares `__init__` and `replace` for type checkers alone, with a
    `TypedDict` of what its keys accept. A test holds that list of keys and the fields together.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)
    # Keys that a dump leaves out while they have their default. An earlier release would refuse
    # them, and can so still read a description that makes no use of them.
    _later_keys: ClassVar[tuple[str, ...]] = ()

    def __init__(self, /, **fields: object) -> None:
        require_known_keys(fields, list(type(self).model_fields))
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise _first_fault(error) from None

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        shorten_signature(cls)

    @classmethod
    def model_validate(cls, obj: object, **options: Any) -> Self:
        """Build a description from a dict of its keys, as `model_dump` gives it."""
        try:
            return super().model_validate(obj, **options)
        except ValidationError as error:
            raise _first_fault(error) from None

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """Build a description from JSON, as `model_dump_json` writes it."""
        try:
            return super().model_validate_json(json_data, **options)
        except ValidationError as error:
            raise _first_fault(error) from None

    @model_serializer(mode="wrap")
    def _dump(  # type: ignore[no-untyped-def]  # A return type would replace the JSON schema.
        self, handler: SerializerFunctionWrapHandler, info: SerializationInfo
    ):
        dumped = self._dump_with_arrays(handler, info)
        for key in self._later_keys:
            if getattr(self, key) == type(self).model_fields[key].default:
                dumped.pop(key, None)
        return dumped

    def _dump_with_arrays(
        self, handler: SerializerFunctionWrapHandler, info: SerializationInfo
    ) -> Any:
        """Keep arrays from pydantic under the two options that cannot take them.

        `exclude_defaults` compares by `==`, and `serialize_as_any` skips the fields' serialisers.
        An array counts as the default only if it was not given, since a `Q` of 0 differs from none.
        """
        if not (info.exclude_defaults or info.serialize_as_any):
            return handler(self)
        arrays = {key: value for key, value in self if isinstance(value, np.ndarray)}
        stand_in = copy.copy(self)
        vars(stand_in).update(dict.fromkeys(arrays, math.nan))  # It equals no default.
        dumped = handler(stand_in)
        for key in arrays.keys() & dumped.keys():
            dumped[key] = arrays[key].tolist() if info.mode_is_json() else arrays[key]
            if info.exclude_defaults and key not in self.model_fields_set:
                del dumped[key]
        return dumped

    def replace(self, **changes: object) -> Self:
        """A validated copy with some keys changed.

        Parameters
        ----------
        **changes
            New values, by key. Every other key stays as it was given.

        Examples
        --------
        >>> from asyncmpc import Shared
        >>> Shared(min=0, max=40).replace(max=25)
        Shared(min=[0.0], max=[25.0])
        """
        return self._from_keys({**self._given(), **changes})

    @classmethod
    def _from_keys(cls, keys: Mapping[str, object]) -> Self:
        """The constructor, for keys whose types are known only at run time."""
        return cls(**keys)

    def model_copy(self, *, update: Mapping[str, object] | None = None, deep: bool = False) -> Self:
        """The same as `replace`. Pydantic's own copy would let the new values in unchecked."""
        return self.replace(**(update or {}))

    def _given(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set}

    def _store(self, key: str, value: object) -> None:
        """Put a field into its final shape, during construction."""
        self.__dict__[key] = value

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            _same(getattr(self, key), getattr(other, key)) for key in type(self).model_fields
        )

    def __hash__(self) -> int:
        values = (getattr(self, key) for key in type(self).model_fields)
        return hash(tuple(value for value in values if isinstance(value, str | int | float)))


def shorten_signature(description: type[Model]) -> None:
    """Have `help` show the keys alone. Pydantic's signature spells out every validator as well."""
    # A few constructors name their arguments.
    own = inspect.signature(description.__init__).parameters
    keys = []
    for key, field in description.model_fields.items():
        default = Parameter.empty if field.is_required() else field.default
        usual = Parameter(key, Parameter.KEYWORD_ONLY, default=default)
        keys.append(own.get(key, usual).replace(annotation=Parameter.empty))
    description.__signature__ = Signature(keys)


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return bool(one == other)


def require_known_keys(table: Mapping[str, Any], known: list[str]) -> None:
    for key in table:
        if key not in known:
            shown = key if str(key).isprintable() else repr(key)
            # One capital names a matrix, so `D` is no slip for the disturbance `d`.
            is_matrix = len(str(key)) == 1 and str(key).isupper()
            hint = suggestion("" if is_matrix else key, known)
            raise ModelError(f"unknown key; {hint}", str(shown))


def _first_fault(error: ValidationError) -> ModelError:
    """The first of pydantic's complaints, with the path to its key and in our own words."""
    fault = error.errors()[0]
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    path = "".join(parts).lstrip(".")
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, ModelError):
        return cause.within(path)
    if fault["type"] == "missing":
        return ModelError("is required; add it", path)
    if fault["type"] == "tuple_type":
        wanted = "expected a list"
    elif fault["type"] in ("dict_type", "model_type"):
        wanted = "expected a table of keys"
    else:
        wanted = fault["msg"].replace("Input should", "should")
    return ModelError(f"{wanted}, got {reprlib.repr(fault['input'])}", path)


def checked(kind: Any, value: Any, field: str) -> Any:
    """Run one coercing function on a lone argument, and name the argument if it fails."""
    try:
        return kind(value)
    except ModelError as error:
        raise error.within(field) from None


def require_kind(value: object, kind: type, field: str) -> None:
    if not isinstance(value, kind):
        raise ModelError(f"expected a {kind.__name__}, got {type(value).__name__}", field)


# --- Injected durations, such as a link's delay: seconds, or a function that gives them

Timing = float | Callable[..., float]
TimingLike = RealLike | Callable[..., RealLike]


def as_seconds(value: object) -> float:
    duration = as_number(value)
    if not 0 <= duration < math.inf:
        raise ModelError(f"expected a finite number of seconds, 0 or more, got {value!r}")
    return duration


def as_timing(value: object, arguments: Sequence[str]) -> Timing:
    """Seconds, or a function that can be called with `arguments`."""
    if not callable(value):
        return as_seconds(value)
    if (signature := signature_of(value)) is not None:
        keywords = {"rng": None} if "rng" in signature.parameters else {}
        try:
            signature.bind(*arguments, **keywords)
        except TypeError:
            reason = f"the function must take ({', '.join(arguments)}), and may take rng as well"
            raise ModelError(reason) from None
    return value


def for_json(given: Timing, field: str) -> float:
    if callable(given):
        raise ModelError("a function cannot be written as JSON; give seconds", field)
    return given


def signature_of(function: Callable[..., object]) -> Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # A built-in or compiled function may not publish one.
        return None
