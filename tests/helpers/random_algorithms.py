"""Seeded algorithms, honest and broken, which a controller runs on random fleets and bad links."""

import asyncio
import math
from functools import partial

import numpy as np

from asyncmpc import Controller, Settings
from asyncmpc.algorithms import tracking_admm
from tests.helpers import random_bills
from tests.helpers.random_fleets import random_network, random_problem
from tests.helpers.reference import Reference


async def tracking(agent, step_size=1.0):
    """That of the README."""
    part = 1 / (len(agent.receivers) + 1)
    z, y, d = np.zeros(agent.price_size), 1.0, 0.0
    last_slack = 0.0
    while True:
        slack = (await agent.respond(z / y)).slack
        d = d + slack - last_slack
        last_slack = slack
        own = [part * np.maximum(z - step_size * d, 0), part * y, part * d]
        agent.send(own)
        heard = [message.body for message in await agent.round()]
        z, y, d = map(sum, zip(own, *heard, strict=True))


async def gossip(agent, step_size=1.0):
    """Asynchronous: each agent floods the newest price and slack that it knows of everyone."""
    price, known = agent.warm_price, {}
    for k in range(10**6):
        known[agent.name] = k, price, (await agent.respond(price)).slack
        agent.send(known)
        await agent.sleep(0.05)
        await agent.wait(timeout=0.1)
        for message in agent.mail():
            known |= {n: new for n, new in message.body.items() if new[0] > known.get(n, [-1])[0]}
        mean = np.mean([each - step_size * slack for _, each, slack in known.values()], axis=0)
        price = np.maximum(mean, agent.price_floor)


class Returned(Exception):
    pass


class Saboteur:
    """Stands in for an agent, and from some response on does what no algorithm should."""

    def __init__(self, agent, kind, after):
        self.agent, self.kind, self.left = agent, kind, after

    def __getattr__(self, name):
        return getattr(self.agent, name)

    async def respond(self, price, penalty=0):
        agent, self.left = self.agent, self.left - 1
        if self.left >= 0:
            return await agent.respond(price, penalty)
        match self.kind:
            case "returns":
                raise Returned
            case "sleeps":
                await agent.sleep(math.inf)
            case "dawdles":
                while True:
                    await agent.sleep(1)
            case "spins":
                while True:
                    agent.mail()
            case "negative":
                return await agent.respond(-np.abs(price) - 1, penalty)
            case "huge":
                return await agent.respond(agent.rng.choice([np.nan, np.inf, 1e9, -1e40]), penalty)
            case "noisy":
                price = price * agent.rng.uniform(0.97, 1.03)
        response = await agent.respond(price, penalty)
        match self.kind:
            case "scribbles":
                response.slack[:] = np.abs(response.slack)
                response.plan[:] = 1e3
            case "nudges":
                size = 10 ** agent.rng.uniform(-8, -2)
                await agent.propose(response.plan * agent.rng.normal(1, size, response.plan.shape))
            case "exceeds":
                await agent.propose(response.plan + agent.rng.choice([-1e3, 1e3, 1e200]))
            case "idles":
                await agent.propose(0 * response.plan)
        return response


SABOTAGE = [
    *("returns", "sleeps", "dawdles", "spins", "negative", "huge"),
    *("noisy", "scribbles", "nudges", "exceeds", "idles"),
]


def random_algorithm(seed, honest):
    """Every second is left as it is. In the others, some agents or all turn to sabotage."""
    rng = np.random.default_rng([seed, 5])
    if rng.random() < 0.5:
        return "honest", honest
    kind, after, part = rng.choice(SABOTAGE), rng.choice([0, 3, 20]), rng.choice([0.5, 1])

    async def broken(agent):
        try:
            await honest(Saboteur(agent, kind, after) if agent.rng.random() < part else agent)
        except Returned:
            return

    return "broken", broken


def outcome(seed):
    """Whether the algorithm is honest, and how its step ended. A false verdict is an error."""
    rng = np.random.default_rng([seed, 6])
    if seed % 3 == 2:
        kind, algorithm = random_algorithm(seed, tracking_admm)
        return kind, random_bills.outcome(random_bills.random_case(seed), algorithm)
    step_size = 10 ** rng.uniform(-1.5, 0.5)
    choices = [tracking_admm, *(partial(f, step_size=step_size) for f in (tracking, gossip))]
    kind, algorithm = random_algorithm(seed, choices[rng.integers(3)])
    problem, states, optimum = random_problem(seed, most_agents=5)
    settings = Settings(clock="virtual", qp_solver="daqp")
    network = random_network(seed, len(states))
    step = Controller(problem, network, settings, algorithm=algorithm).step(states)
    with np.errstate(all="ignore"):
        result = asyncio.run(asyncio.wait_for(step, 300))
    Reference(problem, settings).verify(result, optimum)
    assert bool(result.notes) == (result.method == "interior")
    return kind, "handed over" if result.notes else "certified"
