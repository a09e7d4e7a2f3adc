"""When the real clock holds repeats back. Its time is set by hand."""

import asyncio
import threading
from unittest.mock import Mock

import pytest

from asyncmpc.transport.clock import RealClock
from asyncmpc.transport.threads import SolverThreads


@pytest.fixture
async def clock(monkeypatch):
    time = Mock(**{"perf_counter.return_value": 0.0})
    monkeypatch.setattr("asyncmpc.transport.clock.time", time)
    made = RealClock(SolverThreads())

    def spend(*, working=0.0, waiting=0.0):
        time.perf_counter.return_value += working
        made.note_work(working)
        time.perf_counter.return_value += waiting
        made._fire()

    made.spend = spend
    yield made
    made.stop()


async def test_steady_light_work_never_holds_up_the_repeat_of_a_lost_message(clock):
    for _ in range(500):
        clock.spend(working=0.001, waiting=0.009)
        assert not clock.defer_until_lull(0.03, Mock())


async def test_a_full_processor_holds_repeats_only_until_it_has_had_a_lull(clock):
    wakeup = Mock()
    clock.spend(working=0.1)
    assert clock.defer_until_lull(0.03, wakeup)
    for _ in range(10):
        clock.spend(working=0.01, waiting=0.001)
    wakeup.notify.assert_not_called()
    clock.spend(waiting=0.03)
    wakeup.notify.assert_called_once()
    assert not clock.defer_until_lull(0.03, wakeup)


async def test_agents_wait_for_a_pending_solve_but_not_for_ever(clock):
    release = threading.Event()
    solve = asyncio.create_task(clock.offload(lambda: release.wait(30)))
    await asyncio.sleep(0)
    await clock.take_turn()
    turn = asyncio.create_task(clock.take_turn())
    for _ in range(5):
        await asyncio.sleep(0)
    assert not turn.done()
    clock.spend(waiting=0.01)
    await turn
    release.set()
    assert await solve
