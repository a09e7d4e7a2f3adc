"""100 cars over a day of quarter hours (horizon 96)"""

from pathlib import Path

import numpy as np

from asyncmpc import Problem, Scenario, Shared, Subsystem
from benchmarks.common import controller_of, table, timed_step, unhindered
from tests.helpers.reference import Reference

CARS, HORIZON = 100, 96


def fleet() -> Scenario:
    chance, quarter = np.random.default_rng(0), np.arange(HORIZON + 1)
    hour = (12 + quarter / 4) % 24
    tariff = np.where((hour >= 23) | (hour < 6), 0.03, 0.08)
    cars = []
    for _ in range(CARS):
        arrives, leaves = chance.integers(16, 40), chance.integers(72, 84)
        charge = chance.uniform(5, 25)
        needed = charge + chance.uniform(15, 40)
        schedule = {
            "u_max": chance.choice([7.4, 11]) * ((quarter >= arrives) & (quarter < leaves)),
            "x_min": needed * (quarter >= leaves),
            "u_price": tariff,
        }
        model = {"A": 1, "B": 0.23, "Q": 1e-4, "R": 1e-3, "D": 1, "u_min": 0, "x_max": needed + 10}
        cars.append(Subsystem(**model, x0=charge, x_ref=needed, schedule=schedule))
    feeder = CARS * (3.6 - 2 * np.exp(-(((hour - 19) / 2) ** 2)))
    shared = Shared(schedule={"max": feeder})
    return Scenario(
        problem=Problem(subsystems=cars, horizon=HORIZON, shared=shared, terminal="cost")
    )


def run(out: Path) -> None:
    scenario = fleet()
    reference = Reference(scenario.problem)
    optimum = reference.optimum(scenario.initial_states)
    assert optimum.prices.max() > 1e-4, "the limit does not bind"

    def line(method: str, solver: str) -> list[str]:
        chosen = unhindered(scenario, method=method, qp_solver=solver)
        result, wall, _ = timed_step(controller_of(chosen), chosen)
        reference.verify(result, optimum)
        return [f"`{method}`, {solver}", f"{wall:.1f}", str(max(result.iterations))]

    setups = [("newton", "daqp"), ("apdg", "daqp")]
    table(["Settings", "Wall (s)", "Most updates"], (line(*setup) for setup in setups))
