"""Agents that each know one model and talk over Zenoh, all on 127.0.0.1."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zenoh

from asyncmpc import (
    Agent,
    AsyncMPCError,
    DeadlineError,
    Endpoints,
    Fleet,
    Forecast,
    InfeasibleError,
    ModelError,
    Network,
    Settings,
    Shared,
    Subsystem,
    Tls,
)
from asyncmpc.transport.zenoh import inbox_key, zenoh_config
from tests.helpers.agents import Ring, issue, joined, step
from tests.helpers.examples import DRAINED, NAMES, STATES, chargers, tank, tanks
from tests.helpers.reference import Reference, verify_binding


def following(results):
    return [result.predicted_states[0][1] for result in results]


@pytest.mark.slow
async def test_steps_are_certified_even_under_loss(method):
    ring = Ring(tanks(), method=method, network=Network(loss=0.2, delay=0.001))
    async with ring.running() as agents:
        before = asyncio.all_tasks()
        results = await step(agents, STATES)
        assert asyncio.all_tasks() == before
        verify_binding(tanks(), joined(results))
        Reference(tanks()).verify(joined(await step(agents, following(results))))


@pytest.mark.slow
async def test_agents_may_start_in_any_order_and_need_no_other_model():
    ring = Ring(tanks(), method="newton")
    ring.fleet = Fleet(
        names=NAMES, horizon=8, shared=Shared(min=-1, max=1), settings=ring.fleet.settings
    )
    async with ring.running(3, 1) as early:
        waiting = asyncio.ensure_future(step(early, [STATES[3], STATES[1]]))
        await asyncio.sleep(0.2)
        async with ring.running(2, 0) as late:
            (third, first), (fourth, second) = (
                await step(late, [STATES[2], STATES[0]]),
                await waiting,
            )
    verify_binding(tanks(), joined([first, second, third, fourth]))


@pytest.mark.slow
async def test_forecasts_work_and_must_stay_within_the_declared_bounds():
    problem = chargers(Shared(min=0, max=10))
    # So fine that any certified plans meet the totals below, in whatever order the agents ran.
    async with Ring(problem, method="newton", margin=1e-4, relative_gap=1e-6).running() as agents:
        with pytest.raises(ModelError, match="u_min: the fleet counts on this agent's declared"):
            await agents[0].step(5, forecast=Forecast(every={"u_min": -1}))
        forecast = Forecast({"van": {"u_max": 2}}, shared={"max": [8, 0, 8, 8, 8, 8]})
        plans = np.array(joined(await step(agents, [5, 10, 15], forecast=forecast)).plans)
    assert plans[0].max() == 2
    np.testing.assert_allclose(plans.sum(axis=0)[:2, 0], [8, 0], atol=0.02)


@pytest.mark.slow
async def test_an_absent_agent_gives_a_fallback_and_rejoins_later(method):
    ring = Ring(tanks(), method=method)
    async with ring.running(0, 1, 2) as others:
        async with ring.running(3) as (last,):
            states = following(await step([*others, last], STATES))
        results = await step(others, states[:3], deadline=0.2)
        assert [result.status for result in results] == ["fallback"] * 3
        async with ring.running(3) as (reborn,):
            while reborn.next_time == 0:
                await asyncio.sleep(0.01)
            verify_binding(tanks(), joined(await step([*others, reborn], STATES, time=2)))
            with pytest.raises(ModelError, match="time: step 2 was taken already"):
                await reborn.step(STATES[3], time=2)


@pytest.mark.slow
async def test_a_lone_fallback_uses_no_more_than_was_certified():
    async with Ring(tanks(), method="newton").running() as agents:
        states = following(await step(agents, STATES))
        with pytest.raises(DeadlineError, match="row 0 at stage 0 is no longer certified.*tank4"):
            await agents[0].step(states[0], deadline=0.1, forecast=Forecast(shared={"max": 0.99}))


@pytest.mark.slow
async def test_an_agent_that_restarts_mid_step_yields_no_certificate(method):
    ring = Ring(tanks(), method=method, network=Network(delay=0.05))
    async with ring.running(0, 1, 2) as others:
        async with ring.running(3) as (doomed,):
            await asyncio.gather(*(agent.connected() for agent in (*others, doomed)))
            waiting = asyncio.ensure_future(step(others, STATES[:3], deadline=30))
            dying = asyncio.create_task(doomed.step(STATES[3]))
            while not any(3 in row.agents for row in others[0]._gateway.incarnations.table):
                await asyncio.sleep(0.005)
            doomed._transport.publish = lambda *_: None  # It dies without a word.
            dying.cancel()
        async with ring.running(3) as (reborn,):
            errors = [*await step([reborn], [[0, 0]], time=0, deadline=30), *await waiting]
    assert all(isinstance(error, DeadlineError) for error in errors)
    assert all("restarted during" in str(error) for error in errors)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "topic"),
    [
        ({"horizon": 9}, "horizon"),
        ({"shared": Shared(min=-1, max=1.1)}, "shared limits"),
        ({"settings": Settings(method="newton")}, "settings"),
        ({"names": NAMES[::-1]}, "names"),
    ],
)
async def test_agents_that_differ_say_so(change, topic):
    ring = Ring(tanks())
    async with ring.running(changed={1: {"fleet": ring.fleet.replace(**change)}}) as agents:
        errors = await step(agents, STATES)
    assert all(isinstance(error, ModelError) for error in errors)
    assert f"'tank2' and 'tank3' differ in their {topic}" in str(errors[2])


@pytest.mark.slow
async def test_a_link_known_at_one_end_only_is_found_out():
    async with Ring(tanks()).running(changed={1: {"sends_to": ["tank1", "tank3"]}}) as agents:
        errors = await step(agents, STATES)
    assert all(isinstance(error, ModelError) for error in errors)
    assert any("sends_to does not match" in str(error) for error in errors)


@pytest.mark.slow
async def test_infeasibility_reaches_every_agent(method):
    async with Ring(tanks(0.25), method=method).running() as agents:
        shared = await step(agents, DRAINED)
        local = await step(agents, [STATES[0], [2, 3], *STATES[2:]])
    assert all(isinstance(error, InfeasibleError) for error in shared + local)
    assert {error.rows for error in shared} == {(0,)}
    assert {error.subsystem for error in local} == {"tank2"}


@pytest.mark.slow
async def test_an_agents_own_fault_is_not_told_to_the_others_as_an_unbounded_cost():
    closed = ThreadPoolExecutor(1)
    closed.shutdown()
    async with Ring(tanks()).running(changed={0: {"executor": closed}}) as agents:
        own, *others = await step(agents, STATES)
    assert own.field == "executor"
    assert all("'tank1' gave up" in str(error) for error in others)


def test_nothing_is_opened_or_scouted_unless_named():
    config = zenoh_config(Endpoints(connect="tcp/127.0.0.1:7450"))
    assert (config["mode"], config["listen"]["endpoints"]) == ("peer", [])
    assert config["scouting"] == {"multicast": {"enabled": False}, "gossip": {"enabled": False}}


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("tcp/plant.invalid:7450", "beyond this machine"),
        ("127.0.0.1:7450", "expected tcp/HOST:PORT"),
        ("tls/127.0.0.1:7450", "without TLS certificates"),
    ],
)
def test_an_unsafe_address_is_refused_before_any_socket_exists(address, message):
    with pytest.raises(ModelError, match=f"listen: .*{message}"):
        Endpoints(listen=address)


async def test_misuse_is_explained():
    ring = Ring(tanks())
    with pytest.raises(AsyncMPCError, match="async with"):
        await ring.agent(0).step(STATES[0])
    with pytest.raises(ModelError, match="subsystem.name"):
        Agent(tank(), ring.fleet, hears_from=[], sends_to=[], endpoints=Endpoints())
    async with ring.running(0):
        with pytest.raises(ModelError, match="endpoints: .*port is free"):
            await ring.agent(0).__aenter__()


async def test_closing_during_a_step_ends_it_with_a_clear_error():
    async with Ring(tanks()).running(0) as (agent,):
        running = asyncio.create_task(agent.step(STATES[0]))
        await asyncio.sleep(0.02)
    with pytest.raises(AsyncMPCError, match="closed during this step"):
        await running


async def test_a_fleet_written_by_hand_must_cover_what_its_agents_rely_on():
    written = {"names": ["room"], "horizon": 3, "shared": Shared(schedule={"max": [9, 0, 9]})}
    alone = {"hears_from": [], "sends_to": [], "endpoints": Endpoints()}
    room = Subsystem(name="room", A=0.9, B=1, Q=1, R=1, D=1, x_ref=40, u_ref=4)
    with pytest.raises(ModelError, match="fleet.setpoint_use"):
        Agent(room, Fleet(**written), **alone)
    async with Agent(room, Fleet(**written, terminal="cost", least_use=0), **alone) as agent:
        with pytest.raises(ModelError, match="u_min: .*no bound to be held at"):
            await agent.step(30)


def test_a_fleet_travels_as_json():
    fleet = Fleet.from_problem(chargers(u_max=None))
    assert Fleet.model_validate_json(fleet.model_dump_json()) == fleet
    with pytest.raises(ModelError, match="names: is required"):
        Fleet.model_validate_json("{}")


@pytest.mark.slow
async def test_with_mutual_tls_only_the_fleets_certificates_get_in(tmp_path):
    for authority, holder in (("fleet", "agent"), ("elsewhere", "stranger")):
        issue(tmp_path, holder, issue(tmp_path, authority))

    def tls(holder):
        files = {"certificate": tmp_path / f"{holder}.pem", "key": tmp_path / f"{holder}.key"}
        return Tls(authority=tmp_path / "fleet.pem", **files)

    def knock(holder):
        config = zenoh_config(Endpoints(connect=ring.addresses[0], tls=tls(holder or "agent")))
        config["open"]["return_conditions"] = {"connect_scouted": True, "declares": True}
        if holder is None:
            config["transport"]["link"]["tls"] = {
                "root_ca_certificate": str(tmp_path / "fleet.pem")
            }
        with zenoh.open(zenoh.Config.from_json5(json.dumps(config))) as session:
            session.put(inbox_key("tank1"), b"hello")
            return len(session.info.peers_zid())

    ring = Ring(tanks(), tls("agent"), method="newton")
    async with ring.running() as agents:
        assert [await asyncio.to_thread(knock, holder) for holder in (None, "stranger")] == [0, 0]
        verify_binding(tanks(), joined(await step(agents, STATES)))
        assert agents[0].dropped["malformed"] == 0
        assert await asyncio.to_thread(knock, "agent") == 1
        while not agents[0].dropped["malformed"]:
            await asyncio.sleep(0.01)
