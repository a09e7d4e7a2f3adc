"""2,000 random faulted steps with binding limits, each judged against a central solution"""

import asyncio
from collections import Counter
from pathlib import Path

from asyncmpc import AsyncMPCError, Controller, InfeasibleError, Settings
from benchmarks.common import require_no_fault, table, trials
from tests.helpers.random_fleets import random_network, random_problem
from tests.helpers.reference import Reference

FLEETS = 1_000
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
    counts = Counter(outcome for outcomes in trials(trial, FLEETS) for outcome in outcomes)
    kinds = ["certified", "not converged", "false certificate", "false infeasible", "hang"]
    table(["Method", *kinds], ([f"`{m}`", *(counts[m, kind] for kind in kinds)] for m in METHODS))
    require_no_fault(sum(counts[method, kind] for method in METHODS for kind in kinds[2:]))
