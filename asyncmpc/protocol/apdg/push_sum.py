"""Push-sum: agents find an average over one-way links by passing on parts of what they hold.

An agent keeps part of its *mass* and pushes the rest to its receivers. Mass is only ever moved, so
its sum over the fleet stays the same. As it mixes, each agent's mass becomes a multiple of that
sum. The *weight* is the entry that starts at 1 everywhere, and so it tells which multiple: any
other entry, divided by the weight, tends to that entry's average.

A message carries all the mass that was ever pushed down its link, as a running total. The receiver
takes the difference from the last total that it took. So a lost message is made good by the next,
and a repeated one adds nothing.
"""

from collections.abc import Sequence

import numpy as np

from asyncmpc.model.arrays import Array

# An agent that gave all its weight away between two deliveries would divide its price by zero.
LEAST_WEIGHT = 0.35

# A mass is one vector, so that moving it is one operation. After these two entries come three
# parts of p entries each: the slack, the numerator, and the answered price.
WEIGHT = 0
COST = 1
FIRST_SLACK = 2


class Mass:
    """Names for the parts of that vector. They are views, so writing to one changes the vector."""

    __slots__ = ("answered", "checked", "numerator", "slack", "vector")

    def __init__(self, vector: Array) -> None:
        self.vector = vector
        p = (len(vector) - FIRST_SLACK) // 3
        self.slack = vector[FIRST_SLACK : FIRST_SLACK + p]  # The paper's d.
        self.numerator = vector[FIRST_SLACK + p : FIRST_SLACK + 2 * p]  # Its w, and then its z.
        self.answered = vector[FIRST_SLACK + 2 * p :]  # The price at which that slack was found.
        self.checked = vector[: FIRST_SLACK + p]  # What a check needs: weight, cost and slack.

    @classmethod
    def at_start(cls, price: Array) -> "Mass":
        mass = cls(np.zeros(FIRST_SLACK + 3 * len(price)))
        mass.vector[WEIGHT] = 1.0
        mass.numerator[:] = price
        return mass

    @property
    def weight(self) -> float:
        """The paper's y."""
        return self.vector.item(WEIGHT)


class PushSum:
    """One agent's mass, and the running totals of its links."""

    def __init__(self, mass: Mass, senders: Sequence[int], receiver_count: int) -> None:
        self.mass = mass
        # Every receiver gets the same, so one total serves all. Totals are never changed in place.
        self.sent: Array = np.zeros_like(mass.vector)
        self.taken = dict.fromkeys(senders, self.sent)
        self._arrived: dict[int, Array] = {}
        self._receiver_count = receiver_count

    def note(self, sender: int, total: Array) -> None:
        """A newer total has arrived. Its mass counts as in flight until `take_in`."""
        self._arrived[sender] = total

    def take_in(self) -> None:
        vector = self.mass.vector
        for sender, total in self._arrived.items():
            vector += total - self.taken[sender]
        self.taken.update(self._arrived)
        self._arrived.clear()

    def push(self) -> None:
        """Give each receiver as much as is kept, or less if that would leave too little weight."""
        if not (count := self._receiver_count):
            return
        can_spare = max(0.0, 1 - LEAST_WEIGHT / self.mass.weight)
        to_each = min(1 / (count + 1), can_spare / count) * self.mass.vector
        self.mass = Mass(self.mass.vector - count * to_each)
        self.sent = self.sent + to_each
