"""Seeded closed loops of switched devices, each step judged against the central MILP by HiGHS.

What a device can do is written out here afresh, from the keys alone.
"""

import itertools
import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from asyncmpc import (
    Controller,
    ConvergenceError,
    Fault,
    InfeasibleError,
    Network,
    Problem,
    Settings,
    Shared,
    Subsystem,
)
from tests.helpers.random_fleets import GRAPHS
from tests.helpers.reference import Reference, over_time

STEPS = 5
NOISE = 1e-6
FAR = 100  # No input here is larger.


def levels_of(subsystem, entry):
    return subsystem.u_levels[entry] if subsystem.u_levels else ()


def least_of(subsystem, entry):
    return 0 if subsystem.u_least is None else subsystem.u_least[entry]


def switched_inputs(subsystem):
    entries = range(subsystem.input_size)
    return [each for each in entries if levels_of(subsystem, each) or least_of(subsystem, each)]


def pairs_of(subsystem):
    return np.reshape(subsystem.opposed_inputs or [], (-1, 2)).astype(int)


def can_be_made(subsystem, move):
    """Exactly, with no tolerance."""
    for entry in switched_inputs(subsystem):
        levels, value = levels_of(subsystem, entry), move[entry]
        if not (value in levels if levels else value == 0 or value >= least_of(subsystem, entry)):
            return False
    return all(move[pair].min() == 0 for pair in pairs_of(subsystem))


def is_on(subsystem, move):
    return any(move[entry] != 0 for entry in switched_inputs(subsystem))


def dwell_of(subsystem, earlier):
    """Whether the last of the `earlier` moves left it on, and for how many steps it stays so."""
    first = subsystem.u0 is not None and is_on(subsystem, subsystem.u0)
    states = [first] * 99 + [is_on(subsystem, move) for move in earlier]
    run = len(list(itertools.takewhile(lambda each: each == states[-1], reversed(states))))
    return states[-1], max(((subsystem.min_on if states[-1] else subsystem.min_off) or 1) - run, 0)


def switches_too_soon(subsystem, earlier, move):
    was_on, left = dwell_of(subsystem, earlier)
    return left > 0 and is_on(subsystem, move) != was_on


def rules_of(subsystem, u, earlier, binary):
    """The first move is exact. Dwell times are stated for one switched input."""
    rules = []
    for one, other in pairs_of(subsystem):
        way = binary(2)
        rules += [u[0, one] <= FAR * way[0], u[0, other] <= FAR * way[1]]
    for entry in switched_inputs(subsystem):
        levels = levels_of(subsystem, entry)
        low = np.array(levels or [0, least_of(subsystem, entry)])
        high = np.array(levels or [0, FAR])
        way = binary(len(low))
        rules += [u[0, entry] >= way @ low, u[0, entry] <= way @ high]
        on, least = way @ (low != 0), low[low > 0].min()
        was_on, left = dwell_of(subsystem, earlier)
        on_for = left if was_on else subsystem.min_on or 0
        off_for = subsystem.min_off or 0 if was_on else left
        if on_for:
            rules.append(u[:on_for, entry] >= least * (1 if was_on else on))
        if off_for:
            rules.append(u[:off_for, entry] <= FAR * (on if was_on else 0))
    return rules


def exact_optimum(problem, states, earlier=None, time=0, floor=None, gap=1e-7, seconds=None):
    """The least cost, or None. HiGHS takes no squares, so with those every assignment is tried.

    The time of HiGHS alone is appended to the list `seconds`.
    """
    reference = Reference(problem, Settings(margin=0), time, floor=floor)
    cost, constraints, inputs, total = reference.parts(states)
    # cvxpy infers wrong bounds for `pos` of a matrix product, and hands those to HiGHS.
    constraints.append(total == (total := cp.Variable(total.shape)))
    limits, faces = reference.coupling(total)
    objective = cp.Minimize(cost + reference.fleet_cost(total))
    is_linear, ways = objective.expr.is_pwl(), []

    def binary(count):
        ways.append(cp.Variable(count, boolean=True) if is_linear else cp.Parameter(count))
        return ways[-1]

    constraints += [each for _, _, each in limits] + faces
    for index, subsystem in enumerate(problem.subsystems):
        constraints += rules_of(subsystem, inputs[index], earlier[index] if earlier else [], binary)
    with warnings.catch_warnings(action="ignore"):
        if is_linear:
            program = cp.Problem(objective, constraints + [cp.sum(each) == 1 for each in ways])
            program.solve(cp.HIGHS, mip_rel_gap=gap, mip_feasibility_tolerance=1e-9)
            if seconds is not None:
                seconds.append(program.solver_stats.solve_time)
            return None if "infeasible" in program.status else program.value
        program, costs = cp.Problem(objective, constraints), []
        for assignment in itertools.product(*(np.eye(each.size) for each in ways)):
            for way, value in zip(ways, assignment, strict=True):
                way.value = value
            costs.append(program.solve(cp.CLARABEL))
        return min(costs) if min(costs) < np.inf else None


def car(rng, N, tariff):
    power, leaves = rng.choice([3.7, 7.4, 11]), rng.integers(3, N + STEPS)
    need, time = 0.5 * power * leaves * rng.uniform(0.2, 0.7), np.arange(N + STEPS + 1)
    keys = {"A": 1, "B": 0.5, "D": [1], "x0": 0, "u_min": 0, "x_max": need + power}
    keys |= [{"soft_price": rng.uniform(1, 5)}, {}][int(rng.random() < 0.25)]
    steps = {"u_levels": np.linspace(0, power, rng.choice([2, 3, 5, 9]))}
    keys |= [{"u_least": power * rng.uniform(0.15, 0.7)}, steps, {}][
        rng.choice(3, p=[0.5, 0.35, 0.15])
    ]
    schedule = {"u_max": power * (time < leaves), "x_min": need * (time >= leaves)}
    return keys | {"schedule": schedule | {"u_price": tariff}}


def pump(rng, N, tariff):
    power = rng.choice([2, 3, 4.5])
    keys = {"A": 0.95, "B": rng.uniform(1.2, 2.5) / power, "E": 0.05, "D": [1], "u_min": 0}
    keys |= {"u_max": power, "x0": rng.uniform(19.5, 22), "x_min": 20, "x_max": 23, "soft_price": 3}
    keys |= [{"u_levels": [0, power]}, {"u_least": 0.4 * power}][int(rng.random() < 0.3)]
    keys |= {"min_on": rng.integers(1, 4), "min_off": rng.integers(1, 4)}
    keys |= {"u0": rng.choice([0, power])}
    return keys | {"schedule": {"d": rng.normal(3, 2, N), "u_price": tariff}}


def boiler(rng, N, tariff):
    """A store with a heater in steps, and a dearer booster that has a least power."""
    keys = {"A": 0.9, "B": [1, 0.7], "E": -1, "d": rng.uniform(0.5, 3), "D": [1, 1], "u_min": 0}
    keys |= {"u_max": [3, 4], "u_levels": [[0, 1.5, 3], None], "u_least": [0, 1]}
    keys |= {"x0": rng.uniform(2, 6), "x_min": 3, "x_max": 9, "soft_price": 2}
    return keys | {"schedule": {"u_price": np.outer(tariff, [1, 1])}}


def store(rng, N, tariff):
    keys = {
        "A": 1,
        "B": [0.45, -0.55],
        "D": [1, -1],
        "u_min": 0,
        "u_max": 3,
        "x_min": 0,
        "x_max": 4,
    }
    keys |= {"x0": rng.choice([0, 2, 4]), "opposed_inputs": (0, 1)}
    return keys | {"schedule": {"u_price": np.outer(tariff, [1, -1])}}


def couple(rng, fleet):
    """Pumps and boilers leak heat to each other, and some are warmed by a neighbour's heater."""
    heated = [at for at, keys in enumerate(fleet) if "E" in keys]
    for one, other in itertools.pairwise(heated):
        for reader, read in ((one, other), (other, one))[: rng.integers(1, 3)]:
            leak = rng.uniform(0.005, 0.04)
            gains = {"B": 0.2 * np.atleast_2d(fleet[read]["B"])} if rng.random() < 0.4 else {}
            fleet[reader].setdefault("neighbours", {})[f"s{read}"] = {"A": leak} | gains
            fleet[reader]["A"] -= leak
            if rng.random() < 0.15:  # A hard bound, which only the neighbours may put out of reach.
                fleet[reader] |= {"x_floor": fleet[reader]["x_min"] - 3}


def random_problem(rng, *, coupled=False):
    N, rows = int(rng.integers(4, 13)), rng.choice([1, 1, 2, 3])
    tariff = rng.choice([0.1, 0.2, 0.45], N) if rng.random() < 0.5 else rng.uniform(-0.1, 0.5, N)
    is_quadratic = rng.random() < 0.15
    count = 3 if is_quadratic else rng.integers(2, 13)
    makers = rng.choice([car, car, pump, pump, boiler, store], count)
    if coupled:
        makers = [pump, pump, *rng.choice([pump, boiler, car], min(count, 6) - 2)]
    fleet = [make(rng, N, tariff) | {"name": f"s{at}"} for at, make in enumerate(makers)]
    if coupled:
        couple(rng, fleet)
        count = len(fleet)
    for index, keys in enumerate(fleet):
        feeds = (
            np.eye(rows)[index % rows] if rows == 3 else np.append(1, rng.random(rows - 1) < 0.5)
        )
        keys |= {"D": np.outer(feeds, keys["D"]), "R": is_quadratic * rng.uniform(0.005, 0.1)}

    most = rng.uniform(1.2, 3) * count / (rows if rows == 3 else 1)
    shared = {
        "max": np.full(rows, most),
        "schedule": {"base": rng.uniform(0, 0.1 * most, (N, rows))},
    }
    if rows == 3:  # The currents of the three phases may differ by only so much.
        G = np.vstack([np.eye(3) - np.roll(np.eye(3), shift, axis=1) for shift in (1, 2)])
        shared["polytope"] = {"G": G, "h": np.full(6, 0.6 * most + 1)}
    extras = [{"min": 0.25 * shared["max"]}, {"peak_price": 0.5}, {"soft_price": 0.6}, {}, {}, {}]
    shared |= extras[rng.integers(6)]
    subsystems = [Subsystem(**keys) for keys in fleet]
    return Problem(subsystems=subsystems, horizon=N, shared=Shared(**shared), terminal="none")


@dataclass
class Judged:
    """`ending` is "done", "refuted" or "no verdict". The lists have one entry per whole step."""

    ending: str = "done"
    statuses: list = field(default_factory=list)
    excesses: list = field(default_factory=list)  # Over the exact optimum.
    optima: list = field(default_factory=list)


def judge_moves(problem, result, earlier):
    """What holds whatever the status is. Returns the totals that are applied."""
    reference = Reference(problem, Settings(margin=0), result.time)
    total = reference.shared("base")[0]
    each = zip(problem.names, problem.subsystems, result.inputs, earlier, strict=True)
    for name, subsystem, move, before in each:
        most = over_time(subsystem, "u_max", result.time, 1, len(move), np.inf)[0]
        assert can_be_made(subsystem, move), f"{name} cannot make {move}"
        assert (move <= most * (1 + 1e-9)).all()
        if switches_too_soon(subsystem, before, move):
            assert result.status == "degraded"
            assert any(f"{name!r} is switched" in note for note in result.notes)
        total = total + subsystem.D @ move
    lower, upper = (side[0] for side in reference.limits(0))
    is_within = (lower - NOISE <= total).all() and (total <= upper + NOISE).all()
    if faces := problem.shared.polytope:
        is_within &= (faces.G @ total <= faces.h + NOISE).all()
    assert is_within or result.over_allowance, "over a limit, and nobody is listed"
    return total


def judge_plans(problem, result, optimum, floor=None):
    """For a step that says that all is well. Returns its excess over the exact optimum."""
    reference = Reference(problem, Settings(margin=0), result.time, floor=floor)
    cost, local, total = reference.evaluate(result.states, result.plans)
    lower, upper = reference.limits(0)
    noise = 10 * NOISE * max(abs(cost), 1)
    assert max(local, (total - upper).max(), (lower - total).max()) <= NOISE
    assert abs(result.cost - cost) <= noise
    assert -noise <= cost - optimum <= result.gap_bound + noise, "the gap bound is false"
    assert (result.status == "certified") == (result.gap_bound <= 1e-8 + 1e-4 * abs(result.cost))
    return max(cost - optimum, 0)


def random_run(seed, *, coupled=False):
    """Asserts what must hold at every step. Every third run has outages and deadlines."""
    rng = np.random.default_rng([seed, 9])
    problem, goes_on = random_problem(rng, coupled=coupled), seed % 3 == 2
    count = len(problem.subsystems)
    faults = [Fault(agent=rng.integers(count), steps=[2, 3], start=rng.choice([0, 1]))] * goes_on
    network = Network(graph=rng.choice(GRAPHS), delay=0.01, jitter=0.005, faults=faults, seed=seed)
    settings = Settings(clock="virtual", on_failure="continue" if goes_on else "stop")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no subsystem uses")
        controller = Controller(problem, network, settings)

    judged, earlier = Judged(), [[] for _ in range(count)]
    states, floor = [each.x0 for each in problem.subsystems], np.zeros(problem.shared.rows)
    for time in range(STEPS):
        is_undisturbed = not goes_on or time < 2
        optimum = exact_optimum(problem, states, earlier, time, floor) if is_undisturbed else None
        try:
            deadline = rng.uniform(0, 4) if goes_on and time == 4 else None
            result = controller.step_sync(states, deadline=deadline)
        except InfeasibleError:
            assert optimum is None, "falsely infeasible"
            judged.ending = "refuted"
            break
        except ConvergenceError:
            judged.ending = "no verdict"
            break
        total = judge_moves(problem, result, earlier)
        judged.statuses.append(result.status)
        if optimum is not None and result.status == "degraded":
            judged.ending = "no verdict"
        elif optimum is not None:
            judged.excesses.append(judge_plans(problem, result, optimum, floor))
            judged.optima.append(abs(optimum))
        elif is_undisturbed:
            assert result.status == "degraded", "an infeasible problem was solved"
        states, floor = [path[1] for path in result.predicted_states], np.maximum(floor, total)
        for before, move in zip(earlier, result.inputs, strict=True):
            before.append(move)
    return judged


# --- Whole runs, in which every stage is exact


def job(rng, tariff, *, has_dwell_time):
    """A load that needs some energy before it leaves, and pays 1 for each unit that it misses."""
    power, time = rng.choice([1.0, 2, 3]), np.arange(len(tariff) + 1)
    leaves = rng.integers(7, len(tariff) + 1)
    keys, need = {"u_least": power * rng.uniform(0.2, 0.6)}, power * rng.uniform(0.5, 4)
    if has_dwell_time:
        keys = {"u_levels": [0, power], "min_on": (steps := rng.integers(2, 5))}
        need = power * rng.integers(steps, 6)
    schedule = {"u_max": power * (time < leaves), "x_min": need * (time == leaves)}
    schedule["x_min"] = np.append(schedule["x_min"], 0)
    keys |= {"A": 1, "B": 1, "D": 1, "x0": 0, "u_min": 0, "soft_price": 1}
    return Subsystem(**keys, schedule=schedule | {"u_price": tariff})


def cost_of_jobs(jobs, tariff, inputs):
    """`inputs` is by job and step, and may be a cvxpy variable."""
    needs = np.array([each.schedule.x_min.max() for each in jobs])
    return cp.sum(inputs @ tariff) + cp.sum(cp.pos(needs - cp.sum(inputs, axis=1)))


def best_run(jobs, tariff, limit):
    inputs = cp.Variable((len(jobs), len(tariff)))
    rules = [cp.sum(inputs, axis=0) <= limit]
    for each, u in zip(jobs, inputs, strict=True):
        most, steps = each.schedule.u_max[:, 0], each.min_on or 1
        on = cp.hstack([0, cp.Variable(len(tariff), boolean=True), np.zeros(steps)])
        now = on[1 : len(tariff) + 1]
        rules += [u <= cp.multiply(most[:-1], now), u >= (least_of(each, 0) or most[0]) * now]
        rules += [on[k : len(tariff) + k] >= now - on[: len(tariff)] for k in range(2, steps + 1)]
    return cp.Problem(cp.Minimize(cost_of_jobs(jobs, tariff, inputs)), rules).solve(cp.HIGHS)


def excess_of_a_run(seed, *, has_dwell_times, is_limited):
    """How much more a closed loop of 12 steps costs than the best, as a part of that."""
    rng = np.random.default_rng([seed, 10])
    tariff = rng.choice([0.05, 0.1, 0.2, 0.3], 12) if seed % 2 else rng.uniform(0.05, 0.4, 12)
    jobs = [job(rng, tariff, has_dwell_time=has_dwell_times) for _ in range(rng.integers(2, 6))]
    limit = sum(each.schedule.u_max.max() for each in jobs)
    limit = max(3, limit * rng.uniform(0.55, 0.8)) if is_limited else limit
    problem = Problem(subsystems=jobs, horizon=12, shared=Shared(max=limit), terminal="none")
    controller = Controller(problem, settings=Settings(clock="virtual"))
    states, inputs = np.zeros((len(jobs), 1)), []
    for _ in tariff:
        inputs.append(np.ravel(list(controller.step_sync(states).inputs)))
        states = states + inputs[-1][:, None]
    cost = cost_of_jobs(jobs, tariff, cp.Constant(np.transpose(inputs))).value
    return cost / best_run(jobs, tariff, limit) - 1
