"""One agent's subproblem of a decomposition method, for any convex cost.

`local/qp/response.py` answers prices far sooner, but only for a strictly convex cost and hard
limits. This takes all that `local/prices.py` states, and solves by the interior-point method:

- At a price λ, the plan minimises `cost − λᵀslack`. That is the step of dual decomposition.
- Under a penalty ρ, it minimises `cost − λᵀr + ½ρ‖r‖²` with `r <= slack`, as ADMM needs. For a
  balance, `r = slack`.
- Within a least slack, it minimises the cost alone. That is the step of primal decomposition.

Each is the agent's own `Subproblem` with a few more variables and equations. Only their costs
change from call to call, so each keeps its matrix, and starts from its last solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from asyncmpc.errors import ConvergenceError, InfeasibleError, ModelError
from asyncmpc.local.ipm.building import subproblem_of
from asyncmpc.local.ipm.diagnosis import diagnose, has_no_plan, least_use
from asyncmpc.local.ipm.iterate import minimiser
from asyncmpc.local.ipm.kkt import BandedKkt
from asyncmpc.local.ipm.lagrangian import Lagrangian, Point
from asyncmpc.local.ipm.subproblem import (
    ABSENT,
    Interface,
    Objective,
    Sparse,
    Subproblem,
    applicable_plan,
)
from asyncmpc.local.ocp import OCP, Plan
from asyncmpc.local.prices import Priced, Slack, flat
from asyncmpc.model.arrays import Array, Indices, Mask

_NONE = np.zeros(0, dtype=np.intp)
_NO_USE = Sparse(_NONE, _NONE, np.zeros(0))
# At a plain price, a part that nothing bounds would run away once the price is above its own. So
# there it stops at this many times what the agent's slack typically moves.
_LARGEST_PART = 1e3


@dataclass(frozen=True, slots=True, eq=False)
class PricedPlan:
    plan: Plan
    parts: Array
    price: Array
    slack: Array
    cost: float  # Of the plan and the parts, with no price in it.


class _Variables(NamedTuple):
    """One for each of the `chosen` slacks, which is `sign` times the variable."""

    chosen: Mask
    sign: int
    lower: float


class ConvexResponder:
    """Its methods are heavy, and belong in a thread."""

    def __init__(self, name: str, agent: int, ocp: OCP, state: Array, priced: Priced) -> None:
        """In `ocp`, the copies must be open, and begin at the states that were measured."""
        self._name = name
        self._ocp = ocp
        self._state = state
        self._priced = priced
        self._slack = Slack(priced, agent, ocp)
        self._is_fed = np.diff(self._slack.on_plan.indptr) > 0
        self._is_fed[self._slack.parts.prices] = True
        self._programs: dict[object, _Program] = {}

    @np.errstate(all="ignore")  # The cost of an absurd plan may overflow.
    def proposed(self, inputs: Array, last: PricedPlan | None, price: Array) -> PricedPlan:
        """The parts and the copies stay those of the `last` plan."""
        dynamics, parts = self._ocp.dynamics, np.zeros(len(self._slack.parts.prices))
        if last is not None:
            dynamics, parts = dynamics.given(last.plan.copies), last.parts
        return self._priced_plan(dynamics.run(self._state, inputs), parts, price)

    def at_price(self, price: Array) -> PricedPlan:
        program = self._program("price", [])
        plan, parts, _ = self._solved(program, program.at_price(price))
        return self._priced_plan(plan, parts, price)

    def under_penalty(self, price: Array, penalty: Array) -> PricedPlan:
        is_side = self._is_fed & ~self._priced.is_balance
        variables = [_Variables(self._is_fed, 1, -np.inf), _Variables(is_side, 1, 0.0)]
        program = self._program("penalty", variables)
        nothing = np.zeros_like(price)
        objective = program.with_costs([(-price, penalty), (nothing, nothing)], least=nothing)
        found = self._priced_plan(*self._solved(program, objective)[:2], price)
        return replace(found, price=np.maximum(price - penalty * found.slack, self._priced.floor))

    def within(self, least: Array, max_price: Array) -> PricedPlan:
        """A balance is to be met exactly, and may fall short on either side."""
        is_balance, may_miss = self._priced.is_balance, self._is_fed & (max_price < np.inf)
        variables = [
            _Variables(self._is_fed & ~is_balance, 1, 0.0),  # What it leaves beyond the least.
            _Variables(may_miss, -1, 0.0),  # By how much it falls short.
            _Variables(may_miss & is_balance, 1, 0.0),  # By how much it overshoots a balance.
        ]
        program = self._program(may_miss.tobytes(), variables)
        nothing = np.zeros_like(least)
        costs = [(nothing, nothing), (max_price, nothing), (max_price, nothing)]
        plan, parts, price = self._solved(program, program.with_costs(costs, least))
        found = self._priced_plan(plan, parts, price)

        # Where no plan can change a slack, the program has no equation for it.
        miss = np.where(program.has_equation, 0.0, least - found.slack)
        is_missed = ~np.isclose(np.where(is_balance, miss, np.maximum(miss, 0)), 0)
        if np.isinf(max_price[is_missed]).any():
            raise self._out_of_reach()
        price[is_missed] = np.copysign(max_price, miss)[is_missed]
        return replace(found, price=price.clip(self._priced.floor).clip(-max_price, max_price))

    def _priced_plan(self, plan: Plan, parts: Array, price: Array) -> PricedPlan:
        cost = self._ocp.cost(plan) + self._slack.parts.cost(parts)
        return PricedPlan(plan, parts, price, self._slack.of(plan, parts), cost)

    @cached_property
    def _own(self) -> Subproblem:
        return subproblem_of(self._ocp, self._state, self._priced.fleet.scales)

    def _program(self, key: object, variables: Sequence[_Variables]) -> "_Program":
        if key not in self._programs:
            self._programs[key] = _Program(self._own, self._slack, variables)
        return self._programs[key]

    def _solved(self, program: "_Program", objective: Objective) -> tuple[Plan, Array, Array]:
        """The plan, the parts, and the multipliers of the slacks' equations."""
        if not self._own.is_infeasible and (unknowns := program.solve(objective)) is not None:
            plan = applicable_plan(self._own, unknowns[: self._own.size], abs(objective.constant))
            return plan, program.parts_at(unknowns), program.prices_at(unknowns)
        if has_no_plan(self._ocp, self._state):
            raise diagnose(self._ocp, self._state, self._name)
        if program.is_infeasible(objective):
            raise self._out_of_reach()
        if program is self._programs.get("price") and self._may_be_unbounded:
            reason = f"no best plan of {self._name!r} was found, so its cost may fall without end"
            raise ModelError(f"{reason}; respond with a penalty, or bound its inputs", "price")
        raise ConvergenceError(
            f"the problem of {self._name!r} could not be solved accurately, though it was not "
            "found infeasible; bring the prices and the penalty nearer to the size of its costs"
        )

    @property
    def _may_be_unbounded(self) -> bool:
        """Whether some input or copy has no weight of its own."""
        *_, of_inputs, of_copies = self._own.plan_map
        decided = np.append(of_inputs, of_copies)
        return not self._own.objective.hessian[decided[decided != ABSENT]].all()

    def _out_of_reach(self) -> InfeasibleError:
        return InfeasibleError(
            f"least_slack: no plan of {self._name!r} leaves that much slack; give a max_price, "
            "at which it may fall short",
            subsystem=self._name,
        )


class _Program:
    """The unknowns are the agent's own, then its parts, the further variables, and the equations.

    With further variables, each slack that can move has the equation
    `slack − least − Σ sign·variable = 0`, which is divided by how far that slack typically moves.
    """

    def __init__(self, own: Subproblem, slack: Slack, variables: Sequence[_Variables]) -> None:
        parts, stages = slack.parts, np.array([each.stage for each in slack.priced.labels], int)
        self._own, self._parts = own, parts
        self._moves = moves = parts.lower < parts.upper

        # The slack is `at_start + slopes · (own unknowns, parts)`.
        start, scale, *positions = own.plan_map
        places = np.concatenate([each.ravel() for each in positions])
        scales = flat(Plan(*map(np.resize, scale, map(np.shape, start))))
        known = np.flatnonzero(places != ABSENT)
        to_plan = sparse.csr_array((scales[known], (known, places[known])), (len(places), own.size))
        on_parts = sparse.eye_array(len(stages), format="csc")[:, parts.prices[moves]]
        self._slopes = sparse.hstack([slack.on_plan @ to_plan, on_parts], format="csr")
        self._at_start = slack.of(start, np.zeros(len(moves)))
        self._sizes: Array = abs(self._slopes).sum(axis=1)
        self.has_equation: Mask = (self._sizes > 0) & bool(variables)
        self._chosen = [each.chosen & self.has_equation for each in variables]

        # The new equations: one for each slack, and one for each two stages of a peak. Each has a
        # multiplier among the unknowns, and so its row is numbered after all the variables.
        every = sparse.eye_array(len(stages), format="csr")[self.has_equation]
        per_size = sparse.diags_array(1 / self._sizes[self.has_equation])
        of_slacks = [per_size @ every @ self._slopes]
        of_slacks += [-v.sign * every[:, at] for v, at in zip(variables, self._chosen, strict=True)]
        pairs = parts.equal_pairs[moves[parts.equal_pairs[:, 0]]]
        each_part = sparse.eye_array(len(moves), format="csr")[:, moves]
        of_peaks = (each_part[pairs[:, 0]] - each_part[pairs[:, 1]]).tocoo()
        added = sparse.hstack(of_slacks).tocoo()
        first = added.shape[1]
        self._equations = slice(first, first + added.shape[0])
        self._size = self._equations.stop + len(pairs)
        rows = [own.equations.rows, first + added.row, self._equations.stop + of_peaks.row]
        columns = [own.equations.columns, added.col, own.size + of_peaks.col]
        entries = [own.equations.entries, added.data, of_peaks.data]

        # Sorted by stage, the matrix is banded again.
        of_parts = stages[parts.prices]
        further = [stages[at] for at in (*self._chosen, self.has_equation)]
        by_stage = [own.identities.stage, of_parts[moves], *further, of_parts[pairs[:, 0]]]
        self._order: Indices = np.argsort(np.concatenate(by_stage), kind="stable")
        self._place = place = np.argsort(self._order)
        lowers = (np.full(at.sum(), v.lower) for v, at in zip(variables, self._chosen, strict=True))
        upper = parts.upper
        if not variables:
            has_no_end = np.isinf(upper) & (parts.weight == 0)
            upper = np.where(has_no_end, _LARGEST_PART * self._sizes.max(initial=1.0), upper)
        is_equation = self._joined(0, own.is_equation)
        is_equation[place[first:]] = 1
        self._subproblem = replace(
            own,
            is_equation=is_equation.astype(bool),
            lower=self._joined(-np.inf, own.lower, parts.lower[moves], *lowers),
            upper=self._joined(np.inf, own.upper, upper[moves]),
            equations=Sparse(
                place[np.concatenate(rows)], place[np.concatenate(columns)], np.concatenate(entries)
            ),
            use=_NO_USE,
            start_use=np.zeros((1, 0)),
            interface=Interface((), _NONE),
        )
        self._kkt = BandedKkt(self._subproblem)
        self._last: Array | None = None

    def at_price(self, price: Array) -> Objective:
        objective = self._objective([], [])
        paid = self._joined(0, np.asarray(self._slopes.T @ price))
        return objective._replace(linear=objective.linear - paid)

    def with_costs(self, costs: Sequence[tuple[Array, Array]], least: Array) -> Objective:
        """`costs` has the price and the Hessian of each kind of further variable, by slack."""
        sizes, pairs = self._sizes, list(zip(costs, self._chosen, strict=True))
        linear = [price[at] * sizes[at] for (price, _), at in pairs]
        residuals = (self._at_start - least)[self.has_equation] / sizes[self.has_equation]
        hessian = [curvature[at] * sizes[at] ** 2 for (_, curvature), at in pairs]
        return self._objective([*linear, residuals], hessian)

    def solve(self, objective: Objective) -> Array | None:
        found = minimiser(replace(self._subproblem, objective=objective), self._kkt, self._last)
        if found is None:
            return None
        self._last = found
        return found[self._place]

    def is_infeasible(self, objective: Objective) -> bool:
        """Whether an LP proves it so. The objective has the equations' constants."""
        return least_use(replace(self._subproblem, objective=objective), np.zeros(0)) == np.inf

    def parts_at(self, unknowns: Array) -> Array:
        values, first = np.zeros(len(self._moves)), self._own.size
        values[self._moves] = unknowns[first : first + self._moves.sum()]
        return values.clip(self._parts.lower, self._parts.upper)

    def prices_at(self, unknowns: Array) -> Array:
        prices = np.zeros(len(self._sizes))
        prices[self.has_equation] = -unknowns[self._equations] / self._sizes[self.has_equation]
        return prices

    def _objective(self, linear: Sequence[Array], hessian: Sequence[Array]) -> Objective:
        own, parts = self._own.objective, self._parts
        return Objective(
            constant=own.constant,
            linear=self._joined(0, own.linear, parts.price[self._moves], *linear),
            hessian=self._joined(0, own.hessian, 2 * parts.weight[self._moves], *hessian),
            offset=self._joined(0, own.offset),
        )

    def _joined(self, rest: float, *first: Array | Mask) -> Array:
        """A value for each unknown, in the order of their stages."""
        values, given = np.full(self._size, float(rest)), np.concatenate(first)
        values[: len(given)] = given
        return values[self._order]


class DualFunction:
    """A lower bound on one agent's least `cost + price·use`, for a certificate.

    The solve only supplies multipliers. The bound follows from those by `Lagrangian.dual_bound`,
    and so holds however inexact they are.
    """

    def __init__(self, ocp: OCP, state: Array, scales: Array) -> None:
        self._ocp = ocp
        self._state = state
        self._scales = scales
        self._last: Array | None = None

    def at(self, price: Array, cost_size: float) -> float:
        """`price` is by cell. The bound is −∞ if there is no least value, or none was found."""
        lagrangian, without_use, kkt = self._program
        if without_use.is_infeasible:
            return -np.inf
        objective = without_use.objective
        objective = objective._replace(linear=objective.linear + lagrangian.slope_of_price(price))
        self._last = minimiser(replace(without_use, objective=objective), kkt, self._last)
        if self._last is None:
            return -np.inf
        return lagrangian.dual_bound(Point(self._last, price), cost_size)

    @property
    def typical_use(self) -> Array:
        """By cell: the size of the use, when every variable moves by its scale."""
        lagrangian, *_ = self._program
        return np.asarray(np.abs(lagrangian.start_use) + lagrangian.reach())

    @cached_property
    def _program(self) -> tuple[Lagrangian, Subproblem, BandedKkt]:
        own = subproblem_of(self._ocp, self._state, self._scales)
        without_use = replace(own, use=_NO_USE, start_use=np.zeros((1, 0)))
        return Lagrangian(own), without_use, BandedKkt(without_use)
