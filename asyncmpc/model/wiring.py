"""A network laid over a particular fleet, with every name turned into a position.

A delay, a loss or a compute time may be a function. One that has a parameter named `rng` is handed
a NumPy generator that the network's seed fixes. So its draws repeat from run to run, in any
process, and differ from seed to seed.
"""

import math
from collections.abc import Sequence, Set
from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.base import Timing, as_seconds, checked, signature_of
from asyncmpc.model.coupling import WhoReads
from asyncmpc.model.names import position_of, positions_by_name
from asyncmpc.model.network import (
    Edge,
    Fault,
    Link,
    Loss,
    Network,
    NetworkKeys,
    chordal_ring,
    graph_along,
    named_graph,
    require_strongly_connected,
)

Interval = tuple[float, float]

# Where a link's delay is needed before any message is known, it is that of one of this size.
_USUAL_BYTES = 500
# For up to so many agents, a chordal ring has no fewer links than the exponential graph.
_FEW = 16


class Chance(IntEnum):
    """What a seeded NumPy generator is for."""

    DELAY = 1
    COMPUTE_TIME = 2
    ALGORITHM = 3
    LOSS = 4


@dataclass(frozen=True, slots=True)
class InjectedTimes:
    """What is injected into one agent's own time in one step."""

    name: str
    compute_time: Timing
    pauses: Sequence[Interval]
    seed: Sequence[int] = (0,)  # For the random numbers of an algorithm of the user's own.

    def resumes_at(self, now: float) -> float:
        """When the agent may next act: `now` unless it is paused, and infinity if it is dead."""
        for start, end in self.pauses:
            if start <= now < end:
                now = end
        return now

    def update_takes(self, started: float) -> float:
        """The seconds of an update that begins so far into the step."""
        if not callable(self.compute_time):
            return self.compute_time
        answer = self.compute_time(self.name, started)
        return float(checked(as_seconds, answer, f"subsystems[{self.name!r}].compute_time"))


class Wiring:
    """The links among `names`, their delays and their faults."""

    def __init__(
        self,
        network: Network,
        names: Sequence[str],
        reads: WhoReads | None = None,
        *,
        few_crossings: bool = False,
    ) -> None:
        """If any subsystem `reads` another, the default links follow that.

        With `few_crossings`, few of them join one block of `names` to another.
        """
        self._reads = reads
        self._is_chordal_ring = few_crossings and len(names) > _FEW and not _names_links(network)
        self.network = network
        self.names = names
        self._positions = positions_by_name(names)
        self._faults: dict[int | Link, list[Fault]] = {}
        try:
            self.delays: dict[Link, Timing] = dict.fromkeys(self._links(), 0.0)
            self._set_delays()
            self._set_faults()
        except ModelError as error:
            raise error.within("network") from None
        self._list_ends()

    def _list_ends(self) -> None:
        self.senders: list[list[int]] = [[] for _ in self.names]
        self.receivers: list[list[int]] = [[] for _ in self.names]
        for sender, receiver in self.delays:
            self.receivers[sender].append(receiver)
            self.senders[receiver].append(sender)

    def among(self, present: Sequence[int]) -> "Wiring":
        """With the default graph laid over these agents alone. Links that the user named stay."""
        if _names_links(self.network) or len(present) == len(self.names):
            return self
        assert not isinstance(self.network.delay, dict)
        laid = copy(self)
        laid.delays = dict.fromkeys(self._default_links(present), self.network.delay)
        laid._list_ends()
        return laid

    @property
    def longest_fixed_delay(self) -> float:
        """The longest of the delays that are plain numbers, with the jitter and the bandwidth."""
        fixed = (delay for delay in self.delays.values() if isinstance(delay, float))
        return max(fixed, default=0.0) + self._beyond_delay

    @property
    def longest_first_delay(self) -> float:
        """The longest delay, with each function asked for its value at the start of a step."""
        longest = 0.0
        for sender, receiver in self.delays:
            delay = self.delay((sender, receiver), time=0)
            if callable(delay):
                answer = delay(self.names[sender], self.names[receiver], 0.0)
                longest = max(longest, checked(as_seconds, answer, "network.delay"))
        return max(longest + self._beyond_delay, self.longest_fixed_delay)

    @property
    def _beyond_delay(self) -> float:
        return self.network.jitter + _USUAL_BYTES / (self.network.bandwidth or math.inf)

    def delay(self, link: Link, time: int) -> Timing:
        """A link's delay in the step at `time`. The link of an `Agent` may be outside the graph."""
        usual = self.network.delay
        delay = self.delays.get(link, 0.0 if isinstance(usual, dict) else usual)
        return _seeded(delay, self.seed(Chance.DELAY, time, *link))

    def loss(self, link: Link, time: int) -> Loss:
        """A link's loss in the step at `time`."""
        loss = self.network.loss
        return _seeded(loss, self.seed(Chance.LOSS, time, *link)) if callable(loss) else loss

    def injected_times(self, agent: int, compute_time: Timing, time: int) -> InjectedTimes:
        """An agent's compute time and pauses in the step at `time`."""
        compute_time = _seeded(compute_time, self.seed(Chance.COMPUTE_TIME, time, agent))
        seed = self.seed(Chance.ALGORITHM, time, agent)
        return InjectedTimes(self.names[agent], compute_time, self.downtime(agent, time), seed)

    def seed(self, purpose: Chance, time: int, *agents: int) -> list[int]:
        """Each purpose, step and agent or link draws from a stream of its own."""
        return [self.network.seed, purpose, time, *agents]

    def downtime(self, of: int | Link, time: int) -> Sequence[Interval]:
        """When an agent is paused or a link is down, in seconds into the step at `time`."""
        if of not in self._faults:
            return ()
        return sorted(
            (fault.start, fault.start + (fault.duration or math.inf))
            for fault in self._faults[of]
            if fault.steps is None or time in fault.steps
        )

    def cuts(self, link: Link, time: int) -> list[Interval]:
        """When a link is down, if a fault on an agent cuts its links."""
        return [spell for of in (link, *link) for spell in self.downtime(of, time)]

    def all_die(self, time: int) -> bool:
        """Whether the step at `time` has a lasting fault for every agent."""
        agents = range(len(self.names))
        return all(any(end == math.inf for _, end in self.downtime(a, time)) for a in agents)

    def _links(self) -> list[Link]:
        network, names = self.network, self.names
        if network.edges is None and network.graph is None:
            return self._default_links(range(len(names)))
        if network.edges is None:
            assert network.graph is not None
            return named_graph(network.graph, len(names), network.seed)
        links = [self._link(edge, f"edges[{index}]") for index, edge in enumerate(network.edges)]
        require_strongly_connected(names, [(names[a], names[b]) for a, b in links])
        return [(sender, receiver) for sender, receiver in links if sender != receiver]

    def _default_links(self, agents: Sequence[int]) -> list[Link]:
        if self._reads:
            at = {self.names[agent]: place for place, agent in enumerate(agents)}
            pairs = [(reader, other) for reader, of in self._reads.items() for other in of]
            links = graph_along([(at[a], at[b]) for a, b in pairs if a in at and b in at], len(at))
        elif self._is_chordal_ring:
            links = chordal_ring(len(agents))
        else:
            links = named_graph("exponential", len(agents))
        return [(agents[sender], agents[receiver]) for sender, receiver in links]

    def _link(self, edge: Edge, field: str) -> Link:
        sender, receiver = (position_of(node, self._positions, field) for node in edge)
        return sender, receiver

    def _existing(self, edge: Edge, field: str) -> Link:
        if (link := self._link(edge, field)) not in self.delays:
            reason = f"there is no link from {edge[0]!r} to {edge[1]!r}; name one of the edges"
            raise ModelError(reason, field)
        return link

    def _set_delays(self) -> None:
        delay = self.network.delay
        if not isinstance(delay, dict):
            self.delays = dict.fromkeys(self.delays, delay)
            return
        for edge, each in delay.items():
            if edge[0] != edge[1]:
                self.delays[self._existing(edge, "delay")] = each

    def _set_faults(self) -> None:
        for index, fault in enumerate(self.network.faults):
            struck: int | Link
            if fault.link is None:
                struck = position_of(fault.agent, self._positions, f"faults[{index}].agent")
            else:
                struck = self._existing(fault.link, f"faults[{index}].link")
            self._faults.setdefault(struck, []).append(fault)


def _names_links(network: Network) -> bool:
    has_graph = network.edges is not None or network.graph is not None
    return has_graph or isinstance(network.delay, dict) or any(each.link for each in network.faults)


def _seeded(given: Timing, seed: Sequence[int]) -> Timing:
    """The same, with a generator filled in if the function asks for one and has none bound."""
    if not callable(given):
        return given
    signature = signature_of(given)
    rng = None if signature is None else signature.parameters.get("rng")
    if rng is None or (rng.default is not rng.empty and rng.default is not None):
        return given
    return partial(given, rng=np.random.default_rng(seed))


def by_names(network: Network, names: Sequence[str], without: Set[str] = frozenset()) -> Network:
    """The same network with names for positions, and nothing that involves those `without`."""
    positions = positions_by_name(names)

    def named(*nodes: object) -> tuple[str, ...]:
        return tuple(names[position_of(node, positions, "network")] for node in nodes)

    faults = []
    for fault in network.faults:
        ends = named(*fault.link) if fault.link else named(fault.agent)
        if without.isdisjoint(ends):
            faults.append(fault.replace(link=ends) if fault.link else fault.replace(agent=ends[0]))
    changes: NetworkKeys = {"faults": faults}
    if network.edges is not None:
        edges = [named(*edge) for edge in network.edges]
        changes["edges"] = [ends for ends in edges if without.isdisjoint(ends)]
    if isinstance(network.delay, dict):
        delays = {named(*edge): delay for edge, delay in network.delay.items()}
        changes["delay"] = {
            ends: delay for ends, delay in delays.items() if without.isdisjoint(ends)
        }
    try:
        return network.replace(**changes)
    except ModelError as error:
        raise ModelError(f"{error.reason}, and pass them as a new network", "network") from None
