"""The threads in which QPs are solved."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

# The solvers hold the GIL most of the time, so more threads would only slow the event loop.
_MOST_THREADS = 4


class SolverThreads:
    """A private pool, so that solves neither queue behind the application's work nor starve it.

    It belongs to no event loop, starts on first use, and starts again if used after `aclose`.
    """

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None
        self._unfinished: set[Future[Any]] = set()

    async def run(self, work: Callable[[], T]) -> T:
        if self._pool is None:
            self._pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="asyncmpc")
        job = self._pool.submit(work)
        self._unfinished.add(job)
        job.add_done_callback(self._unfinished.discard)
        return await asyncio.wrap_future(job)

    async def aclose(self) -> None:
        """Wait for solves that a cancelled step left running, then end the threads."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(wait=False)
            abandoned = [asyncio.wrap_future(job) for job in self._unfinished.copy()]
            await asyncio.gather(*abandoned, return_exceptions=True)
            pool.shutdown()
