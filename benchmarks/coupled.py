"""500 random closed loops of coupled plants, each step judged against the merged plant"""

from collections import Counter
from pathlib import Path

from benchmarks.common import require_no_fault, table, trials
from tests.helpers.random_coupled import Judged, random_run

RUNS = 500
ENDINGS = ["certified", "refuted", "no verdict", "fault"]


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
    lines = []
    for name, is_unstable in (("stable", False), ("unstable", True)):
        own = [each for each in runs if (each.growth > 1) == is_unstable]
        endings, drift = Counter(each.ending for each in own), max(each.drift for each in own)
        lines.append([name, *(endings[ending] for ending in ENDINGS), f"{drift:.0e}"])
    table(["Merged plant", *ENDINGS, "Largest drift"], lines)
    require_no_fault(sum(each.ending == "fault" for each in runs))
