"""The benchmarks' fleets, their central cvxpy baseline, and their tables."""

import asyncio
import multiprocessing
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import cvxpy as cp
import numpy as np
import psutil

from asyncmpc import (
    Controller,
    Network,
    Problem,
    Scenario,
    Settings,
    Shared,
    StepResult,
    load_scenario,
)
from tests.helpers.reference import Optimum, Reference

# The shipped tanks solve every QP afresh and never rest. This puts the defaults back.
DEFAULT_PACE = {"reuse_active_set": True, "rest": None}
# The tests use the seeds below this, so a campaign tries only cases that are new.
FIRST_SEED = 10_000

T = TypeVar("T")


def table(headings: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(headings) + " |\n|" + "---|" * len(headings), flush=True)
    for line in lines:
        print("| " + " | ".join(map(str, line)) + " |", flush=True)


def trials(trial: Callable[[int], T], count: int) -> list[T]:
    """The results of a campaign, which gives each trial a seed and runs on all cores."""
    with multiprocessing.get_context("spawn").Pool() as pool:
        return pool.map(trial, range(FIRST_SEED, FIRST_SEED + count), chunksize=5)


def require_no_fault(faults: int) -> None:
    if faults:
        raise SystemExit("the campaign found a fault")


@contextmanager
def memory_use() -> Iterator[dict[str, float]]:
    """Afterwards holds the process's `peak` within the block, and how much was `added`, in MB."""
    process, done, use = psutil.Process(), threading.Event(), {}
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.05):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield use
    finally:
        done.set()
    peak = max(*sizes, process.memory_info().rss)
    use.update(peak=peak / 2**20, added=(peak - sizes[0]) / 2**20)


def unhindered(scenario: Scenario, **settings: object) -> Scenario:
    """On the real clock with no injected delay or compute time, and every step cold."""
    cold = {"clock": "real", "warm_start": False, "handover": False}
    subsystems = [each.replace(compute_time=0) for each in scenario.problem.subsystems]
    return scenario.replace(
        problem=scenario.problem.replace(subsystems=subsystems),
        network=scenario.network.replace(delay=0, jitter=0),
        settings=scenario.settings.replace(**cold | DEFAULT_PACE | settings),
    )


def tanks(count: int, network: Network | None = None) -> Scenario:
    """The paper's tank from seeded states, under 70% of the fleet's uncoordinated peak."""
    chance = np.random.default_rng(count)
    tank = load_scenario("tanks_tight").problem.subsystems[0].replace(name=None)
    states = np.column_stack([chance.uniform(-1.5, -0.1, count), chance.uniform(-0.5, 1, count)])
    limit = 0.7 * np.clip(states @ [-1.4110, -0.6099], -1, 1).sum()
    speeds = chance.choice([0.0005, 0.001, 0.0015], count)
    problem = Problem(
        subsystems=[tank.replace(compute_time=speed) for speed in speeds],
        horizon=8,
        shared=Shared(min=-limit, max=limit),
    )
    network = network or Network(delay=0.01, jitter=0.005)
    settings = Settings(clock="virtual", handover=False)
    return Scenario(problem=problem, network=network, settings=settings, initial_states=states)


class CentralTanks:
    """cvxpy at its best for a fleet of equal tanks: vectorised, with the state as a Parameter."""

    def __init__(self, scenario: Scenario) -> None:
        problem = scenario.problem
        self.reference = Reference(problem, scenario.settings)
        tank, terminal = problem.subsystems[0], self.reference.terminal[0]
        count, horizon = len(problem.subsystems), problem.horizon
        self._states = np.array(scenario.initial_states)
        self._start = cp.Parameter((count, 2))
        x, u = cp.Variable(((horizon + 1) * count, 2)), cp.Variable((horizon * count, 1))
        use = cp.sum(cp.reshape(u, (horizon, count), order="C"), axis=1)
        lower, upper = (side.ravel() for side in self.reference.limits(1))
        self._limits = [use <= upper, use >= lower]
        cost = 5 * cp.sum_squares(x[:-count]) + cp.sum_squares(u)
        cost += cp.sum_squares(x[-count:] @ np.linalg.cholesky(terminal.P))
        constraints = [
            x[:count] == self._start,
            x[count:] == x[:-count] @ tank.A.T + u @ tank.B.T,
            x[count:] <= 2,
            x[count:] >= -2,
            u <= 1,
            u >= -1,
            x[-count:] @ terminal.G.T <= np.tile(terminal.h, (count, 1)),
        ]
        self._program = cp.Problem(cp.Minimize(cost), constraints + self._limits)
        self._start.value = self._states
        self._program.solve(cp.CLARABEL)  # Compiles it, so that only re-solves are timed.
        prices = self._limits[0].dual_value - self._limits[1].dual_value
        assert np.abs(prices).max() > 1e-3, "the limit does not bind"
        self.optimum = Optimum(self._program.value, [], prices)

    def seconds(self) -> float:
        started = time.perf_counter()
        self._start.value = self._states
        self._program.solve(cp.CLARABEL)
        elapsed = time.perf_counter() - started
        assert abs(self._program.value / self.optimum.cost - 1) < 1e-6
        return elapsed

    def verify(self, result: StepResult) -> None:
        self.reference.verify(result, self.optimum)


def controller_of(scenario: Scenario) -> Controller:
    return Controller(scenario.problem, scenario.network, scenario.settings)


def timed_step(controller: Controller, scenario: Scenario) -> tuple[StepResult, float, float]:
    """A first step's result, wall seconds and CPU seconds."""

    async def step() -> tuple[StepResult, float, float]:
        wall, cpu = time.perf_counter(), time.process_time()
        result = await controller.step(scenario.initial_states, time=0)
        return result, time.perf_counter() - wall, time.process_time() - cpu

    return asyncio.run(step())
