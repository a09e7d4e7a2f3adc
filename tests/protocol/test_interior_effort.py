"""How much work `interior` needs: in closed loop, and as the fleet grows."""

import numpy as np
import pytest

from asyncmpc import (
    Controller,
    Forecast,
    InfeasibleError,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
    simulate,
)
from asyncmpc.local.ipm.iterate import AlongCorrector, AlongPredictor, AtPoint
from asyncmpc.protocol.interior.messages import Corrected, Factored, Predicted
from asyncmpc.protocol.trees import trees_of
from asyncmpc.transport.channel import Inbox
from tests.helpers.examples import EMPTY, depot, following, scenario, virtual
from tests.helpers.reference import Reference, verify_binding


def batteries(count):
    chance = np.random.default_rng(count)
    schedule = {"u_price": 0.2 - 0.12 * np.cos(np.arange(60) * np.pi / 6)}
    units = [
        Subsystem(A=1, B=1, D=1, u_min=-power, u_max=power, x_min=0, x_max=size, schedule=schedule)
        for power, size in chance.uniform([3, 8], [7, 16], (count, 2))
    ]
    shared = Shared(min=-1.2 * count, max=1.2 * count, peak_price=0.02)
    return Problem(subsystems=units, horizon=12, shared=shared, terminal="none")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["depot", "tanks_tight"])
async def test_warm_starts_save_a_third_of_the_delays(name):
    settings = {"method": "interior", "clock": "virtual", "on_failure": "stop"}
    cold, warm = [
        await simulate(scenario(name, steps=4, warm_start=warm, **settings))
        for warm in (False, True)
    ]
    assert warm.solve_times[0] == cold.solve_times[0]
    assert warm.solve_times[1:].sum() < 2 / 3 * cold.solve_times[1:].sum()
    Reference(warm.scenario.problem, warm.scenario.settings, 1).verify(warm.results[1])


@pytest.mark.parametrize("time", [0, 1, 5, 40])
async def test_a_warm_start_from_other_states_or_long_ago_is_still_optimal(time):
    problem = batteries(4).replace(shared=Shared(min=-3, max=3))
    controller = virtual(problem)
    await controller.step([0, 0, 0, 0])
    verify_binding(problem, await controller.step([8, 0, 7, 1], time=time), time=time)


async def test_a_limit_that_was_lifted_keeps_no_price_and_costs_no_second_start():
    controller = virtual(depot())
    first = await controller.step(EMPTY)
    lifted = await controller.step(following(first), forecast=Forecast(shared={"max": np.inf}))
    assert first.prices.any()
    assert not lifted.prices.any()
    assert max(lifted.qp_solves) < 2 * max(first.qp_solves)
    Reference(depot(Shared(max=1e3)), time=1).verify(lifted)


async def test_a_warm_start_does_not_hide_that_no_plan_fits():
    controller = virtual(depot())
    await controller.step(EMPTY)
    with pytest.raises(InfeasibleError):
        await controller.step(EMPTY, time=0, forecast=Forecast(shared={"max": 7}))
    verify_binding(depot(), await controller.step(EMPTY, time=0))


@pytest.mark.slow
async def test_a_fleet_thirty_times_the_size_takes_hardly_more_iterations():
    small, large = [await virtual(batteries(count)).step([4] * count) for count in (5, 150)]
    assert np.abs(large.prices).max() > 0.02
    assert max(large.qp_solves) <= max(small.qp_solves) + 2


async def test_a_parent_reads_the_replies_of_all_its_children_in_one_turn(monkeypatch):
    batches, mail = [], Inbox.mail

    def counted(inbox):
        batches.append(len(messages := mail(inbox)))
        return messages

    monkeypatch.setattr(Inbox, "mail", counted)
    edges = [edge for leaf in range(1, 6) for edge in [(0, leaf), (leaf, 0)]]
    star = Network(edges=edges, delay=1, jitter=0.5)
    problem = batteries(6)
    result = await Controller(problem, star, Settings(clock="virtual")).step([4] * 6)
    verify_binding(problem, result)
    assert set(batches) == {1, 5}


@pytest.mark.parametrize(("fan_out", "count", "hops"), [(10, 11_111, 8), (1, 1001, 1000)])
def test_a_large_tree_is_swept_from_its_centre(fan_out, count, hops):
    links = {agent: [] for agent in range(count)}
    for child in range(1, count):
        links[child].append(parent := (child - 1) // fan_out)
        links[parent].append(child)
    assert trees_of(links).hops == hops


@pytest.mark.slow
async def test_power_that_is_free_to_buy_and_sell_again_does_not_grow_from_step_to_step():
    battery = Subsystem(A=1, B=1, D=1, u_min=-3, u_max=3, x_min=0, x_max=10)
    tariff = 0.2 + 0.1 * np.sin(np.arange(40) * np.pi / 6)
    prices = {"u_price": np.column_stack([tariff, -tariff])}
    grid = Subsystem(A=0, B=[0, 0], D=[-1, 1], u_min=0, schedule=prices)
    balance = Shared(min=0, max=0, schedule={"base": 3 + 2 * np.cos(np.arange(40))})
    problem = Problem(subsystems=[battery, grid], horizon=12, shared=balance, terminal="none")
    controller, states, largest = virtual(problem), [5, 0], []
    for _ in range(25):
        result = await controller.step(states)
        states = following(result)
        largest.append(result.plans[1].max())
    assert max(largest) < 10 * largest[0]
    verify_binding(problem, result, time=24)


def test_what_an_iterate_reports_begins_each_reply():
    """They are matched by position."""
    for report, reply in [
        (AtPoint, Factored),
        (AlongPredictor, Predicted),
        (AlongCorrector, Corrected),
    ]:
        assert reply.__struct_fields__[: len(report._fields)] == report._fields
