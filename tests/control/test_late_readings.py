"""NaN in `measurements`: the agent goes on from its own prediction, for a while."""

import asyncio
import json
import threading

import numpy as np
import pandas as pd
import pytest

from asyncmpc import (
    CentralController,
    Controller,
    Forecast,
    ModelError,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    simulate,
)
from tests.helpers.agents import Ring, joined
from tests.helpers.reference import verify_binding

NAN = np.nan
slow = pytest.mark.slow
ROOM = Subsystem(A=0.9, B=1, Q=1, R=0.1, D=1, x0=-9)
FILTER = {"process_noise": 0.1, "measurement_noise": 0.1, "offset_free": False}
CART = Subsystem(A=[[1, 0.5], [0, 0.9]], B=[0, 1], Q=1, R=0.1, D=1)


def pair(first=ROOM, terminal="cost"):
    subsystems = [first.replace(name="a"), ROOM.replace(name="b")]
    return Problem(subsystems=subsystems, horizon=3, shared=Shared(max=1), terminal=terminal)


def virtual(problem, **keys):
    return Controller(problem, settings=Settings(clock="virtual", **keys))


def central(problem, **keys):
    return CentralController(problem, Settings(**keys))


async def test_the_step_is_certified_from_the_prediction_with_a_note():
    controller = virtual(pair(), method="newton")
    first = await controller.step([-9, -7])
    late = await controller.step(measurements=[NAN, -6])
    assert late.states["a"] == pytest.approx(0.9 * -9 + first.inputs["a"])
    verify_binding(pair(), late, controller.settings, time=1)
    assert late.notes == ("the reading of 'a' did not come, so it plans from its own prediction",)
    assert not (await controller.step(measurements=[-7, -5])).notes


@pytest.mark.parametrize(
    "reading",
    [[NAN, 2], [None, 2], [pd.NA, 2], pd.Series([NAN, 2]), np.ma.array([7, 2], mask=[1, 0])],
)
async def test_only_the_missing_entry_is_predicted(reading):
    controller = central(pair(CART))
    await controller.step([[-4, 1], -7])
    late = await controller.step(measurements=[reading, -6])
    assert late.states["a"].tolist() == [-3.5, 2]
    assert "entry 0 of the reading of 'a'" in late.notes[0]


async def test_the_prediction_follows_what_was_applied_and_what_was_forecast():
    controller = central(pair(CART.replace(E=[1, 0])))
    await controller.step([[-4, 1], -7], forecast=Forecast({"a": {"d": [2, 5, 0]}}))
    late = await controller.step(measurements=[NAN, -6], previous_inputs={"a": 0.25})
    assert late.states["a"] == pytest.approx([-1.5, 1.15])
    # Planned later, after a step was skipped in which the plant held that input.
    later = await controller.step(measurements=[NAN, -6], time=3)
    x = late.states["a"]
    for _ in range(2):
        x = CART.A @ x + CART.B @ late.inputs["a"]
    assert later.states["a"] == pytest.approx(x)
    assert "3 steps in a row" in later.notes[0]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"measurements": [NAN, -6], "time": 0}, r"measurements\['a'\]: .*no earlier step"),
        ({"states": [NAN, -6]}, r"states\['a'\]: contains NaN.*pass measurements="),
        ({"measurements": [np.inf, -6]}, "infinite"),
        ({"measurements": [[NAN, NAN], -6]}, "expected shape"),
        ({"measurements": [None, -6]}, "expected a number"),
        ({"measurements": [NAN, -6], "time": 2}, "2 steps in a row.*max_missed_readings is 1"),
    ],
)
async def test_a_refusal_changes_nothing(given, words):
    controller = virtual(pair(), method="newton", max_missed_readings=1)
    await controller.step([-9, -7])
    before = controller.state()
    with pytest.raises(ModelError, match=words):
        await controller.step(**given)
    assert controller.state() == before


async def test_a_step_that_is_planned_again_counts_once_and_a_reading_ends_the_count():
    controller = central(pair(), max_missed_readings=1)
    await controller.step([-9, -7])
    once = await controller.step(measurements=[NAN, -6])
    again = await controller.step(measurements=[NAN, -6], time=1)
    assert again.states["a"] == once.states["a"]
    await controller.step(measurements=[-7, -5])
    assert (await controller.step(measurements=[NAN, -4])).notes


@slow
@pytest.mark.parametrize("first", [ROOM, ROOM.replace(estimator=FILTER)])
async def test_it_is_absent_after_too_many_until_a_reading_comes(first):
    controller = virtual(pair(first), on_failure="continue", max_missed_readings=1)
    results = [await controller.step(measurements=[x, -7]) for x in (-9, NAN, NAN, NAN, -5)]
    assert [each.inputs["a"] is None for each in results] == [False, False, True, True, False]
    assert results[2].status == "degraded"
    assert "'a' counts as absent" in results[2].notes[0]
    assert all(sum(u for u in each.inputs if u is not None) <= 1 for each in results)
    with pytest.raises(ModelError, match="nobody to plan for"):
        await controller.step(measurements=[NAN, NAN], time=9)


@slow
async def test_by_default_only_an_estimator_goes_on_for_ever():
    controller = central(pair(ROOM.replace(estimator=FILTER)))
    for _ in range(15):
        result = await controller.step(measurements=[NAN, -7])
    assert "15 steps in a row" in result.notes[0]
    for _ in range(10):
        await controller.step(measurements=[-7, NAN])
    with pytest.raises(ModelError, match="max_missed_readings is 10"):
        await controller.step(measurements=[-7, NAN])


async def test_an_estimator_with_one_live_sensor_misses_no_reading():
    controller = central(pair(CART.replace(estimator=FILTER)), max_missed_readings=0)
    result = await controller.step(measurements=[[-4, NAN], -7])
    assert "entry 1 of the reading of 'a'" in result.notes[0]


@slow
async def test_agents_in_their_own_processes_bear_as_many_as_each_says():
    ring = Ring(pair())
    strict = ring.fleet.replace(settings=ring.fleet.settings.replace(max_missed_readings=0))
    async with ring.running(changed={1: {"fleet": strict}}) as (a, b):
        first, _ = await asyncio.gather(a.step(-9), b.step(-7))
        with pytest.raises(ModelError, match="max_missed_readings is 0"):
            await b.step(measurements=NAN)
        late = await asyncio.gather(a.step(measurements=NAN), b.step(measurements=-6))
    assert late[0].states[0] == pytest.approx(0.9 * -9 + first.inputs[0])
    assert [bool(each.notes) for each in late] == [True, False]
    verify_binding(pair(), joined(late), time=1)


@slow
async def test_a_changed_fleet_predicts_only_from_a_state_that_still_fits():
    controller = virtual(pair(), max_missed_readings=2)
    await controller.step([-9, -7])
    last = await controller.step(measurements=[-8, NAN])
    controller.reconfigure(pair(CART))
    with pytest.raises(ModelError, match=r"measurements\['a'\]: .*no earlier step"):
        await controller.step(measurements=[NAN, -5])
    late = await controller.step(measurements=[[-4, 0], NAN])
    assert late.states["b"] == pytest.approx(0.9 * last.states["b"] + last.inputs["b"])
    controller.restore(json.loads(json.dumps(controller.state())))
    with pytest.raises(ModelError, match="3 steps in a row"):
        await controller.step(measurements=[[-4, 0], NAN])


def draining(x, u, d):
    assert threading.current_thread() is not threading.main_thread()
    return 0.9 * x + 0.1 * np.sin(x) + u + d


NONLINEAR = Subsystem.from_function(draining, states=1, inputs=1, disturbances=1, Q=1, R=0.1, D=1)
PLANTS = {
    "dead time": ROOM.replace(dead_time=1, u0=0.3, E=1),
    "changing": ROOM.replace(E=1, schedule={"A": [0.9, 0.7, 0.8, 0.6]}),
    "coupled": ROOM.replace(E=1, neighbours={"b": {"A": 0.1, "B": 0.3}}),
    "nonlinear": NONLINEAR,
    "all at once": NONLINEAR.replace(dead_time=1, neighbours={"b": {"A": 0.1, "B": 0.3}}),
}


@slow
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("plant", PLANTS)
async def test_an_exact_model_predicts_the_true_state(plant, restarts):
    problem = pair(PLANTS[plant], "none")
    scenario = Scenario(
        problem=problem, settings=Settings(clock="virtual"), initial_states=[-9, -7], steps=5
    )

    def forecast(time):
        return Forecast({"a": {"d": -0.2 * time - 0.1}})

    def sensors(measured, time):
        return {"a": NAN if time else measured["a"], "b": measured["b"]}

    run = await simulate(scenario, sensors=sensors, forecast=forecast)
    assert run.estimates["a"] == pytest.approx(run.states["a"][:-1], abs=1e-6)
    assert all(each.notes for each in run.results[1:])
    assert run.violation == 0
    assert run.shared_use.max() == pytest.approx(1, abs=1e-3)
    if restarts:
        saved = None
        for time, expected in enumerate(run.results):
            controller = virtual(problem)
            if saved:
                controller.restore(saved)
            readings = sensors(expected.states, time)
            result = await controller.step(measurements=readings, forecast=forecast(time))
            assert result.states["a"] == pytest.approx(expected.states["a"], abs=1e-9)
            saved = json.loads(json.dumps(controller.state()))


@slow
async def test_a_simulated_agent_that_is_absent_uses_nothing():
    settings = Settings(clock="virtual", on_failure="continue", max_missed_readings=0)
    scenario = Scenario(problem=pair(), settings=settings, steps=3)
    run = await simulate(
        scenario, sensors=lambda seen, time: [NAN if time == 1 else seen[0], seen[1]]
    )
    assert np.isnan(run.inputs["a"][:, 0]).tolist() == [False, True, False]
    assert run.states["a"][2] == pytest.approx(0.9 * run.states["a"][1])
    assert run.violation == 0
    assert np.isfinite(run.cost)
