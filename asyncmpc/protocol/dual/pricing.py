"""Minimise a quadratic model of the dual function over non-negative prices."""

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import nnls

from asyncmpc.model.arrays import Array


def best_price(price: Array, slope: Array, curvature: Array, damping: float) -> Array:
    """The v >= 0 that minimises `slopeᵀ(v − price) + ½‖v − price‖²_B`.

    B is the curvature plus `damping` times its diagonal: the two sides of one limit make the
    curvature singular, and so does a stage that nobody can move.
    """
    if not np.count_nonzero(price) and slope.min(initial=0.0) >= 0:
        return price
    if not (mean := curvature.trace() / len(price)) > 0:
        return np.where(slope > 0, 0.0, price)  # Prices move nothing; drop the needless ones.
    B = np.divide(curvature, mean, order="C")
    diagonal = B.reshape(-1)[:: len(price) + 1]
    diagonal += damping * (diagonal + 1e-3)
    slope = slope / mean
    if (best := _on_priced_rows(price, slope, B)) is not None:
        return best
    factor, failed = lapack.dpotrf(B.T, overwrite_a=1)
    if failed:
        return price
    goal = factor @ price - blas.dtrsv(factor, slope, trans=1)
    try:
        return np.asarray(nnls(factor, goal, maxiter=30 * len(price))[0], dtype=np.float64)
    except (RuntimeError, ValueError):  # Standing still is always safe; checks do the judging.
        return price


def _on_priced_rows(price: Array, slope: Array, B: Array) -> Array | None:
    """The minimiser if it prices the same rows as `price` does, as it mostly will."""
    (priced,) = price.nonzero()
    if not len(priced):
        return None
    rows = B.take(priced, 0)
    _, fall, failed = lapack.dposv(rows.take(priced, 1), slope[priced])
    best, pull = price.copy(), slope - fall @ rows
    best[priced] = pull[priced] = price[priced] - fall
    return None if failed or np.count_nonzero(pull >= 0) < len(pull) else best
