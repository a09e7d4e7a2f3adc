"""Limits that margins, pins or stand-ins could spoil, and steps that one method cannot finish."""

import numpy as np
import pytest

from asyncmpc import (
    CentralController,
    ConvergenceError,
    Forecast,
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
from asyncmpc.local import limits
from asyncmpc.local.tolerances import RoundOff, is_within
from tests.helpers.examples import STATES, tanks, total_plan, virtual
from tests.helpers.random_fleets import random_limits, random_network
from tests.helpers.reference import Reference

CAR = Subsystem(A=1, B=0.46, Q=0.002, R=0.002, D=1, x_ref=40, u_min=0, u_max=11)
LOAD = Subsystem(A=1, B=1, Q=1, R=1, C=1, x_ref=3, x_min=0, x_max=5, u_min=-5, u_max=5)
BATTERY = Subsystem(A=1, B=1, Q=1, R=1, D=1, x_ref=10, x_min=0, x_max=10, u_min=-3, u_max=3)
EXACT = Settings(method="interior", margin=0)


def fleet(subsystems, horizon=4, terminal="cost", **shared):
    return Problem(
        subsystems=subsystems, horizon=horizon, shared=Shared(**shared), terminal=terminal
    )


@pytest.fixture(params=["apdg", "newton", "interior", "central"])
def make(request):
    if request.param == "central":
        return CentralController
    return lambda problem: virtual(problem, method=request.param)


@pytest.mark.parametrize("u_max", [11, None])
@pytest.mark.parametrize(
    ("shared", "forecast"),
    [
        ({"min": -1e14, "max": 10}, None),
        ({"min": -1e6, "max": 10}, None),
        ({"schedule": {"max": [10, 10, 10, 10, 1e15]}}, None),
        ({"max": 1e15}, Forecast(shared={"max": 10})),
        ({"max": 1e5}, Forecast(shared={"max": 10})),
    ],
)
@pytest.mark.slow
async def test_a_huge_limit_hides_no_real_one(shared, forecast, u_max, make):
    problem = fleet([CAR.replace(u_max=u_max)] * 3, **shared)
    use = total_plan(await make(problem).step([10] * 3, forecast=forecast))
    assert 9.7 < use.min() <= use.max() <= 10 + 1e-9


async def test_a_measured_state_cannot_be_pinned(make):
    with pytest.raises(InfeasibleError, match="max of row 0 at stages? 0"):
        await make(fleet([CAR, LOAD], max=10)).step([10, 3], forecast=Forecast(shared={"max": 0}))


async def test_plans_that_break_a_limit_are_never_returned(monkeypatch):
    def every_limit_looks_implied(excess, size, round_off):
        if round_off is RoundOff.DECLARED:
            return excess <= 10 * size
        return is_within(excess, size, round_off)

    monkeypatch.setattr(limits, "is_within", every_limit_looks_implied)
    with pytest.raises(ConvergenceError, match="break the max of shared row 0 at stage 0"):
        await virtual(fleet([CAR] * 3, max=10)).step([10] * 3)


async def test_a_scale_is_no_more_than_the_fleet_can_use(make):
    result = await make(fleet([CAR] * 3, schedule={"max": [10, 10, 9999, 9999]})).step([10] * 3)
    np.testing.assert_allclose(total_plan(result), [10, 10, 33, 33], atol=0.15)
    for resting in (BATTERY.replace(x_ref=5), BATTERY.replace(x_ref=5, u_min=None, u_max=None)):
        result = await make(fleet([resting] * 2, min=0, max=1e6)).step([5, 5])
        assert np.abs(result.plans).max() < 0.03


@pytest.mark.parametrize(
    ("problem", "states"),
    [
        (fleet([BATTERY] * 2, 6, min=0), [10, 10]),
        (fleet([BATTERY.replace(x_ref=0)] * 2, 6, max=0), [0, 0]),
        (fleet([CAR.replace(u_max=0), LOAD.replace(x_ref=0)], min=0, max=10), [10, 0]),
    ],
)
async def test_doing_nothing_is_feasible(problem, states, make):
    assert np.abs((await make(problem).step(states)).plans).max() < 1e-4


@pytest.mark.parametrize("spare", [1e-5, 0.003, 0.009, -1e-4, -0.005])
@pytest.mark.slow
async def test_infeasible_means_the_users_own_limits(spare, make):
    due = CAR.replace(B=0.5, schedule={"x_min": [0, 0, 0, 0, 20]})
    problem = fleet([due] * 3, max=15 * (1 + spare))
    if spare < 0:
        with pytest.raises(InfeasibleError):
            await make(problem).step([10] * 3)
    else:
        result = await make(problem).step([10] * 3)
        _, local, use = Reference(problem).evaluate(result.states, result.plans)
        assert max(local, use.max() - 15 * (1 + spare)) < 1e-7


async def test_a_margin_never_sets_a_fleet_at_rest_moving(make):
    problem = fleet([CAR.replace(u_max=9999), BATTERY.replace(x_ref=5)], min=0, max=9999)
    assert np.abs((await make(problem).step([40, 5])).plans).max() < 1e-4


async def test_margins_are_measured_against_what_the_base_leaves(make):
    result = await make(fleet([CAR] * 3, max=1000, base=990)).step([10] * 3)
    assert total_plan(result).min() > 9.7


async def test_without_handover_margins_are_blamed_and_nothing_is_called_infeasible(dual_method):
    with pytest.raises(ConvergenceError, match="only within their margins"):
        await virtual(fleet([BATTERY] * 2, 6, min=0), method=dual_method, handover=False).step(
            [10, 10]
        )
    with pytest.raises(ModelError, match="^shared: .*no band"):
        await virtual(fleet([CAR] * 3, min=9.99, max=10), handover=False).step([10] * 3)


async def test_huge_state_bounds_prove_nothing(make):
    car = CAR.replace(Q=1e-4, R=1e-4, u_price=-1, x_min=-1e15, x_max=1e15)
    result = await make(fleet([car] * 3, 8, max=10)).step([10, 20, 30])
    assert result.cost == pytest.approx(-78.915, abs=0.1)


@pytest.mark.parametrize("x_min", [19.5, 20.5])
async def test_a_soft_bound_is_no_part_of_a_terminal_set(x_min, make):
    room = Subsystem(
        A=0.99, B=0.1, Q=1, R=100, D=1, x_ref=20, u_ref=2, u_min=0, u_max=4,
        x_min=x_min, x_max=21, soft_weight=10,
    )  # fmt: skip
    problem = fleet([room] * 2, 6, "set", max=10)
    result = await make(problem).step([17, 20])
    assert result.cost == pytest.approx(Reference(problem).optimum([17, 20]).cost, rel=1e-4)


@pytest.mark.parametrize("u_max", [0, 0.01])
async def test_a_cost_that_no_plan_can_change_hides_nothing(u_max, method):
    absent = CAR.replace(u_max=u_max, x_min=40, Q=1, soft_weight=1000)
    problem, settings = (
        fleet([CAR, CAR, absent], 8, max=5),
        Settings(method=method, clock="virtual"),
    )
    night = Scenario(problem=problem, initial_states=[10] * 3, steps=6, settings=settings)
    assert (await simulate(night)).shared_use.min() > 4.9


@pytest.mark.slow
async def test_nor_does_a_stale_warm_price():
    absent = CAR.replace(u_max=0, x_min=40, Q=1, soft_weight=1000)
    controller = virtual(fleet([CAR, CAR, absent], 8, max=5))
    await controller.step([-200, -200, 10])
    assert total_plan(await controller.step([10] * 3)).min() > 4.85


@pytest.mark.parametrize(
    "third", [[], [Subsystem(A=0.5, B=0, Q=1, R=1, D=1, u_min=0.2, u_max=0.2)]]
)
@pytest.mark.parametrize("limit", [0.5, 1, 3])
async def test_newton_settles_when_most_inputs_sit_on_a_bound(limit, third):
    problem = fleet([CAR, CAR, *third], 8, max=limit)
    result = await virtual(problem, method="newton", handover=False).step([10] * (2 + len(third)))
    Reference(problem).verify(result)
    assert result.solve_time < 60 * 0.01


@pytest.mark.parametrize("seed", range(3))
async def test_a_method_that_gets_nowhere_hands_over(seed):
    stiff = Subsystem(
        A=1, B=1, Q=0.001, R=0.001, D=1, x_ref=35, u_min=0, u_max=10, soft_weight=100,
        schedule={"x_min": [0, 0, 0, 0, 35]},
    )  # fmt: skip
    network = random_network(seed, 2) if seed else Network(delay=0.01)
    result = await virtual(fleet([stiff] * 2, max=15), network).step([0, 0])
    assert result.method == "interior"
    assert result.cost == pytest.approx(5310.1, abs=0.1)


async def test_a_method_that_works_keeps_its_step(dual_method):
    assert (await virtual(tanks(), method=dual_method).step(STATES)).method == dual_method


async def test_tiny_weights_are_solved_or_named():
    problem = fleet([CAR.replace(Q=1e-12, R=1e-12, u_price=-1)] * 3, max=10)
    assert total_plan(await virtual(problem).step([10] * 3))[0] > 9.9
    with pytest.raises(ConvergenceError, match="Q and R may be tiny"):
        await virtual(problem, handover=False).step([10] * 3)


async def test_a_pinned_limit_has_its_marginal_value(make):
    def problem(limit):
        return fleet([CAR, CAR.replace(D=2)], schedule={"max": [10, limit, 10]})

    result = await make(problem(0)).step([10, 0])
    closed, ajar = (Reference(problem(limit), EXACT).optimum([10, 0]).cost for limit in (0, 1e-3))
    assert result.prices[1, 0] == pytest.approx((closed - ajar) / 1e-3, rel=0.02)


async def test_none_in_a_forecast_lifts_a_limit_with_a_warning():
    controller = virtual(fleet([CAR] * 3, max=10))
    with pytest.warns(UserWarning, match="forecast.shared.max: None lifts"):
        result = await controller.step(
            [10] * 3, forecast=Forecast(shared={"max": [None, 10, 10, 10]})
        )
    assert total_plan(result)[0] > 30
    with pytest.warns(UserWarning, match="forecast.every.u_max: None lifts"):
        await controller.step([10] * 3, forecast=Forecast(every={"u_max": [1, None, 1, 1]}))


def test_a_constant_state_is_pointed_to_e_and_d():
    biased = Subsystem(A=[[0.9, 1], [0, 1]], B=[1, 0], Q=1, R=1, D=1)
    with pytest.raises(ModelError, match="E and d"):
        virtual(fleet([biased], max=1))


def test_many_large_plants_are_refused_before_they_fill_the_memory():
    large = Subsystem(A=0.5 * np.eye(300), B=np.ones(300), Q=1, R=1, D=1)
    with pytest.raises(ModelError, match="over the limit"):
        fleet([large] * 6000, max=1)


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
async def test_random_untidy_limits_are_judged_as_written(seed):
    declared, forecast, written, states = random_limits(seed)
    method = ["apdg", "newton", "interior"][seed % 3]
    reference = Reference(written, EXACT)
    step = virtual(declared, method=method).step(states, forecast=forecast)
    if (optimum := reference.optimum(states)) is None:
        with pytest.raises(InfeasibleError):
            await step
        return
    result = await step
    cost, local, use = reference.evaluate(states, result.plans)
    lower, upper = reference.limits(0)
    assert max(local, (use - upper).max(), (lower - use).max()) < 1e-6
    assert cost <= optimum.cost + 0.1 * abs(optimum.cost) + 0.01
