"""600 random algorithms in a controller, honest and broken, judged against a central solution"""

from collections import Counter
from pathlib import Path

from asyncmpc import AsyncMPCError
from benchmarks.common import require_no_fault, table, trials
from tests.helpers.random_algorithms import outcome

ENDINGS = ["certified", "handed over", "refuted", "no verdict", "fault"]


def trial(seed: int) -> tuple[str, str]:
    try:
        return outcome(seed)
    except (AssertionError, TimeoutError, AsyncMPCError) as fault:
        print(f"seed {seed}: {fault!r}", flush=True)
        return "broken", "fault"


def run(out: Path) -> None:
    counts = Counter(trials(trial, 600))
    kinds = ["honest", "broken"]
    table(["Algorithms", *ENDINGS], ([k, *(counts[k, each] for each in ENDINGS)] for k in kinds))
    require_no_fault(counts["broken", "fault"])
