"""Ready-made directed graphs, and the test that everyone can reach everyone."""

import random
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Literal, TypeVar

from asyncmpc.errors import ModelError
from asyncmpc.model.sizes import MOST_AGENTS, MOST_LINKS, require_at_most
from asyncmpc.text import listing

GraphName = Literal["ring", "complete", "star", "exponential", "random"]
Link = tuple[int, int]
Vertex = TypeVar("Vertex", bound=Hashable)


def named_graph(name: GraphName, count: int, seed: int = 0, degree: int = 3) -> list[Link]:
    require_at_most(count, MOST_AGENTS, "agents", "count")
    if name == "star":
        return [link for leaf in range(1, count) for link in ((0, leaf), (leaf, 0))]
    if name == "random":
        return _random_graph(count, min(degree, count - 1), seed)
    hops = {
        "ring": range(1, min(2, count)),
        "complete": range(1, count),
        "exponential": [2**power for power in range((count - 1).bit_length())],
    }[name]
    require_at_most(count * len(hops), MOST_LINKS, "links", "graph", "use a sparser graph")
    return [(node, (node + hop) % count) for node in range(count) for hop in hops]


def _random_graph(count: int, degree: int, seed: int) -> list[Link]:
    require_at_most(count * degree, MOST_LINKS, "links", "degree")
    chance = random.Random(seed)
    # A hidden ring keeps the graph strongly connected whatever else is drawn.
    order = chance.sample(range(count), count)
    links = []
    for place, node in enumerate(order if degree else []):
        for hop in [1, *chance.sample(range(2, count), degree - 1)]:
            links.append((node, order[(place + hop) % count]))
    return sorted(links)


def require_strongly_connected(
    nodes: Sequence[Vertex], links: Sequence[tuple[Vertex, Vertex]]
) -> None:
    root = nodes[0]
    fix = "add links until every agent can reach every other"
    reached = reached_from(root, links)
    if cut_off := [repr(node) for node in nodes if node not in reached]:
        reason = f"{root!r} cannot reach {listing(cut_off)}"
        raise ModelError(f"the graph is not strongly connected: {reason}; {fix}", "edges")
    reaching = reached_from(root, ((receiver, sender) for sender, receiver in links))
    if mute := [repr(node) for node in nodes if node not in reaching]:
        reason = f"{listing(mute)} cannot reach {root!r}"
        raise ModelError(f"the graph is not strongly connected: {reason}; {fix}", "edges")


def reached_from(root: Vertex, links: Iterable[tuple[Vertex, Vertex]]) -> set[Vertex]:
    receivers = defaultdict(list)
    for sender, receiver in links:
        receivers[sender].append(receiver)
    seen, frontier = {root}, [root]
    while frontier:
        for node in receivers[frontier.pop()]:
            if node not in seen:
                seen.add(node)
                frontier.append(node)
    return seen
