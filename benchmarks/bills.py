"""2,000 random bills at the edge of feasibility, each judged against a central solution"""

from collections import Counter
from pathlib import Path

from benchmarks.common import require_no_fault, table, trials
from tests.helpers.random_bills import outcome, random_case

CASES = 2_000
KINDS = ["certified", "refuted", "no verdict", "false verdict"]


def trial(seed: int) -> str:
    try:
        found = outcome(random_case(seed))
    except AssertionError:
        found = "false verdict"
    if found not in KINDS[:2]:
        print(f"seed {seed}: {found}", flush=True)
    return found


def run(out: Path) -> None:
    counts = Counter(trials(trial, CASES))
    table(KINDS, [[counts[kind] for kind in KINDS]])
    require_no_fault(counts["false verdict"])
