"""A plant between the values that its switched inputs can take: the chords from one to the next.

A plan's later stages are a relaxation, in which an input may lie between two levels, or between 0
and `u_least`. The device cannot do that, so its function says nothing of such an input. What it can
do is to take each of the two values for a part of the time. So the relaxed plant is the mean of
what it does at those. This is the outer convexification of Sager, "Numerical methods for
mixed-integer optimal control problems". Ours is only between neighbouring values, so that a plan
needs no further variables.

A tangent would be exact at one value at most. The chord is exact at both, and so a plant that is
linear at its levels gets the very QP of a linear one.

With k inputs between their values, the mean is over the k + 1 corners of a simplex, in Kuhn's
triangulation of the box around them. The whole box would take 2ᵏ calls.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.model.switches import Switches


class Simplex(NamedTuple):
    """From each corner to the next, one of the `entries` goes up its chord."""

    corners: Array  # Each is a whole input.
    entries: list[int]
    weights: Array  # With these, the mean of the corners is the input that the simplex is around.

    def mean(self, of_corner: Callable[[Array], Array]) -> Array:
        """It has no round-off at a corner, or in a value that all corners share."""
        if not self.entries:
            return of_corner(self.corners[0])
        first, *others = np.flatnonzero(self.weights)
        value = of_corner(self.corners[first])
        changes = (self.weights[at] * (of_corner(self.corners[at]) - value) for at in others)
        return np.asarray(value + sum(changes))

    def slopes(self, of_corner: Callable[[Array], Array]) -> Array:
        """Of the chords, with a column for each of the `entries`."""
        rises = np.diff([of_corner(corner) for corner in self.corners], axis=0)
        return np.asarray(rises.T / np.diff(self.corners, axis=0).sum(axis=1))


class Chords:
    def __init__(self, switches: Switches) -> None:
        switched = switches.switched_entries
        spans = {entry: switches.spans(entry) for entry in switched}
        # By input that has a chord: where its chords end, and whether a range follows the last.
        self._ends = {
            entry: ([span.low for span in own], own[-1].high > own[-1].low)
            for entry, own in spans.items()
            if len(own) > 1
        }

    def __bool__(self) -> bool:
        return bool(self._ends)

    def around(self, u: Array, upper: Array) -> Simplex:
        """An input on a level gets the chord above it, if its `upper` bound lets it go there.

        Beyond the outermost levels, the outermost chords go on.
        """
        corner, chords = u.copy(), []
        for entry, (ends, has_range) in self._ends.items():
            value = float(u[entry])
            above = (bisect_right if value < upper[entry] else bisect_left)(ends, value)
            if above == len(ends) and has_range:
                continue
            above = min(max(above, 1), len(ends) - 1)
            low, high = ends[above - 1], ends[above]
            corner[entry] = low
            chords.append(((value - low) / (high - low), entry, high))
        chords.sort(reverse=True)

        corners = np.tile(corner, (len(chords) + 1, 1))
        for at, (_, entry, high) in enumerate(chords):
            corners[at + 1 :, entry] = high
        parts = np.array([1.0, *(part for part, _, _ in chords), 0.0])
        return Simplex(corners, [entry for _, entry, _ in chords], parts[:-1] - parts[1:])
