"""What an experiment returns."""

import math
from dataclasses import dataclass, field
from typing import Literal

from asyncmpc.markup import card
from asyncmpc.model.arrays import Array
from asyncmpc.results.step_result import PerAgent
from asyncmpc.results.trace import Trace

Ending = Literal["accurate", "stopped", "diverged", "out of time"]


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """The agents' last plans, judged against the central optimum. Never certified.

    Attributes
    ----------
    method
        The algorithm's name.
    ending
        `"accurate"`: the observer ended the run. `"stopped"`: the agents did, by their own rule.
        `"diverged"`: a price ran away. `"out of time"`: `time_limit` passed, or an agent used all
        of its `max_updates`.
    cost
        The plans' total cost.
    violation
        How far the plans exceed a shared limit at worst, in the user's units; 0 if they keep all.
    gap
        Their cost minus the optimum. Plans that break a limit can cost less than the optimum.
    time_to_accuracy
        From when on the plans would have deserved a certificate; infinite if the last ones do not.
    solve_time
        When the run ended, in seconds on its clock.
    inputs, plans, iterations
        Per agent: its first move, all its moves, and how many updates it made.
    trace
        Every update, message and record.
    messages
        How many were sent.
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
