"""PSDG: the synchronous push-sum dual gradient method, with a diminishing step.

Each agent holds a numerator z and a weight y. In round k = 1, 2, … it computes

    λ  =  max(0, z) / y
    z  ←  Σⱼ aⱼ (zⱼ − αₖ sⱼ(λⱼ))        αₖ = gain / k^decay
    y  ←  Σⱼ aⱼ yⱼ

The sums run over its senders and itself, sⱼ is agent j's slack, and aⱼ = 1 / (j's receivers + 1).
Dividing by y makes up for the bias of one-way links, so any strongly connected graph will do.
"""

import itertools

import numpy as np

from asyncmpc.algorithms.common import require_positive
from asyncmpc.experiments import StudyAgent


async def psdg(agent: StudyAgent, *, gain: float = 8, decay: float = 1) -> None:
    """Synchronous push-sum dual gradient, with the step `gain / k**decay` in round k.

    The defaults suit the paper's tanks. The gain scales with a problem's cost.
    """
    require_positive(gain=gain, decay=decay)
    a = 1 / (len(agent.receivers) + 1)
    z, y = np.zeros(agent.price_size), 1.0
    for k in itertools.count(1):
        response = await agent.respond(np.maximum(z, 0) / y)
        z, y = a * (z - gain / k**decay * response.slack), a * y
        agent.send((z, y))
        for message in await agent.round():
            their_z, their_y = message.body
            z, y = z + their_z, y + their_y
