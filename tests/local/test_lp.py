"""HiGHS in threads that the application uses too, and under deadlines."""

import asyncio
import contextlib
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest
from scipy import sparse

from asyncmpc import Controller, DeadlineError, Problem, Settings, Shared
from asyncmpc.local import lp
from asyncmpc.transport.load import SolverThreads
from tests.helpers.examples import pump


def run_their_own(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    return highs.run()


@pytest.mark.parametrize("threads", [1, 3])
def test_neither_we_nor_the_application_fix_the_others_threads(threads):
    with ThreadPoolExecutor(1) as pool:
        for _ in range(2):
            assert pool.submit(lp.largest, np.ones(2), np.eye(2), np.ones(2)).result() == 2
            assert pool.submit(run_their_own, threads).result() == highspy.HighsStatus.kOk


def market_split():
    """Cornuéjols and Dawande's programme, which takes branch and bound hours at this size."""
    A = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float)
    half, box = A.sum(axis=1) // 2, (np.zeros(50), np.ones(50))
    options = {"time_limit": 30.0}  # So that a failing test ends.
    return lp.solve(np.ones(50), sparse.csr_array(A), (half, half), box, options, [True] * 50)


@pytest.fixture
def endings(monkeypatch):
    """The status of each run of HiGHS, which is None while it lasts.

    Runs in several threads end in any order, so each is kept under its own solver.
    """
    found, run = {}, highspy.Highs.run

    def watched(highs):
        found[highs] = None
        run(highs)
        found[highs] = highs.getModelStatus()

    monkeypatch.setattr(highspy.Highs, "run", watched)
    return found


async def test_a_cancellation_stops_its_own_run_and_no_later_one(endings):
    with ThreadPoolExecutor(1) as pool:
        threads = SolverThreads(pool)
        task = asyncio.create_task(threads.run(market_split))
        while not endings:
            await asyncio.sleep(0.02)
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        await threads.aclose()
        assert list(endings.values()) == [highspy.HighsModelStatus.kInterrupt]
        assert await threads.run(lambda: lp.largest(np.ones(1), np.eye(1), np.ones(1))) == 1


def test_a_job_that_was_given_up_starts_no_run(endings):
    (interruption := lp.Interruption()).request()
    with pytest.raises(lp.Interrupted):
        interruption.call(market_split)
    assert not endings


@pytest.mark.slow
@pytest.mark.parametrize("on_failure", ["stop", "continue"])
async def test_a_deadline_stops_a_long_master_problem(on_failure, endings, monkeypatch):
    minimum, slow = lp.Milp.minimum, [market_split]

    def slow_at_first(*arguments, **options):
        return slow.pop()() if slow else minimum(*arguments, **options)

    monkeypatch.setattr(lp.Milp, "minimum", slow_at_first)
    problem = Problem(subsystems=[pump()] * 3, horizon=4, shared=Shared(max=3), terminal="none")
    async with Controller(problem, None, Settings(on_failure=on_failure)) as controller:
        with pytest.raises(DeadlineError) if on_failure == "stop" else contextlib.nullcontext():
            await controller.step([20, 20, 20], deadline=3)
    assert highspy.HighsModelStatus.kInterrupt in endings.values()
