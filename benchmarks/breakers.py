"""A step of a charging site with a breaker for each station, and without"""

import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from asyncmpc import Settings
from asyncmpc.energy import ChargingSite, Circuit, Station
from benchmarks.common import table

START = datetime(2026, 3, 2, 18)
STATION_KW = 22.2
MAIN_KW_PER_STATION = 3.3
KW_PER_AMP = 0.4 * 3**0.5  # On three lines.
# The cars crowd into the cheapest hours, so that the main and the small breakers bind.
PRICES = [0.34, 0.32, 0.28, 0.24, 0.2, 0.18, 0.16, 0.15]
BREAKERS = {
    "40 A, which cannot bind": {"max_amps": 40},
    "16 A, which binds": {"max_amps": 16},
    "11 kW, which binds": {"max_kw": 11},
}


def cpu_seconds(count: int, rating: dict[str, float] | None, **currents: float) -> float:
    """To build the site and take its first step, with a car at each station."""
    started, chance = time.process_time(), np.random.default_rng(count)
    main_kw, names = MAIN_KW_PER_STATION * count, [str(each) for each in range(count)]
    circuits = [Circuit("main", max_kw=main_kw, volts=400)]
    if rating:
        circuits += [Circuit(name, "main", volts=400, **rating) for name in names]
    stations = [
        Station(name, STATION_KW, name if rating else "main", "ABC", **currents) for name in names
    ]
    site = ChargingSite(stations, circuits, step_minutes=60, settings=Settings(clock="virtual"))
    wanted = chance.uniform(10, 30, count)
    for name, kwh in zip(names, wanted, strict=True):
        site.plug_in(name, kwh=kwh, departure=START + timedelta(hours=int(chance.integers(3, 9))))
    site.step_sync(START, PRICES)
    seconds = time.process_time() - started

    kw = np.array([plan[:, 0] for plan in site.result.plans])
    assert site.result.status in (("certified", "rounded") if currents else ("certified",))
    assert np.allclose(kw.sum(axis=1), wanted, atol=0.05)
    assert main_kw * 0.999 < kw.sum(axis=0).max() < main_kw + 1e-6, "the main must bind, and hold"
    if rating:
        most = min(rating.get("max_kw") or rating["max_amps"] * KW_PER_AMP, STATION_KW)
        assert kw.max() < most + 1e-6
        assert most == STATION_KW or kw.max() > 0.99 * most, "no breaker binds"
    return seconds


def line(count: int, repeats: int, **currents: float) -> list[object]:
    ratings = [None, *BREAKERS.values()]
    runs = [[cpu_seconds(count, each, **currents) for each in ratings] for _ in range(repeats)]
    without, *others = np.min(runs, axis=0)
    label = f"{count:,}" + (" with `min_amps`" if currents else "")
    return [label, f"{without:.1f}", *(f"{each / without:.2f}" for each in others)]


def run(out: Path) -> None:
    cases = [(120, 2, {}), (120, 2, {"min_amps": 6}), (1000, 1, {})]
    lines = (line(count, repeats, **currents) for count, repeats, currents in cases)
    table(["Stations", "No breakers (CPU s)", *BREAKERS], lines)
