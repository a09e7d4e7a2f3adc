"""A service that steers the chargers of a street. Copy it, and put in your own meters and chargers.

    python street_service.py FOLDER [SECONDS_PER_STEP]

It reads the fleet from FOLDER/street.toml, also when that changes, and each car's charge from
FOLDER/meters.json. It prints each step's powers, and keeps its state in FOLDER/state.json.
"""

import asyncio
import json
import logging
import math
import sys
from datetime import UTC, datetime
from pathlib import Path

from asyncmpc import AsyncMPCError, Controller, ModelError, Settings, load_scenario
from asyncmpc.service import read_state, ticks, write_state

# Step 0 began here, and the rows of any schedule count from it.
SINCE = datetime(2025, 1, 1, tzinfo=UTC)
log = logging.getLogger("street")


def read_meters(folder, names):
    """NaN is a reading that is late, and None is a car that is away."""
    try:
        charges = dict(json.loads((folder / "meters.json").read_text("utf-8")))
    except (OSError, ValueError, TypeError):
        charges = {}
    readings = {name: charges.get(name, math.nan) for name in names}
    return {
        name: x if isinstance(x, int | float | None) else math.nan for name, x in readings.items()
    }


def apply(result):
    powers = {name: None if u is None else u.tolist() for name, u in result.inputs.items()}
    print(json.dumps({"time": result.time, "status": result.status, "kw": powers}), flush=True)


def take_in_changes(controller, folder):
    try:
        problem = load_scenario(folder / "street.toml").problem
        for dropped in controller.reconfigure(problem) if problem != controller.problem else ():
            log.warning(dropped)
    except ModelError as error:
        log.error("going on with the fleet as it was: %s", error)


async def serve(folder, period):
    problem = load_scenario(folder / "street.toml").problem
    async with Controller(problem, settings=Settings(on_failure="continue")) as controller:
        if state := read_state(folder / "state.json"):
            for dropped in controller.restore(state, strict=False):
                log.warning(dropped)
        async for time in ticks(period, SINCE, first=controller.next_time):
            take_in_changes(controller, folder)
            readings = read_meters(folder, controller.problem.names)
            if all(each is None for each in readings.values()):
                continue
            try:
                result = await controller.step(
                    measurements=readings, time=time, deadline=period / 2
                )
            except AsyncMPCError as error:  # The chargers then fall back to their failsafe power.
                log.error("step %d has no plans: %s", time, error)
                continue
            # Save first. After a crash, the paid peak may then be too high, but never too low.
            write_state(folder / "state.json", controller.state())
            apply(result)
            for note in result.notes:
                log.warning("step %d: %s", time, note)


if __name__ == "__main__":
    logging.basicConfig()
    asyncio.run(serve(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 900))
