"""How a run is judged, and all the ways in which it ends."""

import asyncio
import math
import threading

import numpy as np
import pytest

from asyncmpc import (
    AsyncMPCError,
    Fault,
    InfeasibleError,
    ModelError,
    Network,
    Scenario,
    Settings,
    Shared,
    simulate,
)
from asyncmpc.algorithms import admm
from asyncmpc.experiments import DeadlockError, run
from tests.helpers.examples import (
    DRAINED,
    EMPTY,
    STATES,
    chargers,
    depot,
    on_network,
    scenario,
    tanks,
)
from tests.helpers.reference import Reference

OPTIMUM = 137.563320


async def selfish(agent):
    await agent.respond(0)


async def gradient(agent):
    """Dual gradient ascent, on a graph where everyone hears everyone."""
    price = np.zeros(agent.price_size)
    while True:
        slack = (await agent.respond(price)).slack
        agent.send(slack)
        total = sum((message.body for message in await agent.round()), slack)
        price = np.maximum(price - total, 0)


def timeless(**settings):
    """With no delay and no compute time."""
    settings = Settings(**{"clock": "virtual"} | settings)
    return Scenario(problem=tanks(), initial_states=STATES, settings=settings)


@pytest.mark.parametrize("algorithm", [gradient, "apdg", "newton", "interior"])
async def test_an_accurate_ending_means_plans_that_an_independent_model_accepts(algorithm):
    chosen = on_network(graph="complete")
    result = await run(algorithm, chosen)
    cost, breach, use = Reference(chosen.problem, chosen.settings).evaluate(STATES, result.plans)
    assert (result.status, result.ending, result.violation) == ("uncertified", "accurate", 0)
    assert result.method == getattr(algorithm, "__name__", algorithm)
    assert (result.cost, result.gap) == pytest.approx((cost, cost - OPTIMUM), abs=1e-6)
    assert result.gap <= 5e-4
    assert max(breach, np.abs(use).max() - 1) <= 1e-9
    assert 0.0661 < result.time_to_accuracy < result.solve_time
    assert result.messages == len(result.trace.messages)
    assert "accurate from" in result._repr_html_()


async def test_the_same_algorithm_runs_on_the_real_clock_and_leaves_nothing_behind():
    tasks, threads = asyncio.all_tasks(), set(threading.enumerate())
    chosen = timeless(clock="real").replace(network=Network.complete(4, delay=0.001))
    assert (await run(gradient, chosen)).ending == "accurate"
    assert asyncio.all_tasks() == tasks
    assert set(threading.enumerate()) <= threads


async def test_a_run_on_the_virtual_clock_repeats_bit_for_bit():
    chosen = on_network(scenario(reuse_active_set=False), graph="complete", jitter=0.05)
    first, again = await asyncio.gather(run(gradient, chosen, 1), run(gradient, chosen, 1))
    assert first.trace.messages == again.trace.messages
    assert first.cost == again.cost


async def test_when_all_return_their_last_plans_are_judged():
    result = await run(selfish, scenario())
    assert (result.ending, result.solve_time, result.iterations) == ("stopped", 0.009, (1,) * 4)
    assert result.violation == pytest.approx(0.482, abs=5e-4)
    assert result.time_to_accuracy == math.inf
    assert (await run(selfish, scenario("tanks_paper"))).time_to_accuracy == 0.009


async def test_passing_through_the_target_does_not_count():
    async def fickle(agent):
        for price in (0, 3, 0):
            await agent.respond(price * np.eye(16)[0])
            await agent.sleep(0.5)
        await agent.sleep(100)

    result = await run(fickle, scenario("tanks_paper"))
    assert result.ending == "accurate"
    assert result.time_to_accuracy == pytest.approx(1.027)


async def test_a_run_ends_at_its_time_limit_or_its_last_update():
    async def endless(agent):
        while True:
            await agent.respond(0)

    late, spent = await run(endless, scenario(), 0.1), await run(endless, scenario(max_updates=50))
    assert (late.ending, late.solve_time, late.iterations) == ("out of time", 0.1, (33, 16, 16, 11))
    assert (spent.ending, spent.iterations["tank1"]) == ("out of time", 50)


@pytest.mark.parametrize("price", [1e30, math.nan, math.inf])
async def test_a_price_that_runs_away_ends_the_run(price):
    assert (await run(lambda agent: agent.respond(price), scenario())).ending == "diverged"


async def test_a_fixed_step_that_is_too_long_diverges():
    assert (await run("apdg", scenario(step_size=1e12))).ending == "diverged"


async def test_a_users_exception_surfaces_as_it_is_with_the_agents_name(clock):
    async def faulty(agent):
        if agent.name == "tank3":
            await agent.compute(lambda: 1 / 0)
        await agent.wait()

    with pytest.raises(ZeroDivisionError, match="agent 'tank3'"):
        await run(faulty, scenario(clock=clock))


async def test_a_deadlock_says_who_waits_for_whom(clock):
    async def mute_tank1(agent):
        if agent.name != "tank1":
            for _ in range(2):
                agent.send(0)
                await agent.round()

    with pytest.raises(DeadlockError, match=r"'tank2' waits for 'tank1' \(which has ret") as caught:
        await run(mute_tank1, scenario(clock=clock))
    assert caught.value.waits == {"tank2": ("tank1",), "tank3": ("tank1",), "tank4": ("tank2",)}


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ({"loss": 0.1}, r"The network lost \d+ of the messages"),
        ({"faults": Fault(agent="tank2", start=0.2)}, r"'tank2' \(which is dead\)"),
    ],
)
async def test_a_deadlock_names_the_fault_behind_it(trouble, message):
    with pytest.raises(DeadlockError, match=message):
        await run(gradient, on_network(graph="complete", **trouble))


async def test_agents_that_fall_quiet_on_accurate_plans_are_no_deadlock():
    async def content(agent):
        await agent.respond(0)
        await agent.wait()

    assert (await run(content, scenario("tanks_paper"))).ending == "accurate"
    with pytest.raises(DeadlockError, match="'tank1' waits for 'tank4' or 'tank3'"):
        await run(content, scenario())


SPINS = {
    "mail": lambda agent: asyncio.sleep(0, agent.mail()),
    "sleep": lambda agent: agent.sleep(0),
    "wait": lambda agent: agent.wait(0),
    "respond": lambda agent: agent.respond(0),
    "compute": lambda agent: agent.compute(int),
}


@pytest.mark.parametrize("method", SPINS)
async def test_a_loop_in_which_no_time_passes_is_named(method, monkeypatch):
    async def spin(agent):
        while True:
            await SPINS[method](agent)

    monkeypatch.setattr("asyncmpc.control.algorithm.watchdog._MOST_CALLS", 50)
    with pytest.raises(AsyncMPCError, match=rf"'tank1' called {method}\(\).*no time pass"):
        await run(spin, timeless())


async def test_so_is_one_that_never_awaits_and_catches_everything(clock):
    async def spin(agent):
        while True:
            try:
                agent.mail()
            except Exception:
                continue

    with pytest.raises(AsyncMPCError, match="called mail"):
        await run(spin, scenario(clock=clock))


async def test_an_algorithm_that_converges_needs_no_time_to_pass():
    result = await run(gradient, timeless().replace(network=Network.complete(4)))
    assert (result.ending, result.violation, result.solve_time) == ("accurate", 0, 0)


async def test_a_wait_that_the_virtual_clock_cannot_see_is_named(monkeypatch):
    monkeypatch.setattr("asyncmpc.control.algorithm.watchdog._STRAY_SECONDS", 0.01)
    with pytest.raises(AsyncMPCError, match="'tank1' awaits something.*use agent.sleep"):
        await run(lambda agent: asyncio.sleep(3600), scenario())


async def test_an_agent_does_one_thing_at_a_time(clock):
    with pytest.raises(AsyncMPCError, match="one thing at a time"):
        await run(lambda agent: asyncio.gather(agent.sleep(1), agent.wait()), scenario(clock=clock))


async def test_a_run_can_be_cancelled(clock):
    started, before = asyncio.Event(), asyncio.all_tasks()

    async def endless(agent):
        started.set()
        while True:
            await agent.respond(0)

    task = asyncio.create_task(run(endless, scenario(clock=clock)))
    await started.wait()
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert asyncio.all_tasks() == before


async def test_a_bill_is_judged_with_its_peak_charge():
    problem = depot(Shared(max=10, peak_price=0.1))
    bill = Scenario(
        problem=problem,
        initial_states=EMPTY,
        network=Network(delay=0.01),
        settings=Settings(clock="virtual"),
    )
    result = await run("interior", bill)
    assert result.ending == "accurate"
    assert result.cost == pytest.approx(Reference(problem).optimum(EMPTY).cost)
    with pytest.raises(ModelError, match='^shared.peak_price: .*run "interior"'):
        await run("apdg", bill)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("adpg", scenario()), "^algorithm: .*did you mean 'apdg'"),
        ((3, scenario()), "^algorithm: expected an `async def"),
        ((lambda agent: None, scenario()), "^algorithm: must be a coroutine"),
        ((selfish, "tanks_tight"), "^scenario: expected a Scenario"),
        ((selfish, scenario(), 0), "^time_limit: expected a positive number"),
    ],
)
async def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        await run(*arguments)


async def test_a_scenario_with_no_plan_is_refused_before_any_agent_runs():
    with pytest.raises(InfeasibleError):
        await run(selfish, timeless().replace(problem=tanks(0.1), initial_states=DRAINED))


@pytest.mark.slow
async def test_in_closed_loop_an_algorithm_follows_the_central_controller():
    chosen = on_network(scenario(steps=4), graph="complete")
    own, central = [
        await simulate(chosen, **how) for how in ({"algorithm": admm}, {"coordination": "central"})
    ]
    assert {(result.status, result.method) for result in own.results} == {("uncertified", "admm")}
    assert own.results[0].gap_bound == math.inf
    assert 0.99 < own.shared_use.max() <= 1
    np.testing.assert_allclose(own.results[0].prices, central.results[0].prices, atol=1e-3)
    np.testing.assert_allclose(own.states, central.states, atol=1e-3)


async def test_in_closed_loop_the_plans_are_applied_however_a_step_ends():
    chosen = on_network(scenario(steps=1), graph="complete")
    cut_short = await simulate(chosen, algorithm=gradient, deadline=0.05)
    assert (cut_short.solve_times[0], round(cut_short.shared_use[0, 0], 3)) == (0.05, 1.482)
    with pytest.warns(UserWarning, match="step 0 of <lambda> ended as 'diverged'"):
        await simulate(chosen, algorithm=lambda agent: agent.respond(math.nan))
    with pytest.raises(ModelError, match="^algorithm: coordination='none'"):
        await simulate(chosen, algorithm=gradient, coordination="none")


async def test_with_no_time_passing_a_crossing_must_hold_for_as_many_updates_again():
    async def fickle(agent):
        await agent.respond(0)
        await agent.sleep(0.2)
        await agent.respond(3 * np.eye(agent.price_size)[0])

    result = await run(fickle, timeless().replace(problem=tanks(1.5)))
    assert (result.ending, result.time_to_accuracy) == ("stopped", math.inf)


async def test_a_run_that_diverges_was_not_accurate():
    async def lucky(agent):
        await agent.respond(0)
        await agent.sleep(0.1)
        await agent.respond(math.nan)

    result = await run(lucky, scenario("tanks_paper"))
    assert (result.ending, result.time_to_accuracy) == ("diverged", math.inf)


async def test_updates_that_run_out_with_no_time_passing_are_a_spin():
    async def spin(agent):
        while True:
            await agent.respond(0)

    with pytest.raises(AsyncMPCError, match="over 30 times.*give the subsystems a compute_time"):
        await run(spin, timeless(max_updates=30))


async def test_limits_that_can_be_met_only_within_their_margins_are_for_interior():
    narrow = timeless().replace(problem=chargers(Shared(max=6.02), u_min=2), initial_states=EMPTY)
    with pytest.raises(ModelError, match="^margin: .*lower it"):
        await run("apdg", narrow)
    assert (await run("interior", narrow)).ending == "accurate"
    lowered = narrow.replace(settings=narrow.settings.replace(margin=1e-4))
    assert (await run("newton", lowered)).ending == "accurate"


@pytest.mark.parametrize("deadline", [0.04, 0.06, 0.08, 0.1])
async def test_interior_cut_short_still_keeps_each_agents_own_rates(deadline):
    ramping = chargers(Shared(max=7), u0=2, du_min=-0.3, du_max=0.3)
    chosen = timeless().replace(problem=ramping, initial_states=EMPTY, network=Network(delay=0.01))
    loop = await simulate(chosen, steps=1, algorithm="interior", deadline=deadline)
    np.testing.assert_allclose(loop.inputs, 2, atol=0.3 + 1e-6)


async def test_in_closed_loop_a_deadline_outlasts_a_deadlock():
    lossy = on_network(scenario(steps=1), graph="complete", loss=0.3)
    assert (await simulate(lossy, algorithm=gradient, deadline=5)).solve_times[0] == 5
