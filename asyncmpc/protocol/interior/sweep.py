"""One sweep: an `Order` goes down from the root, and the sum of all `Report`s comes up."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from asyncmpc.local.block.kkt import Patch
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

    def plus(self, others: Sequence["Report"]) -> "Report":
        if not others:
            return self
        cells, sums, lows, curvature = self.cells, self.sums, self.lows, self.curvature
        for other in others:
            cells, sums, lows = cells + other.cells, sums + other.sums, np.minimum(lows, other.lows)
            curvature += other.curvature
        return Report(cells, sums, lows, _compact(curvature) if len(curvature) > 1 else curvature)


def _compact(patches: tuple[Patch, ...]) -> tuple[Patch, ...]:
    """One patch per set of rows, so that a report's size does not grow with the fleet."""
    alike: dict[tuple[int, ...], list[Patch]] = {}
    for patch in patches:
        alike.setdefault(patch.rows, []).append(patch)
    if len(alike) > 1:
        rows = sorted({row for each in alike for row in each})
        if sum(len(each) ** 2 for each in alike) > len(rows) ** 2:
            alike = {tuple(rows): list(patches)}
    return tuple([summed(rows, patches) for rows, patches in alike.items()])


def summed(rows: tuple[int, ...], patches: list[Patch]) -> Patch:
    """The sum of patches, each on some of `rows`."""
    _, first, matrix = patches[0]
    if all(p.rows == rows and p.first == first and len(p.matrix) == len(matrix) for p in patches):
        for patch in patches[1:]:
            matrix = matrix + patch.matrix
        return Patch(rows, first, matrix)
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
