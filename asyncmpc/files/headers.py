"""What a column's name says: its words, its unit, its time zone, and whether it marks ends."""

import re
import unicodedata

from asyncmpc.files import zones

_ENERGY_UNIT = re.compile(
    r"""
    (?i: [km]wh | (?<![a-z]) [kmg][ _-]?w[ _·.-]?h (?![a-z]) )  # kWh, also as "K Wh" or "kW-h".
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


def words(name: str) -> list[str]:
    """`HourUTC`, `Énergie__kWh_` and `ENDTIME` each have two words, in lower case."""
    unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    # The capital within kWh begins no new word.
    spaced = _ENERGY_UNIT.sub(lambda unit: f" {_spelled_usually(unit[0]).lower()} ", unaccented)
    return [part for word in _WORD.findall(spaced) for part in _GLUED.split(word.lower())]


def says_end(name: str) -> bool:
    """Whether a column such as `half hour ending` has the ends of its intervals."""
    said = set(words(name))
    return bool(said & END_WORDS) and not said & START_WORDS


def energy_units(name: str) -> set[str]:
    """Those of Wh, kWh, MWh and GWh that the name has."""
    return set(map(_spelled_usually, _ENERGY_UNIT.findall(name)))


def _spelled_usually(unit: str) -> str:
    return {"k": "kWh", "m": "MWh", "g": "GWh", "w": "Wh"}[unit.lstrip(" _-")[0].lower()]


def zone_label(name: str) -> str | None:
    """The zone as the name gives it: `UTC`, `UTC+1`, `CET/CEST` or `Europe/Oslo`."""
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
