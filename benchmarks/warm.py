"""Link delays over whole closed loops, warm against cold"""

import asyncio
from pathlib import Path

import numpy as np

from asyncmpc import load_scenario, simulate
from benchmarks.common import table
from tests.helpers.reference import Reference

CASES = [
    *(("ev_overnight", method) for method in ("apdg", "newton", "interior")),
    *((name, "interior") for name in ("depot", "solar_street", "heat_pump_street")),
]


def run(out: Path) -> None:
    table(["Scenario", "Method", "Cold", "Warm", "Saved"], (line(*case) for case in CASES))


def line(name: str, method: str) -> list[str]:
    scenario, totals = load_scenario(name), []
    for warm in (False, True):
        settings = scenario.settings.replace(method=method, warm_start=warm, handover=False)
        if method == "interior":  # So that the limits are judged exactly as written.
            settings = settings.replace(margin=0)
        run = asyncio.run(simulate(scenario.replace(settings=settings)))
        floor = Reference(scenario.problem, settings).floor
        for time, result in enumerate(run.results):
            Reference(scenario.problem, settings, time, floor=floor).verify(result)
            floor = np.maximum(floor, run.shared_use[time])
        totals.append(run.solve_times.sum() / scenario.network.delay)
    saved = f"{1 - totals[1] / totals[0]:.0%}"
    return [f"`{name}`", f"`{method}`", *(f"{each:.0f}" for each in totals), saved]
