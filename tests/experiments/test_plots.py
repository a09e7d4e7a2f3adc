"""The convergence plot, what counts as a success in a plot, and where legends go."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from pandas import DataFrame

from asyncmpc import ModelError, simulate
from asyncmpc.experiments import StudyResult, plot_comparison, plot_convergence, run
from asyncmpc.experiments.result import Row
from tests.helpers.examples import scenario

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def result(gaps, violations=None, ending="accurate", time_to_accuracy=1.0):
    pairs = enumerate(zip(gaps, violations or [0] * len(gaps), strict=True), 1)
    rows = [Row(k, 2 * k, 3 * k, 4 * k, *values) for k, values in pairs]
    return StudyResult("mine", ending, 0, 0, 0, time_to_accuracy, 0, (), (), (), None, _rows=rows)


def one_axes():
    return Figure().add_subplot()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax, style="None", marker="None"):
    """The points of the lines in one style."""
    lines = [
        each for each in ax.lines if (each.get_linestyle(), each.get_marker()) == (style, marker)
    ]
    return [(x, y) for line in lines for x, y in line.get_xydata() if not math.isnan(y)]


@pytest.mark.parametrize(
    ("x", "unit"), [("time", 1), ("updates", 2), ("messages", 3), ("bytes", 4)]
)
def test_both_quantities_are_drawn_against_any_effort(x, unit):
    gap, violation = plot_convergence(result([8, 4], [2, 1]), x, Figure().subplots(2))
    assert drawn(gap, "-") == [(unit, 8), (2 * unit, 4)]
    assert drawn(violation, "-") == [(unit, 2), (2 * unit, 1)]
    assert (gap.get_yscale(), violation.get_yscale(), gap.get_xscale()) == ("log", "log", "linear")
    assert x in violation.get_xlabel()


def test_one_axes_takes_both_and_a_second_call_adds_to_it():
    ax = one_axes()
    assert plot_convergence({"$A": result([8], [2])}, ax=ax) is ax
    plot_convergence({0.5: result([4], [1])}, ax=ax)
    assert (drawn(ax, "-"), drawn(ax, "--")) == ([(1, 8), (1, 4)], [(1, 2), (1, 1)])
    assert legend_of(ax) == [r"\$A: accurate", "violation", "0.5: accurate"]
    assert len({line.get_color() for line in ax.lines if len(line.get_xdata())}) == 2


def test_a_negative_gap_is_dotted_and_zeros_lie_below_all_values():
    gap, violation = plot_convergence(result([8, 4, -2, -1], [3, 0, 1e-16, 0]))
    assert (drawn(gap, "-"), drawn(gap, ":")) == ([(1, 8), (2, 4)], [(2, 4), (3, 2), (4, 1)])
    assert legend_of(gap) == ["mine: accurate", "gap below 0, by its size"]
    assert legend_of(violation) == ["0, in the grey band"]
    zeros = drawn(violation, marker="|")
    assert [x for x, _ in zeros] == [2, 3, 4]
    low, high = np.log(violation.get_ylim())
    height = np.exp(low + zeros[0][1] * (high - low))
    assert height < min(3, *violation.get_yticks(), *violation.get_yticks(minor=True))
    assert drawn(violation, "-")[:3] == [(1, 3), (2, 3), (2, 0)]


@pytest.mark.parametrize("gaps", [[0, 0], [1, math.inf], [math.nan], [-1]])
@pytest.mark.slow
def test_a_history_with_little_to_show_still_draws(gaps):
    gap, violation = plot_convergence(result(gaps), ax=Figure().subplots(2))
    gap.figure.draw_without_rendering()
    assert 0 < gap.get_ylim()[0] < gap.get_ylim()[1] < math.inf
    assert len(drawn(violation, marker="|")) == len(gaps)


@pytest.mark.parametrize(
    ("ending", "time_to_accuracy", "words", "marker"),
    [
        ("accurate", 1, "accurate", "o"),
        ("stopped", 1, "stopped, accurate", "o"),
        ("stopped", math.inf, "stopped, not accurate", "X"),
        ("out of time", 1, "out of time", "X"),
        ("diverged", math.inf, "diverged", "X"),
    ],
)
def test_only_a_real_success_is_marked_as_one(ending, time_to_accuracy, words, marker):
    ran = result([1, 1e-9], [1, 1e-9], ending, time_to_accuracy)
    ax = plot_convergence([ran], ax=one_axes())
    assert legend_of(ax)[0] == f"mine: {words}"
    assert {line.get_marker() for line in ax.lines} == {"None", marker}

    row = {"algorithm": "A", "ending": ending, "time_to_accuracy": time_to_accuracy, "cost": 7}
    times = plot_comparison(DataFrame([row]), ax=one_axes())
    assert [text.get_text() for text in times.texts] == ([] if marker == "o" else ["×1"])
    costs = plot_comparison(DataFrame([row]), "cost", one_axes())
    assert [y for _, y in drawn(costs, marker="o")] == [7]
    assert ("hollow: not accurate" in legend_of(costs)) == (marker == "X")


def test_like_names_are_told_apart_and_a_long_run_does_not_squeeze_a_short_one():
    gap, _ = plot_convergence([result([1]), result([1] * 40)], ax=Figure().subplots(2))
    assert legend_of(gap) == ["mine [0]: accurate", "mine [1]: accurate"]
    assert gap.get_xscale() == "log"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"results": []}, "^results: expected"),
        ({"results": {"A": SimpleNamespace()}}, "^results: expected"),
        ({"results": DataFrame({"gap": [1]})}, "^results: expected"),
        ({"x": "byte"}, "^x: .*did you mean 'bytes'"),
        ({"ax": Figure().subplots(3)}, "^ax: expected one Axes, or a pair"),
        ({"ax": Figure()}, "^ax: expected one Axes, or a pair"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(arguments, message):
    with pytest.raises(ModelError, match=message):
        plot_convergence(**{"results": result([1])} | arguments)
    assert not pyplot.get_fignums()


def test_only_closed_loops_have_a_cost_to_draw():
    with pytest.raises(ModelError, match="^column: only closed loops"):
        plot_comparison(DataFrame({"algorithm": ["A"], "gap": [1]}), "cost")


@pytest.mark.slow
async def test_every_plot_keeps_its_legend_within_given_axes_and_beside_its_own():
    ran = await run("newton", scenario())
    loop = await simulate(scenario(), steps=1, coordination="central")
    table = DataFrame({"algorithm": [f"algorithm {k}" for k in range(20)], "gap": 1})
    plots = [
        lambda ax: plot_comparison(table, "gap", ax),
        lambda ax: loop.plot_shared(ax=ax),
        lambda ax: ran.trace.plot_price_error(ax=ax),
        ran.trace.plot_timeline,
        ran.trace.plot_graph,
        lambda ax: plot_convergence({"a rather long name for a small panel": ran}, ax=ax),
    ]
    figure = Figure(figsize=(8, 5), layout="constrained")
    for plot, ax in zip(plots, figure.subplots(2, 3).flat, strict=True):
        plot(ax)
    figure.draw_without_rendering()
    for ax in figure.axes:
        assert ax.bbox.count_contains(ax.get_legend().get_window_extent().corners()) == 4
    own = loop.plot_shared()
    assert own.get_legend().get_window_extent().x0 >= own.bbox.x1


def test_where_no_time_passed_the_updates_take_its_place():
    instant = StudyResult(
        "mine", "stopped", 0, 0, 0, 1, 0, (), (), (), None, _rows=[Row(0, 4, 0, 0, 1, 1)]
    )
    assert "pdates" in plot_convergence(instant, ax=one_axes()).get_xlabel()
