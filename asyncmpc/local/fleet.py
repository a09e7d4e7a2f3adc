"""The fleet configuration: the little that every agent knows about all the others.

It has the shared keys, the settings, and a few totals over the subsystems, but no model. From it
alone, every agent works out the same shared constraints at each step, as `limits.py` shows.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Self, TypedDict, Unpack

import numpy as np
from pydantic import Field

from asyncmpc.errors import ModelError
from asyncmpc.local.ocp import NO_COUPLING, CouplingVariable, CouplingVariables
from asyncmpc.local.robust import use_spread
from asyncmpc.model import arrays, sizes
from asyncmpc.model.arrays import Array, Mask
from asyncmpc.model.base import (
    Amounts,
    BoundsLike,
    Count,
    Lower,
    Model,
    Name,
    Numbers,
    NumbersLike,
    Upper,
    Whole,
    WholeLike,
    at_most,
    require_kind,
)
from asyncmpc.model.forecast import outlook, usage_range
from asyncmpc.model.names import naming_subsystem, positions_by_name, require_distinct
from asyncmpc.model.neighbours import Reads, copied_entries
from asyncmpc.model.problem import (
    Problem,
    SharedLike,
    Terminal,
    TerminalName,
    prefers_interior,
    require_memory,
    terminal_for,
    who_reads,
)
from asyncmpc.model.settings import Settings, margins, settings_for, shared_obstacles, with_method
from asyncmpc.model.shared import Shared, row_scales
from asyncmpc.model.subsystem import SIGNALS, Subsystem, signal, usage_matrices
from asyncmpc.text import counted, suggestion

# The keys on which a fleet's `least_use` and `most_use` rest.
BOUND_KEYS = tuple(key for key, facts in SIGNALS.items() if facts.confines_use)

# Two machines may disagree in the last bits of a sum, but must agree on the scales exactly.
_SCALE_DIGITS = 9


class FleetOptions(TypedDict, total=False):
    """What those keys of `Fleet` accept that may be left out."""

    name: str
    shared: SharedLike
    terminal: TerminalName
    settings: Settings | Mapping[str, object]
    least_use: BoundsLike
    most_use: BoundsLike
    use_spread: BoundsLike
    setpoint_use: NumbersLike
    input_rows: Iterable[WholeLike] | None
    state_rows: Iterable[WholeLike]
    total_shares: BoundsLike | None
    reads: Mapping[str, Mapping[str, Reads | Mapping[str, object]]]
    nonlinear: bool


class FleetKeys(FleetOptions, total=False):
    """All keys of `Fleet`, as `replace` takes them."""

    names: Iterable[str]
    horizon: WholeLike


class Fleet(Model):
    """What all agents must hold in common when each runs in a process of its own.

    It contains no subsystem's model. Where all models are at hand, `Fleet.from_problem` derives it.
    Save that with `fleet.model_dump_json()`, and read it at each agent with
    `Fleet.model_validate_json(text)`. A fleet that you write by hand needs the totals from
    `least_use` on only in the cases given below.

    Parameters
    ----------
    name : str
        Tells this fleet's messages from those of another on the same network. By default `"fleet"`.
    names : list of str
        Every agent's name, in an order that all agree on.
    horizon : int
        The number of stages in each plan.
    shared : Shared
        The limits and costs on the total use. By default nothing is shared.
    terminal : str
        How a plan ends, as in `Problem`: `"set"`, `"cost"` or `"none"`, with the same default.
    settings : Settings
        How the agents solve a step, by default `Settings()`. Only `qp_solver`, `compiled`,
        `max_updates`, `patience`, `warm_start` and `max_missed_readings` may differ between
        processes.
    least_use, most_use : array_like
        The range that the subsystems' own bounds leave to their total use: a number, or one row per
        time step. By default it is unbounded. It is needed where a limit sits at the end of that
        range: for `max = 0` with `u >= 0`, write `least_use=0`. The agents rely on it, so a wrong
        value can drop a limit that matters. An agent's forecast may not widen the bounds that it
        rests on.
    use_spread : array_like
        How far disturbances can move the total use off the plans, by stage and shared row. It is
        the sum of the agents' back-offs, and is needed if any agent has `w_max`. By default 0.
    setpoint_use : array_like
        The total use, per shared row, when every subsystem rests at its setpoint. The terminal sets
        divide the room that is left. It is needed if there are terminal sets and it is not 0.
    input_rows, state_rows : list of int
        The positions of the shared rows in which some subsystem's `D`, or its `C`, is not zero. By
        default they are all rows and none, so they are needed if a shared row involves states.
    total_shares : array_like
        Per shared row, the sum of the `share` of all agents that feed it. By default every agent
        counts with 1 in every row. It is needed if some `share` is not 1, or if some agents should
        have no allowance in a row that they do not feed.
    reads : dict
        Who reads which entries of whom, as in `{"car1": {"car0": {"states": [0]}}}`. See `Reads`.
        It is needed if any subsystem has `neighbours`.
    nonlinear : bool
        Whether any subsystem is nonlinear, so that a step takes several passes (SQP iterations). By
        default none is.

    Examples
    --------
    >>> from asyncmpc import Fleet, Shared
    >>> Fleet(name="depot", names=["van", "taxi"], horizon=6, shared=Shared(max=10))
    Fleet(2 agents, horizon=6, Shared(max=[10.0]))
    """

    name: Name = "fleet"
    names: Annotated[tuple[Name, ...], at_most(sizes.MOST_AGENTS, "agents")]
    horizon: Count
    shared: Shared = Shared()
    terminal: Terminal = "set"
    settings: Settings = Settings()
    least_use: Lower = arrays.read_only(-np.inf)
    most_use: Upper = arrays.read_only(np.inf)
    use_spread: Amounts = arrays.read_only(0.0)
    setpoint_use: Numbers = arrays.read_only(0.0)
    input_rows: tuple[Whole, ...] | None = None
    state_rows: tuple[Whole, ...] = ()
    total_shares: Amounts | None = None
    reads: dict[Name, dict[Name, Reads]] = Field(default_factory=dict)
    nonlinear: bool = False

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(
            self,
            *,
            names: Iterable[str],
            horizon: WholeLike,
            **keys: Unpack[FleetOptions],
        ) -> None: ...

        def replace(self, **changes: Unpack[FleetKeys]) -> Self: ...  # type: ignore[override]

    @classmethod
    def from_problem(cls, problem: Problem, settings: Settings | None = None) -> Self:
        """The configuration of a fleet whose subsystems are all at hand.

        Parameters
        ----------
        problem : Problem
            The whole problem, from which all totals are derived.
        settings : Settings
            How the agents solve a step, by default `Settings()`. The method that is chosen for the
            problem is written into the fleet.
        """
        require_kind(problem, Problem, "problem")
        settings = settings_for(problem, Settings() if settings is None else settings)
        is_condensed = settings.method != "interior"
        # The problem has checked its own size, but only for the usual method of its `terminal`.
        if is_condensed == prefers_interior(problem.terminal, problem.horizon, problem.shared.rows):
            require_memory(problem, condensed=is_condensed)
        subsystems = problem.subsystems
        rows = problem.shared.rows
        least_use, most_use = _use_range(problem, may_be_absent=settings.on_failure == "continue")
        by_state = np.zeros(rows, dtype=bool)
        by_input = np.zeros(rows, dtype=bool)
        for each in subsystems:
            C, D = usage_matrices(each, rows)
            by_state |= C.any(axis=1)
            by_input |= D.any(axis=1)
        return cls(
            names=problem.names,
            horizon=problem.horizon,
            shared=problem.shared,
            terminal=problem.terminal,
            settings=settings.replace(method=settings.method),
            least_use=least_use,
            most_use=most_use,
            use_spread=_use_spread(problem),
            setpoint_use=sum(resting_use(each, rows) for each in subsystems),
            total_shares=sum(each.share * fed_rows(each, rows) for each in subsystems),
            input_rows=np.flatnonzero(by_input).tolist(),
            state_rows=np.flatnonzero(by_state).tolist(),
            reads=who_reads(problem),
            nonlinear=any(each.function for each in subsystems),
        )

    @property
    def size(self) -> int:
        """The number of agents."""
        return len(self.names)

    @cached_property
    def scales(self) -> Array:
        """The scale of each shared row, of which margins and violations are fractions.

        It is the row's largest limit in absolute value, or 1 if that is 0. It is no larger than the
        most that the fleet can use.
        """
        reach = np.abs([*self.least_use, *self.most_use]).max(axis=0)
        rounded = np.array([float(f"{each:.{_SCALE_DIGITS}g}") for each in reach])
        return arrays.read_only(row_scales(self.shared, rounded))

    @cached_property
    def margin(self) -> float:
        """The `margin` of the settings, with its default filled in."""
        margin, _ = margins(self.settings, self.horizon, self.terminal)
        return margin

    @cached_property
    def _coupling_variables(self) -> list[CouplingVariables]:
        """By agent. They are found for all at once, which takes only linear time."""
        positions = positions_by_name(self.names)
        copied = [
            tuple(
                CouplingVariable(positions[owner], kind == "inputs", entry)
                for owner, kind, entry in copied_entries(self.reads.get(name, {}))
            )
            for name in self.names
        ]
        readers: list[dict[CouplingVariable, tuple[int, ...]]] = [{} for _ in self.names]
        for reader, variables in enumerate(copied):
            for each in variables:
                readers[each.owner][each] = (*readers[each.owner].get(each, ()), reader)
        return list(map(CouplingVariables, copied, readers))

    def model_post_init(self, context: object) -> None:
        if not self.names:
            raise ModelError("is empty; name at least one agent", "names")
        require_distinct(self.names, "names")
        sizes.require_at_most(self.horizon, sizes.MOST_HORIZON, "stages", "horizon")
        named = self._given().get("terminal")
        terminal = terminal_for(named, coupled=bool(self.reads), nonlinear=self.nonlinear)
        self._store("terminal", terminal)
        obstacles = [*shared_obstacles(self.shared)]
        if self.reads:
            self._require_sound_reads()
            obstacles.insert(0, ("reads", "neighbours"))
        if self.nonlinear:
            obstacles.insert(0, ("nonlinear", "a nonlinear plant"))
        chosen = with_method(
            self.settings, self.terminal, obstacles, self.horizon, self.shared.rows
        )
        self._store("settings", chosen)
        if chosen.method == "interior" and self.shared.rows <= sizes.FEW_ROWS:
            cells = self.horizon * self.shared.rows
            fix = "shorten the horizon"
            sizes.require_at_most(cells, sizes.MOST_CELLS, "stages × shared rows", "horizon", fix)
        if chosen.method == "newton":
            fix = 'use method="apdg"'
            sizes.require_at_most(self.size, sizes.MOST_NEWTON_AGENTS, "agents", "method", fix)
        margins(self.settings, self.horizon, self.terminal)  # It refuses margins that do not fit.
        self._shape_totals()

    def _require_sound_reads(self) -> None:
        known = set(self.names)
        for reader, of_reader in self.reads.items():
            field = f"reads.{reader}"
            if reader in of_reader:
                raise ModelError(f"{reader!r} is no neighbour of itself; leave that out", field)
            for name in (reader, *of_reader):
                if name not in known:
                    hint = suggestion(name, self.names)
                    raise ModelError(f"no agent is named {name!r}; {hint}", field)

    def _shape_totals(self) -> None:
        rows = self.shared.rows
        for key in ("least_use", "most_use"):
            self._store(key, arrays.as_series(np.atleast_1d(getattr(self, key)), rows, key))
        arrays.require_ordered(self.least_use, self.most_use, "least_use", "most_use")
        spread = arrays.as_series(np.atleast_1d(self.use_spread), rows, "use_spread")
        if spread.any():
            spread = arrays.read_only(arrays.rows_from(spread, 0, self.horizon))
        self._store("use_spread", spread)
        self._store("setpoint_use", arrays.as_vector(self.setpoint_use, rows, "setpoint_use"))
        if self.total_shares is not None:
            self._store("total_shares", arrays.as_vector(self.total_shares, rows, "total_shares"))
        if self.input_rows is None:
            self._store("input_rows", tuple(range(rows)))
        for key in ("input_rows", "state_rows"):
            if any(row >= rows for row in getattr(self, key)):
                raise ModelError(f"shared rows are numbered from 0 to {rows - 1}", key)

    def __repr__(self) -> str:
        return f"Fleet({counted(self.size, 'agent')}, horizon={self.horizon}, {self.shared})"

    __str__ = __repr__


def coupling_variables_of(fleet: Fleet, agent: int) -> CouplingVariables:
    return fleet._coupling_variables[agent] if fleet.reads else NO_COUPLING


def fed_rows(subsystem: Subsystem, rows: int) -> Mask:
    """Which shared rows a subsystem uses at all."""
    return np.asarray(np.hstack(usage_matrices(subsystem, rows)).any(axis=1))


def resting_use(subsystem: Subsystem, rows: int) -> Array:
    """What a subsystem uses at its setpoint of time 0."""
    C, D = usage_matrices(subsystem, rows)
    use: Array = C @ signal(subsystem, "x_ref")[0] + D @ signal(subsystem, "u_ref")[0]
    return use


def _use_range(problem: Problem, *, may_be_absent: bool) -> tuple[Array, Array]:
    """The least and the most that the fleet can use, per time step and shared row."""
    rows = problem.shared.rows
    span = max(len(signal(each, key)) for each in problem.subsystems for key in BOUND_KEYS)
    least = np.zeros((span, rows))
    most = np.zeros((span, rows))
    for each in problem.subsystems:
        own_least, own_most = usage_range(each, outlook(each, 0, span), rows)
        if may_be_absent:  # It then uses nothing, so a side that rules out 0 cannot be relied on.
            own_least = np.where(own_least > 0, -np.inf, own_least)
            own_most = np.where(own_most < 0, np.inf, own_most)
        least += own_least
        most += own_most
    return least, most


def _use_spread(problem: Problem) -> Array:
    total = np.zeros((1, problem.shared.rows))
    for index, each in enumerate(problem.subsystems):
        with naming_subsystem(index, problem.names[index]):
            total = total + use_spread(each, problem.terminal, problem.horizon, problem.shared.rows)
    return total
