"""The three orders of an iteration of `interior`, compiled by numba: factor, predict and correct.

A subproblem has some hundred unknowns, so NumPy spends its time on its many small calls. Here each
order is one call. The algebra is that of `iterate.py` and `kkt.py`, which explain it, and the names
are theirs. A plant that is not coupled is one with an empty interface.

NaN and infinity spread as they do in NumPy, since that is how a breakdown reaches the root. The
kernels only propose points. No certificate rests on them.

Only `compiled.py` imports this file, since numba is optional and slow to load.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np

from asyncmpc.local.ipm.iterate import (
    DUAL_REGULARISATION,
    PRIMAL_PER_BARRIER,
    PRIMAL_PER_MULTIPLIER,
    UNBLOCKED,
)
from asyncmpc.local.ipm.lagrangian import PLAUSIBLE
from asyncmpc.local.ipm.subproblem import Sparse
from asyncmpc.model.arrays import Array, Indices

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """It is cached on disk, releases the GIL, and divides by 0 as NumPy does."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


class Qp(NamedTuple):
    """What stays the same throughout a solve."""

    # The subproblem. Each mask is 1 where it applies, and 0 elsewhere.
    at_equations: Array
    at_own_variables: Array
    constant: float
    linear: Array
    hessian: Array
    offset: Array
    lower: Array
    upper: Array
    A: Sparse
    H: Sparse
    start_use: Array
    # Its finite bounds.
    bounded: Indices
    sign: Array
    # The banded part of K, and its border, with the unknowns numbered as in `interior`.
    interior: Indices
    width: int
    A_inside: Sparse
    W: Sparse
    border_size: int
    # The rest of K, which has the unknowns of any sums after the subproblem's own.
    interface: Indices
    at_interface_equations: Array
    A_stretched: Sparse
    stretched_size: int


class Factors(NamedTuple):
    """K at one point. Most of a band is 0, so its factors are kept as lists of entries."""

    diagonal: Array
    multiplier_size: float
    scale: Array  # Of the interior.
    pivots: Indices  # For each column of L, the row of K that it has on its diagonal.
    inverse_diagonal: Array  # Of U.
    # Both are without their diagonals, with the rows of K, and in the order of substitution.
    L: Sparse
    U: Sparse


# --- The orders


@kernel
def factored(
    qp: Qp,
    x: Array,
    price: Array,
    w: Array,
    z: Array,
    bound_residual: Array,
    barrier: float,
    least_multiplier_size: float,
) -> tuple[Any, ...]:
    """Returns `Factors`, the rhs, `W K⁻¹ Wᵀ`, and the fields of `AtPoint`."""
    at_variables = 1 - qp.at_equations
    of_multipliers = symmetric_times(qp.A, x) + transposed_times(qp.H, price, len(x))
    gradient = of_multipliers + (qp.linear + qp.hessian * qp.offset) + qp.hessian * x
    multiplier_size = largest(x * qp.at_equations + of_multipliers * at_variables)
    multiplier_size = max(multiplier_size, barrier, least_multiplier_size)

    primal = max(PRIMAL_PER_BARRIER * barrier, PRIMAL_PER_MULTIPLIER * multiplier_size)
    regularisation = primal * at_variables - DUAL_REGULARISATION / multiplier_size * qp.at_equations
    diagonal = sums_at(qp.bounded, z / w, len(x)) + qp.hessian + regularisation
    K = factors_of(qp, diagonal, multiplier_size)
    rhs = -gradient - per_unknown(qp, z / w * bound_residual)

    unbalanced = gradient + per_unknown(qp, z)
    corner = np.minimum(
        np.maximum(x - np.sign(of_multipliers) * (PLAUSIBLE * (1 + np.abs(x))), qp.lower), qp.upper
    )
    of_plan = of_multipliers * corner * qp.at_own_variables + qp.linear * x * qp.at_equations
    at_point = (
        qp.start_use + times(qp.H, x, len(price)),
        use_change_for(qp, K, rhs),
        total(w * z),
        qp.constant + total(qp.linear * x * at_variables + qp.hessian * (x + qp.offset) ** 2 / 2),
        np.maximum(largest(unbalanced * qp.at_equations), largest(bound_residual)),
        largest(unbalanced * qp.at_own_variables),
        largest(x * at_variables),
        total(of_plan) + total(price * qp.start_use),
    )
    return K, rhs, bordered(qp, K), at_point


@kernel
def predicted(
    qp: Qp, K: Factors, w: Array, z: Array, bound_residual: Array, rhs: Array, price_change: Array
) -> tuple[Any, ...]:
    """Returns the second-order term, and the fields of `AlongPredictor`."""
    dx = unknowns_for(qp, K, rhs, price_change)
    dw = -bound_residual - qp.sign * at(dx, qp.bounded)
    dz = -z - z / w * dw
    second_order = dw * dz / w
    along = (
        longest_step(w, dw),
        longest_step(z, dz),
        total(dw * z),
        total(w * dz),
        total(dw * dz),
        use_change_for(qp, K, per_unknown(qp, second_order)),
        use_change_for(qp, K, per_unknown(qp, -1 / w)),
    )
    return second_order, along


@kernel
def corrected(
    qp: Qp,
    K: Factors,
    w: Array,
    z: Array,
    bound_residual: Array,
    rhs: Array,
    second_order: Array,
    price_change: Array,
    second_order_weight: float,
    barrier: float,
) -> tuple[Any, ...]:
    """Returns the corrector's rhs, its Δx, Δw and Δz, and the fields of `AlongCorrector`."""
    rhs = rhs + per_unknown(qp, second_order_weight * second_order - barrier / w)
    dx = unknowns_for(qp, K, rhs, price_change)
    dw = -bound_residual - qp.sign * at(dx, qp.bounded)
    dz = barrier / w - z - second_order_weight * second_order - z / w * dw
    change = use_change(qp, K, rhs, dx, price_change[len(qp.start_use) :])
    return rhs, dx, dw, dz, (longest_step(w, dw), longest_step(z, dz), change)


# --- The Newton system, with the interface as so many more prices and uses


@kernel
def unknowns_for(qp: Qp, K: Factors, rhs: Array, price_change: Array) -> Array:
    rhs = rhs - transposed_times(qp.H, price_change, len(rhs))
    if not len(qp.interface):
        return solved(qp, K, rhs)
    given = with_interface(qp, K, np.zeros(0), price_change[len(qp.start_use) :])
    pushed = symmetric_times(qp.A_stretched, given)
    return given[: len(rhs)] + solved(qp, K, rhs - pushed[: len(rhs)])


@kernel
def use_change_for(qp: Qp, K: Factors, rhs: Array) -> Array:
    return use_change(qp, K, rhs, solved(qp, K, rhs), np.zeros(len(qp.interface)))


@kernel
def use_change(qp: Qp, K: Factors, rhs: Array, dx: Array, interface_steps: Array) -> Array:
    """`H Δx`, and after it the residuals of the interface's rows."""
    cells = len(qp.start_use)
    change = times(qp.H, dx, cells + len(qp.interface))
    if len(qp.interface):
        steps = with_interface(qp, K, dx, interface_steps)
        unmet = symmetric_times(qp.A_stretched, steps)
        for i in range(len(dx)):
            unmet[i] += K.diagonal[i] * steps[i] - rhs[i]
        for place, i in enumerate(qp.interface):
            change[cells + place] = unmet[i] * interface_scale(qp, K, place)
    return change


@kernel
def with_interface(qp: Qp, K: Factors, dx: Array, interface_steps: Array) -> Array:
    steps = np.zeros(qp.stretched_size)
    for i, step in enumerate(dx):
        steps[i] = step
    for place, i in enumerate(qp.interface):
        steps[i] = interface_steps[place] * interface_scale(qp, K, place)
    return steps


@kernel
def interface_scale(qp: Qp, K: Factors, place: int) -> float:
    return K.multiplier_size if qp.at_interface_equations[place] else 1.0


# --- The banded part of K, by LU with partial pivoting
#
# While it is factored, entry (i, j) is at `band[i, j − i + width]`. Swapping rows widens U to twice
# the width.


@kernel
def factors_of(qp: Qp, diagonal: Array, multiplier_size: float) -> Factors:
    size, width = len(qp.interior), qp.width
    scale, band = np.ones(size), np.zeros((size, 3 * width + 1))
    for i, unknown in enumerate(qp.interior):
        scale[i] = multiplier_size if qp.at_equations[unknown] else 1.0
        band[i, width] = diagonal[unknown] * scale[i] ** 2
    rows, columns, entries = qp.A_inside
    for e, entry in enumerate(entries):
        i, j = rows[e], columns[e]
        band[i, j - i + width] = band[j, i - j + width] = entry * multiplier_size

    L, in_L = room_for(size * width), 0
    pivots, last = np.arange(size), 0  # No row so far has an entry beyond the `last` column.
    for k in range(size):
        below, p = range(k + 1, min(k + width + 1, size)), k
        for i in below:
            if abs(band[i, k - i + width]) > abs(band[p, k - p + width]):
                p = i
        last = max(last, min(p + width, size - 1))
        pivot_row = band[k, width : last - k + width + 1]
        if p != k:
            pivots[k], pivots[p] = pivots[p], pivots[k]
            other = band[p, k - p + width :]
            for j in range(len(pivot_row)):
                pivot_row[j], other[j] = other[j], pivot_row[j]
        for i in below:
            if band[i, k - i + width]:
                factor = band[i, k - i + width] / pivot_row[0]
                add_to(band[i, k - i + width :], -factor, pivot_row)
                in_L = put(L, in_L, pivots[i], pivots[k], factor)

    U, in_U, inverse_diagonal = room_for(2 * size * width), 0, np.empty(size)
    for k in range(size - 1, -1, -1):
        inverse_diagonal[pivots[k]] = 1 / band[k, width]
        for j in range(1, min(2 * width + 1, size - k)):
            if band[k, width + j]:
                factor = band[k, width + j] / band[k, width]
                in_U = put(U, in_U, pivots[k], pivots[k + j], factor)
    L, U = first(L, in_L), first(U, in_U)
    return Factors(diagonal, multiplier_size, scale, pivots, inverse_diagonal, L, U)


@kernel
def solved(qp: Qp, K: Factors, rhs: Array) -> Array:
    """`K⁻¹ rhs` in the interior, and 0 at the interface."""
    y = at(rhs, qp.interior) * K.scale
    substitute(K.L, y)
    y *= K.inverse_diagonal
    substitute(K.U, y)
    return sums_at(qp.interior, at(y, K.pivots) * K.scale, len(rhs))


@kernel
def substitute(triangle: Sparse, y: Array) -> None:
    rows, columns, entries = triangle
    for e, entry in enumerate(entries):
        y[rows[e]] -= entry * y[columns[e]]


@kernel
def bordered(qp: Qp, K: Factors) -> Array:
    """`W K⁻¹ Wᵀ`. This is `solved` for all columns at once."""
    rows, columns, entries = qp.W
    Y = np.zeros((len(qp.interior), qp.border_size))
    for e, entry in enumerate(entries):
        Y[columns[e], rows[e]] += entry * K.scale[columns[e]]
    substitute_columns(K.L, Y)
    for i, inverse in enumerate(K.inverse_diagonal):
        for c in range(qp.border_size):
            Y[i, c] *= inverse
    substitute_columns(K.U, Y)
    matrix = np.zeros((qp.border_size, qp.border_size))
    for e, entry in enumerate(entries):
        add_to(matrix[rows[e]], entry * K.scale[columns[e]], Y[K.pivots[columns[e]]])
    return matrix


@kernel
def substitute_columns(triangle: Sparse, Y: Array) -> None:
    rows, columns, entries = triangle
    for e, entry in enumerate(entries):
        add_to(Y[rows[e]], -entry, Y[columns[e]])


# --- Vectors and sparse matrices. numba's own forms of these are slow to compile.


@kernel
def room_for(entries: int) -> Sparse:
    return Sparse(np.empty(entries, np.intp), np.empty(entries, np.intp), np.empty(entries))


@kernel
def put(matrix: Sparse, count: int, row: int, column: int, entry: float) -> int:
    """After its first `count` entries. Returns the new count."""
    matrix.rows[count], matrix.columns[count], matrix.entries[count] = row, column, entry
    return count + 1


@kernel
def first(matrix: Sparse, count: int) -> Sparse:
    """A copy, so that the spare room is not held."""
    rows, columns, entries = matrix
    return Sparse(rows[:count].copy(), columns[:count].copy(), entries[:count].copy())


@kernel
def times(matrix: Sparse, x: Array, size: int) -> Array:
    return sums_at(matrix.rows, matrix.entries * at(x, matrix.columns), size)


@kernel
def transposed_times(matrix: Sparse, x: Array, size: int) -> Array:
    return sums_at(matrix.columns, matrix.entries * at(x, matrix.rows), size)


@kernel
def symmetric_times(half: Sparse, x: Array) -> Array:
    return times(half, x, len(x)) + transposed_times(half, x, len(x))


@kernel
def per_unknown(qp: Qp, per_bound: Array) -> Array:
    return sums_at(qp.bounded, qp.sign * per_bound, len(qp.linear))


@kernel
def sums_at(positions: Indices, values: Array, size: int) -> Array:
    sums = np.zeros(size)
    for e, position in enumerate(positions):
        sums[position] += values[e]
    return sums


@kernel
def at(values: Array, positions: Indices) -> Array:
    found = np.empty(len(positions))
    for e, position in enumerate(positions):
        found[e] = values[position]
    return found


@kernel
def add_to(target: Array, factor: float, values: Array) -> None:
    for i in range(len(values)):
        target[i] += factor * values[i]


@kernel
def total(values: Array) -> float:
    found = 0.0
    for value in values:
        found += value
    return found


@kernel
def largest(values: Array) -> float:
    """In size, and NaN if any is."""
    found = 0.0
    for value in values:
        if abs(value) > found or np.isnan(value):
            found = abs(value)
    return found


@kernel
def longest_step(positive: Array, change: Array) -> float:
    """The step length at which the first entry reaches 0."""
    return 1 / largest(np.maximum(-change / positive, 1 / UNBLOCKED))
