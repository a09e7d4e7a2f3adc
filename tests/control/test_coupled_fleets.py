"""Coupled plants through outages, restarts, changes to the fleet, and the closed loop."""

import json

import numpy as np
import pytest

from asyncmpc import (
    DeadlineError,
    Fault,
    ModelError,
    Network,
    Scenario,
    Settings,
    Subsystem,
    simulate,
)
from tests.helpers import agents
from tests.helpers.examples import first_states, following, platoon, rooms, virtual
from tests.helpers.reference import Reference, verify_binding


def cut(*steps):
    ends = ("room1", "room2")
    return Network(
        delay=0.01, faults=[Fault(link=each, steps=steps) for each in (ends, ends[::-1])]
    )


def scenario_of(problem, network=None, **settings):
    settings = Settings(clock="virtual", **settings)
    return Scenario(problem=problem, network=network or Network(), settings=settings, steps=4)


@pytest.mark.slow
async def test_a_fleet_that_is_cut_in_two_goes_on_within_the_limit():
    problem = rooms()
    run = await simulate(scenario_of(problem, cut(1, 2), on_failure="continue"))
    assert [each.status for each in run.results] == [
        "certified",
        "degraded",
        "degraded",
        "certified",
    ]
    assert run.results[1].groups == (("room0", "room1"), ("room2", "room3"))
    assert "'room1' planned without 'room2', 'room2' planned" in run.results[1].notes[0]
    assert run.shared_use.max() <= 7.6 + 1e-7
    verify_binding(problem, run.results[3])
    # Two steps into the outage, room 1 still counts on what room 2 had planned for that time.
    heard, now = run.results[0].predicted_states["room2"][2], run.results[2]
    own = 0.85 * now.states["room1"] + 0.7 * now.inputs["room1"] + 0.05 * now.states["room0"]
    assert now.predicted_states["room1"][1] == pytest.approx(own + 0.05 * heard)


@pytest.mark.parametrize("x0", [None, 18])
def test_a_neighbour_that_was_never_heard_is_taken_to_be_at_its_x0(x0):
    first, second = rooms(2).subsystems
    first = first.replace(neighbours={"room1": {"A": 0.05, "x0": x0}})
    problem = rooms(2).replace(subsystems=[first, second])
    result = virtual(problem, on_failure="continue").step_sync([16, None])
    expected = 0.85 * 16 + 0.7 * result.inputs[0] + 0.05 * (x0 or 0)
    assert result.predicted_states[0][1] == pytest.approx(expected)


def test_what_was_heard_survives_a_restart_and_a_retry():
    problem = rooms()
    first, second = (virtual(problem, cut(1), on_failure="continue") for _ in range(2))
    states = following(first.step_sync(first_states(problem)))
    second.restore(json.loads(json.dumps(first.state())))
    plans = first.step_sync(states).plans
    assert np.array_equal(second.step_sync(states).plans, plans)
    assert np.allclose(second.step_sync(states, time=1).plans, plans, atol=1e-6)
    walls = [each.replace(neighbours={"room0": {"A": 0.01}}) for each in problem.subsystems[1:]]
    other = virtual(problem.replace(subsystems=[problem.subsystems[0], *walls]))
    with pytest.raises(ModelError, match="neighbours"):
        other.restore(first.state())


def test_a_fallback_follows_the_last_plans():
    problem = platoon()
    controller = virtual(problem)
    first = controller.step_sync(first_states(problem))
    late = controller.step_sync(following(first), deadline=0.01)
    assert late.status == "fallback"
    assert np.allclose(
        np.array(late.predicted_states)[:, :-1], np.array(first.predicted_states)[:, 1:]
    )


def test_a_fallback_is_tested_on_the_whole_plant():
    problem = platoon()
    controller = virtual(problem)
    states = following(controller.step_sync(first_states(problem)))
    late = controller.step_sync(states, deadline=0.01)
    assert late.cost == pytest.approx(Reference(problem).evaluate(states, late.plans)[0])
    states[0] -= [1.5, 0]  # Only the leader is off its plan, and it has no bound of its own.
    with pytest.raises(DeadlineError, match=r"'car1' would now break y_min\[0\]"):
        controller.step_sync(states, time=1, deadline=0.01)


def test_agents_whose_group_finds_no_plan_still_use_the_states_that_they_heard():
    overflowing = Subsystem(A=1, B=-0.1, E=1, d=5, u_min=0, u_max=1, x_ceiling=1, x0=0)
    problem = rooms(2).replace(subsystems=[*rooms(2).subsystems, overflowing])
    result = virtual(problem, on_failure="continue").step_sync(first_states(problem))
    assert len(result.groups) == 3
    expected = 0.85 * 16 + 0.7 * result.inputs[0] + 0.05 * 17
    assert result.predicted_states[0][1] == pytest.approx(expected)


def test_a_car_joins_and_leaves_at_the_back():
    longer = platoon(4)
    controller = virtual(longer.replace(subsystems=longer.subsystems[:3]))
    controller.step_sync([[0, 0]] * 3)
    with pytest.raises(ModelError, match="'car1' is a neighbour of 'car2'"):
        controller.remove("car1")
    controller.add(longer.subsystems[3])
    Reference(longer).verify(controller.step_sync([[0, 0]] * 4))
    for name in ("car3", "car2", "car1"):
        controller.remove(name)
    assert (controller.problem.terminal, controller.step_sync([[0, 0]]).status) == (
        "none",
        "certified",
    )


async def test_the_closed_loop_runs_the_coupled_plant():
    problem = rooms()
    run = await simulate(scenario_of(problem))
    plans = [np.vstack([moves, [[0], [0]]]) for moves in run.inputs]
    paths = Reference(problem).run(first_states(problem), plans)
    assert np.allclose(run.states, np.array(paths)[:, :5])


@pytest.mark.slow
async def test_ignoring_the_neighbours_loses_the_gaps():
    scenario = scenario_of(platoon(y_weight=2))
    run, ignoring = await simulate(scenario), await simulate(scenario, coordination="none")
    gaps = run.states["car0"][:, 0] - run.states["car1"][:, 0]
    assert run.outputs["car1"].ravel() == pytest.approx(gaps[:-1])
    assert np.abs(gaps).max() <= 0.5 + 1e-7 < 3 < np.abs(ignoring.outputs["car1"]).max()
    of_gaps = 2 * np.sum(np.diff([path[1:, 0] for path in run.states], axis=0) ** 2)
    of_speed = 20 * np.sum((run.states["car0"][:-1, 1] + 5) ** 2)
    assert run.bill["tracking"] == pytest.approx(of_gaps + of_speed + np.sum(np.square(run.inputs)))


@pytest.mark.slow
async def test_lone_agents_are_certified_over_zenoh():
    problem = rooms(3)
    async with agents.Ring(problem).running() as running:
        results = await agents.step(running, first_states(problem))
    verify_binding(problem, agents.joined(results))
