"""The threads in which QPs are solved, so that a solve does not hold up the event loop.

A thread cannot be interrupted. When a step ends or is cancelled, a solve that has begun runs on,
and its result is thrown away. `aclose` waits for such solves.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, TypeVar

from asyncmpc.errors import ModelError

T = TypeVar("T")

# The solvers hold the GIL most of the time, so more threads would only slow the event loop.
_MOST_THREADS = 4


class SolverThreads:
    """The application's thread pool if it lends one, and otherwise a private pool.

    With a private pool, solves neither queue behind the application's work nor starve it. That
    pool belongs to no event loop, starts on first use, and starts again if used after `aclose`.
    """

    def __init__(self, lent: Executor | None = None) -> None:
        if isinstance(lent, ProcessPoolExecutor) or not isinstance(lent, Executor | None):
            reason = "a solve works on its agent's memory, so pass a ThreadPoolExecutor"
            raise ModelError(f"{reason}; got {type(lent).__name__}", "executor")
        self._lent = lent
        self._private: ThreadPoolExecutor | None = None
        self._unfinished: set[Future[Any]] = set()

    async def run(self, work: Callable[[], T]) -> T:
        """Call `work` in a thread, and return or raise what it does."""
        job = self._submit(work)
        self._unfinished.add(job)
        job.add_done_callback(self._unfinished.discard)
        return await asyncio.wrap_future(job)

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
