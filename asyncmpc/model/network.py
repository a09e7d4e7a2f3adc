"""Who talks to whom, and how badly the links behave.

A `Network` is a directed graph, which must be strongly connected, together with the delays, losses
and `Fault`s to inject into its links. It knows no fleet, and may mean an agent by name or by
position. `wiring.py` lays it over one.
"""

import math
import random
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    Literal,
    Protocol,
    Self,
    TypedDict,
    TypeVar,
    Unpack,
)

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, SerializationInfo, field_serializer
from scipy.sparse import csgraph, csr_array

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import as_number
from asyncmpc.model.base import (
    AS_IT_IS,
    AgentLike,
    DenseLike,
    Model,
    NonNegative,
    Positive,
    Probability,
    RealLike,
    Timing,
    TimingLike,
    Whole,
    WholeLike,
    as_timing,
    as_whole_number,
    at_most,
    checked,
    for_json,
    plain_name,
)
from asyncmpc.model.sizes import MOST_AGENTS, MOST_LINKS, MOST_STEPS, require_at_most
from asyncmpc.text import counted, listing

GraphName = Literal["ring", "two_way_ring", "complete", "star", "exponential", "random"]
Link = tuple[int, int]
Loss = float | Callable[..., float]


# --- Edges, delays and losses as users give them


# What a function that gives a delay or a loss is called with.
_OF_A_MESSAGE = ("sender", "receiver", "time")


def _node(value: object) -> str | int:
    return plain_name(value) if isinstance(value, str) else as_whole_number(value)


def _edge(value: object) -> tuple[str | int, str | int]:
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray) or len(value) != 2:
        raise ModelError(f"expected a pair [sender, receiver], got {value!r}")
    return _node(value[0]), _node(value[1])


def _at_least_one(value: object) -> int:
    count = as_whole_number(value)
    if count < 1:
        raise ModelError(f"expected 1 or more, got {value}")
    return count


def _link_delay(value: object) -> Timing:
    return as_timing(value, _OF_A_MESSAGE)


def _delay(value: object) -> object:
    """One delay for all links, or a dict by link, also from rows [sender, receiver, seconds]."""
    if isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value):
        for row in value:
            if len(row) != 3:
                raise ModelError(f"expected [sender, receiver, seconds], got {row!r}")
        return _delay({_edge(row[:2]): row[2] for row in value})
    if not isinstance(value, Mapping):
        return _link_delay(value)
    return {_edge(edge): checked(_link_delay, each, f"[{edge!r}]") for edge, each in value.items()}


def as_chance(value: object) -> float:
    chance = as_number(value)
    if not 0 <= chance <= 1:
        bound = "less than or equal to 1" if chance > 1 else "greater than or equal to 0"
        raise ModelError(f"should be {bound}, got {value!r}")
    return chance


def _loss(value: object) -> Loss:
    return as_timing(value, _OF_A_MESSAGE) if callable(value) else as_chance(value)


def _bandwidth(value: object) -> object:
    """Infinity stands for no limit, as None does, but JSON cannot hold it."""
    return None if value is None or as_number(value) == math.inf else value


def _graph_name(value: object) -> object:
    return "_".join(value.lower().replace("-", " ").split()) if isinstance(value, str) else value


NodeId = Annotated[str | int, PlainValidator(_node), AS_IT_IS]
Edge = Annotated[tuple[str | int, str | int], PlainValidator(_edge), AS_IT_IS]
EdgeLike = Sequence[AgentLike] | DenseLike


# --- Faults


class FaultKeys(TypedDict, total=False):
    """What each key of `Fault` accepts."""

    agent: AgentLike | None
    link: EdgeLike | None
    start: RealLike
    duration: RealLike | None
    steps: Iterable[WholeLike] | None


class Fault(Model):
    """A link that is down, or an agent that is paused, for a part of a step or for all of it.

    Give exactly one of `agent` and `link`.

    Parameters
    ----------
    agent : str or int
        The name or position of the agent that is paused. Under `on_failure="continue"` the fault
        cuts the agent's links instead, and the agent still computes its own input.
    link : pair
        The pair (sender, receiver) of the link that is down. It must be one of the network's edges.
    start : float
        When the fault begins, in seconds into the step. By default 0.
    duration : float
        How many seconds it lasts. By default it lasts for the rest of the step, so that the link
        stays down or the agent is dead.
    steps : list of int
        The times of the steps in which it strikes. By default it strikes in every step.

    Examples
    --------
    >>> from asyncmpc import Fault, Network
    >>> outage = Fault(link=("tank1", "tank2"), start=0.1, duration=2.0)
    >>> death = Fault(agent="tank3", steps=[5, 6])
    >>> Network(faults=[outage, death])
    Network(default graph, 2 faults)
    """

    agent: NodeId | None = None
    link: Edge | None = None
    start: NonNegative = 0.0
    duration: Annotated[float, Field(gt=0), BeforeValidator(as_number)] | None = None
    steps: Annotated[tuple[Whole, ...], at_most(MOST_STEPS, "steps")] | None = None

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **keys: Unpack[FaultKeys]) -> None: ...

        def replace(self, **changes: Unpack[FaultKeys]) -> Self: ...  # type: ignore[override]

    def model_post_init(self, context: object) -> None:
        if (self.agent is None) == (self.link is None):
            raise ModelError("give exactly one of agent and link", "agent")


def _one_or_many(faults: object) -> object:
    return (faults,) if isinstance(faults, Fault | Mapping) else faults


FaultLike = Fault | Mapping[str, object]


# --- The network


class DelaysByLink(Protocol):
    """A mapping from pairs (sender, receiver) to seconds or functions.

    The values are `object` because a type checker infers just that for a dict that mixes the two.
    """

    def items(self) -> Iterable[tuple[Sequence[AgentLike], object]]: ...


class GraphLike(Protocol):
    """A networkx graph."""

    def __iter__(self) -> Iterator[object]: ...

    def to_directed(self, as_view: bool = ...) -> Any: ...


class LinkKeys(TypedDict, total=False):
    """What the keys of `Network` accept that say how its links behave."""

    delay: TimingLike | DelaysByLink | Sequence[Sequence[object]]
    jitter: RealLike
    bandwidth: RealLike | None
    loss: RealLike | Callable[..., RealLike | np.bool_]
    reliable: bool
    duplication: RealLike
    reordering: RealLike
    faults: FaultLike | Iterable[FaultLike]
    seed: WholeLike


class NetworkKeys(LinkKeys, total=False):
    """What each key of `Network` accepts."""

    edges: Iterable[EdgeLike] | None
    graph: GraphName | None


class Network(Model):
    """The one-way links among the agents, and how badly they behave.

    Every agent must be able to reach every other, so the graph is strongly connected. By default
    it is the exponential graph, with no delay and no faults. In a coupled fleet, the default graph
    has links both ways between each subsystem and its `neighbours`, and joins any separate parts.
    Between the hosts of a larger fleet it may be a ring with shortcuts, of which few cross.

    Parameters
    ----------
    edges : list of pairs
        Pairs (sender, receiver) of names, or of positions from 0. There may be up to 500,000.
    graph : str
        In place of `edges`, a named graph over all subsystems: `"ring"`, `"two_way_ring"`,
        `"star"`, `"complete"`, `"exponential"` or `"random"`. The methods of the same names
        describe them.
    delay : float or callable or dict
        How many seconds a message takes, by default 0. It may also be one of these:

        - A function of `(sender, receiver, time)`, which gets two names and the seconds into the
          step. If it also takes `rng` it gets a NumPy generator, which `seed` fixes.
        - A mapping from edges to seconds or to such functions. A link that is left out has no
          delay. In JSON and TOML the mapping is a list of `[sender, receiver, seconds]`.
    jitter : float
        Each message's delay moves by up to this many seconds, uniformly and either way. By
        default 0.
    bandwidth : float
        The bytes per second that each link carries, by default with no limit. A message waits for
        those before it on its link, takes its size over the bandwidth to leave, and then its delay.
    loss : float or callable
        The chance that a message is dropped, from 0, the default, to 1. It may be a function that
        is called as one for `delay` is, and returns that chance, or True to drop the message.
    reliable : bool
        Whether a link sends a lost message again until it arrives, each time after a round trip.
        Every attempt counts as a message, with its bytes. By default False.
    duplication, reordering : float
        The chance that a message is delivered twice, and that it is held back to be overtaken.
        Each is from 0, the default, to 1.
    faults : Fault or list of Fault
        Links that go down and agents that pause: a `Fault` or a dict of its keys, or several. By
        default none.
    seed : int
        Fixes all that is left to chance, including a random graph, and is 0 by default. With the
        virtual clock it fixes a run bit for bit on one machine.

    Examples
    --------
    >>> from asyncmpc import Network
    >>> Network(edges=[("van", "taxi"), ("taxi", "van")], delay=0.01, loss=0.1)
    Network(2 links, delay=0.01, loss=0.1)
    >>> Network(graph="two_way_ring", bandwidth=12_500, loss=0.1, reliable=True)
    Network(two_way_ring, bandwidth=12500, loss=0.1, reliable)
    >>> Network.ring(3).edges
    ((0, 1), (1, 2), (2, 0))
    """

    edges: Annotated[tuple[Edge, ...], at_most(MOST_LINKS, "links")] | None = None
    graph: Annotated[GraphName, BeforeValidator(_graph_name)] | None = None
    delay: Annotated[Timing | dict[Edge, Timing], PlainValidator(_delay)] = 0.0
    jitter: NonNegative = 0.0
    bandwidth: Annotated[Positive | None, BeforeValidator(_bandwidth)] = None
    loss: Annotated[Loss, PlainValidator(_loss)] = 0.0
    reliable: bool = False
    duplication: Probability = 0.0
    reordering: Probability = 0.0
    faults: Annotated[tuple[Fault, ...], BeforeValidator(_one_or_many)] = ()
    seed: Whole = 0

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **keys: Unpack[NetworkKeys]) -> None: ...

        def replace(self, **changes: Unpack[NetworkKeys]) -> Self: ...  # type: ignore[override]

    def model_post_init(self, context: object) -> None:
        if self.edges is not None and self.graph is not None:
            raise ModelError("give either edges or graph, not both", "graph")
        if self.edges:
            nodes = list(dict.fromkeys(node for edge in self.edges for node in edge))
            # A mix of names and positions can be judged only once the subsystems are known.
            # A name that is all digits may stand for a position.
            kinds = {(type(node), str(node).isdecimal()) for node in nodes}
            if len(kinds) == 1:
                require_strongly_connected(nodes, self.edges)

    @field_serializer("delay")
    def _dump_delay(self, value: object, info: SerializationInfo) -> object:
        if not info.mode_is_json():
            return value
        if not isinstance(self.delay, dict):
            return for_json(self.delay, "delay")
        # A key in JSON is text, which cannot hold a pair or tell a name from a position.
        return [[*edge, for_json(each, "delay")] for edge, each in self.delay.items()]

    @field_serializer("loss")
    def _dump_loss(self, value: object, info: SerializationInfo) -> object:
        if info.mode_is_json() and callable(value):
            raise ModelError("a function cannot be written as JSON; give a number", "loss")
        return value

    @classmethod
    def ring(cls, count: WholeLike, **fields: Unpack[LinkKeys]) -> Self:
        """A one-way ring, which has the fewest links and is the slowest to agree.

        It has `count` agents. `**fields` are the keys of `Network` other than `edges` and `graph`.
        """
        return cls._named("ring", count, fields)

    @classmethod
    def two_way_ring(cls, count: WholeLike, **fields: Unpack[LinkKeys]) -> Self:
        """A ring with links both ways, so that each agent hears those to whom it sends.

        It has `count` agents. `**fields` are the keys of `Network` other than `edges` and `graph`.
        """
        return cls._named("two_way_ring", count, fields)

    @classmethod
    def complete(cls, count: WholeLike, **fields: Unpack[LinkKeys]) -> Self:
        """A graph in which everyone sends to everyone.

        It has `count` agents. `**fields` are the keys of `Network` other than `edges` and `graph`.
        """
        return cls._named("complete", count, fields)

    @classmethod
    def star(cls, count: WholeLike, **fields: Unpack[LinkKeys]) -> Self:
        """Links both ways between agent 0 and each of the others.

        It has `count` agents. `**fields` are the keys of `Network` other than `edges` and `graph`.
        """
        return cls._named("star", count, fields)

    @classmethod
    def exponential(cls, count: WholeLike, **fields: Unpack[LinkKeys]) -> Self:
        """Agent i sends to i + 1, i + 2, i + 4 and so on, which takes few links and few hops.

        It has `count` agents. `**fields` are the keys of `Network` other than `edges` and `graph`.
        """
        return cls._named("exponential", count, fields)

    @classmethod
    def random(cls, count: WholeLike, *, degree: WholeLike = 3, **fields: Unpack[LinkKeys]) -> Self:
        """A strongly connected graph that is drawn from `seed`.

        Parameters
        ----------
        count : int
            The number of agents.
        degree : int
            How many links lead out of each agent, if there are that many others.
        **fields
            The keys of `Network` other than `edges` and `graph`.
        """
        return cls._named("random", count, fields, degree)

    @classmethod
    def from_graph(cls, graph: GraphLike, **fields: Unpack[LinkKeys]) -> Self:
        """The links of a networkx graph.

        Parameters
        ----------
        graph : networkx.Graph
            Its nodes are the subsystems' names or positions. An undirected edge is a link each way.
            An edge's attribute `delay`, if it has one, is that link's delay.
        **fields
            The keys of `Network` other than `edges` and `graph`.
        """
        if not hasattr(graph, "to_directed"):
            raise ModelError(f"expected a networkx graph, got {type(graph).__name__}", "graph")
        # A copy would be deep, and nodes may hold things that cannot be copied.
        links = list(graph.to_directed(as_view=True).edges(data="delay"))
        edges = [(sender, receiver) for sender, receiver, _ in links]
        if nodes := list(graph):
            require_strongly_connected(nodes, edges)
        if any(own is not None for _, _, own in links):
            usual = fields.get("delay", 0.0)
            fields["delay"] = {
                (sender, receiver): usual if own is None else own for sender, receiver, own in links
            }
        return cls(edges=edges, **fields)

    @classmethod
    def _named(
        cls, name: GraphName, count: WholeLike, fields: LinkKeys, degree: WholeLike = 3
    ) -> Self:
        without_edges = cls(**fields)
        edges = named_graph(
            name,
            count=checked(_at_least_one, count, "count"),
            seed=without_edges.seed,
            degree=checked(_at_least_one, degree, "degree"),
        )
        return without_edges.replace(edges=edges)

    def __repr__(self) -> str:
        shape = self.graph or "default graph"
        parts = [shape if self.edges is None else counted(len(self.edges), "link")]
        if not isinstance(self.delay, float):
            parts.append("delay set per link" if isinstance(self.delay, dict) else "delay computed")
        for key in ("delay", "jitter", "bandwidth", "loss", "duplication", "reordering"):
            value = getattr(self, key)
            if isinstance(value, float) and value:
                parts.append(f"{key}={value:g}")
        if callable(self.loss):
            parts.append("loss computed")
        if self.reliable:
            parts.append("reliable")
        if self.faults:
            parts.append(counted(len(self.faults), "fault"))
        return f"Network({', '.join(parts)})"

    __str__ = __repr__


# --- Ready-made graphs, and the test that everyone can reach everyone

Vertex = TypeVar("Vertex", bound=Hashable)
# A chordal ring links each node to those 1, 2 and 4 places on, so three in a row may be absent.
_NEAR = 4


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
        "two_way_ring": [1, count - 1][: count - 1],
        "complete": range(1, count),
        "exponential": [2**power for power in range((count - 1).bit_length())],
    }[name]
    require_at_most(count * len(hops), MOST_LINKS, "links", "graph", "use a sparser graph")
    return [(node, (node + hop) % count) for node in range(count) for hop in hops]


def chordal_ring(count: int) -> list[Link]:
    """A ring with shortcuts, of which few cross any cut. Links go both ways.

    It joins some of the pairs that the exponential graph does: all that are near, and of those
    that are 2ᵏ apart, only the multiples of 2ᵏ. If any block of the ring fails, the rest holds.
    """
    pairs = [
        (node, (node + hop) % count)
        for hop in (2**power for power in range((count - 1).bit_length()))
        for node in range(0, count, 1 if hop <= _NEAR else hop)
    ]
    return sorted({link for a, b in pairs for link in ((a, b), (b, a))})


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
