"""One agent's ends of its links, for bodies of any kind.

A body is copied as it is sent, and again as it is read. So nothing that a sender or a receiver
does to its arrays can reach anyone else. Messages are numbered on each link, which lets a
synchronous round take them in the order of sending, whatever their delays.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from asyncmpc.errors import ModelError
from asyncmpc.protocol import negotiation
from asyncmpc.text import listing
from asyncmpc.transport.channel import Channel, Inbox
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


class Mailbox:
    def __init__(
        self, clock: Clock, index: int, inbound: list[Channel], outbound: list[Channel]
    ) -> None:
        self.inbox = Inbox(clock, inbound)
        self.senders = tuple(channel.conditions.ends[0] for channel in inbound)
        self.receivers = tuple(channel.conditions.ends[1] for channel in outbound)
        self._index = index
        self._outbound = dict(zip(self.receivers, outbound, strict=True))
        self._sent = dict.fromkeys(self.receivers, 0)  # The last number, per receiver.
        self._read = dict.fromkeys(self.senders, 0)  # The highest number, per sender.
        self._unread: list[_Letter] = []

    def send(self, body: object, to: str | Iterable[str] | None) -> int:
        """Send one letter to each receiver that is meant, and say how many those were."""
        receivers = self.receivers if to is None else self._named(to)
        body = snapshot(body, "body")
        for receiver in receivers:
            channel = self._outbound[receiver]
            self._sent[receiver] += 1
            letter = _Letter(channel.conditions.ends[0], self._sent[receiver], body)
            channel.send(negotiation.Message(self._index, letter))
        return len(receivers)

    def has_mail(self) -> bool:
        self._collect()
        return bool(self._unread)

    def take_all(self) -> list[Message]:
        self._collect()
        letters = self._unread
        self._unread = []
        return [self._opened(letter) for letter in letters]

    def missing_from_round(self) -> list[str]:
        """The senders whose next message has not arrived."""
        arrived = self._next_letters()
        return [sender for sender in self.senders if sender not in arrived]

    def take_round(self) -> list[Message]:
        """Each sender's next message. Copies of it, and of earlier ones, are dropped."""
        letters = self._next_letters()
        messages = [self._opened(letters[sender]) for sender in self.senders]
        self._unread = [each for each in self._unread if each.number > self._read[each.sender]]
        return messages

    def _next_letters(self) -> dict[str, _Letter]:
        self._collect()
        return {
            letter.sender: letter
            for letter in self._unread
            if letter.number == self._read[letter.sender] + 1
        }

    def _collect(self) -> None:
        self._unread += [message.body for message in self.inbox.mail()]

    def _opened(self, letter: _Letter) -> Message:
        self._read[letter.sender] = max(self._read[letter.sender], letter.number)
        return Message(letter.sender, copy.deepcopy(letter.body))

    def _named(self, to: str | Iterable[str]) -> tuple[str, ...]:
        names = tuple(to) if isinstance(to, Iterable) and not isinstance(to, str) else (to,)
        for name in names:
            if name not in self.receivers:
                reason = f"this agent has no link to {name!r}; name one of its receivers"
                raise ModelError(f"{reason}: {listing(map(repr, self.receivers))}", "to")
        return names


def snapshot(value: Any, field: str) -> Any:
    """A copy that later changes to `value` cannot reach."""
    try:
        return copy.deepcopy(value)
    except TypeError as error:
        reason = f"cannot be copied ({error}); give plain data, such as numbers, arrays and tuples"
        raise ModelError(reason, field) from None
