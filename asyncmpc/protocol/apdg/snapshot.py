"""One agent's *piece* of a check: its part of a snapshot of all the mass in the fleet.

There is no instant at which all agents could look at their mass, and some is always in flight. So
this is Chandy and Lamport's snapshot. Each agent *freezes* at a moment of its own, but always
before it takes in any message that is marked with the new check. So no mass that was pushed after
its sender froze is counted by its receiver.

What a sender had pushed by its freeze, less what the receiver had taken by its own, was in flight.
The receiver adds that to its frozen mass. Every bit of mass is then in exactly one piece, and the
pieces sum to the weight M, and to the cost and the slack of the frozen plans.
"""

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.apdg.push_sum import PushSum


class Snapshot:
    """Its vectors hold a weight, a cost and a slack, as `Mass.checked` does."""

    def __init__(self, push_sum: PushSum) -> None:
        self.piece: Array = np.array(push_sum.mass.checked)
        self.sent = push_sum.sent[: len(self.piece)]  # The receivers need it for their pieces.
        self._taken = dict(push_sum.taken)  # For each sender that has yet to say what it had sent.

    @property
    def is_complete(self) -> bool:
        return not self._taken

    def awaits(self, sender: int) -> bool:
        return sender in self._taken

    def add_in_flight(self, sender: int, sent_by_its_freeze: Array) -> None:
        taken = self._taken.pop(sender)[: len(self.piece)]
        self.piece += sent_by_its_freeze - taken
