"""A step of `interior` as if each agent had its own processor: the slowest path, and the bytes"""

import gc
import time
import types
from collections import Counter
from collections.abc import Callable, Coroutine, Generator
from pathlib import Path
from unittest.mock import patch

import numpy as np

from asyncmpc import Controller, Network, StepResult
from asyncmpc.control.step import Step
from asyncmpc.protocol.negotiation import Message
from asyncmpc.transport import wire
from asyncmpc.transport.channel import Channel, Inbox
from asyncmpc.transport.clock import Clock
from benchmarks.common import table
from benchmarks.stores import Stores

FAN_OUT = 10


def tree(count: int) -> Network:
    up = [(child, (child - 1) // FAN_OUT) for child in range(1, count)]
    return Network(edges=[*up, *((parent, child) for child, parent in up)], delay=1.0)


class Stopwatches:
    """One per agent. It runs while the agent does, and mail moves it up to the sender's."""

    def __init__(self) -> None:
        self.readings: Counter[int] = Counter()
        self.span: list[float] = []  # When the first agent began, and the last ended.
        self._zero = 0.0  # When the running agent's stopwatch would have read 0.
        self._sent_at: dict[Message, float] = {}

    @types.coroutine
    def timed(self, agent: int, coroutine: Coroutine) -> Generator:
        resume, value = coroutine.send, None
        self.span = self.span or [time.perf_counter()] * 2
        while True:
            self._zero = time.perf_counter() - self.readings[agent]
            try:
                awaited = resume(value)
            finally:
                self.span[1] = time.perf_counter()
                self.readings[agent] = self.span[1] - self._zero
            try:
                resume, value = coroutine.send, (yield awaited)
            except BaseException as cancellation:
                resume, value = coroutine.throw, cancellation

    def sent(self, message: Message) -> None:
        self._sent_at[message] = time.perf_counter() - self._zero

    def received(self, messages: list[Message]) -> list[Message]:
        for message in messages:
            self._zero = min(self._zero, time.perf_counter() - self._sent_at[message])
        return messages


def slowest_path(controller: Controller, stores: Stores) -> tuple[StepResult, float]:
    watches, run, send, mail = Stopwatches(), Step.run, Channel.send, Inbox.mail

    async def timed_run(step: Step, on_verdict: object) -> None:
        await watches.timed(step.data.agent, run(step, on_verdict))

    async def on_the_stopwatch(clock: Clock, work: Callable[[], object]) -> object:
        return work()

    with (
        patch.object(Clock, "offload", on_the_stopwatch),
        patch.object(Step, "run", timed_run),
        patch.object(Channel, "send", lambda self, m: watches.sent(m) or send(self, m)),
        patch.object(Inbox, "mail", lambda self: watches.received(mail(self))),
    ):
        gc.disable()  # One agent would be charged for collecting the whole fleet's objects.
        started = time.perf_counter()
        result = controller.step_sync(stores.first, time=0)
        whole = time.perf_counter() - started
        gc.enable()
    before_and_after = whole - (watches.span[1] - watches.span[0])
    return result, max(watches.readings.values()) + before_and_after / len(stores.first)


def bytes_sent(controller: Controller, stores: Stores) -> np.ndarray:
    """Per agent, in the wire format but without the table of incarnations."""
    sizes, send = np.zeros(len(stores.first)), Channel.send
    size_of = wire.Sizes().of

    def counted(channel: Channel, message: Message) -> None:
        sizes[message.sender] += size_of(message)
        send(channel, message)

    with patch.object(Channel, "send", counted):
        controller.step_sync(stores.first, time=0)
    return sizes


def line(count: int, graph: str) -> list[object]:
    stores = Stores.of("batteries", count, 24)
    controller = stores.controller(tree(count) if graph == "tree" else Network(delay=1.0))
    result, path = min((slowest_path(controller, stores) for _ in range(3)), key=lambda e: e[1])
    best, seconds = min(stores.rivals(result).items(), key=lambda rival: rival[1])
    sizes = bytes_sent(controller, stores) / 1e3
    speed = f"{path:.3f}", f"{seconds:.3f} ({best})", f"{path / seconds:.2f}"
    traffic = f"{result.messages / count:.0f}", f"{sizes.mean():.0f}, {sizes.max():.0f}"
    return [f"{count:,}", graph, *speed, round(result.solve_time), *traffic]


def run(out: Path) -> None:
    headings = ["Batteries", "Graph", "Slowest path (s)", "Best central solver (s)", "Ratio"]
    headings += ["Link delays", "Messages per agent", "kB sent: mean, most"]
    cases = [(count, graph) for graph in ("exponential", "tree") for count in (100, 1000)]
    table(headings, (line(*case) for case in cases))
