"""What a service needs around its controller: steps on the wall clock, and a file for its state."""

import asyncio
import json
import math
import os
import time
from collections.abc import AsyncIterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from asyncmpc.errors import ModelError
from asyncmpc.model.base import RealLike, as_positive, checked, require_kind
from asyncmpc.writing import write_whole

__all__ = ["read_state", "ticks", "write_state"]

# In seconds. It looks at the wall clock at least this often, since that may be set meanwhile.
_LONGEST_SLEEP = 1.0


async def ticks(period: RealLike, since: datetime, first: int = 0) -> AsyncIterator[int]:
    """Yield the number of each step as it begins on the wall clock.

    Every process with the same `period` and `since` agrees on those numbers, also after a restart.
    It waits for the next step to begin, so a restarted agent never takes the one in which it died.
    A step that has ended before the loop is free for it is skipped, and none comes twice.

    Parameters
    ----------
    period
        The seconds from step to step.
    since
        When step 0 begins, with its time zone. Schedules count their rows from there.
    first
        The least number to yield, such as a restored controller's `next_time`.
    """
    seconds = checked(as_positive, period, "period")
    require_kind(since, datetime, "since")
    if since.utcoffset() is None:
        raise ModelError("has no time zone; give one, as in tzinfo=datetime.UTC", "since")

    def now() -> float:
        return float((time.time() - since.timestamp()) / seconds)

    step = max(math.ceil(now()), first, 0)
    while True:
        while (ahead := step - now()) > 0:
            await asyncio.sleep(min(ahead * seconds, _LONGEST_SLEEP))
        step = max(step, math.floor(now()))
        yield step
        step += 1


def write_state(path: str | os.PathLike[str], state: Mapping[str, object]) -> None:
    """Store a `state()` as JSON. A crash or a power cut leaves the old file or the new one, whole.

    Parameters
    ----------
    path
        The file. Its folder must exist.
    state
        That of a `Controller`, a `Host`, an `Agent` or a `ChargingSite`.
    """
    write_whole(Path(path), json.dumps(state).encode(), durable=True)


def read_state(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """Read what `write_state` stored, for `restore`. It is None if there is no such file yet.

    Parameters
    ----------
    path
        The file.

    Raises
    ------
    ModelError
        If the file cannot be read, or is not JSON.
    """
    try:
        state: dict[str, Any] = json.loads(Path(path).read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        fix = "use another copy, or delete it to start without a state"
        raise ModelError(f"is no saved state ({error}); {fix}", str(path)) from None
    return state
