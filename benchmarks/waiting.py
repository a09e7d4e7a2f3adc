"""CPU while four tanks wait on 66 ms links, on the real clock"""

import time
from pathlib import Path

from asyncmpc import load_scenario
from benchmarks.common import CentralTanks, controller_of, table, timed_step


def run(out: Path) -> None:
    table(["Method", "Wall (s)", "Share of one core"], map(line, ("apdg", "newton")))


def line(method: str) -> list[str]:
    scenario = load_scenario("tanks_tight")
    scenario = scenario.replace(settings=scenario.settings.replace(clock="real", method=method))
    controller = controller_of(scenario)
    time.sleep(0.5)  # BLAS threads spin for a while after building, which is not the step's doing.
    result, wall, cpu = timed_step(controller, scenario)
    CentralTanks(scenario).verify(result)
    return [f"`{method}`", f"{wall:.2f}", f"{cpu / wall:.1%}"]
