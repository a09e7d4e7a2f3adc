"""What an agent believes about who hears whom, and the group that follows from it.

Views may be wrong or differ. That costs only optimality: agents plan together only under the same
tag, which covers all that their problem depends on.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.model.graphs import reached_from
from asyncmpc.protocol.interior.trees import Trees, trees_of


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """What one agent says of itself. The last two hold only for the step of its `stamp`."""

    stamp: tuple[int, int]  # The step, and a count. The greatest is the newest.
    hears: tuple[int, ...]
    shares: Array
    released: Array | None = None
    attempt: int = 0


@dataclass(frozen=True, eq=False)
class Group:
    """Agents that can all reach each other. Within it, links are between positions in `members`."""

    members: tuple[int, ...]
    records: tuple[Record, ...]

    @cached_property
    def positions(self) -> dict[int, int]:
        return {member: position for position, member in enumerate(self.members)}

    @cached_property
    def senders(self) -> list[tuple[int, ...]]:
        at = self.positions
        return [tuple(at[each] for each in record.hears if each in at) for record in self.records]

    @cached_property
    def trees(self) -> Trees:
        return trees_of(dict(enumerate(self.senders)))

    @cached_property
    def everyone(self) -> int:
        return sum(1 << member for member in self.members)

    @cached_property
    def shares(self) -> Array:
        return np.asarray(np.sum([record.shares for record in self.records], axis=0))

    @cached_property
    def released(self) -> Array | None:
        amounts = [record.released for record in self.records if record.released is not None]
        return np.sum(amounts, axis=0) if amounts else None

    @cached_property
    def tag(self) -> int:
        own = [
            (r.attempt, None if r.released is None else r.released.tolist()) for r in self.records
        ]
        text = repr((self.members, self.senders, own, self.shares.tolist()))
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest()) + 1


class View:
    """Never changed, so one object can go to many. `None` stands for an agent never heard of."""

    def __init__(self, records: Sequence[Record | None]) -> None:
        self.records = tuple(records)
        self._groups: dict[int, Group] = {}

    def with_record(self, agent: int, record: Record) -> "View":
        return View((*self.records[:agent], record, *self.records[agent + 1 :]))

    def merged(self, other: "View", own: int) -> "View":
        """This very object if `other` adds nothing. Nobody knows better than `own` about itself."""
        if other is self:
            return self
        newer = {
            agent: theirs
            for agent, (mine, theirs) in enumerate(zip(self.records, other.records, strict=True))
            if theirs and agent != own and (mine is None or theirs.stamp > mine.stamp)
        }
        return View([newer.get(*each) for each in enumerate(self.records)]) if newer else self

    @cached_property
    def for_next_step(self) -> "View":
        if not any(each and (each.attempt or each.released is not None) for each in self.records):
            return self
        return View([each and replace(each, released=None, attempt=0) for each in self.records])

    def group_of(self, agent: int) -> Group:
        if agent not in self._groups:
            links = [(s, a) for a, each in enumerate(self.records) if each for s in each.hears]
            back = reached_from(agent, ((receiver, sender) for sender, receiver in links))
            members = sorted(reached_from(agent, links) & back)
            group = Group(tuple(members), tuple(filter(None, (self.records[m] for m in members))))
            self._groups |= dict.fromkeys(members, group)
        return self._groups[agent]
