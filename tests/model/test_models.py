import itertools
import pickle

import networkx
import numpy as np
import pydantic
import pytest
import scipy.sparse

import asyncmpc
from asyncmpc import Controller, Fault, ModelError, Network, Problem, Settings, Shared, Subsystem
from asyncmpc.energy import battery
from asyncmpc.model.wiring import Wiring
from tests.helpers.examples import NAMES, STATES, chargers, tank, tanks, virtual
from tests.helpers.random_fleets import GRAPHS


def wide(states, **fields):
    return Subsystem(A=0.5 * np.eye(states), B=np.eye(states), Q=1, R=1, **fields)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tank(A=[[1, 2, 3], [4, 5, 6]]), r"^A: expected a square matrix, got shape \(2, 3"),
        (lambda: tank(A=[[1, 2], [3]]), "^A: its rows differ in length"),
        (lambda: tank(B=[1, 2, 3]), r"^B: .*\(2, any\), got \(3,\)"),
        (lambda: tank(C=[1, 2, 3]), r"^C: .*\(any, 2\), got \(3,\)"),
        (lambda: tank(schedule={"D": [1, 2]}), "^schedule.D: unknown key; choose from x_min"),
        (lambda: tank(u_mx=1), "^u_mx: unknown key; did you mean 'u_max'"),
        (lambda: tank(x_min=3), "^x_min: 3 is above x_max = 2"),
        (lambda: tank(u_max=-np.inf), "^u_max: nothing can meet"),
        (lambda: tank(u_max=True), "^u_max: expected a real number"),
        (lambda: tank(R="1,5"), "^R: .*decimals with a point"),
        (lambda: tank(u_price=[1, 2, 3]), "^u_price: .*go in schedule.u_price"),
        (lambda: asyncmpc.Forecast(u_price=1), "^forecast.u_price: .*every="),
        (lambda: tank(d=1), "^d: .*add E"),
        (lambda: tank(name="a\x1b[31m"), "^name: .*printable"),
        (lambda: tank(compute_time=-1), "^compute_time: expected a finite number of seconds, 0 or"),
        (lambda: tank(x_polytope={"G": [[1, 1]], "h": [1, 2]}), "^x_polytope.h: expected shape"),
        (lambda: tank(schedule={"Q": [1]}), "^schedule.Q: unknown key"),
        (lambda: tank(schedule={"x_ref": [[1, 2, 3]]}), r"^schedule.x_ref: .*\(steps, 2\)"),
        (lambda: tanks().replace(subsystems=[Subsystem(A=1, B=1, Q=1)]), "R: .*is required"),
        (lambda: Shared(max=[]), "give min or max"),
        (lambda: Shared(min=[0, 0], max=[1, 1, 1]), r"^min: expected shape \(3,\)"),
        (lambda: tanks(horizon=0), "^horizon: should be greater"),
        (lambda: tanks(horizon=2.5), "^horizon: expected a whole number"),
        (lambda: tanks(D=[1, 1]), r"^subsystems\[0\].D: in 'tank1', expected one row per shared"),
        (lambda: tanks().replace(subsystems=[tank(name="a")] * 2), "2 are named 'a'"),
        (lambda: tanks().replace(subsystems=[]), "^subsystems: is empty"),
        (lambda: Settings(method="admm"), "^method: should be 'apdg', 'newton' or 'interior'"),
        (lambda: Settings(margin=0.01, terminal_margin=0.001), "^terminal_margin: .*below margin"),
        (lambda: Settings(absolute_gap=0, relative_gap=0), "^absolute_gap"),
        (lambda: Settings().model_copy(update={"clock": "wall"}), "^clock"),
        (lambda: virtual(tanks(), terminal_margin=1e-9), "terminal_margin"),
        (lambda: virtual(tanks(), margin=0.2), "^margin: .*whole limit"),
        (lambda: Network(loss=1.5), "^loss"),
        (lambda: Network(delay=float("nan")), "^delay"),
        (lambda: Network(delay=lambda: 1), r"^delay: .*\(sender, receiver, time\)"),
        (lambda: Network(edges=[(0, 1, 2)]), r"^edges\[0\]: expected a pair"),
        (lambda: Network.ring(0), "^count"),
        (lambda: Fault(), "exactly one of agent and link"),
        (lambda: Controller(tanks(), Network.ring(5)), "no subsystem 4"),
        (lambda: Controller(tanks(), Network.ring(4, delay={(0, 2): 1})), "no link from 0 to 2"),
        (lambda: Controller(tanks(), Network(faults=[Fault(agent="tank9")])), r"faults\[0\].agent"),
        (lambda: Controller(tanks(), Settings()), "^network: expected a Network"),
        (lambda: Controller("tanks"), "^problem: expected a Problem"),
        (lambda: virtual(tanks()).step_sync(STATES, time=-1), "^time"),
        (lambda: virtual(tanks()).step_sync(STATES, deadline=float("nan")), "^deadline"),
    ],
)
def test_bad_input_names_its_field(make, message):
    with pytest.raises(ModelError, match=message):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: tanks(horizon=10**9),
        lambda: tanks().replace(subsystems=[tank()] * 25_001),
        lambda: tanks().replace(subsystems=[tank()] * 5_000, horizon=500),
        lambda: tanks().replace(subsystems=itertools.repeat(tank())),
        lambda: tank(u_levels=np.arange(3e6)),
        lambda: tank(u_levels=[range(10**30)]),
        lambda: tank(u_levels=itertools.count()),
        lambda: tank(u_levels=[range(10_000)] * 10_000),
        lambda: tank(opposed_inputs=itertools.repeat((0, 1))),
        lambda: tank(laws=itertools.repeat("x_max")),
        lambda: tank(u_max=range(10**12)),
        lambda: tank(A=scipy.sparse.eye(100_000)),
        lambda: Fault(agent=0, steps=range(10**12)),
        lambda: Network(edges=[(0, 1)] * 500_001),
        lambda: wide(501),
        lambda: Problem(subsystems=[wide(100)], horizon=900, shared=Shared(max=1)),
        lambda: Shared(max=np.ones(20_001)),
        lambda: Network.ring(10**9),
        lambda: Network.complete(5_000),
        lambda: virtual(tanks().replace(subsystems=[tank()] * 2_001), method="newton"),
    ],
)
def test_sizes_past_the_stated_limits_are_refused(make):
    with pytest.raises(ModelError, match="over the limit of"):
        make()


def test_models_are_frozen_and_hold_private_copies():
    A = np.array([[0.9]])
    made = Subsystem(A=A, B=1, Q=1, R=1)
    A[0, 0] = 5
    assert made.A[0, 0] == 0.9
    with pytest.raises(ValueError, match="read-only"):
        made.A[0, 0] = 1
    with pytest.raises(pydantic.ValidationError, match="frozen"):
        made.A = A


def test_models_survive_json_and_pickle():
    problem = chargers(
        Shared(schedule={"max": [5, None]}), x_max=np.inf, schedule={"u_max": [0, 7]}
    )
    assert Problem.model_validate_json(problem.model_dump_json()) == problem
    assert Problem(**problem.model_dump()) == pickle.loads(pickle.dumps(problem)) == problem
    assert problem != chargers()


@pytest.mark.filterwarnings("error")
def test_a_scenario_survives_json():
    scenario = asyncmpc.load_scenario("ev_overnight").replace(
        network=Network.ring(8, faults=Fault(agent=1))
    )
    assert asyncmpc.Scenario.model_validate_json(scenario.model_dump_json()) == scenario


def descriptions():
    home = battery(capacity_kwh=10, max_kw=5)
    shared = Shared(max=[1, None], polytope={"G": [[1, 1]], "h": [1]}, schedule={"base": [1, 2]})
    network = Network.ring(4, delay={(0, 1): 0.1}, faults=Fault(agent=1, steps=[1]))
    return [
        home,
        home.schedule,
        shared,
        tank(estimator={"process_noise": 1, "measurement_noise": 1}),
        Problem(subsystems=[home], horizon=2, terminal="none"),
        Problem(subsystems=[Subsystem(A=0.5, B=1, Q=0, R=1)], horizon=2),  # It needs its Q of 0.
        asyncmpc.Fleet(names=["a"], horizon=2, shared=shared),
        asyncmpc.Forecast({"a": {"u_max": [1, None]}}, shared={"max": [1, 2]}),
        asyncmpc.Scenario(problem=tanks(), network=network, initial_states=STATES),
    ]


@pytest.mark.parametrize(
    "option",
    ["exclude_defaults", "exclude_unset", "exclude_none", "round_trip", "serialize_as_any"],
)
@pytest.mark.filterwarnings("error")
def test_every_description_survives_every_kind_of_dump(option):
    for model in descriptions():
        for mode in ("python", "json"):
            assert model.model_validate(model.model_dump(mode=mode, **{option: True})) == model
        assert model.model_validate_json(model.model_dump_json(**{option: True})) == model
    nonlinear = Subsystem.from_function(lambda x, u: x * u, states=2, inputs=2)
    assert Subsystem(**nonlinear.model_dump(**{option: True})) == nonlinear


def test_defaults_are_left_out_of_a_dump_even_inside_a_users_model():
    class Home(pydantic.BaseModel):
        plant: Subsystem

    home = Home(plant=Subsystem(A=np.eye(2), B=[1, 1], x_max=[1, 2], u_min=0, share=1))
    dumped = home.model_dump(mode="json", exclude_defaults=True, exclude={"plant": {"u_min"}})
    assert dumped == {"plant": {"A": [[1, 0], [0, 1]], "B": [[1], [1]], "x_max": [1, 2]}}
    assert "clock" in Settings.model_json_schema(mode="serialization")["properties"]


def test_errors_survive_pickle():
    error = pickle.loads(pickle.dumps(asyncmpc.InfeasibleError("no", rows=[1], stages=[2, 3])))
    assert (str(error), error.rows, error.stages) == ("no", (1,), (2, 3))


@pytest.mark.parametrize("graph", [*GRAPHS, "two_way_ring"])
@pytest.mark.parametrize("count", [1, 2, 3, 9, 64])
def test_ready_made_graphs_are_strongly_connected(graph, count):
    edges = getattr(Network, graph)(count).edges
    built = networkx.DiGraph(edges)
    built.add_nodes_from(range(count))
    assert len(built) == count
    assert networkx.is_strongly_connected(built)
    assert len(set(edges)) == len(edges)
    names = [f"agent {index}" for index in range(count)]
    assert tuple(Wiring(Network(graph=graph), names).delays) == edges


@pytest.mark.parametrize("name", ["two_way_ring", "two-way-ring", " Two-way ring"])
def test_a_two_way_ring_is_a_cycle(name):
    links = Wiring(Network(graph=name), NAMES).delays
    assert set(links) == set(networkx.cycle_graph(4).to_directed().edges)


def test_the_keys_of_links_survive_json():
    network = Network(graph="two_way_ring", bandwidth="1e4", loss=0.1, reliable=True)
    assert Network.model_validate_json(network.model_dump_json()) == network
    assert Network(bandwidth=float("inf")) == Network()
    with pytest.raises(Exception, match="loss: a function cannot be written as JSON"):
        Network(loss=lambda *_: 0).model_dump_json()


@pytest.mark.parametrize(
    "keys",
    [
        *({"bandwidth": each} for each in (0, -1, float("nan"), "fast", True)),
        *({"loss": each} for each in (-0.1, 2, float("nan"), True, lambda time: 0)),
        {"reliable": "very"},
    ],
)
def test_a_bad_key_of_links_is_named(keys):
    with pytest.raises(ModelError, match=f"^{next(iter(keys))}: "):
        Network(**keys)


def test_a_networkx_graph_brings_its_links_and_delays():
    graph = networkx.cycle_graph(NAMES, networkx.DiGraph)
    graph.edges["tank1", "tank2"]["delay"] = 0.5
    delays = Wiring(Network.from_graph(graph, delay=0.1), NAMES).delays
    assert delays == {(0, 1): 0.5, (1, 2): 0.1, (2, 3): 0.1, (3, 0): 0.1}
    assert len(Network.from_graph(networkx.path_graph(4)).edges) == 6


def test_reprs_are_short_and_say_what_matters():
    assert repr(tanks()) == (
        "Problem(4 subsystems (tank1, tank2, tank3, tank4), horizon=8, "
        "Shared(min=[-1.0], max=[1.0]), terminal='set')"
    )
    assert repr(Network.ring(4, delay=0.005, loss=0.1)) == "Network(4 links, delay=0.005, loss=0.1)"
    shown = repr(virtual(tanks(), method="newton").step_sync(STATES))
    assert shown.startswith("StepResult(certified, cost 137.56")
    assert "tank2: [-1.]" in shown
    assert len(shown) < 200
