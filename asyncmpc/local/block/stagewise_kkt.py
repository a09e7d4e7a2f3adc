"""The Newton system of the fleet's own block, by one small QR per stage.

That block has no dynamics, but may have hundreds of facets per stage, so a band would be wide. Its
variables are of three kinds:

- A *single* appears in one equation alone, as a limit's own variable or its excess does. It only
  makes that equation less stiff, so it is folded into the equation's weight.
- The *totals* of one stage are tied only by that stage's equations.
- The *peaks* alone tie the stages together. There is at most one per shared row.

So each stage's totals are eliminated by themselves, which leaves one tiny system in the peaks. QR
does that without squaring the weights, which span many orders of magnitude.
"""

from typing import Any

import numpy as np
from scipy import sparse

from asyncmpc.local.block.form import ABSENT, Block, Sparse
from asyncmpc.local.block.kkt import Patch
from asyncmpc.model.arrays import Array, Indices

# One large Cholesky factorisation does an operation about this much sooner than the small QRs do.
_SPEED_OF_CHOLESKY = 100


class StagewiseKkt:
    def __init__(self, block: Block) -> None:
        rows, columns, entries = block.equations
        self._by_stage = horizon, self._shared_rows = block.start_use.shape
        stage = block.identities.stage
        half = sparse.csr_array((entries, (rows, columns)), shape=(block.size, block.size))
        self._matrix: Any = half + half.T

        # The positions of each kind among the unknowns.
        self._cells, self._totals, self._use_factors = block.use
        self._peaks = np.flatnonzero(stage == horizon)
        self._equations = np.flatnonzero(block.is_equation)
        self._is_single = ~block.is_equation
        self._is_single[self._totals] = self._is_single[self._peaks] = False
        on_single = self._is_single[columns]
        self._singles = Sparse(rows[on_single], columns[on_single], entries[on_single])

        # Each stage has a dense matrix, with its equations as rows, and its totals and then the
        # peaks as columns. `index` says where in it each unknown goes.
        stages = stage[self._equations]
        in_stage = np.arange(len(stages)) - np.searchsorted(stages, stages)
        self._equation_places = stages, in_stage
        index: Indices = np.zeros(block.size, dtype=np.intp)
        index[self._equations] = in_stage
        index[self._totals] = self._cells % self._shared_rows
        index[self._peaks] = self._shared_rows + np.arange(len(self._peaks))
        most_equations = int(in_stage.max(initial=-1)) + 1
        self._dense = np.zeros((horizon, most_equations, self._shared_rows + len(self._peaks)))
        rows, columns = rows[~on_single], columns[~on_single]
        self._dense[stage[rows], index[rows], index[columns]] = entries[~on_single]

        # The root also factors the shared equation, so that counts too.
        shared_work = len(self._cells) ** 3 // _SPEED_OF_CHOLESKY
        self.work = self._dense.size * self._shared_rows + shared_work

    def product(self, unknowns: Array) -> Array:
        product: Array = self._matrix @ unknowns
        return product

    def factor(self, diagonal: Array, multiplier_size: float) -> None:
        horizon, equations, columns = self._dense.shape
        totals = self._shared_rows
        self._diagonal = diagonal
        singles = self._singles
        give = np.bincount(
            singles.rows, singles.entries**2 / diagonal[singles.columns], len(diagonal)
        )
        self._weights = 1 / (give - diagonal)[self._equations]

        # Per stage, the weighted equations stand above the roots of the totals' own diagonal.
        root_of_weight = np.zeros((horizon, equations))
        root_of_weight[self._equation_places] = np.sqrt(self._weights)
        root_of_diagonal = np.ones(horizon * totals)
        root_of_diagonal[self._cells] = np.sqrt(diagonal[self._totals])
        stacked = np.zeros((horizon, equations + columns, columns))
        stacked[:, :equations] = root_of_weight[..., None] * self._dense
        each = np.arange(totals)
        stacked[:, equations + each, each] = root_of_diagonal.reshape(horizon, totals)

        R = np.asarray(np.linalg.qr(stacked, mode="r"))
        self._inverse_R = _inverse(R[:, :totals, :totals])
        fall_per_peak = self._inverse_R @ R[:, :totals, totals:]
        self._fall_per_peak = fall_per_peak.reshape(horizon * totals, len(self._peaks))
        corner = R[:, totals:, totals:]
        of_peaks = (corner.mT @ corner).sum(axis=0) + np.diag(diagonal[self._peaks])
        self._inverse_of_peaks = _inverse(of_peaks)

    def solve(self, side: Array) -> Array:
        # A very stiff equation magnifies round-off, which a second pass takes out again.
        first = self._solved(side)
        return first + self._solved(side - self.product(first) - self._diagonal * first)

    def _solved(self, side: Array) -> Array:
        # Fold the singles into the equations, and the equations into the totals and peaks.
        folded = np.divide(side, self._diagonal, out=np.zeros_like(side), where=self._is_single)
        wanted = (side - self._matrix @ folded)[self._equations]
        answer = np.zeros_like(side)
        answer[self._equations] = self._weights * wanted
        reduced_side = side + self._matrix @ answer

        # Solve for the peaks, and then for each stage's totals.
        by_cell = np.zeros(len(self._fall_per_peak))
        by_cell[self._cells] = reduced_side[self._totals]
        peaks = self._inverse_of_peaks @ (reduced_side[self._peaks] - by_cell @ self._fall_per_peak)
        by_stage = by_cell.reshape(*self._by_stage, 1)
        totals = (self._inverse_R @ (self._inverse_R.mT @ by_stage)).ravel()
        answer[self._totals] = (totals - self._fall_per_peak @ peaks)[self._cells]
        answer[self._peaks] = peaks

        # Unfold the equations' multipliers, and then the singles.
        answer[self._equations] = self._weights * (
            (self._matrix @ answer)[self._equations] - wanted
        )
        equations, singles, entries = self._singles
        answer[singles] = (side[singles] - entries * answer[equations]) / self._diagonal[singles]
        return answer

    def curvature(self) -> tuple[Patch, ...]:
        return ()  # It never travels, since the root holds it. See `add_curvature`.

    def add_curvature(self, matrix: Array, position: Indices) -> None:
        """Add to the fleet's `matrix`, in which each cell has its `position` or is `ABSENT`."""
        factors = np.zeros(len(self._fall_per_peak))
        factors[self._cells] = self._use_factors
        roots = factors.reshape(*self._by_stage, 1) * self._inverse_R
        by_stage = position.reshape(self._by_stage)
        down, across = np.broadcast_arrays(by_stage[:, :, None], by_stage[:, None, :])
        present = (down != ABSENT) & (across != ABSENT)
        matrix[down[present], across[present]] += (roots @ roots.mT)[present]
        if len(self._peaks):
            by_peak = (factors[:, None] * self._fall_per_peak)[position != ABSENT]
            matrix += by_peak @ self._inverse_of_peaks @ by_peak.T


def _inverse(matrices: Array) -> Array:
    """NaN if one is singular. The root sees that in the sums, as it does any breakdown."""
    try:
        return np.asarray(np.linalg.inv(matrices))
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
