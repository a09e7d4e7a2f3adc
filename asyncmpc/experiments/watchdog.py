"""What ends an experiment that hangs, and says why."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

from asyncmpc.errors import AsyncMPCError, DeadlockError
from asyncmpc.experiments.study import Study
from asyncmpc.text import listing
from asyncmpc.transport.channel import Inbox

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
