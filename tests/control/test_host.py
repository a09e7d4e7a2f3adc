"""Many agents in each of a few hosts, which talk over Zenoh on 127.0.0.1."""

import asyncio
import json
import threading
from pathlib import Path

import numpy as np
import pytest

from asyncmpc import (
    Agent,
    Endpoints,
    Fleet,
    Host,
    InfeasibleError,
    ModelError,
    Network,
    Problem,
    Settings,
    Shared,
    Tls,
)
from asyncmpc.control import remote
from asyncmpc.control.host import wiring_between_hosts
from asyncmpc.model.names import block
from asyncmpc.protocol.views import ASSUMED, Declaration, View
from asyncmpc.transport.zenoh import ZenohTransport
from tests.helpers.agents import Hosts, issue, joined, step
from tests.helpers.examples import NAMES, STATES, charger, first_states, rooms, tanks
from tests.helpers.random_algorithms import tracking
from tests.helpers.reference import verify_binding


def lot(count, **keys):
    cars = [charger(f"car{k}", **keys) for k in range(count)]
    return Problem(subsystems=cars, horizon=3, shared=Shared(max=2 * count), terminal="none")


def charges(count):
    return [k % 7 for k in range(count)]


def drawn(results):
    return sum(move[0] for result in results for move in result.inputs if move is not None)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(remote, "_DUPLICATE_SECONDS", 0.1)


async def test_two_hosts_certify_under_every_method(method):
    fleet = Hosts(tanks(), method=method)
    async with fleet.running() as hosts:
        results = await step(hosts, fleet.split(STATES))
        assert not any(host.dropped["malformed"] for host in hosts)
    verify_binding(tanks(), joined(results))
    assert [result.inputs.names for result in results] == [host.names for host in hosts]
    assert {result.groups for result in results} == {(tuple(NAMES),)}


@pytest.mark.slow
@pytest.mark.parametrize("on_failure", ["stop", "continue"])
async def test_a_users_algorithm_runs_with_tls_and_loss(tmp_path, on_failure):
    issue(tmp_path, "host", issue(tmp_path, "fleet"))
    files = {"certificate": tmp_path / "host.pem", "key": tmp_path / "host.key"}
    tls, network = Tls(authority=tmp_path / "fleet.pem", **files), Network(loss=0.1, delay=0.001)
    fleet = Hosts(tanks(), tls=tls, network=network, on_failure=on_failure)
    async with fleet.running(algorithm=tracking) as hosts:
        results = await step(hosts, fleet.split(STATES))
    assert [result.method for result in results] == ["tracking"] * 2
    verify_binding(tanks(), joined(results))


@pytest.mark.slow
async def test_coupled_plants_may_be_dealt_out_in_any_order():
    problem = rooms()
    fleet = Hosts(problem, parts=[[2, 0], [1, 3]])
    async with fleet.running() as hosts:
        whole = joined(await step(hosts, fleet.split(first_states(problem))))
    whole.states, whole.plans = ([x[i] for i in (1, 2, 0, 3)] for x in (whole.states, whole.plans))
    verify_binding(problem, whole)


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
@pytest.mark.slow
async def test_a_lone_agent_may_be_among_hosts(on_failure):
    fleet = Hosts(
        tanks(),
        parts=[[0, 1, 2], [3]],
        network=Network.ring(4),
        method="interior",
        on_failure=on_failure,
    )
    links = {"hears_from": [NAMES[2]], "sends_to": [NAMES[0]], "endpoints": fleet.endpoints(1)}
    async with (
        fleet.running(0) as (host,),
        Agent(*fleet.subsystems(1), fleet.fleet, **links) as one,
    ):
        await asyncio.gather(host.connected(), one.connected())
        verify_binding(tanks(), joined(await step([host, one], [STATES[:3], STATES[3]])))


@pytest.mark.slow
@pytest.mark.parametrize("on_failure", ["stop", "continue"])
async def test_neither_messages_nor_threads_grow_with_the_fleet(monkeypatch, on_failure):
    publish, sizes = ZenohTransport.publish, []

    def measured(transport, ends, payload):
        sizes.append(len(payload))
        publish(transport, ends, payload)

    async def largest(count):
        fleet, before = Hosts(lot(count), on_failure=on_failure), threading.active_count()
        async with fleet.running() as hosts:
            await asyncio.gather(*(host.connected() for host in hosts))
            sizes.clear()
            results = await step(hosts, fleet.split(charges(count)))
            assert threading.active_count() - before <= 2 * 7
        assert drawn(results) == pytest.approx(2 * count)
        assert {result.status for result in results} == {"certified"}
        return max(sizes)

    monkeypatch.setattr(ZenohTransport, "publish", measured)
    # A retransmission may hold a request beside the reply, and larger numbers take a few bytes.
    assert await largest(200) < await largest(20) + 150


@pytest.mark.parametrize("count", [17, 100, 2000])
def test_few_links_cross_and_any_two_of_three_hosts_stay_connected(count):
    fleet = Fleet(names=[f"a{k}" for k in range(count)], horizon=2, terminal="none")
    links = list(wiring_between_hosts(fleet, Network(), None).delays)
    half = block(0, 2, count)
    assert sum((a in half) != (b in half) for a, b in links) <= 28 + 4 * np.log2(count)
    for dead in (block(place, 3, count) for place in range(3)):
        # A network refuses edges that are not strongly connected.
        left = Network(edges=[(a, b) for a, b in links if a not in dead and b not in dead])
        assert len({a for a, _ in left.edges}) == count - len(dead)


@pytest.mark.slow
async def test_an_infeasible_agent_is_named_in_every_host():
    fleet = Hosts(tanks(), method="interior")
    async with fleet.running() as hosts:
        errors = await step(hosts, fleet.split([STATES[0], [2, 3], *STATES[2:]]))
    assert [(type(each), each.subsystem) for each in errors] == [(InfeasibleError, "tank2")] * 2


@pytest.mark.slow
async def test_a_host_that_begins_late_loses_no_message():
    fleet = Hosts(tanks(), method="interior")
    async with fleet.running() as (early, late):
        await asyncio.gather(early.connected(), late.connected())
        publish = early._transport.publish
        waiting = asyncio.create_task(early.step(STATES[:2]))
        while not late.dropped:
            await asyncio.sleep(0.001)
        early._transport.publish = lambda *_: None
        running = asyncio.create_task(late.step(STATES[2:]))
        while not late._gateway.incarnations.is_complete:  # Which only the early mail can bring.
            await asyncio.sleep(0.001)
        early._transport.publish = publish
        verify_binding(tanks(), joined([await waiting, await running]))


@pytest.mark.slow
async def test_unequal_shares_hold_while_a_host_is_away_and_it_joins_again():
    problem = lot(24)
    cars = [car.replace(share=1 + k // 8) for k, car in enumerate(problem.subsystems)]
    fleet = Hosts(problem.replace(subsystems=cars), 3, on_failure="continue")
    states = fleet.split(charges(24))
    async with fleet.running(0, 2) as ends:
        for time in (0, 3):
            async with fleet.running(1) as (middle,):
                hosts = [ends[0], middle, ends[1]]
                await asyncio.gather(*(host.connected() for host in hosts))
                results = await step(hosts, states, time=time)
            assert {result.status for result in results} == {"certified"}
            assert drawn(results) == pytest.approx(48)
            results = await step(ends, states[::2], time=time + 1)
            assert {result.groups for result in results} == {(ends[0].names + ends[1].names,)}
            assert drawn(results) == pytest.approx(48 * 4 / 6)


@pytest.mark.slow
async def test_an_agent_may_be_absent_from_a_host():
    fleet = Hosts(lot(6), on_failure="continue")
    async with fleet.running() as hosts:
        await asyncio.gather(*(host.connected() for host in hosts))
        results = await step(hosts, fleet.split([0, 1, None, 3, 4, 5]))
        assert drawn(results) == pytest.approx(10)
        assert [len(result.groups[0]) for result in results] == [5, 5]
        assert drawn(await step(hosts, fleet.split(range(6)))) == pytest.approx(12)


@pytest.mark.slow
async def test_a_host_with_nobody_there_sits_the_step_out():
    fleet = Hosts(lot(4), on_failure="continue")
    async with fleet.running() as hosts:
        there, empty = await step(hosts, [[0, 1], [None, None]])
        assert (drawn([there]), empty.inputs, empty.time) == (pytest.approx(4), (None, None), 0)
        assert drawn(await step(hosts, [[0, 1], [2, 3]])) == pytest.approx(8)


@pytest.mark.slow
async def test_a_host_that_restarts_between_steps_takes_the_next_one():
    fleet = Hosts(lot(4), on_failure="continue")
    async with fleet.running(0) as (first,):
        await first.step([0, 1], time=5)
        async with fleet.running(1) as (second,):
            await second.connected()
            results = await step([first, second], [[0, 1], [2, 3]])
    assert [(each.time, each.status) for each in results] == [(6, "certified")] * 2


@pytest.mark.slow
async def test_a_duplicate_is_found_by_both_though_the_first_leaves_on_finding_it():
    fleet = Hosts(tanks(), parts=[[0, 1], [1, 2, 3]])

    async def run(place, late):
        async with fleet.running(place) as (host,):
            await asyncio.sleep(late)
            await host.connected()

    errors = await asyncio.gather(run(0, 0), run(1, 0.3), return_exceptions=True)
    assert all("another process runs 'tank2'" in str(error) for error in errors)


def test_a_stored_state_of_a_host_opens_whole():
    stored = json.loads((Path(__file__).parents[1] / "data/state_1_host.json").read_text("utf-8"))
    host = Hosts(lot(4, du_max=0.5)).host(1)
    assert (host.restore(stored), host.next_time) == ((), 1)
    inputs = [each["last_step"]["input"] for each in host.state()["agents"].values()]
    assert inputs == [pytest.approx([0.5])] * 2


def test_agents_that_guess_at_each_others_shares_are_in_no_group():
    def tag(own):
        shares = [np.array([1.0 if each == own else 2.0]) for each in range(3)]
        hears = [(1,), (0,), ()]
        return View(tuple(map(Declaration, [ASSUMED] * 3, hears, shares))).group_of(0).tag

    assert tag(0) != tag(1)


@pytest.mark.slow
async def test_an_agent_that_moves_is_not_taken_for_a_duplicate():
    fleet = Hosts(lot(4), parts=[[0, 1], [2], [3]])
    cars = fleet.problem.subsystems
    async with fleet.running() as hosts:
        await step(hosts, [[0, 0], [0], [0]])
        hosts[1].reconfigure(cars[1:3])
        await asyncio.sleep(0.2)
        hosts[0].reconfigure(cars[:1])
        assert drawn(await step(hosts, [[0], [0, 0], [0]])) == pytest.approx(8)


@pytest.mark.slow
async def test_hosts_whose_default_graphs_differ_still_connect_and_say_why():
    fleet = Hosts(lot(40).replace(terminal="cost"), method="interior")
    other = fleet.fleet.replace(settings=Settings(method="apdg"))
    async with fleet.running(0) as (one,), fleet.running(1, fleet=other) as (two,):
        await asyncio.gather(one.connected(), two.connected())
        errors = await step([one, two], fleet.split(charges(40)))
    assert any("differ in their settings" in str(error) for error in errors)


@pytest.mark.slow
async def test_state_is_restored_and_agents_move_and_join_while_the_hosts_are_open():
    fleet = Hosts(lot(5, du_max=0.5), parts=[[0, 1, 2], [3]])
    larger, fleet.fleet = fleet.fleet, Fleet.from_problem(lot(4, du_max=0.5))
    cars = fleet.problem.subsystems
    async with fleet.running(0) as (first,):
        async with fleet.running(1) as (second,):
            await step([first, second], [[0] * 3, [0]])
            saved = json.dumps(second.state())
        async with fleet.running(1) as (second,):
            assert second.restore(json.loads(saved)) == ()
            assert drawn(await step([first, second], [[0] * 3, [0]])) == pytest.approx(4)
            second.reconfigure(cars[2:], larger)
            assert "dropped" in " ".join(first.reconfigure(cars[:2], larger))
            results = await step([first, second], [[0] * 2, [0] * 3])
    moves = [move[0] for result in results for move in result.inputs]
    assert moves == pytest.approx([1.5, 1.5, 0.5, 1.5, 0.5], abs=1e-5)


@pytest.mark.slow
async def test_two_hosts_that_claim_one_agent_say_so(impatient):
    fleet = Hosts(tanks(), parts=[[0, 1, 2], [2, 3]])
    async with fleet.running() as hosts:
        errors = await step(hosts, fleet.split(STATES))
    assert [str(error) for error in errors] == [
        "subsystems: another process runs 'tank3' too; give each agent to one process only"
    ] * 2


@pytest.mark.slow
async def test_so_do_two_that_are_connected_only_through_a_third(impatient):
    fleet = Hosts(tanks(), parts=[[0, 1], [2, 3], [2, 3]], network=Network(delay=0.05))
    far = Endpoints(connect=fleet.addresses[0])
    async with fleet.running(0) as (third,), fleet.running(1, 2, endpoints=far) as duplicates:
        _, *errors = await step([third, *duplicates], fleet.split(STATES), deadline=20)
    assert all("another process runs 'tank" in str(error) for error in errors)


@pytest.mark.slow
async def test_hosts_with_other_links_say_so():
    fleet = Hosts(tanks(), method="interior")
    edges = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)]
    async with (
        fleet.running(0, network=Network(edges=edges)) as (one,),
        fleet.running(1, network=Network(edges=[*edges, (3, 1)])) as (other,),
    ):
        errors = await step([one, other], fleet.split(STATES))
    assert all(isinstance(error, ModelError) for error in errors)
    assert any("differ in their network" in str(error) for error in errors)


def test_misuse_is_explained():
    fleet, cars = Fleet.from_problem(lot(3)), lot(3).subsystems
    here = Endpoints(listen="tcp/127.0.0.1:7450")
    for subsystems, message in [
        (cars[0], "^subsystems: expected a list"),
        (lot(3), "^subsystems: expected a list of subsystems, got Problem"),
        ([], "^subsystems: is empty"),
        ([cars[0], cars[0]], "^subsystems: 2 are named 'car0'"),
        ([cars[0], cars[1].replace(name=None)], r"^subsystems\[1\].name: .*give it its name"),
        ([cars[0].replace(name="car9")], r"^subsystems\[0\].name: no subsystem is named 'car9'"),
        ([cars[1], cars[0].replace(D=[[1], [1]])], r"^subsystems\[1\].D: in 'car0'"),
    ]:
        with pytest.raises(ModelError, match=message):
            Host(subsystems, fleet, endpoints=here)
    with pytest.raises(ModelError, match="^endpoints: is empty"):
        Host(cars[:2], fleet, endpoints=Endpoints())
    with pytest.raises(ModelError, match="^fleet.settings.clock"):
        Host(cars, fleet.replace(settings=Settings(clock="virtual")), endpoints=here)
