"""What an algorithm of one's own sends, as bytes.

A body is *plain data*: None, bools, numbers, strings, bytes, NumPy scalars and arrays of numbers,
and lists, tuples and dicts of them. It is written as MessagePack, with an extension for each type
that this lacks. Nothing in it is ever run, and it names no class to import. So a named tuple comes
back as a new type with the same name and fields, and any other subclass as its plain base.

In an experiment a body is only copied, and may be any object. It then counts as the plain data
that it holds.

A saved state holds an algorithm's memory in this form, so no code below may change its meaning.
"""

import gc
import struct
from collections import namedtuple
from functools import lru_cache
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import msgspec
import numpy as np
from msgspec import msgpack

# An array's extension code is the position of its type here. A scalar's is `_SCALAR` more.
_DTYPES = [
    np.dtype(f"<{name}")
    for name in [
        "f8",
        "i8",
        "u8",
        "f4",
        "i4",
        "u4",
        "f2",
        "i2",
        "u2",
        "i1",
        "u1",
        "b1",
        "c16",
        "c8",
    ]
]
_CODES = {each: code for code, own in enumerate(_DTYPES) for each in (own, own.newbyteorder())}
_SCALAR = 32
_TUPLE, _NAMED_TUPLE, _DICT, _COMPLEX, _LONG_INTEGER = range(64, 69)

_NUMPY = (np.ndarray, np.generic)
_NATIVE = frozenset({type(None), bool, float, str, bytes})
_NATIVE_INTEGERS = range(-(2**63), 2**64)


class NotPlain(TypeError):
    """A body holds something other than plain data."""


def encode_body(body: object) -> bytes:
    try:
        return msgpack.encode(_packed(body))
    except RecursionError:
        raise NotPlain("a list or dict that holds itself is not plain data") from None
    except UnicodeEncodeError:
        raise NotPlain("text that UTF-8 cannot hold is not plain data") from None


def decode_body(data: bytes) -> Any:
    try:
        return _decoded(data)
    except (msgspec.DecodeError, struct.error, ValueError, TypeError, IndexError, RecursionError):
        raise NotPlain("these bytes are no body") from None


def _packed(value: Any) -> object:
    """The same in MessagePack's own types."""
    if type(value) in _NATIVE:
        return value
    if isinstance(value, _NUMPY) and (code := _CODES.get(value.dtype)) is not None:
        entries = np.asarray(value, _DTYPES[code]).tobytes()
        if isinstance(value, np.generic):
            return msgpack.Ext(_SCALAR + code, entries)
        return msgpack.Ext(
            code, struct.pack(f"<B{value.ndim}I", value.ndim, *value.shape) + entries
        )
    if isinstance(value, tuple):
        if (fields := getattr(value, "_fields", None)) is not None:
            return _extension(_NAMED_TUPLE, [type(value).__name__, list(fields), *value])
        return _extension(_TUPLE, value)
    if isinstance(value, list):
        return [_packed(each) for each in value]
    if isinstance(value, dict):
        if all(type(key) is str for key in value):
            return {key: _packed(each) for key, each in value.items()}
        return _extension(_DICT, [each for pair in value.items() for each in pair])
    if isinstance(value, int):
        if (whole := int(value)) in _NATIVE_INTEGERS:
            return whole
        digits = whole.to_bytes(whole.bit_length() // 8 + 1, "little", signed=True)
        return msgpack.Ext(_LONG_INTEGER, digits)
    if isinstance(value, complex):
        return _extension(_COMPLEX, [value.real, value.imag])
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, float):
        return float(value)
    if isinstance(value, bytes | bytearray):
        return bytes(value)
    kind = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    raise NotPlain(f"{kind} is not plain data")


def _extension(code: int, items: Any) -> msgpack.Ext:
    return msgpack.Ext(code, msgpack.encode([_packed(each) for each in items]))


def _decoded(data: bytes | memoryview) -> Any:
    # Skim it first, so that a list which claims to be huge is refused before room is made.
    msgpack.decode(data, type=msgspec.Raw)
    return msgpack.decode(data, ext_hook=_unpacked)


def _unpacked(code: int, data: memoryview) -> object:
    if 0 <= code < _SCALAR:
        shape = struct.Struct(f"<x{data[0]}I")
        entries = np.frombuffer(data, _DTYPES[code], offset=shape.size)
        return entries.reshape(shape.unpack_from(data)).copy()
    if _SCALAR <= code < _TUPLE:
        return np.frombuffer(data, _DTYPES[code - _SCALAR]).reshape(())[()]
    if code == _LONG_INTEGER:
        return int.from_bytes(data, "little", signed=True)
    items = list(_decoded(data))
    if code == _TUPLE:
        return tuple(items)
    if code == _NAMED_TUPLE:
        name, fields, *values = items
        return _named_tuple(name, tuple(fields))(*values)
    if code == _DICT:
        return dict(zip(items[::2], items[1::2], strict=True))
    if code == _COMPLEX:
        return complex(*items)
    raise ValueError(f"no extension has the code {code}")


@lru_cache
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    """`namedtuple` accepts nothing but identifiers for these."""
    return namedtuple(name, fields, rename=True)


# --- Sizes

# These are known to every agent, so none would be sent.
_CODE = (type, FunctionType, BuiltinFunctionType, ModuleType)
_SINGLE_VALUES = (type(None), int, float, complex, bytes, bytearray)


def size_of_body(body: object) -> int:
    """The bytes of a body, which need not be plain data."""
    try:
        return len(encode_body(body))
    except NotPlain:
        return len(encode_body(_plain_parts(body)))


def _plain_parts(body: object) -> list[object]:
    """The numbers, text and arrays that an object holds, however deep, and whatever its class."""
    parts: list[object] = []
    pending = [body]
    seen: dict[int, object] = {}  # It keeps each object alive, so that no id is used twice.
    while pending:
        value = pending.pop()
        if isinstance(value, _SINGLE_VALUES):
            parts.append(value)
        elif isinstance(value, str):
            parts.append(value.encode(errors="replace"))
        elif isinstance(value, _NUMPY) and not value.dtype.hasobject:
            parts.append(value if value.dtype in _CODES else value.tobytes())
        elif id(value) not in seen and not isinstance(value, _CODE):
            seen[id(value)] = value
            held = list(value.flat) if isinstance(value, np.ndarray) else gc.get_referents(value)
            pending += held or [0.0]  # What shows no parts, such as a date, counts as a number.
    return parts
