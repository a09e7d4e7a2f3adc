"""A problem with its network, settings and starting point: all that a closed-loop run needs.

A scenario can write itself as TOML. Reading such a file takes far more, since people write them
too, and is done in `files/scenario.py`.
"""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypedDict, Unpack

import numpy as np
from pydantic import field_serializer

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.base import (
    Count,
    Model,
    Name,
    Numbers,
    PathLike,
    Positive,
    StatesLike,
    WholeLike,
    checked,
)
from asyncmpc.model.network import Network
from asyncmpc.model.plants import CANNOT_BE_SAVED
from asyncmpc.model.problem import Problem, read_states, who_reads
from asyncmpc.model.settings import Settings, margins, settings_for
from asyncmpc.model.sizes import MOST_FILE_BYTES, MOST_STEPS, require_at_most
from asyncmpc.model.wiring import Wiring
from asyncmpc.text import card, counted
from asyncmpc.writing import write_whole

FORMAT = 1  # The version of the format of scenario files.


class Labels(Model):
    """The labels of a run's plots and CSV file. Give them as a dict with these keys.

    Parameters
    ----------
    time : str
        The label of the time axis, by default `"time (steps)"`.
    sample_time : float
        The length of a step in the unit of that axis, by default 1.
    states, inputs, outputs, shared : list of str
        One axis label for each state, input, output and shared row. By default they are numbered,
        and shared rows that have `names` go by those.
    """

    time: Name = "time (steps)"
    sample_time: Positive = 1.0
    states: tuple[Name, ...] = ()
    inputs: tuple[Name, ...] = ()
    outputs: tuple[Name, ...] = ()
    shared: tuple[Name, ...] = ()


class ScenarioOptions(TypedDict, total=False):
    """What those keys of `Scenario` accept that may be left out."""

    network: Network | Mapping[str, object]
    settings: Settings | Mapping[str, object]
    initial_states: StatesLike | None
    steps: WholeLike
    labels: Labels | Mapping[str, object]


class ScenarioArguments(ScenarioOptions):
    """The keys as the constructor takes them."""

    problem: Problem | Mapping[str, object]


class ScenarioKeys(ScenarioOptions, total=False):
    """The keys as `replace` takes them."""

    problem: Problem | Mapping[str, object]


class Scenario(Model):
    """All that a closed-loop run needs. `simulate` runs one, and `load_scenario` reads one.

    In a notebook a scenario shows as a table.

    Parameters
    ----------
    problem : Problem
        The subsystems, the horizon and the shared limits.
    network : Network
        The links among the agents. By default `Network()`.
    settings : Settings
        How the agents solve a step. By default `Settings()`.
    initial_states : list or dict
        The first state of each subsystem: a sequence in order, a mapping by name or position, or a
        pandas object. By default each subsystem's `x0`.
    steps : int
        The length of the run, from 1 to 1,000,000. By default 20.
    labels : dict
        A dict with the labels for plots and the CSV file. See `Labels`.

    Examples
    --------
    >>> from asyncmpc import Problem, Scenario, Shared, Subsystem
    >>> room = Subsystem(name="hall", A=0.9, B=1, Q=1, R=0.1, D=1, x0=18)
    >>> problem = Problem(subsystems=[room], horizon=6, shared=Shared(max=5))
    >>> Scenario(problem=problem, steps=48).initial_states
    (array([18.]),)
    """

    problem: Problem
    network: Network = Network()
    settings: Settings = Settings()
    initial_states: tuple[Numbers, ...] = ()
    steps: Count = 20
    labels: Labels = Labels()

    def __init__(self, **fields: Unpack[ScenarioArguments]) -> None:
        # States may be given by name, so they can be read only once the problem has been.
        states = fields.pop("initial_states", None)
        super().__init__(**fields)
        if states is None:
            self._store("initial_states", _declared_states(self.problem))
        else:
            self._store("initial_states", read_states(self.problem, states, "initial_states"))
            self.model_fields_set.add("initial_states")

    @field_serializer("initial_states", when_used="json")
    def _dump_states(self, states: tuple[Array, ...]) -> list[list[float]]:
        return [state.tolist() for state in states]

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def replace(self, **changes: Unpack[ScenarioKeys]) -> Self: ...  # type: ignore[override]

    def model_post_init(self, context: object) -> None:
        require_at_most(self.steps, MOST_STEPS, "steps", "steps")
        # This refuses links that do not fit the fleet.
        Wiring(self.network, self.problem.names, who_reads(self.problem))
        self._store("settings", settings_for(self.problem, self.settings))
        try:
            margins(self.settings, self.problem.horizon, self.problem.terminal)
        except ModelError as error:
            raise error.within("solver") from None

    def save(self, path: PathLike) -> Path:
        """Write a TOML file that `load_scenario` reads back equal, and return its path.

        The file stands alone: series are written as numbers, and devices as their matrices.

        Parameters
        ----------
        path : str or Path
            Where to write. A file that is already there is replaced.

        Raises
        ------
        ModelError
            If a subsystem is nonlinear, if a delay or a compute time is a function, if the file
            would be over the 50 MB that can be loaded, or if it cannot be written.
        """
        problem = self.problem
        place = Path(os.path.expanduser(path))
        if place.suffix.lower() == ".json":
            raise ModelError("a scenario is saved as TOML; end its name in .toml", str(place))
        for index, (name, each) in enumerate(zip(problem.names, problem.subsystems, strict=True)):
            if each.function is not None:
                raise ModelError(f"{name!r} {CANNOT_BE_SAVED}", f"subsystems[{index}].function")
        keys: dict[str, object] = {
            "format": FORMAT,
            "horizon": problem.horizon,
            "terminal": problem.terminal,
            "steps": self.steps,
        }
        pairs = zip(problem.subsystems, self.initial_states, strict=True)
        if any(
            len(state) and (each.x0 is None or (each.x0 != state).any()) for each, state in pairs
        ):
            keys["initial_states"] = self.initial_states
        keys |= {
            "shared": problem.shared,
            "network": self.network,
            "solver": self.settings,
            "labels": self.labels,
            "subsystems": problem.subsystems,
        }
        content = _as_toml(keys).encode()
        fix = "shorten the schedules, or keep them in CSV files"
        require_at_most(len(content), MOST_FILE_BYTES, "bytes", str(place), fix)
        return write_whole(place, content)

    def __repr__(self) -> str:
        return f"Scenario({self.problem}, {self.network}, steps={self.steps})"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        problem = self.problem
        sizes = f"{counted(len(problem.names), 'subsystem')}, {counted(self.steps, 'step')}"
        facts = {
            "horizon": problem.horizon,
            "terminal": problem.terminal,
            "limits": problem.shared,
            "links": self.network,
            "method": self.settings.method,
            "clock": self.settings.clock,
        }
        rows = []
        for name, each, state in zip(
            problem.names, problem.subsystems, self.initial_states, strict=True
        ):
            compute_time = "computed" if callable(each.compute_time) else each.compute_time
            rows.append([name, each.state_size, each.input_size, state, compute_time])
        headings = ["subsystem", "states", "inputs", "initial state", "compute time (s)"]
        return card(f"Scenario: {sizes}", facts, headings, rows)


def _declared_states(problem: Problem) -> tuple[Array, ...]:
    for index, subsystem in enumerate(problem.subsystems):
        if subsystem.x0 is None and subsystem.state_size:
            raise ModelError("a run needs a starting state; add it", f"subsystems[{index}].x0")
    return tuple(read_only([] if each.x0 is None else each.x0) for each in problem.subsystems)


# --- Writing TOML, with a line per row of a matrix and every number exact

_WIDTH = 100  # A longer matrix or list is written with a line per row.


def _as_toml(keys: Mapping[str, Any]) -> str:
    """Models become tables, and tuples of models arrays of tables."""
    plain = []
    tables = []  # They come last, since a key belongs to the last heading above it.
    for key, value in keys.items():
        if isinstance(value, Model):
            if lines := checked(_lines, value, key):
                tables += ["", f"[{key}]", *lines]
        elif isinstance(value, tuple) and value and isinstance(value[0], Model):
            for each in value:
                tables += ["", f"[[{key}]]", *checked(_lines, each, key)]
        else:
            plain.append(_assignment(key, value))
    return "\n".join([*plain, *tables, ""])


def _given(model: Model) -> Iterator[tuple[str, Any]]:
    """Only what was given, since some defaults depend on whether a key was."""
    given = model.model_fields_set
    return ((key, value) for key, value in model if key in given and value is not None)


def _lines(model: Model) -> list[str]:
    lines = []
    for key, value in _given(model):
        if isinstance(value, Model) and (inner := _lines(value)):
            lines += [f"{key}.{line}" for line in inner]
        elif key == "neighbours":
            for name, each in value.items():
                lines += [f"{key}.{_inline(name)}.{line}" for line in _lines(each)]
        else:
            lines.append(checked(lambda each, key=key: _assignment(key, each), value, key))
    return lines


def _assignment(key: str, value: Any) -> str:
    line = f"{key} = {_inline(value)}"
    is_matrix = isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] > 1
    if len(line) <= _WIDTH or not (is_matrix or isinstance(value, tuple)):
        return line
    return "\n".join([f"{key} = [", *(f"  {_inline(row)}," for row in value), "]"])


def _inline(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if isinstance(value, Model):
        return "{ " + ", ".join(f"{key} = {_inline(each)}" for key, each in _given(value)) + " }"
    if isinstance(value, dict):  # Delays by link, whose pairs cannot be keys.
        return _inline([(*edge, each) for edge, each in value.items()])
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if callable(value):
        raise ModelError("a function cannot be saved; give a number")
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
