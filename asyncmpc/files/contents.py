"""Tell what a column holds, from a sample of its texts."""

import math
import re
from collections import Counter
from enum import Enum
from itertools import islice

from asyncmpc.errors import ModelError
from asyncmpc.files import dates, decimals, headers, time_cells
from asyncmpc.files.table import Table, is_missing

# So many distinct texts are looked at. Most of them decide, since exports have stray cells.
_SAMPLE_TEXTS = 50
# Such as 14-Mar-2026 or March 14, 2026.
_DATE_IN_WORDS = re.compile(r"\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4}")


class Content(Enum):
    MOMENTS = "dates with times"
    DATES = "dates"
    CLOCKS = "times of day"
    NUMBERS = "numbers"
    TEXT = "text"
    NOTHING = "nothing"


def content(table: Table, column: str, *, named_as_time: bool = False) -> Content:
    """A number such as 46095.5 is a date only in a column that is named as a time."""
    named_as_time = named_as_time or bool(set(headers.words(column)) & headers.TIME_WORDS)
    texts = (text[: dates.MOST_QUOTED] for text in table.column(column).texts)
    sample = islice((text for text in texts if not is_missing(text)), _SAMPLE_TEXTS)
    votes = Counter(_content_of(text, named_as_time) for text in sample)
    if Content.MOMENTS in votes:  # Then a bare date is a moment that falls on a midnight.
        votes[Content.MOMENTS] += votes.pop(Content.DATES, 0)
    # In a tie text loses, as a few stray words among values are likelier than the reverse.
    ranked = sorted(votes, key=lambda each: (-votes[each], each is Content.TEXT))
    return ranked[0] if ranked else Content.NOTHING


def columns_of(table: Table, *wanted: Content) -> list[str]:
    def find() -> dict[str, Content]:
        return {name: content(table, name) for name in table.distinct_names()}

    return [name for name, held in table.once("contents", find).items() if held in wanted]


def _content_of(text: str, named_as_time: bool) -> Content:
    if time_cells.CLOCK.fullmatch(text):
        return Content.CLOCKS
    if named_as_time and dates.is_count(text):
        text = dates.from_serial(text)
        if dates.is_count(text):  # What is left counts seconds.
            return Content.MOMENTS
    if any(not math.isnan(decimals.parse(text, mark)) for mark in ".,"):
        return Content.NUMBERS
    date = time_cells.without_midnight(text)
    if dates.looks_dated(text) or _DATE_IN_WORDS.match(date):
        has_clock = re.search(r"\d:\d|[ T]\d\d?[.h]\d\d", date)
        return Content.MOMENTS if has_clock else Content.DATES
    return Content.MOMENTS if _is_time_in_words(text) else Content.TEXT


def _is_time_in_words(text: str) -> bool:
    """The slow last resort, for spellings with a year such as `Mar 13 2026 2 PM`."""
    if not re.search(r"(19|20)\d\d", text):
        return False
    try:
        time_cells.read(text, "day", dash_is_range=False)
    except ModelError:
        return bool(re.search(r"\d{4}.*\d:\d\d", text))  # It is a time, though we cannot read it.
    return True
