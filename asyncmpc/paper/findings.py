"""Measure each place where asyncmpc departs from the paper. docs/paper.md explains them."""

from typing import NamedTuple

import numpy as np

from asyncmpc.control.controller import Controller
from asyncmpc.control.preparation import build_nodes, prepare
from asyncmpc.model.arrays import Array
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.shared import Shared
from asyncmpc.paper.baselines import asynchronous, lockstep, tuned_psdg
from asyncmpc.paper.example import PAPERS_SPEEDS, tanks
from asyncmpc.paper.printed import PAPERS_STEP, as_printed
from asyncmpc.paper.theorem import theorem_constants
from asyncmpc.control.central import CentralController
from asyncmpc.simulation.closed_loop import simulate

# Updates about as long as the delay, so that the weights stay sound and the counter is the cause.
SLOW_SPEEDS = (0.033, 0.066, 0.066, 0.099)
ONE_SLUGGISH = (0.003, 0.006, 0.006, 0.2)
SPEEDS = {
    "1:2:2:3": PAPERS_SPEEDS,
    "one agent 10 × slower": (*PAPERS_SPEEDS[:3], 10 * PAPERS_SPEEDS[3]),
}


class Measurement(NamedTuple):
    topic: str
    quantity: str
    value: str


async def second_condition_at_the_optimum(scenario: Scenario) -> Array:
    """λᵀsᵢ for each agent, which is where the left side of the second condition tends."""
    problem, states = scenario.problem, scenario.initial_states
    optimum = await CentralController(problem, scenario.settings).step(states)
    _, nodes = build_nodes(problem, scenario.network, scenario.settings)
    step_data = prepare(nodes, states)
    price = step_data[0].rows.from_user_units(optimum.prices)
    pairs = zip(nodes, step_data, strict=True)
    return np.array([price @ node.begin(now)[0].respond(price).slack for node, now in pairs])


def one_sided(scenario: Scenario) -> Scenario:
    upper_only = Shared(max=scenario.problem.shared.max)
    return scenario.replace(problem=scenario.problem.replace(shared=upper_only))


async def findings() -> list[Measurement]:
    tight = tanks(1.0)
    loose = await simulate(tanks(1.5), coordination="central")
    printed = await as_printed(tight)
    async with Controller(tight.problem, tight.network, tight.settings) as controller:
        certified = await controller.step(tight.initial_states)
    limits = await second_condition_at_the_optimum(tight)
    unequal = tanks(1.0, SLOW_SPEEDS)
    counted = await as_printed(unequal, stopping_rule=False, time_limit=130)
    mended = await as_printed(unequal, stopping_rule=False, repaired_counter=True, time_limit=130)
    restless = await as_printed(tanks(1.0, [0.001] * 4), stopping_rule=False)
    late = await as_printed(tanks(1.0, ONE_SLUGGISH))
    table = {
        "1. Limit 1.5 never binds": {
            "peak Σu": f"{np.abs(loose.shared_use).max():.3f}",
            "largest optimal price": f"{max(np.abs(r.prices).max() for r in loose.results):g}",
        },
        "2. Stopping rule, limit 1.0": {
            "Σu as printed": f"{sum(each[0] for each in printed.inputs):.3f}",
            "updates as printed": ", ".join(map(str, printed.iterations)),
            "Σu with the certificate": f"{sum(each[0] for each in certified.inputs):.3f}",
        },
        "3. Second condition": {
            "its limit per agent": ", ".join(f"{value:+.2f}" for value in limits),
            "its threshold": f"{tight.settings.absolute_gap / 4:g}",
        },
        "4. Counter": {
            name: f"largest step {run.largest_step:.3g}; {run.ending} at {run.solve_time:.3g} s, "
            f"{max(run.iterations):,} updates; violation {run.violation:.2g}"
            for name, run in (("s = k", counted), ("s = s̃ + 1", mended))
        },
        "5. No pause, 1 ms updates": {
            "ending": f"{restless.ending} at {1e3 * restless.solve_time:.0f} ms",
            "least weight y": f"{restless.least_weight:.1g}",
        },
        "6. Stopped neighbours": {
            "weight counted again": f"{late.reused_weight:.3g}, of a total of 4, in "
            f"{late.iterations[3]} updates of the slow agent",
        },
        "7. Theorem 1": {
            "the example": str(theorem_constants(tanks(1.5))),
            "its upper limit alone": str(theorem_constants(one_sided(tanks(1.5)))),
        },
    }
    return [Measurement(topic, *pair) for topic, found in table.items() for pair in found.items()]


async def race() -> list[Measurement]:
    """Seconds to the same true accuracy in the first step at limit 1.0."""
    found = []
    for name, speeds in SPEEDS.items():
        automatic, fixed = tanks(1.0, speeds), tanks(1.0, speeds, step_size=PAPERS_STEP)
        runs = [
            ("", await asynchronous(automatic)),
            ("", await lockstep(automatic)),
            (", β = 0.08", await asynchronous(fixed)),
            (", β = 0.08", await lockstep(fixed)),
            (", tuned", await tuned_psdg(automatic)),
        ]
        times = {run.method + note: run.time_to_accuracy for note, run in runs}
        async with Controller(automatic.problem, automatic.network, automatic.settings) as each:
            result = await each.step(automatic.initial_states)
        times["APDG, until all hold the certificate"] = result.solve_time
        found += [Measurement(f"Time, {name}", key, f"{s:.2f} s") for key, s in times.items()]
    return found
