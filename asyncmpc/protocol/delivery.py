"""Reliable delivery of an algorithm's messages: each arrives once, and in order.

We call one such message a *letter*, to tell it from the messages of the protocols that carry it. A
letter has a sequence number on its link. The receiver holds back those that come early, and drops
those that come twice. The sender keeps each until it is acknowledged, and sends all of those again
after a timeout.

Links are one-way, so a receiver cannot acknowledge anything itself. The polls of `assurance.py` do
that for the whole fleet, by counting as in Mattern, *Algorithms for distributed termination
detection*. A letter is stamped with its *epoch*, which is the number of polls that its sender had
answered. If the letters sent in the first epochs equal those received, over all agents, then every
one of them has arrived. That takes two numbers in a poll, however large the fleet.
"""

from collections import Counter, deque
from itertools import takewhile

from asyncmpc.protocol.negotiation import Message, Peer
from asyncmpc.protocol.payload import Natural, Payload

# Of a body, and of the bodies in one message. It leaves room within the wire's own limit.
MOST_BODY_BYTES = 60 * 2**20
# Once messages are known to get lost, each also carries this many of the letters before its own.
_COPIES = 3


class Letter(Payload, frozen=True):
    number: Natural  # On its link, from 1.
    epoch: Natural
    body: bytes


class Letters(Payload, frozen=True):
    """The body of a message."""

    letters: tuple[Letter, ...]
    is_retransmission: bool


class Delivery:
    """One agent's ends of its links. Senders and receivers are positions, as in its `Peer`."""

    def __init__(self, peer: Peer) -> None:
        self.epoch = 0
        self.has_seen_loss = False
        self.arrived: list[tuple[int, Letter]] = []  # With their senders, for the mailbox to take.
        self._index = peer.index
        self._balance = Counter[int]()  # By epoch: the letters sent, less those received.
        self._unacknowledged = {each: deque[Letter]() for each in peer.receivers}
        self._last_sent = dict.fromkeys(peer.receivers, 0)
        self._new = Counter[int]()  # By receiver: how many letters have never gone out.
        self._last_received = dict.fromkeys(peer.senders, 0)
        self._early: dict[int, dict[int, Letter]] = {each: {} for each in peer.senders}
        self._overdue_before = 0  # An epoch. Some letter from before it is known to be missing.

    @property
    def has_outgoing(self) -> bool:
        return bool(self._new or self._overdue_before)

    def post(self, receiver: int, body: bytes) -> None:
        self._last_sent[receiver] += 1
        self._unacknowledged[receiver].append(Letter(self._last_sent[receiver], self.epoch, body))
        self._new[receiver] += 1
        self._balance[self.epoch] += 1

    def outgoing(self, *, retransmit: bool, lossy: bool) -> list[tuple[int, Message]]:
        """Each with its receiver."""
        messages = []
        for receiver, kept in self._unacknowledged.items():
            letters: list[Letter] = []
            if retransmit:
                letters += kept
            elif self._overdue_before:
                letters += takewhile(lambda each: each.epoch < self._overdue_before, kept)
            is_repeat = bool(letters)
            if new := self._new[receiver]:
                newest = min(new + _COPIES * lossy, len(kept) - len(letters))
                letters += (kept[at] for at in range(-newest, 0))
            for batch in _batches(letters):
                messages.append((receiver, Message(self._index, Letters(batch, is_repeat))))
        self._new.clear()
        self._overdue_before = 0
        return messages

    def take(self, sender: int, body: Letters) -> None:
        if (early := self._early.get(sender)) is None:
            return
        last = self._last_received[sender]
        early.update((each.number, each) for each in body.letters if each.number > last)
        while (letter := early.pop(last + 1, None)) is not None:
            last += 1
            self._balance[letter.epoch] -= 1
            self.arrived.append((sender, letter))
            self.has_seen_loss |= body.is_retransmission
        self._last_received[sender] = last

    def undelivered(self, before: float) -> int:
        """Over all agents, these add up to the missing letters of the epochs before this one."""
        return sum(count for epoch, count in self._balance.items() if epoch < before)

    def acknowledge(self, before: int) -> None:
        """All letters of the epochs before this one have arrived, everywhere."""
        for kept in self._unacknowledged.values():
            while kept and kept[0].epoch < before:
                kept.popleft()
        for epoch in [each for each in self._balance if each < before]:
            del self._balance[epoch]

    def send_again(self, before: int) -> None:
        self._overdue_before = before


def _batches(letters: list[Letter]) -> list[tuple[Letter, ...]]:
    """One for all, unless that would be too large for the wire."""
    if sum(len(each.body) for each in letters) > MOST_BODY_BYTES:
        return [(each,) for each in letters]
    return [tuple(letters)] if letters else []
