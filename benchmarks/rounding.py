"""300 random closed loops of switched devices, each step judged against the central MILP"""

from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.common import require_no_fault, table, trials
from tests.helpers.random_switches import Judged, random_run

RUNS = 300
ENDINGS = ["done", "refuted", "no verdict", "fault"]


def trial(seed: int) -> Judged:
    try:
        judged = random_run(seed)
    except AssertionError:
        judged = Judged("fault")
    if judged.ending not in ENDINGS[:2]:
        print(f"seed {seed}: {judged.ending}", flush=True)
    return judged


def run(out: Path) -> None:
    runs = trials(trial, RUNS)
    endings = Counter(each.ending for each in runs)
    table(ENDINGS, [[endings[ending] for ending in ENDINGS]])

    # A cost near 0 would make any excess look huge, so it counts as at least 1.
    optima = np.maximum(np.concatenate([each.optima for each in runs]), 1)
    excess = np.concatenate([each.excesses for each in runs]) / optima
    figures = [excess.mean(), *np.quantile(excess, [0.5, 0.99, 1])]
    print()
    headings = ["Steps compared", "Mean excess", "Median", "99th percentile", "Worst"]
    table(headings, [[len(excess), *(f"{each:.2%}" for each in figures)]])
    require_no_fault(endings["fault"])
