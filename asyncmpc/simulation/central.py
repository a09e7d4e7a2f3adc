"""The same problem solved as one QP, as a reference for the distributed answer."""

import asyncio
import time as wall
from collections.abc import Sequence
from typing import Any

import anyio.to_thread
import cvxopt
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from asyncmpc.errors import ConvergenceError
from asyncmpc.local.response import Responder
from asyncmpc.local.rows import SharedRows
from asyncmpc.model.arrays import Array
from asyncmpc.model.fleet import Fleet
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.problem import Problem
from asyncmpc.model.settings import Settings
from asyncmpc.protocol.certificate import Refutation
from asyncmpc.runtime import failures
from asyncmpc.runtime.briefing import brief, enlist, read_time
from asyncmpc.runtime.controller import require_no_event_loop
from asyncmpc.runtime.member import Situation
from asyncmpc.runtime.result import StepResult, step_result


class CentralController:
    """Sees every model and state, and solves the tightened problem in one piece.

    It runs no checks, so its results have `status="uncertified"`.
    """

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        _, self._members = enlist(problem, None, settings)
        self._problem = problem
        self._next_time = 0

    async def step(
        self, states: Any, *, time: int | None = None, forecast: Forecast | None = None
    ) -> StepResult:
        """As `Controller.step`. `solve_time` is wall time on either clock."""
        time = read_time(time, self._next_time)
        situations = brief(self._problem, self._members, states, time, forecast)
        self._next_time = time + 1
        return await anyio.to_thread.run_sync(self._solve, situations)

    def step_sync(
        self, states: Any, *, time: int | None = None, forecast: Forecast | None = None
    ) -> StepResult:
        """`step` for plain scripts, where no event loop is running."""
        require_no_event_loop()
        return asyncio.run(self.step(states, time=time, forecast=forecast))

    def _solve(self, situations: Sequence[Situation]) -> StepResult:
        started, rows = wall.perf_counter(), situations[0].rows
        pairs = list(zip(self._members, situations, strict=True))
        responders = [member.begin(now)[0] for member, now in pairs]
        price = np.zeros(len(rows))
        responses = [each.respond(price) for each in responders]
        if np.any(sum(response.slack for response in responses) < 0):
            size = max(float(np.linalg.norm(response.point)) for response in responses)
            price = _optimal_price(responders, size, rows, self._members[0].fleet)
            # At the optimal price the exact responses are the optimum, and keep every local bound.
            responses = [each.respond(price) for each in responders]
            if np.any(sum(r.slack for r in responses) < -self._members[0].fleet.margin):
                raise _inaccurate()
        plans = [each.plan(r.point) for each, r in zip(responders, responses, strict=True)]
        return step_result(
            self._members,
            situations,
            plans,
            status="uncertified",
            prices=rows.in_user_units(price),
            solve_time=wall.perf_counter() - started,
        )


def _optimal_price(
    responders: Sequence[Responder], size: float, rows: SharedRows, fleet: Fleet
) -> Array:
    """Multipliers of `Σ Hv <= Σ slack` in the joint QP, scaled so that v is about 1."""
    H = np.hstack([each.H for each in responders])
    slack = np.sum([each.base_slack for each in responders], axis=0)
    lengths = np.linalg.norm(H, axis=1)
    lengths[lengths == 0] = lengths.max() or 1.0
    size = max(size, float((-slack / lengths).max())) or 1.0
    H, slack = H / lengths[:, None], slack / lengths / size
    G: Any = sparse.block_diag([each.projector.polytope.G for each in responders], format="csr")
    h = np.concatenate([each.projector.polytope.h for each in responders]) / size
    G, h = G[np.flatnonzero(h < 1e6)], h[h < 1e6]

    # The total use is a variable of its own, which keeps the solver's matrices block diagonal.
    p, n = H.shape
    use = sparse.eye(p)
    try:
        found = cvxopt.solvers.qp(
            _to_cvxopt(sparse.diags(np.append(np.ones(n), np.zeros(p)))),
            cvxopt.matrix(np.zeros(n + p)),
            _to_cvxopt(sparse.block_diag([G, use])),
            cvxopt.matrix(np.append(h, np.minimum(slack, 1e6))),
            _to_cvxopt(sparse.hstack([sparse.csr_matrix(H), -use])),
            cvxopt.matrix(np.zeros(p)),
            options={"show_progress": False, "abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-9},
        )
    except (ValueError, ArithmeticError):
        found = None
    if found and max(found["primal infeasibility"], found["dual infeasibility"]) < 1e-6:
        price: Array = np.ravel(found["z"])[-p:] * size / lengths
        return price

    # cvxopt cannot tell infeasibility from failure. Find the least excess over the limits.
    blocks: Any = [[G, None], [sparse.csr_matrix(H), sparse.csr_matrix(-np.ones((p, 1)))]]
    joint: Any = sparse.bmat(blocks)
    least = linprog(
        np.append(np.zeros(n), 1), A_ub=joint.tocsr(), b_ub=np.append(h, slack), bounds=(None, None)
    )
    if least.status == 0 and least.fun is not None and least.fun > 1e-7:
        weights = -np.asarray(least["ineqlin"]["marginals"])[-p:]
        raise failures.infeasible(Refutation(weights * (weights > 1e-9)), rows, fleet)
    raise _inaccurate()


def _inaccurate() -> ConvergenceError:
    return ConvergenceError(
        "the central QP could not be solved accurately, though it was not found infeasible; "
        "rescale the model or shorten the horizon"
    )


def _to_cvxopt(matrix: Any) -> Any:
    entries = sparse.coo_matrix(matrix)
    values, rows, columns = (each.tolist() for each in (entries.data, entries.row, entries.col))
    return cvxopt.spmatrix(values, rows, columns, entries.shape)
