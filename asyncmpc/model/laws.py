"""Read a subsystem's `laws`: the names of those bounds that are physics, and not wishes.

A *wish*, such as a charge by the morning, may give way in a shortage or be made soft. A *law*, such
as a power balance, never does: a plan that broke it would describe something that cannot happen.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Mask
from asyncmpc.text import suggestion

# A key, perhaps with one entry: the form in which errors name a bound.
_NAME = re.compile(r"\s*(\w+)\s*(?:\[\s*(\d+)\s*\])?\s*")


def one_or_many(names: object) -> object:
    return (names,) if isinstance(names, str) else names


def entries_named(laws: Sequence[str], sizes: Mapping[str, int]) -> dict[str, Mask]:
    """`sizes` has the number of entries of each key that can be a law."""
    named = {key: np.zeros(size, dtype=bool) for key, size in sizes.items()}
    for law in laws:
        key, entry = match.groups() if (match := _NAME.fullmatch(law)) else (law, None)
        if key.startswith(("u_", "du_")):
            raise ModelError(
                f"{law!r} is on the inputs, so it never gives way; leave it out", "laws"
            )
        if key not in sizes:
            raise ModelError(f"{law!r} is no bound; {suggestion(key, list(sizes))}", "laws")
        if int(entry or 0) >= sizes[key]:
            reason = f"{law!r} is beyond the {sizes[key]} entries of {key}, which count from 0"
            raise ModelError(f"{reason}; correct it, or leave it out", "laws")
        named[key][slice(None) if entry is None else int(entry)] = True
    return named
