"""Read a charging site's sessions, stations and circuits from tables."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from asyncmpc.energy.circuits import Circuit, Ratings, Station
from asyncmpc.energy.replay import Session
from asyncmpc.energy.site import elapsed
from asyncmpc.errors import ModelError
from asyncmpc.files.table import Table
from asyncmpc.text import suggestion

T = TypeVar("T")
# Sessions may span a year and a bit. One that lies further off is likely to have a mistyped date.
MOST_DAYS = 400
# The label of a spreadsheet's row of sums.
_TOTALS = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt):?", re.IGNORECASE)


def read_sessions(path: Path, zone: str | None, stations: list[Station] | None) -> list[Session]:
    table = Table.read(path, expected=["station", "arrival", "departure", "kwh"])
    known = [station.name for station in stations or ()]
    names = _as_in(known, _names(table, "station"))
    times = (table.times(column, zone) for column in ("arrival", "departure"))
    sessions = list(map(Session, names, *times, table.numbers("kwh").tolist()))
    for index, car in enumerate(sessions):
        if stations is not None and car.station not in known:
            hint = f"add it to the stations, or {suggestion(car.station, known)}"
            raise table.error(index, "station", f"no station is named {car.station!r}; {hint}")
        if car.kwh < 0:
            raise table.error(index, "kwh", f"is {car.kwh:g}, but must be 0 or more")
        if (car.arrival.tzinfo is None) != (car.departure.tzinfo is None):
            raise table.error(
                index, "departure", "only one of the two times has an offset; give --zone"
            )
        if elapsed(car.arrival, car.departure).total_seconds() < 0:
            raise table.error(
                index, "departure", f"is before the arrival at {car.arrival}; swap them"
            )
        if abs(elapsed(sessions[0].arrival, car.departure).days) > MOST_DAYS:
            raise table.error(
                index, "departure", f"is over {MOST_DAYS} days from the first row; check its date"
            )

    def by_station_and_time(index: int) -> tuple[object, ...]:
        car = sessions[index]
        return car.station, *(elapsed(sessions[0].arrival, t) for t in (car.arrival, car.departure))

    for earlier, later in pairwise(sorted(range(len(sessions)), key=by_station_and_time)):
        one = sessions[earlier]
        other = sessions[later]
        if (
            one.station == other.station
            and elapsed(one.departure, other.arrival).total_seconds() < 0
        ):
            taken = f"{one.station!r} is taken until {one.departure}"
            reason = f"{taken} by the stay in row {table.line(earlier)}"
            raise table.error(later, "arrival", f"{reason}; correct one of the two")
    return sessions


def read_site(
    stations_path: Path, circuits_path: Path | None, max_kw: float | None
) -> tuple[list[Station], list[Circuit]]:
    """`max_kw` serves the stations that state none."""
    tables = {}
    circuits = []
    if circuits_path is not None:
        columns = ["circuit", "parent", "max_kw", "max_amps", "volts"]
        table = tables["circuits"] = Table.read(circuits_path, expected=columns)
        ratings = (_optional_numbers(table, column) for column in ("max_kw", "max_amps", "volts"))
        if not table.has("max_kw") and not table.has("max_amps"):
            raise ModelError(
                "has neither a column max_kw nor max_amps; add one", str(circuits_path)
            )
        names = _names(table, "circuit")
        parents = _as_in(names, _optional(table, "parent"))
        circuits = _each_row(table, Circuit, names, parents, *ratings)
    columns = ["station", "max_kw", "circuit", "phases"]
    table = tables["stations"] = Table.read(stations_path, expected=columns)
    names = _names(table, "station")
    if circuits:
        table.texts("circuit")  # Without this column, no circuit would limit anything.
    elif any(_optional(table, "circuit")):
        raise ModelError("the stations name their circuits, so give their ratings", "--circuits")
    power = (
        [max_kw] * len(table)
        if max_kw and not table.has("max_kw")
        else table.numbers("max_kw", max_kw).tolist()
    )
    feeds = _as_in([circuit.name for circuit in circuits], _optional(table, "circuit"))
    stations = _each_row(table, Station, names, power, feeds, _optional(table, "phases"))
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


def _as_in(known: Sequence[str], names: Sequence[str | None]) -> list[Any]:
    """Names that differ only in case are one, spelt as in `known` or else as first seen."""

    def key(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold()

    exact = set(known)
    spelling = {key(name): name for name in known}
    return [n if n is None or n in exact else spelling.setdefault(key(n), n) for n in names]


def _refuse_totals(table: Table, index: int, column: str, name: str) -> None:
    if _TOTALS.fullmatch(name):
        raise table.error(index, column, f"{name!r} looks like a row of totals; delete it")


def _names(table: Table, column: str) -> list[str]:
    names = table.texts(column)
    if not names:
        raise ModelError("has no rows under its header; add some", str(table.path))
    if "" in names:
        raise table.error(names.index(""), column, "is empty; give a name, or delete the row")
    # A circuit may well be called "total", but such a station is a spreadsheet's sum.
    if column == "station":
        for index, name in enumerate(names):
            _refuse_totals(table, index, column, name)
    return names


def _optional(table: Table, column: str) -> list[str | None]:
    return (
        [text or None for text in table.texts(column)] if table.has(column) else [None] * len(table)
    )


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
