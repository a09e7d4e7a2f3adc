"""One block's Newton system `K = [D Aᵀ; A −δ]`, and its part `H K⁻¹ Hᵀ` of the shared one.

D is diagonal, and spans twenty orders of magnitude by the last iteration. So neither solver forms
`AᵀDA`, in which its small entries would be lost.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from asyncmpc.local.block.block import Block
from asyncmpc.model.arrays import Array, Indices


class Patch(NamedTuple):
    """Curvature on some shared `rows` at consecutive stages from `first`, stage by stage."""

    rows: tuple[int, ...]
    first: int
    matrix: Array

    @property
    def stages(self) -> int:
        return len(self.matrix) // len(self.rows)


class Kkt(Protocol):
    work: int  # Roughly the operations in one factorisation.

    def product(self, point: Array) -> Array:
        """`[0 Aᵀ; A 0] · point`."""

    def factor(self, diagonal: Array, dual_size: float) -> None:
        """`diagonal` holds D and −δ. `dual_size` is about that of the multipliers."""

    def solve(self, side: Array) -> Array: ...

    def curvature(self) -> tuple[Patch, ...]: ...


class BandedKkt:
    """A subsystem's, by LU with pivoting. The work grows only linearly with the horizon."""

    def __init__(self, block: Block) -> None:
        rows, columns, entries = block.matrix
        self._is_row, size = block.is_row, len(block.is_row)
        self._width = width = int(np.abs(rows - columns).max(initial=0))
        self._band = np.zeros((3 * width + 1, size), order="F")
        self._band[2 * width + rows - columns, columns] = entries
        self._band[2 * width + columns - rows, rows] = entries
        self._lower = np.asfortranarray(self._band[2 * width :])

        # Curvature is reported on a whole rectangle of stages and rows, which is quick to add.
        cells, columns, entries = block.use
        stage, row = np.divmod(cells, block.start_use.shape[1])
        fed, self._first = np.unique(row), int(stage.min(initial=len(block.start_use)))
        self._fed = tuple(fed.tolist())
        self._ports = np.unique(columns)
        self._H = np.zeros(((stage.max(initial=-1) + 1 - self._first) * len(fed), len(self._ports)))
        cell = (stage - self._first) * len(fed) + np.searchsorted(fed, row)
        self._H[cell, np.searchsorted(self._ports, columns)] = entries
        self.work = size * (width + 1) * (width + min(self._H.shape))

    def product(self, point: Array) -> Array:
        product: Array = blas.dsbmv(self._width, 1.0, self._lower, point, lower=1)
        return product

    def factor(self, diagonal: Array, dual_size: float) -> None:
        # With A at the size of the multipliers, pivoting tells active bounds from idle ones.
        self._scale = np.where(self._is_row, dual_size, 1.0)
        band = self._band * dual_size
        band[2 * self._width] = diagonal * self._scale**2
        self._lu, self._pivots, _ = lapack.dgbtrf(band, self._width, self._width, overwrite_ab=1)

    def solve(self, side: Array) -> Array:
        return self._solved(side * self._scale) * self._scale

    def _solved(self, sides: Array) -> Array:
        width = self._width
        solved: Array = lapack.dgbtrs(self._lu, width, width, sides, self._pivots, overwrite_b=1)[0]
        return solved

    def curvature(self) -> tuple[Patch, ...]:
        H, ports = self._H, self._ports
        if not len(ports):
            return ()
        sides = np.zeros((len(self._scale), min(H.shape)), order="F")
        if len(H) <= len(ports):
            sides[ports] = H.T
            return (Patch(self._fed, self._first, H @ self._solved(sides)[ports]),)
        sides[ports, np.arange(len(ports))] = 1
        return (Patch(self._fed, self._first, H @ self._solved(sides)[ports] @ H.T),)


class StagewiseKkt:
    """The fleet's own, by one small QR per stage.

    Its variables are the totals, the peaks, which alone join the stages, and others that each
    appear in one row and so fold into that row's weight.
    """

    def __init__(self, block: Block) -> None:
        rows, columns, entries = block.matrix
        size, (horizon, width) = len(block.is_row), block.start_use.shape
        half = sparse.csr_array((entries, (rows, columns)), shape=(size, size))
        self._matrix: Any = half + half.T
        self._cells, self._totals, self._factors = block.use
        self._peaks = np.flatnonzero(block.stage == horizon)
        self._rows = np.flatnonzero(block.is_row)
        self._is_single = ~block.is_row
        self._is_single[self._totals] = self._is_single[self._peaks] = False
        single = self._is_single[columns]
        self._singles = rows[single], columns[single], entries[single]

        stages = block.stage[self._rows]
        self._slots = stages, np.arange(len(stages)) - np.searchsorted(stages, stages)
        slot: Indices = np.zeros(size, dtype=np.intp)
        slot[self._rows], slot[self._totals] = self._slots[1], self._cells % width
        slot[self._peaks] = width + np.arange(len(self._peaks))
        shape = horizon, int(self._slots[1].max(initial=-1)) + 1, width + len(self._peaks)
        self._facets = np.zeros(shape)
        rows, columns = rows[~single], columns[~single]
        self._facets[block.stage[rows], slot[rows], slot[columns]] = entries[~single]
        self._width = width
        self.work = self._facets.size * width + len(self._cells) ** 3 // 100

    def product(self, point: Array) -> Array:
        product: Array = self._matrix @ point
        return product

    def factor(self, diagonal: Array, dual_size: float) -> None:
        (horizon, count, columns), width = self._facets.shape, self._width
        rows, singles, entries = self._singles
        self._diagonal = diagonal
        give = np.bincount(rows, entries**2 / diagonal[singles], len(diagonal)) - diagonal
        self._weights = 1 / give[self._rows]
        roots, own = np.zeros((horizon, count, 1)), np.ones(horizon * width)
        roots[..., 0][self._slots] = np.sqrt(self._weights)
        own[self._cells] = np.sqrt(diagonal[self._totals])
        stacked = np.zeros((horizon, count + columns, columns))
        stacked[:, :count] = roots * self._facets
        stacked[:, count + np.arange(width), np.arange(width)] = own.reshape(horizon, width)
        R = np.asarray(np.linalg.qr(stacked, mode="r"))
        self._inverse = _inverse(R[:, :width, :width])
        self._reach = (self._inverse @ R[:, :width, width:]).reshape(horizon * width, -1)
        corner = R[:, width:, width:]
        self._peak_inverse = _inverse(
            (corner.mT @ corner).sum(axis=0) + np.diag(diagonal[self._peaks])
        )

    def solve(self, side: Array) -> Array:
        # A very stiff row magnifies round-off, which a second pass takes out again.
        first = self._solved(side)
        return first + self._solved(side - self.product(first) - self._diagonal * first)

    def _solved(self, side: Array) -> Array:
        folded = np.divide(side, self._diagonal, out=np.zeros_like(side), where=self._is_single)
        target = (side - self._matrix @ folded)[self._rows]
        answer = np.zeros_like(side)
        answer[self._rows] = self._weights * target
        core = side + self._matrix @ answer

        totals = np.zeros(len(self._reach))
        totals[self._cells] = core[self._totals]
        peaks = self._peak_inverse @ (core[self._peaks] - totals @ self._reach)
        totals = (self._inverse @ (self._inverse.mT @ totals.reshape(-1, self._width, 1))).ravel()
        answer[self._totals] = (totals - self._reach @ peaks)[self._cells]
        answer[self._peaks] = peaks
        answer[self._rows] = self._weights * ((self._matrix @ answer)[self._rows] - target)
        rows, singles, entries = self._singles
        answer[singles] = (side[singles] - entries * answer[rows]) / self._diagonal[singles]
        return answer

    def curvature(self) -> tuple[Patch, ...]:
        return ()  # It never travels; see `add_curvature`.

    def add_curvature(self, matrix: Array, position: Indices) -> None:
        """Add to the fleet's `matrix`, in which each cell has its `position`, or −1."""
        factors = np.zeros(len(self._reach))
        factors[self._cells] = self._factors
        roots = factors.reshape(-1, self._width, 1) * self._inverse
        at = position.reshape(-1, self._width)
        down, across = np.broadcast_arrays(at[:, :, None], at[:, None, :])
        live = (down >= 0) & (across >= 0)
        matrix[down[live], across[live]] += (roots @ roots.mT)[live]
        if len(self._peaks):
            reach = (factors[:, None] * self._reach)[position >= 0]
            matrix += reach @ self._peak_inverse @ reach.T


def _inverse(matrices: Array) -> Array:
    """NaN if one is singular. The root sees that in the sums, as it does any breakdown."""
    try:
        return np.asarray(np.linalg.inv(matrices))
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
