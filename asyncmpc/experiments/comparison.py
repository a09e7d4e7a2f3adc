"""Run several algorithms over seeds and variations of a scenario, and tabulate or plot that."""

import asyncio
import io
import itertools
import math
import pickle
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from numbers import Real
from types import FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np

from asyncmpc.errors import DeadlockError, ModelError
from asyncmpc.experiments.agent import Algorithm
from asyncmpc.experiments.running import run, study_settings
from asyncmpc.model.arrays import Array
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
    from matplotlib.axes import Axes
    from pandas import DataFrame

T = TypeVar("T")

# Seconds between two lines where each overwrites the last. It is often enough to look alive.
_PERIOD_IN_PLACE = 0.2
# Seconds between two lines where they pile up, which keeps a log short.
_PERIOD_IN_LOGS = 5.0


class Scores(NamedTuple):
    """The columns that a run fills in. A deadlock leaves the numbers unknown."""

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

    async def scores(self) -> Scores:
        try:
            with self.named_in_errors():
                result = await run(self.algorithm, self.scenario, self.time_limit)
        except DeadlockError:  # It is a finding, as when a synchronous method meets loss.
            return Scores("deadlock")
        return Scores(
            ending=result.ending,
            time_to_accuracy=result.time_to_accuracy,
            messages=result.messages,
            updates=sum(result.iterations),
            gap=result.gap,
            violation=result.violation,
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
    executor
        Any `concurrent.futures` executor, to which whole runs are sent. A process pool needs
        functions that it can import, so define them with `def` at the top of a module. By default
        the runs take turns in this event loop.
    time_limit
        Seconds on the scenario's clock after which each run ends, by default 300.
    progress
        Whether to count the runs on standard error, as it does by default.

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

    Raises
    ------
    ModelError
        If an argument is bad. Any error of a run but a deadlock is raised as it is, with a note
        that says which run it was.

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
    trials = _plan_trials(algorithms, scenario, seeds, vary or {}, time_limit)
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
    return tabulate(trials, scores)


def _plan_trials(
    algorithms: Mapping[str, Any],
    scenario: Scenario,
    seeds: Iterable[WholeLike],
    vary: Mapping[str, Iterable[object]],
    time_limit: RealLike,
) -> list[Trial]:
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
    cases = _variations(scenario, vary)
    trials = []
    # Seed by seed, so that an algorithm that refuses some case does so early.
    for seed, (labels, varied) in itertools.product(whole_seeds, cases):
        seeded = varied.replace(network=varied.network.replace(seed=seed))
        for label, algorithm in algorithms.items():
            columns = {"algorithm": label, "seed": seed, **labels}
            trial = Trial(columns, algorithm, seeded, seconds)
            trials.append(trial)
            with trial.named_in_errors():
                study_settings(algorithm, seeded)
    return trials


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
    return DataFrame([trial.labels | found._asdict() for trial, found in pairs])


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


# --- Variations of a scenario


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
        labels = {}
        changed = scenario
        for key, (label, value) in zip(vary, combination, strict=True):
            first, *rest = key.split(".")
            try:
                changed = _replaced(changed, [*_FILE_KEYS.get(first, [first]), *rest], value)
            except ModelError as error:
                raise ModelError(str(error), f"vary[{key!r}]") from None
            labels[key] = label
        found.append(_Variation(labels, changed))
    return found


def _choices(key: object, values: Iterable[Any]) -> list[tuple[object, Any]]:
    """Each value with its label."""
    field = f"vary[{key!r}]"
    if not isinstance(key, str):
        raise ModelError('expected a dotted key, such as "network.delay"', field)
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


# --- The plot


_MARKERS = "osD^vP<>"
# Of the distance between two cases, the part over which their algorithms are spread.
_CASE_WIDTH = 0.7
# Values that span more than this factor get a logarithmic axis.
_WIDE_SPAN = 30
_TICK_LETTERS = 12  # In one line of a case's name.


def plot_comparison(
    table: "DataFrame", column: str = "time_to_accuracy", ax: "Axes | None" = None
) -> "Axes":
    """Draw one column of what `compare` returned, for each algorithm in each varied case.

    A marker is the median over the seeds, and its line runs from the least value to the greatest.
    Runs with no finite value are counted at the top. If they are half or more, there is no marker.

    Parameters
    ----------
    table
        The DataFrame that `compare` returned, or some of its rows.
    column
        What to draw: `"time_to_accuracy"` (the default), `"messages"`, `"updates"`, `"gap"` or
        `"violation"`.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ModelError
        If `column` is none of these, or `table` is empty or not from `compare`.
    """
    from asyncmpc.results.plotting import axes_or_new, finish, plain

    known = tuple(name for name in Scores._fields if name != "ending")
    if column not in known:
        raise ModelError(f"got {column!r}; {suggestion(column, known)}", "column")
    if not {"algorithm", column} <= set(getattr(table, "columns", ())) or not len(table):
        raise ModelError("expected rows of the DataFrame that compare returns", "table")
    # The varied keys stand before the scores. Columns that the user has added come after them.
    leading = takewhile(lambda key: key not in Scores._fields, table.columns)
    keys = [key for key in leading if key not in ("algorithm", "seed")]
    case_of_row = np.array([", ".join(map(_text, row)) for row in table[keys].to_numpy(object)])
    cases = list(dict.fromkeys(case_of_row))
    algorithms = list(dict.fromkeys(table["algorithm"]))
    values = table[column].to_numpy(np.float64)

    ax = axes_or_new(ax, height=4)
    for rank, algorithm in enumerate(algorithms):
        colour = f"C{rank}"
        marker = _MARKERS[rank % len(_MARKERS)]
        ax.plot([], [], marker, color=colour, label=plain(str(algorithm)))
        offset = _CASE_WIDTH * ((rank + 0.5) / len(algorithms) - 0.5)
        is_its_row = (table["algorithm"] == algorithm).to_numpy()
        for place, case in enumerate(cases):
            over_seeds = values[is_its_row & (case_of_row == case)]
            _draw_spread(ax, place + offset, over_seeds, colour, marker)

    finite = values[np.isfinite(values)]
    if len(finite) and 0 < _WIDE_SPAN * finite.min() < finite.max():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    else:
        ax.update_datalim([(0, 0)])  # So that heights can be compared.
    ax.margins(y=0.15 if len(finite) < len(values) else 0.05)  # Room for the crosses.
    ax.set_xticks(range(len(cases)), [plain(textwrap.fill(case, _TICK_LETTERS)) for case in cases])
    ax.set_xlim(-0.5, len(cases) - 0.5)
    label = "time to accuracy (s)" if column == "time_to_accuracy" else column
    finish(ax, ", ".join(keys), label)
    ax.grid(False, axis="x")
    for border in np.arange(1, len(cases)) - 0.5:
        ax.axvline(border, color="0.85", linewidth=0.8)
    return ax


def _draw_spread(ax: "Axes", across: float, values: Array, colour: str, marker: str) -> None:
    finite = values[np.isfinite(values)]
    if len(finite):
        ax.vlines(across, finite.min(), finite.max(), color=colour)
        if (median := np.median(np.where(np.isfinite(values), values, np.inf))) < np.inf:
            ax.plot(across, median, marker, color=colour)
    if missing := len(values) - len(finite):
        top = ax.get_xaxis_transform()
        ax.text(across, 0.99, f"×{missing}", color=colour, transform=top, ha="center", va="top")


def _text(label: object) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)
