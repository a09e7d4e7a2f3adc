"""A table of numbered entries that agents flood, each link carrying only what may be lacking."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from asyncmpc.model.arrays import Array, Indices
from asyncmpc.protocol.negotiation import Peer
from asyncmpc.protocol.payload import Natural, Payload

Entries = NDArray[np.object_]

# A message counts as lost, not just overtaken, once this many later ones have arrived.
_OVERTAKEN = 3
# Once the fleet knows that it loses messages, each entry goes into this many postings in a row.
_COPIES = 4


class Posting(Payload, frozen=True):
    """Some entries of a table. Slot `section · M + agent` is written by that agent alone."""

    sequence: Natural  # Counts the postings on this link, so that the receiver can see a gap.
    lossy: bool  # Someone has seen such a gap.
    slots: Indices
    versions: Indices
    entries: Entries  # An array of arrays.


class FloodTable:
    """Links are one-way, so nothing is acknowledged. A repeat restores whatever was lost."""

    def __init__(self, peer: Peer, sections: int) -> None:
        self._peer = peer
        self._versions = np.zeros(sections * peer.size, dtype=np.intp)
        self._entries: Entries = np.empty(sections * peer.size, dtype=object)
        # The same two, by section and agent. A version of 0 marks an empty slot.
        self.versions = self._versions.reshape(sections, -1)
        self.entries = self._entries.reshape(sections, -1)
        self._owners = np.arange(len(self._versions)) % peer.size
        # The versions that the table had at each of the last few postings.
        self._posted = deque([self._versions.copy()], maxlen=_COPIES)
        # A receiver that also sends to this agent shows what it already has.
        self._shown = {
            each: self._versions.copy() for each in set(peer.receivers) & set(peer.senders)
        }
        self.lossy = False
        self._sequences = dict.fromkeys(peer.receivers, 0)
        # Per sender: the first posting that has not come, and the later ones that have.
        self._expected = dict.fromkeys(peer.senders, 1)
        self._early: dict[int, set[int]] = {sender: set() for sender in peer.senders}

    def post(self, section: int, version: int, entry: Array) -> None:
        self.versions[section, self._peer.index] = version
        self.entries[section, self._peer.index] = entry

    def take(self, sender: int, posting: Posting) -> Indices:
        """Keep whatever is newer, and return its slots."""
        if not self.lossy and (posting.lossy or self._reveals_loss(sender, posting.sequence)):
            self.lossy = True
            # Anything so far may have been lost, so send all of it again.
            self._posted.extend([np.zeros_like(self._versions)] * _COPIES)
        if (shown := self._shown.get(sender)) is not None:
            shown[posting.slots] = np.maximum(shown[posting.slots], posting.versions)
        newer = posting.versions > self._versions[posting.slots]
        slots = posting.slots[newer]
        if len(slots):
            self._versions[slots] = posting.versions[newer]
            self._entries[slots] = posting.entries[newer]
        return slots

    def postings(self, repeat: bool) -> list[Posting | None]:
        """Per receiver, what changed since the last postings; in a repeat, all it may lack."""
        known = 0 if repeat else self._posted[0 if self.lossy else -1]
        (changed,) = (self._versions > known).nonzero()
        self._posted.append(self._versions.copy())
        owners, versions = self._owners[changed], self._versions[changed]
        postings: list[Posting | None] = []
        for receiver in self._peer.receivers:
            lacking = owners != receiver
            if (shown := self._shown.get(receiver)) is not None:
                lacking &= versions > shown[changed]
            slots = changed[lacking]
            if len(slots) or repeat:  # An empty repeat is still a sign of life.
                self._sequences[receiver] += 1
                sequence, entries = self._sequences[receiver], self._entries[slots]
                postings.append(Posting(sequence, self.lossy, slots, versions[lacking], entries))
            else:
                postings.append(None)
        return postings

    def _reveals_loss(self, sender: int, sequence: int) -> bool:
        early = self._early[sender]
        if sequence >= self._expected[sender]:
            early.add(sequence)
        while self._expected[sender] in early:
            early.remove(self._expected[sender])
            self._expected[sender] += 1
        return len(early) >= _OVERTAKEN
