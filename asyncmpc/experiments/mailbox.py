"""One agent's ends of its links, for bodies of any kind."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from asyncmpc.errors import ModelError
from asyncmpc.local.ocp import Opening
from asyncmpc.protocol import negotiation
from asyncmpc.text import listing
from asyncmpc.transport.bodies import size_of_body
from asyncmpc.transport.channel import AgentChannels, Inbox
from asyncmpc.transport.clock import Clock


@dataclass(frozen=True, slots=True, eq=False)
class Message:
    """What an agent receives from `StudyAgent.mail` and `StudyAgent.round`.

    Attributes
    ----------
    sender
        The name of the agent that sent it.
    body
        What was sent. It is the receiver's own copy, so changing it reaches nobody else.
    """

    sender: str
    body: Any


class _Letter(NamedTuple):
    sender: str
    number: int  # On its link, from 1.
    body: Any


class Measured(NamedTuple):
    """What one agent tells those that read its plant, before their algorithms begin."""

    owner: int
    openings: Mapping[int, Opening]


class Mailbox:
    """A body is copied as it is sent, and again as it is read.

    So nothing that a sender or a receiver does to its arrays can reach anyone else. Messages have
    sequence numbers on each link, which lets a synchronous round take them in the order of sending,
    whatever their delays.
    """

    def __init__(self, clock: Clock, index: int, channels: AgentChannels) -> None:
        self.inbox = Inbox(clock, channels.inbound)
        self.senders = tuple(channel.conditions.ends[0] for channel in channels.inbound)
        self.receivers = tuple(channel.conditions.ends[1] for channel in channels.outbound)
        self._index = index
        self._outbound = dict(zip(self.receivers, channels.outbound, strict=True))
        self._sent = dict.fromkeys(self.receivers, 0)  # The last number, per receiver.
        self._read = dict.fromkeys(self.senders, 0)  # The highest number, per sender.
        self._owed = dict.fromkeys(self.senders, 0)  # Messages that rounds have gone on without.
        self._unread: list[_Letter] = []
        self._measured: dict[int, Measured] = {}

    def send(self, body: object, to: str | Iterable[str] | None) -> int:
        """Send one letter to each receiver that is meant, and say how many those were."""
        receivers = named(to, self.receivers, "to")
        body = snapshot(body, "body")
        size = size_of_body(body)
        for receiver in receivers:
            channel = self._outbound[receiver]
            self._sent[receiver] += 1
            letter = _Letter(channel.conditions.ends[0], self._sent[receiver], body)
            channel.transmit(negotiation.Message(self._index, letter), size)
        return len(receivers)

    def pass_on(self, measured: Measured, receivers: Sequence[str]) -> None:
        """No algorithm can begin without these, so a lost one is sent again on any network."""
        rows = [[number, *opening] for number, opening in measured.openings.items()]
        message, size = (
            negotiation.Message(self._index, measured),
            size_of_body([measured.owner, rows]),
        )
        for receiver in receivers:
            self._outbound[receiver].transmit(message, size, must_arrive=True)

    def measured(self) -> Mapping[int, Measured]:
        """By owner, what has arrived so far."""
        self._collect()
        return self._measured

    def has_mail(self) -> bool:
        self._collect()
        return bool(self._unread)

    def take_all(self) -> list[Message]:
        self._collect()
        letters = self._unread
        self._unread = []
        return [self._opened(letter) for letter in letters]

    def missing_from_round(self, senders: Sequence[str]) -> list[str]:
        due = self._due()
        return [sender for sender in senders if sender not in due]

    def take_round(self, senders: Sequence[str]) -> list[Message]:
        """Copies of the messages that it takes, and any earlier ones, are dropped."""
        due, messages = self._due(), []
        for sender in senders:
            self._owed[sender] += 1
            if sender in due:
                self._owed[sender] -= due[sender].number - self._read[sender]
                messages.append(self._opened(due[sender]))
        self._unread = [
            letter
            for letter in self._unread
            if letter.number > self._read[letter.sender] or letter.sender not in senders
        ]
        return messages

    def _due(self) -> dict[str, _Letter]:
        """Each sender's next message. Where rounds have timed out, they catch up on the newest."""
        self._collect()
        return {
            letter.sender: letter
            for letter in sorted(self._unread, key=lambda letter: letter.number)
            if 0 < letter.number - self._read[letter.sender] <= 1 + self._owed[letter.sender]
        }

    def _collect(self) -> None:
        for message in self.inbox.mail():
            if isinstance(message.body, Measured):
                self._measured[message.body.owner] = message.body
            else:
                self._unread.append(message.body)

    def _opened(self, letter: _Letter) -> Message:
        self._read[letter.sender] = max(self._read[letter.sender], letter.number)
        return Message(letter.sender, copy.deepcopy(letter.body))


def named(
    given: str | Iterable[str] | None, linked: tuple[str, ...], field: str
) -> tuple[str, ...]:
    """The argument `to` or `senders`, which by default means all that are `linked` that way."""
    if given is None:
        return linked
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    way, kind = ("to", "receivers") if field == "to" else ("from", "senders")
    for name in names:
        if name not in linked:
            reason = f"this agent has no link {way} {name!r}; name one of its {kind}"
            raise ModelError(f"{reason}: {listing(map(repr, linked))}", field)
    return names


def snapshot(value: Any, field: str) -> Any:
    """A copy that later changes to `value` cannot reach."""
    try:
        return copy.deepcopy(value)
    except TypeError as error:
        reason = f"cannot be copied ({error}); give plain data, such as numbers, arrays and tuples"
        raise ModelError(reason, field) from None
