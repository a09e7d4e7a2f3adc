"""Two breadth-first spanning trees with one root: one for broadcasts, and one for reductions.

Links are one-way, so the tree that leads away from the root may differ from the one that leads back
to it. An agent's children in the first are its `followers`, and in the second its `children`. A
*sweep* is one broadcast and the reduction that answers it. The root is the agent whose sweep takes
the fewest hops, or in a large fleet the best of a few candidates.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from asyncmpc.protocol.payload import Natural

# Per agent, those whom it hears.
Senders = Mapping[Natural, tuple[Natural, ...]]

# Trying every root would take too long in a large fleet. This bounds links × candidates.
_MOST_SEARCH = 20_000


@dataclass(frozen=True, slots=True, eq=False)
class Trees:
    senders: Senders
    receivers: Mapping[int, Sequence[int]]
    root: int
    hops: int  # Of one sweep, down and up.
    parent: Mapping[int, int]  # On the way to the root, which is its own parent.
    children: Mapping[int, Sequence[int]]
    followers: Mapping[int, Sequence[int]]
    is_one_tree: bool  # The two trees join the very same pairs of agents.


class _Tree(NamedTuple):
    depth: int
    parents: dict[int, int]  # In the order in which the search found the agents.
    children: dict[int, list[int]]

    @property
    def furthest(self) -> int:
        return next(reversed(self.parents))


def trees_of(senders: Senders) -> Trees:
    """All who know the same links find the same trees, so the root needs no vote."""
    agents = sorted(senders)
    senders = {agent: tuple(sorted(senders[agent])) for agent in agents}
    receivers: dict[int, list[int]] = {agent: [] for agent in agents}
    for agent in agents:
        for sender in senders[agent]:
            receivers[sender].append(agent)

    def rooted_at(root: int) -> Trees:
        up, down = _breadth_first(root, senders), _breadth_first(root, receivers)
        hops, is_one_tree = up.depth + down.depth, up.parents == down.parents
        tables = up.parents, up.children, down.children
        return Trees(senders, receivers, root, hops, *tables, is_one_tree)

    link_count = sum(map(len, senders.values()))
    affordable = _MOST_SEARCH // (link_count + 1) + 1
    best_linked_first = sorted(agents, key=lambda a: -len(senders[a]) - len(receivers[a]))
    candidates = best_linked_first[:affordable]
    if affordable < len(agents):
        candidates.append(_middle(candidates[0], receivers))
    return min(map(rooted_at, candidates), key=lambda trees: trees.hops)


def _middle(start: int, neighbours: Mapping[int, Sequence[int]]) -> int:
    """Halfway along a longest path. In a tree that is the centre."""
    from_one_end = _breadth_first(_breadth_first(start, neighbours).furthest, neighbours)
    agent = from_one_end.furthest
    for _ in range(from_one_end.depth // 2):
        agent = from_one_end.parents[agent]
    return agent


def _breadth_first(root: int, neighbours: Mapping[int, Sequence[int]]) -> _Tree:
    """Not SciPy's search: all agents must break ties alike, whichever SciPy each one has."""
    parents, children = {root: root}, defaultdict(list)
    level, depth = [root], -1
    while level:
        next_level = []
        for agent in level:
            for neighbour in neighbours[agent]:
                if neighbour not in parents:
                    parents[neighbour] = agent
                    children[agent].append(neighbour)
                    next_level.append(neighbour)
        level = next_level
        depth += 1
    return _Tree(depth, parents, dict(children))
