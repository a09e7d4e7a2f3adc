"""The two trees of a sweep. Links are one-way, so one leads to the root and one away from it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

# Per agent, those whom it hears.
Links = Mapping[int, Sequence[int]]

# Trying every root would take too long in a large fleet; this bounds links × candidates.
_SEARCH = 20_000


@dataclass(frozen=True, slots=True, eq=False)
class Trees:
    links: Links
    root: int
    hops: int  # Of one sweep, down and up.
    reports_to: Mapping[int, int]
    reporters: Mapping[int, Sequence[int]]
    followers: Mapping[int, Sequence[int]]


def trees_of(senders: Links) -> Trees:
    """The same for all who know the same links. The root is the agent with the shortest sweep."""
    agents = sorted(senders)
    heard = {agent: sorted(senders[agent]) for agent in agents}
    told: dict[int, list[int]] = {agent: [] for agent in agents}
    for agent in agents:
        for sender in heard[agent]:
            told[sender].append(agent)

    def rooted(root: int) -> Trees:
        (up, reports_to, reporters), (down, _, followers) = (
            _search(root, heard),
            _search(root, told),
        )
        return Trees(heard, root, up + down, reports_to, reporters, followers)

    count = _SEARCH // (sum(map(len, heard.values())) + 1) + 1
    candidates = sorted(agents, key=lambda agent: -len(heard[agent]) - len(told[agent]))[:count]
    if count < len(agents):
        candidates.append(_middle(candidates[0], told))
    return min(map(rooted, candidates), key=lambda trees: trees.hops)


def _middle(start: int, neighbours: Links) -> int:
    """Halfway along a longest path. In a tree that is the centre."""
    *_, end = _search(start, neighbours)[1]
    depth, parents, _ = _search(end, neighbours)
    *_, agent = parents
    for _step in range(depth // 2):
        agent = parents[agent]
    return agent


def _search(root: int, neighbours: Links) -> tuple[int, dict[int, int], dict[int, list[int]]]:
    """Breadth first: the depth, each agent's parent, and each agent's children."""
    parents, children = {root: root}, defaultdict(list)
    level, depth = [root], -1
    while level:
        following, depth = [], depth + 1
        for agent in level:
            for neighbour in neighbours[agent]:
                if neighbour not in parents:
                    parents[neighbour] = agent
                    children[agent].append(neighbour)
                    following.append(neighbour)
        level = following
    return depth, parents, dict(children)
