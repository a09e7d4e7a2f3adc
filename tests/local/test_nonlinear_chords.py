"""Nonlinear plants with switched inputs, whose linear models are exact at the levels."""

import numpy as np
import pytest

from asyncmpc import Problem, Shared, Subsystem
from tests.helpers.examples import virtual
from tests.helpers.random_switched_plants import random_run

HEATER = {"Q": 1, "x_ref": 2, "u_min": 0, "u_max": 2, "x_floor": 0, "Cy": 1, "y_max": 10}


def scalar(f, **keys):
    return Subsystem.from_function(f, **{"states": 1, "inputs": 1} | keys)


def first_step(subsystem, state, limit=9, **settings):
    metered = subsystem.replace(D=np.ones((1, subsystem.input_size)))
    problem = Problem(subsystems=[metered], horizon=5, shared=Shared(max=limit))
    return virtual(problem, **settings).step_sync([state])


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
@pytest.mark.parametrize(
    ("keys", "limit", "passes"),
    [
        ({"u_levels": [0, 2]}, 1.8, 3),
        ({"u_levels": [0, 1.9, 2]}, 1.8, 3),
        ({"u_least": 1, "u_ref": 2}, 0.2, 1),
    ],
)
def test_a_device_stays_off_if_the_limit_has_no_room_for_it(keys, limit, passes, on_failure):
    heater = scalar(lambda x, u: 0.8 * x + 0.3 * u**2, **HEATER | keys)
    result = first_step(heater, 0.3, limit, on_failure=on_failure, passes=passes)
    assert (result.status, result.inputs[0].item()) == ("linearised", 0)
    assert result.predicted_states[0][1] == pytest.approx(0.24)


@pytest.mark.parametrize(
    ("gain", "bounds"),
    [
        (lambda u: np.sqrt(2 * u), {"soft_price": 20}),
        (lambda u: 2 * np.tanh(u) / np.tanh(2), {"x_max": 2.5}),
        pytest.param(lambda u: {0: 0, 2: 2}[u.item()], {"soft_price": 20}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_plant_that_is_linear_at_its_levels_costs_what_a_linear_one_does(gain, bounds):
    def f(x, u):
        return 0.85 * x + 0.4 * gain(u)

    store = scalar(f, u_levels=[0, 2], u_price=1, x_min=1, **bounds)
    controller, x, cost = virtual(Problem(subsystems=[store], horizon=5)), np.array([2.0]), 0
    for _ in range(14):
        (move,) = controller.step_sync([x]).inputs
        x, cost = f(x, move), cost + move.item()
        assert x >= 1
    assert cost == 6


@pytest.mark.parametrize("passes", [1, 3])
@pytest.mark.parametrize("level", [0, 1, 2, 3])
def test_the_one_level_that_keeps_the_bounds_is_found(level, passes):
    bounds = {"x_min": level**2 - 0.2, "x_max": level**2 + 0.2}
    unit = scalar(lambda x, u: u**2, u_levels=[0, 1, 2, 3], u_price=1, u_ref=level + 0.1, **bounds)
    result = first_step(unit, 0, passes=passes)
    assert result.inputs[0] == level
    assert result.predicted_states[0][1] == pytest.approx(level**2)


def test_a_far_level_is_taken_if_it_does_more_for_its_cost():
    """The level 1 would have to run at nearly every stage."""
    store = scalar(lambda x, u: 0.85 * x + 0.2 * u**2, u_levels=[0, 1, 2], u_price=1, x_min=1)
    assert first_step(store, 1.04).inputs[0] == 2


@pytest.mark.parametrize(("target", "move"), [(-5, [0, 0]), (9, [1, 2])])
def test_inputs_that_act_on_each_other_and_on_the_state_are_predicted_exactly(target, move):
    keys = {"u_levels": [[0, 1], [0, 2]], "Q": 1, "u_price": 0.01, "x_ref": target}
    unit = scalar(lambda x, u: (u[0] + u[0] * u[1]) * (4 - x), inputs=2, sample_time=0.5, **keys)
    result = first_step(unit, 1, passes=1)
    assert result.inputs[0].tolist() == move
    rate = move[0] + move[0] * move[1]
    assert result.predicted_states[0][1] == pytest.approx(4 - 3 * np.exp(-0.5 * rate))


def test_an_input_in_its_dead_time_acts_as_it_was_made():
    keys = {"u_levels": [1, 2], "u0": 0, "dead_time": 1, "Q": 1, "x_ref": 9}
    result = first_step(scalar(lambda x, u: u**2, **keys), 0)
    assert result.predicted_states[0][1:3, 0] == pytest.approx([0, 4])
    assert result.model_errors[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 7])
def test_random_fleets_have_a_plan_whenever_one_exists_and_cost_what_their_twins_do(seed):
    judged = random_run(seed)
    assert judged.ending != "no verdict"
