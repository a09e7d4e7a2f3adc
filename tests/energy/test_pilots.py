"""Pilots are currents that their stations can give, and the limits hold for them."""

from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from asyncmpc import ModelError, Settings
from asyncmpc.energy import ChargingSite, Circuit, Station
from tests.energy.test_site import at, hourly, line_amps, near

PANEL = Circuit("panel", max_amps=32, volts=400)


@pytest.mark.parametrize(
    ("keys", "amps"),
    [
        ({"volts": 230}, 30),
        ({"volts": 208, "phases": "AB"}, 6900 / 208),
        ({"volts": 230, "phases": "A"}, 30),
        ({"volts": 400, "phases": "A"}, 6900 / 400 * 3**0.5),
        ({"volts": 230, "phases": "ABC"}, 10),
        ({"volts": 400, "phases": "ABC"}, 6900 / 400 / 3**0.5),
        ({"volts": 208, "phases": "ABC"}, 6900 / 208 / 3**0.5),
        ({"circuit": "panel", "phases": "ABC"}, 6900 / 400 / 3**0.5),
        ({"circuit": "norway", "phases": "ABC", "volts": 230}, 6900 / 230 / 3**0.5),
        ({}, None),
    ],
)
def test_a_pilot_follows_from_the_voltage_and_the_wiring(keys, amps):
    site = hourly([Station("a", 6.9, **keys)], [PANEL, Circuit("norway", max_kw=50, volts=230)])
    site.plug_in("a", kwh=50, departure=at(1))
    assert site.step_sync(at(0), 0.2) == near({"a": 6.9})
    assert site.amps == pytest.approx({} if amps is None else {"a": amps}, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"min_amps": 6}, r"^stations\[0\].volts: is needed for the min_amps"),
        ({"volts": 230, "min_amps": 40}, r"^stations\[0\].min_amps: .*32.17 A of its max_kw"),
        ({"volts": 230, "allowed_amps": [40]}, r"^stations\[0\].allowed_amps: leaves"),
        ({"volts": 230, "allowed_amps": 16}, "^allowed_amps: expected a list"),
        ({"volts": 0}, "^volts: must be more than 0"),
        ({"volts": 120, "phases": "A", "circuit": "panel"}, "volts: 120 does not go with the 400"),
    ],
)
def test_currents_that_cannot_be_are_refused(keys, message):
    with pytest.raises(ModelError, match=message):
        hourly([Station("a", 7.4, **keys)], [PANEL])


def test_a_car_that_is_nearly_full_or_soon_gone_still_counts_with_its_whole_pilot():
    site = hourly([Station(name, 8, volts=250, min_amps=6) for name in "abc"], limit_kw=10)
    site.plug_in("a", kwh=0.2, departure=at(1), priority=2)
    site.plug_in("b", kwh=50, departure=at(0.5), priority=1)
    site.plug_in("c", kwh=50, departure=at(1))
    assert site.step_sync(at(0), 0.2) == near({"a": 0.2, "b": 4, "c": 0})
    assert site.amps == near({"a": 6, "b": 32, "c": 0})


def test_a_lines_rating_holds_for_pilots_at_the_stations_own_voltage():
    site = hourly([Station(name, 7.36, "panel", "A", volts=230) for name in "ab"], [PANEL])
    for name in "ab":
        site.plug_in(name, kwh=50, departure=at(1))
    site.step_sync(at(0), 0.2)
    assert sum(site.amps.values()) == pytest.approx(32, abs=1e-4)


def pilots_by_hour(site, name, start, hours):
    periods = site.schedule(name)
    assert (periods[0].start, periods[0].amps, periods[-1].kw) == (start, site.amps[name], 0)
    moments = (start + timedelta(hours=hour) for hour in range(hours))
    return [[each.amps for each in periods if each.start <= moment][-1] for moment in moments]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_pilots_and_schedules_can_be_given_and_keep_every_limit(seed):
    rng, wirings = np.random.default_rng(seed), ["A", "B", "C", "AB", "ABC", "A"]
    kinds = [{"min_amps": 6}, {"allowed_amps": [8, 16]}]
    stations = [Station(str(n), 11, "panel", w, **kinds[n % 2]) for n, w in enumerate(wirings)]
    kw_per_amp = np.array([{1: 1 / 3**0.5, 2: 1, 3: 3**0.5}[len(each)] for each in wirings]) * 0.4
    site, prices = hourly(stations, [PANEL], limit_kw=20), rng.choice([0.1, 0.3], 8)
    for station in stations:
        site.plug_in(station.name, kwh=rng.uniform(3, 30), departure=at(rng.uniform(2, 8)))
    for hour in range(3):
        site.step_sync(at(hour), prices[hour:])
        amps = np.array([pilots_by_hour(site, each.name, at(hour), 8) for each in stations])
        assert ((amps[::2] == 0) | (amps[::2] >= 6)).all()
        assert set(amps[1::2].ravel()) <= {0, 8, 16}
        assert 12 < (kw_per_amp @ amps).max() <= 20 + 1e-5
        assert max(line_amps(wirings, kw_per_amp * each, 400).max() for each in amps.T) <= 32 + 1e-4


def test_a_schedule_delivers_a_small_request_in_the_cheap_hours_across_a_change_of_the_clocks():
    site, start = hourly([Station("a", 8, volts=250, min_amps=6)]), at(27 * 24)
    start = start.replace(tzinfo=ZoneInfo("Europe/Oslo"))
    assert site.schedule("a") == []
    site.plug_in("a", kwh=3, departure=start + timedelta(hours=12))
    site.step_sync(start, [0.3, 0.3, 0.3, 0.1])
    periods = site.schedule("a")
    assert (periods[1].start.hour, periods[1].amps) == (4, 6)
    hours = np.diff([each.start.timestamp() for each in periods]) / 3600
    assert hours @ [each.kw for each in periods[:-1]] == near(3)


def bill_of_a_car(kwh, prices, minutes=60, **keys):
    """For a stay of one hour for each of the prices."""
    site = ChargingSite(
        [Station("a", 7.36, volts=230, **keys)],
        step_minutes=minutes,
        settings=Settings(clock="virtual"),
    )
    site.plug_in("a", kwh=kwh, departure=at(len(prices)))
    prices, hours = np.repeat(prices, 60 // minutes), minutes / 60
    drawn = [site.step_sync(at(k * hours), prices[k:])["a"] * hours for k in range(len(prices))]
    assert sum(drawn) == pytest.approx(kwh, abs=1e-3)
    return prices @ drawn


@pytest.mark.parametrize(
    ("kwh", "keys"),
    [
        (8, {"min_amps": 6}),
        (7.4, {"min_amps": 6}),
        (0.1, {"min_amps": 6}),
        (9.1, {"allowed_amps": [8, 32]}),
        pytest.param(5.6, {"min_amps": 6, "minutes": 15}, marks=pytest.mark.slow),
    ],
)
def test_a_remainder_below_a_pilot_costs_only_what_the_car_takes(kwh, keys):
    assert bill_of_a_car(kwh, [0.3, 0.1, 0.1, 0.1, 0.5, 0.5], **keys) == pytest.approx(0.1 * kwh)


def test_a_gap_in_pyarrow_readings_is_no_reading():
    site = hourly([Station(name, 7.36, volts=230) for name in "ab"])
    for name in "ab":
        site.plug_in(name, kwh=20, departure=at(2))
    site.step_sync(at(0), 0.2)
    site.step_sync(at(1), 0.2, drawn_kw=pd.Series({"a": None, "b": 0}, dtype="double[pyarrow]"))
    assert site.remaining_kwh["a"] == pytest.approx(20 - 2 * 7.36)
    assert site.remaining_kwh["b"] > 20 - 7.36


@pytest.mark.parametrize("comes", [0, 2 / 3])
def test_a_total_shows_more_phases_than_were_stated_however_late_the_car_came(comes):
    site = hourly([Station("a", 11.1, phases="ABC", volts=400, min_amps=6)], limit_kw=5)
    site.plug_in("a", kwh=30, arrival=at(comes), departure=at(3), phases=1)
    drawn = 3 * site.step_sync(at(0), 0.2)["a"]
    site.step_sync(at(1), 0.2, drawn_kw={"a": drawn})
    assert site.amps["a"] * 400 * 3**0.5 == pytest.approx(5000, rel=1e-3)


def test_a_ragged_reading_is_refused_by_name():
    site = hourly([Station("a", 11.1, phases="ABC", volts=400)])
    with pytest.raises(ModelError, match=r"^drawn_kw\['a'\]: "):
        site.step_sync(at(0), 0.2, drawn_kw={"a": [1, [2, 3], 0]})
