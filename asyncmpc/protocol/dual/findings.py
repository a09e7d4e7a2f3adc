"""When responses to prices count as certified.

For any common price λ̄ >= 0, with S the summed slack of responses to the prices λᵢ,

    Σ Jᵢ − J*  <=  λ̄ᵀS + ½ Σ ‖λ̄ − λᵢ‖²_Γ̄ᵢ

Plans are certified when S >= −margin in every row and this bound is within the gap. The proof is
in docs/algorithm.md. Each method's checks establish these two numbers in their own way.
"""

from dataclasses import dataclass

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Tolerance

# The relative gap counts a cost for at most this many times a whole limit at its dearest stage.
# Most of a cost may be beyond any plan's reach, and must not excuse leaving a limit unused.
_MOST_LIMITS_WORTH = 100


@dataclass(frozen=True, slots=True, eq=False)
class Findings:
    """What one finished check has shown about the frozen plans. All agents find the same."""

    check: int
    least_slack: Array
    most_slack: Array
    price: Array
    gap_bound: float
    least_cost_size: float  # A lower bound on |Σ Jᵢ|.

    @property
    def violation(self) -> float:
        """At most how far the plans exceed the tightened limits, in units of their scales."""
        return -float(self.least_slack.min(initial=0.0))

    def meet(self, tolerance: Tolerance) -> bool:
        """Written so that NaN fails."""
        return self.violation <= tolerance.margin and self.gap_bound <= self._allowed(tolerance)

    def distance(self, tolerance: Tolerance) -> float:
        """By what factor they miss it."""
        gap = self.gap_bound / (self._allowed(tolerance) or 1e-300)
        return max(self.violation / tolerance.margin, gap)

    def _allowed(self, tolerance: Tolerance) -> float:
        worth = _MOST_LIMITS_WORTH * float(self.price.max(initial=0.0))
        return tolerance.allowed(min(self.least_cost_size, worth))
