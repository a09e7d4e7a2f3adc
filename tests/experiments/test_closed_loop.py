"""An algorithm in closed loop: what it keeps between steps, and how such loops are compared."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from asyncmpc import (
    InfeasibleError,
    ModelError,
    Network,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    simulate,
)
from asyncmpc.experiments import DeadlockError, compare, run

LOOP = ["ending", "time_to_accuracy", "messages", "updates", "gap", "violation", "cost"]


def pair(shared=None, **changes):
    """Two tanks that would each draw 1.8 at first, and may draw 1 together."""
    keys = {"A": 1, "B": 1, "Q": 1, "R": 1, "D": 1, "x0": -3, "compute_time": 0.01} | changes
    subsystems = [Subsystem(name=name, **keys) for name in "ab"]
    problem = Problem(
        subsystems=subsystems, horizon=2, shared=shared or Shared(max=1), terminal="none"
    )
    settings = Settings(clock="virtual", margin=0.01)
    return Scenario(problem=problem, network=Network(delay=0.01), settings=settings, steps=3)


async def gradient(agent, iterations=40):
    price = agent.warm_price
    for _ in range(iterations):
        response = await agent.respond(price)
        agent.send(response.slack)
        total = response.slack + sum(message.body for message in await agent.round())
        price = np.maximum(price - total, 0)


async def selfish(agent):
    await agent.respond(0)


async def stuck_in_step_1(agent):
    await agent.respond(0)
    if agent.time == 1:
        await agent.round()


async def test_an_agent_knows_the_step_its_state_and_its_own_memory():
    async def diarist(agent):
        agent.memory.setdefault("seen", []).append((agent.name, agent.time))
        agent.record(seen=agent.memory["seen"], state=agent.state[0], step=0.5)
        await agent.respond(0)

    loop = await simulate(pair(), algorithm=diarist, noise=0.1)
    records = loop.records
    assert (records.index.name, records.index.tolist()) == ("step", [0, 0, 1, 1, 2, 2])
    assert list(records) == ["agent", "time", "seen", "state", "step"]
    for name in "ab":
        own = records[records["agent"] == name]
        assert own["seen"].tolist() == [[(name, t) for t in range(k + 1)] for k in range(3)]
        assert own["state"].tolist() == loop.states[name][:-1, 0].tolist()
    assert [len(result.trace.records) for result in loop.results] == [2, 2, 2]


async def test_steps_without_records_have_no_rows():
    async def late(agent):
        if agent.time == 2:
            agent.record(count=1)

    assert (await simulate(pair(), algorithm=late)).records.index.tolist() == [2, 2]
    none = (await simulate(pair(), coordination="central")).records
    assert (list(none), len(none), none.index.name) == (["agent", "time"], 0, "step")


async def test_the_warm_price_follows_its_labels_as_a_side_comes_and_goes():
    warm = []

    async def marker(agent):
        """Its price tells the side, the step and the stage."""
        labels = [(each.side, each.stage) for each in agent.price_labels]
        if agent.name == "a":
            warm.append(dict(zip(labels, agent.warm_price, strict=True)))
        await agent.respond(9)
        await agent.respond([(side == "min") + agent.time + k / 4 + 1 for side, k in labels])

    # The bounds on the inputs imply a `min` of -10, so only that of time 2 gets a price.
    shared = Shared(max=1, schedule={"min": [-10, -10, -1, -10]})
    await simulate(pair(shared, u_min=-2, u_max=2), steps=4, algorithm=marker)
    assert warm == [
        {("max", 0): 0, ("max", 1): 0},
        {("max", 0): 1.25, ("max", 1): 1.25, ("min", 1): 0},
        {("max", 0): 2.25, ("max", 1): 2.25, ("min", 0): 3.25},
        {("max", 0): 3.25, ("max", 1): 3.25},
    ]


async def test_each_run_of_a_comparison_begins_with_no_past():
    seen = []

    async def counter(agent):
        if agent.name == "a":
            seen.append((agent.time, len(agent.memory), agent.state[0] == -3, agent.warm_price[0]))
        agent.memory[agent.time] = True
        await agent.respond(0.5)

    await compare({"one": counter, "two": counter}, pair(), [0, 1], steps=2)
    assert seen == [(0, 0, True, 0), (1, 1, False, 0.5)] * 4


async def test_without_the_observer_an_algorithm_uses_its_whole_budget():
    budget = partial(gradient, iterations=100)
    stopped, free = [
        await simulate(pair(), steps=2, algorithm=budget, observer_stops=stops)
        for stops in (True, False)
    ]
    assert [result.iterations for result in free.results] == [(100, 100)] * 2
    assert max(max(result.iterations) for result in stopped.results) < 100
    row = (await compare({"A": budget}, pair(), [0], observer_stops=False)).iloc[0]
    assert (row["ending"], row["updates"], row["time_to_accuracy"] < 1) == ("stopped", 200, True)
    with pytest.raises(ModelError, match="^observer_stops"):
        await simulate(pair(), observer_stops="no")


async def test_a_deadlock_is_reported_with_a_deadline_and_without():
    with pytest.warns(UserWarning, match="step 1 .* deadlock .* 'a' waits for 'b'") as warned:
        loop = await simulate(pair(), algorithm=stuck_in_step_1, deadline=2)
    assert [each.filename for each in warned] == [__file__]
    assert ["deadlock" in " ".join(result.notes) for result in loop.results] == [False, True, False]
    assert loop.solve_times[1] == 2
    with pytest.raises(DeadlockError, match="This was step 1"):
        await simulate(pair(), algorithm=stuck_in_step_1)


async def test_a_row_sums_up_its_loop():
    algorithms = {"selfish": selfish, "gradient": gradient, "Newton": "newton"}
    table = await compare(algorithms, pair(), [0], steps=2, observer_stops=False)
    assert list(table) == ["algorithm", "seed", *LOOP]
    alone, agreed, newton = (row for _, row in table.iterrows())
    # Alone, each takes u = -0.6 x, which is 1.8 from -3 and then 0.72 from -1.2.
    assert alone[LOOP[:4]].tolist() == ["stopped", math.inf, 0, 4]
    assert alone["cost"] == pytest.approx(2 * (9 + 1.8**2 + 1.2**2 + 0.72**2))
    assert alone["violation"] == pytest.approx(2 * 1.8 - 1)
    assert alone["gap"] == (await run(selfish, pair())).gap < -10  # The first step is the worst.
    u = (1 - 0.01) / 2  # Together, they share the limit less its margin.
    for row in (agreed, newton):
        assert row["cost"] == pytest.approx(2 * (9 + u**2 + (3 - u) ** 2 + u**2), rel=1e-4)
        assert (row["violation"], row["time_to_accuracy"] < 1) == (0, True)
    assert (agreed["updates"], agreed["messages"], newton["ending"]) == (160, 160, "accurate")


@pytest.mark.slow
async def test_the_worst_step_names_the_ending_and_the_time_limit_is_for_each_step(recwarn):
    async def lapse(agent, price=None):
        if agent.time != 1:
            await gradient(agent)
        elif price is None:
            await agent.sleep(math.inf)
        else:
            await agent.respond(price)

    algorithms = {"sleeps": lapse, "diverges": partial(lapse, price=math.nan), "fine": gradient}
    table = await compare(algorithms, pair(), [0], steps=3, time_limit=1)
    assert table["ending"].tolist()[:2] == ["out of time", "diverged"]
    assert np.isinf(table["time_to_accuracy"]).tolist() == [True, True, False]
    assert np.isfinite(table["cost"]).all()
    assert not recwarn.list


async def reckless(agent):
    await agent.propose([-1, -1])


async def test_a_loop_that_cannot_go_on_is_a_row_and_the_sweep_goes_on():
    algorithms = {"reckless": reckless, "stuck": stuck_in_step_1, "Newton": "newton"}
    # After a step downwards from -3, the limit is too low to lift both to -3.2 again.
    table = await compare(algorithms, pair(x_min=-3.2), [0], steps=3)
    assert table["ending"].tolist() == ["infeasible", "deadlock", "accurate"]
    assert table["cost"].isna().tolist() == [True, True, False]
    with pytest.raises(InfeasibleError, match="algorithm='reckless'"):
        await compare(algorithms, pair(x_min=-2), [0], steps=3)


async def test_an_algorithm_goes_without_margins_that_leave_no_room():
    edge = pair(x_min=-3.502)
    assert (await compare({"A": reckless}, edge, [0], steps=2))["ending"][0] == "stopped"


@pytest.mark.parametrize("shared", [Shared(min=0.5, max=1), Shared(min=1, max=1)])
async def test_a_loop_that_diverges_is_a_row_of_the_sweep(shared):
    async def too_bold(agent):
        price = agent.warm_price
        while True:
            slack = (await agent.respond(price)).slack
            price = np.maximum(price - 100 * slack, agent.price_floor)

    assert (await compare({"A": too_bold}, pair(shared), [0], steps=4))["ending"][0] == "diverged"


@pytest.mark.slow
@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))],
)
async def test_an_executor_gives_the_same_loops(pool):
    algorithms = {"gradient": gradient, "reckless": reckless, "Newton": "newton"}
    vary = {"algorithm.iterations": [2, 20]}
    sweep = partial(compare, algorithms, pair(x_min=-3.2), [0], vary, steps=3, observer_stops=False)
    with pool() as executor:
        table = await sweep(executor=executor)
    assert_frame_equal(table, await sweep())
    assert table["updates"][[0, 3]].tolist() == [12, 120]
    assert table["ending"][1] == "infeasible"
