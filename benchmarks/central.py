"""A cold step of `interior` on a bill, beside central solvers"""

import asyncio
import multiprocessing
import resource
import time
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np

from asyncmpc import Controller, Network, Problem, Settings, Shared, Subsystem
from benchmarks.common import table

SOLVERS = [each for each in ("CLARABEL", "HIGHS", "PIQP") if each in cp.installed_solvers()]
CASES = [
    ("cars", 50, 96),
    ("batteries", 3, 672),
    ("batteries", 500, 24),
    ("batteries", 5_000, 24),
]


@dataclass
class Stores:
    """`x⁺ = x + hours·u` under a tariff, a peak charge and a limit. Tables are (store, stage)."""

    hours: float
    first: np.ndarray
    u_min: np.ndarray
    u_max: np.ndarray
    x_min: np.ndarray
    x_max: np.ndarray
    price: np.ndarray
    limit: float
    peak_price: float = 0.02

    @classmethod
    def of(cls, kind: str, count: int, horizon: int) -> "Stores":
        chance, hours = np.random.default_rng(count), 1.0 if horizon == 24 else 0.25
        clock, ones = np.arange(horizon) * hours, np.ones((count, horizon))
        price = hours * (0.2 - 0.12 * np.cos((clock - 10) * np.pi / 12))
        if kind == "batteries":
            power, size = chance.uniform(3, 7, (count, 1)), chance.uniform(8, 16, (count, 1))
            first, x_min = size[:, 0] * chance.uniform(0.2, 0.6, count), 0 * ones
            x_min[:, -1] = first
            box = -power * ones, power * ones, x_min, size * ones
            return cls(hours, first, *box, price, 1.2 * count)
        arrival, wanted = chance.uniform(5, 11, (count, 1)), chance.uniform(5, 25, (count, 1))
        departure = arrival + chance.uniform(6, 11, (count, 1))
        u_max, x_min = (
            7.0 * ((arrival <= clock) & (clock < departure)),
            wanted * (clock >= departure),
        )
        return cls(
            hours, np.zeros(count), 0 * ones, u_max, x_min, wanted * ones, price, 1.5 * count
        )

    def problem(self) -> Problem:
        units = []
        for u_min, u_max, x_min, x_max in zip(
            self.u_min, self.u_max, self.x_min, self.x_max, strict=True
        ):
            schedule = {"u_min": u_min, "u_max": u_max, "x_min": np.append(0, x_min)}
            schedule["u_price"] = self.price
            units.append(Subsystem(A=1, B=self.hours, D=1, x_max=x_max[0], schedule=schedule))
        shared = Shared(min=-self.limit, max=self.limit, peak_price=self.peak_price)
        return Problem(subsystems=units, horizon=len(self.price), shared=shared, terminal="none")

    def centrally(self, solver: str) -> tuple[float, float]:
        """The least cost, and the solver's own seconds, without cvxpy's."""
        u = cp.Variable(self.u_min.shape, bounds=[self.u_min, self.u_max])
        x = cp.Variable(self.u_min.shape, bounds=[self.x_min, self.x_max])
        total, peak = cp.sum(u, axis=0), cp.Variable(nonneg=True)
        constraints = [
            x == cp.hstack([self.first[:, None], x[:, :-1]]) + self.hours * u,
            total <= peak,
            peak <= self.limit,
            total >= -self.limit,
        ]
        cost = self.price @ total + self.peak_price * peak
        program = cp.Problem(cp.Minimize(cost), constraints)
        data, chain, inverse = program.get_problem_data(solver, solver_opts={})
        started = time.process_time()
        answer = chain.solve_via_data(program, data)
        seconds = time.process_time() - started
        program.unpack_results(answer, chain, inverse)
        return program.value, seconds

    def verified_cost(self, u: np.ndarray) -> float:
        x, total = self.first[:, None] + self.hours * u.cumsum(axis=1), u.sum(axis=0)
        misses = self.u_min - u, u - self.u_max, self.x_min - x, x - self.x_max
        assert max(each.max() for each in misses) < 1e-5
        assert abs(np.abs(total).max() / self.limit - 1) < 1e-6, "the limit must hold, and bind"
        return float(self.price @ total + self.peak_price * max(total.max(), 0))


def megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measured(case: tuple[str, int, int]) -> list[object]:
    stores, before, started = Stores.of(*case), megabytes(), time.process_time()
    settings = Settings(clock="virtual", method="interior")
    controller = Controller(stores.problem(), Network(delay=1.0), settings)
    built = time.process_time()
    result = asyncio.run(controller.step(stores.first))
    step, memory = time.process_time() - built, megabytes() - before
    cost = stores.verified_cost(np.array(result.plans)[..., 0])
    ratios = []
    for solver in SOLVERS:
        if solver == "HIGHS" and case[1] > 1000:  # Its simplex method takes many minutes.
            ratios.append("not run")
            continue
        least, seconds = stores.centrally(solver)
        assert abs(cost - least) <= result.gap_bound + 1e-5 * abs(least), solver
        ratios.append(f"{step / seconds:.1f}")
    effort = f"{built - started:.2f}", f"{step:.2f}", f"{memory:.0f}", round(result.solve_time)
    return [f"{case[1]:,} {case[0]}", case[2], *effort, *ratios]


def run(out: Path) -> None:
    headings = ["Fleet", "Horizon", "Build (s)", "Step (s)", "Memory added (MB)", "Link delays"]
    # A process per case, so that each has its own peak of memory.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        table([*headings, *(f"× {each}" for each in SOLVERS)], pool.imap(measured, CASES))
