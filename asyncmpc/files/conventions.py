"""What a file may leave open, and how its reader can settle it."""

from dataclasses import dataclass, field
from typing import Literal

# What comes first in a date such as 03/04/26.
FirstInDate = Literal["day", "month", "year"]
# How the user says so.
DateOrder = Literal["day-first", "month-first", "year-first"]
FIRST_IN_DATES: dict[str | None, FirstInDate] = {
    "day-first": "day",
    "month-first": "month",
    "year-first": "year",
}
# Whether a row's time is the start or the end of the interval that its value is for.
Stamps = Literal["start", "end"]


@dataclass(frozen=True)
class Fixes:
    """What an error tells the user to do. These words suit a scenario file; a command has flags."""

    zone: str = "name the time zone in time.zone"
    date_order: str = 'set time.dates = "day-first" or "month-first"'
    year_order: str = 'set time.dates = "year-first" or "day-first"'
    decimal_mark: str = ""  # If this is empty, the error shows the number in both plain forms.
    stamps: str = 'set stamps = "start" or stamps = "end"'
    where: str = "pick rows with `where`"
    time_column: str = 'set time_column = "{name}"'
    earlier: str = "add earlier rows, or start later"
    later: str = "add later rows, or run fewer steps"


@dataclass(frozen=True)
class Conventions:
    """What the user has said of the files.

    A column's own cells beat it, since one answer serves several files. It beats the other columns.
    """

    first_in_dates: FirstInDate | None = None
    decimal_mark: str | None = None
    fixes: Fixes = field(default_factory=Fixes)
