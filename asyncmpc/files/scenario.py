"""Build a `Scenario` from its file."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from asyncmpc.errors import ModelError
from asyncmpc.files.documents import locate, read_document
from asyncmpc.files.sources import Calendar, Sources
from asyncmpc.files.subsystems import completed
from asyncmpc.files.table import in_file
from asyncmpc.model.base import as_whole_number, checked, require_known_keys
from asyncmpc.model.problem import Problem
from asyncmpc.model.scenario import FORMAT, Scenario
from asyncmpc.model.settings import Settings
from asyncmpc.model.sizes import MOST_STEPS, require_at_most

_PROBLEM_KEYS = ["subsystems", "horizon", "shared", "terminal"]
_SCENARIO_KEYS = ["network", "steps", "labels", "initial_states"]
_OTHER_KEYS = ["format", "defaults", "solver", "time"]


def load_scenario(path_or_name: str | os.PathLike[str]) -> Scenario:
    """Read a scenario from a TOML or JSON file, or one that ships with asyncmpc.

    Parameters
    ----------
    path_or_name
        The path of a file, or else a shipped name: `"tanks_tight"`, `"tanks_paper"`,
        `"ev_overnight"`, `"heat_pump_street"`, `"on_off_pumps"`, `"depot"`, `"solar_street"`,
        `"platoon"` or `"power_network"`. The shipped ones use the virtual clock. The tables that a
        scenario names are looked for from its own folder.

    Returns
    -------
    Scenario
        The validated scenario, with every series read in.

    Raises
    ------
    ModelError
        If the file cannot be read, or anything in it is wrong. The error names the file and the
        key, or the row and the column.

    Examples
    --------
    >>> from asyncmpc import load_scenario
    >>> load_scenario("tanks_tight").problem.names
    ('tank1', 'tank2', 'tank3', 'tank4')
    """
    return read_scenario(locate(path_or_name))


def read_scenario(path: Path, steps: int | None = None) -> Scenario:
    """The scenario in a file. Its series must cover `steps`, by default the file's own number."""
    try:
        folder = (path.resolve() if path.is_symlink() else path).parent
        return _scenario(read_document(path), folder, steps)
    except ModelError as error:
        raise in_file(error, path) from None


def _scenario(table: dict[str, Any], folder: Path, steps: int | None) -> Scenario:
    version = checked(as_whole_number, table.get("format", FORMAT), "format")
    if version != FORMAT:
        reason = f"this release reads format {FORMAT}, not {version}; upgrade asyncmpc"
        raise ModelError(reason, "format")
    require_known_keys(table, _PROBLEM_KEYS + _SCENARIO_KEYS + _OTHER_KEYS)
    table = {key: value for key, value in table.items() if value is not None}
    default_steps = Scenario.model_fields["steps"].default
    own_steps = checked(as_whole_number, table.get("steps", default_steps), "steps")
    require_at_most(own_steps, MOST_STEPS, "steps", "steps")
    calendar = checked(Calendar.model_validate, table["time"], "time") if "time" in table else None
    horizon = table.get("horizon")
    ahead = horizon - 1 if isinstance(horizon, int) else 0  # `Problem` refuses a bad one.
    sources = Sources(folder, calendar, min(steps or own_steps, MOST_STEPS), ahead)
    if isinstance(table.get("subsystems"), list):
        table["subsystems"] = completed(table["subsystems"], table.get("defaults", {}), sources)
    if isinstance(table.get("shared"), Mapping):
        fill = partial(sources.filled, where={}, arguments=False)
        table["shared"] = checked(fill, table["shared"], "shared")
    labels = table.get("labels", {})
    if calendar and isinstance(labels, Mapping) and not labels.keys() & {"time", "sample_time"}:
        table["labels"] = {"time": "time (h)", "sample_time": calendar.step_minutes / 60, **labels}
    return Scenario(
        problem=Problem(**{key: table[key] for key in _PROBLEM_KEYS if key in table}),
        settings=checked(Settings.model_validate, table.get("solver", {}), "solver"),
        **{key: table[key] for key in _SCENARIO_KEYS if key in table},
    )
