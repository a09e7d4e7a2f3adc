"""Prove among the agents that the shared limits cannot be met.

If for some direction ν >= 0 even the most slack each agent can offer, max νᵀsᵢ, sums to less than
zero, then no plans fit. An inquiry floods those maxima for a few directions taken from a check.
"""

from dataclasses import dataclass

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Stall
from asyncmpc.protocol.dual.findings import Findings

# Stands for an answer that is unbounded or not yet known; finite, so that it can be sent.
UNKNOWN = 1e100


@dataclass(frozen=True, slots=True, eq=False)
class Inquiry:
    """With no directions left, an inquiry is closed and only tells the others so."""

    check: int
    directions: Array  # (directions, p), each summing to 1, the sparsest first
    answers: Array  # (agents, directions)
    answered: int  # One bit per agent.

    @classmethod
    def about(cls, findings: Findings, agents: int) -> "Inquiry":
        slack, price = findings.most_slack, findings.price
        worst = np.eye(len(slack))[slack.argmin()]
        candidates = [worst, np.maximum(-slack, 0), price * (slack < 0), price]
        directions = np.array([each / each.sum() for each in candidates if each.any()])
        return cls(findings.check, directions, np.full((agents, len(directions)), UNKNOWN), 0)

    @property
    def is_open(self) -> bool:
        return len(self.directions) > 0

    def lacks_answer_of(self, agent: int) -> bool:
        return self.is_open and not self.answered >> agent & 1

    def with_answer(self, agent: int, most_slack: list[float]) -> "Inquiry":
        answers = self.answers.copy()
        answers[agent] = np.minimum(most_slack, UNKNOWN)
        return Inquiry(self.check, self.directions, answers, self.answered | 1 << agent)

    def merged(self, other: "Inquiry") -> "Inquiry":
        """This very object if `other` adds nothing."""
        if other.check != self.check:
            return other if other.check > self.check else self
        if not self.is_open or not other.is_open:
            return other if self.is_open else self
        # Answers may be added only if they are to the very same question.
        if not other.answered & ~self.answered or not np.array_equal(
            other.directions, self.directions
        ):
            return self
        answers = np.minimum(self.answers, other.answers)
        return Inquiry(self.check, self.directions, answers, self.answered | other.answered)

    def concluded(self, margin: float, tightening: Array) -> "Inquiry | Array | Stall":
        """The direction that proves the limits as written cannot be met, if there is one."""
        if not self.is_open or self.answered.bit_count() < len(self.answers):
            return self
        # The shortage must be far above the LPs' tolerance, yet far below one margin.
        noise = max(1e-3 * margin, 1e-7) + 1e-8 * np.abs(self.answers).sum(axis=0)
        most_slack = self.answers.sum(axis=0)
        proofs = self.directions[most_slack + self.directions @ tightening < -noise]
        if len(proofs):
            sparsest: Array = min(proofs, key=np.count_nonzero)
            return sparsest
        if (most_slack < -noise).any():
            return Stall(blames_margins=True)
        return Inquiry(self.check, self.directions[:0], self.answers[:, :0], 0)
