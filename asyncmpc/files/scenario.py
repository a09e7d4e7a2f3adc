"""Build a `Scenario` from its file.

The file is TOML or JSON, and its keys are those of the classes in `model`, which validate them.
This module adds what only files have. `defaults` are merged into each subsystem. A *source*, which
is a table such as `{file, column}`, is replaced by one value per step. A subsystem with a `kind` is
built by that device of `energy`.
"""

import json
import os
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from asyncmpc import energy
from asyncmpc.errors import ModelError
from asyncmpc.files import dates, zones
from asyncmpc.files.columns import zone_label
from asyncmpc.files.conventions import FIRST_IN_DATES, Conventions, DateOrder, Stamps
from asyncmpc.files.formats import decode, known_encoding, read_bytes, without_repeated_keys
from asyncmpc.files.layout import plain
from asyncmpc.files.series import Series, Steps, step_rows
from asyncmpc.files.table import Table, in_file
from asyncmpc.files.times import time_columns
from asyncmpc.model.arrays import Array, as_number
from asyncmpc.model.base import (
    Model,
    Name,
    Positive,
    as_whole_number,
    checked,
    plain_name,
    require_known_keys,
)
from asyncmpc.model.problem import Problem
from asyncmpc.model.scenario import FORMAT, Scenario
from asyncmpc.model.settings import Settings
from asyncmpc.model.sizes import MOST_AGENTS, MOST_FILE_BYTES, MOST_STEPS, require_at_most
from asyncmpc.model.subsystem import STATE_KEYS, Subsystem
from asyncmpc.text import suggestion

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
    return read_scenario(locate(path_or_name))[0]


def read_scenario(path: Path, steps: int | None = None) -> tuple[Scenario, list[str]]:
    """The scenario in a file, and a note on the encoding of each of its tables.

    Its series must cover `steps`, by default the file's own number.
    """
    try:
        folder = (path.resolve() if path.is_symlink() else path).parent
        return _scenario(_read_document(path), folder, steps)
    except ModelError as error:
        raise in_file(error, path) from None


def _scenario(table: dict[str, Any], folder: Path, steps: int | None) -> tuple[Scenario, list[str]]:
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
    sources = _Sources(folder, calendar, min(steps or own_steps, MOST_STEPS), ahead)
    if isinstance(table.get("subsystems"), list):
        table["subsystems"] = _completed(table["subsystems"], table.get("defaults", {}), sources)
    if isinstance(table.get("shared"), Mapping):
        fill = partial(sources.filled, where={}, arguments=False)
        table["shared"] = checked(fill, table["shared"], "shared")
    labels = table.get("labels", {})
    if calendar and isinstance(labels, Mapping) and not labels.keys() & {"time", "sample_time"}:
        table["labels"] = {"time": "time (h)", "sample_time": calendar.step_minutes / 60, **labels}
    scenario = Scenario(
        problem=Problem(**{key: table[key] for key in _PROBLEM_KEYS if key in table}),
        settings=checked(Settings.model_validate, table.get("solver", {}), "solver"),
        **{key: table[key] for key in _SCENARIO_KEYS if key in table},
    )
    return scenario, sources.encoding_notes(of_all=True)


# --- Finding and parsing the file


def shipped() -> dict[str, Path]:
    """The scenarios inside the wheel, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(path_or_name: object) -> Path:
    if not isinstance(path_or_name, str | os.PathLike):
        raise ModelError(
            f"expected a path or a name, got {type(path_or_name).__name__}", "scenario"
        )
    path = Path(os.path.expanduser(path_or_name))
    known = shipped()
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    name = str(path_or_name).removesuffix(".toml")
    if name in known:
        return known[name]
    what = "is a folder" if os.path.isdir(path) else "no such file"
    hint = suggestion(path.stem, list(known))
    raise ModelError(f"{what}, and no shipped scenario has that name; {hint}", str(path_or_name))


def _read_document(path: Path) -> dict[str, Any]:
    raw = read_bytes(path, MOST_FILE_BYTES, "move long series to CSV files")
    fix = "save the file as UTF-8"
    text, (encoding, is_guess) = decode(raw, fix)
    if is_guess:
        reason = f"was read as {encoding}, which is a guess and may misspell names; {fix}"
        warnings.warn(f"{path}: {reason}", stacklevel=2)
    if not text.strip():
        raise ModelError("is empty; a scenario needs horizon and subsystems")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        if is_json:
            table = json.loads(text, object_pairs_hook=without_repeated_keys)
        else:
            table = tomllib.loads(text)
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        raise ModelError(f"is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(table, dict):
        raise ModelError("expected an object with horizon and subsystems")
    return table


# --- Series from tables


_Where = dict[str, str]


def _start(value: object) -> datetime:
    if not isinstance(value, str | date):
        raise ModelError(f"expected a date and time such as 2026-03-04T15:30:00, got {value}")
    return dates.parse(str(value).strip(), None)


def _columns(value: object) -> str | list[str]:
    if isinstance(value, list) and value:
        return [plain_name(each) for each in value]
    return plain_name(value)


def _time_column(value: object) -> str | bool:
    return value if isinstance(value, bool) else plain_name(value)


def _encoding(value: object) -> str | None:
    return None if value is None else known_encoding(value)


def _read_where(value: object) -> _Where:
    if not isinstance(value, Mapping) or not all(
        isinstance(each, str | int | float | date) for each in value.values()
    ):
        raise ModelError("expected one value per column, as in { home = 3 }")
    return {plain(column): str(each) for column, each in value.items()}


class Calendar(Model):
    """The `time` table: when step 0 begins, and how long a step is."""

    start: Annotated[datetime, PlainValidator(_start)] | None = None
    step_minutes: Positive
    zone: Name | None = None
    dates: DateOrder | None = None

    def model_post_init(self, context: object) -> None:
        if self.zone is not None:
            zones.zone_named(self.zone)


class Source(Model):
    """Where a series comes from. `time_column` is a name, True to find one, or False for none."""

    file: str
    column: Annotated[str | list[str], PlainValidator(_columns)]
    scale: Annotated[float, PlainValidator(as_number)] = 1.0
    where: Annotated[_Where, PlainValidator(_read_where)] = {}  # noqa: RUF012
    time_column: Annotated[str | bool, PlainValidator(_time_column)] = True
    stamps: Stamps | None = None
    encoding: Annotated[str | None, PlainValidator(_encoding)] = None

    @property
    def columns(self) -> list[str]:
        return [self.column] if isinstance(self.column, str) else self.column


# The one table whose keys are the user's own names, which may well be "file" or "column".
_BY_NAME = "neighbours"


def _is_source(value: object) -> bool:
    return isinstance(value, Mapping) and bool(value.keys() & {"file", "column"})


class _Sources:
    """The series of one scenario. Each file is read once."""

    def __init__(self, folder: Path, calendar: Calendar | None, steps: int, ahead: int) -> None:
        self.calendar = calendar
        self._folder = folder
        self._steps = steps
        self._ahead = ahead  # How many steps the last plan looks beyond the run.
        self._tables: dict[tuple[str, str | None], Table] = {}  # By path and named encoding.
        self._selections: dict[tuple[object, ...], Table] = {}

    def filled(self, owner: Mapping[str, Any], where: _Where, *, arguments: bool) -> dict[str, Any]:
        """The keys of `owner`, with an array in place of each source.

        Sources belong in its schedule. They may be among its own keys only if those are the
        `arguments` of a device. `where` picks the owner's rows in every file that has its columns.
        """
        unused = set(where)

        def fill(value: object, field: str) -> object:
            if not _is_source(value) or field == _BY_NAME:
                return value
            source = checked(Source.model_validate, value, field)
            with self._opened(source, field) as table:
                # One tariff may serve all homes, beside a table with rows for each.
                usual = table.own_filters(where)
                unused.difference_update(usual)
                return self._read_series(self._chosen(table, usual | source.where), source)

        stray = [key for key in owner if _is_source(owner[key]) and key != _BY_NAME]
        if stray and not arguments:
            raise ModelError(f"values over time go in schedule.{stray[0]}", stray[0])
        keys = {key: fill(value, key) for key, value in owner.items()}
        if isinstance(schedule := keys.get("schedule"), Mapping):
            keys["schedule"] = {key: fill(schedule[key], f"schedule.{key}") for key in schedule}
        if unused:
            reason = f"none of its files has a column {min(unused)!r}; correct it or leave it out"
            raise ModelError("\n".join([reason, *self.encoding_notes()]), "where")
        return keys

    def encoding_notes(self, *, of_all: bool = False) -> list[str]:
        each = (table.conventions for table in self._tables.values())
        return [note for said in each for note in said.encoding_notes(of_all=of_all)]

    @contextmanager
    def _opened(self, source: Source, field: str) -> Iterator[Table]:
        """The source's table. An error names the `field`, and an encoding that may be to blame."""
        path = self._folder / os.path.expanduser(source.file)
        key = (os.path.abspath(path), source.encoding)
        first = FIRST_IN_DATES.get(self.calendar.dates if self.calendar else None)
        said = Conventions(first, encodings={path: source.encoding} if source.encoding else {})
        try:
            if key not in self._tables:
                self._tables[key] = Table.read(path, [*source.columns, *source.where], said)
            said = self._tables[key].conventions
            yield self._tables[key]
        except ModelError as error:
            raise ModelError("\n".join([str(error), *said.encoding_notes()]), field) from None

    def _chosen(self, table: Table, where: _Where) -> Table:
        key = (table, *where.items())
        if key not in self._selections:
            self._selections[key] = table.where(where)
        return self._selections[key]

    def _read_series(self, table: Table, source: Source) -> Array:
        if source.time_column is True:
            of_times = time_columns(table)
        else:
            of_times = [source.time_column] if source.time_column else []
        if source.stamps is not None and not of_times:
            reason = "has no column of times for `stamps` to speak of; name it in time_column"
            raise ModelError(reason, str(table.path))
        each = [self._column(table, column, of_times, source.stamps) for column in source.columns]
        if isinstance(source.column, str):
            return source.scale * each[0]
        shortest = min(map(len, each))  # Beyond the run, one column may have a gap before another.
        return source.scale * np.column_stack([values[:shortest] for values in each])

    def _column(
        self, table: Table, column: str, of_times: list[str], stamps: Stamps | None
    ) -> Array:
        if not of_times or len(table) <= 1:
            return step_rows(table, column, self._steps)
        field = f"{table.path}: column {of_times[0]!r}"
        calendar = self.calendar
        if calendar is None or calendar.start is None:
            reason = (
                "holds times, so the scenario needs time = { start = 2026-03-04T00:00:00, "
                "step_minutes = 15 }; or set time_column = false to take a row as a step"
            )
            raise ModelError(reason, field)
        # A start with no zone at all can only be on the file's own clock, whichever that is.
        knows_zone = calendar.zone is not None or calendar.start.tzinfo is not None
        steps = Steps(calendar.start, calendar.step_minutes, self._steps, calendar.zone)
        series = Series(table, column, of_times, steps, stamps=stamps, heed_header=knows_zone)
        label = zone_label(of_times[0])
        if label and not knows_zone and len(of_times) == 1:
            reason = f"is in {label}, so time.start is taken to be in {label} too"
            warnings.warn(f"{field}: {reason}; name its zone in time.zone", stacklevel=2)
        return series.means_ahead(self._ahead)


# --- Subsystems


_KINDS = ("charger", "battery", "heat_pump")


def _completed(subsystems: list[Any], defaults: object, sources: _Sources) -> list[Any]:
    require_at_most(len(subsystems), MOST_AGENTS, "subsystems", "subsystems")
    if not isinstance(defaults, Mapping):
        raise ModelError("expected a table of subsystem keys", "defaults")
    if not any(isinstance(each, Mapping) and "kind" in each for each in (defaults, *subsystems)):
        known = [*Subsystem.model_fields, "kind", "where"]
        checked(lambda keys: require_known_keys(keys, known), defaults, "defaults")

    def complete(own: Any) -> Any:
        return _built(_with_defaults(own, defaults), sources) if isinstance(own, Mapping) else own

    return [checked(complete, own, f"subsystems[{index}]") for index, own in enumerate(subsystems)]


def _with_defaults(own: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Whatever a subsystem says about a key, as a constant or a schedule, beats the defaults."""
    if own.get("A") == []:  # It says that it has no state.
        defaults = _without_state_keys(defaults)
    merged = {**defaults, **own}
    usual = defaults.get("schedule")
    special = own.get("schedule", {})
    if isinstance(usual, Mapping) and isinstance(special, Mapping):
        kept = {key: rows for key, rows in usual.items() if key not in own}
        merged["schedule"] = kept | {**special}
    return merged


def _without_state_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in table.items() if key not in STATE_KEYS}
    if isinstance(kept.get("schedule"), Mapping):
        kept["schedule"] = _without_state_keys(kept["schedule"])
    return kept


def _built(keys: dict[str, Any], sources: _Sources) -> Any:
    """A device if the keys name a `kind`, and otherwise the keys with their series read in."""
    kind = keys.pop("kind", None)
    where = checked(_read_where, keys.pop("where", {}), "where")
    if kind is None:
        return sources.filled(keys, where, arguments=False)
    name = str(kind).strip().lower().replace(" ", "_").replace("-", "_")
    if name not in _KINDS:
        raise ModelError(f"there is no kind {kind!r}; {suggestion(kind, _KINDS)}", "kind")
    if not isinstance(keys.get("schedule") or {}, Mapping):
        raise ModelError("expected a table of keys", "schedule")
    if sources.calendar is not None:
        keys.setdefault("step_hours", sources.calendar.step_minutes / 60)
    return getattr(energy, name)(**sources.filled(keys, where, arguments=True))
