"""A line on standard error that counts finished runs, in a terminal, a notebook or a log."""

import sys
import time
from typing import Self

# Seconds between two lines where each overwrites the last. It is often enough to look alive.
_PERIOD_IN_PLACE = 0.2
# Seconds between two lines where they pile up, which keeps a log short.
_PERIOD_IN_LOGS = 5.0


class RunCounter:
    def __init__(self, total: int, *, shown: bool = True) -> None:
        self._total = total
        self._done = 0
        self._shown = shown
        self._in_place = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._started = self._written_at = time.monotonic()

    def __enter__(self) -> Self:
        self._write()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._shown and self._in_place:
            print(file=sys.stderr)

    def advance(self) -> None:
        self._done += 1
        period = _PERIOD_IN_PLACE if self._in_place else _PERIOD_IN_LOGS
        if self._done == self._total or time.monotonic() >= self._written_at + period:
            self._write()

    def _write(self) -> None:
        self._written_at = time.monotonic()
        line = f"{self._done} of {self._total} runs, {self._written_at - self._started:.0f} s"
        if self._shown:
            sys.stderr.write(f"\r{line}" if self._in_place else f"{line}\n")
            sys.stderr.flush()
