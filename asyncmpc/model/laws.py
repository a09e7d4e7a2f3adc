"""Read a subsystem's `laws`: the names of those bounds that are physics, and not wishes.

A *wish*, such as a charge by the morning, may give way in a shortage or be made soft. A *law*, such
as a power balance, never does: a plan that broke it would describe something that cannot happen.
"""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Mask
from asyncmpc.text import suggestion

# A key, perhaps with one entry: the form in which errors name a bound.
_NAME = re.compile(r"\s*(\w+)\s*(?:\[\s*(\d+)\s*\])?\s*")


def entries_named(
    laws: Sequence[str], sizes: Mapping[str, int], input_keys: Collection[str]
) -> dict[str, Mask]:
    """For each key that can be a law, which of its `sizes[key]` entries are named in `laws`."""
    named = {key: np.zeros(size, dtype=bool) for key, size in sizes.items()}
    for law in laws:
        match = _NAME.fullmatch(law)
        key, entry = match.groups() if match else (law, None)
        if key in input_keys:
            reason = f"{law!r} is on the inputs, so it never gives way; leave it out"
            raise ModelError(reason, "laws")
        if key not in sizes:
            raise ModelError(f"{law!r} is no bound; {suggestion(key, list(sizes))}", "laws")
        if int(entry or 0) >= sizes[key]:
            reason = f"{law!r} is beyond the {sizes[key]} entries of {key}, which count from 0"
            raise ModelError(f"{reason}; correct it, or leave it out", "laws")
        if entry is None:
            named[key][:] = True
        else:
            named[key][int(entry)] = True
    return named
