"""Prove among the agents that the shared limits cannot be met.

If for some direction ν >= 0 even the most slack each agent can offer, max νᵀsᵢ, sums to less than
zero, then no plans fit. An inquiry floods those maxima for a few directions taken from a check.
"""

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Stall
from asyncmpc.protocol.dual.findings import Findings
from asyncmpc.protocol.payload import NOBODY, AgentSet, Natural, Payload

# Stands for an answer that is unbounded or not yet known; finite, so that it can be sent.
UNKNOWN = 1e100
MOST_DIRECTIONS = 4
# A shortage must be far above the LPs' tolerance to be a proof, yet far below one margin to be
# found. It must exceed the larger of the first two, plus the third times the answers' sizes.
_PART_OF_MARGIN = 1e-3
_LEAST_SHORTAGE = 1e-7
_PART_OF_ANSWERS = 1e-8


class Inquiry(Payload, frozen=True):
    """With no directions left, an inquiry is closed and only tells the others so."""

    check: Natural  # The one that its directions come from.
    directions: Array  # (directions, p), each summing to 1, the sparsest first
    answers: Array  # (agents, directions)
    answered: AgentSet

    @classmethod
    def about(cls, findings: Findings, agents: int) -> "Inquiry":
        slack, price = findings.most_slack, findings.price
        worst = np.eye(len(slack))[slack.argmin()]
        violations = np.maximum(-slack, 0)
        candidates = [worst, violations, price * (slack < 0), price]
        directions = np.array([each / each.sum() for each in candidates if each.any()])
        answers = np.full((agents, len(directions)), UNKNOWN)
        return cls(findings.check, directions, answers, NOBODY)

    @property
    def is_open(self) -> bool:
        return len(self.directions) > 0

    def lacks_answer_of(self, agent: int) -> bool:
        return self.is_open and agent not in self.answered

    def with_answer(self, agent: int, most_slack: list[float]) -> "Inquiry":
        answers = self.answers.copy()
        answers[agent] = np.minimum(most_slack, UNKNOWN)
        return Inquiry(self.check, self.directions, answers, self.answered | AgentSet.of([agent]))

    def merged(self, other: "Inquiry") -> "Inquiry":
        """This very object if `other` adds nothing."""
        if other.check != self.check:
            return other if other.check > self.check else self
        if not self.is_open or not other.is_open:
            return other if self.is_open else self
        # Answers may be added only if they are to the very same question.
        if other.answered <= self.answered or not np.array_equal(other.directions, self.directions):
            return self
        answers = np.minimum(self.answers, other.answers)
        return Inquiry(self.check, self.directions, answers, self.answered | other.answered)

    def concluded(self, margin: float, tightening: Array) -> "Inquiry | Array | Stall":
        """Once all have answered: the direction that refutes the limits as written, if any does.

        If only the tightened limits are refuted, a stall. If nothing is, the inquiry closed.
        """
        if not self.is_open or len(self.answered) < len(self.answers):
            return self
        noise = max(_PART_OF_MARGIN * margin, _LEAST_SHORTAGE)
        noise = noise + _PART_OF_ANSWERS * np.abs(self.answers).sum(axis=0)
        most_slack = self.answers.sum(axis=0)
        proofs = self.directions[most_slack + self.directions @ tightening < -noise]
        if len(proofs):
            sparsest: Array = min(proofs, key=np.count_nonzero)
            return sparsest
        if (most_slack < -noise).any():
            return Stall(blames_margins=True)
        return Inquiry(self.check, self.directions[:0], self.answers[:, :0], NOBODY)
