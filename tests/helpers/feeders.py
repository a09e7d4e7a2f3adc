"""Seeded radial feeders, with a shared row for each cable and each voltage, and an LP of them."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from asyncmpc import Problem, Shared, Subsystem

POWER = 11


def feeder_rows(homes, rng, branches):
    """By row and home: each cable carries all beyond it, and each voltage drops along its path."""
    branch = np.sort(np.arange(homes) % branches)
    beyond = (branch[:, None] == branch) & (np.arange(homes)[:, None] <= np.arange(homes))
    resistance = rng.uniform(0.5, 1.5, homes)
    drops = (beyond.T * resistance) @ beyond + 0.5  # The transformer's own drop is common to all.
    per_branch = homes / branches
    limits = [
        np.full(homes, 3.6 * per_branch),
        np.full(homes, 0.62 * 2.2 * drops.sum(axis=1).max()),
    ]
    return np.vstack([beyond, drops]), np.concatenate(limits)


def feeders(homes, count=1, horizon=24, seed=0, branches=6, **keys):
    """Row 0 is the transformer. Each home has a car to charge by the end, on a common tariff."""
    rng = np.random.default_rng(seed)
    blocks, limits = zip(*(feeder_rows(homes, rng, branches) for _ in range(count)), strict=True)
    D = np.vstack([np.ones(homes * count), sparse.block_diag(blocks).toarray()])
    tariff = 0.2 + 0.1 * np.cos(np.linspace(0, 2 * np.pi, horizon)) + rng.uniform(0, 0.02, horizon)
    cars = [
        Subsystem(
            **{"A": 1, "B": 1, "x0": 0, "u_min": 0, "u_max": POWER, "D": column[:, None]} | keys,
            schedule={"u_price": tariff, "x_min": [0] * horizon + [need * horizon]},
        )
        for column, need in zip(D.T, rng.uniform(0.3, 1.3, homes * count), strict=True)
    ]
    shared = Shared(max=np.concatenate([[1.6 * homes * count], *limits]))
    return Problem(subsystems=cars, horizon=horizon, shared=shared, terminal="none")


def with_first_rows(problem, rows):
    cars = [each.replace(D=each.D[:rows]) for each in problem.subsystems]
    return problem.replace(subsystems=cars, shared=Shared(max=problem.shared.max[:rows]))


def least_cost(problem):
    """By HiGHS, with all rows. The variables are the powers, car by car."""
    horizon, cars = problem.horizon, problem.subsystems
    rows = sparse.kron(sparse.csr_array(np.hstack([car.D for car in cars])), sparse.eye(horizon))
    energy = sparse.kron(sparse.eye(len(cars)), np.ones((1, horizon)))
    needs = [car.schedule.x_min[-1, 0] for car in cars]
    found = linprog(
        np.concatenate([car.schedule.u_price[:, 0] for car in cars]),
        sparse.vstack([rows, -energy]),
        np.concatenate([np.repeat(problem.shared.max, horizon), np.negative(needs)]),
        bounds=(0, POWER),
    )
    assert found.success
    return found.fun


def totals_of(problem, result):
    return sum(plan @ car.D.T for car, plan in zip(problem.subsystems, result.plans, strict=True))
