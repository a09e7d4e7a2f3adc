"""A fleet that changes: by `reconfigure` while it runs, or by `restore(strict=False)`."""

import asyncio
import json
from pathlib import Path

import numpy as np
import pytest

from asyncmpc import (
    Controller,
    DeadlineError,
    Endpoints,
    Fault,
    Fleet,
    Forecast,
    ModelError,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
)
from tests.control.test_state import RAMP, ROOM, ROOMS, house, through_json
from tests.helpers.agents import Ring, joined, step
from tests.helpers.examples import virtual
from tests.helpers.reference import verify_binding

PUMP = Subsystem(name="pump", A=1, B=1, D=1, u_min=0, u_max=2, u_levels=[0, 2], u_price=1)
FILTER = {"process_noise": 0.1, "measurement_noise": 0.2}


def fleet_of(*subsystems, horizon=3, **shared):
    shared = Shared(**shared or {"max": 50})
    return Problem(subsystems=subsystems, horizon=horizon, shared=shared, terminal="none")


def while_running(controller, problem):
    return controller, controller.reconfigure(problem)


def by_restart(controller, problem):
    restarted = Controller(problem, controller.network, Settings(clock="virtual"))
    return restarted, restarted.restore(through_json(controller.state()), strict=False)


@pytest.fixture(params=[while_running, pytest.param(by_restart, marks=pytest.mark.slow)])
def change(request):
    return request.param


def moves(result):
    return {name: round(float(move[0]), 3) for name, move in result.inputs.items()}


def said(dropped, words):
    return any(words in sentence for sentence in dropped)


def forced(*inputs):
    return Forecast(every={"u_min": list(inputs), "u_max": list(inputs)})


def test_past_inputs_follow_the_names(change):
    a, b, c = (
        RAMP.replace(name=name, du_max=rate) for name, rate in {"a": 1, "b": 2, "c": 3}.items()
    )
    controller = virtual(fleet_of(a, b, c))
    controller.step_sync([0, 0, 0])
    new = fleet_of(c.replace(B=2), RAMP.replace(name="d", u0=4), a, horizon=2)
    controller, dropped = change(controller, new)
    result = controller.step_sync([0, 0, 0])
    assert (result.time, moves(result)) == (1, {"c": 6, "d": 5, "a": 2})
    assert len(dropped) == 2
    assert said(dropped, "of 'b' was dropped")


def test_the_same_problem_drops_nothing(change):
    controller = virtual(house())
    controller.step_sync(measurements=[15, 16, 17])
    state = controller.state()
    controller, dropped = change(controller, house())
    assert (dropped, controller.state()) == ((), state)


def test_the_changed_problem_is_the_one_that_is_solved(change):
    rooms = [ROOM.replace(name=name) for name in "ab"]
    controller = virtual(house().replace(subsystems=rooms), method="interior")
    controller.step_sync([15, 16])
    new = Problem(
        subsystems=[rooms[1].replace(D=2), rooms[0]], horizon=3, shared={"max": 7}, terminal="cost"
    )
    controller, _ = change(controller, new)
    verify_binding(new, controller.step_sync([15, 16]), time=1)


def test_the_last_plans_are_no_fallback_after_a_change(change):
    controller = virtual(fleet_of(RAMP, RAMP))
    controller.step_sync([0, 0])
    controller, dropped = change(controller, fleet_of(RAMP, RAMP.replace(D=2)))
    assert said(dropped, "last plans were dropped, since the problem differs in subsystems")
    assert not any(node["certified"] for node in controller.state()["agents"].values())
    with pytest.raises(DeadlineError):
        controller.step_sync([0, 0], deadline=0)


def load(*use, **shared):
    return fleet_of(Subsystem(A=0, B=0, D=np.c_[list(use)], u_min=1, u_max=1), horizon=1, **shared)


@pytest.mark.parametrize(
    ("names", "new", "cost", "lost"),
    [
        (None, load(6, 6, peak_price=[1, 10]), 1 + 30, None),
        (None, load(6, 6, peak_price=[1, 10], peak_floor=4), 1 + 20, None),
        (None, load(6, 6, 6, peak_price=[1, 10, 100]), 666, "row 0 (5), 1 (3)"),
        (None, load(6, 6, peak_price=[1, 10], names=["x", "y"]), 1 + 30, None),
        (["p", "q"], load(6, 6, 6, peak_price=[1, 10, 100], names=["q", "r", "p"]), 163, None),
        (["p", "q"], load(6, peak_price=1, names=["q"]), 3, "row 'p' (5)"),
        (["p", "q"], load(5, 3, peak_price=[1, 1], names=["q", "p"]), 2, None),
        (["p", "q"], load(5, 3, peak_price=[1, 1], names=["x", "y"]), 0, None),
    ],
    ids=["kept", "new floor", "unnamed", "named now", "moved", "gone", "swapped", "renamed"],
)
def test_the_paid_peak_follows_its_row(change, names, new, cost, lost):
    controller = virtual(load(5, 3, peak_price=[1, 1], names=names))
    controller.step_sync([0])
    controller, dropped = change(controller, new)
    assert controller.step_sync([0]).cost == pytest.approx(cost, abs=1e-4)
    assert said(dropped, lost) if lost else not said(dropped, "peak so far")


@pytest.mark.parametrize(("min_on", "on_for"), [(4, 4), (5, 5), (3, 3), (None, 2)])
def test_a_hold_keeps_its_start_and_gets_its_new_length(change, min_on, on_for):
    controller = virtual(fleet_of(PUMP.replace(min_on=4), horizon=5))
    run = [controller.step_sync([0], forecast=Forecast(every={"u_price": -1}))]
    run.append(controller.step_sync([0]))
    controller, dropped = change(controller, fleet_of(PUMP.replace(min_on=min_on, B=2), horizon=5))
    run += [controller.step_sync([0]) for _ in range(on_for - 1)]
    assert [moves(each)["pump"] for each in run] == [2] * on_for + [0]
    assert said(dropped, "The hold of 'pump'") == (min_on is None)


@pytest.mark.parametrize(
    ("old", "new", "arriving"),
    [(2, 1, [4]), (1, 2, [3, 4]), (2, 4, [1, 2, 3, 4]), (1, 4, [2, 2, 3, 4])],
)
def test_inputs_that_are_on_their_way_arrive_under_a_new_dead_time(change, old, new, arriving):
    pipe = Subsystem(A=0, B=1, D=1, R=1)
    controller = virtual(fleet_of(pipe.replace(dead_time=old), horizon=4))
    for move in (1, 2, 3, 4):
        controller.step_sync([0], forecast=forced(move))
    controller, dropped = change(controller, fleet_of(pipe.replace(dead_time=new), horizon=4))
    states = controller.step_sync([0]).predicted_states[0]
    assert states[1 : new + 1, 0] == pytest.approx(arriving, abs=1e-6)
    assert said(dropped, "oldest input repeats") == (arriving == [2, 2, 3, 4])


def test_a_new_rate_bound_starts_from_the_last_input(change):
    valve = RAMP.replace(du_min=None, du_max=None, u_max=6)
    controller = virtual(fleet_of(valve))
    controller.step_sync([0])
    controller, _ = change(controller, fleet_of(RAMP))
    assert moves(controller.step_sync([0])) == {"subsystem0": 7}


@pytest.mark.parametrize(
    ("changes", "loss"),
    [
        ({"u_max": 7}, None),
        ({"du_max": 5}, None),
        ({"estimator": FILTER | {"offset_free": False}}, "estimated disturbances"),
    ],
)
def test_an_estimate_goes_on(change, changes, loss):
    room = ROOM.replace(estimator=FILTER)
    controller, twin = (virtual(fleet_of(room)) for _ in range(2))
    for each in (controller, twin):
        for reading in (18, 19):
            each.step_sync(measurements=[reading])
    controller, dropped = change(controller, fleet_of(room.replace(**changes)))
    ours, theirs = (each.step_sync(measurements=[[np.nan]]) for each in (controller, twin))
    assert ours.states[0] == pytest.approx(theirs.states[0], abs=1e-9)
    assert said(dropped, loss) if loss else len(dropped) == 1


def test_other_sizes_drop_only_what_depends_on_them(change):
    two = {"A": 0.5 * np.eye(2), "B": [1, 1], "Q": 0, "R": 0}
    old = [RAMP.replace(name="states", estimator=FILTER), RAMP.replace(name="inputs")]
    controller = virtual(fleet_of(*old))
    controller.step_sync(measurements=[0, 0])
    limits = {"u_min": 0, "du_max": 1, "u_price": -1}
    new = [
        Subsystem(name="states", D=1, estimator=FILTER, **two, **limits),
        Subsystem(name="inputs", A=1, B=[1, 1], D=[1, 1], **limits),
    ]
    controller, dropped = change(controller, fleet_of(*new))
    assert moves(controller.step_sync(measurements=[[0, 0], 0])) == {"states": 2, "inputs": 1}
    assert said(dropped, "estimated state of 'states'")
    assert said(dropped, "past inputs, holds and estimates of 'inputs'")


def test_a_state_of_the_release_fits_a_changed_fleet():
    stored = json.loads((Path(__file__).parents[1] / "data/state_1.json").read_text("utf-8"))
    same = virtual(house(peak_price=3))
    assert same.restore(stored) == ()
    rooms = [each.replace(x_max=99) for each in reversed(ROOMS)]
    changed = virtual(house(peak_price=3).replace(subsystems=rooms))
    with pytest.raises(ModelError, match="differs in .*pass strict=False"):
        changed.restore(stored)
    assert len(changed.restore(stored, strict=False)) == 1
    readings = {"ramping": 15, "late": 16, "estimated": 17}
    ours, theirs = (each.step_sync(measurements=readings) for each in (changed, same))
    assert (ours.time, ours.cost) == (theirs.time, pytest.approx(theirs.cost, rel=1e-5))
    assert ours.states["estimated"] == pytest.approx(theirs.states["estimated"], abs=1e-12)


def test_a_refusal_changes_nothing():
    controller = virtual(house(), Network.ring(3))
    controller.step_sync(measurements=[15, 16, 17])
    before = controller.state()
    for call, message in [
        (lambda: controller.reconfigure(ROOMS), "^problem: expected a Problem"),
        (lambda: controller.reconfigure(fleet_of(*ROOMS, RAMP)), "^network: has no link"),
        (lambda: controller.reconfigure(house(), Network.ring(4)), "^network"),
        (lambda: controller.restore(before | {"next_time": 7}, strict=False), "was changed"),
        (lambda: controller.restore(before, strict="no"), "^strict"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()
        assert (controller.state(), controller.problem) == (before, house())


def test_a_fault_stays_with_its_subsystem():
    a, b, c = (RAMP.replace(name=name) for name in "abc")
    controller = virtual(fleet_of(a, b, c), Network(faults=Fault(agent=1)))
    controller.reconfigure(fleet_of(b, c))
    assert [fault.agent for fault in controller.network.faults] == ["b"]
    controller.reconfigure(fleet_of(c))
    assert not controller.network.faults


def test_the_memory_of_an_algorithm_lasts_only_as_long_as_its_problem():
    found = []

    async def counts(agent):
        found.append(agent.memory.get("steps", 0))
        agent.memory["steps"] = found[-1] + 1
        await agent.respond(0)

    problem = fleet_of(ROOM)
    controller = Controller(problem, settings=Settings(clock="virtual"), algorithm=counts)
    for new in (problem, problem.replace(horizon=2)):
        controller.step_sync([20])
        dropped = controller.reconfigure(new)
    controller.step_sync([20])
    assert found == [0, 1, 0]
    assert said(dropped, "algorithm's memory")


@pytest.mark.slow
def test_a_nonlinear_plant_goes_on_with_another_horizon_and_more_rows(change):
    def level(h, inflow):
        return h + inflow - 0.5 * np.sqrt(h)

    keys = {"states": 1, "inputs": 1, "x_floor": 0, "Q": 1, "x_ref": 9, "u_min": 0, "du_max": 1}
    controller = virtual(fleet_of(Subsystem.from_function(level, D=1, **keys), max=3))
    controller.step_sync([1])
    tank = Subsystem.from_function(level, D=[[1], [2]], **keys)
    controller, _ = change(controller, fleet_of(tank, horizon=5, max=[3, 3]))
    assert moves(controller.step_sync([1.5])) == {"subsystem0": pytest.approx(1.5, abs=0.01)}


@pytest.mark.slow
def test_a_late_reading_is_predicted_with_the_disturbances_that_there_are_now(change):
    def store(*d):
        def level(x, u, d):
            assert len(d) == size
            return x + d.sum()

        size = len(d)
        return Subsystem.from_function(level, states=1, inputs=1, disturbances=size, d=d, R=1, D=1)

    controller = virtual(fleet_of(store(1)))
    controller.step_sync([0])
    controller, _ = change(controller, fleet_of(store(2, 3)))
    assert controller.step_sync(measurements=[np.nan]).states[0] == pytest.approx([5])


def test_the_count_of_missed_readings_goes_on(change):
    controller = virtual(fleet_of(RAMP), max_missed_readings=1)
    controller.step_sync(measurements=[0])
    controller.step_sync(measurements=[np.nan])
    controller, _ = change(controller, fleet_of(RAMP.replace(u_max=9)))
    assert controller.state()["agents"]["subsystem0"]["last_step"]["missed"] == 1


# --- Agents in separate processes


def valves(*names, **shared):
    return fleet_of(*(RAMP.replace(name=name) for name in names), **shared)


@pytest.mark.slow
async def test_open_agents_take_a_new_fleet_one_after_the_other():
    async with Ring(valves("a", "b")).running() as agents:
        await step(agents, [0, 0])
        new = valves("b", "a", max=3.5)
        with pytest.raises(ModelError, match="^subsystem.name: .*build a new Agent"):
            agents[0].reconfigure(new.subsystems[0])
        with pytest.raises(ModelError, match="^endpoints: .*leave `async with`"):
            agents[0].reconfigure(endpoints=Endpoints(listen="tcp/127.0.0.1:7450"))
        assert agents[0].reconfigure() == ()

        async def late(agent, seconds):
            await asyncio.sleep(seconds)  # It goes on repeating its verdict on the old fleet.
            assert said(agent.reconfigure(fleet=Fleet.from_problem(new)), "last plans")
            return await agent.step(0)

        results = await asyncio.gather(*map(late, agents, (0, 0.1)))
    joined(results)
    assert sum(each.inputs[0][0] for each in results) == pytest.approx(3.5, abs=1e-2)
    assert {each.time for each in results} == {1}


@pytest.mark.slow
async def test_a_closed_agent_gets_new_connections_for_a_newcomer():
    async with Ring(valves("a", "b")).running() as agents:
        await step(agents, [0, 0])
    ring = Ring(valves(*"abc"))
    for index, agent in enumerate(agents):
        links = {"hears_from": ["abc"[index - 1]], "sends_to": ["abc"[index + 1]]}
        agent.reconfigure(
            fleet=ring.fleet, endpoints=ring.agent(index)._transport.endpoints, **links
        )
    async with ring.running(2) as (newcomer,), agents[0], agents[1]:
        results = await step([*agents, newcomer], [0, 0, 0], time=1)
    assert [round(each.inputs[0][0], 3) for each in results] == [2, 2, 1]


@pytest.mark.slow
async def test_an_agent_drops_its_plan_if_only_another_has_changed():
    async with Ring(valves("a", "b")).running() as agents:
        await step(agents, [0, 0])
        state = through_json(agents[0].state())
    assert Ring(valves("a", "b")).agent(0).restore(state, strict=False) == ()
    other = Ring(fleet_of(RAMP.replace(name="a"), RAMP.replace(name="b", D=2)))
    for strict in (True, False):
        agent = other.agent(0)
        assert said(agent.restore(state, strict=strict), "other agents")
        assert (agent.next_time, agent.state()["agents"]["a"]["certified"]) == (1, None)
