"""Initial guesses, rollouts and restoration, for where the Jacobians of a plant mislead."""

import numpy as np
import pytest
from scipy.optimize import minimize

from asyncmpc import InfeasibleError, Problem, Scenario, Settings, Shared, Subsystem, simulate
from tests.helpers.examples import virtual
from tests.helpers.nonlinear import CASES


def tank(f, **keys):
    usual = {"sample_time": 0.5, "Q": 1, "R": 0.05, "D": 1, "x_floor": 0, "u_min": 0, "u_max": 1.5}
    return Subsystem.from_function(f, **{"states": 1, "inputs": 1} | usual | keys)


@pytest.mark.slow
async def test_a_drained_tank_is_refilled_though_its_pump_is_dead_at_rest():
    drained = tank(
        lambda h, u: u**2 - 0.5 * np.sqrt(h), x0=0.2, schedule={"x_ref": [0] * 12 + [1.6]}
    )
    problem = Problem(subsystems=[drained], horizon=4, shared=Shared(max=3))
    run = await simulate(Scenario(problem=problem, settings=Settings(clock="virtual"), steps=16))
    assert run.states[0][7] == pytest.approx(0, abs=0.01)
    assert run.states[0][-1] == pytest.approx(1.6, abs=0.05)


@pytest.mark.slow
async def test_an_empty_tank_does_not_wait_too_long_for_its_turn():
    """Under IPOPT the last tank waits for four steps. The usual shift leaves it for five."""
    scenario = CASES["nearly empty tanks, larger pump"].scenario().replace(steps=5)
    run = await simulate(scenario)
    assert run.shared_use.max() == pytest.approx(2)
    assert min(levels[-1] for levels in run.states) > 0.5


def step_alone(subsystem, state, **settings):
    problem = Problem(subsystems=[subsystem], horizon=6, shared=Shared(max=5))
    return virtual(problem, **settings).step_sync([state])


def drawn_tank(draw):
    return tank(lambda h, u, d: u - 0.5 * np.sqrt(h) - d, disturbances=1, d=draw, x_ref=1.6)


@pytest.mark.parametrize(("level", "draw"), [(0, 0.05), (0.1, 0.2), (0.3, 0.5)])
def test_a_tank_is_filled_though_its_first_guess_sinks_below_the_floor(level, draw):
    assert step_alone(drawn_tank(draw), level).inputs[0] == pytest.approx(1.5)


@pytest.mark.parametrize("passes", [1, 3])
def test_a_pump_that_is_linearised_where_it_is_weak_still_keeps_the_floor(passes):
    weak_at_rest = tank(lambda h, u: u**2 - 0.5 * np.sqrt(h) - 0.5, u_ref=0.1, x_ref=1)
    result = step_alone(weak_at_rest, 0.1, passes=passes)
    assert result.status == "linearised"
    assert result.inputs[0] > 1


@pytest.mark.slow
def test_a_tank_that_no_input_keeps_above_its_floor_is_refused():
    with pytest.raises(InfeasibleError, match=r"x_floor\[0\]"):
        step_alone(drawn_tank(2), 0.1)
    (note,) = step_alone(drawn_tank(2), 0.1, on_failure="continue").notes
    assert "found no plan that keeps its laws" in note


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
def test_a_floor_is_kept_though_the_first_guess_is_beyond_the_rates(on_failure):
    def chemostat(x, u):
        growth = 0.5 * x[1] / (0.2 + x[1])
        return [(growth - u[0]) * x[0], u[0] * (10 - x[1]) - 2 * growth * x[0]]

    keys = {"Q": [1, 0], "R": 0.1, "x_ref": [4.5, 0], "u_ref": 0.3, "du_min": -0.12, "du_max": 0.12}
    culture = tank(chemostat, states=2, sample_time=1, u_max=0.6, **keys)
    result = step_alone(culture, [4, 0.1], on_failure=on_failure)
    assert result.status == "linearised"
    assert result.inputs[0] == pytest.approx(0.12)


def test_a_switched_input_that_is_steep_at_rest_is_switched_on():
    subsystem = Subsystem.from_function(
        lambda x, u: 0.9 * x + 0.5 * np.sqrt(u), states=1, inputs=1, Q=1, R=0.05, x_ref=1.6,
        u_min=0, u_max=1.5, u_least=0.8,
    )  # fmt: skip
    assert virtual(Problem(subsystems=[subsystem], horizon=6)).step_sync([0.2]).inputs[0] >= 0.8


def test_a_first_guess_avoids_where_an_input_has_turned_round():
    subsystem = Subsystem.from_function(
        lambda x, u: x + u - 0.1 * u**2, states=1, inputs=1, Q=1, x_ref=1, u_min=0, u_max=60
    )
    result = virtual(Problem(subsystems=[subsystem], horizon=2)).step_sync([0])
    assert result.inputs[0] == pytest.approx(5 - np.sqrt(15), abs=0.05)


def test_an_input_is_found_dead_at_each_stage_by_itself():
    """The first stage cannot tell, since no input has any effect there."""
    subsystem = Subsystem.from_function(
        lambda x, u, d: x + d * u**3, states=1, inputs=1, disturbances=1, Q=1, R=0.1, x_ref=1,
        u_min=0, u_max=2, schedule={"d": [0, 1]},
    )  # fmt: skip
    result = virtual(Problem(subsystems=[subsystem], horizon=2), passes=6).step_sync([0])
    best = minimize(lambda u: (u[0] ** 3 - 1) ** 2 + 0.1 * u[0] ** 2, [1]).x
    assert result.plans[0][1] == pytest.approx(best, abs=1e-3)


def cart(x, u):
    return x + 0.2 * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])


def cart_controller(goal):
    keys = {"Q": [1, 1, 0], "R": 0.05, "x_ref": [*goal, 0], "u_min": [-1, -1.5], "u_max": [1, 1.5]}
    subsystem = Subsystem.from_function(cart, states=3, inputs=2, **keys)
    return virtual(Problem(subsystems=[subsystem], horizon=15))


@pytest.mark.slow
@pytest.mark.parametrize("goal", [(0, 2), (0, -1)])
def test_a_cart_that_stands_abreast_of_its_goal_arrives(goal):
    controller, x = cart_controller(goal), np.zeros(3)
    for _ in range(22):
        x = cart(x, controller.step_sync([x]).inputs[0])
    assert x[:2] == pytest.approx(goal, abs=0.1)


def test_a_nudge_leads_off_a_saddle_but_not_off_a_minimum():
    at_goal, abreast = (cart_controller(goal).step_sync([[0, 0, 0]]) for goal in ((0, 0), (0, 2)))
    assert at_goal.plans[0] == pytest.approx(0, abs=1e-5)
    assert abreast.predicted_states[0][-1, 1] > 1


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
def test_a_limit_of_0_is_kept_though_the_only_linear_model_needs_an_inflow(on_failure):
    keys = {"sample_time": None, "u_ref": 1.5, "x_ref": 2, "Cy": 1, "y_max": 9}
    heater = tank(lambda x, u: 0.8 * x + u**2, **keys)
    problem = Problem(subsystems=[heater], horizon=4, shared=Shared(max=0))
    result = virtual(problem, passes=1, on_failure=on_failure).step_sync([0.3])
    assert result.status == "linearised"
    assert result.predicted_states[0][:, 0] == pytest.approx(0.3 * 0.8 ** np.arange(5))


def test_a_bound_that_only_a_poor_linear_model_can_keep_is_refused():
    weak = tank(lambda x, u: np.tanh(u), sample_time=None, x_min=1.2, u_max=9)
    with pytest.raises(InfeasibleError, match="x_min"):
        step_alone(weak, 0)


@pytest.mark.parametrize("edge", [{"x_floor": 0}, {"x_floor": None}], ids=str)
def test_an_empty_tank_in_discrete_time_is_filled_at_once(edge):
    """Its root's tangent has a slope of many thousands there."""
    empty = tank(
        lambda h, u: h + u - 0.3 * np.sqrt(np.maximum(h, 0)), sample_time=None, x_ref=1.6, **edge
    )
    result = step_alone(empty, 0)
    assert result.inputs[0] == pytest.approx(1.5, abs=1e-3)
    assert result.model_errors[0] < 1e-3


def test_an_input_under_a_root_starts_in_time_after_a_rest():
    def f(x, u):
        return 0.8 * x + 0.5 * np.sqrt(u)

    store = Subsystem.from_function(f, states=1, inputs=1, u_min=0, u_max=3, u_price=1, x_min=1)
    controller, x = virtual(Problem(subsystems=[store], horizon=4)), np.array([4.0])
    for _ in range(9):
        x = f(x, controller.step_sync([x]).inputs[0])
        assert x > 1 - 1e-4
    assert x == pytest.approx(1, abs=1e-4)
