"""What the observer, its history and the count of bytes add to the CPU of an experiment"""

import asyncio
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest.mock import patch

from asyncmpc import Scenario, load_scenario
from asyncmpc.algorithms import consensus_admm, psdg, tracking_admm
from asyncmpc.experiments import observer, running
from asyncmpc.experiments.study import Study
from benchmarks.common import table

REPEATS = 5
CASES = [
    ("`psdg`", psdg, "tanks_tight", 60),
    ("`apdg`", "apdg", "tanks_tight", 60),
    ("`interior`", "interior", "depot", 60),
    ("`tracking_admm`", partial(tracking_admm, iterations=40), "ev_overnight", 60),
    ("`consensus_admm`", partial(consensus_admm, iterations=40), "platoon", 60),
]


def cpu_of(algorithm: object, scenario: Scenario, seconds: float, *, is_observed: bool) -> float:
    """Of the run itself. The central solve comes before it, whatever its length."""
    started = []

    def begin(*arguments: object, **keys: object) -> observer.Observer:
        started.append(time.process_time())
        return observer.Observer(*arguments, **keys)

    with ExitStack() as patches:
        patches.enter_context(patch.object(running, "Observer", begin))
        if not is_observed:
            patches.enter_context(patch.object(Study, "report", lambda *_: None))
            patches.enter_context(patch.object(running._ObservedStep, "_show", lambda *_: None))
        asyncio.run(running.run(algorithm, scenario, seconds, observer_stops=False))
    return time.process_time() - started[0]


def line(name: str, algorithm: object, scenario: str, seconds: float) -> list[str]:
    one = partial(cpu_of, algorithm, load_scenario(scenario), seconds)
    pairs = [(one(is_observed=False), one(is_observed=True)) for _ in range(REPEATS)]
    alone, observed = map(min, zip(*pairs, strict=True))
    return [name, f"`{scenario}`", f"{alone:.2f}", f"{observed / alone - 1:.0%}"]


def run(out: Path) -> None:
    table(["Algorithm", "Scenario", "CPU alone (s)", "Added"], (line(*case) for case in CASES))
