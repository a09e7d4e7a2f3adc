"""An independent statement of one step in cvxpy, with states as variables, solved by Clarabel.

It takes only the validated data and the terminal set from asyncmpc; test_terminal.py checks those.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_discrete_are

from asyncmpc import Settings, terminal_ingredients


def over_time(table, key, time, count, size, absent):
    rows = getattr(table.schedule, key, None)
    if rows is None:
        constant = getattr(table, key)
        rows = [np.full(size, absent) if constant is None else constant]
    return np.array([rows[min(time + k, len(rows) - 1)] for k in range(count)], dtype=float)


def root(weight):
    values, vectors = np.linalg.eigh(weight)
    return vectors * np.sqrt(np.maximum(values, 0))


@dataclass
class Optimum:
    cost: float
    plans: list
    prices: np.ndarray


class Reference:
    def __init__(self, problem, settings=None, time=0):
        self.problem, self.settings, self.time = problem, settings or Settings(), time
        self.N, self.rows = problem.horizon, problem.shared.rows
        self.margin = self.settings.margin or 0.01 / (self.N + 1)
        self.terminal = terminal_ingredients(problem, settings)
        shared = problem.shared
        sides = [shared.min, shared.max, *(dict(shared.schedule or {}).values())]
        sizes = np.abs(np.vstack([side for side in sides if side is not None]))
        self.scale = np.where(np.isfinite(sizes), sizes, 0).max(axis=0)
        self.scale[self.scale == 0] = 1

    def limits(self, extra_margins):
        """Stage k tightened by k + extra_margins margins."""
        inset = np.outer(np.arange(self.N) + extra_margins, self.margin * self.scale)
        shared, span = self.problem.shared, (self.time, self.N, self.rows)
        lower = over_time(shared, "min", *span, -np.inf) + inset
        upper = over_time(shared, "max", *span, np.inf) - inset
        direct = sum(np.abs(s.D).sum(axis=1) for s in self.problem.subsystems if s.D is not None)
        fixed = np.broadcast_to(np.equal(direct, 0), self.rows)
        lower[0, fixed], upper[0, fixed] = -np.inf, np.inf
        return lower, upper

    def pushes(self, s):
        if s.E is None:
            return np.zeros((self.N, len(s.A)))
        return over_time(s, "d", self.time, self.N, s.E.shape[1], 0) @ s.E.T

    def terms(self, index, x, u):
        """Cost, expressions that must be <= 0, and shared use, for variables or for numbers."""
        s, N = self.problem.subsystems[index], self.N
        n, m = s.B.shape
        P = solve_discrete_are(s.A, s.B, s.Q, s.R)
        error = x - over_time(s, "x_ref", self.time, N + 1, n, 0)
        effort = u - over_time(s, "u_ref", self.time, N, m, 0)
        cost = cp.sum_squares(error[:-1] @ root(s.Q)) + cp.sum_squares(error[-1] @ root(P))
        cost += cp.sum_squares(effort @ root(s.R))
        cost += cp.sum(cp.multiply(over_time(s, "u_price", self.time, N, m, 0), u))
        excesses = []
        for of, value, first in (("u", u, 0), ("x", x[1:], 1)):
            for side, sign in (("max", 1), ("min", -1)):
                span = (self.time + first, N, value.shape[1], sign * np.inf)
                bound = over_time(s, f"{of}_{side}", *span)
                if (finite := np.isfinite(bound)).any():
                    excess = sign * (value[finite] - bound[finite])
                    if of == "x" and s.soft_weight:
                        cost += s.soft_weight * cp.sum_squares(cp.pos(excess))
                    else:
                        excesses.append(excess / np.maximum(1, np.abs(bound[finite])))
            if polytope := getattr(s, f"{of}_polytope"):
                excesses.append(value @ polytope.G.T - np.tile(polytope.h, (N, 1)))
        if len((terminal := self.terminal[index]).h):
            excesses.append((terminal.G @ x[-1] - terminal.h) / np.maximum(1, np.abs(terminal.h)))
        use = cp.Constant(np.zeros((N, self.rows)))
        use += 0 if s.C is None else x[:-1] @ s.C.T
        use += 0 if s.D is None else u @ s.D.T
        return cost, excesses, use

    def program(self, states, *, coupled=True, extra_margins=1):
        """The cvxpy problem, its input variables, and its shared constraints by side."""
        cost, use, constraints, inputs = 0, 0, [], []
        for index, s in enumerate(self.problem.subsystems):
            x, u = cp.Variable((self.N + 1, len(s.A))), cp.Variable((self.N, s.B.shape[1]))
            own_cost, excesses, own_use = self.terms(index, x, u)
            constraints += [
                x[0] == states[index],
                x[1:] == x[:-1] @ s.A.T + u @ s.B.T + self.pushes(s),
            ]
            constraints += [excess <= 0 for excess in excesses]
            cost, use = cost + own_cost, use + own_use
            inputs.append(u)
        shared = []
        for sign, bound in zip((-1, 1), self.limits(extra_margins), strict=True):
            if coupled and (finite := np.isfinite(bound)).any():
                shared.append((sign, finite, sign * use[finite] <= sign * bound[finite]))
        constraints += [constraint for _, _, constraint in shared]
        return cp.Problem(cp.Minimize(cost), constraints), inputs, shared

    def optimum(self, states, **options):
        """None if the tightened problem is infeasible."""
        program, inputs, shared = self.program([np.ravel(x) for x in states], **options)
        with warnings.catch_warnings(action="ignore"):
            program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        if "infeasible" in program.status:
            return None
        prices = np.zeros((self.N, self.rows))
        for sign, finite, constraint in shared:
            prices[finite] += sign * constraint.dual_value
        return Optimum(program.value, [u.value for u in inputs], prices)

    def evaluate(self, states, plans):
        """The plans' cost, worst local violation and total use, by rolling the model forward."""
        cost, worst, use = 0.0, 0.0, 0.0
        for index, (s, plan) in enumerate(zip(self.problem.subsystems, plans, strict=True)):
            path = [np.ravel(states[index])]
            for u, push in zip(plan, self.pushes(s), strict=True):
                path.append(s.A @ path[-1] + s.B @ u + push)
            own_cost, excesses, own_use = self.terms(
                index, cp.Constant(np.array(path)), cp.Constant(np.array(plan))
            )
            cost, use = cost + own_cost.value, use + own_use.value
            worst = max([worst, *(excess.value.max() for excess in excesses)])
        return float(cost), worst, use

    def verify(self, result, optimum=None):
        """Assert all that a certificate claims, and return the optimum it was judged against."""
        assert result.status == "certified"
        cost, local, use = self.evaluate(result.states, result.plans)
        lower, upper = self.limits(0)
        assert local <= 1e-6, f"a local constraint is broken by {local}"
        excess = (np.maximum(use - upper, lower - use) / self.scale).max()
        assert excess <= 1e-9, f"a shared limit is broken by {excess}"
        noise = 1e-7 * abs(cost) + 1e-9
        assert abs(result.cost - cost) <= noise
        allowed = self.settings.absolute_gap + self.settings.relative_gap * abs(cost)
        assert 0 <= result.gap_bound <= allowed + noise
        if optimum := optimum or self.optimum(result.states):
            assert cost - optimum.cost <= result.gap_bound + noise, "the gap bound is false"
        return optimum


def verify_binding(problem, result, settings=None, time=0):
    """Judge a result, and insist that the shared limit really was in the way."""
    optimum = Reference(problem, settings, time).verify(result)
    assert np.abs(optimum.prices).max() > 1e-5, "the shared limit does not bind"
    return optimum
