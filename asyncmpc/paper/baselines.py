"""APDG, its synchronous rivals and Algorithm 1 as printed, each run on a scenario's first step.

The algorithms themselves are in `asyncmpc.algorithms` and `protocol/apdg.py`. This file gives them
the paper's setting, and runs each until an observer finds its plans truly accurate.
"""

import itertools
import math
import sys
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from asyncmpc import algorithms
from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.algorithm.responses import QpResponse
from asyncmpc.errors import ModelError
from asyncmpc.experiments import StudyAgent, StudyResult, run
from asyncmpc.experiments.running import StudyController, study_settings
from asyncmpc.model.base import RealLike, as_positive, checked, require_kind
from asyncmpc.model.scenario import Scenario
from asyncmpc.protocol.apdg import Apdg
from asyncmpc.protocol.negotiation import Log

# Seconds. Algorithm 1 never waits, so it is only by its updates that time can pass.
_LEAST_COMPUTE_TIME = 1e-4
# The grid of `tuned_psdg`. The likely winners come first, so that the others can be cut short.
_GAINS = (8.0, 4.0, 16.0, 2.0, 1.0, 32.0, 0.5, 0.25)
_DECAYS = (1.0, 0.75, 0.5)
# The step size β of the paper's example.
PAPERS_STEP_SIZE = 0.08


# --- APDG and its synchronous rivals


async def asynchronous(scenario: Scenario, *, time_limit: float = 300) -> StudyResult:
    """`apdg` just as `Controller` runs it, with the scenario's `step_size` if it has one.

    Parameters
    ----------
    scenario
        Its first step is run. An observer stops the agents.
    time_limit
        Seconds on the scenario's clock, after which a run ends as `"out of time"`.
    """
    return replace(await run("apdg", scenario, time_limit), method="APDG")


async def lockstep(scenario: Scenario, *, time_limit: float = 300) -> StudyResult:
    """The same `apdg`, but each agent waits for all of its in-neighbours in every round.

    Parameters
    ----------
    scenario
        Its first step is run. Its network may have no `faults`, and `loss` only if `reliable`.
    time_limit
        Seconds on the scenario's clock, after which a run ends as `"out of time"`.
    """
    _require_reliable_links(scenario)
    return await _run_as("APDG in lockstep", apdg_in_lockstep, scenario, time_limit)


async def apdg_in_lockstep(agent: StudyAgent) -> None:
    """It drives the library's own `Apdg`, and so reaches behind the agent's public side."""
    node, problem = agent._node, agent._problem
    assert problem.responder is not None
    no_price, step_size = np.zeros(agent.price_size), node.fleet.settings.step_size
    apdg = Apdg(node.peer.never_satisfied(), Log(), problem.responder, no_price, step_size)
    while True:
        await agent.respond(apdg.price())
        assert isinstance(problem.last, QpResponse)
        apdg.finish_update(problem.last.found)
        agent.record(**apdg.variables())
        for receiver, message in zip(agent.receivers, apdg.outgoing(), strict=True):
            agent.send(message, to=receiver)
        for arrived in await agent.round():
            apdg.receive(arrived.body)
        apdg.review()


async def psdg(
    scenario: Scenario, *, gain: float, decay: float = 1.0, time_limit: float = 300
) -> StudyResult:
    """Synchronous push-sum dual gradient, with the step `gain / k**decay` in round k.

    Parameters
    ----------
    scenario
        Its first step is run. Its network may have no `faults`, and `loss` only if `reliable`.
    gain
        The step size of the first round.
    decay
        The power of the round's number by which the step size falls.
    time_limit
        Seconds on the scenario's clock, after which a run ends as `"out of time"`.
    """
    gain, decay = checked(as_positive, gain, "gain"), checked(as_positive, decay, "decay")
    _require_reliable_links(scenario)
    algorithm = partial(algorithms.psdg, gain=gain, decay=decay)
    return await _run_as(f"PSDG, step {gain:g}/k^{decay:g}", algorithm, scenario, time_limit)


async def tuned_psdg(scenario: Scenario, *, time_limit: float = 300) -> StudyResult:
    """The fastest `psdg` over a grid of gains and decays, tuned on this very problem.

    Parameters
    ----------
    scenario
        Its first step is run. Its network may have no `faults`, and `loss` only if `reliable`.
    time_limit
        Seconds on the scenario's clock, after which a run ends as `"out of time"`.
    """
    require_kind(scenario, Scenario, "scenario")
    if scenario.settings.clock == "virtual":  # There this changes no result, and saves minutes.
        scenario = scenario.replace(settings=scenario.settings.replace(reuse_active_set=True))
    best = await psdg(scenario, gain=_GAINS[0], decay=_DECAYS[0], time_limit=time_limit)
    for gain, decay in list(itertools.product(_GAINS, _DECAYS))[1:]:
        attempt = partial(psdg, scenario, gain=gain, decay=decay)
        record = best.time_to_accuracy if best.ending == "accurate" else math.inf
        # Most schedules are not accurate by the time the best one was, and need run no further.
        if record < math.inf and (await attempt(time_limit=record)).time_to_accuracy >= record:
            continue
        found = await attempt(time_limit=time_limit)
        if found.ending == "accurate" and found.time_to_accuracy < record:
            best = found
    return best


def _require_reliable_links(scenario: Scenario) -> None:
    require_kind(scenario, Scenario, "scenario")
    for field in ("faults",) if scenario.network.reliable else ("loss", "faults"):
        if getattr(scenario.network, field):
            reason = "a synchronous method needs every message; leave it out"
            raise ModelError(reason, f"network.{field}")


# --- Algorithm 1 as printed


@dataclass(frozen=True, eq=False, repr=False)
class PrintedResult(StudyResult):
    """A `StudyResult` with the extremes that show the faults of Algorithm 1 as printed.

    Attributes
    ----------
    largest_step
        The largest adaptive step size α, over all agents and updates.
    least_weight
        The least push-sum weight y, over all agents and updates. It starts at 1.
    reused_weight
        The weight that was added again from the last messages of neighbours that had stopped.
    """

    largest_step: float = 0.0
    least_weight: float = 1.0
    reused_weight: float = 0.0


async def as_printed(
    scenario: Scenario,
    *,
    epsilon_b: RealLike = 1e-4,
    stopping_rule: bool = True,
    repaired_counter: bool = False,
    time_limit: RealLike = 60,
) -> PrintedResult:
    """Run Algorithm 1 as the paper prints it, on the first step of a scenario.

    It is for study only, since its stopping rule can stop at plans that break a limit.

    Parameters
    ----------
    scenario
        The problem and the network. Its settings give the algorithm's parameters: β is `step_size`,
        or 0.08 if there is none, ε is `margin` divided by the number of agents, and ε_g is
        `absolute_gap`.
    epsilon_b
        The stopping rule's ε_b, by default 1e-4.
    stopping_rule
        If False, run until the plans are truly accurate, the prices diverge or time is up.
    repaired_counter
        If True, set s to the largest counter seen plus one, where the paper has s = k.
    time_limit
        Seconds on the scenario's clock after which the run ends anyway, by default 60.

    Returns
    -------
    PrintedResult
        The last plans, how good they truly are, and the extremes of the algorithm's variables.

    Raises
    ------
    ModelError
        If an argument is bad, or the problem needs the method `interior`.

    Examples
    --------
    >>> import asyncio
    >>> from asyncmpc import load_scenario
    >>> from asyncmpc.paper import as_printed
    >>> result = asyncio.run(as_printed(load_scenario("tanks_tight")))
    >>> result.ending, result.violation > 0.4
    ('stopped', True)
    """
    settings = study_settings("apdg", scenario)
    assert settings.margin is not None
    algorithm = partial(
        algorithms.as_printed,
        beta=settings.step_size or PAPERS_STEP_SIZE,
        epsilon=settings.margin / len(scenario.problem.names),
        epsilon_b=checked(as_positive, epsilon_b, "epsilon_b"),
        epsilon_g=settings.absolute_gap,
        stopping_rule=stopping_rule,
        repaired_counter=repaired_counter,
    )
    label = "Algorithm 1 as printed"
    found = await _run_as(
        label, algorithm, scenario, time_limit, ends_when_accurate=not stopping_rule
    )
    updates = [record.values for record in found.trace.records]
    return PrintedResult(
        **vars(found),
        largest_step=max((update["alpha"] for update in updates), default=0.0),
        least_weight=min([1.0, *(update["y"] for update in updates)]),
        reused_weight=sum(update["reused"] for update in updates),
    )


# --- How they are run


async def _run_as(
    label: str,
    algorithm: Algorithm,
    scenario: Scenario,
    time_limit: RealLike,
    *,
    ends_when_accurate: bool = True,
) -> StudyResult:
    """As `experiments.run`, but every update takes some time, and their number has no limit."""
    require_kind(scenario, Scenario, "scenario")
    subsystems = [
        each
        if callable(each.compute_time)
        else each.replace(compute_time=max(each.compute_time, _LEAST_COMPUTE_TIME))
        for each in scenario.problem.subsystems
    ]
    scenario = scenario.replace(
        problem=scenario.problem.replace(subsystems=subsystems),
        settings=scenario.settings.replace(max_updates=sys.maxsize),
    )
    async with StudyController(algorithm, scenario) as controller:
        result = await controller.first_step(time_limit, ends_when_accurate=ends_when_accurate)
    return replace(result, method=label)
