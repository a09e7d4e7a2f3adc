"""What every method shares: numbered checks, verdicts, inquiries, and when to update.

The rules that hold whatever the method:

- Check e + 1 begins only after check e has failed, and no check finishes without every agent.
  So an agent is never more than one check behind, and only one check can pass.
- The plan an agent returns is the one it froze for the check that passed.
- An agent with a verdict stops updating, and from then on sends only the verdict.
"""

from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from asyncmpc.local.response import Response
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Certificate, Findings, Refutation, Tolerance, Verdict
from asyncmpc.protocol.inquiry import Inquiry

Body = TypeVar("Body")

# Updates an agent makes while its check stands still. After that someone is slow or cut off, and
# more steps on stale slack would only burn CPU and push the price away.
MOST_BLIND_UPDATES = 5


class DualFunction(Protocol):
    """What a method may ask of its own subsystem, beyond responses."""

    @property
    def curvature_bound(self) -> Array: ...

    def curvature(self, response: Response) -> Array: ...


@dataclass(frozen=True, slots=True)
class Seat:
    """An agent's place in the fleet."""

    index: int
    size: int
    senders: tuple[int, ...]
    receivers: tuple[int, ...]
    tolerance: Tolerance


@dataclass(frozen=True, slots=True, eq=False)
class Message:
    """Never changed once sent, so one object can go to many. A verdict comes with no body."""

    sender: int
    body: Any = None
    inquiry: Inquiry | None = None
    verdict: Verdict | None = None


class Negotiation(ABC, Generic[Body]):
    """One agent's side of one step."""

    def __init__(self, seat: Seat, dual: DualFunction, price: Array) -> None:
        self.seat = seat
        self.dual = dual
        self.verdict: Verdict | None = None
        self.check = 0
        self.frozen: Response | None = None
        self.history: deque[Findings] = deque(maxlen=5)
        self.updates = 0
        self.progress = 0  # Rises whenever a check learns something.
        self._price: Array = price
        self._inquiry: Inquiry | None = None
        self._judged = True  # Whether the present check is over, so that the next may begin.
        self._has_news = True
        self._blind_updates = 0

    @property
    def due(self) -> bool:
        """Whether there is reason to update now."""
        return self.verdict is None and self._has_news and self._blind_updates < MOST_BLIND_UPDATES

    @property
    def loses_messages(self) -> bool:
        """Whether silence is more likely loss than slowness, so that repeats should come sooner."""
        return False

    @property
    def question(self) -> Array | None:
        """The directions of an inquiry that still lacks this agent's answer."""
        inquiry = self._inquiry
        if self.verdict or not inquiry or inquiry.answered >> self.seat.index & 1:
            return None
        return inquiry.directions if inquiry.is_open else None

    def receive(self, message: Message) -> None:
        if self.verdict is not None:
            return
        if message.verdict is not None:
            self.adopt(message.verdict)
            return
        if message.inquiry is not None and message.inquiry is not self._inquiry:
            self._hold(self._inquiry.merged(message.inquiry) if self._inquiry else message.inquiry)
        if self._take(message.sender, message.body):
            self._has_news = True

    def adopt(self, verdict: Verdict) -> None:
        """Take a verdict, unless it certifies a plan that this agent does not hold."""
        holds_plan = self.frozen is not None and getattr(verdict, "check", None) == self.check
        if self.verdict is None and (holds_plan or not isinstance(verdict, Certificate)):
            self.verdict = verdict
            self.progress += 1

    def update(self, response: Response) -> None:
        """Finish the update that `price` began."""
        self.updates += 1
        self._blind_updates += 1
        self._update(response)
        # Only a check that has just failed is reason to go on without mail.
        self._has_news = self._judged

    def answer(self, most_slack: list[float]) -> None:
        assert self._inquiry is not None
        self._hold(self._inquiry.with_answer(self.seat.index, most_slack))

    def outgoing(self, *, repeat: bool = False) -> list[Message | None]:
        """A message, or none, for each receiver. A repeat makes up for any that were lost."""
        if self.verdict is not None:
            return [Message(self.seat.index, verdict=self.verdict)] * len(self.seat.receivers)
        return self._messages(repeat)

    @abstractmethod
    def price(self) -> Array:
        """Begin an update: the price to respond to."""

    @abstractmethod
    def review(self) -> None:
        """Bring the check up to date, after a batch of mail."""

    @abstractmethod
    def _take(self, sender: int, body: Body) -> bool:
        """Take in one message, and say whether it was new."""

    @abstractmethod
    def _update(self, response: Response) -> None: ...

    @abstractmethod
    def _messages(self, repeat: bool) -> list[Message | None]: ...

    def _wrapped(self, body: Body) -> Message:
        return Message(self.seat.index, body, self._inquiry)

    def _advanced(self) -> None:
        self.progress += 1
        self._blind_updates = 0
        self._has_news = True

    def _judge(self, findings: Findings) -> None:
        self._judged = True
        self._advanced()
        self.history.append(findings)
        if self.seat.tolerance.accepts(findings):
            self.adopt(Certificate(findings.check, max(findings.gap_bound, 0.0), findings.price))
        elif self._looks_infeasible(findings):
            self._hold(Inquiry.about(findings, self.seat.size))

    def _looks_infeasible(self, findings: Findings) -> bool:
        """A violation that is certain and will not fall. LPs are dear, so ask ever more rarely."""
        last = self._inquiry.check if self._inquiry else 0
        if findings.check < 1.5 * last + 8 or not np.isfinite(findings.price).all():
            return False
        now, before = (-each.most_slack.min(initial=0.0) for each in (findings, self.history[0]))
        return bool(now > self.seat.tolerance.margin / 2 and now > 0.8 * before)

    def _hold(self, inquiry: Inquiry) -> None:
        outcome = inquiry.concluded(self.seat.tolerance.margin)
        if isinstance(outcome, Refutation):
            self.adopt(outcome)
        else:
            self._inquiry = outcome
