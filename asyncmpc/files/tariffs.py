"""Read a tariff: one number, times of day that repeat daily, or prices by date and time."""

from dataclasses import dataclass

import numpy as np

from asyncmpc.files.conventions import Stamps
from asyncmpc.files.roles import TARIFF_ROLES, Choices
from asyncmpc.files.series import Steps, step_means
from asyncmpc.files.table import Table
from asyncmpc.files.time_column import daily_columns, time_columns
from asyncmpc.model.arrays import Array, Indices


@dataclass(frozen=True)
class Tariff:
    """A table of prices, with its columns found."""

    table: Table
    price: str
    clocks: list[str]  # The columns of times, which must agree.
    factor: float  # Turns its numbers into prices per kWh.
    stamps: Stamps | None

    def prices(self, steps: Steps, needed: Indices) -> Array:
        """The mean price per kWh in each step. Only the `needed` steps must have one, not NaN."""
        if len(self.table) == 1:  # A single row holds for ever.
            return np.full(steps.count, self.factor * self.table.numbers(self.price)[0])
        means = step_means(self.table, self.price, self.clocks, steps, stamps=self.stamps)
        missing = needed[np.isnan(means.values[needed])]
        if len(missing):
            raise means.why_none(int(missing[0]))
        return self.factor * means.values[: steps.count]


def read_tariff(table: Table, choices: Choices, stamps: Stamps | None) -> Tariff:
    is_flat = len(table) == 1
    columns = choices.find(table, ("price",) if is_flat else TARIFF_ROLES)
    if is_flat:
        clocks = []
    elif "time" in choices.columns:
        clocks = [columns["time"]]
    else:
        clocks = time_columns(table) or daily_columns(table)
    price = columns["price"]
    return Tariff(table, price, clocks, choices.factor(table, "price", price), stamps)
