"""QP solvers behind one question: which rows are active in `min ½‖y‖²` subject to `Gy <= room`?

The rows of G have length 1, and the most negative entry of `room`, if any is, is −1. So the
solvers' absolute tolerances mean the same in any units. Their answer is a proposal, which
`projection` verifies.
"""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, Protocol

import cvxopt
import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, Indices

NO_ROWS = np.zeros(0, dtype=np.intp)


class Backend(Protocol):
    is_instant: bool  # Whether a solve takes less time than a trip to a thread.
    pivots_first: bool  # Whether a new active set may be found by pivoting, without the solver.

    def active_rows(self, room: Array) -> Indices:
        """The solver's active set, which may be wrong or empty if it failed."""


class Cvxopt:
    # Huge bounds derail the interior-point start, and are never near the answer.
    _FAR = 100
    is_instant = False
    pivots_first = False

    def __init__(self, G: Array) -> None:
        self._G = G

    def active_rows(self, room: Array) -> Indices:
        near, size = np.flatnonzero(room < self._FAR), self._G.shape[1]
        problem = (np.eye(size), np.zeros(size), self._G[near], room[near])
        # Per-call options are thread-safe; the module's global ones belong to the application.
        # Loose tolerances do, since only the active set is used.
        options = {"show_progress": False, "maxiters": 40, "reltol": 1e-3, "feastol": 1e-3}
        try:
            found = cvxopt.solvers.qp(*map(cvxopt.matrix, problem), options=options)
        except (ValueError, ArithmeticError):  # How cvxopt often meets an infeasible QP.
            return NO_ROWS
        return near[np.ravel(found["z"]) > np.ravel(found["s"])]


class Daqp:
    pivots_first = True

    def __init__(self, G: Array) -> None:
        self._G = G
        self._model: Any = None
        self.is_instant = G.size < 5000

    def active_rows(self, room: Array) -> Indices:
        import daqp

        if not (room < 0).any():
            return NO_ROWS
        room = np.array(room)  # daqp refuses read-only arrays, and keeps the one it is given.
        if self._model is None:
            size = self._G.shape[1]
            self._model = daqp.Model()
            self._model.settings = {"primal_tol": 1e-10}
            flag, _ = self._model.setup(np.eye(size), np.zeros(size), np.array(self._G), room)
        else:
            flag = self._model.update(bupper=room)
        if flag >= 0:
            _, _, flag, info = self._model.solve()
            if flag > 0:
                return np.flatnonzero(info["lam"] > 0)
        self._model = None
        return NO_ROWS


def backend(name: str) -> Callable[[Array], Backend]:
    if name == "cvxopt":
        return Cvxopt
    if find_spec("daqp") is None:
        reason = 'daqp is not installed; install the extra "fast", or use "cvxopt"'
        raise ModelError(reason, "qp_solver")
    return Daqp
