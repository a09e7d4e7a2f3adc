"""One step against fleet size: tanks on an exponential graph"""

import multiprocessing
from pathlib import Path
from statistics import median

from asyncmpc.results.plotting import finish, new_figure, save_png
from asyncmpc.writing import writable_folder
from benchmarks.common import (
    CentralTanks,
    controller_of,
    memory_use,
    table,
    tanks,
    timed_step,
    unhindered,
)

SIZES = {"apdg": (4, 10, 30, 100, 300, 1000), "newton": (4, 10, 30, 100, 300)}


def measure(method: str, count: int) -> dict[str, float]:
    """Runs in a process of its own, so that memory is this fleet's alone."""
    tanks(4)  # The first scenario that is read loads the decoder's tables, which take 30 MB.
    with memory_use() as memory:
        scenario = unhindered(tanks(count), method=method)
        controller = controller_of(scenario)
        steps = [timed_step(controller, scenario)]
    steps += [timed_step(controller, scenario) for _ in range(4)]
    central = CentralTanks(scenario)
    for result, _, _ in steps:
        central.verify(result)
    return {
        "cpu": median(cpu for _, _, cpu in steps),
        "cvxpy": median(central.seconds() for _ in range(3)),
        **memory,
    }


def run(out: Path) -> None:
    cases = [(method, count) for method, counts in SIZES.items() for count in counts]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        found = dict(zip(cases, pool.starmap(measure, cases, chunksize=1), strict=True))
    table(
        ["Method", "Tanks", "CPU (s)", "× cvxpy", "Memory added (MB)", "Process peak (MB)"],
        (
            [f"`{method}`", count, f"{m['cpu']:.3g}", f"{m['cpu'] / m['cvxpy']:.0f}"]
            + [f"{m[key]:.0f}" for key in ("added", "peak")]
            for (method, count), m in found.items()
        ),
    )
    small, large = found["apdg", 100], found["apdg", 1000]
    cpu, added = (large[key] / small[key] for key in ("cpu", "added"))
    print(f"\n`apdg` from 100 to 1,000 tanks: CPU × {cpu:.1f}, memory added × {added:.1f}.")

    figure = new_figure(7.5, 4, shown=False)
    ax = figure.add_subplot()
    for method, counts in SIZES.items():
        cpus = [found[method, count]["cpu"] for count in counts]
        ax.loglog(counts, cpus, "o-", label=f"{method}, all agents together")
    counts = SIZES["apdg"]
    each = [found["apdg", count]["cpu"] / count for count in counts]
    ax.loglog(counts, each, "o:", color="C0", label="apdg, per agent")
    ax.loglog(counts, [found["apdg", c]["cvxpy"] for c in counts], "ks--", label="central cvxpy")
    finish(ax, "fleet size (tanks)", "CPU time of one step (s)")
    save_png(figure, writable_folder(out) / "scaling.png")
