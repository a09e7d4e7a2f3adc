"""Work on the event loop that is done for every agent in turn, before or after their steps.

For a large fleet it adds up to a long stall. So it is written as a generator that yields after each
agent, and the application's tasks get a turn whenever a slice of time has been used up.
"""

import asyncio
import time
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

T = TypeVar("T")
Sliced = Generator[None, None, T]

# A timer's task needs a few rounds of the event loop to wake, and each may hold one slice.
_SLICE_SECONDS = 0.002


def collected(values: Iterable[T]) -> Sliced[list[T]]:
    """A list of values that are worked out as they are asked for."""
    found = []
    for value in values:
        found.append(value)
        yield
    return found


def at_once(work: Generator[object, None, T]) -> T:
    try:
        while True:
            next(work)
    except StopIteration as end:
        result: T = end.value
        return result


async def in_slices(work: Sliced[T], if_cancelled: Callable[[T], object] | None = None) -> T:
    """Work that must not be left half done has `if_cancelled`, which gets its result.

    A cancellation then waits for the rest of the work, and gives way to any error that it raises.
    """
    whole = _then_pausing(work)
    ends_at = time.perf_counter() + _SLICE_SECONDS
    while True:
        try:
            is_done = next(whole)
        except StopIteration as end:
            result: T = end.value
            return result
        # What follows the work is seldom light, and so gets a slice of its own.
        if is_done or time.perf_counter() > ends_at:
            try:
                await asyncio.sleep(0)
            except asyncio.CancelledError:
                if if_cancelled is not None:
                    if_cancelled(at_once(whole))
                raise
            ends_at = time.perf_counter() + _SLICE_SECONDS


def _then_pausing(work: Sliced[T]) -> Generator[bool | None, None, T]:
    result = yield from work
    yield True
    return result
