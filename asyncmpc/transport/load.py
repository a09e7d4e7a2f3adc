"""Share one processor between the agents, their solver threads and the application.

QPs are solved in `SolverThreads`, so that none holds up the event loop. But with hundreds of agents
on the real clock, some agent is always ready to compute on the loop. That does three kinds of harm,
and each has its own remedy here:

    harm                                                 remedy
    The solver threads hardly ever get the GIL.          `PendingSolves` pauses the agents.
    The deadline and the application's tasks run late.   `TimeSlices` makes work on the loop queue.
    Agents take slow answers for lost ones.              `ProcessorLoad` puts retransmissions off.

The three know nothing of each other, and `RealClock` owns one of each. They change only when an
agent computes or retransmits. The protocols are correct under any timing, so a poor constant in
this file can make a step slow, but cannot make its certificate wrong.
"""

import asyncio
import concurrent.futures
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from asyncmpc.errors import ModelError
from asyncmpc.local.lp import Interruption

T = TypeVar("T")

# The solvers hold the GIL most of the time, so more threads would only slow the event loop.
_MOST_THREADS = 4
# How long a lent executor of an unknown kind is given to show where it runs its jobs.
_PROBE_SECONDS = 1.0
# Python 3.14's pool of interpreters is a `ThreadPoolExecutor`, but its workers share no objects.
_ISOLATED_POOLS = (
    ProcessPoolExecutor,
    getattr(concurrent.futures, "InterpreterPoolExecutor", ProcessPoolExecutor),
)


class SolverThreads:
    """The application's thread pool if it lends one, and otherwise a private pool.

    With a private pool, solves neither queue behind the application's work nor starve it. That
    pool belongs to no event loop, starts on first use, and starts again if used after `aclose`.

    When a step ends or is cancelled, a solve that has begun is stopped if it is in HiGHS, or comes
    to it. Any other runs on, and its result is thrown away. `aclose` waits for such solves.
    """

    def __init__(self, lent: Executor | None = None) -> None:
        if lent is not None:
            _require_threads(lent)
        self._lent = lent
        self._private: ThreadPoolExecutor | None = None
        self._unfinished: set[Future[Any]] = set()

    async def run(self, work: Callable[[], T]) -> T:
        """Call `work` in a thread, and return or raise what it does."""
        interruption = Interruption()
        job = self._submit(lambda: interruption.call(work))
        self._unfinished.add(job)
        job.add_done_callback(self._unfinished.discard)
        try:
            return await asyncio.wrap_future(job)
        except asyncio.CancelledError:
            interruption.request()
            raise

    def _submit(self, work: Callable[[], T]) -> Future[T]:
        if self._lent is None:
            return self._private_pool().submit(work)
        try:
            return self._lent.submit(work)
        except RuntimeError as refusal:
            reason = f"takes no more work ({refusal}); keep it open for as long as steps are taken"
            raise ModelError(reason, "executor") from None

    def _private_pool(self) -> ThreadPoolExecutor:
        if self._private is None:
            self._private = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="asyncmpc")
        return self._private

    async def aclose(self) -> None:
        """Wait for solves that a cancelled step left running, then end the private threads."""
        private = self._private
        self._private = None
        if private is not None:
            # Tell the threads first, so that they end even if the wait below is cancelled.
            private.shutdown(wait=False)
        # The set is copied because the threads remove their jobs from it as they finish.
        abandoned = [asyncio.wrap_future(job) for job in self._unfinished.copy()]
        await asyncio.gather(*abandoned, return_exceptions=True)
        if private is not None:
            private.shutdown()  # The threads are idle, so joining them does not block the loop.


def _require_threads(lent: object) -> None:
    """Refuse an executor that would solve on a copy of an agent, as one of processes or Dask's."""
    reason = "a solve works on its agent's memory in this process, so pass a ThreadPoolExecutor"
    refusal = ModelError(f"{reason}; got {type(lent).__name__}", "executor")
    if isinstance(lent, _ISOLATED_POOLS) or not isinstance(lent, Executor):
        raise refusal
    if isinstance(lent, ThreadPoolExecutor):
        return
    # Any other kind gets a job that cannot be pickled, and whose effect shows only in this process.
    has_run_here = threading.Event()
    try:
        lent.submit(has_run_here.set).result(_PROBE_SECONDS)
    except TimeoutError:
        return  # It is busy. No solve can be pickled either, as its `Interruption` holds a lock.
    except Exception as failure:
        raise refusal from failure
    if not has_run_here.is_set():
        raise refusal


# So many turns may be taken beside pending solves before the agents pause for them.
_TURNS_BESIDE_SOLVES = 1
# The longest pause, per pending solve. Most need far less, and a stuck one must not stop the fleet.
_PAUSE_SECONDS_PER_SOLVE = 0.01

# How long the agents may go on starting turns before the event loop gets to its other work. A
# timer's task needs a few passes of the loop to wake, and each of them may hold one slice.
_SLICE_SECONDS = 0.002
# So many queued agents are woken for a slice. Waking all would spend the slice on queueing again.
_TURNS_PER_SLICE = 16

# The processor is full when the noted work takes this fraction of it. Mail, which is not noted,
# takes the rest.
_FULL_FRACTION = 0.2
# The backlog above which the processor counts as full. One quick update stays below it.
_FULL_BACKLOG_SECONDS = 0.02
# The most backlog that is remembered, so that a long rush is forgotten soon after it ends.
_MOST_BACKLOG_SECONDS = 5 * _FULL_BACKLOG_SECONDS


class _Timekeeper(Protocol):
    """The part of a `Clock` that this file uses."""

    def now(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[T], object], argument: T) -> None: ...


class _Sleeper(Protocol):
    """The part of a `Wakeup` that this file uses."""

    def notify(self) -> None: ...


class PendingSolves:
    """Counts the solves that are in threads, and pauses the agents so that those can finish.

    A solver gives up the GIL at many of its calls into numerical code. Beside a busy event loop it
    must wait to get it back each time, and a solve of milliseconds then takes seconds. So agents
    that want a turn wait until no solve is pending, or until the pause has lasted long enough.
    """

    def __init__(self, clock: _Timekeeper) -> None:
        self.count = 0
        self._clock = clock
        self._counted_until = 0.0
        self._turns_beside = 0  # Since the last solve began, or the last pause ended.
        self._pause: asyncio.Event | None = None  # The agents wait for it to be set.

    def begin(self) -> None:
        """A solve is being handed to a thread."""
        if not self.count:
            self._counted_until = self._clock.now()
        self.count += 1
        self._turns_beside = 0  # Agents that only hand out solves do not crowd them.

    def end(self) -> float:
        """A solve has ended. Returns the seconds of solving that no earlier call has returned.

        Solves overlap, and this way each second counts once.
        """
        self.count -= 1
        now = self._clock.now()
        seconds = now - self._counted_until
        self._counted_until = now
        if not self.count:
            self._end_pause()
        return seconds

    async def let_finish(self) -> None:
        """An agent wants a turn while solves are pending. Wait, if it is one too many."""
        self._turns_beside += 1
        if self._turns_beside <= _TURNS_BESIDE_SOLVES:
            return
        if self._pause is None:
            self._pause = asyncio.Event()
            until = self._clock.now() + _PAUSE_SECONDS_PER_SOLVE * self.count
            self._clock.call_at(until, self._time_out, self._pause)
        await self._pause.wait()

    def _time_out(self, pause: asyncio.Event) -> None:
        if pause is self._pause:  # Otherwise that pause has ended already.
            self._end_pause()

    def _end_pause(self) -> None:
        self._turns_beside = 0
        if self._pause is not None:
            self._pause.set()
            self._pause = None


class TimeSlices:
    """Gives the agents only a slice of each pass of the event loop.

    In one pass, asyncio runs every task that is ready, and only then looks at its timers and
    sockets again. With a thousand agents ready, the deadline and the application would wait for a
    thousand updates. So the first turn of a pass opens a slice, and an agent that comes after the
    slice has run out queues for a later pass. A turn that has begun is never cut short.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._ends_at = math.inf  # Infinite while no slice is open.
        self._queue: deque[asyncio.Future[None]] = deque()

    async def admit(self) -> None:
        """Return when the agent may take its turn."""
        if self._queue or time.perf_counter() > self._ends_at:
            turn = self._loop.create_future()
            self._queue.append(turn)
            await turn
            # Those who were woken with this agent may have used up the new slice as well. It then
            # goes back to the front of the queue.
            while time.perf_counter() > self._ends_at:
                turn = self._loop.create_future()
                self._queue.appendleft(turn)
                await turn
        if self._ends_at == math.inf:
            self._ends_at = time.perf_counter() + _SLICE_SECONDS
            self._loop.call_soon(self._close_slice)

    def _close_slice(self) -> None:
        """Runs in the event loop's next pass, and wakes the first agents in the queue."""
        self._ends_at = math.inf
        for _ in range(min(len(self._queue), _TURNS_PER_SLICE)):
            turn = self._queue.popleft()
            if not turn.done():  # If it is done, its task has been cancelled.
                turn.set_result(None)


async def in_slices(work: Iterable[T]) -> list[T]:
    """List a lazy iterable, such as one that works for each agent before or after a step."""
    slices, found = TimeSlices(), []
    await slices.admit()
    for value in work:
        found.append(value)
        await slices.admit()
    await asyncio.sleep(0)  # What follows is seldom light, and so gets a slice of its own.
    return found


class ProcessorLoad:
    """Tells when the processor is overloaded, so that agents put off their retransmissions.

    An agent that hears nothing for a while sends its last message again, in case that was lost. But
    on a full processor, the neighbour is most likely just waiting for its turn. Retransmissions
    would make it wait longer still, and so cause more of them: congestion collapse.

    The load is measured by a leaky bucket. Work adds to a backlog, which drains as the seconds
    pass. So it grows while work takes more than `_FULL_FRACTION` of the processor. An agent
    retransmits only once no work has found the processor full for a whole timeout.
    """

    def __init__(self, clock: _Timekeeper) -> None:
        self._clock = clock
        self._backlog = 0.0
        self._backlog_at = 0.0
        self._last_full_at = -math.inf
        self._sleepers: dict[_Sleeper, None] = {}  # A set that keeps its order.
        self._shortest_timeout = math.inf  # Of those that the sleepers asked for.

    def add(self, seconds: float) -> None:
        """Note work that has just ended."""
        now = self._clock.now()
        drained = now - self._backlog_at
        backlog = self._backlog + seconds / _FULL_FRACTION - drained
        self._backlog = min(max(backlog, 0.0), _MOST_BACKLOG_SECONDS)
        self._backlog_at = now
        if backlog > _FULL_BACKLOG_SECONDS:
            self._last_full_at = now

    def defer_while_overloaded(self, timeout: float, sleeper: _Sleeper) -> bool:
        """Whether the processor was full within the last `timeout`. If so, notify `sleeper` later.

        One event serves all sleepers, or a large fleet would do little but look at the load. So
        all are notified after the shortest timeout of any, and the others must ask again.
        """
        clear_at = self._last_full_at + timeout
        if self._clock.now() >= clear_at:
            return False
        self._sleepers[sleeper] = None
        if timeout < self._shortest_timeout:
            self._shortest_timeout = timeout
            self._clock.call_at(clear_at, self._look_again, timeout)
        return True

    def _look_again(self, timeout: float) -> None:
        if timeout != self._shortest_timeout:
            return  # An event for a shorter timeout has replaced this one.
        clear_at = self._last_full_at + timeout
        if self._clock.now() < clear_at:  # The processor has been full again meanwhile.
            self._clock.call_at(clear_at, self._look_again, timeout)
            return
        sleepers = self._sleepers
        self._sleepers = {}
        self._shortest_timeout = math.inf
        for sleeper in sleepers:
            sleeper.notify()
