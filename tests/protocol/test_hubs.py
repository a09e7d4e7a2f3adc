"""Plants that read many neighbours, whose frontal matrices must stay small."""

import pytest

from asyncmpc import Controller, ModelError, Network, Problem, Shared, Subsystem
from asyncmpc.model import sizes
from asyncmpc.protocol.interior import coupling
from tests.helpers.examples import first_states, following, virtual
from tests.helpers.random_coupled import random_run
from tests.helpers.reference import Reference, verify_binding

ROOM = Subsystem(A=0.85, B=0.7, D=1, u_min=0, u_max=3, Q=1, R=0.1, x_ref=20)


def around_halls(count, halls=1, horizon=3):
    """Each hall has `count` rooms. It also shares a wall with each other hall."""
    names = [f"hall{at}" for at in range(halls)]
    walls = {hall: [other for other in names if other != hall] for hall in names}
    for hall in names:
        for at in range(count):
            walls[hall].append(f"{hall}_room{at}")
            walls[f"{hall}_room{at}"] = [hall]
    subsystems = [
        ROOM.replace(
            name=name, x0=16 + at % 4, neighbours={each: {"A": 0.1 / len(near)} for each in near}
        )
        for at, (name, near) in enumerate(walls.items())
    ]
    return Problem(subsystems=subsystems, horizon=horizon, shared=Shared(max=1.9 * len(walls)))


@pytest.fixture
def fronts(monkeypatch):
    """How many trajectories each front has, as it is added up."""
    sum_of, counts = coupling._Multifrontal._sum_of, []

    def counted(self, frontals, trajectories):
        counts.append(len(trajectories))
        return sum_of(self, frontals, trajectories)

    monkeypatch.setattr(coupling._Multifrontal, "_sum_of", counted)
    return counts


def test_no_front_grows_with_a_hub(fronts):
    problem = around_halls(7)
    verify_binding(problem, virtual(problem).step_sync(first_states(problem)))
    assert max(fronts) == 5  # Two of a room or of the hall, two beside them, and the price.


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [
        Network(),
        Network(graph="ring"),
        Network(graph="two_way_ring"),
        Network(graph="exponential"),
        Network(delay=1, loss=0.3, reordering=0.3),
    ],
    ids=repr,
)
def test_two_hubs_keep_small_fronts_on_any_network(network, fronts):
    problem = around_halls(14, halls=2)
    controller, states = virtual(problem, network), first_states(problem)
    for time in range(2):
        result = controller.step_sync(states)
        verify_binding(problem, result, time=time)
        states = following(result)
    assert max(fronts) <= 12


@pytest.mark.slow
def test_a_hall_may_bound_its_rooms_mean_and_one_room_by_itself(fronts):
    problem = around_halls(12)
    hall, *rooms = problem.subsystems
    reads = {
        room.name: {"A": 0.01, "Cy": [[1 / 12], [float(at == 0)]]} for at, room in enumerate(rooms)
    }
    hall = hall.replace(neighbours=reads, Cy=[[0], [0]], y_max=[17.7, 17.0])
    problem = Problem(subsystems=[hall, *rooms], horizon=3, shared=problem.shared)
    result = virtual(problem).step_sync(first_states(problem))
    Reference(problem).verify(result)
    paths = result.predicted_states
    assert max(sum(paths[room.name] for room in rooms) / 12) == pytest.approx(17.7, abs=1e-6)
    assert max(fronts) < 12


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_larger_random_fleets_get_a_true_verdict(seed):
    assert random_run(seed, most=11).ending in ("certified", "refuted")


@pytest.mark.slow
def test_a_hub_is_not_refused_for_a_dense_matrix_that_it_never_holds():
    problem = around_halls(300, horizon=24)
    assert sizes.MOST_SUBSYSTEM_ENTRIES < (300 * 24) ** 2
    Controller(problem)


def test_factors_that_would_not_fit_are_refused_before_any_is_made(fronts, monkeypatch):
    problem = around_halls(7)
    controller = virtual(problem)
    monkeypatch.setattr(sizes, "MOST_FLEET_ENTRIES", 1000)
    with pytest.raises(ModelError, match=r"horizon.*coupling at one agent.*shorten the horizon"):
        controller.step_sync(first_states(problem))
    assert not fronts
