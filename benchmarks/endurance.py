"""Memory, tasks and threads over 5,000 closed-loop steps on the real clock"""

import asyncio
import gc
import threading
from pathlib import Path

import numpy as np
import psutil

from asyncmpc import load_scenario
from benchmarks.common import controller_of, table, unhindered

STEPS, EVERY = 5_000, 1_000


async def loop() -> list[list[object]]:
    scenario = unhindered(load_scenario("tanks_tight"))
    scenario = scenario.replace(settings=scenario.settings.replace(warm_start=True))
    chance, lines, binding = np.random.default_rng(0), [], 0
    async with controller_of(scenario) as controller:
        for step in range(STEPS):
            if step % 5 == 0:  # Upset the tanks again, so that the limit keeps binding.
                states = np.array(scenario.initial_states) * chance.uniform(0.9, 1, (4, 1))
            # Some steps get no time at all, so that fallbacks and abandoned solves are covered.
            result = await controller.step(states, deadline=0 if step % 10 == 2 else None)
            assert abs(sum(result.inputs)[0]) <= 1
            binding += bool(result.prices.any())
            states = [path[1] for path in result.predicted_states]
            if (step + 1) % EVERY == 0:
                memory = f"{psutil.Process().memory_info().rss / 2**20:.1f}"
                gc.collect()
                counts = [len(gc.get_objects()), len(asyncio.all_tasks()), threading.active_count()]
                lines.append([step + 1, binding, memory, *counts])
    return lines


def run(out: Path) -> None:
    headings = ["Steps", "With a price", "Memory (MB)", "Python objects", "Tasks", "Threads"]
    table(headings, asyncio.run(loop()))
