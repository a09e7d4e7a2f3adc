"""Problems on which a method once stalled, each standing for its kind."""

import numpy as np
import pytest

from asyncmpc import Controller, Problem, Settings, Shared
from asyncmpc.energy import charger
from asyncmpc.protocol.certificate import Stall
from asyncmpc.protocol.interior.messages import Goal
from asyncmpc.protocol.interior.solver import Solver
from tests.helpers.examples import EMPTY, depot, virtual
from tests.helpers.random_bills import outcome, random_case
from tests.helpers.random_fleets import random_network, random_problem
from tests.helpers.reference import Reference


@pytest.mark.parametrize("soft_price", [1e3, 1e7])
def test_a_soft_price_far_above_the_energy_price_is_certified(soft_price):
    price = np.repeat([0.2, 0.4, 0.2], 16)
    big = charger(max_kw=3000, kwh=17_000, departure=8, price=price, step_hours=0.25)
    devices = [
        big.replace(laws=(), soft_price=soft_price),
        charger(max_kw=11, kwh=9, departure=9, price=price, step_hours=0.25),
    ]
    problem = Problem(subsystems=devices, horizon=48, shared=Shared(max=2900), terminal="none")
    result = virtual(problem).step_sync([0, 0])
    assert result.status == "certified"
    assert result.cost == pytest.approx(0.2 * 11_600 + 0.4 * 5400 + 0.2 * 9, abs=0.5)


def test_a_stall_is_no_reason_to_drop_the_relaxable_bounds(monkeypatch):
    solve = Solver.solve_convex

    def stalls_in_a_group(self, variant, assignment):
        ending = yield from solve(self, variant, assignment)
        return Stall() if variant.goal != Goal.EXCESS and self._shared.max.max() == 30 else ending

    monkeypatch.setattr(Solver, "solve_convex", stalls_in_a_group)
    result = virtual(depot(Shared(max=30)), on_failure="continue").step_sync(EMPTY)
    assert (result.status, result.shortfalls) == ("degraded", (0, 0, 0))


@pytest.mark.slow
def test_a_proof_may_need_a_facet_and_a_balance_to_cancel_exactly():
    assert outcome(random_case(10359)) == "refuted"


def test_apdgs_step_does_not_swing_for_ever_after_a_plateau():
    problem, states, optimum = random_problem(10634)
    settings = Settings(clock="virtual", method="apdg", qp_solver="daqp", handover=False)
    result = Controller(problem, random_network(10634, len(states)), settings).step_sync(states)
    assert Reference(problem, settings).verify(result, optimum).prices.any()
