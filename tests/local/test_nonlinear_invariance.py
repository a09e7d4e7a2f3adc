"""Edges that a plant keeps by itself cost it no input, and all others are still kept."""

import numpy as np
import pytest

from asyncmpc import Problem, Shared, Subsystem
from tests.helpers.examples import virtual

SOFT_SPEED = {"x_min": [None, 0], "soft_weight": 1e-3}


def draining(h, u):
    return u - 0.5 * np.sqrt(h)


def tanks(f=draining, limit=1, on_failure="stop", passes=3, **keys):
    usual = {"states": 1, "inputs": 1, "sample_time": 0.5, "Q": 1, "R": 0.05, "x_ref": 0.3, "D": 1}
    tank = Subsystem.from_function(f, **usual | {"x_floor": 0, "u_min": 0, "u_max": 1} | keys)
    problem = Problem(subsystems=[tank] * 2, horizon=6, shared=Shared(max=limit))
    return virtual(problem, on_failure=on_failure, passes=passes)


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
@pytest.mark.slow
def test_empty_tanks_with_switched_pumps_take_turns(on_failure):
    result = tanks(u_levels=[0, 1], on_failure=on_failure).step_sync([0, 0])
    assert result.status == "linearised"
    assert sorted(np.ravel(result.inputs)) == [0, 1]


@pytest.mark.parametrize(
    "keys",
    [
        {"du_min": -0.2, "du_max": 0.2, "u0": 0.2},
        {"u_levels": [0, 1]},
        {"f": lambda h, u: draining(np.maximum(h, 0), u), "x_floor": None, "x_min": 0},
        {"f": lambda h, u: np.maximum(h + draining(h, u), 0), "sample_time": None},
        {
            "Cy": 1,
            "y_max": 5,
        },  # The floor is then a constraint, and an idle rollout saves the step.
    ],
)
def test_tanks_run_dry_with_no_inflow_and_are_not_predicted_below_empty(keys):
    result = tanks(limit=0, **keys).step_sync([0.03, 0.1])
    assert result.status == "linearised"
    assert np.ravel(result.plans) == pytest.approx(0, abs=1e-6)
    assert np.min(result.predicted_states) == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_ceiling_is_treated_as_a_floor_is():
    keys = {"x_floor": None, "x_ceiling": 0, "x_ref": -0.3, "u_levels": [0, 1]}
    result = tanks(lambda x, u: -draining(-x, u), limit=0, **keys).step_sync([-0.03, -0.1])
    assert np.max(result.predicted_states) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "state"),
    [
        ({"f": lambda h, u: -u}, 0.3),
        ({"f": lambda h, u: -(u**3)}, 0.3),
        ({"f": lambda h, u, d: u - d, "disturbances": 1, "schedule": {"d": [0, 0, 0.4]}}, 0.1),
        ({"f": lambda h, u: h + u - 0.4 * np.sqrt(h), "sample_time": None}, 0.1),
        ({"f": lambda x, u: [x[1], -u[0]], "states": 2, "x_floor": [0, None]}, [0.3, 0]),
        (
            {"f": lambda x, u: [x[1], -u[0]], "states": 2, "x_floor": [0, None]} | SOFT_SPEED,
            [0.3, 0],
        ),
        ({"f": lambda h, u: 0.1 - u[0] * u[1], "inputs": 2, "D": [[1, 0]], "u_ref": 0.1}, 0.3),
        ({"f": lambda h, u: 2 - u / 10, "u_max": None, "R": 1e-4}, 0.3),
    ],
)
def test_a_floor_that_can_be_crossed_is_kept_by_the_true_plant(keys, state):
    """The setpoint lies below the floor, so only the constraint holds the plan back."""
    result = tanks(limit=100, x_ref=-1, passes=8, **keys).step_sync([state] * 2)
    assert result.predicted_states[0][-1, 0] == pytest.approx(0, abs=0.01)
    assert max(result.model_errors) < 0.02


def test_a_ceiling_is_kept_though_only_a_far_state_pushes_through_it():
    def heated(x, u):
        return [(x[1] - x[0]) / 2, u[0] - 0.1 * x[1]]

    keys = {"x_floor": None, "x_ceiling": [30, None], "Q": 0, "u_max": 20, "u_price": -1}
    result = tanks(heated, limit=40, states=2, R=1e-3, **keys).step_sync([[20, 2]] * 2)
    assert result.predicted_states[0][-1, 0] == pytest.approx(30)
    assert max(result.model_errors) < 1e-4


def test_a_battery_that_clips_its_charge_does_not_sell_what_it_lacks():
    keys = {"sample_time": None, "x_ceiling": 1, "Q": 0, "u_min": -0.5, "u_price": 1}
    result = tanks(lambda x, u: np.clip(x + u, 0, 1), **keys).step_sync([0.3, 0.3])
    assert result.inputs[0] >= -0.3


def test_an_edge_is_a_constraint_again_once_a_pass_has_crossed_it():
    """Only a narrow band of inputs draws from the tank, so the search does not find it."""

    def siphoned(h, u):
        return -np.maximum(0.04 - (u - 0.4) ** 2, 0) * 10

    result = tanks(siphoned, u_ref=0.3, x_ref=-1, passes=8).step_sync([0.3, 0.3])
    assert result.predicted_states[0][-1] == pytest.approx(0, abs=0.01)
    assert max(result.model_errors) < 0.02
