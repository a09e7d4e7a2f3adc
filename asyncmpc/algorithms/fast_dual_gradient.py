"""The fast dual gradient method: Nesterov's acceleration of the ascent on the one common price.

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
    """Nesterov's method, with finite-time consensus on the slack. Every link must go both ways.

    Parameters
    ----------
    agent
        The agent that runs this copy. `asyncmpc.experiments.run` passes it.
    step
        The step size, in units of 1/L, where L is the mean curvature of the agents' dual
        functions. Up to the default of 1, the method converges on any problem.

    Raises
    ------
    ModelError
        If a link has none back, or `step` is not positive. Also if the graph is so large and
        irregular that round-off spoils the consensus.

    Examples
    --------
    >>> import asyncio
    >>> from functools import partial
    >>> from asyncmpc import Problem, Scenario, Settings, Shared, Subsystem
    >>> from asyncmpc.algorithms import fast_dual_gradient
    >>> from asyncmpc.experiments import run
    >>> tank = Subsystem(A=1, B=1, Q=1, R=1, D=1, x0=-3, compute_time=0.01)
    >>> problem = Problem(subsystems=[tank, tank], horizon=2, shared=Shared(max=1), terminal="none")
    >>> scenario = Scenario(problem=problem, settings=Settings(clock="virtual"))
    >>> asyncio.run(run(partial(fast_dual_gradient, step=0.9), scenario)).ending
    'accurate'
    """
    require_positive(step=step)
    require_two_way_links(agent, "fast_dual_gradient")
    average = await ExactAverage.learned_by(agent)
    L = await average.of(np.array(curvature_of(agent)))

    price = earlier_price = np.zeros(agent.price_size)
    theta = 1.0
    while True:
        earlier_theta = theta
        theta = (1 + math.sqrt(1 + 4 * earlier_theta**2)) / 2
        ahead = price + (earlier_theta - 1) / theta * (price - earlier_price)
        response = await agent.respond(ahead)
        mean_slack = await average.of(response.slack)
        earlier_price = price
        price = np.maximum(ahead - step * mean_slack / L, 0)
