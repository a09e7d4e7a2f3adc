"""Linear costs, peak charges, balances and soft limits, against an independent central solution."""

import numpy as np
import pytest

from asyncmpc import (
    CentralController,
    Controller,
    Fleet,
    Forecast,
    InfeasibleError,
    ModelError,
    Network,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    simulate,
)
from tests.helpers.examples import (
    EMPTY,
    TARIFF,
    depot,
    following,
    scenario,
    tanks,
    total_plan,
    van,
    virtual,
)
from tests.helpers.random_bills import outcome, random_case
from tests.helpers.reference import Reference, verify_binding

BASE = {"base": [4, 3, 1, 0, 2, 5]}
TWO_ROWS = [van(D=[1, 0]), van(D=[0, 1]), van(D=[1, 1])]
FLEET_KEYS = {
    "max": depot(),
    "base": depot(Shared(max=14, schedule=BASE)),
    "soft_price": depot(Shared(max=5, soft_price=0.05)),
    "scheduled soft_price": depot(Shared(max=5, schedule={"soft_price": [1, 0, 0.05, 0.2]})),
    "peak_price": depot(Shared(peak_price=0.3, peak_floor=6, schedule=BASE)),
    "weight": depot(Shared(weight=0.01, ref=4, schedule=BASE)),
    "balance": depot(Shared(min=12, max=12, schedule=BASE)),
    "polytope": depot(Shared(polytope={"G": [[1, 0.5], [0.5, 1]], "h": [11, 12]}), TWO_ROWS),
}
LOCAL_KEYS = {
    "P": {"P": 0.02, "x_ref": 20},
    "terminal_price": {"terminal_price": -0.5},
    "base output": {"Cy": 1, "y_ref": 12, "y_weight": 0.01},
    "direct output": {"Cy": 0.2, "Dy": 1, "y_max": 6},
    "both kinds": {"Cy": [1, 0], "Dy": [0, 1], "y_max": [9, 3], "y_soft_weight": [0, 0.1]},
}


@pytest.mark.parametrize("problem", FLEET_KEYS.values(), ids=FLEET_KEYS)
async def test_each_fleet_key_means_what_it_says(problem):
    result = await virtual(problem).step(EMPTY)
    optimum = Reference(problem).verify(result)
    alone = Reference(problem.replace(shared=Shared(max=[1e3] * problem.shared.rows)))
    assert optimum.cost > alone.optimum(EMPTY).cost + 0.01, "the key changes nothing"
    assert result.method == "interior"
    central = await CentralController(problem).step(EMPTY)
    assert central.cost == pytest.approx(optimum.cost, rel=1e-6)


@pytest.mark.parametrize("keys", LOCAL_KEYS.values(), ids=LOCAL_KEYS)
@pytest.mark.slow
async def test_keys_that_keep_a_response_unique_work_under_every_method(keys, method):
    problem = depot(Shared(max=12, schedule=BASE), R=0.005, **keys)
    controller = virtual(problem, method=method)
    verify_binding(problem, await controller.step(EMPTY), controller.settings)


@pytest.mark.parametrize(
    "keys",
    [
        {"soft_price": 0.3},
        {"soft_price": 0.3, "soft_weight": 0.05},
        {"Dy": 1, "y_min": 3, "y_soft_price": 0.2, "soft_price": 9},
    ],
)
async def test_soft_prices_let_a_shortage_through(keys):
    problem = depot(Shared(max=4), **keys)
    verify_binding(problem, await virtual(problem).step(EMPTY))


async def test_outputs_count_in_a_terminal_set_and_its_cost(method):
    problem = tanks(Cy=[1, 1], Dy=0.5, y_max=0.1, y_weight=2)
    controller, states, costs = virtual(problem, method=method), [[-0.6, 0], [-0.5, 0.1]] * 2, []
    verify_binding(problem, await controller.step(states))
    for _ in range(6):
        result = await controller.step(states)
        states = following(result)
        costs.append(result.cost)
    assert (np.diff(costs) < 0).all()


@pytest.mark.parametrize(
    ("problem", "field"),
    [
        (depot(), r"subsystems\[0\].R"),
        (depot(R=1, soft_price=1), r"subsystems\[0\].soft_price"),
        (depot(R=1, Cy=1, y_soft_price=1), r"subsystems\[0\].y_soft_price"),
        (depot(Shared(max=1, soft_price=1), R=1), "shared.soft_price"),
        (depot(Shared(peak_price=1), R=1), "shared.peak_price"),
        (depot(Shared(weight=1), R=1), "shared.weight"),
        (depot(Shared(min=3, max=3), R=1), "shared.min"),
        (depot(Shared(polytope={"G": 1, "h": 9}), R=1), "shared.polytope"),
    ],
)
def test_the_other_methods_refuse_the_rest_by_name(problem, field, dual_method):
    with pytest.raises(ModelError, match=f'^{field}: {dual_method} cannot take .*"interior"'):
        virtual(problem, method=dual_method)


def test_the_method_follows_the_problem_unless_named():
    assert Settings().method == Controller(tanks()).settings.method == "apdg"
    peaky = tanks(terminal="cost").replace(shared=Shared(max=1, peak_price=1))
    assert Controller(peaky).settings.method == Controller(depot(R=1)).settings.method == "interior"
    night = Scenario(problem=depot(), initial_states=EMPTY)
    assert Scenario.model_validate_json(night.model_dump_json()) == night
    fleet = Fleet.from_problem(depot())
    assert Fleet.model_validate_json(fleet.model_dump_json()).settings.method == "interior"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: van(soft_price=-1), "^soft_price: .*0 or more"),
        (lambda: van(y_max=1), "^y_max: .*add Cy or Dy"),
        (lambda: van(y_weight=1), "^y_weight: .*add Cy or Dy"),
        (lambda: van(Cy=[1, 2], Dy=1), "^Dy: .*one row per output"),
        (lambda: van(Cy=1, y_min=2, y_max=1), "^y_min: 2 is above y_max"),
        (lambda: van(P=-1), "^P: .*semidefinite"),
        (lambda: van(terminal_price=[1, 2]), "^terminal_price: expected shape"),
        (lambda: Shared(peak_price=-1), "^peak_price: .*0 or more"),
        (lambda: Shared(weight=[1, 1], ref=[1, 2, 3]), "^weight: expected shape"),
        (lambda: Shared(base=np.inf), "^base: .*finite"),
        (lambda: Shared(schedule={"peak_floor": [1, 2]}), "^schedule.peak_floor: .*forecast"),
        (lambda: Shared(polytope={"G": np.eye(2), "h": [1] * 3}), "^polytope.h: expected shape"),
        (lambda: tanks(P=1), r'^subsystems\[0\].P: .*terminal="none"'),
        (lambda: tanks(R=0), r'^subsystems\[0\].R: .*definite.*terminal="none"'),
        (lambda: depot().replace(terminal="cost"), r'^subsystems\[0\].Q: .*required.*"none"'),
        (lambda: virtual(tanks(), method="apdg", margin=0), '^margin: .*"interior"'),
        (lambda: virtual(tanks(Cy=[1, 0], y_ref=1, y_weight=1)), "y_ref: .*not the output"),
        (
            lambda: virtual(tanks()).step_sync(
                [[0, 0]] * 4, forecast=Forecast(shared={"weight": 1})
            ),
            '^forecast.shared.weight: .*"interior"',
        ),
    ],
)
def test_bad_values_name_their_field(make, message):
    with pytest.raises(ModelError, match=message):
        make()


async def test_a_forecast_gives_the_plans_of_the_same_schedule():
    own = {"terminal_price": [-0.4] * 7, "y_max": [7, 2, 7, 7, 3, 7], "soft_price": [0.5] * 7}
    common = BASE | {"weight": [0.01, 0.02] * 3, "ref": [5, 6] * 3, "peak_price": [0.2] * 6}
    scheduled = depot(Shared(max=12, schedule=common), Dy=1, schedule=own)
    expected = await virtual(scheduled).step(EMPTY)
    forecast = Forecast(every=own, shared=common)
    result = await virtual(depot(Shared(max=12), Dy=1)).step(EMPTY, forecast=forecast)
    np.testing.assert_array_equal(result.plans, expected.plans)
    Reference(scheduled).verify(result)


@pytest.mark.parametrize("make", [virtual, CentralController])
async def test_a_peak_is_paid_for_once_until_a_forecast_resets_it(make):
    problem = depot(Shared(peak_price=5, schedule={"base": [20, 0]}))
    controller = make(problem)
    first = await controller.step(EMPTY)
    second = await controller.step(following(first))
    paid = Reference(problem, time=1, floor=20).optimum(following(first))
    assert second.cost == pytest.approx(paid.cost, rel=1e-6)
    assert total_plan(second).max() > 19
    reset = await controller.step(
        following(first), time=1, forecast=Forecast(shared={"peak_floor": 0})
    )
    assert reset.cost == pytest.approx(Reference(problem, time=1).optimum(following(first)).cost)
    assert total_plan(await controller.step(following(reset))).max() < 10


@pytest.mark.parametrize("key", ["max", "peak_price", "weight", "balance", "soft_price"])
@pytest.mark.slow
async def test_prices_are_what_one_more_unit_of_use_costs(key):
    problem = FLEET_KEYS[key].replace(subsystems=[van(R=0.003)] * 3)
    prices = (await virtual(problem).step(EMPTY)).prices
    base = Reference(problem).shared("base")
    for stage in range(6):
        shares = (
            problem.shared.replace(schedule={"base": base + by * np.eye(6)[:, [stage]]})
            for by in (1e-3, -1e-3)
        )
        more, less = (
            Reference(problem.replace(shared=each)).optimum(EMPTY).cost for each in shares
        )
        assert prices[stage, 0] == pytest.approx((more - less) / 2e-3, abs=1e-4)


async def test_a_limit_of_zero_is_priced_at_what_its_first_unit_would_save():
    result = await virtual(depot(Shared(schedule={"max": [20, 20, 0, 20]}))).step(EMPTY)
    assert total_plan(result)[2] == 0
    assert result.prices[2, 0] == pytest.approx(TARIFF[4] - TARIFF[2], abs=1e-6)


@pytest.mark.parametrize("make", [virtual, CentralController])
async def test_infeasibility_names_rows_and_stages(make):
    shared = Shared(schedule={"max": [[99, 1], [99, 1], [99, 1], [99, 99]]})
    early = van(D=[1, 1], schedule={"x_min": [0, 0, 0, 2]})
    with pytest.raises(InfeasibleError, match="the max of row 1 at stages 0, 1, 2;") as caught:
        await make(depot(shared, [early] * 3)).step(EMPTY)
    assert (caught.value.rows, caught.value.stages) == ((1,), (0, 1, 2))
    with pytest.raises(InfeasibleError, match=r"'subsystem1'.*x_min\[0\] at stage 1"):
        await make(depot()).step([0, -30, 0])
    with pytest.raises(InfeasibleError, match="max of row 0 at stage 1;"):
        await make(
            depot(Shared(max=9, schedule={"base": [0, 10, 0]}), schedule={"u_max": [7, 0, 7]})
        ).step(EMPTY)


async def test_a_proof_takes_about_as_long_as_a_plan():
    feasible = await virtual(depot(Shared(max=8.01))).step(EMPTY)
    with pytest.raises(InfeasibleError):
        await virtual(depot(Shared(max=7.99))).step(EMPTY, deadline=1.5 * feasible.solve_time)


@pytest.mark.parametrize("make", [virtual, CentralController])
async def test_an_unbounded_cost_names_the_subsystem_and_the_input(make):
    seller = Subsystem(name="grid", A=0, B=[0, 0], D=[0, 1], u_max=[1, 5], u_price=[-1, 0.2])
    with pytest.raises(ModelError, match=r"subsystems\[1\].u_min: .*input 1 of 'grid' falls"):
        await make(depot(subsystems=[van(), seller])).step([0, 0])
    source = Subsystem(name="source", A=0, B=0, D=-1, u_min=0, u_price=0.1)
    sink = Subsystem(name="sink", A=0, B=0, D=1, u_min=0, u_price=-0.2)
    with pytest.raises(ModelError, match="unbounded below.*input 0 of 'sink' rises"):
        await make(depot(Shared(min=0, max=0), [source, sink])).step([0, 0])


async def test_the_plans_are_the_same_bit_for_bit_under_any_delay():
    problem = FLEET_KEYS["peak_price"]
    calm = await virtual(problem, Network.ring(3)).step(EMPTY)
    faults = {"jitter": 0.01, "loss": 0.4, "duplication": 0.3, "reordering": 0.3}
    rough = await virtual(problem, Network.ring(3, delay=0.01, **faults)).step(EMPTY)
    np.testing.assert_array_equal(calm.plans, rough.plans)


async def test_a_fleet_that_cannot_move_or_has_nothing_to_gain():
    away = await virtual(depot(schedule={"u_max": [0], "x_min": [0]})).step(EMPTY)
    assert (away.status, away.cost, np.abs(away.plans).max()) == ("certified", 0, 0)
    free = await virtual(depot(schedule={"u_price": [0]})).step(EMPTY)
    Reference(depot(schedule={"u_price": [0]})).verify(free)


@pytest.mark.parametrize("most_bought", [1e6, np.inf])
async def test_a_bill_of_zero_with_free_hours(most_bought):
    prices = [[0.01, 0.01, price] for price in (0, 0, 0.3, 0, 0, 0)]
    home = Subsystem(
        A=1, B=[0.95, -1.05, 0], D=[1, -1, 0], Dy=[-1, 1, 1], x_min=0, x_max=10, u_min=0,
        u_max=[4, 4, most_bought], schedule={"y_min": [1, -3, -1], "u_price": prices},
    )  # fmt: skip
    free = van(soft_price=1e3, schedule={"u_price": [0, 0, 0.3, 0], "x_min": [3]})
    result = await virtual(depot(Shared(max=25), [home, free])).step([5, 0])
    assert result.cost == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("limit", [1e4, 1e6])
async def test_a_negative_price_fills_even_a_distant_limit(limit):
    greedy = van(u_max=None, schedule={"u_price": [-0.1]})
    result = await virtual(depot(Shared(max=limit), [greedy])).step([0])
    assert result.cost == pytest.approx(-0.6 * limit)


@pytest.mark.filterwarnings("ignore:no subsystem uses")
async def test_a_base_over_its_limit_is_infeasible_from_stage_0():
    shared = Shared(max=[15, 5], schedule={"base": [[0, 6], [0, 0]]})
    with pytest.raises(InfeasibleError, match="row 1 at stage 0;"):
        await virtual(depot(shared, D=[1, 0])).step(EMPTY)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_random_bills_get_the_right_verdict(seed):
    case = random_case(seed)
    assert outcome(case) == ("certified" if case.spare > 0 else "refuted")


async def test_the_bill_has_its_parts_and_beats_no_coordination():
    problem = depot(Shared(peak_price=0.5, peak_floor=3, schedule=BASE))
    night = Scenario(
        problem=problem, initial_states=EMPTY, steps=6, settings=Settings(clock="virtual")
    )
    run, alone = await simulate(night), await simulate(night, coordination="none")
    energy = np.sum(run.inputs, axis=0)[:, 0] @ TARIFF
    assert run.bill == pytest.approx(
        {"energy": energy, "peak charge": 0.5 * (run.shared_use.max() - 3)}
    )
    assert sum(run.bill.values()) == pytest.approx(run.results[0].cost, rel=1e-5)
    assert sum(alone.bill.values()) > sum(run.bill.values()) + 1


@pytest.mark.parametrize("name", ["depot", "solar_street"])
@pytest.mark.slow
async def test_the_shipped_bills_bind(name):
    chosen = scenario(name, steps=1)
    (result,) = (await simulate(chosen)).results
    Reference(chosen.problem).verify(result)
    assert np.abs(result.prices).max() > 1e-3
