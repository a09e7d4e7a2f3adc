"""Size limits: far above real use, and low enough to refuse before the machine is exhausted."""

from asyncmpc.errors import ModelError

MOST_AGENTS = 25_000
MOST_NEWTON_AGENTS = 2_000
MOST_PROCESSES = 64
MOST_LINKS = 500_000
MOST_HORIZON = 2_100
MOST_DIMENSION = 500
MOST_SHARED_FACETS = 2_000
MOST_CELLS = 8_000
MOST_STEPS = 1_000_000
MOST_TABLE_BYTES = 500_000_000
MOST_TABLE_CELLS = 50_000_000
MOST_FILE_BYTES = 50_000_000
MOST_SUBSYSTEM_ENTRIES = 20_000_000
MOST_FLEET_ENTRIES = 200_000_000


def require_at_most(count: int, most: int, what: str, field: str, fix: str = "") -> None:
    if count > most:
        advice = f"; {fix}" if fix else ""
        raise ModelError(f"{count:,} {what} is over the limit of {most:,}{advice}", field)
