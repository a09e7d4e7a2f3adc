"""One directed link: an `asyncio.Queue`, with injected delay, jitter, loss and outages."""

import asyncio
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

from asyncmpc.model.base import checked
from asyncmpc.model.graphs import Link
from asyncmpc.model.network import Network
from asyncmpc.model.timing import Timing, seconds
from asyncmpc.model.wiring import Interval, Wiring
from asyncmpc.protocol.negotiation import Message
from asyncmpc.results.trace import Recorder, Trace
from asyncmpc.transport.clock import Clock, Wakeup

# A full queue drops its oldest message, which to the protocols is just loss.
CAPACITY = 32
UNLIMITED = 0  # As `asyncio.Queue` has it.
# Reordering must have an effect even on a link with no delay.
_LEAST_HOLD = 1e-3


@dataclass(slots=True)
class Conditions:
    """How one link treats the messages of one step."""

    network: Network
    chance: random.Random
    ends: tuple[str, str]
    delay: Timing
    outages: Sequence[Interval] = ()
    typical_delay: float = 0.0

    @classmethod
    def of(
        cls, wiring: Wiring, link: Link, time: int, chance: random.Random, *, cuts: bool = False
    ) -> Self:
        """With `cuts`, a fault on an agent takes its links down."""
        ends = wiring.names[link[0]], wiring.names[link[1]]
        return cls(
            wiring.network,
            chance,
            ends,
            wiring.delay(link, time),
            (wiring.cuts if cuts else wiring.downtime)(link, time),
        )

    def __post_init__(self) -> None:
        if not callable(self.delay):
            self.typical_delay = max(self.delay, self.network.jitter / 4)

    def delays(self, now: float) -> list[float]:
        """After how long each copy of a message sent now arrives. A lost one has no copies."""
        network, chance = self.network, self.chance
        delay = self.delay
        if callable(delay):
            delay = checked(seconds, delay(*self.ends, now), "network.delay")
            self.typical_delay += (delay - self.typical_delay) * (0.2 if self.typical_delay else 1)
        if self.outages and any(start <= now < end for start, end in self.outages):
            return []
        if network.loss and chance.random() < network.loss:
            return []
        if network.jitter:
            delay = max(0.0, delay + chance.uniform(-network.jitter, network.jitter))
        if network.reordering and chance.random() < network.reordering:
            delay += self._held_back()
        if network.duplication and chance.random() < network.duplication:
            return [delay, delay + self._held_back()]
        return [delay]

    def _held_back(self) -> float:
        return self.chance.uniform(0.5, 3) * max(self.typical_delay, _LEAST_HOLD)


class Channel:
    """The sender calls `send`, and the receiver reads through its `Inbox`."""

    __slots__ = (
        "_capacity",
        "_clock",
        "_queue",
        "conditions",
        "inbox",
        "last_arrival",
        "observer",
        "place",
    )

    def __init__(self, clock: Clock, conditions: Conditions, capacity: int = CAPACITY) -> None:
        self.conditions = conditions
        self._capacity = capacity
        self.inbox: Inbox | None = None
        self.place = 0  # Among the inbox's channels.
        self.observer: Callable[[float, list[float]], None] | None = None
        self.last_arrival: float | None = None
        self._clock = clock
        self._queue: asyncio.Queue[Message] | None = None  # A link that stays idle needs none.

    def send(self, message: Message) -> None:
        """Never blocks, and never says whether the message will arrive."""
        now = self._clock.now()
        delays = self.conditions.delays(now)
        if self.observer is not None:
            self.observer(now, delays)
        for delay in delays:
            if delay:
                self._clock.call_at(now + delay, self.carry, message)
            else:
                self.carry(message)

    def carry(self, message: Message) -> None:
        """Take a message to the receiving end. A transport between processes replaces this."""
        self.arrive(message)

    def arrive(self, message: Message) -> None:
        if (queue := self._queue) is None:
            queue = self._queue = asyncio.Queue(self._capacity)
        elif queue.full():
            queue.get_nowait()
        queue.put_nowait(message)
        self.last_arrival = self._clock.now()
        if (inbox := self.inbox) is not None:
            inbox.unread[self.place] = queue
            inbox.notify()


class Inbox(Wakeup):
    """An agent's inbound channels. It wakes the agent, and knows which of them hold mail."""

    __slots__ = ("unread",)

    def __init__(self, clock: Clock, channels: Sequence[Channel]) -> None:
        super().__init__(clock)
        self.unread: dict[int, asyncio.Queue[Message]] = {}
        for place, channel in enumerate(channels):
            channel.inbox, channel.place = self, place

    def mail(self) -> list[Message]:
        """All that has arrived, channel by channel."""
        messages = []
        for place in sorted(self.unread):
            queue = self.unread.pop(place)
            for _ in range(queue.qsize()):
                messages.append(queue.get_nowait())
        return messages


class Channels:
    """A channel for each directed link of a fleet in one process."""

    def __init__(
        self,
        wiring: Wiring,
        clock: Clock,
        time: int,
        recorder: Recorder | None,
        *,
        cuts: bool = False,
        capacity: int = CAPACITY,
    ) -> None:
        self.recorder = recorder
        self._wiring = wiring
        self._channels: dict[Link, Channel] = {}
        chance = random.Random(wiring.network.seed << 64 | time)
        for link in wiring.delays:
            channel = self._channels[link] = Channel(
                clock, Conditions.of(wiring, link, time, chance, cuts=cuts), capacity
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
