"""Consensus ADMM on the dual problem: each agent has its own price, and neighbours must agree.

Every link has a weight cⱼ, the same at both ends. Each agent holds a price λ, and a multiplier p
for its disagreement with its neighbours j. In every round it computes

    p  ←  p + Σⱼ cⱼ (λ − λⱼ)
    λ  ←  argmin over v >= 0 of  f(v) + pᵀv + Σⱼ cⱼ ‖v − (λ + λⱼ)/2‖²

Here f is its dual function, whose gradient is its slack. The minimiser is the price of a response
under the penalty ρ = 1 / (2 Σⱼ cⱼ), to the price ρ (Σⱼ cⱼ (λ + λⱼ) − p).

The multipliers must sum to 0 over the fleet, and that is why every link must go both ways.
"""

import numpy as np

from asyncmpc.algorithms.common import curvature_of, require_positive, require_two_way_links
from asyncmpc.experiments import StudyAgent


async def admm(agent: StudyAgent, *, weight: float = 0.5) -> None:
    """Synchronous consensus ADMM on the price, over two-way links.

    An agent's links together weigh about `weight` times the curvature of its dual function.
    """
    require_positive(weight=weight)
    require_two_way_links(agent, "admm")

    # Both ends of a link propose a weight for it, and they take the mean.
    proposal = weight * curvature_of(agent) / max(len(agent.senders), 1)
    agent.send(proposal)
    c = np.array([(proposal + message.body) / 2 for message in await agent.round()])
    if not agent.senders:  # A fleet of one takes itself for its neighbour.
        c = np.array([proposal])
    rho = 1 / (2 * c.sum())

    price, p = np.zeros(agent.price_size), np.zeros(agent.price_size)
    theirs = np.zeros((len(c), agent.price_size))
    while True:
        p = p + c @ (price - theirs)
        response = await agent.respond(rho * (c @ (price + theirs) - p), penalty=rho)
        price = response.price
        agent.send(price)
        theirs = np.array([message.body for message in await agent.round()] or [price])
