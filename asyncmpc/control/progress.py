"""Log how a step is getting on, for whoever wonders why it takes so long."""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from asyncmpc.control.step import Step, last_judgement

LOGGER = logging.getLogger("asyncmpc")
LOGGER.addHandler(logging.NullHandler())

# Seconds of wall time between two lines. It is the reader who waits, whichever clock the step has.
_PERIOD = 1.0


@contextmanager
def logging_progress(steps: Sequence[Step]) -> Iterator[None]:
    """At the DEBUG level: a line as the steps begin, one every second, and one as they end."""
    if not LOGGER.isEnabledFor(logging.DEBUG):
        yield
        return

    def tick() -> None:
        _log(steps, "is running")
        timers[0] = loop.call_later(_PERIOD, tick)

    _log(steps, "begins")
    loop = asyncio.get_running_loop()
    timers = [loop.call_later(_PERIOD, tick)]
    try:
        yield
    finally:
        timers[0].cancel()
        _log(steps, "ends")


def _log(steps: Sequence[Step], stage: str) -> None:
    checked = "no check has finished"
    if last := last_judgement(steps):
        bounds = f"violation ≤ {last.violation:.3g}, gap ≤ {max(last.gap_bound, 0):.3g}"
        checked = f"check {last.check} {'passed' if last.passed else 'failed'} ({bounds})"
    LOGGER.debug(
        "step %d %s at %.3g s: %d updates, %d messages; %s",
        steps[0].data.time,
        stage,
        steps[0].clock.now(),
        sum(step.log.updates for step in steps),
        sum(step.log.messages for step in steps),
        checked,
    )
