"""QP solvers behind one question: what is the active set of `min ½‖y‖²` subject to `Gy <= room`?

A solver's own answer is only as good as its tolerances, and the certificate needs better. So only
its active set is used, and only as a proposal, which `projection.py` verifies and mends. A backend
may therefore be wrong, or give up, without harm to the result.

Each inequality has a normal of length 1, and the most negative entry of `room`, if any is negative,
is −1. So the solvers' absolute tolerances mean the same in any units.
"""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, Protocol

import cvxopt
import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, Indices

NONE_ACTIVE = np.zeros(0, dtype=np.intp)

# cvxopt is not shown inequalities with this much room. They would derail its starting point, and
# are hardly ever active, since the worst violation is 1.
_FAR_ROOM = 100
# These go with each call, since cvxopt's global options are the application's, and not thread-safe.
_CVXOPT_OPTIONS = {
    "show_progress": False,
    "maxiters": 40,  # A QP that takes more is probably infeasible, which cvxopt never reports.
    "reltol": 1e-3,  # Loose tolerances are enough to tell which inequalities are active.
    "feastol": 1e-3,
}

# daqp ignores a violation below this. Its default would miss some that the projection rejects.
_DAQP_TOLERANCE = 1e-10
# With fewer entries in G than this, daqp has finished before a thread would have started.
_INSTANT_ENTRIES = 5000


class Backend(Protocol):
    """A solver for one matrix G, which is asked about one `room` after another."""

    is_instant: bool  # Whether a solve takes less time than a trip to a thread.
    pivots_first: bool  # Whether a new active set may be found by pivoting, without the solver.

    def active_set(self, room: Array) -> Indices:
        """The indices of the active inequalities. They may be wrong, or none if it failed."""


# What makes a backend from its G.
BackendFactory = Callable[[Array], Backend]


class Cvxopt:
    """An interior-point solver, which starts afresh at each call."""

    is_instant = False
    pivots_first = False

    def __init__(self, G: Array) -> None:
        self._G = G

    def active_set(self, room: Array) -> Indices:
        near = np.flatnonzero(room < _FAR_ROOM)
        size = self._G.shape[1]
        try:
            found = cvxopt.solvers.qp(
                P=cvxopt.matrix(np.eye(size)),
                q=cvxopt.matrix(np.zeros(size)),
                G=cvxopt.matrix(self._G[near]),
                h=cvxopt.matrix(room[near]),
                options=dict(_CVXOPT_OPTIONS),
            )
        except (ValueError, ArithmeticError):  # How cvxopt often meets an infeasible QP.
            return NONE_ACTIVE
        # Of an inequality's multiplier and its room left, one tends to 0. The larger shows which.
        multipliers = np.ravel(found["z"])
        room_left = np.ravel(found["s"])
        return near[multipliers > room_left]


class Daqp:
    """An active-set solver, which keeps its workspace and starts from its last answer."""

    pivots_first = True

    def __init__(self, G: Array) -> None:
        self._G = G
        self._workspace: Any = None
        self.is_instant = G.size < _INSTANT_ENTRIES

    def active_set(self, room: Array) -> Indices:
        import daqp

        if not (room < 0).any():  # Then y = 0 is the answer.
            return NONE_ACTIVE
        room = np.array(room)  # daqp refuses read-only arrays, and keeps the one it is given.
        if self._workspace is None:
            size = self._G.shape[1]
            self._workspace = daqp.Model()
            self._workspace.settings = {"primal_tol": _DAQP_TOLERANCE}
            flag, _ = self._workspace.setup(np.eye(size), np.zeros(size), np.array(self._G), room)
        else:
            flag = self._workspace.update(bupper=room)
        if flag >= 0:  # daqp's flags are negative for a failure, and positive for a solution.
            _, _, flag, info = self._workspace.solve()
            if flag > 0:
                multipliers = info["lam"]
                return np.flatnonzero(multipliers > 0)
        self._workspace = None  # After a failure it is no place to start from.
        return NONE_ACTIVE


def backend_named(name: str) -> BackendFactory:
    """The backend that `Settings.qp_solver` names. Raises if it is not installed."""
    if name == "cvxopt":
        return Cvxopt
    if find_spec("daqp") is None:
        reason = 'daqp is not installed; install the extra "fast", or use "cvxopt"'
        raise ModelError(reason, "qp_solver")
    return Daqp
