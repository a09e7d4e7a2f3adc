"""Which run of each agent a step's numbers come from.

An agent that restarts has lost its mass and its frozen plan. Mixing its two lives would break the
sums that the certificate rests on. So each life draws an incarnation number, every message carries
the numbers its content depends on, and a message that contradicts the receiver's is refused. Any
check that finishes therefore involves exactly one life of each agent.
"""

import secrets

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]
_WORD = 2**64
# The columns of the table.
_LIFE = 0
_BALANCE = 1


class Incarnations:
    """`table` has a row per agent, (incarnation, link balance), which is 0 until it is heard of."""

    def __init__(self, index: int, size: int, link_balance: int) -> None:
        self._index = index
        self.table: Words = np.zeros((size, 2), dtype=np.uint64)
        self.table[index] = np.array([secrets.randbelow(_WORD - 1) + 1, link_balance], np.uint64)

    @property
    def is_complete(self) -> bool:
        return bool(self.table[:, _LIFE].all())

    @property
    def links_disagree(self) -> bool:
        """Mass sent down a link that its receiver does not know of would vanish from the sums."""
        return self.is_complete and sum(self.table[:, _BALANCE].tolist()) % _WORD != 0

    def is_listed_in(self, table: Words) -> bool:
        return bool(table[self._index, _LIFE] == self.table[self._index, _LIFE])

    def is_replaced_in(self, table: Words) -> bool:
        """Whether the fleet holds contributions from an earlier life of this agent."""
        return bool(table[self._index, _LIFE]) and not self.is_listed_in(table)

    def merge(self, table: Words) -> bool:
        """Take in another agent's table, unless it contradicts this one."""
        mine, theirs = self.table[:, _LIFE], table[:, _LIFE]
        if ((mine != theirs) & (mine > 0) & (theirs > 0)).any():
            return False
        self.table = np.where(mine[:, None] > 0, self.table, table)
        return True
