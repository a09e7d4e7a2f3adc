"""Cars with fewer phases than their station, and other load on single lines."""

import asyncio
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from asyncmpc import ModelError
from asyncmpc.energy import Circuit, Station
from asyncmpc.energy.replay import Session, Timeline, on_arrival, overloaded_steps, replay
from tests.energy.test_site import at, hourly, near

KW_PER_AMP = 0.4 / 3**0.5  # On one line.
PANEL = Circuit("panel", max_amps=16, volts=400)
TRIO = [Station(name, 11.1, "panel", "ABC", min_amps=6) for name in "abc"]


def hungry(phases, stations=TRIO, circuits=(PANEL,), **keys):
    site = hourly(stations, circuits, **keys)
    for name, own in zip("abc", phases, strict=False):
        site.plug_in(name, kwh=99, departure=at(4), phases=own)
    return site


@pytest.mark.parametrize("currents", [{"volts": 400, "min_amps": 6}, {}], ids=["pilot", "mean"])
@pytest.mark.parametrize(("phases", "count"), [(1, 1), ("L1+L3", 2)])
def test_a_car_with_fewer_phases_gets_its_energy(phases, count, currents):
    station = Station("a", 11.1, "grid", "ABC", **currents)
    site, kwh = hourly([station], [Circuit("grid", volts=400)], limit_kw=3.7 * count), 0
    site.plug_in("a", kwh=14 * count, departure=at(4), max_kw=3.7 * count, phases=phases)
    for hour in range(4):
        kw = site.step_sync(at(hour), 0.2)["a"]
        assert kw == near(site.amps["a"] * KW_PER_AMP * count)
        assert site.schedule("a")[0][1:] == near((kw, site.amps["a"]))
        assert site.result.inputs["a"][0] == near(kw)
        kwh += kw
    assert kwh == near(14 * count)


@pytest.mark.parametrize(
    ("phases", "amps"), [("ABC", 48), ((1, 1), 16), (("A", "BC"), 32), (("AB", "BC"), 16)]
)
def test_only_cars_whose_lines_are_known_to_differ_can_each_have_the_rating(phases, amps):
    site = hungry(phases)
    site.step_sync(at(0), 0.2)
    assert sum(site.amps.values()) == near(amps)


def test_a_rating_in_kw_counts_only_the_phases_in_use():
    site = hungry([1, 1, 1], circuits=[Circuit("panel", max_kw=9, volts=400)])
    assert site.step_sync(at(0), 0.2) == near(dict.fromkeys("abc", 3))


@pytest.mark.parametrize("currents", [{"min_amps": 6}, {"allowed_amps": range(6, 33)}])
def test_cars_that_are_booked_at_one_station_may_differ_in_their_phases(currents):
    site = hourly([Station("a", 22.2, "panel", "ABC", **currents)], [PANEL], limit_kw=7)
    site.plug_in("a", kwh=9, departure=at(1.5), phases=1)
    site.plug_in("a", kwh=20, arrival=at(1.5), departure=at(3))
    site.step_sync(at(0), 0.2)
    assert [each.amps for each in site.schedule("a")] == pytest.approx([16, 10, 0], abs=0.2)


@pytest.mark.parametrize(("kwh", "limit_kw", "amps"), [(9, 4, 0), (0, 5, 7.22)])
def test_a_car_that_is_due_nothing_still_sees_a_pilot_that_it_shares(kwh, limit_kw, amps):
    site = hourly(TRIO, [PANEL], limit_kw=limit_kw)
    site.plug_in("a", kwh=9, departure=at(1.5), phases=1)
    site.plug_in("a", kwh=kwh, arrival=at(1.5), departure=at(3))
    site.step_sync(at(0), 0.2)
    assert [each.amps for each in site.schedule("a")[:2]] == near([16, amps])
    site.step_sync(at(1), 0.2)
    assert site.amps["a"] == near(amps)


async def test_a_pilot_for_one_phase_is_not_given_to_a_car_that_comes_while_the_step_runs():
    site = hungry("AB")
    step = asyncio.create_task(site.step(at(0), 0.2))
    await asyncio.sleep(0)
    site.unplug("a")
    site.plug_in("a", kwh=9, departure=at(3))
    await step
    assert site.amps == near({"a": 0, "b": 16, "c": 0})


@pytest.mark.parametrize("stated", [None, 1, "A"])
def test_a_meter_shows_the_lines(stated):
    site = hungry([stated, stated])
    site.step_sync(at(0), 0.2)
    a, b = (site.amps[name] * KW_PER_AMP for name in "ab")
    site.step_sync(at(1), 0.2, drawn_kw={"a": [0.01, a, 0], "b": {"L3": b}})
    assert site.amps == near({"a": 16, "b": 16, "c": 0})


@pytest.mark.parametrize("reading", [[3.6] * 3, 10.8], ids=["by line", "total"])
def test_a_meter_overrules_a_driver_who_said_too_few(reading):
    site = hungry([1], limit_kw=5)
    site.step_sync(at(0), 0.2)
    site.step_sync(at(1), 0.2, drawn_kw={"a": reading})
    assert 3 * KW_PER_AMP * site.amps["a"] == near(5)


def test_a_car_that_is_said_to_have_three_phases_keeps_room_on_all():
    site = hungry([3], limit_kw=5)
    site.step_sync(at(0), 0.2)
    site.step_sync(at(1), 0.2, drawn_kw={"a": [5 / 3, 0, 0]})
    assert 3 * KW_PER_AMP * site.amps["a"] <= 5 + 1e-5


def test_other_load_counts_on_its_line_in_the_circuits_above_and_for_the_site():
    circuits = [PANEL, Circuit("house", "panel")]
    site = hungry("AB", circuits=circuits)
    site.step_sync(at(0), 0.2, load_amps={"house": [9, 0, 20]})
    assert site.amps == near({"a": 7, "b": 16, "c": 0})
    given = site.step_sync(at(1), 0.2, load_amps={"house": {"C": 10}}, limit_kw=6)
    assert sum(given.values()) == near(6 - 10 * KW_PER_AMP)


def test_other_load_may_change_over_time():
    site = hourly(TRIO, [PANEL])
    site.plug_in("a", kwh=26 * KW_PER_AMP, departure=at(3), phases="A")
    amps = pd.Series([0, 30, 6], [at(hour) for hour in range(3)])
    site.step_sync(at(0), [0.3, 0.1, 0.2], load_amps={"panel": {"A": amps, "B": 99}})
    assert [each.amps for each in site.schedule("a")] == near([16, 0, 10, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.plug_in("b", phases=4), "^phases: expected 1, 2 or 3, or lines"),
        (lambda s: s.update("a", kwh=1, phases=True), "^phases: expected 1, 2 or 3"),
        (lambda s: s.plug_in("one", phases="B"), "^phases: 'one' is wired to A, and not to B"),
        (lambda s: s.step_sync(at(0), 0.2, drawn_kw={"a": [1, 2]}), "a value for each line"),
        (lambda s: s.step_sync(at(0), 0.2, drawn_kw={"a": {"N": 2}}), "'N' names no line"),
        (lambda s: s.step_sync(at(0), 0.2, load_amps=[1, 2, 3]), "^load_amps: expected amps by"),
        (lambda s: s.step_sync(at(0), 0.2, load_amps={"panel": 3}), "a value for each line"),
        (lambda s: s.step_sync(at(0), 0.2, load_amps={"panel": {"A": -1}}), "is below 0"),
        (lambda s: s.step_sync(at(0), 0.2, load_amps={"x": [1] * 3}), "no circuit is named 'x'"),
        (lambda s: s.step_sync(at(0), 0.2, load_amps={"shed": [1] * 3}), "give that circuit its"),
    ],
)
def test_phases_that_cannot_be_are_refused(call, message):
    site = hungry([1], [*TRIO, Station("one", 3, "panel", "A")], [PANEL, Circuit("shed")])
    before = site.state()
    with pytest.raises(ModelError, match=message):
        call(site)
    assert site.state() == before


@pytest.mark.parametrize(("lines", "kwh"), [("AB", 7.39), ((1, 1), 3.7)])
def test_a_replay_judges_circuits_by_what_the_cars_draw(lines, kwh):
    cars = [Session(name, at(0), at(2), 50, own) for name, own in zip("ab", lines, strict=True)]
    timeline = Timeline.covering(cars, timedelta(hours=1), None)
    site = hourly(TRIO, [PANEL])
    planned = asyncio.run(replay(site, TRIO, cars, timeline, np.full(2, 0.2), lambda _: None))
    unplanned = on_arrival(TRIO, cars, timeline)
    assert planned.sum(axis=1) == near([kwh] * 2)
    assert unplanned.sum(axis=1) == near([7.4] * 2)
    assert overloaded_steps(TRIO, [PANEL], None, cars, timeline, planned) == 0
    assert overloaded_steps(TRIO, [PANEL], None, cars, timeline, unplanned) == 2
    roomy = [Circuit("panel", max_amps=17, volts=400)]
    assert overloaded_steps(TRIO, roomy, None, cars, timeline, unplanned) == 2 * (lines != "AB")
