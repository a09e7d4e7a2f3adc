"""A whole subsystem as a forecast, and the hints for keys that cannot be forecast."""

import pickle
from dataclasses import asdict

import numpy as np
import pytest

from asyncmpc import Forecast, ModelError, Problem, Scenario, Settings, Shared, Subsystem, simulate
from asyncmpc.energy import battery, charger, heat_pump
from asyncmpc.model.forecast import by_recipient, outlook, shared_outlook
from tests.helpers.examples import virtual
from tests.helpers.reference import verify_binding


def home(**changes):
    return battery(**{"capacity_kwh": 10, "max_kw": 5} | changes)


def pump(**changes):
    return heat_pump(
        **{"max_kw": 3, "loss_kw_per_degree": 0.2, "capacity_kwh_per_degree": 8} | changes
    )


def car(**changes):
    return charger(**{"max_kw": 11, "kwh": 20, "departure": 4} | changes)


def street(*devices):
    return Problem(subsystems=devices, horizon=4, shared=Shared(max=7), terminal="none")


def ahead(declared, forecast, time=2):
    (overrides,), _ = by_recipient(forecast, ["own"])
    return outlook(declared.replace(name="own"), time, 4, overrides)


def test_a_step_solves_the_problem_of_the_fresh_devices():
    controller = virtual(street(home(name="home", solar_kw=3, reserve_kwh=4), car(name="car")))
    fresh = [home(load_kw=[1, 4], import_price=[0.1, 0.4]), car(kwh=12, price=[0.1, 0.3])]
    result = controller.step_sync([0, 0], time=3, forecast=Forecast(dict(enumerate(fresh))))
    verify_binding(street(*fresh), result)


@pytest.mark.parametrize(
    ("declared", "fresh"),
    [
        (home(reserve_kwh=3, solar_kw=2), home(stored_kwh=1, max_kw=2, export_price=[1, 2])),
        (home(curtail_solar=True, solar_kw=9), home(curtail_solar=True, solar_kw=[1, 2, 3])),
        (car(min_kw=2), car(min_kw=2, kwh=5, arrival=1, departure=9, max_kw=7, name="own")),
        (pump(), pump(outdoor_c=[1, 2], indoor_c=3, min_c=18, discomfort_price=1, max_kw=2)),
        (pump(cop=[2, 2.5, 3, 3.5]), pump(cop=[3, 3.5], outdoor_c=0)),
        (pump(du_max=1, u0=1, compute_time=1), pump()),
        (Subsystem(u_max=4, D=1), Subsystem(u_price=2, D=1)),
    ],
)
@pytest.mark.parametrize(
    "given", [lambda fresh: {"subsystems": {0: fresh}}, lambda fresh: {"every": fresh}]
)
def test_the_outlook_is_that_of_the_fresh_device_at_its_time_0(declared, fresh, given):
    np.testing.assert_equal(
        asdict(ahead(declared, Forecast(**given(fresh)))), asdict(outlook(fresh, 0, 4))
    )


@pytest.mark.parametrize(
    ("declared", "fresh", "key"),
    [
        (home(), home(capacity_kwh=12), "x_ceiling"),
        (home(), home(efficiency=0.8), "B"),
        (home(), home(curtail_solar=True), "B"),
        (home(), car(), "B"),
        (home(share=2), home(), "share"),
        (home(), home(name="other"), "name"),
        (car(), car(D=2), "D"),
        (car(), car(min_kw=2), "u_least"),
        (car(), car(du_max=1), "du_max"),
        (car(), car(laws="x_min"), "laws"),
        (pump(), pump(cop=[3, 2]), "B"),
        (pump(cop=[2, 3]), pump(cop=[2, 3]), "B"),
    ],
)
def test_a_key_that_cannot_be_forecast_is_named(declared, fresh, key):
    with pytest.raises(ModelError) as refusal:
        ahead(declared, Forecast({"own": fresh}))
    assert refusal.value.field == f"forecast.subsystems.own.{key}"


def test_an_entry_wins_over_every():
    tweaked = Forecast({"own": {"u_max": 1}}, every=car(price=2))
    assert (ahead(car(), tweaked).u_max[0], ahead(car(), tweaked).u_price[0]) == (1, 2)
    assert ahead(car(), Forecast({"own": car()}, every=home())).u_max[0] == 11
    with pytest.raises(ModelError, match="^forecast.every.B: differs from that of 'own'"):
        ahead(car(), tweaked.replace(every=home()))


def test_it_can_be_copied_and_dumped():
    forecast = Forecast({"a": car(), "b": {"u_max": 1}})
    assert pickle.loads(pickle.dumps(forecast)) == forecast == forecast.replace()
    assert forecast.model_dump()["subsystems"]["a"]["D"] == 1
    plain = Forecast(every={"u_price": [1, 2]})
    assert Forecast.model_validate_json(plain.model_dump_json()) == plain


def test_the_schedule_of_a_shared_counts_from_this_step_too():
    _, common = by_recipient(Forecast(shared=Shared(schedule={"max": [3, 2]})), ["own"])
    assert shared_outlook(Shared(max=7), 5, 3, common).max.ravel().tolist() == [3, 2, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subsystems": {"a": {"D": 2}}}, "subsystems.a.D: cannot be forecast; .* reconfigure"),
        ({"every": {"Q": 2}}, "every.Q: cannot be forecast; .* reconfigure"),
        ({"D": 2}, "D: cannot be forecast"),
        ({"every": {"x0": 2}}, "every.x0: cannot be forecast; pass the state"),
        ({"shared": {"polytope": {}}}, "shared.polytope: cannot be forecast"),
    ],
)
def test_a_fixed_key_is_not_taken_for_a_typing_error(arguments, message):
    with pytest.raises(ModelError, match=f"^forecast.{message}"):
        Forecast(**arguments)


async def test_a_run_follows_and_bills_the_fresh_device():
    store = Subsystem(A=1, B=1, E=1, D=1, u_min=1, u_max=1, x0=0)
    scenario = Scenario(problem=street(store), steps=2, settings=Settings(clock="virtual"))
    run = await simulate(scenario, forecast=lambda t: Forecast({0: store.replace(d=t, u_price=3)}))
    assert run.states[0].ravel() == pytest.approx([0, 1, 3])
    assert sum(run.bill.values()) == pytest.approx(6)
