"""A cold step of `interior` on a bill, beside central solvers"""

import multiprocessing
import resource
import time
from pathlib import Path

from asyncmpc import Network
from benchmarks.common import table
from benchmarks.stores import SOLVERS, Stores

CASES = [
    ("cars", 80, 96),
    ("cars on three phases", 80, 96),
    ("batteries", 3, 672),
    ("batteries", 500, 24),
    ("batteries", 5_000, 24),
    ("batteries", 10_000, 24),
]


def megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measured(case: tuple[str, int, int]) -> list[object]:
    kind, count, horizon = case
    stores, before, started = Stores.of(*case), megabytes(), time.process_time()
    controller = stores.controller(Network(delay=1.0))
    build, steps, memory = time.process_time() - started, [], 0.0
    for _ in range(repeats := 3 if count <= 500 else 1):
        started = time.process_time()
        result = controller.step_sync(stores.first, time=0)
        steps.append(time.process_time() - started)
        memory = memory or megabytes() - before
    step, rivals = min(steps), stores.rivals(result, repeats)
    ratios = [f"{step / rivals[each]:.1f}" if each in rivals else "not run" for each in SOLVERS]
    effort = f"{build:.2f}", f"{step:.2f}", f"{memory:,.0f}", max(result.qp_solves)
    return [f"{count:,} {kind}", horizon, *effort, round(result.solve_time), *ratios]


def run(out: Path) -> None:
    headings = ["Fleet", "Horizon", "Build (s)", "Step (s)", "Memory added (MB)", "Iterations"]
    headings += ["Link delays", *(f"× {each}" for each in SOLVERS)]
    # A process per case, so that each has its own peak of memory.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        table(headings, pool.imap(measured, CASES))
