"""Tracking-ADMM and consensus ADMM with their defaults, against an independent central solution."""

from functools import partial

import numpy as np
import pytest

from asyncmpc import (
    ModelError,
    Network,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    load_scenario,
    simulate,
)
from asyncmpc.algorithms import (
    admm,
    as_printed,
    consensus_admm,
    fast_dual_gradient,
    psdg,
    tracking_admm,
)
from asyncmpc.experiments import run
from tests.helpers.examples import on_network, platoon, rooms, scenario
from tests.helpers.reference import Reference

slow = partial(pytest.param, marks=pytest.mark.slow)


def fleet(problem, **network):
    settings = Settings(clock="virtual", max_updates=1500)
    return Scenario(problem=problem, network=Network(delay=0.01, **network), settings=settings)


def bill(kind="limit", money=1, power=1, count=3):
    """Cars that all want the same cheap hours, in any units of money and power."""
    rate, limit = money / power, 3 * count * power
    tariff = rate * np.array([0.3, 0.1, 0.2, 0.4])
    keys = {"A": 1, "B": 1, "D": 1, "x0": 0, "u_min": 0, "u_max": 7 * power}
    needs = power * np.linspace(5, 10, count)
    cars = [
        Subsystem(**keys, schedule={"u_price": tariff, "x_min": [0, 0, 0, 0, need]})
        for need in needs
    ]
    if kind == "balance":
        cars.append(Subsystem(**keys | {"A": 0, "D": -1, "u_max": limit}, u_price=0.05 * rate))
    shared = {
        "limit": Shared(max=limit),
        "peak": Shared(max=2 * limit, peak_price=0.25 * rate),
        "soft": Shared(max=limit / 2, soft_price=0.15 * rate),
        "balance": Shared(min=0, max=0),
    }
    return Problem(subsystems=cars, horizon=4, shared=shared[kind], terminal="none")


async def verified(algorithm, chosen, leeway=1e-9):
    result, states = await run(algorithm, chosen), chosen.initial_states
    reference = Reference(chosen.problem, chosen.settings)
    cost, breach, total = reference.evaluate(states, result.plans)
    assert result.ending == "accurate"
    assert cost == pytest.approx(reference.optimum(states).cost, rel=1e-3)
    assert breach <= leeway
    assert result.violation <= leeway
    return result, total


@pytest.mark.parametrize(
    "network",
    [
        {},
        slow({"graph": "ring"}),
        slow({"graph": "star", "jitter": 0.06, "loss": 0.2, "reliable": True, "reordering": 0.3}),
    ],
)
@pytest.mark.slow
async def test_tracking_admm_solves_the_tanks(network):
    _, total = await verified(tracking_admm, on_network(scenario(reuse_active_set=True), **network))
    assert 0.99 < total.max() <= 1


@pytest.mark.parametrize(
    ("kind", "money", "power"),
    [
        ("limit", 1, 1),
        slow("limit", 1e6, 1e3),
        slow("limit", 1e-3, 1e-3),
        slow("peak", 100, 1),
        slow("soft", 1, 1e3),
        slow("balance", 1, 1),
    ],
)
async def test_tracking_admm_solves_a_linear_bill_in_any_units(kind, money, power):
    await verified(tracking_admm, fleet(bill(kind, money, power)), 1e-3 * power)


@pytest.mark.slow
async def test_tracking_admm_is_stable_on_a_long_one_way_ring():
    await verified(tracking_admm, fleet(bill(count=9), graph="ring"))


async def test_with_a_fixed_penalty_the_prices_are_those_of_the_papers_equations():
    """Three agents with the cost (u − wish)² on a path, under a balance, are solved by hand."""
    wishes, c = np.array([1.0, -0.2, 0.5]), 0.7
    W = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
    x = d = price = np.zeros(3)
    for _ in range(5):
        delta, ell = W @ d, W @ price
        x, earlier = (2 * wishes - ell + c * (x - delta)) / (2 + c), x
        d = delta + x - earlier
        price = ell + c * d

    keys = {"A": 0, "B": 0, "D": 1, "R": 1, "x0": 0, "u_min": -5, "u_max": 5}
    agents = [Subsystem(**keys, u_ref=wish) for wish in wishes]
    shared = Shared(min=0, max=0)
    problem = Problem(subsystems=agents, horizon=1, shared=shared, terminal="none")
    path = fleet(problem, edges=[(0, 1), (1, 0), (1, 2), (2, 1)])
    result = await run(partial(tracking_admm, penalty=c, iterations=5), path)
    np.testing.assert_allclose(np.ravel(result.plans), x, atol=1e-6)


@pytest.mark.parametrize("money", [1, slow(1e-4), slow(1e4)])
@pytest.mark.slow
async def test_consensus_admm_keeps_a_platoons_gaps_in_any_units(money):
    problem = platoon(2, horizon=5)
    cars = [car.replace(Q=money * car.Q, R=money * car.R) for car in problem.subsystems]
    result, _ = await verified(consensus_admm, fleet(problem.replace(subsystems=cars)), 1e-4)
    assert max(result.iterations) < 300


@pytest.mark.slow
async def test_coupled_rooms_share_a_feeder():
    with pytest.raises(ModelError, match="^algorithm: .*use consensus_admm"):
        await run(tracking_admm, fleet(rooms(3)))
    _, total = await verified(consensus_admm, fleet(rooms(3)), 1e-3)
    assert 5.69 < total.max() <= 5.7


@pytest.mark.slow
async def test_consensus_admm_solves_the_shipped_platoon():
    await verified(consensus_admm, load_scenario("platoon"), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "name"), [(tracking_admm, "ev_overnight"), (consensus_admm, "power_network")]
)
async def test_twenty_iterations_a_step_control_well(algorithm, name):
    chosen, budgeted = load_scenario(name), partial(algorithm, iterations=20)
    exact = await simulate(chosen, steps=12, algorithm="interior")
    loop = await simulate(chosen, steps=12, algorithm=budgeted, observer_stops=False)
    assert loop.cost == pytest.approx(exact.cost, rel=0.01)
    assert loop.violation < 1e-3


async def test_one_iteration_a_step_carries_the_price_from_step_to_step():
    once = partial(tracking_admm, iterations=1)
    chosen = load_scenario("tanks_tight")
    loop = await simulate(chosen, steps=3, algorithm=once, observer_stops=False)
    assert np.abs(loop.results[2].prices[0]).max() > 1


@pytest.mark.slow
async def test_a_step_that_the_observer_cut_short_does_not_mislead_the_next():
    chosen = fleet(rooms(3), jitter=0.009)
    loop = await simulate(chosen, steps=3, algorithm=consensus_admm)
    exact = await simulate(chosen, steps=3, algorithm="interior")
    assert loop.cost == pytest.approx(exact.cost, rel=1e-3)
    assert loop.violation <= 1e-4 * 5.7  # What accurate plans may miss a limit by, with no margin.


@pytest.mark.parametrize("algorithm", [tracking_admm, consensus_admm])
async def test_it_returns_after_its_iterations_and_names_a_bad_parameter(algorithm):
    chosen = fleet(rooms(2) if algorithm is consensus_admm else bill(count=2))
    result = await run(partial(algorithm, iterations=5), chosen, observer_stops=False)
    assert (result.ending, tuple(result.iterations)) == ("stopped", (5, 5))
    for key, value in [("penalty", 0), ("iterations", 0), ("iterations", 2.5)]:
        with pytest.raises(ModelError, match=f"^{key}: expected a positive"):
            await run(partial(algorithm, **{key: value}), chosen)


async def test_neighbours_without_a_link_each_way_are_named():
    with pytest.raises(ModelError, match="^network: .*'car0' and 'car1'; add them"):
        await run(consensus_admm, fleet(platoon(3), graph="ring"))


@pytest.mark.parametrize("algorithm", [admm, as_printed, fast_dual_gradient, psdg])
async def test_the_other_rivals_say_what_takes_a_linear_bill(algorithm):
    with pytest.raises(ModelError, match="^algorithm: .*use tracking_admm"):
        await run(algorithm, fleet(bill()))
