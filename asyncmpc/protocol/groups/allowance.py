"""One agent's allowance: how much of each limit its first input may take, whatever others do.

The allowances of all agents start each step adding up to the limit, and never add up to more. A
group's new plans take no more than its members were allowed, so some *release* what others *gain*.
No member takes its gain until it has heard that all have released, and no release is ever undone.
So however many members get that far, the sum has not risen.

A group whose laws leave it no such plans is the exception, and reports that it is over.
"""

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.payload import NOBODY, AgentSet


class Allowance:
    def __init__(self, agent: int, amount: Array) -> None:
        self.amount = amount  # For each side of `Split`. Each reads "at most".
        self.releasers = NOBODY  # The members of its group who are known to have released.
        self.acquired = False
        self._agent = agent
        # Between its own release and its gain: whom it waits for, and what it will then have.
        self._members: AgentSet | None = None
        self._part = amount

    @property
    def is_pending(self) -> bool:
        return self._members is not None

    def release(self, members: AgentSet, part: Array) -> None:
        """Give up what its `part` of the certified plans does not need. Tell others only after."""
        self.amount = np.minimum(self.amount, part)
        self._members, self._part = members, part
        self.hear(AgentSet.of([self._agent]))

    def hear(self, releasers: AgentSet) -> None:
        """Only from the group that this agent is in. Once all have released, acquire the part."""
        self.releasers |= releasers
        if self.releasers == self._members:
            self.amount = self._part
            self.acquired = True
            self._members = None

    def give_up(self) -> None:
        """Leave the group. Its plan is dropped for good, and what was released stays so."""
        self.releasers = NOBODY
        self._members = None
