"""Closed loops of real devices, with outages, tubes, rates, estimators, peaks and any prices.

Each device is judged by its own physics, written out here, and never by what its plan claims.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from asyncmpc import Controller, Fault, Network, Problem, Settings, Shared, Subsystem
from asyncmpc.energy import battery, charger, heat_pump
from tests.helpers.random_bills import best_rival
from tests.helpers.random_fleets import GRAPHS
from tests.helpers.random_switches import exact_optimum
from tests.helpers.reference import Reference

STEPS, HORIZON, LONG = 5, 6, 12
NOISE = 1e-5


@dataclass
class Device:
    subsystem: Subsystem
    physics: object  # (state, move, time) → (the power that it really draws, the next state)
    is_plain: bool = True  # Whether the reference can state it.


def wide(rng):
    return 10 ** rng.uniform(-3, 7)


def car(rng, price):
    kwh, power = rng.uniform(2, 30), rng.choice([3.7, 11])
    keys = [{}, {"soft_price": wide(rng)}, {"du_max": 3}, {"du_min": -4, "du_max": 4}][
        rng.integers(4)
    ]
    leaves = rng.uniform(2, 9)

    def physics(state, move, time):
        assert -NOISE <= move[0] <= power * np.clip(leaves - time, 0, 1) + NOISE
        assert move[0] <= max(kwh - state[0], 0) + NOISE * kwh, "a full car was charged"
        return move[0], state + move[0] + 0.02 * (state + move[0] > kwh - 0.01)  # Meters overshoot.

    made = charger(max_kw=power, kwh=kwh, departure=leaves, price=price, **keys)
    return Device(made, physics, "du_max" not in keys)


def home(rng, price):
    capacity, curtails = rng.uniform(2, 12), rng.random() < 0.4
    load, solar = rng.uniform(0, 4, LONG), rng.uniform(0, 6, LONG) * (rng.random() < 0.6)
    reserve = {"reserve_kwh": 0.6 * capacity}
    keys = [
        {},
        reserve,
        reserve | {"soft_price": wide(rng)},
        {"x_min": 0.5 * capacity, "soft_weight": 1.0, "y_soft_price": wide(rng)},
        {"w_max": 0.05 * capacity},
    ][rng.integers(5)]
    made = battery(
        capacity_kwh=capacity, max_kw=3, stored_kwh=rng.choice([0, 0.5, 1]) * capacity,
        efficiency=0.81, load_kw=load, solar_kw=solar, curtail_solar=curtails,
        import_price=price, export_price=0.3 * price, **keys,
    )  # fmt: skip

    def physics(state, move, time):
        charge, discharge, bought, sold, *unused = move
        assert sum(unused) <= solar[time] + NOISE
        drawn = load[time] - solar[time] + sum(unused) + charge - discharge
        assert abs(bought - sold - drawn) <= 10 * NOISE, "the home invents power"
        planned = state + 0.9 * charge - discharge / 0.9
        assert -NOISE <= planned[0] <= capacity * (1 + NOISE), "the store is left"
        assert min(charge, discharge) == 0, "a real battery goes one way at a time"
        return drawn, planned

    return Device(made, physics, not keys.keys() & {"w_max", "y_soft_price"})


def house(rng, price):
    cop = rng.uniform(2, 4, LONG)
    keys = [
        {},
        {"cop": cop},
        {"cop": cop, "schedule": {"du_max": rng.uniform(0.3, 2, LONG)}},
        {"estimator": {"process_noise": 0.1, "measurement_noise": 0.1}, "dead_time": 1},
        {"w_max": 0.1},
    ][rng.integers(5)]
    made = heat_pump(
        max_kw=4, loss_kw_per_degree=0.3, capacity_kwh_per_degree=6, indoor_c=rng.uniform(17, 22),
        price=price, discomfort_price=wide(rng), **keys,
    )  # fmt: skip

    def physics(state, move, time):
        assert -NOISE <= move[0] <= 4 + NOISE
        return move[0], state + (cop[time] * move[0] - 0.3 * (state - 5)) / 6

    return Device(made, physics, not keys)


def random_faults(rng, count):
    for _ in range(rng.integers(0, 3)):
        first = rng.integers(1, STEPS)
        start = rng.choice([0, rng.uniform(0, 1.5)])
        yield Fault(agent=rng.integers(count), start=start, steps=range(first, first + 2))


def judge_first_step(problem, states, result):
    """Nothing fails in it. So if a plan exists, the agents must find one that is near the best."""
    with warnings.catch_warnings(action="ignore"):
        rival = best_rival(Reference(problem), states)  # It lets a battery waste energy.
    if rival is not None and exact_optimum(problem, states) is not None:
        assert result.status in ("certified", "rounded"), "a plan exists, and none was found"
        assert result.cost - rival <= result.gap_bound + 1e-6 * max(abs(rival), 1), "a false gap"


def random_run(seed):
    """Asserts what must hold at every step, and returns the results."""
    rng = np.random.default_rng([seed, 5])
    price = 10 ** rng.uniform(-2, 2) * rng.uniform(0.1, 0.5, LONG)
    devices = [make(rng, price) for make in rng.choice([car, home, house], rng.integers(2, 6))]
    count = len(devices)
    most, least = rng.uniform(1, 5) * count, rng.choice([-np.inf, -2.0 * count, 0])
    shared = Shared(min=least, max=most, peak_price=wide(rng) * (rng.random() < 0.4))
    subsystems = [device.subsystem for device in devices]
    problem = Problem(subsystems=subsystems, horizon=HORIZON, shared=shared, terminal="none")
    faults = list(random_faults(rng, count))
    network = Network(graph=rng.choice(GRAPHS), delay=0.01, jitter=0.005, faults=faults, seed=seed)
    controller = Controller(problem, network, Settings(clock="virtual", on_failure="continue"))

    states, results = [each.x0 for each in subsystems], []
    for time in range(STEPS):
        deadline = rng.uniform(0, 2) if time and rng.random() < 0.2 else None
        results.append(result := controller.step_sync(measurements=states, deadline=deadline))
        if time == 0 and all(device.is_plain for device in devices):
            judge_first_step(problem, states, result)
        moves = zip(devices, states, result.inputs, strict=True)
        draws, states = zip(*(each.physics(x, u, time) for each, x, u in moves), strict=True)
        is_within = least - 10 * NOISE <= sum(draws) <= most + 10 * NOISE
        assert is_within or result.over_allowance, "over a limit, and nobody is listed"
        if result.status in ("certified", "rounded"):
            assert is_within
            assert not any(result.shortfalls)
    return results
