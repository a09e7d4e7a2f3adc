"""A problem's fingerprint: a short digest of each key that is set.

It is all that a saved state knows of its problem. So it tells which keys have changed since, but
not what they were, unless a key can take so few values that each can be tried.
"""

import hashlib
import weakref
from collections.abc import Mapping, Sequence

import numpy as np

from asyncmpc.control.node import Node
from asyncmpc.model.base import Model
from asyncmpc.model.shared import Shared
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.text import listing

# Enough to tell mistakes apart, and short enough to keep a saved state small.
_DIGEST_BYTES = 6

# The digests are stored, so they must never change: a new key may join these lists only if it is
# None by default. Left out is what only starts or paces a run, such as `x0`, `u0` and
# `compute_time`, and so are the network, the settings and the names of the shared rows. Format 1
# has no digest of `opposed_inputs` either.
_SUBSYSTEM_KEYS = [
    *("A", "B", "Q", "R", "P", "C", "D", "E", "Cy", "Dy", "d", "dead_time", "estimator", "w_max"),
    *("x_min", "x_max", "x_floor", "x_ceiling", "laws", "x_polytope", "x_ref", "terminal_price"),
    *("u_min", "u_max", "u_polytope", "u_ref", "u_price", "du_min", "du_max", "du_weight"),
    *("y_min", "y_max", "y_ref", "y_weight", "y_soft_price", "y_soft_weight"),
    *("soft_price", "soft_weight", "share"),
    *("u_least", "u_levels", "min_on", "min_off", "neighbours", "function"),
]
_SHARED_KEYS = [
    *("min", "max", "polytope", "base"),
    *("soft_price", "peak_price", "peak_floor", "weight", "ref"),
]
_TOTALS = [
    *("least_use", "most_use", "use_spread", "setpoint_use", "total_shares"),
    *("input_rows", "state_rows", "reads"),
]


def fingerprint(nodes: Sequence[Node]) -> dict[str, str]:
    """By the name of each part of the problem that is set."""
    fleet = nodes[0].fleet
    parts: dict[str, object] = {
        "names": fleet.names,
        "own names": [node.name for node in nodes],
        "horizon": fleet.horizon,
        "terminal": fleet.terminal,
    }
    digests = {name: digest(_text(value)) for name, value in parts.items()}
    tables: dict[str, Shared | Subsystem] = {"shared": fleet.shared}
    tables |= {_part(node.name): node.subsystem for node in nodes}
    for name, table in tables.items():
        digests |= {f"{name}.{key}": each for key, each in _digests_of(table).items()}
    return digests


# By the `id` of a description, for as long as it lives. Long schedules take seconds to digest, and
# a service saves its state at every step. Descriptions never change, but are slow to compare.
_KNOWN: dict[int, dict[str, str]] = {}


def _digests_of(table: Shared | Subsystem) -> dict[str, str]:
    """By key, as in `u_max` or `schedule.u_max`."""
    if id(table) in _KNOWN:
        return _KNOWN[id(table)]
    digests = {}
    for key in _SHARED_KEYS if isinstance(table, Shared) else _SUBSYSTEM_KEYS:
        for prefix, holder in (("", table), ("schedule.", table.schedule)):
            if (value := getattr(holder, key, None)) is not None:
                in_order = tuple(sorted(value)) if key == "laws" else value
                digests[prefix + key] = digest(_text(in_order))
    _KNOWN[id(table)] = digests
    weakref.finalize(table, _KNOWN.pop, id(table), None)
    return digests


def _text(value: object) -> str:
    if isinstance(value, Model):
        given = sorted(key for key in value.model_fields_set if getattr(value, key) is not None)
        return repr([(key, _text(getattr(value, key))) for key in given])
    if isinstance(value, dict):
        return repr([(key, _text(value[key])) for key in sorted(value)])
    if isinstance(value, np.ndarray):
        # Nine digits, as two machines may disagree in the last bits of a discretised model.
        return repr((value.shape, [f"{entry + 0:.9g}" for entry in value.ravel().tolist()]))
    return repr(value)


def others_digest(nodes: Sequence[Node]) -> str | None:
    """For a node with remote peers, whose fingerprint has no subsystem but its own.

    A change in the others shows only in the fleet's totals.
    """
    if not nodes[0].has_remote_peers:
        return None
    return digest(_text({key: getattr(nodes[0].fleet, key) for key in _TOTALS}))


def links_digest(nodes: Sequence[Node]) -> str:
    return digest(repr([sorted(node.peer.senders) for node in nodes]))


def differing(theirs: Mapping[str, str], ours: Mapping[str, str]) -> str:
    """In words, the parts whose digests differ between a saved state and its new owner."""
    return listing([part for part in {**ours, **theirs} if theirs.get(part) != ours.get(part)], 3)


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=_DIGEST_BYTES).hexdigest()


def digest_of_key(parts: Mapping[str, str], name: str, key: str) -> str | None:
    """From a fingerprint, for the subsystem of this name. None if the key was not set."""
    return parts.get(f"{_part(name)}.{key}")


def whole_number(parts: Mapping[str, str], name: str, key: str, most: int) -> int:
    """What a key such as `dead_time` was, found by trying all values. 0 if it was not set."""
    if (wanted := digest_of_key(parts, name, key)) is None:
        return 0
    return next(value for value in range(most + 1) if digest(_text(value)) == wanted)


def _part(name: str) -> str:
    return f"subsystems[{name!r}]"
