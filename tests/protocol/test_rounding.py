"""Moves that switched devices can make, judged against the central MILP."""

import numpy as np
import pytest

from asyncmpc import (
    CentralController,
    ConvergenceError,
    InfeasibleError,
    Network,
    Problem,
    Shared,
    Subsystem,
)
from asyncmpc.local.lp import Milp, NoAnswer
from asyncmpc.protocol.interior import benders, pricing
from tests.helpers.examples import pump, street, van, virtual
from tests.helpers.random_switches import (
    STEPS,
    can_be_made,
    exact_optimum,
    excess_of_a_run,
    judge_plans,
    random_run,
)


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


def first_step(problem, network=None, **settings):
    return virtual(problem, network, **settings).step_sync([s.x0 for s in problem.subsystems])


def judged(problem):
    """The first step, which must be the exact optimum, in a problem where rounding matters."""
    result = first_step(problem)
    optimum = exact_optimum(problem, result.states)
    assert all(map(can_be_made, problem.subsystems, result.inputs))
    assert judge_plans(problem, result, optimum) <= 1e-3 * abs(optimum)
    return result


@pytest.fixture
def no_integrality_gaps(monkeypatch):
    """The search then aims at the very optimum that `exact_optimum` finds."""
    monkeypatch.setattr(pricing, "integrality_gap", lambda *_: 0.0)


def sink(levels, price=-1, **keys):
    """It is paid for all that it takes."""
    keys = {"D": 1, "u_min": min(levels), "u_max": max(levels)} | keys
    return Subsystem(A=0, B=0, x0=0, u_levels=levels, u_price=price, **keys)


def test_the_best_combination_beats_rounding_each_alone():
    result = judged(street([sink([0, 4], -1.1), sink([0, 3]), sink([0, 3])], Shared(max=6)))
    assert np.ravel(result.inputs).tolist() == [0, 3, 3]
    assert result.status == "rounded"
    assert result.gap_bound == pytest.approx(0.4, abs=1e-6)


def test_a_step_that_loses_nothing_by_rounding_is_certified():
    result = judged(street([sink([0, 2])] * 4, Shared(max=4)))
    assert result.status == "certified"
    assert sorted(np.ravel(result.inputs)) == [0, 0, 2, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "shared",
    [
        Shared(max=5),
        Shared(min=5, max=7),
        Shared(max=5, soft_price=0.5),
        Shared(peak_price=1, peak_floor=3),
        Shared(max=5, schedule={"base": [0, 2, 0]}),
    ],
    ids=["max", "band", "soft", "peak", "base"],
)
@pytest.mark.parametrize(
    "keys", [{"min_on": 3, "min_off": 2}, slow({}), slow({"R": 0.02})], ids=str
)
def test_pumps_under_any_shared_keys(shared, keys):
    result = judged(street([pump(x0=x0, **keys) for x0 in (18.5, 19, 19.3, 20.4)], shared))
    assert result.prices.any()


def test_three_phases_stay_balanced():
    G = np.vstack([np.eye(3) - np.roll(np.eye(3), shift, axis=1) for shift in (1, 2)])
    on_phase = [sink([0, 2, 5], D=np.eye(3)[:, [phase]]) for phase in (0, 0, 0, 1, 2)]
    result = judged(street(on_phase, Shared(max=[20] * 3, polytope={"G": G, "h": [3.5] * 6})))
    assert np.sum(result.inputs) == 17


def test_a_car_that_can_wait_makes_room_for_a_pump_that_cannot():
    flexible = van(x0=0, u_least=0.5, schedule={"u_price": [0.2]})
    result = judged(street([pump(x0=20.45, u_levels=[0, 4], u_max=4), flexible], Shared(max=4.2)))
    assert np.ravel(result.inputs).tolist() == [4, 0]


def test_levels_may_be_negative_and_either_sign_counts_as_on():
    reversible = sink([-2, 0, 2], None, min_on=3, schedule={"u_price": [5, -1, -1]})
    plan = first_step(street([reversible], Shared(max=9))).plans[0]
    assert plan.ravel() == pytest.approx([-2, 2, 2, 2, 2, 2])


def test_another_input_may_keep_a_subsystem_on():
    keys = {"u_levels": [[0, 4]] * 2, "u_price": -1, "schedule": {"u_max": [[4, 0], [0, 4]]}}
    relay = Subsystem(A=1, B=[1, 1], D=[1, 1], x0=0, x_min=3, min_on=3, **keys)
    result = first_step(street([relay], Shared(max=9)))
    assert (result.status, result.cost) == ("certified", pytest.approx(-24))


def test_a_level_that_differs_from_its_bound_by_round_off_is_taken():
    result = first_step(street([sink([0, 0.1 * 3], u_max=0.3, min_on=2)], Shared(max=9)))
    assert (result.status, result.inputs[0]) == ("certified", 0.1 * 3)


def test_no_margin_keeps_a_device_off_that_just_fits():
    heater = Subsystem(A=0.5, B=1, Q=1, R=0.01, D=1, x_ref=9, u_levels=[0, 2], x0=0)
    problem = Problem(subsystems=[heater] * 3, horizon=4, shared=Shared(max=4), terminal="cost")
    assert np.sum(first_step(problem).inputs) == 4


def test_rates_and_dead_time_hold_too():
    slow = sink([0, 1, 2, 3], du_max=1.5, dead_time=1)
    controller = virtual(street([slow], Shared(max=9)))
    assert [controller.step_sync([0]).inputs[0][0] for _ in range(4)] == [1, 2, 3, 3]


@pytest.mark.slow
def test_the_answer_is_the_same_over_any_links_and_centrally():
    problem = street([pump(x0=x0, min_on=2) for x0 in (19, 19.6, 20, 21)], Shared(max=5))
    calm = first_step(problem, Network(graph="ring", delay=0.01))
    rough = first_step(problem, Network(graph="ring", delay=0.01, loss=0.3, reordering=0.3))
    assert np.array_equal(calm.plans, rough.plans)
    assert np.array_equal(CentralController(problem).step_sync(calm.states).inputs, calm.inputs)


def test_a_limit_that_no_choice_can_meet_is_proved_so():
    with pytest.raises(InfeasibleError, match="no choice among their u_least") as raised:
        first_step(street([sink([0, 2])] * 3, Shared(min=2.5, max=3.5)))
    assert (raised.value.rows, raised.value.stages) == ((0,), (0,))


def test_a_fleet_that_must_go_on_comes_as_near_to_that_limit_as_it_can():
    result = first_step(street([sink([0, 2])] * 3, Shared(min=2.2, max=3)), on_failure="continue")
    assert (result.status, np.sum(result.inputs)) == ("degraded", 2)
    assert result.over_allowance


def test_a_bound_that_no_level_can_keep_names_its_subsystem():
    coarse = Subsystem(A=0, B=1, D=1, x0=0, u_levels=[0, 2], x_min=0.5, x_max=1.5, name="coarse")
    with pytest.raises(InfeasibleError, match="'coarse' .* a move that it cannot make"):
        first_step(street([coarse], Shared(max=9)))


@pytest.mark.slow
def test_one_feasibility_cut_excludes_every_assignment_that_leaves_too_much_for_later():
    """Twelve cars need all of the limit at every stage, and have 4,096 assignments."""
    cars = [van(x0=5, u_levels=[0, 2], u_max=2)] * 12
    assert exact_optimum(street(cars, Shared(max=12.2)), [5] * 12) is not None
    assert np.sum(judged(street(cars, Shared(max=12.2))).inputs) == 12
    tight = street([van(x0=4.75, u_levels=[0, 2], u_max=2)] * 12, Shared(max=13.1))
    assert exact_optimum(tight, [4.75] * 12) is None
    with pytest.raises(InfeasibleError, match="no choice"):
        first_step(tight)


def test_a_search_that_merely_fails_proves_nothing(monkeypatch):
    monkeypatch.setattr(Milp, "minimum", lambda *_, **__: NoAnswer.UNKNOWN)
    problem = street([sink([0, 2])] * 3, Shared(max=3))
    with pytest.raises(ConvergenceError, match="though some may"):
        first_step(problem)
    result = first_step(problem, on_failure="continue")
    assert all(map(can_be_made, problem.subsystems, result.inputs))
    assert np.sum(result.inputs) <= 3
    assert result.status != "certified"


def bill_of_a_load(prices, needed, **keys):
    """Of a closed loop in which one load of 1 must have so much by the end."""
    time = np.arange(len(prices) + 1)
    schedule = {"u_max": 1.0 * (time < len(prices)), "x_min": needed * (time == len(prices))}
    schedule["u_price"] = prices
    load = Subsystem(A=1, B=1, D=1, x0=0, u_min=0, schedule=schedule, **keys)
    problem = Problem(subsystems=[load], horizon=len(prices), shared=Shared(max=9), terminal="none")
    controller, moves = virtual(problem), []
    for _ in prices:
        moves.append(controller.step_sync([sum(moves)]).inputs[0][0])
    assert sum(moves) >= needed - 1e-9
    return np.dot(moves, prices)


@pytest.mark.parametrize(
    ("prices", "keys", "least"),
    [
        ([0.1, 0.1, 0.1, 0.1, 0.3, 0.05, 0.3, 0.05], {"u_levels": [0, 1], "min_on": 4}, 0.4),
        # Here the relaxed plan begins with a move that can be made.
        ([0.11, 0.1, 0.1, 0.1, 0.3, 0.05, 0.3, 0.05], {"u_levels": [0, 1], "min_on": 4}, 0.41),
        ([0.11, 0.1, 0.1, 0.1, 0.9, 0.05, 0.9, 0.05], {"u_least": 1, "min_on": 4}, 0.41),
        ([0.12, 0.11, 0.1, 0.1, 0.9, 0.05, 0.9, 0.05], {"u_levels": [0, 1], "min_off": 3}, 0.36),
        ([0.3, 0.05, 0.1, 0.2, 0.3, 0.05, 0.2, 0.05], {"u_levels": [0, 1], "min_on": 3}, 0.6),
    ],
)
def test_a_load_does_not_wait_for_cheap_steps_that_it_cannot_use(prices, keys, least):
    assert bill_of_a_load(prices, 4, **keys) == pytest.approx(least, abs=1e-6)


def test_a_remainder_is_not_left_for_a_step_in_which_the_least_value_is_dear():
    assert bill_of_a_load([0.1, 0.3], 0.1, u_least=0.5) == pytest.approx(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 5))
def test_loads_with_up_times_and_room_for_all_have_the_least_bill(seed):
    assert abs(excess_of_a_run(seed, has_dwell_times=True, is_limited=False)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 5, 15])
def test_a_slice_of_the_campaign_of_coupled_switched_plants(seed):
    run = random_run(seed, coupled=True)
    assert run.ending in ("done", "refuted")
    assert 0 <= sum(run.excesses) <= 0.005 * sum(run.optima) > 0


@pytest.mark.slow
def test_a_second_optimality_cut_finds_a_cheaper_assignment(monkeypatch):
    assert max(random_run(69).excesses) < 1e-3
    monkeypatch.setattr(benders, "_MOST_IMPROVEMENTS", 0)
    assert max(random_run(69).excesses) > 0.1


@pytest.mark.slow
def test_an_idle_store_lies_in_both_choices_and_may_still_gain_by_the_other(
    no_integrality_gaps,
):
    assert max(random_run(10_065).excesses) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 24, 6))
def test_a_slice_of_the_switched_campaign(first, no_integrality_gaps):
    runs = [random_run(seed) for seed in range(first, first + 6)]
    assert {run.ending for run in runs} <= {"done", "refuted"}
    assert sum(len(run.statuses) for run in runs) >= 4 * STEPS
    excess = sum(sum(run.excesses) for run in runs)
    assert excess <= 0.005 * sum(sum(run.optima) for run in runs)
