"""The iteration of a block whose plant is coupled to others.

The values of an open tap are variables of several blocks at once. Its owner also has equations
which say that they equal its own states or inputs. Those variables and the multipliers of those
equations are the block's *border*, and all its other unknowns are its *interior*. As in `kkt.py`, K
is the matrix of the block's Newton system, and H says how its use changes with its variables.

A block cannot choose the step of its border, just as it cannot choose that of the price. So the
border is treated as so many more cells. The block solves for its interior alone, says how far the
border's rows of the Newton system are then from holding, and is told the step that makes them hold
over all blocks together.

It would be simpler to leave the copies in the interior, and put only a price on them. But a copy
has no cost and no bound, so K would be all but singular, and its inverse would have no digits left.
With the copies held still, K is as sound as that of a plant with no neighbours.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from asyncmpc.local.block.form import Block
from asyncmpc.local.block.iterate import Iterate
from asyncmpc.local.block.kkt import BandedKkt, Patch
from asyncmpc.local.block.strands import strand_of_row
from asyncmpc.model.arrays import Array


class Front(NamedTuple):
    """The curvature among some `strands`. The rows of `matrix` run strand by strand."""

    strands: tuple[int, ...]
    matrix: Array


class BorderedKkt(BandedKkt):
    """`solve` leaves the border at 0, and ignores the border's rows of its side."""

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self._border = border = block.border.positions.ravel()
        self._is_interior = np.ones(block.size)
        self._is_interior[border] = 0
        rows, columns, entries = block.equations
        at_border = self._is_interior[rows] * self._is_interior[columns] == 0
        self._put(rows[at_border], columns[at_border], 0.0)

        # The border's rows of K, and below them those of H for the shared rows that are fed.
        horizon, shared_rows = block.start_use.shape
        half = sparse.csr_array((entries, (rows, columns)), shape=(block.size, block.size))
        stage, row = np.divmod(block.use.rows, shared_rows)
        cells = np.searchsorted(self._fed, row) * horizon + stage
        shape = len(self._fed) * horizon, block.size
        of_use = sparse.csr_array((block.use.entries, (cells, block.use.columns)), shape=shape)
        self._edge = sparse.csr_array(sparse.vstack([(half + half.T).tocsr()[border], of_use]))
        self._strands = (*block.border.strands, *map(strand_of_row, self._fed))
        self.work = block.size * (self._width + 1) * (self._width + self._edge.shape[0])

    @property
    def border_scale(self) -> Array:
        """Steps of the border travel in these units, in which its multipliers are of size 1."""
        return np.asarray(self._scale[self._border])

    def factor(self, diagonal: Array, multiplier_size: float) -> None:
        self.diagonal = diagonal
        super().factor(diagonal, multiplier_size)

    def solve(self, side: Array) -> Array:
        return super().solve(side * self._is_interior)

    def curvature(self) -> tuple[Patch, ...]:
        return ()  # It is part of the front.

    def front(self) -> Front:
        """`W K⁻¹ Wᵀ` less the border's own corner of K, where W holds the rows of the edge."""
        border, own = self._border, np.arange(len(self._border))
        edge = self._edge.toarray()
        matrix = np.asarray(self._edge @ self._solved_for(edge.T * self._is_interior[:, None]))
        matrix[:, own] -= edge[:, border]
        matrix[own, own] -= self.diagonal[border]
        scale = np.ones(len(matrix))
        scale[own] = self.border_scale
        return Front(self._strands, matrix * scale * scale[:, None])

    def _solved_for(self, sides: Array) -> Array:
        """As `solve`, for many columns at once."""
        return self._solved(sides * self._scale[:, None]) * self._scale[:, None]


class BorderedIterate(Iterate):
    """Its `price_change` and its `use_change` are longer than those of any other block.

    After one entry per cell, each has one per unknown of the border. In a `price_change` that is
    its step. In a `use_change` it is what its row of the Newton system still lacks.
    """

    kkt: BorderedKkt

    def __init__(self, block: Block) -> None:
        super().__init__(block, BorderedKkt(block))
        self._border = block.border.positions.ravel()
        self._cells = block.start_use.size

    def border_error(self, use_change: Array) -> float:
        """The most by which the corrector would leave one of the owner's equations unmet."""
        misses = use_change[self._cells :] / self.kkt.border_scale
        return float(np.abs(misses * self.block.is_equation[self._border]).max())

    def _unknowns_for(self, side: Array, price_change: Array) -> Array:
        step = np.zeros(self.block.size)
        step[self._border] = price_change[self._cells :] * self.kkt.border_scale
        return step + super()._unknowns_for(side - self.kkt.product(step), price_change)

    def _use_change(self, side: Array, unknowns: Array) -> Array:
        unmet = self.kkt.product(unknowns) + self.kkt.diagonal * unknowns - side
        at_border = unmet[self._border] * self.kkt.border_scale
        return np.concatenate([super()._use_change(side, unknowns), at_border])
