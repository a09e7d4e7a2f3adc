"""The whole control problem: subsystems, horizon and shared limits."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import field_validator

from asyncmpc.errors import ModelError
from asyncmpc.model import sizes
from asyncmpc.model.arrays import Array, is_definite, numbers, vector
from asyncmpc.model.base import Count, Keyword, Model, checked, plain_name
from asyncmpc.model.frames import by_subsystem
from asyncmpc.model.lifting import lifted_size
from asyncmpc.model.shared import Shared
from asyncmpc.model.subsystem import Subsystem, has_scheduled_matrices, input_weight, usage_matrices
from asyncmpc.text import counted, listing, suggestion

Terminal = Annotated[Literal["set", "cost", "none"], Keyword]


class Problem(Model):
    """Subsystems that share limited resources over a prediction horizon.

    `terminal="set"` ends each plan in an invariant set, which keeps later steps feasible.
    `terminal="cost"` uses the Riccati cost alone, for moving references, prices and forecasts.
    `terminal="none"` has neither, and so needs no Q or R: it is for minimising a bill.
    """

    subsystems: tuple[Subsystem, ...]
    horizon: Count
    shared: Shared
    terminal: Terminal = "set"

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **fields: Any) -> None: ...

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Each subsystem's name; an unnamed one is `subsystem0`, `subsystem1`, … by position."""
        return tuple(s.name or f"subsystem{i}" for i, s in enumerate(self.subsystems))

    @field_validator("subsystems", mode="before")
    @classmethod
    def _refuse_huge_fleets_early(cls, value: object) -> object:
        if isinstance(value, list | tuple):
            sizes.require_at_most(len(value), sizes.MOST_AGENTS, "subsystems", "")
        return value

    def model_post_init(self, context: object) -> None:
        if not self.subsystems:
            raise ModelError("is empty; add at least one subsystem", "subsystems")
        require_distinct(self.names, "subsystems")
        sizes.require_at_most(self.horizon, sizes.MOST_HORIZON, "stages", "horizon")
        for index, subsystem in enumerate(self.subsystems):
            with naming_subsystem(index, self.names[index]):
                require_fit(subsystem, self.shared.rows, self.terminal)
        require_memory(self, condensed=self.terminal != "none")

    def __repr__(self) -> str:
        fleet = f"{counted(len(self.names), 'subsystem')} ({listing(self.names, most=4)})"
        return (
            f"Problem({fleet}, horizon={self.horizon}, {self.shared}, terminal={self.terminal!r})"
        )

    __str__ = __repr__


def require_distinct(names: Sequence[str], field: str) -> None:
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise ModelError(f"{uses} are named {name!r}; give each its own name", field)


def require_fit(subsystem: Subsystem, shared_rows: int, terminal: str) -> None:
    """What a subsystem must meet once the rest of the problem is known."""
    usage_matrices(subsystem, shared_rows)
    if terminal == "none":
        return
    other_fix = 'or use terminal="none"'
    if has_scheduled_matrices(subsystem):
        raise ModelError(
            'A and B that change have no Riccati cost; use terminal="none"', "schedule"
        )
    if terminal == "set" and subsystem.estimator and subsystem.estimator.offset_free:
        reason = 'moves the setpoint, which a terminal set cannot follow; use terminal="cost"'
        raise ModelError(reason, "estimator.offset_free")
    for key in ("Q", "R") if subsystem.du_weight is None else ("Q",):
        if key not in subsystem.model_fields_set:
            raise ModelError(f"is required for the Riccati cost; add it, {other_fix}", key)
    if not is_definite(input_weight(subsystem)):
        reason = "must be positive definite for the Riccati cost; give every input some cost"
        raise ModelError(f"{reason}, {other_fix}", "R")
    if subsystem.P is not None:
        raise ModelError(f"the Riccati cost takes its place; leave it out, {other_fix}", "P")


def require_memory(problem: Problem, *, condensed: bool) -> None:
    entries = 0
    for index, subsystem in enumerate(problem.subsystems):
        with naming_subsystem(index, problem.names[index]):
            entries += matrix_entries(subsystem, problem.horizon, problem.shared.rows, condensed)
    fix = "shorten the horizon, or run the agents in separate processes"
    sizes.require_at_most(entries, sizes.MOST_FLEET_ENTRIES, "matrix entries", "horizon", fix)


def matrix_entries(subsystem: Subsystem, horizon: int, shared_rows: int, condensed: bool) -> int:
    """Roughly how many numbers a subsystem holds: `condensed`, or banded as under `interior`."""
    n, m = lifted_size(subsystem), subsystem.input_size
    facets = sum(len(p.h) for p in (subsystem.x_polytope, subsystem.u_polytope) if p)
    facets += subsystem.output_size
    if condensed:
        columns = m + (n if subsystem.soft_weight else 0)
        entries = horizon**2 * ((n + m + facets + shared_rows) * columns + (2 * shared_rows) ** 2)
        entries += 2 * (horizon + 1) * n**2
    else:
        width = 2 * n + m + 2 * facets
        fed = int(np.hstack(usage_matrices(subsystem, shared_rows)).any(axis=1).sum())
        entries = 6 * horizon * width**2 + horizon**2 * fed * (width + fed)
    fix = "shorten the horizon or reduce the model"
    sizes.require_at_most(entries, sizes.MOST_SUBSYSTEM_ENTRIES, "matrix entries", "", fix)
    return entries


def position_of(key: object, positions: Mapping[str, int], field: str) -> int:
    """The position of the subsystem that a name or a position stands for."""
    if isinstance(key, str):
        name = checked(plain_name, key, field)
        if name in positions:
            return positions[name]
        if not name.isdecimal():
            hint = suggestion(name, list(positions))
            raise ModelError(f"no subsystem is named {name!r}; {hint}", field)
        key = int(name)
    if isinstance(key, bool) or not isinstance(key, int | np.integer):
        raise ModelError(f"expected a subsystem's name or position, got {key!r}", field)
    if not 0 <= key < len(positions):
        reason = f"there is no subsystem {key}; positions run from 0 to {len(positions) - 1}"
        raise ModelError(reason, field)
    return int(key)


def positions_by_name(names: Sequence[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(names)}


def by_position(given: Mapping[Any, Any], names: Sequence[str], field: str) -> dict[int, Any]:
    """A mapping by name or position, by position alone."""
    positions = positions_by_name(names)
    return {position_of(key, positions, field): value for key, value in given.items()}


def read_state(subsystem: Subsystem, state: Any, field: str) -> Array:
    return vector(checked(numbers, state, field), subsystem.state_size, field, spread=False)


def read_states(problem: Problem, states: Any, field: str = "states") -> tuple[Array, ...]:
    """Private copies of the states, from a sequence in order or a mapping by name."""
    given = zip(
        problem.subsystems, problem.names, in_order(problem.names, states, field), strict=True
    )
    return tuple(read_state(each, state, f"{field}[{name!r}]") for each, name, state in given)


def read_present_states(
    problem: Problem, states: Any, field: str = "states"
) -> tuple[Array | None, ...]:
    """The same, where `None` means that an agent is not there."""
    given = zip(
        problem.subsystems, problem.names, in_order(problem.names, states, field), strict=True
    )
    return tuple(
        None if x is None else read_state(s, x, f"{field}[{name!r}]") for s, name, x in given
    )


def in_order(names: Sequence[str], states: Any, field: str) -> Sequence[Any]:
    states = checked(lambda given: by_subsystem(given, names), states, field)
    if isinstance(states, Mapping):
        given = by_position(states, names, field)
        if absent := [name for index, name in enumerate(names) if index not in given]:
            raise ModelError(f"no state for {listing(absent)}; give one per subsystem", field)
        if len(given) != len(states):
            raise ModelError("a subsystem appears twice; give one state for each", field)
        states = [given[index] for index in range(len(names))]
    ordered = isinstance(states, Sequence) and not isinstance(states, str | bytes)
    if not ordered and not (isinstance(states, np.ndarray) and states.ndim):
        raise ModelError("expected a list of states, or a mapping from names to states", field)
    if len(states) != len(names):
        expected = f"expected one state for each of {listing(names)}"
        raise ModelError(f"{expected}: {len(names)} in all, got {len(states)}", field)
    return list(states)


@contextmanager
def naming_subsystem(index: int, name: str) -> Iterator[None]:
    """Say whose field a `ModelError` is about."""
    try:
        yield
    except ModelError as error:
        located = error.within(f"subsystems[{index}]")
        raise ModelError(f"in {name!r}, {error.reason}", located.field) from None
