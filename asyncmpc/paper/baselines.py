"""APDG and its synchronous rivals, each run until its plans are truly accurate.

The observer stops all of them at the same target, the scenario's margin and gap, so their times
compare the iterations alone and not their ways of knowing when to stop.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.scenario import Scenario
from asyncmpc.paper.post import Post
from asyncmpc.paper.study import Study, StudyResult, positive
from asyncmpc.protocol.apdg import Apdg
from asyncmpc.protocol.negotiation import Log
from asyncmpc.runtime.agent import AgentRun

_GAINS = (8.0, 4.0, 16.0, 2.0, 1.0, 32.0, 0.5, 0.25)
_DECAYS = (1.0, 0.75, 0.5)


async def asynchronous(scenario: Scenario, *, time_limit: float = 300) -> StudyResult:
    """`apdg` just as `Controller` runs it, with the scenario's `step_size` if it has one."""
    study = _endless_apdg(scenario, time_limit)

    async def agent(index: int) -> None:
        run = AgentRun(
            study.members[index],
            study.situations[index],
            study.crew.clock,
            *study.links.of(index),
            patience=math.inf,
            pauses=study.wiring.downtime(index, 0),
            recorder=study,
        )
        await run.run(lambda verdict: study.end("stopped"))

    return StudyResult(**await study.run("APDG", agent))


async def lockstep(scenario: Scenario, *, time_limit: float = 300) -> StudyResult:
    """The same `apdg`, but each agent waits for all of its in-neighbours in every round."""
    study = _endless_apdg(scenario, time_limit)
    _require_reliable_links(scenario)

    async def agent(index: int) -> None:
        post = Post(study, index)
        negotiation = Apdg(
            post.member.seat, Log(), post.responder, post.first_price, scenario.settings.step_size
        )
        while True:
            negotiation.take_step(await post.respond(negotiation.price()))
            for channel, message in zip(post.outbound, negotiation.outgoing(), strict=True):
                assert message is not None
                channel.send(message)
            for message in await post.one_from_each():
                negotiation.receive(message)
            negotiation.review()

    return StudyResult(**await study.run("APDG in lockstep", agent))


async def psdg(
    scenario: Scenario, *, gain: float, decay: float = 1.0, time_limit: float = 300
) -> StudyResult:
    """Synchronous push-sum dual gradient, with the step `gain / k**decay` in round k."""
    gain, decay = positive(gain, "gain"), positive(decay, "decay")
    study = Study(scenario, time_limit, observer_stops=True)
    _require_reliable_links(scenario)

    async def agent(index: int) -> None:
        post = Post(study, index)
        mass = np.append(1.0, post.first_price)  # The weight y, then the numerator z.
        for round_ in itertools.count(1):
            response = await post.respond(np.maximum(mass[1:], 0) / mass[0])
            share = mass - gain / round_**decay * np.append(0, response.slack)
            share /= len(post.outbound) + 1
            post.broadcast(share)
            mass = sum((message.body for message in await post.one_from_each()), share)

    return StudyResult(**await study.run(f"PSDG, step {gain:g}/k^{decay:g}", agent))


async def tuned_psdg(scenario: Scenario, *, time_limit: float = 300) -> StudyResult:
    """The fastest `psdg` over a grid of gains and decays, tuned on this very problem."""
    best = await psdg(scenario, gain=_GAINS[0], decay=_DECAYS[0], time_limit=time_limit)
    for gain, decay in list(itertools.product(_GAINS, _DECAYS))[1:]:
        run = partial(psdg, scenario, gain=gain, decay=decay)
        record = best.time_to_accuracy if best.ending == "accurate" else math.inf
        # Most schedules are not accurate by the time the best one was, and need run no further.
        if record < math.inf and (await run(time_limit=record)).time_to_accuracy >= record:
            continue
        found = await run(time_limit=time_limit)
        if found.ending == "accurate" and found.time_to_accuracy < record:
            best = found
    return best


def _endless_apdg(scenario: Scenario, time_limit: float) -> Study:
    """Its checks still steer the step, but none passes."""
    study = Study(scenario, time_limit, observer_stops=True)
    for member in study.members:
        never = replace(member.seat.tolerance, absolute_gap=-math.inf)
        member.seat = replace(member.seat, tolerance=never)
    return study


def _require_reliable_links(scenario: Scenario) -> None:
    for field in ("loss", "duplication", "reordering", "faults"):
        if getattr(scenario.network, field):
            reason = "a synchronous method needs every message once and in order; leave it out"
            raise ModelError(reason, f"network.{field}")
