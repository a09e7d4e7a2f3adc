"""What a trace records."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from asyncmpc.model.arrays import Array


@dataclass(frozen=True, slots=True, eq=False)
class Update:
    """One update of one agent. `solved` says that it needed the QP solver, not just the cache."""

    agent: str
    start: float
    end: float
    prices: Array
    solved: bool


@dataclass(frozen=True, slots=True)
class Transmission:
    """One copy of a message. `arrival` is when it was due, or None if it was lost."""

    sender: str
    receiver: str
    sent: float
    arrival: float | None


@dataclass(frozen=True, slots=True)
class Check:
    """One agent's evaluation of a finished check. `violation` and `gap_bound` are upper bounds."""

    agent: str
    time: float
    number: int
    passed: bool
    violation: float
    gap_bound: float


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """Some of an algorithm's own variables, as one agent held them at one moment."""

    agent: str
    time: float
    values: Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    names: tuple[str, ...]
    links: tuple[tuple[str, str], ...]
    updates: tuple[Update, ...]
    messages: tuple[Transmission, ...]
    checks: tuple[Check, ...]
    records: tuple[Record, ...] = ()
