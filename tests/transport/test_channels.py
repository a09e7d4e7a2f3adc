"""One contract for the queue channel and the Zenoh channel."""

import asyncio
import random
from contextlib import AsyncExitStack
from functools import partial

import numpy as np
import pytest

from asyncmpc import Endpoints, Fault, Fleet, Network
from asyncmpc.cli.processes import free_ports
from asyncmpc.control.preparation import build_nodes, prepare
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.certificate import Released
from asyncmpc.protocol.negotiation import Message, Peer
from asyncmpc.transport.channel import CAPACITY, Channel, Conditions, Inbox
from asyncmpc.transport.clock import RealClock
from asyncmpc.transport.gateway import Gateway
from asyncmpc.transport.load import SolverThreads
from asyncmpc.transport.wire import Sizes
from asyncmpc.transport.zenoh import ZenohChannel, ZenohTransport
from tests.helpers.agents import roster
from tests.helpers.examples import NAMES, STATES, tanks


class Link:
    """Both ends of the link from tank1 to tank2."""

    def __init__(self, clock, sender, receiver):
        self.clock, self.sender, self.receiver = clock, sender, receiver
        self.inbox = Inbox(clock, [receiver])

    def send(self, *numbers):
        for number in numbers:
            self.sender.send(Message(0, verdict=Released(number)))

    async def receive(self, count):
        numbers = []
        async with asyncio.timeout(20):
            while len(numbers := numbers + self.drain()) < count:
                await self.inbox.wait(float("inf"))
        return numbers

    def drain(self):
        return [message.verdict.tag for message in self.inbox.mail()]

    async def flush(self):
        """Wait for all that was sent, by way of a marker that nothing holds back."""
        self.sender.carry(Message(0, verdict=Released(999)))
        numbers = []
        while 999 not in numbers:
            numbers += await self.receive(1)
        return numbers[: numbers.index(999)]


@pytest.fixture(params=["queue", "zenoh"])
async def link(request):
    clock = RealClock(SolverThreads())

    async def make(**fields):
        wiring = Wiring(Network.ring(4, **fields), NAMES)
        conditions = Conditions.of(wiring, (0, 1), 0, random.Random(0))
        receiver = Channel(clock, conditions)
        if request.param == "queue":
            receiver.size_of = Sizes().of
            return Link(clock, receiver, receiver)
        fleet, address = Fleet.from_problem(tanks()), f"tcp/127.0.0.1:{free_ports(1)[0]}"
        near, far = (Gateway(fleet, [Peer(i, 4, ((i - 1) % 4,), (i + 1,), None)]) for i in (0, 1))
        now = prepare(build_nodes(tanks(), None, None)[1], np.array(STATES, float))[0]
        near.open(now, {}, pytest.fail)
        far.open(now, {(0, 1): receiver}, pytest.fail)
        inbox = ZenohTransport(roster("tank2"), Endpoints(listen=address))
        outbox = ZenohTransport(roster("tank1", ["tank2"]), Endpoints(connect=address))
        for transport, gateway in ((inbox, far), (outbox, near)):
            await transport.open(gateway.deliver)
            opened.push_async_callback(transport.close)
        async with asyncio.timeout(20):
            while outbox.unreached():
                await asyncio.sleep(0.01)
        return Link(
            clock, ZenohChannel(clock, conditions, outbox, partial(near.encode, (0, 1))), receiver
        )

    async with AsyncExitStack() as opened:
        yield make
        clock.stop()


async def test_a_clean_link_delivers_each_message_once_and_in_order(link):
    each = await link()
    assert each.receiver.last_arrival is None
    each.send(*range(10))
    assert await each.flush() == list(range(10))
    assert each.receiver.last_arrival > 0


async def test_an_agent_that_awaits_several_messages_is_woken_by_the_last(link):
    each = await link()
    each.inbox.awaited = 3
    for number in range(3):
        each.clock.call_at(each.clock.now() + 0.01 * (number + 1), each.send, number)
    await asyncio.wait_for(each.inbox.wait(float("inf")), 20)
    assert each.drain() == [0, 1, 2]


async def test_a_timeout_wakes_an_agent_that_awaits_more_than_comes(link):
    each = await link()
    each.inbox.awaited = 2
    each.send(1)
    while not each.inbox.unread:
        await each.inbox.wait(each.clock.now() + 0.01)
    assert each.drain() == [1]


async def test_nothing_arrives_before_its_delay(link):
    each = await link(delay=0.03)
    sent = each.clock.now()
    each.send(1)
    assert await each.receive(1) == [1]
    assert each.receiver.last_arrival >= sent + 0.03


async def test_loss_drops_its_share(link):
    each = await link(loss=0.5)
    each.send(*range(30))
    assert 8 <= len(await each.flush()) <= 22


async def test_a_reliable_link_delivers_each_message_once_despite_loss(link):
    each = await link(loss=lambda sender, receiver, time: 0.5, reliable=True)
    each.send(*range(20))
    assert sorted(await each.receive(20) + await each.flush()) == list(range(20))


async def test_nothing_arrives_before_all_its_bytes_have_left(link):
    each = await link(bandwidth=20_000)
    sent = each.clock.now()
    each.send(1, 2, 3)
    assert await each.receive(3) == [1, 2, 3]
    assert each.receiver.last_arrival >= sent + 3 * 110 / 20_000


async def test_an_outage_drops_everything(link):
    each = await link(faults=[Fault(link=(0, 1))])
    each.send(1, 2, 3)
    assert await each.flush() == []


async def test_duplication_delivers_twice(link):
    each = await link(duplication=1)
    each.send(1, 2)
    assert sorted(await each.receive(4)) == [1, 1, 2, 2]


@pytest.mark.parametrize("cause", [{"reordering": 0.5}, {"jitter": 0.02}])
async def test_messages_can_overtake(link, cause):
    each = await link(delay=0.02, **cause)
    each.send(*range(20))
    arrived = await each.receive(20)
    assert arrived != sorted(arrived) == list(range(20))


async def test_an_unread_queue_keeps_only_the_newest(link):
    each = await link()
    each.send(*range(3 * CAPACITY))
    newest = []
    async with asyncio.timeout(20):
        while not newest or newest[-1].verdict.tag < 3 * CAPACITY - 1:
            await asyncio.sleep(0.005)
            newest = [message for queue in each.inbox.unread.values() for message in queue._queue]
    assert each.drain() == list(range(2 * CAPACITY, 3 * CAPACITY))


async def test_a_stopped_clock_delivers_nothing_more(link):
    each = await link(delay=0.001)
    each.send(1)
    each.clock.stop()
    await asyncio.sleep(0.01)
    assert await each.flush() == []
