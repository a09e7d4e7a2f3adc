"""The longest that a step holds up the event loop, on the real clock"""

import asyncio
import gc
import time
from pathlib import Path
from statistics import median

from asyncmpc import Controller, Network, Settings
from benchmarks.common import table, tanks, unhindered
from benchmarks.platoons import cars, with_neighbours
from benchmarks.stores import Stores
from tests.helpers.nonlinear import CASES

STEPS = 7


async def longest_stall(controller: Controller, states: object) -> tuple[float, float]:
    """In one step: the most CPU time, and the most wall time, between two turns of another task."""
    step = asyncio.create_task(controller.step(states))
    cpu = wall = 0.0
    while not step.done():
        cpu_before, wall_before = time.thread_time(), time.perf_counter()
        await asyncio.sleep(0.001)
        cpu = max(cpu, time.thread_time() - cpu_before)
        wall = max(wall, time.perf_counter() - wall_before)
    assert step.result().status in ("certified", "linearised")
    return cpu, wall


async def figures(controller: Controller, states: object) -> list[str]:
    gc.collect()
    gc.freeze()  # Or else a full collection of all that this process has imported would count.
    async with controller:
        stalls = [await longest_stall(controller, states) for _ in range(STEPS)]
    return [
        f"{1e3 * median(each):.0f}, {1e3 * max(each):.0f}" for each in zip(*stalls, strict=True)
    ]


def fleets() -> dict[str, tuple[Controller, object]]:
    garage, small, platoon = Stores.of("cars", 80, 96), unhindered(tanks(80)), cars(80)
    problem, reactors = garage.controller(Network()).problem, CASES["reactors"]
    return {
        "80 cars, horizon 96": (Controller(problem), garage.first),
        'The same with `on_failure="continue"`': (
            Controller(problem, settings=Settings(on_failure="continue")),
            garage.first,
        ),
        "80 tanks under `apdg`": (Controller(small.problem), small.initial_states),
        "A platoon of 80": (Controller(with_neighbours(platoon)), [car.x0 for car in platoon]),
        "3 nonlinear reactors": (Controller(reactors.problem()), reactors.starts),
    }


def run(out: Path) -> None:
    lines = ([name, *asyncio.run(figures(*fleet))] for name, fleet in fleets().items())
    table(["Fleet", "CPU (ms): median, worst", "Wall (ms): median, worst"], lines)
