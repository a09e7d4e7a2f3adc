"""Runs of the true plant that may be a better place to linearise than the plan itself.

A pass sees only the slopes along its plan, and those can mislead. Linearised when empty, a tank
seems to hold nothing, so no pass would ever start to fill it. A *true run* puts some inputs through
the plant's own function, and shows what the slopes hide. A linear model along such a run is exact
on it, and so keeps all the bounds that the run keeps.

A run only says where to linearise next. The plan that is applied always comes from the fleet.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.model.arrays import Array


class Side(NamedTuple):
    """The upper or the lower side of one entry of a bound."""

    bound: int  # Its position among the terms' bounds.
    entry: int
    is_upper: bool


class TrueRuns(NamedTuple):
    terms: Terms  # With the true dynamics.
    state: Array  # The measured one, from which each run starts.

    def of(self, inputs: Array) -> Plan | None:
        """None if they lead to where the plant is undefined."""
        with suppress(ModelError):
            return self.terms.dynamics.run(self.state, inputs)
        return None

    def broken_by(self, plan: Plan) -> set[Side]:
        """Which bounds, and not when or by how much: a poor model is often wrong about those."""
        broken = set()
        for position, bound in enumerate(self.terms.bounds):
            misses = bound.breaches(plan)
            for stage, entry in np.argwhere(misses).tolist():
                broken.add(Side(position, entry, is_upper=bool(misses[stage, entry] > 0)))
        return broken

    def if_better_than(self, plan: Plan) -> Plan | None:
        """The run of the plan's own inputs, if it breaks fewer bounds, or the same for less."""
        run = self.of(plan.inputs)
        if run is None:
            return None
        broken_by_run, broken_by_plan = self.broken_by(run), self.broken_by(plan)
        if broken_by_run != broken_by_plan:
            return run if broken_by_run.issubset(broken_by_plan) else None
        return run if self.terms.cost(run) < self.terms.cost(plan) else None

    @np.errstate(all="ignore")  # The run of an unstable plant may overflow, and then loses.
    def cheapest(self, plan: Plan, rivals: Iterable[Array], prices: Array) -> Plan:
        """Of the plan, and the runs of the `rivals` that keep all bounds.

        Each pays `prices` for its use. Otherwise an agent that the shared limit holds back would
        always prefer a greedy run, which the fleet cannot grant.
        """

        def cost_with_use(each: Plan) -> float:
            return self.terms.cost(each) + float(np.sum(prices * self.terms.use.of(each)))

        runs = filter(None, map(self.of, rivals))
        return min([plan, *(run for run in runs if not self.broken_by(run))], key=cost_with_use)
