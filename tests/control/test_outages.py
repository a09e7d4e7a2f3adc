"""With on_failure="continue": dead agents, split networks, shortages, and fleets that change."""

import asyncio
import logging

import numpy as np
import pytest

from asyncmpc import (
    Controller,
    Fault,
    ModelError,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
    simulate,
)
from asyncmpc.control import degraded
from asyncmpc.control.step import NO_DEADLINE
from asyncmpc.protocol.allowances import Allowance
from asyncmpc.protocol.payload import NOBODY
from tests.helpers.agents import Ring, step
from tests.helpers.examples import (
    DRAINED,
    EMPTY,
    STATES,
    charger,
    chargers,
    depot,
    scenario,
    tanks,
    total_plan,
    van,
    virtual,
)
from tests.helpers.random_outages import random_run
from tests.helpers.reference import Reference, verify_binding

CHARGES = [5, 10, 15]
ALL = (("van", "taxi", "bus"),)


def going(problem, *faults, graph="complete", **settings):
    network = Network(graph=graph, delay=0.01, jitter=0.004, faults=faults)
    return virtual(problem, network, on_failure="continue", **settings)


async def test_a_healthy_fleet_pays_one_more_round(method):
    network = Network.complete(3, delay=0.01)
    usual, careful = [
        await virtual(chargers(), network, method=method, on_failure=mode).step(CHARGES)
        for mode in ("stop", "continue")
    ]
    verify_binding(chargers(), careful)
    assert (careful.groups, careful.over_allowance, careful.method) == (ALL, (), method)
    assert careful.solve_time <= usual.solve_time + 0.021


async def test_the_others_leave_a_dead_agents_share_free_and_take_it_back(method, caplog):
    problem = chargers().replace(
        subsystems=[charger("van", share=2), charger("taxi"), charger("bus")]
    )
    controller = going(problem, Fault(agent="van", steps=[0, 1]), method=method)
    with caplog.at_level(logging.INFO, "asyncmpc"):
        first, second, healed = [await controller.step(CHARGES) for _ in range(3)]
    for result in (first, second):
        assert (result.status, result.groups) == ("degraded", (("van",), ("taxi", "bus")))
        assert result.inputs["van"] == pytest.approx(5, abs=0.02)
        assert 4.9 < result.inputs["taxi"] + result.inputs["bus"] <= 5 + 1e-9
    assert second.solve_time < first.solve_time - 0.15, "the timeout is paid once"
    verify_binding(problem, healed)
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]
    assert "van; taxi, bus" in caplog.text


async def test_a_dead_link_that_splits_nothing_costs_no_optimality(method):
    result = await going(chargers(), Fault(link=(1, 0)), Fault(link=(0, 2)), method=method).step(
        CHARGES
    )
    verify_binding(chargers(), result)


async def test_a_one_way_ring_with_one_cut_leaves_everyone_alone(method):
    result = await going(chargers(), Fault(link=(0, 1)), graph="ring", method=method).step(CHARGES)
    assert result.groups == (("van",), ("taxi",), ("bus",))
    np.testing.assert_allclose(np.ravel(result.inputs), 10 / 3, atol=0.05)


@pytest.mark.parametrize("clock", ["real", "virtual"])
async def test_at_a_deadline_everyone_plans_alone_from_the_measured_state(clock):
    settings = Settings(clock=clock, on_failure="continue")
    async with Controller(chargers(), Network(delay=60), settings) as controller:
        result = await controller.step([5, 10, 30], deadline=0.05)
    np.testing.assert_allclose(np.ravel(result.inputs), [10 / 3, 10 / 3, 0], atol=0.05)
    assert (result.status, len(result.groups), result.gap_bound) == ("degraded", 3, np.inf)


async def test_a_group_scales_base_peak_weight_and_facets():
    keys = {"peak_floor": 3, "base": 3, "max": 15, "ref": 6, "weight": 0.01, "peak_price": 0.2}
    whole = depot(Shared(**keys, polytope={"G": 2, "h": 24}))
    result = await going(whole, Fault(agent=2)).step(EMPTY)
    scaled = {key: value * 2 / 3 for key, value in keys.items()} | {
        "weight": 0.015,
        "peak_price": 0.2,
    }
    pair = Reference(depot(Shared(**scaled, polytope={"G": 2, "h": 16}), [van()] * 2))
    assert pair.evaluate([0, 0], result.plans[:2])[0] == pytest.approx(pair.optimum([0, 0]).cost)


async def test_an_agent_that_is_not_there_gets_no_input(method):
    controller = going(chargers(), method=method)
    result = await controller.step({"van": 5, "taxi": None, "bus": 15})
    assert (result.inputs["taxi"], result.groups) == (None, (("van", "bus"),))
    assert 6.5 < result.inputs["van"] + result.inputs["bus"] <= 20 / 3 + 1e-9
    assert result.to_dict()["inputs"][1] is None
    assert (await controller.step(CHARGES)).groups == ALL
    with pytest.raises(ModelError, match="states\\['taxi'\\]"):
        await virtual(chargers()).step([5, None, 15])


async def test_a_shortage_is_spread_evenly_and_then_made_cheap(method):
    problem = depot(Shared(max=5), R=1e-3)
    result = await going(problem, method=method).step([0, 1, 2])
    assert (result.status, result.over_allowance, len(result.groups)) == ("degraded", (), 1)
    np.testing.assert_allclose(result.shortfalls, 2, atol=1e-4)
    assert total_plan(result).max() <= 5 + 1e-7


async def test_one_car_that_cannot_make_it_stops_nobody(method):
    problem = depot(Shared(max=30), [van(R=1e-3, u_max=2), van(R=1e-3)])
    result = await going(problem, method=method).step([0, 0])
    np.testing.assert_allclose(result.shortfalls, [2, 0], atol=1e-5)
    assert result.plans[1][[0, 5]].max() < 1e-5, "the other still charges when it is cheap"


@pytest.mark.slow
async def test_a_terminal_set_gives_way_first(method):
    result = await going(tanks(0.25), method=method).step(DRAINED)
    assert (result.status, max(result.shortfalls)) == ("degraded", 0)
    assert np.abs(total_plan(result)).max() <= 0.25 + 1e-8


@pytest.mark.slow
async def test_a_limit_that_cannot_be_met_is_exceeded_least_and_owned_up_to(method):
    result = await going(chargers(u_min=4), method=method).step(CHARGES)
    assert result.over_allowance == ALL[0]
    np.testing.assert_allclose(total_plan(result), 12, atol=1e-4)
    stubborn = chargers().replace(
        subsystems=[charger("van", u_min=5), charger("taxi"), charger("bus")]
    )
    result = await going(stubborn, Fault(agent="van"), method=method).step(CHARGES)
    assert (result.over_allowance, result.inputs["van"]) == (("van",), pytest.approx(5, abs=1e-4))


@pytest.mark.slow
async def test_subsystems_come_and_go_between_steps(method):
    controller = going(chargers(), graph="exponential", method=method)
    await controller.step(CHARGES)
    matrices = controller._nodes[0].model.terminal
    controller.add(charger("lorry"))
    verify_binding(controller.problem, await controller.step([*CHARGES, 0]))
    controller.remove("taxi")
    result = await controller.step({"van": 5, "bus": 15, "lorry": 0})
    verify_binding(controller.problem, result)
    assert result.groups == (("van", "bus", "lorry"),)
    assert controller._nodes[0].model.terminal is matrices


async def test_explicit_links_need_new_ones_and_a_refusal_changes_nothing():
    controller = virtual(tanks(), Network.ring(4, delay=0.01), method="newton")
    with pytest.raises(ModelError, match="^network: .*pass a network"):
        controller.add(tanks().subsystems[0].replace(name="tank5"))
    with pytest.raises(ModelError, match="^network: .*not strongly connected"):
        controller.remove("tank2")
    with pytest.raises(ModelError, match="2 are named 'tank1'"):
        controller.add(tanks().subsystems[0], Network.ring(5))
    verify_binding(tanks(), await controller.step(STATES))
    controller.remove("tank2", Network.ring(3))
    Reference(controller.problem).verify(await controller.step([STATES[0], *STATES[2:]]))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_random_outages_never_break_a_limit_or_leave_anyone_without_an_input(seed):
    assert "degraded" in {result.status for result in random_run(seed)}


@pytest.mark.slow
def test_they_do_if_one_may_acquire_before_all_have_released(monkeypatch):
    hear = Allowance.hear
    monkeypatch.setattr(Allowance, "hear", lambda self, _: hear(self, self._members or NOBODY))
    with pytest.raises(AssertionError, match="over a limit"):
        list(map(random_run, range(40)))


@pytest.mark.slow
async def test_with_one_charger_dead_and_noisy_power_every_car_still_charges():
    night, chance = scenario("ev_overnight"), np.random.default_rng(0)
    night = night.replace(
        network=night.network.replace(faults=[Fault(agent="van", steps=range(5, 28))])
    )

    def plant(states, inputs, time):
        return [x + 0.46 * u * chance.normal(1, 0.05) for x, u in zip(states, inputs, strict=True)]

    run = await simulate(night, plant=plant)
    assert (run.shared_use <= run.shared_max + 1e-6).all()
    assert {tuple(sorted(map(len, result.groups))) for result in run.results[5:]} == {(1, 7)}
    for car, path in zip(night.problem.subsystems, run.states, strict=True):
        assert path[-1, 0] > car.schedule.x_min[-1, 0] - 1


async def test_the_record_and_plots_show_an_absence(tmp_path):
    def plant(states, inputs, time):
        return [
            [0, 0] if x is None else None if (i, time) == (1, 0) else x
            for i, x in enumerate(states)
        ]

    run = await simulate(scenario(steps=3, method="newton", on_failure="continue"), plant=plant)
    assert np.isnan(run.inputs["tank2"][:, 0]).tolist() == [False, True, False]
    assert "fleet split" in [text.get_text() for text in run.plot_shared().get_legend().get_texts()]
    assert "nan" not in run.to_csv(tmp_path / "run.csv").read_text()
    assert np.isfinite(list(run.bill.values())).all()


@pytest.mark.slow
async def test_over_zenoh_two_carry_on_until_the_third_joins(method):
    ring = Ring(chargers(), method=method, on_failure="continue")
    everyone = {i: {"hears_from": ALL[0], "sends_to": ALL[0]} for i in range(3)}
    async with ring.running(0, 1, changed=everyone) as pair:
        while "taxi" in pair[0]._transport.unreached() or "van" in pair[1]._transport.unreached():
            await asyncio.sleep(0.01)
        results = await step(pair, CHARGES[:2], deadline=20)
        assert {result.groups for result in results} == {(("van", "taxi"),)}
        assert 6.5 < sum(result.inputs[0] for result in results) <= 20 / 3 + 1e-9
        async with ring.running(2, changed=everyone) as late:
            await asyncio.gather(*(agent.connected() for agent in (*pair, *late)))
            results = await step([*pair, *late], CHARGES, time=1, deadline=20)
    assert [result.status for result in results] == ["certified"] * 3
    assert 9.9 < sum(result.inputs[0] for result in results) <= 10 + 1e-9


CAR = Subsystem(A=1, B=0.5, Q=0.01, R=0.01, D=1, x_ref=40, u_min=0, u_max=11)


def lot(subsystems, shared):
    named = [each.replace(name=name) for each, name in zip(subsystems, ALL[0], strict=True)]
    return Problem(subsystems=named, horizon=4, shared=shared, terminal="cost")


@pytest.mark.slow
async def test_a_limit_on_states_holds_whenever_the_deadline_falls(monkeypatch):
    # With no incumbent to commit to in time, the deadline falls into the certificate's commit.
    monkeypatch.setattr("asyncmpc.control.fallback.Policy._countdown", NO_DEADLINE)
    tank = Subsystem(A=1, B=1, Q=1, R=0.1, C=1, x_ref=10, u_min=-5, u_max=5)
    problem = lot([tank.replace(x_ref=1), tank.replace(Q=0.05), tank], Shared(max=12))

    def controller():
        network = Network(graph="ring", delay=0.01)
        return virtual(problem, network, method="interior", on_failure="continue")

    end, splits = (await controller().step([4, 4, 4])).solve_time, 0
    for deadline in end - np.arange(0.005, 0.04, 0.01):
        result = await controller().step([4, 4, 4], deadline=deadline)
        assert 12 + sum(result.inputs) <= 12 + 1e-6
        assert not result.over_allowance
        splits += len(result.groups) > 1
    assert splits


async def test_nobody_counts_on_the_bounds_of_an_absent_generator(method):
    problem = lot([CAR, CAR, CAR.replace(u_min=-11, u_max=-10)], Shared(max=12))
    result = await going(problem, method=method).step([0, 0, None])
    assert result.inputs["van"] + result.inputs["taxi"] == pytest.approx(8, abs=0.02)
    assert not result.over_allowance


async def test_delay_functions_that_differ_by_link_split_nobody():
    network = Network(graph="ring", delay=lambda sender, *_: 0.5 if sender == "van" else 0.01)
    controller = virtual(lot([CAR] * 3, Shared(max=12)), network, on_failure="continue")
    result = await controller.step([5, 20, 10])
    assert (result.status, result.groups) == ("certified", ALL)


async def test_an_excess_at_a_later_stage_puts_nobody_over_their_allowance():
    problem = lot([CAR.replace(u_min=1)] * 3, Shared(schedule={"max": [12, 12, 0, 12, 12]}))
    result = await going(problem).step([5, 20, 10])
    assert (result.status, result.over_allowance) == ("degraded", ())
    assert sum(result.inputs) <= 12


@pytest.mark.slow
async def test_a_death_is_learned_over_steps_that_are_each_too_short_for_it():
    controller = going(lot([CAR] * 3, Shared(max=12)), Fault(agent="bus", steps=range(1, 9)))
    results = [await controller.step([5, 20, 10], deadline=0.3) for _ in range(8)]
    assert results[-1].groups == (("van", "taxi"), ("bus",))


async def test_a_min_that_nobody_has_a_share_in_is_reported(monkeypatch):
    problem = lot([CAR.replace(share=0)] * 3, Shared(min=6, max=12))
    controller = going(problem, Fault(agent="bus"))
    monkeypatch.setattr(degraded, "verify", lambda *_: None)  # An `Agent` cannot see the total.
    assert (await controller.step([5, 20, 10])).over_allowance == ALL[0]


@pytest.mark.slow
def test_a_side_that_the_bounds_imply_does_not_push_a_group_over_its_allowance():
    assert len(random_run(10895)) == 10


def test_no_tracker_offset_outlives_a_step_in_which_only_some_moved_their_last_plans_on():
    assert random_run(10194)[6].status == "certified"


async def test_a_group_keeps_to_its_share_of_a_limit_that_the_whole_fleet_cannot_reach():
    problem = lot([CAR, CAR.replace(u_max=1), CAR.replace(u_max=1)], Shared(max=15))
    result = await going(problem, Fault(agent="van"), method="interior").step([0, 0, 0])
    assert result.inputs["van"] == pytest.approx(5, abs=0.01)


async def test_an_agent_that_finishes_long_before_another_group_does_not_cut_it_short(monkeypatch):
    controller = going(depot(Shared(max=30)), Fault(agent=2), warm_start=False)
    first = await controller.step(EMPTY)
    # Long enough for the lone agent to release, and shorter than the other two need.
    monkeypatch.setattr(degraded, "_HANG_SECONDS", 0)
    monkeypatch.setattr(degraded, "_HANG_HOPS", 16)
    assert len(first.groups) == 2
    assert (await controller.step(EMPTY)).groups == first.groups


@pytest.mark.parametrize("states", [[0, 0, None, None], [None, 0, None, 0], [0, None, None, None]])
async def test_the_default_graph_is_laid_over_those_who_are_there(states):
    problem = chargers(Shared(max=12)).replace(subsystems=[charger(f"car{k}") for k in range(4)])
    controller = virtual(problem, on_failure="continue")
    present = tuple(f"car{k}" for k in range(4) if states[k] is not None)
    result = await controller.step(states)
    assert result.groups == (present,)
    assert sum(result.inputs[name][0] for name in present) == pytest.approx(3 * len(present), 0.01)
    assert (await controller.step([0] * 4)).status == "certified"


async def test_a_graph_that_the_user_named_stays_as_it_is():
    problem = chargers(Shared(max=12)).replace(subsystems=[charger(f"car{k}") for k in range(4)])
    controller = virtual(problem, Network(graph="ring", delay=0.01), on_failure="continue")
    assert len((await controller.step([0, 0, None, None])).groups) == 2


async def test_each_allowance_can_be_read_from_the_result():
    cars = [CAR.replace(share=share, u_min=-11) for share in (2, 1, 1)]
    result = await going(lot(cars, Shared(min=-2, max=14, base=2))).step([0, 0, None])
    assert [(own.min[0], own.max[0]) for own in result.allowances] == [(-2, 6), (-1, 3), (-1, 3)]
    one_sided = (await going(chargers()).step(EMPTY)).to_dict()["allowances"][0]
    assert one_sided == {"min": [None], "max": [pytest.approx(10 / 3)]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "topic"),
    [
        ({"shared": Shared(max=13, base=3.01)}, "shared base"),
        ({"names": ["van", "taxi", "bus", "bike"], "total_shares": 4}, "names"),
    ],
)
async def test_one_agents_mistake_stays_its_own(change, topic):
    ring, names = Ring(chargers(Shared(max=13, base=3)), on_failure="continue"), ALL[0]
    changed = {}
    for index, name in enumerate(names):
        others = [each for each in names if each != name]
        changed[index] = {"hears_from": others, "sends_to": others}
    right, changed[2]["fleet"] = dict(changed[2]), ring.fleet.replace(**change)
    async with ring.running(0, 1, changed=changed) as agents:
        async with ring.running(2, changed=changed) as odd:
            for time in range(2):
                results = await step([*agents, *odd], EMPTY, time=time, deadline=5)
                assert [result.status for result in results] == ["degraded"] * 3
                assert [result.groups[0] for result in results] == [names[:2]] * 2 + [("bus",)]
                assert f"'bus' differs from 'van' in its {topic}" in results[1].notes[0]
                assert f"'van' differs from 'bus' in its {topic}" in results[2].notes[0]
                assert 9 < sum(result.inputs[0][0] for result in results) <= 10
        async with ring.running(2, changed={2: right}) as mended:
            await asyncio.gather(*(agent.connected() for agent in (*agents, *mended)))
            results = await step([*agents, *mended], EMPTY, time=2, deadline=5)
    assert [(result.status, result.notes) for result in results] == [("certified", ())] * 3


async def test_a_car_that_was_away_is_not_predicted_to_have_gone_on_charging():
    controller = going(chargers())
    for reading in (0, None, np.nan):
        result = await controller.step(measurements=[0, 0, reading])
    assert result.inputs["bus"] is None
    assert "no earlier step to predict from" in result.notes[0]
