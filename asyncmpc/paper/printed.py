"""Algorithm 1 and the local stopping rule of Proposition 1, exactly as printed. Not safe to use.

Letters are the paper's. Its ε is `margin` / M, and its ε_g is `absolute_gap`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asyncmpc.local.qp.response import Response
from asyncmpc.model.arrays import Array
from asyncmpc.model.scenario import Scenario
from asyncmpc.paper.simple_agent import SimpleAgent
from asyncmpc.paper.study import Study, StudyResult, positive

PAPERS_STEP = 0.08


@dataclass(frozen=True, eq=False, repr=False)
class PrintedResult(StudyResult):
    """Also the extremes of the adaptive step α and the weight y, over all agents and updates.

    `reused_weight` is weight that was added again from stopped neighbours' last messages.
    """

    largest_step: float = 0.0
    least_weight: float = 1.0
    reused_weight: float = 0.0


class _Data(NamedTuple):
    """One entry of the buffers, already multiplied by its a_ij."""

    z: Array
    y: float
    d: Array
    s: int
    stopped: bool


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
    stopping_rule
        If False, run until the plans are truly accurate, the prices diverge or time is up.
    repaired_counter
        If True, set s to the largest counter seen plus one, where the paper has s = k.
    """
    study = Study(scenario, time_limit, observer_stops=not stopping_rule)
    fleet = study.nodes[0].fleet
    beta = fleet.settings.step_size or PAPERS_STEP
    most_change = fleet.margin / fleet.size - positive(epsilon_b, "epsilon_b")
    extremes = {"largest_step": 0.0, "least_weight": 1.0, "reused_weight": 0.0}
    running = set(range(fleet.size))

    def may_stop(before: Response, after: Response) -> bool:
        steady = bool(np.all(before.slack - after.slack < most_change))
        move = np.linalg.norm(before.slack) * np.linalg.norm(after.price - before.price)
        # J + f(λ) is λᵀs.
        gap = float(after.price @ after.slack + move)
        return steady and gap <= fleet.settings.absolute_gap / fleet.size

    async def agent(index: int) -> None:
        simple = SimpleAgent(study, index)
        a, zero = 1 / (len(simple.outbound) + 1), np.zeros_like(simple.first_price)
        d, s, before = zero, 0, None
        own = _Data(zero, a, zero, s, False)
        left_over: list[_Data] = []
        simple.broadcast(own)
        while not own.stopped:
            extremes["reused_weight"] += sum(data.y for data in left_over)
            buffers = [own, *left_over, *(message.body for message in simple.inbox.mail())]
            left_over = [data for data in buffers if data.stopped]  # Step 3 clears only l = 0.
            w, y = sum((data.z for data in buffers), zero), sum(data.y for data in buffers)
            extremes["least_weight"] = min(extremes["least_weight"], y)
            response = await simple.respond(np.maximum(w, 0) / max(y, 1e-200))

            largest = max(data.s for data in buffers)
            alpha = beta * (largest - s + 1)
            extremes["largest_step"] = max(extremes["largest_step"], alpha)
            z = w - alpha * d
            d = sum((data.d for data in buffers), response.slack - (before.slack if before else 0))
            s = (largest if repaired_counter else s) + 1
            stopped = stopping_rule and before is not None and may_stop(before, response)
            own, before = _Data(a * z, a * y, a * d, s, stopped), response
            simple.broadcast(own)
        running.remove(index)
        if not running:
            study.end("stopped")
        await simple.clock.sleep_until(math.inf)

    found = await study.run("Algorithm 1 as printed", agent)
    return PrintedResult(**vars(found), **extremes)  # type: ignore[arg-type]
