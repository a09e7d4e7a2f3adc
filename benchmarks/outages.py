"""20,000 steps with deaths, partitions, one-way cuts, restarts and deadlines at random instants"""

import multiprocessing
from collections import Counter
from pathlib import Path

from benchmarks.common import table
from tests.helpers.random_outages import STEPS, random_run

FIRST_SEED, RUNS = 10_000, 20_000 // STEPS
KINDS = ["certified", "degraded", "with someone over their allowance", "runs with a fault"]


def trial(seed: int) -> Counter[str]:
    try:
        results = random_run(seed)
    except (AssertionError, TimeoutError) as fault:
        print(f"seed {seed}: {fault!r}", flush=True)
        return Counter([KINDS[3]])
    return Counter([r.status for r in results] + [KINDS[2] for r in results if r.over_allowance])


def run(out: Path) -> None:
    with multiprocessing.get_context("spawn").Pool() as pool:
        counts = sum(pool.map(trial, range(FIRST_SEED, FIRST_SEED + RUNS), chunksize=10), Counter())
    table(KINDS, [[f"{counts[kind]:,}" for kind in KINDS]])
    if counts[KINDS[3]]:
        raise SystemExit("the campaign found a fault")
