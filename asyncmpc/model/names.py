"""Tell a fleet's subsystems apart. A user may mean one by its name, or by its position."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import by_subsystem
from asyncmpc.model.base import checked, plain_name
from asyncmpc.text import listing, suggestion


def require_distinct(names: Sequence[str], field: str) -> None:
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise ModelError(f"{uses} are named {name!r}; give each its own name", field)


def position_of(key: object, positions: Mapping[str, int], field: str) -> int:
    """The position of the subsystem that a name or a position stands for."""
    if isinstance(key, str):
        name = checked(plain_name, key, field)
        if name in positions:
            return positions[name]
        if not name.isdecimal():
            hint = suggestion(name, list(positions))
            raise ModelError(f"no subsystem is named {name!r}; {hint}", field)
        key = int(name)
    if isinstance(key, bool) or not isinstance(key, int | np.integer):
        raise ModelError(f"expected a subsystem's name or position, got {key!r}", field)
    if not 0 <= key < len(positions):
        reason = f"there is no subsystem {key}; positions run from 0 to {len(positions) - 1}"
        raise ModelError(reason, field)
    return int(key)


def positions_by_name(names: Sequence[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(names)}


def block(place: int, count: int, agents: int) -> range:
    """The positions in one of `count` nearly equal, contiguous blocks of a fleet."""
    return range(place * agents // count, (place + 1) * agents // count)


def by_position(given: Mapping[Any, Any], names: Sequence[str], field: str) -> dict[int, Any]:
    """A mapping by name or position, by position alone."""
    positions = positions_by_name(names)
    return {position_of(key, positions, field): value for key, value in given.items()}


def in_order(
    names: Sequence[str], states: Any, field: str, optional: Collection[int] = ()
) -> Sequence[Any]:
    """One value per subsystem, in the order of `names`, from a sequence, a mapping or pandas.

    The `optional` positions may be left out, and then get an empty value. A sequence has either
    all of them or none.
    """
    required = [index for index in range(len(names)) if index not in optional]
    if states is None and not required:
        states = ()
    states = checked(lambda given: by_subsystem(given, names, optional), states, field)
    if isinstance(states, Mapping):
        given = by_position(states, names, field)
        if absent := [names[index] for index in required if index not in given]:
            raise ModelError(f"no state for {listing(absent)}; give one per subsystem", field)
        if len(given) != len(states):
            raise ModelError("a subsystem appears twice; give one state for each", field)
        states = [given.get(index, ()) for index in range(len(names))]
    ordered = isinstance(states, Sequence) and not isinstance(states, str | bytes)
    if not ordered and not (isinstance(states, np.ndarray) and states.ndim):
        raise ModelError("expected a list of states, or a mapping from names to states", field)
    if optional and len(states) == len(required):
        given = dict(zip(required, states, strict=True))
        return [given.get(index, ()) for index in range(len(names))]
    if len(states) != len(names):
        expected = f"expected one state for each of {listing(names)}"
        raise ModelError(f"{expected}: {len(names)} in all, got {len(states)}", field)
    return list(states)


@contextmanager
def naming_subsystem(index: int, name: str) -> Iterator[None]:
    """Say whose field a `ModelError` is about."""
    try:
        yield
    except ModelError as error:
        located = error.within(f"subsystems[{index}]")
        raise ModelError(f"in {name!r}, {error.reason}", located.field) from None
