"""Digests of all that agents in different processes must agree on, by topic."""

import hashlib
from collections.abc import Sequence

import numpy as np

from asyncmpc.local.fleet import Fleet, coupling_variables_of
from asyncmpc.local.step_data import StepData
from asyncmpc.model.settings import margins
from asyncmpc.model.shared import SHARED_SIGNALS, shared_signal

_DIGEST_BYTES = 8  # One word of a message's header.
# Each has a digest in every message's header. The first that differs is the one to be named.
TOPICS_OF_THE_STEP = ("shared forecast of base", "shared forecast")
TOPICS = (
    "names or reads",
    "horizon",
    "shared base",
    "shared limits",
    "shared costs",
    "totals over the fleet, such as most_use",
    "settings",
    "algorithm or its parameters",
    *TOPICS_OF_THE_STEP,
)


def digest(*parts: object) -> int:
    found = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for part in parts:
        if isinstance(part, np.ndarray):
            # Adding 0 turns −0.0 into 0.0.
            found.update(repr(part.shape).encode() + (part.astype("<f8") + 0.0).tobytes())
        else:
            found.update(repr(part).encode())
    return int.from_bytes(found.digest(), "little")


def shortened(digests: Sequence[int]) -> tuple[int, ...]:
    """As the header has them."""
    return tuple(each % 2**32 for each in digests)


def fleet_digests(fleet: Fleet) -> tuple[int, ...]:
    """Settings that affect only one agent's own work, such as its QP solver, may differ."""
    settings, polytope = fleet.settings, fleet.shared.polytope
    # These are computed, so two machines may disagree in their last bits.
    totals = (fleet.least_use, fleet.most_use, fleet.setpoint_use)
    shares = None if settings.on_failure == "stop" else fleet.total_shares  # Unused under "stop".
    copied = (coupling_variables_of(fleet, agent).copied for agent in range(fleet.size))
    return (
        digest(fleet.names, *copied),
        digest(fleet.horizon),
        digest(shared_signal(fleet.shared, "base")),
        digest(
            *(shared_signal(fleet.shared, key) for key in ("min", "max")),
            *(() if polytope is None else (polytope.G, polytope.h)),
        ),
        digest(*(shared_signal(fleet.shared, key) for key in SHARED_SIGNALS)),
        digest(
            *(total.astype(np.float32) for total in totals),
            fleet.scales,
            None if shares is None else shares.astype(np.float32),
            fleet.input_rows,
            fleet.state_rows,
        ),
        digest(
            fleet.terminal,
            settings.method,
            settings.handover,
            settings.on_failure,
            settings.step_size,
            margins(settings, fleet.horizon, fleet.terminal),
            settings.absolute_gap,
            settings.relative_gap,
            fleet.nonlinear and settings.passes,
        ),
    )


def step_digests(data: StepData) -> tuple[int, int]:
    """Without the peak's floor, which an agent that has restarted does not know."""
    shared = (getattr(data.shared, key) for key in SHARED_SIGNALS if key != "peak_floor")
    return digest(data.shared.base), digest(
        *shared, data.constraints.implied, data.constraints.pinned
    )
