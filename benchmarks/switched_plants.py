"""100 random closed loops of nonlinear plants with switched inputs, judged by trying every plan"""

from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.common import require_no_fault, table, trials
from tests.helpers.random_switched_plants import Judged, random_run

RUNS = 100
ENDINGS = ["done", "refuted", "no verdict", "fault"]


def trial(seed: int) -> Judged:
    try:
        judged = random_run(seed)
    except AssertionError:
        judged = Judged(has_twin=False, ending="fault")
    if judged.ending not in ENDINGS[:2]:
        print(f"seed {seed}: {judged.ending}", flush=True)
    return judged


def line(name: str, runs: list[Judged]) -> list[object]:
    """A dead end is a move after which no plan that was tried keeps the hard bounds."""
    optima = np.concatenate([each.optima for each in runs])
    costs = np.concatenate([each.costs for each in runs])
    # A cost near 0 would make any excess look huge, so it counts as at least 1. An input with a
    # range is tried only at its ends, so a move may beat all that were tried.
    excess = (np.maximum(costs - optima, 0) / np.maximum(optima, 1))[costs < np.inf]
    figures = (f"{each:.2%}" for each in (excess.mean(), excess.max()))
    return [name, len(costs), len(costs) - len(excess), *figures]


def run(out: Path) -> None:
    runs = trials(trial, RUNS)
    endings = Counter(each.ending for each in runs)
    table(ENDINGS, [[endings[ending] for ending in ENDINGS]])
    print()
    kinds = {"Linear at their levels": True, "Others": False}
    table(
        ["Plants", "Steps that have a plan", "Dead ends", "Mean excess", "Worst"],
        (line(name, [r for r in runs if r.has_twin == twin]) for name, twin in kinds.items()),
    )
    require_no_fault(endings["fault"])
