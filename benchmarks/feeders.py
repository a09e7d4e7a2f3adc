"""Feeders with a shared row for every cable and voltage, beside the same homes under one row"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from asyncmpc import Controller, Network, Problem, Settings
from benchmarks.common import memory_use, table
from tests.helpers.feeders import feeders, least_cost, totals_of, with_first_rows

HOMES = 150


def measured(problem: Problem) -> tuple[float, float, float, int]:
    """Of a cold step: the CPU, the process's peak memory, the cost, and the rows that bind."""
    with memory_use() as memory:
        controller = Controller(problem, Network(delay=0.01), Settings(clock="virtual"))
        started = time.process_time()
        result = controller.step_sync([0] * len(problem.subsystems))
        seconds = time.process_time() - started
    assert result.status == "certified"
    assert (totals_of(problem, result) <= problem.shared.max * (1 + 1e-7)).all()
    return seconds, memory["peak"], result.cost, int(result.prices.any(axis=0).sum())


def line(count: int) -> list[str]:
    problem = feeders(HOMES, count)
    with_one_row, *_ = measured(with_first_rows(problem, 1))
    seconds, megabytes, cost, binding = measured(problem)
    off = f"{abs(cost / least_cost(problem) - 1):.0e}" if count == 1 else "not run"
    sizes = [f"{HOMES * count:,}", f"{problem.shared.rows:,}", str(binding)]
    return [*sizes, f"{seconds:.1f}", f"{seconds / with_one_row:.1f}", f"{megabytes:,.0f}", off]


def run(out: Path) -> None:
    headings = ["Homes", "Rows", "That bind", "CPU (s)", "× one row", "Peak (MB)", "Off HiGHS"]
    # Each has a new process, so that its memory is its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        table(headings, pool.map(line, (1, 10)))
