"""The linear-quadratic regulator (LQR): the terminal cost `xᵀPx` and the feedback law `u = Kx`.

P solves the discrete algebraic Riccati equation. As a terminal cost it makes a finite horizon stand
for an infinite one, as in Rawlings, Mayne and Diehl, *Model Predictive Control: Theory,
Computation, and Design*. SciPy solves the equation. We add scaling, the Hautus tests that say why
there is no solution, and a check that the gain does stabilise.

A gain has a second use, in which it need not be optimal. Simulating an unstable plant in open loop
magnifies round-off, so solvers *prestabilise* it with a feedback that changes no plan.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from asyncmpc.errors import ModelError
from asyncmpc.local.formulation import cached_by_value
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.subsystem import (
    Subsystem,
    augmented_matrices,
    last_input,
    output_matrices,
    padded,
    padded_weight,
)

# A mode of this magnitude or more does not decay. Round-off may put an integrator just below 1.
_LASTING = 1 - 1e-9
# A mode above this magnitude grows. Round-off may put a double integrator well above 1.
_GROWING = 1 + 1e-6
# Over a horizon. Round-off that grows by less than this stays within what a plan may miss.
_HARMLESS_GROWTH = 100
# Of an eigenvalue: what is left on the diagonal after subtracting it counts as 0 below this.
_CANCELLED = 1e-13
# An equilibrated matrix has lost rank if its least singular value is below this.
_SINGULAR = 1e-11
# Each pass scales the columns and then the rows. Two bring any choice of units near 1.
_EQUILIBRATIONS = 2


class Regulator(NamedTuple):
    """The cost `xᵀPx` of all that follows the horizon, under the law `u = Kx`. x is augmented."""

    P: Array
    K: Array


def regulator(subsystem: Subsystem, terminal: str) -> Regulator:
    """The LQR law and its cost. With `terminal="none"`, the user's own P and a stabilising K."""
    A, B = augmented_matrices(subsystem, subsystem.A, subsystem.B)
    if terminal == "none":
        P = subsystem.Q if subsystem.P is None else subsystem.P
        return Regulator(padded_weight(subsystem, P), _prestabilising_gain(A, B))
    if not len(A):  # With no state, nothing follows from where a plan ends.
        return Regulator(np.zeros((0, 0)), np.zeros(B.shape[::-1]))

    # One matrix holds the whole stage cost, as a weight on (x, u).
    n, m = B.shape
    x, u = slice(0, n), slice(n, n + m)
    weights = np.zeros((n + m, n + m))
    weights[x, x] = padded_weight(subsystem, subsystem.Q)
    weights[u, u] = subsystem.R
    if subsystem.du_weight is not None:
        change = np.hstack([-last_input(subsystem), np.eye(m)])
        weights += change.T @ subsystem.du_weight @ change
    paid_already = np.zeros((n, n))
    if terminal == "set" and subsystem.y_weight is not None:
        Cy, Dy = output_matrices(subsystem)
        outputs = np.hstack([padded(subsystem, Cy), Dy]) * np.sqrt(subsystem.y_weight)[:, None]
        weights += outputs.T @ outputs
        # A plan pays for its last stage's outputs of states alone, so P must not count them again.
        lagging = outputs[~Dy.any(axis=1), x]
        paid_already = lagging.T @ lagging

    # Substituting u = v + F x removes the terms that mix x and u.
    F = -np.linalg.solve(weights[u, u], weights[u, x])
    Q = weights[x, x] + weights[x, u] @ F
    P, K = lqr(A + B @ F, B, (Q + Q.T) / 2, weights[u, u])
    return Regulator(P - paid_already, K + F)


@cached_by_value
def lqr(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """P and K, such that `u = Kx` is optimal and costs `xᵀPx`."""
    if (mode := hidden_mode(A, B)) is not None:
        raise ModelError(
            f"(A, B) is not stabilisable: no input reaches a mode of magnitude {mode:.6g}; "
            'add an input that does, leave that state out, or use terminal="none"; a constant '
            "belongs in E and d",
            "B",
        )
    if (mode := hidden_mode(A.T, Q)) is not None:
        raise ModelError(
            f"(A, Q) is not detectable: a mode of magnitude {mode:.6g} costs nothing; "
            'give its states a positive weight, however small, or use terminal="none"',
            "Q",
        )

    # Solve in units where every input, and the largest state weight, costs 1.
    cost_unit = float(np.abs(Q).max()) or 1.0
    input_unit = np.sqrt(cost_unit / np.diag(R))
    B, R = B * input_unit, R * np.outer(input_unit, input_unit) / cost_unit
    try:
        # Unlike the warning filters, which all threads share, this affects one thread only.
        with np.errstate(all="ignore"):
            P = np.asarray(solve_discrete_are(A, B, Q / cost_unit, R), dtype=np.float64)
            K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        radius = spectral_radius(A + B @ K)
    except (np.linalg.LinAlgError, LinAlgWarning, ValueError):
        radius = spectral_radius(A)
    else:
        if radius < _LASTING:
            return read_only(P * cost_unit), read_only(K * input_unit[:, None])
    raise ModelError(
        "the Riccati equation is too badly conditioned to give a stabilising gain (spectral "
        f"radius {radius:.9g}); rescale the states, or raise Q against R",
        "A",
    )


def hidden_mode(A: Array, B: Array) -> float | None:
    """The magnitude of a mode that does not decay and that B misses (the Hautus test)."""
    for value in np.unique(np.linalg.eigvals(A)):
        if abs(value) < _LASTING:
            continue
        shifted = A - value * np.eye(len(A))
        shifted[np.abs(shifted) < _CANCELLED * abs(value) * np.eye(len(A))] = 0
        pencil = np.hstack([shifted, B])
        # Equilibrate, so that units cannot pass for a loss of rank.
        for axis in (0, 1) * _EQUILIBRATIONS:
            sizes = np.abs(pencil).max(axis=axis, keepdims=True)
            pencil = pencil / np.where(sizes > 0, sizes, 1)
        if np.linalg.svd(pencil, compute_uv=False)[-1] < _SINGULAR:
            return float(abs(value))
    return None


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


def is_unstable(A: Array) -> bool:
    return spectral_radius(A) > _GROWING


# --- Prestabilising gains


def _prestabilising_gain(A: Array, B: Array) -> Array:
    """Any gain that keeps errors from growing. It is 0 if none is needed, or none exists."""
    if is_unstable(A):
        with suppress(ModelError):
            _, K = lqr(A, B, np.eye(len(A)), _weight_by_effect(B))
            return K
    return np.zeros(B.shape[::-1])


def _weight_by_effect(B: Array) -> Array:
    """An R by which each input costs as much as it moves the state. B may be one per stage."""
    effect = np.atleast_2d(np.linalg.norm(B, axis=-2)).max(axis=0)
    return np.diag(np.where(effect == 0, 1.0, effect**2))


def prestabilising_gains(A: Array, B: Array) -> Array | None:
    """One per stage, by the Riccati recursion. None if errors grow little over the horizon."""
    stages, n, m = B.shape
    radii = np.abs(np.linalg.eigvals(A)).max(axis=1)
    if not np.log(np.maximum(radii, 1)).sum() > np.log(_HARMLESS_GROWTH):
        return None
    with np.errstate(all="ignore"):
        R = _weight_by_effect(B)
        P, gains = np.eye(n), np.zeros((stages, m, n))
        for k in reversed(range(stages)):
            gains[k] = -np.linalg.pinv(R + B[k].T @ P @ B[k]) @ B[k].T @ P @ A[k]
            closed = A[k] + B[k] @ gains[k]
            P = np.eye(n) + gains[k].T @ R @ gains[k] + closed.T @ P @ closed
            if not np.isfinite(P).all():
                return None
    return gains
