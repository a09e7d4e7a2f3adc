"""The largest set that linear dynamics never leave, by Gilbert and Tan's iteration.

A state belongs to the set if it meets the facets now, one stage later, two stages later, and so
on. Each pass adds the facets of one more stage. With stable dynamics they soon stop cutting the
set, and then it is complete.
"""

from functools import lru_cache

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.design.riccati import spectral_radius
from asyncmpc.local.lp import largest, least_widening
from asyncmpc.model.arrays import Array, read_only

# A set that needs more facets than this would make every QP slow.
MOST_FACETS = 600
# A facet that cuts off less than this fraction of its distance is within the LP's tolerance.
_LEAST_CUT = 1e-9
# Of the steepest facet: a state that meets none steeper than this counts as unbounded.
_UNBOUNDED = 1e-12
# A facet whose normal is this short beside its bound is too far away to matter.
_TOO_FAR = 1e-14
# A cone can be narrowed by 1 if it has an interior, and by 0 if not. This lies between the two.
_HAS_INTERIOR = -0.5


def invariant_set(
    dynamics: Array, G: Array, h: Array, jolts: Array | None = None
) -> tuple[Array, Array]:
    """The maximal invariant subset of `Gx <= h`, with no redundant facet. Needs `h >= 0`.

    It stays invariant if each step adds `jolts · w`, for any `|w| <= 1`.
    """
    jolts = np.zeros((len(dynamics), 1)) if jolts is None else jolts
    return _invariant_set(
        len(dynamics), dynamics.tobytes(), G.tobytes(), h.tobytes(), jolts.tobytes()
    )


@lru_cache(maxsize=256)
def _invariant_set(
    n: int, dynamics_bytes: bytes, G_bytes: bytes, h_bytes: bytes, jolts_bytes: bytes
) -> tuple[Array, Array]:
    """The matrices come as bytes, so that a fleet of like subsystems finds the set once."""
    G, h = np.frombuffer(G_bytes).reshape(-1, n), np.frombuffer(h_bytes)
    units = _state_units(G, h)
    dynamics = np.frombuffer(dynamics_bytes).reshape(n, n) * units / units[:, None]
    jolts = np.frombuffer(jolts_bytes).reshape(n, -1) / units[:, None]

    G, h = _with_later_facets(*_normalised(G * units, h), dynamics, jolts)
    _require_interior(G, h)
    needed = np.ones(len(h), dtype=bool)
    for facet in range(len(h)):
        needed[facet] = False  # Judge it against the others alone.
        needed[facet] = _cuts(G[facet], h[facet], G[needed], h[needed])
    G, h = _normalised(G[needed] / units, h[needed])
    return read_only(G), read_only(h)


def _with_later_facets(G: Array, h: Array, dynamics: Array, jolts: Array) -> tuple[Array, Array]:
    most = len(h) + MOST_FACETS
    normals, bounds = G, h
    while len(bounds):
        jolted = np.abs(normals @ jolts).sum(axis=1)
        normals, bounds = _normalised(normals @ dynamics, bounds - jolted)
        # A facet that no longer cuts the set cannot cut it at any later stage.
        cuts = [_cuts(normal, bound, G, h) for normal, bound in zip(normals, bounds, strict=True)]
        normals, bounds = normals[cuts], bounds[cuts]
        G, h = np.vstack([G, normals]), np.concatenate([h, bounds])
        if len(h) > most:
            raise ModelError(
                f"it is still growing after {MOST_FACETS} facets, with a closed-loop spectral "
                f"radius of {spectral_radius(dynamics):.6g} (slower sampling would lower that)"
            )
    return G, h


def _require_interior(G: Array, h: Array) -> None:
    """Only the facets through the origin can squeeze the set flat."""
    touching = h == 0
    if not touching.any():
        return
    if least_widening(G[touching], h[touching], np.ones(touching.sum())) > _HAS_INTERIOR:
        raise ModelError(
            "the setpoint lies on a bound, and from almost every state near it the LQR law "
            "would cross that bound, so the set has no interior"
        )


def _cuts(normal: Array, bound: float, G: Array, h: Array) -> bool:
    return largest(normal, G, h) > bound + _LEAST_CUT * (bound or 1.0)


def _state_units(G: Array, h: Array) -> Array:
    """How far each state can go alone, so that the LPs see numbers near 1."""
    steepest = (np.abs(G[h > 0]) / h[h > 0, None]).max(axis=0, initial=0.0)
    is_bounded = steepest > _UNBOUNDED * steepest.max()
    return 1 / np.where(is_bounded, steepest, steepest.max() or 1.0)


def _normalised(G: Array, h: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(G, axis=1)
    matters = lengths > _TOO_FAR * h
    return G[matters] / lengths[matters, None], h[matters] / lengths[matters]
