"""How the clocks order their tasks. The real clock's reading is set by hand."""

import asyncio
import threading
from unittest.mock import Mock

import pytest

from asyncmpc.transport.clock import RealClock, StepTasks, VirtualClock, Wakeup
from asyncmpc.transport.load import _SLICE_SECONDS, SolverThreads


@pytest.fixture
async def clock(monkeypatch):
    time = Mock(**{"perf_counter.return_value": 0.0})
    for module in ("clock", "load"):
        monkeypatch.setattr(f"asyncmpc.transport.{module}.time", time)
    made = RealClock(SolverThreads())

    def spend(*, working=0.0, waiting=0.0):
        time.perf_counter.return_value += working
        made.note_work(working)
        time.perf_counter.return_value += waiting
        made._fire()

    made.spend = spend
    yield made
    made.stop()


async def test_steady_light_work_never_holds_up_the_retransmission_of_a_lost_message(clock):
    for _ in range(500):
        clock.spend(working=0.001, waiting=0.009)
        assert not clock.defer_while_overloaded(0.03, Mock())


async def test_a_full_processor_holds_retransmissions_only_until_it_has_room(clock):
    wakeup = Mock()
    clock.spend(working=0.1)
    assert clock.defer_while_overloaded(0.03, wakeup)
    for _ in range(10):
        clock.spend(working=0.01, waiting=0.001)
    wakeup.notify.assert_not_called()
    clock.spend(waiting=0.03)
    wakeup.notify.assert_called_once()
    assert not clock.defer_while_overloaded(0.03, wakeup)


async def test_agents_wait_for_a_pending_solve_but_not_for_ever(clock):
    release = threading.Event()
    solve = asyncio.create_task(clock.offload(lambda: release.wait(30)))
    await asyncio.sleep(0)
    await clock.wait_for_processor()
    turn = asyncio.create_task(clock.wait_for_processor())
    for _ in range(5):
        await asyncio.sleep(0)
    assert not turn.done()
    clock.spend(waiting=0.01)
    await turn
    release.set()
    assert await solve


async def test_a_used_up_slice_makes_agents_queue_until_the_event_loop_has_had_a_pass(clock):
    happened = []

    async def agent(name):
        await clock.wait_for_processor()
        happened.append(name)
        clock.spend(working=_SLICE_SECONDS)

    async def application():
        happened.append("application")

    await asyncio.gather(*map(agent, "abcd"), application())
    assert happened == ["a", "b", "application", "c", "d"]


async def test_the_virtual_clock_jumps_to_events_and_stands_still_during_a_solve():
    threads = SolverThreads()
    clock = VirtualClock(threads)
    inbox, happened = Wakeup(clock), []

    async def sender():
        clock.call_at(2, Wakeup.notify, inbox)
        await clock.offload(lambda: None)
        happened.append(("solved", clock.now()))
        await clock.sleep_until(3600)
        happened.append(("slept", clock.now()))

    async def receiver():
        await inbox.wait(5)
        happened.append(("mail", clock.now()))
        await inbox.wait(7)  # The alarm of the first wait rings at 5, and must not end this one.
        happened.append(("timeout", clock.now()))

    await StepTasks(clock).run([sender, receiver])
    await threads.aclose()
    assert happened == [("solved", 0), ("mail", 2), ("timeout", 7), ("slept", 3600)]


async def test_an_event_that_fails_does_not_cancel_the_later_ones():
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)
    clock, deadline = RealClock(SolverThreads()), asyncio.Event()
    clock.call_at(0, lambda zero: 1 / zero, 0)
    clock.call_at(0.001, asyncio.Event.set, deadline)
    assert await asyncio.wait_for(deadline.wait(), 10)


async def test_a_wait_that_is_cancelled_on_the_virtual_clock_takes_no_later_turn():
    tasks, woke = StepTasks(VirtualClock(SolverThreads())), []

    async def interrupted():
        own = asyncio.current_task()
        tasks.clock.call_at(1, asyncio.Task.cancel, own)
        with pytest.raises(asyncio.CancelledError):
            await tasks.clock.sleep_until(5)
        woke.append(tasks.clock.now())

    async def other():
        await tasks.clock.sleep_until(9)
        woke.append(tasks.clock.now())

    await tasks.run([interrupted, other])
    assert woke == [1, 9]
