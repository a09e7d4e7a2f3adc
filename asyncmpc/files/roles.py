"""Find the columns of a charge-point export or a tariff, and their units.

A column plays a *role*, such as `arrival`. It is taken if the user names it, if it has the role's
own name, or if it is the only one that fits. To fit, it must hold the right kind of thing and have
one of the role's usual words in its name. Nothing is chosen from among several.

Energies and prices are brought to kWh by the unit that the file names. With none, kWh is assumed,
unless the numbers are too large for that. Each such choice is noted for the user.
"""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import decimals
from asyncmpc.files.columns import (
    END_WORDS,
    START_WORDS,
    TIME_WORDS,
    Content,
    columns_of,
    content,
    energy_units,
    words,
)
from asyncmpc.files.table import JOIN, Table
from asyncmpc.files.times import daily_columns, time_columns
from asyncmpc.text import listing

# --- The columns


SESSION_ROLES = ("station", "arrival", "departure", "kwh")
TARIFF_ROLES = ("time", "price")
SCALED_ROLES = ("kwh", "price")
_MOST_LISTED = 40


def _any_of(words: str) -> re.Pattern[str]:
    """Finds these in a name's words. Commas part them, and their own spaces are optional."""
    choices = (word.strip().replace(" ", " ?") for word in words.split(","))
    return re.compile(rf"\b({'|'.join(choices)})\b")


@dataclass(frozen=True)
class _Role:
    usual: re.Pattern[str]  # A name must have one of these words...
    unless: re.Pattern[str]  # ...and none of these.


_ARRIVING = _any_of(
    "arriv\\w*, plug(ged)? in, connect(ed|ion)?, ankunft, llegada, " + ", ".join(START_WORDS)
)
_LEAVING = _any_of(
    "depart\\w*, plug(ged)? out, unplug\\w*, disconnect\\w*, leave, abfahrt, salida, "
    + ", ".join(END_WORDS)
)
# Such a time is not when the car came or went.
_NOT_THE_STAY = _any_of("done, full, duration, requested, expected, estimated, planned, billing")
_ROLES = {
    "station": _Role(
        _any_of(
            "station( id)?, charger( id)?, charg(e|ing) point( id)?, charge box( id)?, cp, cpid, "
            "evse( id)?, borne, pdc, lade(punkt|station|saule)?, laadpaal, wallbox"
        ),
        _any_of("type, model, address, city, owner, operator, power, status, level, count, kw"),
    ),
    "arrival": _Role(_ARRIVING, _NOT_THE_STAY),
    "departure": _Role(_LEAVING, _NOT_THE_STAY),
    "kwh": _Role(
        _any_of("[km]?wh, energ\\w*, consum\\w*, consommation, verbrauch, forbruk, forbrug"),
        _any_of(
            "[km]?w, price, cost, fee, rate, per, tariff, eur, usd, gbp, capacity, soc, max, "
            "percent, saving\\w*, kg, id, time, duration, "
            # These are a meter's running totals.
            "zahlerstand, meterstand, reading, index, register, cumulative, lifetime, "
            + ", ".join(START_WORDS | END_WORDS)
        ),
    ),
    "price": _Role(
        _any_of(
            "\\w*price, \\w*preis, \\w*pris, prix, precio, prijs, "
            "tariff?, rate, lmp, rrp, day ahead"
        ),
        _any_of("area, zone, id, code, exchange"),
    ),
}
_PER_ENERGY = re.compile(r"(/|\bper)[ _]?[km]?wh", re.IGNORECASE)
# What is measured in these, or named so, is no station and no energy.
_OTHER_QUANTITY = _any_of(
    "[km]?w, power, price, cost, fee, eur, usd, gbp, kg, gallons, duration, minutes, hours, hour, "
    "latitude, longitude, soc, percent"
)
_IDENTIFIER = _any_of("id, number, no, nr, code, postcode, zip, connector, port, event, year")


@dataclass
class Choices:
    """What the user said of the columns, by role, and notes on all that was chosen for them."""

    columns: Mapping[str, str] = field(default_factory=dict)
    scales: Mapping[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def expected(self, roles: tuple[str, ...]) -> list[str]:
        """The names that a file's header should have."""
        return [part for role in roles for part in self.columns.get(role, role).split(JOIN)]

    def find(self, table: Table, roles: tuple[str, ...], optional: str = "") -> dict[str, str]:
        """The column for each role. One error lists every role that is left open.

        The `optional` role is left out if no column has a usual name for it.
        """
        table.require_rows()
        found = {}
        recognised = []
        doubts = []
        asides = []  # Worth saying only if the user must give flags anyway.
        for role in roles:
            if role in self.columns:
                found[role] = _named_by_user(table, role, self.columns[role])
                continue
            fitting = [role] if table.has(role) else _fitting(table, role)
            if role == optional and not fitting:
                asides += [_doubt(table, role, fitting)] if _of_right_kind(table, role) else []
            elif len(fitting) != 1:
                doubts.append(_doubt(table, role, fitting))
            elif doubt := _lacks_its_clock(table, role, fitting[0]):
                doubts.append(doubt)
            else:
                found[role] = fitting[0]
                if not table.has(role):
                    recognised.append(f"{role} is {fitting[0]!r}")
        if doubts:
            names = listing(table.names, _MOST_LISTED, text=repr)
            lines = ["say which columns to use.", *asides, *doubts, f"The columns are {names}."]
            raise ModelError("\n".join(lines), str(table.path))
        if recognised:
            self.notes.append(f"In {table.path.name}, {', '.join(recognised)}.")
        return found


def flag_for(role: str, column: str) -> str:
    return f"--column {shlex.quote(f'{role}={column}')}"


def _named_by_user(table: Table, role: str, column: str) -> str:
    parts = table.parts(column)
    if len(parts) > 1 and role in SCALED_ROLES:
        reason = f"{role} takes one column; only times and stations can be joined"
        raise ModelError(reason, "--column")
    return JOIN.join(parts)


def _words(column: str) -> str:
    return " ".join(words(column))


def _has_usual_name(role: str, column: str) -> bool:
    words = _words(column)
    if role == "price" and _PER_ENERGY.search(column):
        return True
    if role == "kwh" and _PER_ENERGY.search(column):
        return False
    opposite = {"arrival": _LEAVING, "departure": _ARRIVING}.get(role)
    # "Connection end" has a word of each role. The plain start or end decides.
    own = START_WORDS if role == "arrival" else END_WORDS
    if opposite and opposite.search(words) and not own & set(words.split()):
        return False
    return bool(_ROLES[role].usual.search(words)) and not _ROLES[role].unless.search(words)


def _fitting(table: Table, role: str) -> list[str]:
    if role == "time":
        # Rivals need no choice here, since the series reader makes sure that they agree.
        return (time_columns(table) or daily_columns(table))[:1]
    return [name for name in _of_right_kind(table, role) if _has_usual_name(role, name)]


def possible_stations(table: Table) -> list[str]:
    return _of_right_kind(table, "station")


def _of_right_kind(table: Table, role: str) -> list[str]:
    if role in ("arrival", "departure"):
        return _moments(table, role)
    if role == "time":
        return columns_of(table, Content.MOMENTS, Content.DATES, Content.CLOCKS)
    if role == "station":
        return [
            name
            for name in columns_of(table, Content.TEXT, Content.NUMBERS)
            if _could_be_names(table, name)
        ]
    numbers = columns_of(table, Content.NUMBERS)
    return [name for name in numbers if _has_usual_name(role, name) or _is_unclaimed(name, role)]


def _is_unclaimed(column: str, role: str) -> bool:
    """Whether the name of a column of numbers leaves open that it plays this role."""
    words = _words(column)
    if _IDENTIFIER.search(words) or any(_has_usual_name(other, column) for other in _ROLES):
        return False
    return role == "price" or not (_OTHER_QUANTITY.search(words) or _PER_ENERGY.search(column))


def _could_be_names(table: Table, column: str) -> bool:
    words = _words(column)
    if _has_usual_name("station", column):
        return not energy_units(column)
    if _OTHER_QUANTITY.search(words) or set(words.split()) & TIME_WORDS:
        return False
    if content(table, column) is Content.TEXT:
        return True
    is_whole = not any("." in text or "," in text for text in table.column(column).texts)
    return is_whole and not any(
        _has_usual_name(role, column) for role in _ROLES if role != "station"
    )


def _moments(table: Table, role: str) -> list[str]:
    """The columns, and pairs of a date and a time of day, that could give this end of a stay."""
    other = "departure" if role == "arrival" else "arrival"
    held = {
        name: content(table, name, named_as_time=_has_usual_name(role, name))
        for name in table.distinct_names()
        if not _has_usual_name(other, name)
    }
    days = [name for name in held if held[name] is Content.DATES]
    # A time of day that is named for neither end is as a rule a duration.
    clocks = [name for name in held if held[name] is Content.CLOCKS and _has_usual_name(role, name)]
    own_days = [name for name in days if _has_usual_name(role, name)]
    pairs = [f"{day}{JOIN}{clock}" for day in own_days or days for clock in clocks]
    return [name for name in held if held[name] is Content.MOMENTS] + pairs


def _lacks_its_clock(table: Table, role: str, column: str) -> str | None:
    """The doubt about an `arrival` that holds only dates, while times of day stand beside it."""
    # A column that was recognised by its words has been paired with its time of day already.
    if role not in ("arrival", "departure") or not table.has(role):
        return None
    name = table.parts(column)[0]
    clocks = [each for each in columns_of(table, Content.CLOCKS) if _has_usual_name(role, each)]
    if not clocks or content(table, name, named_as_time=True) is not Content.DATES:
        return None
    flags = " or ".join(flag_for(role, f"{name}{JOIN}{clock}") for clock in clocks)
    return f"{name!r} holds only dates, so a stay within one day has no length: give {flags}"


def _doubt(table: Table, role: str, fitting: list[str]) -> str:
    possible = fitting or _of_right_kind(table, role)
    days = columns_of(table, Content.DATES)
    if not possible and days and role in ("arrival", "departure"):
        flags = [flag_for(role, name) for name in days]
        return f"No time of day was found for {role}. If it is midnight, give {' or '.join(flags)}"
    if not possible:
        return f"No column seems to hold {role}. If one does, give --column {role}=NAME"
    lead = f"Several columns fit {role}" if fitting else f"No column has a usual name for {role}"
    flags = [flag_for(role, name) for name in possible[:_MOST_LISTED]]
    return f"{lead}: give {' or '.join(flags)}"


# --- The units


_KWH_PER_UNIT = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3, "GWh": 1e6}
# No car takes this many kWh. If half of the sessions seem to, the column is in another unit.
_IMPLAUSIBLE_KWH = 1000
# Above this, a price may as well be in euros per MWh as in cents or yen per kWh.
_DOUBTFUL_PRICE = 5


def factor(table: Table, role: str, column: str, choices: Choices) -> float:
    """What turns the column's numbers into kWh, or into prices per kWh."""
    what = f"In {table.path.name}, {column!r}"
    per = "per " if role == "price" else ""
    if role in choices.scales:
        choices.notes.append(f"{what} is multiplied by {choices.scales[role]:g}, as --scale says.")
        return choices.scales[role]
    units = _units(table, column)
    if len(units) > 1:
        reason = f"may be {per or 'in '}{' or '.join(sorted(units))}; give --scale {role}=FACTOR"
        raise table.column_error(column, reason)
    unit = units.pop() if units else None
    if column == role and unit in (None, "kWh"):
        return 1.0  # A file in our own format is taken at its word, even for a ferry.
    if role == "kwh" and unit == "Wh":
        _refuse_doubtful_thousands(table, column)
    sizes = np.abs(table.numbers_or_nan(column))
    typical = float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0
    if role == "kwh" and unit in (None, "kWh") and typical > _IMPLAUSIBLE_KWH:
        fix = "If these are Wh, give --scale kwh=0.001, and otherwise --scale kwh=1"
        raise table.column_error(column, f"a typical session would take {typical:,.0f} kWh. {fix}")
    if role == "price" and unit is None and typical > _DOUBTFUL_PRICE:
        reason = (
            f"names no unit, and a typical price is {typical:,.4g}. If these are per MWh, give "
            "--scale price=0.001, and if they are per kWh, --scale price=1"
        )
        raise table.column_error(column, reason)
    if unit is None:
        other = "per MWh" if per else "in Wh"
        choices.notes.append(
            f"{what} names no unit, and is taken to be {per or 'in '}kWh. "
            f"If it is {other}, give --scale {role}=0.001."
        )
        return 1.0
    multiple = 1 / _KWH_PER_UNIT[unit] if per else _KWH_PER_UNIT[unit]
    converted = "" if unit == "kWh" else f", and is multiplied by {multiple:g}"
    choices.notes.append(f"{what} is {per or 'in '}{unit}{converted}.")
    return multiple


def _units(table: Table, column: str) -> set[str]:
    """The units of energy in the header, or else under it, or else in a column of units."""
    units = energy_units(column)
    under = energy_units(table.unit_under(column))
    if under and column in SCALED_ROLES:  # A column named kwh may only be named for its role.
        return under
    if units or under:
        return units | under
    beside = (name for name in table.distinct_names() if {"unit", "units"} & set(words(name)))
    texts = (text for name in beside for text in set(table.texts(name)))
    return {unit for text in texts for unit in energy_units(text)}


def _refuse_doubtful_thousands(table: Table, column: str) -> None:
    """12.500 is as a rule a decimal, but nobody measures a session to a thousandth of a Wh."""
    texts = table.column(column).texts
    doubtful = next(filter(decimals.reads_both_ways, texts), None)
    if doubtful and not (table.conventions.decimal_mark or decimals.decimal_mark(texts)):
        fix = table.conventions.fixes.decimal_mark
        reason = f"{doubtful!r} may hold thousands or decimals; {fix}"
        raise table.column_error(column, reason)
