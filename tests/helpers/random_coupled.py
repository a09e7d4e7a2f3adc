"""Random coupled fleets in closed loop, each step judged against the merged plant."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncmpc import (
    Controller,
    ConvergenceError,
    InfeasibleError,
    Network,
    Problem,
    Settings,
    Subsystem,
)
from tests.helpers.reference import Reference

STEPS = 3


class Judged(NamedTuple):
    ending: str
    growth: float = 1.0  # Of the merged plant over the horizon.
    drift: float = 0.0  # Of its states from the predicted ones, as a part of their size.


def pairs_of(chance, count):
    """(reader, neighbour)"""
    chain = [(i, i - 1) for i in range(1, count)]
    shape = chance.choice(["chain", "both ways", "ring", "star", "any"])
    every = [(i, j) for i in range(count) for j in range(count) if i != j]
    return {
        "chain": chain,
        "both ways": chain + [(j, i) for i, j in chain],
        "ring": [*chain, (0, count - 1)],
        "star": [pair for pair in every if 0 in pair],
        "any": [pair for pair in every if chance.random() < 0.4] or chain,
    }[shape]


def random_plants(chance, count):
    """Keys in units of about 1, and the spectral radius of their merged A."""
    sizes = [(chance.integers(1, 4), chance.integers(1, 3)) for _ in range(count)]
    keys = [
        {"A": chance.normal(size=(n, n)), "B": chance.normal(size=(n, m)), "neighbours": {}}
        for n, m in sizes
    ]
    for own, (n, m) in zip(keys, sizes, strict=True):
        if chance.random() < 0.5:
            own["Cy"] = chance.normal(size=(1, n))
            own["Dy"] = chance.normal(size=(1, m)) * (chance.random() < 0.3)
    strength = chance.choice([0.02, 0.3, 1])
    for i, j in pairs_of(chance, count):
        shapes = {"A": (sizes[i][0], sizes[j][0]), "B": (sizes[i][0], sizes[j][1])}
        shapes |= {"Cy": (1, sizes[j][0])} if "Cy" in keys[i] else {}
        keys[i]["neighbours"][j] = {
            key: strength * chance.normal(size=shape) * (chance.random(shape[1]) < 0.8)
            for key, shape in shapes.items()
            if key == "A" or chance.random() < 0.5
        }

    def block(i, j):
        none = {"A": np.zeros((sizes[i][0], sizes[j][0]))}
        return keys[i]["A"] if i == j else keys[i]["neighbours"].get(j, none)["A"]

    merged = np.block([[block(i, j) for j in range(count)] for i in range(count)])
    radius = chance.choice([0.7, 0.95, 1.0, 1.15, 1.4])
    factor = radius / np.abs(np.linalg.eigvals(merged)).max()
    for own in keys:
        for table in (own, *own["neighbours"].values()):
            table["A"] = factor * table["A"]
    return keys, radius


def add_costs_and_bounds(chance, own, is_bill):
    n, m = own["B"].shape
    own |= {"x0": chance.normal(size=n), "u_min": -chance.uniform(0.5, 3, m)}
    own["u_max"] = chance.uniform(0.5, 3, m)
    if is_bill:
        own["schedule"] = {"u_price": chance.uniform(-0.3, 1, (30, m))}
    else:
        own |= {"Q": chance.uniform(0, 3, n), "R": chance.uniform(0.01, 1, m)}
        own["x_ref"] = chance.normal(size=n)
    if is_bill or chance.random() < 0.6:
        own |= {"x_min": -chance.uniform(1, 6, n), "x_max": chance.uniform(1, 6, n)}
        own |= {"soft_price": chance.uniform(1, 20, n)} if chance.random() < 0.5 else {}
    if "Cy" in own:
        own |= {"y_min": -chance.uniform(1, 6), "y_max": chance.uniform(1, 6)}
        own |= {} if is_bill else {"y_weight": chance.uniform(0, 2)}
    if chance.random() < 0.25:
        own |= {"du_min": -np.ones(m), "du_max": np.ones(m)}
    if chance.random() < 0.1:
        own["dead_time"] = 1


def in_units(own, unit, units):
    """The same subsystem, with every state counted in `unit`, and each neighbour's in its own."""
    own = dict(own)
    powers = {
        "B": 1,
        "x0": 1,
        "x_ref": 1,
        "x_min": 1,
        "x_max": 1,
        "Q": -2,
        "soft_price": -1,
        "Cy": -1,
    }
    own |= {key: own[key] * unit**power for key, power in powers.items() if key in own}
    own["neighbours"] = {
        f"s{j}": {
            key: matrix * {"A": unit / units[j], "B": unit, "Cy": 1 / units[j]}[key]
            for key, matrix in matrices.items()
        }
        for j, matrices in own["neighbours"].items()
    }
    return own


def random_problems(chance, most=7):
    """The problem in units of about 1, the same in wild units, those units, and its growth."""
    count, horizon = chance.integers(most - 5, most + 1), int(chance.choice([3, 8, 15, 25]))
    keys, radius = random_plants(chance, count)
    is_bill, shared = chance.random() < 0.35, {}
    for own in keys:
        add_costs_and_bounds(chance, own, is_bill)
    if chance.random() < 0.6:
        rows = chance.integers(1, 3)
        limit = chance.uniform(0.1, 0.5, rows) * count
        shared = {"min": -limit, "max": limit, "peak_price": chance.choice([0, 1], rows)}
        for own in keys:
            own["D"] = chance.choice([0, 1, 1], (rows, own["B"].shape[1]))
        keys[0]["D"][:] = 1
    units = 10.0 ** (chance.integers(-3, 4, count) * (chance.random() < 0.4))

    def problem(units):
        subsystems = [
            Subsystem(name=f"s{i}", **in_units(own, units[i], units)) for i, own in enumerate(keys)
        ]
        return Problem(subsystems=subsystems, horizon=horizon, shared=shared)

    return problem(np.ones(count)), problem(units), units, radius**horizon


def random_network(chance):
    graph = chance.choice([None, None, "ring", "star", "exponential"])
    faulty = {"loss": 0.2, "duplication": 0.1, "reordering": 0.1} if chance.random() < 0.2 else {}
    return Network(graph=graph, delay=0.01, jitter=0.004, seed=int(chance.integers(99)), **faulty)


def random_run(seed, most=7):
    """With up to `most` plants. Raises AssertionError at a false verdict."""
    chance = np.random.default_rng(seed)
    plain, problem, units, growth = random_problems(chance, most)
    controller = Controller(problem, random_network(chance), Settings(clock="virtual"))
    states, earlier = [each.x0 for each in plain.subsystems], [[] for _ in units]
    peak, drift = np.zeros(max(plain.shared.rows, 1)), 0.0
    for time in range(STEPS):
        reference = Reference(plain, time=time, floor=peak, earlier=earlier)
        try:
            result = controller.step_sync([x * unit for x, unit in zip(states, units, strict=True)])
        except InfeasibleError:
            assert reference.optimum(states) is None, "a false proof"
            return Judged("refuted", growth, drift)
        except ConvergenceError:
            return Judged("no verdict", growth, drift)
        paths = reference.run(states, result.plans)
        for path, predicted, unit in zip(paths, result.predicted_states, units, strict=True):
            drift = max(drift, np.abs(path - predicted / unit).max() / (1 + np.abs(path).max()))
        assert drift <= 1e-6, f"the merged plant strays by {drift}"
        reference.verify(replace(result, states=states))
        peak = np.maximum(peak, reference.evaluate(states, result.plans)[2][0])
        earlier = [[*past, move] for past, move in zip(earlier, result.inputs, strict=True)]
        states = [path[1] for path in paths]
    return Judged("certified", growth, drift)
