"""Size limits: far above real use, and low enough to refuse before the machine is exhausted."""

from collections.abc import Iterable, Sized
from itertools import islice
from typing import Any, TypeVar

from asyncmpc.errors import ModelError

T = TypeVar("T")

MOST_AGENTS = 25_000
MOST_NEWTON_AGENTS = 2_000  # Under `newton`, every agent keeps a model of every other.
MOST_PROCESSES = 64  # That the command line starts on one machine.
MOST_LINKS = 500_000
MOST_HORIZON = 2_100
MOST_DIMENSION = 500  # Of states, inputs, outputs and disturbances, each.
MOST_SHARED_ROWS = 20_000
# Under `interior`, up to so many are all in every solve. Of more, only those that matter are.
FEW_ROWS = 6
MOST_LISTED = 10_000  # Of one subsystem's levels, opposed pairs and laws, each.
MOST_SHARED_FACETS = 2_000
MOST_CELLS = 8_000  # Of one solve of `interior`, whose root factorises a matrix of that size.
MOST_STEPS = 1_000_000  # Of one run.
MOST_TABLE_BYTES = 500_000_000  # Of a table's file.
MOST_TABLE_CELLS = 50_000_000  # The rows of a table, times its columns.
MOST_FILE_BYTES = 50_000_000  # Of a scenario file.
MOST_SUBSYSTEM_ENTRIES = 20_000_000  # In one subsystem's matrices, at 8 bytes each.
MOST_FLEET_ENTRIES = 200_000_000  # In the matrices of all subsystems of one process.


def require_at_most(count: int, most: int, what: str, field: str, fix: str = "") -> None:
    if count > most:
        advice = f"; {fix}" if fix else ""
        raise ModelError(f"{count:,} {what} is over the limit of {most:,}{advice}", field)


def listed(values: Iterable[T], most: int, what: str, fix: str = "give fewer") -> list[T]:
    """As `list`, but too many are refused before any is read, and endless ones in good time."""
    # Python cannot tell the length of a range beyond 2⁶³, but it can cut one short.
    head: Iterable[Any] = values[: most + 1] if isinstance(values, range) else values
    if not isinstance(head, Sized):
        head = list(islice(head, most + 1))
    if len(head) > most:
        raise ModelError(f"the number of {what} is over the limit of {most:,}; {fix}")
    return list(head)
