"""A problem with its network, settings and starting point: all that a closed-loop run needs."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from asyncmpc.errors import ModelError
from asyncmpc.model import files
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.base import (
    Count,
    Model,
    Name,
    Numbers,
    Positive,
    checked,
    require_known_keys,
    whole_number,
)
from asyncmpc.model.fleet import settings_for
from asyncmpc.model.network import Network
from asyncmpc.model.problem import Problem, read_states
from asyncmpc.model.settings import Settings, margins
from asyncmpc.model.sizes import MOST_STEPS, require_at_most
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.model.wiring import Wiring

FORMAT = 1
_PROBLEM_KEYS = ["subsystems", "horizon", "shared", "terminal"]
_OTHER_KEYS = ["format", "steps", "defaults", "network", "solver", "labels"]


class Labels(Model):
    """Axis labels for plots. `sample_time` is the length of a step in the unit of `time`."""

    time: Name = "time (steps)"
    sample_time: Positive = 1.0
    states: tuple[Name, ...] = ()
    inputs: tuple[Name, ...] = ()
    shared: tuple[Name, ...] = ()


class Scenario(Model):
    """What `simulate` runs. `initial_states` defaults to each subsystem's `x0`."""

    problem: Problem
    network: Network = Network()
    settings: Settings = Settings()
    initial_states: tuple[Numbers, ...] = ()
    steps: Count = 20
    labels: Labels = Labels()

    def __init__(self, **fields: Any) -> None:
        states = fields.pop("initial_states", None)
        super().__init__(**fields)
        if states is None:
            self._store("initial_states", _declared_states(self.problem))
        else:
            self._store("initial_states", read_states(self.problem, states, "initial_states"))
            self.model_fields_set.add("initial_states")

    def model_post_init(self, context: object) -> None:
        require_at_most(self.steps, MOST_STEPS, "steps", "steps")
        Wiring(self.network, self.problem.names)
        self._store("settings", settings_for(self.problem, self.settings))
        try:
            margins(self.settings, self.problem.horizon, self.problem.terminal)
        except ModelError as error:
            raise error.within("solver") from None

    def __repr__(self) -> str:
        return f"Scenario({self.problem}, {self.network}, steps={self.steps})"

    __str__ = __repr__


def _declared_states(problem: Problem) -> tuple[Array, ...]:
    for index, subsystem in enumerate(problem.subsystems):
        if subsystem.x0 is None:
            raise ModelError("a run needs a starting state; add it", f"subsystems[{index}].x0")
    return tuple(read_only(subsystem.x0) for subsystem in problem.subsystems)


def load_scenario(path_or_name: str | os.PathLike[str]) -> Scenario:
    """Read a TOML or JSON scenario file, or one that ships with asyncmpc, by its name.

    Examples
    --------
    >>> load_scenario("tanks_tight").problem.names
    ('tank1', 'tank2', 'tank3', 'tank4')
    """
    path = files.locate(path_or_name)
    try:
        return _scenario(files.read_table(path))
    except ModelError as error:
        raise in_file(error, path) from None


def in_file(error: ModelError, path: Path | str) -> ModelError:
    return ModelError(error.reason, f"{path}: {error.field}" if error.field else str(path))


def _scenario(table: dict[str, Any]) -> Scenario:
    if (version := checked(whole_number, table.get("format", FORMAT), "format")) != FORMAT:
        reason = f"this release reads format {FORMAT}, not {version}; upgrade asyncmpc"
        raise ModelError(reason, "format")
    require_known_keys(table, _PROBLEM_KEYS + _OTHER_KEYS)
    table = {key: value for key, value in table.items() if value is not None}
    if "defaults" in table and isinstance(table.get("subsystems"), list):
        defaults = table["defaults"]
        checked(_require_subsystem_keys, defaults, "defaults")
        table["subsystems"] = [_with_defaults(own, defaults) for own in table["subsystems"]]
    return Scenario(
        problem=Problem(**{key: table[key] for key in _PROBLEM_KEYS if key in table}),
        settings=checked(Settings.model_validate, table.get("solver", {}), "solver"),
        **{key: table[key] for key in ("network", "steps", "labels") if key in table},
    )


def _require_subsystem_keys(defaults: object) -> None:
    if not isinstance(defaults, Mapping):
        raise ModelError("expected a table of subsystem keys")
    require_known_keys(defaults, list(Subsystem.model_fields))


def _with_defaults(own: Any, defaults: Mapping[str, Any]) -> Any:
    """Whatever a subsystem says about a key, as a constant or a schedule, beats the defaults."""
    if not isinstance(own, Mapping):
        return own
    merged = {**defaults, **own}
    usual, special = defaults.get("schedule"), own.get("schedule", {})
    if isinstance(usual, Mapping) and isinstance(special, Mapping):
        merged["schedule"] = {key: rows for key, rows in usual.items() if key not in own} | {
            **special
        }
    return merged
