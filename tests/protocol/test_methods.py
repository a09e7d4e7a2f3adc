"""One contract for both methods, judged against the independent central solution."""

import numpy as np
import pytest

from asyncmpc import (
    CentralController,
    ConvergenceError,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
    simulate,
    terminal_ingredients,
)
from tests.helpers.examples import STATES, controller_of, following, scenario, tank, tanks, virtual
from tests.helpers.random_fleets import GRAPHS, KINDS, random_problem
from tests.helpers.reference import Reference, verify_binding


@pytest.mark.parametrize(
    ("name", "cost"), [("tanks_paper", 137.345810), ("tanks_tight", 137.563320)]
)
async def test_first_step_costs_what_the_optimum_does(name, cost, method, qp_solver):
    chosen = scenario(name, method=method, qp_solver=qp_solver)
    result = await controller_of(chosen).step(STATES)
    reference = Reference(chosen.problem, chosen.settings)
    assert reference.verify(result).cost == pytest.approx(cost, abs=1e-6)
    untightened = reference.optimum(STATES, extra_margins=0).cost
    assert untightened - 1e-6 <= result.cost <= cost + result.gap_bound + 1e-6


@pytest.mark.parametrize(("method", "most"), [("apdg", 40), ("newton", 10)])
async def test_the_four_tanks_need_few_link_delays(method, most):
    result = await controller_of(scenario(method=method)).step(STATES)
    assert result.solve_time <= most * 0.0661


@pytest.mark.slow
async def test_the_papers_fixed_step_reaches_the_same_answer():
    chosen = scenario(step_size=0.08)
    verify_binding(chosen.problem, await controller_of(chosen).step(STATES), chosen.settings)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.slow
async def test_any_graph_will_do(graph, method):
    network = getattr(Network, graph)(4, delay=0.01, jitter=0.005)
    verify_binding(tanks(), await virtual(tanks(), network, method=method).step(STATES))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
async def test_fleets_of_unlike_plants(kind, method):
    problem, states, optimum = random_problem(500, kind, most_agents=5)
    Reference(problem).verify(await virtual(problem, method=method).step(states), optimum)


async def test_a_fleet_pushed_close_to_all_it_can_give(method):
    problem = tanks(terminal="cost", R=[0.05]).replace(shared=Shared(max=-2.2))
    result = await virtual(problem, method=method).step([[-0.5, -0.5], [0, -1], [1, 0], [-1, 1]])
    verify_binding(problem, result)


async def test_polytopes_bind_beside_the_shared_limit(method):
    problem = tanks(0.7, x_polytope={"G": [[-1, 1]], "h": [2.9]}, u_polytope={"G": [-2], "h": 1.4})
    result = await virtual(problem, method=method).step(STATES)
    verify_binding(problem, result)
    assert result.inputs["tank2"] == pytest.approx(-0.7)


async def test_a_row_on_states_alone_ignores_the_measured_state(method):
    room = Subsystem(A=0.9, B=1, Q=1, R=5, C=1)
    problem = Problem(subsystems=[room] * 3, horizon=5, shared=Shared(max=1), terminal="cost")
    result = await virtual(problem, method=method).step([2, 1, 0.5])
    verify_binding(problem, result)
    assert sum(following(result)) <= 1


async def test_an_agent_that_uses_nothing_still_relays(method):
    problem = tanks().replace(subsystems=[tank(), tank(D=None), tank(), tank()])
    result = await virtual(problem, Network.ring(4, delay=0.01), method=method).step(STATES)
    verify_binding(problem, result)


async def test_a_fleet_of_one(method):
    problem = Problem(subsystems=[tank()], horizon=8, shared=Shared(max=0.5))
    result = await virtual(problem, method=method).step([[-1, 0]])
    verify_binding(problem, result)
    assert result.messages == 0


async def test_newton_does_not_cycle_between_active_sets():
    lone = Subsystem(A=0.8, B=[0.3, 0.2], Q=10, R=[0.01, 1], D=[0.3, 0.4], u_min=-1, u_max=1)
    problem = Problem(
        subsystems=[lone], horizon=3, shared=Shared(min=-0.3, max=0.3), terminal="cost"
    )
    verify_binding(problem, await virtual(problem, method="newton", max_updates=300).step([3.8]))


@pytest.mark.slow
async def test_the_price_error_falls_geometrically():
    chosen = scenario(margin=1e-8, terminal_margin=0.04, absolute_gap=1e-8)
    optimum = Reference(chosen.problem, chosen.settings).optimum(STATES)
    result = await controller_of(chosen).step(STATES, trace=True)
    times = np.array([update.end for update in result.trace.updates])
    errors = np.array([np.linalg.norm(u.prices - optimum.prices) for u in result.trace.updates])
    worst = np.array([errors[times >= t].max() for t in np.linspace(0, 0.8 * times[-1], 5)])
    assert (worst[1:] < worst[:-1] / 8).all()


async def test_inside_the_terminal_sets_the_first_response_is_the_lqr_law(dual_method):
    states = 0.03 * np.array(STATES)
    controller = virtual(tanks(), method=dual_method)
    result = await controller.step(states, trace=True)
    assert result.qp_solves == (1, 1, 1, 1)
    assert {check.number for check in result.trace.checks} == {1}
    np.testing.assert_allclose(result.inputs, states @ terminal_ingredients(tanks())[0].K.T)

    await controller.step(STATES)
    warm = await controller.step(states, time=1, trace=True)
    assert max(warm.qp_solves) <= 1
    assert {check.number for check in warm.trace.checks} == {1}


async def test_the_shifted_plan_is_feasible_at_the_next_step(method):
    problem = tanks(0.25)
    reference, controller, states = Reference(problem), virtual(problem, method=method), STATES
    lower, upper = reference.limits(1)
    for _ in range(4):
        result = await controller.step(states)
        states = following(result)
        parts = zip(result.plans, reference.terminal, result.predicted_states, strict=True)
        shifted = [np.vstack([plan[1:], end.K @ path[-1]]) for plan, end, path in parts]
        _, local, use = reference.evaluate(states, shifted)
        assert local <= 1e-9
        assert (lower - 1e-12 <= use).all()
        assert (use <= upper + 1e-12).all()


@pytest.mark.slow
async def test_the_closed_loop_converges_within_all_limits(method):
    run = await simulate(scenario(method=method, steps=40))
    assert {result.status for result in run.results} == {"certified"}
    assert 0.99 < np.abs(run.shared_use).max() <= 1
    assert np.abs(run.inputs).max() <= 1
    assert np.abs(run.states).max() <= 2
    assert np.abs(np.array(run.states)[:, -1]).max() < 1e-3


async def test_a_step_that_cannot_converge_says_what_it_reached():
    with pytest.raises(ConvergenceError, match=r'all of its 30 updates.*method="newton"') as caught:
        await virtual(tanks(), max_updates=30, step_size=1e-4).step(STATES)
    assert caught.value.updates == 30
    assert 0.3 < caught.value.violation < 2
    assert caught.value.unheard == ()


@pytest.mark.slow
async def test_a_step_size_that_explodes_is_not_called_infeasible():
    problem = tanks(terminal="cost", u_min=None, u_max=None, x_min=None, x_max=None)
    with pytest.raises(ConvergenceError, match="step_size"):
        await virtual(problem, step_size=1e3, handover=False).step(STATES)
    with pytest.raises(ConvergenceError, match="step_size"):
        await virtual(tanks(), step_size=1e12, handover=False, max_updates=300).step(STATES)


@pytest.mark.parametrize("kind", KINDS)
async def test_the_central_controller_finds_the_optimum_and_claims_no_certificate(kind):
    problem, states, optimum = random_problem(501, kind, most_agents=4)
    result = await CentralController(problem, Settings()).step(states)
    assert (result.status, result.gap_bound) == ("uncertified", np.inf)
    assert result.cost == pytest.approx(optimum.cost, rel=1e-6)
