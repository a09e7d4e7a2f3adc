"""2,000 random faulted steps with binding limits, each judged against a central solution"""

import asyncio
import multiprocessing
from collections import Counter
from pathlib import Path

from asyncmpc import AsyncMPCError, Controller, InfeasibleError, Settings
from benchmarks.common import table
from tests.helpers.random_fleets import random_network, random_problem
from tests.helpers.reference import Reference

FIRST_SEED, FLEETS = 10_000, 1_000
METHODS = ("apdg", "newton")
HANG_SECONDS = 300


def trial(seed: int) -> list[tuple[str, str]]:
    problem, states, optimum = random_problem(seed)
    network, outcomes = random_network(seed, len(states)), []
    for method in METHODS:
        solver = ("cvxopt", "daqp")[seed // 6 % 2]
        settings = Settings(clock="virtual", method=method, qp_solver=solver, handover=False)
        step = Controller(problem, network, settings).step(states)
        try:
            Reference(problem, settings).verify(
                asyncio.run(asyncio.wait_for(step, HANG_SECONDS)), optimum
            )
            outcome = "certified"
        except AssertionError:
            outcome = "false certificate"
        except InfeasibleError:
            outcome = "false infeasible"
        except AsyncMPCError:
            outcome = "not converged"
        except TimeoutError:
            outcome = "hang"
        if outcome != "certified":
            print(f"seed {seed}, {method}: {outcome}", flush=True)
        outcomes.append((method, outcome))
    return outcomes


def run(out: Path) -> None:
    with multiprocessing.get_context("spawn").Pool() as pool:
        trials = pool.map(trial, range(FIRST_SEED, FIRST_SEED + FLEETS), chunksize=5)
    counts = Counter(outcome for outcomes in trials for outcome in outcomes)
    kinds = ["certified", "not converged", "false certificate", "false infeasible", "hang"]
    table(["Method", *kinds], ([f"`{m}`", *(counts[m, kind] for kind in kinds)] for m in METHODS))
    if any(counts[method, kind] for method in METHODS for kind in kinds[2:]):
        raise SystemExit("the campaign found a fault")
