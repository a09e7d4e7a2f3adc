"""Seeded fleets of cars and batteries under a bill, and their central solution."""

import time
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from asyncmpc import Controller, Network, Problem, Settings, Shared, StepResult, Subsystem

SOLVERS = [each for each in ("CLARABEL", "HIGHS", "PIQP") if each in cp.installed_solvers()]


def line_currents() -> np.ndarray:
    """Facets for the three line currents, when each load hangs between two phases."""
    angles = np.radians([-45, -15, 15, 45])
    pair = np.column_stack([np.cos(angles - np.pi / 6), np.cos(angles + np.pi / 6), 0 * angles])
    return np.vstack([np.roll(pair, line, axis=1) for line in range(3)])


@dataclass
class Stores:
    """`x⁺ = x + hours·u` under a tariff and a peak charge, with `facets @ totals <= limit`.

    Tables are (store, stage). The stores take turns to feed the shared rows.
    """

    hours: float
    first: np.ndarray
    u_min: np.ndarray
    u_max: np.ndarray
    x_min: np.ndarray
    x_max: np.ndarray
    price: np.ndarray
    limit: float
    facets: np.ndarray
    peak_price: float = 0.02

    @classmethod
    def of(cls, kind: str, count: int, horizon: int) -> "Stores":
        if kind == "cars on three phases":
            cars = cls.of("cars", count, horizon)
            return replace(cars, limit=0.55 * cars.limit, facets=line_currents())
        chance, hours = np.random.default_rng(count), 1.0 if horizon == 24 else 0.25
        clock, ones = np.arange(horizon) * hours, np.ones((count, horizon))
        price = hours * (0.2 - 0.12 * np.cos((clock - 10) * np.pi / 12))
        both_ways = np.array([[1.0], [-1.0]])
        if kind == "batteries":
            power, size = chance.uniform(3, 7, (count, 1)), chance.uniform(8, 16, (count, 1))
            first, x_min = size[:, 0] * chance.uniform(0.2, 0.6, count), 0 * ones
            x_min[:, -1] = first
            box = -power * ones, power * ones, x_min, size * ones
            return cls(hours, first, *box, price, 1.2 * count, both_ways)
        arrival, wanted = chance.uniform(5, 11, (count, 1)), chance.uniform(5, 25, (count, 1))
        departure = arrival + chance.uniform(6, 11, (count, 1))
        u_max = 7.0 * ((arrival <= clock) & (clock < departure))
        box = 0 * ones, u_max, wanted * (clock >= departure), wanted * ones
        return cls(hours, np.zeros(count), *box, price, 1.5 * count, both_ways)

    @property
    def feeds(self) -> np.ndarray:
        """(shared row, store)."""
        rows = self.facets.shape[1]
        return np.eye(rows)[:, np.arange(len(self.first)) % rows]

    def controller(self, network: Network, clock: str = "virtual") -> Controller:
        return Controller(self.problem(), network, Settings(clock=clock, warm_start=False))

    def problem(self) -> Problem:
        units = []
        for u_min, u_max, x_min, x_max, D in zip(
            self.u_min, self.u_max, self.x_min, self.x_max, self.feeds.T, strict=True
        ):
            schedule = {"u_min": u_min, "u_max": u_max, "x_min": np.append(0, x_min)}
            schedule["u_price"] = self.price
            units.append(
                Subsystem(A=1, B=self.hours, D=D[:, None], x_max=x_max[0], schedule=schedule)
            )
        limits = {"min": -self.limit, "max": self.limit}
        if len(self.feeds) > 1:
            limits = {"polytope": {"G": self.facets, "h": np.full(len(self.facets), self.limit)}}
        shared = Shared(**limits, peak_price=self.peak_price)
        return Problem(subsystems=units, horizon=len(self.price), shared=shared, terminal="none")

    def centrally(self, solver: str) -> tuple[float, float]:
        """The least cost, and the solver's own seconds, without cvxpy's."""
        u = cp.Variable(self.u_min.shape, bounds=[self.u_min, self.u_max])
        x = cp.Variable(self.u_min.shape, bounds=[self.x_min, self.x_max])
        rows = len(self.feeds)
        totals, peaks = cp.Variable((rows, len(self.price))), cp.Variable((rows, 1), nonneg=True)
        constraints = [
            x == cp.hstack([self.first[:, None], x[:, :-1]]) + self.hours * u,
            totals == cp.vstack([cp.sum(u[row::rows], axis=0) for row in range(rows)]),
            totals <= peaks,
            self.facets @ totals <= self.limit,
        ]
        cost = cp.sum(totals @ self.price) + self.peak_price * cp.sum(peaks)
        program = cp.Problem(cp.Minimize(cost), constraints)
        data, chain, inverse = program.get_problem_data(solver, solver_opts={})
        started = time.process_time()
        answer = chain.solve_via_data(program, data)
        seconds = time.process_time() - started
        program.unpack_results(answer, chain, inverse)
        return program.value, seconds

    def verified_cost(self, result: StepResult) -> float:
        u = np.array(result.plans)[..., 0]
        x, totals = self.first[:, None] + self.hours * u.cumsum(axis=1), self.feeds @ u
        misses = self.u_min - u, u - self.u_max, self.x_min - x, x - self.x_max
        assert result.status == "certified"
        assert max(each.max() for each in misses) < 1e-5
        load = (self.facets @ totals).max() / self.limit
        assert abs(load - 1) < 1e-6, "the limit must hold, and bind"
        peaks = totals.max(axis=1, initial=0)
        return float((totals @ self.price).sum() + self.peak_price * peaks.sum())

    def rivals(self, result: StepResult, repeats: int = 1) -> dict[str, float]:
        """Each central solver's least seconds, once it has confirmed the result."""
        cost, seconds = self.verified_cost(result), {}
        for solver in SOLVERS:
            if solver != "HIGHS" or len(self.first) <= 1000:  # Beyond that it takes many minutes.
                least, seconds[solver] = min(
                    (self.centrally(solver) for _ in range(repeats)), key=lambda found: found[1]
                )
                assert cost - least <= result.gap_bound + 1e-5 * abs(least), "the bound is false"
                assert least - cost <= 1e-4 * abs(least), f"{solver} misses the gap that we keep"
        return seconds
