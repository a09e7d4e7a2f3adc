"""Tracking-ADMM: each agent tracks the fleet's mean slack, and needs no node that adds it up.

It is from Falsone, Notarnicola, Notarstefano and Prandini, *Tracking-ADMM for distributed
constraint-coupled optimization*. Each agent holds a price λ, its slack r, and an estimate d of the
mean slack. With doubly stochastic weights wⱼ over its senders and itself, it computes

    ℓ  =  Σⱼ wⱼ λⱼ        δ  =  Σⱼ wⱼ dⱼ
    r⁺ =  that of the plan which minimises  cost − ℓᵀr⁺ + ½ρ ‖r⁺ − r + δ‖²
    d  ←  δ + r⁺ − r
    λ  ←  ℓ − ρ d

The plan is the response under the penalty ρ to the price ℓ + ρ (r − δ), and λ is its price. A slack
is minus the paper's Aᵢxᵢ − bᵢ, and ρ is its c. Ours departs from the paper in three ways.

- The paper has only equations. For a limit, r may be less than the plan's slack, at no cost.
- The paper has a fixed penalty. Unless one is given, ours is adapted as in `penalty.py`.
- The paper has only two-way links. On others we balance the weights, and may mix several times in
  an iteration. Its proof does not cover that.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import NDArray

from asyncmpc import ModelError
from asyncmpc.algorithms.common import by_label, counted, moved_on, require_positive
from asyncmpc.algorithms.graph import Graph
from asyncmpc.algorithms.penalty import ADAPTING, adapted, sizes_and_moves
from asyncmpc.experiments import Response, StudyAgent


async def tracking_admm(
    agent: StudyAgent, *, penalty: float | None = None, iterations: int | None = None
) -> None:
    """Synchronous Tracking-ADMM, for any convex cost and any strongly connected graph.

    It takes linear costs, balances, peak charges and soft limits. In a closed loop, each step
    starts from the one before.

    Parameters
    ----------
    agent
        The agent that runs this copy. `asyncmpc.experiments.run` passes it.
    penalty
        A fixed ρ, as in the paper. By default the agents find one and adapt it, whatever the units
        of the problem. That takes the first iteration, and now and then a few rounds of messages.
    iterations
        After how many responses it returns. By default it goes on until the run ends.

    Raises
    ------
    ModelError
        If the plants are coupled, or `penalty` or `iterations` is not positive.

    Examples
    --------
    >>> import asyncio
    >>> from asyncmpc import load_scenario
    >>> from asyncmpc.algorithms import tracking_admm
    >>> from asyncmpc.experiments import run
    >>> asyncio.run(run(tracking_admm, load_scenario("tanks_tight"))).ending
    'accurate'
    """
    if agent.common_prices:
        reason = "tracking_admm takes no coupled plants; use consensus_admm, which takes limits too"
        raise ModelError(reason, "algorithm")
    budget = counted(iterations)
    tracker = await Tracker.started(agent, np.arange(agent.price_size), penalty, budget)
    for k in budget:
        response = await agent.respond(await tracker.next_price(), tracker.rho)
        await tracker.update(response, k)
    tracker.remember()


class Tracker:
    """One agent's variables, for the prices `at` some positions. All agents call it in step."""

    def __init__(self, agent: StudyAgent, at: NDArray[np.intp], graph: Graph, rho: float) -> None:
        self.agent, self.at, self.graph, self.rho = agent, at, graph, rho
        W, self.rounds = _mixing(graph.adjacency)
        self.weights = dict(zip(graph.names, W[graph.names.index(agent.name)], strict=True))
        self.is_adaptive = False
        self.price = agent.warm_price[at]
        self.r = self.d = np.zeros(len(at))  # Any will do, if both have one sum over the fleet.
        self.before = np.array([self.price, self.r])

    @classmethod
    async def started(
        cls, agent: StudyAgent, at: NDArray[np.intp], penalty: float | None, budget: Iterator[int]
    ) -> Self:
        if penalty is not None:
            require_positive(penalty=penalty)
        self = cls(agent, at, await Graph.learned_by(agent), penalty or 1.0)
        self.is_adaptive = penalty is None
        cost = squares = 0.0
        if self.is_adaptive and "tracking_admm.rho" in agent.memory:
            self.rho = agent.memory["tracking_admm.rho"]
        elif self.is_adaptive:  # A trial shows how large costs and slacks are.
            next(budget)
            try:
                trial = await agent.respond(0)
            except ModelError:  # Without a penalty, its cost falls without end.
                trial = await agent.respond(0, self.rho)
            cost, squares = abs(trial.cost), float(trial.slack[at] @ trial.slack[at])
        shares = agent.memory.pop("tracking_admm", None)
        own = np.array([cost, squares, shares is None])
        cost, squares, is_anyone_cold = await self.graph.largest(agent, own)
        if cost and squares:
            self.rho = float(cost / squares)
        if not is_anyone_cold:
            self.r = self.before[1] = moved_on(agent, shares)[at]
        return self

    async def next_price(self) -> NDArray[np.float64]:
        """Mix with the senders, which turns λ into ℓ and d into δ."""
        mixed = np.array([self.price, self.d])
        for _ in range(self.rounds):
            self.agent.send(mixed)
            heard = (self.weights[each.sender] * each.body for each in await self.agent.round())
            mixed = sum(heard, self.weights[self.agent.name] * mixed)
        self.price, self.d = mixed
        return np.asarray(self.price + self.rho * (self.r - self.d))

    async def update(self, response: Response, k: int) -> None:
        # The response's price is ℓ − ρ d, so it gives the new d, and with that the new r.
        d = (self.price - response.price[self.at]) / self.rho
        self.price, self.r, self.d = response.price[self.at], self.r + d - self.d, d
        if self.is_adaptive and k in ADAPTING:
            now = np.array([self.price, self.r])
            norms = await self.graph.largest(self.agent, sizes_and_moves(now, self.before))
            self.rho, self.before = adapted(self.rho, norms), now

    def remember(self) -> None:
        """Keep ρ, and r − d, the agent's share of the slack, once the last iteration is done.

        The shares sum to 0 only if all are of one iteration. So a step that was cut short hands on
        nothing but its prices.
        """
        self.agent.memory["tracking_admm"] = by_label(self.agent, self.at, self.r - self.d)
        self.agent.memory["tracking_admm.rho"] = self.rho


# Weights that are not symmetric can make the iteration unstable. So we mix until no more than this
# is left of any disagreement.
_MOST_LEFT = 0.7
_ROUND_OFF = 1e-13


def _mixing(adjacency: NDArray[np.float64]) -> tuple[NDArray[np.float64], int]:
    """Doubly stochastic weights, and how many rounds of them an iteration takes."""
    identity = np.eye(len(adjacency))
    if (adjacency == adjacency.T).all():
        # Metropolis weights, moved towards the identity until they are positive semidefinite.
        degrees = adjacency.sum(axis=1)
        W = adjacency / (1 + np.maximum.outer(degrees, degrees))
        W += np.diag(1 - W.sum(axis=1))
        shift = max(-np.linalg.eigvalsh(W)[0], 0)
        return (W + shift * identity) / (1 + shift), 1

    W = adjacency + identity
    while np.abs(W.sum(axis=0) - 1).max() > _ROUND_OFF:  # Sinkhorn's scaling.
        W /= W.sum(axis=0)
        W /= W.sum(axis=1, keepdims=True)
    rounds, left = 1, W - 1 / len(W)
    while np.linalg.norm(left, 2) > _MOST_LEFT:
        rounds, left = rounds + 1, W @ left
    return W, rounds
