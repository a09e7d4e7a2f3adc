"""Consensus ADMM on the dual problem: each agent has its own price, and neighbours must agree.

This is the dual consensus ADMM of Chang, Hong and Wang, *Multi-Agent Distributed Optimization via
Inexact Consensus ADMM*, with exact solves. Ours is for inequality constraints, so that prices are
never negative, and scales each link's weight by the curvature at its ends.

Every link has a weight cⱼ, the same at both ends. Each agent holds a price λ, and a multiplier p
for its disagreement with its neighbours j. In every round it computes

    p  ←  p + Σⱼ cⱼ (λ − λⱼ)
    λ  ←  argmin over v >= 0 of  f(v) + pᵀv + Σⱼ cⱼ ‖v − (λ + λⱼ)/2‖²

Here f is its dual function, whose gradient is its slack. The minimiser is the price of a response
under the penalty ρ = 1 / (2 Σⱼ cⱼ), to the price ρ (Σⱼ cⱼ (λ + λⱼ) − p).

The multipliers must sum to 0 over the fleet, and that is why every link must go both ways.
"""

import numpy as np

from asyncmpc.algorithms.common import (
    curvature_of,
    require_positive,
    require_quadratic_fleet,
    require_two_way_links,
)
from asyncmpc.experiments import StudyAgent


async def admm(agent: StudyAgent, *, weight: float = 0.5) -> None:
    """Synchronous consensus ADMM on the price. Every link must go both ways.

    Parameters
    ----------
    agent
        The agent that runs this copy. `asyncmpc.experiments.run` passes it.
    weight
        How strongly neighbours are pulled to one price, by default 0.5. An agent's links together
        weigh about `weight` times the curvature of its dual function, so it needs no retuning when
        the units of a problem change.

    Raises
    ------
    ModelError
        If `apdg` could not take the fleet, a link has none back, or `weight` is not positive.

    Examples
    --------
    >>> import asyncio
    >>> from functools import partial
    >>> from asyncmpc import Problem, Scenario, Settings, Shared, Subsystem
    >>> from asyncmpc.algorithms import admm
    >>> from asyncmpc.experiments import run
    >>> tank = Subsystem(A=1, B=1, Q=1, R=1, D=1, x0=-3, compute_time=0.01)
    >>> problem = Problem(subsystems=[tank, tank], horizon=2, shared=Shared(max=1), terminal="none")
    >>> scenario = Scenario(problem=problem, settings=Settings(clock="virtual"))
    >>> asyncio.run(run(partial(admm, weight=0.3), scenario)).ending
    'accurate'
    """
    require_positive(weight=weight)
    require_quadratic_fleet(agent, "admm")
    require_two_way_links(agent, "admm")

    # Both ends of a link propose a weight for it, and they take the mean.
    proposal = weight * curvature_of(agent) / max(len(agent.senders), 1)
    agent.send(proposal)
    c = np.array([(proposal + message.body) / 2 for message in await agent.round()])
    if not agent.senders:  # A fleet of one takes itself for its neighbour.
        c = np.array([proposal])
    rho = 1 / (2 * c.sum())

    price = np.zeros(agent.price_size)
    p = np.zeros(agent.price_size)
    theirs = np.zeros((len(c), agent.price_size))
    while True:
        p = p + c @ (price - theirs)
        response = await agent.respond(rho * (c @ (price + theirs) - p), penalty=rho)
        price = response.price
        agent.send(price)
        theirs = np.array([message.body for message in await agent.round()] or [price])
