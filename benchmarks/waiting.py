"""CPU while four tanks wait on 66 ms links, on the real clock"""

from pathlib import Path

from asyncmpc import load_scenario
from benchmarks.common import CentralTanks, controller_of, table, timed_step


def run(out: Path) -> None:
    table(["Method", "Wall (s)", "Share of one core"], map(line, ("apdg", "newton")))


def line(method: str) -> list[str]:
    scenario = load_scenario("tanks_tight")
    scenario = scenario.replace(settings=scenario.settings.replace(clock="real", method=method))
    result, wall, cpu = timed_step(controller_of(scenario), scenario)
    CentralTanks(scenario).verify(result)
    return [f"`{method}`", f"{wall:.2f}", f"{cpu / wall:.1%}"]
