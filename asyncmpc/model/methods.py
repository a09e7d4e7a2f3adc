"""Which method serves a problem.

`apdg` and `newton` need each agent's response to a price to be unique and smooth, and every shared
row to be a plain limit with some room. `interior` needs neither.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, always_meet, is_definite
from asyncmpc.model.base import require_kind
from asyncmpc.model.problem import Problem
from asyncmpc.model.settings import Settings
from asyncmpc.model.shared import SHARED_SIGNALS, Shared, shared_signal
from asyncmpc.model.subsystem import SIGNALS, Subsystem, input_weight, signal, switches_of

_LOCAL_KEYS = tuple(key for key, facts in SIGNALS.items() if facts.needs_interior)
_SHARED_KEYS = tuple(key for key, facts in SHARED_SIGNALS.items() if facts.needs_interior)

# A field, and what about it only `interior` can take.
Obstacle = tuple[str, str]


def settings_for(problem: Problem, settings: Settings) -> Settings:
    require_kind(settings, Settings, "settings")
    obstacles = problem_obstacles(problem.subsystems, problem.shared)
    if "method" not in settings.model_fields_set:
        # The other methods take opposed inputs if they are named, but cannot keep them apart.
        pairs = (each.opposed_inputs for each in problem.subsystems)
        obstacles = chain(obstacles, (("opposed_inputs", "them") for pair in pairs if pair))
    return with_method(settings, problem.terminal, obstacles)


def with_method(settings: Settings, terminal: str, obstacles: Iterable[Obstacle]) -> Settings:
    """The settings with the method chosen, unless the user named one; that one must serve."""
    if settings.method == "interior":
        return settings
    if settings.margin == 0:
        obstacles = chain(obstacles, [("margin", "a margin of 0")])
    if "method" in settings.model_fields_set:
        require_none(obstacles, settings.method)
    elif terminal == "none" or any(obstacles):
        return settings._by_default("interior")
    return settings


def require_none(obstacles: Iterable[Obstacle], method: str) -> None:
    """Refuse the first of the obstacles, unless the method is the one that takes them all."""
    if method == "interior":
        return
    for field, what in obstacles:
        raise ModelError(f'{method} cannot take {what}; use method="interior"', field)


def iterate_obstacles(subsystem: Subsystem, prefix: str = "") -> Iterator[Obstacle]:
    """The keys that only a finished step honours. Holds need `u_least` or `u_levels`."""
    if subsystem.neighbours:
        yield f"{prefix}neighbours", "neighbours"
    if subsystem.function is not None:
        yield f"{prefix}function", "a nonlinear plant"
    switches = switches_of(subsystem)
    if switches.least.any():
        yield f"{prefix}u_least", "u_least"
    if any(switches.levels):
        yield f"{prefix}u_levels", "u_levels"


def local_obstacles(subsystem: Subsystem, prefix: str = "") -> Iterator[Obstacle]:
    yield from iterate_obstacles(subsystem, prefix)
    if not is_definite(input_weight(subsystem)):
        yield f"{prefix}R", "an R that is not positive definite"
    for key in _LOCAL_KEYS:
        if signal(subsystem, key).any():
            yield f"{prefix}{key}", key


def shared_obstacles(shared: Shared) -> Iterator[Obstacle]:
    if not shared.rows:
        yield "shared", "a fleet that shares nothing"
    for key in _SHARED_KEYS:
        if shared_signal(shared, key).any():
            yield f"shared.{key}", key
    if shared.polytope is not None:
        yield "shared.polytope", "a shared polytope"
    is_balance = always_meet(shared_signal(shared, "min"), shared_signal(shared, "max"))
    if is_balance.any():
        yield "shared.min", f"a balance (min equals max in row {np.argmax(is_balance)})"


def problem_obstacles(subsystems: Sequence[Subsystem], shared: Shared) -> Iterator[Obstacle]:
    if shared.rows:
        yield from shared_obstacles(shared)
    for index, subsystem in enumerate(subsystems):
        yield from local_obstacles(subsystem, f"subsystems[{index}].")
    if not shared.rows:  # This comes last, as `neighbours` is the better thing to name.
        yield from shared_obstacles(shared)


def forecast_obstacles(forecast: Mapping[str, tuple[Array, str]]) -> Iterator[Obstacle]:
    for key, (values, field) in forecast.items():
        if key in _LOCAL_KEYS + _SHARED_KEYS and values.any():
            yield field, key
