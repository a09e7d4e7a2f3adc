"""A fleet with no `shared` has no rows, and all else works as ever."""

import asyncio
import json

import pytest

from asyncmpc import (
    Fault,
    Fleet,
    InfeasibleError,
    ModelError,
    Network,
    Problem,
    Scenario,
    Settings,
    load_scenario,
    simulate,
)
from tests.helpers.examples import NAMES, STATES, pump, tank, virtual
from tests.helpers.reference import Reference


def apart(terminal="none", **changes):
    tanks = [tank(name=name, D=None, **changes) for name in NAMES]
    return Problem(subsystems=tanks, horizon=8, terminal=terminal)


@pytest.mark.parametrize("terminal", ["set", "cost", "none"])
def test_each_plan_is_its_own_optimum(terminal):
    problem = apart(terminal)
    result = virtual(problem).step_sync(STATES)
    assert (result.status, result.method, result.prices.shape) == ("certified", "interior", (8, 0))
    unlimited = problem.replace(shared={"max": 1e3})
    assert result.cost == pytest.approx(Reference(unlimited).optimum(STATES).cost, rel=1e-6)


def test_a_use_or_a_price_method_is_refused():
    with pytest.raises(ModelError, match=r"subsystems\[0\].D: .* give min or max in shared"):
        Problem(subsystems=[tank()], horizon=8)
    with pytest.raises(ModelError, match="shared: apdg cannot take a fleet that shares nothing"):
        virtual(apart(), method="apdg")


def test_a_subsystem_with_no_plan_is_named():
    with pytest.raises(InfeasibleError, match="'tank1' has no feasible plan"):
        virtual(apart()).step_sync([[9, 9], *STATES[1:]])


def test_switched_inputs_are_rounded():
    problem = Problem(subsystems=[pump(D=None, min_on=2)] * 2, horizon=6, terminal="none")
    assert [move.item() for move in virtual(problem).step_sync([20, 22.9]).inputs] == [2, 0]


def test_outages_fallbacks_and_restarts():
    network = Network(delay=0.01, faults=Fault(agent="tank1", steps=[1]))
    for on_failure, status in (("stop", "fallback"), ("continue", "degraded")):
        first, second = (virtual(apart(), network, on_failure=on_failure) for _ in range(2))
        result = first.step_sync(STATES)
        second.restore(json.loads(json.dumps(first.state())))
        following = [path[1] for path in result.predicted_states]
        assert second.step_sync(following, deadline=20).status == status


@pytest.mark.slow
def test_files_tables_and_plots_have_no_shared_part(tmp_path):
    scenario = Scenario(problem=apart(), initial_states=STATES, settings=Settings(clock="virtual"))
    assert load_scenario(scenario.save(tmp_path / "apart.toml")) == scenario
    fleet = Fleet.from_problem(scenario.problem)
    assert Fleet.model_validate_json(fleet.model_dump_json()) == fleet
    run = asyncio.run(simulate(scenario, steps=2))
    assert run.bill.keys() == {"tracking"}
    assert "shared.png" not in [path.name for path in run.save(tmp_path)]
    assert not [column for column in run.to_dataframe() if column.startswith(("use", "price"))]
