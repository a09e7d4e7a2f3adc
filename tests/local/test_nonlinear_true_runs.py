"""True runs, which lead a plan out of places where the slopes of its plant mislead."""

import numpy as np
import pytest

from asyncmpc import Problem, Scenario, Settings, Shared, Subsystem, simulate
from tests.helpers.nonlinear import CASES


def tank(f, **keys):
    usual = {"sample_time": 0.5, "Q": 1, "R": 0.05, "D": 1, "x_floor": 0, "u_min": 0, "u_max": 1.5}
    return Subsystem.from_function(f, **{"states": 1, "inputs": 1} | usual | keys)


async def test_a_drained_tank_is_refilled_though_its_pump_is_dead_at_rest():
    drained = tank(
        lambda h, u: u**2 - 0.5 * np.sqrt(h), x0=0.2, schedule={"x_ref": [0] * 12 + [1.6]}
    )
    problem = Problem(subsystems=[drained], horizon=4, shared=Shared(max=3))
    run = await simulate(Scenario(problem=problem, settings=Settings(clock="virtual"), steps=16))
    assert run.states[0][7] == pytest.approx(0, abs=0.01)
    assert run.states[0][-1] == pytest.approx(1.6, abs=0.05)


@pytest.mark.slow
async def test_an_empty_tank_does_not_wait_too_long_for_its_turn():
    """Under IPOPT the last tank waits for four steps. Passes alone leave it waiting for five."""
    scenario = CASES["nearly empty tanks, larger pump"].scenario().replace(steps=5)
    run = await simulate(scenario)
    assert run.shared_use.max() == pytest.approx(2)
    assert min(levels[-1] for levels in run.states) > 0.5
