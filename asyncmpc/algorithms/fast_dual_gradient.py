"""The fast dual gradient method: Nesterov's acceleration of the ascent on the one common price.

It is FISTA on the dual function, from Beck and Teboulle, *A Fast Iterative Shrinkage-Thresholding
Algorithm for Linear Inverse Problems*, with consensus in place of a node that adds up the gradient.
In iteration k = 0, 1, … every agent computes the same

    μ  =  λₖ + (θₖ₋₁ − 1) / θₖ · (λₖ − λₖ₋₁)        θₖ = (1 + √(1 + 4θₖ₋₁²)) / 2
    λₖ₊₁  =  max(0, μ − step · mean slack(μ) / L)

Here L is the mean of the Lipschitz constants of the agents' dual gradients. The means are exact,
and each takes a fixed number of rounds of `ExactAverage`, which needs two-way links.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from asyncmpc import ModelError
from asyncmpc.algorithms.common import (
    curvature_of,
    require_positive,
    require_quadratic_fleet,
    require_two_way_links,
)
from asyncmpc.algorithms.graph import Graph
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
        If `apdg` could not take the fleet, a link has none back, or `step` is not positive. Also if
        the graph is so large and irregular that round-off spoils the consensus.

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
    require_quadratic_fleet(agent, "fast_dual_gradient")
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


# --- Finite-time consensus: the exact mean of the agents' values, in a fixed number of rounds
#
# A round with the divisor μ replaces each agent's value x by x − Σⱼ (x − xⱼ) / μ, summed over its
# neighbours. That removes all disagreement along the eigenvectors of the graph's Laplacian whose
# eigenvalue is μ. So one round for each distinct eigenvalue above 0 leaves nothing but the mean.


# Eigenvalues that differ by less are one repeated eigenvalue, which round-off has split.
_SAME_EIGENVALUE = 1e-9
# The most round-off that a mean may carry, relative to the values. With more, the agents' copies
# of the one common price would drift apart.
_MOST_ERROR = 1e-7


@dataclass(frozen=True)
class ExactAverage:
    """One agent's part in taking means. Every agent has the same divisors, one for each round."""

    agent: StudyAgent
    divisors: list[float]

    @classmethod
    async def learned_by(cls, agent: StudyAgent) -> Self:
        """All agents must call this in the same round, and they finish it together."""
        adjacency = (await Graph.learned_by(agent)).adjacency
        laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
        divisors = _in_stable_order(np.linalg.eigvalsh(laplacian))
        # Try the rounds on every unit vector, to see how much round-off they leave.
        trial = np.eye(agent.fleet_size)
        for divisor in divisors:
            trial -= laplacian @ trial / divisor
        if not np.abs(trial - 1 / agent.fleet_size).sum(axis=1).max() < _MOST_ERROR:
            reason = "round-off spoils finite-time consensus on so large and irregular a graph"
            raise ModelError(f'{reason}; use graph="complete" or "star"', "network")
        return cls(agent, divisors)

    async def of(self, value: NDArray[np.float64]) -> NDArray[np.float64]:
        """The mean of all agents' values. All must call this in the same round."""
        for divisor in self.divisors:
            self.agent.send(value)
            value = value - sum(value - each.body for each in await self.agent.round()) / divisor
        return value


def _in_stable_order(eigenvalues: NDArray[np.float64]) -> list[float]:
    """The distinct ones above 0, each as far as possible from those before it (Leja's order).

    In any sorted order, the later rounds would blow up the round-off of the earlier ones.
    """
    left = eigenvalues[1:][np.diff(eigenvalues) > _SAME_EIGENVALUE].tolist()
    ordered: list[float] = []
    while left:
        farthest = max(left, key=lambda each: np.log(np.abs(each - np.append(ordered, 0))).sum())
        left.remove(farthest)
        ordered.append(farthest)
    return ordered
