"""Bandwidth, reliable links and computed loss, under algorithms and under our own methods."""

import math
from functools import partial

import numpy as np
import pytest

from asyncmpc import Controller, Fault, Fleet, ModelError, Network, load_scenario
from asyncmpc.experiments import DeadlockError, compare, run
from asyncmpc.protocol.negotiation import Peer
from asyncmpc.transport.channel import Channel
from asyncmpc.transport.gateway import Gateway
from tests.helpers.examples import STATES, on_network, tanks

# The header, and an array of 100 numbers with its type and shape.
SIZE = 70 + 4 + 5 + 800


async def rounds(agent, count=5):
    for number in range(count):
        agent.send(np.full(100, float(number)))
        assert [message.body[0] for message in await agent.round()] == [number] * len(agent.senders)


def ring(**fields):
    return on_network().replace(network=Network(graph="ring", delay=0.1, **fields))


def first_link(result):
    return [message for message in result.trace.messages if message.sender == "tank1"]


def step(method, on_failure="stop", **fields):
    chosen = on_network(**fields)
    settings = chosen.settings.replace(method=method, on_failure=on_failure)
    return Controller(chosen.problem, chosen.network, settings).step_sync(STATES, trace=True)


async def test_messages_queue_on_their_own_link_and_an_idle_one_saves_up_nothing():
    async def bursts(agent):
        for _ in range(2):
            for _ in range(3):
                agent.send(np.zeros(100))
            await agent.sleep(10)

    result = await run(bursts, ring(bandwidth=SIZE))
    assert [each.arrival for each in first_link(result)] == pytest.approx(
        [1.1, 2.1, 3.1, 11.1, 12.1, 13.1]
    )
    assert {each.bytes for each in result.trace.messages} == {SIZE}
    assert result.history["bytes"].iloc[-1] == 4 * 6 * SIZE


async def test_each_attempt_costs_its_bytes_and_a_round_trip():
    network = {"bandwidth": SIZE, "loss": lambda sender, receiver, time: time < 3, "reliable": True}
    result = await run(partial(rounds, count=1), ring(**network))
    assert [each.sent for each in first_link(result)] == pytest.approx([0, 1.2, 2.4])
    assert [each.arrival for each in first_link(result)] == [None, None, pytest.approx(3.5)]
    assert result.history[["messages", "bytes"]].iloc[-1].tolist() == [12, 12 * SIZE]


@pytest.mark.parametrize("more", [{}, {"duplication": 0.5, "reordering": 0.5, "bandwidth": 1e4}])
async def test_rounds_survive_loss_in_their_order(more):
    result = await run(partial(rounds, count=20), ring(loss=0.6, reliable=True, **more))
    assert result.ending == "stopped"
    assert 1.8 * 80 < result.messages < 3.2 * 80


async def test_a_reliable_link_delivers_once_an_outage_is_over():
    faults = [Fault(link=(0, 1), duration=50), Fault(link=(0, 1), start=40, duration=60)]
    result = await run(partial(rounds, count=1), ring(reliable=True, faults=faults))
    assert [each.arrival for each in first_link(result)] == [None, pytest.approx(100.1)]


@pytest.mark.parametrize("cause", [{"faults": Fault(link=(0, 1), start=0.15)}, {"loss": 1}])
async def test_a_reliable_link_that_never_delivers_is_a_deadlock(cause):
    with pytest.raises(DeadlockError, match="'tank2' waits for 'tank1'"):
        await run(rounds, ring(reliable=True, **cause))


async def test_attempts_grow_rare_on_a_link_that_loses_everything():
    result = await run(rounds, ring(reliable=True, loss=lambda *_: 1), time_limit=1000)
    assert result.ending == "out of time"
    assert len(first_link(result)) < 80


@pytest.mark.slow
async def test_measured_states_arrive_despite_loss_and_are_counted():
    async def selfish(agent):
        await agent.respond(0)

    platoon = load_scenario("platoon")
    clean = await run(selfish, platoon)
    lossy = await run(selfish, platoon.replace(network=platoon.network.replace(loss=0.7)))
    assert (lossy.ending, lossy.cost) == ("stopped", clean.cost)
    assert lossy.solve_time > clean.solve_time
    assert lossy.history["bytes"].iloc[-1] > clean.history["bytes"].iloc[-1] > 70 * clean.messages


def test_a_function_gives_the_losses_that_its_number_does():
    fixed, computed = (step("newton", loss=loss) for loss in (0.3, lambda *_: 0.3))
    assert fixed.trace.messages == computed.trace.messages


@pytest.mark.slow
async def test_a_function_draws_its_losses_from_the_seed_and_may_spare_links():
    def loss(sender, receiver, time, rng):
        return sender == "tank1" and rng.random() < 0.5

    async def lost(seed):
        result = await run(rounds, ring(loss=loss, reliable=True, seed=seed))
        return [each for each in result.trace.messages if each.arrival is None]

    assert await lost(1) == await lost(1) != await lost(2)
    assert {each.sender for each in await lost(1)} == {"tank1"}


@pytest.mark.parametrize("answer", [1.5, -1, math.nan, None])
def test_a_function_must_give_a_chance(answer):
    with pytest.raises(ModelError, match="^network.loss: "):
        step("newton", loss=lambda *_: answer)


@pytest.mark.parametrize("method", ["apdg", "newton", "interior"])
def test_our_own_messages_count_as_they_would_between_processes(method, monkeypatch):
    gateway, sizes = Gateway(Fleet.from_problem(tanks()), [Peer(0, 4, (3,), (1,), None)]), []
    gateway.incarnations.table = ()
    send = Channel.send

    def measured(channel, message):
        sizes.append(len(gateway.encode((0, 1), message)))
        send(channel, message)

    monkeypatch.setattr(Channel, "send", measured)
    assert [each.bytes for each in step(method).trace.messages] == sizes


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
@pytest.mark.parametrize(
    "method", [pytest.param("apdg", marks=pytest.mark.slow), "newton", "interior"]
)
def test_a_very_slow_link_is_neither_flooded_nor_taken_for_dead(method, on_failure):
    fast, slow = (step(method, on_failure, bandwidth=each) for each in (None, 10))
    assert slow.status == "certified"
    sizes = [[each.bytes for each in result.trace.messages] for result in (fast, slow)]
    assert sum(sizes[1]) < 1.2 * sum(sizes[0])
    longest = max(each.arrival - each.sent for each in slow.trace.messages)
    assert longest < 3 * max(sizes[1]) / 10


def test_a_dead_agent_is_still_noticed_on_slow_reliable_links():
    result = step("interior", "continue", bandwidth=1e3, reliable=True, faults=Fault(agent=1))
    assert result.status == "degraded"


def test_a_loss_that_rises_is_no_outage():
    result = step("interior", "continue", loss=lambda sender, receiver, time: 0.7 * (time > 1))
    assert result.status == "certified"


async def test_a_sweep_varies_the_links():
    vary = {"network.bandwidth": [1e4, math.inf], "network.reliable": [True]}
    vary |= {"network.graph": ["two-way ring"], "network.loss": {"some": lambda *_: 0.2}}
    table = await compare({"Newton": "newton"}, on_network(), [0], vary, progress=False)
    assert set(table["ending"]) == {"accurate"}
    assert table["time_to_accuracy"][0] > table["time_to_accuracy"][1]


async def test_a_deadlock_is_found_though_the_last_attempt_wakes_nobody():
    async def deserted(agent):
        if agent.name == "tank1":
            agent.send(0)
        if agent.name != "tank2":
            await agent.round()

    with pytest.raises(DeadlockError, match="'tank3' waits for 'tank2'"):
        await run(deserted, ring(reliable=True, loss=lambda sender, receiver, time: time < 1))


async def test_a_deadlock_on_reliable_links_blames_the_link_that_is_down():
    with pytest.raises(DeadlockError, match="End each link's fault"):
        await run(rounds, ring(reliable=True, faults=Fault(link=(0, 1))))
