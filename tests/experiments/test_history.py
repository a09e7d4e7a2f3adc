"""How a run went, and who ends it."""

import numpy as np
import pytest

from asyncmpc import Network
from asyncmpc.algorithms import psdg
from asyncmpc.experiments import DeadlockError, observer, run
from tests.experiments.test_convex_fleets import FLEETS, exchange, on_full_graph
from tests.helpers.examples import scenario

COUNTS = ["time", "updates", "messages", "bytes"]


@pytest.mark.parametrize("algorithm", [psdg, "apdg", "newton", "interior"])
async def test_the_history_runs_from_the_first_plans_to_the_result(algorithm):
    result = await run(algorithm, scenario(), time_limit=10)
    history = result.history
    assert list(history.columns) == [*COUNTS, "gap", "violation"]
    assert all(history[column].is_monotonic_increasing for column in COUNTS)
    last = history.iloc[-1]
    assert (last.time, last.gap, last.violation) == (
        result.solve_time,
        result.gap,
        result.violation,
    )
    assert (last.updates, last.messages) == (sum(result.iterations), result.messages)
    assert history.violation[0] > 0.1 > last.violation


@pytest.mark.parametrize(
    "chosen", [on_full_graph(scenario().problem), on_full_graph(FLEETS["rooms"])]
)
async def test_a_row_is_what_a_run_that_stops_there_would_find(chosen):
    long = await run(lambda agent: exchange(agent, 6, rho=1), chosen)
    short = await run(lambda agent: exchange(agent, 3, rho=1), chosen)
    row = long.history.iloc[2]
    assert row.updates == sum(short.iterations)
    assert (row.gap, row.violation) == pytest.approx((short.gap, short.violation), rel=1e-6)
    assert long.history.gap[:-1].nunique() == 6


async def test_a_long_history_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(observer, "_MOST_ROWS", 20)
    chosen = on_full_graph(scenario().problem)
    history = (await run(lambda a: exchange(a, 150), chosen, observer_stops=False)).history
    assert 10 < len(history) <= 20
    assert (history.updates[0], history.updates.iloc[-1]) == (4, 600)
    assert np.diff(history.updates).max() <= 2 * np.median(np.diff(history.updates))


@pytest.mark.slow
async def test_an_algorithm_may_end_by_itself():
    chosen = on_full_graph(scenario().problem)
    assert max((await run(lambda agent: exchange(agent, 150), chosen)).iterations) < 150
    result = await run(lambda agent: exchange(agent, 150), chosen, observer_stops=False)
    assert (result.ending, list(result.iterations)) == ("stopped", [150] * 4)
    assert result.time_to_accuracy < result.solve_time


async def test_then_a_deadlock_is_one_even_with_accurate_plans():
    async def waits_too_long(agent):
        await exchange(agent, 100)
        await agent.round()

    chosen = scenario().replace(network=Network(graph="complete", delay=0.01))
    with pytest.raises(DeadlockError):
        await run(waits_too_long, chosen, observer_stops=False)


async def test_then_a_method_ends_at_its_certificate():
    result = await run("newton", scenario(), observer_stops=False)
    assert result.ending == "accurate"
    assert result.trace.checks[-1].passed
