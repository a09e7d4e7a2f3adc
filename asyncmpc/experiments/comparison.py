"""Run several algorithms over seeds and variations of a scenario, and tabulate the runs."""

import asyncio
import inspect
import io
import itertools
import math
import pickle
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from types import FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.closed_loop import closed_loop
from asyncmpc.errors import ConvergenceError, DeadlockError, InfeasibleError, ModelError
from asyncmpc.experiments.plots import plot_comparison as plot_comparison  # A released path.
from asyncmpc.experiments.result import StudyResult
from asyncmpc.experiments.running import StudyController, study_settings
from asyncmpc.model.base import (
    Model,
    RealLike,
    WholeLike,
    as_positive,
    as_whole_number,
    checked,
    require_kind,
)
from asyncmpc.model.names import position_of, positions_by_name
from asyncmpc.model.problem import Problem
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.settings import Method
from asyncmpc.text import listing, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame

T = TypeVar("T")

# Seconds between two lines where each overwrites the last. It is often enough to look alive.
_PERIOD_IN_PLACE = 0.2
# Seconds between two lines where they pile up, which keeps a log short.
_PERIOD_IN_LOGS = 5.0
_BEST_TO_WORST = ("accurate", "stopped", "out of time", "diverged")
# A varied key that begins so is a keyword of the algorithms, and not a path into the scenario.
_OF_ALGORITHM = "algorithm."


class Scores(NamedTuple):
    """The columns that a run fills in. One that cannot finish leaves the numbers unknown."""

    ending: str
    time_to_accuracy: float = math.inf
    messages: float = math.nan
    updates: float = math.nan
    gap: float = math.nan
    violation: float = math.nan
    cost: float = math.nan  # Only of a closed loop.

    @classmethod
    def of(cls, result: StudyResult) -> Self:
        return cls(
            ending=result.ending,
            time_to_accuracy=result.time_to_accuracy,
            messages=result.messages,
            updates=sum(result.iterations),
            gap=result.gap,
            violation=result.violation,
        )


@dataclass(frozen=True, eq=False)
class Trial:
    """One run of a comparison, in a form that can be sent to another process."""

    labels: dict[str, object]  # The columns that say which run it is.
    algorithm: Algorithm | Method
    scenario: Scenario
    time_limit: float
    is_loop: bool = False  # Whether it takes all of the scenario's steps, or only the first.
    observer_stops: bool = True

    async def scores(self) -> Scores:
        with self.named_in_errors():
            async with StudyController(
                self.algorithm, self.scenario, observer_stops=self.observer_stops
            ) as controller:
                try:
                    if self.is_loop:
                        return await self._scores_of_loop(controller)
                    return Scores.of(await controller.first_step(self.time_limit))
                except DeadlockError:  # It is a finding, as when a synchronous method meets loss.
                    return Scores("deadlock")

    async def _scores_of_loop(self, controller: StudyController) -> Scores:
        steps: list[Scores] = []

        def keep(result: StudyResult) -> None:
            steps.append(Scores.of(result))

        step = partial(controller.step, deadline=None, time_limit=self.time_limit, on_result=keep)
        try:
            loop = await closed_loop(self.scenario, step)
        except ConvergenceError:  # The states may have grown beyond what any solver resolves.
            if any(each.ending == "diverged" for each in steps):
                return Scores("diverged")
            raise
        except (InfeasibleError, ModelError) as error:
            # The margins are blamed where there are plans, but none that keeps them.
            has_no_plan = isinstance(error, InfeasibleError) or error.field == "margin"
            if steps and has_no_plan:  # In the first step, the scenario itself is at fault.
                return Scores("infeasible")
            raise
        return Scores(
            ending=max((each.ending for each in steps), key=_BEST_TO_WORST.index),
            time_to_accuracy=max(each.time_to_accuracy for each in steps),
            messages=sum(each.messages for each in steps),
            updates=sum(each.updates for each in steps),
            gap=max((each.gap for each in steps), key=abs),
            violation=loop.violation,
            cost=loop.cost,
        )

    def scores_sync(self) -> Scores:
        """For a worker. Its own thread may be running an event loop already, so use another."""
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, self.scores()).result()

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            which = ", ".join(f"{key}={label!r}" for key, label in self.labels.items())
            error.add_note(f"This was the run with {which}.")
            raise


async def compare(
    # A dict that mixes functions and names is inferred to hold `object`, so no less will do.
    algorithms: Mapping[str, object],
    scenario: Scenario,
    seeds: Iterable[WholeLike] = range(10),
    vary: Mapping[str, Iterable[object]] | None = None,
    executor: Executor | None = None,
    *,
    time_limit: RealLike = 300,
    progress: bool = True,
    steps: WholeLike | None = None,
    observer_stops: bool = True,
) -> "DataFrame":
    """`run` every algorithm with every seed, on every variation of the scenario.

    Parameters
    ----------
    algorithms
        A mapping from labels to whatever `run` takes as an algorithm.
    scenario
        The scenario that is varied.
    seeds
        Each replaces the network's seed, which also fixes every `agent.rng`. For random delays
        that follow it, give the delay's function a parameter named `rng`. By default, 0 to 9.
    vary
        A mapping from keys to their values, of which every combination is run. A key is a dotted
        path into the scenario, such as `"network.loss"`, `"settings.rest"`, `"problem.horizon"`
        or `"problem.subsystems.tank4.compute_time"`. A `*` in place of the name means every
        subsystem. The values are a list, or a mapping from labels to values.

        A key such as `"algorithm.step"` varies that keyword of each algorithm that takes it, by
        name or in `**kwargs`. It overrides a value given with `functools.partial`. Every other
        algorithm is run once, and its row is repeated for each value.
    executor
        Any `concurrent.futures` executor, to which whole runs are sent. A process pool needs
        functions that it can import, so define them with `def` at the top of a module. By default
        the runs take turns in this event loop.
    time_limit
        Seconds on the scenario's clock after which each run ends, or each step of a closed loop.
        By default, 300.
    progress
        Whether to count the runs on standard error, as it does by default.
    steps
        With a number, each run is a closed loop of so many steps, as in `simulate`, with the model
        as its plant. By default a run is the first step alone.
    observer_stops
        As for `run`. With False each algorithm ends by itself.

    Returns
    -------
    pandas.DataFrame
        One row per run, which `plot_comparison` can draw. The columns are:

        - `algorithm`, `seed` and each varied key, which say which run it is.
        - `ending`: that of the `StudyResult`, or `"deadlock"`. After a deadlock,
          `time_to_accuracy` is infinite and the other numbers are NaN.
        - `time_to_accuracy`, `gap` and `violation`: as in `StudyResult`.
        - `messages` and `updates`: those of all agents, over the whole run. A run that ends as
          `"accurate"` lasts about twice its `time_to_accuracy`.

        With `steps`, they describe the whole loop:

        - `cost` and `violation`: as in `Trajectory`, of the applied inputs and the true states.
        - `ending`: the worst of any step, in the order `"accurate"`, `"stopped"`, `"out of time"`
          and `"diverged"`. The loop goes on after each of those. It ends at a `"deadlock"`, or as
          `"infeasible"` if it has come to states from which no plan keeps the bounds and limits, or
          as `"diverged"` if its states have become absurd. The numbers are then as after a
          deadlock. For `"apdg"` and `"newton"`, the limits include their margins.
        - `time_to_accuracy`: the longest of any step, and so infinite unless all became accurate.
        - `gap`: that of the step whose plans were farthest from its optimum, with its sign.
        - `messages` and `updates`: the sums over all steps.

    Raises
    ------
    ModelError
        If an argument is bad, or no algorithm takes a varied keyword. Any error of a run that is
        not an `ending` is raised as it is, with a note that says which run it was.

    Examples
    --------
    >>> import asyncio
    >>> from asyncmpc import Problem, Scenario, Settings, Shared, Subsystem
    >>> from asyncmpc.experiments import compare
    >>> tank = Subsystem(A=1, B=1, Q=1, R=1, D=1, x0=-3)
    >>> problem = Problem(subsystems=[tank, tank], horizon=2, shared=Shared(max=1), terminal="none")
    >>> scenario = Scenario(problem=problem, settings=Settings(clock="virtual"))
    >>> vary = {"network.delay": [0.01, 0.1]}
    >>> table = asyncio.run(compare({"Newton": "newton"}, scenario, [0], vary, progress=False))
    >>> table[["algorithm", "network.delay", "ending"]]
      algorithm  network.delay    ending
    0    Newton           0.01  accurate
    1    Newton           0.10  accurate
    """
    rows = _plan_rows(algorithms, scenario, seeds, vary or {}, time_limit, steps, observer_stops)
    trials = list(dict.fromkeys(row.trial for row in rows))
    with RunCounter(len(trials), shown=progress) as counter:
        if executor is None:
            scores = []
            for trial in trials:
                scores.append(await trial.scores())
                counter.advance()
        elif isinstance(executor, ProcessPoolExecutor):
            scores = await _run_in_processes(trials, executor, counter)
        elif hasattr(executor, "get_executor"):  # Dask's client has futures of its own kind.
            raise ModelError("is a client; pass its get_executor()", "executor")
        elif not hasattr(executor, "submit"):
            reason = f"expected a concurrent.futures executor, got {type(executor).__name__}"
            raise ModelError(reason, "executor")
        else:
            jobs = [trial.scores_sync for trial in trials]
            scores = await run_jobs(jobs, executor, counter)
    found = dict(zip(trials, scores, strict=True))
    as_shown = [replace(row.trial, labels=row.labels) for row in rows]
    return tabulate(as_shown, [found[row.trial] for row in rows])


class _Row(NamedTuple):
    labels: dict[str, object]
    trial: Trial  # Rows share one if they differ only in keywords that its algorithm lacks.


def _plan_rows(
    algorithms: Mapping[str, Any],
    scenario: Scenario,
    seeds: Iterable[WholeLike],
    vary: Mapping[str, Iterable[object]],
    time_limit: RealLike,
    steps: WholeLike | None,
    observer_stops: bool,
) -> list[_Row]:
    """All that can be checked without a run is checked here, before the first."""
    if not isinstance(algorithms, Mapping) or not algorithms:
        reason = 'expected a mapping from labels to algorithms, such as {"APDG": "apdg"}'
        raise ModelError(reason, "algorithms")
    require_kind(scenario, Scenario, "scenario")
    given = seeds if isinstance(seeds, Iterable) else ()
    whole_seeds: list[int] = [checked(as_whole_number, seed, "seeds") for seed in given]
    if not whole_seeds or min(whole_seeds) < 0:
        raise ModelError("expected one or more whole numbers from 0, such as range(10)", "seeds")
    seconds = checked(as_positive, time_limit, "time_limit")
    require_kind(observer_stops, bool, "observer_stops")
    is_loop = steps is not None
    cases = _variations(scenario if steps is None else scenario.replace(steps=steps), vary)
    lacking = _keys_lacking(algorithms, cases[0].keywords)
    rows = []
    trials: dict[tuple[int, str, str], Trial] = {}
    # Seed by seed, so that an algorithm that refuses some case does so early.
    for (turn, seed), case in itertools.product(enumerate(whole_seeds), cases):
        seeded = case.scenario.replace(network=case.scenario.network.replace(seed=seed))
        for label, algorithm in algorithms.items():
            columns = {"algorithm": label, "seed": seed, **case.labels}
            own = {key: value for key, value in columns.items() if key not in lacking[label]}
            if (which := (turn, label, repr(own))) not in trials:
                keywords = {
                    key.removeprefix(_OF_ALGORITHM): value
                    for key, value in case.keywords.items()
                    if key in own
                }
                tuned = partial(algorithm, **keywords) if keywords else algorithm
                trials[which] = Trial(own, tuned, seeded, seconds, is_loop, observer_stops)
                with trials[which].named_in_errors():
                    study_settings(tuned, seeded)
            rows.append(_Row(columns, trials[which]))
    return rows


class RunCounter:
    """A line on standard error that counts finished runs, in a terminal, a notebook or a log.

    The progress bars of rich need ipywidgets in a notebook, and write to a log only when they end.
    """

    def __init__(self, total: int, *, shown: bool = True) -> None:
        self._total = total
        self._done = 0
        self._shown = shown
        self._in_place = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._started = self._written_at = time.monotonic()

    def __enter__(self) -> Self:
        self._write()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._shown and self._in_place:
            print(file=sys.stderr)

    def advance(self) -> None:
        self._done += 1
        period = _PERIOD_IN_PLACE if self._in_place else _PERIOD_IN_LOGS
        if self._done == self._total or time.monotonic() >= self._written_at + period:
            self._write()

    def _write(self) -> None:
        self._written_at = time.monotonic()
        line = f"{self._done} of {self._total} runs, {self._written_at - self._started:.0f} s"
        if self._shown:
            sys.stderr.write(f"\r{line}" if self._in_place else f"{line}\n")
            sys.stderr.flush()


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


def tabulate(trials: Sequence[Trial], scores: Sequence[Scores]) -> "DataFrame":
    from pandas import DataFrame

    pairs = zip(trials, scores, strict=True)
    table = DataFrame([trial.labels | found._asdict() for trial, found in pairs])
    return table if any(trial.is_loop for trial in trials) else table.drop(columns="cost")


# --- Runs in a pool of processes
#
# Pickle sends a function by its name. Unless a worker is forked, it imports that name afresh, and
# so lacks what a notebook or the guarded part of a script has defined. If the pool unpickled such a
# job, its worker would die without saying why. So the job does its own unpickling.

_IMPORTABLE = "define it with `def` at the top of a module, and import it from there"


class _Pickler(pickle.Pickler):
    """It also notes what the main script defines."""

    def __init__(self, file: io.BytesIO, of_main: set[str]) -> None:
        super().__init__(file)
        self._of_main = of_main

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, FunctionType | type) and value.__module__ == "__main__":
            self._of_main.add(value.__qualname__)
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (AttributeError, ImportError):
            reason = f"its processes cannot import {name!r} from {module!r}"
            raise ModelError(f"{reason}; {_IMPORTABLE}", "executor") from None


def _scores_of_pickled(trial: bytes) -> Scores:
    return Trial.scores_sync(_Unpickler(io.BytesIO(trial)).load())


async def _run_in_processes(
    trials: Sequence[Trial], pool: ProcessPoolExecutor, counter: RunCounter
) -> list[Scores]:
    of_main: set[str] = set()
    jobs = []
    for trial in trials:
        try:
            _Pickler(file := io.BytesIO(), of_main).dump(trial)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ModelError(
                f"a run of {trial.labels['algorithm']!r} cannot be sent to a process ({error}); "
                "define its functions with `def` at the top of a module, and give their "
                "parameters with functools.partial",
                "executor",
            ) from None
        jobs.append(partial(_scores_of_pickled, file.getvalue()))
    try:
        return await run_jobs(jobs, pool, counter)
    except BrokenProcessPool as error:
        needed = f", which defines {listing(sorted(of_main), text=repr)}" if of_main else ""
        reason = f"a process has died, perhaps as it could not import the main script{needed}"
        fix = 'run that from a file, and call compare under `if __name__ == "__main__":`'
        raise ModelError(f"{reason}; {fix}", "executor") from error


# --- Variations of a scenario, and of the algorithms


# A scenario file has these tables at its top, so their names there work as keys too.
_FILE_KEYS = {
    "solver": ["settings"],
    **{key: ["problem", key] for key in ("horizon", "terminal", "shared", "subsystems")},
}
# A network has one or the other, so setting one clears the other.
_RIVAL_KEYS = {"graph": "edges", "edges": "graph"}


class _Variation(NamedTuple):
    labels: dict[str, object]  # What the table shows for each varied key.
    scenario: Scenario
    keywords: dict[str, object]  # The value of each varied key that is for the algorithms.


def _variations(scenario: Scenario, vary: Mapping[str, Iterable[Any]]) -> list[_Variation]:
    """One for each combination of values. The last key changes fastest."""
    require_kind(vary, Mapping, "vary")
    for key in vary:
        if str(key).endswith(".x0") and "initial_states" in scenario.model_fields_set:
            reason = 'the initial_states of the scenario override it; vary "initial_states"'
            raise ModelError(reason, f"vary[{key!r}]")
    choices = [_choices(key, values) for key, values in vary.items()]
    found = []
    for combination in itertools.product(*choices):
        labels, keywords = {}, {}
        changed = scenario
        for key, (label, value) in zip(vary, combination, strict=True):
            labels[key] = label
            if key.startswith(_OF_ALGORITHM):
                keywords[key] = value
                continue
            first, *rest = key.split(".")
            try:
                changed = _replaced(changed, [*_FILE_KEYS.get(first, [first]), *rest], value)
            except ModelError as error:
                raise ModelError(str(error), f"vary[{key!r}]") from None
        found.append(_Variation(labels, changed, keywords))
    return found


def _choices(key: object, values: Iterable[Any]) -> list[tuple[object, Any]]:
    """Each value with its label."""
    field = f"vary[{key!r}]"
    if not isinstance(key, str):
        raise ModelError('expected a dotted key, such as "network.delay"', field)
    first, _, keyword = key.partition(".")
    if first == "algorithm" and not keyword.isidentifier():
        raise ModelError('expected one keyword of an algorithm, as in "algorithm.step"', field)
    if key == "network.seed":
        raise ModelError("the seed is varied already; give these values as seeds", field)
    if key in ("settings.method", "solver.method"):
        raise ModelError('give each method as an algorithm, as in {"Newton": "newton"}', field)
    if isinstance(values, str | Model) or not isinstance(values, Iterable):
        raise ModelError("expected a list of values, or a mapping from labels to values", field)
    if isinstance(values, Mapping):
        choices = list(values.items())
    else:
        choices = [(_label_of(value), value) for value in values]
    if not choices:
        raise ModelError("is empty; give at least one value", field)
    texts = [repr(label) for label, _ in choices]
    if len(set(texts)) < len(texts):
        reason = "two of its values would look alike in the table; map a label to each value"
        raise ModelError(reason, field)
    return choices


def _label_of(value: object) -> object:
    """Numbers and words stand for themselves, and anything else is put into words."""
    if isinstance(value, str | Real):  # Not None, which pandas would take for a missing value.
        return value
    return getattr(value, "__name__", None) or str(value)


def _replaced(holder: Any, path: Sequence[str], value: object) -> Any:
    """A copy of `holder`, with `value` at the end of `path`."""
    if not path:
        return value
    key, *rest = path
    if not isinstance(holder, Model):
        raise ModelError(f"nothing lies under the key before {key!r}; end the key there")
    if key not in (known := list(type(holder).model_fields)):
        raise ModelError(f"{key!r} is unknown; {suggestion(key, known)}")
    if isinstance(holder, Problem) and key == "subsystems" and rest:
        return holder.replace(subsystems=_subsystems_replaced(holder, rest, value))
    changes = {key: _replaced(getattr(holder, key), rest, value)}
    if key in _RIVAL_KEYS and value is not None:
        changes[_RIVAL_KEYS[key]] = None
    return holder.replace(**changes)


def _subsystems_replaced(problem: Problem, path: Sequence[str], value: object) -> list[Any]:
    """The path goes on with a subsystem's name or position, or with `*` for all of them."""
    which, *rest = path
    chosen = range(len(problem.names))
    if which != "*":
        position = position_of(which, positions_by_name(problem.names), "")
        chosen = range(position, position + 1)
    return [
        _replaced(subsystem, rest, value) if position in chosen else subsystem
        for position, subsystem in enumerate(problem.subsystems)
    ]


def _keys_lacking(algorithms: Mapping[str, Any], keys: Iterable[str]) -> dict[str, set[str]]:
    """By the label of each algorithm, those of the varied keywords that it does not take."""
    lacking: dict[str, set[str]] = {label: set() for label in algorithms}
    for key in keys:
        keyword = key.removeprefix(_OF_ALGORITHM)
        without = [label for label, each in algorithms.items() if not _takes(each, keyword)]
        if len(without) == len(algorithms):
            functions = filter(callable, algorithms.values())
            names = (
                name for each in functions for name in [*inspect.signature(each).parameters][1:]
            )
            hint = 'add it to one, or for a method such as "apdg" vary a key of "settings"'
            if known := sorted(set(names)):
                hint = suggestion(keyword, known)
            raise ModelError(f"no algorithm takes {keyword!r}; {hint}", f"vary[{key!r}]")
        for label in without:
            lacking[label].add(key)
    return lacking


def _takes(algorithm: Any, keyword: str) -> bool:
    """Whether `algorithm(agent, keyword=...)` is a valid call. A method's name takes none."""
    try:
        signature = inspect.signature(algorithm, follow_wrapped=False)
        signature.bind_partial(None, **{keyword: None})
        if keyword not in signature.parameters:  # A decorator passes it on to what it wraps.
            inspect.signature(algorithm).bind_partial(None, **{keyword: None})
    except TypeError:
        return False
    return True
