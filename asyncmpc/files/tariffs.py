"""Read a table of prices: one row, times of day that repeat daily, or prices by date and time."""

from dataclasses import dataclass

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.files import time_cells
from asyncmpc.files.conventions import Stamps
from asyncmpc.files.roles import TARIFF_ROLES, Choices
from asyncmpc.files.series import Series, Steps
from asyncmpc.files.table import Table
from asyncmpc.files.time_column import daily_columns, time_columns
from asyncmpc.files.times import ANY_DAY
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


def read_tariff(table: Table, choices: Choices, stamps: Stamps | None) -> Tariff:
    found = time_columns(table) or daily_columns(table)
    is_flat = len(table) == 1 and not (found and _is_range(table, found[0]))
    columns = choices.find(table, ("price",) if is_flat else TARIFF_ROLES)
    if is_flat:
        found = []
    elif "time" in choices.columns:
        found = [columns["time"]]
    price = columns["price"]
    return Tariff(table, price, found, factor(table, "price", price, choices), stamps)


def _is_range(table: Table, column: str) -> bool:
    """Whether a lone row says when it ends. If not, it holds for ever, whatever its time."""
    text = " ".join(table.texts(part)[0] for part in table.parts(column))
    try:
        if time_cells.CLOCK.fullmatch(text):
            text = time_cells.joined(ANY_DAY, text)
        return time_cells.read(text, "day", dash_is_range=False).length is not None
    except ModelError:
        return False
