"""A cost for moving the inputs away from where the plant was linearised.

A linear model promises that more input always does proportionally more. Where the true plant levels
off, a plan so goes too far, the next pass sends it too far back, and the passes swing. What the
model lacks is the plant's second derivative, weighted by what each next state is worth.

No further call of the user's function is needed to estimate that. Between two passes, each input
has moved, and its weighted slope has changed. The change over the move is about the second
derivative. Where that is positive, it becomes a weight on the input.

The cost is 0 at the points themselves. So it changes only how the passes go, and not the plan at
which they come to rest.
"""

import numpy as np

from asyncmpc.local.nonlinear.dynamics import Plant
from asyncmpc.local.statement.formulation import identity
from asyncmpc.local.statement.terms import Quantity, Square
from asyncmpc.model.arrays import Array

# An input that has moved little tells little, and mostly keeps its old weight. "Little" is this
# part of the move of all inputs of its stage,
_PART_OF_MOVE = 0.1
# or this part of its own size.
_PART_OF_SIZE = 1e-3


class Damping:
    """Its arrays are by stage, and are about the input that acts then, after any dead time."""

    def __init__(self, plant: Plant) -> None:
        self._sizes = plant.input_sizes
        self._second_derivative = np.zeros_like(plant.ahead.u_ref)
        self._lag = min(plant.subsystem.dead_time, len(plant.ahead.u_ref))

    def learn(self, moves: Array, change_in_B: Array, worth: Array) -> None:
        """A least-squares fit, in which the old estimate counts as one more datum."""
        slope_changes = np.einsum("ki,kij->kj", worth, change_in_B)
        whole_moves = np.linalg.norm(moves / self._sizes, axis=1, keepdims=True)
        trust = ((_PART_OF_MOVE * whole_moves) ** 2 + _PART_OF_SIZE**2) * self._sizes**2
        fitted = (slope_changes * moves + trust * self._second_derivative) / (moves**2 + trust)
        self._second_derivative = np.maximum(fitted, 0)

    def held_back(self, moves: Array) -> float:
        """The largest of these moves that a weight opposed, as a part of its input's size."""
        return float((np.abs(moves) / self._sizes * (self._second_derivative > 0)).max())

    def costs(self, acting: Array) -> list[Square]:
        """For moving away from these inputs."""
        weights, refs = self._second_derivative[self._lag :] / 2, acting[self._lag :]
        inputs = Quantity(slice(0, len(refs)), D=identity(len(self._sizes)), plain=True)
        return [Square("damping", inputs, weights, refs)] if weights.any() else []
