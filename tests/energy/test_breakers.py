"""Circuits that only one planned station loads, and those that cannot bind."""

import json
from datetime import timedelta

import numpy as np
import pytest

from asyncmpc import ModelError, Network, Settings
from asyncmpc.energy import ChargingSite, Circuit, Station
from asyncmpc.energy.replay import Session, Timeline, on_arrival, overloaded_steps, replay
from tests.energy.test_site import at, hourly, near

KW_PER_AMP = 0.4 / 3**0.5  # On one line.
ROUND_OFF = 1e-6
CURRENTS = [{}, {"volts": 400}, {"min_amps": 6}, {"allowed_amps": [6, 10, 16, 32]}]


def shared_rows(site):
    return site.result.prices.shape[1]


def with_breakers(count, main_kw, currents=None, **rating):
    circuits = [Circuit(f"b{n}", "main", volts=400, **rating) for n in range(count)]
    stations = [Station(f"s{n}", 22.2, f"b{n}", "ABC", **currents or {}) for n in range(count)]
    return stations, [Circuit("main", max_kw=main_kw), *circuits]


def hungry(stations, circuits, hours=2, **keys):
    site = hourly(stations, circuits, **keys)
    for station in stations:
        site.plug_in(station.name, kwh=99, departure=at(hours))
    return site


@pytest.mark.parametrize("currents", CURRENTS, ids=str)
@pytest.mark.parametrize("rating", [{"max_amps": 16}, {"max_kw": 48 * KW_PER_AMP}], ids=str)
def test_breakers_bind_beside_a_main_that_binds_and_add_no_row(rating, currents):
    site = hungry(*with_breakers(2, 66 * KW_PER_AMP, currents, **rating), hours=1)
    site.update("s0", priority=1)
    site.step_sync(at(0), 0.2)
    assert site.amps == near({"s0": 16, "s1": 6})
    assert site.amps["s0"] <= 16 + ROUND_OFF
    assert shared_rows(site) == 1


def test_a_panel_that_its_breakers_protect_is_left_out():
    circuits = [Circuit(f"panel {n}", max_kw=10) for n in range(2)]
    circuits += [Circuit(f"b{n}", f"panel {n % 2}", max_kw=5) for n in range(4)]
    site = hungry([Station(f"s{n}", 11, f"b{n}") for n in range(4)], circuits, limit_kw=16)
    assert list(site.step_sync(at(0), 0.2).values()) == near([4] * 4)
    assert shared_rows(site) == 1


def test_each_line_of_a_circuit_may_be_one_stations_own():
    stations = [Station(line, 7.4, "panel", line) for line in "ABC"]
    site = hungry(stations, [Circuit("panel", max_amps=16, volts=400)])
    site.step_sync(at(0), 0.2)
    assert site.amps == near(dict.fromkeys("ABC", 16))
    assert shared_rows(site) == 1


def test_a_circuit_is_shared_only_while_two_of_its_stations_are_planned():
    stations = [Station(name, 11, "twin") for name in "ab"]
    site = hungry(stations, [Circuit("twin", max_kw=10)], hours=9, limit_kw=15)
    assert site.step_sync(at(0), 0.2) == near({"a": 5, "b": 5})
    assert shared_rows(site) == 2
    site.offline("b", kw=3)
    assert site.step_sync(at(1), 0.2) == near({"a": 7, "b": 3})
    assert shared_rows(site) == 1


@pytest.mark.parametrize("kwh", [(6, 4), (7, 7)], ids=["enough", "short"])
def test_two_cars_in_one_step_share_their_stations_breaker(kwh):
    site = hourly([Station("a", 22, "breaker")], [Circuit("breaker", max_kw=8)])
    site.plug_in("a", kwh=kwh[0], departure=at(0.5))
    site.plug_in("a", kwh=kwh[1], arrival=at(0.5), departure=at(1 if sum(kwh) > 10 else 2))
    kw = site.step_sync(at(0), [0.1, 0.3])["a"]
    assert 7.95 < kw <= 8 + ROUND_OFF
    assert site.result.inputs["a"] == near([6, 2] if sum(kwh) == 10 else [4, 4])


def test_a_breaker_holds_for_a_car_that_only_shares_the_pilot():
    station = Station("a", 22.2, "breaker", "ABC", min_amps=6)
    site = hourly([station], [Circuit("breaker", max_kw=5, volts=400)])
    site.plug_in("a", kwh=9, departure=at(0.5), phases=1)
    site.plug_in("a", kwh=0, arrival=at(0.5), departure=at(3))
    site.step_sync(at(0), 0.2)
    assert site.amps["a"] == near(5 / 3 / KW_PER_AMP)


@pytest.mark.parametrize("currents", CURRENTS[:2], ids=str)
def test_other_load_on_a_breaker_counts_at_every_step_even_of_joined_stages(currents):
    other = np.random.default_rng(0).choice([0, 4, 9], 150)
    site = hourly(*with_breakers(1, 99, currents, max_amps=16))
    site.plug_in("s0", kwh=9999, departure=at(len(other)))
    site.step_sync(at(0), 0.2, load_amps={"b0": {"L2": other}})
    amps = site.result.plans["s0"][:, 0] / 3 / KW_PER_AMP
    assert amps[:40] == near(16 - other[:40])
    assert (amps + other).max() <= 16 + ROUND_OFF


def test_a_restored_site_falls_back_within_its_breakers():
    hardware = with_breakers(2, 20, max_amps=16)
    site = hungry(*hardware, hours=4)
    site.step_sync(at(0), 0.2)
    settings = Settings(clock="virtual", on_failure="stop")
    again = ChargingSite(*hardware, step_minutes=60, network=Network(delay=1), settings=settings)
    again.restore(json.loads(json.dumps(site.state())))
    power = again.step_sync(at(1), 0.2, load_amps={"b0": [10, 0, 0]}, deadline=0.5)
    assert again.result.status == "fallback"
    assert power == near({"s0": 18 * KW_PER_AMP, "s1": 10})


async def test_a_replay_keeps_the_breakers_that_charging_on_arrival_breaks():
    stations, circuits = with_breakers(2, 50, max_amps=16)
    sessions = [Session("s0", at(0), at(2), 20), Session("s1", at(1), at(3), 7, phases="B")]
    timeline = Timeline.covering(sessions, timedelta(hours=1), None)
    site, prices = hourly(stations, circuits), np.full(3, 0.2)
    planned = await replay(site, stations, sessions, timeline, prices, lambda steps: None)
    assert planned.sum(axis=0) == near([20, 7])
    for power, count in (planned, 0), (on_arrival(stations, sessions, timeline), 2):
        assert overloaded_steps(stations, circuits, None, sessions, timeline, power) == count


@pytest.mark.slow
def test_hundreds_of_breakers_bind_beside_one_shared_row():
    stations, circuits = with_breakers(520, 4000, max_amps=16)
    site = hungry(stations, circuits, hours=1)
    for station in stations[:300]:
        site.update(station.name, priority=1)
    power = np.array(list(site.step_sync(at(0), 0.2).values()))
    assert power[:300] == near(48 * KW_PER_AMP)
    assert 3999 < power.sum() <= 4000 + ROUND_OFF
    assert shared_rows(site) == 1


def twins(count):
    circuits = [Circuit(f"twin {n}", max_kw=10 + n) for n in range(count)]
    return hungry([Station(f"s{n}", 11, f"twin {n // 2}") for n in range(2 * count)], circuits)


def test_facets_that_are_too_many_for_a_polytope_become_rows(monkeypatch):
    monkeypatch.setattr("asyncmpc.energy.site_problem.MOST_SHARED_FACETS", 1)
    assert list(twins(2).step_sync(at(0), 0.2).values()) == near([5, 5, 5.5, 5.5])


def test_too_many_circuits_that_are_really_shared_are_refused(monkeypatch):
    monkeypatch.setattr("asyncmpc.energy.site_problem.MOST_SHARED_ROWS", 2)
    site = twins(3)
    before = site.state()
    with pytest.raises(ModelError, match="3 shared rows .* split the site") as refusal:
        site.step_sync(at(0), 0.2)
    assert refusal.value.field == "circuits"
    assert site.state() == before
