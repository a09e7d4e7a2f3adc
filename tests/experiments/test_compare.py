"""Sweeps over algorithms, seeds and keys, and their plot."""

import math
import multiprocessing
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial, wraps
from pathlib import Path
from types import SimpleNamespace

import pytest
from matplotlib.figure import Figure
from pandas import DataFrame
from pandas.testing import assert_frame_equal

from asyncmpc import ModelError
from asyncmpc.algorithms import admm
from asyncmpc.experiments import compare, plot_comparison, run
from asyncmpc.paper.report import exponential
from tests.helpers.examples import STATES, on_network, scenario

RESULTS = ["ending", "time_to_accuracy", "messages", "updates", "gap", "violation"]


@pytest.mark.slow
async def test_each_row_is_one_run(capsys):
    vary = {"network.jitter": [0.0, 0.03], "solver.rest": {"none": 0}}
    table = await compare({"Newton": "newton"}, scenario(), seeds=[3, 4], vary=vary)
    assert list(table) == ["algorithm", "seed", *vary, *RESULTS]
    assert table.iloc[:, 1:4].to_numpy().tolist() == [
        [seed, jitter, "none"] for seed in (3, 4) for jitter in (0, 0.03)
    ]
    alone = await run("newton", on_network(jitter=0.03, seed=4))
    figures = [alone.time_to_accuracy, alone.messages, sum(alone.iterations), alone.gap, 0]
    assert table.iloc[3][RESULTS].tolist() == ["accurate", *figures]
    assert table["time_to_accuracy"].nunique() == 3
    assert "4 of 4 runs" in capsys.readouterr().err


async def test_any_key_of_the_scenario_can_be_varied(capsys):
    seen = []

    async def look(agent):
        await agent.respond(0)
        seen.append((agent.name, agent.now(), agent.price_size, len(agent.senders)))

    vary = {
        "subsystems.*.compute_time": [0.5],
        "problem.subsystems.tank4.compute_time": [2],
        "problem.horizon": [9],
        "network.graph": ["complete"],
        "shared.max": [2],
    }
    table = await compare({"look": look}, scenario(), [0], vary, progress=False)
    assert seen[2:] == [("tank3", 0.5, 18, 3), ("tank4", 2, 18, 3)]
    assert table["violation"][0] == 0
    assert capsys.readouterr().err == ""


@pytest.mark.slow
async def test_a_keyword_is_varied_for_the_algorithms_that_take_it(capsys):
    calls = []

    async def plain(agent, label="plain", step=None):
        if agent.name == "tank1":
            calls.append((label, step))

    class Instance:
        async def __call__(self, agent, *, step):
            await plain(agent, "instance", step)

    async def open_ended(agent, **options):
        await plain(agent, "open", **options)

    async def lacking(agent):
        await plain(agent, "lacking")

    @wraps(lacking)
    async def decorated(*arguments, **options):
        await lacking(*arguments, **options)

    algorithms = {
        "plain": plain,
        "partial": partial(plain, label="partial", step=9),
        "instance": Instance(),
        "open": open_ended,
        "lacking": decorated,
    }
    table = await compare(algorithms, scenario(), [0], {"algorithm.step": {"low": 1, "high": 2}})
    takers = list(algorithms)[:4]
    assert calls == [*((a, 1) for a in takers), ("lacking", None), *((a, 2) for a in takers)]
    assert table["algorithm"].tolist() == [*algorithms] * 2
    assert table["algorithm.step"].tolist() == ["low"] * 5 + ["high"] * 5
    assert "9 of 9 runs" in capsys.readouterr().err


@pytest.mark.slow
async def test_one_that_lacks_a_keyword_is_still_run_for_each_seed_and_scenario(capsys):
    async def idle(agent, step):
        pass

    vary = {"algorithm.step": [1, 2], "network.jitter": [0.01, 0.03]}
    table = await compare({"Newton": "newton", "idle": idle}, scenario(), [0, 1], vary)
    times = table[table["algorithm"] == "Newton"].groupby("algorithm.step")["time_to_accuracy"]
    first, second = (each.tolist() for _, each in times)
    assert (first, len(set(first))) == (second, 4)
    assert "12 of 12 runs" in capsys.readouterr().err


class Inline(Executor):
    def submit(self, work):
        (future := Future()).set_result(work())
        return future


def processes():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, Inline, processes])
@pytest.mark.slow
async def test_any_executor_gives_the_same_table(pool):
    sweep = partial(
        compare,
        {"ADMM": partial(admm, weight=0.3), "Newton": "newton"},
        on_network(graph="complete"),
        seeds=range(2),
        vary={"network.delay": [exponential]},
    )
    with pool() as executor:
        table = await sweep(executor=executor)
    assert_frame_equal(table, await sweep())
    assert table["time_to_accuracy"].nunique() == 4
    assert set(table["network.delay"]) == {"exponential"}


SCRIPT = """
import asyncio, multiprocessing
from concurrent.futures import ProcessPoolExecutor
from asyncmpc.experiments import compare
from tests.helpers.examples import scenario

def at_the_top(sender, receiver, time):
    return 0.01

if __name__ == "__main__":
    def guarded(sender, receiver, time):
        return 0.01

    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        for delay in (guarded, at_the_top):
            sweep = compare({"N": "newton"}, scenario(), [0], {"network.delay": [delay]}, pool)
            try:
                print(asyncio.run(sweep).ending[0])
            except ValueError as error:
                print(error)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "first", "second"),
    [
        ("file", "cannot import 'guarded'", "accurate"),
        ("command", "cannot import 'guarded'", "cannot import 'at_the_top'"),  # As in a notebook.
        ("input", "main script, which defines 'guarded'", "which defines 'at_the_top'"),
    ],
)
def test_a_function_that_a_process_cannot_import_is_named(tmp_path, source, first, second):
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r}){SCRIPT}"
    (file := tmp_path / "script.py").write_text(script, encoding="utf-8")
    arguments = {"file": [file], "command": ["-c", script], "input": ["-"]}[source]
    ran = subprocess.run(
        [sys.executable, *arguments], input=script, capture_output=True, text=True, check=True
    )
    lines = ran.stdout.splitlines()
    assert first in lines[0]
    assert second in lines[1]


@pytest.mark.slow
async def test_a_deadlock_is_a_row_and_any_other_error_names_its_run():
    sweep = partial(compare, {"ADMM": admm}, on_network(graph="complete"), [0])
    table = await sweep({"network.loss": [0, 0.2]})
    assert table["ending"].tolist() == ["accurate", "deadlock"]
    with ThreadPoolExecutor(1) as pool, pytest.raises(ModelError, match="network.graph='ring'"):
        await sweep({"network.graph": ["ring", "star"]}, pool)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithms": [admm]}, "^algorithms: expected a mapping"),
        ({"algorithms": {"A": "newton", "B": "newtn"}}, "did you mean 'newton'"),
        ({"seeds": 3}, r"^seeds: .*range\(10\)"),
        ({"vary": {"network.dealy": [1]}}, "^vary.*did you mean 'delay'"),
        ({"vary": {"network.delay": 0.1}}, "^vary.*expected a list"),
        ({"vary": {"network.loss": [0, 2]}}, r"^vary\['network.loss'\]: loss: should be less"),
        ({"vary": {"network.delay": [lambda *_: 1, lambda *_: 2]}}, "map a label to each"),
        ({"vary": {"network.seed": [1]}}, "give these values as seeds"),
        ({"vary": {"subsystems.tank9.R": [1]}}, "no subsystem is named 'tank9'"),
        ({"executor": SimpleNamespace(submit=id, get_executor=id)}, "^executor: .*get_executor"),
        ({"vary": {"algorithm.step": [1]}}, r"^vary\['algorithm.step'\]: no algorithm takes"),
        ({"vary": {"algorithm.agent": [1]}}, "no algorithm takes 'agent'"),
        ({"algorithms": {"A": admm}, "vary": {"algorithm.wieght": [1]}}, "did you mean 'weight'"),
        ({"algorithms": {"A": "apdg"}, "vary": {"algorithm.step": [1]}}, 'key of "settings"'),
        ({"vary": {"algorithm": [admm]}}, 'as in "algorithm.step"'),
        ({"steps": 0}, "^steps"),
        ({"observer_stops": "no"}, "^observer_stops"),
        ({"executor": 2}, "^executor: expected a concurrent.futures executor"),
        ({"executor": ProcessPoolExecutor(1)}, "^executor: .*'A' cannot be sent to a process"),
    ],
)
async def test_bad_arguments_are_named_before_any_run(arguments, message):
    async def never(agent):
        pytest.fail("a run began")

    with pytest.raises(ModelError, match=message):
        await compare(**{"algorithms": {"A": never}, "scenario": scenario()} | arguments)


def test_the_plot_shows_median_range_and_failures():
    times = {("A", 0.1): [1, 2, 6], ("A", 0.2): [3, 4, 5], ("B", 0.2): [7, math.inf, math.inf]}
    table = DataFrame(
        {"algorithm": label, "seed": seed, "network.delay": delay, "time_to_accuracy": value}
        for (label, delay), values in times.items()
        for seed, value in enumerate(values)
    )
    table["added"] = range(len(table))
    ax = plot_comparison(table, ax=Figure().add_subplot())
    assert [each.get_segments()[0][:, 1].tolist() for each in ax.collections] == [
        [1, 6],
        [3, 5],
        [7, 7],
    ]
    assert [line.get_ydata()[0] for line in ax.lines if len(line.get_ydata()) == 1] == [2, 4]
    assert [text.get_text() for text in ax.texts] == ["×2"]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.1", "0.2"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["A", "B"]
    with pytest.raises(ModelError, match="^column: .*did you mean 'messages'"):
        plot_comparison(table, "message")


async def test_none_is_a_case_of_its_own_and_a_key_with_no_effect_is_refused():
    table = await compare({"A": "newton"}, scenario(), [0], {"settings.rest": [None, 0]})
    assert table.groupby("settings.rest", sort=False).size().to_dict() == {"None": 1, 0: 1}
    with pytest.raises(ModelError, match='vary "initial_states"'):
        await compare(
            {"A": "newton"},
            scenario().replace(initial_states=STATES),
            [0],
            {"subsystems.*.x0": [0]},
        )
