"""Describing plants that act on each other."""

import numpy as np
import pytest

from asyncmpc import (
    Agent,
    Endpoints,
    Fleet,
    ModelError,
    Network,
    Problem,
    Scenario,
    Subsystem,
    experiments,
    load_scenario,
)
from asyncmpc.model.problem import who_reads
from asyncmpc.model.wiring import Wiring
from tests.helpers.examples import platoon, rooms, tank, virtual


def pair(of_van, **keys):
    """The van has two states, one input and one output. The bus has three states and two inputs."""
    van = Subsystem(name="van", A=np.eye(2), B=[0, 1], Cy=[1, 0], neighbours=of_van, **keys)
    return [van, Subsystem(name="bus", A=np.eye(3), B=np.ones((3, 2)))]


@pytest.mark.parametrize(
    ("neighbours", "field", "words"),
    [
        ({"buss": {"Cy": [1, 0, 0]}}, "neighbours.buss", "did you mean 'bus'"),
        ({"bus": {"A": np.ones((2, 2))}}, "neighbours.bus.A", r"3 states, so .* \(2, 3\)"),
        ({"bus": {"A": np.ones((3, 3))}}, "neighbours.bus.A", "one row per state"),
        ({"bus": {"B": [1, 1]}}, "neighbours.bus.B", r"2 inputs, so .* \(2, 2\)"),
        ({"bus": {"Cy": np.eye(3)}}, "neighbours.bus.Cy", "one row per output"),
        ({"bus": {"Cy": [1, 0, 0], "x0": [1, 2]}}, "neighbours.bus.x0", r"shape \(3,\)"),
        ({"bus": {"Cy": [1, 0, 0], "A": np.eye(2)}}, "neighbours.bus.Cy", "one per state"),
        ({"bus": {"B": np.eye(2), "x0": 1}}, "neighbours.bus.x0", "leave this out"),
        ({"bus": {}}, "neighbours.bus", "with A, B or Cy"),
    ],
)
def test_a_fault_names_both_subsystems(neighbours, field, words):
    with pytest.raises(ModelError, match=words) as caught:
        Problem(subsystems=pair(neighbours), horizon=3)
    assert caught.value.field.endswith(field)
    assert "'van'" in caught.value.reason
    assert "bus" in caught.value.reason


def test_what_cannot_be_made_sound_is_refused_by_name():
    reads_bus = {"bus": {"Cy": [1, 0, 0]}}
    van, bus = pair(reads_bus)
    noises = {"process_noise": 1, "measurement_noise": 1}
    attempts = {
        "estimator": lambda: van.replace(estimator=noises),
        "subsystems[0].w_max": lambda: Problem(subsystems=[van.replace(w_max=1), bus], horizon=3),
        "subsystems[1].w_max": lambda: Problem(subsystems=[van, bus.replace(w_max=1)], horizon=3),
        "terminal": lambda: Problem(subsystems=[van, bus], horizon=3, terminal="set"),
        "subsystems[0].neighbours.van": lambda: Problem(
            subsystems=pair({"van": {"Cy": [1, 0]}}), horizon=3
        ),
        "subsystems[0].neighbours": lambda: virtual(rooms(C=1, D=None), on_failure="continue"),
        "subsystems[1].neighbours": lambda: virtual(platoon(), method="newton"),
    }
    for field, attempt in attempts.items():
        with pytest.raises(ModelError) as caught:
            attempt()
        assert caught.value.field == field


async def test_an_experiment_with_apdg_refuses_them():
    with pytest.raises(ModelError, match="apdg cannot take neighbours"):
        await experiments.run("apdg", Scenario(problem=rooms()))


def test_the_defaults_follow_the_coupling():
    apart = [tank(name=name, D=None) for name in ("a", "b")]
    problem = Problem(subsystems=[*platoon(3).subsystems, *apart], horizon=4)
    assert (problem.terminal, Fleet.from_problem(problem).settings.method) == ("none", "interior")
    links = Wiring(Network(), problem.names, who_reads(problem)).delays
    one_way = [(0, 1), (1, 2), (0, 3), (0, 4), (3, 4)]
    assert set(links) == {*one_way, *((b, a) for a, b in one_way)}


def test_the_fleet_holds_who_reads_what_and_no_matrix():
    fleet = Fleet.from_problem(
        Problem(subsystems=pair({"bus": {"B": [[0, 7.5], [0, 0]], "Cy": [0, 0, 7.5]}}), horizon=3)
    )
    assert fleet.model_dump()["reads"] == {"van": {"bus": {"states": (2,), "inputs": (1,)}}}
    assert "7.5" not in fleet.model_dump_json()
    assert Fleet.model_validate_json(fleet.model_dump_json()) == fleet


@pytest.mark.parametrize(
    ("reads", "who", "words"),
    [
        ({}, 0, r"fleet.reads.van.bus: .* 'van' read .*\(2,\).* of 'bus'"),
        ({"van": {"bus": {"states": [3]}}}, 1, "'van' reads entry 3, and those of 'bus' end at 2"),
        ({"van": {"tram": {"states": [2]}}}, 0, "reads.van: no agent is named 'tram'"),
    ],
)
def test_a_lone_agent_checks_a_fleet_that_was_written_by_hand(reads, who, words):
    def build():
        fleet = Fleet(names=["van", "bus"], horizon=3, terminal="none", reads=reads)
        other, endpoints = [fleet.names[1 - who]], Endpoints(listen="tcp/127.0.0.1:7447")
        subsystem = pair({"bus": {"Cy": [0, 0, 1]}})[who]
        Agent(subsystem, fleet, hears_from=other, sends_to=other, endpoints=endpoints)

    with pytest.raises(ModelError, match=words):
        build()


@pytest.mark.parametrize("name", ["file", "column", 'no. 1 "é"'])
def test_any_name_survives_a_file(name, tmp_path):
    first = Subsystem(name=name, A=1, B=1, x0=0)
    second = Subsystem(A=1, B=1, x0=0, neighbours={name: {"A": 0.1, "B": 0.2, "x0": 20}})
    scenario = Scenario(problem=Problem(subsystems=[first, second], horizon=2))
    assert load_scenario(scenario.save(tmp_path / "two.toml")) == scenario
