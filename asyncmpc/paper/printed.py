"""Algorithm 1 as printed, with its parameters taken from a scenario. Not safe to use."""

from dataclasses import dataclass
from functools import partial

from asyncmpc import algorithms
from asyncmpc.experiments import StudyResult
from asyncmpc.experiments.running import study_settings
from asyncmpc.model.base import checked, positive
from asyncmpc.model.scenario import Scenario
from asyncmpc.paper.running import run_as

PAPERS_STEP = 0.08


@dataclass(frozen=True, eq=False, repr=False)
class PrintedResult(StudyResult):
    """Also the extremes of the adaptive step α and the weight y, over all agents and updates.

    `reused_weight` is weight that was added again from stopped neighbours' last messages.
    """

    largest_step: float = 0.0
    least_weight: float = 1.0
    reused_weight: float = 0.0


async def as_printed(
    scenario: Scenario,
    *,
    epsilon_b: float = 1e-4,
    stopping_rule: bool = True,
    repaired_counter: bool = False,
    time_limit: float = 60,
) -> PrintedResult:
    """Run Algorithm 1 with β = the scenario's `step_size`, or 0.08 if it has none.

    Parameters
    ----------
    epsilon_b
        The stopping rule's ε_b. Its ε is `margin` / M, and its ε_g is `absolute_gap`.
    stopping_rule
        If False, run until the plans are truly accurate, the prices diverge or time is up.
    repaired_counter
        If True, set s to the largest counter seen plus one, where the paper has s = k.
    """
    settings = study_settings("apdg", scenario)
    assert settings.margin is not None
    algorithm = partial(
        algorithms.as_printed,
        beta=settings.step_size or PAPERS_STEP,
        epsilon=settings.margin / len(scenario.problem.names),
        epsilon_b=checked(positive, epsilon_b, "epsilon_b"),
        epsilon_g=settings.absolute_gap,
        stopping_rule=stopping_rule,
        repaired_counter=repaired_counter,
    )
    label = "Algorithm 1 as printed"
    found = await run_as(
        label, algorithm, scenario, time_limit, ends_when_accurate=not stopping_rule
    )
    updates = [record.values for record in found.trace.records]
    return PrintedResult(
        **vars(found),
        largest_step=max((update["alpha"] for update in updates), default=0.0),
        least_weight=min([1.0, *(update["y"] for update in updates)]),
        reused_weight=sum(update["reused"] for update in updates),
    )
