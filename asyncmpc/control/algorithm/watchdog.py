"""What notices that an algorithm lets no time pass, and through which it waits and is halted."""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from typing import NoReturn

from asyncmpc.local.fleet import Fleet
from asyncmpc.transport.clock import Clock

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


class Halted(BaseException):
    """Unwinds an algorithm whose run is over, past any `except Exception` of its own."""


class Trouble(Enum):
    """Why a copy of an algorithm cannot go on."""

    DIVERGED = auto()  # Its price has run away.
    OUT_OF_UPDATES = auto()
    UNSOLVED = auto()  # Its own problem has no answer.
    # It calls its methods for ever, and never lets time pass.
    SPIN = auto()
    # On the virtual clock, it awaits something that the clock cannot see, such as `asyncio.sleep`.
    # It keeps its turn meanwhile, so nobody else can run.
    STRAY_WAIT = auto()
    OVERLAP = auto()  # It makes two calls at once.


class Watchdog(ABC):
    """A subclass says what follows from a `Trouble`, and finds deadlocks."""

    def __init__(self, clock: Clock, fleet: Fleet) -> None:
        self._clock = clock
        self._fleet = fleet
        self._left: dict[str, str] = {}  # By name, why the agent will never act again.
        self._in_own_code: set[str] = set()
        self._calls = Counter[tuple[str, str]]()  # At this instant, by agent and method.
        self._instant: float | None = None  # The clock's reading when `_calls` was last cleared.
        self._loop_has_run = True
        self._timer: asyncio.TimerHandle | None = None

    @abstractmethod
    def end(self, trouble: Trouble, reason: str) -> None: ...

    @abstractmethod
    async def wait_for_mail(
        self, name: str, until: float, senders: Sequence[str], *, needs_all: bool
    ) -> None:
        """Until something arrives, or the clock reads `until`. The rest is for error messages."""

    async def sleep_until(self, when: float) -> None:
        await self._clock.sleep_until(when)

    async def admit(self) -> None:
        """Before the algorithm's own code goes on."""
        await self._clock.wait_for_processor()

    @contextmanager
    def watching(self) -> Iterator[None]:
        if self._fleet.settings.clock == "virtual":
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
        most = _MOST_CALLS + self._fleet.size
        if method.startswith("respond"):  # Or it would run "out of time", with none having passed.
            most = min(most, self._fleet.settings.max_updates)
        if self._calls[name, method] > most:
            fix = _SPIN_FIXES.get(method, "await agent.wait() or agent.sleep(seconds) in its loop")
            self.fail(
                Trouble.SPIN,
                f"{name!r} called {method}() over {most:,} times at {now:.3g} s, and let no time "
                f"pass; {fix}",
            )

    @contextmanager
    def awaiting(self, name: str, method: str) -> Iterator[None]:
        """Around each of the agent's methods that is awaited."""
        self.count(name, method)
        if name not in self._in_own_code:
            self.fail(
                Trouble.OVERLAP,
                f"{name!r} called {method}() while another of its calls was running, or after it "
                "had returned; an agent does one thing at a time, so await each call in turn",
            )
        self._in_own_code.remove(name)
        try:
            yield
        finally:
            if name not in self._left:
                self._in_own_code.add(name)

    def fail(self, trouble: Trouble, reason: str) -> NoReturn:
        """From within the agent's own call."""
        self.end(trouble, reason)
        raise Halted

    def _look_for_stray_waits(self, seen_before: float | None) -> None:
        """This runs between tasks, so an agent that is in its own code is awaiting something."""
        now = self._clock.now()
        if self._in_own_code and now == seen_before:
            reason = (
                f"{min(self._in_own_code)!r} awaits something that the virtual clock cannot see, "
                f"so time stands still at {now:.3g} s; use agent.sleep in place of asyncio.sleep, "
                "and agent.compute in place of a thread"
            )
            self.end(Trouble.STRAY_WAIT, reason)
        seen = now if self._in_own_code else None
        self._timer = self._clock.loop.call_later(_STRAY_SECONDS, self._look_for_stray_waits, seen)

    def _note_loop(self) -> None:
        self._loop_has_run = True
