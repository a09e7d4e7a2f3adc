"""Who solves the QPs, in which threads, and at what pace."""

import pickle
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from asyncmpc import Controller, ModelError, Network, Settings, load_scenario
from asyncmpc.local.qp.response import Responder
from asyncmpc.transport import load
from tests.helpers.examples import EMPTY, NAMES, STATES, chargers, scenario, tank, tanks, virtual
from tests.helpers.reference import verify_binding


async def test_on_the_shipped_tanks_every_update_is_a_cvxopt_solve_in_a_thread(
    clock, cvxopt_threads
):
    tight = load_scenario("tanks_tight")
    async with Controller(
        tight.problem, tight.network, tight.settings.replace(clock=clock)
    ) as controller:
        result = await controller.step(tight.initial_states)
    assert (result.status, result.method) == ("certified", "apdg")
    assert 0.99 < sum(result.inputs) <= 1
    assert result.qp_solves == result.iterations
    # The verdict can overtake an update that has yet to get a thread.
    assert 0 <= sum(result.iterations) - len(cvxopt_threads) <= 4
    assert all(name.startswith("asyncmpc") for name in cvxopt_threads)
    assert len(set(result.iterations)) > 1
    if clock == "virtual":  # On the real one, the ratio depends on the machine's load.
        assert result.iterations["tank1"] > 1.5 * result.iterations["tank4"]


def test_the_papers_own_scenario_has_the_same_shape():
    settings = load_scenario("tanks_paper").settings
    assert (settings.qp_solver, settings.reuse_active_set, settings.rest) == ("cvxopt", False, 0)


async def test_by_default_cvxopt_solves_the_first_qp_and_each_with_a_new_active_set(
    dual_method, cvxopt_threads, monkeypatch
):
    active_sets, respond = {}, Responder._response

    def watched(responder, price, point):
        response = respond(responder, price, point)
        active_sets.setdefault(responder.name, []).append(tuple(response.face.active))
        return response

    monkeypatch.setattr(Responder, "_response", watched)
    result = await virtual(chargers(), method=dual_method).step(EMPTY)
    verify_binding(chargers(), result)
    for name, sets in active_sets.items():
        changes = sum(before != after for before, after in pairwise(sets))
        assert result.qp_solves[name] == 1 + changes > 1
    assert len(cvxopt_threads) == sum(result.qp_solves)


async def test_cvxopt_is_asked_even_where_no_bound_exists(cvxopt_threads):
    unbounded = chargers(u_min=None, u_max=None)
    result = await virtual(unbounded, method="newton", reuse_active_set=False).step(EMPTY)
    verify_binding(unbounded, result)
    assert len(cvxopt_threads) == sum(result.iterations)


@pytest.mark.parametrize("rest", [0.5, 2])
async def test_rest_is_the_least_time_between_updates_in_link_delays(rest):
    result = await virtual(tanks(), Network(delay=0.01), rest=rest).step(STATES, trace=True)
    starts = [update.start for update in result.trace.updates if update.agent == "tank1"]
    assert np.diff(starts).min() == pytest.approx(rest * 0.01)


async def test_with_no_rest_the_answer_is_still_right_under_faults(dual_method):
    rough = Network(delay=0.01, jitter=0.008, loss=0.2, duplication=0.2, reordering=0.2)
    verify_binding(tanks(), await virtual(tanks(), rough, method=dual_method, rest=0).step(STATES))


async def test_the_applications_pool_does_the_solves_and_stays_open(clock, cvxopt_threads):
    with ThreadPoolExecutor(2, thread_name_prefix="mine") as pool:
        async with Controller(tanks(), None, Settings(clock=clock), executor=pool) as controller:
            verify_binding(tanks(), await controller.step(STATES))
        assert pool.submit(abs, -1).result() == 1
    assert len(cvxopt_threads) >= 4
    assert all(name.startswith("mine") for name in cvxopt_threads)


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
async def test_a_pool_that_is_shut_down_is_named(on_failure):
    (pool := ThreadPoolExecutor()).shutdown()
    controller = Controller(tanks(), None, Settings(on_failure=on_failure), executor=pool)
    with pytest.raises(ModelError, match="^executor: takes no more work"):
        await controller.step(STATES)


def test_only_a_thread_pool_will_do():
    with ProcessPoolExecutor(1) as processes:
        for wrong in (processes, 4):
            with pytest.raises(ModelError, match="^executor: .*ThreadPoolExecutor"):
                Controller(tanks(), executor=wrong)


class Wrapper(Executor):
    """Of no class that the library knows. It hands a pool what `sent` makes of each job."""

    def __init__(self, pool, sent=lambda job: job):
        self.pool, self.sent = pool, sent

    def submit(self, job):
        return self.pool.submit(self.sent(job))


@pytest.mark.parametrize("sent", [lambda job: pickle.loads(pickle.dumps(job)), lambda job: int])
def test_an_executor_that_runs_its_jobs_elsewhere_is_refused(sent):
    """The first pickles them, as Dask does. The second has no effect here, as a fork has none."""
    refusal = pytest.raises(ModelError, match="^executor: .*memory in this process.*got Wrapper")
    with ThreadPoolExecutor(1) as pool, refusal:
        Controller(tanks(), executor=Wrapper(pool, sent))


@pytest.mark.parametrize("is_busy", [False, True])
async def test_any_executor_of_threads_will_do(is_busy, monkeypatch):
    monkeypatch.setattr(load, "_PROBE_SECONDS", 0.01)
    with ThreadPoolExecutor(1) as pool:
        pool.submit((free := threading.Event()).wait, 60 * is_busy)
        controller = Controller(tanks(), None, Settings(clock="virtual"), executor=Wrapper(pool))
        free.set()
        verify_binding(tanks(), await controller.step(STATES))


async def test_a_compute_time_can_be_a_function():
    def slowing(name, time):
        return 0.001 * NAMES.index(name) + 0.01 * time

    result = await virtual(tanks(compute_time=slowing)).step(STATES, trace=True)
    for update in result.trace.updates:
        assert update.end - update.start == pytest.approx(slowing(update.agent, update.start))


async def test_random_times_follow_the_networks_seed():
    async def trace_with(seed):
        problem = tanks(compute_time=lambda name, time, rng: rng.exponential(0.002))
        network = Network(delay=lambda sender, receiver, time, rng: rng.exponential(0.01))
        controller = virtual(problem, network.replace(seed=seed), method="newton")
        trace = (await controller.step(STATES, trace=True)).trace
        return trace.updates[0].end, trace.messages[0].arrival - trace.messages[0].sent

    first, again, other = [await trace_with(seed) for seed in (1, 1, 2)]
    assert first == again
    assert not set(first) & set(other)


async def test_an_update_that_turns_slow_does_not_pass_for_death():
    slow = tank(name="slow", compute_time=lambda name, time: 3 * (0.02 < time < 0.1))
    problem = tanks().replace(subsystems=[*tanks().subsystems[:3], slow])
    result = await virtual(problem, on_failure="continue").step(STATES)
    assert result.status == "certified"
    assert result.solve_time > 3


async def test_a_faulty_compute_time_is_named(tmp_path):
    with pytest.raises(ModelError, match=r"^compute_time: .* must take \(name, time\)"):
        tank(compute_time=lambda: 0.1)
    with pytest.raises(ModelError, match="'tank1'.*compute_time: expected a finite number"):
        await virtual(tanks(compute_time=lambda *_: -1)).step(STATES)
    with pytest.raises(ModelError, match="compute_time: a function cannot be saved"):
        scenario().replace(problem=tanks(compute_time=max), initial_states=STATES).save(
            tmp_path / "a.toml"
        )
    with pytest.raises(ValueError, match="compute_time: a function cannot be written as JSON"):
        tank(compute_time=max).model_dump_json()


async def test_a_generator_of_the_users_own_is_left_in_place():
    def drawn(name, time, rng):
        return rng.uniform(0, 0.01)

    problem = tanks(compute_time=partial(drawn, rng=np.random.default_rng(7)))
    trace = (await virtual(problem, method="newton").step(STATES, trace=True)).trace
    assert trace.updates[0].end in np.random.default_rng(7).uniform(0, 0.01, 20)
