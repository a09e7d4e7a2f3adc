"""Read a charging site's stations, circuits and tariff from tables.

Stations and circuits are the user's own lists, so their columns have fixed names, and any bad row
is an error. A tariff may be a market's export, so `roles.py` finds its columns. It is one price,
times of day that repeat daily, or prices by date and time.
"""

import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from asyncmpc.energy.stations import Circuit, Ratings, Station
from asyncmpc.errors import ModelError
from asyncmpc.files.columns import says_end
from asyncmpc.files.conventions import Conventions, Stamps
from asyncmpc.files.roles import TARIFF_ROLES, Choices, factor
from asyncmpc.files.series import Series, Steps
from asyncmpc.files.table import TOTALS, Table
from asyncmpc.files.times import daily_columns, read_times, time_columns, with_lengths
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.model.sizes import MOST_AGENTS, require_at_most

# --- Stations and circuits


T = TypeVar("T")


class UsualStation(NamedTuple):
    """What holds for each station that does not say otherwise."""

    max_kw: float | None = None
    volts: float | None = None
    min_amps: float | None = None

    def filled_into(self, station: Station) -> Station:
        volts = self.volts if station.volts is None else station.volts
        states_currents = station.min_amps is not None or station.allowed_amps is not None
        return replace(
            station, volts=volts, min_amps=station.min_amps if states_currents else self.min_amps
        )


def require_few_stations(count: int, table: Table) -> None:
    fix = "replay one site at a time"
    require_at_most(count, MOST_AGENTS, "stations", str(table.path), fix)


def read_site(
    stations_path: Path, circuits_path: Path | None, usual: UsualStation, conventions: Conventions
) -> tuple[list[Station], list[Circuit]]:
    tables = {}
    circuits = []
    if circuits_path is not None:
        columns = ["circuit", "parent", "max_kw", "max_amps", "volts"]
        table = Table.read(circuits_path, columns, conventions, keep_totals=True)
        tables["circuits"] = table
        ratings = (_optional_numbers(table, column) for column in ("max_kw", "max_amps", "volts"))
        if not table.has("max_kw") and not table.has("max_amps"):
            raise ModelError(
                "has neither a column max_kw nor max_amps; add one", str(circuits_path)
            )
        names = _names(table, "circuit")
        parents = as_in(names, _optional(table, "parent"))
        circuits = _each_row(table, Circuit, names, parents, *ratings)
    columns = ["station", "max_kw", "circuit", "phases", "volts", "min_amps", "allowed_amps"]
    table = tables["stations"] = Table.read(stations_path, columns, conventions)
    require_few_stations(len(table), table)
    names = _names(table, "station")
    if circuits:
        table.texts("circuit")  # Without this column, no circuit would limit anything.
    elif any(_optional(table, "circuit")):
        raise ModelError("the stations name their circuits, so give their ratings", "--circuits")
    if usual.max_kw and not table.has("max_kw"):
        power = [usual.max_kw] * len(table)
    else:
        power = table.numbers("max_kw", usual.max_kw).tolist()
    feeds = as_in([circuit.name for circuit in circuits], _optional(table, "circuit"))
    phases, allowed = (_optional(table, column) for column in ("phases", "allowed_amps"))
    volts, least = (_optional_numbers(table, column) for column in ("volts", "min_amps"))
    stations = _each_row(table, _station, names, power, feeds, phases, volts, least, allowed)
    stations = [usual.filled_into(station) for station in stations]
    try:
        wiring = Ratings(stations, circuits, None)
    except ModelError as error:
        # The error's field reads like "stations[3].phases". Point at that row of that file.
        kind, index, key = re.split(r"\[|\]\.", error.field)
        column = kind.removesuffix("s") if key == "name" else key
        raise tables[kind].error(int(index), column, error.reason) from None
    for index, circuit in enumerate(circuits):
        if not wiring.inside(circuit).any():
            _refuse_totals(tables["circuits"], index, "circuit", circuit.name)
            reason = f"{circuit.name!r} feeds no station, so it limits nothing; check the parents"
            warnings.warn(str(tables["circuits"].error(index, "circuit", reason)), stacklevel=2)
    return stations, circuits


def _station(
    name: str,
    max_kw: float,
    circuit: str | None,
    phases: str | None,
    volts: float | None,
    min_amps: float | None,
    allowed_amps: str | None,
) -> Station:
    listed = None if allowed_amps is None else _listed_amps(allowed_amps)
    return Station(
        name, max_kw, circuit, phases, volts=volts, min_amps=min_amps, allowed_amps=listed
    )


def _listed_amps(cell: str) -> list[float]:
    """From a cell such as `8 16 32`, `[8, 16, 32]` or `0; 6-32`. A range is of whole amps."""
    entries = re.split(r"[\s,;|/]+", re.sub(r"\s*[-–]\s*", "-", cell.strip("[]() ")))
    has_other_separators = re.search(r"[\s;|/]", cell)
    if re.search(r"\d,\d", cell) and (len(entries) == 2 or has_other_separators):
        reason = f"the comma in {cell!r} may be a decimal mark; use points, and spaces between"
        raise ModelError(reason, "allowed_amps")
    amps: list[float] = []
    for entry in entries:
        if re.fullmatch(r"\d+(\.\d*)?", entry):
            amps.append(float(entry))
        elif (span := re.fullmatch(r"(\d{1,3})-(\d{1,3})", entry)) and int(span[1]) < int(span[2]):
            amps += range(int(span[1]), int(span[2]) + 1)
        else:
            raise ModelError(f"expected amps such as 8 16 32 or 6-32, got {cell!r}", "allowed_amps")
    return amps


def as_in(known: Sequence[str], names: Sequence[str | None]) -> list[Any]:
    """Names that differ only in case are one, spelt as in `known` or else as first seen."""

    def key(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold()

    exact = set(known)
    spelling = {key(name): name for name in known}
    return [n if n is None or n in exact else spelling.setdefault(key(n), n) for n in names]


def _refuse_totals(table: Table, index: int, column: str, name: str) -> None:
    if TOTALS.fullmatch(name):
        raise table.error(index, column, f"{name!r} looks like a row of totals; delete it")


def _names(table: Table, column: str) -> list[str]:
    names = table.texts(column)
    table.require_rows()
    if "" in names:
        raise table.error(names.index(""), column, "is empty; give a name, or delete the row")
    # A circuit may well be called "total", but such a station is a spreadsheet's sum.
    if column == "station":
        for index, name in enumerate(names):
            _refuse_totals(table, index, column, name)
    return names


def _optional(table: Table, column: str) -> list[str | None]:
    texts = table.texts(column) if table.has(column) else [""] * len(table)
    return [text or None for text in texts]


def _optional_numbers(table: Table, column: str) -> list[float | None]:
    values = table.numbers(column, np.inf) if table.has(column) else np.full(len(table), np.inf)
    return [None if value == np.inf else value for value in values.tolist()]


def _each_row(table: Table, make: Callable[..., T], *columns: list[Any]) -> list[T]:
    made = []
    for index, row in enumerate(zip(*columns, strict=True)):
        try:
            made.append(make(*row))
        except ModelError as error:
            raise table.error(index, error.field, error.reason) from None
    return made


# --- The tariff


@dataclass(frozen=True)
class Tariff:
    """A table of prices, with its columns found."""

    table: Table
    price: str
    time_columns: list[str]  # They must agree. There are none if one price holds for ever.
    factor: float  # Turns its numbers into prices per kWh.
    stamps: Stamps | None

    def prices(self, steps: Steps, needed: Indices) -> Array:
        """The mean price per kWh in each step. One that is not `needed` may be NaN."""
        if not self.time_columns:
            return np.full(steps.count, self.factor * self.table.numbers(self.price)[0])
        series = Series(self.table, self.price, self.time_columns, steps, stamps=self.stamps)
        return self.factor * series.means_at(needed)


def read_tariff(table: Table, choices: Choices, zone: str | None, stamps: Stamps | None) -> Tariff:
    found = time_columns(table) or daily_columns(table)
    if "time" in choices.columns:
        found = [choices.find(table, ("time",))["time"]]
    # A lone row holds for ever, unless it says when it ends.
    is_flat = len(table) == 1 and not (found and _has_ranges(table, found[0], zone))
    price = choices.find(table, ("price",) if is_flat else TARIFF_ROLES)["price"]
    if is_flat:
        found = []
    elif stamps is None and not table.has("time") and not _has_ranges(table, found[0], zone):
        marked = "ends" if says_end(found[0]) else "starts"
        choices.notes.append(
            f"In {table.path.name}, the times are taken as the {marked} of their intervals. "
            "If they are not, give --stamps."
        )
    return Tariff(table, price, found, factor(table, "price", price, choices), stamps)


def _has_ranges(table: Table, column: str, zone: str | None) -> bool:
    try:
        times = with_lengths(table, read_times(table, column, zone), zone, heed_header=True)
    except ModelError:  # If its times matter, reading the prices will say what is wrong.
        return False
    return times.has_ranges
