"""A charging site whose hardware changes."""

import json
from datetime import datetime, timedelta

import pytest

from asyncmpc import ModelError, Network, Settings
from asyncmpc.energy import ChargingSite, Circuit, Station

NOW = datetime(2026, 3, 2, 8)
HOUR = timedelta(hours=1)
STATIONS = [Station("a", 10), Station("b", 10)]


def site_of(stations, circuits=(), **options):
    settings = Settings(clock="virtual")
    return ChargingSite(stations, circuits, step_minutes=60, settings=settings, **options)


def while_running(site, stations, circuits=None):
    return site, site.reconfigure(stations, circuits)


def by_restart(site, stations, circuits=()):
    restarted = site_of(stations, circuits, limit_kw=site.limit_kw, demand_charge=5)
    return restarted, restarted.restore(json.loads(json.dumps(site.state())), strict=False)


@pytest.fixture(params=[while_running, pytest.param(by_restart, marks=pytest.mark.slow)])
def change(request):
    return request.param


def busy_site():
    site = site_of(STATIONS, limit_kw=20, demand_charge=5)
    site.plug_in("a", kwh=8, departure=NOW + 2 * HOUR)
    site.plug_in("b", kwh=8, departure=NOW + 2 * HOUR)
    assert sum(site.step_sync(NOW, 0.2).values()) == pytest.approx(8, abs=1e-3)
    return site


def test_stays_and_the_paid_peak_are_kept(change):
    site = busy_site()
    left = site.remaining_kwh["a"]
    stations = [Station("c", 10), Station("a", 11, "panel")]
    site, dropped = change(site, stations, [Circuit("panel", max_kw=9)])
    assert dropped[0] == "'b' is gone, and with it 1 stay."
    assert "last plan" in dropped[1]
    assert (site.remaining_kwh, site.result) == ({"a": left}, None)
    assert site.schedule("a")[-1] == (NOW + HOUR, 0, None)
    # The cheap hour is filled up to the peak that is paid for, and no further.
    site.plug_in("c", kwh=6, departure=NOW + 4 * HOUR)
    assert sum(site.step_sync(NOW + HOUR, [0.1, 0.2]).values()) == pytest.approx(8, abs=1e-3)


def test_another_order_drops_nothing(change):
    site = busy_site()
    schedule = site.schedule("a")
    site, dropped = change(site, STATIONS[::-1])
    assert (dropped, site.schedule("a")) == ((), schedule)


def test_a_station_that_changes_while_offline_has_its_full_power_reserved(change):
    site = site_of(STATIONS, limit_kw=20, demand_charge=5)
    site.offline("a", kw=3)
    site, dropped = change(site, [Station("a", 15), STATIONS[1]])
    site.plug_in("b", kwh=10, departure=NOW + HOUR)
    assert site.step_sync(NOW, 0.2)["b"] == pytest.approx(5, abs=1e-3)
    assert "changed while offline" in dropped[0]


def test_a_car_forgets_its_phases_at_a_station_that_has_one_line(change):
    site = site_of([Station("a", 11, phases="ABC", volts=400)])
    site.plug_in("a", kwh=20, departure=NOW + HOUR, phases="B")
    site, dropped = change(site, [Station("a", 3.68, phases="A", volts=230)])
    assert site.step_sync(NOW, 0.2)["a"] == pytest.approx(3.68, abs=1e-3)
    assert "phases" in dropped[0]


def test_a_refusal_changes_nothing():
    site = site_of(STATIONS, network=Network.ring(2))
    site.plug_in("a", kwh=8)
    before = site.state()
    for call, message in [
        (lambda: site.reconfigure([]), "^stations: is empty"),
        (lambda: site.reconfigure(STATIONS[0]), "^stations: expected a list"),
        (lambda: site.reconfigure(STATIONS, ["panel"]), "^circuits: expected a list"),
        (lambda: site.reconfigure([*STATIONS, Station("c", 1)]), "^network: has no link to 'c'"),
        (lambda: site.restore(site_of(STATIONS[:1]).state()), "pass strict=False"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()
        assert site.state() == before
    assert site.reconfigure([*STATIONS, Station("c", 1)], network=Network.ring(3)) == ()
