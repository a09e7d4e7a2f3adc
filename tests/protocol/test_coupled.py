"""Plants that act on each other, judged against the merged plant."""

import numpy as np
import pytest

from asyncmpc import (
    CentralController,
    ConvergenceError,
    InfeasibleError,
    Network,
    Problem,
    Shared,
    Subsystem,
    load_scenario,
)
from asyncmpc.protocol.interior import coupling
from asyncmpc.protocol.interior.sweeps import Relay
from asyncmpc.transport.channel import Channel
from tests.helpers.examples import first_states, following, platoon, rooms, virtual
from tests.helpers.random_coupled import random_run
from tests.helpers.reference import Reference, verify_binding


def first_step(problem, network=None, **settings):
    return virtual(problem, network, **settings).step_sync(first_states(problem))


def test_the_gaps_of_a_platoon_bind_and_hold():
    problem = platoon()
    result = first_step(problem)
    Reference(problem).verify(result)
    positions = np.array([path[:, 0] for path in result.predicted_states])
    assert np.abs(np.diff(positions, axis=0)).max() == pytest.approx(0.5, abs=1e-7)


@pytest.mark.parametrize(
    "network",
    [
        Network(),
        Network(graph="ring"),
        Network(graph="star"),
        Network(delay=1, loss=0.3, reordering=0.3),
    ],
    ids=repr,
)
def test_coupling_variables_are_eliminated_on_any_network(network):
    problem = rooms(5)
    verify_binding(problem, first_step(problem, network))


def test_a_bill_with_soft_bounds_rates_and_a_peak():
    keys = {"Q": 0, "R": 0, "x_min": 19, "soft_price": 2, "u_price": 0.3, "du_max": 1.5}
    problem = rooms(shared=Shared(max=9, peak_price=0.5), **keys)
    result = first_step(problem)
    optimum = verify_binding(problem, result)
    central = CentralController(problem).step_sync(first_states(problem))
    assert central.cost == pytest.approx(optimum.cost, rel=1e-7)


def test_a_terminal_cost_may_be_named():
    problem = rooms().replace(terminal="cost")
    verify_binding(problem, first_step(problem))


def test_a_plant_that_only_its_coupling_makes_unstable():
    keys = {"A": 0.9, "B": 1, "Q": 1, "R": 1, "u_min": -1, "u_max": 1, "x0": 1.2, "x_max": 1.3}
    pair = [Subsystem(name=a, neighbours={b: {"A": 0.6}}, **keys) for a, b in ("ab", "ba")]
    problem = Problem(subsystems=pair, horizon=25)  # An error grows 25,000-fold.
    result = first_step(problem)
    Reference(problem).verify(result)
    paths = Reference(problem).run(result.states, result.plans)
    assert np.abs(np.array(paths) - result.predicted_states).max() < 1e-7


def test_copies_that_differ_from_their_originals_earn_no_certificate(monkeypatch):
    def misheard(subproblem, unknowns, interface):
        error = 1e-6 * len(subproblem.ocp.coupling.readers)
        put_values(subproblem, unknowns, {k: v + error for k, v in interface.items()})

    problem, put_values = platoon(2), coupling.put_values
    controller = virtual(problem)
    states = following(controller.step_sync(first_states(problem)))
    monkeypatch.setattr(coupling, "put_values", misheard)
    result = controller.step_sync(states, trace=True)  # Only the cold start that follows can pass.
    assert not result.trace.checks[0].passed
    Reference(problem).verify(result)


@pytest.mark.slow
def test_a_warm_start_saves_iterations():
    problem, counts = rooms(), []
    for warm_start in (True, False):
        controller = virtual(problem, warm_start=warm_start)
        result = controller.step_sync(following(controller.step_sync(first_states(problem))))
        counts.append(result.qp_solves[0])
    verify_binding(problem, result)
    assert counts[0] < counts[1]


def test_no_message_grows_with_a_chain(monkeypatch):
    send, sizes = Channel.send, []

    def measured(channel, message):
        if isinstance(relay := message.body, Relay):
            sizes.extend(len(getattr(x, "interface", ())) for x in (relay.request, relay.reply))
        send(channel, message)

    monkeypatch.setattr(Channel, "send", measured)
    assert first_step(platoon(12, horizon=3)).status == "certified"
    assert max(sizes) == 4  # The values and the multipliers of two coupling variables.


@pytest.mark.slow
def test_bounds_that_only_the_neighbours_make_impossible_are_proved_so():
    problem = platoon(3)
    states = [[0, 0], [0, 0], [0, 4]]  # The last car is too fast to stop.
    assert Reference(problem).optimum(states) is None
    with pytest.raises(InfeasibleError, match=r"nearest plans miss y_min\[0\] of 'car2'") as caught:
        virtual(problem).step_sync(states)
    assert (caught.value.subsystem, caught.value.constraint) == ("car2", "y_min[0]")
    result = virtual(problem, on_failure="continue").step_sync(states)
    assert result.status == "degraded"
    assert result.shortfalls["car2"] > 0.1


@pytest.mark.slow
def test_a_limit_that_the_walls_make_impossible_is_named():
    problem = rooms(shared=Shared(max=3), x_min=16)
    with pytest.raises(InfeasibleError, match="within the limits of shared row 0") as caught:
        first_step(problem)
    assert caught.value.rows == (0,)
    with pytest.raises(InfeasibleError, match="the max of row 0"):
        first_step(rooms(C=1, D=None, shared=Shared(max=62)))


@pytest.mark.slow
def test_laws_that_contradict_each_other_give_no_plan():
    with pytest.raises(ConvergenceError):
        virtual(platoon(3, laws=["y_min", "y_max"])).step_sync([[0, 0], [0, 0], [0, 4]])


@pytest.mark.slow
def test_switched_heaters_get_the_best_moves_that_they_can_make():
    keys = {"Q": 0, "R": 0, "x_min": 18, "soft_price": 2, "u_price": 0.3}
    problem = rooms(3, shared=Shared(max=7), u_levels=[0, 3], **keys)
    result, reference = first_step(problem), Reference(problem)
    assert {move.item() for move in result.inputs} == {0, 3}
    cost, broken, totals = reference.evaluate(result.states, result.plans)
    assert (cost, broken <= 1e-7, totals.max() <= 7 + 1e-7) == (
        pytest.approx(result.cost),
        True,
        True,
    )

    def with_moves(moves):
        pinned = [
            each.replace(schedule={"u_min": [move, 0], "u_max": [move, 3]})
            for each, move in zip(problem.subsystems, moves, strict=True)
        ]
        return Reference(problem.replace(subsystems=pinned)).optimum(result.states).cost

    assert cost == pytest.approx(min(map(with_moves, [(3, 3, 0), (3, 0, 3), (0, 3, 3)])), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["platoon", "power_network"])
def test_the_shipped_plants_are_certified(name):
    scenario = load_scenario(name)
    controller, states = virtual(scenario.problem), scenario.initial_states
    for time in range(6):
        result = controller.step_sync(states)
        Reference(scenario.problem, time=time).verify(result)
        states = following(result)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_fleets_get_a_true_verdict(seed):
    assert random_run(seed).ending in ("certified", "refuted")
