"""The graph of the links, which the agents learn from each other by flooding."""

from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from asyncmpc.experiments import StudyAgent

T = TypeVar("T")


@dataclass(frozen=True)
class Graph:
    """It is the same at every agent. `adjacency[i, j]` is 1 if `names[i]` hears `names[j]`."""

    names: list[str]
    adjacency: NDArray[np.float64]
    diameter: int

    @classmethod
    async def learned_by(cls, agent: StudyAgent) -> Self:
        """All agents must call this in the same round, and they finish it together."""
        senders = {agent.name: agent.senders}
        rounds = 0
        while len(senders) < agent.fleet_size:
            await _flood(agent, senders)
            rounds += 1
        names = sorted(senders)
        adjacency = np.array([[other in senders[name] for other in names] for name in names], float)
        diameter = int(csgraph.shortest_path(adjacency).max())
        for _ in range(rounds, diameter):  # Those at the graph's edge are still learning.
            await _flood(agent, senders)
        return cls(names, adjacency, diameter)

    async def largest(self, agent: StudyAgent, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Of all agents' values, entry by entry. All must call this in the same round."""
        for _ in range(self.diameter):
            agent.send(values)
            values = np.max([values, *(message.body for message in await agent.round())], axis=0)
        return values


async def _flood(agent: StudyAgent, senders: dict[str, tuple[str, ...]]) -> None:
    agent.send(senders)
    for message in await agent.round():
        senders.update(message.body)
