"""What a step returns."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, SupportsIndex, TypeVar, overload

import numpy as np

from asyncmpc.local.situation import Situation
from asyncmpc.local.terms import Plan
from asyncmpc.model.arrays import Array
from asyncmpc.runtime.member import Member
from asyncmpc.runtime.trace import Trace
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


def step_result(
    members: Sequence[Member],
    situations: Sequence[Situation],
    plans: Sequence[Plan],
    *,
    status: Status,
    prices: Array,
    solve_time: float,
    method: str,
    fleet_cost: float = 0.0,
    gap_bound: float = math.inf,
    messages: int = 0,
    iterations: Iterable[int] | None = None,
    qp_solves: Iterable[int] | None = None,
    trace: Trace | None = None,
) -> StepResult:
    """Every array is a copy, so that changing it cannot reach the stored fallback."""
    names, none = [member.name for member in members], [0] * len(members)
    parts = zip(situations, plans, strict=True)
    return StepResult(
        status=status,
        cost=fleet_cost + sum(now.terms.cost(plan) for now, plan in parts),
        gap_bound=gap_bound,
        prices=prices.copy(),
        solve_time=solve_time,
        messages=messages,
        states=PerAgent((plan.states[0].copy() for plan in plans), names),
        inputs=PerAgent((plan.inputs[0].copy() for plan in plans), names),
        plans=PerAgent((plan.inputs.copy() for plan in plans), names),
        predicted_states=PerAgent((plan.states.copy() for plan in plans), names),
        iterations=PerAgent(none if iterations is None else iterations, names),
        qp_solves=PerAgent(none if qp_solves is None else qp_solves, names),
        trace=trace,
        method=method,
    )


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return None if value == math.inf else value
