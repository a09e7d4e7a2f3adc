"""Small pieces of wording shared by errors, reprs and the terminal."""

import difflib
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

T = TypeVar("T")

_MOST_CHOICES = 24  # Enough for the keys of most tables, and few enough to read.


def listing(items: Iterable[T], most: int = 6, text: Callable[[T], str] = str) -> str:
    """`a, b, c and 7 more`. Only the items that are shown are turned into `text`."""
    every = list(items)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(map(text, every[:most])) + rest


def counted(count: int, noun: str) -> str:
    """`1 state`, or `1,200 states`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: object, known: Sequence[str]) -> str:
    """Point to the nearest known word, or to all of them."""
    by_lower_case = {option.lower(): option for option in known}
    near = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if near:
        return f"did you mean {by_lower_case[near[0]]!r}?"
    return f"choose from {listing(known, most=_MOST_CHOICES)}"
