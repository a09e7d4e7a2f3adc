"""Four tanks at limit 1.0, against cvxpy and DISROPT"""

import json
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from statistics import median

from asyncmpc import load_scenario
from benchmarks.common import CentralTanks, controller_of, table, timed_step, unhindered

REPEATS = 60
SETUPS = [(method, solver) for method in ("apdg", "newton") for solver in ("cvxopt", "daqp")]
AS_SHIPPED = ("apdg", "cvxopt at every update")


def run(out: Path) -> None:
    scenario = load_scenario("tanks_tight")
    central = CentralTanks(scenario)
    controllers = {
        (method, solver): controller_of(unhindered(scenario, method=method, qp_solver=solver))
        for method, solver in SETUPS
    }
    controllers[AS_SHIPPED] = controller_of(unhindered(scenario, reuse_active_set=False, rest=0))
    times: dict[object, list[float]] = {key: [] for key in ["cvxpy", *controllers]}
    results = []
    for _ in range(REPEATS // 10):  # Take turns, so that a busy spell slows all alike.
        times["cvxpy"] += [central.seconds() for _ in range(10)]
        for setup, controller in controllers.items():
            for _ in range(10):
                result, wall, _ = timed_step(controller, scenario)
                times[setup].append(wall)
                results.append(result)
    for result in results:
        central.verify(result)

    seconds = {"central cvxpy with Clarabel": median(times["cvxpy"])}
    seconds |= {
        f"`{method}`, {solver}": median(times[method, solver]) for method, solver in controllers
    }
    for target, (iterations, gain, taken) in disropt(central.optimum.cost).items():
        seconds[f"DISROPT {target} ({iterations} iterations of {gain:g}/√k)"] = taken
    base = median(times["cvxpy"])
    table(
        ["Solver", "ms", "× cvxpy"],
        ([name, f"{1e3 * taken:.1f}", f"{taken / base:.1f}"] for name, taken in seconds.items()),
    )


def disropt(optimal_cost: float) -> dict[str, tuple[int, float, float]]:
    if not (shutil.which("mpirun") and find_spec("disropt")):
        print("DISROPT is left out: it needs `pip install disropt` and an MPI with `mpirun`.\n")
        return {}
    # Local ranks over shared memory. Yielding keeps four ranks from spinning on fewer cores.
    options = "--allow-run-as-root --oversubscribe --bind-to none --host localhost:4 -n 4"
    options += " --mca btl self,vader --mca oob_tcp_if_include lo --mca mpi_yield_when_idle 1"
    ranks = [sys.executable, "-m", "benchmarks.disropt_ranks", str(optimal_cost)]
    done = subprocess.run(
        ["mpirun", *options.split(), *ranks], capture_output=True, text=True, timeout=900
    )
    if done.returncode:
        raise RuntimeError(f"DISROPT failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])
