"""Small problems that many tests share."""

import numpy as np

from asyncmpc import Controller, Network, Problem, Settings, Shared, Subsystem, load_scenario

TANK = {
    "A": [[0.875, 0.125], [0.125, 0.8047]],
    "B": [0.3, 0],
    "Q": 5,
    "R": 1,
    "x_min": -2,
    "x_max": 2,
    "u_min": -1,
    "u_max": 1,
    "D": 1,
}
STATES = [[-1.8, 2], [2, -0.8], [-1, 1], [-0.85, 0.85]]
# Every tank is low, so a small pump cannot fill them in time.
DRAINED = [[-1.5, -1.0]] * 4
NAMES = ("tank1", "tank2", "tank3", "tank4")


def tank(**changes):
    return Subsystem(**{**TANK, **changes})


def tanks(limit=1.0, *, horizon=8, terminal="set", **changes):
    subsystems = [tank(name=name, **changes) for name in NAMES]
    shared = Shared(min=-limit, max=limit)
    return Problem(subsystems=subsystems, horizon=horizon, shared=shared, terminal=terminal)


def charger(name, **changes):
    fields = {"A": 1, "B": 0.5, "Q": 0.01, "R": 0.01, "D": 1, "x_ref": 30, "u_min": 0, "u_max": 7}
    return Subsystem(name=name, **{**fields, **changes})


def chargers(shared=None, horizon=6, **changes):
    return Problem(
        subsystems=[charger(name, **changes) for name in ("van", "taxi", "bus")],
        horizon=horizon,
        shared=shared or Shared(max=10),
        terminal="cost",
    )


TARIFF = [0.3, 0.2, 0.1, 0.12, 0.25, 0.4]
EMPTY = [0, 0, 0]


def van(schedule=None, **changes):
    """It needs 8 kWh within six half hours, and its only cost is the tariff."""
    schedule = {"u_price": TARIFF, "x_min": [0] * 6 + [8]} | (schedule or {})
    return Subsystem(
        **{"A": 1, "B": 0.5, "D": 1, "u_min": 0, "u_max": 7} | changes, schedule=schedule
    )


def depot(shared=None, subsystems=None, **changes):
    subsystems = subsystems or [van(**changes)] * 3
    return Problem(
        subsystems=subsystems, horizon=6, shared=shared or Shared(max=10), terminal="none"
    )


def pump(**changes):
    """It is either on or off, and must run about half of the time to keep its house at 20."""
    keys = {"A": 0.95, "B": 1, "D": 1, "u_min": 0, "u_max": 2, "u_levels": [0, 2], "u_price": 0.2}
    return Subsystem(**keys | {"x_min": 20, "x_max": 23, "soft_price": 3} | changes)


def street(subsystems, shared):
    return Problem(subsystems=subsystems, horizon=6, shared=shared, terminal="none")


def rooms(count=4, shared=None, **changes):
    """A row of rooms that share walls, and one feeder that is too weak for all their heaters."""
    keys = {"A": 0.85, "B": 0.7, "D": 1, "u_min": 0, "u_max": 3, "Q": 1, "R": 0.1, "x_ref": 20}
    subsystems = [
        Subsystem(
            name=f"room{at}",
            neighbours={
                f"room{each}": {"A": 0.05} for each in (at - 1, at + 1) if 0 <= each < count
            },
            **keys | {"x0": 16 + at % 4} | changes,
        )
        for at in range(count)
    ]
    return Problem(subsystems=subsystems, horizon=6, shared=shared or Shared(max=1.9 * count))


def platoon(count=4, horizon=8, **changes):
    """The leader is told to slow down. Each other car must stay within 0.5 of its place."""
    keys = {
        "A": [[1, 0.5], [0, 1]],
        "B": [0.125, 0.5],
        "R": 1,
        "u_min": -3,
        "u_max": 3,
        "x0": [0, 0],
    }
    gap = {"Cy": [-1, 0], "y_min": -0.5, "y_max": 0.5}
    leader = Subsystem(name="car0", Q=[0, 5 * count], x_ref=[0, -5], **keys)
    followers = [
        Subsystem(
            name=f"car{at}", neighbours={f"car{at - 1}": {"Cy": [1, 0]}}, **keys | gap | changes
        )
        for at in range(1, count)
    ]
    return Problem(subsystems=[leader, *followers], horizon=horizon)


def first_states(problem):
    return [each.x0 for each in problem.subsystems]


def virtual(problem, network=None, **settings):
    network = network or Network(delay=0.01, jitter=0.004)
    return Controller(problem, network, Settings(clock="virtual", **settings))


def scenario(name="tanks_tight", *, steps=None, **settings):
    """The shipped tanks solve every QP afresh. Here they get the same answers the quick way."""
    loaded, settings = load_scenario(name), {"reuse_active_set": True} | settings
    return loaded.replace(settings=loaded.settings.replace(**settings), steps=steps or loaded.steps)


def controller_of(chosen, **network):
    return Controller(chosen.problem, chosen.network.replace(**network), chosen.settings)


def following(result):
    return [path[1] for path in result.predicted_states]


def total_plan(result):
    return np.sum(result.plans, axis=0).ravel()


def on_network(chosen=None, **changes):
    """The scenario, by default the tanks, with some keys of its network changed."""
    chosen = chosen or scenario()
    if "graph" in changes:
        changes["edges"] = None
    return chosen.replace(network=chosen.network.replace(**changes))
