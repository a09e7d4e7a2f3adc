"""From the flags of `asyncmpc charge` to the sessions and prices that it replays."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from asyncmpc.energy.replay import Session
from asyncmpc.energy.stations import Station
from asyncmpc.errors import ModelError
from asyncmpc.files import dates, decimals
from asyncmpc.files.conventions import Conventions, FirstInDate, Fixes, Stamps
from asyncmpc.files.roles import SCALED_ROLES, SESSION_ROLES, TARIFF_ROLES, Choices
from asyncmpc.files.sessions import Export, Window, read_sessions
from asyncmpc.files.table import Table
from asyncmpc.files.tariffs import Tariff, read_tariff
from asyncmpc.text import counted, suggestion

FIXES = Fixes(
    zone="name the time zone with --zone, as in --zone Europe/Oslo",
    date_order="give --dates day-first or --dates month-first",
    year_order="give --dates year-first or --dates day-first",
    decimal_mark="give --decimal point or --decimal comma",
    stamps="give --stamps start or --stamps end",
    where="pick rows with --where NAME=VALUE",
    time_column='give --column "time={name}"',
    earlier="add earlier rows, or leave sessions out with --from",
    later="add later rows, or leave sessions out with --until",
)


def pairs(given: Sequence[str], flag: str, keys: Sequence[str] | None = None) -> dict[str, str]:
    """The values of a flag that is repeated as KEY=VALUE."""
    found: dict[str, str] = {}
    for each in given:
        key, sign, value = (part.strip() for part in each.partition("="))
        if not (key and sign and value):
            example = f"{keys[0] if keys else 'NAME'}=..."
            raise ModelError(f"expected two parts, as in {flag} {example}, got {each!r}", flag)
        key = key if keys is None else key.lower()
        if keys is not None and key not in keys:
            raise ModelError(f"there is no key {key!r}; {suggestion(key, keys)}", flag)
        if found.setdefault(key, value) != value:
            raise ModelError(f"{key} is given twice; keep one", flag)
    return found


def choices_from(columns: Sequence[str], scales: Sequence[str]) -> Choices:
    factors = {}
    for role, text in pairs(scales, "--scale", SCALED_ROLES).items():
        factors[role] = decimals.parse(text, ".")
        if not factors[role] > 0 or "," in text:
            raise ModelError(f"expected a number above 0, such as 0.001, got {text!r}", "--scale")
    return Choices(pairs(columns, "--column", SESSION_ROLES + TARIFF_ROLES), factors)


def window_from(since: str | None, until: str | None, first: FirstInDate | None) -> Window:
    def moment(text: str | None, flag: str) -> datetime | None:
        try:
            return None if text is None else dates.parse(text.strip(), first)
        except ModelError as error:
            raise ModelError(error.reason, flag) from None

    return Window(moment(since, "--from"), moment(until, "--until"))


@dataclass
class Reader:
    """Reads the files as the flags say. What it chose and left out is in `choices.notes`."""

    choices: Choices
    conventions: Conventions
    where: dict[str, str]
    _used_where: set[str] = field(default_factory=set)

    def read_export(
        self, path: Path, zone: str | None, window: Window, stations: Sequence[Station]
    ) -> Export:
        names = [station.name for station in stations] or None
        table = self._table(path, SESSION_ROLES)
        return read_sessions(table, self.choices, zone, window, names)

    def sound_sessions(self, export: Export, *, skip_bad_rows: bool) -> list[Session]:
        path = export.table.path
        bad = counted(len(export.bad_rows), "bad row")
        if not export.sessions:
            raise ModelError(f"has no sound row to play.\n{export.bad_row_report()}", str(path))
        if export.bad_rows and not skip_bad_rows:
            fix = "Correct them, or give --skip-bad-rows to go on without them."
            raise ModelError(f"has {bad}. {fix}\n{export.bad_row_report()}", str(path))
        if export.bad_rows:
            left_out = f"Left out {bad} of {path.name}, with {export.bad_kwh:,.1f} kWh."
            self.choices.notes.append(f"{left_out}\n{export.bad_row_report()}")
        return export.sessions

    def read_tariff(self, given: str, zone: str | None, stamps: Stamps | None) -> Tariff | float:
        """A file's tariff, or the one price that was typed in its place."""
        if os.path.exists(given) or math.isnan(decimals.parse(given.replace(",", "."), ".")):
            table = self._table(Path(given), TARIFF_ROLES)
            return read_tariff(table, self.choices, zone, stamps)
        if self.choices.columns.keys() & TARIFF_ROLES:
            raise ModelError(
                "time and price are for a tariff in a file; leave them out", "--column"
            )
        if "," in given:
            raise ModelError(f"write the price with a point, as in 0.25, not {given}", "--tariff")
        return decimals.parse(given, ".") * self.choices.scales.get("price", 1.0)

    def require_all_used(self) -> None:
        if unused := self.where.keys() - self._used_where:
            reason = (
                f"neither the sessions nor the tariff have a column {min(unused)!r}; correct it"
            )
            raise ModelError(reason, "--where")

    def _table(self, path: Path, roles: tuple[str, ...]) -> Table:
        table = Table.read(path, self.choices.expected(roles), self.conventions)
        own = {column: value for column, value in self.where.items() if table.has(column)}
        self._used_where |= own.keys()
        # A session that belongs to no site can be left out and counted. A price cannot.
        is_sessions = roles == SESSION_ROLES
        for column in own if is_sessions else ():
            if blank := table.texts(column).count(""):
                rows = counted(blank, "row")
                self.choices.notes.append(f"--where leaves out {rows} with no {column!r}.")
        return table.where(own, allow_blank=is_sessions)
