"""One large model, split into subsystems."""

import control
import numpy as np
import pytest

from asyncmpc import ModelError, Problem, split_system
from tests.helpers.reference import Reference

# Three masses in a row. The first and the last are driven, and a wind pushes the last.
A = np.kron([[0, 1], [0, 0]], np.eye(3)) + np.kron(
    [[0, 0], [1, 0]], [[-2, 1, 0], [1, -2, 1], [0, 1, -2]]
)
B = np.array([[0, 0, 0]] * 3 + [[1, 0, 0], [0, 0, 0], [0, 1, 0.5]])
MASSES = control.ss(A, B, [[1, -1, 0, 0, 0, 0]], 0, inputs=["left", "right", "wind"])


def parts(**changes):
    wind = {"disturbances": "wind", "d": 0.3}
    usual = {
        "a": {"states": [0, 3], "inputs": "left", "outputs": 0, **wind},
        "b": {"states": [1, 4], **wind},
        "c": {"states": [2, 5], "inputs": [1], "Q": 2, **wind},
    }
    return {name: keys | changes.get(name, {}) for name, keys in usual.items()}


def next_state(subsystems, state, move):
    plans = [np.full((1, 1), each) for each in (move[0], 0, move[1])]
    paths = Reference(Problem(subsystems=subsystems, horizon=1)).run(state.reshape(2, 3).T, plans)
    return np.array([path[1] for path in paths]).T.ravel()


def test_together_they_are_the_model_discretised_exactly():
    state, move, whole = np.arange(6.0) ** 2, np.array([1, -2, 0.3]), control.c2d(MASSES, 0.2)
    for subsystems in (split_system(MASSES, parts(), 0.2), split_system(whole, parts())):
        assert next_state(subsystems, state, move) == pytest.approx(
            whole.A @ state + whole.B @ move
        )
    a, b, c = subsystems
    assert (a.Cy.tolist(), a.neighbours["b"].Cy.tolist()) == ([[1, 0]], [[-1, 0]])
    assert (b.u_min, b.u_max, c.Q[0, 0]) == (0, 0, 2)


def test_kept_sparse_they_have_only_the_neighbours_of_the_continuous_model():
    subsystems = split_system(MASSES, parts(), 0.02, keep_sparse=True)
    assert [list(each.neighbours) for each in subsystems] == [["b"], ["a", "c"], ["b"]]
    state, move, whole = np.ones(6), np.array([1, -2, 0.3]), control.c2d(MASSES, 0.02)
    exact = whole.A @ state + whole.B @ move
    assert next_state(subsystems, state, move) == pytest.approx(exact, abs=1e-3)


def test_a_parts_first_state_is_what_its_neighbours_assume_of_it():
    a, _, _ = split_system(MASSES, parts(b={"x0": [2, 3]}), 0.2)
    assert (a.neighbours["b"].x0.tolist(), a.neighbours["c"].x0) == ([2, 3], None)


def test_a_pair_is_discrete_unless_it_has_a_sample_time():
    one = {"only": {"states": 0, "inputs": 0}}
    assert split_system((-1, 2), one)[0].A == -1
    assert pytest.approx(np.exp(-0.5)) == split_system((-1, 2), one, 0.5)[0].A


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"b": {"states": [1]}}, "parts: nobody has state 4"),
        ({"b": {"states": [1, 4, 3]}}, "parts.b.states: state 3 belongs to 'a' and 'b'"),
        ({"b": {"states": [1, 6]}}, "parts.b.states: there is no entry 6"),
        ({"b": {"states": []}}, "parts.b.states: a subsystem needs a state"),
        ({"a": {"inputs": "lfet"}}, "parts.a.inputs: .* did you mean 'left'"),
        ({"a": {"inputs": []}}, "parts: nobody has input 0"),
        ({"b": {"inputs": "wind"}}, "parts.b.inputs: input 2 is a disturbance too"),
        ({"b": {"disturbances": [], "d": None}}, "parts.b.disturbances: disturbance 2 acts on 'b'"),
        ({"b": {"u_max": 1}}, "parts.b.u_max: the part has no input"),
        ({"a": {"A": 1}}, "parts.a.A: follows from the system"),
        ({"a": {"dead_time": 2}}, "parts.a.dead_time: would not delay"),
        ({"c": {"umax": 1}}, "parts.c.umax: unknown key"),
    ],
)
def test_nothing_of_the_model_is_dropped_in_silence(changes, words):
    with pytest.raises(ModelError, match=words):
        split_system(MASSES, parts(**changes), 0.2)


def test_an_output_cannot_hold_a_neighbours_input():
    direct = control.ss(A, B, MASSES.C, [[0, 1, 0]], inputs=MASSES.input_labels)
    with pytest.raises(ModelError, match="parts.a.outputs: input 1 enters them directly"):
        split_system(direct, parts(), 0.2)
