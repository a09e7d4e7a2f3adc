"""A cold step of coupled rooms around a hall and in a grid, beside as many in a chain"""

import time
from collections.abc import Callable
from math import isqrt
from pathlib import Path

import numpy as np

from asyncmpc import Controller, Problem, Settings, Shared, Subsystem
from benchmarks.common import table

HORIZON, WALLS, POWER_PER_ROOM = 12, 0.12, 1.8
COLD = Settings(clock="virtual", warm_start=False)

# From the number of rooms, the neighbours of each.
Layout = Callable[[int], list[list[int]]]


def chain(count: int) -> list[list[int]]:
    return [[each for each in (at - 1, at + 1) if 0 <= each < count] for at in range(count)]


def hub(count: int) -> list[list[int]]:
    """The hall comes first, and is not counted."""
    return [list(range(1, count + 1)), *([0] for _ in range(count))]


def grid(count: int) -> list[list[int]]:
    side = isqrt(count)
    line = chain(side)
    return [
        [row * side + each for each in line[column]] + [each * side + column for each in line[row]]
        for row, column in np.ndindex(side, side)
    ]


def building(neighbours: list[list[int]], *, shares_a_row: bool) -> Problem:
    room = Subsystem(A=0.85, B=0.7, Q=1, R=0.1, x_ref=21, u_min=0, u_max=3)
    rooms = [
        room.replace(
            name=f"room{at}",
            neighbours={f"room{each}": {"A": WALLS / len(others)} for each in others},
            **({"D": 1} if shares_a_row else {}),
        )
        for at, others in enumerate(neighbours)
    ]
    limit = {"shared": Shared(max=POWER_PER_ROOM * len(rooms))} if shares_a_row else {}
    return Problem(subsystems=rooms, horizon=HORIZON, **limit)


def measured(layout: Layout, count: int, *, shares_a_row: bool) -> tuple[float, int]:
    """CPU seconds, with building, and iterations."""
    neighbours = layout(count)
    states = np.random.default_rng(count).uniform(15, 20, len(neighbours))
    started = time.process_time()
    problem = building(neighbours, shares_a_row=shares_a_row)
    result = Controller(problem, settings=COLD).step_sync(list(states))
    seconds = time.process_time() - started
    assert result.status == "certified"
    if shares_a_row:
        first_total = sum(plan[0, 0] for plan in result.plans)
        assert abs(first_total / (POWER_PER_ROOM * len(states)) - 1) < 1e-4, "the limit must bind"
    return seconds, max(result.qp_solves)


def run(out: Path) -> None:
    measured(hub, 8, shares_a_row=True)  # Loads all that any step needs.
    lines = []
    for layout, count, shares_a_row in ((hub, 120, False), (hub, 120, True), (grid, 400, True)):
        seconds, iterations = measured(layout, count, shares_a_row=shares_a_row)
        of_chain, chain_iterations = measured(chain, count, shares_a_row=shares_a_row)
        case = f"A {layout.__name__} of {count}", "One" if shares_a_row else "None"
        figures = f"{seconds:.1f}", f"{of_chain:.1f}", f"{seconds / of_chain:.1f}"
        lines.append([*case, *figures, f"{iterations} and {chain_iterations}"])
    table(["Rooms", "Shared rows", "CPU (s)", "Chain's CPU (s)", "× chain", "Iterations"], lines)
