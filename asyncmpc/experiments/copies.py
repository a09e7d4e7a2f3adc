"""Start a copy of an algorithm on every agent of a study."""

import math
from functools import partial
from itertools import chain

from asyncmpc.control.algorithm.agent import Algorithm, StudyAgent
from asyncmpc.experiments.mailbox import Measured
from asyncmpc.experiments.study import Study
from asyncmpc.experiments.watchdog import StudyWatchdog
from asyncmpc.local.ipm.building import opening_of


async def run_copies(study: Study, algorithm: Algorithm) -> None:
    """Until the study ends."""
    watchdog = StudyWatchdog(study)
    agents = [StudyAgent(study, watchdog, index) for index in range(len(study.nodes))]

    async def live(index: int) -> None:
        await agents[index]._resume()
        if study.nodes[index].fleet.reads:
            await _exchange_measured_states(study, watchdog, agents[index], index)
        await agents[index]._live(algorithm)

    with watchdog.watching():
        await study.tasks.run(partial(live, index) for index in range(len(agents)))


async def _exchange_measured_states(
    study: Study, watchdog: StudyWatchdog, agent: StudyAgent, index: int
) -> None:
    """Each plant's readers hear where it is, along the shortest paths, and despite any loss."""
    data, mailbox = study.step_data[index], study.mailboxes[index]
    routes = dict(study.routes[index])  # By owner: whom to tell.
    if index in routes:
        opening = opening_of(data.ocp, data.state, study.nodes[index].fleet.scales)
        own = {each.number: opening(each) for each in data.ocp.coupling.readers}
        mailbox.pass_on(Measured(index, own), routes.pop(index))
    while routes:
        for owner in sorted(routes.keys() & mailbox.measured().keys()):
            mailbox.pass_on(mailbox.measured()[owner], routes.pop(owner))
        if routes and not routes.keys() & mailbox.measured().keys():
            owners = tuple(study.names[owner] for owner in routes)
            await watchdog.wait_for_mail(agent.name, math.inf, owners, needs_all=True)
            await agent._resume()
    heard = (each.openings.items() for each in mailbox.measured().values())
    agent._problem.open(dict(chain.from_iterable(heard)))
