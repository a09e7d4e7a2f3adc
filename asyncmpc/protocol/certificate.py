"""When plans count as certified, and the verdicts that end a step.

For any common price λ̄ >= 0, with S the summed slack of responses to the prices λᵢ,

    Σ Jᵢ − J*  <=  λ̄ᵀS + ½ Σ ‖λ̄ − λᵢ‖²_Γ̄ᵢ

Plans are certified when S >= −margin in every row and this bound is within the gap. The proof is
in docs/algorithm.md. Each method's checks establish these two numbers in their own way.
"""

from dataclasses import dataclass

from asyncmpc.model.arrays import Array

# The relative gap counts a cost for at most this many times a whole limit at its dearest stage.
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


@dataclass(frozen=True, slots=True)
class Judgement:
    """How one check ended. `violation` and `gap_bound` are upper bounds."""

    check: int
    passed: bool
    violation: float
    gap_bound: float


@dataclass(frozen=True, slots=True)
class Tolerance:
    margin: float
    absolute_gap: float
    relative_gap: float

    def allowed(self, cost_size: float) -> float:
        return self.absolute_gap + self.relative_gap * cost_size

    def accepts(self, findings: Findings) -> bool:
        """Written so that NaN fails."""
        return findings.violation <= self.margin and findings.gap_bound <= self._gap(findings)

    def distance(self, findings: Findings) -> float:
        """By what factor the findings miss being accepted."""
        return max(
            findings.violation / self.margin, findings.gap_bound / (self._gap(findings) or 1e-300)
        )

    def _gap(self, findings: Findings) -> float:
        # Most of a cost may be beyond any plan's reach, and must not excuse leaving a limit unused.
        worth = _MOST_LIMITS_WORTH * float(findings.price.max(initial=0.0))
        return self.allowed(min(findings.least_cost_size, worth))


@dataclass(frozen=True, slots=True, eq=False)
class Certificate:
    """The plans frozen for `check` are safe, and within `gap_bound` of the optimum.

    `prices` and `totals` are by stage and row. Only `interior` learns the totals and their cost.
    """

    check: int
    gap_bound: float
    prices: Array
    totals: Array | None = None
    fleet_cost: float = 0.0


@dataclass(frozen=True, slots=True, eq=False)
class Refutation:
    """No plans fit: all exceed the limits when totals are weighted by `direction`.

    It is by stage and row, and positive against a `max`.
    """

    direction: Array


@dataclass(frozen=True, slots=True)
class Stall:
    """The method can get no further, and has proved nothing about the user's own limits."""

    blames_margins: bool = False


@dataclass(frozen=True, slots=True)
class Withdrawal:
    """An agent in another process cannot finish this step, so nobody need wait for it."""

    agent: int
    cause: int


Verdict = Certificate | Refutation | Stall | Withdrawal
