"""One step of an experiment, and the decision that it is over.

An algorithm under study need not know when to stop, so three things decide that for it:

- The `Observer` sees every plan and knows the optimum. It says whether the plans are accurate.
- The `Study` has the clock and the links. It ends the step once the plans have stayed accurate,
  a price has diverged, or time has run out.
- The `Watchdog` ends a step that hangs, and says why.

Agents only report to these. They read nothing back.
"""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from asyncmpc.control.node import Node
from asyncmpc.control.step import longest_first_update
from asyncmpc.errors import AsyncMPCError, DeadlockError
from asyncmpc.experiments.observer import History, Observer
from asyncmpc.experiments.responses import Answer
from asyncmpc.experiments.result import Ending, Row
from asyncmpc.local.ocp import Plan
from asyncmpc.local.prices import Priced, PriceLabel
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.model.wiring import InjectedTimes, Wiring
from asyncmpc.protocol.negotiation import Log
from asyncmpc.results.trace import Recorder
from asyncmpc.text import listing
from asyncmpc.transport.channel import UNLIMITED, Channels, Inbox
from asyncmpc.transport.clock import Clock, StepTasks

# --- The study


# Prices this many times the optimal cost have left the problem behind.
_DIVERGED = 1e6
# Being accurate for a moment by luck does not count. Plans must stay so for as long again as
# they took to get there, and for this many hops (a link delay and an update each) on top.
_HOPS_TO_HOLD = 10


class Rules(NamedTuple):
    """What ends a study, beside the agents themselves."""

    time_limit: float
    ends_when_accurate: bool = True
    has_deadline: bool = False  # Whether the limit is one. Then even a deadlock waits for it.
    ends_by_itself: bool = False  # Whether one of the library's methods stops at its certificate.


class Past(NamedTuple):
    """What one agent keeps from step to step."""

    memory: dict[Any, Any]
    time: int  # Of the last step in which it responded.
    prices: Mapping[PriceLabel, float]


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
        pasts: list[Past],
    ) -> None:
        self.pasts = pasts
        self.wiring = wiring
        self.nodes = nodes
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

    def has_diverged(self, price: Array) -> bool:
        """Whether a price has run away. The test is a negation so that NaN counts as diverged."""
        most = _DIVERGED * (1 + abs(self.observer.optimal_cost))
        return not np.abs(price).max(initial=0.0) < most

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


# --- The watchdog


# So many calls of one method at one instant, beyond one for each agent of the fleet, are a spin.
_MOST_CALLS = 10_000
_SPIN_FIXES = {
    "respond": "give the subsystems a compute_time, or await agent.sleep(seconds) in its loop",
    "respond_within": "give the subsystems a compute_time, or await agent.sleep(seconds)",
    "round": "give the network a delay",
    "sleep": "sleep for more than 0 seconds",
    "wait": "take the mail with agent.mail(), and wait for more than 0 seconds",
}
# Seconds of wall time for which a stray wait may hold up the virtual clock.
_STRAY_SECONDS = 3.0
# To stay readable, a deadlock's message names this many agents, and this many senders for each.
_MOST_WAITERS_NAMED = 8
_MOST_SENDERS_NAMED = 4


class Halted(BaseException):
    """Unwinds an algorithm whose run is over, past any `except Exception` of its own."""


class _Wait(NamedTuple):
    senders: Sequence[str]
    needs_all: bool
    inbox: Inbox


class Watchdog:
    """There are three ways to hang:

    - A *deadlock*: every agent waits for mail or has left, and no message is on its way.
    - A *spin*: an agent calls its methods for ever, and never lets time pass.
    - A *stray wait*: on the virtual clock, an agent awaits something that the clock cannot see,
      such as `asyncio.sleep`. It keeps its turn meanwhile, so nobody else can run.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._clock = study.clock
        self._waits: dict[str, _Wait] = {}  # Those that have no timeout.
        self._left: dict[str, str] = {}  # By name, why the agent will never act again.
        self._in_own_code: set[str] = set()
        self._calls = Counter[tuple[str, str]]()  # At this instant, by agent and method.
        self._instant: float | None = None  # The clock's reading when `_calls` was last cleared.
        self._sent_when_suspected = 0  # The count of messages at the last sign of a deadlock.
        self._loop_has_run = True
        self._timer: asyncio.TimerHandle | None = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        if self._study.nodes[0].fleet.settings.clock == "virtual":
            self._look_for_stray_waits(None)
        try:
            yield
        finally:
            if self._timer is not None:
                self._timer.cancel()

    def enter(self, name: str) -> None:
        """The agent's algorithm begins."""
        self._in_own_code.add(name)

    def leave(self, name: str, why: str) -> None:
        self._in_own_code.discard(name)
        self._left[name] = why
        if len(self._left) == len(self._study.nodes):
            self._study.end("stopped")
        self._suspect_deadlock()

    def count(self, name: str, method: str) -> None:
        """Note one call, and end a spin."""
        # A new instant begins once the time has changed and the event loop has had a turn. The
        # first alone would miss a spin on the real clock, whose time changes by itself.
        now = self._clock.now()
        if now != self._instant and self._loop_has_run:
            self._calls.clear()
            self._instant = now
            self._loop_has_run = False
            self._clock.loop.call_soon(self._note_loop)
        self._calls[name, method] += 1
        most = _MOST_CALLS + len(self._study.nodes)
        if method.startswith("respond"):  # Or it would run "out of time", with none having passed.
            most = min(most, self._study.nodes[0].fleet.settings.max_updates)
        if self._calls[name, method] > most:
            fix = _SPIN_FIXES.get(method, "await agent.wait() or agent.sleep(seconds) in its loop")
            self._fail(
                f"{name!r} called {method}() over {most:,} times at {now:.3g} s, and let no time "
                f"pass; {fix}"
            )

    @contextmanager
    def awaiting(self, name: str, method: str) -> Iterator[None]:
        """Around each of the agent's methods that is awaited."""
        self.count(name, method)
        if name not in self._in_own_code:
            self._fail(
                f"{name!r} called {method}() while another of its calls was running, or after it "
                "had returned; an agent does one thing at a time, so await each call in turn"
            )
        self._in_own_code.remove(name)
        try:
            yield
        finally:
            if name not in self._left:
                self._in_own_code.add(name)

    async def wait_for_mail(
        self, name: str, inbox: Inbox, senders: Sequence[str], *, needs_all: bool
    ) -> None:
        """Wait with no timeout, which may complete a deadlock."""
        self._waits[name] = _Wait(senders, needs_all, inbox)
        self._suspect_deadlock()
        try:
            await inbox.wait(float("inf"))
        finally:
            del self._waits[name]

    def _nobody_can_act(self) -> bool:
        return len(self._waits) + len(self._left) == len(self._study.nodes)

    def _suspect_deadlock(self) -> None:
        if self._nobody_can_act():  # Look again once all that is on its way has arrived.
            recorder = self._study.recorder
            self._sent_when_suspected = recorder.sent
            self._clock.call_at(recorder.last_arrival, self._confirm_deadlock, recorder.sent)

    def _confirm_deadlock(self, sent_before: int) -> None:
        study = self._study
        if not self._nobody_can_act() or study.recorder.sent > sent_before:
            if study.recorder.sent > self._sent_when_suspected:
                self._suspect_deadlock()  # A reliable link may have sent again, and woken nobody.
            return
        if any(wait.inbox.unread for wait in self._waits.values()):
            return  # That agent is about to wake.
        study.judge()
        if study.is_accurate and study.rules.ends_when_accurate:
            study.end("accurate")  # The plans can no longer change, so they have held for good.
        elif study.rules.has_deadline:
            study.deadlock = self._deadlock()
        else:
            study.tasks.finish(self._deadlock())

    def _deadlock(self) -> DeadlockError:
        def described(name: str) -> str:
            return repr(name) + (f" (which {self._left[name]})" if name in self._left else "")

        def sentence(name: str) -> str:
            wait = self._waits[name]
            joint = " and " if wait.needs_all else " or "
            whom = joint.join(map(described, wait.senders[:_MOST_SENDERS_NAMED]))
            more = " …" if len(wait.senders) > _MOST_SENDERS_NAMED else ""
            return f"{name!r} waits for {whom or 'mail'}{more}"

        waiting = [name for name in self._study.wiring.names if name in self._waits]
        advice = "Send before waiting, or give wait() a timeout"
        if self._left:
            advice = "To go on without a sender, give round() or wait() a timeout"
        if lost := self._study.recorder.lost:
            advice = f"The network lost {lost:,} of the messages, and round() needs every one. "
            fix = "Make it reliable=True"
            if self._study.wiring.network.reliable:
                fix = "End each link's fault with a duration and keep the loss below 1"
            advice += f"{fix}, or give round() or wait() a timeout"
        return DeadlockError(
            f"deadlock at {self._clock.now():.3g} s, with no message on its way: "
            f"{listing(waiting, _MOST_WAITERS_NAMED, sentence)}. {advice}.",
            waits={name: self._waits[name].senders for name in waiting},
        )

    def _look_for_stray_waits(self, seen_before: float | None) -> None:
        """This runs between tasks, so an agent that is in its own code is awaiting something."""
        now = self._clock.now()
        if self._in_own_code and now == seen_before:
            reason = (
                f"{min(self._in_own_code)!r} awaits something that the virtual clock cannot see, "
                f"so time stands still at {now:.3g} s; use agent.sleep in place of asyncio.sleep, "
                "and agent.compute in place of a thread"
            )
            self._study.tasks.finish(AsyncMPCError(reason))
        seen = now if self._in_own_code else None
        self._timer = self._clock.loop.call_later(_STRAY_SECONDS, self._look_for_stray_waits, seen)

    def _note_loop(self) -> None:
        self._loop_has_run = True

    def _fail(self, reason: str) -> NoReturn:
        self._study.tasks.finish(AsyncMPCError(reason))
        raise Halted
