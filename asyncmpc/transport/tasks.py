"""The tasks of one step, which start and end together."""

from collections.abc import Awaitable, Callable, Iterable

import anyio

from asyncmpc.transport.clock import Clock


class StepTasks:
    """Runs tasks on a clock until `finish` is called or one of them fails."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.finished_at: float | None = None
        self.failure: Exception | None = None
        self._scope: anyio.CancelScope | None = None

    async def run(self, jobs: Iterable[Callable[[], Awaitable[None]]]) -> None:
        """Returns or raises only once every task has ended, even when cancelled."""
        try:
            async with anyio.create_task_group() as group:
                self._scope = group.cancel_scope
                for job in jobs:
                    group.start_soon(self._guard, job)
        finally:
            self.clock.stop()
        if self.failure is not None:
            raise self.failure

    def finish(self, failure: Exception | None = None) -> None:
        """The first call decides."""
        if self.finished_at is None:
            self.finished_at, self.failure = self.clock.now(), failure
            self.clock.stop()
            if self._scope is not None:
                self._scope.cancel()

    async def _guard(self, job: Callable[[], Awaitable[None]]) -> None:
        try:
            await self.clock.join()
            await job()
            self.clock.park()
        except Exception as failure:  # Raised from `run`, outside any ExceptionGroup.
            self.finish(failure)
