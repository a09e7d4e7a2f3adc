"""Laws of physics never give way, and devices are judged by what they would really draw."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from asyncmpc import (
    Fault,
    Forecast,
    InfeasibleError,
    ModelError,
    Network,
    Problem,
    Scenario,
    Shared,
    Subsystem,
    load_scenario,
)
from asyncmpc.energy import battery, charger, heat_pump
from asyncmpc.energy.values import per_step
from tests.helpers.examples import virtual
from tests.helpers.random_devices import random_run

STORE = {"capacity_kwh": 10, "max_kw": 5}
HOUSE = {"max_kw": 4, "loss_kw_per_degree": 0.3, "capacity_kwh_per_degree": 8, "outdoor_c": 0}


def controller_for(devices, horizon, shared=None, network=None, **settings):
    shared = shared or Shared(max=100)
    problem = Problem(subsystems=devices, horizon=horizon, shared=shared, terminal="none")
    return virtual(problem, network, **settings)


def first_step(devices, *arguments, **settings):
    return controller_for(devices, *arguments, **settings).step_sync([each.x0 for each in devices])


@pytest.mark.parametrize("laws", [None, ()])
def test_in_a_shortage_a_home_exports_nothing_that_it_does_not_have(laws):
    """With no `laws` it is a home from an older file, whose balance is found by itself."""
    home = battery(**STORE, stored_kwh=0, load_kw=1)
    home = home if laws is None else home.replace(laws=laws, x_floor=0)
    devices = [charger(max_kw=11, kwh=40, departure=4), home]
    result = first_step(devices, 4, Shared(max=5), on_failure="continue")
    charge, discharge, bought, sold = result.inputs[1]
    assert (result.status, result.over_allowance) == ("degraded", ())
    assert (result.inputs[0][0], bought - sold) == pytest.approx((4, 1), abs=1e-3)
    assert charge - discharge == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("keys", [{}, {"du_max": 0.5}, {"u0": [5, 0, 6, 0], "du_min": -0.1}])
def test_a_cut_off_home_with_a_load_above_its_allowance_is_listed(keys):
    home = battery(**STORE, stored_kwh=0, load_kw=4, name="home", **keys)
    cut = Network(delay=0.01, faults=Fault(agent="home"))
    devices = [charger(max_kw=11, kwh=4, departure=4), home]
    result = first_step(devices, 4, Shared(max=5), cut, on_failure="continue")
    assert "home" in result.over_allowance
    assert result.inputs["home"] @ [-1, 1, 1, -1] == pytest.approx(4, abs=1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        {"x_min": 3, "soft_price": 0.1},
        {"reserve_kwh": 3, "soft_price": 0.1},
        {"x_min": -5, "x_floor": -5, "laws": ()},
        {"soft_weight": 1e-3, "y_soft_price": 1e-3},
    ],
)
def test_a_store_never_goes_below_empty_whatever_keys_are_passed(keys):
    home = battery(**STORE, stored_kwh=1, efficiency=1, load_kw=4, import_price=0.4, **keys)
    result = first_step([home], 2)
    assert result.predicted_states[0].min() == pytest.approx(0, abs=1e-5)
    assert result.plans[0][:, 2:].sum(axis=0) @ [1, -1] == pytest.approx(7, abs=1e-3)


def test_nor_above_its_capacity():
    home = battery(**STORE, stored_kwh=9, terminal_price=-1, x_max=20, soft_price=0.01)
    assert first_step([home], 2).predicted_states[0].max() == pytest.approx(10, abs=1e-4)


def test_a_reserve_is_kept_until_a_shortage_needs_it():
    home = battery(**STORE, stored_kwh=5, reserve_kwh=3, efficiency=1, load_kw=4, import_price=1)
    assert first_step([home], 1).predicted_states[0][1] == pytest.approx(3, abs=1e-3)
    short = first_step([home], 1, Shared(max=0.5), on_failure="continue")
    assert (short.shortfalls[0], short.over_allowance) == (pytest.approx(1.5, abs=1e-3), ())


@pytest.mark.parametrize(
    "law",
    [
        {"x_floor": 2},
        {"x_min": 2, "laws": "x_min", "soft_price": 0.01},
        {"Cy": 1, "y_min": 2, "laws": ["y_min[0]"]},
        {"x_polytope": {"G": -1, "h": -2}, "laws": ["x_polytope"]},
    ],
)
def test_users_say_which_of_their_own_bounds_are_laws(law):
    plant = {"A": 0, "B": 1, "D": 1, "u_min": -5, "u_max": 5, "x0": 2}
    devices = [Subsystem(**plant, **law), Subsystem(**plant, x_min=2)]
    result = first_step(devices, 1, Shared(max=3), on_failure="continue")
    assert np.ravel(result.inputs) == pytest.approx([2, 1], abs=1e-4)
    with pytest.raises(InfeasibleError, match="that is a law"):
        first_step([devices[0].replace(u_max=1)], 1)


def test_a_law_holds_under_the_methods_that_respond_to_prices(dual_method):
    tank = Subsystem(A=1, B=1, Q=1, R=0.1, D=1, x_ref=10, x_max=1, soft_weight=0.01, x_ceiling=2)
    problem = Problem(subsystems=[tank] * 2, horizon=4, shared=Shared(max=3), terminal="cost")
    result = virtual(problem, method=dual_method).step_sync([0, 0])
    assert result.method == dual_method
    assert np.max(result.predicted_states) == pytest.approx(2)


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        ("x_mni", "did you mean 'x_min'"),
        ("y_min", "beyond the 0 entries"),
        ("u_max", "never gives"),
    ],
)
def test_a_law_that_names_no_bound_is_refused(laws, message):
    with pytest.raises(ModelError, match=f"^laws: .*{message}"):
        Subsystem(A=1, B=1, laws=laws)


def test_laws_are_saved_with_a_scenario(tmp_path):
    devices = [battery(**STORE, curtail_solar=True), charger(max_kw=3, kwh=2, departure=2)]
    chosen = Scenario(problem=controller_for(devices, 2).problem)
    assert load_scenario(chosen.save(tmp_path / "a.toml")) == chosen


def test_a_meter_that_overshoots_counts_as_full_or_empty():
    devices = [*[charger(max_kw=11, kwh=10, departure=3)] * 2, battery(**STORE | {"max_kw": 0})]
    result = controller_for(devices, 3).step_sync([10.02, 0, -0.01])
    assert result.status == "certified"
    assert [plan[:, 0].sum() for plan in result.plans] == pytest.approx([0, 10, 0], abs=1e-4)


def test_a_charger_that_cannot_see_its_departure_still_finishes():
    controller = controller_for([charger(max_kw=10, kwh=50, departure=6, price=0.2)], 4)
    stored = 0.0
    for _ in range(6):
        stored += controller.step_sync([stored]).inputs[0][0]
    assert stored == pytest.approx(50, abs=1e-4)


@pytest.mark.parametrize("step_hours", [1, 0.25, 0.2, 1.5])
def test_a_device_resamples_a_series_that_knows_its_times(step_hours):
    times = pd.date_range("2026-03-29", periods=12, freq="15min", tz="Europe/Oslo")
    price = pd.Series(np.repeat([0.4, 0.1, 0.3], 4), times)
    car = {"max_kw": 10, "kwh": 10, "departure": 3, "step_hours": step_hours}
    result = first_step([charger(**car, price=price)], round(3 / step_hours))
    assert result.cost == pytest.approx(
        1.0 if step_hours <= 1 else 10 * (0.05 + 0.3) / 1.5, abs=1e-3
    )
    assert charger(
        **car, schedule={"u_price": step_hours * price}
    ).schedule.u_price == pytest.approx(charger(**car, price=price).schedule.u_price)


def test_solar_power_is_curtailed_only_where_it_cannot_go_anywhere():
    home = battery(
        **STORE, stored_kwh=10, solar_kw=4, load_kw=1, import_price=0.3, curtail_solar=True
    )
    assert first_step([home], 2, Shared(min=0)).inputs[0] == pytest.approx(
        [0, 0, 0, 0, 3], abs=0.01
    )
    assert first_step([home], 2).inputs[0][4] == pytest.approx(0, abs=0.01)


def test_a_heat_pumps_cop_may_follow_the_weather():
    plan = first_step([heat_pump(**HOUSE, cop=[2, 4], max_c=20, price=0.2)], 2).plans[0]
    assert plan.ravel() == pytest.approx([0.3 * 20 / 2, 0.3 * 20 / 4], abs=1e-3)
    with pytest.raises(ModelError, match="^cop: must be more than 0"):
        heat_pump(**HOUSE, cop=[3, 0])


def test_rate_limits_can_be_scheduled_and_forecast(method):
    plant = {"A": 0, "B": 1, "Q": 0, "R": 1e-3, "D": 1, "u_max": 20, "u_price": -1}
    ramp = Subsystem(**plant, schedule={"du_max": [1, 0, 3]})
    controller = controller_for([ramp], 4, method=method)
    assert controller.step_sync([0]).plans[0].ravel() == pytest.approx([1, 1, 4, 7], abs=1e-2)
    faster = controller.step_sync([0], forecast=Forecast(every={"du_max": 2}))
    assert faster.plans[0].ravel() == pytest.approx([3, 5, 7, 9], abs=1e-2)
    with pytest.raises(ModelError, match="^forecast.every.du_max: .*declare a du_max"):
        controller_for([Subsystem(**plant)], 4).step_sync(
            [0], forecast=Forecast(every={"du_max": 2})
        )


def test_an_absent_agents_part_of_a_row_on_states_is_missed_openly():
    plant = Subsystem(A=0.5, B=1, C=1, u_min=0, u_max=10, u_price=1)
    controller = controller_for([plant] * 2, 3, Shared(min=10), on_failure="continue")
    result = controller.step_sync([5, None])
    assert result.predicted_states[0][1] == pytest.approx(5, abs=1e-3)
    assert result.over_allowance == ("subsystem0",)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_random_devices_keep_to_their_physics(seed):
    assert len(random_run(seed)) == 5


@pytest.mark.slow
@pytest.mark.parametrize("first", range(100, 200, 10))
def test_a_slice_of_the_device_campaign(first):
    statuses = {result.status for seed in range(first, first + 10) for result in random_run(seed)}
    # Some steps have a deadline, at which a group may fall back.
    assert statuses - {"rounded", "fallback"} == {"certified", "degraded"}


def test_a_key_cannot_make_a_homes_load_vanish():
    with pytest.raises(ModelError, match="^y_min: is the home's power balance"):
        battery(**STORE, load_kw=3, y_min=0)


def test_a_sites_tariff_is_read_from_the_steps_start():
    tariff = pd.Series([1.0, 2.0, 3.0], pd.date_range("2026-03-02", periods=3, freq="h"))
    assert per_step(tariff, 1, datetime(2026, 3, 2, 0, 30)).tolist() == [1.5, 2.5, 3]
    assert per_step(tariff, 1, datetime(2026, 3, 2, 7)).tolist() == [3]
    for other in (tariff.tz_localize("UTC"), tariff.shift(1, "D")):
        with pytest.warns(UserWarning, match="its first row is taken to be now"):
            assert per_step(other, 1, datetime(2026, 3, 2, 2)).tolist() == [1, 2, 3]
    with pytest.raises(ModelError, match="has no time at row 1"):
        per_step(pd.Series([1, 2], pd.to_datetime(["2026-03-02", None])), 1)


def test_a_forecast_may_move_a_balance_but_not_open_it():
    controller = controller_for([battery(**STORE, load_kw=3, import_price=0.3)], 2)
    with pytest.raises(ModelError, match="^forecast.every.y_min: output 0 is a balance"):
        controller.step_sync([0], forecast=Forecast(every={"y_min": -5}))
    moved = controller.step_sync([0], forecast=Forecast(every={"y_min": 2, "y_max": 2}))
    assert moved.inputs[0] @ [-1, 1, 1, -1] == pytest.approx(2)


def test_a_u_max_brings_no_absent_car_and_no_sun():
    car = charger(max_kw=11, u_max=7, kwh=10, arrival=2, departure=4, price=[1, 2, 3, 4])
    assert first_step([car], 4).plans[0].ravel() == pytest.approx([0, 0, 7, 3], abs=1e-3)
    with pytest.raises(InfeasibleError):
        first_step([battery(**STORE, stored_kwh=10, curtail_solar=True, u_max=5)], 2, Shared(min=2))


@pytest.mark.slow
def test_a_full_battery_cannot_keep_a_limit_by_wasting_energy():
    home = battery(**STORE, stored_kwh=10, solar_kw=2.2, import_price=0.3, name="home")
    with pytest.raises(InfeasibleError, match="moves that the devices can make"):
        first_step([home], 4, Shared(min=-2))
    result = first_step([home], 4, Shared(min=-2), on_failure="continue")
    assert (result.status, result.over_allowance) == ("degraded", ("home",))
    assert result.inputs[0] @ [0, 0, 1, -1] == pytest.approx(-2.2, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "push", "named"),
    [
        ({"x_floor": 0}, -3, "x_floor[0]"),
        ({"x_ceiling": 2}, 3, "x_ceiling[0]"),
        ({"x_floor": 0, "x_min": -9, "laws": "x_min"}, -3, "x_floor[0]"),
        ({"x_floor": -9, "x_min": 0, "laws": "x_min"}, -3, "x_min[0]"),
    ],
)
def test_a_law_that_cannot_hold_goes_by_the_key_that_set_it(keys, push, named):
    store = Subsystem(A=1, B=1, E=1, d=push, D=1, u_min=-1, u_max=1, **keys)
    with pytest.raises(InfeasibleError) as raised:
        first_step([store.replace(x0=1)], 3)
    assert raised.value.constraint == named


def test_a_setpoint_beyond_the_physical_range_goes_by_that_key():
    plant = Subsystem(A=np.eye(2), B=np.eye(2), Q=1, R=1, D=[1, 1], x_floor=[None, 1], x0=[1, 1])
    with pytest.raises(ModelError, match="x_floor: .*the setpoint"):
        virtual(Problem(subsystems=[plant], horizon=3, shared=Shared(max=1))).step_sync([[1, 1]])
