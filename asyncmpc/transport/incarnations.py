"""Which run of each process a step's numbers come from, and whether all agree on the links.

A process that restarts has lost what it had of the step, such as the plans that its agents set
aside for a check. Mixing its two runs would break the sums that the certificate rests on. So it
draws an *incarnation* number for each step, and every message carries the numbers that its content
depends on. One that contradicts the receiver's is refused. Any check that ends so involves one run
of each agent.

That table has a row for each process, however many agents it has. The rows also hold checksums of
the links, since mass that is sent down a link which its receiver does not know of would vanish from
the sums, and so would a reply to a parent that expects none.
"""

import secrets
from collections.abc import Iterable, Sequence

from asyncmpc.model.network import Link
from asyncmpc.protocol.negotiation import Peer
from asyncmpc.protocol.payload import MOST_NATURAL, NOBODY, AgentSet, Natural, Payload
from asyncmpc.transport.digests import digest


class Incarnation(Payload, frozen=True):
    """One process in one step."""

    number: Natural
    agents: AgentSet
    # Checksums of the links into its agents, of those out of them, and of all that it takes the
    # fleet to have. The last is 0 if it knows only its own.
    inbound: Natural
    outbound: Natural
    assumed: Natural


Table = tuple[Incarnation, ...]


class Incarnations:
    """The table of one process, which outlives the steps."""

    def __init__(self, peers: Sequence[Peer], all_links: Iterable[Link] = ()) -> None:
        self._size = peers[0].size
        self._agents = AgentSet.of(peer.index for peer in peers)
        self._checksums = (
            _checksum((sender, peer.index) for peer in peers for sender in peer.senders),
            _checksum((peer.index, receiver) for peer in peers for receiver in peer.receivers),
            _checksum(all_links),
        )
        self._largest_heard_of = 0
        self.begin_step()

    @property
    def largest(self) -> int:
        """The most agents in one process. Until any other is heard, all the rest may be in one."""
        own = len(self._agents)
        return max(own, self._largest_heard_of or self._size - own)

    def begin_step(self) -> None:
        self._own = Incarnation(secrets.randbelow(MOST_NATURAL), self._agents, *self._checksums)
        self.table: Table = ()
        self._numbers: set[int] = set()
        self._heard_of = NOBODY
        self.is_complete = False
        self.links_disagree = False
        self.merge((self._own,))

    def is_listed_in(self, table: Table) -> bool:
        return any(row.number == self._own.number for row in table)

    def is_replaced_in(self, table: Table) -> bool:
        """Whether the fleet holds contributions from another run of one of these agents."""
        return any(row.number != self._own.number and row.agents & self._agents for row in table)

    def assumes_other_links(self, table: Table) -> bool:
        own = self._own.assumed
        return bool(own) and any(row.assumed not in (0, own) for row in table)

    def merge(self, table: Table) -> bool:
        """Take in another process's table, unless it contradicts this one."""
        new = [row for row in table if row.number not in self._numbers]
        heard_of = self._heard_of
        for row in new:
            if row.agents & heard_of:
                return False
            heard_of |= row.agents
            if row is not self._own:
                self._largest_heard_of = max(self._largest_heard_of, len(row.agents))
        if new:
            self.table, self._heard_of = (*self.table, *new), heard_of
            self._numbers.update(row.number for row in new)
            if len(heard_of) == self._size:
                self._note_complete()
        return True

    def _note_complete(self) -> None:
        self.is_complete = True
        inbound = sum(row.inbound for row in self.table) % MOST_NATURAL
        outbound = sum(row.outbound for row in self.table) % MOST_NATURAL
        assumed = {row.assumed for row in self.table if row.assumed}
        self.links_disagree = len({inbound, outbound, *assumed}) > 1


def _checksum(links: Iterable[Link]) -> int:
    return sum(digest(*link) for link in links) % MOST_NATURAL
