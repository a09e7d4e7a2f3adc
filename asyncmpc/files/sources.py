"""Replace a scenario's `{file, column}` tables by one value per step."""

import os
import warnings
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from asyncmpc.errors import ModelError
from asyncmpc.files import dates, headers, zones
from asyncmpc.files.conventions import FIRST_IN_DATES, Conventions, DateOrder, Stamps
from asyncmpc.files.layout import plain
from asyncmpc.files.series import Series, Steps, step_rows
from asyncmpc.files.table import Table
from asyncmpc.files.time_column import time_columns
from asyncmpc.model.arrays import Array, as_number
from asyncmpc.model.base import Model, Name, Positive, checked, plain_name

Where = dict[str, str]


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


def read_where(value: object) -> Where:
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
    where: Annotated[Where, PlainValidator(read_where)] = {}  # noqa: RUF012
    time_column: Annotated[str | bool, PlainValidator(_time_column)] = True
    stamps: Stamps | None = None

    @property
    def columns(self) -> list[str]:
        return [self.column] if isinstance(self.column, str) else self.column


# The one table whose keys are the user's own names, which may well be "file" or "column".
_BY_NAME = "neighbours"


def is_source(value: object) -> bool:
    return isinstance(value, Mapping) and bool(value.keys() & {"file", "column"})


class Sources:
    """The series of one scenario. Each file is read once."""

    def __init__(self, folder: Path, calendar: Calendar | None, steps: int, ahead: int) -> None:
        self.calendar = calendar
        self._folder = folder
        self._steps = steps
        self._ahead = ahead  # How many steps the last plan looks beyond the run.
        self._tables: dict[str, Table] = {}
        self._selections: dict[tuple[object, ...], Table] = {}

    def filled(self, owner: Mapping[str, Any], where: Where, *, arguments: bool) -> dict[str, Any]:
        """The keys of `owner`, with an array in place of each source.

        Sources belong in its schedule. They may be among its own keys only if those are the
        `arguments` of a device. `where` picks the owner's rows in every file that has its columns.
        """
        unused = set(where)

        def fill(value: object, field: str) -> object:
            if not is_source(value) or field == _BY_NAME:
                return value
            source = checked(Source.model_validate, value, field)
            try:
                table = self._table(source)
                # One tariff may serve all homes, beside a table with rows for each.
                usual = {column: each for column, each in where.items() if table.has(column)}
                unused.difference_update(usual)
                return self._read_series(self._chosen(table, usual | source.where), source)
            except ModelError as error:
                raise ModelError(str(error), field) from None

        stray = [key for key in owner if is_source(owner[key]) and key != _BY_NAME]
        if stray and not arguments:
            raise ModelError(f"values over time go in schedule.{stray[0]}", stray[0])
        keys = {key: fill(value, key) for key, value in owner.items()}
        if isinstance(schedule := keys.get("schedule"), Mapping):
            keys["schedule"] = {key: fill(schedule[key], f"schedule.{key}") for key in schedule}
        if unused:
            reason = f"none of its files has a column {min(unused)!r}; correct it or leave it out"
            raise ModelError(reason, "where")
        return keys

    def _table(self, source: Source) -> Table:
        path = self._folder / os.path.expanduser(source.file)
        key = os.path.abspath(path)
        if key not in self._tables:
            order = self.calendar.dates if self.calendar else None
            conventions = Conventions(FIRST_IN_DATES.get(order))
            self._tables[key] = Table.read(path, [*source.columns, *source.where], conventions)
        return self._tables[key]

    def _chosen(self, table: Table, where: Where) -> Table:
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
        label = headers.zone_label(of_times[0])
        if label and not knows_zone and len(of_times) == 1:
            reason = f"is in {label}, so time.start is taken to be in {label} too"
            warnings.warn(f"{field}: {reason}; name its zone in time.zone", stacklevel=2)
        steps = Steps(calendar.start, calendar.step_minutes, self._steps, calendar.zone)
        series = Series(table, column, of_times, steps, stamps=stamps, heed_header=knows_zone)
        return series.means_ahead(self._ahead)
