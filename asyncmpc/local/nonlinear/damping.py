"""A cost for moving a plan away from where the plant was linearised.

A linear model promises that more input always does proportionally more. Where the true plant levels
off, a plan so goes too far, the next pass sends it too far back, and the passes swing. What the
model lacks is the plant's curvature, weighted by the `worth` of each next state.

So each state and input of each stage is probed up and down, by `probing`. Where the plant proves
dearer than its model, that entry gets the weight that makes up the difference. Where it proves
cheaper, that counts as 0. So the problem stays convex, and the two sides of an input that saturates
both ways do not cancel in the middle.

The cost is 0 at the points themselves. So it changes only how the passes go, and not the plan at
which they come to rest.
"""

from collections.abc import Sequence

import numpy as np

from asyncmpc.local.nonlinear.calling import Point
from asyncmpc.local.nonlinear.dynamics import Plant
from asyncmpc.local.nonlinear.integration import Linear
from asyncmpc.local.nonlinear.probing import bends
from asyncmpc.local.statement.formulation import identity
from asyncmpc.local.statement.terms import Quantity, Square
from asyncmpc.model.arrays import Array
from asyncmpc.model.lifting import lifted_size, padded

# Of the width of an input's range: its probe in a step's first pass,
_FIRST_PROBE = 0.1
# the longest, for which one side always has room,
_LONGEST_PROBE = 0.5
# and the shortest, which still measures more than round-off.
_SHORTEST_PROBE = 1e-4
# A probe is at least this part of the one before, so that it does not lose sight of a kink.
_SHRINKING = 0.25
# Of a state's size: its longest probe, however far the inputs could move it.
_LONGEST_STATE_PROBE = 0.25


class Damping:
    """Its inputs are those that act at each stage, after any dead time."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._widths = plant.input_widths.max(axis=0)
        self._input_probes = _FIRST_PROBE * self._widths
        self._sizes = np.concatenate([plant.state_sizes, plant.input_sizes])
        # By stage, of each state and then of each input.
        self._weights = np.zeros((len(plant.ahead.u_ref), len(self._sizes)))

    def fit_probes_to(self, input_changes: Array) -> None:
        """The next pass will change the plan by about as much as the last, so probe that far."""
        shortest = np.maximum(_SHRINKING * self._input_probes, _SHORTEST_PROBE * self._widths)
        longest = _LONGEST_PROBE * self._widths
        self._input_probes = np.abs(input_changes).max(axis=0).clip(shortest, longest)

    def measure(self, points: Point, model: Linear, worths: Sequence[Array]) -> None:
        """Set the weights. Of several guesses at the worth, the one that damps most counts."""
        n = len(self._plant.state_sizes)
        lengths = np.concatenate([self._state_probes(model), self._input_probes])
        probes = np.array([lengths, -lengths])
        weights = []
        for stage, point in enumerate(map(Point, *points)):
            lower, upper = self._plant.range_at(stage)
            ends = point.entries + probes
            has_room = (lower <= ends) & (ends <= upper)
            found = bends(self._plant.caller, point, model.following[stage], probes * has_room)
            dearer = [np.maximum(found @ worth[stage, :n], 0).sum(axis=0) for worth in worths]
            sides = np.maximum(has_room.sum(axis=0), 1)
            weights.append(np.max(dearer, axis=0) / sides)
        self._weights = np.array(weights)

    def held_back(self, before: Point, after: Point) -> float:
        """The largest change between these points that a weight opposed, as a part of its size."""
        changes = np.abs(after.entries - before.entries) / self._sizes
        return float(changes.max(where=self._weights > 0, initial=0.0))

    def costs(self, points: Point) -> list[Square]:
        """For moving away from these points.

        The first state is measured, and the inputs that are still in their dead time have been
        made. So those get no cost.
        """
        subsystem, stages = self._plant.subsystem, len(self._weights)
        on_states, on_inputs = np.hsplit(self._weights, [subsystem.state_size])
        lag = min(subsystem.dead_time, stages)
        states = Quantity(slice(1, stages), C=identity(lifted_size(subsystem)), plain=True)
        inputs = Quantity(slice(0, stages - lag), D=identity(subsystem.input_size), plain=True)
        both = (
            Square(
                "damping", states, padded(subsystem, on_states[1:]), padded(subsystem, points.x[1:])
            ),
            Square("damping", inputs, on_inputs[lag:], points.u[lag:]),
        )
        return [each for each in both if each.weight.any()]

    @np.errstate(all="ignore")  # An unstable plant's response may overflow.
    def _state_probes(self, model: Linear) -> Array:
        """As far as the inputs' probes would move each state, if they were held."""
        response = np.zeros_like(model.B[0])  # With a column for each input.
        furthest = np.zeros(len(response))
        for A, B in zip(model.A, model.B, strict=True):
            response = A @ response + B * self._input_probes
            furthest = np.fmax(furthest, np.abs(response).sum(axis=1))
        return np.minimum(furthest, _LONGEST_STATE_PROBE * self._plant.state_sizes)
