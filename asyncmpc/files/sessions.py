"""Read charging sessions from an export, which may span years, be unsorted and have bad rows.

Each row is one car's *stay* at a station. All bad rows are collected, so that the user can see them
at once, or skip them. Stays that overlap at one station are bad if a file lists the stations.
Otherwise they are taken to be at further connectors of that station. If the export names no
stations, each stay gets one that is free.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np

from asyncmpc.energy.replay import Session
from asyncmpc.energy.stations import LINES, Station, read_phases
from asyncmpc.errors import ModelError
from asyncmpc.files import roles, zones
from asyncmpc.files.charging import as_in, require_few_stations
from asyncmpc.files.roles import SESSION_ROLES, Choices, flag_for
from asyncmpc.files.table import TOTALS, Table, is_missing
from asyncmpc.files.times import Times, Trouble, read_times
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.text import counted, suggestion

# No car stays for longer than a year and a bit, so such a row has a mistyped date.
_MOST_DAYS = 400
# So many rows are shown of each kind of bad row.
_EXAMPLES = 3
# Beyond this many known stations, looking for a similar name costs more than it helps.
_MOST_TO_SUGGEST_FROM = 1000
# The kind of a spreadsheet's row of sums, whose energy is no session's.
_TOTALS_KIND = "totals"
# Stays with no station are all put at this one, and its connectors then stand for stations.
_ANY_STATION = "station"
_TIME_KINDS = {
    Trouble.MISSING: "no {role}",
    Trouble.UNREADABLE: "an unreadable {role}",
    Trouble.NONEXISTENT: "a time that the clocks skip",
    Trouble.AMBIGUOUS: "a time that happens twice",
}


class Window(NamedTuple):
    """Sessions count if they arrive from `since` on, and before `until`."""

    since: datetime | None = None
    until: datetime | None = None


class BadRow(NamedTuple):
    kind: str  # It completes "3 rows with ...".
    row: int  # Its index among the table's rows. Messages give its line in the file.
    role: str  # Of the column that is at fault.
    reason: str


@dataclass
class Export:
    """What a file holds within the window: its sound sessions, and its bad rows."""

    table: Table
    columns: dict[str, str]  # By role.
    sessions: list[Session] = field(default_factory=list)
    bad_rows: list[BadRow] = field(default_factory=list)
    bad_kwh: float = 0.0  # What the bad rows ask for, as far as they say.

    def require_skippable(self) -> None:
        """Refuse a row that may be bad only by a wrong guess at this or the stations' encoding."""
        table = self.table
        if not any(each.is_guess for each in table.conventions.read_as.values()):
            return
        cells = {
            role: [table.column(part) for part in table.parts(column)]
            for role, column in self.columns.items()
        }
        for bad in self.bad_rows:
            # A misread unit in the column of energies makes a row of units look like a bad row.
            texts = (part.text(bad.row) for part in cells[bad.role] + cells.get("kwh", []))
            # A dash by itself is only a gap.
            if any(not text.isascii() and any(map(str.isalnum, text)) for text in texts):
                reason = "The row cannot be skipped until --encoding has replaced each guess"
                raise table.error(bad.row, self.columns[bad.role], f"{bad.reason}\n{reason}.")

    def bad_row_report(self) -> str:
        """The count of each kind, with the first few rows of each."""
        by_kind = defaultdict(list)
        for bad in sorted(self.bad_rows, key=lambda each: each.row):
            by_kind[bad.kind].append(bad)
        lines = []
        for kind, rows in by_kind.items():
            lines.append(f"{counted(len(rows), 'row')} with {kind}:")
            for bad in rows[:_EXAMPLES]:
                place = f"row {self.table.line(bad.row)}, column {self.columns[bad.role]!r}"
                lines.append(f"  {self.table.path.name}: {place}: {bad.reason}")
        return "\n".join(lines)


def read_sessions(
    table: Table,
    choices: Choices,
    zone: str | None,
    window: Window,
    stations: Sequence[Station],
) -> Export:
    """`stations` are those of a stations file. Without one, the sessions say which there are."""
    export = Export(table, choices.find(table, SESSION_ROLES, optional="station"))
    if table.has("phases") and any(station.phases == LINES for station in stations):
        export.columns["phases"] = table.parts("phases")[0]
    elif table.has("phases"):
        reason = "counts only at stations that --stations lists with the phases ABC"
        choices.notes.append(f"In {table.path.name}, 'phases' is not used. It {reason}.")
    rows = _Rows(export, choices, zone, stations)
    inside = rows.within(window)
    if len(inside) < len(table):
        outside = counted(len(table) - len(inside), "row")
        choices.notes.append(f"--from and --until leave out {outside} of {table.path.name}.")

    faults = {row: rows.fault(row) for row in inside}
    if "station" not in export.columns:
        placed = [row for row in inside if not faults[row]]
        faults |= _give_free_stations(rows, placed, stations, choices.notes)
    faults = {row: bad or rows.phases_fault(row) for row, bad in faults.items()}
    export.bad_rows = [bad for bad in faults.values() if bad]
    sound = [row for row, bad in faults.items() if not bad]
    if not stations:
        export.sessions = _on_own_connectors(rows, sound, choices.notes)
    else:
        overlapping = _overlapping(rows, sound)
        export.bad_rows += overlapping.values()
        export.sessions = [rows.session(row) for row in sound if row not in overlapping]
    asked = rows.kwh[[bad.row for bad in export.bad_rows if bad.kind != _TOTALS_KIND]]
    export.bad_kwh = float(asked[asked > 0].sum())
    return export


# --- Judging each row


class _Rows:
    """The columns of the sessions, read but not yet judged."""

    def __init__(
        self, export: Export, choices: Choices, zone: str | None, stations: Sequence[Station]
    ) -> None:
        self.table = table = export.table
        self._columns = columns = export.columns
        self._zone = zones.zone_if_named(zone)
        self._listed = listed = {station.name: station for station in stations}
        self._known = listed if listed and "station" in columns else None
        self._suggestions: dict[str, str] = {}
        self.names: list[str] = [_ANY_STATION] * len(table)
        if "station" in columns:
            self.names = as_in(list(listed), _station_names(table, columns["station"]))
        self._phases = table.column("phases") if "phases" in columns else None
        self.arrivals = read_times(table, columns["arrival"], zone)
        self.departures = read_times(table, columns["departure"], zone)
        arrival_parts = table.parts(self.arrivals.column)
        if arrival_parts[1:] and arrival_parts[0] == table.parts(self.departures.column)[0]:
            self._move_to_next_day(np.flatnonzero(self.departures.seconds < self.arrivals.seconds))
        factor = roles.factor(table, "kwh", columns["kwh"], choices)
        self.kwh = factor * table.numbers_or_nan(columns["kwh"])

        for role, times in (("arrival", self.arrivals), ("departure", self.departures)):
            if times.is_daily:
                reason = f"holds only times of day; give {flag_for(role, f'DATE+{times.column}')}"
                raise table.column_error(times.column, reason)
        both = np.flatnonzero(~np.isnan(self.arrivals.seconds + self.departures.seconds))
        if len(both) and self.arrivals.aware != self.departures.aware:
            reason = "only one of the two times has an offset; give --zone"
            raise table.error(both[0], columns["departure"], reason)
        if columns["arrival"] == columns["departure"]:
            if not self.arrivals.has_ranges:
                raise ModelError("arrival and departure are the same column; name two", "--column")
            reason = "holds ranges, but a session needs two columns; split it at the dash"
            raise table.column_error(columns["arrival"], reason)

    def _move_to_next_day(self, rows: Indices) -> None:
        """With one date for both ends, a stay from 22:00 to 06:00 ends on the day after it."""
        seconds, zone = self.departures.seconds, self.departures.zone
        for row in rows.tolist():
            seconds[row] += zones.DAY_SECONDS
            if zone is not None:  # The clocks may have changed in that night.
                day_before = zones.offset_at(seconds[row] - zones.DAY_SECONDS, zone)
                seconds[row] += day_before - zones.offset_at(seconds[row], zone)

    def within(self, window: Window) -> list[int]:
        """The rows that arrive in the window, or that may do so."""
        outside = np.zeros(len(self.table), dtype=bool)
        if window.since is not None:
            outside |= self._after(self.arrivals, window.since, "--from") < 0
            # A car that had left by then cannot have come later, whatever its arrival says.
            had_left = self._after(self.departures, window.since, "--from") < 0
            outside |= had_left & np.isnan(self.arrivals.seconds)
        if window.until is not None:
            outside |= self._after(self.arrivals, window.until, "--until") >= 0
        rows: list[int] = np.flatnonzero(~outside).tolist()
        if not rows:
            raise ModelError(f"no session arrives then{self._span()}", "--from and --until")
        return rows

    def _span(self) -> str:
        seconds = self.arrivals.seconds
        if np.isnan(seconds).all():
            return ""
        first = self._moment(self.arrivals, int(np.nanargmin(seconds)))
        last = self._moment(self.arrivals, int(np.nanargmax(seconds)))
        span = f"between {first.date()} and {last.date()}"
        return f". They arrive {span}; put --until after the last day that you want"

    def _after(self, times: Times, bound: datetime, flag: str) -> Array:
        """By how many seconds each time is after the bound.

        A bound with no offset is in the named zone, or else on the clock of each row itself.
        """
        if bound.tzinfo is not None and not self.arrivals.aware:
            raise ModelError("has an offset, but the sessions have none; give --zone", flag)
        seconds, _ = zones.early_and_late(bound, self._zone)
        if bound.tzinfo is None and self._zone is None:
            return times.seconds + np.nan_to_num(times.offsets) - seconds
        return times.seconds - seconds

    def fault(self, row: int) -> BadRow | None:
        """The first thing that is wrong with a row."""
        name = self.names[row]
        if TOTALS.fullmatch(name):
            return BadRow(_TOTALS_KIND, row, "station", f"{name!r} looks like a row of totals")
        for role, times in (("arrival", self.arrivals), ("departure", self.departures)):
            if fault := times.faults.get(row):
                kind = _TIME_KINDS[fault.trouble].format(role=role)
                return BadRow(kind, row, role, fault.reason)
        if not name:
            return BadRow("no station", row, "station", "is empty; give a name")
        if self._known is not None and name not in self._known:
            return BadRow("an unknown station", row, "station", self._unknown(name))
        return self._energy_fault(row) or self._length_fault(row)

    def _unknown(self, name: str) -> str:
        assert self._known is not None
        reason = f"no station is named {name!r}; add it to the stations"
        # Only the first few are shown, so only those are worth the search.
        is_shown = name not in self._suggestions and len(self._suggestions) < _EXAMPLES
        if is_shown and len(self._known) <= _MOST_TO_SUGGEST_FROM:
            self._suggestions[name] = f", or {suggestion(name, list(self._known))}"
        return reason + self._suggestions.get(name, "")

    def _energy_fault(self, row: int) -> BadRow | None:
        column = self._columns["kwh"]
        if math.isnan(self.kwh[row]):
            return BadRow(
                "no number for the energy", row, "kwh", self.table.why_no_number(row, column)
            )
        if self.kwh[row] < 0:
            return BadRow(
                "negative energy", row, "kwh", f"is {self.kwh[row]:g} kWh, but must be 0 or more"
            )
        return None

    def _length_fault(self, row: int) -> BadRow | None:
        length = self.departures.seconds[row] - self.arrivals.seconds[row]
        # A stay of no length that asks for nothing loses nothing.
        if 0 < length <= _MOST_DAYS * zones.DAY_SECONDS or length == self.kwh[row] == 0:
            return None
        arrival = f"the arrival at {self._moment(self.arrivals, row)}"
        if length < 0:
            return BadRow(
                "a departure before the arrival", row, "departure", f"is before {arrival}"
            )
        if length == 0:
            reason = f"equals {arrival}, so the stay has no length for its {self.kwh[row]:g} kWh"
            return BadRow("a stay of no length", row, "departure", reason)
        kind = f"a stay of over {_MOST_DAYS} days"
        return BadRow(kind, row, "departure", f"is that long after {arrival}; check the dates")

    def phases_fault(self, row: int) -> BadRow | None:
        try:
            if (stated := self._stated_phases(row)) is not None:
                read_phases(stated)
        except ModelError as error:
            fix = "correct it, or rename the column if it is not about the car's phases"
            return BadRow("unknown phases", row, "phases", f"{error.reason}; {fix}")
        return None

    def _stated_phases(self, row: int) -> str | None:
        """They matter only at a station that has three."""
        if self._phases is None or self._listed[self.names[row]].phases != LINES:
            return None
        return None if is_missing(text := self._phases.text(row)) else text

    def stay(self, row: int) -> "_Stay":
        arrival, departure = (float(t.seconds[row]) for t in (self.arrivals, self.departures))
        return _Stay(arrival, departure, self.names[row])

    def session(self, row: int) -> Session:
        arrival, departure = (self._moment(t, row) for t in (self.arrivals, self.departures))
        kwh, phases = float(self.kwh[row]), self._stated_phases(row)
        return Session(self.names[row], arrival, departure, kwh, phases)

    def _moment(self, times: Times, row: int) -> datetime:
        seconds = times.seconds[row]
        if self._zone is not None:
            return zones.with_offset(seconds, self._zone)
        if math.isnan(times.offsets[row]):
            return datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None)
        return datetime.fromtimestamp(seconds, timezone(timedelta(seconds=times.offsets[row])))


def _station_names(table: Table, column: str) -> list[str]:
    """Each row's station, or "". `NAME+NAME` gives a station with its connector."""
    parts = table.parts(column)
    cells = table.joined(parts, _with_connector) if parts[1:] else table.column(column)
    # A station may well be called NA or None, but not "-" or "n/a".
    return ["" if is_missing(name) and not name.isalpha() else name for name in cells.by_row()]


def _with_connector(station: str, connector: str) -> str:
    return f"{station}/{connector}" if station and connector else station


# --- Stays that overlap at one station


class _Stay(NamedTuple):
    """Stays sort by their arrival. Times are in seconds."""

    arrival: float
    departure: float
    station: str


def _connectors(stays: Mapping[int, _Stay]) -> dict[int, int]:
    """For each stay, the lowest connector of its station, from 1, that is free at its arrival.

    This is the greedy colouring of an interval graph, which takes the fewest connectors.
    """
    taken: dict[str, list[tuple[float, int]]] = defaultdict(list)  # Heaps of (until, connector).
    free: dict[str, list[int]] = defaultdict(list)  # Heaps too.
    chosen = dict.fromkeys(stays, 1)
    for key in _in_order(stays):
        arrival, departure, station = stays[key]
        while taken[station] and taken[station][0][0] <= arrival:
            _, connector = heapq.heappop(taken[station])
            heapq.heappush(free[station], connector)
        chosen[key] = heapq.heappop(free[station]) if free[station] else len(taken[station]) + 1
        heapq.heappush(taken[station], (departure, chosen[key]))
    return chosen


def _in_order(stays: Mapping[int, _Stay]) -> list[int]:
    """A stay of no length is left out, as it takes up no connector."""
    lasting = (key for key, stay in stays.items() if stay.departure > stay.arrival)
    return sorted(lasting, key=stays.__getitem__)


def _give_free_stations(
    rows: _Rows, sound: list[int], stations: Sequence[Station], notes: list[str]
) -> dict[int, BadRow]:
    """Put each stay at the first station that is free. Returns the rows that find none."""
    table = rows.table
    listed = [station.name for station in stations]
    possible = roles.possible_stations(table)
    for column in possible:
        names = as_in(listed, table.column(column).texts)
        if len(set(names) & set(listed)) > len(names) / 2:
            reason = f"seems to name the stations; if so, give {flag_for('station', column)}"
            raise table.column_error(column, f"{reason}, and if not, delete it")
    bad = {}
    numbers = _connectors({row: rows.stay(row) for row in sound})
    for row, number in numbers.items():
        if not listed:
            rows.names[row] = f"{_ANY_STATION} {number}"
        elif number <= len(listed):
            rows.names[row] = listed[number - 1]
        else:
            reason = "every station is taken then; add more to the stations"
            bad[row] = BadRow("no free station", row, "arrival", reason)
    taken = counted(len({rows.names[row] for row in sound if row not in bad}), "station")
    flags = " or ".join(flag_for("station", column) for column in possible[:_EXAMPLES])
    notes.append(
        f"In {table.path.name}, no column is named for the station, so each stay gets the first "
        f"one that is free. That takes {taken}."
    )
    if flags:
        notes.append(f"If a column does name the stations, give it, as with {flags}.")
    return bad


def _on_own_connectors(rows: _Rows, sound: list[int], notes: list[str]) -> list[Session]:
    """The sessions, with a station of its own, such as `north #2`, for each further connector."""
    stays = {row: rows.stay(row) for row in sound}
    in_file = set(rows.names)
    further = set()
    sessions = []
    for row, connector in _connectors(stays).items():
        session = rows.session(row)
        if connector > 1:
            name = f"{session.station} #{connector}"
            while name in in_file:
                name += "'"
            further.add(name)
            session = replace(session, station=name)
        sessions.append(session)
    if further:
        notes.append(
            f"Some stays overlap under one name, so they get "
            f"{counted(len(further), 'further connector')}, such as {min(further)!r}."
        )
    charging = [(stays[row], rows.kwh[row]) for row in sound if rows.kwh[row] > 0]
    if repeats := len(charging) - len(set(charging)):
        notes.append(
            f"Exact repeats of another row are played as further cars: {counted(repeats, 'row')}."
        )
    require_few_stations(len({session.station for session in sessions}), rows.table)
    return sessions


def _overlapping(rows: _Rows, sound: list[int]) -> dict[int, BadRow]:
    """The rows that arrive at a station which an earlier stay still holds."""
    stays = {row: rows.stay(row) for row in sound}
    holders: dict[str, int] = {}
    bad = {}
    hint = "if it has several connectors, join their column with --column station=NAME+NAME"
    for row in _in_order(stays):
        arrival, _, station = stays[row]
        holder = holders.get(station)
        if holder is None or stays[holder].departure <= arrival:
            holders[station] = row
        else:
            taken = f"{station!r} is taken until {rows.session(holder).departure}"
            reason = f"{taken} by the stay in row {rows.table.line(holder)}; {hint}"
            bad[row] = BadRow("a station that is taken", row, "arrival", reason)
    return bad
