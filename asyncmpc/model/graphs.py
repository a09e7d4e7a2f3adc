"""Ready-made directed graphs, and the test that everyone can reach everyone."""

import random
from collections.abc import Hashable, Sequence
from typing import Literal, TypeVar

import numpy as np
from scipy.sparse import csgraph, csr_array

from asyncmpc.errors import ModelError
from asyncmpc.model.sizes import MOST_AGENTS, MOST_LINKS, require_at_most
from asyncmpc.text import listing

GraphName = Literal["ring", "complete", "star", "exponential", "random"]
Link = tuple[int, int]
Vertex = TypeVar("Vertex", bound=Hashable)


def named_graph(name: GraphName, count: int, seed: int = 0, degree: int = 3) -> list[Link]:
    """The links of a ready-made graph on the positions 0 to `count − 1`."""
    require_at_most(count, MOST_AGENTS, "agents", "count")
    if name == "star":
        return [link for leaf in range(1, count) for link in ((0, leaf), (leaf, 0))]
    if name == "random":
        return _random_graph(count, min(degree, count - 1), seed)
    # In the other graphs each node sends to those that are these many places further round.
    hops = {
        "ring": range(1, min(2, count)),
        "complete": range(1, count),
        "exponential": [2**power for power in range((count - 1).bit_length())],
    }[name]
    require_at_most(count * len(hops), MOST_LINKS, "links", "graph", "use a sparser graph")
    return [(node, (node + hop) % count) for node in range(count) for hop in hops]


def graph_along(pairs: Sequence[Link], count: int) -> list[Link]:
    """Links both ways within each pair, and an exponential graph among the parts that are left.

    That graph has links both ways too, between the first nodes of the parts.
    """
    _, parts = csgraph.connected_components(_adjacency(range(count), pairs), directed=False)
    firsts = sorted(np.unique(parts, return_index=True)[1].tolist())
    joints = [(firsts[a], firsts[b]) for a, b in named_graph("exponential", len(firsts))]
    return sorted({link for a, b in (*pairs, *joints) for link in ((a, b), (b, a))})


def _random_graph(count: int, degree: int, seed: int) -> list[Link]:
    if degree == 0:
        return []
    require_at_most(count * degree, MOST_LINKS, "links", "degree")
    chance = random.Random(seed)
    # A hidden ring keeps the graph strongly connected whatever else is drawn.
    order = chance.sample(range(count), count)
    links = []
    for place, node in enumerate(order):
        for hop in [1, *chance.sample(range(2, count), degree - 1)]:
            links.append((node, order[(place + hop) % count]))
    return sorted(links)


def require_strongly_connected(
    nodes: Sequence[Vertex], links: Sequence[tuple[Vertex, Vertex]]
) -> None:
    """Refuse a graph in which some node cannot reach another, and name the nodes."""
    adjacency = _adjacency(nodes, links)
    components, _ = csgraph.connected_components(adjacency, connection="strong")
    if components == 1:
        return
    # Then the first node cannot reach some others, or else some others cannot reach it.
    if cut_off := _unreached(nodes, adjacency):
        reason = f"{nodes[0]!r} cannot reach {listing(cut_off, text=repr)}"
    else:
        mute = _unreached(nodes, adjacency.T.tocsr())
        reason = f"{listing(mute, text=repr)} cannot reach {nodes[0]!r}"
    fix = "add links until every agent can reach every other"
    raise ModelError(f"the graph is not strongly connected: {reason}; {fix}", "edges")


def _adjacency(nodes: Sequence[Vertex], links: Sequence[tuple[Vertex, Vertex]]) -> csr_array:
    """The matrix whose entry (i, j) is nonzero if node i sends to node j."""
    positions = {node: position for position, node in enumerate(nodes)}
    senders = np.array([positions[sender] for sender, _ in links], dtype=np.int32)
    receivers = np.array([positions[receiver] for _, receiver in links], dtype=np.int32)
    return csr_array((np.ones(len(links)), (senders, receivers)), shape=(len(nodes), len(nodes)))


def _unreached(nodes: Sequence[Vertex], adjacency: csr_array) -> list[Vertex]:
    """The nodes to which no path leads from the first."""
    reached = set(csgraph.breadth_first_order(adjacency, 0, return_predecessors=False).tolist())
    return [node for position, node in enumerate(nodes) if position not in reached]
