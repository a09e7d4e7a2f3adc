"""The bounds that `apdg` floods in a check.

Each agent's piece is its frozen mass plus what was in flight to it. The pieces' weights sum to M
and their slacks to S, so S/M lies between the least and the greatest piece ratio. The same goes
for the cost. Merging is idempotent, so loss, duplicates and order do not matter.
"""

from dataclasses import dataclass

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.dual.findings import Findings


@dataclass(frozen=True, slots=True, eq=False)
class Tally:
    """`lows` holds minima only: a maximum is stored negated, so that one call merges them all."""

    contributors: int  # One bit per agent.
    lows: Array

    @classmethod
    def of(cls, agent: int, piece: Array, error: Array, price: Array, stiffness: float) -> "Tally":
        """`piece` is (weight, cost, slack), and is off by at most `error` from round-off."""
        ratio = piece[1:] / piece[0]
        doubt = (error[1:] + np.abs(ratio) * error[0]) / piece[0]
        lows = np.concatenate([ratio - doubt, -ratio - doubt, price, -price, [-stiffness]])
        return cls(1 << agent, lows)

    def merged(self, other: "Tally") -> "Tally":
        """This very object if `other` adds nothing."""
        if not other.contributors & ~self.contributors:
            return self
        return Tally(self.contributors | other.contributors, np.minimum(self.lows, other.lows))

    def is_complete(self, agents: int) -> bool:
        return self.contributors.bit_count() == agents

    def findings(self, check: int, agents: int) -> Findings:
        p = (len(self.lows) - 3) // 4
        least, most = agents * self.lows[: p + 1], -agents * self.lows[p + 1 : 2 * p + 2]
        price = self.lows[2 * p + 2 : 3 * p + 2]
        spread = -self.lows[3 * p + 2 : -1] - price
        gap_bound = price @ most[1:] - agents * self.lows[-1] * (spread @ spread) / 2
        cost_size = max(least[0], -most[0], 0.0)
        return Findings(check, least[1:], most[1:], price, float(gap_bound), float(cost_size))
