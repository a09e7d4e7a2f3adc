"""One agent's side of one step, whatever the method.

A `Negotiation` never waits and never sends. Its caller does both, in a loop: it hands in mail with
`receive` and `review`, runs `update` while that is `due`, and sends what is `outgoing`. Sooner or
later there is a `verdict`, which is how the step has ended. If that is a certificate, there is a
`solution` too.

Times are counted in *hops*: one hop is the delay of one link. Links are one-way, so no message is
acknowledged. An agent that has had nothing to send for `timeout_hops` simply retransmits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

from msgspec import Struct
from typing_extensions import TypeVar

from asyncmpc.local.ocp import Plan
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Cause, Certificate, Judgement, Stall, Tolerance, Verdict
from asyncmpc.protocol.payload import Natural
from asyncmpc.protocol.trees import Trees

Body = TypeVar("Body", default=Any)

# An answer takes two hops, so after three a message has probably been lost.
USUAL_TIMEOUT_HOPS = 3.0

# So many of a method's latest plans are candidates. The agents are seldom further apart than that.
LATEST_PLANS = 3

# An update yields each heavy computation, to be run wherever suits the caller, and gets its result.
# What the computation raises is thrown back into the update, as if it had been called there.
Work = Generator[Callable[[], Any], Any, None]


class GaveUp(Exception):
    """The agent has stopped without a verdict, for the reason given."""


class NoProgress(GaveUp):
    """It has waited for all of its patience."""


class OutOfTime(GaveUp):
    """No certificate can come before the deadline, or however long the agent waits."""

    def __init__(self, reason: str, cause: Cause = Cause.GAVE_UP) -> None:
        super().__init__(reason)
        self.cause = cause


@dataclass(frozen=True, slots=True)
class Peer:
    """An agent's place among those with whom it plans."""

    index: int
    size: int  # How many agents there are: the paper's M.
    senders: tuple[int, ...]  # Those whom it hears.
    receivers: tuple[int, ...]  # Those to whom it sends.
    tolerance: Tolerance

    def never_satisfied(self) -> "Peer":
        """For a run that an observer ends: checks still tune the step size, but none passes."""
        return replace(self, tolerance=replace(self.tolerance, absolute_gap=-math.inf))


class Message(Struct, Generic[Body], frozen=True, eq=False):
    """Never changed once sent, so one object can go to many. A verdict comes with no body."""

    sender: Natural
    body: Body = None  # type: ignore[assignment]
    verdict: Verdict | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    """An agent's certified plan. `warm_start` is what its method would start from next time."""

    plan: Plan
    certificate: Certificate
    method: str
    warm_start: object = None
    trees: Trees | None = None  # Those that `interior` used, to save learning them again.
    notes: tuple[str, ...] = ()
    source: str | None = None  # If the deadline came first: the key of its `Candidate`.


class Candidate(NamedTuple):
    """A plan that may do if the deadline comes first. Its functions may be heavy."""

    plan: Callable[[], Plan]
    prices: Callable[[], Array]  # By stage and shared row, in the user's units.
    # A lower bound on the agent's least `cost + prices·use`, for prices that are near those.
    least: Callable[[Array], float] | None = None
    stages: int | None = None  # For so many it must be safe, if not for all.


@dataclass(slots=True)
class Log:
    """What an agent has done in a step, over all the negotiations that it took part in."""

    updates: int = 0
    algorithm_updates: int = 0  # Those of the user's own algorithm, which has its own budget.
    messages: int = 0
    solver_calls: int = 0
    progress: int = 0  # Rises whenever the step comes nearer its end.
    elapsed_hops: float = 0.0  # Since the step began. It is kept up only for groups.
    hops_left: float = math.inf  # Until the deadline.
    judgement: Judgement | None = None  # Of the last check that this agent saw end.

    @property
    def all_updates(self) -> int:
        return self.updates + self.algorithm_updates


class Negotiation(ABC):
    def __init__(self, peer: Peer, log: Log) -> None:
        self.peer = peer
        self.log = log

    @property
    @abstractmethod
    def verdict(self) -> Verdict | None: ...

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
    def timeout_hops(self) -> float:
        """After how many hops with nothing to send it should retransmit."""

    @property
    def awaited(self) -> int:
        """How many messages it expects. Fewer stay unread until its timeout."""
        return 1

    @property
    def is_iterating(self) -> bool:
        """If not, the next update only checks plans. It neither counts nor takes compute time."""
        return True

    @property
    def rests(self) -> bool:
        """Whether updates are spaced out, so that each takes in more mail."""
        return False

    @property
    @abstractmethod
    def prices(self) -> Array:
        """Those of the last update, by stage and row."""

    def variables(self) -> dict[str, Any]:
        """Copies of the method's own variables after the last update, for a trace."""
        return {}

    @abstractmethod
    def update(self) -> Work:
        """Do one iteration, or whatever else is due."""

    @abstractmethod
    def review(self) -> None:
        """Draw the conclusions from a batch of mail."""

    @abstractmethod
    def solution(self) -> Solution:
        """Once the verdict is a certificate."""

    @abstractmethod
    def receive(self, message: Message) -> None:
        """Take in one message, which may be late, a duplicate, or out of order."""

    @abstractmethod
    def outgoing(self, *, retransmit: bool = False) -> list[Message | None]:
        """A message, or none, for each receiver. With `retransmit`, all that may have been lost."""

    def side_messages(self, *, retransmit: bool = False) -> list[tuple[int, Message]]:
        """Messages beside the method's, each with its receiver. They put off no timeout."""
        return []

    # The rest is for a step with a deadline.

    @property
    def alarm(self) -> float:
        """At how many `Log.hops_left` it wants a turn, even if no mail comes."""
        return -math.inf

    @property
    def trees(self) -> Trees | None:
        """Any spanning trees that it has."""
        return None

    def candidates(self) -> Mapping[str, Candidate]:
        """Its latest plans, by keys that mean the same to all agents."""
        return {}

    @abstractmethod
    def unfinished(self, plan: Plan, certificate: Certificate) -> Solution:
        """A solution with such a plan, from which the next step can go on."""


class MethodNegotiation(Negotiation):
    """One method's negotiation. With a verdict it stops, and sends only the verdict."""

    verdict: Verdict | None = None

    def receive(self, message: Message) -> None:
        if message.verdict is not None:
            self.adopt(message.verdict)
        elif self.verdict is None:
            self._take(message.sender, message.body)

    def adopt(self, verdict: Verdict) -> None:
        """Take a verdict, unless it certifies a plan that this agent does not hold."""
        if isinstance(verdict, Certificate):
            # A stall proves nothing, so a check that passed elsewhere overrules it.
            welcome = isinstance(self.verdict, Stall | None) and self._holds(verdict)
        else:
            welcome = self.verdict is None
        if welcome:
            self.verdict = verdict
            self.log.progress += 1

    def outgoing(self, *, retransmit: bool = False) -> list[Message | None]:
        if self.verdict is not None:
            return [Message(self.peer.index, verdict=self.verdict)] * len(self.peer.receivers)
        return self._messages(retransmit)

    @abstractmethod
    def _holds(self, certificate: Certificate) -> bool:
        """Whether the agent still has the plan that it set aside for that check."""

    @abstractmethod
    def _take(self, sender: int, body: Any) -> None:
        """`receive`, for a message with no verdict."""

    @abstractmethod
    def _messages(self, retransmit: bool) -> list[Message | None]:
        """`outgoing`, while there is no verdict."""


class Wrapper(Negotiation):
    """Passes calls on to an `inner` negotiation, which it may replace.

    It does not pass on `awaited`, since any message may be one for the wrapper itself.
    """

    inner: Negotiation

    @property
    def verdict(self) -> Verdict | None:
        return self.inner.verdict

    @property
    def due(self) -> bool:
        return self.inner.due

    @property
    def has_urgent_mail(self) -> bool:
        return self.inner.has_urgent_mail

    @property
    def timeout_hops(self) -> float:
        return self.inner.timeout_hops

    @property
    def is_iterating(self) -> bool:
        return self.inner.is_iterating

    @property
    def rests(self) -> bool:
        return self.inner.rests

    @property
    def prices(self) -> Array:
        return self.inner.prices

    def variables(self) -> dict[str, Any]:
        return self.inner.variables()

    def solution(self) -> Solution:
        return self.inner.solution()

    def outgoing(self, *, retransmit: bool = False) -> list[Message | None]:
        return self.inner.outgoing(retransmit=retransmit)

    def side_messages(self, *, retransmit: bool = False) -> list[tuple[int, Message]]:
        return self.inner.side_messages(retransmit=retransmit)

    @property
    def alarm(self) -> float:
        return self.inner.alarm

    @property
    def trees(self) -> Trees | None:
        return self.inner.trees

    def candidates(self) -> Mapping[str, Candidate]:
        return self.inner.candidates()

    def unfinished(self, plan: Plan, certificate: Certificate) -> Solution:
        return self.inner.unfinished(plan, certificate)
