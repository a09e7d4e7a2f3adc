"""Seeded random fleets whose shared limit binds, and random faulty networks."""

import numpy as np

from asyncmpc import Fault, Forecast, Network, Problem, Shared, Subsystem
from tests.helpers.reference import Reference

KINDS = ("plain", "unstable", "saturating", "badly scaled", "state coupled", "chargers")
GRAPHS = ("ring", "star", "complete", "exponential", "random")


def random_subsystem(rng, kind, rows, horizon):
    if kind == "chargers":
        away = np.arange(horizon) < rng.integers(0, horizon // 2)
        return Subsystem(
            A=1, B=rng.uniform(0.3, 0.5), Q=rng.uniform(0.002, 0.02), R=0.01, x_ref=30, x_max=30,
            u_min=0, D=np.ones((rows, 1)), x0=rng.uniform(5, 25),
            schedule={"u_max": np.where(away, 0, 7.4), "u_price": rng.uniform(0, 0.1, horizon)},
        )  # fmt: skip
    n, m = rng.integers(1, 4), rng.integers(1, 3)
    A = rng.normal(size=(n, n))
    radius = rng.uniform(1.0, 1.3) if kind == "unstable" else rng.uniform(0.5, 0.98)
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    cost_scale = 10 ** rng.uniform(-2, 2) if kind == "badly scaled" else 1
    input_unit = 10 ** rng.uniform(-2, 2) if kind == "badly scaled" else 1
    return Subsystem(
        A=A,
        B=rng.normal(size=(n, m)) * 0.6 / input_unit,
        Q=rng.uniform(0.5, 8) * cost_scale,
        R=rng.uniform(0.3, 3) * cost_scale / input_unit**2,
        u_min=-(bound := (0.25 if kind == "saturating" else 1.5) * input_unit),
        u_max=bound,
        x_min=None if kind == "unstable" else -20,
        x_max=None if kind == "unstable" else 20,
        C=rng.normal(size=(rows, n)) * 0.4 if kind == "state coupled" else None,
        D=rng.uniform(0.2, 1.2, (rows, m)) / input_unit,
        x0=rng.normal(size=n) * 1.5,
    )


def random_problem(seed, kind=None, most_agents=8):
    """A feasible problem whose limit cuts the uncoordinated peak, its states and its optimum."""
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[seed % len(KINDS)]
    while True:
        horizon = int(rng.integers(4, 11))
        rows = 1 if kind == "chargers" else int(rng.integers(1, 3))
        count = rng.integers(2, most_agents + 1)
        subsystems = [
            random_subsystem(rng, kind, rows, horizon).replace(compute_time=speed)
            for speed in 10 ** rng.uniform(-3.5, -2, count)
        ]
        states = [subsystem.x0 for subsystem in subsystems]
        problem = Problem(
            subsystems=subsystems,
            horizon=horizon,
            shared=Shared(max=np.ones(rows)),
            terminal="cost",
        )
        alone = Reference(problem).optimum(states, coupled=False)
        if alone is None:
            continue
        peak = np.abs(Reference(problem).evaluate(states, alone.plans)[2]).max(axis=0)
        limit = peak * rng.uniform(0.3, 0.9, rows)
        shared = Shared(max=limit) if kind == "chargers" else Shared(min=-limit, max=limit)
        problem = problem.replace(shared=shared)
        if peak.min() > 1e-3 and (optimum := Reference(problem).optimum(states)):
            return problem, states, optimum


def random_network(seed, count, *, faulty=True):
    """Any of the named graphs; if `faulty`, with every kind of fault that passes."""
    rng = np.random.default_rng([seed, 1])
    delay = rng.choice([0.0, 0.002, 0.01, 0.05]) if faulty else 0.01
    make = getattr(Network, GRAPHS[rng.integers(len(GRAPHS))])
    network = make(count, delay=delay, jitter=delay * rng.uniform(0, 1), seed=seed)
    if not faulty:
        return network

    def spell():
        return {"start": rng.uniform(0, 0.3), "duration": rng.uniform(0.01, 1)}

    return network.replace(
        loss=rng.uniform(0, 0.4),
        duplication=rng.uniform(0, 0.3),
        reordering=rng.uniform(0, 0.3),
        faults=[
            Fault(link=network.edges[rng.integers(len(network.edges))], **spell()),
            Fault(agent=rng.integers(count), **spell()),
        ],
    )


def random_limits(seed):
    """Stand-ins, zeros and rows on states: as declared, a forecast, what both add up to, states."""
    rng = np.random.default_rng([seed, 3])
    kinds = [
        {"B": 0.46, "D": 1, "x_ref": 40, "u_min": 0, "u_max": rng.choice([0, 7, 11, np.inf])},
        {"B": 1, "D": 1, "x_ref": 5, "x_min": 0, "x_max": 10, "u_min": -3, "u_max": 3},
        {"B": 1, "C": 1, "x_ref": 3, "x_min": 0, "x_max": 5, "u_min": -5, "u_max": 5},
    ]
    chosen = [0, *rng.integers(0, 3, rng.integers(1, 4))]
    subsystems = [Subsystem(A=1, Q=0.1, R=0.1, **kinds[kind]) for kind in chosen]
    states = [rng.choice([0, 3, 5 + 5 * (kind < 2)]) for kind in chosen]

    def draw():
        upper = rng.choice([0, 1e-4, 4, 10, 10, 9999, 1e15], 4)
        return {
            "max": upper,
            "min": np.minimum(rng.choice([0, 0, -2, -1e6, -1e14, -np.inf]), upper),
        }

    declared, fresh = draw(), draw() if rng.random() < 0.5 else None
    problem = Problem(
        subsystems=subsystems, horizon=4, shared=Shared(schedule=declared), terminal="cost"
    )
    written = problem.replace(shared=Shared(schedule=fresh or declared))
    return problem, fresh and Forecast(shared=fresh), written, states
