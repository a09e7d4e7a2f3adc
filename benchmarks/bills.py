"""2,000 random bills at the edge of feasibility, each judged against a central solution"""

import multiprocessing
from collections import Counter
from pathlib import Path

from benchmarks.common import table
from tests.helpers.random_bills import outcome, random_case

FIRST_SEED, CASES = 10_000, 2_000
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
    with multiprocessing.get_context("spawn").Pool() as pool:
        counts = Counter(pool.map(trial, range(FIRST_SEED, FIRST_SEED + CASES), chunksize=10))
    table(KINDS, [[counts[kind] for kind in KINDS]])
    if counts["false verdict"]:
        raise SystemExit("the campaign found a fault")
