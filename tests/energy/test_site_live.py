"""A site as a real back end runs it: unknown drivers, meters, outages, limits and restarts."""

import asyncio
import json
from datetime import UTC, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from asyncmpc import AsyncMPCError, DeadlineError, Fault, ModelError, Network, Settings
from asyncmpc.energy import ChargingSite, Circuit, Station
from tests.energy.test_site import PAIR, at, hourly, near
from tests.helpers.examples import depot, virtual

STORED = Path(__file__).parents[1] / "data" / "site_state_1.json"
# At 250 V an amp is a quarter of a kW.
PILOTED = [Station(name, 8, volts=250, min_amps=6) for name in "abc"]


def through_json(state):
    return json.loads(json.dumps(state, allow_nan=False, sort_keys=True))


def played(site, hours, prices=0.2, **options):
    """The kWh that each station gives, in steps of an hour."""
    prices = np.resize(prices, hours) if np.ndim(prices) == 0 else np.array(prices)
    steps = [site.step_sync(at(hour), prices[hour:], **options) for hour in range(hours)]
    return pd.DataFrame(steps)


def test_a_call_before_the_steps_end_takes_back_what_was_not_delivered():
    site = hourly()
    site.plug_in("a", kwh=20, departure=at(9))
    for _ in range(3):
        site.step_sync(at(0), 0.2)
    assert site.remaining_kwh == near({"a": 10})
    site.step_sync(at(0.25), 0.2)
    assert site.remaining_kwh == near({"a": 7.5})
    before = site.state()
    with pytest.raises(ModelError, match="^start: is before the last step's"):
        site.step_sync(at(0), 0.2)
    assert site.state() == before


def test_a_step_that_is_planned_again_has_set_no_peak():
    site = hourly(demand_charge=5)
    site.plug_in("a", kwh=10, departure=at(1))
    site.step_sync(at(0), 0.2)
    site.update("a", departure=at(4))
    assert site.step_sync(at(0), 0.2)["a"] == near(2.5)


def test_any_number_of_cars_share_a_station_within_a_step():
    site = hourly()
    for comes, goes, kwh in [(0, 2, 0.1), (3, 5, 0.1), (5, 60, 9)]:
        site.plug_in("a", kwh=kwh, arrival=at(comes / 60), departure=at(goes / 60))
    assert site.step_sync(at(0), 0.2)["a"] == pytest.approx(9.2, abs=1e-3)


@pytest.mark.parametrize("noise", [0, 1e-3], ids=["flat", "changing at every step"])
def test_a_plan_sees_cheap_hours_that_are_hundreds_of_steps_away(noise):
    site = ChargingSite(PAIR, step_minutes=5, settings=Settings(clock="virtual"))
    site.plug_in("a", kwh=30, departure=at(36))
    prices = np.repeat([0.4, 0.1], [360, 72]) + noise * np.sin(np.arange(432))
    assert site.step_sync(at(0), prices)["a"] == near(0)
    assert site.result.plans["a"][:, 0] @ prices / 12 == near(3)


def test_a_late_unplug_leaves_the_next_booking_alone():
    site = hourly()
    site.plug_in("a", kwh=5, departure=at(1))
    site.plug_in("a", kwh=7, arrival=at(1.5), departure=at(9))
    played(site, 2, [0.3, 0.3, 0.1])
    site.unplug("a")
    assert site.remaining_kwh == near({"a": 7})
    site.step_sync(at(2), 0.2)
    site.unplug("a")
    assert site.remaining_kwh == {}


def test_the_time_of_an_unplug_tells_which_stay_it_ends():
    site = hourly()
    site.plug_in("a", kwh=7, arrival=at(1), departure=at(3))
    site.plug_in("a", kwh=9, arrival=at(5), departure=at(9))
    site.plug_in("a", kwh=5, departure=at(1))  # It fits in before the bookings.
    played(site, 2, [0.3, 0.3, 0.1])
    site.unplug("a", at=at(1))
    assert site.remaining_kwh == near({"a": 7})
    site.unplug("a", at=at(6))
    site.unplug("a")
    assert site.remaining_kwh == {}


def test_a_step_that_is_cut_short_counts_towards_the_peak_for_its_part():
    site = hourly(demand_charge=5)
    site.plug_in("a", kwh=10, departure=at(1))
    site.step_sync(at(0), 0.2)
    site.update("a", kwh=0)
    assert site.step_sync(at(0.3), 0.2)["a"] == 0
    site.plug_in("b", kwh=8, departure=at(9))
    assert site.step_sync(at(1.3), 0.2)["b"] == near(3)


async def test_a_station_that_goes_offline_while_a_step_runs_is_reserved_for():
    site = hourly(PILOTED, limit_kw=8)
    site.plug_in("a", kwh=90, departure=at(9))
    await site.step(at(0), 0.2)
    site.plug_in("b", kwh=90, departure=at(9), priority=1)
    step = asyncio.create_task(site.step(at(1), 0.2))
    await asyncio.sleep(0)
    site.offline("a")
    await step
    assert site.amps == near({"a": 32, "b": 0, "c": 0})


def test_a_car_is_not_held_back_for_good_once_its_readings_stop():
    site = hourly(PILOTED)
    site.plug_in("a", kwh=200, departure=at(20))
    for hour in range(10):
        site.step_sync(at(hour), 0.2, drawn_kw={"a": 0} if hour == 1 else None, limit_kw=np.inf)
    assert site.amps["a"] == near(32)


def test_readings_may_be_a_series_a_little_below_0_or_missing():
    site = hourly()
    for name in "ab":
        site.plug_in(name, kwh=5, departure=at(1))
    readings = pd.Series({"a": -0.002, "b": np.nan})
    assert site.step_sync(at(0), 0.2, remaining_kwh=readings) == near({"a": 0, "b": 5})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.plug_in("b", departure=at(2).replace(tzinfo=UTC)), "^departure: has a time"),
        (lambda s: s.plug_in("b", departure=at(2), expected_departure=at(2)), "^expected_dep"),
        (lambda s: s.plug_in("b", arrival=at(2), departure=at(1)), "^departure: is before"),
        (lambda s: s.plug_in("b", priority="high"), "^priority"),
        (lambda s: s.plug_in("b", max_kw=0), "^max_kw"),
        (lambda s: s.plug_in("b", departure=pd.NaT), "^departure: expected a datetime"),
        (lambda s: s.plug_in("a", arrival=at(50)), "departure is unknown; unplug that one"),
        (lambda s: s.update("b", kwh=3), "has no car; call plug_in"),
        (lambda s: s.update("a", kwh=3, max_kw=-1), "^max_kw"),
        (lambda s: s.offline("a", amps=6), "^amps: 'a' has no volts; give kw"),
        (lambda s: s.step_sync(at(0), 0.2, limit_kw=[5, -1]), "^limit_kw"),
        (lambda s: s.step_sync(at(0), 0.2, load_kw=[1, np.nan]), "^load_kw: .*step 1"),
        (lambda s: s.step_sync(at(0), 0.2, drawn_kw=[1]), "^drawn_kw: expected a number for each"),
        (lambda s: s.step_sync(at(0), 0.2, drawn_kw={"z": 1}), "no station is named 'z'"),
        (lambda s: s.step_sync(at(0), 0.2, drawn_kw={"a": 7000}), "give kW, and not watts"),
        (lambda s: setattr(s, "limit_kw", 5), "^limit_kw: cannot be set; pass limit_kw="),
    ],
)
def test_a_refused_call_changes_nothing(call, message):
    site = hourly()
    site.plug_in("a", expected_departure=at(3))
    before = site.state()
    with pytest.raises(ModelError, match=message):
        call(site)
    assert site.state() == before


def shortage(requests, priorities=(0, 0, 0), **keys):
    """28 kWh to give, in four hours."""
    site = hourly([Station(name, 11) for name in "abc"], limit_kw=7, **keys)
    for name, kwh, priority in zip("abc", requests, priorities, strict=True):
        site.plug_in(name, kwh=kwh, departure=at(4), priority=priority)
    return played(site, 4).sum().tolist()


@pytest.mark.parametrize("greedy", [28, 60, 600])
def test_asking_for_the_impossible_gains_nothing(greedy):
    assert shortage([greedy, 20, 5]) == near([18, 10, 0])


def test_a_shortage_may_be_shared_in_proportion():
    assert shortage([28, 21, 7], fairness="proportional") == near([14, 10.5, 3.5])


def test_a_higher_priority_is_served_first():
    assert shortage([28, 20, 5], priorities=[-1, 0.5, 3]) == near([3, 20, 5])


def test_a_car_that_says_nothing_goes_on_charging_until_it_is_unplugged():
    site = hourly(default_kwh=15, default_stay_hours=2)
    site.plug_in("a")
    assert played(site, 6)["a"].tolist() == near([10, 5, 10, 10, 10, 10])
    site.plug_in("b", kwh=20, departure=at(8))
    assert site.step_sync(at(6), 0.2, limit_kw=10) == near({"a": 0, "b": 10})


@pytest.mark.slow
def test_a_guessed_departure_is_hedged_against_and_does_not_end_the_stay():
    def kwh(**leaving):
        site = hourly()
        site.plug_in("a", kwh=20, **leaving)
        return played(site, 9, np.linspace(0.5, 0.1, 9))["a"].tolist(), site.remaining_kwh.keys()

    assert kwh(departure=at(8)) == (near([0] * 6 + [10, 10, 0]), set())
    assert kwh(expected_departure=at(8)) == (near([0] * 4 + [10, 10, 0, 0, 0]), {"a"})
    assert kwh(expected_departure=at(1))[0] == near([10, 10] + [0] * 7)


def test_a_cars_own_most_power_is_planned_for():
    site = hourly()
    site.plug_in("a", kwh=9, departure=at(4), max_kw=3)
    assert played(site, 4, [0.4, 0.3, 0.2, 0.1])["a"].tolist() == near([0, 3, 3, 3])


@pytest.mark.parametrize("reading", ["remaining_kwh", "drawn_kw"])
@pytest.mark.slow
def test_a_slow_cars_spare_power_goes_to_others_until_it_speeds_up(reading):
    site, remaining, drawn, pilots = hourly(PILOTED, limit_kw=10), 200.0, 0.0, []
    site.plug_in("a", kwh=remaining, departure=at(20), priority=1)
    site.plug_in("b", kwh=200, departure=at(20))
    for hour in range(14):
        site.step_sync(
            at(hour), 0.2, **{reading: {"a": drawn if "drawn" in reading else remaining}}
        )
        pilots.append(site.amps)
        drawn = min(site.amps["a"] / 4, 3 if hour < 6 else 8)
        remaining -= drawn
    assert pilots[0] == near({"a": 32, "b": 8, "c": 0})
    assert pilots[2] == near({"a": 12, "b": 28, "c": 0})
    assert pilots[-1] == pilots[0]


def drawn_by(site, car, steps, **options):
    """The kW that the car at "a" draws in each step, as `car(step, pilot in kW)` says."""
    drawn = []
    for hour in range(steps):
        site.step_sync(at(hour), 0.2, drawn_kw={"a": drawn[-1]} if drawn else None, **options)
        drawn.append(car(hour, site.amps["a"] / 4))
    return drawn


@pytest.mark.parametrize("limit_kw", [7.9, 50], ids=["limited", "free"])
@pytest.mark.parametrize("part", [1 / 3, 0.8])
def test_a_car_that_draws_a_part_of_any_pilot_is_not_starved(part, limit_kw):
    site = hourly(PILOTED, limit_kw=limit_kw)
    site.plug_in("a", kwh=100, departure=at(6))
    drawn = drawn_by(site, lambda _, kw: part * kw, 6)
    assert drawn[2:] == near([part * min(8, limit_kw)] * 4)


def test_a_car_that_wakes_late_loses_nothing_more_while_power_is_free():
    site = hourly(PILOTED)
    site.plug_in("a", kwh=100, departure=at(3))
    assert drawn_by(site, lambda hour, kw: kw if hour else 0, 3) == near([0, 8, 8])


def test_energy_beyond_a_guess_sets_no_new_peak():
    site = hourly(demand_charge=15, default_kwh=8)
    site.plug_in("a", expected_departure=at(6))
    assert played(site, 7)["a"].max() == near(2)


def test_the_worst_value_of_a_series_within_a_step_counts():
    site, times = hourly(), [at(0), at(0.5), at(1)]
    site.plug_in("a", kwh=100, departure=at(3))
    series = {"limit_kw": pd.Series([9, 6, 9], times), "load_kw": pd.Series([2, 0, 0], times)}
    assert site.step_sync(at(0), 0.2, **series)["a"] == near(4)


def test_a_slow_car_is_found_out_before_it_is_too_late():
    site, remaining = hourly(PILOTED), 20.0
    site.plug_in("a", kwh=remaining, departure=at(8))
    for hour in range(8):
        site.step_sync(at(hour), np.linspace(0.4, 0.1, 8)[hour:], remaining_kwh={"a": remaining})
        remaining -= min(site.amps["a"] / 4, 3.3)
    assert remaining < 0.01


def test_a_car_that_has_stopped_drawing_mostly_leaves_the_power_to_others():
    site = hourly(PILOTED, limit_kw=8)
    site.plug_in("a", priority=1)
    site.plug_in("b", kwh=200, departure=at(20))
    site.step_sync(at(0), 0.2)
    given = [site.step_sync(at(hour), 0.2, drawn_kw={"a": 0})["b"] for hour in range(1, 9)]
    assert given[:3] == near([8, 8, 8])
    assert min(given) < 7 < np.mean(given)


def test_an_offline_charger_keeps_what_it_was_last_told_even_with_no_car():
    site = hourly(PILOTED, [], limit_kw=11)
    site.plug_in("a", kwh=90, departure=at(9))
    site.step_sync(at(0), 0.2)
    site.offline("a")
    site.plug_in("b", kwh=90, departure=at(9), priority=1)
    assert site.step_sync(at(1), 0.2) == near({"a": 8, "b": 3, "c": 0})
    site.unplug("a")
    site.step_sync(at(2), 0.2)
    assert site.amps == near({"a": 32, "b": 12, "c": 0})
    site.offline("a", amps=16)
    assert site.step_sync(at(3), 0.2)["b"] == near(7)
    site.online("a")
    assert site.step_sync(at(4), 0.2)["b"] == near(8)


def test_a_reserve_counts_in_its_circuits_and_is_full_power_before_any_order():
    stations = [Station("a", 10, "left"), Station("b", 10, "left"), Station("c", 10)]
    site = hourly(stations, [Circuit("left", max_kw=12)])
    site.offline("a")
    for name in "bc":
        site.plug_in(name, kwh=10, departure=at(1))
    assert site.step_sync(at(0), 0.2) == near({"a": 0, "b": 2, "c": 10})


def test_the_limit_and_the_buildings_load_may_change_over_time():
    site = hourly(limit_kw=3)
    site.plug_in("a", kwh=14, departure=at(4))
    site.step_sync(at(0), [0.4, 0.1], limit_kw=[12, 12, 5], load_kw=[1, 20, -1, 2])
    assert site.result.plans["a"][:4, 0] == near([5, 0, 6, 3])
    load = pd.Series([9, 2, 0], pd.date_range(at(0), periods=3, freq="h"))
    assert site.step_sync(at(1), 0.2, load_kw=load)["a"] == near(1)
    assert site.step_sync(at(2), 0.2, load_kw=50)["a"] == 0


def test_the_buildings_load_counts_towards_the_peak():
    site = hourly(demand_charge=5)
    site.step_sync(at(0), 0.2, load_kw=9)
    site.plug_in("a", kwh=10, departure=at(4))
    assert site.step_sync(at(1), [0.1, 0.2], load_kw=2)["a"] == near(7)


def busy_site():
    site = hourly(PILOTED, limit_kw=12, demand_charge=1)
    start = at(0).replace(tzinfo=ZoneInfo("Europe/Oslo"))
    site.plug_in("a", kwh=30, expected_departure=start + timedelta(hours=6), priority=1)
    site.plug_in("b")
    site.plug_in(
        "c", kwh=9, arrival=start + timedelta(hours=3), departure=start + timedelta(hours=5)
    )
    site.step_sync(start, 0.2)
    site.step_sync(start + timedelta(hours=1), 0.2, drawn_kw={"a": 2})
    site.offline("b", amps=6)
    return site, [start + timedelta(hours=hours) for hours in (1.5, 3, 4)]


@pytest.mark.slow
def test_a_restored_site_goes_on_as_the_one_that_saved_it():
    (first, starts), second = busy_site(), hourly(PILOTED[::-1], limit_kw=12, demand_charge=1)
    second.restore(through_json(first.state()))
    assert (second.amps, second.remaining_kwh) == (first.amps, first.remaining_kwh)
    for start in starts:
        assert second.step_sync(start, 0.2) == pytest.approx(first.step_sync(start, 0.2), abs=1e-4)


def test_a_state_of_format_1_still_opens():
    site = hourly(PILOTED, limit_kw=12, demand_charge=1)
    site.restore(json.loads(STORED.read_text("utf-8")))
    original, _ = busy_site()
    assert site.remaining_kwh == near(original.remaining_kwh)
    assert site.amps == near(original.amps)


def test_a_state_that_is_damaged_or_anothers_is_refused():
    state, site = busy_site()[0].state(), hourly(PILOTED[:2])
    with pytest.raises(ModelError, match="differs in station 'c'"):
        site.restore(state)
    state["ledger"]["last_load_kw"] = -1
    with pytest.raises(ModelError, match="was changed after it was saved"):
        site.restore(state)
    with pytest.raises(ModelError, match="is a controller's"):
        site.restore(virtual(depot()).state())
    with pytest.raises(ModelError, match="is a charging site's"):
        virtual(depot()).restore(site.state())


async def test_cars_may_come_and_go_while_a_step_runs():
    site = hourly()
    site.plug_in("a", kwh=30, departure=at(3))
    step = asyncio.create_task(site.step(at(0), 0.2))
    await asyncio.sleep(0)
    with pytest.raises(AsyncMPCError, match="already running"):
        await site.step(at(0), 0.2)
    site.unplug("a")
    site.plug_in("a", kwh=4, departure=at(3))
    site.plug_in("b", kwh=6, departure=at(3))
    await step
    assert site.remaining_kwh == {"a": 4, "b": 6}


async def test_a_cancelled_step_changes_nothing():
    site = hourly()
    site.plug_in("a", kwh=30, departure=at(3))
    before, step = site.state(), asyncio.create_task(site.step(at(0), 0.2))
    await asyncio.sleep(0)
    step.cancel()
    await asyncio.wait([step])
    assert site.state() == before


def test_faults_count_the_steps_and_may_name_an_idle_station():
    network = Network.ring(3, delay=0.01, faults=[Fault(agent="c", steps=[1])])
    site, statuses = hourly(PILOTED, limit_kw=10, network=network), []
    for name in "ab":
        site.plug_in(name, kwh=90, departure=at(9))
    for hour in range(3):
        assert sum(site.step_sync(at(hour), 0.2).values()) == near(10)
        statuses.append(site.result.status)
    assert [status == "degraded" for status in statuses] == [False, True, False]


def test_a_site_that_stops_on_failure_falls_back_on_its_last_plan():
    settings, network = Settings(clock="virtual", on_failure="stop"), Network(delay=0.01)
    site = ChargingSite(PAIR, limit_kw=12, step_minutes=60, network=network, settings=settings)
    for name in "ab":
        site.plug_in(name, kwh=18, departure=at(3))
    site.step_sync(at(0), 0.2)
    with pytest.raises(DeadlineError):
        site.step_sync(at(1), 0.2, limit_kw=5, deadline=0)
    assert site.step_sync(at(1), 0.2, deadline=0) == near({"a": 6, "b": 6})
    assert site.result.status == "fallback"


def test_idle_stations_and_steps_that_are_alike_are_not_planned():
    site = hourly([Station(str(number), 10) for number in range(300)], limit_kw=12)
    site.plug_in("7", kwh=30, departure=at(90))
    site.step_sync(at(0), [0.2] * 40 + [0.1])
    assert (site.result.messages, site._plan.agreed.plans[0].shape) == (0, (3, 1))
    assert site.result.plans["7"].shape == site.result.plans["8"].shape == (96, 2)
