"""Fleets with many shared rows, of which `interior` solves only with those that matter."""

import gc
import weakref
from contextlib import suppress

import numpy as np
import pytest

from asyncmpc import (
    CentralController,
    DeadlineError,
    Fault,
    Forecast,
    InfeasibleError,
    ModelError,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
)
from asyncmpc.local.ipm.kkt import Banded
from asyncmpc.protocol.interior import rows
from tests.helpers import random_bills
from tests.helpers.agents import Ring, joined, step
from tests.helpers.examples import charger, first_states, following, pump, rooms, virtual
from tests.helpers.feeders import feeders, least_cost, totals_of
from tests.helpers.reference import Reference, verify_binding

FEEDER = feeders(6, horizon=5, branches=2)
ZEROS = [0] * 6


@pytest.fixture
def sizes(monkeypatch):
    """Of the working set, in each solve."""
    seen, choice = [], rows.WorkingSet.choice

    def noting(self, **keys):
        seen.append(len(self.rows))
        return choice(self, **keys)

    monkeypatch.setattr(rows.WorkingSet, "choice", noting)
    return seen


def with_rows(problem, D, **shared):
    subsystems = [each.replace(D=D[:, [at]]) for at, each in enumerate(problem.subsystems)]
    return problem.replace(subsystems=subsystems, shared=Shared(**shared))


def random_rows(agents, count=12, seed=0):
    return np.random.default_rng(seed).uniform(0.1, 1, (count, agents))


@pytest.mark.slow
async def test_a_feeder_is_certified_on_all_rows_and_the_next_step_starts_from_those_that_bound(
    sizes,
):
    controller = virtual(FEEDER)
    result = await controller.step(ZEROS)
    optimum = verify_binding(FEEDER, result)
    assert result.cost == pytest.approx(least_cost(FEEDER), rel=1e-6)
    assert result.prices.any(axis=0).sum() <= sizes[-1] < 8
    assert (result.prices * FEEDER.shared.max).sum() == pytest.approx(
        (optimum.prices * FEEDER.shared.max).sum(), rel=0.05
    )
    sizes.clear()
    Reference(FEEDER, time=1).verify(await controller.step(following(result)))
    assert sizes[0] > 0


@pytest.mark.slow
async def test_an_agent_keeps_no_factors_of_its_earlier_solves(monkeypatch):
    factored, alive = weakref.WeakSet(), []
    factor, choice = Banded.factor, rows.WorkingSet.choice

    def noting(self, *arguments):
        factored.add(self)
        factor(self, *arguments)

    def counting(self, **keys):
        gc.collect()
        alive.append(len(factored))
        return choice(self, **keys)

    monkeypatch.setattr(Banded, "factor", noting)
    monkeypatch.setattr(rows.WorkingSet, "choice", counting)
    await virtual(FEEDER).step(ZEROS)
    assert len(alive) > 2
    assert max(alive) == len(FEEDER.subsystems)


async def test_a_row_with_one_feeder_is_that_agents_own_bound_and_has_its_price(sizes):
    fleet = Problem(
        subsystems=[charger(f"car{k}", D=None) for k in range(8)], horizon=3, terminal="cost"
    )
    problem = with_rows(fleet, np.vstack([np.ones(8), np.eye(8)]), max=[50, *np.arange(1, 9) / 2])
    result = await virtual(problem, method="interior").step([0] * 8)
    optimum = verify_binding(problem, result)
    assert sizes == [0]
    assert result.prices == pytest.approx(optimum.prices, abs=1e-4)


@pytest.mark.parametrize(
    "shared",
    [
        {"soft_price": [0.05] * 6 + [0] * 6},
        {"peak_price": [0.1] + [0] * 11, "weight": [0, 0.01] + [0] * 10},
        {"polytope": {"G": [[1, 1] + [0] * 10], "h": [9]}},
        {"min": [None] * 11 + [3], "base": 0.5},
    ],
    ids=["soft", "costs", "facet", "min"],
)
async def test_every_kind_of_row_is_kept(shared):
    problem = with_rows(FEEDER, random_rows(6), max=np.full(12, 5.5), **shared)
    verify_binding(problem, await virtual(problem).step(ZEROS))


async def test_an_infeasible_row_is_named_among_all():
    limits = np.where(np.arange(12) == 9, 0.1, 50)
    with pytest.raises(InfeasibleError) as raised:
        await virtual(with_rows(FEEDER, random_rows(6), max=limits)).step(ZEROS)
    assert list(raised.value.rows) == [9]


@pytest.mark.parametrize("keys", [{}, {"u_least": 3}], ids=["continuous", "switched"])
@pytest.mark.parametrize("shared", [{"max": [9] * 6 + [0.1]}, {"max": 9, "base": [0] * 6 + [10]}])
async def test_an_infeasible_row_that_one_agent_feeds_is_named_too(keys, shared):
    cars = [each.replace(**keys) for each in feeders(7, horizon=5).subsystems]
    problem = with_rows(feeders(7, horizon=5).replace(subsystems=cars), np.eye(7), **shared)
    with pytest.raises(InfeasibleError, match="shared row") as raised:
        await virtual(problem).step([0] * 7)
    assert (raised.value.subsystem, raised.value.rows) == ("subsystem6", (6,))


async def test_an_own_row_of_a_switched_device_has_the_price_of_the_relaxation():
    pumps = [Subsystem(u_levels=[0, 2], u_price=-1) for _ in range(7)]
    fleet = Problem(subsystems=pumps, horizon=2, terminal="none")
    result = await virtual(with_rows(fleet, np.eye(7), max=[1.5] + [3] * 6)).step([[]] * 7)
    assert result.inputs[0] == 0
    assert result.prices[0] == pytest.approx([1] + [0] * 6, abs=1e-4)


async def test_a_cost_that_only_a_row_left_out_would_bound_is_not_called_unbounded():
    seller = Subsystem(u_min=0, u_price=-1)
    fleet = Problem(subsystems=[seller] * 3, horizon=2, terminal="none")
    problem = with_rows(fleet, random_rows(3), max=np.ones(12))
    result = await virtual(problem).step([[]] * 3)
    assert result.status == "certified"
    assert totals_of(problem, result).max() == pytest.approx(1)
    with pytest.raises(ModelError, match="unbounded"):
        await virtual(with_rows(fleet, -random_rows(3), max=np.ones(12))).step([[]] * 3)


async def test_margins_hold_on_rows_that_were_left_out_and_interior_is_the_default():
    fleet = Problem(
        subsystems=[charger(f"car{k}", D=None) for k in range(3)], horizon=8, terminal="cost"
    )
    problem = with_rows(fleet, random_rows(3, 60), max=np.full(60, 8))
    result = await virtual(problem).step([0] * 3)
    assert result.method == "interior"
    verify_binding(problem, result)


async def test_coupled_plants_take_many_rows():
    problem = with_rows(rooms(3), random_rows(3), max=np.full(12, 4))
    verify_binding(problem, await virtual(problem).step(first_states(problem)))


@pytest.mark.slow
async def test_switched_devices_keep_all_rows():
    fleet = Problem(subsystems=[pump(x_min=21, D=None)] * 4, horizon=3, terminal="none")
    problem = with_rows(fleet, random_rows(4), max=np.full(12, 3.5))
    result = await virtual(problem).step([19, 19.5, 20, 20.5])
    assert {move[0] for move in result.inputs} == {0, 2}
    assert totals_of(problem, result).max() <= 3.5 + 1e-7


async def test_nonlinear_plants_keep_all_rows():
    keys = {"states": 1, "inputs": 1, "Q": 1, "R": 0.1, "x_ref": 4, "u_min": 0, "u_max": 2}
    tank = Subsystem.from_function(lambda x, u: x + u - 0.3 * np.sqrt(x), **keys)
    problem = with_rows(Problem(subsystems=[tank] * 3, horizon=3), random_rows(3), max=np.ones(12))
    result = await virtual(problem).step([1, 2, 3])
    assert (result.status, totals_of(problem, result).max()) == ("linearised", pytest.approx(1))


@pytest.mark.slow
async def test_an_outage_and_a_shortage_keep_all_rows():
    network = Network(delay=0.01, faults=[Fault(agent=5)])
    result = await virtual(FEEDER, network, on_failure="continue").step([-30] * 6)
    assert (len(result.groups), result.over_allowance) == (2, ())
    assert max(result.shortfalls) > 0
    assert (totals_of(FEEDER, result)[0] <= FEEDER.shared.max * (1 + 1e-7)).all()


@pytest.mark.slow
async def test_an_own_row_that_cannot_be_kept_is_exceeded_and_flagged():
    fleet = Problem(
        subsystems=[charger(f"car{k}", D=None, u_min=2) for k in range(7)],
        horizon=2,
        terminal="none",
    )
    problem = with_rows(fleet, np.eye(7), max=range(1, 8))
    result = await virtual(problem, method="interior", on_failure="continue").step([0] * 7)
    assert (result.inputs[0], bool(result.over_allowance)) == (pytest.approx(2, abs=1e-4), True)


@pytest.mark.slow
async def test_a_deadline_never_takes_plans_that_break_a_row_left_out():
    problem = feeders(6, horizon=5, branches=2, soft_price=1)
    needed = (await virtual(problem).step(ZEROS)).solve_time
    for part in np.linspace(0.1, 0.99, 12):
        result = await virtual(problem, on_failure="continue").step(ZEROS, deadline=part * needed)
        assert (totals_of(problem, result) <= problem.shared.max * (1 + 1e-7)).all()
    assert result.status == "fallback"
    for part in np.linspace(0.2, 0.9, 8):  # Nor does a longer one lose plans that were safe.
        assert (await virtual(problem).step(ZEROS, deadline=part * needed)).status == "fallback"


@pytest.mark.slow
async def test_a_deadline_may_come_just_as_rows_join():
    problem = feeders(6, horizon=5, branches=2, soft_price=1)
    tighter = Forecast(shared={"max": [problem.shared.max * np.linspace(1, 0.5, 13)]})
    controller = virtual(problem)
    states = following(await controller.step(ZEROS))
    saved = controller.state()
    needed = (await controller.step(states, forecast=tighter)).solve_time
    for deadline in np.linspace(0.2, 1, 60) * needed:
        controller.restore(saved)
        with suppress(DeadlineError):
            result = await controller.step(states, forecast=tighter, deadline=deadline)
            assert (totals_of(problem, result)[0] <= tighter.shared.max[0] * (1 + 1e-7)).all()


async def test_too_many_rows_that_bind_are_refused_and_nothing_changes(monkeypatch):
    monkeypatch.setattr(rows, "MOST_CELLS", 20)
    fleet = Problem(
        subsystems=[charger(f"car{k}", D=None) for k in range(16)], horizon=4, terminal="none"
    )
    controller = virtual(with_rows(fleet, np.repeat(np.eye(8), 2, axis=1), max=np.full(8, 3)))
    with pytest.raises(ModelError, match="^horizon: 8 shared rows bind or break at once"):
        await controller.step([0] * 16)
    assert controller.next_time == 0


def test_the_central_baseline_takes_many_rows():
    assert CentralController(FEEDER).step_sync(ZEROS).cost == pytest.approx(least_cost(FEEDER))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_bills_get_the_same_verdicts_from_a_working_set(seed, monkeypatch):
    monkeypatch.setattr("asyncmpc.protocol.interior.solver.FEW_ROWS", 0)
    case = random_bills.random_case(seed)
    assert random_bills.outcome(case) == ("certified" if case.spare > 0 else "refuted")


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["stop", "continue"])
async def test_agents_over_zenoh_take_rows_in(policy):
    fleet = Problem(
        subsystems=[charger(f"car{k}", D=None) for k in range(3)], horizon=4, terminal="none"
    )
    problem = with_rows(fleet, np.vstack([random_rows(3), np.eye(3)]), max=[8] * 12 + [2, 9, 9])
    async with Ring(problem, on_failure=policy).running() as agents:
        results = await step(agents, [0] * 3)
        assert not any(agent.dropped["malformed"] for agent in agents)
    verify_binding(problem, joined(results), Settings())
