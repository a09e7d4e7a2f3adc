"""A cold step with compiled kernels beside one in NumPy, and how both grow with the fleet"""

import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

from asyncmpc import Controller, Network, Problem, Settings
from benchmarks import platoons
from benchmarks.common import table
from benchmarks.stores import Stores

CASES = [("cars", 80, 96), ("platoon", 20, 20), ("batteries", 200, 24), ("batteries", 2000, 24)]


def problem_and_states(kind: str, count: int, horizon: int) -> tuple[Problem, list[object]]:
    if kind == "platoon":
        cars = platoons.cars(count)
        return platoons.with_neighbours(cars), [car.x0 for car in cars]
    stores = Stores.of(kind, count, horizon)
    return stores.problem(), list(stores.first)


def measured(case: tuple[str, int, int]) -> list[object]:
    """The two take turns, so that a change in the machine's speed falls on both."""
    (kind, count, _), (problem, states) = case, problem_and_states(*case)
    seconds, costs = {False: [], True: []}, []
    for compiled in [False, True] * (2 if count > 1000 else 5):
        settings = Settings(clock="virtual", compiled=compiled)
        controller = Controller(problem, Network(delay=1.0), settings)
        started = time.process_time()
        result = controller.step_sync(states)
        seconds[compiled].append(time.process_time() - started)
        assert result.status == "certified"
        costs.append(result.cost)
    assert max(costs) - min(costs) <= 1e-6 * abs(result.cost)
    plain, quick = (median(each) for each in seconds.values())
    times = f"{plain:.2f}", f"{quick:.2f}", f"{plain / quick:.2f}"
    return [f"{count:,} {kind}", *times, max(result.qp_solves)]


def run(out: Path) -> None:
    headings = ["Fleet", "NumPy (s)", "Compiled (s)", "Times as quick", "Iterations"]
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        table(headings, pool.map(measured, CASES))
