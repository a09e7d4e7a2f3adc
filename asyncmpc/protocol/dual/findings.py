"""When responses to prices count as certified.

Each agent's frozen plan is its best response to its own price λᵢ, and those prices differ a little.
Let S be the sum of the plans' slacks, Jᵢ their costs, and J* the optimum. For any common λ̄ >= 0,

    Σ Jᵢ − J*  <=  λ̄ᵀS + ½ Σ ‖λ̄ − λᵢ‖²_Γ̄ᵢ

The first term is the worth of what the plans leave unused. The second is the most that the agents
can have lost by answering different prices. There Γ̄ᵢ is the agent's curvature bound: the most by
which its slack can rise per unit of price. docs/explanation/algorithm.md has the proof.

Plans are certified when S >= −margin in every shared constraint, and this bound is within the gap.
`apdg` only brackets S and the prices, and `newton` learns them exactly.
"""

from dataclasses import dataclass

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Tolerance

# The relative gap counts a cost for at most this many times a whole limit at its dearest stage.
# Most of a cost may be beyond any plan's reach, and must not excuse leaving a limit unused.
_MOST_LIMITS_WORTH = 100
# Keeps an allowed gap of 0 from a division by zero.
_TINY = 1e-300


@dataclass(frozen=True, slots=True, eq=False)
class Findings:
    """What one finished check has shown about the frozen plans. All agents find the same."""

    check: int
    least_slack: Array  # S lies between these two.
    most_slack: Array
    price: Array  # λ̄
    gap_bound: float
    least_cost_size: float  # A lower bound on |Σ Jᵢ|.

    @property
    def violation(self) -> float:
        """At most how far the plans exceed the tightened limits, in units of their scales."""
        return -float(self.least_slack.min(initial=0.0))

    def meet(self, tolerance: Tolerance) -> bool:
        """Whether the check passes. It is written so that NaN fails."""
        return self.violation <= tolerance.margin and self.gap_bound <= self._allowed(tolerance)

    def distance(self, tolerance: Tolerance) -> float:
        """By what factor they miss the tolerance. It is 1 or less if they meet it."""
        gap = self.gap_bound / (self._allowed(tolerance) or _TINY)
        return max(self.violation / tolerance.margin, gap)

    def _allowed(self, tolerance: Tolerance) -> float:
        worth = _MOST_LIMITS_WORTH * float(self.price.max(initial=0.0))
        return tolerance.allowed(min(self.least_cost_size, worth))
