"""One directed link: an `asyncio.Queue`, with injected delay, bandwidth, loss and outages.

A message goes this way:

    Channel.send ── delay ──▶ Channel.carry ──▶ Channel.arrive ── queue ──▶ Inbox.mail

`send` asks the link's `Conditions` how many copies are to arrive, and how late, and leaves each
delayed copy with the clock. `carry` crosses to the receiver, which within one process is nothing
more than a call. `arrive` queues the copy, and wakes the receiver if it awaits no more.

With a bandwidth, a link is a first-in, first-out queue: a message *leaves* once all before it and
then its own bytes have gone out, and its delay counts from there. A lost one takes that time too.

A reliable link does selective repeat: it sends a lost message again after a round trip, and later
messages do not wait for that. Its acknowledgements are taken to be free and never lost, since a
link has no way back. So sending again never delivers a message twice.
"""

import asyncio
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from asyncmpc.model.base import Timing, as_seconds, checked
from asyncmpc.model.network import Link, Loss, Network, as_chance
from asyncmpc.model.wiring import Interval, Wiring
from asyncmpc.protocol.negotiation import Message
from asyncmpc.results.trace import Recorder, Trace
from asyncmpc.transport.clock import Clock, Wakeup
from asyncmpc.transport.wire import Sizes

# The messages that a queue holds. A full one drops its oldest, which to the protocols is just loss.
CAPACITY = 32
# The capacity that `asyncio.Queue` takes to mean that it is never full.
UNLIMITED = 0

# A link with jitter and no delay still has a typical delay. Its draws are uniform on ±jitter and
# the negative ones count as 0, so their mean is this fraction of the jitter.
_MEAN_OF_JITTER = 0.25
# Where a function gives the delays, the typical delay is a moving average with this weight on the
# newest. It follows a lasting change within about five messages, and smooths over a single spike.
_NEWEST_DELAY_WEIGHT = 0.2

# A reordered or duplicated message is held back by a number of typical delays between these two.
# That is about as long as the sender takes to send one to a few more, which then overtake it.
_SHORTEST_HOLD = 0.5
_LONGEST_HOLD = 3
# A shorter typical delay counts as this, so that holding back works on a link with no delay too.
_LEAST_HOLD_SECONDS = 1e-3

# A reliable link misses an acknowledgement after this many typical delays, or so many seconds.
_DELAYS_IN_ROUND_TRIP = 2
_LEAST_ROUND_TRIP = 1e-3
# Back-off: it waits at least this part of the message's age, so a hopeless one costs little.
_PART_OF_AGE = 1 / 8

# The seed of a step's random numbers has the step's number in so many low bits, and the network's
# seed above them. So no two steps draw the same numbers, whatever the network's seed.
_TIME_BITS = 64


@dataclass(slots=True)
class Conditions:
    """How one link treats the messages of one step."""

    network: Network
    chance: random.Random
    ends: tuple[str, str]  # The names of the sender and the receiver.
    delay: Timing  # Seconds, or a function of the two ends and the clock's reading.
    loss: Loss  # A chance, or such a function.
    outages: Sequence[Interval] = ()  # While the link is down, all that is sent is lost.
    typical_delay: float = 0.0  # The sender paces its updates and timeouts by this.
    bandwidth: float | None = None
    free_at: float = 0.0  # When all that was sent so far has left.

    @classmethod
    def of(
        cls, wiring: Wiring, link: Link, time: int, chance: random.Random, *, cuts: bool = False
    ) -> Self:
        """For the step at `time`. With `cuts`, a fault on an agent takes its links down too."""
        sender, receiver = link
        return cls(
            network=wiring.network,
            chance=chance,
            ends=(wiring.names[sender], wiring.names[receiver]),
            delay=wiring.delay(link, time),
            loss=wiring.loss(link, time),
            outages=wiring.cuts(link, time) if cuts else wiring.downtime(link, time),
            bandwidth=wiring.network.bandwidth,
        )

    def __post_init__(self) -> None:
        if not callable(self.delay):
            self.typical_delay = max(self.delay, _MEAN_OF_JITTER * self.network.jitter)

    def delays(self, now: float) -> list[float]:
        """After how long each copy of a message that leaves now arrives. A lost one has no copies.

        The order of the random draws is part of what a seed means, so keep it.
        """
        network = self.network
        chance = self.chance
        delay = self.delay
        if callable(delay):
            delay = checked(as_seconds, delay(*self.ends, now), "network.delay")
            weight = _NEWEST_DELAY_WEIGHT if self.typical_delay else 1  # The first counts in full.
            self.typical_delay += (delay - self.typical_delay) * weight
        if self.outages and any(start <= now < end for start, end in self.outages):
            return []
        loss = self.loss
        if loss and callable(loss):
            loss = checked(_as_loss, loss(*self.ends, now), "network.loss")
        if loss and chance.random() < loss:
            return []
        if jitter := network.jitter:
            delay += 2 * jitter * chance.random() - jitter
            delay = delay if delay > 0 else 0.0
        if network.reordering and chance.random() < network.reordering:
            delay += self._held_back()
        if network.duplication and chance.random() < network.duplication:
            return [delay, delay + self._held_back()]
        return [delay]

    def next_attempt(self, left: float, age: float) -> float:
        """When to send a lost message again. It is infinity if the link will never deliver."""
        if self.loss == 1:
            return math.inf
        round_trip = max(_DELAYS_IN_ROUND_TRIP * self.typical_delay, _LEAST_ROUND_TRIP)
        again_at = left + max(round_trip, _PART_OF_AGE * age)
        for start, end in sorted(self.outages):  # A link that is down waits until it is back.
            if start <= again_at < end:
                again_at = end
        return again_at

    def _held_back(self) -> float:
        """The further seconds by which a reordered or duplicated message is late."""
        hold = self.chance.uniform(_SHORTEST_HOLD, _LONGEST_HOLD)
        return hold * max(self.typical_delay, _LEAST_HOLD_SECONDS)


def _as_loss(answer: object) -> float:
    """A function may decide for itself, and say whether the message is lost."""
    return float(answer) if isinstance(answer, bool | np.bool_) else as_chance(answer)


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
        "size_of",
    )

    def __init__(self, clock: Clock, conditions: Conditions, capacity: int = CAPACITY) -> None:
        self.conditions = conditions
        self.inbox: Inbox | None = None  # The receiver's `Inbox` sets this, and `place`.
        self.place = 0  # This channel's index among those of the inbox.
        # If set, it is told of each message, as `Recorder.message` is.
        self.observer: Callable[[float, int, list[float], float], None] | None = None
        self.size_of: Callable[[Message], int] | None = None  # Set only if sizes matter.
        self.last_arrival: float | None = None  # The clock's reading, once a message has come.
        self._clock = clock
        self._capacity = capacity
        self._queue: asyncio.Queue[Message] | None = None  # A link that stays idle needs none.

    def send(self, message: Message) -> None:
        """Never blocks, and never says whether the message will arrive."""
        self.transmit(message, 0 if self.size_of is None else self.size_of(message))

    def transmit(
        self, message: Message, size: int, must_arrive: bool = False, age: float = 0.0
    ) -> None:
        """`send`, for a message of `size` bytes that was first sent `age` seconds ago.

        If it `must_arrive`, the link is reliable for it whatever the network says.
        """
        conditions = self.conditions
        now = leaves = self._clock.now()
        if conditions.bandwidth is not None:
            leaves = conditions.free_at = max(now, conditions.free_at) + size / conditions.bandwidth
        delays = conditions.delays(leaves)
        again_at = math.inf
        if not delays and (must_arrive or conditions.network.reliable):
            again_at = conditions.next_attempt(leaves, age)
            again = partial(self.transmit, size=size, must_arrive=True, age=age + again_at - now)
            self._clock.call_at(again_at, again, message)
        if self.observer is not None:
            self.observer(now, size, [leaves + delay for delay in delays], again_at)
        for delay in delays:
            if delay or leaves > now:
                self._clock.call_at(leaves + delay, self.carry, message)
            else:
                self.carry(message)

    def arrive(self, message: Message) -> None:
        """Queue a message at the receiving end, and wake the receiver if it awaits no more."""
        queue = self._queue
        if queue is None:
            queue = self._queue = asyncio.Queue(self._capacity)
        try:
            queue.put_nowait(message)
        except asyncio.QueueFull:
            queue.get_nowait()  # The oldest message is lost.
            queue.put_nowait(message)
        self.last_arrival = self._clock.now()
        inbox = self.inbox
        if inbox is not None:
            inbox.unread[self.place] = queue
            inbox.awaited -= 1
            if inbox.awaited <= 0:
                inbox.notify()

    # `carry` takes a message to the receiving end. A transport between processes replaces it.
    carry = arrive


class Inbox(Wakeup):
    """An agent's inbound channels. It wakes the agent, and knows which of them hold mail."""

    __slots__ = "awaited", "unread"

    def __init__(self, clock: Clock, channels: Sequence[Channel]) -> None:
        super().__init__(clock)
        # The queues that hold mail, by their channel's place. Reading looks at no others.
        self.unread: dict[int, asyncio.Queue[Message]] = {}
        # So many more messages must arrive to wake the agent, as by a socket's low-water mark.
        self.awaited = 0
        for place, channel in enumerate(channels):
            channel.inbox = self
            channel.place = place

    def mail(self) -> list[Message]:
        """Take out all that has arrived, channel by channel, and oldest first within each."""
        messages = []
        for place in sorted(self.unread):
            queue = self.unread.pop(place)
            while not queue.empty():
                messages.append(queue.get_nowait())
        return messages


class AgentChannels(NamedTuple):
    """One agent's channels, in the order of its senders and of its receivers."""

    inbound: list[Channel]
    outbound: list[Channel]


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
        chance = random.Random(wiring.network.seed << _TIME_BITS | time)
        sizes_matter = recorder is not None or wiring.network.bandwidth is not None
        size_of = Sizes().of if sizes_matter else None
        for link in wiring.delays:
            conditions = Conditions.of(wiring, link, time, chance, cuts=cuts)
            channel = Channel(clock, conditions, capacity)
            channel.size_of = size_of
            if recorder is not None:
                channel.observer = partial(recorder.message, conditions.ends)
            self._channels[link] = channel

    def of(self, agent: int) -> AgentChannels:
        """The channels of the agent with this index."""
        inbound = [self._channels[sender, agent] for sender in self._wiring.senders[agent]]
        outbound = [self._channels[agent, receiver] for receiver in self._wiring.receivers[agent]]
        return AgentChannels(inbound, outbound)

    def trace(self) -> Trace | None:
        """What the recorder saw, if there is one."""
        if self.recorder is None:
            return None
        ends = [channel.conditions.ends for channel in self._channels.values()]
        return self.recorder.trace(tuple(self._wiring.names), ends)
