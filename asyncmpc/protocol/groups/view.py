"""What an agent believes about who hears whom, and the group that follows from it.

Each agent writes only its own declaration, and passes on the newest that it has of everyone else's.
So views may be out of date, and may differ. That costs only optimality: agents plan together only
under the same *tag*, which is a digest of all that their common problem depends on.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from asyncmpc.model.arrays import Array, Indices
from asyncmpc.protocol.interior.trees import Trees, trees_of
from asyncmpc.protocol.payload import AgentSet, Natural, Payload

# Enough that two groups never have the same tag by chance, and few enough to fit a `Natural`.
_TAG_BYTES = 7


class Declaration(Payload, frozen=True):
    """What one agent says of itself."""

    stamp: tuple[Natural, Natural]  # The time, and a count. The greatest is the newest.
    hears: tuple[Natural, ...]  # The senders whose links it takes to be alive.
    shares: Array  # By shared row.
    # These two hold only within the step of the stamp.
    released: Array | None = None  # What it has given up for groups that then fell apart.
    attempt: Natural = 0  # Raised to give a new tag to a group that it has left before.


@dataclass(frozen=True, eq=False)
class Group:
    """Agents that can all reach each other. Within it, links are between positions in `members`."""

    members: tuple[int, ...]
    declarations: tuple[Declaration, ...]

    @cached_property
    def positions(self) -> dict[int, int]:
        return {member: position for position, member in enumerate(self.members)}

    @cached_property
    def senders(self) -> list[tuple[int, ...]]:
        at = self.positions
        return [tuple(at[each] for each in own.hears if each in at) for own in self.declarations]

    @cached_property
    def trees(self) -> Trees:
        return trees_of(dict(enumerate(self.senders)))

    @cached_property
    def everyone(self) -> AgentSet:
        return AgentSet.of(self.members)

    @cached_property
    def shares(self) -> Array:
        return np.asarray(np.sum([own.shares for own in self.declarations], axis=0))

    @cached_property
    def released(self) -> Array | None:
        amounts = [own.released for own in self.declarations if own.released is not None]
        return np.sum(amounts, axis=0) if amounts else None

    @cached_property
    def tag(self) -> int:
        """Never 0."""
        of_this_step = [
            (own.attempt, None if own.released is None else own.released.tolist())
            for own in self.declarations
        ]
        text = repr((self.members, self.senders, of_this_step, self.shares.tolist()))
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=_TAG_BYTES).digest()) + 1


class View(Payload, dict=True, frozen=True):
    declarations: tuple[Declaration | None, ...]  # By agent. None for one never heard of.

    def with_declaration(self, agent: int, declaration: Declaration) -> "View":
        return View((*self.declarations[:agent], declaration, *self.declarations[agent + 1 :]))

    def merged(self, other: "View", own: int) -> "View":
        """This very object if `other` adds nothing. Nobody knows better than `own` about itself."""
        if other is self:
            return self
        pairs = zip(self.declarations, other.declarations, strict=True)
        newer = {
            agent: theirs
            for agent, (mine, theirs) in enumerate(pairs)
            if theirs and agent != own and (mine is None or theirs.stamp > mine.stamp)
        }
        if not newer:
            return self
        return View(tuple(newer.get(agent, mine) for agent, mine in enumerate(self.declarations)))

    @cached_property
    def for_next_step(self) -> "View":
        """Without what holds for one step only."""
        if not any(own and (own.attempt or own.released is not None) for own in self.declarations):
            return self
        return View(
            tuple(own and replace(own, released=None, attempt=0) for own in self.declarations)
        )

    def group_of(self, agent: int) -> Group:
        """Those whom the agent can reach, and who can reach it."""
        component = int(self._components[agent])
        if component not in self._groups:
            members = np.flatnonzero(self._components == component).tolist()
            declarations = filter(None, (self.declarations[member] for member in members))
            self._groups[component] = Group(tuple(members), tuple(declarations))
        return self._groups[component]

    @cached_property
    def _groups(self) -> dict[int, Group]:
        return {}

    @cached_property
    def _components(self) -> Indices:
        """By agent, the number of its strongly connected component."""
        hears = [own.hears if own else () for own in self.declarations]
        senders = np.array([sender for each in hears for sender in each], dtype=np.int32)
        starts = np.cumsum([0, *map(len, hears)], dtype=np.int32)
        links = sparse.csr_array((np.ones(len(senders)), senders, starts), (len(hears),) * 2)
        _, components = connected_components(links, connection="strong")
        return components.astype(np.intp)
