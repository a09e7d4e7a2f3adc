"""All that `asyncmpc paper` measures and draws, as docs/explanation/paper.md shows it.

There are three parts, which run side by side in processes: the findings of `findings.py`, a race of
all methods under several kinds of delay, and the paper's four figures.
"""

import asyncio
import math
import multiprocessing
import os
import signal
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from asyncmpc import algorithms
from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.experiments.comparison import RunCounter, Trial, run_jobs, tabulate
from asyncmpc.experiments.plots import plot_comparison
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.settings import Method
from asyncmpc.model.wiring import Wiring
from asyncmpc.paper.baselines import apdg_in_lockstep, asynchronous, psdg
from asyncmpc.paper.findings import FINDINGS, ONE_SLOW_AGENT, PSDG_GAIN, certified_step, tanks
from asyncmpc.results.plotting import finish, legend_beside, new_figure, save_png
from asyncmpc.results.trajectory import Trajectory, stacked
from asyncmpc.simulation import simulate
from asyncmpc.writing import write_csv

if TYPE_CHECKING:
    from pandas import DataFrame

T = TypeVar("T")

# More processes would gain nothing: each takes a second or two to start, and with this many the
# longest single part decides the time.
_MOST_PROCESSES = 6


class Measurement(NamedTuple):
    topic: str
    quantity: str
    value: str


async def write_report(folder: Path, seeds: int) -> tuple[list[Measurement], list[Path]]:
    """What was measured, and the files that were written."""
    trials = _race_trials(seeds)
    drawings = [partial(_finished, _write_figures, limit, folder) for limit in (1.0, 1.5)]
    findings = [partial(_finished, finding) for finding in FINDINGS.values()]
    runs = [trial.scores_sync for trial in trials]

    processes = min(os.cpu_count() or 1, _MOST_PROCESSES)
    with (
        ProcessPoolExecutor(
            processes, multiprocessing.get_context("spawn"), _set_up_worker
        ) as pool,
        RunCounter(len(drawings) + len(findings) + len(runs)) as counter,
    ):
        drawn, found, scores = await asyncio.gather(
            run_jobs(drawings, pool, counter),
            run_jobs(findings, pool, counter),
            run_jobs(runs, pool, counter),
        )

    measured = [
        Measurement(topic, quantity, value)
        for topic, values in zip(FINDINGS, found, strict=True)
        for quantity, value in values.items()
    ]
    race = tabulate(trials, scores)
    for case, rows in race.groupby("case", sort=False):
        medians = rows.groupby("algorithm", sort=False)["time_to_accuracy"].median()
        topic = f"Time, {case}"
        measured += [Measurement(topic, str(name), f"{s:.2f} s") for name, s in medians.items()]
    written = [path for paths in drawn for path in paths]
    written.append(_write_race(race, folder / "race.png"))
    written.append(write_csv(folder / "race.csv", [list(race), *race.itertuples(index=False)]))
    written.append(write_csv(folder / "measurements.csv", [Measurement._fields, *measured]))
    return measured, written


def _finished(work: Callable[..., Coroutine[None, None, T]], *arguments: Any) -> T:
    return asyncio.run(work(*arguments))


def _set_up_worker() -> None:
    threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # On Ctrl-C, end at once and with no traceback.


# --- The race: does asynchrony pay?


# The paper's delay in seconds, which is also the mean of each random kind.
_MEAN_DELAY = 0.0661
# Each link of the paper's graph, as the positions of its sender and its receiver.
_PAPERS_LINKS = [(0, 1), (1, 3), (3, 0), (2, 1), (3, 2), (0, 2), (2, 0)]
# How many times longer the one slow link takes. The one slow agent is as much slower.
_SLOWDOWN = 10
# Virtual seconds for one run, which let even the slowest method finish.
_TIME_LIMIT = 1000


def uniform(sender: str, receiver: str, time: float, rng: np.random.Generator) -> float:
    return rng.uniform(0, 2 * _MEAN_DELAY)


def exponential(sender: str, receiver: str, time: float, rng: np.random.Generator) -> float:
    return rng.exponential(_MEAN_DELAY)


def log_normal(sender: str, receiver: str, time: float, rng: np.random.Generator) -> float:
    """With σ = 1, whose mean is e^(μ + ½)."""
    return rng.lognormal(math.log(_MEAN_DELAY) - 0.5, 1)


_RANDOM_DELAYS = {"uniform": uniform, "exponential": exponential, "log-normal": log_normal}


def _cases(scenario: Scenario, seeds: int) -> Iterator[tuple[str, Scenario]]:
    """Each case's name and scenario. One with no chance in it needs only one seed."""
    network = scenario.network
    yield "constant", scenario
    for name, delay in _RANDOM_DELAYS.items():
        for seed in range(seeds):
            yield name, scenario.replace(network=network.replace(delay=delay, seed=seed))
    links = Wiring(network, scenario.problem.names).delays
    for seed, slow in enumerate(_PAPERS_LINKS[:seeds]):  # Here the seed says which link it is.
        delays = dict.fromkeys(links, _MEAN_DELAY) | {slow: _SLOWDOWN * _MEAN_DELAY}
        with_slow_link = network.replace(delay=delays, seed=seed)
        yield "one link 10 × slower", scenario.replace(network=with_slow_link)
    yield "one agent 10 × slower", scenario.replace(problem=tanks(1.0, ONE_SLOW_AGENT).problem)


def _race_trials(seeds: int) -> list[Trial]:
    """Every run of the race. Each is of the first step at limit 1.0."""
    paced = tanks(1.0, rest=None)
    restless = tanks(1.0, rest=0)
    # With each of the paper's links doubled, everyone hears everyone.
    two_way = paced.replace(network=paced.network.replace(edges=None, graph="complete"))
    entrants: Sequence[tuple[str, Algorithm | Method, Scenario]] = [
        ("APDG with no rest", "apdg", restless),
        ("APDG", "apdg", paced),
        ("APDG in lockstep", apdg_in_lockstep, paced),
        ("ADMM (two-way links)", algorithms.admm, two_way),
        ("Fast dual gradient (two-way links)", algorithms.fast_dual_gradient, two_way),
        ("PSDG", algorithms.psdg, paced),
    ]
    return [
        Trial(
            {"algorithm": label, "seed": each.network.seed, "case": case},
            algorithm,
            each,
            _TIME_LIMIT,
        )
        for label, algorithm, scenario in entrants
        for case, each in _cases(scenario, seeds)
    ]


def _write_race(table: "DataFrame", path: Path) -> Path:
    figure = new_figure(10, 4.6, shown=False)
    ax = plot_comparison(table, ax=figure.add_subplot())
    ax.set_xlabel("delays")
    legend_beside(ax)
    figure.suptitle(f"Limit 1.0: median and range over {table['seed'].nunique()} seeds")
    return save_png(figure, path)


# --- The paper's four figures, for one limit


# Solve times are compared over this many steps, since each costs a run of every method.
_TIMED_STEPS = 8
# The timeline shows no more than this of a step, or single updates could not be told apart.
_SHOWN_SECONDS = 0.6


async def _write_figures(limit: float, folder: Path) -> list[Path]:
    scenario = tanks(limit, warm_start=False)
    run = await simulate(scenario)
    alone = await simulate(scenario, coordination="none")
    figures = {
        "activation": await _activation(scenario),
        "solve_time": await _solve_times(run),
        "constraint": stacked(run, ["shared", "inputs"], alone, shown=False),
        "states": stacked(run, ["states"], None, shown=False),
    }
    beta = scenario.settings.step_size
    for figure in figures.values():
        figure.suptitle(f"Limit {limit}, {f'β = {beta}' if beta else 'automatic step'}")
    return [save_png(each, folder / f"{name}_{limit}.png") for name, each in figures.items()]


async def _activation(scenario: Scenario) -> Figure:
    as_shipped = scenario.settings.replace(reuse_active_set=False)
    result = await certified_step(scenario.replace(settings=as_shipped), trace=True)
    assert result.trace is not None
    figure = new_figure(9, 3.4, shown=False)
    ax = result.trace.plot_timeline(figure.add_subplot())
    legend_beside(ax)
    for bar in ax.patches:  # So that updates that follow at once can be counted.
        bar.set_edgecolor("white")
    ax.set_xlim(-0.01, min(result.solve_time, _SHOWN_SECONDS) + 0.01)
    return figure


async def _solve_times(run: Trajectory) -> Figure:
    """Each method starts cold from the states that the certified closed loop visited."""
    visited = [run.scenario.replace(initial_states=r.states) for r in run.results[:_TIMED_STEPS]]
    curves = {
        "APDG to true accuracy": [(await asynchronous(s)).time_to_accuracy for s in visited],
        "PSDG to true accuracy": [
            (await psdg(s, gain=PSDG_GAIN)).time_to_accuracy for s in visited
        ],
        "APDG to the certificate": run.solve_times[:_TIMED_STEPS].tolist(),
    }
    figure = new_figure(8.5, 3.8, shown=False)
    ax = figure.add_subplot()
    for (label, seconds), style in zip(curves.items(), ("o-", "x--", "s:"), strict=True):
        ax.semilogy(np.arange(len(seconds)), seconds, style, label=label, markersize=7)
    finish(ax, "time (steps)", "solve time (s)")
    return figure
