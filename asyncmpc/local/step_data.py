"""All that one agent is told at the start of a step, and the totals of all agents' plans."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.limits import SharedConstraints
from asyncmpc.local.ocp import OCP, Plan
from asyncmpc.local.sqp.plant import TrueDynamics
from asyncmpc.local.switching import Choices
from asyncmpc.model.arrays import Array
from asyncmpc.model.forecast import Outlook, SharedOutlook


@dataclass(frozen=True, slots=True)
class StepData:
    """`shared` and `constraints` are fleet configuration, and the same for every agent."""

    agent: int  # Its position in the fleet.
    time: int
    state: Array  # With the past inputs appended, if rates or dead time need them.
    ahead: Outlook
    ocp: OCP
    shared: SharedOutlook
    constraints: SharedConstraints
    shared_tube_error: ModelError | None = None  # As `OCP.tube_error`, for the shared limits.
    choices: Choices | None = None  # None if its inputs can take every value.
    notes: tuple[str, ...] = ()  # For the result: whose readings were late, of all in this process.

    @property
    def is_nonlinear(self) -> bool:
        """Then running its dynamics calls the user's function, which belongs in a thread."""
        return isinstance(self.ocp.dynamics, TrueDynamics)

    def among(self, members: Container[int]) -> "StepData":
        """For planning with only these agents. Other neighbours do what `ocp` takes them to."""
        coupling = replace(self.ocp.coupling, members=members)
        return self.with_ocp(replace(self.ocp, coupling=coupling))

    def applicable(self, plan: Plan) -> Plan:
        """The plan with its inputs within their bounds, and a first move that can be made."""
        box = self.ocp.input_box
        inputs = plan.inputs.clip(box.lower, box.upper)
        if self.choices is not None:
            inputs = self.choices.nearest(inputs)
        # A run magnifies round-off in an unstable plant, so there is none without need.
        if (inputs == plan.inputs).all() and not self.is_nonlinear:
            return plan
        return self.ocp.dynamics.run(self.state, inputs)

    def with_ocp(self, ocp: OCP) -> "StepData":
        return replace(self, ocp=ocp)


class Totals(NamedTuple):
    """By stage and shared row, base included."""

    values: Array
    magnitudes: Array  # What they would be if nothing cancelled: the scale of their round-off.


def totals_of(step_data: Sequence[StepData], plans: Sequence[Plan]) -> Totals:
    """For one who holds the data and the plan of every agent."""
    values = step_data[0].shared.base.copy()
    magnitudes = np.abs(values)
    for data, plan in zip(step_data, plans, strict=True):
        values += data.ocp.use.of(plan)
        magnitudes += data.ocp.use.magnitude(plan)
    return Totals(values, magnitudes)
