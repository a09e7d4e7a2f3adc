"""What an experiment returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

from asyncmpc.model.arrays import Array
from asyncmpc.results.step_result import PerAgent
from asyncmpc.results.trace import Trace
from asyncmpc.text import card

if TYPE_CHECKING:
    from pandas import DataFrame

Ending = Literal["accurate", "stopped", "diverged", "out of time"]


class Row(NamedTuple):
    """Of `StudyResult.history`."""

    time: float
    updates: int
    messages: int
    bytes: int
    gap: float
    violation: float


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """The agents' last plans, judged against the central optimum. `run` returns it.

    The plans are *accurate* when they keep all hard limits and bounds, and cost at most
    `absolute_gap + relative_gap * |cost|` more than the optimum. A balance, a facet, a limit that
    has no margin, and a bound of a coupled plant may be missed by `relative_gap` times its size.
    Coupled plans are judged on a run of the merged plant. An agent that never responded is given
    its plan at a price of 0, or if it has no `qp` the inputs nearest 0. The fields that are per
    agent are tuples that a name can index too.

    Attributes
    ----------
    method
        The algorithm's name.
    ending
        Why the run ended.

        - `"accurate"`: the plans became accurate at `time_to_accuracy`, and stayed so for as long
          again plus ten link delays and updates. So a lucky crossing does not count.
        - `"stopped"`: every agent returned or died. `time_to_accuracy` is finite if their last
          plans are accurate.
        - `"diverged"`: a price was NaN, or over a million times the optimal cost.
        - `"out of time"`: `time_limit` passed, or an agent used all of the scenario's
          `max_updates`. A finite `time_to_accuracy` may then be a lucky crossing.
    cost
        The plans' total cost.
    violation
        How far the plans miss a hard limit or one of their own hard bounds at worst, in the
        user's units. It is 0 if they keep them all.
    gap
        Their cost minus the optimum. Plans that break a limit can cost less than the optimum.
    time_to_accuracy
        The seconds from which on the plans were accurate. It is infinite if the last ones are not.
    solve_time
        When the run ended, in seconds on its clock.
    inputs
        Per agent: its first move.
    plans
        Per agent: all of its moves, (horizon, inputs).
    iterations
        Per agent: how many updates it made.
    trace
        The `Trace` of every update, message and record.
    status
        Always `"uncertified"`, since the agents themselves have proved nothing.
    messages
        How many messages were sent.
    """

    method: str
    ending: Ending
    cost: float
    violation: float
    gap: float
    time_to_accuracy: float
    solve_time: float
    inputs: PerAgent[Array]
    plans: PerAgent[Array]
    iterations: PerAgent[int]
    trace: Trace
    status: Literal["uncertified"] = "uncertified"
    messages: int = field(default=0, kw_only=True)
    _rows: Sequence[Row] = field(default=(), kw_only=True)

    @cached_property
    def history(self) -> "DataFrame":
        """How the run went, as a DataFrame that `plot_convergence` draws.

        Its columns are `time`, the `updates`, `messages` and `bytes` of all agents so far, and the
        `gap` and `violation` of their current plans. The rows begin once every agent has a plan,
        and the last is the result. There is one for each round of updates, but a long run is
        thinned to at most 2,000.
        """
        from pandas import DataFrame

        return DataFrame(self._rows, columns=Row._fields)

    def __repr__(self) -> str:
        reached = self.time_to_accuracy
        accuracy = f"accurate from {reached:.3g} s" if reached < math.inf else "not accurate"
        return (
            f"{type(self).__name__}({self.method}, uncertified, {self.ending} at "
            f"{self.solve_time:.3g} s, {accuracy}, violation {self.violation:.3g}, "
            f"gap {self.gap:.3g})"
        )

    def _repr_html_(self) -> str:
        reached = self.time_to_accuracy
        facts = {
            "ending": f"{self.ending} at {self.solve_time:.3g} s",
            "accurate from": f"{reached:.3g} s" if reached < math.inf else "never",
            "violation": f"{self.violation:.3g}",
            "gap": f"{self.gap:.3g}",
            "messages": self.messages,
        }
        rows = zip(self.inputs.names, self.inputs, self.iterations, strict=True)
        return card(f"{self.method}: uncertified", facts, ["subsystem", "input", "updates"], rows)
