"""The lifted state `(x, uₜ₋₁, uₜ₋₂, …)`: the user's state with past inputs appended.

An input that acts late, and a bound on an input's change, both refer to earlier inputs. Once those
are part of the state, the plant is again of the plain form `x⁺ = A x + B u`, and no solver needs to
know of either. A subsystem with neither remembers no inputs, and its lifted state is its own.
"""

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.model.subsystem import RATES, Subsystem


def remembered_inputs(subsystem: Subsystem) -> int:
    """How many past inputs the lifted state holds."""
    if subsystem.dead_time:
        return subsystem.dead_time
    rates = (
        getattr(table, key, None) for table in (subsystem, subsystem.schedule) for key in RATES
    )
    has_rates = subsystem.du_weight is not None or any(each is not None for each in rates)
    return 1 if has_rates else 0


def lifted_size(subsystem: Subsystem) -> int:
    return subsystem.state_size + remembered_inputs(subsystem) * subsystem.input_size


def padded(subsystem: Subsystem, values: Array, fill: float = 0.0) -> Array:
    """`values`, with the last axis extended from the user's states to the lifted ones."""
    extra = lifted_size(subsystem) - subsystem.state_size
    if not extra:
        return values
    return np.concatenate([values, np.full((*values.shape[:-1], extra), fill)], axis=-1)


def padded_weight(subsystem: Subsystem, weight: Array) -> Array:
    """A weight on the states, with rows and columns of zeros for the past inputs."""
    return padded(subsystem, padded(subsystem, weight).T).T


def at_rest(subsystem: Subsystem, state: Array, move: Array) -> Array:
    """The lifted state after `move` has been held for long."""
    return np.concatenate([state, *[move] * remembered_inputs(subsystem)])


def acting_inputs(subsystem: Subsystem, state: Array, inputs: Array) -> Array:
    """By stage, what reaches the plant: first the inputs that wait in the lifted `state`."""
    newest_first = state[subsystem.state_size :].reshape(-1, subsystem.input_size)
    waiting = newest_first[: subsystem.dead_time][::-1]
    return np.vstack([waiting, inputs])[: len(inputs)]


def first_input(subsystem: Subsystem) -> Array:
    """The input before time 0."""
    return np.zeros(subsystem.input_size) if subsystem.u0 is None else subsystem.u0


def last_input(subsystem: Subsystem) -> Array:
    """The matrix that picks uₜ₋₁ out of the lifted state."""
    return np.eye(subsystem.input_size, lifted_size(subsystem), subsystem.state_size)


def lifted_matrices(subsystem: Subsystem, A: Array, B: Array) -> tuple[Array, Array]:
    """`A` and `B` for the lifted state. Any leading axes, such as the stages, are kept."""
    *stages, n, m = B.shape
    size = lifted_size(subsystem)
    if size == n:
        return A, B
    lifted_A = np.zeros((*stages, size, size))
    lifted_B = np.zeros((*stages, size, m))
    lifted_A[..., :n, :n] = A
    # Each remembered input moves back by one place, and the new input takes the first.
    lifted_A[..., n:, n:] = np.eye(size - n, k=-m)
    lifted_B[..., n : n + m, :] = np.eye(m)
    if subsystem.dead_time:  # What acts on the plant is the oldest of the remembered inputs.
        lifted_A[..., :n, -m:] = B
    else:
        lifted_B[..., :n, :] = B
    return lifted_A, lifted_B
