"""The lifted state `(x, uₜ₋₁, uₜ₋₂, …)`, which turns dead time and rates into plain dynamics."""

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.model.subsystem import RATES, Subsystem


def remembered_inputs(subsystem: Subsystem) -> int:
    rates = (
        getattr(table, key, None) for table in (subsystem, subsystem.schedule) for key in RATES
    )
    has_rates = subsystem.du_weight is not None or any(each is not None for each in rates)
    return subsystem.dead_time or int(has_rates)


def lifted_size(subsystem: Subsystem) -> int:
    return subsystem.state_size + remembered_inputs(subsystem) * subsystem.input_size


def padded(subsystem: Subsystem, values: Array, fill: float = 0.0) -> Array:
    """With its last axis extended from the user's states to the lifted ones."""
    if not (extra := lifted_size(subsystem) - subsystem.state_size):
        return values
    return np.concatenate([values, np.full((*values.shape[:-1], extra), fill)], axis=-1)


def padded_weight(subsystem: Subsystem, weight: Array) -> Array:
    return padded(subsystem, padded(subsystem, weight).T).T


def at_rest(subsystem: Subsystem, state: Array, move: Array) -> Array:
    """The lifted state after `move` has been held for long."""
    return np.concatenate([state, *[move] * remembered_inputs(subsystem)])


def first_input(subsystem: Subsystem) -> Array:
    return np.zeros(subsystem.input_size) if subsystem.u0 is None else subsystem.u0


def last_input(subsystem: Subsystem) -> Array:
    """The matrix that picks uₜ₋₁."""
    return np.eye(subsystem.input_size, lifted_size(subsystem), subsystem.state_size)


def lifted_matrices(subsystem: Subsystem, A: Array, B: Array) -> tuple[Array, Array]:
    """Any leading axes, such as the stages, are kept."""
    (*stages, n, m), size = B.shape, lifted_size(subsystem)
    if size == n:
        return A, B
    onward, by_input = np.zeros((*stages, size, size)), np.zeros((*stages, size, m))
    onward[..., :n, :n], onward[..., n:, n:] = A, np.eye(size - n, k=-m)
    by_input[..., n : n + m, :] = np.eye(m)
    if lag := subsystem.dead_time:
        onward[..., :n, n + (lag - 1) * m : n + lag * m] = B
    else:
        by_input[..., :n, :] = B
    return onward, by_input
