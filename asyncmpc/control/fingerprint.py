"""Short digests that tell whether a saved state belongs to a problem, and where they differ.

They are stored, so they must never change: a new key may join the lists here only if it is None by
default. Left out is what only starts or paces a run, such as `x0`, `u0` and `compute_time`, and so
are the network and the settings.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from asyncmpc.control.node import Node
from asyncmpc.model.base import Model
from asyncmpc.model.shared import Shared
from asyncmpc.model.subsystem import Subsystem

# Enough to tell mistakes apart, and short enough to keep a saved state small.
_DIGEST_BYTES = 6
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


def fingerprint(nodes: Sequence[Node]) -> dict[str, str]:
    """By the name of each part of the problem that is set."""
    fleet = nodes[0].fleet
    parts: dict[str, object] = {
        "names": fleet.names,
        "own names": [node.name for node in nodes],
        "horizon": fleet.horizon,
        "terminal": fleet.terminal,
    }
    tables: list[tuple[str, Shared | Subsystem, list[str]]] = [
        ("shared", fleet.shared, _SHARED_KEYS)
    ]
    tables += [(f"subsystems[{node.name!r}]", node.subsystem, _SUBSYSTEM_KEYS) for node in nodes]
    for name, table, keys in tables:
        for key in keys:
            for prefix, holder in ((name, table), (f"{name}.schedule", table.schedule)):
                if (value := getattr(holder, key, None)) is not None:
                    parts[f"{prefix}.{key}"] = tuple(sorted(value)) if key == "laws" else value
    return {name: digest(_text(value)) for name, value in parts.items()}


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=_DIGEST_BYTES).hexdigest()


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
