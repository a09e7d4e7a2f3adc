"""APDG and its synchronous rivals, each run until its plans are truly accurate.

The observer stops all of them at the same target, the scenario's margin and gap, so their times
compare the iterations alone and not their ways of knowing when to stop.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from asyncmpc.control.step import Step
from asyncmpc.errors import ModelError
from asyncmpc.model.scenario import Scenario
from asyncmpc.paper.simple_agent import SimpleAgent
from asyncmpc.paper.study import Study, StudyResult, positive
from asyncmpc.protocol.apdg.negotiation import Apdg
from asyncmpc.protocol.negotiation import Log

_GAINS = (8.0, 4.0, 16.0, 2.0, 1.0, 32.0, 0.5, 0.25)
_DECAYS = (1.0, 0.75, 0.5)


async def asynchronous(scenario: Scenario, *, time_limit: float = 300) -> StudyResult:
    """`apdg` just as `Controller` runs it, with the scenario's `step_size` if it has one."""
    study = _endless_apdg(scenario, time_limit)

    async def agent(index: int) -> None:
        run = Step(
            study.nodes[index],
            study.step_data[index],
            study.tasks.clock,
            study.links.of(index),
            patience=math.inf,
            pace=study.wiring.pace(index, study.nodes[index].subsystem.compute_time, 0),
            recorder=study,
        )
        await run.run(lambda verdict: study.end("stopped"))

    return await study.run("APDG", agent)


async def lockstep(scenario: Scenario, *, time_limit: float = 300) -> StudyResult:
    """The same `apdg`, but each agent waits for all of its in-neighbours in every round."""
    study = _endless_apdg(scenario, time_limit)
    _require_reliable_links(scenario)

    async def agent(index: int) -> None:
        own = SimpleAgent(study, index)
        negotiation = Apdg(
            own.node.peer, Log(), own.responder, own.first_price, scenario.settings.step_size
        )
        while True:
            negotiation.take_step(await own.respond(negotiation.price()))
            for channel, message in zip(own.outbound, negotiation.outgoing(), strict=True):
                assert message is not None
                channel.send(message)
            for message in await own.one_from_each():
                negotiation.receive(message)
            negotiation.review()

    return await study.run("APDG in lockstep", agent)


async def psdg(
    scenario: Scenario, *, gain: float, decay: float = 1.0, time_limit: float = 300
) -> StudyResult:
    """Synchronous push-sum dual gradient, with the step `gain / k**decay` in round k."""
    gain, decay = positive(gain, "gain"), positive(decay, "decay")
    study = Study(scenario, time_limit, observer_stops=True)
    _require_reliable_links(scenario)

    async def agent(index: int) -> None:
        own = SimpleAgent(study, index)
        mass = np.append(1.0, own.first_price)  # The weight y, then the numerator z.
        for round_ in itertools.count(1):
            response = await own.respond(np.maximum(mass[1:], 0) / mass[0])
            share = mass - gain / round_**decay * np.append(0, response.slack)
            share /= len(own.outbound) + 1
            own.broadcast(share)
            mass = sum((message.body for message in await own.one_from_each()), share)

    return await study.run(f"PSDG, step {gain:g}/k^{decay:g}", agent)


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
    for node in study.nodes:
        never = replace(node.peer.tolerance, absolute_gap=-math.inf)
        node.peer = replace(node.peer, tolerance=never)
    return study


def _require_reliable_links(scenario: Scenario) -> None:
    for field in ("loss", "duplication", "reordering", "faults"):
        if getattr(scenario.network, field):
            reason = "a synchronous method needs every message once and in order; leave it out"
            raise ModelError(reason, f"network.{field}")
