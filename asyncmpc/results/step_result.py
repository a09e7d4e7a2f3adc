"""What a step returns.

Each agent ends a step with an `Outcome`, and `step_result` joins these into the one `StepResult`
that the user sees.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, Self, SupportsIndex, TypeVar, overload

import numpy as np

from asyncmpc.local.ocp import Plan
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.negotiation import Log
from asyncmpc.results.trace import Trace
from asyncmpc.text import card, counted, listing, named_entries, suggestion

T = TypeVar("T")
Status = Literal["certified", "rounded", "linearised", "fallback", "degraded", "uncertified"]
# The whole fleet has proved that its plans keep every bound and limit, on the models it solved.
AGREED: tuple[Status, ...] = ("certified", "rounded", "linearised")


class PerAgent(tuple[T, ...]):
    """A tuple with one value per subsystem, in their order, which a name can index too.

    An unknown name raises `KeyError`.

    Parameters
    ----------
    values
        One value for each subsystem.
    names
        The subsystems' names, in the same order.

    Attributes
    ----------
    names
        The subsystems' names.

    Examples
    --------
    >>> from asyncmpc.results.step_result import PerAgent
    >>> updates = PerAgent([12, 7], names=["left", "right"])
    >>> updates[1], updates["right"]
    (7, 7)
    >>> dict(updates.items())
    {'left': 12, 'right': 7}
    """

    names: tuple[str, ...]

    def __new__(cls, values: Iterable[T] = (), names: Sequence[str] = ()) -> Self:
        made = super().__new__(cls, values)
        made.names = tuple(names)
        return made

    @overload
    def __getitem__(self, key: SupportsIndex | str, /) -> T: ...
    @overload
    def __getitem__(self, key: slice, /) -> tuple[T, ...]: ...
    def __getitem__(self, key: SupportsIndex | str | slice, /) -> T | tuple[T, ...]:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in self.names:
            raise KeyError(f"no subsystem is named {key!r}; {suggestion(key, self.names)}")
        return super().__getitem__(self.names.index(key))

    def items(self) -> Iterable[tuple[str, T]]:
        """Give each name with its value, so that `dict(field.items())` makes a mapping."""
        return zip(self.names, self, strict=True)

    def __repr__(self) -> str:
        return f"({listing(self.items(), 12, lambda each: f'{each[0]}: {each[1]}')})"


class UseRange(NamedTuple):
    """What an agent may use by itself, whatever the others do, as in `StepResult.allowances`.

    Attributes
    ----------
    min, max
        By shared row, in the units of its use. A side with no hard limit is infinite, and so is
        one that the agents' own bounds keep anyway.
    """

    min: Array
    max: Array


@dataclass(frozen=True, eq=False, repr=False)
class StepResult:
    """The outcome of one control step. Apply its `inputs` to the plants.

    The fields that are per agent are tuples in the order of the subsystems. A name indexes them
    too, and `dict(field.items())` makes a mapping of one. Every array is your own copy. For an
    agent that is not there, the arrays are None and the counts are 0.

    Attributes
    ----------
    status
        How far the plans can be trusted.

        - `"certified"`: they keep the limits, and cost at most `gap_bound` more than the optimum.
        - `"rounded"`: they keep the limits, and every move is one that its device can make. But
          some inputs cannot take every value, and `gap_bound` is wider than the settings ask.
        - `"linearised"`: some plant is nonlinear. The plans keep every bound and limit on inputs.
          All else is proved only of the linearised plants, which are off by `model_errors`.
        - `"fallback"`: the deadline came before a certificate. They are the cheapest that were
          proved safe: the last plans moved on, or an iterate of this step, as `notes` then says.
        - `"degraded"`: everyone has an input, but the fleet was split or a bound gave way.
        - `"uncertified"`: no check was run, as in `CentralController` and the other baselines.
    cost
        The plans' exact total cost, with the fleet's own terms such as a peak charge.
    gap_bound
        At most how far `cost` is above the optimum, which a dual bound proves. It is infinite
        unless the step is certified or rounded, or is a fallback whose prices gave a bound. Where
        there are margins, the optimum is the one within the tightened limits. The bound is 0 when
        the plans use some of the last margin, and so cost less than that optimum.
    prices
        The Lagrange multipliers of the limits, in cost per unit of resource for one step:
        (horizon, shared rows). A price is positive where a `max` binds, and negative where a `min`
        does. A limit that leaves no room, and so holds all who use it at their bounds, reads what
        its first unit would save. Under `apdg` or `newton`, an `Agent` knows only what that unit
        would save itself.
    solve_time
        Seconds on the step's clock until every agent held the certificate.
    messages
        How many messages were sent.
    states
        Per agent: the state that it planned from, whether measured, estimated or predicted.
    inputs
        Per agent: the move to apply, which is the first of its plan.
    plans
        Per agent: all of its planned moves, (horizon, inputs).
    predicted_states
        Per agent: the states that its plan leads to, (horizon + 1, states).
    iterations
        Per agent: how many updates it made.
    qp_solves
        Per agent: how many of its updates called the QP solver. Under `interior` these are its
        factorisations.
    trace
        The `Trace` of the step if it was asked for one, and otherwise None.
    method
        The method that finished the step, the name of your own algorithm, or `"central"`.
    groups
        For each group that planned together, the names of its members.
    shortfalls
        Per agent: the most by which its plan misses a hard bound on a state or an output.
    over_allowance
        The names of the agents that could not stay within their allowance, which is an agent's own
        part of each limit. While it is empty, the limits hold.
    time
        The number of the step that was planned. Pass it as `time` to plan that step again.
    notes
        What else made the step `"degraded"`, in words, such as a minimum up or down time that was
        broken. Also whose reading did not come, and why your own algorithm was handed over.
    model_errors
        Per agent: the most by which its `predicted_states` differ from a rollout of its function
        with the same inputs, in the states' own units. It is 0 for a linear plant, and infinite if
        the rollout leads to where the function is undefined.
    row_names
        The `names` of the shared rows, which are the columns of `prices`. Empty if they have none.
    allowances
        Per agent, under `on_failure="continue"`: the `UseRange` that it was dealt for this step,
        with the arrays `min` and `max`. An agent that is not there has one too. Within a group,
        an agent may use more if others use less. Under `"stop"` this is empty.

    Examples
    --------
    Two tanks want to fill up, and may draw 1 between them.

    >>> from asyncmpc import Controller, Problem, Settings, Shared, Subsystem
    >>> tanks = [Subsystem(name=name, A=1, B=1, Q=1, R=1, D=1) for name in ("left", "right")]
    >>> problem = Problem(subsystems=tanks, horizon=2, shared=Shared(max=1), terminal="none")
    >>> controller = Controller(problem, settings=Settings(clock="virtual", method="interior"))
    >>> result = controller.step_sync({"left": -2, "right": -3})
    >>> result.status
    'certified'
    >>> result.inputs["right"].round(2)
    array([0.8])
    >>> result.plans["right"].shape
    (2, 1)
    """

    status: Status
    cost: float
    gap_bound: float
    prices: Array
    solve_time: float
    messages: int
    states: PerAgent[Array]
    inputs: PerAgent[Array]
    plans: PerAgent[Array]
    predicted_states: PerAgent[Array]
    iterations: PerAgent[int]
    qp_solves: PerAgent[int]
    trace: Trace | None = None
    method: str = "apdg"
    groups: tuple[tuple[str, ...], ...] = ()
    shortfalls: PerAgent[float] = field(default_factory=PerAgent)
    over_allowance: tuple[str, ...] = ()
    time: int = 0
    notes: tuple[str, ...] = ()
    model_errors: PerAgent[float] = field(default_factory=PerAgent)
    row_names: tuple[str, ...] = ()
    allowances: PerAgent[UseRange] = field(default_factory=PerAgent)

    @property
    def prices_by_name(self) -> dict[str, Array]:
        """By the name of each shared row, its price at each stage. Empty if rows have no names."""
        return {name: self.prices[:, row].copy() for row, name in enumerate(self.row_names)}

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain data, which `json.dumps` takes.

        Returns
        -------
        dict
            Every field but `trace`, with `row_names` and `allowances` only if there are any. Arrays
            and tuples become lists, and an infinite bound, model error or allowance becomes None.
        """
        left_out = [
            "trace",
            *(key for key in ("row_names", "allowances") if not getattr(self, key)),
        ]
        keys = (each.name for each in fields(self) if each.name not in left_out)
        return {key: _plain(getattr(self, key)) for key in keys}

    def __repr__(self) -> str:
        gap = f", gap ≤ {self.gap_bound:.2g}" if math.isfinite(self.gap_bound) else ""
        effort = f"{self.solve_time:.3g} s, {counted(self.messages, 'message')}"
        present = [(name, u) for name, u in self.inputs.items() if u is not None]
        moves = listing(
            present, 4, lambda each: f"{each[0]}: {np.array2string(each[1], precision=4)}"
        )
        details = "; ".join([moves, *self.notes])
        return f"StepResult({self.status}, cost {self.cost:.8g}{gap}, {effort}; {details})"

    def _repr_html_(self) -> str:
        facts: dict[str, object] = {"cost": self.cost}
        if math.isfinite(self.gap_bound):
            facts["gap at most"] = f"{self.gap_bound:.2g}"
        if any(self.model_errors):
            facts["largest model error"] = f"{max(self.model_errors):.2g}"
        if self.prices.size:
            facts["price now"] = named_entries(self.row_names, self.prices[0])
        facts["time"] = f"{self.solve_time:.3g} s"
        facts["messages"] = self.messages
        if len(self.groups) > 1:
            facts["groups"] = " | ".join(map(listing, self.groups))
        if missed := [name for name, miss in self.shortfalls.items() if miss]:
            facts["bounds missed by"] = listing(missed)
        if self.over_allowance:
            facts["over their allowance"] = listing(self.over_allowance)
        if self.notes:
            facts["notes"] = "; ".join(self.notes)
        columns = self.inputs.names, self.states, self.inputs, self.iterations, self.qp_solves
        headings = ["subsystem", "state", "input", "updates", "QP solves"]
        title = f"Step {self.time}: {self.status} ({self.method})"
        return card(title, facts, headings, zip(*columns, strict=True))


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """One agent's part of a result."""

    name: str
    status: Status
    plan: Plan
    cost: float
    prices: Array
    method: str
    log: Log
    group: tuple[str, ...]
    gap_bound: float = math.inf
    tag: int = 0  # The same for those whose plans were agreed together.
    shortfall: float = 0.0
    over_allowance: bool = False
    model_error: float = 0.0
    notes: tuple[str, ...] = ()


def step_result(
    names: Sequence[str], outcomes: Sequence[Outcome], fleet_cost: float, solve_time: float
) -> StepResult:
    """Join the outcomes of the agents that are there. `fleet_cost` is that of the shared keys.

    Every array is a copy, so that changing it cannot reach the stored fallback.
    """
    by_name = {outcome.name: outcome for outcome in outcomes}

    def each(value: Callable[[Outcome], Any], absent: object = None) -> PerAgent[Any]:
        return PerAgent((value(by_name[n]) if n in by_name else absent for n in names), names)

    groups: dict[int, list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault(outcome.tag, []).append(outcome)
    leading = max(groups.values(), key=len)[0]  # The largest group speaks for the fleet.
    is_whole = len(groups) == 1 and len(outcomes) == len(names)
    members = tuple(tuple(outcome.name for outcome in group) for group in groups.values())
    # Agents differ on a limit with no room, whose first unit would go to whoever values it most.
    bids = np.array([*{id(outcome.prices): outcome.prices for outcome in outcomes}.values()])
    highest_bidder = np.abs(bids).argmax(axis=0)
    return StepResult(
        status=leading.status if is_whole else "degraded",
        cost=fleet_cost + sum(outcome.cost for outcome in outcomes),
        gap_bound=leading.gap_bound if is_whole else math.inf,
        prices=np.take_along_axis(bids, highest_bidder[None], axis=0)[0],
        solve_time=solve_time,
        messages=sum(outcome.log.messages for outcome in outcomes),
        states=each(lambda outcome: outcome.plan.states[0].copy()),
        inputs=each(lambda outcome: outcome.plan.inputs[0].copy()),
        plans=each(lambda outcome: outcome.plan.inputs.copy()),
        predicted_states=each(lambda outcome: outcome.plan.states.copy()),
        iterations=each(lambda outcome: outcome.log.all_updates, absent=0),
        qp_solves=each(lambda outcome: outcome.log.solver_calls, absent=0),
        method=leading.method,
        groups=members,
        shortfalls=each(lambda outcome: outcome.shortfall, absent=0.0),
        over_allowance=tuple(outcome.name for outcome in outcomes if outcome.over_allowance),
        model_errors=each(lambda outcome: outcome.model_error, absent=0.0),
        notes=tuple(dict.fromkeys(note for outcome in outcomes for note in outcome.notes)),
    )


def result_for_nobody(names: Sequence[str], prices: Array) -> StepResult:
    """Of a host whose agents are all absent."""

    def each(value: object) -> PerAgent[Any]:
        return PerAgent([value] * len(names), names)

    return StepResult(
        status="degraded",
        cost=0.0,
        gap_bound=math.inf,
        prices=prices,
        solve_time=0.0,
        messages=0,
        states=each(None),
        inputs=each(None),
        plans=each(None),
        predicted_states=each(None),
        iterations=each(0),
        qp_solves=each(0),
        shortfalls=each(0.0),
        model_errors=each(0.0),
        notes=("no agent of this host is there, so it sat the step out",),
    )


def _plain(value: Any) -> Any:
    if isinstance(value, UseRange):
        return {key: _plain(tuple(side.tolist())) for key, side in value._asdict().items()}
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return None if value in (math.inf, -math.inf) else value
