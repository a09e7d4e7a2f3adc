"""20,000 steps with deaths, partitions, one-way cuts, restarts and deadlines at random instants"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

from asyncmpc import AsyncMPCError, StepResult
from benchmarks.common import require_no_fault, table, trials
from tests.helpers.random_outages import STEPS, random_run

KINDS = [
    "certified",
    "fallback",
    "degraded",
    "with someone over their allowance",
    "runs with a fault",
]
Run = Callable[[int], list[StepResult]]


def trial(closed_loop: Run, seed: int) -> Counter[str]:
    try:
        results = closed_loop(seed)
    except (AssertionError, TimeoutError, AsyncMPCError) as fault:
        print(f"seed {seed}: {fault!r}", flush=True)
        return Counter([KINDS[-1]])
    return Counter([r.status for r in results] + [KINDS[-2] for r in results if r.over_allowance])


def campaign(closed_loop: Run, runs: int) -> None:
    counts = sum(trials(partial(trial, closed_loop), runs), Counter())
    table(KINDS, [[f"{counts[kind]:,}" for kind in KINDS]])
    require_no_fault(counts[KINDS[-1]])


def run(out: Path) -> None:
    campaign(random_run, 20_000 // STEPS)
