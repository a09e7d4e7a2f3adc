"""150 days at a charging site with bookings, restarts and deadlines, with and without a meter"""

from pathlib import Path

import numpy as np

from asyncmpc import AsyncMPCError
from benchmarks.common import require_no_fault, table, trials
from tests.helpers.random_sites import Figures, judged, random_day

DAYS = 150
HEADINGS = ["Days", "Count", "Delivered, no meter", "Delivered, metered", "Bill over the least"]


def trial(seed: int) -> tuple[str, Figures] | None:
    day = random_day(seed)
    try:
        figures = judged(day)
    except (AssertionError, AsyncMPCError) as fault:
        print(f"seed {seed}: {fault!r}", flush=True)
        return None
    room = "crowded" if day.is_crowded else "with room"
    return f"{room}, drivers tell {'a part' if day.has_secrets else 'all'}", figures


def line(kind: str, days: list[Figures]) -> list[object]:
    delivered = np.sum([day.kwh for day in days], axis=0) / sum(day.wanted_kwh for day in days)
    # A bill can be compared only if all of the energy was bought.
    whole = [day for day in days if day.kwh[1] > 0.999 * day.wanted_kwh]
    excess = sum(day.cost[1] for day in whole) / sum(day.least_cost for day in whole) - 1
    return [kind, len(days), *(f"{part:.1%}" for part in delivered), f"{excess:.1%}"]


def run(out: Path) -> None:
    sound = [each for each in trials(trial, DAYS) if each is not None]
    kinds = sorted({kind for kind, _ in sound})
    table(HEADINGS, (line(kind, [day for own, day in sound if own == kind]) for kind in kinds))
    restarts, fallbacks = np.sum([(day.restarts, day.fallbacks) for _, day in sound], axis=0)
    print(f"\n{restarts:,} restarts, and {fallbacks:,} steps that fell back")
    require_no_fault(DAYS - len(sound))
