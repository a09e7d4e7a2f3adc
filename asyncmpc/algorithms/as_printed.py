"""Algorithm 1 and its stopping rule, exactly as the paper prints them. It is for study only.

The paper is Wang, Ren and Zheng, *Asynchronous Push-sum Dual Gradient Algorithm in Distributed
Model Predictive Control*, and the letters are its own. Without waiting, each agent repeats

    w = Σ a z        y = Σ a y        over all that has arrived, and its own last values
    λ = max(0, w) / y
    α = β (s̃ − s + 1)                 where s̃ is the largest counter s among them
    z = w − α d
    d = Σ a d + slack(λ) − slack(previous λ)
    s = s + 1

Where a limit binds, the stopping rule can stop at plans that break it. The library's own `apdg`
repairs that and more; docs/paper.md lists the differences.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asyncmpc.algorithms.common import require_positive
from asyncmpc.experiments import Response, StudyAgent

# The weight y can underflow to 0 when nearly all of it is in flight.
_LEAST_WEIGHT = 1e-200


class _Data(NamedTuple):
    """One entry of the buffers. z, y and d are already multiplied by the sender's a."""

    z: NDArray[np.float64]
    y: float
    d: NDArray[np.float64]
    s: int
    stopped: bool  # The paper's l.


async def as_printed(
    agent: StudyAgent,
    *,
    beta: float = 0.08,
    epsilon: float = 5e-4,
    epsilon_b: float = 1e-4,
    epsilon_g: float = 5e-4,
    stopping_rule: bool = True,
    repaired_counter: bool = False,
) -> None:
    """The paper's Algorithm 1, with the parameters of its example.

    It records its variables as each response begins, and as `reused` the weight that it has just
    counted again from stopped neighbours.

    Parameters
    ----------
    beta
        The fixed step.
    epsilon, epsilon_b, epsilon_g
        The stopping rule's tolerances. In a scenario's terms, `epsilon` is `margin` divided by the
        number of agents, and `epsilon_g` is `absolute_gap`.
    stopping_rule
        If False, go on until the observer ends the run.
    repaired_counter
        If True, set s to s̃ + 1, which keeps a slow agent's step from growing without bound.
    """
    require_positive(beta=beta, epsilon=epsilon, epsilon_b=epsilon_b)

    def may_stop(before: Response, after: Response) -> bool:
        """The two conditions of Proposition 1. The paper's J + f(λ) is λᵀ slack."""
        is_steady = np.all(before.slack - after.slack < epsilon - epsilon_b)
        move = np.linalg.norm(before.slack) * np.linalg.norm(after.price - before.price)
        return bool(is_steady and after.price @ after.slack + move <= epsilon_g / agent.fleet_size)

    a = 1 / (len(agent.receivers) + 1)
    zero = np.zeros(agent.price_size)
    d, s, before = zero, 0, None
    own = _Data(z=zero, y=a, d=zero, s=s, stopped=False)
    kept: list[_Data] = []  # The buffers are cleared, but for what stopped neighbours sent last.
    agent.send(own)
    while not own.stopped:
        buffers = [own, *kept, *(message.body for message in agent.mail())]
        reused = sum(data.y for data in kept)
        kept = [data for data in buffers if data.stopped]

        w = sum((data.z for data in buffers), zero)
        y = sum(data.y for data in buffers)
        price = np.maximum(w, 0) / max(y, _LEAST_WEIGHT)
        largest_s = max(data.s for data in buffers)
        alpha = beta * (largest_s - s + 1)
        z = w - alpha * d
        agent.record(w=w, y=y, **{"lambda": price}, alpha=alpha, z=z, d=d, s=s, reused=reused)

        response = await agent.respond(price)
        change = response.slack - (before.slack if before else 0)
        d = sum((data.d for data in buffers), change)
        s = (largest_s if repaired_counter else s) + 1

        stopped = stopping_rule and before is not None and may_stop(before, response)
        own, before = _Data(z=a * z, y=a * y, d=a * d, s=s, stopped=stopped), response
        agent.send(own)
