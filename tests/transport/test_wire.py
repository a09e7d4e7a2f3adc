"""The wire format, and what the gateway lets through. No sockets."""

import dataclasses
import pickle
import random
import struct
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from msgspec import msgpack, structs

from asyncmpc import Controller, Fault, Network, Settings, Shared
from asyncmpc.protocol.certificate import (
    Cause,
    Certificate,
    FarkasCertificate,
    Released,
    Stall,
    Withdrawal,
)
from asyncmpc.protocol.delivery import Letter, Letters
from asyncmpc.protocol.dual import FarkasSearch
from asyncmpc.protocol.negotiation import Message
from asyncmpc.protocol.payload import AgentSet, Payload
from asyncmpc.transport import wire
from asyncmpc.transport.channel import Channel
from asyncmpc.transport.gateway import Gateway
from asyncmpc.transport.incarnations import Incarnation
from tests.helpers.adversary import Adversary
from tests.helpers.examples import STATES, first_states, rooms, street, tanks, van, virtual
from tests.helpers.random_algorithms import tracking


class Desk:
    """A gateway with lists for channels."""

    def __init__(self, run, index, step=0, **fleet_changes):
        node, self.data = run.nodes[index], run.step_data[index]
        self.gateway = Gateway(node.fleet.replace(**fleet_changes), [node.peer])
        self.link = index, node.peer.receivers[0]
        self.senders, self.arrived, self.interruptions = node.peer.senders, [], []
        self.open(step)

    def open(self, step):
        channels = {(sender, self.link[0]): self for sender in self.senders}
        self.gateway.open(
            dataclasses.replace(self.data, time=step), channels, self.interruptions.append
        )

    def encode(self, message):
        return self.gateway.encode(self.link, message)

    def arrive(self, message):
        self.arrived.append(message)


def plain(value):
    if dataclasses.is_dataclass(value):
        return [type(value), *(plain(getattr(value, f.name)) for f in dataclasses.fields(value))]
    if isinstance(value, Payload | Message):
        return [type(value), *map(plain, structs.astuple(value))]
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return (
        [plain(each) for each in value]
        if np.iterable(value) and not isinstance(value, str)
        else value
    )


@pytest.fixture
def run(method):
    return Adversary(method, 0).run()


@pytest.fixture
def letter(run):
    """(receiver, message) from the middle of a step."""
    return [(to, message) for to, message, repeat in run.sent if message.body and not repeat][12]


def test_every_message_survives_the_wire(run):
    desks, (to, sample, _) = [Desk(run, index) for index in range(4)], run.sent[0]
    if run.check_results:
        extra = {"farkas_search": FarkasSearch.about(run.check_results[0], 4).with_answer(1, 2.5)}
    else:
        extra = {"senders": {0: (1, 3), 2: (1,)}}
    extras = [
        Message(sample.sender, structs.replace(sample.body, **extra)),
        Message(sample.sender, verdict=FarkasCertificate(-np.eye(8)[:, [3]])),
        Message(sample.sender, verdict=Stall()),
        Message(sample.sender, verdict=Withdrawal(2, 1)),
    ]
    for receiver, message, _ in run.sent[:60] + run.sent[-20:] + [(to, m, 0) for m in extras]:
        desks[receiver].gateway.deliver(desks[message.sender].encode(message))
        assert plain(desks[receiver].arrived.pop()) == plain(message)


async def test_the_messages_of_groups_survive_it_too(method, monkeypatch):
    run, sent = Adversary(method, 0), []
    monkeypatch.setattr(Channel, "carry", lambda self, m: sent.append((self, m)) or self.arrive(m))
    network = Network.complete(4, delay=0.01, faults=[Fault(agent=3)])
    await virtual(tanks(), network, method=method, on_failure="continue").step(STATES)
    sent.append((None, Message(0, verdict=Released(7))))
    for _, message in sent[::7] + sent[-3:]:
        desk = Desk(run, run.nodes[message.sender].peer.receivers[0])
        desk.gateway.deliver(Desk(run, message.sender).encode(message))
        assert plain(desk.arrived[0]) == plain(message)


@pytest.mark.slow
def test_so_do_the_messages_of_rounding_unless_they_are_misshapen():
    cars = [van(u_levels=[0, 2], u_max=2)] * 3 + [van()]
    run = Adversary("interior", 0, street(cars, Shared(max=3.1)), [5, 5, 5, 7.9]).run()
    desks, kinds = [Desk(run, index) for index in range(4)], set()
    for to, message, _ in run.sent:
        desks[to].gateway.deliver(desks[message.sender].encode(message))
        assert plain(desks[to].arrived.pop()) == plain(message)
        if message.body and type(message.body.reply).__name__ == "OptimalityCut":
            for body in misshapen(message.body):
                desks[to].gateway.deliver(desks[message.sender].encode(Message(0, body)))
                assert not desks[to].arrived
        kinds.add(message.body and type(message.body.reply).__name__)
    assert {"OptimalityCut", "FeasibilityCut"} <= kinds


def test_so_do_the_messages_about_coupling_variables():
    problem = rooms()
    run = Adversary("interior", 0, problem, first_states(problem)).run()
    desks = [Desk(run, index) for index in range(4)]
    for to, message, _ in (each for each in run.sent if not each[2]):
        desks[to].gateway.deliver(desks[message.sender].encode(message))
        assert plain(desks[to].arrived.pop()) == plain(message)
        if getattr(reply := message.body and message.body.reply, "interface", None):
            short = {trajectory: each[1:] for trajectory, each in reply.interface.items()}
            body = structs.replace(message.body, reply=structs.replace(reply, interface=short))
            desks[to].gateway.deliver(desks[message.sender].encode(Message(0, body)))
            assert not desks[to].arrived
    assert sum(desk.gateway.dropped["malformed"] for desk in desks) > 10


async def test_so_do_the_messages_of_an_algorithm_unless_a_body_is_malformed(monkeypatch):
    run, sent = Adversary("interior", 0), []
    monkeypatch.setattr(Channel, "carry", lambda self, m: sent.append(m) or self.arrive(m))
    algorithm = partial(tracking, step_size=3)
    await Controller(tanks(), settings=Settings(clock="virtual"), algorithm=algorithm).step(STATES)
    letters = [message for message in sent if isinstance(message.body, Letters)]
    desks = [Desk(run, index) for index in range(4)]

    def delivered(message):
        desk = desks[run.nodes[message.sender].peer.receivers[0]]
        desk.gateway.deliver(desks[message.sender].encode(message))
        return desk.arrived.pop() if desk.arrived else desk.gateway.dropped

    for message in sent[:30] + sent[-30:]:
        assert plain(delivered(message)) == plain(message)
    for body in (pickle.dumps([1]), letters[0].body.letters[0].body[:-1]):
        assert delivered(Message(0, Letters((Letter(1, 0, body),), False)))["malformed"]


def test_the_layout_of_version_8_is_fixed():
    header = wire.Header(1, 2, 3, tuple(range(4, 14)))
    message = Message(0, verdict=Certificate(11, 0.5, np.ones((1, 1))))
    data = wire.encode(
        header,
        wire.Parcel(3, False, None, (Incarnation(9, AgentSet.of([0, 2]), 1, 2, 0),), message),
    )
    head = struct.pack("<4sH3Q10I", b"AMPC", 8, *range(1, 14))
    incarnations = [["Incarnation", 9, zlib.compress(b"\5", wbits=-15), 1, 2, 0]]
    prices = msgpack.Ext(0, struct.pack("<B2Id", 2, 1, 1, 1.0))
    verdict = ["Certificate", 11, 0.5, prices, None, 0.0, False, False, False]
    rest = ["Parcel", 3, False, None, incarnations, {"sender": 0, "body": None, "verdict": verdict}]
    assert data == head + msgpack.encode(rest)


def test_a_change_to_any_payload_is_a_new_version():
    def kinds(base):
        return [each for kind in base.__subclasses__() for each in (kind, *kinds(kind))]

    layouts = sorted(f"{k.__name__}({', '.join(k.__struct_fields__)})" for k in kinds(Payload))
    fixed = Path(__file__).parents[1] / f"data/wire_{wire.VERSION}.txt"
    assert layouts == fixed.read_text("utf-8").splitlines()


def misshapen(value):
    """Copies in each of which one array is too long, or one set of agents has a stranger."""
    if isinstance(value, np.ndarray):
        yield np.append(value, value.ravel()[:1] if value.size else 0)
    elif isinstance(value, AgentSet):
        yield value | AgentSet.of([4])
    elif isinstance(value, Payload):
        for field, inner in structs.asdict(value).items():
            yield from (structs.replace(value, **{field: each}) for each in misshapen(inner))


def test_a_message_that_does_not_fit_the_fleet_never_reaches_the_agent(run):
    desks, count = [Desk(run, index) for index in range(4)], 0
    for to, message, _ in run.sent[:200:3]:
        for body in misshapen(message.body):
            count += 1
            desks[to].gateway.deliver(desks[message.sender].encode(Message(0, body)))
    assert sum(desk.gateway.dropped["malformed"] for desk in desks) == count > 20


def test_bad_messages_are_dropped_and_counted(run, letter, monkeypatch):
    to, message = letter
    desk, data = Desk(run, to), Desk(run, message.sender).encode(message)
    stranger = next(i for i in range(4) if i != to and i not in desk.senders)
    poisoned = Message(message.sender, verdict=Certificate(1, np.nan, np.zeros((8, 1))))
    desk.open(5)
    desk.gateway.deliver(data)
    desk.open(0)
    for each in (
        b"",
        data[:-1],
        data + b"\0",
        b"PK" + data[2:],
        Desk(run, message.sender).encode(poisoned),
        Desk(run, message.sender, name="next door").encode(message),
        Desk(run, stranger).encode(message),
    ):
        desk.gateway.deliver(each)
    monkeypatch.setattr(wire, "MOST_BYTES", len(data) - 1)
    desk.gateway.deliver(data)
    once = [
        "other step",
        "not finite",
        "other fleet",
        "not a neighbour",
        "oversized",
    ]
    assert desk.gateway.dropped == {"malformed": 4, **dict.fromkeys(once, 1)}
    assert desk.arrived == desk.interruptions == []


def test_an_agent_of_another_release_is_named(run, letter):
    to, message = letter
    desk, data = Desk(run, to), Desk(run, message.sender).encode(message)
    desk.gateway.deliver(data[:4] + b"\1" + data[5:])
    assert desk.gateway.dropped == {"other version": 1}
    assert "uses wire format 1, and" in str(desk.interruptions[0])


def test_damaged_bytes_never_raise(run, letter):
    to, message = letter
    data, chance, desk = (
        Desk(run, message.sender).encode(message),
        random.Random(0),
        Desk(run, to),
    )
    for _ in range(1000):
        damaged = bytearray(data)
        for _ in range(3):
            damaged[chance.randrange(min(len(data), 300))] = chance.choice([0, 1, 127, 255])
        desk.open(0)
        desk.gateway.deliver(bytes(damaged))
    assert len(desk.arrived) + desk.gateway.dropped.total() == 1000


def test_two_runs_of_one_agent_never_mix(run, letter):
    to, message = letter
    desk, old, new = Desk(run, to), Desk(run, message.sender), Desk(run, message.sender)
    desk.gateway.deliver(old.encode(message))
    desk.gateway.deliver(new.encode(message))
    assert (len(desk.arrived), desk.gateway.dropped) == (1, {"restarted agent": 1})


def test_a_restarted_agent_takes_no_certificate_meant_for_its_earlier_run(run):
    desks, sender = [Desk(run, index) for index in range(4)], 0
    for _ in range(4):  # Once round the ring, so that all know agent 0's first run.
        (receiver,) = run.nodes[sender].peer.receivers
        data = desks[sender].encode(Message(sender, verdict=run.agents[0].verdict))
        first = next(message for _, message, _ in run.sent if message.sender == sender)
        desks[receiver].gateway.deliver(desks[sender].encode(first))
        sender = receiver
    reborn = Desk(run, 0)
    reborn.gateway.deliver(data)
    assert (reborn.arrived, [each.cause for each in reborn.interruptions]) == (
        [],
        [Cause.RESTARTED],
    )


def test_the_next_steps_messages_carry_the_verdict(run, letter):
    to, message = letter
    desk, ahead = Desk(run, to), Desk(run, message.sender)
    assert ahead.gateway.incarnations.merge(desk.gateway.incarnations.table)
    ahead.gateway.close({message.sender: run.agents[0].verdict})
    ahead.open(1)
    desk.gateway.deliver(ahead.encode(message))
    assert plain(desk.arrived[0].verdict) == plain(run.agents[0].verdict)
    assert desk.gateway.latest_time == 1
