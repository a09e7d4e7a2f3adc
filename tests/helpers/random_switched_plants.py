"""Seeded closed loops of nonlinear plants with switched inputs, judged by trying every plan.

In every other fleet each plant is linear at the values that its inputs can take. Such a fleet must
cost what its linear twin does. The plants are simulated here afresh, many plans at once.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from asyncmpc import ConvergenceError, InfeasibleError, Problem, Shared, Subsystem
from tests.helpers.examples import virtual
from tests.helpers.random_switches import can_be_made, is_on, switches_too_soon

STEPS = 4
MOST_PLANS = 20_000
SUBSTEPS = 40  # Of Runge and Kutta's method, for a plant in continuous time.
NOISE = 1e-6
# A plan counts as found only if it keeps its bounds by more than that method's error.
ROOM = 1e-3

# Each leads from (0, 0) to (1, 1).
CURVES = [np.square, np.sqrt, lambda v: v**3, lambda v: np.tanh(3 * v) / np.tanh(3)]


class Unit(NamedTuple):
    change: Callable  # Of the level and the inputs: the change in a step, or its rate.
    is_continuous: bool
    moves: list  # All that it can make, or a few of them if it has a range.
    keys: dict
    twin: dict | None  # The matrices of a linear plant that does the same.

    def subsystem(self):
        def f(x, u):
            return self.change(x[0], u) + (0 if self.is_continuous else x[0])

        sizes = {"states": 1, "inputs": len(self.moves[0])}
        period = 1 if self.is_continuous else None
        return Subsystem.from_function(f, **sizes, sample_time=period, **self.keys)

    def following(self, x, u):
        """`u` is by input and plan."""
        if not self.is_continuous:
            return x + self.change(x, u)
        h = 1 / SUBSTEPS
        for _ in range(SUBSTEPS):
            k1 = self.change(x, u)
            k2 = self.change(x + h / 2 * k1, u)
            k3 = self.change(x + h / 2 * k2, u)
            x = np.maximum(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.change(x + h * k3, u)), 0)
        return x

    def costs(self, before, u, after):
        """Of one stage, by plan. They are infinite where a hard bound is not kept."""
        keys = {"Q": 0, "x_ref": 0, "u_price": 0, "x_min": -np.inf, "x_max": np.inf} | self.keys
        miss = np.maximum(keys["x_min"] - after, after - keys["x_max"])
        costs = keys["Q"] * (before - keys["x_ref"]) ** 2 + keys["u_price"] * u.sum(axis=0)
        if "soft_price" in keys:
            return costs + keys["soft_price"] * np.maximum(miss, 0)
        return np.where(miss > -ROOM, np.inf, costs)


def random_input(rng, has_twin):
    """Its levels, its least value, some values that it can take, and its effect from 0 to 1."""
    top, curve = rng.choice([1, 2, 3.5]), CURVES[rng.integers(len(CURVES))]
    low = top * rng.uniform(0.3, 0.7)
    kind = rng.choice(["on or off", "three levels", "a range"], p=[0.4, 0.3, 0.3])
    values = [0, top] if kind == "on or off" else [0, low, top]

    def effect(u):
        if not has_twin or kind == "on or off":
            return curve(u / top)
        if kind == "a range":
            return np.where(u < low, low * curve(u / low), u) / top
        return u / top + 4 * u * (u - low) * (u - top) / top**3

    return ([], low, values, effect) if kind == "a range" else (values, 0, values, effect)


def random_unit(rng, has_twin):
    inputs = [random_input(rng, has_twin) for _ in range(1 + (rng.random() < 0.15))]
    levels, leasts, values, effects = zip(*inputs, strict=True)
    tops = np.array([own[-1] for own in values])
    leak, is_continuous = rng.uniform(0.1, 0.3), rng.random() < 0.3
    gains = leak * rng.uniform(2.5, 5, len(inputs)) / len(inputs)
    kind = "store" if has_twin else rng.choice(["store", "heater", "tank"])
    is_continuous |= kind == "tank"

    def change(x, u):
        supply = sum(gain * of(own) for gain, of, own in zip(gains, effects, u, strict=True))
        if kind == "heater":  # It does less the warmer it is.
            return supply * (1.5 - x / 4) - leak * x
        return supply - leak * (2 * np.sqrt(np.maximum(x, 0)) if kind == "tank" else x)

    keys = {"u_min": 0, "u_max": tops, "D": np.ones((1, len(tops))), "x_floor": 0}
    keys |= {"u_levels": list(levels)} if any(levels) else {}
    keys |= {"u_least": leasts} if any(leasts) else {}
    price = {"u_price": rng.uniform(0.3, 1), "x_min": 1, "x_max": rng.uniform(2.5, 4)}
    keys |= [
        {"Q": 1, "x_ref": rng.uniform(1, 2.5), "u_price": 0.05, "x0": rng.uniform(0, 2)},
        {"Q": 1, "x_ref": 2, "x0": rng.uniform(0, 0.4), "Cy": 1, "y_max": 10},
        price | {"x0": rng.uniform(0.5, 2), "soft_price": rng.uniform(3, 20)},
        price | {"x0": rng.uniform(1.1, 2.2)},
    ][rng.integers(4)]
    if rng.random() < 0.35:
        keys |= {"min_on": rng.integers(1, 4), "min_off": rng.integers(1, 3)}
    kept = np.exp(-leak) if is_continuous else 1 - leak
    twin = {"A": kept, "B": [gains / tops * (1 - kept) / leak]} if has_twin else None
    return Unit(change, is_continuous, list(itertools.product(*values)), keys, twin)


class Fleet(NamedTuple):
    units: list
    horizon: int
    limit: float
    coupling: float  # The part of its level that each unit adds to the next one's.

    def problem(self, make):
        subsystems = [make(unit).replace(name=f"unit{at}") for at, unit in enumerate(self.units)]
        for at in range(1, len(subsystems) if self.coupling else 0):
            reads = {f"unit{at - 1}": {"A": self.coupling}}
            subsystems[at] = subsystems[at].replace(neighbours=reads)
        shared = Shared(max=self.limit)
        return Problem(subsystems=subsystems, horizon=self.horizon, shared=shared, terminal="none")

    def following(self, levels, moves):
        pushes = [0, *(self.coupling * x for x in levels[:-1])]
        each = zip(self.units, levels, moves, pushes, strict=True)
        return [unit.following(x, u) + push for unit, x, u, push in each]

    def least_cost(self, levels, earlier, first=None):
        """Of all plans that keep every constraint, and begin with the `first` moves if given."""
        sequences = []
        for at, unit in enumerate(self.units):
            subsystem, later = unit.subsystem(), [unit.moves] * (self.horizon - 1)
            plans = itertools.product(unit.moves if first is None else [first[at]], *later)
            kept = [each for each in plans if keeps_dwell_times(subsystem, earlier[at], each)]
            if not kept:
                return np.inf
            sequences.append(np.array(kept))
        picks = np.indices([len(each) for each in sequences]).reshape(len(sequences), -1)
        costs = np.zeros(picks.shape[1])
        for stage in range(self.horizon):
            moves = [own[pick, stage].T for own, pick in zip(sequences, picks, strict=True)]
            after = self.following(levels, moves)
            costs += sum(map(Unit.costs, self.units, levels, moves, after))
            costs[sum(each.sum(axis=0) for each in moves) > self.limit + NOISE] = np.inf
            levels = after
        return costs.min()


def keeps_dwell_times(subsystem, earlier, plan):
    if subsystem.min_on is None:
        return True
    return not any(
        switches_too_soon(subsystem, [*earlier, *plan[:k]], u) for k, u in enumerate(plan)
    )


def random_fleet(rng, has_twin):
    """The limit never lets all run at their most, and may keep some off for good."""
    while True:
        units = [random_unit(rng, has_twin) for _ in range(rng.integers(1, 4))]
        horizon = int(rng.integers(3, 6))
        if np.prod([float(len(unit.moves)) ** horizon for unit in units]) <= MOST_PLANS:
            break
    limit = rng.uniform(0.15, 0.95) * sum(unit.keys["u_max"].sum() for unit in units)
    return Fleet(units, horizon, limit, coupling=0.05 * (rng.random() < 0.25))


@dataclass
class Judged:
    """`ending` is "done", "refuted" or "no verdict"."""

    has_twin: bool
    ending: str = "done"
    # By step that has a plan: the least cost of one, and of one that begins with our moves.
    optima: list = field(default_factory=list)
    costs: list = field(default_factory=list)


def judge_moves(fleet, problem, result, levels, earlier):
    """What holds whatever the status is, and the next levels."""
    after = fleet.following(levels, result.inputs)
    for at, (subsystem, move) in enumerate(zip(problem.subsystems, result.inputs, strict=True)):
        assert can_be_made(subsystem, move)
        assert result.status == "degraded" or not switches_too_soon(subsystem, earlier[at], move)
        if subsystem.u_least is None or not is_on(subsystem, move):
            predicted = result.predicted_states[at][1, 0]
            assert abs(predicted - after[at]) < ROOM, "the model is wrong about a level"
    # To switch everything off always keeps the floors, and so nothing excuses an excess.
    assert sum(map(np.sum, result.inputs)) <= fleet.limit + NOISE, "over the limit"
    return after


def random_run(seed):
    """Asserts what must hold at every step."""
    rng = np.random.default_rng([seed, 12])
    judged, on_failure = Judged(has_twin=seed % 2 == 0), ["stop", "continue"][seed // 2 % 2]
    fleet = random_fleet(rng, judged.has_twin)
    problem = fleet.problem(Unit.subsystem)
    controller, twin = virtual(problem, on_failure=on_failure), None
    if judged.has_twin:
        linear = fleet.problem(lambda unit: Subsystem(**unit.twin, **unit.keys))
        twin = virtual(linear, on_failure=on_failure)

    levels, earlier = [unit.keys["x0"] for unit in fleet.units], [[] for _ in fleet.units]
    for time in range(STEPS):
        optimum = fleet.least_cost(levels, earlier)
        try:
            result = controller.step_sync(levels)
        except InfeasibleError:
            assert optimum == np.inf, "falsely infeasible"
            judged.ending = "refuted"
            break
        except ConvergenceError:
            judged.ending = "no verdict"
            break
        after = judge_moves(fleet, problem, result, levels, earlier)
        if optimum < np.inf:
            assert result.status == "linearised", "relaxed for no reason"
            judged.optima.append(optimum)
            judged.costs.append(fleet.least_cost(levels, earlier, list(result.inputs)))
        if twin is not None:
            previous = [own[-1] for own in earlier] if time else None
            cost = twin.step_sync(levels, previous_inputs=previous).cost
            assert abs(result.cost - cost) <= 1e-3 * max(cost, 1), "not as its twin"
        levels = [float(each) for each in after]
        for before, move in zip(earlier, result.inputs, strict=True):
            before.append(move)
    return judged
