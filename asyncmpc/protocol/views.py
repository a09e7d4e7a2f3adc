"""Views: who hears whom, and the group that follows.

This is link-state routing. Each agent writes only its own `Declaration`, and passes on the newest
that it has of everyone else's. So views may be out of date, and may differ. That costs only
optimality: agents plan together only under the same *tag*, which is a digest of all that their
common problem depends on.

Where the links are configuration, all agents *assume* the same declarations at the start, and only
those that have changed since need travel. So a healthy fleet sends none.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from msgspec.structs import astuple, replace
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from asyncmpc.model.arrays import Array, Indices
from asyncmpc.protocol.payload import AgentSet, Natural, Payload
from asyncmpc.protocol.trees import Trees, trees_of

# Enough that two groups never have the same tag by chance, and few enough to fit a `Natural`.
_TAG_BYTES = 7
# The stamp of a declaration that is assumed, which any other replaces.
ASSUMED = (0, 0)
# The stamp of one that only puts the assumed shares right. They matter only in a split fleet.
OWN_SHARES = (0, 1)
FIRST_CHANGE = (0, 2)  # The least stamp of any other.


class Declaration(Payload, frozen=True):
    """What one agent says of itself."""

    stamp: tuple[Natural, Natural]  # The time, and a count. The greatest is the newest.
    hears: tuple[Natural, ...]  # The senders whose links it takes to be alive.
    shares: Array  # By shared row.
    # The senders that it does not hear because they are configured differently, with the topic.
    differing: tuple[tuple[Natural, str], ...] = ()
    # These two hold only within the step of the stamp.
    released: Array | None = None  # What it has given up for groups that then fell apart.
    attempt: Natural = 0  # Raised to give a new tag to a group that it has left before.
    knows_all_links: bool = True  # If not, it assumes nothing, and must be told everything.


Declarations = Mapping[Natural, Declaration]  # By agent.


@dataclass(frozen=True, eq=False)
class Group:
    """Agents that can all reach each other. Within it, links are between positions in `members`."""

    members: tuple[int, ...]
    declarations: tuple[Declaration, ...]
    is_whole: bool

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
        """Never 0. The whole fleet has the whole of each limit, whatever its shares are."""
        of_this_step = [
            (own.attempt, None if own.released is None else own.released.tolist())
            for own in self.declarations
        ]
        shares = None if self.is_whole else [own.shares.tolist() for own in self.declarations]
        text = repr((self.members, self.senders, of_this_step, shares))
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=_TAG_BYTES).digest()) + 1


class View:
    """It never changes."""

    def __init__(self, assumed: tuple[Declaration | None, ...]) -> None:
        """By agent, with None for one of whom nothing is known."""
        self.assumed = assumed
        self.declared: Declarations = {}  # Those that replace them.
        self._groups: dict[int, Group] = {}
        # Finding groups and their trees takes time in proportion to the fleet. So of equal views
        # that come from this one, a process keeps only the first.
        self._derived: WeakValueDictionary[object, View] = WeakValueDictionary()

    def declaring(self, declared: Declarations) -> "View":
        """The view that has just these in place of what was assumed."""
        content = frozenset((agent, _content(own)) for agent, own in declared.items())
        if (view := self._derived.get(content)) is None:
            view = self._derived[content] = View(self.assumed)
            view.declared, view._derived = declared, self._derived
        return view

    def of(self, agent: int) -> Declaration | None:
        return self.declared.get(agent, self.assumed[agent])

    @cached_property
    def declarations(self) -> tuple[Declaration | None, ...]:
        return tuple(map(self.of, range(len(self.assumed))))

    @cached_property
    def to_send(self) -> Declarations:
        """What others may lack."""
        if not all(own.knows_all_links for own in self.declared.values()):
            return {agent: own for agent, own in enumerate(self.declarations) if own}
        if self._components.any():
            return self.declared
        return {agent: own for agent, own in self.declared.items() if own.stamp != OWN_SHARES}

    def with_declaration(self, agent: int, declaration: Declaration) -> "View":
        return self.declaring({**self.declared, agent: declaration})

    def merged(self, sent: Declarations) -> "View":
        """This very object if they add nothing."""
        if sent is self.to_send:
            return self
        newer = {
            agent: theirs
            for agent, theirs in sent.items()
            if (mine := self.of(agent)) is None or theirs.stamp > mine.stamp
        }
        return self.declaring({**self.declared, **newer}) if newer else self

    @cached_property
    def for_next_step(self) -> "View":
        """Without what holds for one step only."""
        if not any(own.attempt or own.released is not None for own in self.declared.values()):
            return self
        return self.declaring(
            {agent: replace(own, released=None, attempt=0) for agent, own in self.declared.items()}
        )

    def group_of(self, agent: int) -> Group:
        """Those whom the agent can reach, and who can reach it."""
        component = int(self._components[agent])
        if component not in self._groups:
            members = tuple(np.flatnonzero(self._components == component).tolist())
            declarations = tuple(filter(None, map(self.of, members)))
            is_whole = len(members) == len(self.assumed)
            self._groups[component] = Group(members, declarations, is_whole)
        return self._groups[component]

    @cached_property
    def _components(self) -> Indices:
        """By agent, the number of its strongly connected component."""
        hears = [own.hears if own else () for own in self.declarations]
        senders = np.array([sender for each in hears for sender in each], dtype=np.int32)
        starts = np.cumsum([0, *map(len, hears)], dtype=np.int32)
        links = sparse.csr_array((np.ones(len(senders)), senders, starts), (len(hears),) * 2)
        _, components = connected_components(links, connection="strong")
        return components.astype(np.intp)


def _content(declaration: Declaration) -> tuple[object, ...]:
    fields = astuple(declaration)
    return tuple(each.tobytes() if isinstance(each, np.ndarray) else each for each in fields)
