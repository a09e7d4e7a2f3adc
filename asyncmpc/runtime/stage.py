"""The clock, links and tasks of one step. All are new, so nothing carries over from the last."""

import random
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

import anyio

from asyncmpc.model.graphs import Link
from asyncmpc.model.wiring import Wiring
from asyncmpc.runtime.channel import Channel, Conditions
from asyncmpc.runtime.clock import Clock
from asyncmpc.runtime.trace import Recorder, Trace


class TaskCrew:
    """Runs tasks on a clock until `finish` is called or one of them fails."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.finished_at: float | None = None
        self._failure: Exception | None = None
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
        if (failure := self._failure) is not None:
            self._failure = None
            raise failure

    def finish(self, failure: Exception | None = None) -> None:
        """The first call decides."""
        if self.finished_at is None:
            self.finished_at, self._failure = self.clock.now(), failure
            self.clock.stop()
            if self._scope is not None:
                self._scope.cancel()

    async def _guard(self, job: Callable[[], Awaitable[None]]) -> None:
        try:
            await job()
        except Exception as failure:  # Raised from `run`, outside any ExceptionGroup.
            self.finish(failure)


class Links:
    """A channel for each directed link of a fleet in one process."""

    def __init__(self, wiring: Wiring, clock: Clock, time: int, recorder: Recorder | None) -> None:
        self.recorder = recorder
        self._wiring = wiring
        self._channels: dict[Link, Channel] = {}
        chance = random.Random(wiring.network.seed << 64 | time)
        for link in wiring.delays:
            channel = self._channels[link] = Channel(
                clock, Conditions.of(wiring, link, time, chance)
            )
            if self.recorder is not None:
                channel.observer = partial(self.recorder.message, channel.conditions.ends)

    def of(self, agent: int) -> tuple[list[Channel], list[Channel]]:
        """The agent's inbound and outbound channels."""
        return (
            [self._channels[sender, agent] for sender in self._wiring.senders[agent]],
            [self._channels[agent, receiver] for receiver in self._wiring.receivers[agent]],
        )

    def trace(self) -> Trace | None:
        if self.recorder is None:
            return None
        ends = [channel.conditions.ends for channel in self._channels.values()]
        return self.recorder.trace(tuple(self._wiring.names), ends)
