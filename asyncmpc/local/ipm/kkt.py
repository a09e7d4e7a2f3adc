"""A subproblem's KKT matrix K, and its contribution `H K⁻¹ Hᵀ` to the Schur complement.

    K = [D  Aᵀ]
        [A  −δ]

D is diagonal: the Hessian, plus z/w for each bound, plus a little regularisation, as δ is too. H is
the Jacobian of the use, with one row per *cell*, which is one shared row at one stage. So the
contribution says how far the use falls as the price rises.

D spans twenty orders of magnitude by the last iteration. So K is solved in this augmented form, and
not through the normal equations `A D⁻¹ Aᵀ`, in which the small entries would be lost.

Ordered by stage, a subsystem's K is banded, as in Rao, Wright and Rawlings, "Application of
interior-point methods to model predictive control". We factor it by banded LU with pivoting, where
they use a Riccati recursion. `BandedKkt` does that, `CoupledKkt` adds a plant's neighbours, and
`StagewiseKkt` is for the fleet's own subproblem.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, compress
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from asyncmpc.local.ipm.subproblem import (
    ABSENT,
    Interface,
    Sparse,
    Subproblem,
    joined,
    multiplier_trajectory,
    price_trajectory,
    sum_variable,
    sums_at,
    value_trajectory,
    variable_of,
)
from asyncmpc.model.arrays import Array, Indices, Mask
from asyncmpc.model.neighbours import LEAST_SAVING


class SchurBlock(NamedTuple):
    """A dense block of the Schur complement, on some shared `rows` at the stages from `first`.

    The cells of `matrix` run stage by stage, and within a stage row by row.
    """

    rows: tuple[int, ...]
    first: int
    matrix: Array

    @property
    def stages(self) -> int:
        return len(self.matrix) // len(self.rows)


def sum_of_blocks(contributions: Sequence[tuple[SchurBlock, ...]]) -> tuple[SchurBlock, ...]:
    """At most one block per set of rows, so that a message does not grow with the fleet."""
    blocks = list(chain.from_iterable(contributions))
    by_rows: dict[tuple[int, ...], list[SchurBlock]] = {}
    for block in blocks:
        by_rows.setdefault(block.rows, []).append(block)
    if len(by_rows) > 1:
        all_rows = tuple(sorted(set(chain.from_iterable(by_rows))))
        one_is_smaller = len(all_rows) ** 2 < sum(len(rows) ** 2 for rows in by_rows)
        if one_is_smaller:
            by_rows = {all_rows: blocks}
    return tuple([as_one_block(rows, alike) for rows, alike in by_rows.items()])


def as_one_block(rows: tuple[int, ...], blocks: Sequence[SchurBlock]) -> SchurBlock:
    """The sum of blocks, each of which is on some of `rows`."""
    _, first, matrix = blocks[0]
    if all(p.rows == rows and p.first == first and len(p.matrix) == len(matrix) for p in blocks):
        for block in blocks[1:]:
            matrix = matrix + block.matrix
        return SchurBlock(rows, first, matrix)

    ends = [block.first + block.stages for block in blocks]
    first, width = min([block.first for block in blocks]), len(rows)
    matrix = np.zeros(((max(ends) - first) * width,) * 2)
    for block, end in zip(blocks, ends, strict=True):
        start, stop = block.first - first, end - first
        if block.rows == rows:
            matrix[start * width : stop * width, start * width : stop * width] += block.matrix
            continue
        places = np.searchsorted(rows, block.rows)
        cells = (width * np.arange(start, stop)[:, None] + places).ravel()
        matrix[cells[:, None], cells] += block.matrix
    return SchurBlock(rows, first, matrix)


class Kkt(Protocol):
    work: int  # Roughly the operations in one factorisation.

    def factor(self, diagonal: Array, multiplier_size: float) -> None:
        """`diagonal` holds D and −δ."""

    def solve(self, rhs: Array) -> Array:
        """`K⁻¹ rhs`."""

    def bordered(self) -> Array:
        """`W K⁻¹ Wᵀ`, where the border W holds H and any rows of an interface."""

    def use_change(self, rhs: Array) -> Array:
        """`H K⁻¹ rhs`, once it is `bordered`."""

    def schur_blocks(self, bordered: Array) -> tuple[SchurBlock, ...]:
        """`H K⁻¹ Hᵀ`, if it is to be sent to the root by itself."""


# A `W K⁻¹` of up to so many entries is kept, which saves three solves. A larger one costs memory.
_MOST_KEPT = 20_000


class Banded:
    """A banded K with a border W, by LU with pivoting. The work grows linearly with the horizon."""

    def __init__(
        self, is_equation: Mask, equations: Sparse, border: Sparse, border_size: int
    ) -> None:
        self.equations = equations
        self.border = border
        self.border_size = border_size
        self.width = width = int(np.abs(equations.rows - equations.columns).max(initial=0))
        self._is_equation = is_equation
        # `W K⁻¹ = left · right`, but for K's scale. A left of None is the identity.
        self._left: Array | None = None
        self._right: Array | None = None
        columns = min(border_size, len(border.entries))
        self.work = len(is_equation) * (width + 1) * (width + columns)

    @cached_property
    def _band(self) -> Array:
        """LAPACK stores each diagonal as a row, with `width` spare ones on top for pivoting."""
        rows, columns, entries = self.equations
        band = np.zeros((3 * self.width + 1, len(self._is_equation)), order="F")
        main = 2 * self.width
        band[main + rows - columns, columns] = band[main + columns - rows, rows] = entries
        return band

    @cached_property
    def _dense_border(self) -> tuple[Indices, Array]:
        """The unknowns that it has, and its columns of them."""
        users, columns = np.unique(self.border.columns, return_inverse=True)
        return users, self.border._replace(columns=columns).dense((self.border_size, len(users)))

    def factor(self, diagonal: Array, multiplier_size: float) -> None:
        # With A at the size of the multipliers, pivoting tells active bounds from inactive ones.
        self._scale = np.where(self._is_equation, multiplier_size, 1.0)
        band, width = self._band * multiplier_size, self.width
        band[2 * width] = diagonal * self._scale**2
        self._lu, self._pivots, _ = lapack.dgbtrf(band, width, width, overwrite_ab=1)

    def solve(self, rhs: Array) -> Array:
        return self._solved(rhs * self._scale) * self._scale

    def _solved(self, rhs: Array) -> Array:
        # K is its own transpose, and for many columns LAPACK solves with that a third sooner.
        width, transposed = self.width, rhs.ndim - 1
        solved: Array = lapack.dgbtrs(
            self._lu, width, width, rhs, self._pivots, transposed, overwrite_b=1
        )[0]
        return solved

    def bordered(self) -> Array:
        users, W = self._dense_border
        scale = self._scale[users]  # W stays unscaled, since a copy of it can be large.
        # One solve per row of W, or one per unknown in it: whichever is fewer.
        rhs = np.zeros((len(self._scale), min(W.shape)), order="F")
        if len(W) <= len(users):
            self._left, rhs[users] = None, (W * scale).T
        else:
            self._left, rhs[users, np.arange(len(users))] = W, scale
        right = self._solved(rhs).T if rhs.size else rhs.T
        self._right = right if right.size <= _MOST_KEPT else None
        return self._times_left((right[:, users] * scale) @ W.T)

    def border_of_solution(self, rhs: Array) -> Array:
        """`W K⁻¹ rhs`, once it is `bordered`."""
        if self._right is None:
            users, W = self._dense_border
            return W @ self.solve(rhs)[users]
        return self._times_left(self._right.dot(rhs * self._scale))

    def _times_left(self, values: Array) -> Array:
        return values if self._left is None else self._left @ values


class BandedKkt:
    """A subsystem's K."""

    def __init__(self, subproblem: Subproblem) -> None:
        # The border is H, but only on the rectangle of stages and shared rows that it feeds. Such
        # rectangles are quick to add up.
        horizon, shared_rows = subproblem.start_use.shape
        stage, row = np.divmod(subproblem.use.rows, shared_rows)
        fed = np.bincount(row).nonzero()[0]
        self._fed = tuple(fed.tolist())
        self._first = int(stage.min(initial=horizon))
        stages = int(stage.max(initial=-1)) + 1 - self._first
        H = subproblem.use._replace(rows=(stage - self._first) * len(fed) + fed.searchsorted(row))
        self.banded = Banded(subproblem.is_equation, subproblem.equations, H, stages * len(fed))
        self.work = self.banded.work
        self._cells = (shared_rows * (self._first + np.arange(stages))[:, None] + fed).ravel()
        self._cell_count = horizon * shared_rows

    def factor(self, diagonal: Array, multiplier_size: float) -> None:
        self.banded.factor(diagonal, multiplier_size)

    def solve(self, rhs: Array) -> Array:
        return self.banded.solve(rhs)

    def bordered(self) -> Array:
        return self.banded.bordered()

    def use_change(self, rhs: Array) -> Array:
        return sums_at(self._cells, self.banded.border_of_solution(rhs), self._cell_count)

    def schur_blocks(self, bordered: Array) -> tuple[SchurBlock, ...]:
        return (SchurBlock(self._fed, self._first, bordered),) if self._fed else ()


# --- A subsystem whose plant is coupled to others
#
# Its unknowns are split as in domain decomposition: the interface that it has in common with its
# neighbours, and the interior. It cannot choose the step of the interface, just as it cannot choose
# that of the price. So K covers the interior alone, and the interface joins the Schur complement.
#
# It would be simpler to leave a reader's copy of a coupling variable in the interior, and put only
# a price on it. But a copy has no cost and no bound, so K would be all but singular, and its
# inverse would have no digits left. With the copies held still, K is as sound as that of a plant
# with no neighbours.
#
# An equation that reads many copies c, as a hall's does of all its rooms, would tie each of them to
# every other in one dense frontal matrix. But the interior feels only their weighted sum. So in the
# Newton system that equation reads one new unknown s, and a new equation `b·c − s = 0` with the
# multiplier y defines it. This is known as matrix stretching. Both s and y join the interface, and
# each copy then meets y alone: the dense matrix has become an arrow. The solution is the same, so
# the subproblem and its certificate know nothing of these *sums*.


class FrontalMatrix(NamedTuple):
    """A dense block of a coupled fleet's Schur complement. It runs trajectory by trajectory."""

    trajectories: tuple[int, ...]
    matrix: Array


class _Stretched(NamedTuple):
    """The equations and the interface with the sums, whose unknowns come after the subproblem's."""

    equations: Sparse
    interface: Interface
    is_equation: Mask
    is_apart: Mask  # By trajectory: it is a copy that only sums read.


def _stretched(subproblem: Subproblem, agent: int) -> _Stretched:
    """With a sum for each equation that reads many copies, or with none if they would not pay."""
    (rows, columns, entries), size = subproblem.equations, subproblem.size
    trajectories, positions = subproblem.interface
    horizon = positions.shape[1]
    own = {variable.number for variable in subproblem.ocp.coupling.readers}
    is_copy = np.array([variable_of(each) not in own for each in trajectories])
    unstretched = _Stretched(
        subproblem.equations, subproblem.interface, subproblem.is_equation, np.zeros_like(is_copy)
    )
    if is_copy.sum() < 2 + LEAST_SAVING:
        return unstretched
    reads_copy = np.isin(columns, positions[is_copy])
    is_long = np.bincount(rows[reads_copy], minlength=size) >= 2 + LEAST_SAVING
    is_summed = reads_copy & is_long[rows]
    read_directly = np.concatenate([columns[~is_summed], subproblem.use.columns])
    is_apart = is_copy & ~np.isin(positions, read_directly).any(axis=1)

    # The equations of one role, at most one per stage, share one trajectory of sums.
    long = np.flatnonzero(is_long)
    roles, role = np.unique(subproblem.identities.role[long], return_inverse=True)
    if is_apart.sum() < 2 * len(roles) + LEAST_SAVING:
        return unstretched
    filled = [0] * len(roles)
    sum_of = np.zeros(size, dtype=np.intp)
    added = size + np.arange(2 * len(roles) * horizon).reshape(2, len(roles), horizon)
    sums, multipliers = added
    for equation, at in zip(long, role, strict=True):
        sum_of[equation] = sums[at, filled[at]]
        filled[at] += 1

    # A place in a trajectory that no equation has taken is left with `−s = 0`.
    parts = [
        (np.where(is_summed, sum_of[rows] + sums.size, rows), columns, entries),
        (long, sum_of[long], np.ones(len(long))),
        (multipliers.ravel(), sums.ravel(), -np.ones(sums.size)),
    ]
    numbers = [sum_variable(agent, index) for index in range(len(roles))]
    trajectories += (*map(value_trajectory, numbers), *map(multiplier_trajectory, numbers))
    return _Stretched(
        equations=joined(map(Sparse._make, parts)),
        interface=Interface(trajectories, np.vstack([positions, sums, multipliers])),
        is_equation=np.concatenate([subproblem.is_equation, np.repeat([False, True], sums.size)]),
        is_apart=np.concatenate([is_apart, np.zeros(2 * len(roles), dtype=bool)]),
    )


def _positions_of(unknowns: Indices, size: int) -> Indices:
    """For each of `size` unknowns, its position among these, or `ABSENT`."""
    positions = np.full(size, ABSENT)
    positions[unknowns] = np.arange(len(unknowns))
    return positions


def _part_of(matrix: Sparse, of_rows: Indices, of_columns: Indices) -> Sparse:
    """Renumbered by these positions, without the rows and columns that are `ABSENT`."""
    part = Sparse(of_rows[matrix.rows], of_columns[matrix.columns], matrix.entries)
    return part.where((part.rows != ABSENT) & (part.columns != ABSENT))


class CoupledKkt:
    """`solve` leaves the interface at 0, and ignores the interface's rows of `rhs`.

    Steps and residuals of the interface run by `trajectories`, which include those of any sums.
    They travel in units in which the multipliers are of size 1.
    """

    def __init__(self, subproblem: Subproblem, agent: int) -> None:
        stretched = _stretched(subproblem, agent)
        self.trajectories, positions = stretched.interface
        self._size, self.stretched_size = subproblem.size, len(stretched.is_equation)
        self._is_equation = stretched.is_equation
        self.interface = positions.ravel()
        self.is_interface_equation = stretched.is_equation[self.interface]
        self.interior = np.flatnonzero(_positions_of(self.interface, self.stretched_size) == ABSENT)
        self.stretched_equations = stretched.equations
        self._stretched_matrix = stretched.equations.with_transpose()

        # W: the rows of K for the interface, less the copies that are apart, and below them those
        # of H for the shared rows that are fed.
        horizon, shared_rows = subproblem.start_use.shape
        stage, row = np.divmod(subproblem.use.rows, shared_rows)
        fed = np.bincount(row).nonzero()[0]
        self._in_front = positions[~stretched.is_apart].ravel()
        own = len(self._in_front)
        of_front = _positions_of(self._in_front, self.stretched_size)
        of_interior = _positions_of(self.interior, self.stretched_size)
        H = subproblem.use._replace(rows=own + fed.searchsorted(row) * horizon + stage)
        every, rows = np.arange(self.stretched_size), np.arange(own + len(fed) * horizon)
        W = joined([_part_of(self._stretched_matrix, of_front, every), H])
        self._W_of_interface = _part_of(W, rows, of_front).dense((len(rows), own))

        # Without the copies, they cannot widen the band.
        inside = _part_of(subproblem.equations, of_interior, of_interior)
        is_equation = subproblem.is_equation[self.interior]
        self.banded = Banded(is_equation, inside, _part_of(W, rows, of_interior), len(rows))
        # Where each row of W goes in a `use_change`.
        self._cell_count = horizon * shared_rows
        of_interface = _positions_of(self.interface, self.stretched_size)
        cells = (fed[:, None] + shared_rows * np.arange(horizon)).ravel()
        self._places = np.concatenate([self._cell_count + of_interface[self._in_front], cells])
        in_front = compress(self.trajectories, ~stretched.is_apart)
        self._of_front = (*in_front, *map(price_trajectory, fed.tolist()))
        self._spokes = list(self._spokes_of(stretched))
        self.work = self.banded.work + sum(spoke.matrix.size for _, spoke in self._spokes)

    def _spokes_of(self, stretched: _Stretched) -> Iterator[tuple[Indices, FrontalMatrix]]:
        """For each copy that is apart: K off its diagonal, on it and the equations of its sums."""
        trajectories, positions = stretched.interface
        place = np.full(self.stretched_size, ABSENT)
        place[positions] = np.arange(len(positions))[:, None]
        place_of_row = place[self._stretched_matrix.rows]
        for copy in np.flatnonzero(stretched.is_apart):
            rows = self._stretched_matrix.where(place_of_row == copy)
            met = [copy, *np.unique(place[rows.columns])]
            unknowns = positions[met].ravel()
            among = _positions_of(unknowns, self.stretched_size)
            matrix = _part_of(rows, among, among).dense((len(unknowns), len(unknowns)))
            yield unknowns, FrontalMatrix(tuple(trajectories[at] for at in met), matrix + matrix.T)

    def factor(self, diagonal: Array, multiplier_size: float) -> None:
        self._diagonal = self._with_sums(diagonal)
        self._interface_scale = np.where(self.is_interface_equation, multiplier_size, 1.0)
        self.banded.factor(diagonal[self.interior], multiplier_size)

    def solve(self, rhs: Array) -> Array:
        unknowns = np.zeros(self._size)
        unknowns[self.interior] = self.banded.solve(rhs[self.interior])
        return unknowns

    def solve_given(self, rhs: Array, interface_steps: Array) -> Array:
        """As `solve`, but the interface takes these steps."""
        given = np.zeros(self.stretched_size)
        given[self.interface] = interface_steps * self._interface_scale
        pushed = self._stretched_matrix.times(given)
        return given[: self._size] + self.solve(rhs - pushed[: self._size])

    def use_change(self, rhs: Array) -> Array:
        """And after it the `interface_residual`, if the interface stays where it is."""
        of_border = self.banded.border_of_solution(rhs[self.interior])
        change = sums_at(self._places, of_border, self._cell_count + len(self.interface))
        residual = change[self._cell_count :]
        residual -= self._with_sums(rhs)[self.interface]
        residual *= self._interface_scale
        return change

    def interface_residual(self, rhs: Array, unknowns: Array, interface_steps: Array) -> Array:
        """Of the interface's rows, if it takes these steps and the interior those of `unknowns`."""
        steps, scale = self._with_sums(unknowns), self._interface_scale
        steps[self.interface] = interface_steps * scale
        unmet = self._stretched_matrix.times(steps) + self._diagonal * steps - self._with_sums(rhs)
        return np.asarray(unmet[self.interface] * scale)

    def interface_error(self, residual: Array, multiplier_size: float) -> float:
        """The most by which such a residual leaves one of the interface's equations unmet."""
        return float(np.abs(residual * self.is_interface_equation).max() / multiplier_size)

    def _with_sums(self, per_unknown: Array) -> Array:
        return np.concatenate([per_unknown, np.zeros(self.stretched_size - self._size)])

    def bordered(self) -> Array:
        return self.banded.bordered()

    def schur_blocks(self, bordered: Array) -> tuple[SchurBlock, ...]:
        return ()  # They are part of the frontal matrices.

    def frontal_matrices(
        self, bordered: Array, diagonal: Array, multiplier_size: float
    ) -> tuple[FrontalMatrix, ...]:
        """They add up to `bordered` less the interface's own corner of K."""
        diagonal, own = self._with_sums(diagonal), np.arange(len(self._in_front))
        scales = np.where(self._is_equation, multiplier_size, 1.0)
        matrix = bordered.copy()
        matrix[:, : len(own)] -= self._W_of_interface
        matrix[own, own] -= diagonal[self._in_front]
        scale = np.ones(len(matrix))
        scale[own] = scales[self._in_front]
        matrix *= scale
        matrix *= scale[:, None]
        frontals = [FrontalMatrix(self._of_front, matrix)]
        for unknowns, (trajectories, off_diagonal) in self._spokes:
            # The sums' equations have nothing on the diagonal, so none of it is counted twice.
            matrix, scale = off_diagonal + np.diag(diagonal[unknowns]), scales[unknowns]
            frontals.append(FrontalMatrix(trajectories, -matrix * scale * scale[:, None]))
        return tuple(frontals)


# --- The fleet's own subproblem, by one small QR per stage
#
# It has no dynamics, but may have hundreds of inequalities per stage, so a band would be wide. Its
# variables are of three kinds:
#
# - A column singleton appears in one equation alone, as a limit's own variable or its excess does.
#   It only makes that equation less stiff, so it is folded into the equation's weight.
# - The totals of one stage are tied only by that stage's equations.
# - The peaks alone tie the stages together. There is at most one per shared row.
#
# So each stage's totals are eliminated by themselves, which leaves one tiny system in the peaks. QR
# does that without squaring the weights, which span many orders of magnitude.

# One large Cholesky factorisation does an operation about this much sooner than the small QRs do.
_SPEED_OF_CHOLESKY = 100


class StagewiseKkt:
    def __init__(self, subproblem: Subproblem) -> None:
        rows, columns, entries = subproblem.equations
        self._by_stage = horizon, self._shared_rows = subproblem.start_use.shape
        stage = subproblem.identities.stage
        self._matrix = subproblem.equations.with_transpose()

        # The positions of each kind among the unknowns.
        self._cells, self._totals, self._use_factors = subproblem.use
        self._peaks = np.flatnonzero(stage == horizon)
        self._equations = np.flatnonzero(subproblem.is_equation)
        self._is_singleton = ~subproblem.is_equation
        self._is_singleton[self._totals] = self._is_singleton[self._peaks] = False
        on_singleton = self._is_singleton[columns]
        self._singletons = subproblem.equations.where(on_singleton)

        # Each stage has a dense matrix, with its equations as rows, and its totals and then the
        # peaks as columns. `index` says where in it each unknown goes.
        stages = stage[self._equations]
        in_stage = np.arange(len(stages)) - np.searchsorted(stages, stages)
        self._equation_places = stages, in_stage
        index: Indices = np.zeros(subproblem.size, dtype=np.intp)
        index[self._equations] = in_stage
        index[self._totals] = self._cells % self._shared_rows
        index[self._peaks] = self._shared_rows + np.arange(len(self._peaks))
        most_equations = int(in_stage.max(initial=-1)) + 1
        self._dense = np.zeros((horizon, most_equations, self._shared_rows + len(self._peaks)))
        rows, columns = rows[~on_singleton], columns[~on_singleton]
        self._dense[stage[rows], index[rows], index[columns]] = entries[~on_singleton]

        # The root also factors the Schur complement, so that counts too.
        schur_work = len(self._cells) ** 3 // _SPEED_OF_CHOLESKY
        self.work = self._dense.size * self._shared_rows + schur_work

    def factor(self, diagonal: Array, multiplier_size: float) -> None:
        horizon, equations, columns = self._dense.shape
        totals = self._shared_rows
        self._diagonal = diagonal
        singletons = self._singletons
        compliance = np.bincount(
            singletons.rows, singletons.entries**2 / diagonal[singletons.columns], len(diagonal)
        )
        self._weights = 1 / (compliance - diagonal)[self._equations]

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

    def solve(self, rhs: Array) -> Array:
        # A very stiff equation magnifies round-off, which one step of refinement takes out again.
        first = self._solved(rhs)
        return first + self._solved(rhs - self._matrix.times(first) - self._diagonal * first)

    def _solved(self, rhs: Array) -> Array:
        # Fold the singletons into the equations, and the equations into the totals and peaks.
        folded = np.divide(rhs, self._diagonal, out=np.zeros_like(rhs), where=self._is_singleton)
        wanted = (rhs - self._matrix.times(folded))[self._equations]
        answer = np.zeros_like(rhs)
        answer[self._equations] = self._weights * wanted
        reduced_rhs = rhs + self._matrix.times(answer)

        # Solve for the peaks, and then for each stage's totals.
        by_cell = np.zeros(len(self._fall_per_peak))
        by_cell[self._cells] = reduced_rhs[self._totals]
        peaks = self._inverse_of_peaks @ (reduced_rhs[self._peaks] - by_cell @ self._fall_per_peak)
        by_stage = by_cell.reshape(*self._by_stage, 1)
        totals = (self._inverse_R @ (self._inverse_R.mT @ by_stage)).ravel()
        answer[self._totals] = (totals - self._fall_per_peak @ peaks)[self._cells]
        answer[self._peaks] = peaks

        # Unfold the equations' multipliers, and then the singletons.
        unmet = self._matrix.times(answer)[self._equations] - wanted
        answer[self._equations] = self._weights * unmet
        equations, singletons, entries = self._singletons
        answer[singletons] = (rhs[singletons] - entries * answer[equations]) / self._diagonal[
            singletons
        ]
        return answer

    def use_change(self, rhs: Array) -> Array:
        changes = self._use_factors * self.solve(rhs)[self._totals]
        return sums_at(self._cells, changes, len(self._fall_per_peak))

    def bordered(self) -> Array:
        return np.zeros((0, 0))  # It never travels. The root calls `add_schur_complement`.

    def schur_blocks(self, bordered: Array) -> tuple[SchurBlock, ...]:
        return ()

    def add_schur_complement(self, matrix: Array, position: Indices) -> None:
        """Add `H K⁻¹ Hᵀ` to `matrix`, in which each cell has its `position` or is `ABSENT`."""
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
