"""Real and virtual time behind one interface, so that both run the same agent code.

A clock lives for one step and starts at 0. It keeps a heap of events, such as a message's arrival
or the end of a sleep. A task that has nothing to do blocks on a `Wakeup`, which an event notifies.

The virtual clock lets one task run at a time. When that task blocks and no other has been woken,
the clock jumps to the next event. So the order of events depends on the heap alone, and a run
repeats bit for bit. This needs every task to block only in `Wakeup.wait`.

The real clock fires the same events from a timer on the event loop. The rest of it keeps a large
fleet from crowding out the solver threads, the deadline and the application.
"""

import asyncio
import heapq
import itertools
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from asyncmpc.transport.threads import SolverThreads

T = TypeVar("T")

# A busy event loop starves the solver threads of the GIL, and a solve then takes seconds. So after
# this many turns beside pending solves, the agents wait for those, but at most so long per solve.
_TURNS_BESIDE_SOLVES, _SECONDS_PER_SOLVE = 1, 0.01
# The agents' share of one pass of the event loop, in seconds, and how many are let in for the next.
_SLICE, _TURNS_PER_SLICE = 0.005, 16
# The processor is full when updates take over this share of it for a spell. Mail takes the rest.
_BUSY_SHARE, _BUSY_SPELL = 0.2, 0.02


class Clock(ABC):
    def __init__(self, threads: SolverThreads) -> None:
        self.loop = asyncio.get_running_loop()
        self._threads = threads
        self._events: list[tuple[float, int, Callable[[Any], object], Any]] = []
        self._order = itertools.count()
        self._stopped = False

    @abstractmethod
    def now(self) -> float:
        """Seconds since the step began."""

    async def offload(self, work: Callable[[], T]) -> T:
        """Run heavy work in a thread, without holding up the event loop's other tasks."""
        return await self._threads.run(work)

    async def join(self) -> None:  # noqa: B027
        """A task calls this first. On the virtual clock it waits here for its first turn."""

    def call_at(self, when: float, callback: Callable[[T], object], argument: T) -> None:
        if not self._stopped and when < math.inf:
            heapq.heappush(self._events, (when, next(self._order), callback, argument))

    def stop(self) -> None:
        """Forget all pending events, so that nothing of this step can happen in the next."""
        self._stopped = True
        self._events.clear()

    async def sleep_until(self, when: float) -> None:
        await Wakeup(self).wait(when)

    async def take_turn(self) -> None:  # noqa: B027
        """A task is about to compute on the event loop."""

    def note_work(self, seconds: float) -> None:  # noqa: B027
        """A task has just computed for so long."""

    def defer_until_lull(self, lull: float, wakeup: "Wakeup") -> bool:
        """Notify `wakeup` once the processor has had room for `lull` seconds; False if it has."""
        return False

    def park(self) -> None:  # noqa: B027
        """A task is about to block, or has ended."""

    def wake(self, waiter: "asyncio.Future[None]") -> None:
        if not waiter.done():
            waiter.set_result(None)


class Wakeup:
    """Wakes the one task that waits on it. A notice while nobody waits is not remembered."""

    __slots__ = "_alarm", "_clock", "_until", "_waiter"

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._waiter: asyncio.Future[None] | None = None
        self._until = self._alarm = math.inf

    def notify(self) -> None:
        if (waiter := self._waiter) is not None:
            self._waiter = None
            self._clock.wake(waiter)

    async def wait(self, until: float) -> None:
        waiter = self._waiter = self._clock.loop.create_future()
        self._until = until
        # Most waits end early, so an alarm that is already set serves the later ones too.
        if until < self._alarm:
            self._alarm = until
            self._clock.call_at(until, self._ring, until)
        self._clock.park()
        if waiter.done():
            await asyncio.sleep(0)  # The application's own tasks still get their turn.
        await waiter

    def _ring(self, alarm: float) -> None:
        if alarm != self._alarm:
            return
        if self._until <= alarm:
            self._alarm = math.inf
            self.notify()
        else:
            self._alarm = self._until
            self._clock.call_at(self._until, self._ring, self._until)


class VirtualClock(Clock):
    """Runs its tasks one at a time, and jumps to the next event once all of them are blocked.

    A task keeps its turn while it awaits a thread. So time stands still meanwhile, and the thread's
    speed cannot change the order of events.
    """

    def __init__(self, threads: SolverThreads) -> None:
        super().__init__(threads)
        self._now = 0.0
        self._woken: deque[asyncio.Future[None]] = deque()  # Those who wait only for their turn.

    def now(self) -> float:
        return self._now

    async def join(self) -> None:
        if not self._woken:  # The first turn is given once all tasks have started and queued.
            self.loop.call_soon(self.park)
        self._woken.append(turn := self.loop.create_future())
        await turn

    def park(self) -> None:
        while self._woken or self._events:
            if not self._woken:
                when, _, callback, argument = heapq.heappop(self._events)
                self._now = max(self._now, when)
                callback(argument)
            elif not (waiter := self._woken.popleft()).done():
                waiter.set_result(None)
                return

    def wake(self, waiter: "asyncio.Future[None]") -> None:
        self._woken.append(waiter)


class _Load:
    """When work last filled the processor, and who waits for that to be over."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._level = self._level_at = 0.0
        self._busy_at, self._lull = -math.inf, math.inf
        self._awaiting_lull: dict[Wakeup, None] = {}

    def add(self, seconds: float) -> None:
        now = self._clock.now()
        level = self._level + seconds / _BUSY_SHARE - (now - self._level_at)
        self._level, self._level_at = min(max(level, 0.0), 5 * _BUSY_SPELL), now
        if level > _BUSY_SPELL:
            self._busy_at = now

    def defer_until_lull(self, lull: float, wakeup: Wakeup) -> bool:
        if self._clock.now() >= self._busy_at + lull:
            return False
        self._awaiting_lull[wakeup] = None
        if lull < self._lull:  # One timer serves all, or a large fleet would do little but look.
            self._lull = lull
            self._clock.call_at(self._busy_at + lull, self._look_for_lull, lull)
        return True

    def _look_for_lull(self, lull: float) -> None:
        if lull != self._lull:
            return
        if self._clock.now() < self._busy_at + lull:
            self._clock.call_at(self._busy_at + lull, self._look_for_lull, lull)
            return
        waiting, self._awaiting_lull, self._lull = self._awaiting_lull, {}, math.inf
        for wakeup in waiting:
            wakeup.notify()


class RealClock(Clock):
    """Keeps a single timer on the event loop, set for the earliest event."""

    def __init__(self, threads: SolverThreads) -> None:
        super().__init__(threads)
        self._start = time.perf_counter()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._solves = 0
        self._counted_to = 0.0  # Solves overlap, and each second counts once.
        self._load = _Load(self)
        self._turns_beside_solves = 0
        self._giving_way: asyncio.Event | None = None  # Set once the agents may go on.
        self._slice_end = math.inf
        self._turns: deque[asyncio.Future[None]] = deque()

    def now(self) -> float:
        return time.perf_counter() - self._start

    async def offload(self, work: Callable[[], T]) -> T:
        if not self._solves:
            self._counted_to = self.now()
        self._solves += 1
        self._turns_beside_solves = 0  # Agents that only hand out solves do not crowd them.
        try:
            return await super().offload(work)
        finally:
            self._solves -= 1
            now = self.now()
            self.note_work(now - self._counted_to)
            self._counted_to = now
            if not self._solves:
                self._stop_giving_way(self._giving_way)

    def note_work(self, seconds: float) -> None:
        self._load.add(seconds)

    def defer_until_lull(self, lull: float, wakeup: Wakeup) -> bool:
        return self._load.defer_until_lull(lull, wakeup)

    async def take_turn(self) -> None:
        if self._solves:
            await self._give_way()
        # The loop runs all ready tasks before any timer. Once a large fleet has had its slice, the
        # rest queue for later ones, so that the deadline and the application are not kept waiting.
        queue_up = self._turns.append
        waits = bool(self._turns)
        while waits or self.now() > self._slice_end:
            queue_up(turn := self.loop.create_future())
            await turn
            queue_up, waits = self._turns.appendleft, False
        if self._slice_end == math.inf:
            self._slice_end = self.now() + _SLICE
            self.loop.call_soon(self._next_slice)

    async def _give_way(self) -> None:
        self._turns_beside_solves += 1
        if self._turns_beside_solves > _TURNS_BESIDE_SOLVES:
            if (pause := self._giving_way) is None:
                pause = self._giving_way = asyncio.Event()
                until = self.now() + _SECONDS_PER_SOLVE * self._solves
                self.call_at(until, self._stop_giving_way, pause)
            await pause.wait()

    def _stop_giving_way(self, pause: asyncio.Event | None) -> None:
        if pause is self._giving_way:  # Or else it is the timer of a pause that is over.
            self._giving_way, self._turns_beside_solves = None, 0
            if pause is not None:
                pause.set()

    def _next_slice(self) -> None:
        self._slice_end = math.inf
        for _ in range(min(len(self._turns), _TURNS_PER_SLICE)):
            self.wake(self._turns.popleft())

    async def sleep_until(self, when: float) -> None:
        await (super().sleep_until(when) if when > self.now() else asyncio.sleep(0))

    def call_at(self, when: float, callback: Callable[[T], object], argument: T) -> None:
        super().call_at(when, callback, argument)
        if when < self._timer_at:
            self._set_timer()

    def stop(self) -> None:
        super().stop()
        self._set_timer()

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._timer_at = None, math.inf
        if self._events:
            self._timer_at = self._events[0][0]
            self._timer = self.loop.call_later(self._timer_at - self.now(), self._fire)

    def _fire(self) -> None:
        now = self.now()
        while self._events and self._events[0][0] <= now:
            _, _, callback, argument = heapq.heappop(self._events)
            callback(argument)
        self._set_timer()


def new_clock(kind: str, threads: SolverThreads) -> Clock:
    """The clock that `Settings.clock` names."""
    return VirtualClock(threads) if kind == "virtual" else RealClock(threads)
