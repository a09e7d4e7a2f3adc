"""The tasks of one step, which start and end together.

An agent's task does not end by itself: once it has a verdict it goes on repeating that, in case a
neighbour has missed it. So whoever sees that the step is over calls `finish`, which cancels all the
tasks. No task and no event of the clock outlives `run`.
"""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from importlib import import_module

import anyio

from asyncmpc.transport.clock import Clock


def load_task_groups() -> None:
    """Or else anyio does it in the first step, and stalls the event loop for tens of ms."""
    with suppress(ImportError):  # The name is anyio's own affair, and may change.
        import_module("anyio._backends._asyncio")


class StepTasks:
    """Runs tasks on a clock until `finish` is called or one of them fails."""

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
