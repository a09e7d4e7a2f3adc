"""How `apdg` learns enough about a sum that nobody can add up.

The agents' pieces have weights that sum to M, and slacks that sum to the fleet's slack S. So S/M is
a weighted mean of the pieces' ratios of slack to weight, and lies between the least and the
greatest of them. The same goes for the cost. The better the mass has mixed, the closer those are.

Extremes, unlike sums, can be flooded: merging the same news twice changes nothing, so loss,
duplicates and order do not matter. Once a tally has every agent in it, it is the same everywhere.
"""

from typing import NamedTuple

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.apdg.push_sum import COST, WEIGHT
from asyncmpc.protocol.dual.findings import Findings
from asyncmpc.protocol.payload import AgentSet, Payload


class _Values(NamedTuple):
    """What the extremes are taken of. In a vector they stand in this order."""

    cost: float  # Per unit of weight.
    slack: Array  # Per unit of weight.
    price: Array  # The one that the frozen plan answered.

    @classmethod
    def from_vector(cls, vector: Array) -> "_Values":
        p = len(vector) // 2
        return cls(vector[0], vector[1 : p + 1], vector[p + 1 :])


class Tally(Payload, frozen=True):
    contributors: AgentSet
    # The least values, and then the greatest ones negated, so that one minimum merges them all.
    extremes: Array
    stiffness: float  # The largest eigenvalue of any agent's curvature bound.

    @classmethod
    def of(cls, agent: int, piece: Array, error: Array, price: Array, stiffness: float) -> "Tally":
        """One agent's. Each ratio is widened by what `error`, the piece's round-off, could do."""
        ratios = piece[COST:] / piece[WEIGHT]
        doubt = (error[COST:] + np.abs(ratios) * error[WEIGHT]) / piece[WEIGHT]
        extremes = np.concatenate([ratios - doubt, price, -ratios - doubt, -price])
        return cls(AgentSet.of([agent]), extremes, stiffness)

    def merged(self, other: "Tally") -> "Tally":
        """This very object if `other` adds nothing."""
        if other.contributors <= self.contributors:
            return self
        return Tally(
            self.contributors | other.contributors,
            np.minimum(self.extremes, other.extremes),
            max(self.stiffness, other.stiffness),
        )

    def is_complete(self, agents: int) -> bool:
        return len(self.contributors) == agents

    def findings(self, check: int, agents: int) -> Findings:
        """The bound of `Findings`, with the least price of any agent as the common one."""
        half = len(self.extremes) // 2
        least = _Values.from_vector(self.extremes[:half])
        most = _Values.from_vector(-self.extremes[half:])
        most_slack = agents * most.slack
        disagreement = most.price - least.price
        gap_bound = (
            least.price @ most_slack + agents * self.stiffness * (disagreement @ disagreement) / 2
        )
        return Findings(
            check=check,
            least_slack=agents * least.slack,
            most_slack=most_slack,
            price=least.price,
            gap_bound=float(gap_bound),
            least_cost_size=float(max(agents * least.cost, -agents * most.cost, 0.0)),
        )
