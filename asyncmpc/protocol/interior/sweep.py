"""One sweep: an `Order` goes down from the root, and the sum of all `Report`s comes up."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from asyncmpc.local.kkt import Patch
from asyncmpc.model.arrays import Array, read_only

NOTHING = read_only([])


class Task(IntEnum):
    """Each is a method of `Part`. The values are part of the wire format."""

    BEGIN = 0
    START = 1
    ADVANCE = 2
    PREDICT = 3
    CORRECT = 4
    CHECK = 5
    INQUIRE = 6
    MEASURE_RAY = 7
    OWN_UP = 8
    REFINE = 9
    RESUME = 10


FACTORING = frozenset({Task.START, Task.RESUME, Task.ADVANCE})


class Goal(IntEnum):
    """What a solve minimises. All but the first are for when no plan exists."""

    COST = 0
    COST_WITHOUT_TERMINAL_SET = 1
    MISSES = 2  # Of the hard state and output bounds.
    EXCESS = 3  # Over the shared limits.
    COST_WITHIN_MISSES = 4


@dataclass(frozen=True, slots=True, eq=False)
class Order:
    task: Task
    numbers: tuple[float, ...] = ()
    cells: Array = field(default_factory=lambda: NOTHING)


@dataclass(frozen=True, slots=True, eq=False)
class Report:
    """Between agents `cells`, `sums` and `curvature` are added, and of `lows` the least is kept."""

    cells: Array
    sums: Array
    lows: Array
    curvature: tuple[Patch, ...] = ()

    def __add__(self, other: "Report") -> "Report":
        return Report(
            self.cells + other.cells,
            self.sums + other.sums,
            np.minimum(self.lows, other.lows),
            self.curvature + other.curvature,
        )

    def compact(self) -> "Report":
        """With one patch per set of rows, so that its size does not grow with the fleet."""
        if len(self.curvature) < 2:
            return self
        alike: dict[tuple[int, ...], list[Patch]] = {}
        for patch in self.curvature:
            alike.setdefault(patch.rows, []).append(patch)
        rows = sorted({row for each in alike for row in each})
        if sum(len(each) ** 2 for each in alike) > len(rows) ** 2:
            alike = {tuple(rows): list(self.curvature)}
        patches = tuple(summed(rows, patches) for rows, patches in alike.items())
        return Report(self.cells, self.sums, self.lows, patches)


def summed(rows: tuple[int, ...], patches: list[Patch]) -> Patch:
    """The sum of patches, each on some of `rows`."""
    if len(patches) == 1 and patches[0].rows == rows:
        return patches[0]
    first, width = min(patch.first for patch in patches), len(rows)
    stages = max(patch.first + patch.stages for patch in patches) - first
    matrix = np.zeros((stages * width, stages * width))
    for patch in patches:
        start, stop = patch.first - first, patch.first - first + patch.stages
        if patch.rows == rows:
            matrix[start * width : stop * width, start * width : stop * width] += patch.matrix
            continue
        window = matrix.reshape(stages, width, stages, width)[start:stop, :, start:stop]
        own = patch.matrix.reshape(patch.stages, len(patch.rows), patch.stages, len(patch.rows))
        for i, j in np.ndindex(len(patch.rows), len(patch.rows)):
            window[:, rows.index(patch.rows[i]), :, rows.index(patch.rows[j])] += own[:, i, :, j]
    return Patch(rows, first, matrix)
