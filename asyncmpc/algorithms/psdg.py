"""PSDG: the synchronous push-sum dual gradient method, with a diminishing step size.

It is the subgradient-push of Nedić and Olshevsky, *Distributed Optimization over Time-Varying
Directed Graphs*, applied to the dual function, with the price kept from going negative.

Each agent holds a numerator z and a weight y. In round k = 1, 2, … it computes

    λ  =  max(0, z) / y
    z  ←  Σⱼ aⱼ (zⱼ − αₖ sⱼ(λⱼ))        αₖ = gain / k^decay
    y  ←  Σⱼ aⱼ yⱼ

The sums run over its senders and itself, sⱼ is agent j's slack, and aⱼ = 1 / (j's receivers + 1).
Dividing by y makes up for the bias of one-way links, so any strongly connected graph will do.
"""

import itertools

import numpy as np

from asyncmpc.algorithms.common import require_positive, require_quadratic_fleet
from asyncmpc.experiments import StudyAgent


async def psdg(agent: StudyAgent, *, gain: float = 8, decay: float = 1) -> None:
    """Synchronous push-sum dual gradient, with the step size `gain / k**decay` in round k.

    It works on any strongly connected graph. The defaults suit the paper's tanks alone.

    Parameters
    ----------
    agent
        The agent that runs this copy. `asyncmpc.experiments.run` passes it.
    gain
        The step size in the first round, by default 8. The best one grows with a problem's cost.
    decay
        The power of k by which the step size shrinks, by default 1.

    Raises
    ------
    ModelError
        If `apdg` could not take the fleet, or `gain` or `decay` is not positive.

    Examples
    --------
    >>> import asyncio
    >>> from functools import partial
    >>> from asyncmpc import Problem, Scenario, Settings, Shared, Subsystem
    >>> from asyncmpc.algorithms import psdg
    >>> from asyncmpc.experiments import run
    >>> tank = Subsystem(A=1, B=1, Q=1, R=1, D=1, x0=-3, compute_time=0.01)
    >>> problem = Problem(subsystems=[tank, tank], horizon=2, shared=Shared(max=1), terminal="none")
    >>> scenario = Scenario(problem=problem, settings=Settings(clock="virtual"))
    >>> asyncio.run(run(partial(psdg, decay=0.5), scenario)).ending
    'accurate'
    """
    require_positive(gain=gain, decay=decay)
    require_quadratic_fleet(agent, "psdg")
    a = 1 / (len(agent.receivers) + 1)
    z = np.zeros(agent.price_size)
    y = 1.0
    for k in itertools.count(1):
        response = await agent.respond(np.maximum(z, 0) / y)
        alpha = gain / k**decay
        z = a * (z - alpha * response.slack)
        y = a * y
        agent.send((z, y))
        for message in await agent.round():
            their_z, their_y = message.body
            z = z + their_z
            y = y + their_y
