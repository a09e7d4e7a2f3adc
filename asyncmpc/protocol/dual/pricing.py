"""Minimise a quadratic model of the dual function over non-negative prices."""

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import nnls

from asyncmpc.model.arrays import Array

# Of the mean curvature: the least that a diagonal entry counts for in the damping, even if it is 0.
_LEAST_DIAGONAL = 1e-3
# Per shared constraint. The solver needs about one, unless it cycles.
_MOST_ITERATIONS = 30


def best_price(price: Array, slope: Array, curvature: Array, damping: float) -> Array:
    """The v >= 0 that minimises `slopeᵀ(v − price) + ½‖v − price‖²_B`.

    B is the curvature plus `damping` times its diagonal: the two sides of one limit make the
    curvature singular, and so does a stage that nobody can move.
    """
    if not np.count_nonzero(price) and slope.min(initial=0.0) >= 0:
        return price  # Nothing is priced, and nothing is short.
    if not (mean := curvature.trace() / len(price)) > 0:
        return np.where(slope > 0, 0.0, price)  # Prices move nothing; drop the needless ones.
    B = np.divide(curvature, mean, order="C")
    diagonal = B.reshape(-1)[:: len(price) + 1]  # A view, so B changes with it.
    diagonal += damping * (diagonal + _LEAST_DIAGONAL)
    slope = slope / mean
    if (best := _with_same_priced(price, slope, B)) is not None:
        return best
    # With B = RᵀR, this is a least-squares problem in v >= 0.
    factor, failed = lapack.dpotrf(B.T, overwrite_a=1)
    if failed:
        return price
    goal = factor @ price - blas.dtrsv(factor, slope, trans=1)
    try:
        best, _ = nnls(factor, goal, maxiter=_MOST_ITERATIONS * len(price))
    except (RuntimeError, ValueError):  # Standing still is always safe; checks do the judging.
        return price
    return np.asarray(best, dtype=np.float64)


def _with_same_priced(price: Array, slope: Array, B: Array) -> Array | None:
    """The minimiser if it prices the same constraints as `price` does, as it mostly will."""
    (priced,) = price.nonzero()
    if not len(priced):
        return None
    of_priced = B.take(priced, 0)
    _, fall, failed = lapack.dposv(of_priced.take(priced, 1), slope[priced])
    best = price.copy()
    best[priced] -= fall
    # It is right if no price has turned negative, and no other constraint has begun to need one.
    must_not_be_negative = slope - fall @ of_priced
    must_not_be_negative[priced] = best[priced]
    is_right = not failed and np.count_nonzero(must_not_be_negative >= 0) == len(price)
    return best if is_right else None
