"""A cold step of `interior` on a bill, beside central solvers"""

import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from asyncmpc import Network, StepResult
from benchmarks.common import memory_use, table
from benchmarks.stores import SOLVERS, Stores

CASES = [
    ("cars", 80, 96),
    ("cars on three phases", 80, 96),
    ("batteries", 3, 672),
    ("batteries", 500, 24),
    ("batteries", 5_000, 24),
    ("batteries", 10_000, 24),
]


def measured(case: tuple[str, int, int]) -> list[object]:
    (kind, count, horizon), stores, steps = case, Stores.of(*case), []

    def timed_step() -> StepResult:
        started = time.process_time()
        result = controller.step_sync(stores.first, time=0)
        steps.append(time.process_time() - started)
        return result

    with memory_use() as use:
        started = time.process_time()
        controller = stores.controller(Network(delay=1.0))
        build, result = time.process_time() - started, timed_step()
    for _ in range(2 * (count < 10_000)):
        timed_step()
    step, memory, rivals = min(steps), use["added"], stores.rivals(result, 3 if count <= 500 else 1)
    ratios = [f"{step / rivals[each]:.1f}" if each in rivals else "not run" for each in SOLVERS]
    effort = f"{build:.2f}", f"{step:.2f}", f"{memory:,.0f}", max(result.qp_solves)
    return [f"{count:,} {kind}", horizon, *effort, round(result.solve_time), *ratios]


def run(out: Path) -> None:
    headings = ["Fleet", "Horizon", "Build (s)", "Step (s)", "Memory added (MB)", "Iterations"]
    headings += ["Link delays", *(f"× {each}" for each in SOLVERS)]
    # A process per case, so that each has its own peak of memory.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        table(headings, pool.map(measured, CASES))
