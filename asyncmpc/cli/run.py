"""`asyncmpc run`: simulate a scenario, in this process or in several, and report on it."""

import asyncio
import json
from contextlib import suppress
from enum import StrEnum
from itertools import groupby
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from asyncmpc.cli import options, terminal
from asyncmpc.cli.terminal import SUMMARY_ROUND_OFF, print_table, say, short, short_vector
from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array
from asyncmpc.model.shared import row_label
from asyncmpc.results.step_result import StepResult
from asyncmpc.results.trajectory import Trajectory
from asyncmpc.simulation import simulate
from asyncmpc.text import counted, listing
from asyncmpc.writing import writable_folder


class Transport(StrEnum):
    QUEUE = "queue"
    ZENOH = "zenoh"


def run(
    scenario: options.ScenarioName,
    steps: options.StepsOption = None,
    method: options.MethodOption = None,
    algorithm: options.AlgorithmOption = None,
    qp_solver: options.QpSolverOption = None,
    compiled: options.CompiledOption = False,
    clock: Annotated[
        str | None,
        Option(
            metavar="real|virtual",
            help="In place of the scenario's clock. The virtual one skips all waiting.",
        ),
    ] = None,
    deadline: options.DeadlineOption = None,
    on_failure: options.OnFailureOption = None,
    noise: options.NoiseOption = 0,
    transport: Annotated[
        Transport,
        Option(
            metavar="queue|zenoh",
            help="With zenoh, the agents run in processes on 127.0.0.1, on the real clock.",
        ),
    ] = Transport.QUEUE,
    processes: Annotated[
        int | None,
        Option(min=1, metavar="N", help="With zenoh: how many. By default one for each agent."),
    ] = None,
    as_json: Annotated[
        bool,
        Option(
            "--json",
            help='Print only JSON: under "steps", the fields of each StepResult. '
            "An infinite gap_bound is null.",
        ),
    ] = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write a CSV and plots here.")] = None,
) -> None:
    """Run a scenario in closed loop, and print a summary, with the bill if there are prices.

    SCENARIO is a TOML or JSON file, or a shipped name: tanks_tight, tanks_paper, ev_overnight,
    heat_pump_street, on_off_pumps, depot, solar_street, platoon or power_network. The shipped ones
    use the virtual clock.

    With --out it writes trajectory.csv, with one line per step. It also draws states.png,
    inputs.png, shared.png and solve_time.png, with up to 12 entries each. shared.png shows the use
    without coordination too. If any inputs are switched, running.png shows who runs when. If a
    neighbour enters any output, there is outputs.png. Each file is replaced whole or not at all. A
    run that fails midway still saves its finished steps.

    With --on-failure continue, the summary names groups and shortfalls, and the plots shade those
    steps.
    """
    if transport is Transport.ZENOH:
        if clock == "virtual":
            raise ModelError("separate processes share no virtual clock; use real", "--clock")
        clock = clock or "real"
    elif processes is not None:
        raise ModelError("queues cannot leave a process; add --transport zenoh", "--processes")
    chosen = options.configured(
        scenario,
        steps,
        method=method,
        qp_solver=qp_solver,
        compiled=compiled or None,
        clock=clock,
        on_failure=on_failure,
    )
    function = options.imported_algorithm(algorithm)
    if out is not None:
        writable_folder(out)

    results: list[StepResult] = []

    def on_step(result: StepResult) -> None:
        results.append(result)
        advance()

    try:
        with (
            terminal.progress(chosen.steps, quiet=as_json) as advance,
            options.blaming_file(scenario),
        ):
            if transport is Transport.ZENOH:
                from asyncmpc.cli.processes import run_in_processes

                trajectory = asyncio.run(
                    run_in_processes(
                        scenario, chosen, deadline, noise, on_step, algorithm, processes
                    )
                )
            else:
                trajectory = asyncio.run(
                    simulate(
                        chosen,
                        noise=noise or None,
                        deadline=deadline,
                        on_step=on_step,
                        algorithm=function,
                        certify=True,
                    )
                )
    except (AsyncMPCError, KeyboardInterrupt):
        if results:
            kept = f", which are saved in {out}" if out else ""
            if out is not None:
                Trajectory(chosen, results).save(out)
            terminal.note(f"Stopped after {counted(len(results), 'step')}{kept}.")
        raise

    if as_json:
        print(json.dumps({"steps": [result.to_dict() for result in results]}))
    else:
        _print_summary(trajectory)
    billed = not as_json and (chosen.problem.terminal == "none" or "energy" in trajectory.bill)
    uncoordinated = None
    if billed or out is not None:
        with suppress(AsyncMPCError):  # It is only for contrast, so the output can do without it.
            uncoordinated = asyncio.run(simulate(chosen, noise=noise or None, coordination="none"))
    if billed:
        _print_bill(trajectory, uncoordinated)
    if out is not None:
        written = trajectory.save(out, uncoordinated)
        if not as_json:
            say(f"Wrote {', '.join(path.name for path in written)} to {out}.")


# --- The summary and the bill


# A line about trouble names this many agents in each of its lists, and so stays a line.
_MOST_NAMED = 4
# Bills are printed with two decimals, so a smaller difference needs no explaining.
_LEAST_DIFFERENCE = 0.01


def _print_summary(run: Trajectory) -> None:
    shared = run.scenario.problem.shared
    of_shared = ["use", "price"] if shared.rows else []
    if shared.names:
        say(f"Use and price are by shared row: {listing(shared.names, _MOST_NAMED)}.")
    largest_use = np.abs(run.shared_use).max(axis=0)
    print_table(
        ["step", "status", "cost", "gap ≤", *of_shared, "time (s)", "messages"],
        (
            [
                step,
                result.status,
                f"{result.cost:.6g}",
                f"{result.gap_bound:.2g}" if np.isfinite(result.gap_bound) else "-",
                *(
                    [short_vector(use, largest_use), short_vector(result.prices[0])]
                    if of_shared
                    else []
                ),
                f"{result.solve_time:.3g}",
                f"{result.messages:,}",
            ]
            for step, (result, use) in enumerate(zip(run.results, run.shared_use, strict=True))
        ),
    )
    certified = sum(result.status == "certified" for result in run.results)
    rounded = sum(result.status == "rounded" for result in run.results)
    ending = f"certified and {rounded} rounded" if rounded else "certified"
    settings = run.scenario.settings
    methods = " and ".join(dict.fromkeys(result.method for result in run.results))
    say(
        f"{certified} of {counted(len(run), 'step')} {ending} by {methods} among "
        f"{counted(len(run.states), 'agent')}. The longest took {run.solve_times.max():.3g} s "
        f"on the {settings.clock} clock."
    )
    for note, steps in groupby(range(len(run)), lambda step: _troubles(run.results[step])):
        if note:
            first, *later = steps
            which = f"Steps {first} to {later[-1]}" if later else f"Step {first}"
            say(f"{which}: {note}.")
    for row, use in enumerate(run.shared_use.T):
        least_room = _room(run, row).min()
        if np.isfinite(least_room):
            span = f"from {short(use.min())} to {short(use.max())}"
            kept = _how_kept(least_room, np.abs(use).max())
            say(f"Shared row {row_label(shared, row)}: use {span}; limits {kept}.")


def _how_kept(least_room: float, largest_use: float) -> str:
    if not is_within(-least_room, largest_use, SUMMARY_ROUND_OFF):
        return f"exceeded by {short(-least_room)}"
    return f"kept, with at least {short_vector(np.array([least_room]), largest_use)} to spare"


def _troubles(result: StepResult) -> str:
    notes = []
    if len(result.groups[0]) < len(result.inputs):
        notes.append(
            "split into " + " | ".join(listing(group, _MOST_NAMED) for group in result.groups)
        )
    if missed := [f"{name} by {short(miss)}" for name, miss in result.shortfalls.items() if miss]:
        notes.append(f"bounds missed for {listing(missed, _MOST_NAMED)}")
    if result.over_allowance:
        notes.append(f"over their allowance: {listing(result.over_allowance, _MOST_NAMED)}")
    return "; ".join([*notes, *result.notes])


def _print_bill(run: Trajectory, uncoordinated: Trajectory | None) -> None:
    runs = [run] if uncoordinated is None else [run, uncoordinated]
    parts = dict.fromkeys(part for each in runs for part in each.bill)
    lines = [[part, *(f"{each.bill.get(part, 0):,.2f}" for each in runs)] for part in parts]
    lines.append(["total", *(f"{_total(each):,.2f}" for each in runs)])
    for row in range(len(run.shared_use.T)):
        label = row_label(run.scenario.problem.shared, row)
        lines.append(
            [f"largest total of row {label}", *(short(r.shared_use[:, row].max()) for r in runs)]
        )
        if np.isfinite([run.shared_min[:, row], run.shared_max[:, row]]).any():
            counts = (str(_steps_outside(each, row)) for each in runs)
            lines.append(["steps outside its limits", *counts])
    print_table(["bill", "coordinated", "uncoordinated"][: len(runs) + 1], lines)
    if uncoordinated is not None and _total(run) > _total(uncoordinated) + _LEAST_DIFFERENCE:
        say(
            "Uncoordinated agents ignore the shared limits and their neighbours. Coordinated ones "
            "may pay early to keep every bound and limit, and the bill covers only the "
            f"{counted(len(run), 'step')} that ran."
        )


def _total(run: Trajectory) -> float:
    return sum(run.bill.values())


def _room(run: Trajectory, row: int) -> Array:
    """At each step, how far the total is from the nearer limit. It is negative outside them."""
    use = run.shared_use[:, row]
    return np.minimum(run.shared_max[:, row] - use, use - run.shared_min[:, row])


def _steps_outside(run: Trajectory, row: int) -> int:
    kept = is_within(-_room(run, row), np.abs(run.shared_use).max(), RoundOff.REPORTED)
    return int(np.count_nonzero(~kept))
