"""Seeded random fleets that pay bills, with a limit just above or just below the least feasible.

A case is drawn in tidy units, in which the reference solves it. The product gets it in wild ones.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from asyncmpc import (
    AsyncMPCError,
    Controller,
    InfeasibleError,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
)
from tests.helpers.random_fleets import GRAPHS
from tests.helpers.reference import Reference


def stiffness(rng):
    return 10 ** rng.uniform(0, 8)


def softness(rng, prefix=""):
    price, weight = (
        {f"{prefix}soft_price": stiffness(rng) / 1e2},
        {f"{prefix}soft_weight": stiffness(rng)},
    )
    return [price, weight, price | weight][rng.integers(3)]


def car(rng, N, tariff):
    arrives = rng.integers(0, N // 2)
    leaves, power = rng.integers(arrives + 1, N + 1), rng.choice([3.7, 7.4, 11])
    need = 0.5 * power * (leaves - arrives) * rng.choice([rng.uniform(0.1, 0.9), 1], p=[0.9, 0.1])
    time = np.arange(N + 1)
    schedule = {"u_max": power * ((time >= arrives) & (time < leaves)), "u_price": tariff}
    keys = {"A": 1, "B": 0.5, "D": [1], "x0": 0, "u_min": 0, "x_max": need * rng.choice([1, 1.3])}
    keys |= [{}, {}, softness(rng), {"R": 10 ** rng.uniform(-7, -2)}][rng.integers(4)]
    return keys | {"schedule": schedule | {"x_min": need * (time >= leaves)}}


def home(rng, N, tariff):
    """Charges, discharges and buys; what it buys covers its load."""
    keys = {"A": 1, "B": [0.95, -1.05, 0], "D": [1, -1, 0], "Dy": [-1, 1, 1], "u_min": 0}
    keys |= {"u_max": [3, 3, np.inf], "x_min": 0, "x_max": 6, "x0": rng.choice([0, 6, 2.5])}
    keys |= {"terminal_price": -rng.uniform(0, 0.3)} | (
        softness(rng, "y_") if rng.random() < 0.2 else {}
    )
    return keys | {
        "schedule": {"y_min": rng.normal(1, 1.5, N), "u_price": np.outer(tariff, [0, 0, 1])}
    }


def house(rng, N, tariff):
    keys = {"A": [[0.8, 0.15], [0.05, 0.93]], "B": [0.6, 0.05], "E": [0.05, 0.02], "D": [1]}
    keys |= {"Cy": [1, 0], "u_min": 0, "u_max": 5, "x0": [rng.uniform(18, 22), 17], "y_ref": 21}
    keys |= {"y_min": 20, "y_max": 23, "y_weight": rng.choice([0, 0.3])} | softness(rng, "y_")
    return keys | {"schedule": {"d": rng.normal(3, 3, N), "u_price": tariff}}


def plant(rng, N, tariff):
    n, m = rng.integers(1, 4), rng.integers(1, 3)
    A, root = rng.normal(size=(n, n)), rng.normal(size=(n, rng.integers(1, n + 1)))
    keys = {
        "A": A * rng.uniform(0.5, 1.15) / np.abs(np.linalg.eigvals(A)).max(),
        "Q": root @ root.T,
    }
    keys |= {"B": rng.normal(size=(n, m)), "D": rng.uniform(0.2, 1.2, m), "x0": rng.normal(size=n)}
    keys |= {"R": rng.uniform(0.1, 2), "P": rng.uniform(0, 5), "x_ref": rng.normal(size=n)}
    if rng.random() < 0.8:
        keys |= {"u_min": -2, "u_max": 2, "R": rng.choice([0, 0.5])}
    if rng.random() < 0.3:
        keys |= {"C": rng.normal(size=n) * 0.3}
    return keys | [{}, {"x_min": -1, "x_max": 1} | softness(rng), {"x_max": 1e15}][rng.integers(3)]


def draw(rng):
    """Subsystem keys and shared keys. Row 0 is left for the limit that is put on the edge."""
    N, rows = int(rng.integers(4, 17)), int(rng.integers(1, 4))
    tariff = rng.choice([0.1, 0.2, 0.45], N) if rng.random() < 0.5 else rng.uniform(0.02, 0.5, N)
    makers = rng.choice([car, car, home, house, plant], rng.integers(1, 8))
    fleet = [make(rng, N, tariff) for make in [car, *makers]]
    for keys in fleet:
        feeds = np.append(1, rng.random(rows - 1) < 0.6)
        keys |= {key: np.outer(feeds, keys[key]) for key in "CD" if key in keys}

    shared = {key: np.zeros(rows) for key in ("soft_price", "peak_price", "weight", "ref")}
    shared |= {"min": np.full(rows, -np.inf), "max": np.full(rows, np.inf)}
    shared |= {
        "peak_floor": rng.uniform(0, 15, rows),
        "schedule": {"base": rng.uniform(0, 8, (N, rows))},
    }
    for row in range(rows):
        shared["peak_price"][row] = rng.uniform(0.1, 3) * (rng.random() < 0.3)
        shared["weight"][row] = 10 ** rng.uniform(-3, 0) * (rng.random() < 0.2)
        shared["ref"][row] = rng.uniform(0, 10)
        if row and (kind := rng.random()) < 0.4:
            shared["min"][row], shared["max"][row] = np.sort(rng.uniform(0, 12, 2))
            shared["soft_price"][row] = stiffness(rng) / 1e2
        elif row and kind < 0.7:
            shared["min"][row] = shared["max"][row] = 0
            for sign, price in ((-1, 0.6), (1, 0)):  # A generator and a dump keep the balance.
                use = sign * np.eye(rows)[:, [row]]
                fleet.append({"A": 0, "B": 0, "D": use, "x0": 0, "u_min": 0, "u_price": price})
    if rows > 1 and rng.random() < 0.3:
        G = np.abs(rng.normal(size=(4, rows)))
        shared["polytope"] = {"G": G, "h": G.sum(axis=1) * rng.uniform(8, 25, 4)}
    return N, fleet, shared


def problem_of(N, fleet, shared):
    subsystems = [Subsystem(**keys) for keys in fleet]
    return Problem(subsystems=subsystems, horizon=N, shared=Shared(**shared), terminal="none")


def least_limit(problem):
    """The least `max` on row 0 that can be met, by the simplex method."""
    reference, limit = Reference(problem), cp.Variable()
    _, constraints, _, total = reference.parts([s.x0 for s in problem.subsystems])
    limits, faces = reference.coupling(total)
    constraints += [each for _, _, each in limits] + faces + [total[:, 0] <= limit, limit >= 0]
    return cp.Problem(cp.Minimize(limit), constraints).solve(cp.HIGHS)


def rescaled(model, factors):
    """Multiply each key that is present, as a constant or a schedule, by its factor."""
    changes = {
        key: value * factors[key] for key, value in model if key in factors and value is not None
    }
    if getattr(model, "schedule", None):
        changes["schedule"] = rescaled(model.schedule, factors)
    return model.replace(**changes)


def in_other_units(problem, rng):
    """The same problem, and the factors on its cost and on each subsystem's inputs."""
    cost, use = 10 ** rng.uniform(-3, 4), 10 ** rng.uniform(-3, 4)
    subsystems, moves = [], []
    for subsystem in problem.subsystems:
        x, u, y = 10 ** rng.uniform(-3, 4, 3)
        factors = {"B": x / u, "E": x, "C": use / x, "D": use / u, "Cy": y / x, "Dy": y / u}
        for of, unit in (("x", x), ("u", u), ("y", y)):
            factors |= {f"{of}_{key}": unit for key in ("min", "max", "ref")}
        factors |= dict.fromkeys(("Q", "P", "soft_weight"), cost / x**2) | {
            "x0": x,
            "R": cost / u**2,
        }
        factors |= dict.fromkeys(("soft_price", "terminal_price"), cost / x) | {"u_price": cost / u}
        factors |= dict.fromkeys(("y_weight", "y_soft_weight"), cost / y**2) | {
            "y_soft_price": cost / y
        }
        subsystems.append(rescaled(subsystem, factors))
        moves.append(u)
    factors = dict.fromkeys(("min", "max", "base", "ref", "peak_floor"), use) | {
        "weight": cost / use**2
    }
    shared = rescaled(
        problem.shared, factors | dict.fromkeys(("soft_price", "peak_price"), cost / use)
    )
    if shared.polytope:
        shared = shared.replace(polytope=rescaled(shared.polytope, {"h": use}))
    return problem.replace(subsystems=subsystems, shared=shared), cost, moves


@dataclass
class Case:
    tidy: Problem
    wild: Problem
    cost_unit: float
    input_units: list
    spare: float  # The limit is this fraction above the least feasible one.
    network: Network


def random_case(seed):
    rng = np.random.default_rng([seed, 2])
    while True:
        N, fleet, shared = draw(rng)
        with warnings.catch_warnings(action="ignore"):
            least = least_limit(problem_of(N, fleet, shared))
        if 0.5 < least < np.inf:
            break
    spare = 10 ** rng.uniform(-5, -1) * (-1 if seed % 4 == 3 else 1)
    shared["max"][0] = least * (1 + spare)
    tidy = problem_of(N, fleet, shared)
    units = in_other_units(tidy, rng) if seed % 3 else (tidy, 1, [1] * len(fleet))
    faults = {key: rng.uniform(0, 0.3) for key in ("loss", "duplication", "reordering")}
    network = Network(graph=rng.choice(GRAPHS), delay=0.01, jitter=0.005, seed=seed, **faults)
    return Case(tidy, *units, spare, network)


def outcome(case, algorithm=None):
    """How the step ended, in a word or two. A false verdict fails an assertion."""
    settings = Settings(clock="virtual", absolute_gap=1e-8 * case.cost_unit)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no subsystem uses")
        controller = Controller(case.wild, case.network, settings, algorithm=algorithm)
    try:
        result = controller.step_sync([s.x0 for s in case.wild.subsystems])
    except InfeasibleError as error:
        if case.spare > 0 or 0 not in error.rows:
            raise AssertionError("falsely infeasible") from error
        return "refuted"
    except AsyncMPCError:
        return "no verdict"
    assert case.spare > 0, "an infeasible problem was certified"

    reference, states = Reference(case.tidy), [s.x0 for s in case.tidy.subsystems]
    plans = [plan / unit for plan, unit in zip(result.plans, case.input_units, strict=True)]
    cost, local, total = reference.evaluate(states, plans)
    lower, upper = reference.limits(0)
    assert local <= 1e-6
    assert (np.maximum(total - upper, lower - total) <= 1e-6 * reference.scale).all()
    if faces := case.tidy.shared.polytope:
        assert (total @ faces.G.T <= faces.h * (1 + 1e-6)).all()
    noise, gap_bound = 1e-6 * max(abs(cost), 1), result.gap_bound / case.cost_unit
    assert abs(result.cost / case.cost_unit - cost) <= noise
    assert gap_bound <= 1e-8 + 1e-4 * abs(cost)
    if rival := best_rival(reference, states):
        assert cost - rival <= gap_bound + noise, f"the gap bound is false: {cost}, {rival}"
    return "handed over" if result.notes else "certified"


def best_rival(reference, states):
    """The true cost of the reference's plans, unless stiff weights kept it from feasible ones."""
    try:
        optimum = reference.optimum(states)
    except cp.SolverError:
        return None
    if optimum is None:
        return None
    rival, local, total = reference.evaluate(states, optimum.plans)
    lower, upper = reference.limits(0)
    excess = max(local, np.maximum(total - upper, lower - total).max())
    # What a plan that is slightly outside the limits could gain by that.
    return rival + excess * np.abs(optimum.prices).sum() if excess < 1e-7 else None
