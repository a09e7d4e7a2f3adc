"""Who talks to whom, and how badly the links behave."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, SerializationInfo

from asyncmpc.errors import ModelError
from asyncmpc.model import graphs
from asyncmpc.model.arrays import number
from asyncmpc.model.base import (
    Keyword,
    Model,
    NonNegative,
    Probability,
    Whole,
    checked,
    plain_name,
    whole_number,
)
from asyncmpc.model.graphs import GraphName
from asyncmpc.model.sizes import MOST_LINKS, require_at_most
from asyncmpc.model.timing import Timing, for_json, timing
from asyncmpc.text import counted


def _node(value: object) -> str | int:
    return plain_name(value) if isinstance(value, str) else whole_number(value)


def _edge(value: object) -> tuple[str | int, str | int]:
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray) or len(value) != 2:
        raise ModelError(f"expected a pair [sender, receiver], got {value!r}")
    return _node(value[0]), _node(value[1])


def _link_delay(value: object) -> Timing:
    return timing(value, ("sender", "receiver", "time"))


def _delay(value: object) -> object:
    if isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value):
        for row in value:
            if len(row) != 3:
                raise ModelError(f"expected [sender, receiver, seconds], got {row!r}")
        return _delay({_edge(row[:2]): row[2] for row in value})
    if not isinstance(value, Mapping):
        return _link_delay(value)
    return {_edge(edge): checked(_link_delay, each, f"[{edge!r}]") for edge, each in value.items()}


def _dump_delay(
    value: Timing | dict[tuple[object, object], Timing], info: SerializationInfo
) -> object:
    if not info.mode_is_json():
        return value
    if not isinstance(value, dict):
        return for_json(value, "delay")
    # A key in JSON is text, which cannot hold a pair or tell a name from a position.
    return [[*edge, for_json(each, "delay")] for edge, each in value.items()]


_AS_IT_IS = PlainSerializer(lambda value: value)
NodeId = Annotated[str | int, PlainValidator(_node), _AS_IT_IS]
Edge = Annotated[tuple[str | int, str | int], PlainValidator(_edge), _AS_IT_IS]


class Fault(Model):
    """A link that is down, or an agent that is paused, for part of a step.

    `start` and `duration` are seconds from the beginning of the step; with no `duration` the link
    stays down or the agent is dead. `steps` lists the times it strikes, by default all.

    Examples
    --------
    >>> outage = Fault(link=("tank1", "tank2"), start=0.1, duration=2.0)
    >>> death = Fault(agent="tank3", steps=[5, 6])
    """

    agent: NodeId | None = None
    link: Edge | None = None
    start: NonNegative = 0.0
    duration: Annotated[float, Field(gt=0), BeforeValidator(number)] | None = None
    steps: tuple[Whole, ...] | None = None

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **fields: Any) -> None: ...

    def model_post_init(self, context: object) -> None:
        if (self.agent is None) == (self.link is None):
            raise ModelError("give exactly one of agent and link", "agent")


def _one_or_many(faults: object) -> object:
    return (faults,) if isinstance(faults, Fault | Mapping) else faults


class Network(Model):
    """A strongly connected directed graph of one-way links.

    Attributes
    ----------
    edges
        Pairs (sender, receiver) of names, or of positions from 0.
    graph
        A named graph over all subsystems, in place of `edges`. With neither, `"exponential"`.
    delay
        Seconds; or a function of (sender, receiver, seconds into the step); or a mapping from
        edges to either, in which a link that is left out has no delay. In JSON the mapping is a
        list of [sender, receiver, seconds]. A function that also takes `rng` gets a NumPy
        generator, which `seed` fixes.
    jitter
        Each message's delay moves by up to this many seconds either way.
    loss, duplication, reordering
        The chance that a message is dropped, delivered twice, or held back to be overtaken.
    faults
        Outages and pauses; see `Fault`.
    seed
        Fixes all of this chance, and a random graph.
    """

    edges: tuple[Edge, ...] | None = None
    graph: Annotated[GraphName, Keyword] | None = None
    delay: Annotated[
        Timing | dict[Edge, Timing], PlainValidator(_delay), PlainSerializer(_dump_delay)
    ] = 0.0
    jitter: NonNegative = 0.0
    loss: Probability = 0.0
    duplication: Probability = 0.0
    reordering: Probability = 0.0
    faults: Annotated[tuple[Fault, ...], BeforeValidator(_one_or_many)] = ()
    seed: Whole = 0

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **fields: Any) -> None: ...

    def model_post_init(self, context: object) -> None:
        if self.edges is not None and self.graph is not None:
            raise ModelError("give either edges or graph, not both", "graph")
        if self.edges:
            require_at_most(len(self.edges), MOST_LINKS, "links", "edges")
            nodes = list(dict.fromkeys(node for edge in self.edges for node in edge))
            # A mix of names and positions can be judged only once the subsystems are known.
            if len({str(node).isdecimal() for node in nodes}) == len(set(map(type, nodes))) == 1:
                graphs.require_strongly_connected(nodes, self.edges)

    @classmethod
    def ring(cls, count: int, **fields: Any) -> Self:
        """A one-way ring: the fewest links, and the slowest to agree."""
        return cls._named("ring", count, fields)

    @classmethod
    def complete(cls, count: int, **fields: Any) -> Self:
        """Everyone sends to everyone."""
        return cls._named("complete", count, fields)

    @classmethod
    def star(cls, count: int, **fields: Any) -> Self:
        """Links both ways between agent 0 and each of the others."""
        return cls._named("star", count, fields)

    @classmethod
    def exponential(cls, count: int, **fields: Any) -> Self:
        """Agent i sends to i + 1, i + 2, i + 4, …: few links and few hops."""
        return cls._named("exponential", count, fields)

    @classmethod
    def random(cls, count: int, *, degree: int = 3, **fields: Any) -> Self:
        """A strongly connected graph drawn from `seed`, with `degree` links out of each agent."""
        return cls._named("random", count, fields, degree)

    @classmethod
    def from_graph(cls, graph: Any, **fields: Any) -> Self:
        """The links of a networkx graph whose nodes are names or positions.

        An undirected edge is a link each way. An edge's `delay` attribute is its delay.
        """
        if not hasattr(graph, "to_directed"):
            raise ModelError(f"expected a networkx graph, got {type(graph).__name__}", "graph")
        # A copy would be deep, and nodes may hold things that cannot be copied.
        links = list(graph.to_directed(as_view=True).edges(data="delay"))
        edges = [(sender, receiver) for sender, receiver, _ in links]
        if len(graph):
            graphs.require_strongly_connected(list(graph), edges)
        if any(own is not None for _, _, own in links):
            usual = fields.get("delay", 0.0)
            fields["delay"] = {(a, b): usual if own is None else own for a, b, own in links}
        return cls(edges=edges, **fields)

    @classmethod
    def _named(cls, name: GraphName, count: int, fields: dict[str, Any], degree: int = 3) -> Self:
        plain = cls(**fields)
        sizes = {"count": count, "degree": degree}
        for key, size in sizes.items():
            sizes[key] = checked(whole_number, size, key)
            if sizes[key] < 1:
                raise ModelError(f"expected 1 or more, got {size}", key)
        return plain.replace(edges=graphs.named_graph(name, seed=plain.seed, **sizes))

    def __repr__(self) -> str:
        shape = self.graph or "exponential"
        parts = [shape if self.edges is None else counted(len(self.edges), "link")]
        if not isinstance(self.delay, float):
            parts.append("delay set per link" if isinstance(self.delay, dict) else "delay computed")
        keys = ("delay", "jitter", "loss", "duplication", "reordering")
        values = {key: getattr(self, key) for key in keys}
        parts += [f"{key}={v:g}" for key, v in values.items() if isinstance(v, float) and v]
        if self.faults:
            parts.append(counted(len(self.faults), "fault"))
        return f"Network({', '.join(parts)})"

    __str__ = __repr__
