"""What passes between the library and its host: warnings, others' objects, JSON and CSV."""

import csv
import re
import threading
from pathlib import Path

import control
import networkx
import numpy as np
import pytest
import scipy.signal

import asyncmpc
from asyncmpc import ModelError, Network, Subsystem, split_system
from asyncmpc.local.lqr import lqr
from asyncmpc.results.plotting import new_figure, save_png
from asyncmpc.writing import write_csv


def test_only_the_command_line_touches_the_warning_filters():
    """They belong to the process, so two threads that save and restore them corrupt them."""
    root, words = (
        Path(asyncmpc.__file__).parent,
        ("catch_warnings", "filterwarnings", "simplefilter"),
    )
    found = [p for p in root.rglob("*.py") if any(w in p.read_text("utf-8") for w in words)]
    assert found == [root / "cli" / "__init__.py"]


@pytest.mark.filterwarnings("error")
def test_a_hopeless_riccati_equation_is_refused_without_warnings():
    with pytest.raises(ModelError, match="badly conditioned"):
        lqr(*(np.array([[each]]) for each in (1e200, 1e-200, 1.0, 1.0)))


@pytest.mark.filterwarnings("error")
def test_letters_that_the_font_lacks_are_saved_without_warnings(tmp_path):
    figure = new_figure(2, 2, shown=False)
    label = figure.text(0, 0, "Süd 水槽\nλ")
    save_png(figure, tmp_path / "plot.png")
    assert label.get_text() == "Süd □□\nλ"


@pytest.mark.parametrize("kind", [networkx.Graph, networkx.DiGraph, networkx.MultiGraph])
def test_a_graph_may_hold_what_cannot_be_copied(kind):
    graph = kind(lock=threading.Lock())
    graph.add_node("a", lock=threading.Lock())
    graph.add_edges_from([("a", "b"), ("b", "a")], delay=0.5, lock=threading.Lock())
    assert Network.from_graph(graph).delay == {("a", "b"): 0.5, ("b", "a"): 0.5}


@pytest.mark.parametrize(
    "delay", [0.5, {}, {(0, 1): 0.1, (1, 0): 0.2}, {("a,b", "c"): 0.1, ("0", 1): 0.2}]
)
@pytest.mark.filterwarnings("error")
def test_delays_survive_a_dump(delay):
    network = Network(delay=delay)
    assert Network.model_validate_json(network.model_dump_json()) == network
    assert Network(**network.model_dump(mode="json")) == network
    assert network.model_dump()["delay"] == delay


def test_delays_that_json_cannot_hold_are_explained():
    with pytest.raises(ModelError, match=r"delay: expected \[sender, receiver, seconds\]"):
        Network(delay=[["a", "b"]])
    with pytest.raises(ValueError, match="delay: a function cannot be written as JSON"):
        Network(delay={(0, 1): lambda sender, receiver, time: 0}).model_dump_json()


def test_an_unspecified_timebase_is_not_called_continuous():
    system = control.ss(-1, 1, 1, 0, None)
    with pytest.raises(ModelError, match="system.dt: .*continuous or discrete.*dt=True"):
        Subsystem.from_system(system, Q=1, R=1)
    with pytest.warns(UserWarning, match="taken as continuous"):
        sampled = Subsystem.from_system(system, sample_time=1, Q=1, R=1)
    np.testing.assert_allclose(sampled.A, np.exp(-1))


@pytest.mark.parametrize("kind", ["states", "inputs", "outputs"])
@pytest.mark.parametrize("label", ["a", "b"])
def test_a_repeated_label_leaves_only_positions(kind, label):
    system = control.ss(np.diag([0.1, 0.2, 0.3]), np.eye(3), np.eye(3), 0, 1, **{kind: [*"aab"]})
    parts = {f"p{at}": {"states": at, "inputs": at, "outputs": at} for at in range(3)}
    assert [each.A.item() for each in split_system(system, parts)] == [0.1, 0.2, 0.3]
    parts["p2"][kind] = label
    with pytest.raises(ModelError, match=f"^parts.p2.{kind}: .*repeats a label.*'{label}'"):
        split_system(system, parts)


@pytest.mark.parametrize(
    "system",
    [
        control.tf(1, [1, 1]),
        scipy.signal.lti([1], [1, 1]),
        scipy.signal.lti([], [-1], 1),
        control.nlsys(lambda t, x, u, params: u - np.sin(x), states=1, inputs=1, dt=0),
    ],
)
def test_the_call_that_a_refusal_suggests_works(system):
    parts = {"all": {"states": 0, "inputs": 0}}
    with pytest.raises(ModelError, match="^system: expected a state-space model") as refusal:
        split_system(system, parts, 1)
    (call,) = re.findall(r"[\w.]+\(.*?\)", str(refusal.value))
    converted = eval(call, {"control": control, "system": system, "x0": [0], "u0": [0]})
    assert split_system(converted, parts, 1)[0].A.item() == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("system", "hint"),
    [
        (control.tf([[[1], [1]]], [[[1, 1], [1, 2]]]), "install slycot"),
        (control.tf([1, 0, 0], [1, 1]), "more zeros than poles"),
        (control.frd([1, 2], [1, 2]), "fit a model"),
        ((1, 1, 1, 0), r"Subsystem\(A=A, B=B\)"),
        (np.add, "from_function"),
    ],
)
def test_what_control_cannot_convert_gets_another_hint(system, hint):
    with pytest.raises(ModelError, match=f"^system: .*{hint}"):
        Subsystem.from_system(system, 1)


@pytest.mark.parametrize(
    "arguments", ["t, x", "t, y", "_t, state", "time, level", "t, x, u=0", "t, h, u", "t, y, *rest"]
)
def test_a_function_that_takes_the_time_first_is_refused(arguments):
    wrong = eval(f"lambda {arguments}: 0")
    with pytest.raises(ModelError, match=r"^f: .*of \(x, u\), .*the time first"):
        Subsystem.from_function(wrong, states=1, inputs=1)
    with pytest.raises(ModelError, match=r"^jacobian: .*of \(x, u, d\), .*the time first"):
        Subsystem.from_function(lambda *_: 0, states=1, inputs=1, disturbances=1, jacobian=wrong)


@pytest.mark.parametrize("arguments", ["t, u", "t, power", "T, x", "time, u", "x, t", "y, x", "*t"])
def test_other_names_are_the_users_own_affair(arguments):
    f = eval(f"lambda {arguments}: 0")
    assert Subsystem.from_function(f, states=1, inputs=1).function.f is f


@pytest.mark.parametrize(
    ("cell", "written"),
    [
        ("x[b;=1+1;c][0]", "x[b;'=1+1;c][0]"),
        ("x[b;'=1+1;c][0]", "x[b;''=1+1;c][0]"),
        ('a; "@b";+c', "a;' \"@b\";'+c"),
        ("a\t-b\n＝c", "a\t'-b\n'＝c"),
        ("-0.67, +0.2", "'-0.67, +0.2"),
        ("=1", "'=1"),
        *[(same, same) for same in ("x[-a][0]", "x[a-b; c, =d][0]", "x[Süd's][0]", "-1.5e-3", "")],
        (-0.5, "-0.5"),
    ],
)
def test_no_cell_can_become_a_formula(tmp_path, cell, written):
    with write_csv(tmp_path / "t.csv", [["a", cell]]).open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [["a", written]]
