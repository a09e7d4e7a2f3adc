"""CPU while four tanks wait on 66 ms links, on the real clock"""

from pathlib import Path

from asyncmpc import load_scenario
from benchmarks.common import DEFAULT_PACE, CentralTanks, controller_of, table, timed_step


def run(out: Path) -> None:
    paces = {"default": DEFAULT_PACE, "cvxopt at every update, no rest": {}}
    lines = (
        [f"`{method}`", name, *figures(method, pace)]
        for name, pace in paces.items()
        for method in ("apdg", "newton")
    )
    table(["Method", "Pace", "Wall (s)", "Share of one core"], lines)


def figures(method: str, pace: dict[str, object]) -> list[str]:
    scenario = load_scenario("tanks_tight")
    settings = scenario.settings.replace(clock="real", method=method, **pace)
    scenario = scenario.replace(settings=settings)
    controller = controller_of(scenario)
    result, wall, cpu = timed_step(controller, scenario)
    CentralTanks(scenario).verify(result)
    return [f"{wall:.2f}", f"{cpu / wall:.1%}"]
