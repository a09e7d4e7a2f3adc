"""What an algorithm can ask of its agent."""

import threading

import cvxpy as cp
import numpy as np
import pytest

from asyncmpc import Fault, ModelError, Network, Problem, Scenario, Settings, Shared
from asyncmpc.experiments import run
from tests.helpers.examples import EMPTY, NAMES, STATES, charger, on_network, scenario
from tests.helpers.reference import Reference

DELAY = 0.0661


async def seen_by_each(look, chosen=None):
    """What `await look(agent)` returns, by name."""
    seen = {}

    async def algorithm(agent):
        seen[agent.name] = await look(agent)

    await run(algorithm, chosen or scenario())
    return seen


async def test_an_agent_knows_its_place_in_the_fleet():
    async def look(agent):
        return agent.fleet_size, agent.senders, agent.receivers, agent.price_size, agent.now()

    seen = await seen_by_each(look)
    assert seen["tank2"] == (4, ("tank1", "tank3"), ("tank4",), 16, 0)


async def test_each_agent_has_its_own_generator_which_the_seed_fixes():
    async def look(agent):
        return agent.rng.random()

    first, again, other = [await seen_by_each(look, on_network(seed=seed)) for seed in (1, 1, 2)]
    assert first == again
    assert len({*first.values(), *other.values()}) == 8


async def test_a_response_is_in_the_problems_own_terms_and_takes_its_compute_time():
    chosen = scenario()

    async def look(agent):
        return await agent.respond(np.linspace(0, 1, 16)), agent.now()

    responses, times = zip(*(await seen_by_each(look)).values(), strict=True)
    reference = Reference(chosen.problem, chosen.settings)
    cost, breach, _ = reference.evaluate(STATES, [response.plan for response in responses])
    assert sum(response.cost for response in responses) == pytest.approx(cost)
    assert breach <= 1e-9
    assert times == (0.003, 0.006, 0.006, 0.009)
    part = (1 - 0.002 * np.arange(1, 9)) / 4
    for response in responses:
        use = response.plan.ravel()
        np.testing.assert_allclose(response.slack, [*(part - use), *(part + use)], atol=1e-12)


@pytest.mark.parametrize("reuse", [True, False])
@pytest.mark.parametrize("penalty", [0, 0.01, 1, 300])
async def test_a_response_minimises_what_the_docs_say(qp_solver, penalty, reuse):
    """Against a model of one charger that is written out here."""
    problem = Problem(
        subsystems=[charger("van"), charger("taxi")],
        horizon=4,
        shared=Shared(max=8),
        terminal="none",
    )
    settings = Settings(clock="virtual", qp_solver=qp_solver, margin=0.001, reuse_active_set=reuse)
    prices = np.random.default_rng(0).normal(2, 3, (3, 4))

    async def look(agent):
        return [await agent.respond(price, penalty=penalty) for price in prices]

    chosen = Scenario(problem=problem, settings=settings, initial_states=EMPTY[:2])
    for price, response in zip(prices, (await seen_by_each(look, chosen))["van"], strict=True):
        u = cp.Variable(4)
        charge = cp.hstack([0, 0.5 * cp.cumsum(u)])
        cost = 0.01 * cp.sum_squares(charge - 30) + 0.01 * cp.sum_squares(u)
        slack = (1 - 0.001 * np.arange(1, 5)) / 2 - u / 8
        extra = -price @ slack
        if penalty:
            extra = cp.sum_squares(cp.pos(price - penalty * slack)) / (2 * penalty)
        cp.Problem(cp.Minimize(cost + extra), [u >= 0, u <= 7]).solve(
            cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
        )
        np.testing.assert_allclose(response.plan.ravel(), u.value, atol=1e-6)
        np.testing.assert_allclose(response.slack, slack.value, atol=1e-6)
        assert response.cost == pytest.approx(cost.value)
        paid = np.maximum(price - penalty * response.slack, 0) if penalty else price
        np.testing.assert_allclose(response.price, paid)


async def test_the_matrices_state_the_very_qp_that_respond_solves():
    price = np.linspace(0, 2, 16)

    async def look(agent):
        return agent.qp, await agent.respond(price)

    qp, response = (await seen_by_each(look))["tank2"]
    v = cp.Variable(qp.H.shape[1])
    cp.Problem(cp.Minimize(cp.sum_squares(v) / 2 + price @ qp.H @ v), [qp.G @ v <= qp.h]).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    np.testing.assert_allclose(qp.base_plan + qp.plan_map @ v.value, response.plan, atol=1e-7)
    np.testing.assert_allclose(qp.base_slack - qp.H @ v.value, response.slack, atol=1e-7)
    assert qp.base_cost + v.value @ v.value / 2 == pytest.approx(response.cost)
    assert response.plan.min() == -1
    assert not qp.H.flags.writeable


async def test_changing_a_price_or_a_response_in_place_harms_nothing():
    async def look(agent):
        price = np.zeros(16)
        first = await agent.respond(price)
        slack, first.slack[:], first.price[:] = first.slack.copy(), 99, 99
        again = await agent.respond(price)
        price[0] = 1
        return slack, again.slack, (await agent.respond(price)).slack

    first, again, dearer = (await seen_by_each(look))["tank3"]
    np.testing.assert_array_equal(first, again)
    assert dearer[0] > first[0]


async def test_solves_and_other_work_run_in_the_executor(clock, cvxopt_threads):
    async def look(agent):
        for _ in range(3):
            await agent.respond(0)
        await agent.respond(0, penalty=1)
        return await agent.compute(lambda suffix: threading.current_thread().name + suffix, "!")

    seen = await seen_by_each(look, scenario(clock=clock, reuse_active_set=False))
    assert len(cvxopt_threads) == 16
    assert all(name.startswith("asyncmpc") for name in [*cvxopt_threads, *seen.values()])


async def test_a_message_is_a_copy_for_each_receiver():
    async def look(agent):
        body = {"values": np.zeros(2)}
        agent.send(body)
        body["values"] += 1
        messages = await agent.round()
        seen = [(message.sender, message.body["values"].sum()) for message in messages]
        for message in messages:
            message.body["values"] += 10
        return seen, agent.now()

    seen = await seen_by_each(look)
    assert seen["tank3"] == ([("tank4", 0), ("tank1", 0)], DELAY)
    assert {total for pairs, _ in seen.values() for _, total in pairs} == {0}


async def test_a_message_can_go_to_chosen_receivers():
    async def look(agent):
        if agent.name == "tank1":
            agent.send("one", to="tank3")
            agent.send("both", to=["tank2", "tank3"])
        await agent.sleep(1)
        return [message.body for message in agent.mail()], agent.mail()

    seen = await seen_by_each(look)
    assert [seen[name][0] for name in NAMES] == [[], ["both"], ["one", "both"], []]
    assert seen["tank3"][1] == []


async def test_wait_ends_on_mail_or_at_the_timeout_and_takes_nothing():
    async def look(agent):
        agent.send(1)
        early = await agent.wait(0.01), agent.now()
        return early, (await agent.wait(), agent.now()), await agent.wait(5), len(agent.mail())

    assert (await seen_by_each(look))["tank4"] == ((False, 0.01), (True, DELAY), True, 1)


async def test_no_message_is_lost_however_many_pile_up():
    async def look(agent):
        for number in range(200):
            agent.send(number)
        await agent.sleep(1)
        return [message.body for message in agent.mail()]

    assert (await seen_by_each(look))["tank4"] == list(range(200))


async def test_rounds_stay_aligned_when_messages_overtake_or_come_twice():
    async def look(agent):
        heard = []
        for number in range(30):
            agent.send(number)
            heard.append({message.body for message in await agent.round()})
        return heard

    seen = await seen_by_each(look, on_network(jitter=0.06, reordering=0.4, duplication=0.4))
    assert all(heard == [{number} for number in range(30)] for heard in seen.values())


async def test_mail_shows_loss_and_duplicates_as_they_are():
    async def look(agent):
        for number in range(100):
            agent.send(number)
        await agent.sleep(1)
        return [message.body for message in agent.mail()]

    numbers = (await seen_by_each(look, on_network(loss=0.3, duplication=0.3)))["tank4"]
    assert 50 < len(set(numbers)) < min(90, len(numbers))


async def test_a_paused_agent_does_nothing_and_a_link_that_is_down_carries_nothing():
    faults = [
        Fault(agent="tank1", start=0.25, duration=1),
        Fault(link=("tank2", "tank4"), duration=0.15),
    ]

    async def look(agent):
        times = []
        for number in range(4):
            times.append(agent.now())
            agent.send(number)
            await agent.sleep(0.1)
        return times, [message.body for message in agent.mail()]

    seen = await seen_by_each(look, on_network(faults=faults))
    assert seen["tank1"][0] == [0, 0.1, 0.2, 1.25]
    assert seen["tank4"][1] == [2, 3]


async def test_records_are_copies_in_the_trace():
    async def algorithm(agent):
        values = np.zeros(2)
        for number in range(3):
            agent.record(number=number, values=values)
            values += 1
            await agent.sleep(0.5)

    frame = (await run(algorithm, scenario())).trace.to_dataframe().query("agent == 'tank2'")
    assert frame[["time", "number"]].to_numpy().tolist() == [[0, 0], [0.5, 1], [1, 2]]
    assert np.stack(frame["values"])[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda agent: agent.respond([1, 2]), r"^price: .*price_size = 16 .*shape \(2,\)"),
        (lambda agent: agent.respond(None), "^price: .*got NoneType"),
        (lambda agent: agent.respond(0, penalty=-1), "^penalty: expected a positive number"),
        (lambda agent: agent.send(0, to="tank4"), "^to: .*'tank4'.*'tank2', 'tank3'"),
        (lambda agent: agent.send(threading.Lock()), "^body: cannot be copied"),
        (lambda agent: agent.sleep("soon"), "^seconds: expected a number"),
        (lambda agent: agent.wait(float("nan")), "^timeout: expected a finite number"),
        (lambda agent: agent.record(time=1), "^time: .*use another name"),
    ],
)
async def test_a_bad_argument_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        await seen_by_each(call)


async def test_a_fleet_of_one_has_empty_rounds():
    async def look(agent):
        agent.send(0)
        return await agent.round(), await agent.wait(1)

    one = scenario().problem.replace(subsystems=scenario().problem.subsystems[:1])
    assert await seen_by_each(look, scenario().replace(problem=one, network=Network())) == {
        "tank1": ([], False)
    }


async def test_work_takes_the_seconds_that_it_is_given():
    async def look(agent):
        return await agent.compute(pow, 2, 3, seconds=1.5), agent.now()

    assert set((await seen_by_each(look)).values()) == {(8, 1.5)}


async def test_a_round_of_some_senders_keeps_the_mail_of_the_others():
    async def look(agent):
        agent.send(1)
        agent.send(2)
        some = await agent.round(agent.senders[-1])
        return [(each.sender, each.body) for each in (*some, *await agent.round())]

    assert (await seen_by_each(look))["tank2"] == [("tank3", 1), ("tank1", 1), ("tank3", 2)]


async def test_a_round_that_times_out_passes_over_what_was_lost_and_not_what_was_late():
    cut = Fault(link=("tank1", "tank2"), duration=0.5)
    late = Fault(agent="tank3", duration=1.5)

    async def look(agent):
        rounds = []
        for number in range(3):
            agent.send(number)
            rounds.append([(each.sender, each.body) for each in await agent.round(timeout=1)])
            await agent.sleep(number + 1 - agent.now())
        return rounds

    rounds = (await seen_by_each(look, on_network(faults=[cut, late])))["tank2"]
    assert rounds == [[], [("tank1", 1), ("tank3", 0)], [("tank1", 2), ("tank3", 2)]]


async def test_rounds_catch_up_after_a_late_message():
    async def look(agent):
        rounds = []
        for number in range(4):
            agent.send(number)
            await agent.sleep(0.5)
            rounds.append([each.body for each in await agent.round(agent.senders[0], timeout=0)])
        return rounds

    late_at_first = on_network(delay=lambda sender, receiver, time: 0.1 if time else 0.7)
    assert (await seen_by_each(look, late_at_first))["tank2"] == [[], [1], [2], [3]]


@pytest.mark.parametrize(("kind", "graph"), [("metropolis", "star"), ("column", "random")])
async def test_the_agents_mixing_weights_make_a_stochastic_matrix(kind, graph):
    async def look(agent):
        return agent.mixing_weights(kind)

    rows = await seen_by_each(look, scenario().replace(network=Network(graph=graph)))
    matrix = np.array([[rows[own].get(other, 0) for other in rows] for own in rows])
    assert matrix.sum(axis=0) == pytest.approx(np.ones(4))
    assert matrix.diagonal().min() > 0
    assert kind == "column" or np.array_equal(matrix, matrix.T)


async def test_metropolis_weights_need_links_both_ways():
    with pytest.raises(ModelError, match="^network: .*both ways.*'tank1'"):
        await run(lambda agent: agent.mixing_weights(), scenario())
