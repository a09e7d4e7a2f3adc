"""Closed loops with deaths, partitions, one-way cuts, restarts and deadlines at random instants.

Every second one also has what a service meets: late readings, forecasts and a fleet that changes.
"""

import asyncio
import json
from unittest.mock import patch

import numpy as np
import pytest

from asyncmpc import Controller, Fault, Forecast, Network, Problem, Settings, Shared, Subsystem
from asyncmpc.protocol.views import View
from tests.helpers.random_fleets import GRAPHS

STEPS, DELAY = 10, 0.01
# About how long a healthy step takes, in link delays, so that faults also strike as it ends.
LENGTH = {"apdg": 40, "newton": 12, "interior": 90}


def random_faults(rng, network, count, length):
    for step in range(STEPS):
        for _ in range(rng.integers(0, 3)):
            when = {
                "start": rng.choice([0, rng.uniform(0, 1.5 * length)]),
                "steps": range(step, step + rng.integers(1, 4)),
            }
            if rng.random() < 0.3:
                when["duration"] = rng.uniform(0.01, 3 * length)
            side, kind = rng.random(count) < 0.5, rng.integers(3)
            if kind == 0:
                yield Fault(agent=rng.integers(count), **when)
            for a, b in network.edges if kind else ():
                if (side[a] and not side[b]) or (kind == 2 and side[b] and not side[a]):
                    yield Fault(link=(a, b), **when)


def random_run(seed, algorithm=None):
    """Asserts what must hold at every step, and returns the results."""
    rng = np.random.default_rng([seed, 4])
    method, count = list(LENGTH)[seed % 3], int(rng.integers(2, 6))
    # Most are greedy and some are not, so that the plans are far from the allowances.
    units = [
        Subsystem(
            name=f"unit{index}", A=0.8, B=1, Q=1, R=0.1, D=1, x_ref=rng.choice([0, 30, 30]),
            u_min=rng.choice([0, -1]), u_max=8, share=rng.choice([0, 1, 1, 2]),
        )
        for index in range(count)
    ]  # fmt: skip
    is_service, luck = seed % 2, np.random.default_rng([seed, 7])
    if is_service:  # It has no state, and wants to run at full power.
        units[0] = Subsystem(name="unit0", R=1, u_ref=8, D=1, u_min=0, u_max=8)
    limit = 2.0 * count
    problem = Problem(
        subsystems=units,
        horizon=2,
        shared=Shared(min=-1 if seed % 4 < 2 else None, max=limit, names=["feeder"]),
        terminal="cost",
    )
    loss = rng.choice([0, 0, 0.2])
    network = getattr(Network, rng.choice(GRAPHS))(
        count, delay=DELAY, jitter=0.005, loss=loss, seed=seed
    )
    length = LENGTH[method] * DELAY
    network = network.replace(faults=list(random_faults(rng, network, count, length)))
    if is_service and luck.random() < 0.5:
        on_agents = [each for each in network.faults if each.link is None]
        network = Network(delay=DELAY, jitter=0.005, loss=loss, seed=seed, faults=on_agents)
    settings = Settings(clock="virtual", method=method, qp_solver="daqp", on_failure="continue")
    controller, results = Controller(problem, network, settings, algorithm=algorithm), []

    def change_the_fleet():
        nonlocal limit
        at, limit = luck.integers(1, count), luck.uniform(1, 3) * count
        units[at] = units[at].replace(share=luck.choice([0, 1, 3]), u_max=luck.uniform(3, 9))
        changed = problem.replace(subsystems=units, shared=problem.shared.replace(max=limit))
        if luck.random() < 0.5:
            controller.reconfigure(changed)
            return controller
        restarted = Controller(changed, network, settings, algorithm=algorithm)
        restarted.restore(json.loads(json.dumps(controller.state())), strict=False)
        return restarted

    async def run():
        nonlocal controller
        states = rng.uniform(0, 5, count)
        for _ in range(STEPS):
            present = (rng.random(count) > 0.05) | (np.arange(count) == rng.integers(count))
            if rng.random() < 0.1:  # A restart: it remembers nothing of links or plans.
                node = controller._nodes[rng.integers(count)]
                node.group_memory = node.group_memory._replace(view=View((None,) * count))
                for each in controller._nodes:
                    each.certified = None
            deadline = rng.choice([None, rng.uniform(0, 1.5 * length), rng.uniform(0, 6 * length)])
            given = [x if here else None for x, here in zip(states, present, strict=True)]
            forecast = None
            if is_service:
                controller = change_the_fleet() if luck.random() < 0.15 else controller
                given = [x if x is None or luck.random() < 0.8 else np.nan for x in given]
                given[0] = (
                    [] if present[0] or not np.isfinite(np.array(given, float)).any() else None
                )
                forecast = Forecast({1: units[1].replace(x_ref=luck.uniform(0, 30))})
            step = controller.step(measurements=given, forecast=forecast, deadline=deadline)
            result = await asyncio.wait_for(step, 120)
            for name, reading, move in zip(problem.names, given, result.inputs, strict=True):
                is_unread = reading != reading and any(name in note for note in result.notes)
                assert (move is None) == (reading is None) or is_unread, "an input is missing"
            assert sum(each.max[0] for each in result.allowances) in (
                np.inf,
                pytest.approx(limit),
                0,
            )
            moves = np.array([0 if u is None else u[0] for u in result.inputs])
            least = -np.inf if problem.shared.min is None else -1
            assert result.over_allowance or least - 1e-6 <= moves.sum() <= limit + 1e-6, (
                "over a limit"
            )
            assert result.solve_time <= (30 if deadline is None else deadline), "late"
            states = 0.8 * states + moves
            results.append(result)

    with patch("asyncmpc.control.degraded.verify"):  # That last defence would cover up a fault.
        asyncio.run(run())
    return results
