"""One step of an experiment, and the decision that it is over.

An algorithm under study need not know when to stop, so three things decide that for it:

- The `Observer` sees every plan and knows the optimum. It says whether the plans are accurate.
- The `Study` has the clock and the links. It ends the step once the plans have stayed accurate,
  a price has diverged, or time has run out.
- The `StudyWatchdog` ends a step that hangs, and says why.

Agents only report to these. They read nothing back.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from asyncmpc.control.algorithm.agent import Place
from asyncmpc.control.algorithm.responses import Answer, OwnProblem
from asyncmpc.control.node import Node
from asyncmpc.control.step import longest_first_update
from asyncmpc.errors import DeadlockError
from asyncmpc.experiments.mailbox import ChannelMailbox
from asyncmpc.experiments.observer import History, Observer
from asyncmpc.experiments.result import Ending, Row
from asyncmpc.local.ocp import Plan
from asyncmpc.local.prices import Priced, has_run_away
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.model.wiring import InjectedTimes, Wiring
from asyncmpc.protocol.negotiation import Log
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.channel import UNLIMITED, Channels
from asyncmpc.transport.clock import Clock, StepTasks

# Being accurate for a moment by luck does not count. Plans must stay so for as long again as
# they took to get there, and for this many hops (a link delay and an update each) on top.
_HOPS_TO_HOLD = 10


class Rules(NamedTuple):
    """What ends a study, beside the agents themselves."""

    time_limit: float
    ends_when_accurate: bool = True
    has_deadline: bool = False  # Whether the limit is one. Then even a deadlock waits for it.
    ends_by_itself: bool = False  # Whether one of the library's methods stops at its certificate.


class Study:
    """What the agents of one experiment share with the observer, though not with each other."""

    def __init__(
        self,
        wiring: Wiring,
        nodes: Sequence[Node],
        step_data: Sequence[StepData],
        clock: Clock,
        observer: Observer,
        rules: Rules,
    ) -> None:
        self.wiring = wiring
        self.nodes = nodes
        self.names = wiring.names
        self.step_data = step_data
        self.clock = clock
        self.observer = observer
        self.time = step_data[0].time
        self.tasks = StepTasks(clock)
        self.recorder = Recorder()
        # An algorithm may rely on every message, so only injected faults lose any.
        self.links = Channels(wiring, clock, self.time, self.recorder, capacity=UNLIMITED)
        self.logs = [Log() for _ in nodes]
        self.ending: Ending = "out of time"
        self.accurate_since = math.inf
        self.rules = rules
        self.history = History(len(nodes))
        self.deadlock: DeadlockError | None = None  # One that waits for the deadline.
        self._hop = wiring.longest_first_delay + longest_first_update(wiring, nodes)
        self._spells = 0  # How often the plans have become accurate.
        self._reports = 0  # How many plans the observer has been shown.
        self._judged = 0  # How many of them it has judged.
        # Where the clock never moves, the count of reports at which the plans have held for long.
        self._held_by_report = math.inf
        late: Ending = "out of time"
        clock.call_at(rules.time_limit, self.end, late)

    @cached_property
    def priced(self) -> Priced:
        fleet = self.nodes[0].fleet
        return Priced(fleet, self.step_data[0], with_margins=self.observer.margins_fit)

    @cached_property
    def mailboxes(self) -> list[ChannelMailbox]:
        logs = enumerate(self.logs)
        return [ChannelMailbox(self.clock, at, self.links.of(at), log) for at, log in logs]

    @cached_property
    def routes(self) -> list[dict[int, list[str]]]:
        """By agent, the owners whose measured states come to it, and to whom it sends them on."""
        routes: list[dict[int, list[str]]] = [{} for _ in self.nodes]
        for owner, data in enumerate(self.step_data):
            readers = {reader for each in data.ocp.coupling.readers.values() for reader in each}
            told_by, front = {owner: owner}, deque([owner])
            while not readers <= told_by.keys():  # A breadth-first search.
                sender = front.popleft()
                new = [each for each in self.wiring.receivers[sender] if each not in told_by]
                told_by |= dict.fromkeys(new, sender)
                front += new
            on_the_way: set[int] = set()
            for agent in readers:
                while agent != owner and agent not in on_the_way:
                    on_the_way.add(agent)
                    agent = told_by[agent]
            for agent in sorted(on_the_way):
                routes[agent].setdefault(owner, [])
                routes[told_by[agent]].setdefault(owner, []).append(self.nodes[agent].name)
        return routes

    def pace_of(self, agent: int) -> InjectedTimes:
        return self.wiring.injected_times(
            agent, self.nodes[agent].subsystem.compute_time, self.time
        )

    def place_of(self, agent: int) -> Place:
        node, data, log = self.nodes[agent], self.step_data[agent], self.logs[agent]
        problem = OwnProblem(node, data, self.priced, self.clock)
        return Place(node, data, log, self.pace_of(agent), self.mailboxes[agent], problem)

    def receiver_counts(self) -> dict[str, int]:
        return dict(zip(self.names, map(len, self.wiring.receivers), strict=True))

    def has_diverged(self, price: Array) -> bool:
        return has_run_away(price, self.observer.optimal_cost)

    def report(self, agent: int, shown: Answer | Plan) -> None:
        """A run of the merged plant takes long, so coupled plans are judged once a round."""
        self.observer.see(agent, shown)
        self._reports += 1
        if not self.observer.is_coupled or self._reports % len(self.nodes) == 0:
            self.judge()
        is_row_due = self._reports % self.history.plans_per_row == 0
        if is_row_due and (found := self.observer.gap_and_violation()):
            self.history.add(self.row(self.clock.now(), *found))

    def row(self, time: float, gap: float, violation: float) -> Row:
        recorder = self.recorder
        return Row(time, recorder.updates, recorder.sent, recorder.bytes, gap, violation)

    def judge(self) -> None:
        if self._judged == self._reports:
            return
        self._judged = self._reports
        is_accurate = self.observer.finds_accurate()
        if not is_accurate:
            self.accurate_since = self._held_by_report = math.inf
        elif not self.is_accurate:
            self.accurate_since = self.clock.now()
            if self.rules.ends_when_accurate:
                self._begin_hold()
        elif self._reports >= self._held_by_report:
            self.end("accurate")

    def _begin_hold(self) -> None:
        """The plans have just become accurate. Arrange to end the study if they stay so."""
        self._spells += 1
        held_at = 2 * self.accurate_since + _HOPS_TO_HOLD * self._hop
        if held_at > 0:
            self.clock.call_at(held_at, self._end_if_unbroken, self._spells)
        else:  # With no delay and no compute time, updates are counted in place of seconds.
            self._held_by_report = 2 * self._reports + _HOPS_TO_HOLD * len(self.nodes)

    @property
    def is_accurate(self) -> bool:
        return self.accurate_since < math.inf

    def end(self, ending: Ending) -> None:
        """End the study. If it is called again, the first ending stands."""
        self.judge()
        if self.tasks.finished_at is None:
            self.ending = ending
            if ending == "diverged":
                self.accurate_since = math.inf
            self.tasks.finish()

    def _end_if_unbroken(self, spell: int) -> None:
        self.judge()
        if self.is_accurate and spell == self._spells:
            self.end("accurate")
