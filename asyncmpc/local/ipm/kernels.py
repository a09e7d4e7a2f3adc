"""The phases of an iteration of `interior`, compiled by numba: factor, predict, correct, advance.

A subproblem has some hundred unknowns, so NumPy spends its time on its many small calls. Here each
phase is one call. The algebra is that of `iterate.py` and `kkt.py`, which explain it. The unknowns
are x here, and a step is (dx, dw, dz). A plant that is not coupled is one with an empty interface.

NaN and infinity spread as they do in NumPy, since that is how a breakdown reaches the root. The
kernels only propose points. No certificate rests on them.

Only `compiled.py` imports this file, since numba is optional and slow to load.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.experimental import structref

from asyncmpc.local.ipm.subproblem import Sparse
from asyncmpc.model.arrays import Array, Indices

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """It is cached on disk, releases the GIL, and divides by 0 as NumPy does."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


class State(structref.StructRefProxy):
    """All that the kernels know of one subproblem. One reference is quick to pass."""

    # The constants of the method. Imported, they would outlive a change in numba's cache.
    primal_per_barrier: float
    primal_per_multiplier: float
    dual_regularisation: float
    unblocked: float
    plausible: float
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

    # The iterate. From here on, the kernels replace the fields.
    x: Array
    price: Array
    w: Array
    z: Array
    bound_residual: Array
    least_multiplier_size: float
    # K there. Most of a band is 0, so its factors are kept as lists of entries.
    diagonal: Array
    multiplier_size: float
    scale: Array  # Of the interior.
    pivots: Indices  # For each column of L, the row of K that it has on its diagonal.
    inverse_diagonal: Array  # Of U.
    L: Sparse  # Both are without their diagonals, by the rows of K, in the order of substitution.
    U: Sparse
    # The Newton step.
    rhs: Array
    second_order: Array
    corrector_rhs: Array
    dx: Array
    dw: Array
    dz: Array
    price_change: Array


@structref.register
class _StateType(numba.types.StructRef):
    pass


structref.define_proxy(State, _StateType, list(State.__annotations__))  # type: ignore[no-untyped-call]


@kernel
def new_state(fields: tuple[Any, ...]) -> State:
    return State(*fields)  # type: ignore[no-untyped-call]


# --- The phases


@kernel
def start(
    s: State, x: Array, price: Array, w: Array, z: Array, residual: Array, least_size: float
) -> None:
    s.x, s.price, s.w, s.z = x, price, w, z
    s.bound_residual, s.least_multiplier_size = residual, least_size


@kernel
def advance(s: State, primal_length: float, dual_length: float) -> tuple[Array, Array]:
    """Returns the new point."""
    s.x = s.x + s.dx * (primal_length + (dual_length - primal_length) * s.at_equations)
    s.price = s.price + dual_length * s.price_change[: len(s.price)]
    s.w = s.w + primal_length * s.dw
    s.z = s.z + dual_length * s.dz
    s.bound_residual = (1 - primal_length) * s.bound_residual
    return s.x, s.price


@kernel
def factored(s: State, barrier: float, with_test: bool) -> tuple[Any, ...]:
    """Returns the diagonal, the multipliers' size, `W K⁻¹ Wᵀ`, and the fields of `AtPoint`."""
    x, w, z, at_equations = s.x, s.w, s.z, s.at_equations
    of_multipliers = symmetric_times(s.A, x) + transposed_times(s.H, s.price, len(x))
    gradient = of_multipliers + (s.linear + s.hessian * s.offset) + s.hessian * x
    size = largest(x * at_equations + of_multipliers * (1 - at_equations))
    s.multiplier_size = size = max(size, barrier, s.least_multiplier_size)

    primal = max(s.primal_per_barrier * barrier, s.primal_per_multiplier * size)
    dual = s.dual_regularisation / size
    of_bounds = sums_at(s.bounded, z / w, len(x))
    s.diagonal = of_bounds + s.hessian + (primal * (1 - at_equations) - dual * at_equations)
    factor(s)
    s.rhs = -gradient - per_unknown(s, z / w * s.bound_residual)

    unbalanced = gradient + per_unknown(s, z)
    costs = s.linear * x * (1 - at_equations) + s.hessian * (x + s.offset) ** 2 / 2
    at_point = (
        s.start_use + times(s.H, x, len(s.price)),
        use_change_for(s, s.rhs),
        dot(w, z),
        s.constant + costs.sum(),
        np.maximum(largest(unbalanced * at_equations), largest(s.bound_residual)),
        largest(unbalanced * s.at_own_variables),
        largest(x * (1 - at_equations)),
        farkas_value(s, of_multipliers) if with_test else 0.0,
    )
    return s.diagonal, size, bordered(s), at_point


@kernel
def farkas_value(s: State, of_multipliers: Array) -> float:
    downhill = s.x - np.sign(of_multipliers) * (s.plausible * (1 + np.abs(s.x)))
    corner = np.minimum(np.maximum(downhill, s.lower), s.upper) * s.at_own_variables
    of_constants = dot(s.linear, s.x * s.at_equations)
    return dot(of_multipliers, corner) + of_constants + dot(s.price, s.start_use)


@kernel
def predicted(s: State, price_change: Array) -> tuple[Any, ...]:
    """Returns the fields of `AlongPredictor`."""
    w, z = s.w, s.z
    dx = unknowns_for(s, s.rhs, price_change)
    dw = -s.bound_residual - s.sign * at(dx, s.bounded)
    dz = -z - z / w * dw
    s.second_order = dw * dz / w
    return (
        longest_step(s, w, dw),
        longest_step(s, z, dz),
        dot(dw, z),
        dot(w, dz),
        dot(dw, dz),
        use_change_for(s, per_unknown(s, s.second_order)),
        use_change_for(s, per_unknown(s, -1 / w)),
    )


@kernel
def corrected(
    s: State, price_change: Array, second_order_weight: float, barrier: float
) -> tuple[float, float, Array]:
    second_order = second_order_weight * s.second_order
    s.corrector_rhs = s.rhs + per_unknown(s, second_order - barrier / s.w)
    s.dx = unknowns_for(s, s.corrector_rhs, price_change)
    s.dw = -s.bound_residual - s.sign * at(s.dx, s.bounded)
    s.dz = barrier / s.w - s.z - second_order - s.z / s.w * s.dw
    s.price_change = price_change
    return along_corrector(s)


@kernel
def refined(s: State, price_change: Array) -> tuple[float, float, Array]:
    dx = unknowns_for(s, np.zeros(len(s.x)), price_change)
    dw = -s.sign * at(dx, s.bounded)
    s.dx, s.dw, s.dz = s.dx + dx, s.dw + dw, s.dz - s.z / s.w * dw
    s.price_change = s.price_change + price_change
    return along_corrector(s)


@kernel
def along_corrector(s: State) -> tuple[float, float, Array]:
    change = use_change(s, s.corrector_rhs, s.dx, s.price_change[len(s.price) :])
    return longest_step(s, s.w, s.dw), longest_step(s, s.z, s.dz), change


# --- The Newton system, with the interface as so many more prices and uses


@kernel
def unknowns_for(s: State, rhs: Array, price_change: Array) -> Array:
    rhs = rhs - transposed_times(s.H, price_change, len(rhs))
    if not len(s.interface):
        return solved(s, rhs)
    given = with_interface(s, np.zeros(0), price_change[len(s.price) :])
    pushed = symmetric_times(s.A_stretched, given)
    return given[: len(rhs)] + solved(s, rhs - pushed[: len(rhs)])


@kernel
def use_change_for(s: State, rhs: Array) -> Array:
    return use_change(s, rhs, solved(s, rhs), np.zeros(len(s.interface)))


@kernel
def use_change(s: State, rhs: Array, dx: Array, interface_steps: Array) -> Array:
    """`H Δx`, and after it the residuals of the interface's rows."""
    cells = len(s.price)
    change = times(s.H, dx, cells + len(s.interface))
    if len(s.interface):
        steps, scale = with_interface(s, dx, interface_steps), interface_scale(s)
        unmet, diagonal = symmetric_times(s.A_stretched, steps), s.diagonal
        for place, i in enumerate(s.interface):
            own = diagonal[i] * steps[i] - rhs[i] if i < len(rhs) else 0.0
            change[cells + place] = (unmet[i] + own) * scale[place]
    return change


@kernel
def with_interface(s: State, dx: Array, interface_steps: Array) -> Array:
    steps, scale = np.zeros(s.stretched_size), interface_scale(s)
    add_to(steps, 1.0, dx)
    for place, i in enumerate(s.interface):
        steps[i] = interface_steps[place] * scale[place]
    return steps


@kernel
def interface_scale(s: State) -> Array:
    return (1 - s.at_interface_equations) + s.multiplier_size * s.at_interface_equations


# --- The banded part of K, by LU with partial pivoting
#
# While it is factored, entry (i, j) is at `band[i, j − i + width]`. Swapping rows widens U to twice
# the width. A row keeps its number in L and U wherever it is swapped to, so a solve swaps nothing,
# and only puts its answer in order by `pivots`.


@kernel
def factor(s: State) -> None:
    size, width, multiplier_size = len(s.interior), s.width, s.multiplier_size
    at_equations, diagonal = s.at_equations, s.diagonal
    scale, band = np.ones(size), np.zeros((size, 3 * width + 1))
    for i, unknown in enumerate(s.interior):
        scale[i] = multiplier_size if at_equations[unknown] else 1.0
        band[i, width] = diagonal[unknown] * scale[i] ** 2
    rows, columns, entries = s.A_inside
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
                multiple = band[i, k - i + width] / pivot_row[0]
                add_to(band[i, k - i + width :], -multiple, pivot_row)
                in_L = put(L, in_L, pivots[i], pivots[k], multiple)

    U, in_U, inverse_diagonal = room_for(2 * size * width), 0, np.empty(size)
    for k in range(size - 1, -1, -1):
        inverse_diagonal[pivots[k]] = 1 / band[k, width]
        for j in range(1, min(2 * width + 1, size - k)):
            if band[k, width + j]:
                multiple = band[k, width + j] / band[k, width]
                in_U = put(U, in_U, pivots[k], pivots[k + j], multiple)
    s.scale, s.pivots, s.inverse_diagonal = scale, pivots, inverse_diagonal
    s.L, s.U = first(L, in_L), first(U, in_U)


@kernel
def solved(s: State, rhs: Array) -> Array:
    """`K⁻¹ rhs` in the interior, and 0 at the interface."""
    y = at(rhs, s.interior) * s.scale
    substitute(s.L, y)
    y *= s.inverse_diagonal
    substitute(s.U, y)
    return sums_at(s.interior, at(y, s.pivots) * s.scale, len(rhs))


@kernel
def substitute(triangle: Sparse, y: Array) -> None:
    rows, columns, entries = triangle
    for e, entry in enumerate(entries):
        y[rows[e]] -= entry * y[columns[e]]


@kernel
def bordered(s: State) -> Array:
    """`W K⁻¹ Wᵀ`. This is `solved` for all columns at once."""
    (rows, columns, entries), scale, pivots = s.W, s.scale, s.pivots
    Y = np.zeros((len(s.interior), s.border_size))
    for e, entry in enumerate(entries):
        Y[columns[e], rows[e]] += entry * scale[columns[e]]
    substitute_columns(s.L, Y)
    for i, inverse in enumerate(s.inverse_diagonal):
        for c in range(Y.shape[1]):
            Y[i, c] *= inverse
    substitute_columns(s.U, Y)
    matrix = np.zeros((s.border_size, s.border_size))
    for e, entry in enumerate(entries):
        add_to(matrix[rows[e]], entry * scale[columns[e]], Y[pivots[columns[e]]])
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
def per_unknown(s: State, per_bound: Array) -> Array:
    return sums_at(s.bounded, s.sign * per_bound, len(s.linear))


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
def add_to(target: Array, multiple: float, values: Array) -> None:
    for i in range(len(values)):
        target[i] += multiple * values[i]


@kernel
def dot(one: Array, other: Array) -> float:
    found = 0.0
    for i, value in enumerate(one):
        found += value * other[i]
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
def longest_step(s: State, positive: Array, change: Array) -> float:
    """The step length at which the first entry reaches 0."""
    return 1 / largest(np.maximum(-change / positive, 1 / s.unblocked))
