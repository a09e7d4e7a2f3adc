"""What is carried between calls: refused calls, going back in time, and restarts."""

import asyncio
import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from asyncmpc import (
    CentralController,
    Controller,
    DeadlineError,
    Fault,
    Forecast,
    ModelError,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
)
from asyncmpc.energy import ChargingSite, Station
from tests.helpers.agents import Ring, step
from tests.helpers.examples import STATES, following, tanks, virtual

STORED = Path(__file__).parents[1] / "data" / "state_1.json"
RAMP = Subsystem(A=1, B=1, D=1, u_min=0, u_max=10, du_min=-1, du_max=1, u_price=-1)
ROOM = Subsystem(A=0.9, B=1, Q=1, R=0.1, D=1, x_ref=20, u_min=0, u_max=6, x0=15)
ROOMS = [
    ROOM.replace(name="ramping", du_min=-2, du_max=2),
    ROOM.replace(name="late", dead_time=2),
    ROOM.replace(name="estimated", estimator={"process_noise": 0.1, "measurement_noise": 0.2}),
]
NETWORK = Network(graph="complete", delay=0.01, jitter=0.004)


def house(**shared):
    return Problem(subsystems=ROOMS, horizon=4, shared=Shared(max=9, **shared), terminal="cost")


def ramps(**changes):
    return Problem(
        subsystems=[RAMP.replace(**changes)], horizon=3, shared=Shared(max=50), terminal="none"
    )


def through_json(state):
    return json.loads(json.dumps(state, allow_nan=False, sort_keys=True))


def test_going_back_further_than_is_remembered_asks_for_the_input():
    controller = virtual(ramps())
    moves = [controller.step_sync([0], time=time).inputs[0][0] for time in (0, 1, 2, 3, 4, 4)]
    assert moves == pytest.approx([1, 2, 3, 4, 5, 5], abs=1e-3)
    with pytest.raises(ModelError, match="^previous_inputs: .*give its input at step 2"):
        controller.step_sync([0], time=3)
    again = controller.step_sync([0], time=3, previous_inputs=[3])
    assert (again.time, again.inputs[0][0]) == (3, pytest.approx(4, abs=1e-3))
    assert controller.step_sync([0], time=0).inputs[0][0] == pytest.approx(1, abs=1e-3)


def test_an_estimate_cannot_be_told_so_going_back_needs_a_saved_state():
    controller = virtual(house())
    for _ in range(4):
        controller.step_sync(measurements=[15, 16, 17])
    with pytest.raises(ModelError, match=r"^time: .*restore a state\(\)"):
        controller.step_sync(measurements=[15, 16, 17], time=2, previous_inputs=[1, 1, 1])


@pytest.mark.parametrize("make", [virtual, CentralController])
def test_going_back_forgets_the_peaks_that_came_later(make):
    load = Subsystem(A=0, B=0, D=1, schedule={"u_min": [2, 5, 9, 1], "u_max": [2, 5, 9, 1]})
    problem = Problem(subsystems=[load], horizon=1, shared=Shared(peak_price=1), terminal="none")
    controller = make(problem)
    costs = [controller.step_sync([0], time=time).cost for time in (0, 1, 2, 3, 1, 2, 0)]
    assert costs == pytest.approx([2, 3, 4, 0, 3, 4, 2], abs=1e-6)


def test_time_0_forgets_who_was_cut_off():
    cut = NETWORK.replace(faults=Fault(agent="late", steps=[1, 2]))
    used, new = (virtual(house(), cut, on_failure="continue") for _ in range(2))
    for _ in range(3):
        used.step_sync(measurements=[15, 16, 17])
    again = used.step_sync(measurements=[15, 16, 17], time=0)
    assert again.to_dict() == new.step_sync(measurements=[15, 16, 17]).to_dict()


@pytest.mark.parametrize(
    "forecast",
    [{"u_max": [1, 2]}, {"u_max": np.inf, "du_max": np.inf, "u_price": [-1, -1, -1]}],
    ids=["before the solve", "during it"],
)
def test_a_refused_step_changes_nothing(forecast):
    controller = virtual(ramps(D=0).replace(subsystems=[RAMP.replace(D=0), RAMP]))
    controller.step_sync([0, 0])
    before = controller.state()
    with pytest.raises(ModelError):
        controller.step_sync([0, 0], previous_inputs=[7, 7], forecast=Forecast({0: forecast}))
    assert controller.state() == before
    assert controller.step_sync([0, 0]).inputs[0][0] == pytest.approx(2, abs=1e-3)


async def test_a_cancelled_step_counts_and_its_time_retries_it():
    controller = virtual(ramps())
    await controller.step([0])
    time = controller.next_time
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0):
            await controller.step([0])
    assert controller.next_time == 2
    assert (await controller.step([0], time=time)).time == 1


async def test_a_site_is_unchanged_by_a_step_that_is_refused_or_cancelled():
    now = datetime(2026, 3, 2, 8)
    site = ChargingSite(
        [Station("a", 11)], longest_stay_hours=2, settings=Settings(clock="virtual")
    )
    site.plug_in("a", kwh=10, departure=now + timedelta(hours=2))
    for bad in (
        {"remaining_kwh": {"a": 1, "typo": 2}},
        {"remaining_kwh": {"a": 1}, "deadline": -1},
    ):
        with pytest.raises(ModelError):
            await site.step(now, 0.2, **bad)
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0):
            await site.step(now, 0.2, remaining_kwh={"a": 1})
    assert site.remaining_kwh == {"a": 10}
    hourly = pd.Series(
        [0.1, 0.4, 0.1], pd.date_range(now - timedelta(hours=1), periods=3, freq="h")
    )
    assert (await site.step(now, hourly))["a"] == 0


def test_a_restored_controller_can_fall_back_on_the_originals_plans(method):
    original, restored = virtual(tanks(), method=method), virtual(tanks(), method=method)
    states = following(original.step_sync(STATES))
    restored.restore(through_json(original.state()))
    late = restored.step_sync(states, deadline=0)
    assert late.status == "fallback"
    assert late.to_dict() == original.step_sync(states, deadline=0).to_dict()


def stored_run():
    """The controller whose state is stored, after the steps that led to it."""
    controller = virtual(house(peak_price=3), NETWORK)
    for time in range(3):
        controller.step_sync(measurements=[15 + time, 16, 17 - time])
    return controller


def test_a_state_of_format_1_still_opens():
    restored = virtual(house(peak_price=3), NETWORK)
    restored.restore(json.loads(STORED.read_text("utf-8")))
    ours, theirs = (each.step_sync(measurements=[18, 17, 16]) for each in (restored, stored_run()))
    assert ours.time == 3
    assert ours.cost == pytest.approx(theirs.cost)
    np.testing.assert_allclose(ours.inputs, theirs.inputs, atol=1e-5)
    np.testing.assert_allclose(ours.states, theirs.states, atol=1e-5)


def test_a_stored_warm_start_of_apdg_opens_whole():
    stored = json.loads(STORED.with_name("state_1_apdg.json").read_text("utf-8"))
    restored = virtual(tanks(terminal="cost", horizon=3), method="apdg")
    restored.restore(stored)
    assert restored.state() == stored


@pytest.mark.parametrize(
    ("problem", "changed", "message"),
    [
        (house(peak_price=4), dict, "differs in shared.peak_price"),
        (house(peak_price=3).replace(horizon=5), dict, "differs in horizon"),
        (house(peak_price=3).replace(subsystems=ROOMS[:2]), dict, "differs in names"),
        (house(peak_price=3), lambda state: state | {"next_time": 9}, "was changed"),
        (house(peak_price=3), lambda state: state | {"format": 2}, "^state.format: .*upgrade"),
        (house(peak_price=3), json.dumps, "json.loads"),
        (house(peak_price=3), lambda state: state["agents"], "has no format; give the whole"),
    ],
)
def test_a_state_that_does_not_belong_is_refused(problem, changed, message):
    controller = virtual(problem)
    before = controller.state()
    with pytest.raises(ModelError, match=message):
        controller.restore(changed(json.loads(STORED.read_text("utf-8"))))
    assert controller.state() == before


@pytest.mark.slow
async def test_lone_agents_go_on_from_their_states():
    problem = ramps().replace(subsystems=[RAMP.replace(name="a"), RAMP.replace(name="b")])
    async with Ring(problem).running() as agents:
        for _ in range(2):
            await step(agents, [0, 0])
        states = [through_json(agent.state()) for agent in agents]
        with pytest.raises(ModelError, match="forecast"):
            await agents[0].step(0, previous_inputs=9, forecast=Forecast(every={"u_max": [1, 2]}))
        assert agents[0].state() == states[0]
    async with Ring(problem).running() as agents:
        with pytest.raises(ModelError, match="differs in own names"):
            agents[0].restore(states[1])
        for agent, state in zip(agents, states, strict=True):
            agent.restore(state)
        results = await step(agents, [0, 0])
        with pytest.raises(ModelError, match="restore it into a new Agent"):
            agents[0].restore(states[0])
    assert [(each.time, round(each.inputs[0][0], 3)) for each in results] == [(2, 3), (2, 3)]


class Calls(RuleBasedStateMachine):
    """One controller gets every call. Its twin gets only those that count, and never restarts."""

    @initialize(
        method=st.sampled_from(["apdg", "newton", "interior"]),
        on_failure=st.sampled_from(["stop", "continue"]),
    )
    def start(self, method, on_failure):
        self.settings = Settings(
            clock="virtual", method=method, qp_solver="daqp", on_failure=on_failure
        )
        faults = [Fault(agent="late", steps=[1, 2])] * (on_failure == "continue")
        problem = house(peak_price=3 * (method == "interior"))
        self.tried, self.twin = (
            Controller(problem, NETWORK.replace(faults=faults), self.settings) for _ in range(2)
        )

    def measurements(self, level):
        return [level + position for position in range(len(self.twin.problem.names))]

    def both(self, **arguments):
        def outcome(controller):
            try:
                return controller.step_sync(**arguments).to_dict()
            except DeadlineError as error:
                return str(error)

        assert outcome(self.tried) == outcome(self.twin)

    @rule(level=st.integers(12, 19), told=st.booleans(), deadline=st.sampled_from([None, None, 0]))
    def step(self, level, told, deadline):
        previous = {"ramping": 1.5} if told else None
        self.both(
            measurements=self.measurements(level), previous_inputs=previous, deadline=deadline
        )

    @precondition(lambda self: self.twin.next_time)
    @rule(level=st.integers(12, 19), afresh=st.booleans())
    def retry(self, level, afresh):
        self.both(
            measurements=self.measurements(level), time=0 if afresh else self.twin.next_time - 1
        )

    @rule(
        bad=st.sampled_from(
            [
                {"forecast": Forecast(shared={"max": [1, 2]})},
                {"forecast": Forecast({"estimated": {"u_min": 9}}), "time": 0},
                {"deadline": -1},
            ]
        )
    )
    def refused(self, bad):
        with pytest.raises(ModelError):
            self.tried.step_sync(
                measurements=self.measurements(5), previous_inputs={"ramping": 6}, **bad
            )
        with pytest.raises(ModelError):
            self.tried.add(ROOM.replace(name="late"))
        with pytest.raises(ModelError):
            self.tried.remove("nobody")

    @rule(turns=st.integers(1, 12))
    def cancel(self, turns):
        """It counts as a step that made no plan, wherever it is cut off."""

        async def cancelled(controller, turns):
            task = asyncio.create_task(controller.step(measurements=self.measurements(15)))
            for _ in range(turns):
                await asyncio.sleep(0)
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task

        asyncio.run(cancelled(self.tried, turns))
        asyncio.run(cancelled(self.twin, 1))

    @rule()
    def add_or_remove(self):
        for controller in (self.tried, self.twin):
            if "guest" in controller.problem.names:
                controller.remove("guest")
            else:
                controller.add(ROOM.replace(name="guest", du_weight=1))

    @rule()
    def restart(self):
        state = through_json(self.tried.state())
        self.tried = Controller(self.tried.problem, self.tried.network, self.settings)
        self.tried.restore(state)

    def teardown(self):
        if hasattr(self, "twin"):
            self.both(measurements=self.measurements(14))
            assert self.tried.state() == self.twin.state()


@pytest.mark.parametrize("examples", [4, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_only_the_calls_that_count_leave_a_trace(examples):
    seeded = hypothesis_settings(
        max_examples=examples,
        stateful_step_count=10,
        deadline=None,
        derandomize=True,
        database=None,
    )
    run_state_machine_as_test(Calls, settings=seeded)


def test_time_0_starts_afresh_after_a_single_step_too():
    controller = virtual(ramps())
    assert controller.step_sync([0], previous_inputs=[5]).inputs[0] == pytest.approx(6, abs=1e-3)
    assert controller.step_sync([0], time=0).to_dict() == virtual(ramps()).step_sync([0]).to_dict()
    pair = virtual(ramps().replace(subsystems=[RAMP] * 2))
    pair.step_sync([0, 0])
    with pytest.raises(DeadlineError):
        pair.step_sync([0, 0], time=0, deadline=0)
