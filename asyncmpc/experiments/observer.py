"""The observer, who sees every plan and knows the optimum, and the history that it keeps.

Plans are *accurate* when they would deserve a certificate:

- They cost no more than the optimum plus the allowed gap.
- They keep their own bounds, and the tightened shared limits to within one margin.

An iteration comes to some constraints from outside, and never quite meets them. Those are a
balance, a limit that has no margin, and the bounds of coupled plants, which are judged on a run of
the merged plant. They may be missed by `relative_gap` times their size. So accurate plans can cost
a little less than the optimum.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncmpc.control.algorithm.responses import Answer, QpResponse
from asyncmpc.control.node import Node
from asyncmpc.errors import ConvergenceError
from asyncmpc.experiments.result import Row
from asyncmpc.local.ipm.response import PricedPlan
from asyncmpc.local.limits import as_plan, fleet_ocp, limits_to_keep, shared_breach, tightened
from asyncmpc.local.ocp import OCP, Bound, Plan, run_together
from asyncmpc.local.relaxation import idlest_plan
from asyncmpc.local.step_data import StepData, totals_of
from asyncmpc.model.arrays import Array, least_sizes
from asyncmpc.protocol.certificate import Tolerance


class Assessment(NamedTuple):
    """The plans at the end of a run, and how good they truly are."""

    plans: list[Plan]
    totals: Array  # By stage and row, base included.
    cost: float
    gap: float
    violation: float


class Observer:
    """It is shown each new plan, and then adds up only what has changed."""

    def __init__(
        self,
        nodes: Sequence[Node],
        step_data: Sequence[StepData],
        optimal_cost: float,
        optimal_totals: Array,
        *,
        is_exact: bool,
    ) -> None:
        """A method that `is_exact` comes to the limits from inside, and may not miss them."""
        self.optimal_cost = optimal_cost
        self._nodes = nodes
        self._step_data = step_data
        fleet = nodes[0].fleet
        shared = step_data[0].shared
        constraints = step_data[0].constraints
        self.is_coupled = bool(fleet.reads)
        self._tolerance = Tolerance.of(fleet)
        self._current: dict[int, QpResponse | Plan] = {}
        self._feasible: dict[int, Plan] = {}  # Of an exact method: the last that it could apply.
        self._is_exact = is_exact

        # Each agent's part of the sums. For QP responses within margins, the slacks tell enough.
        self._costs = np.full(fleet.size, np.inf)
        self._slacks = np.zeros((fleet.size, len(constraints)))
        self._has_plans = False
        self._unseen: set[int] = set()  # The agents whose entries below are out of date.
        self._uses = np.zeros((fleet.size, *shared.base.shape))
        self._misses = np.zeros(fleet.size)  # Of their own bounds, at worst.
        self._are_feasible = np.zeros(fleet.size, dtype=bool)
        self._tightening = constraints.tightening
        self._slack_scales = constraints.scales[constraints.cell % max(fleet.shared.rows, 1)]

        self._written = fleet_ocp(fleet, shared)  # The limits as the user wrote them.
        with_margins = tightened(self._written, constraints.backoff)
        self.margins_fit = not shared_breach(with_margins, optimal_totals, np.abs(optimal_totals))
        # If not even the optimum keeps the margins, only the written limits are asked for.
        self._limits_to_keep = limits_to_keep(fleet, self._written, constraints, self.margins_fit)
        self._has_margins = fleet.margin > 0 and self.margins_fit
        if not is_exact:
            box, limits, *facets = self._limits_to_keep.bounds
            leeway = self._tolerance.relative_gap * fleet.scales
            bounds = [limits if self._has_margins else _widened(limits, leeway)]
            bounds += [_widened(f, (np.abs(f.quantity.on_inputs) * leeway).max(1)) for f in facets]
            self._limits_to_keep = replace(self._written, bounds=(box, *bounds))

    def see(self, agent: int, shown: Answer | Plan) -> None:
        """This is the agent's current plan from now on."""
        self._unseen.add(agent)
        self._current[agent] = shown.plan if isinstance(shown, PricedPlan) else shown
        if isinstance(shown, QpResponse) and self._has_margins:
            self._costs[agent], self._slacks[agent] = shown.found.cost, shown.found.slack
        else:
            self._has_plans = True

    def finds_accurate(self) -> bool:
        if not self._has_plans:  # A response keeps its own bounds.
            least_slack = self._slacks.sum(axis=0).min(initial=0.0)
            return least_slack >= -self._tolerance.margin and self._is_cheap(self._costs.sum())
        self._look()
        if not self._are_feasible.all():
            return False
        totals = self._totals()
        if not self._is_cheap(self._costs.sum() + self._written.cost(as_plan(totals))):
            return False
        magnitudes = np.abs(self._step_data[0].shared.base) + np.abs(self._uses).sum(axis=0)
        return shared_breach(self._limits_to_keep, totals, magnitudes) is None

    def gap_and_violation(self) -> tuple[float, float] | None:
        """Of the current plans, once every agent has one."""
        if len(self._current) < len(self._nodes):
            return None
        if not self._has_plans:
            excess = -(self._slacks.sum(axis=0) + self._tightening) * self._slack_scales
            return self._costs.sum() - self.optimal_cost, excess.max(initial=0.0)
        self._look()
        totals = as_plan(self._totals())
        cost = self._costs.sum() + self._written.cost(totals)
        return cost - self.optimal_cost, max(_excess(self._written, totals), self._misses.max())

    def assess(self) -> Assessment:
        """Judge the last plans against the limits as the user wrote them, with no margin."""
        ocps = [data.ocp for data in self._step_data]
        plans = [self._last_plan(agent) for agent in range(len(ocps))]
        if self.is_coupled:
            plans = run_together(ocps, plans)
        totals, _ = totals_of(self._step_data, plans)
        cost = sum(map(OCP.cost, ocps, plans)) + self._written.cost(as_plan(totals))
        violation = max(_excess(self._written, as_plan(totals)), *map(_own_miss, ocps, plans))
        return Assessment(plans, totals, cost, cost - self.optimal_cost, violation)

    def _look(self) -> None:
        """At the plans that are new. Coupled ones can be judged only all together."""
        if self.is_coupled and len(self._current) < len(self._nodes):
            return
        agents = range(len(self._nodes)) if self.is_coupled and self._unseen else self._unseen
        ocps = [self._step_data[agent].ocp for agent in agents]
        currents = (self._current[agent] for agent in agents)
        plans = [
            each if isinstance(each, Plan) else each.responder.rough_plan(each.found.point)
            for each in currents
        ]
        if self.is_coupled and plans:
            plans = run_together(ocps, plans)
        for agent, ocp, plan in zip(agents, ocps, plans, strict=True):
            self._costs[agent], self._uses[agent] = ocp.cost(plan), ocp.use.of(plan)
            self._misses[agent] = miss = _own_miss(ocp, plan)
            is_feasible = not miss or (self.is_coupled and self._nearly_keeps(ocp, plan))
            if (choices := self._step_data[agent].choices) is not None:
                is_feasible &= choices.made_by(plan.inputs) in choices.allowed()
            self._are_feasible[agent] = is_feasible
            if is_feasible:
                self._feasible[agent] = plan
        self._unseen = set()

    def _nearly_keeps(self, ocp: OCP, plan: Plan) -> bool:
        for bound in ocp.bounds:
            misses = bound.breaches(plan)
            missed_side = np.abs(np.where(misses > 0, bound.upper, bound.lower))
            size = np.maximum(missed_side, least_sizes(bound.lower, bound.upper))
            if (np.abs(misses) > self._tolerance.relative_gap * size).any():
                return False
        return True

    def _totals(self) -> Array:
        return np.asarray(self._step_data[0].shared.base + self._uses.sum(axis=0))

    def _is_cheap(self, cost: float) -> bool:
        return bool(
            cost < np.inf and cost - self.optimal_cost <= self._tolerance.allowed(abs(cost))
        )

    def _last_plan(self, agent: int) -> Plan:
        """An agent that never made one ignores the shared limits if it has a QP, or else idles."""
        node, data = self._nodes[agent], self._step_data[agent]
        last = (self._feasible if self._is_exact else self._current).get(agent)
        if isinstance(last, QpResponse):
            with suppress(ConvergenceError):  # Round-off swamps a plan once a run has diverged.
                return last.responder.plan(last.found.point)
            return last.responder.rough_plan(last.found.point)
        if last is not None:
            return last
        if node.fleet.settings.method != "interior":
            with suppress(ConvergenceError):
                responder, no_price = node.responder_and_price(data)
                return responder.plan(responder.respond(no_price).point)
        idle = idlest_plan(data.ocp, data.state)
        if data.choices is None:
            return idle
        return data.ocp.dynamics.run(data.state, data.choices.nearest(idle.inputs))


def _widened(bound: Bound, leeway: Array) -> Bound:
    return replace(bound, lower=bound.lower - leeway, upper=bound.upper + leeway)


def _excess(written: OCP, totals: Plan) -> float:
    misses = (bound.misses(totals) * ~bound.soft for bound in written.limits_and_facets)
    return max(float(np.abs(each).max(initial=0.0)) for each in misses)


def _own_miss(ocp: OCP, plan: Plan) -> float:
    return max(float(np.abs(bound.breaches(plan)).max(initial=0.0)) for bound in ocp.bounds)


# --- The history

# Beyond so many rows, every second one is dropped, and from then on they come half as often.
_MOST_ROWS = 2000


class History:
    """At first there is a row for as many plans as there are agents, which is one round."""

    def __init__(self, agents: int) -> None:
        self.rows: list[Row] = []
        self.plans_per_row = agents

    def add(self, row: Row) -> None:
        if len(self.rows) == _MOST_ROWS:
            del self.rows[1::2]
            self.plans_per_row *= 2
        self.rows.append(row)
