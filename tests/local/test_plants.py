"""Input rates, dead time and scheduled matrices, against a cvxpy model written out here."""

import control
import cvxpy as cp
import numpy as np
import pytest

from asyncmpc import (
    CentralController,
    ModelError,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    simulate,
)
from tests.helpers.agents import Ring, step
from tests.helpers.examples import virtual

A, B = np.array([[0.85, 0.08], [0.05, 0.92]]), np.array([[0.25], [0.0]])
UNIT = Subsystem(
    A=A, B=B, Q=[0, 4], R=0.05, D=1, x_ref=[0, 1], u_min=0, u_max=1.5,
    du_min=-0.25, du_max=0.2, du_weight=0.5, u0=0.1, x0=[0.2, 0.1],
)  # fmt: skip
HORIZON = 8


def central(states, pasts, lag, limit, gains=(1,) * HORIZON, decays=(1,) * HORIZON):
    """The least cost and the first inputs. `pasts` are the earlier inputs, newest last."""
    cost, constraints, plans = 0, [], []
    for x, past in zip(states, pasts, strict=True):
        u = cp.Variable(HORIZON)
        moves = [*past, *(u[k] for k in range(HORIZON))]
        for k in range(HORIZON):
            change = u[k] - moves[len(past) + k - 1]
            cost += 4 * (x[1] - 1) ** 2 + 0.05 * u[k] ** 2 + 0.5 * change**2
            constraints += [u[k] >= 0, u[k] <= 1.5, change >= -0.25, change <= 0.2]
            x = decays[k] * A @ x + gains[k] * B[:, 0] * moves[len(past) + k - lag]
        cost += 4 * (x[1] - 1) ** 2
        plans.append(u)
    program = cp.Problem(cp.Minimize(cost), [*constraints, sum(plans) <= limit])
    program.solve(cp.CLARABEL)
    return program.value, [u.value[0] for u in plans]


def fleet(units, limit, terminal="none"):
    return Problem(subsystems=units, horizon=HORIZON, shared=Shared(max=limit), terminal=terminal)


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.slow
async def test_a_closed_loop_with_rates_and_dead_time_agrees_with_cvxpy(lag):
    problem = fleet([UNIT.replace(dead_time=lag)], 0.9)
    run = await simulate(Scenario(problem=problem, steps=7, settings=Settings(clock="virtual")))
    x, past = UNIT.x0, [0.1] * 3
    for result in run.results:
        cost, (u,) = central([x], [past], lag, 0.9)
        assert result.states[0] == pytest.approx(x, abs=1e-5)
        assert (result.cost, *result.inputs[0]) == pytest.approx((cost, u), abs=1e-4)
        assert result.predicted_states[0].shape == (HORIZON + 1, 2)
        past.append(u)
        x = A @ x + B[:, 0] * past[-1 - lag]
    assert run.shared_use.max() == pytest.approx(0.9)


async def test_scheduled_matrices_work_under_every_method(method):
    gains, decays = np.linspace(1, 0.5, HORIZON + 2), np.linspace(0.9, 1, HORIZON + 2)
    schedule = {"A": [decay * A for decay in decays], "B": [gain * B for gain in gains]}
    unit = UNIT.replace(dead_time=1, schedule=schedule)
    states, problem = [np.array([0.2, 0.1]), np.array([0.0, 0.3])], fleet([unit] * 2, 1.2)
    result = await virtual(problem, method=method, margin=1e-5).step(states, time=2)
    least, _ = central(states, [[0.1]] * 2, 1, 1.2, gains[2:], decays[2:])
    assert result.cost == pytest.approx(least, 1e-3)
    assert sum(result.plans).max() == pytest.approx(1.2, abs=0.01)
    assert sum(result.plans).max() <= 1.2 + 1e-8


@pytest.mark.slow
async def test_lone_agents_remember_their_inputs_and_start_warm():
    problem = fleet([UNIT.replace(dead_time=1, name=name) for name in "ab"], 0.9)
    states, pasts, iterations = [np.array([0.2, 0.1]), np.array([0.0, 0.3])], [[0.1], [0.1]], []
    async with Ring(problem, method="interior").running() as agents:
        for _ in range(3):
            results = await step(agents, states)
            least, _ = central(states, pasts, 1, 0.9)
            assert sum(each.cost for each in results) == pytest.approx(least, 1e-5)
            assert sum(each.plans[0] for each in results).max() == pytest.approx(0.9)
            states = [A @ x + B[:, 0] * past[-1] for x, past in zip(states, pasts, strict=True)]
            pasts = [[each.inputs[0][0]] for each in results]
            iterations.append(results[0].qp_solves[0])
    assert max(iterations[1:]) < iterations[0]


async def test_rates_count_from_what_was_really_applied():
    controller = CentralController(fleet([UNIT], 9))

    async def move(**arguments):
        return (await controller.step([[0, 0]], **arguments)).inputs[0][0]

    assert [await move(), await move()] == pytest.approx([0.3, 0.5], abs=1e-5)
    assert await move(time=1) == pytest.approx(0.5, abs=1e-5)  # Planned again, not piled up.
    assert await move(previous_inputs=[0]) == pytest.approx(0.2, abs=1e-5)
    assert await move(time=2) == pytest.approx(0.2, abs=1e-5)  # The report still stands.
    assert await move(time=0) == pytest.approx(0.3, abs=1e-5)


async def test_rates_and_dead_time_keep_the_terminal_sets_promise(method):
    unit = Subsystem(
        A=1, B=0.5, Q=1, R=1, D=1, u_min=-1, u_max=1, du_min=-0.4, du_max=0.4, du_weight=1,
        dead_time=2, x0=-1.5,
    )  # fmt: skip
    settings = Settings(clock="virtual", method=method, qp_solver="daqp")
    run = await simulate(Scenario(problem=fleet([unit] * 2, 1, "set"), steps=14, settings=settings))
    assert (np.diff([result.cost for result in run.results]) < 1e-3).all()
    assert np.abs(np.diff(run.inputs[0], axis=0, prepend=0)).max() <= 0.4 + 1e-6
    assert 0.98 < run.shared_use.max() <= 1 + 1e-8
    assert abs(run.states[0][-1]) < 0.02


def test_a_systems_outputs_are_taken_only_when_asked_for():
    system = control.ss(A, B, [[0, 1]], [[0]], dt=1)
    assert Subsystem.from_system(system).Cy is None
    assert Subsystem.from_system(system, outputs=True).Cy.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"du_min": 0.1}, "du_min: would never let the input rest"),
        ({"u0": [1, 2]}, "u0"),
        ({"dead_time": 0.5}, "dead_time"),
        ({"schedule": {"A": [1, 2, 3]}}, r"schedule.A: expected one matrix of shape \(2, 2\)"),
        ({"schedule": {"A": [A, A]}}, 'use terminal="none"'),
        ({"schedule": {"A": [A, A]}, "w_max": 0.1}, "w_max: needs constant A and B"),
    ],
)
def test_bad_keys_name_their_field(keys, message):
    with pytest.raises(ModelError, match=message):
        fleet([UNIT.replace(**keys)], 1, "cost")


async def test_what_an_absent_plant_applied_is_remembered():
    controller = virtual(fleet([UNIT.replace(u0=1)] * 2, 9), on_failure="continue")
    await controller.step([[0, 0]] * 2)
    await controller.step([[0, 0], None], previous_inputs={1: 0})
    assert (await controller.step([[0, 0]] * 2)).inputs[1] == pytest.approx(0.2, abs=1e-4)


async def test_an_agent_with_no_plan_ramps_down_at_its_rate():
    unit = UNIT.replace(u0=1.5, schedule={"u_max": [1.5, 1.5, 0]})
    result = await virtual(fleet([unit] * 2, 9), on_failure="continue").step([[0, 0]] * 2)
    assert (result.status, result.inputs[0]) == ("degraded", pytest.approx(1.25))


def test_a_horizon_too_short_to_reach_a_limit_on_states_draws_a_warning():
    with pytest.warns(UserWarning, match="use a horizon of 9 or more"):
        CentralController(fleet([UNIT.replace(C=[[1, 0]], dead_time=7)], 9))
