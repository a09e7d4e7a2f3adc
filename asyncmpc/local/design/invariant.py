"""The largest set that linear dynamics never leave, by Gilbert and Tan's iteration."""

from functools import lru_cache

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.design.riccati import spectral_radius
from asyncmpc.local.lp import largest, least_widening
from asyncmpc.model.arrays import Array, read_only

MOST_FACETS = 600
_SLACK = 1e-9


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
def _invariant_set(n: int, *packed: bytes) -> tuple[Array, Array]:
    dynamics, G = (np.frombuffer(data).reshape(-1, n) for data in packed[:2])
    h = np.frombuffer(packed[2])
    units = _state_units(G, h)
    dynamics = dynamics * units / units[:, None]
    jolts = np.frombuffer(packed[3]).reshape(n, -1) / units[:, None]
    G, h = _normalised(G * units, h)

    ahead, bounds, most = G, h, len(h) + MOST_FACETS
    while len(bounds):
        ahead, bounds = _normalised(ahead @ dynamics, bounds - np.abs(ahead @ jolts).sum(axis=1))
        # A facet that no longer cuts the set cannot cut it at any later stage.
        cuts = [_cuts(row, bound, G, h) for row, bound in zip(ahead, bounds, strict=True)]
        ahead, bounds = ahead[cuts], bounds[cuts]
        G, h = np.vstack([G, ahead]), np.concatenate([h, bounds])
        if len(h) > most:
            raise ModelError(
                f"it is still growing after {MOST_FACETS} facets, with a closed-loop spectral "
                f"radius of {spectral_radius(dynamics):.6g} (slower sampling would lower that)"
            )
    if (h == 0).any() and least_widening(G[h == 0], h[h == 0], np.ones((h == 0).sum())) > -0.5:
        raise ModelError(
            "the setpoint lies on a bound, and from almost every state near it the LQR law "
            "would cross that bound, so the set has no interior"
        )

    kept = np.ones(len(h), dtype=bool)
    for index in range(len(h)):
        kept[index] = False
        kept[index] = _cuts(G[index], h[index], G[kept], h[kept])
    G, h = _normalised(G[kept] / units, h[kept])
    return read_only(G), read_only(h)


def _cuts(row: Array, bound: float, G: Array, h: Array) -> bool:
    return largest(row, G, h) > bound + _SLACK * (bound or 1.0)


def _state_units(G: Array, h: Array) -> Array:
    """How far each state can go alone, so that the LPs see numbers near 1."""
    steepest = (np.abs(G[h > 0]) / h[h > 0, None]).max(axis=0, initial=0.0)
    return 1 / np.where(steepest > 1e-12 * steepest.max(), steepest, steepest.max() or 1.0)


def _normalised(G: Array, h: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(G, axis=1)
    real = lengths > 1e-14 * h
    return G[real] / lengths[real, None], h[real] / lengths[real]
