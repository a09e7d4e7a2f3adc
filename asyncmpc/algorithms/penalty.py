"""How an ADMM finds its penalty ρ, which is a price per unit of slack and so depends on the units.

ADMM converges for any ρ, but soon only if prices and slacks both move at about the right pace. So
now and then ρ is moved towards the ratio of the two. That is the update of the primal weight in
Applegate and others, *Practical Large-Scale Linear Programming using Primal-Dual Hybrid Gradient*.
Ours compares their sizes as well as their moves. By the moves alone, ρ falls without end while the
plans of a linear cost creep along a face.
"""

import numpy as np
from numpy.typing import NDArray

# The iterations after which ρ is adapted. They thin out and then stop, so that ADMM's proof of
# convergence holds from there on.
ADAPTING = frozenset(np.cumsum(4 * 1.3 ** np.arange(20)).astype(int).tolist())
_LARGEST_FACTOR = 10


def sizes_and_moves(now: NDArray[np.float64], before: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each argument has the prices in its first row, and the slacks in its second."""
    return np.asarray(np.linalg.norm([now, now - before], axis=2))


def adapted(rho: float, norms: NDArray[np.float64], factor: float = 1) -> float:
    """Half way, on a log scale, from ρ to `factor` times the ratio that `sizes_and_moves` shows."""
    if not norms.all():
        return rho
    ratio = factor * np.sqrt(np.prod(norms[:, 0] / norms[:, 1]))
    return float(np.clip(np.sqrt(rho * ratio), rho / _LARGEST_FACTOR, rho * _LARGEST_FACTOR))
