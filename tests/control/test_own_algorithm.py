"""An algorithm of the user's own in a controller: certified, or handed over with a reason."""

import asyncio
import json
import math
from collections import namedtuple
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from asyncmpc import (
    Agent,
    AsyncMPCError,
    Controller,
    ConvergenceError,
    Endpoints,
    Fault,
    Fleet,
    InfeasibleError,
    ModelError,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
    simulate,
)
from asyncmpc.algorithms import admm, psdg, tracking_admm
from tests.helpers import random_algorithms
from tests.helpers.agents import Ring, joined, step
from tests.helpers.examples import (
    EMPTY,
    TARIFF,
    chargers,
    depot,
    following,
    pump,
    rooms,
    scenario,
    street,
    van,
)
from tests.helpers.random_algorithms import gossip, tracking
from tests.helpers.random_outages import random_run
from tests.helpers.reference import Reference, verify_binding

TANKS = scenario(qp_solver="daqp")
STATES = TANKS.initial_states
BAD_LINKS = {"loss": 0.2, "duplication": 0.2, "reordering": 0.2}


def tanks(algorithm, network=None, **settings):
    network = TANKS.network.replace(**network or {})
    settings = TANKS.settings.replace(**settings)
    return Controller(TANKS.problem, network, settings, algorithm=algorithm)


def controller(problem, algorithm, **settings):
    network, settings = Network(graph="complete", delay=0.01), Settings(clock="virtual", **settings)
    return Controller(problem, network, settings, algorithm=algorithm)


# --- Certificates


@pytest.mark.parametrize("policy", ["stop", "continue"])
@pytest.mark.parametrize(
    "network", [{}, {"loss": 0.2}, BAD_LINKS, {"delay": 0}, {"bandwidth": 5000}], ids=str
)
async def test_the_readmes_algorithm_is_certified(network, policy):
    result = await tanks(tracking, network, on_failure=policy).step(STATES)
    assert (result.method, result.notes) == ("tracking", ())
    verify_binding(TANKS.problem, result, TANKS.settings)


@pytest.mark.slow
async def test_it_is_certified_on_the_real_clock_and_leaves_no_task():
    before = asyncio.all_tasks()
    async with tanks(tracking, {"delay": 0.001}, clock="real") as running:
        result = await running.step(STATES)
    assert result.method == "tracking"
    verify_binding(TANKS.problem, result, TANKS.settings)
    assert asyncio.all_tasks() == before


async def test_an_asynchronous_one_is_certified_under_loss():
    result = await tanks(gossip, {"loss": 0.3}).step(STATES)
    assert result.method == "gossip"
    verify_binding(TANKS.problem, result, TANKS.settings)


@pytest.mark.parametrize(
    "shared",
    [
        Shared(max=10),
        Shared(max=14, peak_price=0.05, peak_floor=4),
        Shared(max=10, soft_price=0.04),
        Shared(max=10, weight=0.001, ref=5),
        Shared(polytope={"G": [[2]], "h": [20]}),
        Shared(schedule={"min": [0, 9, 0], "max": [10, 9, 10]}),
    ],
    ids=["limit", "peak", "soft", "weight", "facet", "balance"],
)
async def test_a_linear_bill_is_certified_against_the_limits_as_written(shared):
    problem = depot(shared)
    result = await controller(problem, tracking_admm).step(EMPTY)
    assert (result.method, result.notes) == ("tracking_admm", ())
    Reference(problem).verify(result)


@pytest.mark.slow
async def test_a_running_mean_that_comes_from_outside_is_certified():
    async def subgradient(agent):
        price, mean = agent.warm_price, 0
        for k in range(1, 10_000):
            response = await agent.respond(price)
            mean += (response.plan - mean) / k
            await agent.propose(mean)
            agent.send(response.slack)
            total = response.slack + sum(message.body for message in await agent.round())
            price = np.maximum(price - 0.5 * total / math.sqrt(k + 30), 0)

    problem, settings = depot(), Settings(relative_gap=0.1)
    result = await controller(problem, subgradient, relative_gap=0.1).step(EMPTY)
    assert result.method == "subgradient"
    verify_binding(problem, result, settings)


@pytest.mark.slow
async def test_an_algorithm_that_reads_its_qp_runs_where_interior_is_the_default():
    problem = chargers().replace(terminal="none")
    result = await controller(problem, psdg).step(EMPTY)
    verify_binding(problem, result)


async def test_plans_that_are_right_when_it_returns_are_certified():
    async def selfish(agent):
        await agent.respond(0)

    problem = chargers(Shared(max=20), u_max=10)
    result = await controller(problem, selfish).step([29, 29, 29])
    assert (result.method, tuple(result.notes)) == ("selfish", ())
    Reference(problem).verify(result)


@pytest.mark.slow
async def test_a_battery_is_never_told_to_charge_and_discharge_at_once():
    keys = {"A": 1, "B": [0.5, -2], "D": [1, -1], "u_min": 0, "u_max": 3, "x_max": 1, "x_min": 0}
    paid = Subsystem(**keys, u_price=[-1, 1], opposed_inputs=[(0, 1)])
    problem = Problem(subsystems=[paid] * 2, horizon=2, shared=Shared(max=3), terminal="none")
    result = await controller(problem, tracking_admm).step([1, 1])
    assert [move.min() for move in result.inputs] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(36))
def test_random_algorithms_get_no_false_certificate(seed):
    _, ending = random_algorithms.outcome(seed)
    assert ending in ("certified", "handed over", "refuted")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_outages_break_no_limit(seed):
    results = random_run(seed, tracking_admm)
    assert "tracking_admm" in {result.method for result in results}


# --- Handovers


async def returns(agent):
    await agent.respond(0)


async def does_nothing(agent):
    pass


async def waits(agent):
    await agent.respond(0)
    await agent.round()


async def sleeps(agent):
    while True:
        await agent.sleep(1)


async def spins(agent):
    while True:
        agent.mail()


async def sends_nan(agent):
    await agent.respond(np.nan)


async def grows(agent):
    for k in range(10**6):
        await agent.respond(-(3.0**k))


async def negative(agent):
    while True:
        await agent.respond(-1)
        await agent.sleep(0.1)


async def cheats(agent):
    """Together the plans use nothing, but each is outside its bounds."""
    await agent.propose(np.full(8, 5 if agent.name in ("tank1", "tank2") else -5))


async def asks_too_much(agent):
    await agent.respond_within(100)


async def overflows(agent):
    await agent.propose(np.full(8, np.inf))


FAILURES = {
    overflows: "plan: expected a finite number",
    returns: "it returned, and its plans broke a shared limit",
    does_nothing: "it returned, before its first plan",
    waits: "it was stuck",
    sleeps: "no new plan for longer than the patience",
    spins: "let no time pass",
    sends_nan: "diverged",
    grows: "diverged",
    negative: "no nearer to a certificate",
    partial(tracking, step_size=1e-5): "no nearer to a certificate",
    cheats: "the plan of 'tank4' broke u_min",
    asks_too_much: "leaves that much slack",
}


@pytest.mark.parametrize(("algorithm", "why"), FAILURES.items(), ids=FAILURES.values())
async def test_a_broken_algorithm_is_handed_over_with_the_reason(algorithm, why):
    result = await tanks(algorithm, {"loss": 0.1}).step(STATES)
    (note,) = result.notes
    assert result.method == "interior"
    assert "was handed over to interior" in note
    assert why in note
    verify_binding(TANKS.problem, result, TANKS.settings)


@pytest.mark.parametrize("weight", [0, 1])
@pytest.mark.parametrize("size", [1e12, 1e200])
async def test_huge_plans_that_nearly_cancel_earn_no_tolerance(size, weight):
    async def wild(agent):
        await agent.propose([size * (1 if agent.name == "subsystem0" else 1e-9 - 1)] * 2)

    free = Subsystem(A=0, B=0, R=weight, D=1)
    problem = Problem(subsystems=[free] * 2, horizon=2, shared=Shared(max=1), terminal="none")
    assert (await controller(problem, wild).step([0, 0])).method == "interior"


async def test_links_that_an_outage_left_one_way_are_a_reason_to_hand_over():
    network = Network(graph="complete", delay=0.01, faults=[Fault(link=("van", "bus"))])
    settings = Settings(clock="virtual", on_failure="continue")
    result = await Controller(chargers(), network, settings, algorithm=admm).step(EMPTY)
    assert result.status == "certified"
    assert "needs every link in both directions" in result.notes[0]


async def test_without_handover_it_is_an_error():
    with pytest.raises(ConvergenceError, match="returns stopped short: it returned.*handover on"):
        await tanks(returns, handover=False).step(STATES)


@pytest.mark.slow
async def test_one_that_uses_up_its_updates_leaves_interior_its_own():
    result = await tanks(partial(tracking, step_size=1e-5), max_updates=200).step(STATES)
    assert result.status == "certified"
    assert "used all of its 200 updates" in result.notes[0]


@pytest.mark.parametrize("clock", ["virtual", "real"])
@pytest.mark.slow
async def test_one_that_awaits_something_else_for_ever_is_handed_over(clock, monkeypatch):
    async def strays(agent):
        await asyncio.Event().wait()

    monkeypatch.setattr("asyncmpc.control.algorithm.watchdog._STRAY_SECONDS", 0.01)
    monkeypatch.setattr("asyncmpc.control.algorithm.runner.LEAST_PATIENCE", 0)
    result = await tanks(strays, {"delay": 0.001}, clock=clock).step(STATES)
    assert (result.status, result.method) == ("certified", "interior")


@pytest.mark.slow
async def test_an_infeasible_step_is_proved_so():
    with pytest.raises(InfeasibleError, match="shared limits cannot be met"):
        await controller(depot(Shared(max=5)), tracking_admm).step(EMPTY)
    with pytest.raises(InfeasibleError, match="'subsystem0' has no feasible plan"):
        await controller(depot(), tracking_admm).step([-50, 0, 0])


# --- Exceptions, memory and restarts


@pytest.mark.parametrize("policy", ["stop", "continue"])
@pytest.mark.parametrize("error", [KeyError("x"), ConvergenceError("x"), InfeasibleError("x")])
async def test_its_exception_reaches_the_caller_as_it_is_and_changes_nothing(error, policy):
    fails = []

    async def fragile(agent):
        agent.memory.setdefault("times", []).append(agent.time)
        await agent.respond(1)
        if fails and agent.name == "tank4":
            raise error
        await tracking(agent)

    running = tanks(fragile, on_failure=policy)
    await running.step(STATES)
    before = running.state()
    fails.append(True)
    with pytest.raises(type(error)) as raised:
        await running.step(STATES, deadline=100)
    assert raised.value is error
    assert "'tank4'" in error.__notes__[-1]
    assert running.state() == before


async def test_two_calls_at_once_are_an_error():
    async def hasty(agent):
        await asyncio.gather(agent.respond(0), agent.respond(1))

    with pytest.raises(AsyncMPCError, match="one thing at a time"):
        await tanks(hasty).step(STATES)


async def remembers(agent):
    agent.record(warm=agent.warm_price, before=dict(agent.memory))
    agent.memory["steps"] = agent.memory.get("steps", 0) + 1
    agent.memory["not plain"] = object
    await agent.respond(np.arange(agent.price_size))


async def seen(running, **keywords):
    result = await running.step(EMPTY, trace=True, **keywords)
    return result.trace.to_dataframe().iloc[0]


@pytest.mark.slow
async def test_memory_and_the_warm_price_last_and_plain_data_survives_a_restart():
    running = controller(depot(), remembers)
    assert not (await seen(running)).warm.any()
    state = json.loads(json.dumps(running.state()))
    second = await seen(running)
    assert second.before == {"steps": 1, "not plain": object}
    assert second.warm.tolist() == [1, 2, 3, 4, 5, 5]
    assert (await seen(running, time=1)).warm.tolist() == second.warm.tolist()
    assert (await seen(running, time=0)).before == {}

    stored = json.loads((Path(__file__).parents[1] / "data/state_1_algorithm.json").read_text())
    for each in (state, stored):
        restarted = controller(depot(), remembers)
        restarted.restore(each)
        again = await seen(restarted)
        assert (again.before, again.warm.tolist()) == ({"steps": 1}, second.warm.tolist())
    other = controller(depot(), None)
    other.restore(state)
    assert other.next_time == 1


async def test_a_price_that_diverged_starts_no_later_step():
    async def wild(agent):
        agent.record(warm=agent.warm_price)
        await agent.respond(1e12)
        await agent.sleep(math.inf)

    running = controller(depot(), wild)
    await seen(running)
    assert not (await seen(running)).warm.any()


async def test_it_goes_on_after_the_fleet_changes():
    running = controller(depot(), tracking_admm)
    await running.step(EMPTY)
    running.add(van({"x_min": [0] * 6 + [1], "u_price": TARIFF}, name="late"))
    assert (await running.step([4, 4, 4, 0])).method == "tracking_admm"


# --- Messages


async def test_every_message_arrives_once_and_in_order_on_bad_links():
    Pair, heard = namedtuple("Pair", "k array"), {}

    async def counts(agent):
        heard[agent.name] = []
        for k in range(80):  # More at once than a queue holds.
            agent.send(Pair(k, np.arange(3)))
        while len(heard[agent.name]) < 80 * len(agent.senders):
            await agent.wait()
            heard[agent.name] += agent.mail()

    await tanks(counts, BAD_LINKS | {"loss": 0.4}).step(STATES)
    for messages in heard.values():
        assert messages
        for sender in {message.sender for message in messages}:
            assert [m.body.k for m in messages if m.sender == sender] == list(range(80))


@dataclass
class Thing:
    value: int


@pytest.mark.parametrize("body", [Thing(1), {1, 2}, [np.array([None])], bytes(2**26)], ids=type)
async def test_a_body_that_could_not_cross_the_wire_is_refused_in_one_process(body):
    async def sends(agent):
        agent.send(body)

    with pytest.raises(ModelError, match=r"^body: .*; send .*'tank\d'"):
        await tanks(sends).step(STATES)


# --- With the older features


async def test_a_deadline_falls_back_and_a_trace_shows_updates_and_checks():
    running = tanks(tracking)
    first = await running.step(STATES, trace=True)
    assert len(first.trace.updates) == sum(first.iterations)
    assert first.trace.checks[-1].passed
    late = await running.step(following(first), deadline=0.1)
    assert (late.status, late.method) == ("fallback", "tracking")


@pytest.mark.slow
async def test_a_cancelled_step_leaves_the_controller_ready():
    running = tanks(tracking, {"delay": 0.002}, clock="real")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(running.step(STATES), 0.02)
    assert (await running.step(STATES)).method == "tracking"


@pytest.mark.parametrize("algorithm", [admm, tracking_admm, gossip])
async def test_in_an_outage_it_starts_again_with_those_who_are_left(algorithm):
    sizes = []

    async def noting(agent):
        sizes.append((agent.name, agent.fleet_size, agent.senders))
        await algorithm(agent)

    network = Network(graph="complete", delay=0.01, faults=[Fault(agent="bus", start=0.03)])
    settings = Settings(clock="virtual", on_failure="continue")
    result = await Controller(chargers(), network, settings, algorithm=noting).step(EMPTY)
    assert (result.status, result.method) == ("degraded", "noting")
    assert result.groups == (("van", "taxi"), ("bus",))
    assert {("van", 3, ("taxi", "bus")), ("van", 2, ("taxi",))} <= set(sizes)
    assert 9.9 < sum(result.inputs)[0] <= 10


@pytest.mark.slow
async def test_simulate_certifies_only_when_asked():
    plain = await simulate(TANKS, steps=2, algorithm=tracking)
    proved = await simulate(TANKS, steps=2, algorithm=tracking, certify=True)
    assert [result.status for result in plain.results] == ["uncertified"] * 2
    assert [(r.status, r.method) for r in proved.results] == [("certified", "tracking")] * 2
    named = await simulate(TANKS, steps=1, algorithm="newton", certify=True)
    assert (named.results[0].status, named.results[0].method) == ("certified", "newton")


def test_what_the_certificate_cannot_cover_is_refused_by_its_key():
    for problem, key in [(rooms(), "neighbours"), (street([pump()], Shared(max=2)), "u_levels")]:
        with pytest.raises(ModelError, match=rf"^subsystems\[0\].{key}: .*cannot be certified"):
            Controller(problem, algorithm=tracking)
    with pytest.raises(ModelError, match="^algorithm: expected an `async def"):
        Controller(depot(), algorithm="newton")
    fleet = Fleet(names=["van"], horizon=6, shared=Shared(max=5), nonlinear=True)
    links = {"hears_from": [], "sends_to": [], "endpoints": Endpoints()}
    with pytest.raises(ModelError, match="^fleet.nonlinear: "):
        Agent(van(name="van"), fleet, **links, algorithm=tracking)


# --- Over Zenoh


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["stop", "continue"])
async def test_agents_over_zenoh_certify_it_under_loss(policy):
    ring = Ring(chargers(), network=Network(loss=0.2), on_failure=policy)
    changed = {index: {"algorithm": tracking_admm} for index in range(3)}
    async with ring.running(changed=changed) as agents:
        await asyncio.gather(*(agent.connected() for agent in agents))
        for _ in range(2):
            results = await step(agents, EMPTY)
    assert {result.method for result in results} == {"tracking_admm"}
    verify_binding(ring.problem, joined(results))


@pytest.mark.slow
@pytest.mark.parametrize("other", [None, gossip, partial(tracking, step_size=2)])
async def test_agents_that_run_different_algorithms_say_so(other):
    algorithms = [tracking, partial(tracking, step_size=1), other]
    changed = {index: {"algorithm": each} for index, each in enumerate(algorithms)}
    async with Ring(chargers()).running(changed=changed) as agents:
        errors = await step(agents, EMPTY)
    assert all(isinstance(error, ModelError) for error in errors)
    assert "'bus' and 'van' differ in their algorithm" in str(errors[0])
    assert "'van' and 'taxi'" not in str(errors[1])
