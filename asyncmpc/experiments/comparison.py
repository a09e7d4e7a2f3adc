"""Run several algorithms over seeds and variations of a scenario, and tabulate the results."""

import asyncio
import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from asyncmpc.errors import DeadlockError, ModelError
from asyncmpc.experiments.agent import Algorithm
from asyncmpc.experiments.counter import RunCounter
from asyncmpc.experiments.running import run, study_settings
from asyncmpc.experiments.variations import variations
from asyncmpc.model.base import checked, positive, require_kind, whole_number
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.settings import Method

if TYPE_CHECKING:
    from pandas import DataFrame

T = TypeVar("T")


class Figures(NamedTuple):
    """The columns that a run fills in. A deadlock leaves the figures unknown."""

    ending: str
    time_to_accuracy: float = math.inf
    messages: float = math.nan
    updates: float = math.nan
    gap: float = math.nan
    violation: float = math.nan


@dataclass(frozen=True)
class Trial:
    """One run of a comparison, in a form that can be sent to another process."""

    labels: dict[str, object]  # The columns that say which run it is.
    algorithm: Algorithm | Method
    scenario: Scenario
    time_limit: float

    async def figures(self) -> Figures:
        try:
            with self.named_in_errors():
                result = await run(self.algorithm, self.scenario, self.time_limit)
        except DeadlockError:  # It is a finding, as when a synchronous method meets loss.
            return Figures("deadlock")
        return Figures(
            ending=result.ending,
            time_to_accuracy=result.time_to_accuracy,
            messages=result.messages,
            updates=sum(result.iterations),
            gap=result.gap,
            violation=result.violation,
        )

    def figures_sync(self) -> Figures:
        """For a worker. Its own thread may be running an event loop already, so use another."""
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, self.figures()).result()

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            which = ", ".join(f"{key}={label!r}" for key, label in self.labels.items())
            error.add_note(f"This was the run with {which}.")
            raise


async def compare(
    algorithms: Mapping[str, Algorithm | Method],
    scenario: Scenario,
    seeds: Iterable[int] = range(10),
    vary: Mapping[str, Iterable[Any]] | None = None,
    executor: Executor | None = None,
    *,
    time_limit: float = 300,
    progress: bool = True,
) -> "DataFrame":
    """`run` every algorithm with every seed, on every variation of the scenario.

    Parameters
    ----------
    algorithms
        A mapping from labels to whatever `run` takes.
    seeds
        Each replaces the network's seed, which also fixes every `agent.rng`.
    vary
        A mapping from dotted keys of the scenario, such as `"network.delay"` or
        `"problem.subsystems.tank4.compute_time"`, to their values. Those are a list, or a mapping
        from labels to values. Every combination is run.
    executor
        Any `concurrent.futures` executor, to which whole runs are sent. By default they take
        turns in this event loop.
    time_limit
        For each run.
    progress
        Count the runs on standard error.

    Returns
    -------
    DataFrame
        A row per run, with `algorithm`, `seed`, the varied keys, `ending`, `time_to_accuracy`,
        `messages`, `updates`, `gap` and `violation`. The `ending` is that of a `StudyResult`, or
        `"deadlock"`. `plot_comparison` draws the table.
    """
    trials = plan_trials(algorithms, scenario, seeds, vary or {}, time_limit)
    with RunCounter(len(trials), shown=progress) as counter:
        if executor is None:
            figures = []
            for trial in trials:
                figures.append(await trial.figures())
                counter.advance()
        else:
            _require_usable(executor, trials)
            jobs = [trial.figures_sync for trial in trials]
            figures = await run_jobs(jobs, executor, counter)
    return tabulate(trials, figures)


def plan_trials(
    algorithms: Mapping[str, Algorithm | Method],
    scenario: Scenario,
    seeds: Iterable[int],
    vary: Mapping[str, Iterable[Any]],
    time_limit: float,
) -> list[Trial]:
    """Every argument is checked here, so that no bad one shows only after hours of runs."""
    if not isinstance(algorithms, Mapping) or not algorithms:
        reason = 'expected a mapping from labels to algorithms, such as {"APDG": "apdg"}'
        raise ModelError(reason, "algorithms")
    require_kind(scenario, Scenario, "scenario")
    given = seeds if isinstance(seeds, Iterable) else ()
    seeds = [checked(whole_number, seed, "seeds") for seed in given]
    if not seeds or min(seeds) < 0:
        raise ModelError("expected one or more whole numbers from 0, such as range(10)", "seeds")
    time_limit = checked(positive, time_limit, "time_limit")
    trials = []
    for labels, varied in variations(scenario, vary):
        seeded = [varied.replace(network=varied.network.replace(seed=seed)) for seed in seeds]
        for label, algorithm in algorithms.items():
            for each in seeded:
                columns = {"algorithm": label, "seed": each.network.seed, **labels}
                trials.append(Trial(columns, algorithm, each, time_limit))
            with trials[-1].named_in_errors():
                study_settings(algorithm, varied)
    return trials


async def run_jobs(
    jobs: Sequence[Callable[[], T]], executor: Executor, counter: RunCounter
) -> list[T]:
    """Their results in order. A failure or a cancellation withdraws those that have not begun."""
    futures = [asyncio.wrap_future(executor.submit(job)) for job in jobs]
    try:
        for finished in asyncio.as_completed(futures):
            await finished
            counter.advance()
    finally:
        for future in futures:
            if not future.cancel() and not future.cancelled():
                future.exception()  # Only the first failure is raised; this marks the rest as seen.
    return [future.result() for future in futures]


def tabulate(trials: Sequence[Trial], figures: Sequence[Figures]) -> "DataFrame":
    from pandas import DataFrame

    pairs = zip(trials, figures, strict=True)
    return DataFrame([trial.labels | found._asdict() for trial, found in pairs])


def _require_usable(executor: Executor, trials: Sequence[Trial]) -> None:
    if not hasattr(executor, "submit"):
        reason = f"expected a concurrent.futures executor, got {type(executor).__name__}"
        raise ModelError(reason, "executor")
    for trial in trials if isinstance(executor, ProcessPoolExecutor) else ():
        try:
            pickle.dumps(trial)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ModelError(
                f"a run of {trial.labels['algorithm']!r} cannot be sent to a process ({error}); "
                "define its functions with `def` at the top of a module, and give their "
                "parameters with functools.partial",
                "executor",
            ) from None
