"""Random closed loops of switched devices, judged against central MILPs"""

from collections import Counter
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from asyncmpc.protocol.interior.agent import AgentWorker
from benchmarks.common import require_no_fault, table, trials
from tests.helpers.random_switches import Judged, excess_of_a_run, random_run

RUNS = {"apart": 150, "coupled": 60}
WHOLE_RUNS = 30
ENDINGS = ["done", "refuted", "no verdict", "fault"]
FIGURES = ["Mean excess", "Median", "99th percentile", "Worst"]


def trial(seed: int, plants: str) -> Judged:
    try:
        judged = random_run(seed, coupled=plants == "coupled")
    except AssertionError:
        judged = Judged("fault")
    if judged.ending not in ENDINGS[:2]:
        print(f"{plants}, seed {seed}: {judged.ending}", flush=True)
    return judged


def figures(excess: np.ndarray) -> list[str]:
    return [f"{each:.2%}" for each in (np.mean(excess), *np.quantile(excess, [0.5, 0.99, 1]))]


def without_looking_ahead(seed: int, **kind: bool) -> float:
    with patch.object(AgentWorker, "_looks_ahead", lambda *_: False):
        return excess_of_a_run(seed, **kind)


def whole_runs() -> None:
    """The bill of a closed loop, beside the MILP in which every stage is exact."""
    lines = []
    for key, has_dwell_times in (("min_on", True), ("u_least", False)):
        for is_limited in (False, True):
            kind = {"has_dwell_times": has_dwell_times, "is_limited": is_limited}
            excess = trials(partial(excess_of_a_run, **kind), WHOLE_RUNS)
            without = np.mean(trials(partial(without_looking_ahead, **kind), WHOLE_RUNS))
            lines.append([key, "yes" if is_limited else "no", *figures(excess), f"{without:.2%}"])
    table(["Loads with", "Short of room", *FIGURES, "Mean without looking ahead"], lines)


def run(out: Path) -> None:
    """Each step is judged beside the MILP in which only the first move is exact."""
    lines, faults = [], 0
    for plants, count in RUNS.items():
        runs = trials(partial(trial, plants=plants), count)
        endings = Counter(each.ending for each in runs)
        faults += endings["fault"]
        # A cost near 0 would make any excess look huge, so it counts as at least 1.
        optima = np.maximum(np.concatenate([each.optima for each in runs]), 1)
        excess = np.concatenate([each.excesses for each in runs]) / optima
        lines.append([plants, *(endings[each] for each in ENDINGS), len(excess), *figures(excess)])
    table(["Plants", *ENDINGS, "Steps compared", *FIGURES], lines)
    print()
    whole_runs()
    require_no_fault(faults)
