"""`asyncmpc charge`: read sessions and a site from tables, replay them, and report the bill.

`files` does the reading, `energy.replay` the replay, and `charge_report.py` the output. This module
turns the flags into their arguments, and has their errors name the flags.
"""

import asyncio
import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from asyncmpc.cli import terminal
from asyncmpc.cli.charge_report import ChargeReport, describe
from asyncmpc.cli.options import CompiledOption
from asyncmpc.energy.replay import (
    DEMAND_CHARGE,
    Session,
    Timeline,
    example_price,
    example_sessions,
    example_site,
    on_arrival,
    replay,
)
from asyncmpc.energy.site import ChargingSite
from asyncmpc.energy.stations import Circuit, Station
from asyncmpc.energy.values import elapsed
from asyncmpc.errors import ModelError
from asyncmpc.files import dates, decimals, zones
from asyncmpc.files.charging import Tariff, UsualStation, read_site, read_tariff
from asyncmpc.files.conventions import FIRST_IN_DATES, Conventions, FirstInDate, Fixes, Stamps
from asyncmpc.files.formats import known_encoding
from asyncmpc.files.roles import SCALED_ROLES, SESSION_ROLES, TARIFF_ROLES, Choices
from asyncmpc.files.series import Steps
from asyncmpc.files.sessions import Export, Window, read_sessions
from asyncmpc.files.table import Table
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import checked
from asyncmpc.model.settings import Settings
from asyncmpc.model.sizes import MOST_STEPS, MOST_TABLE_CELLS, require_at_most
from asyncmpc.text import counted, suggestion
from asyncmpc.writing import writable_folder

_FIXES = Fixes(
    encoding="give --encoding NAME, or for this file alone --encoding {file}=NAME",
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
# An error about one of these arguments of the library names the flag that gave it instead.
_FLAGS = {
    "limit_kw": "--limit",
    "max_kw": "--max-power",
    "step_minutes": "--step",
    "demand_charge": "--demand-charge",
    "zone": "--zone",
}
_ReadingOption = partial(Option, rich_help_panel="Reading the files")
_NARROW = "choose a period with --from and --until"


class StampsFlag(StrEnum):
    START = "start"
    END = "end"


class DatesFlag(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"
    YEAR_FIRST = "year-first"


class DecimalFlag(StrEnum):
    POINT = "point"
    COMMA = "comma"


_STAMPS: dict[StampsFlag | None, Stamps] = {StampsFlag.START: "start", StampsFlag.END: "end"}
_DECIMAL_MARKS: dict[DecimalFlag | None, str] = {DecimalFlag.POINT: ".", DecimalFlag.COMMA: ","}


def charge(
    sessions: Annotated[Path | None, Argument(metavar="SESSIONS", hidden=True)] = None,
    tariff: Annotated[
        str | None,
        Option(
            metavar="FILE_OR_PRICE",
            help="One price per kWh, or a file with columns of times and prices. Times of day "
            "repeat daily. Required with SESSIONS.",
        ),
    ] = None,
    limit: Annotated[
        float | None, Option(min=0, metavar="KW", help="The most power for the whole site.")
    ] = None,
    max_power: Annotated[
        float | None,
        Option(
            min=0,
            metavar="KW",
            help="Of each station that states none. Required with SESSIONS and no --stations.",
        ),
    ] = None,
    min_amps: Annotated[
        float | None,
        Option(
            min=0,
            metavar="AMPS",
            help="The least current other than 0, of each station that states no currents.",
        ),
    ] = None,
    volts: Annotated[
        float | None,
        Option(
            "--volts",
            min=1,
            metavar="VOLTS",
            help="Of each station that states none. --min-amps needs it, unless circuits give it.",
        ),
    ] = None,
    demand_charge: Annotated[
        float | None,
        Option(min=0, metavar="PER_KW", help="The price per kW of the peak of this replay."),
    ] = None,
    stations: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Columns station, max_kw, and with circuits also circuit and phases. It may also "
            "have volts, min_amps, and allowed_amps such as 8 16 32 or 6-32.",
        ),
    ] = None,
    circuits: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Columns circuit, parent, and max_kw or max_amps with volts, or both.",
        ),
    ] = None,
    step: Annotated[
        float, Option(min=1, max=1440, metavar="MINUTES", help="A step's length.")
    ] = 15,
    zone: Annotated[
        str | None,
        Option(metavar="NAME", help="The time zone of times with no offset, such as Europe/Oslo."),
    ] = None,
    compiled: CompiledOption = False,
    as_json: Annotated[
        bool,
        Option(
            "--json",
            help="Print only JSON: times (each step's start), power (kW by station), energy_cost, "
            "demand_cost, peak_kw, requested_kwh and delivered_kwh.",
        ),
    ] = False,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Write schedule.csv here, and load.png with the limit and the tariff. "
            "circuits.png shows up to 8 circuits that feed only a part of the site.",
        ),
    ] = None,
    check: Annotated[
        bool,
        _ReadingOption(
            "--check",
            help="Read the files and describe them, without planning. With --json, print sessions, "
            "stations, requested_kwh, first_arrival and last_departure.",
        ),
    ] = False,
    column: Annotated[
        list[str] | None,
        _ReadingOption(
            metavar="KEY=NAME",
            help="The column for station, arrival, departure or kwh, or for the time or price of "
            "the tariff. NAME+NAME joins a date with a time of day, or a station with its "
            "connector. Repeatable.",
        ),
    ] = None,
    scale: Annotated[
        list[str] | None,
        _ReadingOption(
            metavar="KEY=FACTOR",
            help="Multiply kwh or price by this, whatever unit its header names. Repeatable.",
        ),
    ] = None,
    where: Annotated[
        list[str] | None,
        _ReadingOption(
            metavar="NAME=VALUE",
            help="Keep the rows with this value, in the sessions or the tariff, whichever has "
            "the column. One for each column.",
        ),
    ] = None,
    since: Annotated[
        str | None,
        _ReadingOption(
            "--from",
            metavar="DATE",
            help="Keep the sessions that arrive from this date or time on.",
        ),
    ] = None,
    until: Annotated[
        str | None,
        _ReadingOption(
            metavar="DATE", help="Keep the sessions that arrive before this date or time."
        ),
    ] = None,
    skip_bad_rows: Annotated[
        bool,
        _ReadingOption(
            "--skip-bad-rows",
            help="Go on without the bad rows of the sessions, and say what that leaves out.",
        ),
    ] = False,
    stamps: Annotated[
        StampsFlag | None,
        _ReadingOption(
            metavar="start|end",
            help="Whether the tariff's times start or end their intervals. By default the header "
            "says, or else they start them.",
        ),
    ] = None,
    date_order: Annotated[
        DatesFlag | None,
        _ReadingOption(
            "--dates",
            metavar="ORDER",
            help="day-first, month-first or year-first, where the dates do not show it.",
        ),
    ] = None,
    decimal: Annotated[
        DecimalFlag | None,
        _ReadingOption(
            metavar="point|comma",
            help="The decimal mark, for a column whose numbers do not show it.",
        ),
    ] = None,
    encoding: Annotated[
        list[str] | None,
        _ReadingOption(
            metavar="NAME",
            help="Such as cp1252, in place of the guess for each file that is not Unicode. "
            "FILE=NAME is for one file, whatever it seems to be. Repeatable.",
        ),
    ] = None,
) -> None:
    """Replay charging sessions for the least bill, with every limit kept.

    SESSIONS is a CSV, .xlsx or JSON file with an arrival, a departure and an energy in each row,
    and perhaps a station and the car's phases. Without it, a made-up day is played. A car is
    unknown until the step in which it arrives, and then tells its departure and its energy. The
    bill, the peak and the energy delivered are printed beside those of charging on arrival with
    no limits.
    """
    if circuits and not stations:
        raise ModelError("is needed to say which station is on which circuit", "--stations")
    if sessions is None and (since or until or skip_bad_rows):
        raise ModelError("is needed for --from, --until and --skip-bad-rows", "SESSIONS")
    first = FIRST_IN_DATES.get(date_order)
    encodings, code_page = _encodings(encoding or [], [sessions, tariff, stations, circuits])
    conventions = Conventions(first, _DECIMAL_MARKS.get(decimal), _FIXES, encodings, code_page)
    choices = _choices(column or [], scale or [])
    reader = _Reader(choices, conventions, _pairs(where or [], "--where"))
    usual = UsualStation(max_power, volts, min_amps)
    window = _window(since, until, first)

    with _naming_flags(), _printing_notes(reader, check=check, aside=as_json):
        place = zones.zone_if_named(zone)
        chargers, wiring = _site(stations, circuits, usual, conventions, made_up=not sessions)
        if sessions is None:
            stays = example_sessions(chargers)
            place = None  # The made-up day is in no zone.
            demand_charge = DEMAND_CHARGE if demand_charge is None else demand_charge
        else:
            export = reader.read_export(sessions, zone, window, chargers)
            stays = reader.sound_sessions(export, skip_bad_rows=skip_bad_rows)
        rates = None if tariff is None else reader.read_tariff(tariff, zone, _STAMPS.get(stamps))
        reader.require_all_used()
        timeline = Timeline.covering(stays, timedelta(minutes=step), place)
        span = f"steps from {timeline.first:%Y-%m-%d}"
        require_at_most(timeline.count, MOST_STEPS, span, str(sessions), _NARROW)
        is_unpriced = sessions is not None and rates is None
        prices = None if is_unpriced else _prices(rates, stays, timeline, zone)
    if check:
        describe(stays, timeline, prices, as_json=as_json)
        return
    if prices is None:
        reason = "is required; give one price per kWh, or a file of times and prices"
        raise ModelError(reason, "--tariff")

    with _naming_flags():
        chargers = chargers or _stations_of(stays, usual)
        if as_json or out is not None:  # These list every step of every station.
            cells = timeline.count * len(chargers)
            require_at_most(cells, MOST_TABLE_CELLS, "powers to write", str(sessions), _NARROW)
        longest = max(elapsed(car.arrival, car.departure) for car in stays)
        site = ChargingSite(
            chargers,
            wiring,
            limit_kw=limit,
            demand_charge=demand_charge or 0.0,
            step_minutes=step,
            longest_stay_hours=longest / timedelta(hours=1),
            settings=Settings(clock="virtual", compiled=compiled),
        )
    if out is not None:
        writable_folder(out)
    with terminal.progress(timeline.count, quiet=as_json) as advance:
        power = asyncio.run(replay(site, chargers, stays, timeline, prices, advance))

    report = ChargeReport(
        stations=chargers,
        circuits=wiring,
        limit=limit,
        demand_charge=demand_charge or 0.0,
        timeline=timeline,
        prices=prices,
        cars=stays,
        power=power,
        on_arrival=on_arrival(chargers, stays, timeline),
    )
    written = [] if out is None else report.save(out)
    if as_json:
        print(json.dumps(report.to_dict()))
        return
    source = counted(len(stays), "session")
    if sessions is None:
        source = f"A made-up day: {source}"
    span = f"{counted(timeline.count, 'step')} of {step:g} minutes"
    terminal.say(f"{source} at {counted(len(chargers), 'station')}, in {span}.")
    report.print()
    if written:
        terminal.say(f"Wrote {', '.join(path.name for path in written)} to {out}.")


# --- The flags' values


def _pairs(given: Sequence[str], flag: str, keys: Sequence[str] | None = None) -> dict[str, str]:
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


def _choices(columns: Sequence[str], scales: Sequence[str]) -> Choices:
    factors = {}
    for role, text in _pairs(scales, "--scale", SCALED_ROLES).items():
        factors[role] = decimals.parse(text, ".")
        if not factors[role] > 0 or "," in text:
            raise ModelError(f"expected a number above 0, such as 0.001, got {text!r}", "--scale")
    return Choices(_pairs(columns, "--column", SESSION_ROLES + TARIFF_ROLES), factors)


def _encodings(
    given: Sequence[str], files: Sequence[Path | str | None]
) -> tuple[dict[Path, str], str | None]:
    """From `--encoding`: those of single files, and the one for the others."""
    known = [Path(os.path.expanduser(file)) for file in files if file]
    found: dict[Path | None, str] = {}
    for each in given:
        file, _, name = each.rpartition("=")
        path = Path(os.path.expanduser(file)) if file else None
        if path is not None and path not in known:
            reason = f"{file!r} is none of the files; {suggestion(file, list(map(str, known)))}"
            raise ModelError(reason, "--encoding")
        if found.setdefault(path, checked(known_encoding, name, "--encoding")) != name:
            raise ModelError("is given twice; keep one, or write FILE=NAME", "--encoding")
    return {path: name for path, name in found.items() if path}, found.get(None)


def _window(since: str | None, until: str | None, first: FirstInDate | None) -> Window:
    def moment(text: str | None, flag: str) -> datetime | None:
        try:
            return None if text is None else dates.parse(text.strip(), first)
        except ModelError as error:
            raise ModelError(error.reason, flag) from None

    return Window(moment(since, "--from"), moment(until, "--until"))


@contextmanager
def _naming_flags() -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(error.reason, _FLAGS.get(error.field, error.field)) from None


# --- Reading the files


@dataclass
class _Reader:
    """Reads the files as the flags say. What it chose and left out is in `choices.notes`."""

    choices: Choices
    conventions: Conventions
    where: dict[str, str]
    _used_where: set[str] = field(default_factory=set)

    def read_export(
        self, path: Path, zone: str | None, window: Window, stations: Sequence[Station]
    ) -> Export:
        table = self._table(path, SESSION_ROLES)
        return read_sessions(table, self.choices, zone, window, stations)

    def sound_sessions(self, export: Export, *, skip_bad_rows: bool) -> list[Session]:
        path = export.table.path
        bad = counted(len(export.bad_rows), "bad row")
        if not export.sessions:
            raise ModelError(f"has no row that can be used.\n{export.bad_row_report()}", str(path))
        if export.bad_rows and not skip_bad_rows:
            fix = "Correct them, or give --skip-bad-rows to go on without them."
            raise ModelError(f"has {bad}. {fix}\n{export.bad_row_report()}", str(path))
        if export.bad_rows:
            export.require_skippable()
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
        own = table.own_filters(self.where)
        self._used_where |= own.keys()
        # A session that belongs to no site can be left out and counted. A price cannot.
        is_sessions = roles == SESSION_ROLES
        for column in own if is_sessions else ():
            if blank := table.texts(column).count(""):
                rows = counted(blank, "row")
                self.choices.notes.append(f"--where leaves out {rows} with no {column!r}.")
        return table.where(own, allow_blank=is_sessions)


@contextmanager
def _printing_notes(reader: _Reader, *, check: bool, aside: bool) -> Iterator[None]:
    """Print the notes at the end. Before an error they matter too, as they may explain it."""
    try:
        yield
    except ModelError:
        aside = True
        raise
    finally:
        say = terminal.note if aside else terminal.say
        for line in reader.conventions.encoding_notes(of_all=check) + reader.choices.notes:
            say(line)


def _site(
    stations: Path | None,
    circuits: Path | None,
    usual: UsualStation,
    conventions: Conventions,
    *,
    made_up: bool,
) -> tuple[list[Station], list[Circuit]]:
    """The site of the files, or the made-up one. It is empty if the sessions are to give it."""
    if stations:
        return read_site(stations, circuits, usual, conventions)
    if not made_up:
        return [], []
    chargers, wiring = example_site()
    if usual.max_kw is not None:
        chargers = [replace(each, max_kw=usual.max_kw) for each in chargers]
    return [usual.filled_into(each) for each in chargers], wiring


def _stations_of(stays: list[Session], usual: UsualStation) -> list[Station]:
    if usual.max_kw is None:
        raise ModelError("say what a station can give, or list them in --stations", "--max-power")
    if usual.min_amps and usual.volts is None:
        raise ModelError("is needed to turn --min-amps into power, as in --volts 230", "--volts")
    names = sorted({car.station for car in stays})
    return [usual.filled_into(Station(name, usual.max_kw)) for name in names]


def _prices(
    rates: Tariff | float | None, stays: list[Session], timeline: Timeline, zone: str | None
) -> Array:
    """The price per kWh in each step. With no tariff, it is that of the made-up day."""
    if rates is None:
        return np.array([example_price(timeline.start(n)) for n in range(timeline.count)])
    if isinstance(rates, float):
        return np.full(timeline.count, rates)
    steps = Steps(timeline.first, timeline.step / timedelta(minutes=1), timeline.count, zone)
    return rates.prices(steps, timeline.steps_with_demand(stays))
