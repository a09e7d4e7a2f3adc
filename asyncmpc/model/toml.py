"""Write descriptions as TOML, with a line per row of a matrix and every number exact."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.base import Model, checked

_WIDTH = 100  # A longer matrix or list is written with a line per row.


def as_toml(keys: Mapping[str, Any]) -> str:
    """Models become tables, and tuples of models arrays of tables."""
    plain = []
    tables = []  # They come last, since a key belongs to the last heading above it.
    for key, value in keys.items():
        if isinstance(value, Model):
            if lines := checked(_lines, value, key):
                tables += ["", f"[{key}]", *lines]
        elif isinstance(value, tuple) and value and isinstance(value[0], Model):
            for each in value:
                tables += ["", f"[[{key}]]", *checked(_lines, each, key)]
        else:
            plain.append(_assignment(key, value))
    return "\n".join([*plain, *tables, ""])


def _given(model: Model) -> Iterator[tuple[str, Any]]:
    """Only what was given, since some defaults depend on whether a key was."""
    given = model.model_fields_set
    return ((key, value) for key, value in model if key in given and value is not None)


def _lines(model: Model) -> list[str]:
    lines = []
    for key, value in _given(model):
        if isinstance(value, Model) and (inner := _lines(value)):
            lines += [f"{key}.{line}" for line in inner]
        elif key == "neighbours":
            for name, each in value.items():
                lines += [f"{key}.{_inline(name)}.{line}" for line in _lines(each)]
        else:
            lines.append(checked(lambda each, key=key: _assignment(key, each), value, key))
    return lines


def _assignment(key: str, value: Any) -> str:
    line = f"{key} = {_inline(value)}"
    is_matrix = isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] > 1
    if len(line) <= _WIDTH or not (is_matrix or isinstance(value, tuple)):
        return line
    return "\n".join([f"{key} = [", *(f"  {_inline(row)}," for row in value), "]"])


def _inline(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if isinstance(value, Model):
        return "{ " + ", ".join(f"{key} = {_inline(each)}" for key, each in _given(value)) + " }"
    if isinstance(value, dict):  # Delays by link, whose pairs cannot be keys.
        return _inline([(*edge, each) for edge, each in value.items()])
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if callable(value):
        raise ModelError("a function cannot be saved; give seconds")
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
