"""A table of numbered entries that agents flood, each link carrying only what may be lacking."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from asyncmpc.model.arrays import Array, Indices
from asyncmpc.protocol.negotiation import Seat

Entries = NDArray[np.object_]


@dataclass(frozen=True, slots=True, eq=False)
class Posting:
    """Some entries of a bulletin. Slot `section · M + agent` is written by that agent alone."""

    slots: Indices
    versions: Indices
    entries: Entries


class Bulletin:
    """Links are one-way, so nothing is acknowledged: a lost entry returns with the next repeat."""

    def __init__(self, seat: Seat, sections: int) -> None:
        self._seat = seat
        self._versions = np.zeros(sections * seat.size, dtype=np.intp)
        self._entries: Entries = np.empty(sections * seat.size, dtype=object)
        self.versions = self._versions.reshape(sections, -1)
        self.entries = self._entries.reshape(sections, -1)
        self._sent = self._versions.copy()
        self._owners = np.arange(len(self._versions)) % seat.size
        # A receiver that also sends to this agent shows what it already has.
        self._shown = {
            each: self._versions.copy() for each in set(seat.receivers) & set(seat.senders)
        }

    def post(self, section: int, version: int, entry: Array) -> None:
        self.versions[section, self._seat.index] = version
        self.entries[section, self._seat.index] = entry

    def take(self, sender: int, posting: Posting) -> Indices:
        """Keep whatever is newer, and return its slots."""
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
        (changed,) = (self._versions > (0 if repeat else self._sent)).nonzero()
        self._sent = self._versions.copy()
        owners, versions = self._owners[changed], self._versions[changed]
        postings: list[Posting | None] = []
        for receiver in self._seat.receivers:
            lacking = owners != receiver
            if (shown := self._shown.get(receiver)) is not None:
                lacking &= versions > shown[changed]
            slots = changed[lacking]
            worth_sending = len(slots) or repeat  # An empty repeat is still a sign of life.
            postings.append(
                Posting(slots, versions[lacking], self._entries[slots]) if worth_sending else None
            )
        return postings
