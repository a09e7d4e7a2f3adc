"""The fast dual gradient method: Nesterov's accelerated steps on the one common price.

In iteration k = 0, 1, … every agent computes the same

    μ  =  λₖ + (θₖ₋₁ − 1) / θₖ · (λₖ − λₖ₋₁)        θₖ = (1 + √(1 + 4θₖ₋₁²)) / 2
    λₖ₊₁  =  max(0, μ − step · mean slack(μ) / L)

Here L is the mean of the agents' curvatures. The means are exact, and each takes a fixed number of
rounds of `ExactAverage`, which needs two-way links.
"""

import math

import numpy as np

from asyncmpc.algorithms.averaging import ExactAverage
from asyncmpc.algorithms.common import curvature_of, require_positive, require_two_way_links
from asyncmpc.experiments import StudyAgent


async def fast_dual_gradient(agent: StudyAgent, *, step: float = 1) -> None:
    """Synchronous accelerated dual gradient, over two-way links.

    `step` is in units of 1/L. Up to 1, it converges on any problem.
    """
    require_positive(step=step)
    require_two_way_links(agent, "fast_dual_gradient")
    average = await ExactAverage.learned_by(agent)
    L = await average.of(np.array(curvature_of(agent)))

    price = earlier_price = np.zeros(agent.price_size)
    theta = 1.0
    while True:
        earlier_theta, theta = theta, (1 + math.sqrt(1 + 4 * theta**2)) / 2
        ahead = price + (earlier_theta - 1) / theta * (price - earlier_price)
        response = await agent.respond(ahead)
        mean_slack = await average.of(response.slack)
        earlier_price, price = price, np.maximum(ahead - step * mean_slack / L, 0)
