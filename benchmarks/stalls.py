"""The longest that a step holds up the event loop, on the real clock"""

import asyncio
import gc
import time
from collections.abc import Callable, Coroutine
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from asyncmpc import Controller, Network, Settings
from asyncmpc.energy import ChargingSite, Station
from benchmarks.common import table, tanks, unhindered
from benchmarks.platoons import cars, with_neighbours
from benchmarks.stores import Stores
from tests.helpers.nonlinear import CASES

STEPS = 7


async def longest_stall(step: Coroutine) -> tuple[float, float]:
    """The most CPU time, and the most wall time, between two turns of another task."""
    task = asyncio.create_task(step)
    cpu = wall = 0.0
    while not task.done():
        cpu_before, wall_before = time.thread_time(), time.perf_counter()
        await asyncio.sleep(0.001)
        cpu = max(cpu, time.thread_time() - cpu_before)
        wall = max(wall, time.perf_counter() - wall_before)
    task.result()
    return cpu, wall


async def figures(step: Callable[[], Coroutine]) -> list[str]:
    gc.collect()
    gc.freeze()  # Or else a full collection of all that this process has imported would count.
    stalls = [await longest_stall(step()) for _ in range(STEPS)]
    return [
        f"{1e3 * median(each):.0f}, {1e3 * max(each):.0f}" for each in zip(*stalls, strict=True)
    ]


def site_of(count: int) -> Callable[[], Coroutine]:
    site = ChargingSite([Station(f"s{at}", 11) for at in range(count)], limit_kw=3 * count)
    now = datetime(2026, 3, 2, 8)
    for at in range(count):
        site.plug_in(f"s{at}", kwh=10 + at % 9, departure=now + timedelta(hours=6 + at % 5))
    return partial(site.step, now, prices=np.repeat([0.3, 0.2, 0.4, 0.1], 10))


def steps() -> dict[str, Callable[[], Coroutine]]:
    garage, small, platoon = Stores.of("cars", 80, 96), unhindered(tanks(80)), cars(80)
    problem, reactors = garage.controller(Network()).problem, CASES["reactors"]
    going_on = Controller(problem, settings=Settings(on_failure="continue"))
    return {
        "80 cars, horizon 96": partial(Controller(problem).step, garage.first),
        'The same with `on_failure="continue"`': partial(going_on.step, garage.first),
        "A `ChargingSite` with 80 cars": site_of(80),
        "80 tanks under `apdg`": partial(Controller(small.problem).step, small.initial_states),
        "A platoon of 80": partial(
            Controller(with_neighbours(platoon)).step, [car.x0 for car in platoon]
        ),
        "3 nonlinear reactors": partial(Controller(reactors.problem()).step, reactors.starts),
    }


def run(out: Path) -> None:
    lines = ([name, *asyncio.run(figures(step))] for name, step in steps().items())
    table(["Fleet", "CPU (ms): median, worst", "Wall (ms): median, worst"], lines)
