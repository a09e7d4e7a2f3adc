"""Steps on the wall clock, the state's file, and the example of a service."""

import json
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest

from asyncmpc import ModelError, service
from asyncmpc.service import read_state, ticks, write_state

SINCE = datetime(2025, 1, 1, tzinfo=UTC)


@pytest.fixture
def clock(monkeypatch):
    """The seconds since step 0 began, as a list of one. Sleeping moves it on."""
    seconds = [0.0]

    async def sleep(duration):
        seconds[0] += duration

    monkeypatch.setattr(service.time, "time", lambda: SINCE.timestamp() + seconds[0])
    monkeypatch.setattr(service.asyncio, "sleep", sleep)
    return seconds


async def test_ticks_wait_for_a_step_to_begin_and_skip_those_that_are_over(clock):
    clock[0], steps = 25, ticks(10, SINCE)
    assert (await anext(steps), clock) == (3, [30])
    clock[0] = 65
    assert (await anext(steps), clock) == (6, [65])
    clock[0] = 12  # The wall clock was set back.
    assert (await anext(steps), clock) == (7, [70])
    assert await anext(ticks(10, SINCE, first=9)) == 9


async def test_ticks_need_a_time_zone():
    with pytest.raises(ModelError, match="^since: has no time zone"):
        await anext(ticks(10, SINCE.replace(tzinfo=None)))


def test_a_state_file_is_read_back_and_a_damaged_one_is_named(tmp_path):
    path = tmp_path / "state.json"
    assert read_state(path) is None
    write_state(path, {"format": 1})
    assert read_state(path) == {"format": 1}
    path.write_text("{", "utf-8")
    with pytest.raises(ModelError, match="state.json: is no saved state"):
        read_state(path)


STREET = """
horizon = 3
terminal = "none"
shared = { max = 12, peak_price = 2 }
defaults = { A = 1, B = 1, D = 1, Q = 1, x_ref = 40, u_min = 0, u_max = 11, x0 = 0 }
subsystems = [{ name = "van" }, { name = "taxi" }]
"""


@pytest.mark.slow
def test_the_example_survives_a_kill_a_late_reading_and_a_changed_fleet(tmp_path):
    script = Path(__file__).parents[1] / "docs/examples/street_service.py"
    street, meters = tmp_path / "street.toml", tmp_path / "meters.json"

    def run_until(*conditions):
        """Each condition is met by some step in turn. Then the service is killed."""
        with subprocess.Popen([sys.executable, script, tmp_path, "1"], stdout=-1) as process:
            try:
                for condition in conditions:
                    steps = (json.loads(process.stdout.readline()) for _ in range(6))
                    found = next(each for each in steps if condition(each))
                    assert sum(u[0] for u in found["kw"].values() if u) <= 12 + 1e-6
                    yield found
            finally:
                process.kill()

    street.write_text(STREET, "utf-8")
    meters.write_text('{"van": 0, "taxi": 0, "bus": 0}', "utf-8")
    steps = run_until(lambda step: step["status"] == "certified", lambda step: len(step["kw"]) == 3)
    next(steps)
    street.write_text(STREET.replace('"taxi" }', '"taxi" }, { name = "bus" }'), "utf-8")
    (before,) = steps

    street.write_text(STREET.replace("u_max = 11", "u_max = 7"), "utf-8")
    meters.write_text('{"van": 30}', "utf-8")
    (after,) = run_until(lambda step: True)
    assert after["time"] > before["time"]
    assert after["kw"]["taxi"] is not None
    paid = read_state(tmp_path / "state.json")["peak_changes"]
    assert (paid[0]["time"] <= before["time"], paid[-1]["after"]) == (True, [pytest.approx(12)])
