"""What `apdg` and `newton` share: responses to prices, numbered checks, and inquiries.

Check e + 1 begins only after check e has failed, and no check finishes without every agent. So an
agent is never more than one check behind, and only one check can pass.
"""

from abc import abstractmethod
from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from asyncmpc.errors import ConvergenceError
from asyncmpc.local.block.diagnosis import naming_breakdowns
from asyncmpc.local.qp.response import Responder, Response
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.model.settings import Method
from asyncmpc.protocol.certificate import Certificate, Judgement, Refutation, Stall
from asyncmpc.protocol.dual.findings import Findings
from asyncmpc.protocol.dual.inquiry import Inquiry
from asyncmpc.protocol.negotiation import (
    GaveUp,
    Log,
    Message,
    MethodNegotiation,
    Peer,
    Solution,
    Work,
)

Body = TypeVar("Body")

# Updates an agent makes while its check stands still. After that someone is slow or cut off, and
# more steps on stale slack would only burn CPU and push the price away.
MOST_BLIND_UPDATES = 5
# Checks without halving the distance to a certificate, and in all, before a method counts as stuck.
_PATIENCE, _MOST_CHECKS = 25, 200
# A fixed step that is too long makes prices grow until they overflow.
_RUNAWAY_PRICE = 1e100


@dataclass(frozen=True, slots=True, eq=False)
class Gossip(Generic[Body]):
    content: Body
    inquiry: Inquiry | None


@dataclass(frozen=True, slots=True, eq=False)
class DualStart:
    active_ids: Indices
    loan: Array | None  # As `SharedConstraints.tabulated` gives it.


class DualNegotiation(MethodNegotiation, Generic[Body]):
    method: ClassVar[Method]

    def __init__(self, peer: Peer, log: Log, responder: Responder, price: Array) -> None:
        super().__init__(peer, log)
        self.updates = 0
        self.responder = responder
        self.check = 0
        self.may_stall = False  # Whether another method stands by.
        self.latest: Response | None = None
        self.frozen: Response | None = None
        self.history: deque[Findings] = deque(maxlen=5)
        self._price: Array = price
        self._early: list[tuple[int, Gossip[Body]]] = []
        self._inquiry: Inquiry | None = None
        self._judged = True  # Whether the present check is over, so that the next may begin.
        self._has_news = True
        self._blind_updates = 0
        # The distance to a certificate when it last halved, and the check.
        self._record = np.inf, 0

    @property
    def is_stuck(self) -> bool:
        """Whether the checks show that the method is getting nowhere."""
        last = self.history[-1].check if self.history else 0
        return last >= min(self._record[1] + _PATIENCE, _MOST_CHECKS)

    @property
    def due(self) -> bool:
        return self.verdict is None and self._has_news and self._blind_updates < MOST_BLIND_UPDATES

    @property
    def silence(self) -> float:
        return 3.0

    @property
    def rests(self) -> bool:
        return True

    @property
    def prices(self) -> Array:
        return self.responder.constraints.in_user_units(self._price)

    def variables(self) -> dict[str, Any]:
        return {"lambda": self._price.copy()} if self.updates else {}

    def update(self) -> Work:
        price = self.price()
        if not np.abs(price).max(initial=0.0) < _RUNAWAY_PRICE:
            raise GaveUp(f"the price of {self.responder.name!r} grew without bound")
        if (response := self.responder.cached(price)) is None:
            self.log.solver_calls += 1
            solve = partial(self._solve, price)
            response = solve() if self.responder.projector.is_instant else (yield solve)
        self.take_step(response)
        inquiry = self._inquiry
        if not self.verdict and inquiry and inquiry.lacks_answer_of(self.peer.index):
            answers = yield lambda: [*map(self.responder.most_slack, inquiry.directions)]
            self._hold(inquiry.with_answer(self.peer.index, answers))

    def take_step(self, response: Response) -> None:
        """Finish the update that `price` began."""
        self.updates += 1
        self._blind_updates += 1
        before, self.latest = self.latest, response
        self._update(response, before)
        # Only a check that has just failed is reason to go on without mail.
        self._has_news = self._judged
        while self._early:
            self._take(*self._early.pop(0))

    def _solve(self, price: Array) -> Response:
        try:
            with naming_breakdowns(self.responder.name):
                return self.responder.solve(price)
        except ConvergenceError:
            if not self.updates:
                raise
            # The same constraints were solved before, so it is the price that has run away.
            reason = f"{self.responder.name!r} could not respond accurately to a price of"
            raise GaveUp(f"{reason} {price.max():.3g}") from None

    def solution(self) -> Solution:
        responder, frozen = self.responder, self.frozen
        assert isinstance(self.verdict, Certificate)
        assert frozen is not None
        loan = self.loan()
        table = None if loan is None else responder.constraints.tabulated(loan)
        start = DualStart(responder.active_ids(frozen), table)
        with naming_breakdowns(responder.name):
            prices = self.verdict.prices + responder.pinned_prices(frozen)
            plan = responder.plan(frozen.point)
        return Solution(plan, replace(self.verdict, prices=prices), self.method, start)

    def loan(self) -> Array | None:
        return None

    @abstractmethod
    def price(self) -> Array:
        """Begin an update: the price to respond to."""

    @abstractmethod
    def _take_content(self, sender: int, content: Body) -> bool:
        """Take in one message, and say whether it was new."""

    @abstractmethod
    def _update(self, response: Response, before: Response | None) -> None: ...

    def _holds(self, certificate: Certificate) -> bool:
        return self.frozen is not None and certificate.check == self.check

    def outgoing(self, *, repeat: bool = False) -> list[Message | None]:
        if not self.updates and self.verdict is None:
            return [None] * len(self.peer.receivers)
        return super().outgoing(repeat=repeat)

    def _take(self, sender: int, body: Gossip[Body]) -> None:
        if not self.updates:  # There is no plan to freeze yet.
            self._early.append((sender, body))
            return
        if body.inquiry is not None and body.inquiry is not self._inquiry:
            self._hold(self._inquiry.merged(body.inquiry) if self._inquiry else body.inquiry)
        if self._take_content(sender, body.content):
            self._has_news = True

    def _wrapped(self, content: Body) -> Message:
        return Message(self.peer.index, Gossip(content, self._inquiry))

    def _advanced(self) -> None:
        self.log.progress += 1
        self._blind_updates = 0
        self._has_news = True

    def _judge(self, findings: Findings) -> None:
        self._judged = True
        self._advanced()
        self.history.append(findings)
        passed = findings.meet(self.peer.tolerance)
        self.log.judgement = Judgement(
            findings.check, passed, findings.violation, findings.gap_bound
        )
        if (distance := findings.distance(self.peer.tolerance)) < self._record[0] / 2:
            self._record = distance, findings.check
        binding = (findings.price > 0) | (findings.most_slack < 0)
        if passed and self.may_stall and (binding & self.responder.constraints.delicate).any():
            self.adopt(Stall(blames_margins=True))
        elif passed:
            prices = self.responder.constraints.in_user_units(findings.price)
            self.adopt(Certificate(findings.check, max(findings.gap_bound, 0.0), prices))
        elif self._looks_infeasible(findings):
            self._hold(Inquiry.about(findings, self.peer.size))

    def _looks_infeasible(self, findings: Findings) -> bool:
        """A violation that is certain and will not fall. LPs are dear, so ask ever more rarely."""
        last = self._inquiry.check if self._inquiry else 0
        if findings.check < 1.5 * last + 8 or not np.isfinite(findings.price).all():
            return False
        violations = [-each.most_slack.min(initial=0.0) for each in self.history]
        return bool(violations[-1] > max(self.peer.tolerance.margin / 2, 0.8 * max(violations)))

    def _hold(self, inquiry: Inquiry) -> None:
        outcome = inquiry.concluded(
            self.peer.tolerance.margin, self.responder.constraints.tightening
        )
        if isinstance(outcome, Inquiry):
            self._inquiry = outcome
        elif isinstance(outcome, Stall):
            self.adopt(outcome)
        else:
            self.adopt(Refutation(self.responder.constraints.in_user_units(outcome)))
