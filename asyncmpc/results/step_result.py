"""What a step returns."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, SupportsIndex, TypeVar, overload

import numpy as np

from asyncmpc.local.terms import Plan
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.negotiation import Log
from asyncmpc.results.trace import Trace
from asyncmpc.text import counted, listing, suggestion

T = TypeVar("T")
Status = Literal["certified", "fallback", "uncertified"]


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
        return f"({listing((f'{name}: {value}' for name, value in self.items()), most=12)})"


@dataclass(frozen=True, eq=False, repr=False)
class StepResult:
    """The outcome of one control step. Apply `inputs`.

    Attributes
    ----------
    status
        `"certified"`, or `"fallback"` after a deadline. The baselines that run no checks, such as
        `CentralController`, say `"uncertified"`.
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
        they lead to (horizon + 1, states).
    iterations, qp_solves
        Per agent: its updates, and how many of them called the QP solver.
    trace
        Set if the step was asked for one.
    method
        The method that finished the step, or `"central"`.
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

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, without the trace. An infinite `gap_bound` becomes None."""
        return {f.name: _plain(getattr(self, f.name)) for f in fields(self) if f.name != "trace"}

    def __repr__(self) -> str:
        gap = f", gap ≤ {self.gap_bound:.2g}" if math.isfinite(self.gap_bound) else ""
        effort = f"{self.solve_time:.3g} s, {counted(self.messages, 'message')}"
        moves = (f"{name}: {np.array2string(u, precision=4)}" for name, u in self.inputs.items())
        return (
            f"StepResult({self.status}, cost {self.cost:.8g}{gap}, {effort}; {listing(moves, 4)})"
        )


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
    gap_bound: float = math.inf


def step_result(
    outcomes: Sequence[Outcome], fleet_cost: float, solve_time: float, trace: Trace | None = None
) -> StepResult:
    """Every array is a copy, so that changing it cannot reach the stored fallback."""

    def each(value: Callable[[Outcome], T]) -> PerAgent[T]:
        return PerAgent(map(value, outcomes), [outcome.name for outcome in outcomes])

    # Agents differ only on a pinned limit, whose first unit would go to whoever values it most.
    bids = np.array([outcome.prices for outcome in outcomes])
    return StepResult(
        status=outcomes[0].status,
        cost=fleet_cost + sum(outcome.cost for outcome in outcomes),
        gap_bound=outcomes[0].gap_bound,
        prices=np.take_along_axis(bids, np.abs(bids).argmax(axis=0)[None], axis=0)[0],
        solve_time=solve_time,
        messages=sum(outcome.log.messages for outcome in outcomes),
        states=each(lambda outcome: outcome.plan.states[0].copy()),
        inputs=each(lambda outcome: outcome.plan.inputs[0].copy()),
        plans=each(lambda outcome: outcome.plan.inputs.copy()),
        predicted_states=each(lambda outcome: outcome.plan.states.copy()),
        iterations=each(lambda outcome: outcome.log.updates),
        qp_solves=each(lambda outcome: outcome.log.solver_calls),
        trace=trace,
        method=outcomes[0].method,
    )


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return None if value == math.inf else value
