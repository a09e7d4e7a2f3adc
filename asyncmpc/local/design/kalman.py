"""A steady-state Kalman filter, on the user's states and integrating disturbances.

The disturbances stand for whatever the model has wrong. As their estimate takes up every lasting
error, a controller that plans with it ends with no offset.
"""

import numpy as np
from scipy.linalg import block_diag, null_space, solve_discrete_are

from asyncmpc.errors import ModelError
from asyncmpc.local.design.riccati import hidden_mode
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.model.subsystem import Subsystem, measurement_matrices

# Disturbances enter with the inputs only if the measurements see at least this much of them there.
_LEAST_SEEN = 1e-3
# Keeps an input that does nothing from a division by zero.
_TINY = 1e-300


class Kalman:
    """An estimate is x followed by b, where `x⁺ = Ax + Bu + Ed + entry·b` and `b⁺ = b`."""

    def __init__(self, subsystem: Subsystem) -> None:
        estimator = subsystem.estimator
        assert estimator is not None
        n = subsystem.state_size
        C, self._D = measurement_matrices(subsystem)
        _require_detectable(subsystem.A, C)
        self.entry = _entry(subsystem, C) if estimator.offset_free else np.zeros((n, 0))
        count = self.entry.shape[1]
        self.A = np.block([[subsystem.A, self.entry], [np.zeros((count, n)), np.eye(count)]])
        self.C = np.hstack([C, np.zeros((len(C), count))])
        # The disturbances wander as fast as the noisiest state.
        drift = estimator.process_noise.max() ** 2 * np.eye(count)
        self.process = block_diag(np.diag(estimator.process_noise**2), drift)
        self.noise = np.diag(estimator.measurement_noise**2)
        unit = self.noise.max()  # The Riccati solver needs numbers near 1.
        try:
            found = solve_discrete_are(self.A.T, self.C.T, self.process / unit, self.noise / unit)
        except (np.linalg.LinAlgError, ValueError):
            reason = "gives no steady-state filter; give every state some noise"
            raise ModelError(reason, "estimator.process_noise") from None
        self.covariance: Array = np.asarray(found, dtype=np.float64) * unit

    def gain(self, covariance: Array, present: Indices | slice = slice(None)) -> Array:
        """For the measurements that are `present`."""
        C = self.C[present]
        seen = C @ covariance
        return np.asarray(np.linalg.solve(seen @ C.T + self.noise[present][:, present], seen).T)

    def corrected(
        self, estimate: Array, covariance: Array, measurement: Array, move: Array
    ) -> tuple[Array, Array]:
        """`move` is the input that acted while it was taken. A NaN is left out."""
        present = np.flatnonzero(~np.isnan(measurement))
        if not len(present):
            return estimate, covariance
        surprise = measurement - self.C @ estimate - self._D @ move
        gain = self.gain(covariance, present)
        covariance = covariance - gain @ self.C[present] @ covariance
        return estimate + gain @ surprise[present], (covariance + covariance.T) / 2

    def grown(self, covariance: Array) -> Array:
        """The covariance one step later.

        While no measurement is missing it stays at the steady one. Otherwise it must grow, since
        the steady gain would be unstable on rare measurements.
        """
        return np.asarray(self.A @ covariance @ self.A.T + self.process)


def _require_detectable(A: Array, C: Array) -> None:
    if (magnitude := hidden_mode(A.T, C.T)) is not None:
        values = np.linalg.eigvals(A)
        value = values[np.argmin(np.abs(np.abs(values) - magnitude))]
        direction = np.linalg.svd(np.vstack([A - value * np.eye(len(A)), C]))[2][-1]
        raise ModelError(
            f"no measurement sees the mode of magnitude {magnitude:.6g}, which is mostly state "
            f"{np.argmax(np.abs(direction))}; measure that state, or leave it out",
            "estimator.C",
        )


def _entry(subsystem: Subsystem, C: Array) -> Array:
    """Where the disturbances enter: with the inputs, if that can explain every steady error."""
    n, B = subsystem.state_size, subsystem.B
    # A disturbance along `unseen` could pass for a state that no measurement shows.
    unseen = (np.eye(n) - subsystem.A) @ null_space(C)
    others = null_space(unseen.T) if unseen.size else np.eye(n)
    directions = B / np.maximum(np.linalg.norm(B, axis=0), _TINY)
    if B.shape == others.shape and np.linalg.svd(others.T @ directions)[1][-1] > _LEAST_SEEN:
        return np.asarray(directions)
    return np.asarray(others, dtype=np.float64)
