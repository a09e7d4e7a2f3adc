"""A block's Newton system `K = [D Aᵀ; A −δ]`, and its part `H K⁻¹ Hᵀ` of the shared equation.

That part is the block's *curvature*: how far its use falls as the price rises.

D is diagonal, and spans twenty orders of magnitude by the last iteration. So K is solved as it
stands, and not through `A D⁻¹ Aᵀ`, in which the small entries would be lost.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, lapack

from asyncmpc.local.block.form import Block
from asyncmpc.model.arrays import Array, Indices


class Patch(NamedTuple):
    """The curvature among some shared `rows`, at consecutive stages from `first`.

    The cells of `matrix` run stage by stage, and within a stage row by row.
    """

    rows: tuple[int, ...]
    first: int
    matrix: Array

    @property
    def stages(self) -> int:
        return len(self.matrix) // len(self.rows)


class Kkt(Protocol):
    work: int  # Roughly the operations in one factorisation.

    def product(self, unknowns: Array) -> Array:
        """`[0 Aᵀ; A 0] · unknowns`."""

    def factor(self, diagonal: Array, multiplier_size: float) -> None:
        """`diagonal` holds D and −δ."""

    def solve(self, side: Array) -> Array:
        """`K⁻¹ side`."""

    def curvature(self) -> tuple[Patch, ...]:
        """`H K⁻¹ Hᵀ`, for a report to the root."""


class BandedKkt:
    """A subsystem's K, by LU with pivoting. The work grows only linearly with the horizon."""

    def __init__(self, block: Block) -> None:
        self._is_equation = block.is_equation
        rows, columns, entries = block.equations
        self._width = width = int(np.abs(rows - columns).max(initial=0))
        # LAPACK stores each diagonal as a row, and needs `width` spare ones on top for pivoting.
        self._main = main = 2 * width
        self._band = np.zeros((3 * width + 1, block.size), order="F")
        self._put(rows, columns, entries)
        self._lower_half = self._band[main:].copy(order="F")

        # H is kept dense, but only on the variables that use anything, and on the rectangle of
        # stages and shared rows that they feed. Such rectangles are quick to add up.
        cells, columns, entries = block.use
        horizon, shared_rows = block.start_use.shape
        stage, row = np.divmod(cells, shared_rows)
        fed = np.unique(row)
        self._fed = tuple(fed.tolist())
        self._first = int(stage.min(initial=horizon))
        self._users = np.unique(columns)
        stages = stage.max(initial=-1) + 1 - self._first
        self._H = np.zeros((stages * len(fed), len(self._users)))
        cell = (stage - self._first) * len(fed) + np.searchsorted(fed, row)
        self._H[cell, np.searchsorted(self._users, columns)] = entries
        self.work = block.size * (width + 1) * (width + min(self._H.shape))

    def _put(self, rows: Indices, columns: Indices, entries: Array | float) -> None:
        """On both sides of the diagonal."""
        self._band[self._main + rows - columns, columns] = entries
        self._band[self._main + columns - rows, rows] = entries

    def product(self, unknowns: Array) -> Array:
        product: Array = blas.dsbmv(self._width, 1.0, self._lower_half, unknowns, lower=1)
        return product

    def factor(self, diagonal: Array, multiplier_size: float) -> None:
        # With A at the size of the multipliers, pivoting tells active bounds from idle ones.
        self._scale = np.where(self._is_equation, multiplier_size, 1.0)
        band = self._band * multiplier_size
        band[self._main] = diagonal * self._scale**2
        self._lu, self._pivots, _ = lapack.dgbtrf(band, self._width, self._width, overwrite_ab=1)

    def solve(self, side: Array) -> Array:
        return self._solved(side * self._scale) * self._scale

    def _solved(self, sides: Array) -> Array:
        width = self._width
        solved: Array = lapack.dgbtrs(self._lu, width, width, sides, self._pivots, overwrite_b=1)[0]
        return solved

    def curvature(self) -> tuple[Patch, ...]:
        H, users = self._H, self._users
        if not len(users):
            return ()
        # One solve per cell, or one per variable: whichever is fewer.
        sides = np.zeros((len(self._scale), min(H.shape)), order="F")
        if len(H) <= len(users):
            sides[users] = H.T
            matrix = H @ self._solved(sides)[users]
        else:
            sides[users, np.arange(len(users))] = 1
            matrix = H @ self._solved(sides)[users] @ H.T
        return (Patch(self._fed, self._first, matrix),)
