"""Fleets with nonlinear plants, judged against SciPy's solution of the true problem."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

from asyncmpc import (
    CentralController,
    Fault,
    InfeasibleError,
    ModelError,
    Network,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    simulate,
)
from asyncmpc.protocol.interior.mehrotra import Mehrotra
from tests.helpers import agents
from tests.helpers.examples import first_states, following, rooms, virtual
from tests.helpers.nonlinear import CASES

LIMIT, HORIZON, STARTS = 1.5, 4, [0.2, 1.0, 0.5]
KEYS = {"Q": 1, "R": 0.05, "D": 1, "x_ref": 2, "u_min": 0, "u_max": 1.5}


def draining(x, u):
    return x + u - 0.4 * np.sqrt(np.maximum(x, 0))


def cooling(x, u):
    """More input does ever less, so undamped passes would swing."""
    return 0.5 * x + 1.5 * np.sqrt(u + 0.01)


def fleet(f=draining, **changes):
    units = [
        Subsystem.from_function(f, states=1, inputs=1, name=f"unit{at}", x0=x0, **KEYS | changes)
        for at, x0 in enumerate(STARTS)
    ]
    return Problem(subsystems=units, horizon=HORIZON, shared=Shared(max=LIMIT))


def true_paths(plans, f=draining, starts=STARTS):
    """By unit and stage."""
    states = [np.ravel(starts)]
    for moves in np.reshape(plans, (len(STARTS), HORIZON)).T:
        states.append(f(states[-1], moves))
    return np.array(states).T


def true_cost(plans, f):
    return np.sum((true_paths(plans, f) - 2) ** 2) + 0.05 * np.sum(np.square(plans))


def true_optimum(f):
    room = {"type": "ineq", "fun": lambda u: LIMIT - u.reshape(-1, HORIZON).sum(axis=0)}
    start, options = np.full(3 * HORIZON, 0.4), {"ftol": 1e-12}
    found = minimize(
        true_cost, start, (f,), "SLSQP", bounds=[(0, 1.5)] * 12, constraints=room, options=options
    )
    assert room["fun"](found.x).min() < 1e-8, "the limit does not bind"
    return found.fun


@pytest.mark.parametrize("f", [draining, cooling])
@pytest.mark.slow
def test_the_passes_close_in_on_the_true_optimum(f):
    results = [virtual(fleet(f), passes=passes).step_sync(STARTS) for passes in (1, 3, 12)]
    excesses = [true_cost(each.plans, f) / true_optimum(f) - 1 for each in results]
    assert excesses[0] > excesses[1] > -1e-9
    assert excesses[2] < 1e-5
    for result in results:
        assert (result.status, result.gap_bound) == ("linearised", np.inf)
        assert np.sum(result.plans, axis=0).max() <= LIMIT + 1e-8
        errors = np.abs(true_paths(result.plans, f) - np.array(result.predicted_states)[..., 0])
        assert result.model_errors == pytest.approx(errors.max(axis=1), abs=1e-12)


@pytest.mark.slow
def test_the_central_controller_takes_the_same_passes():
    ours, central = virtual(fleet()), CentralController(fleet())
    for _ in range(2):
        result = ours.step_sync(STARTS)
        assert np.allclose(central.step_sync(STARTS).plans, result.plans, atol=1e-5)


@pytest.mark.slow
def test_a_linear_function_among_coupled_linear_plants_changes_only_the_status():
    linear = rooms(3, dead_time=2, du_max=2, u0=1)
    keys = linear.subsystems[1].model_dump(exclude={"A", "B"}, exclude_unset=True)
    middle = Subsystem.from_function(lambda x, u: 0.85 * x + 0.7 * u, states=1, inputs=1, **keys)
    mixed = linear.replace(subsystems=[linear.subsystems[0], middle, linear.subsystems[2]])
    controllers, states = (virtual(linear), virtual(mixed, passes=50)), first_states(linear)
    for _ in range(3):
        exact, result = (each.step_sync(states) for each in controllers)
        states = following(exact)
    assert result.status == "linearised"
    assert result.cost == pytest.approx(exact.cost, rel=1e-7)
    assert result.model_errors == pytest.approx([0, 0, 0], abs=1e-6)
    assert result.qp_solves[0] <= exact.qp_solves[0] + 2  # One pass was enough.


def test_a_bound_that_only_the_first_linear_model_cannot_keep_is_kept():
    def slow_to_start(x, u):
        return x + 0.01 * u + 2 * u**2

    unit = Subsystem.from_function(
        slow_to_start, states=1, inputs=1, R=1, u_min=-0.1, u_max=1, x_min=1
    )
    problem = Problem(subsystems=[unit], horizon=2)
    assert virtual(problem, passes=5).step_sync([0]).inputs[0] == pytest.approx(0.7046, abs=1e-3)
    with pytest.raises(InfeasibleError, match="x_min.* proved only of the linearised plants"):
        virtual(problem, passes=1).step_sync([0])


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
@pytest.mark.parametrize("good", [1, 2])
@pytest.mark.slow
def test_a_pass_that_stalls_leaves_the_one_before_it_standing(monkeypatch, good, on_failure):
    expected = virtual(fleet(), passes=good).step_sync(STARTS)
    solve, solves = Mehrotra.solve, itertools.count()

    def stalling(method, warm):
        ending = yield from solve(method, warm)
        return ending if next(solves) < good else None

    controller = virtual(fleet(), on_failure=on_failure)
    with monkeypatch.context() as patched:
        patched.setattr(Mehrotra, "solve", stalling)
        result = controller.step_sync(STARTS)
    assert result.status == "linearised"
    assert np.allclose(result.plans, expected.plans)
    assert controller.step_sync(following(result)).status == "linearised"


def test_a_first_guess_that_drains_a_tank_does_not_hide_that_it_can_be_filled():
    keys = KEYS | {"sample_time": 0.5, "x_floor": 0, "schedule": {"x_min": [0] * 9 + [1.2]}}
    tank = Subsystem.from_function(lambda h, u: u - 0.5 * np.sqrt(h), states=1, inputs=1, **keys)
    result = virtual(Problem(subsystems=[tank] * 2, horizon=10, shared=Shared(max=1.4))).step_sync(
        [0.2, 1]
    )
    assert max(result.model_errors) < 0.05


@pytest.mark.parametrize("limits", [[0], [0, 0, 0, 0, 1.4], [1.4, 0]])
@pytest.mark.parametrize("levels", [[0.05, 0.3], [0.2, 1.0]])
def test_tanks_may_run_dry_while_their_pump_is_off(limits, levels):
    tank = CASES["nearly empty tanks"].subsystem()
    problem = Problem(subsystems=[tank] * 2, horizon=6, shared=Shared(schedule={"max": limits}))
    result = virtual(problem).step_sync(levels)
    assert result.status == "linearised"
    assert np.sum(result.inputs) == pytest.approx(limits[0], abs=1e-5)


@pytest.mark.slow
async def test_the_limit_holds_on_the_true_plant_through_an_outage():
    network = Network(delay=0.01, faults=Fault(agent="unit0", steps=[1]))
    settings = Settings(clock="virtual", on_failure="continue")
    run = await simulate(
        Scenario(problem=fleet(), network=network, settings=settings, steps=HORIZON)
    )
    assert [each.status for each in run.results] == ["linearised", "degraded", *["linearised"] * 2]
    assert run.shared_use.max() == pytest.approx(LIMIT, abs=1e-7)
    assert np.allclose(np.array(run.states)[..., 0], true_paths(run.inputs))
    assert "3 linearised" in repr(run)


def test_a_fallback_runs_the_true_plant():
    controller = virtual(fleet())
    states = np.ravel(following(controller.step_sync(STARTS))) + 0.1
    late = controller.step_sync(states, deadline=0.01)
    assert late.status == "fallback"
    assert np.allclose(
        np.array(late.predicted_states)[..., 0], true_paths(late.plans, starts=states)
    )


@pytest.mark.parametrize("problem", [fleet(), fleet(cooling, Q=0, x_min=2, soft_price=5)])
def test_the_last_plan_survives_a_restart_and_a_retry(problem):
    first, second = virtual(problem, passes=1), virtual(problem, passes=1)
    states = following(first.step_sync(STARTS))
    second.restore(json.loads(json.dumps(first.state())))
    plans = first.step_sync(states).plans
    assert np.array_equal(second.step_sync(states).plans, plans)
    assert np.allclose(second.step_sync(states, time=1).plans, plans, atol=1e-6)
    assert not np.allclose(second.step_sync(states, time=0).plans, plans, atol=1e-3)


def stored_fleet():
    """Never change it, since `state_1_plans.json` stands for what users have stored."""
    tank = Subsystem.from_function(draining, states=1, inputs=1, name="tank", Q=1, R=1, x_ref=2)
    basin = Subsystem(name="basin", A=0.9, B=1, Q=1, R=1, neighbours={"tank": {"A": 0.1, "x0": 5}})
    return virtual(Problem(subsystems=[tank, basin], horizon=3), on_failure="continue")


def test_a_stored_state_still_has_its_plans():
    stored = json.loads((Path(__file__).parents[1] / "data/state_1_plans.json").read_text("utf-8"))
    controller = stored_fleet()
    controller.restore(stored)
    result = controller.step_sync([None, 0])
    heard = stored["agents"]["tank"]["last_step"]["plan"]["states"][1][0]
    assert result.predicted_states["basin"][1] == pytest.approx(
        result.inputs["basin"] + 0.1 * heard
    )


@pytest.mark.slow
def test_switched_inputs_stay_exact():
    result = virtual(fleet(u_levels=[0, 0.7], u_max=0.7)).step_sync(STARTS)
    assert (result.status, [move.item() for move in result.inputs]) == ("linearised", [0.7, 0, 0.7])


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"x_floor": 0}, {"x_min": 0}], ids=str)
async def test_tanks_in_a_cascade_may_start_and_stay_empty(keys):
    def cascade(h, u):
        out = 0.6 * np.sqrt(h)
        return [u[0] - out[0], out[0] - out[1]]

    keys |= {"Q": [0, 1], "R": 0.01, "x_ref": [0, 1.2], "u_min": 0, "u_max": 1.5, "D": 1}
    units = [
        Subsystem.from_function(cascade, states=2, inputs=1, sample_time=0.5, x0=x0, **keys)
        for x0 in ([0, 0], [0.05, 0.02], [0.002, 0.01])
    ]
    problem = Problem(subsystems=units, horizon=10, shared=Shared(max=1))
    run = await simulate(Scenario(problem=problem, settings=Settings(clock="virtual"), steps=12))
    assert np.min(run.states) >= 0
    assert run.shared_use.ravel() == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
async def test_reactors_settle_at_their_unstable_steady_state():
    run = await simulate(CASES["reactors"].scenario())
    assert run.shared_use.max() == pytest.approx(165)
    assert np.array(run.states)[:, -1, 1] == pytest.approx(350, abs=0.5)


@pytest.mark.slow
async def test_lone_agents_take_their_passes_over_zenoh():
    def fails_when_full(x, u):
        return draining(x, u) if x < 5 else None

    problem = fleet(fails_when_full)
    ring = agents.Ring(problem)
    with pytest.raises(ModelError, match="fleet.nonlinear: 'unit0' is nonlinear"):
        ring.agent(0, fleet=ring.fleet.replace(nonlinear=False))
    async with ring.running() as running:
        results = await agents.step(running, STARTS)
        errors = await agents.step(running, [9, 1, 1])
    assert {each.status for each in results} == {"linearised"}
    assert np.allclose(
        [each.plans[0] for each in results], (await virtual(problem).step(STARTS)).plans
    )
    assert "x = [9.0]" in str(errors[0])
    assert "the function of 'unit0' has failed" in str(errors[1])
