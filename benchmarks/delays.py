"""Link delays to a certificate, cold, on the virtual clock"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from asyncmpc import Network, Scenario, Settings, load_scenario
from benchmarks.common import controller_of, table, tanks
from tests.helpers.random_fleets import KINDS, random_network, random_problem
from tests.helpers.reference import Reference

METHODS = ("apdg", "newton")
FLEETS_PER_KIND = 20


def run(out: Path) -> None:
    table(["Case", *METHODS], ([name, *map(round, delays(each))] for name, each in named()))
    print()
    table(["Random fleets", *(f"{m}: median, worst" for m in METHODS)], map(of_kind, KINDS))


def named() -> Iterator[tuple[str, Scenario]]:
    for name in ("tanks_tight", "ev_overnight"):
        yield f"`{name}`", load_scenario(name)
    link = {"delay": 0.01, "jitter": 0.005}
    yield "8 tanks, one-way ring", tanks(8, Network.ring(8, **link))
    yield "8 tanks, 30% loss", tanks(8, Network.exponential(8, loss=0.3, **link))
    yield "12 tanks, star", tanks(12, Network.star(12, **link))
    yield "64 tanks, exponential graph", tanks(64)


def delays(scenario: Scenario) -> list[float]:
    reference = Reference(scenario.problem, scenario.settings)
    optimum = reference.optimum(scenario.initial_states)
    assert np.abs(optimum.prices).max() > 1e-6, "the limit does not bind"
    found = []
    for method in METHODS:
        chosen = scenario.replace(settings=scenario.settings.replace(method=method))
        result = controller_of(chosen).step_sync(scenario.initial_states)
        reference.verify(result, optimum)
        found.append(result.solve_time / scenario.network.delay)
    return found


def of_kind(kind: str) -> list[str]:
    found = []
    for seed in range(1000, 1000 + FLEETS_PER_KIND):
        problem, states, _ = random_problem(seed, kind)
        network = random_network(seed, len(states), faulty=False)
        settings = Settings(clock="virtual")
        found.append(
            delays(
                Scenario(problem=problem, network=network, settings=settings, initial_states=states)
            )
        )
    return [kind, *(f"{np.median(each):.0f}, {each.max():.0f}" for each in np.transpose(found))]
