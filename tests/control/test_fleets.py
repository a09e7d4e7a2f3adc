"""References, prices, disturbances, schedules and forecasts."""

import numpy as np
import pytest

from asyncmpc import (
    Forecast,
    InfeasibleError,
    ModelError,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    simulate,
)
from tests.helpers.examples import STATES, charger, chargers, scenario, tanks, total_plan, virtual
from tests.helpers.reference import Reference, verify_binding

CHARGES = [5, 10, 15]
LIMITS = [10, 10, 4, 0, 8, 10, 10, 9, 10, 10]
SERIES = {
    "u_max": [0, 0, 7, 7, 7, 3, 7, 7, 0, 0],
    "u_price": [0.3, 0.2, 0.1, 0.1, 0.1, 0.2, 0.3, 0.3, 0.1, 0.1],
    "x_ref": [30, 30, 30, 32, 32, 32, 35, 35, 35, 35],
    "u_ref": [0, 0, 1, 1, 1, 1, 0, 0, 0, 0],
    "x_min": [0, 0, 0, 0, 0, 0, 0, 9, 9, 9],
    "d": [0, 0.1, 0.2, 0.1, 0, 0, 0, 0.3, 0, 0],
}


def with_van(van, shared):
    return chargers(shared).replace(subsystems=[van, charger("taxi"), charger("bus")])


@pytest.mark.parametrize("time", [0, 2, 50])
async def test_every_scheduled_key_means_what_it_says(time, method):
    limits = [limit or 2 for limit in LIMITS]
    van = charger("van", E=-1, schedule=SERIES)
    problem = with_van(van, Shared(schedule={"max": limits}))
    result = await virtual(problem, method=method).step([9, 10, 15], time=time)
    verify_binding(problem, result, time=time)


@pytest.mark.parametrize("time", [0, 3])
@pytest.mark.slow
async def test_a_forecast_gives_the_plans_of_the_same_schedule(time, method):
    scheduled = with_van(charger("van", E=-1, schedule=SERIES), Shared(schedule={"max": LIMITS}))
    expected = await virtual(scheduled, method=method).step(CHARGES, time=time)
    forecast = Forecast(
        {"van": {key: rows[time:] for key, rows in SERIES.items()}}, shared={"max": LIMITS[time:]}
    )
    plain = with_van(charger("van", E=-1, u_min=None), Shared(max=10))
    forecast = forecast.replace(every={"u_min": 0})
    result = await virtual(plain, method=method).step(CHARGES, time=time, forecast=forecast)
    assert expected.prices.any()
    np.testing.assert_array_equal(result.plans, expected.plans)


async def test_a_forecast_holds_for_one_step_and_a_name_beats_every():
    controller = virtual(chargers(), method="newton")
    forecast = Forecast({"taxi": {"u_max": 2}}, every={"u_max": 1})
    limited = await controller.step(CHARGES, forecast=forecast)
    assert np.ravel(limited.inputs).tolist() == [1, 2, 1]
    verify_binding(chargers(), await controller.step(CHARGES))


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        (lambda: Forecast({"van": {"u_max": [1, np.nan]}}), "forecast.subsystems.van.u_max: .*NaN"),
        (lambda: Forecast({"van": {"u_max": [1, 2, 3]}}), "van.u_max: .*not cover the horizon"),
        (lambda: Forecast({"van": {"x_ref": np.ones((6, 2))}}), r"van.x_ref: .*got \(6, 2\)"),
        (lambda: Forecast({"van": {"u_max": []}}), "van.u_max"),
        (lambda: Forecast({"van": {"u_max": -1}}), "van.u_max: u_min = 0 is above"),
        (lambda: Forecast({"van": {"price": 1}}), "van.price: unknown key; did you mean 'u_price'"),
        (
            lambda: Forecast({"vam": {"u_max": 1}}),
            "no subsystem is named 'vam'; did you mean 'van'",
        ),
        (lambda: Forecast(every={"d": 1}), "forecast.every.d: .*add E"),
        (lambda: Forecast(shared={"max": np.nan}), "forecast.shared.max: contains NaN"),
        (lambda: Forecast(shared={"max": np.ones((6, 2))}), "forecast.shared.max: expected"),
        (lambda: Forecast(shared={"min": 11}), "forecast.shared.min: 11 is above"),
        (lambda: {"van": {"u_max": 1}}, r"forecast: .*Forecast\(\.\.\.\)"),
    ],
)
@pytest.mark.slow
async def test_a_bad_forecast_is_named_and_costs_nothing(forecast, message):
    problem = chargers(Shared(schedule={"max": [10, 3]}))
    controller = virtual(problem, method="newton")
    with pytest.raises(ModelError, match=message):
        await controller.step(CHARGES, forecast=forecast())
    assert 9.9 < sum((await controller.step(CHARGES)).inputs) <= 10, "time should still be 0"


async def test_a_forecast_cannot_move_a_terminal_set():
    with pytest.raises(ModelError, match='forecast.every.x_ref: .*terminal="cost"'):
        await virtual(tanks()).step(STATES, forecast=Forecast(every={"x_ref": [1, 1]}))


@pytest.mark.parametrize("low", [None, 0])
async def test_a_limit_of_zero_pins_the_inputs(low, dual_method):
    problem = chargers(Shared(min=low, schedule={"max": [10, 0, 0, 10]}))
    result = await virtual(problem, method=dual_method).step(CHARGES)
    assert total_plan(result)[1:3].tolist() == [0, 0]
    same = chargers(Shared(max=10), schedule={"u_max": [7, 0, 0, 7]})
    verify_binding(same, result)


async def test_a_limit_of_zero_on_states_and_inputs_together(method):
    lagging = Subsystem(A=0, B=1, Q=1, R=0.1, C=1, x_min=0, x_max=5, u_min=0, u_max=5, x_ref=3)
    shared = Shared(min=0, schedule={"max": [10, 10, 0, 10]})
    problem = Problem(
        subsystems=[lagging, charger("van")], horizon=4, shared=shared, terminal="cost"
    )
    settings = Settings(clock="virtual", method=method)
    run = await simulate(
        Scenario(problem=problem, initial_states=[1, 5], steps=4, settings=settings)
    )
    assert run.shared_use[2] == pytest.approx(0, abs=1e-12)
    assert run.shared_use[1] > 9


async def test_soft_bounds_far_out_of_reach(method):
    problem = chargers(soft_weight=1, x_min=25)
    verify_binding(problem, await virtual(problem, method=method).step([0, 5, 10]))


async def test_a_limit_of_zero_that_a_subsystem_cannot_live_with_is_infeasible():
    problem = chargers(Shared(schedule={"max": [0, 10]}), schedule={"x_min": [0, 6]})
    with pytest.raises(InfeasibleError, match=r"'van'.*x_min\[0\] at stage 1"):
        await virtual(problem).step(CHARGES)


async def test_a_limit_that_the_bounds_imply_is_not_tightened(method):
    result = await virtual(chargers(Shared(min=0, max=21), Q=1), method=method).step([0, 0, 0])
    assert total_plan(result) == pytest.approx([21] * 6, abs=1e-6 * (method == "interior"))
    assert result.status == "certified"


async def test_a_forecast_that_widens_the_bounds_brings_an_implied_limit_back():
    controller = virtual(chargers(Shared(min=0, max=10)), method="newton")
    result = await controller.step([60, 60, 29], forecast=Forecast(every={"u_min": -7}))
    assert result.inputs["van"] < -1
    assert total_plan(result).min() >= 0
    assert result.prices.min() < 0


async def test_soft_bounds_give_way_at_their_price(method):
    house = Subsystem(
        A=[[0.7, 0.2], [0.1, 0.85]], B=[0.8, 0.1], E=[0.1, 0.05], d=0, Q=[1, 0], R=0.5, D=1,
        x_ref=[21, 16], u_ref=3, u_min=0, u_max=6, x_min=[20, None], soft_weight=30,
    )  # fmt: skip
    problem = Problem(subsystems=[house] * 3, horizon=8, shared=Shared(max=8), terminal="cost")
    result = await virtual(problem, method=method).step([[17, 15], [20, 16], [22, 17]])
    verify_binding(problem, result)
    assert result.predicted_states[0][1, 0] < 19.9


async def test_prices_are_the_cost_of_one_more_unit_of_resource(method):
    def problem(extra):
        return chargers(Shared(schedule={"max": [9000, 9000 + extra, 10000]}), D=1000)

    result = await virtual(problem(0), method=method, relative_gap=1e-7).step(CHARGES)
    costs = [Reference(problem(extra)).optimum(CHARGES).cost for extra in (-1, 1)]
    assert result.prices.shape == (6, 1)
    assert result.prices[1, 0] == pytest.approx((costs[0] - costs[1]) / 2, rel=0.02)


@pytest.mark.slow
async def test_time_counts_the_calls_unless_given():
    problem = chargers(Shared(schedule={"max": [10, 8, 6, 4]}))
    controller = virtual(problem, method="newton", relative_gap=1e-7)
    times = (None, None, 3, 0, None)
    used = [sum((await controller.step(CHARGES, time=time)).inputs)[0] for time in times]
    np.testing.assert_allclose(used, [10, 8, 4, 10, 8], atol=0.02)


@pytest.mark.slow
async def test_every_car_is_charged_by_departure_within_the_feeder_limit():
    night = scenario("ev_overnight")
    run, alone = await simulate(night), await simulate(night, coordination="none")
    assert (run.shared_use <= run.shared_max).all()
    assert (alone.shared_use > 1.5 * alone.shared_max).any()
    for car, charge, power in zip(night.problem.subsystems, run.states, run.inputs, strict=True):
        home = car.schedule.u_max[:, 0] > 0
        departure = np.flatnonzero(home)[-1] + 1
        assert charge[departure, 0] >= car.schedule.x_min[-1, 0] - 1e-9
        assert not power[departure:].any()
        assert not power[: home.argmax()].any()


@pytest.mark.slow
async def test_warm_starts_save_a_third_of_the_delays(dual_method):
    cold, warm = [
        await simulate(
            scenario("ev_overnight", steps=5, method=dual_method, qp_solver="daqp", warm_start=warm)
        )
        for warm in (False, True)
    ]
    assert warm.solve_times.sum() < 2 / 3 * cold.solve_times.sum()
    night = warm.scenario
    verify_binding(night.problem, warm.results[-1], night.settings, time=4)


@pytest.mark.slow
async def test_the_houses_ride_through_an_hour_with_no_power():
    run = await simulate(scenario("heat_pump_street"))
    assert (run.shared_use <= run.shared_max).all()
    assert run.shared_use[18, 0] == 0
    assert min(path[:, 0].min() for path in run.states) > 19.9
