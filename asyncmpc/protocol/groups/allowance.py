"""One agent's allowance for the first stage. docs/outages.md proves that these keep the limits."""

import numpy as np

from asyncmpc.model.arrays import Array


class Allowance:
    """`amount` has one entry per side of a row and per facet. Each reads "at most".

    Within a group the gains are at most the releases, every release is made before any gain is
    taken, and none is undone. So the allowances never sum to more than they did at first.
    """

    def __init__(self, agent: int, amount: Array) -> None:
        self.amount = amount
        self.heard = 0  # One bit per member that is known to have released for the pending plan.
        self.acquired = False
        self._own_bit = 1 << agent
        self._pending: tuple[int, Array] | None = None

    @property
    def is_pending(self) -> bool:
        return self._pending is not None

    def release(self, members: int, part: Array) -> None:
        """With the certificate of `members` in hand. Announce `heard` only after this."""
        self.amount, self._pending = np.minimum(self.amount, part), (members, part)
        self.hear(self._own_bit)

    def hear(self, released: int) -> None:
        """Only from the group that this agent is in now."""
        self.heard |= released
        if self._pending is not None and self.heard == self._pending[0]:
            self.amount, self._pending, self.acquired = self._pending[1], None, True

    def give_up(self) -> None:
        """Leave the group. Its plan is dropped for good, and what was released stays so."""
        self.heard, self._pending = 0, None
