"""Read a table of prices: one row, times of day that repeat daily, or prices by date and time."""

from dataclasses import dataclass

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import headers
from asyncmpc.files.conventions import Stamps
from asyncmpc.files.roles import TARIFF_ROLES, Choices
from asyncmpc.files.series import Series, Steps
from asyncmpc.files.table import Table
from asyncmpc.files.time_column import daily_columns, time_columns, with_lengths
from asyncmpc.files.times import read_times
from asyncmpc.files.units import factor
from asyncmpc.model.arrays import Array, Indices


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
        marked = "ends" if headers.says_end(found[0]) else "starts"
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
