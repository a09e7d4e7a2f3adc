"""Three units of a nonlinear plant under one limit that binds.

Each rate is written once, for NumPy or for CasADi, whichever is passed as `math`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from asyncmpc import Network, Problem, Scenario, Settings, Shared, Subsystem


class Case(NamedTuple):
    rate: Callable
    sample_time: float
    horizon: int
    steps: int
    starts: list
    shared: dict
    keys: dict

    def subsystem(self, **changes):
        f, sizes = partial(self.rate, math=np), {"states": len(self.starts[0]), "inputs": 1}
        keys = {"sample_time": self.sample_time, "D": 1} | self.keys | changes
        return Subsystem.from_function(keys.pop("f", f), **sizes, **keys)

    def problem(self, **changes):
        units = [
            self.subsystem(name=f"unit{at}", x0=x0, **changes) for at, x0 in enumerate(self.starts)
        ]
        return Problem(subsystems=units, horizon=self.horizon, shared=Shared(**self.shared))

    def scenario(self, **settings):
        settings = Settings(clock="virtual", **settings)
        return Scenario(
            problem=self.problem(), network=Network(delay=0.01), settings=settings, steps=self.steps
        )


def root(level, math):
    """IPOPT fails on the true root's infinite slope at 0, so its model is rounded off there."""
    return np.sqrt(max(level, 0)) if math is np else level / (level**2 + 1e-8) ** 0.25


def tank(x, u, math):
    """Torricelli's law."""
    return [u[0] - 0.5 * root(x[0], math)]


def reactor(x, u, math):
    """An exothermic reaction in a stirred tank. The input is how far the coolant is below 350 K."""
    reacting = 7.2e10 * math.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reacting, 350 - x[1] + 209.2 * reacting + 2.092 * (350 - u[0] - x[1])]


def arm(x, u, math):
    return [x[1], u[0] - 9.81 * math.sin(x[0]) - 0.5 * x[1]]


def valve(x, u, math):
    """The flow saturates both ways with the valve's position, which lags behind the input."""
    return [math.tanh(2 * x[1]) - 0.2 * x[0], 2 * (u[0] - x[1])]


def culture(x, u, math):
    """Growth levels off with the feed, by Monod's law."""
    return [u[0] / (0.3 + u[0]) - 0.3 * x[0]]


CASES = {
    "tanks": Case(
        tank, 0.5, 12, 24, [[0.5], [1.2], [0.3]], {"max": 2.1},
        {"Q": 1, "R": 0.05, "x_ref": 1.6, "u_ref": 0.63, "u_min": 0, "u_max": 1.5},
    ),
    "nearly empty tanks": Case(
        tank, 0.5, 12, 24, [[0.001], [0.02], [0.005]], {"max": 1.5},
        {"Q": 1, "R": 0.01, "x_ref": 1.6, "u_min": 0, "u_max": 1.5, "x_floor": 0},
    ),
    "reactors": Case(
        reactor, 0.05, 20, 40, [[0.88, 324.5], [0.6, 352], [0.45, 358]], {"max": 165},
        {"Q": [10, 0.05], "R": 0.002, "x_ref": [0.5, 350], "u_ref": 50, "u_min": 20, "u_max": 90},
    ),
    "arms": Case(
        arm, 0.1, 15, 30, [[0, 0], [0.3, 0], [-0.2, 0.5]], {"max": 27},
        {"Q": [10, 0.1], "R": 0.02, "x_ref": [2.4, 0], "u_ref": 6.63, "u_min": -14, "u_max": 14},
    ),
    "saturating valves": Case(
        valve, 0.5, 12, 20, [[0, 0], [0.5, 0], [-0.5, 0]], {"max": 2.5},
        {"Q": [1, 0], "R": 0.01, "x_ref": [3, 0], "u_min": -2, "u_max": 2},
    ),
    "cultures": Case(
        culture, 0.5, 12, 20, [[0], [0.5], [1]], {"max": 2.5},
        {"Q": 1, "R": 0.01, "x_ref": 2.2, "u_min": 0, "u_max": 3},
    ),
    "arms too weak to lift without swinging": Case(
        arm, 0.1, 25, 45, [[0, 0], [0.3, 0], [-0.2, 0.5]], {"max": 16},
        {"Q": [10, 0.1], "R": 0.02, "x_ref": [3.14, 0], "u_min": -7, "u_max": 7},
    ),
}  # fmt: skip
CASES["nearly empty tanks, larger pump"] = CASES["nearly empty tanks"]._replace(shared={"max": 2})
