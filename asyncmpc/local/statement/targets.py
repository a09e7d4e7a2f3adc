"""The steady state and input that meet the references, under an estimated disturbance."""

from dataclasses import replace

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.model.outlook import Outlook
from asyncmpc.model.subsystem import Subsystem, output_matrices

Aim = tuple[Array, Array]  # `matrix · (x, u)` should equal `value`.


def with_targets(subsystem: Subsystem, ahead: Outlook, bias: Array) -> Outlook:
    """With `x_ref` and `u_ref` an equilibrium at every stage, so that no cost opposes tracking."""
    n, m, horizon = subsystem.state_size, subsystem.input_size, len(ahead.u_ref)
    weights = np.zeros(subsystem.output_size) if subsystem.y_weight is None else subsystem.y_weight
    if not (weights.any() or subsystem.Q.any()):
        return ahead
    roots = np.sqrt(weights)
    outputs = roots[:, None] * np.hstack(output_matrices(subsystem))
    values, vectors = np.linalg.eigh(subsystem.Q)
    states = (vectors * np.sqrt(values * (values > 1e-14 * values.max()))).T
    inputs, targets, known = np.eye(m, n + m, n), [], {}
    for stage in range(horizon + 1):
        k = min(stage, horizon - 1)
        push = bias if subsystem.E is None else bias + subsystem.E @ ahead.d[k]
        aims = [
            (np.hstack([np.eye(n) - ahead.A[k], -ahead.B[k]]), push),
            (outputs, roots * ahead.y_ref[stage]),
            (states @ np.eye(n, n + m), states @ ahead.x_ref[stage]),
            (inputs, ahead.u_ref[k]),
        ]
        box = ahead.u_min[k], ahead.u_max[k]
        key = b"".join(each.tobytes() for pair in (*aims, box) for each in pair)
        if key not in known:
            known[key] = _within(aims, *box)
        targets.append(known[key])
    table = np.array(targets)
    return replace(ahead, x_ref=table[:, :n], u_ref=table[:-1, n:])


def _within(aims: list[Aim], lower: Array, upper: Array) -> Array:
    """Inputs that would leave their bounds are held there, if the others can make up for them."""
    *tracking, (inputs, u_ref) = aims
    point, held = _in_order(aims), np.full(len(lower), np.nan)
    for _ in lower:
        move = inputs @ point
        if not (outside := np.isnan(held) & ((move < lower) | (move > upper))).any():
            break
        held[outside] = move.clip(lower, upper)[outside]
        fixed = ~np.isnan(held)
        point = _in_order([*tracking, (inputs[fixed], held[fixed]), (inputs, u_ref)])
    return point


def _in_order(aims: list[Aim]) -> Array:
    """Least squares for each aim, among the best points for those before it."""
    size = aims[0][0].shape[1]
    point, free = np.zeros(size), np.eye(size)
    for matrix, value in aims:
        if matrix.any() and free.size:
            left, sizes, right = np.linalg.svd(matrix @ free)
            rank = int((sizes > 1e-10 * np.abs(matrix).max()).sum())
            step = right[:rank].T @ (left[:, :rank].T @ (value - matrix @ point) / sizes[:rank])
            point, free = point + free @ step, free @ right[rank:].T
    return point
