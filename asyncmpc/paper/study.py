"""Run agents under an observer who sees everything, to measure how good their plans truly are."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from asyncmpc.control.preparation import build_nodes, longest_first_update, prepare
from asyncmpc.errors import ModelError
from asyncmpc.local.rows import SIDES
from asyncmpc.model.arrays import Array, number
from asyncmpc.model.base import checked, require_kind
from asyncmpc.model.scenario import Scenario
from asyncmpc.protocol.negotiation import GaveUp
from asyncmpc.results.step_result import PerAgent
from asyncmpc.results.trace import Recorder, Trace
from asyncmpc.control.central import CentralController
from asyncmpc.transport.channel import Links
from asyncmpc.transport.clock import new_clock
from asyncmpc.transport.tasks import StepTasks
from asyncmpc.transport.threads import SolverThreads

Ending = Literal["accurate", "stopped", "diverged", "out of time"]
# Prices this many times the optimal cost have left the problem behind.
_DIVERGED = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """The agents' last plans, judged against the central optimum. Never certified.

    Attributes
    ----------
    ending
        `"accurate"`: the observer ended the run. `"stopped"`: the agents did, by their own rule.
    violation
        How far the plans exceed a shared limit at worst, in the user's units; 0 if they keep all.
    gap
        Their cost minus the optimum. Plans that break a limit can cost less than the optimum.
    time_to_accuracy
        From when on the plans would have deserved a certificate; infinite if they never did.
    """

    method: str
    ending: Ending
    cost: float
    violation: float
    gap: float
    time_to_accuracy: float
    solve_time: float
    inputs: PerAgent[Array]
    plans: PerAgent[Array]
    iterations: PerAgent[int]
    trace: Trace
    status: Literal["uncertified"] = "uncertified"

    def __repr__(self) -> str:
        reached = self.time_to_accuracy
        accuracy = f"accurate from {reached:.3g} s" if reached < math.inf else "not accurate"
        return (
            f"{type(self).__name__}({self.method}, uncertified, {self.ending} at "
            f"{self.solve_time:.3g} s, {accuracy}, violation {self.violation:.3g}, "
            f"gap {self.gap:.3g})"
        )


def positive(value: object, field: str) -> float:
    result: float = checked(number, value, field)
    if not 0 < result < math.inf:
        raise ModelError(f"expected a positive number, got {value}", field)
    return result


class Study(Recorder):
    """One step of a scenario. Agents report their updates here, and read nothing back."""

    def __init__(self, scenario: Scenario, time_limit: float, *, observer_stops: bool) -> None:
        super().__init__()
        require_kind(scenario, Scenario, "scenario")
        self._scenario = scenario = scenario.replace(
            settings=scenario.settings.replace(method="apdg", handover=False)
        )
        self._time_limit = positive(time_limit, "time_limit")
        self._observer_stops = observer_stops
        self.wiring, self.nodes = build_nodes(scenario.problem, scenario.network, scenario.settings)
        self.step_data = prepare(self.nodes, scenario.initial_states)
        self._rows = self.step_data[0].rows
        self._positions = {node.name: index for index, node in enumerate(self.nodes)}
        # The observer repeats each response in a workspace of its own.
        self._responders = [
            node.begin(now)[0] for node, now in zip(self.nodes, self.step_data, strict=True)
        ]
        self._responses = [each.respond(np.zeros(len(self._rows))) for each in self._responders]
        self._iterations = [0] * len(self.nodes)
        self._optimum = 0.0
        self._accurate_since = math.inf
        self._ending: Ending = "out of time"
        self._threads = SolverThreads()
        self.tasks: StepTasks
        self.links: Links

    async def run(self, method: str, agent: Callable[[int], Awaitable[None]]) -> StudyResult:
        """Run `agent(index)` for every agent."""
        problem, settings = self._scenario.problem, self._scenario.settings
        central = await CentralController(problem, settings).step(self._scenario.initial_states)
        self._optimum = central.cost
        size = len(self.nodes)
        clock = new_clock(settings.clock, self._threads)
        self.tasks, self.links = StepTasks(clock), Links(self.wiring, clock, 0, self)
        clock.call_at(self._time_limit, self.end, self._ending)
        try:
            await self.tasks.run(partial(agent, index) for index in range(size))
        except GaveUp:
            self._ending = "out of time"
        finally:
            await self._threads.aclose()

        plans = [
            r.plan(each.point) for r, each in zip(self._responders, self._responses, strict=True)
        ]
        use = sum(now.terms.use.of(p) for now, p in zip(self.step_data, plans, strict=True))
        cost = sum(response.cost for response in self._responses)
        trace = self.links.trace()
        assert trace is not None
        return StudyResult(
            method=method,
            ending=self._ending,
            cost=cost,
            violation=max(0.0, float((SIDES * use - self._rows.limits * self._rows.scales).max())),
            gap=cost - self._optimum,
            time_to_accuracy=self._accurate_since,
            solve_time=self.tasks.finished_at or 0.0,
            inputs=PerAgent((plan.inputs[0] for plan in plans), problem.names),
            plans=PerAgent((plan.inputs for plan in plans), problem.names),
            iterations=PerAgent(self._iterations, problem.names),
            trace=trace,
        )

    def end(self, ending: Ending) -> None:
        if self.tasks.finished_at is None:
            self._ending = ending
            self.tasks.finish()

    async def halt_if_diverged(self, price: Array) -> None:
        if not price.max(initial=0.0) < _DIVERGED * (1 + abs(self._optimum)):
            self.end("diverged")
            await self.tasks.clock.sleep_until(math.inf)

    def update(self, agent: str, start: float, end: float, prices: Array, solved: bool) -> None:
        super().update(agent, start, end, prices, solved)
        index = self._positions[agent]
        self._iterations[index] += 1
        self._responses[index] = self._responders[index].respond(self._rows.from_user_units(prices))
        if not all(self._iterations) or not self._accurate():
            self._accurate_since = math.inf
            return
        self._accurate_since = min(self._accurate_since, end)
        # Passing through the target by luck does not count: hold it for as long again.
        hop = self.wiring.longest_fixed_delay + longest_first_update(self.wiring, self.nodes)
        if self._observer_stops and end >= 2 * self._accurate_since + 10 * hop:
            self.end("accurate")

    def _accurate(self) -> bool:
        fleet = self.nodes[0].fleet
        cost = sum(response.cost for response in self._responses)
        allowed = fleet.settings.absolute_gap + fleet.settings.relative_gap * abs(cost)
        slack = sum(response.slack for response in self._responses)
        return cost - self._optimum <= allowed and bool(np.all(slack >= -fleet.margin))
