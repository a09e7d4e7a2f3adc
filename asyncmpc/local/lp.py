"""Linear and mixed-integer linear programmes. This is the only file that calls HiGHS.

    minimise  costᵀx    subject to  row_lower <= A x <= row_upper,  lower <= x <= upper.

`solve` takes that form. `largest` and `least_widening` put questions about a polytope into it, for
terminal sets and for QPs that have barely any room. `Milp` builds one row by row, for the master
problem of Benders decomposition.

HiGHS drops matrix entries of 1e-9 or less, so callers scale their rows and columns first. It is
called through `highspy`, since the copy inside SciPy prints lines that cannot be turned off.

A run has no time limit, so that its answer does not depend on the processor's speed. One whose
answer is no longer wanted is stopped by its `Interruption`.
"""

import copy
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from enum import Enum, auto
from typing import NamedTuple, Self, TypeVar

import highspy
import numpy as np
from scipy import sparse

from asyncmpc.model.arrays import Array, Indices

T = TypeVar("T")
Options = Mapping[str, bool | int | float | str]


class NoAnswer(Enum):
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    UNKNOWN = auto()  # HiGHS refused the model, failed, or reached a limit. That proves nothing.


class Optimum(NamedTuple):
    x: Array
    cost: float


_PROVED = {
    highspy.HighsModelStatus.kInfeasible: NoAnswer.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: NoAnswer.UNBOUNDED,
}


def solve(
    cost: Array,
    A: sparse.csr_array,
    row_bounds: tuple[Array, Array],
    bounds: tuple[Array, Array],
    options: Options,
    is_integer: Sequence[bool] = (),
) -> Optimum | NoAnswer:
    """With integer variables, the best feasible point that was found counts as the optimum."""
    model, kinds = highspy.HighsLp(), highspy.HighsVarType
    model.num_row_, model.num_col_ = A.shape
    model.col_cost_ = cost.tolist()
    model.col_lower_, model.col_upper_ = (side.tolist() for side in bounds)
    model.row_lower_, model.row_upper_ = (side.tolist() for side in row_bounds)
    model.integrality_ = [kinds.kInteger if each else kinds.kContinuous for each in is_integer]
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_ = A.indptr.tolist()
    model.a_matrix_.index_ = A.indices.tolist()
    model.a_matrix_.value_ = A.data.tolist()

    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    if highs.passModel(model) == highspy.HighsStatus.kError:
        return NoAnswer.UNKNOWN
    (_INTERRUPTION.get() or Interruption()).run(highs)
    status = highs.getModelStatus()
    if any(is_integer):
        is_solved = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    else:
        is_solved = status == highspy.HighsModelStatus.kOptimal
    if not is_solved:
        return _PROVED.get(status, NoAnswer.UNKNOWN)
    x = np.array(highs.getSolution().col_value)
    # The cost is added up in order. The last bit of HiGHS's own sum differs between its versions.
    return Optimum(x, float(np.cumsum(cost * x)[-1]))


def lp_options(primal_tolerance: float, dual_tolerance: float) -> Options:
    """For an LP that is solved as it stands, with no presolve, to these feasibility tolerances."""
    return {
        "presolve": "off",
        "primal_feasibility_tolerance": primal_tolerance,
        "dual_feasibility_tolerance": dual_tolerance,
    }


# --- Running HiGHS in a thread that is not ours alone


class Interrupted(Exception):
    """It ends a job that nobody waits for, so that no half-finished answer is used or kept."""


class Interruption:
    """Lets another thread stop one job at its present run of HiGHS, or else at its next."""

    def __init__(self) -> None:
        self._requested = threading.Event()
        self._running: highspy.Highs | None = None

    def call(self, job: Callable[[], T]) -> T:
        token = _INTERRUPTION.set(self)
        try:
            return job()
        finally:
            _INTERRUPTION.reset(token)

    def request(self) -> None:
        self._requested.set()
        # The callbacks are added only at this point. HiGHS would otherwise wait for the GIL at
        # every iteration of every run.
        if (highs := self._running) is not None:
            for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
                callback.subscribe(lambda event: event.interrupt())

    def run(self, highs: highspy.Highs) -> None:
        # Each thread has a scheduler, which the first run there sizes. Any later run that asks for
        # other `threads` fails. So we neither take the application's, nor leave it ours.
        highs.resetGlobalScheduler(True)
        self._running = highs  # Before the test below, so that no request falls between the two.
        try:
            if not self._requested.is_set():
                highs.run()
        finally:
            self._running = None
            highs.resetGlobalScheduler(True)
        if self._requested.is_set():
            raise Interrupted


_INTERRUPTION: ContextVar[Interruption | None] = ContextVar("interruption", default=None)


# --- LPs over a polytope

# The finest that HiGHS takes, and then a coarser one for a problem on which that fails.
_TOLERANCES = (1e-10, 1e-8)


def largest(objective: Array, G: Array, h: Array) -> float:
    """The maximum of `objectiveᵀv` over `Gv <= h`, which is the polytope's support function.

    Infinite if there is none or the solver is unsure, so the answer is always an upper bound.
    """
    length = float(np.linalg.norm(objective))
    if length == 0:
        return 0.0
    if not len(h):
        return math.inf
    cost, A, rows = -objective / length, sparse.csr_array(G), (np.full(len(h), -np.inf), h)
    far = np.full(len(objective), np.inf)
    for tolerance in _TOLERANCES:
        found = solve(cost, A, rows, (-far, far), lp_options(tolerance, tolerance))
        if isinstance(found, Optimum):
            return -found.cost * length
        if found is NoAnswer.UNBOUNDED:
            break
    return math.inf


def least_widening(G: Array, h: Array, widths: Array) -> float:
    """The least t >= −1 for which some v has `Gv <= h + t·widths`; −∞ if the solver is unsure."""
    last = np.eye(G.shape[1] + 1)[-1]  # It picks t out of (v, t).
    with_t = np.vstack([np.column_stack([G, -widths]), -last])
    return -largest(-last, with_t, np.append(h, 1.0))


# --- A mixed-integer programme that is built row by row

# A linear expression, as pairs of some variables and their factors: one for each, or one for all.
Sums = Sequence[tuple[Indices, Array | float]]

_MILP_OPTIONS: Options = {
    # The search is bounded by nodes and not by seconds, so that a run on the virtual clock repeats.
    "mip_max_nodes": 200,
    "mip_rel_gap": 1e-3,
    # These two cost more time than they save in programmes this small.
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
}


class Milp:
    def __init__(self) -> None:
        # By variable.
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._is_integer: list[bool] = []
        # By row.
        self._columns: list[Indices] = []
        self._factors: list[Array] = []
        self._sides: list[tuple[float, float]] = []

    def copy(self) -> Self:
        """One that can be added to, while this one stays as it is."""
        twin = copy.copy(self)
        vars(twin).update({name: list(values) for name, values in vars(self).items()})
        return twin

    def add_variables(
        self, count: int, lower: float = -np.inf, upper: float = np.inf, *, is_integer: bool = False
    ) -> Indices:
        first = len(self._lower)
        self._lower += [lower] * count
        self._upper += [upper] * count
        self._is_integer += [is_integer] * count
        return np.arange(first, first + count)

    def add_one_of_each(self, counts: Sequence[int]) -> Indices:
        """Sets of binary variables, with exactly one 1 in each set."""
        sets = [self.add_variables(count, 0, 1, is_integer=True) for count in counts]
        for members in sets:
            self.add_row([(members, 1.0)], lower=1, upper=1)
        return np.concatenate(sets)

    def add_row(self, sums: Sums, lower: float = -np.inf, upper: float = np.inf) -> None:
        columns, factors = _flat(sums)
        self._columns.append(columns[factors != 0])
        self._factors.append(factors[factors != 0])
        self._sides.append((lower, upper))

    def minimum(self, cost: Sums, gap: float) -> Array | NoAnswer:
        """The best variables that are found. The search ends early once they are within `gap`."""
        size = len(self._lower)
        starts = np.cumsum([0, *map(len, self._columns)])
        entries = np.concatenate(self._factors), np.concatenate(self._columns), starts
        row_lower, row_upper = np.transpose(self._sides)
        found = solve(
            np.bincount(*_flat(cost), minlength=size).astype(np.float64),
            sparse.csr_array(entries, shape=(len(self._sides), size)),
            (row_lower, row_upper),
            (np.array(self._lower), np.array(self._upper)),
            {**_MILP_OPTIONS, "mip_abs_gap": gap},
            self._is_integer,
        )
        return found.x if isinstance(found, Optimum) else found


def _flat(sums: Sums) -> tuple[Indices, Array]:
    columns = np.concatenate([variables for variables, _ in sums])
    factors = np.concatenate([np.full(len(variables), each, float) for variables, each in sums])
    return columns, factors
