"""What a first step costs when a deadline cuts it short"""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from asyncmpc import Controller, DeadlineError, load_scenario
from benchmarks.common import table

PARTS = np.linspace(0.05, 1.1, 43)
SHOWN = (0.3, 0.5, 0.7, 0.9)
# An excess below this is drawn at it, since 0 has no logarithm.
FLOOR = 1e-7


def curve(policy: str, parts: np.ndarray) -> np.ndarray:
    """By deadline: the cost above the optimum and the gap bound, as parts of the optimum."""
    night = load_scenario("ev_overnight")
    settings = night.settings.replace(method="interior", on_failure=policy)
    fresh = partial(Controller, night.problem, night.network, settings)
    full, found = fresh().step_sync(night.initial_states), np.full((len(parts), 2), np.nan)
    for at, part in enumerate(parts):
        try:
            result = fresh().step_sync(night.initial_states, deadline=part * full.solve_time)
        except DeadlineError:
            continue
        found[at] = (result.cost - full.cost) / full.cost, result.gap_bound / full.cost
    return found


def run(out: Path) -> None:
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    ax, lines = figure.add_subplot(), []
    for colour, policy in (("C0", "stop"), ("C1", "continue")):
        excess, bound = np.maximum(curve(policy, PARTS), FLOOR).T
        ax.step(PARTS, excess, colour, where="post", label=f'on_failure="{policy}"')
        ax.step(PARTS, bound, f"{colour}:", where="post", label="its gap_bound")
        shown = curve(policy, np.array(SHOWN))[:, 0]
        lines.append([policy, *("no plan" if np.isnan(each) else f"{each:.3%}" for each in shown)])
    ax.set(yscale="log", xlabel="deadline, as a part of the time that a certificate needs")
    ax.set(ylabel="cost above the optimum, relative")
    ax.legend(loc="lower left")
    ax.grid(alpha=0.3)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "deadlines.png", dpi=90)
    table(["Policy", *(f"At {part:.0%}" for part in SHOWN)], lines)
