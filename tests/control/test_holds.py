"""Holds and exact moves from step to step: in fallbacks, outages, restarts and over Zenoh."""

import json

import numpy as np
import pytest

from asyncmpc import Fault, Forecast, InfeasibleError, ModelError, Network, Shared, Subsystem
from tests.helpers.agents import Ring, step
from tests.helpers.examples import following, pump, street, van, virtual
from tests.helpers.random_switches import judge_moves

COLD = [19, 19.6, 20, 21]
PUMPS = street([pump(min_on=3, min_off=2)] * 4, Shared(max=5))


def closed_loop(controller, steps, states=COLD, earlier=None, **options):
    """Every move must be one that can be made, within its holds and the limit."""
    earlier, results = earlier or [[] for _ in states], []
    for _ in range(steps):
        results.append(result := controller.step_sync(states, **options))
        judge_moves(controller.problem, result, earlier)
        for before, move in zip(earlier, result.inputs, strict=True):
            before.append(move)
        states = following(result)
    return results, earlier


def moves(results):
    return np.array([result.inputs for result in results])[..., 0]


@pytest.mark.slow
def test_pumps_take_turns_and_keep_their_holds():
    results, _ = closed_loop(virtual(PUMPS), 10)
    assert {result.status for result in results} <= {"certified", "rounded"}
    assert moves(results).any(axis=0).all()
    assert not moves(results).all(axis=0).any()


@pytest.mark.parametrize(
    ("keys", "reading", "move"),
    [
        ({"u_levels": [0, 2, 4], "u_price": 1}, 4.02, 2),
        ({"u_levels": [0, 2, 4], "u_price": 1}, 2.05, 0),
        ({"u_levels": [0, 2, 4], "u_price": -1}, 1.97, 4),
        ({"u_levels": [0, 2, 4], "u_price": -1}, -0.03, 2),
        ({"u_levels": [0, 2, 4], "u_price": 1}, 3, 2),  # It is near no level, and stays as it is.
        ({"u_least": 2, "u_max": 4, "u_price": 1, "u0": 4}, 2.02, 0),  # It was told 2.
        ({"u_least": 2, "u_max": 4, "u_price": -1}, 0.02, 2),
    ],
)
def test_a_reading_near_a_level_is_that_level(keys, reading, move):
    device = Subsystem(A=0, B=0, D=1, x0=0, du_min=-2, du_max=2, **keys)
    controller = virtual(street([device], Shared(max=9)))
    controller.step_sync([0])
    assert controller.step_sync([0], previous_inputs=[reading]).inputs[0] == move


def test_so_is_one_from_before_the_first_step():
    device = Subsystem(A=0, B=0, D=1, u_levels=[0, 2, 4], du_min=-2, du_max=2, u_price=1)
    problem = street([device], Shared(max=9))
    assert virtual(problem).step_sync([0], previous_inputs=[4.02]).inputs[0] == 2
    assert virtual(street([device.replace(u0=4.02)], Shared(max=9))).step_sync([0]).inputs[0] == 2


def test_before_time_0_no_hold_binds():
    was_on = pump(u0=2, min_on=3, min_off=3)
    assert virtual(street([was_on], Shared(max=5))).step_sync([30]).inputs[0] == 0


@pytest.mark.parametrize("on_failure", ["stop", "continue"])
@pytest.mark.slow
def test_a_falling_limit_breaks_as_few_holds_as_it_must(on_failure):
    controller = virtual(PUMPS.replace(shared=Shared(max=8)), on_failure=on_failure)
    assert np.sum(controller.step_sync([15] * 4).inputs) == 8
    result = controller.step_sync([15] * 4, forecast=Forecast(shared={"max": 6.5}))
    assert (result.status, np.sum(result.inputs), result.over_allowance) == ("degraded", 6, ())
    (note,) = result.notes
    assert f"subsystem{np.argmin(result.inputs)}' is switched off 2 steps before its min_on" in note


def test_a_hold_is_kept_now_if_the_limit_falls_only_later():
    controller = virtual(PUMPS.replace(shared=Shared(max=8)))
    controller.step_sync([15] * 4)
    result = controller.step_sync([30] * 4, forecast=Forecast(shared={"max": [8] + [6.5] * 5}))
    assert (result.status, np.sum(result.inputs)) == ("degraded", 8)
    assert ["is planned to switch" in note for note in result.notes] == [True]


def test_a_rising_minimum_breaks_a_rest():
    controller = virtual(street([pump(u0=2, min_off=3)] * 2, Shared(min=0, max=9)))
    controller.step_sync([30, 30])
    result = controller.step_sync([30, 30], forecast=Forecast(shared={"min": 1}))
    assert np.sum(result.inputs) == 2
    assert "is switched on 2 steps before its min_off ends" in result.notes[0]


def test_no_run_begins_that_a_bound_would_cut_short_but_a_surprise_is_obeyed():
    leaving = street([pump(min_on=3, schedule={"u_max": [2, 2, 0]})], Shared(max=5))
    assert virtual(leaving).step_sync([15]).inputs[0] == 0
    controller = virtual(street([pump(min_on=3)], Shared(max=5)))
    controller.step_sync([15])
    result = controller.step_sync([15], forecast=Forecast(every={"u_max": 0}))
    assert (result.status, result.inputs[0], len(result.notes)) == ("degraded", 0, 1)


@pytest.mark.slow
def test_a_law_comes_before_a_hold_and_a_hold_before_a_wish():
    def second_step(state, on_failure="stop", **keys):
        problem = street([pump(min_on=3, **keys)], Shared(max=5))
        controller = virtual(problem, on_failure=on_failure)
        assert controller.step_sync([18.5]).inputs[0] == 2
        return controller.step_sync([state])

    assert second_step(25, x_ceiling=25).inputs[0] == 0
    hard = {"soft_price": 0, "x_min": 18, "x_max": 25}
    with pytest.raises(InfeasibleError, match="x_max.*Its min_on keeps it on for 2 steps"):
        second_step(25, **hard)
    result = second_step(25, "continue", **hard)
    assert (result.inputs[0], result.notes) == (2, ())
    assert result.shortfalls[0] > 0


def test_a_hold_follows_what_was_really_applied():
    controller = virtual(street([pump(min_on=3)], Shared(max=5)))
    assert controller.step_sync([15]).inputs[0] == 2
    assert controller.step_sync([30], previous_inputs=[0.05]).inputs[0] == 0  # It never started.
    assert controller.step_sync([30], previous_inputs=[1.9]).inputs[0] == 2  # Someone started it.


def test_a_retry_or_a_skipped_step_counts_each_step_once():
    controller = virtual(street([pump(min_on=3)], Shared(max=5)))
    controller.step_sync([15])
    assert [controller.step_sync([30], time=at).inputs[0] for at in (1, 1, 2, 2, 3)] == [2] * 4 + [
        0
    ]
    with pytest.raises(ModelError, match="^time: .*restore"):
        controller.step_sync([30], time=1)
    controller.step_sync([15], time=0)
    assert [controller.step_sync([30], time=at).inputs[0] for at in (2, 4)] == [2, 0]


@pytest.mark.slow
def test_holds_survive_a_restart():
    first, second = virtual(PUMPS), virtual(PUMPS)
    results, _ = closed_loop(first, 2)
    second.restore(json.loads(json.dumps(first.state())))
    warm = [30] * 4  # Only a hold can keep a pump on now.
    assert np.sum(second.step_sync(warm).inputs) == 4
    assert np.array_equal(second.step_sync(warm, time=2).inputs, results[-1].inputs)
    with pytest.raises(ModelError, match="differs in .*min_on"):
        virtual(street([pump(min_on=2, min_off=2)] * 4, Shared(max=5))).restore(first.state())


def test_fallbacks_make_only_moves_that_can_be_made():
    controller = virtual(PUMPS)
    (first,), earlier = closed_loop(controller, 1)
    assert set(np.ravel(first.plans)) - {0, 2}, "the plans need no rounding"
    results, _ = closed_loop(controller, 5, following(first), earlier, deadline=0)
    assert {result.status for result in results} == {"fallback"}


def test_a_fallback_rounds_up_if_its_own_bounds_need_that_and_the_limit_has_room():
    car = van(u_least=4, schedule={"u_price": [0.2]})
    controller = virtual(street([car] * 2, Shared(max=20)))
    (first,), earlier = closed_loop(controller, 1, [0, 0])
    (late,), _ = closed_loop(controller, 1, following(first), earlier, deadline=0)
    assert (late.status, np.ravel(late.inputs).tolist()) == ("fallback", [4, 4])


@pytest.mark.parametrize(("limit", "keeps_running"), [(9, True), (7, False)])
@pytest.mark.slow
def test_a_cut_off_pump_keeps_its_hold_if_its_allowance_has_room(limit, keeps_running):
    network = Network.complete(4, delay=0.01, faults=[Fault(agent=0, steps=[1, 2])])
    controller = virtual(PUMPS.replace(shared=Shared(max=limit)), network, on_failure="continue")
    results, _ = closed_loop(controller, 5, [15, 19, 19, 19])
    assert moves(results)[:2, 0].tolist() == [2, 2 * keeps_running]
    assert not any(result.over_allowance for result in results)
    assert any("subsystem0" in note for note in results[1].notes) != keeps_running


@pytest.mark.slow
@pytest.mark.parametrize("deadline", [0, 2, 4, 6])
def test_a_deadline_at_any_moment_leaves_moves_that_can_be_made(deadline):
    results, _ = closed_loop(virtual(PUMPS, on_failure="continue"), 3, deadline=deadline)
    assert not any(result.over_allowance for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("on_failure", ["stop", "continue"])
async def test_over_zenoh_the_moves_are_those_of_one_process(on_failure):
    named = [each.replace(name=f"pump{at}") for at, each in enumerate(PUMPS.subsystems)]
    problem, states = PUMPS.replace(subsystems=named), COLD
    controller = virtual(problem)
    async with Ring(problem, on_failure=on_failure, patience=20).running() as agents:
        for _ in range(4):
            together, apart = await controller.step(states), await step(agents, states)
            assert [result.status for result in apart] == [together.status] * 4
            assert [result.inputs[0] for result in apart] == list(together.inputs)
            assert sum(result.cost for result in apart) == pytest.approx(together.cost)
            states = following(together)
        assert not any(agent.dropped.get("malformed") for agent in agents)
