"""What the checks add to an algorithm, beside a run that an observer stops once it is accurate"""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import networkx

from asyncmpc import Controller, Network, Scenario, load_scenario
from asyncmpc.algorithms import tracking_admm
from asyncmpc.experiments import run as observe
from asyncmpc.experiments import running
from asyncmpc.experiments.study import Study
from benchmarks.common import DEFAULT_PACE, table, tanks
from tests.helpers.random_algorithms import tracking

DELAY = 0.05
REPEATS = 5


def cases() -> list[tuple[Callable, str, Scenario]]:
    shipped = load_scenario("tanks_tight")
    quick = shipped.replace(settings=shipped.settings.replace(**DEFAULT_PACE))
    return [
        (tracking, "`tanks_tight`", shipped),
        (tracking, "The same, reusing active sets", quick),
        (tracking_admm, "32 tanks", tanks(32, Network.exponential(32))),
        (tracking_admm, "`tanks_tight`", shipped),
        (tracking_admm, "`ev_overnight`", load_scenario("ev_overnight")),
        (tracking_admm, "`depot`", load_scenario("depot")),
    ]


def observed(algorithm: Callable, scenario: Scenario) -> tuple[float, float]:
    """The CPU after the central solve, and the time, until the plans are accurate for good."""
    seconds = asyncio.run(observe(algorithm, scenario)).time_to_accuracy
    started = []

    def begin(*arguments: object) -> Study:
        started.append(time.process_time())
        return Study(*arguments)

    def cpu() -> float:
        with patch.object(running, "Study", begin):
            asyncio.run(observe(algorithm, scenario, time_limit=seconds))
        return time.process_time() - started[-1]

    return min(cpu() for _ in range(REPEATS)), seconds


def certified(algorithm: Callable, scenario: Scenario) -> tuple[float, float]:
    problem, network, settings = scenario.problem, scenario.network, scenario.settings
    cpu = []
    for _ in range(REPEATS):
        controller = Controller(problem, network, settings, algorithm=algorithm)
        started = time.process_time()
        result = controller.step_sync(scenario.initial_states)
        cpu.append(time.process_time() - started)
    assert (result.status, result.method) == ("certified", algorithm.__name__)
    return min(cpu), result.solve_time


def line(algorithm: Callable, label: str, scenario: Scenario) -> list[str]:
    scenario = scenario.replace(network=scenario.network.replace(delay=DELAY, jitter=0))
    cpu, seconds = observed(algorithm, scenario)
    with_checks, until_certified = certified(algorithm, scenario)
    links = asyncio.run(observe(algorithm, scenario, time_limit=DELAY)).trace.links
    diameter = networkx.diameter(networkx.DiGraph(links))
    added = (until_certified - seconds) / DELAY
    figures = [f"{with_checks / cpu - 1:.0%}", f"{seconds / DELAY:.0f}", f"{added:.0f}"]
    return [f"`{algorithm.__name__}`", label, *figures, f"{added / diameter:.1f}"]


def run(out: Path) -> None:
    headings = ["CPU added", "Link delays until accurate", "Added", "In diameters"]
    table(["Algorithm", "Fleet", *headings], (line(*case) for case in cases()))
