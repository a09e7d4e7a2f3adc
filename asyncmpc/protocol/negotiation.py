"""One agent's side of one step, whatever the method.

- The plan an agent returns is the one it froze for the check that passed.
- An agent with a verdict stops updating, and from then on sends only the verdict.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

from asyncmpc.local.terms import Plan
from asyncmpc.model.arrays import Array
from asyncmpc.model.settings import Method
from asyncmpc.protocol.certificate import Certificate, Judgement, Tolerance, Verdict

# An update yields each heavy computation, to be run wherever suits the caller, and gets its result.
Work = Generator[Callable[[], Any], Any, None]


class GaveUp(Exception):
    """The agent has stopped without a verdict, for the reason given."""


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
    verdict: Verdict | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    """An agent's certified plan. `warm_start` is what its method would start from next time."""

    plan: Plan
    certificate: Certificate
    method: Method
    warm_start: object = None


class Negotiation(ABC):
    # Whether updates are spaced out, so that each takes in more mail.
    rests = False

    def __init__(self, seat: Seat) -> None:
        self.seat = seat
        self.verdict: Verdict | None = None
        self.judgement: Judgement | None = None  # Of the last check that this agent saw end.
        self.updates = 0
        self.progress = 0  # Rises whenever the step comes nearer its end.

    @property
    @abstractmethod
    def due(self) -> bool:
        """Whether there is reason to update now."""

    @property
    def has_urgent_mail(self) -> bool:
        """Whether something should be passed on before the next update."""
        return False

    @property
    @abstractmethod
    def silence(self) -> float:
        """After how many link delays with nothing to send it should send again."""

    @property
    @abstractmethod
    def solver_calls(self) -> int: ...

    @property
    @abstractmethod
    def prices(self) -> Array:
        """Those of the last update, by stage and row."""

    @abstractmethod
    def update(self) -> Work: ...

    @abstractmethod
    def review(self) -> None:
        """Draw the conclusions from a batch of mail."""

    @abstractmethod
    def solution(self) -> Solution:
        """Once the verdict is a certificate."""

    def receive(self, message: Message) -> None:
        if message.verdict is not None:
            self.adopt(message.verdict)
        elif self.verdict is None:
            self._take(message.sender, message.body)

    def adopt(self, verdict: Verdict) -> None:
        """Take a verdict, unless it certifies a plan that this agent does not hold."""
        if self.verdict is None and (not isinstance(verdict, Certificate) or self._holds(verdict)):
            self.verdict = verdict
            self.progress += 1

    def outgoing(self, *, repeat: bool = False) -> list[Message | None]:
        """A message, or none, for each receiver. A repeat makes up for any that were lost."""
        if self.verdict is not None:
            return [Message(self.seat.index, verdict=self.verdict)] * len(self.seat.receivers)
        return self._messages(repeat)

    @abstractmethod
    def _holds(self, certificate: Certificate) -> bool: ...

    @abstractmethod
    def _take(self, sender: int, body: Any) -> None: ...

    @abstractmethod
    def _messages(self, repeat: bool) -> list[Message | None]: ...


def finish(work: Work) -> None:
    """Do an update here and now."""
    result = None
    try:
        while True:
            result = work.send(result)()
    except StopIteration:
        return
