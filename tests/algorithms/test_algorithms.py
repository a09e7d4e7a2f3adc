"""The ready-made algorithms, against an independent central solution."""

import ast
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import asyncmpc
from asyncmpc import ModelError, Network, Scenario, Settings, Shared, experiments
from asyncmpc.algorithms import admm, as_printed, fast_dual_gradient, psdg, tracking_admm
from asyncmpc.algorithms.fast_dual_gradient import ExactAverage
from asyncmpc.experiments import run
from tests.helpers.examples import EMPTY, STATES, chargers, on_network, scenario, tank, tanks
from tests.helpers.reference import Reference
from tests.test_packaging import imports_of

PATH = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)]


def verify(chosen, result):
    reference, states = Reference(chosen.problem, chosen.settings), chosen.initial_states
    optimum, (cost, breach, use) = (
        reference.optimum(states),
        reference.evaluate(states, result.plans),
    )
    settings = chosen.settings
    assert optimum.prices.any()
    assert result.ending == "accurate"
    assert cost - optimum.cost <= settings.absolute_gap + settings.relative_gap * cost
    assert max(breach, (use - chosen.problem.shared.max).max()) <= 1e-9


@pytest.mark.parametrize(
    ("algorithm", "network"),
    [
        (psdg, {}),
        (admm, {"graph": "complete"}),
        (admm, {"edges": PATH, "jitter": 0.06, "duplication": 0.3, "reordering": 0.3}),
        (fast_dual_gradient, {"graph": "complete"}),
        (fast_dual_gradient, {"edges": PATH, "jitter": 0.06, "reordering": 0.3}),
    ],
)
@pytest.mark.slow
async def test_each_rival_solves_the_tanks_with_its_defaults(algorithm, network):
    chosen = on_network(**network)
    verify(chosen, await run(algorithm, chosen))


@pytest.mark.parametrize("algorithm", [admm, fast_dual_gradient])
@pytest.mark.parametrize("count", [1, 3])
async def test_the_two_way_rivals_need_no_tuning_for_another_problem(algorithm, count):
    problem = chargers(Shared(max=3 * count), Q=10, R=10)
    chosen = Scenario(
        problem=problem.replace(subsystems=problem.subsystems[:count]),
        initial_states=EMPTY[:count],
        network=Network(graph="star", delay=0.01),
        settings=Settings(clock="virtual"),
    )
    verify(chosen, await run(algorithm, chosen))


@pytest.mark.parametrize("algorithm", [psdg, admm, fast_dual_gradient, as_printed, tracking_admm])
async def test_with_no_limit_within_reach_there_is_no_price_and_nothing_to_do(algorithm):
    chosen = on_network(graph="complete").replace(
        problem=scenario().problem.replace(shared=Shared(max=5))
    )
    assert (await run(algorithm, chosen)).time_to_accuracy < 0.2


async def test_algorithm_1_is_right_on_the_papers_example_and_stops_too_soon_where_a_limit_binds():
    loose, tight = [
        await run(as_printed, scenario(name)) for name in ("tanks_paper", "tanks_tight")
    ]
    assert (loose.ending, loose.violation, loose.time_to_accuracy) == ("stopped", 0, 0.009)
    assert (tight.ending, round(tight.violation, 3)) == ("stopped", 0.482)
    assert {"w", "y", "lambda", "alpha", "z", "d", "s"} < set(tight.trace.to_dataframe())


@pytest.mark.parametrize("algorithm", [admm, fast_dual_gradient])
async def test_one_way_links_are_refused_with_the_missing_one(algorithm):
    with pytest.raises(ModelError, match="^network: .*'tank2' has none back to 'tank1'"):
        await run(algorithm, scenario())


@pytest.mark.parametrize(
    ("algorithm", "key"), [(psdg, "gain"), (admm, "weight"), (fast_dual_gradient, "step")]
)
async def test_a_parameter_takes_effect_and_a_bad_one_is_named(algorithm, key):
    chosen = on_network(graph="complete")
    usual, other = [
        await run(a, chosen, 0.4) for a in (algorithm, partial(algorithm, **{key: 0.1}))
    ]
    assert abs(usual.cost - other.cost) > 1e-3
    with pytest.raises(ModelError, match=f"^{key}: expected a positive number"):
        await run(partial(algorithm, **{key: 0}), chosen)


@pytest.mark.slow
async def test_the_average_is_exact_on_a_long_ring():
    count, means = 40, []
    ring = [(one, (one + side) % count) for one in range(count) for side in (1, -1)]

    async def average_own_number(agent):
        average = await ExactAverage.learned_by(agent)
        means.append(await average.of(np.array(float(agent.name.removeprefix("subsystem")))))

    chosen = Scenario(
        problem=tanks(10).replace(subsystems=[tank()] * count),
        initial_states=STATES * 10,
        network=Network(edges=ring, delay=1),
        settings=Settings(clock="virtual"),
    )
    assert (await run(average_own_number, chosen)).solve_time == 20 + 20
    np.testing.assert_allclose(means, [19.5] * count, atol=1e-9)


def test_the_algorithms_use_the_public_api_alone():
    public = {
        f"{module.__name__}.{name}" for module in (asyncmpc, experiments) for name in module.__all__
    }
    ours = {name for name in imports_of("algorithms") if name.startswith("asyncmpc")}
    assert {name for name in ours - public if not name.startswith("asyncmpc.algorithms.")} == set()
    for path in Path(asyncmpc.algorithms.__file__).parent.glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        attributes = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
        assert [name for name in attributes if name.startswith("_")] == []
