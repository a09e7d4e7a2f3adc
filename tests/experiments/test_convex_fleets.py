"""An algorithm on every kind of convex fleet, judged against the central solution."""

import itertools

import numpy as np
import pytest

from asyncmpc import (
    Fault,
    InfeasibleError,
    ModelError,
    Network,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    load_scenario,
)
from asyncmpc.algorithms import tracking_admm
from asyncmpc.experiments import DeadlockError, PriceLabel, run
from tests.experiments.test_agent import seen_by_each
from tests.helpers.examples import chargers, depot, platoon, pump, rooms, scenario, street, van
from tests.helpers.reference import Reference

VANS = [van(x0=x0) for x0 in (0, 1, 3)]
GENERATOR = Subsystem(A=0, B=0, x0=0, D=-1, u_min=0, u_max=11, R=0.01)
ON_PHASES = [van(x0=x0, D=np.eye(2)[:, [phase]]) for x0, phase in ((0, 0), (1, 0), (5, 1))]
FLEETS = {
    "linear": depot(Shared(max=10), VANS),
    "peak": depot(Shared(peak_price=0.05, peak_floor=2, schedule={"base": [0, 1]}), VANS),
    "soft": depot(Shared(max=8, soft_price=0.3), VANS),
    "weight": depot(Shared(weight=0.01, ref=3), VANS),
    "balance": depot(Shared(min=0, max=0), [*VANS, GENERATOR]),
    "polytope": depot(Shared(max=[20, 20], polytope={"G": [[1, -1]], "h": [5]}), ON_PHASES),
    "rooms": rooms(3),
    "platoon": platoon(3, horizon=5),
}


def on_full_graph(problem, **settings):
    network = Network(graph="complete", delay=0.01)
    return Scenario(
        problem=problem, network=network, settings=Settings(clock="virtual", **settings)
    )


async def exchange(agent, iterations=None, rho=10, rho_of_copies=None):
    """ADMM for the exchange problem, among all who feed each price."""
    feeders = np.array(
        [2 if " at " in str(row) else agent.fleet_size for row, *_ in agent.price_labels]
    )
    price = used = mean = np.zeros(agent.price_size)
    feeds = feeders != 2
    rho = rho if rho_of_copies is None else np.where(feeds, rho, rho_of_copies)
    for positions in agent.common_prices.values():
        feeds[positions] = True
    for _ in itertools.islice(itertools.count(), iterations):
        offered = price + rho * (used - mean)
        response = await agent.respond(offered, penalty=rho)
        used = feeds * (offered - response.price) / rho
        agent.send(used)
        mean = (used + sum(message.body for message in await agent.round())) / feeders
        price = price - rho * mean
    return response


def slow(kind):
    return pytest.param(kind, marks=pytest.mark.slow)


@pytest.mark.parametrize("kind", ["linear", "peak", *map(slow, list(FLEETS)[2:])])
async def test_admm_finds_the_optimum_where_what_is_shared_matters(kind):
    problem = FLEETS[kind]
    chosen = on_full_graph(problem)
    rhos = {"rooms": (100, 0.3), "platoon": (10,), "balance": (0.03,)}.get(kind, (2,))
    result = await run(lambda agent: exchange(agent, None, *rhos), chosen)
    reference = Reference(problem)
    optimum = reference.optimum(chosen.initial_states).cost
    assert result.ending == "accurate"
    assert result.cost == pytest.approx(optimum, rel=1e-4)
    assert result.cost == pytest.approx(reference.evaluate(chosen.initial_states, result.plans)[0])

    alone = await run(lambda agent: agent.respond(0), chosen)
    assert alone.violation > 0.1 or alone.gap > 0.01 * optimum


@pytest.mark.parametrize("kind", ["linear", "peak", "soft", "weight", "balance", "polytope"])
async def test_the_responses_to_any_price_bound_the_optimum_from_below(kind):
    chosen = on_full_graph(FLEETS[kind])

    async def look(agent):
        price = np.maximum(
            np.random.default_rng(1).normal(0, 1, agent.price_size), agent.price_floor
        )
        response = await agent.respond(price)
        other = await agent.respond(price / 2)
        assert response.cost - price @ response.slack <= other.cost - price @ other.slack + 1e-7
        return response.cost - price @ response.slack

    bound = sum((await seen_by_each(look, chosen)).values())
    assert bound <= Reference(FLEETS[kind]).optimum(chosen.initial_states).cost + 1e-7


@pytest.mark.parametrize(
    ("kind", "first", "last", "floor"),
    [
        ("linear", (0, "max", 0), (0, "max", 5), 0),
        ("peak", (0, "peak", 0), (0, "peak", 5), 0),
        ("soft", (0, "max", 0), (0, "max", 5), 0),
        ("weight", (0, "ref", 0), (0, "ref", 5), -np.inf),
        ("balance", (0, "balance", 0), (0, "balance", 5), -np.inf),
        ("polytope", ("facet 0", "max", 0), ("facet 0", "max", 5), 0),
        (
            "platoon",
            ("car0.x[0] at car1", "balance", 1),
            ("car1.x[0] at car2", "balance", 5),
            -np.inf,
        ),
    ],
)
async def test_each_price_has_a_label_and_a_floor(kind, first, last, floor):
    async def look(agent):
        return agent.price_labels, agent.price_floor, agent.warm_price

    for labels, floors, warm in (await seen_by_each(look, on_full_graph(FLEETS[kind]))).values():
        assert (labels[0], labels[-1]) == (PriceLabel(*first), PriceLabel(*last))
        assert floors.tolist() == [floor] * len(labels)
        assert warm.tolist() == [0] * len(labels)


async def test_a_copy_is_a_balance_of_its_owner_and_its_reader():
    async def look(agent):
        return agent.common_prices, await agent.respond(0), agent.state

    seen = await seen_by_each(look, on_full_graph(FLEETS["platoon"]))
    (of_leader, leader, state), (of_middle, _, _), (_, last, _) = seen.values()
    assert (list(of_leader), list(of_middle)) == (["car1"], ["car0", "car2"])
    assert of_leader["car1"].tolist() == of_middle["car0"].tolist() == [0, 1, 2, 3, 4]
    assert leader.slack[0] == pytest.approx(state[0] + 0.125 * leader.plan[0, 0])
    assert not leader.slack[5:].any()
    assert not last.slack[:5].any()


@pytest.mark.parametrize("keys", [{"graph": "ring"}, {"graph": "star", "jitter": 0.005}])
async def test_measured_states_reach_their_readers_by_messages(keys):
    direct = on_full_graph(rooms(4))
    first = await run(lambda agent: agent.respond(0, penalty=1), direct)
    relayed = direct.replace(network=Network(delay=0.01, **keys))
    again = await run(lambda agent: agent.respond(0, penalty=1), relayed)
    assert np.array(again.plans) == pytest.approx(np.array(first.plans), abs=1e-6)
    assert (first.messages, first.solve_time) == (6, 0.01)
    assert again.messages > 6

    dead = direct.network.replace(faults=[Fault(agent="room0")])
    with pytest.raises(DeadlockError, match="'room1' waits for 'room0'"):
        await run(lambda agent: agent.respond(0), direct.replace(network=dead))


@pytest.mark.parametrize(
    "chosen", [scenario(), on_full_graph(FLEETS["weight"])], ids=["tanks", "bill"]
)
async def test_the_price_of_a_least_slack_is_what_more_of_it_would_cost(chosen):
    async def look(agent):
        price = np.eye(agent.price_size)[0]
        least = (await agent.respond(0.3 * price)).slack - (1 - price) * (agent.price_floor == 0)
        least[0] -= 0.02  # On a bound, the multiplier would not be unique.
        response = await agent.respond_within(least)
        more = await agent.respond_within(least + 1e-5 * price)
        assert (response.slack >= least - 1e-8).all()
        assert (more.cost - response.cost) / 1e-5 == pytest.approx(price @ response.price, abs=1e-2)
        return price @ response.price

    assert max((await seen_by_each(look, chosen)).values()) > 0.1


async def test_a_slack_that_is_out_of_reach_falls_short_at_its_price_or_is_refused():
    async def look(agent):
        with pytest.raises(InfeasibleError, match=f"^least_slack: .*{agent.name}.*max_price"):
            await agent.respond_within(5)
        return await agent.respond_within(5, max_price=7)

    for response in (await seen_by_each(look, on_full_graph(FLEETS["linear"]))).values():
        assert response.price == pytest.approx(np.full(6, 7))
        assert response.slack.max() < 5


async def test_a_response_of_either_kind_is_an_update_and_a_proposal_is_none():
    async def algorithm(agent):
        await agent.respond(0)
        await agent.propose((await agent.respond_within(-9)).plan)

    assert list((await run(algorithm, scenario())).iterations) == [2] * 4


async def averaged_subgradient(agent):
    price, mean = np.zeros(agent.price_size), 0
    for k in range(1, 61):
        response = await agent.respond(price)
        agent.send(response.slack)
        total = response.slack + sum(message.body for message in await agent.round())
        price = np.maximum(price - 0.5 * total / k**0.5, 0)
        mean += (response.plan - mean) * 2 / (k + 1)
        agent.record(proposed=(await agent.propose(mean)).plan, response=response.plan)


@pytest.mark.slow
async def test_a_running_mean_is_judged_in_place_of_the_responses():
    result = await run(averaged_subgradient, on_full_graph(FLEETS["linear"]))
    last = result.trace.to_dataframe().groupby("agent").last()
    assert np.array(result.plans) == pytest.approx(np.stack(last.proposed))
    assert result.history.violation[-20:].max() < 1
    responses = result.trace.to_dataframe().groupby("time").response.sum()
    assert max(total.max() for total in responses.iloc[-20:]) > 13


async def test_a_response_replaces_a_proposal_when_the_agent_returns():
    async def algorithm(agent):
        await agent.propose(np.zeros(6))
        agent.record(plan=(await agent.respond(0)).plan)

    result = await run(algorithm, on_full_graph(FLEETS["linear"]))
    assert np.array(result.plans) == pytest.approx(np.stack(result.trace.to_dataframe().plan))


async def test_a_proposal_that_breaks_its_own_bounds_is_a_violation():
    result = await run(
        lambda agent: agent.propose(np.zeros((6, 1))), on_full_graph(FLEETS["linear"])
    )
    assert (result.violation, result.time_to_accuracy) == (8, np.inf)
    assert result.gap < 0


@pytest.mark.parametrize(
    ("call", "field"),
    [
        (lambda agent: agent.propose([1, 2]), "plan"),
        (lambda agent: agent.propose(np.full(6, np.nan)), "plan"),
        (lambda agent: agent.respond([1, 2]), "price"),
        (lambda agent: agent.respond(0, np.nan), "penalty"),
        (lambda agent: agent.respond(0, np.zeros(6)), "penalty"),
        (lambda agent: agent.respond_within([1, 2]), "least_slack"),
        (lambda agent: agent.respond_within(np.nan), "least_slack"),
        (lambda agent: agent.respond_within(0, np.nan), "max_price"),
        (lambda agent: agent.round("nobody"), "senders"),
        (lambda agent: agent.round(timeout=np.nan), "timeout"),
        (lambda agent: agent.compute(int, seconds=-1), "seconds"),
        (lambda agent: agent.mixing_weights("row"), "kind"),
        (lambda agent: agent.qp, "qp"),
    ],
)
async def test_a_bad_call_names_the_agent_and_the_argument(call, field):
    with pytest.raises(ModelError, match=f"^{field}: .*'subsystem0'"):
        await run(call, on_full_graph(FLEETS["linear"]))


async def test_a_peak_may_be_any_number_of_the_users_units():
    store = Subsystem(A=1, B=1, Q=1e-8, R=1e-8, D=1, x0=-3e4)
    problem = Problem(
        subsystems=[store] * 3, horizon=2, shared=Shared(peak_price=1e-4), terminal="none"
    )
    result = await run(lambda agent: exchange(agent, 60, rho=1e-8), on_full_graph(problem))
    assert result.cost == pytest.approx(Reference(problem).optimum([-3e4] * 3).cost, rel=1e-3)
    assert result.inputs[0] > 1e4


async def test_a_cost_that_falls_without_end_is_named():
    problem = depot(
        Shared(min=0, max=0), [van(x0=0), GENERATOR.replace(R=0, u_max=None, u_price=1)]
    )
    with pytest.raises(ModelError, match="^price: no best plan of 'subsystem1'"):
        await run(lambda agent: agent.respond(50), on_full_graph(problem))


@pytest.mark.parametrize("method", ["apdg", "newton", "interior"])
async def test_the_method_of_the_scenario_does_not_matter(method):
    async def look(agent):
        return (await agent.respond(1)).cost

    named = await seen_by_each(look, on_full_graph(scenario().problem, method=method))
    assert named == await seen_by_each(look, on_full_graph(scenario().problem))


@pytest.mark.slow
async def test_a_switched_fleet_is_for_interior_alone():
    chosen = on_full_graph(street([pump(x0=x0) for x0 in (19, 19.6, 20)], Shared(max=3)))
    with pytest.raises(ModelError, match=r"^subsystems\[0\].u_levels: "):
        await run(exchange, chosen)
    result = await run("interior", chosen)
    assert (result.ending, sorted(np.ravel(result.inputs))) == ("accurate", [0, 0, 2])
    for seconds in (0.05, 0.3):
        assert set(np.ravel((await run("interior", chosen, seconds)).inputs)) <= {0, 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "depot",
        "ev_overnight",
        "heat_pump_street",
        "on_off_pumps",
        "platoon",
        "power_network",
        "solar_street",
    ],
)
async def test_interior_takes_every_shipped_scenario(name):
    result = await run("interior", load_scenario(name))
    assert result.ending == "accurate"
    assert len(result.history) > 5


async def test_a_balance_at_one_stage_needs_no_change_of_margin():
    shared = Shared(schedule={"min": [-9, 5, -9], "max": [10, 5, 10]})
    problem = chargers(shared, x0=0)
    result = await run(tracking_admm, on_full_graph(problem))
    optimum = Reference(problem, Settings(margin=0)).optimum([0] * 3)
    assert (result.ending, result.cost) == ("accurate", pytest.approx(optimum.cost, rel=1e-4))


@pytest.mark.parametrize("settings", [{}, {"method": "interior"}])
async def test_interior_and_an_algorithm_race_for_one_optimum(settings):
    chosen = on_full_graph(chargers(x0=0).replace(terminal="none"), **settings)
    ours, theirs = await run("interior", chosen), await run(tracking_admm, chosen)
    assert ours.cost - ours.gap == pytest.approx(theirs.cost - theirs.gap, rel=1e-9)
