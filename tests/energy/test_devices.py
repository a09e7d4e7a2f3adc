import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from asyncmpc import Controller, ModelError, Problem, Scenario, Settings, Shared, load_scenario
from asyncmpc.energy import battery, charger, heat_pump


def plan(device, horizon):
    problem = Problem(subsystems=[device], horizon=horizon, shared=Shared(max=100), terminal="none")
    return Controller(problem, settings=Settings(clock="virtual")).step_sync([device.x0]).plans[0]


def test_a_charger_takes_the_cheapest_hours_of_its_stay():
    car = charger(max_kw=10, kwh=16.2, arrival=0.5, departure=3, price=[1, 3, 2, 0], efficiency=0.9)
    assert plan(car, 4).ravel() == pytest.approx([5, 3, 10, 0], abs=0.01)


def test_a_battery_reaches_the_least_cost():
    load, solar, buy = np.random.default_rng(0).uniform(0.1, [[3], [4], [0.5]], (3, 8))
    home = {"load_kw": load, "solar_kw": solar, "import_price": buy, "export_price": 0.05}
    device = battery(capacity_kwh=4, max_kw=2, efficiency=0.81, stored_kwh=1, step_hours=2, **home)
    inputs = plan(device, 8)

    stored = 2 * np.kron([0.9, -1 / 0.9, 0, 0], np.tri(8))
    cost = 2 * np.concatenate([np.zeros(16), buy, np.full(8, -0.05)])
    best = linprog(
        cost,
        A_ub=np.vstack([stored, -stored]),
        b_ub=np.repeat([3, 1], 8),
        A_eq=np.kron([-1, 1, 1, -1], np.eye(8)),
        b_eq=load - solar,
        bounds=[(0, 2)] * 16 + [(0, None)] * 16,
    )
    assert cost @ inputs.T.ravel() == pytest.approx(best.fun, abs=1e-3)
    assert inputs @ [-1, 1, 1, -1] == pytest.approx(load - solar, abs=1e-5)


def test_a_heat_pump_makes_up_the_loss_and_heats_ahead_of_a_dear_hour():
    house = {"max_kw": 4, "loss_kw_per_degree": 0.3, "capacity_kwh_per_degree": 8, "outdoor_c": 0}
    assert plan(heat_pump(**house, price=0.2), 3) == pytest.approx(0.3 * 20 / 3, abs=0.01)
    early, late = plan(heat_pump(**house, price=[0.1, 0.5]), 2).ravel()
    assert early > 3.9
    assert late < 0.2


def test_a_schedule_may_be_a_dataframe():
    car = charger(max_kw=10, kwh=5, departure=2, schedule=pd.DataFrame({"u_price": [3.0, 1.0]}))
    assert car == charger(max_kw=10, kwh=5, departure=2, price=[3, 1])


def test_a_series_is_read_in_the_order_of_its_times():
    price = pd.Series([1.0, 2.0, 3.0], pd.date_range("2026-03-02", periods=3, freq="h"))
    car = {"max_kw": 10, "kwh": 5, "departure": 2}
    assert charger(**car, price=price.iloc[::-1]) == charger(**car, price=[1, 2, 3])
    with pytest.raises(ModelError, match=r"price.*NaN at row 2026-03-02 01:00"):
        charger(**car, price=price.where(price != 2))


@pytest.mark.parametrize(
    ("keys", "field"),
    [({"arrival": 3}, "departure"), ({"kwh": -1}, "kwh"), ({"efficiency": 90}, "efficiency")],
)
def test_a_bad_argument_is_named(keys, field):
    with pytest.raises(ModelError) as caught:
        charger(**{"max_kw": 10, "kwh": 5, "departure": 2} | keys)
    assert caught.value.field == field


@pytest.mark.parametrize("device", [charger, heat_pump])
@pytest.mark.parametrize(
    ("typed", "meant"), [("prices", "price"), ("step_minutes", "step_hours"), ("umax", "u_max")]
)
def test_a_misspelt_argument_is_matched_with_the_devices_own_too(device, typed, meant):
    with pytest.raises(ModelError, match=f"{typed}: unknown key; did you mean '{meant}'"):
        device(**{typed: 1})


@pytest.mark.parametrize(
    "device",
    [
        charger(max_kw=10, min_kw=2, kwh=15, departure=3, price=[1, 3, 2]),
        battery(capacity_kwh=10, max_kw=5, load_kw=4, import_price=[1, 3, 2]),
        heat_pump(max_kw=3, loss_kw_per_degree=0.2, capacity_kwh_per_degree=8, price=[1, 3, 2]),
    ],
)
def test_a_device_plans_with_nothing_shared(device, tmp_path):
    problem = Problem(subsystems=[device], horizon=3, terminal="none")
    result = Controller(problem, settings=Settings(clock="virtual")).step_sync([device.x0])
    assert result.status == "certified"
    assert result.plans[0] == pytest.approx(plan(device, 3), abs=0.01)
    scenario = Scenario(problem=problem)
    assert load_scenario(scenario.save(tmp_path / "alone.toml")) == scenario


def test_a_use_that_the_user_gives_a_device_needs_a_shared_row():
    with pytest.raises(ModelError, match="D: .*give min or max in shared"):
        Problem(subsystems=[battery(capacity_kwh=1, max_kw=1, D=[0, 0, 1, 0])], horizon=3)


def test_a_series_of_too_many_steps_is_refused():
    hourly = pd.Series([1, 2], pd.date_range("2026", periods=2, freq="h"))
    with pytest.raises(ModelError, match="^load_kw: .* steps is over the limit"):
        battery(capacity_kwh=1, max_kw=1, step_hours=1e-9, load_kw=hourly)
