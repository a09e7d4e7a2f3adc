"""The whole control problem: subsystems, horizon and shared limits.

A `Problem` checks what no subsystem can judge alone: that each fits the horizon, the shared rows,
the terminal condition and its neighbours, and that all fit in memory. An `Agent` has no `Problem`,
and so calls the same functions for its one subsystem.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal, Self, TypedDict, Unpack

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model import sizes
from asyncmpc.model.arrays import Array, as_numbers, as_vector, is_definite
from asyncmpc.model.base import Count, Keyword, Model, WholeLike, at_most, checked
from asyncmpc.model.coupling import require_known_neighbours, require_no_tube
from asyncmpc.model.names import in_order, naming_subsystem, require_distinct
from asyncmpc.model.neighbours import Reads, reads_of
from asyncmpc.model.shared import Shared
from asyncmpc.model.subsystem import (
    Subsystem,
    augmented_size,
    coupling_of,
    has_scheduled_matrices,
    input_weight,
    usage_matrices,
)
from asyncmpc.text import counted, listing

TerminalName = Literal["set", "cost", "none"]
Terminal = Annotated[TerminalName, Keyword]
SubsystemLike = Subsystem | Mapping[str, object]
SharedLike = Shared | Mapping[str, object]


class ProblemKeys(TypedDict, total=False):
    """What each key of `Problem` accepts."""

    subsystems: Iterable[SubsystemLike]
    horizon: WholeLike
    shared: SharedLike
    terminal: TerminalName


class Problem(Model):
    """Subsystems that share limited resources over a prediction horizon.

    Each step minimises the sum of the subsystems' costs and the costs in `shared`, within every
    subsystem's bounds and the limits on the totals.

    Parameters
    ----------
    subsystems : list of Subsystem
        From 1 to 25,000 of them, each a `Subsystem` or a dict of its keys. Their names must differ.
    horizon : int
        The number of stages in each plan, from 1 to 2,100. For an unstable plant `ρ(A)^horizon`
        must also stay within 1e9, since round-off in a plan grows that much.
    shared : Shared
        The limits and costs on the total use: a `Shared`, or a dict of its keys. By default
        nothing is shared, which needs the method `"interior"`.
    terminal : str
        How a plan ends.

        - `"set"` ends it in an invariant terminal set around `x_ref`, with the Riccati (LQR) cost.
          If the model is exact and the bounds and limits are constant, later steps stay feasible.
          Every subsystem must be able to get near its `x_ref` within the horizon.
        - `"cost"` has the Riccati cost alone. It suits moving references, prices and forecasts.
        - `"none"` has neither, and so needs no `Q` or `R`. It suits minimising a bill.

        By default it is `"set"`. If any subsystem has `neighbours` it is `"none"`, and `"set"` is
        refused. If any is nonlinear it must be `"none"`, and is so by default.

    Examples
    --------
    >>> from asyncmpc import Problem, Shared, Subsystem
    >>> car = Subsystem(A=1, B=0.46, Q=0.002, R=0.002, D=1, x_ref=40, u_min=0, u_max=11)
    >>> cars = [car.replace(name="van"), car.replace(name="taxi")]
    >>> Problem(subsystems=cars, horizon=4, shared=Shared(max=15), terminal="cost")
    Problem(2 subsystems (van, taxi), horizon=4, Shared(max=[15.0]), terminal='cost')
    """

    subsystems: Annotated[tuple[Subsystem, ...], at_most(sizes.MOST_AGENTS, "subsystems")]
    horizon: Count
    shared: Shared = Shared()
    terminal: Terminal = "set"

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(
            self,
            *,
            subsystems: Iterable[SubsystemLike],
            horizon: WholeLike,
            shared: SharedLike = ...,
            terminal: TerminalName = ...,
        ) -> None: ...

        def replace(self, **changes: Unpack[ProblemKeys]) -> Self: ...  # type: ignore[override]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Each subsystem's name; an unnamed one is `subsystem0`, `subsystem1`, … by position."""
        return tuple(each.name or f"subsystem{index}" for index, each in enumerate(self.subsystems))

    def model_post_init(self, context: object) -> None:
        if not self.subsystems:
            raise ModelError("is empty; add at least one subsystem", "subsystems")
        require_distinct(self.names, "subsystems")
        sizes.require_at_most(self.horizon, sizes.MOST_HORIZON, "stages", "horizon")
        is_coupled = any(each.neighbours for each in self.subsystems)
        is_nonlinear = any(each.function for each in self.subsystems)
        named = self._given().get("terminal")
        self._store("terminal", terminal_for(named, coupled=is_coupled, nonlinear=is_nonlinear))
        if is_coupled:
            self._require_sound_coupling()
        for index, subsystem in enumerate(self.subsystems):
            with naming_subsystem(index, self.names[index]):
                require_fit(subsystem, self.horizon, self.shared.rows, self.terminal)
        is_banded = prefers_interior(self.terminal, self.horizon, self.shared.rows)
        require_memory(self, condensed=not is_banded)

    def _require_sound_coupling(self) -> None:
        by_name, reads = dict(zip(self.names, self.subsystems, strict=True)), who_reads(self)
        for index, (name, subsystem) in enumerate(by_name.items()):
            with naming_subsystem(index, name):
                require_known_neighbours(name, subsystem, by_name)
                require_no_tube(name, subsystem, reads)

    def __repr__(self) -> str:
        fleet = f"{counted(len(self.names), 'subsystem')} ({listing(self.names, most=4)})"
        return (
            f"Problem({fleet}, horizon={self.horizon}, {self.shared}, terminal={self.terminal!r})"
        )

    __str__ = __repr__


def terminal_for(named: TerminalName | None, *, coupled: bool, nonlinear: bool) -> TerminalName:
    """The one that the user has named, or else the default for such a fleet."""
    if named is None:
        return "none" if coupled or nonlinear else "set"
    if named == "set" and coupled:
        reason = "a terminal set is built for one subsystem, and its neighbours would push it out"
        raise ModelError(f'{reason}; with neighbours, use "none" or "cost"', "terminal")
    return named


def who_reads(problem: Problem) -> dict[str, dict[str, Reads]]:
    """By the reader's name, and then by that of the subsystem that it reads."""
    pairs = zip(problem.names, problem.subsystems, strict=True)
    return {name: reads for name, each in pairs if (reads := reads_of(each.neighbours))}


def require_fit(subsystem: Subsystem, horizon: int, shared_rows: int, terminal: str) -> None:
    """What a subsystem must meet once the rest of the problem is known."""
    usage_matrices(subsystem, shared_rows)
    for key, what in (("min_on", "minimum up time"), ("min_off", "minimum down time")):
        if (steps := getattr(subsystem, key) or 1) > horizon:
            reason = f"a {what} of {steps} steps does not fit in the horizon of {horizon}"
            raise ModelError(f"{reason}; shorten it, or use a horizon of {steps} or more", key)
    if terminal == "none":
        return
    other_fix = 'or use terminal="none"'
    if subsystem.function is not None:
        fix = 'use terminal="none", and weigh its end with P'
        raise ModelError(f"a nonlinear plant has no Riccati cost; {fix}", "function")
    if has_scheduled_matrices(subsystem):
        reason = 'A and B that change have no Riccati cost; use terminal="none"'
        raise ModelError(reason, "schedule")
    if terminal == "set" and subsystem.estimator and subsystem.estimator.offset_free:
        reason = 'moves the setpoint, which a terminal set cannot follow; use terminal="cost"'
        raise ModelError(reason, "estimator.offset_free")
    for key, is_needed in (("Q", subsystem.state_size > 0), ("R", subsystem.du_weight is None)):
        if is_needed and key not in subsystem.model_fields_set:
            raise ModelError(f"is required for the Riccati cost; add it, {other_fix}", key)
    if not is_definite(input_weight(subsystem)):
        reason = "must be positive definite for the Riccati cost; give every input some cost"
        raise ModelError(f"{reason}, {other_fix}", "R")
    if subsystem.P is not None:
        raise ModelError(f"the Riccati cost takes its place; leave it out, {other_fix}", "P")


# --- Memory

# About this many square blocks per stage hold a banded matrix and its factors.
_BAND_BLOCKS = 6


# With more stages times shared rows than this, a price for each is too much for `apdg`.
_MANY_CELLS = 400


def prefers_interior(terminal: str, horizon: int, rows: int) -> bool:
    """Whether that is the default method, whatever the keys are."""
    return terminal == "none" or (rows > sizes.FEW_ROWS and horizon * rows > _MANY_CELLS)


def require_memory(problem: Problem, *, condensed: bool) -> None:
    """Refuse a fleet whose matrices would exhaust the memory of one process."""
    entries = 0
    for index, subsystem in enumerate(problem.subsystems):
        with naming_subsystem(index, problem.names[index]):
            entries += matrix_entries(subsystem, problem.horizon, problem.shared.rows, condensed)
    fix = "shorten the horizon, or run the agents in separate processes"
    sizes.require_at_most(entries, sizes.MOST_FLEET_ENTRIES, "matrix entries", "horizon", fix)


def matrix_entries(subsystem: Subsystem, horizon: int, shared_rows: int, condensed: bool) -> int:
    """Roughly how many numbers a subsystem holds: `condensed`, or banded as under `interior`."""
    n = augmented_size(subsystem)
    m = subsystem.input_size
    polytopes = (subsystem.x_polytope, subsystem.u_polytope)
    facets = sum(len(polytope.h) for polytope in polytopes if polytope) + subsystem.output_size
    if condensed:
        variables = horizon * (m + (n if subsystem.soft_weight else 0))
        inequalities = horizon * (n + m + facets + shared_rows)
        shared_constraints = 2 * horizon * shared_rows
        predictions = 2 * (horizon + 1) * n**2
        entries = inequalities * variables + shared_constraints**2 + predictions
    else:
        copies, in_spokes = coupling_of(subsystem).held_per_stage()
        width = 2 * n + m + 2 * facets  # The unknowns of one stage, less the copies.
        fed = int(np.hstack(usage_matrices(subsystem, shared_rows)).any(axis=1).sum())
        # Of many rows, only those that bind are held, which each step sees to by itself.
        cells = horizon * (min(fed, sizes.FEW_ROWS) + copies)
        band = _BAND_BLOCKS * horizon * width**2
        entries = band + cells * horizon * width + cells**2 + shared_rows * (n + m)
        entries += in_spokes * horizon**2
    fix = "shorten the horizon or reduce the model"
    sizes.require_at_most(entries, sizes.MOST_SUBSYSTEM_ENTRIES, "matrix entries", "", fix)
    return entries


# --- The states that a step is given


def read_state(subsystem: Subsystem, state: object, field: str) -> Array:
    if state is None and not subsystem.state_size:
        state = ()
    values: Array = checked(as_numbers, state, field)
    if subsystem.state_size:
        return as_vector(values, subsystem.state_size, field, spread=False)
    if values.size:
        raise ModelError("this subsystem has no state; leave it out, or give []", field)
    return values.reshape(0)


def states_in_order(
    subsystems: Sequence[Subsystem], names: Sequence[str], states: object, field: str
) -> Sequence[object]:
    """One for each subsystem, still unread. Those that have no state may have been left out."""
    stateless = {index for index, each in enumerate(subsystems) if not each.state_size}
    return in_order(names, states, field, optional=stateless)


def read_states(problem: Problem, states: object, field: str = "states") -> tuple[Array, ...]:
    """Private copies of the states, from a sequence in order or a mapping by name."""
    ordered = states_in_order(problem.subsystems, problem.names, states, field)
    return tuple(
        read_state(subsystem, state, f"{field}[{name!r}]")
        for subsystem, name, state in zip(problem.subsystems, problem.names, ordered, strict=True)
    )


def read_present_states(
    problem: Problem, states: object, field: str = "states"
) -> tuple[Array | None, ...]:
    """The same, where `None` means that an agent is not there."""
    ordered = states_in_order(problem.subsystems, problem.names, states, field)
    return tuple(
        None if state is None else read_state(subsystem, state, f"{field}[{name!r}]")
        for subsystem, name, state in zip(problem.subsystems, problem.names, ordered, strict=True)
    )
