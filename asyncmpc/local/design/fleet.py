"""The fleet configuration: the little that every agent knows about all the others."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.design.regulator import use_spread
from asyncmpc.model import arrays, sizes
from asyncmpc.model.arrays import Array, Mask
from asyncmpc.model.base import (
    Amounts,
    Count,
    Lower,
    Model,
    Name,
    Numbers,
    Upper,
    Whole,
    require_kind,
)
from asyncmpc.model.methods import settings_for, shared_obstacles, with_method
from asyncmpc.model.outlook import outlook, usage_range
from asyncmpc.model.problem import (
    Problem,
    Terminal,
    naming_subsystem,
    require_distinct,
    require_memory,
)
from asyncmpc.model.settings import Settings, margins
from asyncmpc.model.shared import Shared, row_scales
from asyncmpc.model.subsystem import Subsystem, signal, usage_matrices
from asyncmpc.text import counted

BOUND_KEYS = ("x_min", "x_max", "u_min", "u_max", "soft_price")


class Fleet(Model):
    """What all agents must hold in common. It contains no subsystem's model.

    Attributes
    ----------
    name
        Tells this fleet's messages from those of another on the same network.
    names
        Every agent's name, in an order that all agree on.
    horizon, shared, terminal, settings
        As in `Problem` and `Controller`.
    least_use, most_use
        The range that local bounds leave to the total use: a number, or one row per time step.
        Needed only where a limit sits at the end of that range, such as `max = 0` with `u >= 0`.
    use_spread
        With `w_max`: how far disturbances can move the total use off the plans, by stage and row.
    setpoint_use
        The total use when every subsystem rests at its setpoint. Terminal sets share the rest.
    input_rows, state_rows
        The shared rows in which some subsystem's D, or C, is not zero. By default all and none.
    total_shares
        Per row, the sum of the `share` of all who feed it. By default every agent has 1 in each.
    """

    name: Name = "fleet"
    names: tuple[Name, ...]
    horizon: Count
    shared: Shared
    terminal: Terminal = "set"
    settings: Settings = Settings()
    least_use: Lower = arrays.read_only(-np.inf)
    most_use: Upper = arrays.read_only(np.inf)
    use_spread: Amounts = arrays.read_only(0.0)
    setpoint_use: Numbers = arrays.read_only(0.0)
    input_rows: tuple[Whole, ...] | None = None
    state_rows: tuple[Whole, ...] = ()
    total_shares: Amounts | None = None

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **fields: Any) -> None: ...

    @classmethod
    def from_problem(cls, problem: Problem, settings: Settings | None = None) -> Self:
        """The configuration of a fleet whose subsystems are all at hand."""
        require_kind(problem, Problem, "problem")
        settings = settings_for(problem, Settings() if settings is None else settings)
        if (settings.method == "interior") != (problem.terminal == "none"):
            require_memory(problem, condensed=settings.method != "interior")
        subsystems, rows = problem.subsystems, problem.shared.rows
        span = max(len(signal(each, key)) for each in subsystems for key in BOUND_KEYS)
        least, most = np.zeros((2, span, rows))
        by_state, by_input = np.zeros((2, rows), dtype=bool)
        for each in subsystems:
            own_least, own_most = usage_range(each, outlook(each, 0, span), rows)
            if settings.on_failure == "continue":  # It may be absent, and then uses nothing.
                own_least = np.where(own_least > 0, -np.inf, own_least)
                own_most = np.where(own_most < 0, np.inf, own_most)
            least, most = least + own_least, most + own_most
            C, D = usage_matrices(each, rows)
            by_state, by_input = by_state | C.any(axis=1), by_input | D.any(axis=1)
        return cls(
            names=problem.names,
            horizon=problem.horizon,
            shared=problem.shared,
            terminal=problem.terminal,
            settings=settings.replace(method=settings.method),
            least_use=least,
            most_use=most,
            use_spread=_use_spread(problem),
            setpoint_use=sum(resting_use(each, rows) for each in subsystems),
            total_shares=sum(each.share * fed_rows(each, rows) for each in subsystems),
            input_rows=np.flatnonzero(by_input).tolist(),
            state_rows=np.flatnonzero(by_state).tolist(),
        )

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def scales(self) -> Array:
        reach = np.abs([*self.least_use, *self.most_use]).max(axis=0)
        # Rounded, since two machines may disagree in the last bits of a sum.
        return arrays.read_only(
            row_scales(self.shared, np.array([float(f"{each:.9g}") for each in reach]))
        )

    @cached_property
    def margin(self) -> float:
        return margins(self.settings, self.horizon, self.terminal)[0]

    def model_post_init(self, context: object) -> None:
        if not self.names:
            raise ModelError("is empty; name at least one agent", "names")
        require_distinct(self.names, "names")
        sizes.require_at_most(self.size, sizes.MOST_AGENTS, "agents", "names")
        sizes.require_at_most(self.horizon, sizes.MOST_HORIZON, "stages", "horizon")
        chosen = with_method(self.settings, self.terminal, shared_obstacles(self.shared))
        self._store("settings", chosen)
        if chosen.method == "interior":
            cells, fix = self.horizon * self.shared.rows, "shorten the horizon"
            sizes.require_at_most(cells, sizes.MOST_CELLS, "stages × shared rows", "horizon", fix)
        if chosen.method == "newton":
            fix = 'use method="apdg"'
            sizes.require_at_most(self.size, sizes.MOST_NEWTON_AGENTS, "agents", "method", fix)
        margins(self.settings, self.horizon, self.terminal)
        rows = self.shared.rows
        for key in ("least_use", "most_use"):
            self._store(key, arrays.series(np.atleast_1d(getattr(self, key)), rows, key))
        arrays.require_ordered(self.least_use, self.most_use, "least_use", "most_use")
        spread = arrays.series(np.atleast_1d(self.use_spread), rows, "use_spread")
        self._store(
            "use_spread",
            arrays.read_only(arrays.rows_from(spread, 0, self.horizon) if spread.any() else spread),
        )
        self._store("setpoint_use", arrays.vector(self.setpoint_use, rows, "setpoint_use"))
        if self.total_shares is not None:
            self._store("total_shares", arrays.vector(self.total_shares, rows, "total_shares"))
        if self.input_rows is None:
            self._store("input_rows", tuple(range(rows)))
        for key in ("input_rows", "state_rows"):
            if any(row >= rows for row in getattr(self, key)):
                raise ModelError(f"shared rows are numbered from 0 to {rows - 1}", key)

    def __repr__(self) -> str:
        return f"Fleet({counted(self.size, 'agent')}, horizon={self.horizon}, {self.shared})"

    __str__ = __repr__


def fed_rows(subsystem: Subsystem, rows: int) -> Mask:
    return np.asarray(np.hstack(usage_matrices(subsystem, rows)).any(axis=1))


def resting_use(subsystem: Subsystem, rows: int) -> Array:
    """What a subsystem uses at its setpoint of time 0."""
    C, D = usage_matrices(subsystem, rows)
    use: Array = C @ signal(subsystem, "x_ref")[0] + D @ signal(subsystem, "u_ref")[0]
    return use


def _use_spread(problem: Problem) -> Array:
    total = np.zeros((1, problem.shared.rows))
    for index, each in enumerate(problem.subsystems):
        with naming_subsystem(index, problem.names[index]):
            total = total + use_spread(each, problem.terminal, problem.horizon, problem.shared.rows)
    return total
