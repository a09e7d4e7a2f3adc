"""What a step returns."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self, SupportsIndex, TypeVar, overload

import numpy as np

from asyncmpc.local.statement.terms import Plan
from asyncmpc.markup import card
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.negotiation import Log
from asyncmpc.results.trace import Trace
from asyncmpc.text import counted, listing, suggestion

T = TypeVar("T")
Status = Literal["certified", "fallback", "degraded", "uncertified"]


class PerAgent(tuple[T, ...]):
    """A tuple in the order of the subsystems, which a name can index too."""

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
        return zip(self.names, self, strict=True)

    def __repr__(self) -> str:
        return f"({listing(self.items(), 12, lambda each: f'{each[0]}: {each[1]}')})"


@dataclass(frozen=True, eq=False, repr=False)
class StepResult:
    """The outcome of one control step. Apply `inputs`.

    Attributes
    ----------
    status
        `"certified"`, or `"fallback"` after a deadline. `"degraded"` means that everyone has an
        input, but the fleet was split or a bound gave way. The baselines that run no checks,
        such as `CentralController`, say `"uncertified"`.
    cost
        The plans' total cost, with the fleet's own terms such as a peak charge.
    gap_bound
        At most how far `cost` is above the optimum. Infinite unless certified.
    prices
        Cost per unit of resource, (horizon, shared rows). Negative where a `min` binds.
    solve_time
        Seconds on the step's clock until every agent held the certificate.
    messages
        How many were sent.
    states, inputs, plans, predicted_states
        Per agent: the measured state, the first move, all moves (horizon, inputs), and the states
        they lead to (horizon + 1, states). All are None for an agent that is not there.
    iterations, qp_solves
        Per agent: its updates, and how many of them called the QP solver.
    trace
        Set if the step was asked for one.
    method
        The method that finished the step, or `"central"`.
    groups
        The names of those who planned together, per group.
    shortfalls
        Per agent: the most by which its plan misses a hard state or output bound.
    over_allowance
        The agents that could not stay within their allowance. While it is empty, the limits hold.
    time
        The step that was planned. Pass it as `time` to plan that step again.
    notes
        What else made the step `"degraded"`, in words, such as a `w_max` that did not fit.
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

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, without the trace. An infinite `gap_bound` becomes None."""
        return {f.name: _plain(getattr(self, f.name)) for f in fields(self) if f.name != "trace"}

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
        facts |= {"price now": self.prices[0], "time": f"{self.solve_time:.3g} s"}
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


def step_result(
    names: Sequence[str], outcomes: Sequence[Outcome], fleet_cost: float, solve_time: float
) -> StepResult:
    """Every array is a copy, so that changing it cannot reach the stored fallback."""
    by_name = {outcome.name: outcome for outcome in outcomes}

    def each(value: Callable[[Outcome], Any], absent: object = None) -> PerAgent[Any]:
        return PerAgent((value(by_name[n]) if n in by_name else absent for n in names), names)

    groups: dict[int, list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault(outcome.tag, []).append(outcome)
    first = max(groups.values(), key=len)[0]
    whole = len(groups) == 1 and len(outcomes) == len(names)
    # Agents differ on a pinned limit, whose first unit would go to whoever values it most.
    bids = np.array([outcome.prices for outcome in outcomes])
    return StepResult(
        status=first.status if whole else "degraded",
        cost=fleet_cost + sum(outcome.cost for outcome in outcomes),
        gap_bound=first.gap_bound if whole else math.inf,
        prices=np.take_along_axis(bids, np.abs(bids).argmax(axis=0)[None], axis=0)[0],
        solve_time=solve_time,
        messages=sum(outcome.log.messages for outcome in outcomes),
        states=each(lambda outcome: outcome.plan.states[0].copy()),
        inputs=each(lambda outcome: outcome.plan.inputs[0].copy()),
        plans=each(lambda outcome: outcome.plan.inputs.copy()),
        predicted_states=each(lambda outcome: outcome.plan.states.copy()),
        iterations=each(lambda outcome: outcome.log.updates, 0),
        qp_solves=each(lambda outcome: outcome.log.solver_calls, 0),
        method=first.method,
        groups=(first.group,)
        if len(names) == 1
        else tuple(tuple(o.name for o in each) for each in groups.values()),
        shortfalls=each(lambda outcome: outcome.shortfall, 0.0),
        over_allowance=tuple(outcome.name for outcome in outcomes if outcome.over_allowance),
    )


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return None if value == math.inf else value
