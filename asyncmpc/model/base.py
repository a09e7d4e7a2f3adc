"""The base of all descriptions, and the field types they share."""

import reprlib
import unicodedata
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
)

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, amounts, matrices, number, numbers
from asyncmpc.model.frames import by_column
from asyncmpc.text import suggestion


def whole_number(value: object) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    if not (real := number(value)).is_integer():
        raise ModelError(f"expected a whole number, got {value!r}")
    return int(real)


def positive(value: object) -> float:
    if not 0 < (real := number(value)) < np.inf:
        raise ModelError(f"expected a positive number, got {value}")
    return real


def plain_name(value: object) -> str:
    """One spelling per name, however an editor stored its accents or padded it."""
    if not isinstance(value, str):
        raise ModelError(f"expected text in quotes, got {reprlib.repr(value)}")
    name = unicodedata.normalize("NFC", value).replace("\u00a0", " ").strip()
    unprintable = any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name)
    if not 0 < len(name) <= 200 or unprintable:
        raise ModelError(f"expected 1 to 200 printable characters, got {reprlib.repr(value)}")
    return name


def _keyword(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


_AS_LISTS = PlainSerializer(lambda array: array.tolist(), when_used="json")
Numbers = Annotated[Array, PlainValidator(partial(numbers, missing=None)), _AS_LISTS]
Lower = Annotated[Array, PlainValidator(partial(numbers, missing=-np.inf)), _AS_LISTS]
Upper = Annotated[Array, PlainValidator(partial(numbers, missing=np.inf)), _AS_LISTS]
Matrices = Annotated[Array, PlainValidator(matrices), _AS_LISTS]
Amounts = Annotated[Array, PlainValidator(amounts), _AS_LISTS]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(number)]
Probability = Annotated[float, Field(ge=0, le=1), BeforeValidator(number)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(whole_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(whole_number)]
Name = Annotated[str, PlainValidator(plain_name)]
Columns = BeforeValidator(by_column)
Keyword = BeforeValidator(_keyword)


class Model(BaseModel):
    """A frozen description whose every way in validates, and fails with `ModelError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    def __init__(self, /, **fields: Any) -> None:
        require_known_keys(fields, list(type(self).model_fields))
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise _first_fault(error) from None

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        try:
            return super().model_validate(obj, **options)
        except ValidationError as error:
            raise _first_fault(error) from None

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        try:
            return super().model_validate_json(json_data, **options)
        except ValidationError as error:
            raise _first_fault(error) from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{**self._given(), **changes})

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        # Pydantic's own copy would let the new values in unchecked.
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
            raise ModelError(f"unknown key; {suggestion(key, known)}", str(shown))


def _first_fault(error: ValidationError) -> ModelError:
    fault = error.errors()[0]
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, ModelError):
        return cause.within(path.lstrip("."))
    if fault["type"] == "missing":
        return ModelError("is required; add it", path.lstrip("."))
    wanted = fault["msg"].replace("Input should", "should")
    if fault["type"] in ("tuple_type", "dict_type", "model_type"):
        wanted = "expected a list" if fault["type"] == "tuple_type" else "expected a table of keys"
    return ModelError(f"{wanted}, got {reprlib.repr(fault['input'])}", path.lstrip("."))


def checked(kind: Any, value: Any, field: str) -> Any:
    """Run one coercing function on a lone argument, and name the argument if it fails."""
    try:
        return kind(value)
    except ModelError as error:
        raise error.within(field) from None


def require_kind(value: object, kind: type, field: str) -> None:
    if not isinstance(value, kind):
        raise ModelError(f"expected a {kind.__name__}, got {type(value).__name__}", field)
