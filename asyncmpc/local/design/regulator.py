"""A subsystem's terminal cost and feedback law, and how far disturbances can then carry it."""

from contextlib import suppress

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.design.riccati import lqr, spectral_radius
from asyncmpc.model.arrays import Array
from asyncmpc.model.lifting import last_input, lifted_matrices, padded, padded_weight
from asyncmpc.model.subsystem import Subsystem, output_matrices, usage_matrices


def regulator(subsystem: Subsystem, terminal: str) -> tuple[Array, Array]:
    """P and K, on the lifted state."""
    A, B = lifted_matrices(subsystem, subsystem.A, subsystem.B)
    if terminal == "none":
        P = subsystem.Q if subsystem.P is None else subsystem.P
        return padded_weight(subsystem, P), _steadying_gain(A, B)
    n, m = B.shape
    weights, paid = np.zeros((n + m, n + m)), np.zeros((n, n))
    weights[:n, :n], weights[n:, n:] = padded_weight(subsystem, subsystem.Q), subsystem.R
    if subsystem.du_weight is not None:
        change = np.hstack([-last_input(subsystem), np.eye(m)])
        weights += change.T @ subsystem.du_weight @ change
    if terminal == "set" and subsystem.y_weight is not None:
        Cy, Dy = output_matrices(subsystem)
        outputs = np.hstack([padded(subsystem, Cy), Dy]) * np.sqrt(subsystem.y_weight)[:, None]
        weights += outputs.T @ outputs
        lagging = outputs[~Dy.any(axis=1), :n]
        paid = lagging.T @ lagging  # Stage N pays for these already.
    # Substituting u = v + F x removes the terms that mix x and u.
    F = -np.linalg.solve(weights[n:, n:], weights[n:, :n])
    Q = weights[:n, :n] + weights[:n, n:] @ F
    P, K = lqr(A + B @ F, B, (Q + Q.T) / 2, weights[n:, n:])
    return P - paid, K + F


def _steadying_gain(A: Array, B: Array) -> Array:
    if spectral_radius(A) > 1 + 1e-6:
        reach = np.linalg.norm(B, axis=0)
        with suppress(ModelError):
            return lqr(A, B, np.eye(len(A)), np.diag(reach**2 + (reach == 0)))[1]
    return np.zeros(B.shape[::-1])


def echoes(subsystem: Subsystem, K: Array, count: int) -> Array:
    """`(A + BK)ᵏ diag(w_max)` for k below `count`: what is left of a disturbance k steps on."""
    assert subsystem.w_max is not None
    A, B = lifted_matrices(subsystem, subsystem.A, subsystem.B)
    found, loop = [padded(subsystem, np.diag(subsystem.w_max)).T], A + B @ K
    for _ in range(count - 1):
        found.append(loop @ found[-1])
    return np.array(found)


def spread(G: Array, echoes: Array) -> Array:
    """Row k: the most by which disturbances move `G x` off a plan by stage k. Row 0 is 0."""
    return np.vstack([np.zeros(len(G)), np.abs(G @ echoes).sum(axis=2).cumsum(axis=0)])


def use_spread(subsystem: Subsystem, terminal: str, horizon: int, rows: int) -> Array:
    """The same for its use of the shared rows, (horizon, rows)."""
    if subsystem.w_max is None:
        return np.zeros((1, rows))
    K, (C, D) = regulator(subsystem, terminal)[1], usage_matrices(subsystem, rows)
    return spread(padded(subsystem, C) + D @ K, echoes(subsystem, K, horizon))[:horizon]


def box_too_large(needed: Array, room: Array, what: str) -> ModelError:
    """For where some of `needed` exceeds `room`."""
    over = needed > room
    fits = float((room[over] / needed[over]).min())
    fix = f"scale it by less than about {fits:.3g}, or" if fits > 0 else "with no room at all,"
    return ModelError(f"is too large to fit within {what}; {fix} widen that", "w_max")
