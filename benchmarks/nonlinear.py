"""Closed loops of nonlinear plants, beside a central nonlinear MPC by CasADi's IPOPT"""

import asyncio
import time
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np
from scipy.integrate import solve_ivp

from asyncmpc import simulate
from benchmarks.common import table
from tests.helpers.nonlinear import CASES, Case

# IPOPT's model takes so many steps of Runge and Kutta's fourth-order method in a stage.
SUBSTEPS = 8
PASSES = (1, 3, 10)  # The CPU time is that of the second, which is the default.

RANDOM_FLEETS = 12


class Loop(NamedTuple):
    cost: float
    seconds: float  # Of CPU.


def following(case: Case, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The plant of both controllers, by an integrator that neither uses."""

    def one(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        span = 0, case.sample_time
        return solve_ivp(
            lambda _, x: case.rate(x, u, np), span, x, "LSODA", rtol=1e-10, atol=1e-12
        ).y[:, -1]

    return np.array(list(map(one, states, moves)))


def cost_of(case: Case, states: np.ndarray, moves: np.ndarray) -> float:
    """Of states and moves that are by step and unit. It also insists that the limit binds."""
    unit, totals = case.subsystem(), moves.sum(axis=(1, 2))
    assert abs(totals.max() / case.shared["max"] - 1) < 1e-6
    off_state, off_input = states - unit.x_ref, moves - (0 if unit.u_ref is None else unit.u_ref)
    return float(np.sum(off_state @ unit.Q * off_state) + np.sum(off_input @ unit.R * off_input))


def by_agents(case: Case, passes: int) -> Loop:
    started = time.process_time()
    scenario = case.scenario(passes=passes)
    run = asyncio.run(simulate(scenario, plant=lambda x, u, _: following(case, x, u)))
    seconds = time.process_time() - started
    assert {result.status for result in run.results} == {"linearised"}
    return Loop(cost_of(case, np.stack(run.states, axis=1), np.stack(run.inputs, axis=1)), seconds)


def one_stage(case: Case, size: int) -> casadi.Function:
    x, u, h = casadi.SX.sym("x", size), casadi.SX.sym("u"), case.sample_time / SUBSTEPS
    rate, end = casadi.Function("rate", [x, u], [casadi.vertcat(*case.rate(x, u, casadi))]), x
    for _ in range(SUBSTEPS):
        k1 = rate(end, u)
        k2 = rate(end + h / 2 * k1, u)
        k3 = rate(end + h / 2 * k2, u)
        end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(end + h * k3, u))
    return casadi.Function("stage", [x, u], [end])


def by_ipopt(case: Case) -> Loop:
    """By multiple shooting, from the last solution. The time leaves out building the problem."""
    unit, starts, N = case.subsystem(), np.array(case.starts, dtype=float), case.horizon
    stage, u_ref = one_stage(case, unit.state_size), 0 if unit.u_ref is None else unit.u_ref.item()
    program = casadi.Opti()
    measured = program.parameter(*starts.shape)
    paths = [program.variable(unit.state_size, N + 1) for _ in starts]
    plans = program.variable(len(starts), N)
    cost = unit.R.item() * casadi.sumsqr(plans - u_ref)
    for at, path in enumerate(paths):
        program.subject_to(path[:, 0] == measured[at, :].T)
        program.subject_to(path[:, 1:] == stage.map(N)(path[:, :-1], plans[at, :]))
        cost += casadi.sumsqr(np.sqrt(unit.Q) @ (path - np.tile(unit.x_ref[:, None], N + 1)))
        program.set_initial(path, np.tile(starts[at, :, None], N + 1))
    program.subject_to(program.bounded(unit.u_min.item(), casadi.vec(plans), unit.u_max.item()))
    program.subject_to(casadi.sum1(plans) <= case.shared["max"])
    program.minimize(cost)
    program.set_initial(plans, case.shared["max"] / len(starts))
    program.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    program.set_value(measured, starts)
    program.solve()  # It builds the problem.

    states, moves, started = [starts], [], time.process_time()
    for _ in range(case.steps):
        program.set_value(measured, states[-1])
        solution = program.solve()
        program.set_initial(program.x, solution.value(program.x))
        moves.append(solution.value(plans)[:, :1])
        states.append(following(case, states[-1], moves[-1]))
    return Loop(cost_of(case, np.array(states), np.array(moves)), time.process_time() - started)


def line(name: str, case: Case) -> list[object]:
    theirs, ours = by_ipopt(case), [by_agents(case, passes) for passes in PASSES]
    excesses = (f"{each.cost / theirs.cost - 1:.3%}" for each in ours)
    seconds = ours[1].seconds
    return [
        name.capitalize(),
        *excesses,
        f"{seconds / case.steps:.2f}",
        f"{seconds / theirs.seconds:.0f}",
    ]


def nearly_empty_tanks(seed: int) -> Case:
    """With random levels, pump and weight on the inflow."""
    case, rng = CASES["nearly empty tanks"], np.random.default_rng(seed)
    return case._replace(
        starts=(10 ** rng.uniform(-3, -1.3, (3, 1))).tolist(),
        shared={"max": rng.uniform(1.4, 2.6)},
        keys=case.keys | {"R": 10 ** rng.uniform(-2, -1)},
    )


def spread_of_local_optima() -> list[object]:
    cases = map(nearly_empty_tanks, range(RANDOM_FLEETS))
    excesses = [by_agents(case, PASSES[1]).cost / by_ipopt(case).cost - 1 for case in cases]
    return [RANDOM_FLEETS, *(f"{of(excesses):.1%}" for of in (min, np.mean, max))]


def run(out: Path) -> None:
    headings = ["Plants", "Cost above IPOPT: 1 pass", "3 passes", "10 passes", "CPU per step (s)"]
    table([*headings, "× IPOPT"], (line(name, case) for name, case in CASES.items()))
    print()
    headings = ["Random fleets of nearly empty tanks", "Cost above IPOPT: least", "mean", "most"]
    table(headings, [spread_of_local_optima()])
