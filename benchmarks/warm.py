"""Link delays over the closed loop of `ev_overnight`, warm against cold"""

import asyncio
from pathlib import Path

from asyncmpc import load_scenario, simulate
from benchmarks.common import table
from tests.helpers.reference import Reference


def run(out: Path) -> None:
    table(["Method", "Cold", "Warm", "Saved"], map(line, ("apdg", "newton")))


def line(method: str) -> list[str]:
    scenario, totals = load_scenario("ev_overnight"), []
    for warm in (False, True):
        settings = scenario.settings.replace(method=method, warm_start=warm, handover=False)
        run = asyncio.run(simulate(scenario.replace(settings=settings)))
        for time, result in enumerate(run.results):
            Reference(scenario.problem, settings, time).verify(result)
        totals.append(run.solve_times.sum() / scenario.network.delay)
    return [f"`{method}`", *(f"{t:.0f}" for t in totals), f"{1 - totals[1] / totals[0]:.0%}"]
