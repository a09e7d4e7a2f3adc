"""Subsystems with no state, judged against the same devices with a dummy `A` and `B`."""

import json

import numpy as np
import pandas as pd
import pytest

from asyncmpc import (
    CentralController,
    Controller,
    Forecast,
    ModelError,
    Network,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    load_scenario,
    simulate,
)
from tests.helpers.reference import Reference

slow = pytest.mark.slow
PUMP = {"name": "pump", "R": 1, "D": 1, "u_ref": 0.5, "u_min": 0, "u_max": 4}
ROOM = Subsystem(name="room", A=0.8, B=1, Q=1, R=0.1, D=1, x0=-4)


def fleet(*, dummy=False, terminal="cost", others=(ROOM,), limit=1.5, **keys):
    pump = Subsystem(**PUMP | keys | ({"A": 0, "B": [[0] * inputs(keys)], "Q": 0} if dummy else {}))
    return Problem(
        subsystems=[pump, *others], horizon=3, shared=Shared(max=limit), terminal=terminal
    )


def inputs(keys):
    return Subsystem(**PUMP | keys).input_size


def virtual(problem, **keys):
    return Controller(problem, settings=Settings(clock="virtual", **keys))


@pytest.mark.parametrize(
    "terminal", ["set", *(pytest.param(t, marks=slow) for t in ("cost", "none"))]
)
@pytest.mark.parametrize("on_failure", ["stop", pytest.param("continue", marks=slow)])
@pytest.mark.parametrize("method", ["apdg", "newton", "interior"])
async def test_every_method_finds_the_optimum(method, on_failure, terminal):
    controller = virtual(fleet(terminal=terminal), method=method, on_failure=on_failure)
    result = await controller.step({"room": -4})
    reference = Reference(fleet(dummy=True, terminal=terminal), controller.settings)
    optimum = reference.optimum([0, -4])
    cost, broken, totals = reference.evaluate([0, -4], result.plans)
    assert (result.status, result.method) == ("certified", method)
    assert optimum.prices.max() > 0.1
    assert totals.max() <= 1.5 + 1e-7
    assert broken <= 1e-6
    assert cost == pytest.approx(result.cost)
    assert cost - optimum.cost <= result.gap_bound + 1e-6
    assert result.predicted_states["pump"].shape == (4, 0)


FEATURES = [
    {"du_max": 0.1, "du_min": -0.1},
    {"du_weight": 2},
    {"u_levels": [0, 1], "u_max": 1, "u_ref": 1, "min_on": 2, "min_off": 2},
    {"u_least": 0.7, "u_ref": 2},
    {"u_price": -3},
    {"D": [[1, -1]], "u_ref": [2, 1], "opposed_inputs": [0, 1]},
    {"D": [[1, 1]], "u_ref": 2, "Dy": [[1, -1]], "y_min": 0.2, "y_weight": 1},
    {"D": [[1, 1]], "u_ref": 2, "u_polytope": {"G": [1, 2], "h": 1}},
    {"schedule": {"u_max": [4, 0, 4]}},
]


@slow
@pytest.mark.parametrize("keys", FEATURES)
@pytest.mark.parametrize("others", [(ROOM,), ()])
@pytest.mark.parametrize("settings", [{}, {"on_failure": "continue"}, {"method": "interior"}])
async def test_it_acts_as_with_a_dummy_state_also_across_a_restart(keys, others, settings):
    problem, dummy = (fleet(dummy=each, others=others, **keys) for each in (False, True))
    controller, twin = virtual(problem, **settings), virtual(dummy, **settings)
    states = {each.name: -4 for each in others}
    for _ in range(3):
        result, expected = await controller.step(states), await twin.step(states | {"pump": 0})
        assert result.status == expected.status
        assert result.cost == pytest.approx(expected.cost, rel=1e-3, abs=1e-6)
        saved = json.loads(json.dumps(controller.state()))
        controller = virtual(problem, **settings)
        controller.restore(saved)


@slow
@pytest.mark.parametrize("on_failure", ["stop", "continue"])
@pytest.mark.parametrize("terminal", ["set", "cost", "none"])
async def test_it_has_an_input_when_the_deadline_is_missed(on_failure, terminal):
    settings = Settings(clock="virtual", on_failure=on_failure)
    controller = Controller(fleet(terminal=terminal), Network(delay=0.01), settings)
    first = await controller.step({"room": -4})
    late = await controller.step({"room": first.predicted_states["room"][1]}, deadline=0.005)
    assert late.status != "certified"
    assert sum(late.inputs)[0] <= 1.5


@slow
@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
@pytest.mark.parametrize("limit", [3, np.inf])
async def test_a_bill_is_exact_in_any_units(unit, limit):
    pumps = [Subsystem(D=1 / unit, u_min=0, u_max=2 * unit, u_price=-p / unit) for p in (1, 2)]
    problem = Problem(subsystems=pumps, horizon=2, shared=Shared(max=limit), terminal="none")
    result = await virtual(problem).step()
    assert np.ravel(result.inputs) / unit == pytest.approx([min(limit - 2, 2), 2], abs=1e-3)


@slow
@pytest.mark.parametrize("dummy", [False, True])
async def test_its_last_input_is_kept_when_it_gains_a_rate_bound(dummy):
    old = virtual(fleet(dummy=dummy, u_ref=9))
    first = await old.step([[0] * dummy, -1])
    new = virtual(fleet(u_ref=0, du_min=-0.1))
    new.restore(json.loads(json.dumps(old.state())), strict=False)
    assert (await new.step([-4])).inputs[0] == pytest.approx(first.inputs[0] - 0.1, abs=1e-3)


@slow
async def test_a_neighbour_may_read_its_input():
    tank = ROOM.replace(D=None, neighbours={"pump": {"B": 0.5}}, u_min=0, u_max=0.1)
    result = await virtual(fleet(others=[tank], terminal="none", limit=0.8)).step({"room": -4})
    reference = Reference(fleet(dummy=True, others=[tank], terminal="none", limit=0.8))
    optimum = reference.optimum([0, -4])
    assert optimum.prices.max() > 0.1
    assert result.cost == pytest.approx(optimum.cost, rel=1e-4)


@pytest.mark.parametrize(
    "given",
    [
        {"states": [[], -4]},
        {"states": [None, -4]},
        {"states": [-4]},
        {"states": pd.Series({"room": -4})},
        {"measurements": {"room": -4}},
        {"measurements": [np.nan, -4]},
    ],
)
async def test_it_needs_no_state_at_a_step(given):
    result = await CentralController(fleet()).step(**given)
    assert result.states["room"] == -4
    assert result.states["pump"].size == 0
    assert not result.notes


async def test_none_still_means_absent_where_agents_may_be():
    result = await virtual(fleet(), on_failure="continue").step([None, -4])
    assert result.inputs["pump"] is None
    assert result.status == "degraded"


async def test_a_fleet_with_no_state_steps_with_no_argument():
    controller = virtual(fleet(others=(), limit=0.2, terminal="none"))
    assert (await controller.step()).inputs["pump"] == pytest.approx(0.2, abs=1e-3)
    with pytest.raises(ModelError, match=r"states\['pump'\]: .*has no state; leave it out"):
        await controller.step([0])
    with pytest.raises(ModelError, match="x_max: is about states"):
        await controller.step(forecast=Forecast({"pump": {"x_max": 1}}))


@pytest.mark.parametrize(
    ("keys", "count"),
    [
        ({"D": [1, 1]}, 1),
        ({"D": [[1, 1]]}, 2),
        ({"D": [1, 1], "u_max": [3, 5]}, 2),
        ({"R": np.eye(3)}, 3),
        ({"u_levels": [[0, 1], None], "u_min": 0, "u_max": 1}, 2),
        ({"schedule": {"u_max": [1, 2, 3]}}, 1),
        ({"schedule": {"u_max": [[1, 2]]}}, 2),
    ],
)
def test_the_other_keys_show_how_many_inputs_it_has(keys, count):
    pump = Subsystem(**keys)
    assert pump.B.shape == pump.replace(name="copy").B.shape == (0, count)
    assert Subsystem.model_validate_json(pump.model_dump_json()) == pump
    assert Subsystem.model_validate(pump.model_dump()) == pump


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "^A: is required; add A and B"),
        ({"B": 1}, "^A: is required with B"),
        ({"A": 1}, "^B: is required"),
        ({"D": 1, "x0": 0}, "^A: .*leave out x0"),
        ({"D": 1, "Q": 1}, "^A: .*leave out Q"),
        ({"D": 1, "dead_time": 1}, "^A: .*leave out dead_time"),
        ({"D": 1, "schedule": {"x_min": [1]}}, "^A: .*leave out schedule.x_min"),
        ({"u_min": [0, 0], "u_max": [1, 2, 3]}, r"^u_min: expected shape \(3,\)"),
    ],
)
def test_a_forgotten_plant_is_still_refused(keys, words):
    with pytest.raises(ModelError, match=words):
        Subsystem(**keys)


FILE = """
horizon = 3
steps = 2
terminal = "cost"
shared.max = 1.5
solver.clock = "virtual"
defaults = { A = 0.8, B = 1, Q = 1, R = 0.1, D = 1, x0 = -4, schedule.x_ref = [0, 1] }
subsystems = [{ name = "pump", A = [], u_ref = 3 }, { name = "room" }]
"""


def test_a_file_keeps_defaults_about_states_from_it(tmp_path):
    (tmp_path / "a.toml").write_text(FILE)
    scenario = load_scenario(tmp_path / "a.toml")
    assert [len(state) for state in scenario.initial_states] == [0, 1]
    assert load_scenario(scenario.save(tmp_path / "b.toml")) == scenario
    moved = scenario.replace(initial_states={"room": 2})
    assert load_scenario(moved.save(tmp_path / "c.toml")) == moved
    assert Scenario.model_validate_json(moved.model_dump_json()) == moved


@slow
@pytest.mark.parametrize("others", [(ROOM,), ()])
@pytest.mark.parametrize("how", [{}, {"coordination": "none"}, {"algorithm": "newton"}])
async def test_a_run_is_billed_and_saved(others, how, tmp_path):
    problem = fleet(others=others, limit=0.4)
    scenario = Scenario(problem=problem, settings=Settings(clock="virtual"), steps=3)
    twin = scenario.replace(
        problem=fleet(dummy=True, others=others, limit=0.4),
        initial_states=[0, -4][: 1 + len(others)],
    )
    run, expected = await simulate(scenario, noise=0, **how), await simulate(twin, **how)
    assert run.cost == pytest.approx(expected.cost, rel=1e-3, abs=1e-6)
    assert run.violation == pytest.approx(expected.violation, abs=1e-3)
    assert ("states.png" in [path.name for path in run.save(tmp_path)]) == bool(others)
    assert "u[pump][0]" in run.to_dataframe()
    assert "x[pump][0]" not in run.to_dataframe()
