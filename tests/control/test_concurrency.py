"""Clocks, threads, tasks, cancellation and traces."""

import asyncio
import gc
import threading
import tracemalloc
from unittest.mock import Mock

import cvxopt
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from asyncmpc import (
    AsyncMPCError,
    CentralController,
    Controller,
    ModelError,
    Network,
    Settings,
    Shared,
)
from asyncmpc.local.qp.response import Responder
from asyncmpc.protocol.interior.agent import AgentWorker
from asyncmpc.transport import load
from tests.helpers.examples import (
    EMPTY,
    NAMES,
    STATES,
    chargers,
    depot,
    following,
    tank,
    tanks,
    van,
    virtual,
)
from tests.helpers.reference import verify_binding

ROUGH = Network(delay=0.01, jitter=0.008, loss=0.2, duplication=0.2, reordering=0.2, seed=3)


def solver_threads():
    return {thread for thread in threading.enumerate() if thread.name.startswith("asyncmpc")}


async def test_the_real_clock_certifies_and_leaves_nothing_behind(method):
    tasks, threads = asyncio.all_tasks(), solver_threads()
    async with Controller(tanks(), Network.ring(4, delay=0.001), Settings(method=method)) as each:
        result = await each.step(STATES)
        assert asyncio.all_tasks() == tasks
    assert solver_threads() <= threads
    assert not [timer for timer in asyncio.get_running_loop()._scheduled if not timer.cancelled()]
    verify_binding(tanks(), result)


async def test_qps_run_off_the_loop_which_stays_free_meanwhile(monkeypatch):
    loop, threads, solve = asyncio.get_running_loop(), set(), cvxopt.solvers.qp

    def needs_the_loop(*arguments, **options):
        threads.add(threading.current_thread())
        asyncio.run_coroutine_threadsafe(asyncio.sleep(0), loop).result(timeout=10)
        return solve(*arguments, **options)

    monkeypatch.setattr(cvxopt.solvers, "qp", needs_the_loop)
    async with Controller(chargers()) as controller:
        assert (await controller.step(EMPTY)).status == "certified"
    assert threads
    assert threading.current_thread() not in threads


async def test_a_slow_agent_makes_fewer_updates(clock):
    problem = tanks().replace(subsystems=[tank(), tank(), tank(), tank(compute_time=0.01)])
    async with Controller(problem, Network.complete(4), Settings(clock=clock)) as controller:
        result = await controller.step(STATES)
    assert 1.5 * result.iterations[3] < result.iterations[0]
    assert round(result.solve_time / 0.01, 6) >= result.iterations[3]


async def test_the_applications_tasks_keep_running(clock):
    controller, turns = Controller(tanks(), settings=Settings(clock=clock)), 0
    step = asyncio.create_task(controller.step(STATES))
    while not step.done():
        turns += 1
        await asyncio.sleep(0)
    assert turns >= max(step.result().iterations)


@pytest.mark.slow
@pytest.mark.parametrize("turns", [0, 1, 2, 3, 5, 8, 13, 21])
async def test_cancelling_at_any_point_leaves_no_task_and_a_usable_controller(clock, turns, method):
    settings = Settings(clock=clock, method=method)
    async with Controller(tanks(), Network(delay=0.001), settings) as controller:
        before = asyncio.all_tasks()
        step = asyncio.create_task(controller.step(np.negative(STATES)))
        for _ in range(turns):
            await asyncio.sleep(0)
        step.cancel()
        with pytest.raises(asyncio.CancelledError):
            await step
        assert asyncio.all_tasks() == before
        assert (await controller.step(STATES)).cost == pytest.approx(137.56, abs=0.02)


async def test_a_solve_that_outlives_its_step_cannot_touch_the_next(monkeypatch):
    entered, release, solve = threading.Event(), threading.Event(), Responder.solve

    def first_one_hangs(self, price):
        if not entered.is_set():
            entered.set()
            release.wait(30)
        return solve(self, price)

    monkeypatch.setattr(Responder, "solve", first_one_hangs)
    async with Controller(tanks()) as controller:
        step = asyncio.create_task(controller.step(np.negative(STATES)))
        assert await asyncio.to_thread(entered.wait, 30)
        step.cancel()
        await asyncio.gather(step, return_exceptions=True)
        asyncio.get_running_loop().call_later(0.005, release.set)
        verify_binding(tanks(), await controller.step(STATES))


async def test_overlapping_steps_are_refused_and_the_first_goes_on():
    controller = virtual(tanks())
    first = asyncio.create_task(controller.step(STATES))
    await asyncio.sleep(0)
    with pytest.raises(AsyncMPCError, match="cannot overlap"):
        await controller.step(STATES)
    assert (await first).status == "certified"


async def test_one_seed_is_one_run_bit_for_bit_whatever_shares_the_loop(method):
    alone = await virtual(tanks(), ROUGH, method=method).step(STATES)
    again, other_seed, real = await asyncio.gather(
        virtual(tanks(), ROUGH, method=method).step(STATES, trace=True),
        virtual(tanks(), ROUGH.replace(seed=4), method=method).step(STATES),
        Controller(tanks(), settings=Settings(method=method)).step(STATES),
    )
    assert again.to_dict() == alone.to_dict()
    assert other_seed.solve_time != alone.solve_time
    assert real.status == "certified"


async def test_messages_of_an_earlier_step_never_reach_a_later_one(method):
    stragglers = Network(delay=0.01, reordering=0.5, duplication=0.5)
    used = virtual(tanks(), stragglers, method=method, warm_start=False)
    await used.step(np.negative(STATES))
    fresh = await virtual(tanks(), stragglers, method=method).step(STATES, time=1)
    assert (await used.step(STATES)).to_dict() == fresh.to_dict()


def test_step_sync_works_again_and_again_in_a_plain_script():
    controller = Controller(tanks())
    first = controller.step_sync(STATES)
    assert controller.step_sync(following(first)).cost < first.cost


async def test_the_users_arrays_are_neither_changed_nor_aliased():
    states, controller = np.array(STATES), virtual(tanks())
    result = await controller.step(states)
    np.testing.assert_array_equal(states, STATES)
    assert not any(np.shares_memory(states, each) for each in result.states)
    expected, after = [plan[1].copy() for plan in result.plans], np.array(following(result))
    for array in (*result.plans, *result.inputs, *result.predicted_states, result.prices):
        array[:] = 99
    np.testing.assert_array_equal((await controller.step(after, deadline=0)).inputs, expected)


async def test_a_delay_can_be_set_per_link_or_computed():
    def growing(sender, receiver, time):
        return 0.01 + 0.01 * time

    delays = {("tank1", "tank2"): 0.05, (1, 2): growing, (2, 3): 0.02}
    result = await virtual(tanks(), Network.ring(4, delay=delays)).step(STATES, trace=True)
    for message in result.trace.messages:
        expected = {"tank1": 0.05, "tank2": growing(0, 0, message.sent), "tank3": 0.02, "tank4": 0}
        assert message.arrival - message.sent == pytest.approx(expected[message.sender])


async def test_a_faulty_delay_function_surfaces_as_itself():
    with pytest.raises(ModelError, match="network.delay"):
        await virtual(tanks(), Network(delay=lambda *_: -1)).step(STATES)
    with pytest.raises(ZeroDivisionError):
        await virtual(tanks(), Network(delay=lambda *_: 1 / 0)).step(STATES)


async def test_a_trace_accounts_for_the_whole_step(method):
    network = ROUGH.replace(duplication=0)
    controller = virtual(tanks(compute_time=0.002), network, method=method)
    result = await controller.step(STATES, trace=True)
    trace = result.trace
    assert len(trace.messages) == result.messages
    assert any(message.arrival is None for message in trace.messages)
    for name in NAMES:
        updates = [update for update in trace.updates if update.agent == name]
        assert len(updates) == result.iterations[name]
        assert sum(update.solved for update in updates) == result.qp_solves[name]
        assert all(u.end - u.start == pytest.approx(0.002) for u in updates)
    last = trace.checks[-1].number
    assert all(check.passed == (check.number == last) for check in trace.checks)
    assert (await controller.step(STATES)).trace is None


@pytest.mark.slow
async def test_nothing_piles_up_from_step_to_step():
    async def memory_after(steps):
        for _ in range(steps):
            await controller.step(STATES, time=0)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    async with Controller(tanks(), settings=Settings(method="newton")) as controller:
        await memory_after(20)
        tracemalloc.start()
        try:
            early, late = await memory_after(20), await memory_after(100)
        finally:
            tracemalloc.stop()
    assert late - early < 50_000


async def test_the_applications_blas_setting_is_untouched(clock):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def under_a_limit_of_two():
        with threadpool_limits(2):
            return threads()

    before = threads()
    async with Controller(chargers(horizon=60), None, Settings(clock=clock)) as controller:
        step = asyncio.create_task(controller.step(EMPTY))
        while not step.done():
            assert threads() == before
            assert max(await asyncio.to_thread(under_a_limit_of_two)) == 2
    assert threads() == before


@pytest.mark.slow
async def test_agents_that_wait_only_for_the_processor_do_not_repeat_themselves(monkeypatch):
    seconds, answer = [0.0], AgentWorker.answer

    def slow(part, order):
        seconds[0] += 0.05
        return answer(part, order)

    monkeypatch.setattr(AgentWorker, "answer", slow)
    monkeypatch.setattr("asyncmpc.transport.clock.time", Mock(perf_counter=lambda: seconds[0]))
    problem, states = depot(Shared(max=100), [van()] * 30), [0] * 30
    async with Controller(problem) as controller, asyncio.timeout(60):
        busy = await controller.step(states)
    unhurried = await virtual(problem).step(states)
    assert busy.messages < 1.1 * unhurried.messages


async def test_a_step_that_is_cancelled_while_it_is_being_prepared_counts(monkeypatch):
    monkeypatch.setattr(load, "_SLICE_SECONDS", -1)  # A pause after every agent.
    controller, fresh = (virtual(tanks(terminal="none", du_weight=1)) for _ in range(2))
    step = asyncio.create_task(controller.step(STATES))
    await asyncio.sleep(0)
    assert controller.next_time == 0  # It has paused already.
    step.cancel()
    with pytest.raises(asyncio.CancelledError):
        await step
    assert controller.next_time == 1
    assert (await controller.step(STATES, time=0)).cost == (await fresh.step(STATES)).cost


async def test_central_steps_may_overlap_only_if_none_needs_the_inputs_of_another():
    forgetful = CentralController(tanks())
    first, second = await asyncio.gather(forgetful.step(STATES), forgetful.step(STATES))
    assert (first.time, second.time, first.cost) == (0, 1, second.cost)

    ramping = CentralController(tanks(terminal="none", du_weight=1))
    steps = ramping.step(STATES), ramping.step(STATES)
    first, second = await asyncio.gather(*steps, return_exceptions=True)
    assert first.time == 0
    assert "steps cannot overlap" in str(second)
