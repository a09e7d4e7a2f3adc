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
repairs that and more; docs/explanation/paper.md lists the differences.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asyncmpc.algorithms.common import require_positive, require_quadratic_fleet
from asyncmpc.experiments import Response, StudyAgent

# The weight y can underflow to 0 when nearly all of it is in flight.
_LEAST_WEIGHT = 1e-200


class _Entry(NamedTuple):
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
    """The paper's Algorithm 1 with its faults, for study only. It can stop over a limit.

    It works on any strongly connected graph. The defaults are those of the paper's example, and
    suit the tanks alone. As each response begins it records `w`, `y`, `lambda`, `alpha`, `z`, `d`
    and `s`, and as `reused` the weight that it has just counted again from stopped neighbours.

    Parameters
    ----------
    agent
        The agent that runs this copy. `asyncmpc.experiments.run` passes it.
    beta
        The fixed step size β, by default 0.08.
    epsilon
        The stopping rule's ε, by default 5e-4. In a scenario's terms it is `margin` divided by the
        number of agents.
    epsilon_b
        The stopping rule's ε_b, by default 1e-4. An agent may stop only once no entry of its slack
        falls by `epsilon − epsilon_b` in one update.
    epsilon_g
        The stopping rule's ε_g, by default 5e-4. In a scenario's terms it is `absolute_gap`.
    stopping_rule
        If False, go on until the observer ends the run.
    repaired_counter
        If True, set s to s̃ + 1, which keeps a slow agent's step size from growing without bound.

    Raises
    ------
    ModelError
        If `apdg` could not take the fleet, or `beta`, `epsilon` or `epsilon_b` is not positive.

    Examples
    --------
    Here the stopping rule ends the run at plans that are far over the limit.

    >>> import asyncio
    >>> from functools import partial
    >>> from asyncmpc import Problem, Scenario, Settings, Shared, Subsystem
    >>> from asyncmpc.algorithms import as_printed
    >>> from asyncmpc.experiments import run
    >>> tank = Subsystem(A=1, B=1, Q=1, R=1, D=1, x0=-3, compute_time=0.01)
    >>> problem = Problem(subsystems=[tank, tank], horizon=2, shared=Shared(max=1), terminal="none")
    >>> scenario = Scenario(problem=problem, settings=Settings(clock="virtual"))
    >>> result = asyncio.run(run(partial(as_printed, beta=1), scenario))
    >>> result.ending, round(result.violation, 1)
    ('stopped', 2.6)
    """
    require_positive(beta=beta, epsilon=epsilon, epsilon_b=epsilon_b)
    require_quadratic_fleet(agent, "as_printed")

    def may_stop(before: Response, after: Response) -> bool:
        """The two conditions of Proposition 1. The paper's J + f(λ) is λᵀ slack."""
        is_steady = np.all(before.slack - after.slack < epsilon - epsilon_b)
        move = np.linalg.norm(before.slack) * np.linalg.norm(after.price - before.price)
        return bool(is_steady and after.price @ after.slack + move <= epsilon_g / agent.fleet_size)

    a = 1 / (len(agent.receivers) + 1)
    zero = np.zeros(agent.price_size)
    d = zero
    s = 0
    before: Response | None = None  # The previous response.
    own = _Entry(z=zero, y=a, d=zero, s=s, stopped=False)
    kept: list[_Entry] = []  # The buffers are cleared, but for what stopped neighbours sent last.
    agent.send(own)
    while not own.stopped:
        buffers = [own, *kept, *(message.body for message in agent.mail())]
        reused = sum(entry.y for entry in kept)
        kept = [entry for entry in buffers if entry.stopped]

        w = sum((entry.z for entry in buffers), zero)
        y = sum(entry.y for entry in buffers)
        price = np.maximum(w, 0) / max(y, _LEAST_WEIGHT)
        largest_s = max(entry.s for entry in buffers)
        alpha = beta * (largest_s - s + 1)
        z = w - alpha * d
        agent.record(w=w, y=y, **{"lambda": price}, alpha=alpha, z=z, d=d, s=s, reused=reused)

        response = await agent.respond(price)
        change = response.slack - (before.slack if before else 0)
        d = sum((entry.d for entry in buffers), change)
        s = (largest_s if repaired_counter else s) + 1

        stopped = stopping_rule and before is not None and may_stop(before, response)
        own = _Entry(z=a * z, y=a * y, d=a * d, s=s, stopped=stopped)
        before = response
        agent.send(own)
