"""Deadlines, faults and infeasibility."""

import asyncio

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asyncmpc import (
    CentralController,
    Controller,
    ConvergenceError,
    DeadlineError,
    Fault,
    Forecast,
    InfeasibleError,
    Network,
    Problem,
    Shared,
    Subsystem,
    terminal_ingredients,
)
from asyncmpc.local.qp.projection import Projector
from asyncmpc.local.qp.response import Responder
from tests.helpers.examples import DRAINED, STATES, chargers, following, tanks, virtual
from tests.helpers.random_fleets import GRAPHS, KINDS, random_problem
from tests.helpers.reference import Reference, verify_binding


def ring(*faults, **fields):
    return Network.ring(4, delay=0.01, faults=faults, **fields)


async def test_at_the_deadline_the_last_plans_are_shifted(method):
    controller = virtual(tanks(), method=method)
    first = await controller.step(STATES)
    late = await controller.step(following(first), deadline=0.015)
    assert (late.status, late.gap_bound, late.solve_time) == ("fallback", np.inf, 0.015)
    K = terminal_ingredients(tanks())[0].K
    for plan, before, path in zip(late.plans, first.plans, first.predicted_states, strict=True):
        np.testing.assert_allclose(plan, np.vstack([before[1:], K @ path[-1]]), atol=1e-12)
    assert late.cost == pytest.approx(Reference(tanks()).evaluate(late.states, late.plans)[0])
    assert late.to_dict()["gap_bound"] is None
    Reference(tanks()).verify(await controller.step(following(late), deadline=10))


@pytest.mark.slow
async def test_with_a_terminal_set_fallbacks_stay_safe_for_ever():
    controller = virtual(tanks())
    result = await controller.step(STATES)
    for _ in range(30):
        result = await controller.step(following(result), deadline=0)
        assert result.status == "fallback"
        assert abs(sum(result.inputs)) <= 1
    assert np.abs(result.states).max() < 0.01


async def test_without_one_they_last_as_long_as_the_certified_stages():
    controller = virtual(chargers())
    result = await controller.step([5, 10, 15])
    for _ in range(5):
        result = await controller.step(following(result), deadline=0)
        assert sum(result.inputs) <= 10
    with pytest.raises(DeadlineError, match="run out"):
        await controller.step(following(result), deadline=0)


async def test_a_deadline_on_the_real_clock():
    async with Controller(tanks(), Network(delay=60)) as controller:
        with pytest.raises(DeadlineError, match="no earlier step was certified"):
            await controller.step(STATES, deadline=0.02)


async def test_a_fallback_that_would_break_a_constraint_is_refused():
    controller = virtual(tanks())
    states = following(await controller.step(STATES))
    with pytest.raises(DeadlineError, match="'tank3' would now break"):
        await controller.step([*states[:2], [1.5, 1], states[3]], time=1, deadline=0)
    with pytest.raises(DeadlineError, match="would break the max of shared row 0 at stage 0"):
        await controller.step(states, time=1, deadline=0, forecast=Forecast(shared={"max": 0.1}))
    assert (await controller.step(states, time=1)).status == "certified"


@pytest.mark.parametrize(
    "network",
    [
        ring(duplication=0.9),
        ring(reordering=0.6),
        ring(loss=0.6),
        Network.ring(4, loss=0.4),
        Network.ring(4, loss=0.2, delay=lambda sender, receiver, time: 0.05 * (time < 0.1)),
        ring(Fault(link=(1, 2), start=0.02, duration=20)),
        ring(Fault(agent="tank3", start=0.03, duration=20)),
        ring(Fault(agent="tank1", duration=5), Fault(agent="tank1", start=4, duration=5)),
    ],
    ids=repr,
)
@pytest.mark.slow
async def test_passing_faults_cost_only_time(network, method):
    result = await virtual(tanks(), network, method=method).step(STATES)
    verify_binding(tanks(), result)
    assert all(result.solve_time > fault.start + fault.duration for fault in network.faults)
    assert max(result.iterations) < 1500


@pytest.mark.parametrize("start", [0, 0.035])
@pytest.mark.parametrize("fault", [{"agent": "tank3"}, {"link": ("tank3", "tank4")}])
@pytest.mark.slow
async def test_a_lasting_fault_names_who_was_not_heard(fault, start, method):
    network = ring(Fault(**fault, start=start, steps=[0, 1]), Fault(**fault, steps=[3]))
    controller = virtual(tanks(), network, method=method)
    with pytest.raises(ConvergenceError, match="Not heard: tank3") as caught:
        await controller.step(STATES)
    assert caught.value.unheard == ("tank3",)
    with pytest.raises(DeadlineError, match="Not heard: tank3") as caught:
        await controller.step(STATES, deadline=1)
    assert caught.value.unheard == ("tank3",)
    healed = await controller.step(STATES)
    assert (await controller.step(following(healed), deadline=1)).status == "fallback"


@pytest.mark.parametrize("network", [ring(loss=1), ring(*(Fault(agent=i) for i in range(4)))])
async def test_even_total_silence_ends(network):
    with pytest.raises(ConvergenceError, match="Not heard: tank1, tank2, tank3, tank4"):
        await virtual(tanks(), network).step(STATES)


async def test_local_infeasibility_names_subsystem_constraint_and_stage(method, qp_solver):
    problem = chargers(schedule={"x_min": [0, 0, 0, 18]})
    controller = virtual(problem, method=method, qp_solver=qp_solver)
    with pytest.raises(InfeasibleError, match=r"'taxi'.*x_min\[0\] at stage 3") as caught:
        await controller.step([20, 5, 20], time=0)
    error = caught.value
    assert (error.subsystem, error.constraint, error.stages) == ("taxi", "x_min[0]", (3,))
    assert (await controller.step([20, 7.5, 20], time=0)).inputs["taxi"] == 7


async def test_a_state_that_no_input_can_save_is_infeasible():
    with pytest.raises(InfeasibleError, match=r"'tank1'.*x_max\[1\] at stage 1"):
        await virtual(tanks()).step([[2, 2.5], *STATES[1:]])


@pytest.mark.slow
async def test_the_agents_prove_that_a_shared_limit_cannot_be_met(method, qp_solver):
    assert Reference(tanks(0.25)).optimum(DRAINED) is None
    controller = virtual(tanks(0.25), ring(loss=0.2), method=method, qp_solver=qp_solver)
    with pytest.raises(InfeasibleError, match="the max of row 0 at stage") as caught:
        await controller.step(DRAINED)
    assert (caught.value.rows, caught.value.subsystem) == ((0,), None)
    assert (await controller.step(STATES)).status == "certified"
    with pytest.raises(InfeasibleError, match="the max of row 0"):
        await CentralController(tanks(0.25)).step(DRAINED)


async def test_the_proof_names_only_the_row_and_stages_at_fault(method):
    shared = Shared(schedule={"max": [[100, 10], [100, 10], [100, 2], [100, 10]]})
    with pytest.raises(InfeasibleError, match="row 1 at stage 2;") as caught:
        await virtual(chargers(shared, u_min=1, D=[1, 1]), method=method).step([5, 10, 15])
    assert (caught.value.rows, caught.value.stages) == ((1,), (2,))


async def test_a_limit_that_no_input_can_reach_in_time_is_proved_too(method):
    lagging = Subsystem(A=[[0.9, 1], [0, 0.5]], B=[0, 1], Q=1, R=1, C=[1, 0])
    problem = Problem(subsystems=[lagging] * 2, horizon=5, shared=Shared(max=1), terminal="cost")
    with pytest.raises(InfeasibleError) as caught:
        await virtual(problem, method=method).step([[1, 1], [1, 0]])
    assert caught.value.stages == (1,)


@pytest.mark.parametrize(("spare", "feasible"), [(1.03, True), (0.98, False)])
@pytest.mark.slow
async def test_a_limit_near_the_edge_gets_the_right_verdict(spare, feasible, method):
    problem = chargers(Shared(max=12 * spare), schedule={"x_min": [0] * 6 + [22]})
    step = virtual(problem, method=method).step([5, 10, 15])
    if feasible:
        verify_binding(problem, await step)
    else:
        with pytest.raises(InfeasibleError):
            await step


async def test_numerical_failure_is_never_called_infeasible(monkeypatch):
    monkeypatch.setattr(Projector, "solve", lambda self, target: None)
    with pytest.raises(ConvergenceError, match="conditioning"):
        await virtual(tanks(), handover=False).step(STATES)
    assert (await virtual(tanks()).step(STATES)).method == "interior"


async def test_with_a_deadline_a_numerical_failure_falls_back(monkeypatch):
    controller = virtual(tanks(), warm_start=False, handover=False)
    states = following(await controller.step(STATES))
    monkeypatch.setattr(Projector, "solve", lambda self, target: None)
    assert (await controller.step(states, deadline=10)).status == "fallback"


@pytest.mark.slow
async def test_a_warm_start_that_fails_is_not_tried_again():
    controller = virtual(chargers(u_max=None), max_updates=400, handover=False)
    await controller.step([-1e7] * 3)
    with pytest.raises(ConvergenceError):
        await controller.step([0, 5, 10])
    verify_binding(controller.problem, await controller.step([0, 5, 10]))


chances = st.floats(0, 0.4)
spells = st.fixed_dictionaries({"start": st.floats(0, 0.3), "duration": st.floats(0.01, 2)})


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(KINDS),
    method=st.sampled_from(["apdg", "newton"]),
    graph=st.sampled_from(GRAPHS),
    delay=st.sampled_from([0, 0.001, 0.02]),
    link=st.fixed_dictionaries({"loss": chances, "duplication": chances, "reordering": chances}),
    pause=spells,
    outage=spells,
)
@pytest.mark.slow
def test_no_fleet_graph_or_fault_yields_a_false_certificate(
    seed, kind, method, graph, delay, link, pause, outage
):
    problem, states, optimum = random_problem(seed, kind, most_agents=5)
    network = getattr(Network, graph)(len(states), delay=delay, jitter=delay / 2, seed=seed, **link)
    faults = [Fault(agent=seed % len(states), **pause), Fault(link=network.edges[0], **outage)]
    controller = virtual(problem, network.replace(faults=faults), method=method)
    result = asyncio.run(asyncio.wait_for(controller.step(states), 60))
    Reference(problem).verify(result, optimum)


async def test_a_model_that_highs_refuses_is_not_called_infeasible(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "passModel", lambda *_: highspy.HighsStatus.kError)
    monkeypatch.setattr(Projector, "solve", lambda self, target: None)
    assert (await virtual(tanks()).step(STATES)).method == "interior"


def singular(*_):
    raise np.linalg.LinAlgError("Singular matrix")


@pytest.mark.parametrize("place", ["__init__", "solve"])
async def test_a_factorisation_that_fails_hands_over(monkeypatch, place):
    monkeypatch.setattr(Responder, place, singular)
    assert (await virtual(tanks()).step(STATES)).method == "interior"


@pytest.mark.slow
async def test_one_that_fails_after_the_verdict_or_under_interior_is_our_error(monkeypatch):
    dual, going = virtual(tanks()), virtual(tanks(), on_failure="continue")
    interior = virtual(tanks(), method="interior")
    monkeypatch.setattr(Responder, "plan", singular)
    with pytest.raises(ConvergenceError, match="could not be solved accurately"):
        await dual.step(STATES)
    assert sum((await going.step(STATES)).inputs) <= 1
    monkeypatch.setattr(np.linalg, "inv", singular)
    with pytest.raises(ConvergenceError, match="stalled"):
        await interior.step(STATES)
