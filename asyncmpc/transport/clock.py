"""Real and virtual time behind one interface, so that both run the same agent code.

The idea
--------
An agent's task computes, sends messages, and then waits for mail or for a timeout. It never asks
asyncio to do that waiting. It asks a `Clock`, which lives for one step and starts at 0 seconds.
Three things make up a clock:

- An *event* is a callback that is due at some reading of the clock, such as the arrival of a
  delayed message. `call_at` adds one. Events fire earliest first, and ties in the order of adding.
- A `Wakeup` is where one task *blocks*, until somebody notifies it or its timeout comes. The
  timeout is just an event, and so is the end of a sleep.
- A *turn* is what a task does from being woken until it blocks again.

The two clocks differ in what makes an event fire. `RealClock` reads the computer's own clock, and
fires each event from a timer on the event loop. `VirtualClock` waits for nothing. It gives turns to
the woken tasks one by one, and when none is left it jumps to the next event. That is a
discrete-event simulation: computing takes no virtual seconds, and an hour's delay no real ones.

Here is a message with a delay of 2 seconds, on the virtual clock:

    reading   turn     what happens
    0         A        A sends, which adds an event at 2. A blocks, with a timeout at 5.
    0         B        B has no mail, and blocks with a timeout at 5.
    0 → 2     nobody   No task is woken, so the clock jumps to the event, which notifies B.
    2         B        B reads the message.

The virtual clock has no task of its own. The task that is about to block calls `park`, and that
call fires the events and chooses who is next. One callback of the event loop then runs many turns
in a row, which saves a pass of the loop for each.

The invariant
-------------
On the virtual clock, at most one task has the turn, and the reading moves only while no task has
the turn or is queued for it. So the order of everything follows from the events alone, and not from
the speed of the processor or of a thread. That is why a virtual run repeats bit for bit.

To keep this true, a task must follow three rules. `StepTasks` sees to the first and the last.

1. It is started together with all the others, and awaits `join` before it does anything else.
2. It waits for other tasks only on the clock. If it awaited, say, an `asyncio.Event`, it would
   keep the turn, and the task that was to set that event would never run. It may await `offload`:
   it keeps the turn then too, but a thread needs no turn to finish.
3. It calls `park` when it ends.

On either clock, no event fires after `stop`, so nothing of one step can happen in the next.

Large fleets
------------
On the real clock, many agents may compete for one processor. `wait_for_processor`, `note_work`
and `defer_while_overloaded` keep them from crowding out everything else, as `load.py` explains.
On the virtual clock these three do nothing.
"""

import asyncio
import heapq
import itertools
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Generator, Iterable
from contextlib import suppress
from contextvars import Context
from importlib import import_module
from typing import Any, ClassVar, Generic

import anyio
from typing_extensions import TypeVar

from asyncmpc.transport.load import PendingSolves, ProcessorLoad, SolverThreads, TimeSlices

T = TypeVar("T")
Waiter = TypeVar("Waiter", bound=Awaitable[None], default=Any)  # What a blocked task awaits.

# When it is due, a serial number that breaks ties, the callback, and the callback's argument.
# Every delayed message makes one, and a plain tuple is much the quickest thing to build and sort.
_Event = tuple[float, int, Callable[[Any], object], Any]


# So many turns on the virtual clock come between two passes of the event loop. It is a count and
# not a time, so that the passes too are the same in every run.
_TURNS_IN_A_ROW = 16


class Clock(ABC, Generic[Waiter]):
    """The events of one step, and what its tasks call in order to wait for them."""

    has_load: ClassVar[bool] = False  # Whether computing takes time, so that agents compete for it.

    def __init__(self, threads: SolverThreads) -> None:
        self.loop = asyncio.get_running_loop()
        self._threads = threads
        self._events: list[_Event] = []  # A heap, with the earliest first.
        self._serial_numbers = itertools.count()
        self._stopped = False

    @abstractmethod
    def now(self) -> float:
        """Seconds since the step began."""

    def call_at(self, when: float, callback: Callable[[T], object], argument: T) -> None:
        """Add an event. It cannot be taken back, so a callback must notice if it is out of date."""
        if not self._stopped and when < math.inf:
            heapq.heappush(self._events, (when, next(self._serial_numbers), callback, argument))

    def stop(self) -> None:
        """Forget all pending events, and accept no more."""
        self._stopped = True
        self._events.clear()

    def sleep_until(self, when: float) -> Awaitable[None]:
        """Block until the clock reads `when`. Await it at once."""
        waiter = self.new_waiter()
        self.call_at(when, self.wake, waiter)
        self.park()
        return waiter

    @abstractmethod
    def new_waiter(self) -> Waiter: ...

    @abstractmethod
    def wake(self, waiter: Waiter) -> None:
        """Let the task that is blocked on `waiter` go on, unless it has been cancelled."""

    async def offload(self, work: Callable[[], T]) -> T:
        """Run heavy work in a thread, without holding up the event loop's other tasks."""
        return await self._threads.run(work)

    # The virtual clock overrides the next two, to let one task run at a time.

    async def join(self) -> None:
        """A task calls this first. On the virtual clock it waits here for its first turn."""

    def park(self) -> None:
        """A task calls this when it is about to block, or has ended."""

    # The real clock overrides the next three, to keep a large fleet from crowding the processor.

    async def wait_for_processor(self) -> None:
        """A task calls this before it computes on the event loop, and may be held back here."""

    def note_work(self, seconds: float) -> None:
        """A task calls this after it has computed for so many seconds."""

    def defer_while_overloaded(self, timeout: float, wakeup: "Wakeup") -> bool:
        """Whether a task should put off retransmitting, because the processor is full.

        If so, `wakeup` is notified once the processor has not been full for `timeout` seconds.
        """
        return False


class Wakeup:
    """Where one task blocks. A notice that comes while it is not waiting is not remembered.

    Most waits are ended early by mail, and an event for each one's timeout would flood the heap.
    So one event, the *alarm*, serves many waits. It is never later than the present wait's timeout.
    If it rings before that, it sets itself again.
    """

    __slots__ = "_alarm_at", "_clock", "_timeout_at", "_waiter"

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._waiter: Awaitable[None] | None = None
        self._timeout_at = math.inf
        self._alarm_at = math.inf

    def notify(self) -> None:
        """Wake the task, if it is waiting."""
        waiter = self._waiter
        if waiter is not None:
            self._waiter = None
            self._clock.wake(waiter)

    def wait(self, until: float) -> Awaitable[None]:
        """Block until `notify` is called or the clock reads `until`, which may be infinite.

        Await it at once. It is no coroutine, since every message costs a wait or two.
        """
        waiter: Awaitable[None] = self._clock.new_waiter()
        self._waiter = waiter
        self._timeout_at = until
        if until < self._alarm_at:
            self._set_alarm(until)
        self._clock.park()
        return waiter

    def _set_alarm(self, when: float) -> None:
        self._alarm_at = when
        self._clock.call_at(when, self._ring, when)

    def _ring(self, alarm_at: float) -> None:
        if alarm_at != self._alarm_at:  # Another alarm has replaced this one.
            return
        if self._timeout_at <= alarm_at:
            self._alarm_at = math.inf
            self.notify()
        else:
            self._set_alarm(self._timeout_at)


class _Turn:
    """What a task awaits on the virtual clock. It is a future, as far as a task can tell.

    A real future could only ask the event loop to resume its task in the next pass.
    """

    __slots__ = "_asyncio_future_blocking", "_clock", "_loop", "cancellation", "context", "resume"

    def __init__(self, clock: "VirtualClock") -> None:
        self._clock, self._loop = clock, clock.loop
        self._asyncio_future_blocking = True  # This is how `asyncio.isfuture` knows one.
        self.cancellation: asyncio.CancelledError | None = None

    def __await__(self) -> Generator[object, None, None]:
        yield self

    def add_done_callback(self, resume: Callable[["_Turn"], object], *, context: Context) -> None:
        """`resume` runs the task until it blocks again."""
        self.resume, self.context = resume, context

    def cancel(self, msg: object = None) -> bool:
        if self.cancellation is not None:
            return False
        self.cancellation = asyncio.CancelledError(*([] if msg is None else [msg]))
        if self is not self._clock.chosen:  # The chosen one is counted already.
            self._clock.running += 1
        self._loop.call_soon(self.resume, self, context=self.context)
        return True

    def result(self) -> None:
        if self.cancellation is not None:
            raise self.cancellation


class VirtualClock(Clock[_Turn]):
    """Runs its tasks one at a time, and jumps to the next event once all of them are blocked."""

    def __init__(self, threads: SolverThreads) -> None:
        super().__init__(threads)
        self._now = 0.0
        self._woken: deque[_Turn] = deque()  # The queue for the turn.
        self.chosen: _Turn | None = None  # Taken from there, and about to run.
        # The tasks that are not blocked. A wait that is cancelled ends out of turn, and makes two.
        self.running = 0
        self._is_running_turns = False  # Or is about to be.

    def now(self) -> float:
        return self._now

    def new_waiter(self) -> _Turn:
        return _Turn(self)

    async def join(self) -> None:
        if not self._woken:
            # Nobody has the turn yet, so the first task asks the event loop to hand it out. The
            # loop gets to that after it has started the other tasks, which queue up here too.
            self.loop.call_soon(self.park)
        turn = self.new_waiter()
        self._woken.append(turn)
        await turn

    def park(self) -> None:
        """Pass the turn to the next woken task. If there is none, fire events until there is."""
        if self.running > 1:
            self.running -= 1
            return
        woken, events, self.running = self._woken, self._events, 0
        while (woken or events) and not self.running:
            if not woken:
                when, _, callback, argument = heapq.heappop(events)
                if when > self._now:
                    self._now = when
                callback(argument)
            elif (turn := woken.popleft()).cancellation is None:
                self.running, self.chosen = 1, turn
                if not self._is_running_turns:
                    self._is_running_turns = True
                    self.loop.call_soon(self._run_turns)

    def wake(self, waiter: _Turn) -> None:
        """Only queue the task, since another one may have the turn."""
        self._woken.append(waiter)

    def _run_turns(self) -> None:
        for _ in range(_TURNS_IN_A_ROW):
            turn, self.chosen = self.chosen, None
            if turn is None:  # The task that has the turn waits for a thread, or all are done.
                self._is_running_turns = False
                return
            if turn.cancellation is None:
                turn.context.run(turn.resume, turn)
        self.loop.call_soon(self._run_turns)


class RealClock(Clock[asyncio.Future[None]]):
    """Keeps a single timer on the event loop, which is always set for the earliest event."""

    has_load = True

    def __init__(self, threads: SolverThreads) -> None:
        super().__init__(threads)
        self._started_at = time.perf_counter()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._load = ProcessorLoad(self)
        self._solves = PendingSolves(self)
        self._slices = TimeSlices()

    def now(self) -> float:
        return time.perf_counter() - self._started_at

    def new_waiter(self) -> asyncio.Future[None]:
        return self.loop.create_future()

    def wake(self, waiter: asyncio.Future[None]) -> None:
        if not waiter.done():
            waiter.set_result(None)

    def call_at(self, when: float, callback: Callable[[T], object], argument: T) -> None:
        super().call_at(when, callback, argument)
        if when < self._timer_at:
            self._set_timer()

    def stop(self) -> None:
        super().stop()
        self._set_timer()  # With no events left, this only cancels it.

    def sleep_until(self, when: float) -> Awaitable[None]:
        # If no timer is needed, the other tasks still get to run.
        return super().sleep_until(when) if when > self.now() else asyncio.sleep(0)

    async def offload(self, work: Callable[[], T]) -> T:
        self._solves.begin()
        try:
            return await super().offload(work)
        finally:
            self.note_work(self._solves.end())

    async def wait_for_processor(self) -> None:
        if self._solves.count:
            await self._solves.let_finish()
        await self._slices.admit()

    def note_work(self, seconds: float) -> None:
        self._load.add(seconds)

    def defer_while_overloaded(self, timeout: float, wakeup: Wakeup) -> bool:
        return self._load.defer_while_overloaded(timeout, wakeup)

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._events:
            self._timer_at, _, _, _ = self._events[0]
            self._timer = self.loop.call_later(self._timer_at - self.now(), self._fire)
        else:
            self._timer_at = math.inf
            self._timer = None

    def _fire(self) -> None:
        """Fire every event that is due, and set the timer for the next."""
        now = self.now()
        try:
            while self._events:
                when, _, callback, argument = self._events[0]
                if when > now:
                    break
                heapq.heappop(self._events)
                callback(argument)
        finally:  # A callback that fails must not take the later events, or the deadline, with it.
            self._set_timer()


def new_clock(kind: str, threads: SolverThreads) -> Clock:
    """The clock that `Settings.clock` names."""
    return VirtualClock(threads) if kind == "virtual" else RealClock(threads)


# --- The tasks of one step


def load_task_groups() -> None:
    """Or else anyio does it in the first step, and stalls the event loop for tens of ms."""
    with suppress(ImportError):  # The name is anyio's own affair, and may change.
        import_module("anyio._backends._asyncio")


class StepTasks:
    """Runs tasks on a clock until `finish` is called or one of them fails.

    An agent's task does not end by itself: once it has a verdict it goes on retransmitting that, in
    case a neighbour has missed it. So whoever sees that the step is over calls `finish`, which
    cancels all the tasks. No task and no event of the clock outlives `run`.
    """

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.finished_at: float | None = None  # The clock's reading at the first `finish`.
        self.failure: Exception | None = None
        self._scope: anyio.CancelScope | None = None

    async def run(self, jobs: Iterable[Callable[[], Awaitable[None]]]) -> None:
        """Run a task per job. Even if cancelled, this ends only once every task has ended."""
        try:
            async with anyio.create_task_group() as task_group:
                self._scope = task_group.cancel_scope
                for job in jobs:
                    task_group.start_soon(self._run_job, job)
        finally:
            self.clock.stop()
        if self.failure is not None:
            raise self.failure

    def finish(self, failure: Exception | None = None) -> None:
        """End the step, and have `run` raise `failure` if given. Only the first call counts."""
        if self.finished_at is not None:
            return
        self.finished_at = self.clock.now()
        self.failure = failure
        self.clock.stop()
        if self._scope is not None:
            self._scope.cancel()

    async def _run_job(self, job: Callable[[], Awaitable[None]]) -> None:
        """Run one job between the `join` and the `park` that the clock asks of every task."""
        try:
            await self.clock.join()
            await job()
            self.clock.park()
        except Exception as failure:
            # `run` raises it as it is. The task group would wrap it in an ExceptionGroup.
            self.finish(failure)
