"""A cold step of a platoon against its length, beside Clarabel and `consensus_admm`"""

import asyncio
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path

import clarabel
import numpy as np
from scipy import sparse

from asyncmpc import (
    Controller,
    Network,
    Problem,
    Scenario,
    Settings,
    StepResult,
    Subsystem,
    experiments,
    load_scenario,
)
from asyncmpc.algorithms import consensus_admm
from benchmarks.common import memory_use, table

HORIZON, GAP, DEMAND = 20, 0.5, 6
# The leader is to slow down at once. The others would rather not, so the gaps bind.
LEADER, FOLLOWER = {"Q": [0, 20, 0], "x_ref": [0, -6, 0]}, {"Q": [0, 0.1, 0], "x_ref": [0, 0, 0]}
MOST_DELAYS = 10_000
VIRTUAL = Settings(clock="virtual", warm_start=False)


def cars(count: int) -> list[Subsystem]:
    """Those of the shipped platoon in turn, each a little out of its place."""
    kinds, chance = load_scenario("platoon").problem.subsystems, np.random.default_rng(count)
    return [
        Subsystem(
            name=f"car{at}",
            A=kinds[at % len(kinds)].A,
            B=kinds[at % len(kinds)].B,
            R=1,
            u_min=-DEMAND,
            u_max=DEMAND,
            x0=[*chance.uniform(-0.1, 0.1, 2), 0],
            **(FOLLOWER if at else LEADER),
        )
        for at in range(count)
    ]


def with_neighbours(fleet: list[Subsystem]) -> Problem:
    gap = {"Cy": [-1, 0, 0], "y_min": -GAP, "y_max": GAP}
    followers = [
        car.replace(neighbours={ahead.name: {"Cy": [1, 0, 0]}}, **gap)
        for ahead, car in pairwise(fleet)
    ]
    return Problem(subsystems=[fleet[0], *followers], horizon=HORIZON)


def clarabel_seconds(fleet: list[Subsystem], result: StepResult) -> float:
    """Its own solve of the merged plant, against which the result is verified."""
    count, stages = len(fleet), sparse.eye(HORIZON)
    A, B = (sparse.block_diag([getattr(car, key) for car in fleet]) for key in "AB")
    x0, ref = (np.concatenate([getattr(car, key) for car in fleet]) for key in ("x0", "x_ref"))
    Q = np.concatenate([car.Q.diagonal() for car in fleet])
    # The variables are the states of stages 1 to N, and then the inputs.
    steps = sparse.eye(HORIZON * len(x0)) - sparse.kron(sparse.eye(HORIZON, k=-1), A)
    dynamics = sparse.hstack([steps, -sparse.kron(stages, B)])
    gaps = sparse.kron(
        sparse.eye(count - 1, count) - sparse.eye(count - 1, count, k=1), [[1, 0, 0]]
    )
    bounded = sparse.block_diag([sparse.kron(stages, gaps), sparse.eye(HORIZON * count)])
    room = np.repeat([GAP, DEMAND], [HORIZON * (count - 1), HORIZON * count])
    start = np.concatenate([A @ x0, np.zeros((HORIZON - 1) * len(x0))])
    weights = np.concatenate([np.tile(Q, HORIZON), np.ones(HORIZON * count)])
    refs = np.concatenate([np.tile(ref, HORIZON), np.zeros(HORIZON * count)])

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrix, sides = sparse.vstack([dynamics, bounded, -bounded]).tocsc(), [start, room, room]
    cones = [clarabel.ZeroConeT(len(start)), clarabel.NonnegativeConeT(2 * len(room))]
    program = sparse.diags(2 * weights).tocsc(), -2 * weights * refs, matrix, np.concatenate(sides)
    started = time.process_time()
    solution = clarabel.DefaultSolver(*program, cones, settings).solve()
    seconds = time.process_time() - started

    optimum = weights @ (solution.x - refs) ** 2 + Q @ (x0 - ref) ** 2
    assert result.status == "certified"
    assert abs(result.cost / optimum - 1) < 1e-6
    state, widest = x0, 0.0
    for moves in np.hstack(result.plans):
        state = A @ state + B @ moves
        widest = max(widest, np.abs(gaps @ state).max())
    assert abs(widest - GAP) < 1e-6, "the gaps must bind, and hold"
    return seconds


def measured(count: int) -> dict[str, float]:
    """Runs in a process of its own. A first, tiny step loads all that any step needs."""

    def built_and_solved(fleet: list[Subsystem]) -> tuple[StepResult, float]:
        started = time.process_time()
        controller = Controller(with_neighbours(fleet), Network(delay=1.0), VIRTUAL)
        return controller.step_sync([car.x0 for car in fleet]), time.process_time() - started

    built_and_solved(cars(2))
    with memory_use() as memory:
        fleet = cars(count)
        result, cpu = built_and_solved(fleet)
    cpu = min([cpu, *(built_and_solved(fleet)[1] for _ in range(2 * (count < 1000)))])
    central = min(clarabel_seconds(fleet, result) for _ in range(3))
    effort = {"iterations": max(result.qp_solves), "delays": result.solve_time}
    return {"cpu": cpu, "central": central, "memory": memory["added"], **effort}


def race(count: int) -> list[list[object]]:
    """On the default chain of links. An observer times `consensus_admm`, which proves nothing."""
    problem, network = with_neighbours(cars(count)), Network(delay=1.0)
    scenario = Scenario(problem=problem, network=network, settings=VIRTUAL)
    rows: list[list[object]] = []
    for algorithm in ("interior", consensus_admm):
        started = time.process_time()
        result = asyncio.run(experiments.run(algorithm, scenario, time_limit=MOST_DELAYS))
        cpu = time.process_time() - started
        assert result.ending == "accurate"
        # `interior` is charged up to its certificate, and ADMM only until it became accurate.
        delays = result.solve_time if algorithm == "interior" else result.time_to_accuracy
        sent = result.history.query(f"time <= {delays}")["bytes"].iloc[-1]
        figures = f"{delays:,.0f}", f"{sent / 1e6:.2f}", f"{cpu * delays / result.solve_time:.1f}"
        rows.append([count, f"`{result.method}`", *figures])
    return rows


def run(out: Path) -> None:
    counts = (20, 200, 1000)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        found = dict(zip(counts, pool.map(measured, counts), strict=True))
    table(
        ["Cars", "CPU (s)", "× Clarabel", "Memory added (MB)", "Iterations", "Link delays"],
        (
            [f"{count:,}", f"{m['cpu']:.2f}", f"{m['cpu'] / m['central']:.0f}"]
            + [f"{m[key]:,.0f}" for key in ("memory", "iterations", "delays")]
            for count, m in found.items()
        ),
    )
    cpu, memory = (found[200][key] / found[20][key] for key in ("cpu", "memory"))
    print(f"\nFrom 20 to 200 cars: CPU × {cpu:.1f}, memory added × {memory:.1f}.\n")
    columns = ["Cars", "Method", "Link delays", "Sent (MB)", "CPU (s)"]
    table(columns, (row for count in (2, 6, 12) for row in race(count)))
