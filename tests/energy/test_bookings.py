"""Cars that are booked ahead or come within a step, their meters, and restarts between them."""

import json

import numpy as np
import pytest

from asyncmpc import DeadlineError, ModelError, Network, Settings
from asyncmpc.energy import ChargingSite, Circuit, Station
from tests.energy.test_site import at, hourly, near
from tests.energy.test_site_live import STORED, through_json
from tests.helpers.random_sites import judged, random_day

SINGLE = Station("a", 7.36, volts=230, min_amps=6)
TRIPLE = Station("a", 11.1, phases="ABC", volts=400, min_amps=6)


def quarterly(stations, **keys):
    return ChargingSite(stations, settings=Settings(clock="virtual"), **keys)


def test_a_meters_mean_is_over_the_whole_step_in_which_a_car_came():
    site, drawn = quarterly([SINGLE, Station("b", 7)], limit_kw=7), []
    site.plug_in("a", kwh=10, arrival=at(1 / 6), departure=at(2))
    site.plug_in("b", kwh=1, departure=at(2))  # So no power is spare.
    for step in range(8):
        readings = {"a": drawn[-1]} if drawn else None
        drawn.append(site.step_sync(at(step / 4), 0.2, drawn_kw=readings)["a"])
    assert sum(drawn) / 4 == near(10)


@pytest.mark.parametrize("is_unplugged", [False, True])
@pytest.mark.parametrize(("drawn_kw", "remaining"), [(7.36, 16.32), (5.68, 18), (0, 20)])
def test_a_car_is_not_credited_with_what_the_one_before_it_drew(drawn_kw, remaining, is_unplugged):
    site = hourly([SINGLE])
    site.plug_in("a", kwh=20, departure=at(0.5))
    site.plug_in("a", kwh=20, arrival=at(0.5), departure=at(2))
    site.step_sync(at(0), 0.2)
    if is_unplugged:
        site.unplug("a", at=at(0.5))
    given = site.step_sync(at(1), 0.2, drawn_kw={"a": drawn_kw})["a"]
    assert (given, site.remaining_kwh["a"] + given) == near((7.36, remaining))


@pytest.mark.parametrize(("comes", "wanted"), [(0.75, 2), (1, 9), (1.5, 9)])
def test_what_remains_is_read_for_the_car_that_was_last_there(comes, wanted):
    site = hourly()
    site.plug_in("a", kwh=20, departure=at(0.5))
    site.plug_in("a", kwh=9, arrival=at(comes), departure=at(9))
    site.step_sync(at(0), 0.2)
    given = site.step_sync(at(1), 0.2, remaining_kwh={"a": 2})["a"]
    assert site.remaining_kwh["a"] + given == near(wanted)


def test_a_car_is_not_promised_more_than_it_can_draw_of_a_pilot_that_it_shares():
    site = hourly([SINGLE])
    site.plug_in("a", kwh=3, departure=at(1.5), max_kw=3)
    site.plug_in("a", kwh=3, arrival=at(1.5), departure=at(2))
    assert 1.5 <= site.step_sync(at(0), [0.3, 0.1])["a"] <= 1.8  # The last half hour gives 1.5.


@pytest.mark.parametrize(("phases", "max_kw"), [(1, None), (1, 3.7), (2, 7.4)])
@pytest.mark.slow
def test_a_total_shows_a_car_with_fewer_phases_while_no_power_is_spare(phases, max_kw):
    site, drawn = hourly([TRIPLE, Station("b", 9)], limit_kw=11.6), [0]
    site.plug_in("a", kwh=21 * phases, departure=at(8), max_kw=max_kw)
    site.plug_in("b", kwh=4, departure=at(8))
    for hour in range(8):
        site.step_sync(at(hour), np.linspace(0.3, 0.1, 8)[hour:], drawn_kw={"a": drawn[-1]})
        drawn.append(phases * site.amps["a"] * 0.4 / 3**0.5)
    assert sum(drawn) >= 21 * phases - 0.01


def test_a_slow_car_that_only_looks_like_one_with_one_phase_leaves_its_room_to_others():
    stations = [Station("a", 22, phases="ABC", volts=400), Station("b", 7)]
    site, drawn = hourly(stations, limit_kw=22), None
    site.plug_in("a", kwh=99, departure=at(4), priority=1)
    site.plug_in("b", kwh=99, departure=at(4))
    for hour in range(3):
        given = site.step_sync(at(hour), 0.2, drawn_kw={"a": drawn})
        drawn = min(given["a"], 7.3)
    assert given == near({"a": 7.3, "b": 7})


@pytest.mark.parametrize(
    ("keys", "rival_hours", "planned"),
    [({}, 1, 1), ({}, 40, 2), ({}, 2000, 9), ({"demand_charge": 1}, 1, 9)],
)
def test_only_bookings_that_can_matter_are_planned(keys, rival_hours, planned):
    site = quarterly([SINGLE, Station("b", 7)], limit_kw=9, **keys)
    for day in range(60):
        site.plug_in("a", kwh=10, arrival=at(24 * day), departure=at(24 * day + 8))
    site.plug_in("b", kwh=1, departure=at(rival_hours))
    site.step_sync(at(0), 0.2)
    assert site.result.predicted_states["a"][-1].sum() == near(10 * planned)


def test_a_booking_is_served_once_its_day_comes():
    site = hourly()
    site.plug_in("a", kwh=10, arrival=at(72), departure=at(73))
    assert [site.step_sync(at(hour), 0.2)["a"] for hour in (0, 50, 72)] == near([0, 0, 10])


@pytest.mark.parametrize(
    "keys", [{"step_minutes": 1e-9}, {"step_minutes": 1e-6}, {"default_stay_hours": 1e300}]
)
def test_a_length_of_time_that_cannot_be_counted_is_refused(keys):
    with pytest.raises(ModelError, match=f"^{next(iter(keys))}: expected a number from"):
        ChargingSite([SINGLE], **keys)


def test_millions_of_currents_are_refused_before_they_are_all_read():
    currents = iter(range(3_000_000))
    with pytest.raises(ModelError, match="^allowed_amps: is over the limit"):
        Station("a", 7, volts=230, allowed_amps=currents)
    assert next(currents) < 1000


def panel_site():
    stations = [Station(name, 11.1, "panel", "ABC", min_amps=6) for name in "ab"]
    settings, network = Settings(clock="virtual", on_failure="stop"), Network(delay=0.01)
    circuits = [Circuit("panel", max_amps=16, volts=400)]
    return ChargingSite(stations, circuits, step_minutes=60, network=network, settings=settings)


def site_after_two_steps():
    site = panel_site()
    site.plug_in("a", kwh=99, departure=at(4), phases="B")
    site.plug_in("b", kwh=99, departure=at(3), phases=1)
    site.step_sync(at(0), 0.2)
    site.step_sync(at(1), 0.2, drawn_kw={"b": {"C": site.amps["b"] * 0.4 / 3**0.5}})
    return site


@pytest.mark.parametrize("is_stored", [False, True], ids=["fresh", "stored"])
def test_a_restored_site_has_the_phases_and_falls_back_on_the_same_plan(is_stored):
    stored = json.loads(STORED.with_name("site_state_1_plan.json").read_text("utf-8"))
    first, second = site_after_two_steps(), panel_site()
    second.restore(stored if is_stored else through_json(first.state()))
    for site in (first, second):
        assert [each.amps for each in site.schedule("b")] == near([16, 0])
        assert site.step_sync(at(2), 0.2, deadline=0) == near({"a": 3.7, "b": 3.7})
        assert (site.result.status, site.result.plans["a"].sum()) == ("fallback", near(7.4))
        site.restore(through_json(site.state()))
        site.plug_in("b", kwh=5, arrival=at(3), departure=at(4))  # The plan has nothing for it.
        assert site.step_sync(at(3), 0.2, deadline=0) == near({"a": 3.7, "b": 0})
        for name in "ab":
            site.plug_in(name, kwh=5, arrival=at(4), departure=at(9))
        with pytest.raises(DeadlineError):
            site.step_sync(at(4), 0.2, deadline=0)


@pytest.mark.parametrize("trickle", [0.2, 1])
def test_a_car_that_waits_shows_nothing_of_its_phases(trickle):
    site = panel_site()
    site.plug_in("a", kwh=99, departure=at(3))
    site.step_sync(at(0), 0.2)
    site.plug_in("b", kwh=99, departure=at(3), phases="B")
    site.step_sync(at(1), 0.2, drawn_kw={"a": [trickle, 0, 0]})
    assert sum(site.amps.values()) == near(16)


def test_a_fallback_gives_a_new_car_no_more_power_than_the_plan_had():
    site = panel_site()
    for name, line in ("aA", "bB"):
        site.plug_in(name, kwh=99, departure=at(3), phases=line)
    with pytest.raises(DeadlineError, match="the site has no earlier plan"):
        site.step_sync(at(0), 0.2, deadline=0)
    site.step_sync(at(0), 0.2)
    site.unplug("a")
    site.plug_in("a", kwh=99, departure=at(3))
    # A third of the pilot is below its least current.
    assert site.step_sync(at(1), 0.2, deadline=0) == near({"a": 0, "b": 3.7})


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 8, 40, 10_034, 10_044])
def test_a_random_day_keeps_the_limits_and_loses_nothing_by_a_meter_or_a_restart(seed):
    day = random_day(seed)
    figures = judged(day)
    if day.is_easy:
        assert figures.cost[1] <= 1.1 * figures.least_cost
