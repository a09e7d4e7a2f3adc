"""Chargers with a least power, heat pumps that cycle, and batteries that go one way at a time."""

import numpy as np
import pytest

from asyncmpc import Forecast, ModelError, Scenario, Shared, load_scenario, simulate
from asyncmpc.energy import battery, charger, heat_pump
from tests.helpers.examples import street, virtual
from tests.helpers.random_switches import can_be_made, switches_too_soon

HOUSE = {"max_kw": 4, "loss_kw_per_degree": 0.3, "capacity_kwh_per_degree": 8, "outdoor_c": 0}


async def run(devices, steps, shared=None):
    problem = street(devices, shared or Shared(max=100))
    return await simulate(Scenario(problem=problem, settings={"clock": "virtual"}), steps=steps)


@pytest.mark.parametrize("kwh", [0.3, 4.5, 11.2, 30])
@pytest.mark.parametrize("price", [0.2, [0.4, 0.3, 0.2, 0.1]])
@pytest.mark.slow
async def test_a_car_gets_its_last_bit_at_its_least_power(kwh, price):
    car = charger(max_kw=11, min_kw=4.1, kwh=kwh, arrival=0.8, departure=4.2, price=price)
    drawn = (await run([car], 6)).inputs[0].ravel()
    assert ((drawn == 0) | (drawn >= 4.1)).all()
    assert kwh - 1e-5 <= drawn.sum() <= kwh + 4.1


@pytest.mark.parametrize("keys", [{}, {"soft_price": 100}], ids=["hard", "soft"])
@pytest.mark.parametrize(("min_on", "kwh"), [(2, 10), (3, 5), (3, 44)])
@pytest.mark.slow
async def test_a_car_starts_while_its_least_run_still_fits(min_on, kwh, keys):
    price = [0.3, 0.3, 0.3, 0.1]
    car = charger(max_kw=11, min_kw=4.1, min_on=min_on, kwh=kwh, departure=4, price=price, **keys)
    assert (await run([car], 4)).inputs[0].sum() >= kwh - 1e-4


async def test_a_car_whose_least_run_just_fits_takes_the_last_hours_if_they_are_cheap():
    car = charger(max_kw=1, min_kw=1, min_on=3, kwh=3, departure=5, price=[0.3, 0.3, 0.1])
    assert (await run([car], 5)).inputs[0].ravel().tolist() == [0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("prices", "move"),
    [([0, 0, -0.05, 0], [5, 0, 6, 0]), ([0, 0, 0.1, -0.3], None), ([0, 0, 0.2, -0.2], None)],
)
def test_a_battery_goes_one_way_whatever_prices_a_forecast_brings(prices, move):
    home = battery(capacity_kwh=50, max_kw=5, load_kw=1, import_price=0.3, export_price=0.1)
    controller = virtual(street([home], Shared(max=100)))
    (made,) = controller.step_sync([0], forecast=Forecast(every={"u_price": [prices]})).inputs
    assert made[:2].min() == made[2:].min() == 0
    assert move is None or made == pytest.approx(move, abs=1e-4)


@pytest.mark.slow
async def test_a_heat_pump_runs_and_rests_for_its_least_times():
    device = heat_pump(**HOUSE, min_kw=3, min_on=2, min_off=3, price=0.2)
    drawn = (await run([device], 12)).inputs[0]
    assert all(can_be_made(device, move) for move in drawn)
    assert not any(switches_too_soon(device, drawn[:at], drawn[at]) for at in range(12))
    assert np.count_nonzero(np.diff(drawn.ravel() > 0)) >= 2


def test_a_least_power_must_fit_the_device():
    with pytest.raises(ModelError, match="^min_kw: .*11"):
        charger(max_kw=11, min_kw=12, kwh=5, departure=2)
    with pytest.raises(ModelError, match="^min_on: is longer than the car's stay"):
        charger(max_kw=11, min_kw=4, min_on=3, kwh=5, departure=2)
    with pytest.raises(ModelError, match="^min_on: .*min_kw"):
        heat_pump(**HOUSE, min_on=2)


@pytest.mark.filterwarnings("error")
async def test_a_battery_that_is_paid_to_waste_energy_goes_one_way_at_a_time():
    prices = {"import_price": -0.2, "export_price": -0.21}
    moves = (await run([battery(capacity_kwh=4, stored_kwh=4, max_kw=2, **prices)], 5)).inputs[0]
    assert not moves[:, :2].min(axis=1).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("curtail_solar", [False, True])
async def test_exports_that_pay_more_earn_their_price_and_nothing_is_bought_to_be_sold(
    curtail_solar,
):
    buy, sell, load, solar = np.array([[0.1, 0.2, 0.2], [0.05, 0.5, 0.1], [1, 1, 0], [0, 2, 0]])
    home = battery(
        capacity_kwh=3, max_kw=3, stored_kwh=0, efficiency=1, load_kw=load, solar_kw=solar,
        import_price=buy, export_price=sell, curtail_solar=curtail_solar,
    )  # fmt: skip
    moves = (await run([home], 2)).inputs[0]
    assert moves[:, :4] == pytest.approx(np.array([[3, 0, 4, 0], [0, 3, 0, 4]]), abs=1e-4)
    assert moves[1, 2] == 0
    assert home.schedule.u_price[1, 3] == -0.5


def test_a_method_that_cannot_keep_opposed_inputs_apart_warns(dual_method):
    keys = {"import_price": -0.2, "export_price": -0.3, "R": 1e-3}
    full = battery(capacity_kwh=4, stored_kwh=4, max_kw=2, **keys)
    with pytest.warns(UserWarning, match='inputs 0 and 1 at once.*method="interior"'):
        virtual(street([full], Shared(max=100)), method=dual_method).step_sync([4])


@pytest.mark.slow
async def test_the_shipped_pumps_show_who_runs(tmp_path):
    run = await simulate(load_scenario("on_off_pumps"), steps=3)
    assert run.shared_use.max() == 15
    assert "running.png" in [path.name for path in run.save(tmp_path)]
