import numpy as np
import pytest
from scipy.optimize import linprog

from asyncmpc import (
    AsyncMPCError,
    ModelError,
    Problem,
    Settings,
    Shared,
    Subsystem,
    terminal_ingredients,
)
from tests.helpers.examples import following, tank, tanks, virtual
from tests.helpers.reference import verify_binding

X_REF = np.array([1, 0.125 / (1 - 0.8047)])
U_REF = 0.125 * (1 - X_REF[1]) / 0.3


def test_the_gain_and_cost_are_the_papers():
    found = terminal_ingredients(tanks(1.5))[0]
    np.testing.assert_allclose(found.K, [[-1.4110, -0.6099]], atol=5e-5)
    np.testing.assert_allclose(found.P, [[9.5229, 3.2122], [3.2122, 14.4820]], atol=5e-5)


@pytest.mark.parametrize("limit", [0.25, 1.5, 100])
def test_the_set_holds_exactly_the_states_from_which_the_law_keeps_every_limit(limit):
    found = terminal_ingredients(tanks(limit), Settings(terminal_margin=0.04))[0]
    share, dynamics = min(limit * (1 - 9 * 0.04) / 4, 1), tank().A + tank().B @ found.K
    points = np.random.default_rng(0).uniform(-2.2, 2.2, (2, 40_000))
    inside, kept = (found.G @ points <= found.h[:, None]).all(axis=0), True
    for _ in range(200):
        kept &= (np.abs(points).max(axis=0) <= 2) & (np.abs(found.K @ points)[0] <= share)
        points = dynamics @ points
    assert inside.sum() > 10
    np.testing.assert_array_equal(inside, kept)


def test_no_facet_is_redundant():
    found = terminal_ingredients(tanks())[0]
    for row in range(len(found.h)):
        rest = np.delete(found.G, row, 0), np.delete(found.h, row)
        peak = linprog(-found.G[row], *rest, bounds=(None, None))
        assert peak.status == 3 or -peak.fun > found.h[row] + 1e-9


def test_terminal_cost_has_no_set():
    assert terminal_ingredients(tanks(terminal="cost"))[0].G.shape == (0, 2)


@pytest.mark.slow
async def test_a_setpoint_keeps_the_terminal_set_and_its_guarantees(method):
    problem = tanks(1.2, x_ref=X_REF, u_ref=U_REF, horizon=12)
    found = terminal_ingredients(problem)[0]
    assert (found.h > found.G @ X_REF).all()
    assert not (found.h >= 0).all(), "the origin should lie outside"
    controller, states = virtual(problem, method=method), np.tile(X_REF - [0.5, 0.2], (4, 1))
    verify_binding(problem, await controller.step(states))
    for _ in range(40):
        result = await controller.step(states)
        states = following(result)
        assert abs(sum(result.inputs)) <= 1.2
    np.testing.assert_allclose(states, [X_REF] * 4, atol=1e-3)
    assert method == "interior" or max(result.qp_solves) <= 1


async def test_unequal_setpoints_share_only_the_headroom(method):
    subsystems = [tank(x_ref=size * X_REF, u_ref=size * U_REF) for size in (1.9, 0, 0.1)]
    problem = Problem(subsystems=subsystems, horizon=8, shared=Shared(max=0.4))
    result = await virtual(problem, method=method).step([s.x_ref for s in subsystems], trace=True)
    np.testing.assert_allclose(np.ravel(result.inputs), [1.9 * U_REF, 0, 0.1 * U_REF], atol=1e-9)
    assert {check.number for check in result.trace.checks} == {1}


async def test_a_constant_disturbance_can_be_part_of_the_equilibrium():
    room = Subsystem(A=0.9, B=1, E=0.1, d=5, Q=1, R=1, D=1, x_ref=20, u_ref=1.5, u_min=0, u_max=4)
    problem = Problem(subsystems=[room] * 2, horizon=8, shared=Shared(min=0, max=4))
    verify_binding(problem, await virtual(problem).step([18, 18.5]))


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"x_ref": X_REF}, r"not an equilibrium \(u_ref = \[0.14998"),
        ({"x_ref": [1, 1]}, "no input holds it"),
        ({"u_price": 0.1}, "u_price.*price"),
        ({"schedule": {"x_ref": [[0, 0], [1, 1]]}}, "x_ref.*changes over time"),
        ({"u_min": 0.1}, "u_min.*setpoint"),
        ({"schedule": {"x_min": [-2, -2, 0.5]}}, "x_min.*setpoint"),
        ({"x_ref": 1.8 * X_REF, "u_ref": 1.8 * U_REF}, "at rest the fleet uses 1.0"),
    ],
)
def test_where_no_set_can_serve_the_error_says_why(changes, why):
    with pytest.raises(ModelError, match=rf'subsystems\[0\].*{why}.*terminal="cost"'):
        virtual(tanks(**changes))


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        pytest.param({"x_ref": 80, "B": 0.25}, 7, id="too far to charge within the horizon"),
        pytest.param({"x_ref": 80}, 7, id="too far under the shared limit"),
        pytest.param({"schedule": {"u_max": [11, 11, 0]}}, 7, id="leaves early"),
        pytest.param({"schedule": {"x_min": [0] * 6 + [20]}, "x_ref": 0}, 7, id="has a deadline"),
        pytest.param({"u_price": 0.2}, 7, id="pays a price"),
        pytest.param({"w_max": 1e-6}, 7, id="is disturbed"),
    ],
)
@pytest.mark.parametrize("terminal", ["cost", "none"])
def test_a_first_charger_is_told_which_terminal_to_choose(keys, limit, terminal):
    car = Subsystem(
        **{"A": 1, "B": 1, "D": 1, "Q": 1, "R": 1, "x_ref": 40, "u_min": 0, "u_max": 11} | keys
    )
    problem = Problem(subsystems=[car, car], horizon=8, shared=Shared(max=limit))
    with pytest.raises(
        AsyncMPCError, match=f'The default terminal="set".*terminal="{terminal}" to'
    ):
        virtual(problem).step_sync([5, 10])
    assert virtual(problem.replace(terminal=terminal)).step_sync([5, 10]).status == "certified"


def test_a_fleet_that_carries_on_says_that_its_terminal_sets_gave_way():
    car = Subsystem(A=1, B=1, D=1, Q=1, R=1, x_ref=80, u_min=0, u_max=11)
    problem = Problem(subsystems=[car, car], horizon=8, shared=Shared(max=7))
    result = virtual(problem, on_failure="continue").step_sync([5, 10])
    assert (result.status, result.shortfalls) == ("degraded", (0, 0))
    assert 'Choose terminal="cost"' in result.notes[0]
