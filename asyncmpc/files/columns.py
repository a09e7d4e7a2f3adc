"""Tell what a column is, from its name and from a sample of its cells.

A name may give a unit, a time zone, and whether its times start or end their intervals. Names come
in several languages and spellings, so they are compared as lists of plain words. The cells show
what kind of thing the column holds, such as dates or numbers.
"""

import re
import unicodedata
from collections import Counter
from enum import Enum
from itertools import islice

from asyncmpc.errors import ModelError
from asyncmpc.files import dates, decimals, zones
from asyncmpc.files.table import Table, is_missing

# --- What its name says


_ENERGY_UNIT = re.compile(
    r"""
    (?i: [km]wh | (?<![a-z]) [kmg][ _-]?w[ _.\x80-\uffff-]?h (?![a-z]) )  # "K Wh", "kW·h".
    | (?i: (?:kilo|mega|giga)? [ _-]? watt .? hours? )
    | (?<![A-Za-z]) (?i:wh) (?![a-z]) | (?<=[a-z]) G?Wh (?![a-z])  # But not within "when".
    """,
    re.VERBOSE,
)
# A run of capitals, a word with at most one capital, or a number.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
# These are often written in one with the word before them, as in ENDTIME or marketprice.
_GLUED = re.compile(r"(?<=\w{3})(?=(?:datetime|(?<!date)time|date|datum|zeit|price|preis)$)")
_FIXED_OFFSET = re.compile(r"(?i:UTC|GMT) ?[-+−] ?\d\d?(:?\d\d)?")
_PLACE = re.compile(r"[A-Z][a-z]+/[A-Z][A-Za-z_/-]*[a-z]")


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


START_WORDS = _vocabulary(
    "start started starting begin beginning beginn anfang from von debut inicio fra van"
)
END_WORDS = _vocabulary(
    "end ended ending ends ende stop stopped until till to bis fin slut slutt til tot "
    "eind einde finish finished"
)
TIME_WORDS = _vocabulary(
    "time timestamp datetime date day hour mtu datum zeit uhrzeit zeitstempel heure horodate "
    "fecha hora tid dato utc"
)
# A name such as INTERVALSTARTTIME is split only if all of it is known, as "weekend" must stay.
_KNOWN = "|".join(
    sorted(
        START_WORDS
        | END_WORDS
        | TIME_WORDS
        | _vocabulary(
            "interval period slot block half delivery settlement trading valid effective session "
            "transaction charge charging connection local gmt total energy"
        ),
        key=lambda word: (-len(word), word),
    )
)


def words(name: str) -> list[str]:
    """`HourUTC`, `Énergie__kWh_` and `ENDTIME` each have two words, in lower case."""
    unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    # The capital within kWh begins no new word.
    spaced = _ENERGY_UNIT.sub(lambda unit: f" {_spelled_usually(unit[0]).lower()} ", unaccented)
    parts = (part for word in _WORD.findall(spaced) for part in _GLUED.split(word.lower()))
    return [word for part in parts for word in _taken_apart(part)]


def _taken_apart(word: str) -> list[str]:
    known = re.findall(_KNOWN, word)
    return known if "".join(known) == word else [word]


def says_end(name: str) -> bool:
    """Whether a column such as `half hour ending` has the ends of its intervals."""
    said = set(words(name))
    return bool(said & END_WORDS) and not said & START_WORDS


def energy_units(name: str) -> set[str]:
    """Those of Wh, kWh, MWh and GWh that the name has."""
    return set(map(_spelled_usually, _ENERGY_UNIT.findall(_half_width(name))))


def _half_width(name: str) -> str:
    """East Asian headers may have full-width letters and signs, as in `ＭＷｈ` and `UTC＋9`."""
    return unicodedata.normalize("NFKC", name)


def _spelled_usually(unit: str) -> str:
    return {"k": "kWh", "m": "MWh", "g": "GWh", "w": "Wh"}[unit.lstrip(" _-")[0].lower()]


def zone_label(name: str) -> str | None:
    """The zone as the name gives it: `UTC`, `UTC+1`, `CET/CEST` or `Europe/Oslo`."""
    name = _half_width(name)
    if offset := _FIXED_OFFSET.search(name):
        return offset[0]
    place = _PLACE.search(name)
    if place and zones.is_named(place[0]):  # It may also be `Date/Time`.
        return place[0]
    # In lower case, most abbreviations are also words, such as "west".
    capitals = re.findall("[A-Z]+", name)
    said = [word.upper() for word in words(name)]
    found = [word for word in said if word in zones.PLAIN_IN_ANY_CASE or word in capitals]
    return "/".join(dict.fromkeys(word for word in found if word in zones.ABBREVIATIONS)) or None


# --- What its cells hold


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
    named_as_time = named_as_time or bool(set(words(column)) & TIME_WORDS)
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
    if dates.CLOCK.fullmatch(text):
        return Content.CLOCKS
    if named_as_time and dates.is_count(text):
        text = dates.from_serial(text)
        if dates.is_count(text):  # What is left counts seconds.
            return Content.MOMENTS
    if decimals.is_number(text):
        return Content.NUMBERS
    date = dates.without_midnight(text)
    if dates.looks_dated(text) or _DATE_IN_WORDS.match(date):
        has_clock = re.search(r"\d:\d|[ T]\d\d?[.h]\d\d", date)
        return Content.MOMENTS if has_clock else Content.DATES
    return Content.MOMENTS if _is_time_in_words(text) else Content.TEXT


def _is_time_in_words(text: str) -> bool:
    """The slow last resort, for spellings with a year such as `Mar 13 2026 2 PM`."""
    if not re.search(r"(19|20)\d\d", text):
        return False
    try:
        dates.read(text, "day", dash_is_range=False)
    except ModelError:
        return bool(re.search(r"\d{4}.*\d:\d\d", text))  # It is a time, though we cannot read it.
    return True
