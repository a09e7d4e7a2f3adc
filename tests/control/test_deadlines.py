"""At a deadline, a step returns the cheapest plans that it can prove safe."""

import asyncio
from functools import partial

import numpy as np
import pytest

from asyncmpc import (
    Controller,
    ConvergenceError,
    DeadlineError,
    Fault,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
    load_scenario,
)
from tests.helpers.agents import Ring, step
from tests.helpers.examples import EMPTY, charger, chargers, following, pump, street, virtual
from tests.helpers.random_algorithms import tracking
from tests.helpers.random_bills import random_case
from tests.helpers.random_fleets import random_network, random_problem
from tests.helpers.reference import Reference

POLICIES = pytest.mark.parametrize("policy", ["stop", "continue"])
# Three want much and five want little, so equal allowances are a poor plan.
CARS = Problem(
    subsystems=[charger(f"car{k}", x_ref=ref) for k, ref in enumerate([40, 35, 2, 3, 1, 30, 2, 2])],
    horizon=6,
    shared=Shared(max=20),
    terminal="cost",
)
LINKS = Network(delay=0.01)


def assert_safe_with_a_true_bound(problem, result, settings=None):
    reference = Reference(problem, settings, result.time)
    cost, local, total = reference.evaluate(result.states, result.plans)
    lower, upper = reference.shared("min", -np.inf), reference.shared("max", np.inf)
    hard = np.isfinite(reference.limits(0)).any(axis=0)
    assert (np.maximum(total - upper, lower - total) / reference.scale)[hard].max() <= 1e-7
    assert local <= 1e-6
    assert result.cost == pytest.approx(cost, rel=1e-6, abs=1e-8)
    optimum = reference.optimum(result.states).cost
    assert cost - optimum <= result.gap_bound + 1e-6 * abs(cost)
    return cost / optimum - 1


@pytest.mark.parametrize("deadline", [0.07, 0.1, 0.15])
@pytest.mark.slow
async def test_a_group_goes_on_with_its_last_plans_as_a_fleet_that_stops_does(method, deadline):
    costs = []
    for policy in ("stop", "continue"):
        controller = virtual(CARS, LINKS, method=method, qp_solver="daqp", on_failure=policy)
        first = await controller.step([0] * 8)
        late = await controller.step(following(first), deadline=deadline)
        assert late.status in ("fallback", "certified")
        assert (len(late.groups), late.over_allowance) == (1, ())
        assert late.solve_time <= deadline
        assert sum(late.inputs)[0] <= 20 + 1e-7
        costs.append(late.cost)
    assert costs[1] == pytest.approx(costs[0], rel=0.005)


@POLICIES
@pytest.mark.slow
async def test_a_first_step_that_is_cut_short_takes_its_last_safe_iterate(policy):
    night = load_scenario("ev_overnight")
    settings = night.settings.replace(method="interior", on_failure=policy)
    fresh = partial(Controller, night.problem, night.network, settings)
    needed = (await fresh().step(night.initial_states)).solve_time
    result = await fresh().step(night.initial_states, deadline=0.7 * needed)
    assert result.status == "fallback"
    assert "the safe plans of iteration" in result.notes[0]
    assert assert_safe_with_a_true_bound(night.problem, result, settings) < 0.05
    assert result.gap_bound < 0.05 * result.cost


ROOMS = Problem(
    subsystems=[Subsystem(A=0.9, B=0.7, Q=1, R=0.1, D=1, x_ref=21, u_min=0, u_max=3)] * 7,
    horizon=4,
    shared=Shared(max=12),
    terminal="none",
)


async def test_a_safe_first_iterate_is_kept_while_later_ones_break_the_limit():
    star = Network(graph="star", delay=0.1)
    result = await Controller(ROOMS, star, Settings(clock="virtual")).step([17] * 7, deadline=3)
    assert result.status == "fallback"
    assert sum(result.plans).max() <= 12


@pytest.mark.parametrize(("deadline", "silent"), [(0.5, []), (2, []), (5, [4])])
async def test_an_idle_link_does_not_make_its_sender_unheard(deadline, silent):
    network = Network(delay=0.1, faults=[Fault(agent=ROOMS.names[4], start=0.8)])
    controller = Controller(ROOMS, network, Settings(clock="virtual"))
    with pytest.raises(DeadlineError) as raised:
        await controller.step([17] * 7, deadline=deadline)
    assert list(raised.value.unheard) == [ROOMS.names[each] for each in silent]


async def test_an_agent_that_is_slower_than_the_patience_gets_advice_on_that():
    slow = ROOMS.replace(subsystems=[room.replace(compute_time=5) for room in ROOMS.subsystems])
    controller = Controller(slow, Network(delay=0.1), Settings(clock="virtual", patience=0.5))
    with pytest.raises(ConvergenceError, match=r"every agent is running\. .* raise patience"):
        await controller.step([17] * 7)


async def test_an_early_iterate_is_not_taken_where_planning_alone_is_cheaper():
    fresh = partial(virtual, chargers(), LINKS, method="interior", on_failure="continue")
    short, longer = [await fresh().step(EMPTY, deadline=each) for each in (0, 0.25)]
    assert longer.cost <= short.cost + 1e-9


async def test_steps_that_are_all_cut_short_go_on_from_each_other():
    controller = virtual(chargers(), LINKS, method="interior")
    needed = (await virtual(chargers(), LINKS, method="interior").step(EMPTY)).solve_time
    states, statuses = EMPTY, []
    for _ in range(4):
        result = await controller.step(states, deadline=0.85 * needed)
        states = following(result)
        statuses.append(result.status)
    assert (statuses[0], statuses[-1]) == ("fallback", "certified")


async def test_a_pump_is_not_switched_off_within_its_least_run_time():
    pumps = [pump(min_on=4), pump(min_on=4, x_min=0)]
    controller = virtual(street(pumps, Shared(max=2)), LINKS, on_failure="continue")
    first = await controller.step([18, 22])
    late = await controller.step(following(first), deadline=0.1)
    assert late.status == "fallback"
    assert [move[0] for move in (*first.inputs, *late.inputs)] == [2, 0, 2, 0]


@POLICIES
@pytest.mark.slow
async def test_a_finished_pick_is_a_candidate(policy):
    problem = street([pump(x_min=21 - k / 4) for k in range(4)], Shared(max=5))
    fresh = partial(virtual, problem, LINKS, on_failure=policy)
    full = await fresh().step([20] * 4)
    result = await fresh().step([20] * 4, deadline=0.97 * full.solve_time)
    assert result.status == "fallback"
    assert {move[0] for move in result.inputs} == {0, 2}
    assert sum(result.inputs)[0] <= 5
    assert result.cost <= 1.02 * full.cost


async def test_a_finished_pass_is_a_candidate():
    keys = {"D": 1, "Q": 1, "R": 0.1, "x_ref": 4, "u_min": 0, "u_max": 2}
    tank = Subsystem.from_function(
        lambda x, u: x + u - 0.3 * np.sqrt(x), states=1, inputs=1, **keys
    )
    problem = Problem(subsystems=[tank] * 2, horizon=4, shared=Shared(max=2))
    full = await virtual(problem, LINKS).step([1, 2])
    result = await virtual(problem, LINKS).step([1, 2], deadline=0.8 * full.solve_time)
    assert (result.status, result.gap_bound) == ("fallback", np.inf)
    assert result.cost == pytest.approx(full.cost, rel=0.01)
    assert max(result.model_errors) < 1e-9


@POLICIES
async def test_the_last_stage_of_a_plan_is_not_taken_on_trust_in_a_row_of_states(policy):
    store = Subsystem(A=1, B=1, C=1, u_min=0, u_max=3, u_price=-1)
    problem = Problem(subsystems=[store] * 2, horizon=2, shared=Shared(max=10), terminal="none")
    controller = virtual(problem, LINKS, on_failure=policy)
    states = following(await controller.step([0, 0]))
    try:
        result = await controller.step(states, deadline=0.04)
    except DeadlineError:
        assert policy == "stop"
    else:
        assert (sum(following(result))[0] <= 10 + 1e-6, result.over_allowance) == (True, ())


@pytest.mark.parametrize("deadline", [0, 0.05, 0.3])
async def test_a_load_on_two_feeders_keeps_a_plan_and_gets_no_bound_for_dropping_it(deadline):
    keys = {"u_min": 0, "u_max": 10, "D": np.eye(2), "Dy": [1, 1], "y_min": 8, "y_max": 8}
    loads = [Subsystem(**keys, u_price=prices) for prices in ([2, 1], [1, 2])]
    problem = Problem(subsystems=loads, horizon=2, shared=Shared(max=[10, 10]), terminal="none")
    controller = virtual(problem, LINKS, on_failure="continue")
    first = await controller.step([[], []])
    result = await controller.step([[], []], deadline=deadline)
    assert [move.sum() for move in result.inputs] == pytest.approx([8, 8])
    assert not result.over_allowance
    assert result.gap_bound == np.inf or result.cost >= first.cost - 1e-6


@pytest.mark.slow
async def test_a_dead_agent_leaves_the_others_within_their_allowances():
    network = LINKS.replace(faults=[Fault(agent="car5", steps=[1])])
    controller = virtual(CARS, network, method="newton", qp_solver="daqp", on_failure="continue")
    result = await controller.step(following(await controller.step([0] * 8)), deadline=0.1)
    assert (result.status, result.over_allowance) == ("degraded", ())
    assert all(u <= own.max + 1e-7 for u, own in zip(result.inputs, result.allowances, strict=True))


async def test_an_algorithm_that_dawdles_is_handed_over_in_time():
    network, settings = Network(delay=0.01), Settings(clock="virtual")
    controller = Controller(chargers(), network, settings, algorithm=partial(tracking, step_size=0))
    result = await controller.step(EMPTY, deadline=2)
    assert result.status == "certified"
    assert "the deadline was near" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_random_fleets_cut_short_are_safe_and_their_bounds_true(seed):
    method = ("apdg", "newton", "interior")[seed % 3]
    if seed % 2:
        problem, states, _ = random_problem(seed)
        settings = Settings(clock="virtual", method=method, qp_solver="daqp")
    else:
        problem, settings = random_case(seed).tidy, Settings(clock="virtual")
        states = [each.x0 for each in problem.subsystems]
    fresh = partial(Controller, problem, random_network(seed, len(states), faulty=False), settings)
    needed, found = fresh().step_sync(states).solve_time, 0
    for part in (0.4, 0.6, 0.8, 0.99):
        try:
            result = fresh().step_sync(states, deadline=part * needed)
        except DeadlineError:
            continue
        assert_safe_with_a_true_bound(problem, result, settings)
        found += 1
    assert found or settings.method != "interior"


@pytest.mark.slow
@POLICIES
async def test_agents_over_zenoh_take_the_same_iterate(policy):
    ring = Ring(chargers(), network=Network(delay=0.08), method="interior", on_failure=policy)
    async with ring.running() as agents:
        await asyncio.gather(*(agent.connected() for agent in agents))
        results = await step(agents, [0, 30, 30], deadline=4.8)
    assert {(result.status, result.notes) for result in results} == {("fallback", results[0].notes)}
    assert sum(result.inputs[0][0] for result in results) <= 10
