"""Find the unit of a column of energies or prices, and say what was made of it."""

import numpy as np

from asyncmpc.files import decimals, headers
from asyncmpc.files.roles import SCALED_ROLES, Choices
from asyncmpc.files.table import Table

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
    if role == "kwh" and unit in (None, "kWh"):
        _refuse_implausible_energy(table, column)
    if role == "kwh" and unit == "Wh":
        _refuse_doubtful_thousands(table, column)
    if role == "price" and unit is None:
        _refuse_implausible_price(table, column)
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
    units = headers.energy_units(column)
    under = headers.energy_units(table.unit_under(column))
    if under and column in SCALED_ROLES:  # A column named kwh may only be named for its role.
        return under
    if units or under:
        return units | under
    beside = (
        name for name in table.distinct_names() if {"unit", "units"} & set(headers.words(name))
    )
    texts = (text for name in beside for text in set(table.texts(name)))
    return {unit for text in texts for unit in headers.energy_units(text)}


def _typical(table: Table, column: str) -> float:
    sizes = np.abs(table.numbers_or_nan(column))
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0


def _refuse_implausible_price(table: Table, column: str) -> None:
    typical = _typical(table, column)
    if typical > _DOUBTFUL_PRICE:
        reason = (
            f"names no unit, and a typical price is {typical:,.4g}. If these are per MWh, give "
            "--scale price=0.001, and if they are per kWh, --scale price=1"
        )
        raise table.column_error(column, reason)


def _refuse_implausible_energy(table: Table, column: str) -> None:
    typical = _typical(table, column)
    if typical > _IMPLAUSIBLE_KWH:
        reason = (
            f"a typical session would take {typical:,.0f} kWh. "
            "If these are Wh, give --scale kwh=0.001, and otherwise --scale kwh=1"
        )
        raise table.column_error(column, reason)


def _refuse_doubtful_thousands(table: Table, column: str) -> None:
    """12.500 is as a rule a decimal, but nobody measures a session to a thousandth of a Wh."""
    texts = table.column(column).texts
    doubtful = next(filter(decimals.reads_both_ways, texts), None)
    if doubtful and not (table.conventions.decimal_mark or decimals.decimal_mark(texts)):
        fix = table.conventions.fixes.decimal_mark
        reason = f"{doubtful!r} may hold thousands or decimals; {fix}"
        raise table.column_error(column, reason)
