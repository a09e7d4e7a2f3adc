"""One MPI rank of DISROPT's dual subgradient method on the four tanks; started by small.py.

It gets two-way links, the best of several steps, and an observer who knows the optimum and stops
the clock, since the method cannot tell when it is done. What it takes depends on the target, so
three are timed.
"""

import json
import sys
import time
import warnings

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import DualSubgradientMethod
from disropt.functions import QuadraticForm, Variable
from disropt.problems import ConstraintCoupledProblem
from disropt.utils.graph_constructor import metropolis_hastings
from mpi4py import MPI

from asyncmpc import load_scenario, terminal_ingredients
from asyncmpc.model.wiring import Wiring

GAINS = (0.5, 1.0, 2.0, 3.0, 5.0)
ITERATIONS = 300
LOOSE_GAP = 5e-4


def main(optimal_cost: float) -> None:
    world = MPI.COMM_WORLD
    rank, scenario = world.Get_rank(), load_scenario("tanks_tight")
    tank, horizon = scenario.problem.subsystems[rank], scenario.problem.horizon
    terminal = terminal_ingredients(scenario.problem, scenario.settings)[rank]

    free, forced = [tank.x0], [np.zeros((2, horizon))]
    for stage in np.eye(horizon):
        free.append(tank.A @ free[-1])
        forced.append(tank.A @ forced[-1] + tank.B * stage)
    stages = list(zip(free, forced, [tank.Q] * horizon + [terminal.P], strict=True))
    hessian = np.eye(horizon) + sum(F.T @ W @ F for _, F, W in stages)
    linear = 2 * sum(x @ W @ F for x, F, W in stages)
    constant = sum(x @ W @ x for x, _, W in stages)
    box, drift = (
        np.vstack([np.eye(horizon), *forced[1:]]),
        np.concatenate([[0] * horizon, *free[1:]]),
    )
    size = np.array([1] * horizon + [2] * 2 * horizon)
    G = np.vstack([box, -box, terminal.G @ forced[-1]])
    h = np.concatenate([size - drift, size + drift, terminal.h - terminal.G @ free[-1]])
    limit = np.tile(1 - scenario.settings.margin * np.arange(1, horizon + 1), 2)

    links = np.zeros((4, 4))
    for sender, receiver in Wiring(scenario.network, scenario.problem.names).delays:
        links[sender, receiver] = links[receiver, sender] = 1
    neighbours = np.flatnonzero(links[rank]).tolist()
    agent = Agent(neighbours, neighbours, in_weights=metropolis_hastings(links)[rank].tolist())
    u = Variable(horizon)
    use = np.hstack([np.eye(horizon), -np.eye(horizon)]) @ u - limit[:, None] / 4
    objective = QuadraticForm(u, (hessian + hessian.T) / 2, linear[:, None])
    agent.set_problem(ConstraintCoupledProblem(objective, [G.T @ u <= h[:, None]], use))

    def gap(plan: np.ndarray) -> float:
        """Infinite unless the plans keep the limit as a certified step must."""
        total = world.allreduce(np.append(plan, plan @ hessian @ plan + linear @ plan + constant))
        safe = (abs(total[:-1]) <= limit[:horizon] + scenario.settings.margin).all()
        return total[-1] - optimal_cost if safe else np.inf

    def measure(gain: float) -> np.ndarray:
        """Per iteration: seconds so far, the gap of its output, and the gap of its last iterate."""
        method, seconds, log = DualSubgradientMethod(agent, np.zeros((2 * horizon, 1))), 0.0, []
        for k in range(1, ITERATIONS + 1):
            step, before = gain / k**0.5, method.x_hat.ravel()
            world.Barrier()
            started = time.perf_counter()
            method.iterate_run(stepsize=step)
            seconds += world.allreduce(time.perf_counter() - started, op=MPI.MAX)
            average = method.x_hat.ravel()
            last = before + (average - before) * method.stepsize_sum / step
            log.append([seconds, gap(average), gap(last)])
        return np.transpose(log)

    best: dict[str, tuple[int, float, float]] = {}
    for gain in GAINS:
        seconds, output, last = measure(gain)
        either, loose = np.minimum(output, last), LOOSE_GAP * optimal_cost
        reached = {
            "to our accuracy": either <= scenario.settings.absolute_gap,
            "until its output stays within 5e-4": np.maximum.accumulate(output[::-1])[::-1]
            <= loose,
            "until any iterate first passes 5e-4": either <= loose,
        }
        for target, flags in reached.items():
            if flags.any():
                found = (int(flags.argmax()) + 1, gain, seconds[flags.argmax()])
                best[target] = min(best.get(target, found), found)
    if rank == 0:
        print(json.dumps(dict(sorted(best.items(), key=lambda item: -item[1][0]))))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(float(sys.argv[1]))
