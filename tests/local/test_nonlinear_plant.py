"""A plant that is a function: describing it, one step of it, and what may go wrong with it."""

import math
import threading

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from asyncmpc import Fleet, ModelError, Problem, Scenario, Subsystem, load_scenario
from asyncmpc.local.sqp.plant import Plant, Point
from asyncmpc.model.forecast import outlook
from tests.helpers.examples import virtual
from tests.helpers.nonlinear import CASES


def one_step(subsystem, x, u, d=()):
    point = Point(*(np.array(each, dtype=float) for each in (x, u, d)))
    return Plant(subsystem, "it", outlook(subsystem, 0, 1), point.x).integrator.linear(point)


def scalar(f, **keys):
    usual = {"name": "it", "Q": 1, "R": 0.01, "x_ref": 2, "u_min": 0, "u_max": 3}
    return Subsystem.from_function(f, **{"states": 1, "inputs": 1} | usual | keys)


def first_step(subsystem, state=1.0, **settings):
    return virtual(Problem(subsystems=[subsystem], horizon=4), **settings).step_sync([state])


def test_a_step_and_its_slopes_match_a_fine_integration():
    case, start = CASES["reactors"], np.array([0.6, 352, 45])

    def next_state(both):
        def rate(_, x):
            return case.rate(x, both[2:], np)

        return solve_ivp(rate, (0, 0.05), both[:2], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]

    slopes = np.array(
        [(next_state(start + h) - next_state(start - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    )
    found = one_step(case.subsystem(), start[:2], start[2:])
    assert found.next_state == pytest.approx(next_state(start), rel=1e-7)
    assert np.hstack([found.A, found.B]) == pytest.approx(slopes.T, rel=0.05)  # They only steer.


def test_a_stiff_plant_is_integrated_accurately():
    A = np.array([[-1, 1], [0, -1e7]])
    stiff = Subsystem.from_function(
        lambda x, u: A @ x + [0, 1e7 * u[0]], states=2, inputs=1, sample_time=1
    )
    exact = expm(np.block([[A, np.array([[0], [1e7]])], [np.zeros((1, 3))]]))[:2]
    found = one_step(stiff, [1, 5], [2])
    assert found.next_state == pytest.approx(exact @ [1, 5, 2], rel=1e-6)
    assert np.hstack([found.A, found.B]) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    "root", [math.sqrt, np.sqrt, lambda h: float(h) ** 0.5, lambda h: max(h, 0) ** 0.5]
)
@pytest.mark.parametrize("inflow", [0, 1e-6, 1e-4])
def test_a_tank_may_run_dry_within_a_step_however_its_root_is_written(root, inflow):
    tank = scalar(lambda h, u: u[0] - 0.5 * root(h[0]), sample_time=0.5)
    assert one_step(tank, [0.005], [inflow]).next_state == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("level", [0.000418, 0.004577, 0.006687])
def test_a_tank_ends_on_its_floor_however_far_the_integrator_overshoots(level):
    tank = scalar(lambda h, u: u - 0.5 * np.sqrt(h), sample_time=0.5, x_floor=0, x_ref=1)
    assert one_step(tank, [level], [0]).next_state == 0


@pytest.mark.slow
def test_a_plant_that_cannot_be_integrated_says_so():
    with pytest.raises(
        ModelError, match=r"'it', f could not be integrated accurately .* x = \[1.0\]"
    ):
        first_step(scalar(lambda x, u: u - 50 * np.sign(x), sample_time=1))


def test_a_jacobian_and_disturbances_are_used():
    calls = []

    def jacobian(x, u, d):
        calls.append(d.item())
        return d * u, d * x

    plant = scalar(lambda x, u, d: d * x * u, disturbances=1, d=0.5, u_ref=1, jacobian=jacobian)
    with_it = first_step(plant)
    without = first_step(scalar(lambda x, u: 0.5 * x * u, u_ref=1))
    assert set(calls) == {0.5}
    assert with_it.plans[0] == pytest.approx(without.plans[0], abs=1e-4)


def test_an_exact_slope_may_be_infinite():
    def jacobian(h, u):
        return 1 - 0.05 / np.sqrt(h), 1

    tank = scalar(lambda h, u: h + u - 0.1 * np.sqrt(h), jacobian=jacobian, x_floor=0)
    assert first_step(tank, state=0).inputs[0] == pytest.approx(2, abs=0.03)


def test_the_function_runs_in_a_thread_and_cannot_change_the_plan():
    threads = set()

    def greedy(x, u):
        threads.add(threading.current_thread())
        x += u
        u[:] = 99
        return x

    result = first_step(scalar(greedy))
    assert threading.main_thread() not in threads
    assert result.plans[0] == pytest.approx(first_step(scalar(lambda x, u: x + u)).plans[0])


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x, u: 1 / 0, "f raised ZeroDivisionError"),
        (lambda x, u: np.log(-x), r"f returned \[nan\]"),
        (lambda x, u: [1, 2], r"f returned the shape \(2,\).* in the shape \(1,\)"),
        (lambda x, u: None, "f returned NoneType"),
        (lambda x, u: x[0][0], "IndexError.* each argument is a NumPy vector"),
    ],
)
@pytest.mark.parametrize("sample_time", [None, 1])
def test_a_function_that_fails_is_named_with_its_point(f, words, sample_time):
    controller = virtual(Problem(subsystems=[scalar(f, sample_time=sample_time)], horizon=4))
    with pytest.raises(ModelError, match=words) as caught:
        controller.step_sync([1.5])
    assert "in 'it'" in str(caught.value)
    assert "at x = [1.5], u = [0.0]" in str(caught.value)
    assert controller.next_time == 0


def test_an_input_from_before_the_first_step_is_blamed_on_u0():
    late = scalar(lambda x, u: np.log(u), u_min=0.1, dead_time=1)
    with pytest.raises(ModelError, match=r"u = \[0.0\].* unless you give u0"):
        first_step(late)
    assert first_step(late.replace(u0=1)).predicted_states[0][1] == pytest.approx(0)


def test_a_move_to_where_the_function_is_undefined_is_shortened():
    tried = []

    def steep(x, u):
        """The first linear model asks for an input of 2, where 0.8 is enough."""
        tried.append(u.item())
        if u > 1.5:
            raise ValueError("off the table")
        return 0.5 * u + 2.5 * u**2

    result = first_step(scalar(steep, u_max=2, u_ref=0.01), passes=6)
    assert max(tried) > 1.5
    assert result.predicted_states[0][1] == pytest.approx(2, abs=0.01)
    with pytest.raises(ModelError, match="off the table.* in stage 0 of its plan"):
        first_step(scalar(steep, u_max=2, u_ref=0.01), passes=1)  # Its move could not be applied.


@pytest.mark.parametrize(
    "f", [lambda x, u: np.log(u), lambda x, u: u**3, lambda x, u: np.maximum(u - 1, 0)]
)
def test_a_function_with_no_value_or_no_slope_on_a_bound_gets_going(f):
    result = first_step(scalar(f, x_ref=0.5, R=1e-6), passes=20)
    assert result.predicted_states[0][1] == pytest.approx(0.5, abs=1e-3)


def test_passes_go_on_while_damping_holds_the_plan_back():
    kinked = scalar(lambda x, u: np.minimum(u, 0.4 + 0.2 * u), R=0.001, x_ref=1, u_max=10)
    assert first_step(kinked, passes=30).inputs[0] == pytest.approx(0.12 / 0.041, abs=1e-3)


def test_a_move_that_the_plant_cannot_take_is_refused_before_its_dead_time():
    limited = scalar(lambda x, u: x + u if u < 1 else None, x_ref=50, dead_time=1)
    with pytest.raises(ModelError, match="in stage 1 of its plan"):
        first_step(limited)


def test_a_small_range_shows_a_states_size():
    tiny = Subsystem.from_function(
        lambda x, u: -1e6 * x**2, states=1, inputs=1, sample_time=9, x_floor=0, x_ceiling=1e-6
    )
    assert one_step(tiny, [1e-6], [0]).next_state == pytest.approx(1e-7, rel=1e-6, abs=0)


def test_an_exact_slope_may_fail_just_below_an_empty_tank():
    tank = scalar(
        lambda h, u: u - math.sqrt(h[0]), jacobian=lambda h, u: (-0.5 / math.sqrt(h[0]), 1)
    )
    assert one_step(tank, [-1e-9], [1]).B.item() == pytest.approx(1)


def test_a_later_stage_that_is_undefined_has_an_infinite_error():
    result = first_step(scalar(lambda x, u: x + u if x < 1.5 else None, u_max=0.3), passes=1)
    assert result.model_errors["it"] == math.inf
    assert result.to_dict()["model_errors"] == [None]


@pytest.mark.parametrize(("dt", "sample_time", "expected"), [(0, 0.5, 4 / 3), (0.5, None, -3)])
def test_python_controls_systems_are_taken(dt, sample_time, expected):
    system = control.nlsys(
        lambda t, x, u, p: u - p["k"] * x**2, states=1, inputs=1, params={"k": 1}, dt=dt
    )
    subsystem = Subsystem.from_system(system, sample_time, E=2)
    push = 0 if dt == 0 else 0.5
    found = one_step(subsystem, [4 if dt == 0 else 2], [0], [push])
    assert found.next_state == pytest.approx(expected)
    with pytest.raises(ModelError, match="outputs: a nonlinear system's"):
        Subsystem.from_system(system, sample_time, outputs=True)


def test_a_system_keeps_the_parameters_that_it_was_taken_with():
    system = control.nlsys(lambda t, x, u, p: p["k"] * x, states=1, inputs=1, params={"k": 2}, dt=1)
    subsystem = Subsystem.from_system(system)
    system.params["k"] = 5
    assert one_step(subsystem, [1], [0]).next_state == pytest.approx(2)


def test_a_slope_is_not_sought_beyond_a_bound_when_it_fails_within():
    tried = []

    def only_at_rest(x, u):
        tried.append(u.item())
        return {0: 1}[u.item()]

    with pytest.raises(ModelError, match="KeyError"):
        first_step(scalar(only_at_rest))
    assert min(tried) == 0


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: scalar(3), "f: expected a plain function"),
        (lambda: scalar(lambda x, u, d: x), r"f: .* \(x, u\), .* give disturbances"),
        (lambda: scalar(lambda t, x, u: x), r"f: .* \(x, u\), .* the time, leave it out"),
        (lambda: scalar(np.add, d=1), "d: .* give disturbances"),
        (lambda: scalar(np.add, schedule={"d": [1, 2]}), "schedule.d: .* give disturbances"),
        (lambda: scalar(np.add, states=0), "states: expected a number from 1"),
        (lambda: scalar(np.add, sample_time=-1), "sample_time: expected a positive"),
        (lambda: scalar(np.add, E=1), "E: .* give disturbances"),
        (lambda: scalar(np.add).replace(A=0.5), "A: the function takes its place"),
        (lambda: scalar(np.add, schedule={"B": [1, 2]}), "B: the function takes its place"),
        (lambda: scalar(np.add, w_max=1), "w_max: is designed for a linear plant"),
        (
            lambda: Problem(subsystems=[scalar(np.add)], horizon=2, terminal="cost"),
            'terminal="none"',
        ),
        (lambda: first_step(scalar(np.add), method="apdg"), "cannot take a nonlinear plant"),
        (lambda: first_step(scalar(np.add), passes=0), "passes: should be"),
    ],
)
def test_bad_descriptions_are_refused(attempt, words):
    with pytest.raises(ModelError, match=words):
        attempt()


def test_no_file_holds_or_names_code(tmp_path):
    problem = Problem(subsystems=[scalar(np.add, x0=0)], horizon=2)
    with pytest.raises(ModelError, match="'it' is nonlinear"):
        Scenario(problem=problem).save(tmp_path / "a.toml")
    with pytest.raises(Exception, match="is nonlinear"):
        problem.model_dump_json()
    assert not list(tmp_path.iterdir())
    path = tmp_path / "b.toml"
    path.write_text('horizon = 2\n[[subsystems]]\nA = 0\nB = 0\nx0 = 0\nfunction = "math.sin"\n')
    with pytest.raises(ModelError, match="function: only Subsystem.from_function sets this"):
        load_scenario(path)
    assert Fleet.model_validate_json(Fleet.from_problem(problem).model_dump_json()).nonlinear
