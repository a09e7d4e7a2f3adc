"""The messages of one copy of an algorithm, and rounds of them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from asyncmpc.errors import ModelError
from asyncmpc.text import listing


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


class Numbered(NamedTuple):
    sender: str
    number: int  # On its link, from 1.
    body: Any  # As it travels.


class Mailbox(ABC):
    """A body is copied as it is sent, and again as it is read.

    So nothing that a sender or a receiver does to its arrays can reach anyone else. Messages have
    sequence numbers on each link, which lets a synchronous round take them in the order of sending,
    whatever their delays. A subclass says how they travel.
    """

    def __init__(self, senders: Iterable[str], receivers: Iterable[str]) -> None:
        self.senders = tuple(senders)
        self.receivers = tuple(receivers)
        self._read = dict.fromkeys(self.senders, 0)  # The highest number, per sender.
        self._owed = dict.fromkeys(self.senders, 0)  # Messages that rounds have gone on without.
        self._unread: list[Numbered] = []

    @abstractmethod
    def send(self, body: object, receivers: Sequence[str]) -> None: ...

    @abstractmethod
    def _collect(self) -> None:
        """Add what has arrived to the unread messages."""

    @abstractmethod
    def _copy_of(self, body: Any) -> Any:
        """The reader's own, of a body as it has travelled."""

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

    def _due(self) -> dict[str, Numbered]:
        """Each sender's next message. Where rounds have timed out, they catch up on the newest."""
        self._collect()
        return {
            letter.sender: letter
            for letter in sorted(self._unread, key=lambda letter: letter.number)
            if 0 < letter.number - self._read[letter.sender] <= 1 + self._owed[letter.sender]
        }

    def _opened(self, letter: Numbered) -> Message:
        self._read[letter.sender] = max(self._read[letter.sender], letter.number)
        return Message(letter.sender, self._copy_of(letter.body))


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
