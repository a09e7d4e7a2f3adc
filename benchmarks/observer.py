"""What the observer and its history add to the CPU of an experiment"""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

from asyncmpc import load_scenario
from asyncmpc.algorithms import consensus_admm, psdg, tracking_admm
from asyncmpc.experiments import running
from asyncmpc.experiments.study import Study
from benchmarks.common import table

CASES = [
    (psdg, "tanks_tight"),
    (tracking_admm, "ev_overnight"),
    (consensus_admm, "platoon"),
    ("apdg", "tanks_tight"),
    ("interior", "depot"),
    ("interior", "platoon"),
]


def timed(function: Callable, seconds: list[float]) -> Callable:
    def wrapper(*arguments: object) -> None:
        started = time.thread_time()
        function(*arguments)
        seconds.append(time.thread_time() - started)

    return wrapper


def line(algorithm: Callable | str, scenario: str) -> list[str]:
    """Of one run, from the end of the central solve, whose time does not grow with the run."""
    observing: list[float] = []
    started = []

    def begin(*arguments: object) -> Study:
        started.append(time.process_time())
        return Study(*arguments)

    is_method = isinstance(algorithm, str)
    owner, name = (running._ObservedStep, "_show") if is_method else (Study, "report")
    with (
        patch.object(running, "Study", begin),
        patch.object(owner, name, timed(getattr(owner, name), observing)),
    ):
        result = asyncio.run(running.run(algorithm, load_scenario(scenario), time_limit=60))
    alone = time.process_time() - started[0] - sum(observing)
    return [f"`{result.method}`", f"`{scenario}`", f"{alone:.2f}", f"{sum(observing) / alone:.0%}"]


def run(out: Path) -> None:
    table(["Algorithm", "Scenario", "CPU alone (s)", "Added"], (line(*case) for case in CASES))
