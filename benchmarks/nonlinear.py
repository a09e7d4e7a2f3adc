"""Closed loops of nonlinear plants, beside a central nonlinear MPC by CasADi's IPOPT

The last table turns each heuristic of `asyncmpc.local.sqp` off in turn, by patching it.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import casadi
import numpy as np
from scipy.integrate import solve_ivp

from asyncmpc import AsyncMPCError, Problem, Shared, simulate
from asyncmpc.local.sqp import curvature, invariance, iteration, plant
from benchmarks.common import FIRST_SEED, table
from tests.helpers.examples import virtual
from tests.helpers.nonlinear import CASES, Case, root

# IPOPT's model takes so many steps of Runge and Kutta's fourth-order method in a stage.
SUBSTEPS = 8
PASSES = (1, 3, 10)  # The CPU time is that of the second, which is the default.

RANDOM_FLEETS = 24


class Loop(NamedTuple):
    cost: float
    seconds: float  # Of CPU.
    binds: bool  # Whether it has reached the shared limit.


def following(case: Case, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The plant of both controllers, by an integrator that neither uses."""

    def one(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if case.sample_time is None:
            return np.array(case.rate(x, u, np))
        span = 0, case.sample_time
        return solve_ivp(
            lambda _, x: case.rate(x, u, np), span, x, "LSODA", rtol=1e-10, atol=1e-12
        ).y[:, -1]

    return np.array(list(map(one, states, moves)))


def stage_costs(case: Case, x: Any, u: Any, math: Any) -> tuple[Any, Any]:
    """Of states `x`, which are indexed by entry, and of inputs `u`, for NumPy or for CasADi."""
    keys = {"x_ref": 0, "u_ref": 0, "u_price": 0, "x_min": 0, "soft_weight": 0} | case.keys
    weights = enumerate(zip(np.ravel(keys["Q"]), np.ravel(keys["x_ref"]), strict=True))
    of_states = sum(weight * (x[entry] - ref) ** 2 for entry, (weight, ref) in weights)
    of_states += keys["soft_weight"] * math.fmax(keys["x_min"] - x[0], 0) ** 2
    return of_states, keys["R"] * (u - keys["u_ref"]) ** 2 + keys["u_price"] * u


def loop_of(case: Case, states: np.ndarray, moves: np.ndarray, seconds: float) -> Loop:
    """Of states and moves that are by step and unit. It insists that they keep the limit."""
    excess = moves.sum(axis=(1, 2)).max() / case.shared["max"] - 1
    assert excess < 1e-6
    cost = sum(map(np.sum, stage_costs(case, states.T, moves, np)))
    return Loop(float(cost), seconds, binds=excess > -1e-6)


def by_agents(case: Case, passes: int) -> Loop:
    started = time.process_time()
    scenario = case.scenario(passes=passes)
    run = asyncio.run(simulate(scenario, plant=lambda x, u, _: following(case, x, u)))
    seconds = time.process_time() - started
    assert {result.status for result in run.results} == {"linearised"}
    return loop_of(case, np.stack(run.states, axis=1), np.stack(run.inputs, axis=1), seconds)


def one_stage(case: Case, size: int) -> casadi.Function:
    x, u = casadi.SX.sym("x", size), casadi.SX.sym("u")
    rate = casadi.Function("rate", [x, u], [casadi.vertcat(*case.rate(x, u, casadi))])
    if case.sample_time is None:  # The case's "rate" is then the next state.
        return rate
    end, h = x, case.sample_time / SUBSTEPS
    for _ in range(SUBSTEPS):
        k1 = rate(end, u)
        k2 = rate(end + h / 2 * k1, u)
        k3 = rate(end + h / 2 * k2, u)
        end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(end + h * k3, u))
    return casadi.Function("stage", [x, u], [end])


def by_ipopt(case: Case) -> Loop:
    """By multiple shooting, from the last solution. The time leaves out building the problem."""
    unit, starts, N = case.subsystem(), np.array(case.starts, dtype=float), case.horizon
    stage = one_stage(case, unit.state_size)
    program = casadi.Opti()
    measured = program.parameter(*starts.shape)
    paths = [program.variable(unit.state_size, N + 1) for _ in starts]
    plans = program.variable(len(starts), N)
    cost = 0
    for at, path in enumerate(paths):
        program.subject_to(path[:, 0] == measured[at, :].T)
        program.subject_to(path[:, 1:] == stage.map(N)(path[:, :-1], plans[at, :]))
        cost += sum(
            map(casadi.sum2, stage_costs(case, casadi.vertsplit(path), plans[at, :], casadi))
        )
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
    return loop_of(case, np.array(states), np.array(moves), time.process_time() - started)


def line(name: str, case: Case) -> list[object]:
    theirs, ours = by_ipopt(case), [by_agents(case, passes) for passes in PASSES]
    assert all(each.binds for each in (theirs, *ours))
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


# --- What each heuristic earns

# The effect of an input that runs from 0 to 1. The first three are dead at 0, and the others steep.
CURVES = [
    lambda v, math: v**2,
    lambda v, math: v**3,
    lambda v, math: v**2 / (0.1 + v**2),
    lambda v, math: v / (0.1 + v),
    lambda v, math: math.tanh(4 * v),
    lambda v, math: math.sqrt(v + 1e-4),
]


def actuators(seed: int, curves: list[Callable] = CURVES, *, priced: bool = False) -> Case:
    """Two leaking stores. They track a level, or else pay for their input to stay above it."""
    rng, curve = np.random.default_rng(seed), curves[seed % len(curves)]
    leak, most, held = rng.uniform(0.2, 0.6), 10 ** rng.uniform(0, 2), rng.uniform(0.3, 0.7)
    level, weight = float(curve(held, np)) / leak, 10 ** rng.uniform(-2, -1)
    keys = {"Q": 1, "x_ref": level, "R": weight / most**2}
    if priced:
        keys = {"Q": 0, "R": 0, "u_price": 3 * weight / most, "x_min": level, "soft_weight": 1}
    return Case(
        lambda x, u, math: [curve(u[0] / most, math) - leak * x[0]],
        sample_time=1, horizon=6, steps=6, starts=level * rng.uniform(0.2, 1.2, (2, 1)),
        shared={"max": 2 * held * most * rng.uniform(1, 1.3)},
        keys=keys | {"u_min": 0, "u_max": most},
    )  # fmt: skip


def overfull(seed: int) -> Case:
    """Their inputs rest at first, where they are dead, and are needed later."""
    case = actuators(seed, CURVES[:3])
    return case._replace(starts=10 * case.starts, horizon=3, steps=12)


def discrete_tanks(seed: int) -> Case:
    """Empty or nearly so, where the root's slope makes their linear model wildly unstable."""
    rng = np.random.default_rng(seed)
    leak, levels = rng.uniform(0.05, 0.4), 10 ** rng.uniform(-6, -1, (2, 1))
    return CASES["nearly empty tanks"]._replace(
        rate=lambda x, u, math: [x[0] + u[0] - leak * root(x[0], math)],
        sample_time=None, starts=levels * (rng.random((2, 1)) < 0.6), steps=6,
        horizon=int(rng.integers(3, 9)), shared={"max": rng.uniform(1.5, 4)},
    )  # fmt: skip


def loosely_bounded(bound: float) -> Case:
    case = CASES["saturating valves"]
    keys = {"Q": 1, "R": 0.01, "x_ref": 3, "u_min": -bound, "u_max": bound}
    return case._replace(
        rate=lambda x, u, math: [math.tanh(2 * u[0]) - 0.2 * x[0]],
        starts=[[0], [0.5], [-0.5]], steps=6, keys=keys,
    )  # fmt: skip


UNSTABLE = Case(
    lambda x, u, math: [1.4 * x[0] - 0.2 * math.sin(x[0]) + u[0]], 0.5, 20, 6, [[1], [-0.5]],
    {"max": 0.5}, {"Q": 1, "R": 1, "x_ref": 0, "u_min": -3, "u_max": 3},
)  # fmt: skip


def seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def cost_above_ipopt(cases: list[Case], passes: int = 3) -> Callable[[], str]:
    """Of the cases together, so that one whose cost is next to 0 counts for little."""
    theirs = cache(lambda: [by_ipopt(case).cost for case in cases])

    def measure() -> str:
        pairs = []
        for case, cost in zip(cases, theirs(), strict=True):
            with suppress(AsyncMPCError):
                pairs.append((by_agents(case, passes).cost, cost))
        excess, failed = np.divide(*np.sum(pairs, axis=0)) - 1, len(cases) - len(pairs)
        return f"{excess:z.1%}" + (f", and {failed} failed" if failed else "")

    return measure


def tanks_at_their_floor(seed: int) -> tuple[Problem, np.ndarray]:
    """Each has a plan: either to leave the pumps off, or to match the draw."""
    rng = np.random.default_rng(seed)
    limit, draw = rng.choice([0, rng.uniform(0, 0.05), rng.uniform(0, 2)]), rng.uniform(0.1, 0.6)
    kind = [
        {},
        {"u_levels": [0, 1.5]},
        {"Cy": 1, "y_max": 5},
        {"du_min": -0.2, "du_max": 0.2, "u0": rng.uniform(0, 0.2)},
        {"f": lambda h, u: u**2 - 0.5 * np.sqrt(h) - draw, "u_ref": rng.uniform(0.02, 0.3)},
    ][seed % 5]
    tank = CASES["nearly empty tanks"].subsystem(x_ref=rng.uniform(0.2, 1.6), **kind)
    shared = Shared(max=3 if "f" in kind else limit)
    levels = 10 ** rng.uniform(-3, -0.5, 2) * (rng.random(2) < 0.8)
    return Problem(subsystems=[tank] * 2, horizon=6, shared=shared), levels


def tanks_that_wait(seed: int, **keys: object) -> tuple[Problem, np.ndarray]:
    """They run dry while the limit is 0, and must then be filled."""
    rng = np.random.default_rng(seed)
    schedule = {"x_min": [0] * 6 + [rng.uniform(0.1, 0.5)]}
    tank = CASES["nearly empty tanks"].subsystem(schedule=schedule, **keys)
    shared = Shared(schedule={"max": [0] * 4 + [3]})
    return Problem(subsystems=[tank] * 2, horizon=6, shared=shared), 10 ** rng.uniform(-3, -0.5, 2)


def heaters_with_no_room(seed: int) -> tuple[Problem, np.ndarray]:
    """Their first guess is high, where the tangent says that they cannot be turned down."""
    rng = np.random.default_rng(seed)
    heater = CASES["nearly empty tanks"].subsystem(
        f=lambda x, u: 0.8 * x + u**2, sample_time=None, u_ref=rng.uniform(0.8, 1.5), Cy=1, y_max=9
    )
    shared = Shared(max=rng.uniform(0, 0.3))
    return Problem(subsystems=[heater] * 2, horizon=6, shared=shared), rng.uniform(0, 0.5, 2)


def refused_steps(make: Callable = tanks_at_their_floor, count: int = 100, passes: int = 3) -> str:
    refused = 0
    for problem, levels in map(make, seeds(count)):
        try:
            virtual(problem, passes=passes).step_sync(levels)
        except AsyncMPCError:
            refused += 1
    return f"{refused} of {count} refused"


def returning(owner: object, name: str, value: object) -> AbstractContextManager:
    return patch.object(owner, name, lambda *_, **__: value)


def altered(owner: object, name: str, change: Callable) -> AbstractContextManager:
    """`change` gets the original function, and then the arguments of each call."""
    original = getattr(owner, name)
    return patch.object(owner, name, lambda *arguments: change(original, *arguments))


def trials() -> list[tuple[str, Callable[[], str], dict[str, AbstractContextManager]]]:
    """Some cases, how they are measured, and a patch that turns off each heuristic for them."""
    Damping, Rollouts = curvature.Damping, iteration._Rollouts
    saturating = [CASES[name]._replace(steps=8) for name in ("saturating valves", "cultures")]
    fleets = [*map(nearly_empty_tanks, range(RANDOM_FLEETS))]

    def unweighted(measure: Callable, damping: object, points: object, model: object, *rest: Any):
        """Each probe asks for the size of its miss."""
        costates, gradients = rest
        with altered(curvature, "curvatures", lambda found, *arguments: abs(found(*arguments))):
            measure(damping, points, model, np.ones_like(costates), gradients)

    def times_zero(original: Callable, *arguments: object) -> np.ndarray:
        return 0 * original(*arguments)

    def usual_shift(original: Callable, rollouts: object, plan: object, *rivals: object) -> object:
        return plan

    return [
        ("Valves and cultures", cost_above_ipopt(saturating), {
            "Damping": returning(Damping, "_measure", None),
            "Weighting it by costates": altered(Damping, "_measure", unweighted),
            "Damping of states": altered(Damping, "_state_probes", times_zero),
        }),
        ("The same, 1 pass", cost_above_ipopt(saturating, passes=1), {
            "Estimated costates": altered(iteration, "estimated_costates", times_zero),
        }),
        ("An unstable plant, 1 pass", cost_above_ipopt([UNSTABLE], passes=1), {
            "Feedback in that estimate": returning(iteration, "prestabilising_gains", None),
        }),
        ("Valves with loose bounds", cost_above_ipopt([*map(loosely_bounded, (30, 1000))]), {
            "Probes as long as the last step": patch.object(
                Damping, "follow", lambda damping, _, *rest: damping.begin(*rest)
            ),
            "Shorter probes past a saturation": patch.object(curvature, "_LEVELLED_OFF", 0),
        }),
        ("18 priced steep actuators", cost_above_ipopt(
            [actuators(seed, CURVES[3:], priced=True) for seed in seeds(18)]
        ), {
            "Damping by an input's own cost": returning(Damping, "_secant_weights", 0),
        }),
        ("18 actuators", cost_above_ipopt([*map(actuators, seeds(18))]), {
            "A guess off the bounds": altered(iteration, "_part_to_go", times_zero),
            "Further off if dead or steep": patch.multiple(iteration, _DEAD=0, _STEEP=1e300),
        }),
        ("9 dead actuators at rest", cost_above_ipopt([*map(overfull, seeds(9))]), {
            "A cold guess for inputs at rest": patch.object(iteration, "_AT_REST", -1),
        }),
        (f"{RANDOM_FLEETS} fleets of nearly empty tanks", cost_above_ipopt(fleets), {
            "The second shift": altered(Rollouts, "cheapest", usual_shift),
        }),
        ("Such tanks with a larger pump", cost_above_ipopt(
            [CASES["nearly empty tanks, larger pump"]]
        ), {
            "The second shift": altered(Rollouts, "cheapest", usual_shift),
        }),
        ("16 such fleets in discrete time", cost_above_ipopt([*map(discrete_tanks, seeds(16))]), {
            "The chord of a root": returning(plant.Caller, "_chord_of_a_root", None),
        }),
        ("Feasible steps of tanks at their floor", refused_steps, {
            "Restoration": returning(iteration, "_restore_feasibility", None),
        }),
        ("Tanks that run dry and must then be filled, 1 pass", partial(
            refused_steps, tanks_that_wait, 10, 1
        ), {
            "Invariant bounds": returning(invariance._EdgeSearch, "is_invariant", value=False),
        }),
        ("The same with a bounded output, 3 passes", partial(
            refused_steps, partial(tanks_that_wait, Cy=1, y_max=5), 10
        ), {
            "The idle rollout": returning(iteration, "_idle_rollout", None),
        }),
        ("Heaters under a low limit, 1 pass", partial(refused_steps, heaters_with_no_room, 10, 1), {
            "A last QP along idle plans": returning(iteration.AgentSqp, "go_idle", value=False),
        }),
    ]  # fmt: skip


def earnings() -> Iterator[list[str]]:
    for cases, measure, patches in trials():
        with_all = measure()
        for heuristic, turned_off in patches.items():
            with turned_off:
                yield [heuristic, cases, with_all, measure()]


def run(out: Path) -> None:
    headings = ["Plants", "Cost above IPOPT: 1 pass", "3 passes", "10 passes", "CPU per step (s)"]
    table([*headings, "× IPOPT"], (line(name, case) for name, case in CASES.items()))
    print()
    headings = ["Random fleets of nearly empty tanks", "Cost above IPOPT: least", "mean", "most"]
    table(headings, [spread_of_local_optima()])
    print()
    table(["Heuristic", "Cases", "With it", "Without"], earnings())
