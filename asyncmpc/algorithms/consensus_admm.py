"""Consensus ADMM for coupled plants: each plans with copies of its neighbours, until they agree.

It is the general form consensus of Boyd, Parikh, Chu, Peleato and Eckstein, *Distributed
Optimization and Statistical Learning via the Alternating Direction Method of Multipliers*. An
original and its copy have a consensus value z and a price λ. With s for its own of the two values,
and s' for its neighbour's, each agent computes

    s  =  that of the plan which minimises  cost − λᵀs + ½ρ ‖s − z‖²
    z  ←  (s − s') / 2
    λ  ←  λ − ρ (s + s') / 2

The plan is the response under the penalty ρ to the price λ + ρz, and s is its slack. A reader's
slack is minus its copy, so it holds z with the other sign. Ours departs from the book in four ways.

- A variable with several readers has a z for each, so that an iteration takes one round.
- s is over-relaxed, as the book suggests.
- Unless a penalty is given, each copied variable has its own, which is adapted as in `penalty.py`.
  Both ends see the same z and λ, so that takes no message.
- Any shared limits are priced by Tracking-ADMM, in the same responses and in further rounds.
"""

import numpy as np
from numpy.typing import NDArray

from asyncmpc import ModelError
from asyncmpc.algorithms.common import by_label, counted, moved_on, require_positive
from asyncmpc.algorithms.penalty import ADAPTING, adapted, sizes_and_moves
from asyncmpc.algorithms.tracking_admm import Tracker
from asyncmpc.experiments import StudyAgent

_RELAXATION = 1.6
# Copies must agree closely, or the merged plant breaks bounds that each plan keeps. So their
# penalty is this many times what would balance prices and values.
_FOR_AGREEMENT = 10


async def consensus_admm(
    agent: StudyAgent, *, penalty: float | None = None, iterations: int | None = None
) -> None:
    """Synchronous consensus ADMM for coupled plants, with or without shared limits.

    Neighbours need a link each way, as they have on the default graph. In a closed loop, each step
    starts from the one before.

    Parameters
    ----------
    agent
        The agent that runs this copy. `asyncmpc.experiments.run` passes it.
    penalty
        A fixed ρ, as a cost per square of a copy's unit. By default each pair of neighbours adapts
        its own, whatever the units of the problem.
    iterations
        After how many responses it returns. By default it goes on until the run ends.

    Raises
    ------
    ModelError
        If two neighbours lack a link, or `penalty` or `iterations` is not positive.

    Examples
    --------
    >>> import asyncio
    >>> from asyncmpc import load_scenario
    >>> from asyncmpc.algorithms import consensus_admm
    >>> from asyncmpc.experiments import run
    >>> asyncio.run(run(consensus_admm, load_scenario("power_network"))).ending
    'accurate'
    """
    budget = counted(iterations)
    if penalty is not None:
        require_positive(penalty=penalty)
    _require_links_to_neighbours(agent)
    variables, limits = _copied_variables(agent), _limits(agent)
    tracker = await Tracker.started(agent, limits, penalty, budget) if len(limits) else None
    if not variables and tracker is None:
        await agent.respond(0)
        return

    # A step may have been cut short, so neighbours first agree on where this one starts.
    z = moved_on(agent, agent.memory.get("consensus_admm.z", {}))
    penalties = agent.memory.setdefault("consensus_admm.rho", {})
    rho = np.full(agent.price_size, float(penalty or 1))
    for row, at in variables.items():
        _, rho[at] = penalties.get(row, (0, rho[at]))
    their_price, their_z, their_rho = await _swap(agent, np.array([agent.warm_price, z, rho]))
    price, z, rho = (agent.warm_price + their_price) / 2, (z - their_z) / 2, (rho + their_rho) / 2
    before = np.array([price, z])

    try:
        for k in budget:
            asked = price + rho * z
            if tracker is not None:
                asked[limits], rho[limits] = await tracker.next_price(), tracker.rho
            response = await agent.respond(asked, rho)
            s = z + _RELAXATION * (response.slack - z)
            their_s = await _swap(agent, s)
            z, price = (s - their_s) / 2, price - rho * (s + their_s) / 2
            if tracker is not None:
                await tracker.update(response, k)
            if penalty is None and k in ADAPTING:
                now = np.array([price, z])
                for at in variables.values():
                    norms = sizes_and_moves(now[:, at], before[:, at])
                    rho[at] = adapted(rho[at[0]], norms, _FOR_AGREEMENT)
                before = now
    finally:
        agent.memory["consensus_admm.z"] = by_label(agent, np.arange(agent.price_size), z)
        # While a copy's price is near 0, its penalty falls, and would fall further at every step.
        # So the one that is handed on is from the step in which that price was largest.
        for row, at in variables.items():
            latest = np.linalg.norm(price[at]), rho[at[0]]
            penalties[row] = max(penalties.get(row, latest), latest)
    if tracker is not None:
        tracker.remember()


async def _swap(agent: StudyAgent, own: NDArray[np.float64]) -> NDArray[np.float64]:
    """The neighbours' values for the prices that it has in common with them, and its own else."""
    for name, at in agent.common_prices.items():
        agent.send(own[..., at], to=name)
    theirs = own.copy()
    for message in await agent.round(agent.common_prices):
        theirs[..., agent.common_prices[message.sender]] = message.body
    return theirs


def _copied_variables(agent: StudyAgent) -> dict[int | str, list[int]]:
    """By the row of each that it owns or reads, the positions of its prices."""
    variables: dict[int | str, list[int]] = {}
    for positions in agent.common_prices.values():
        for at in positions:
            variables.setdefault(agent.price_labels[at].row, []).append(at)
    return variables


def _limits(agent: StudyAgent) -> NDArray[np.intp]:
    """The positions of the prices that are not for anyone's copy."""
    labels = agent.price_labels
    return np.flatnonzero([isinstance(row, int) or side != "balance" for row, side, _ in labels])


def _require_links_to_neighbours(agent: StudyAgent) -> None:
    for other in agent.common_prices:
        if other not in agent.senders or other not in agent.receivers:
            raise ModelError(
                f"consensus_admm needs a link each way between the neighbours {agent.name!r} and "
                f"{other!r}; add them, or leave out `graph` and `edges`",
                "network",
            )
